"""The contract test that every solver should pass, on cases small enough to enumerate."""

import itertools
import math
from collections.abc import Iterator
from functools import cache
from typing import Any

import numpy as np

from formulations.common.compiled import read_clock_s
from formulations.common.prices import PriceRisk, build_stated_prices
from formulations.pumping.case.case import Case
from formulations.pumping.problem.features import FEATURES
from formulations.pumping.problem.problem import Problem
from stochopt.evaluation.replay import replay
from stochopt.runtime.budget import Budget
from stochopt.solvers.contract import Solver, explain_refusal, find_schedule_fault
from stochopt.solvers.registry import make_solver

PRICES = [0.1, 0.3, 0.2, 0.1]
MARGIN_M3 = 120.0


def _make_case(pump: dict[str, Any] | None = None, demand_m3h: float = 220, **keys: Any) -> Case:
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


def _list_cases() -> Iterator[tuple[str, Case]]:
    valve = {"id": "V", "from_node": "A", "to_node": "T", "resistance_s2_m5": 900}
    yield "a plain case", _make_case()
    yield "negative prices", _make_case(tariff={"price_per_kwh": [0.1, -0.2, 0.2, 0.1]})
    yield "an infeasible case", _make_case(demand_m3h=900)
    yield (
        "speeds",
        _make_case(
            {"min_speed": 0.9, "speed_settings": 2}, horizon={"steps": 2}, tariff={"price_per_kwh": 0.1}
        ),
    )
    yield (
        "openings",
        _make_case(
            valves=[valve | {"kind": "throttle", "min_opening": 0.3, "opening_settings": 2}],
            horizon={"steps": 2},
            tariff={"price_per_kwh": 0.1},
        ),
    )
    yield (
        "gates",
        _make_case(valves=[valve | {"kind": "gate"}], horizon={"steps": 2}, tariff={"price_per_kwh": 0.1}),
    )
    yield "conditions", _make_case(rules={"conditions": [{"weights": {"P1": 1, "P2": 1}, "at_most": 1}]})
    yield "start limits", _make_case({"max_starts": 1})
    yield "run and rest times", _make_case({"min_run_minutes": 120, "min_rest_minutes": 180})
    yield "start costs", _make_case({"cost_per_start": 4})
    charges = [{"name": "early", "price_per_kw": 0.4, "end": "02:00"}]
    yield (
        "demand charges",
        _make_case(tariff={"price_per_kwh": PRICES, "demand_charges": charges, "peak_price_per_kw": 0.5}),
    )
    early = {"start": "00:00", "end": "01:00"}
    yield "level visits", _make_case(rules={"level_visits": [{"tank": "T", "below_m": 2.5, "end": "04:00"}]})
    yield (
        "timed level limits",
        _make_case(rules={"level_limits": [{"tank": "T", "during": early, "max_level_m": 3.5}]}),
    )
    yield "station flows", _make_case(rules={"station_flows": [{"max_change_m3h": 280}]})
    yield "power caps", _make_case(rules={"power_caps": [{"max_kw": 45, "during": early}]})
    yield "even hours", _make_case(rules={"even_hours": [{"pumps": ["P1", "P2"], "max_difference_hours": 1}]})
    yield "pump tariffs", _make_case({"tariff": {"price_per_kwh": [0.3, 0.05, 0.3, 0.3]}})
    site = {"generation_kw": [0, 40, 25, 0], "other_load_kw": 5, "export_price_per_kwh": 0.03}
    yield "site meter", _make_case(tariff={"price_per_kwh": PRICES, "peak_price_per_kw": 0.2, **site})
    yield "water prices", _make_case(sources=[{"id": "S", "head_m": 0, "price_per_m3": 0.05}])
    yield "licences", _make_case(sources=[{"id": "S", "head_m": 0, "min_m3_a_day": 7_500}])
    yield "outages", _make_case({"out_of_service": [{"start": "00:00", "end": "01:00"}]})
    yield "price risk", _make_case(risk={"objective": "cvar"}).with_price_error(0.5, correlation_hours=1)


def _make_problem(name: str) -> Problem:
    case = dict(_list_cases())[name]
    problem = Problem(case).with_margins(np.full((2, case.horizon.steps, 1), MARGIN_M3))
    if prices := build_stated_prices(case.tariff, case.horizon):
        return problem.with_price_risk(PriceRisk.draw(prices, case.risk.cvar_level, np.random.default_rng(0)))
    return problem


@cache
def _find_least_cost(name: str) -> float:
    """Over every schedule of the discrete settings."""
    problem = _make_problem(name)
    switches = zip(problem.case.switches, problem.network.closable, strict=True)
    choices = [
        (0.0, *link.discrete_settings) if closable else link.discrete_settings for link, closable in switches
    ]
    rows = list(itertools.product(*choices))
    runs = (replay(problem, np.array(settings)) for settings in itertools.product(rows, repeat=problem.steps))
    return min((run.cost for run in runs if run.acceptable), default=math.inf)


def _list_faults(solver: Solver, name: str, time_limit_s: float) -> Iterator[str]:
    problem = _make_problem(name)
    least = _find_least_cost(name)
    limits_m3 = np.array([problem.low_m3, problem.high_m3])
    solution = solver.solve(problem, Budget(read_clock_s() + time_limit_s))
    if not np.array_equal(limits_m3, [problem.low_m3, problem.high_m3]):
        yield "it changed the problem"
    if solution.settings is None:
        if least < math.inf:
            yield "it found no schedule, and there is one"
    elif fault := find_schedule_fault(problem, solution):
        yield fault
    else:
        least = min(least, replay(problem, solution.settings).cost)
    if solution.bound > least + 1e-5 * abs(least):
        yield f"its bound of {solution.bound:g} is above the cost of a schedule, {least:g}"


def check_solver(solver: Solver | str, time_limit_s: float = 10.0) -> list[str]:
    """Test a solver against enumeration, on a small case for each feature that it claims.

    It need not find the cheapest schedule, but must find one, keep the limits and claim no false bound.

    Args:
        solver: A `Solver`, or its name.
        time_limit_s: Seconds for each case.

    Returns:
        The names of the cases that it took.

    Raises:
        AssertionError: With everything that it got wrong.
    """
    solver = make_solver(solver) if isinstance(solver, str) else solver
    faults = [
        f"{name!r} is not a feature; choose from {sorted(FEATURES)}"
        for name in set(solver.features) - FEATURES
    ]
    taken = []
    for name, _ in _list_cases():
        if explain_refusal(solver, _make_problem(name)) is None:
            taken.append(name)
            faults += [f"with {name}, {fault}" for fault in _list_faults(solver, name, time_limit_s)]
    if faults or not taken:
        raise AssertionError("the solver breaks its contract: " + ("; ".join(faults) or "it takes no case"))
    return taken
