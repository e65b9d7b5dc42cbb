"""Checking a given schedule."""

from os import PathLike
from typing import Any, Unpack, overload

import numpy as np
import pandas as pd

from formulations.common.case import SystemCase
from formulations.common.compiled import read_clock_s
from formulations.common.errors import InputError, join_first_few
from formulations.kinds import AnyCase
from formulations.pumping.case.case import Case
from stochopt.api.kinds import find_system_class
from stochopt.evaluation.replay import replay
from stochopt.io.schedules import read_schedule
from stochopt.io.trigger_tables import find_trigger_cells
from stochopt.planning.chance_system import ChanceSystem
from stochopt.planning.keywords import CheckKeywords, spell_out_keywords
from stochopt.planning.options import Inputs, Progress
from stochopt.planning.plan import BasePlan
from stochopt.planning.system_plan import SystemPlan
from stochopt.planning.task import Task
from stochopt.runtime.budget import Budget, watch
from stochopt.solvers.contract import Solution
from stochopt.systems.pumping.inputs import require_pumping
from stochopt.systems.pumping.outcome import Outcome
from stochopt.systems.pumping.plan import Plan
from stochopt.systems.pumping.system import PumpingSystem
from stochopt.systems.pumping.triggers import check_triggers


def _with_scheduled_pumps(case: Case, pump_ids: list[str]) -> Case:
    """The case with those pumps set by the schedule, whatever the rule of service would do."""
    for pump in case.pumps:
        if pump.id in pump_ids and pump.own_control:
            raise InputError(
                f"pump {pump.id} is to keep its own control, but the schedule sets it; leave out one"
            )
    return case.changed(pumps=[p.changed(own_control=False) if p.id in pump_ids else p for p in case.pumps])


def _check_schedule(
    system: PumpingSystem, case: Case, schedule: Any, encoding: str | None, budget: Budget
) -> tuple[PumpingSystem, Outcome, list[str]]:
    """Also returns the system that the schedule needs, and notes."""
    kept = system.problem.own_control_ids
    settings, boundaries_s, notes, lacking = read_schedule(schedule, system.case, encoding, kept)
    if given := [name for name in kept if name not in lacking]:
        system = Task(PumpingSystem, _with_scheduled_pumps(case, given), system.inputs).system
        if still_kept := set(given) & set(system.problem.own_control_ids):
            raise InputError(
                f"the file's controls tie {join_first_few(sorted(still_kept))} to other links; leave out its column"
            )
    if (boundaries_s % case.horizon.step_s).any():
        system = system.on_price_steps()
        cuts_s = np.union1d(boundaries_s, system.problem.boundaries_s)
        settings, boundaries_s = settings[np.searchsorted(boundaries_s, cuts_s[:-1], "right") - 1], cuts_s
    system.plan_on_nothing()
    run = replay(system.problem.retime(boundaries_s), settings)
    if run.epanet and run.epanet._run.unbalanced_s is not None:
        system = system.with_damping()
        system.plan_on_nothing()
        run = replay(system.problem.retime(boundaries_s), settings)
    outcome = Outcome(system.problem.retime(boundaries_s), Solution(settings), run)
    return system, system.under_truth().validate_once(outcome, budget), notes


def _check_other_kind(
    case: SystemCase, given: object, encoding: str | None, inputs: Inputs, progress: Progress | None
) -> BasePlan:
    began_s = read_clock_s()
    system = Task(find_system_class(case), case, inputs).system
    assert isinstance(system, ChanceSystem)
    with watch(Budget(progress=progress or (lambda _: None))):
        answer = system.validate_on_common_samples(system.evaluate(given, encoding))
    return system.make_plan(answer, system.record_options(), read_clock_s() - began_s, system.list_notes())


@overload
def check(
    case: Case,
    schedule: pd.DataFrame | str | PathLike[str],
    *,
    encoding: str | None = None,
    progress: Progress | None = None,
    **options: Unpack[CheckKeywords],
) -> Plan: ...
@overload
def check(
    case: SystemCase,
    schedule: Any,
    *,
    encoding: str | None = None,
    progress: Progress | None = None,
    **options: Unpack[CheckKeywords],
) -> SystemPlan: ...
@spell_out_keywords
def check(
    case: AnyCase,
    schedule: Any,
    *,
    encoding: str | None = None,
    progress: Progress | None = None,
    **options: Unpack[CheckKeywords],
) -> BasePlan:
    """Work out the cost, broken limits and reliability of a given schedule.

    Args:
        case: A pumping case, a cascade, a routing case or a `Model`.
        schedule: A table with a row a step and a column a pump or valve, or a CSV file of one, or a result.json.
            An .inp file also takes a table of trigger levels likewise, such as a plan's triggers.csv.
            Another kind takes its own plan's `schedule` likewise, or the plan itself. A `Model` also takes a mapping
            from the names of its decisions to their values.
        encoding: The file's, if it cannot be told from its text.
        progress: Called with a line of text as the work goes on.
        **options: Those that are shared.

    Returns:
        A plan with the status "feasible", "does_not_hold" or "violates_limits".

    Raises:
        InputError: If an argument is wrong, or the schedule does not fit the case.

    Examples:
        >>> import stochopt
        >>> case = stochopt.load("sewage-station")
        >>> schedule = stochopt.solve(case, risk="none").schedule
        >>> stochopt.check(case, 0 * schedule, risk="none").status
        'violates_limits'
    """
    began_s = read_clock_s()
    inputs = Inputs.pick(options)
    if isinstance(case, SystemCase):
        return _check_other_kind(case, schedule, encoding, inputs, progress)
    require_pumping(case)
    # The schedule's own times say whether a step shorter than the case's is needed.
    case = case if inputs.prices is None else case.with_step(case.horizon.step_minutes)
    system = Task(PumpingSystem, case, inputs).system
    budget = Budget(progress=progress or (lambda _: None))
    with watch(budget):
        if cells := find_trigger_cells(schedule, encoding):
            outcome, notes = check_triggers(system, cells, budget), cells.notes
        else:
            system, outcome, notes = _check_schedule(system, case, schedule, encoding, budget)
    return system.make_plan(
        outcome, system.record_options(), read_clock_s() - began_s, [*system.list_notes(), *notes]
    )
