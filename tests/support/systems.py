"""Small cascades and sewer networks for the tests."""

import numpy as np

from formulations.cascade.case import CascadeCase
from formulations.routing.case import RoutingCase


def basin(request_m3s, section=None, consumer=None, **keys):
    """One basin of 3,600 m3, half full, with one consumer; a step an hour."""
    stored = {"id": "B", "max_flow_m3s": 1, "max_volume_m3": 3600, "initial_volume_m3": 1800}
    served = {"id": "C", "section": "B", "request_m3s": request_m3s, "price_per_m3": 1}
    return CascadeCase.from_keys(
        {
            "horizon": {"steps": len(request_m3s)},
            "sections": [stored | (section or {})],
            "consumers": [served | (consumer or {})],
        }
        | keys
    )


def awkward_cascade(seed):
    """With shut gates, sections that store nothing, free water, negative prices and limits that cannot be met."""
    rng = np.random.default_rng(seed)
    sections, steps, size = rng.integers(1, 7), int(rng.integers(1, 13)), 10.0 ** rng.integers(-2, 3)
    printed = rng.random() < 0.2

    def some(value, share=0.7):
        return float(value) if rng.random() < share else 0.0

    listed = []
    for k in range(sections):
        top_m3, most_m3s = some(size * rng.uniform(100, 20_000), 0.9), some(size * rng.uniform(0.5, 3), 0.95)
        listed.append(
            {
                "id": f"S{k}",
                "min_flow_m3s": some(0.2 * most_m3s, 0.15),
                "max_flow_m3s": most_m3s,
                "initial_flow_m3s": 0.2 * most_m3s,
                "energy_kwh_per_m3": some(rng.random()) if k else 0.2,
                "max_volume_m3": top_m3,
                "initial_volume_m3": some(rng.random() * top_m3),
                "final_min_volume_m3": some(rng.random() * top_m3, 0.3),
                "loss_m3s": some(0.02 * size, 0 if printed else 0.3),
            }
        )
    consumers = [
        {
            "id": f"C{k}",
            "section": f"S{rng.integers(sections)}",
            "request_m3s": [some(size * rng.random(), 0.9) for _ in range(steps)],
            "max_flow_m3s": size if rng.random() < 0.5 else None,
            "initial_flow_m3s": 0.1 * size,
            "price_per_m3": some(10 ** rng.uniform(-1, 2), 0.9),
        }
        for k in range(rng.integers(1, 6))
    ]
    return CascadeCase.from_keys(
        {
            "supply": str(rng.choice(["any", "full", "shortage"])),
            "balance": "printed" if printed else "mass",
            "horizon": {"steps": steps},
            "tariff": {"price_per_kwh": rng.uniform(-0.1, 0.5, steps).tolist()}
            if rng.random() < 0.6
            else None,
            "source": {
                "available_m3s": (size * rng.uniform(0, 3, steps)).tolist() if rng.random() < 0.5 else None,
                "total_m3": size * 3600 * steps * rng.random() if rng.random() < 0.4 else None,
            },
            "spillway": {"max_flow_m3s": some(size), "initial_flow_m3s": 0, "price_per_m3": some(0.3)},
            "sections": listed,
            "consumers": consumers,
        }
    )


def fork(left, right, inflow_m3h=100.0, error=None, **keys):
    """One inflow that stations L and R share on its way to the works."""
    return RoutingCase.from_keys(
        {
            "structures": [
                {"id": "in", "to": ["L", "R"]},
                {"id": "L", "to": ["works"]} | left,
                {"id": "R", "to": ["works"]} | right,
                {"id": "works", "exit": True},
            ],
            "inflows": [{"id": "Q", "node": "in", "flow_m3h": inflow_m3h, "error": error}],
        }
        | keys
    )


def awkward_sewers(seed):
    """Of any size of flow, with idle inflows, free energy, curves that bend down and limits that cannot be met."""
    rng = np.random.default_rng(seed)
    count, size, convex = int(rng.integers(1, 9)), 10.0 ** rng.integers(0, 5), rng.random() < 0.5
    listed = []
    for k in range(count):
        to = [f"S{j}" for j in range(k + 1, count) if rng.random() < 0.6]
        way_on = {"to": to} if to else {"exit": True} if rng.random() < 0.7 else {"spill_price_per_m3": 50}
        keys = {"id": f"S{k}", "out_of_service": bool(rng.random() < 0.05)} | way_on
        if rng.random() < 0.6:
            keys["capacity_m3h"] = size * rng.uniform(0.5, 3)
        if rng.random() < 0.7:
            bend = -0.1 if "capacity_m3h" in keys and not convex else 1
            terms = rng.uniform([0, 0.4, bend / size], [size, 1, max(bend, 0) * 2 / size]) * [
                1,
                1,
                rng.random() < 0.8,
            ]
            keys |= {
                "power_kw_by_flow_m3h": terms.tolist(),
                "can_switch_off": not convex and rng.random() < 0.5,
            }
            if rng.random() < 0.2:
                keys["regulation_range_m3h"] = [0.2 * size, 2 * size]
        listed.append(keys)
    error = {"relative_sd": 0.15, "correlation_hours": 1}
    inflows = [
        {
            "id": f"Q{k}",
            "node": f"S{rng.integers(min(count, 3))}",
            "error": error if rng.random() < 0.8 else None,
        }
        | {"flow_m3h": (size * rng.random(2) * (rng.random(2) < 0.9)).tolist()}
        for k in range(rng.integers(1, 4))
    ]
    tariff = {"price_per_kwh": [0.1, float(rng.choice([0, 0.3]))]}
    return RoutingCase.from_keys(
        {"horizon": {"steps": 2}, "tariff": tariff, "structures": listed, "inflows": inflows}
    )
