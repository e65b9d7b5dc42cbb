"""Scenarios as data: drawing a pumping case's, and running many schedules on them."""

from collections.abc import Mapping, Sequence
from os import PathLike
from typing import Unpack

import numpy as np
import pandas as pd

from formulations.common.errors import InputError, require_whole
from formulations.pumping.case.case import Case
from formulations.pumping.chance.uncertainty import Uncertainty
from formulations.pumping.problem.dynamics import simulate
from formulations.pumping.problem.fine_steps import refine
from stochopt.evaluation.monte_carlo import mark_crossings, mark_failures
from stochopt.evaluation.replay import replay
from stochopt.forecasts.scenario_set import ScenarioCosts, ScenarioSet
from stochopt.io.schedules import read_schedule
from stochopt.planning.keywords import DataKeywords, spell_out_keywords
from stochopt.planning.options import Inputs
from stochopt.runtime.parallel import map_in_order
from stochopt.systems.pumping.inputs import require_pumping
from stochopt.systems.pumping.system import PumpingSystem

MAX_VALUES = 100_000_000  # of eight bytes, in the scenarios or in their results

Schedule = pd.DataFrame | str | PathLike[str]


@spell_out_keywords
def draw_scenarios(
    case: Case,
    count: int = 1_000,
    **options: Unpack[DataKeywords],
) -> ScenarioSet:
    """Draw equally likely scenarios of a case's flows, parameters and prices, from the law that validation uses.

    Args:
        case: A pumping case. Its risk plays no part, but for the correlation of its flows.
        count: How many.
        **options: Those that are shared.

    Returns:
        The scenarios. What is certain is the same in all of them.

    Raises:
        InputError: If an argument is wrong, or the scenarios would be too many to hold.

    Examples:
        >>> import stochopt
        >>> stochopt.draw_scenarios(stochopt.load("sewage-station"), 100).flow_m3h.shape
        (100, 1, 24)
    """
    require_pumping(case)
    require_whole("count", count, 1)
    inputs = Inputs.pick(options)
    system = PumpingSystem(case.changed(risk=case.risk.changed(objective="expected")), inputs)
    uncertainty = system.model_uncertainty()
    problem = system.problem
    if count > (most := MAX_VALUES // (problem.flow_m3h.size + problem.steps + uncertainty.parameters)):
        raise InputError(f"this case may have {most:,} scenarios at once, not {count:,}; draw them in parts")
    rng = np.random.default_rng(inputs.seed)
    flow_m3h = uncertainty.place_flows(uncertainty.flows.paths(count, rng))
    parameters = rng.standard_normal((count, uncertainty.parameters))
    price_per_kwh = np.tile(problem.price_per_kwh, (count, 1))
    if uncertainty.prices:
        price_per_kwh += uncertainty.prices.paths(count, rng) - uncertainty.prices.mean
    notes = (
        system.notes if uncertainty else [*system.notes, "Nothing is uncertain, so all scenarios are alike."]
    )
    table = pd.DataFrame(parameters, columns=uncertainty.parameter_names).rename_axis("scenario")
    return ScenarioSet(system.case, flow_m3h, price_per_kwh, table, tuple(notes))


def _name_schedules(schedules: object) -> dict[str, Schedule]:
    if isinstance(schedules, pd.DataFrame | str | PathLike):
        schedules = [schedules]
    if isinstance(schedules, Sequence | np.ndarray):
        schedules = dict(enumerate(schedules))
    if not (isinstance(schedules, Mapping) and schedules):
        raise InputError("give a schedule, a list of them, or a mapping from names to schedules")
    return {str(name): schedule for name, schedule in schedules.items()}


def cost_schedules(
    schedules: Schedule | Sequence[Schedule] | Mapping[str, Schedule], scenarios: ScenarioSet
) -> ScenarioCosts:
    """Run each schedule on each scenario, on the fine nonlinear hydraulics.

    Args:
        schedules: Tables or files as for `check`, or arrays by (step, pump or valve). A mapping gives them names.
        scenarios: Such as `draw_scenarios` returns. They bring their case with them.

    Returns:
        The cost, levels and crossings of every pair.

    Raises:
        InputError: If a schedule does not fit the case, or the results would be too many to hold.

    Examples:
        >>> import stochopt
        >>> case = stochopt.load("district-tank")
        >>> plans = {risk: stochopt.solve(case, risk=risk).schedule for risk in ("none", "joint")}
        >>> stochopt.cost_schedules(plans, stochopt.draw_scenarios(case, 100)).cost.shape
        (100, 2)
    """
    if not isinstance(scenarios, ScenarioSet):
        raise InputError("scenarios should be a stochopt.ScenarioSet; draw_scenarios makes one")
    named = _name_schedules(schedules)
    case = scenarios.case
    if len(named) * len(scenarios) * case.horizon.steps * len(case.tanks) > MAX_VALUES:
        raise InputError(f"schedules × scenarios × steps × tanks may be {MAX_VALUES:,}; cost them in parts")
    system = PumpingSystem(case, Inputs())
    uncertainty = Uncertainty(system.problem)
    size = uncertainty.batch_size
    batches = [slice(first, first + size) for first in range(0, len(scenarios), size)]

    def run(name: str) -> tuple[np.ndarray, np.ndarray, np.ndarray, tuple[str, ...]]:
        table = named[name]
        try:
            if isinstance(table, np.ndarray):
                table = pd.DataFrame(table, columns=[link.id for link in case.switches])
            settings, boundaries_s, *_ = read_schedule(table, case, None, system.problem.own_control_ids)
        except ValueError as error:
            raise InputError(f"schedule {name}: {error}") from None
        problem = system.problem.retime(boundaries_s)
        fine = refine(problem, settings).problem
        at_case_steps = np.isin(problem.boundaries_s[1:], system.problem.boundaries_s)

        def run_batch(rows: slice) -> tuple[np.ndarray, ...]:
            paths = simulate(fine, settings, scenarios._take(rows, uncertainty, problem), watch_limits=True)
            crossed = (
                mark_crossings(problem, paths.turning_m3),
                problem.stated_limits.broken(paths.limit_excess),
            )
            level_m = problem.network.level_m(paths.volume_m3[:, at_case_steps])
            return paths.cost, ~mark_failures(problem, *crossed), level_m

        cost, within, level_m = map(
            np.concatenate, zip(*map_in_order(run_batch, batches, threads=True), strict=True)
        )
        return cost, within, level_m, replay(problem, settings).violations

    cost, within, level_m, violations = zip(*map(run, named), strict=True)
    return ScenarioCosts(
        case,
        cost=pd.DataFrame(np.transpose(cost), columns=list(named)).rename_axis("scenario"),
        within_limits=pd.DataFrame(np.transpose(within), columns=list(named)).rename_axis("scenario"),
        level_m=dict(zip(named, level_m, strict=True)),
        violations=dict(zip(named, violations, strict=True)),
        notes=scenarios.notes,
        weights=scenarios.weights,
    )
