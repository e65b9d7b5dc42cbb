"""The contract test that every solver should pass, on cases small enough to enumerate."""

import itertools
import math
from collections.abc import Iterator
from functools import cache
from typing import Any

import numpy as np

from formulations.compiled import clock_s
from formulations.pumping.case import Case
from formulations.pumping.features import ALL_FEATURES
from formulations.pumping.problem import Problem
from stochopt.budget import Budget
from stochopt.simulation.replay import replay
from stochopt.solvers.contract import Solver, refusal, schedule_fault
from stochopt.solvers.registry import solver_named

PRICES = [0.1, 0.3, 0.2, 0.1]
MARGIN_M3 = 120.0


def _case(pump: dict[str, Any] | None = None, demand_m3h: float = 220, **keys: Any) -> Case:
    """Two pumps fill a tank through a loop of pipes. `pump` changes the first, and `keys` the case."""
    curves = {"head_m_by_flow_m3s": [50, 0, -2000], "efficiency_pct_by_flow_m3s": [10, 1800, -12000]}
    pipes = [("A", "B", 500), ("B", "T", 700), ("A", "T", 2500)]
    levels = {"min_level_m": 1, "max_level_m": 6, "initial_level_m": 3, "final_level": "at_least_initial"}
    plain = {
        "horizon": {"steps": len(PRICES)},
        "tariff": {"price_per_kwh": PRICES},
        "sources": [{"id": "S", "head_m": 0}],
        "junctions": [{"id": "A"}, {"id": "B"}],
        "tanks": [{"id": "T", "bottom_m": 30, "area_m2": 150, **levels}],
        "pumps": [
            {"id": name, "from_node": "S", "to_node": "A", "initially_on": False, **curves, **(own or {})}
            for name, own in (("P1", pump), ("P2", None))
        ],
        "pipes": [{"id": a + b, "from_node": a, "to_node": b, "resistance_s2_m5": s} for a, b, s in pipes],
        "demands": [{"id": "D", "node": "B", "flow_m3h": demand_m3h}],
    }
    return Case.from_keys(plain | keys)


def _cases() -> Iterator[tuple[str, Case]]:
    valve = {"id": "V", "from_node": "A", "to_node": "T", "resistance_s2_m5": 900}
    yield "a plain case", _case()
    yield "negative prices", _case(tariff={"price_per_kwh": [0.1, -0.2, 0.2, 0.1]})
    yield "an infeasible case", _case(demand_m3h=900)
    yield (
        "speeds",
        _case({"min_speed": 0.9, "speed_settings": 2}, horizon={"steps": 2}, tariff={"price_per_kwh": 0.1}),
    )
    yield (
        "openings",
        _case(
            valves=[valve | {"kind": "throttle", "min_opening": 0.3, "opening_settings": 2}],
            horizon={"steps": 2},
            tariff={"price_per_kwh": 0.1},
        ),
    )
    yield (
        "gates",
        _case(valves=[valve | {"kind": "gate"}], horizon={"steps": 2}, tariff={"price_per_kwh": 0.1}),
    )
    yield "conditions", _case(rules={"conditions": [{"weights": {"P1": 1, "P2": 1}, "at_most": 1}]})
    yield "start limits", _case({"max_starts": 1})
    yield "run and rest times", _case({"min_run_minutes": 120, "min_rest_minutes": 180})
    yield "start costs", _case({"cost_per_start": 4})
    yield "peak charge", _case(tariff={"price_per_kwh": PRICES, "peak_price_per_kw": 0.5})
    yield "pump tariffs", _case({"tariff": {"price_per_kwh": [0.3, 0.05, 0.3, 0.3]}})
    yield "outages", _case({"out_of_service": [{"start": "00:00", "end": "01:00"}]})


def _problem(name: str) -> Problem:
    case = dict(_cases())[name]
    return Problem(case).with_margins(np.full((2, case.horizon.steps, 1), MARGIN_M3))


@cache
def _least_cost(name: str) -> float:
    """Over every schedule of the discrete settings."""
    problem = _problem(name)
    switches = zip(problem.case.switches, problem.network.closable, strict=True)
    rows = list(
        itertools.product(*([0.0] * int(closable) + [*link.discrete_settings] for link, closable in switches))
    )
    runs = (replay(problem, np.array(settings)) for settings in itertools.product(rows, repeat=problem.steps))
    return min((run.cost for run in runs if run.acceptable), default=math.inf)


def _breaches(solver: Solver, name: str, time_limit_s: float) -> Iterator[str]:
    problem = _problem(name)
    least, limits_m3 = _least_cost(name), np.array([problem.low_m3, problem.high_m3])
    solution = solver.solve(problem, Budget(clock_s() + time_limit_s))
    if not np.array_equal(limits_m3, [problem.low_m3, problem.high_m3]):
        yield "it changed the problem"
    if solution.settings is None:
        if least < math.inf:
            yield "it found no schedule, and there is one"
    elif fault := schedule_fault(problem, solution):
        yield fault
    else:
        least = min(least, replay(problem, solution.settings).cost)
    if solution.bound > least + 1e-5 * abs(least):
        yield f"its bound of {solution.bound:g} is above the cost of a schedule, {least:g}"


def check_solver(solver: Solver | str, time_limit_s: float = 10.0) -> list[str]:
    """Run a solver on small cases, one for each feature that it claims, and compare it with enumeration.

    Raises AssertionError with everything that it got wrong. Returns the names of the cases that it took.
    """
    solver = solver_named(solver) if isinstance(solver, str) else solver
    faults = [
        f"{name!r} is not a feature; choose from {sorted(ALL_FEATURES)}"
        for name in set(solver.features) - ALL_FEATURES
    ]
    taken = []
    for name, _ in _cases():
        if refusal(solver, _problem(name)) is None:
            taken.append(name)
            faults += [f"with {name}, {fault}" for fault in _breaches(solver, name, time_limit_s)]
    if faults or not taken:
        raise AssertionError("the solver breaks its contract: " + ("; ".join(faults) or "it takes no case"))
    return taken
