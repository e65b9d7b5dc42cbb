"""A case that starts from measured levels, which may lie outside the tanks' limits."""

import warnings
from collections.abc import Mapping
from typing import TYPE_CHECKING, Any

from formulations.common.errors import InputError
from formulations.pumping.case.nodes import Tank
from formulations.pumping.case.operating_rules import LevelLimit

if TYPE_CHECKING:
    from formulations.pumping.case.case import Case

MAX_EXCESS = 0.25  # of a tank's range; a level further above it is taken for a mistake


def _find_bottom_m(tank: Tank) -> float:
    return tank.level_m_volume_m3[0][0] if tank.level_m_volume_m3 else 0.0


def _bring_within_walls(case: "Case", tank: Tank, level_m: float) -> float:
    """A cut-out and EPANET's brim are no rules to get back within, so the plan starts there."""
    table = tank.level_m_volume_m3
    top_m = tank.max_level_m + MAX_EXCESS * (tank.max_level_m - tank.min_level_m)
    if not 0 <= level_m <= top_m:
        raise InputError(
            f"measured level: {level_m:g} m is far outside the limits of {tank.id}, {tank.min_level_m:g} to "
            f"{tank.max_level_m:g} m; give it in metres above the tank's bottom"
        )
    least_m = tank.min_level_m if tank.low_cut_out else _find_bottom_m(tank)
    most_m = tank.max_level_m if case.epanet else table[-1][0] if table else top_m
    if (start_m := min(max(level_m, least_m), most_m)) != level_m:
        state = "empty" if start_m > level_m else "full"
        warnings.warn(
            f"{tank.id} is at {level_m:g} m, and the case has it {state} at {start_m:g} m, so the plan starts there.",
            stacklevel=4,
        )
    return start_m


def start_from_levels(case: "Case", level_m: Mapping[str, float]) -> dict[str, Any]:
    """The case's `tanks` and `rules`. A tank outside a limit is widened, and that limit becomes a rule with grace."""
    tanks = []
    limits = [
        limit.changed(grace_minutes="least") if limit.tank in level_m and limit.grace_minutes else limit
        for limit in case.rules.level_limits
    ]
    for tank in case.tanks:
        tanks.append(keys := dict(tank))
        if tank.id not in level_m:
            continue
        start_m = keys["initial_level_m"] = _bring_within_walls(case, tank, level_m[tank.id])
        if end := {"at_least_initial": "min", "at_most_initial": "max"}.get(tank.final_level or ""):
            keys |= {"final_level": None, f"final_{end}_level_m": tank.initial_level_m}
        reserve_m = (case.rules.reserve or 0) * (tank.max_level_m - tank.min_level_m)
        if start_m < (floor_m := min(tank.min_level_m + reserve_m, tank.initial_level_m)):
            limits.append(LevelLimit(tank=tank.id, min_level_m=floor_m, grace_minutes="least"))
        if start_m < tank.min_level_m:  # it may have to fall further before it can rise
            keys["min_level_m"] = _find_bottom_m(tank)
        if start_m > tank.max_level_m:
            limits.append(LevelLimit(tank=tank.id, max_level_m=tank.max_level_m, grace_minutes="least"))
            keys["max_level_m"] = start_m
    return {"tanks": tanks, "rules": case.rules.changed(level_limits=limits)}
