"""A fingerprint of all that an EPANET model fixes. EPANET would not see a later change to any of it."""

import hashlib

from formulations.pumping.case.case import Case

_CURVES = "flow_m3h_head_m water_power_kw flow_m3h_efficiency_pct specific_weight_kn_m3 drive_efficiency"
_FIXED = {
    "pumps": f"id from_node to_node min_flow_m3h max_flow_m3h power_relative_sd {_CURVES}",
    "tanks": "id bottom_m area_m2 level_m_volume_m3",
    "junctions": "id elevation_m",
    "flows": "id shares",
}
_TERMS = {"price_per_m3", "min_m3_a_day", "max_m3_a_day"}  # of a source, which are ours to apply


def digest_network(case: Case) -> str:
    parts = [
        getattr(x, key)
        for table, keys in _FIXED.items()
        for x in getattr(case, table)
        for key in keys.split()
    ]
    whole = [
        x.model_dump(exclude_defaults=True, exclude=_TERMS)
        for x in (*case.sources, *case.pipes, *case.valves)
    ]
    return hashlib.sha256(repr([parts, whole]).encode()).hexdigest()[:16]
