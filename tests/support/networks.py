"""Small cases for tests, and references that share no code with the solvers."""

import itertools
import math

import numpy as np

from formulations.pumping.hydraulics.zones import States
from formulations.pumping.problem.problem import Problem
from stochopt import Case


def link(name, start, end, **keys):
    return {"id": name, "from_node": start, "to_node": end, **keys}


def tank(name="T", **keys):
    return {"id": name, "area_m2": 100, "max_level_m": 10, "initial_level_m": 5, "final_level": "free"} | keys


def bucket(prices, inflow_m3h=100, pumps=1, pump=None, well=None, error=None, **keys):
    """A 1,000 m3 tank, half full, drained by pumps of 200 m3/h and 10 kW. Levels are easy to do by hand."""
    fixed = {"fixed_flow_m3h": 200, "power_kw_by_flow_m3s": [10]} | (pump or {})
    return Case.from_keys(
        {
            "horizon": {"steps": len(prices)},
            "tariff": {"price_per_kwh": list(prices)},
            "tanks": [tank(**(well or {}))],
            "sources": [{"id": "out", "head_m": 20}],
            "pumps": [link(f"P{k + 1}", "T", "out", **fixed) for k in range(pumps)],
            "inflows": [{"id": "in", "node": "T", "flow_m3h": inflow_m3h, "error": error}],
        }
        | keys
    )


def random_case(seed, tanks=None, steps=None):
    """A looped supply network with some mix of everything that the model has."""
    rng = np.random.default_rng(seed)
    tanks = tanks or int(rng.integers(1, 4))
    pump_count = int(rng.integers(2, 4))
    steps = steps or 12 // pump_count

    def maybe(share, **keys):
        return keys if rng.random() < share else {}

    def pump():
        keys = {"head_m_by_flow_m3s": [rng.uniform(48, 60), rng.uniform(-60, 40), -rng.uniform(4e3, 9e3)]}
        keys |= maybe(0.5, efficiency_pct_by_flow_m3s=[10, 3000, -32000]) or {
            "power_kw_by_flow_m3s": [8, 300]
        }
        keys |= maybe(0.4, max_starts=int(rng.integers(0, 3))) | maybe(
            0.6, initially_on=bool(rng.integers(2))
        )
        return keys | maybe(0.3, min_run_minutes=120) | maybe(0.3, min_rest_minutes=100)

    first = pump()
    pumps = [link("P0", "S", "A", **first), link("P1", "S", "A", **(first if rng.random() < 0.6 else pump()))]
    if pump_count == 3:
        booster = pump() | {"head_m_by_flow_m3s": [12, 0, -3000]}
        pumps.append(link("P2", "T0", "C", **booster) if tanks > 1 else link("P2", "S", "A", **first))
    ends = [("A", "B"), ("B", "C"), ("A", "C"), ("B", "T0"), *(("C", f"T{k}") for k in range(1, tanks))]
    pipes = [link(f"L{k}", *pair, resistance_s2_m5=rng.uniform(300, 4000)) for k, pair in enumerate(ends)]
    pipes[3] |= maybe(0.2, max_flow_m3h=rng.uniform(100, 250))

    def storage(index):
        shape = maybe(0.3, area_m2=None, level_m_volume_m3=[[0, 0], [2, 200], [5, 800]])
        rule = str(rng.choice(["free", "at_least_initial"], p=[0.6, 0.4]))
        levels = {
            "max_level_m": 5,
            "min_level_m": 0.5,
            "initial_level_m": rng.uniform(1, 4),
            "final_level": rule,
        }
        return tank(f"T{index}", bottom_m=rng.uniform(30, 33), area_m2=rng.uniform(80, 250), **levels) | shape

    rules = maybe(0.3, count_starts="cyclic") | maybe(
        0.2, conditions=[{"weights": {"P0": 1, "P1": -1}, "at_least": 0}]
    )
    group = {
        "pumps": ["P0", "P1"],
        "max_starts": int(rng.integers(1, 3)),
        "first_step_counts": bool(rng.integers(2)),
    }
    return Case.from_keys(
        {
            "horizon": {"steps": steps},
            "tariff": {"price_per_kwh": rng.uniform(-0.1, 0.3, steps).tolist()},
            "rules": rules | maybe(0.2, groups=[group]) | {"unstable_steps": "keep"},  # as enumeration does
            "sources": [
                {"id": "S", "head_m": rng.uniform(0, 2, steps).tolist() if rng.random() < 0.3 else 0}
            ],
            "junctions": [
                {"id": "A"},
                {"id": "B"},
                {"id": "C", **maybe(0.3, min_pressure_m=rng.uniform(28, 33))},
            ],
            "tanks": [storage(k) for k in range(tanks)],
            "pumps": pumps,
            "pipes": pipes,
            "valves": [link("V", "T0", "C", kind="check", resistance_s2_m5=2000)] * (rng.random() < 0.4),
            "demands": [
                {"id": "D", "node": "C", "flow_m3h": rng.uniform(40, rng.choice([200, 400]), steps).tolist()}
            ],
        }
    )


def chain(seed, tanks, steps):
    """Each tank has a demand, and a pump that fills it from the one before."""
    rng = np.random.default_rng(seed)
    names = ["S", *(f"T{k}" for k in range(tanks))]
    levels = {"max_level_m": 5, "initial_level_m": 2.5, "final_level": "at_least_initial"}

    def pump(k):
        size = 0.6**k * rng.uniform(0.9, 1.1)
        curves = {"head_m_by_flow_m3s": [40, 0, -3000 / size**2], "power_kw_by_flow_m3s": [8 * size, 200]}
        rule = [{}, {"max_starts": 1, "initially_on": False}, {"min_run_minutes": 120}][rng.integers(3)]
        return link(f"P{k}", names[k], names[k + 1], **curves | rule)

    return Case.from_keys(
        {
            "horizon": {"steps": steps},
            "tariff": {"price_per_kwh": rng.uniform(0.05, 0.3, steps).tolist()},
            "sources": [{"id": "S", "head_m": 0}],
            "tanks": [
                tank(f"T{k}", bottom_m=20 * k + 20, area_m2=170 * 0.6**k, **levels) for k in range(tanks)
            ],
            "pumps": [pump(k) for k in range(tanks)],
            "demands": [
                {"id": f"D{k}", "node": f"T{k}", "flow_m3h": (0.6**k * rng.uniform(20, 60, steps)).tolist()}
                for k in range(tanks)
            ],
        }
    )


def lift(pump=None, valve=None, steps=1, **keys):
    """A pump of 50 - 1,000 q² metres lifts water by 20 m through a valve that loses 200 q²."""
    curves = {
        "head_m_by_flow_m3s": [50, 0, -1000],
        "efficiency_pct_by_flow_m3s": [0, 1200, -5000],
        "min_speed": 0.7,
    }
    return Case.from_keys(
        {
            "horizon": {"steps": steps},
            "tariff": {"price_per_kwh": 1},
            "sources": [{"id": "S", "head_m": 0}],
            "junctions": [{"id": "A"}],
            "tanks": [tank(bottom_m=15, area_m2=1000)],
            "pumps": [link("P", "S", "A", **curves | (pump or {}))],
            "valves": [link("V", "A", "T", kind="throttle", resistance_s2_m5=200, **valve or {})],
        }
        | keys
    )


def with_extras(case, rng):
    """Some of the costs and outages, with the same for all pumps often enough to keep pools."""
    steps, shared = case.horizon.steps, rng.random() < 0.5

    def extras():
        keys = {
            "cost_per_start": rng.uniform(0, 3),
            "tariff": {"price_per_kwh": rng.uniform(-0.1, 0.3, steps).tolist()},
            "out_of_service": [{"start": f"{(hour := rng.integers(steps))}:00", "end": f"{hour + 1}:00"}],
        }
        return {key: value for key, value in keys.items() if rng.random() < 0.4}

    first, peak = extras(), {"peak_price_per_kw": rng.uniform(0, 0.5), "peak_so_far_kw": rng.choice([0, 25])}
    tariff = case.tariff.changed(**peak) if rng.random() < 0.6 else case.tariff
    return case.changed(pumps=[p.changed(**first if shared else extras()) for p in case.pumps], tariff=tariff)


def obeys_switching(case, pump, on):
    """The switching rules for one pump, from their wording."""
    history = list(on) if pump.initially_on is None else [pump.initially_on, *on]
    if pump.minutes_in_state is not None and any(state != pump.initially_on for state in on):
        kept = list(on).index(not pump.initially_on) * case.horizon.step_minutes + pump.minutes_in_state
        if kept < (pump.min_run_minutes if pump.initially_on else pump.min_rest_minutes):
            return False
    counted = [on[-1], *on] if case.rules.count_starts == "cyclic" else history
    starts = sum(now and not before for before, now in itertools.pairwise(counted))
    spells = [(state, len(list(run))) for state, run in itertools.groupby(history)][1:-1]
    return (pump.max_starts is None or starts <= max(pump.max_starts - pump.starts_used, 0)) and all(
        length * case.horizon.step_minutes >= (pump.min_run_minutes if state else pump.min_rest_minutes)
        for state, length in spells
    )


def obeys_rules(case, on):
    """For the conditions and groups of `random_case`."""
    if case.rules.conditions and (on[:, 0] < on[:, 1]).any():
        return False
    for group in case.rules.groups:
        counts, initial = on[:, :2].sum(axis=1).tolist(), [pump.initially_on for pump in case.pumps[:2]]
        before = sum(initial) if None not in initial else 0 if group.first_step_counts else counts[0]
        left = group.max_starts - sum(pump.starts_used for pump in case.pumps[:2])
        counts = [counts[-1] if case.rules.count_starts == "cyclic" else before, *counts]
        if sum(max(b - a, 0) for a, b in itertools.pairwise(counts)) > max(left, 0):
            return False
    return all(obeys_switching(case, pump, on[:, p].tolist()) for p, pump in enumerate(case.pumps))


def all_schedules(case):
    """Every feasible schedule, pump by pump with no pools, bounds or merging: (cost, on, volumes, power)."""
    problem = Problem(case)
    network, ways = problem.network, list(itertools.product([False, True], repeat=len(case.pumps)))
    paths, cost, volumes = [()], np.zeros(1), problem.initial_m3[None, None]
    powers = np.zeros((1, 0, len(case.pumps)))
    for step in range(problem.steps):
        heads, grown = network.fixed_heads_m(volumes[:, -1], problem.source_head_m[step]), []
        injection = problem.injection_m3s[step : step + 1]
        for on in ways:
            states = States.blank(network, len(paths), details=True)
            for zone in problem.zones:
                zone.solve(np.array(on), heads, injection, states)
            after = volumes[:, -1] + problem.step_s[step] * (
                states.tank_inflow_m3s + injection[:, : network.tanks]
            )
            within = ((after > problem.low_m3[step] - 1e-5) & (after < problem.high_m3[step] + 1e-5)).all(
                axis=1
            )
            spent = cost + states.power_kw @ problem.cost_per_kw[step]
            grown += [
                (
                    (*paths[k], on),
                    spent[k],
                    np.vstack([volumes[k], after[k]]),
                    np.vstack([powers[k], states.pump_power_kw[k]]),
                )
                for k in np.flatnonzero(within & (states.faults == 0))
            ]
        if not grown:
            return []
        paths, *columns = zip(*grown, strict=True)
        cost, volumes, powers = map(np.array, columns)
    return [
        (cost[k], np.array(path), volumes[k], powers[k])
        for k, path in enumerate(paths)
        if obeys_rules(case, np.array(path))
    ]


def enumerated_optimum(case):
    return min((cost for cost, *_ in all_schedules(case)), default=math.inf)
