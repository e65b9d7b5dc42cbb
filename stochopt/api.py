"""Solving a case and checking a schedule."""

from os import PathLike
from typing import Unpack, overload

import pandas as pd

from formulations.compiled import clock_s
from formulations.errors import InputError, listed, require_whole
from formulations.pumping.case import Case
from formulations.system import SystemCase
from stochopt.budget import Budget, watched
from stochopt.io.schedules import read_schedule
from stochopt.outcome import Outcome, plan_without_risk
from stochopt.plan import Plan
from stochopt.simulation.replay import replay
from stochopt.solvers.contract import SamplingSolver, Solution, Solver, refusal
from stochopt.solvers.off_grid import OffGrid
from stochopt.solvers.registry import solver_named
from stochopt.switching_step import with_workable_step
from stochopt.systems.plan import SystemPlan
from stochopt.systems.task import refuse_others, solve_system
from stochopt.task import Inputs, Limits, Progress, Task, prepare


def named(solver: str | Solver) -> tuple[str, Solver]:
    if isinstance(solver, str):
        return solver, solver_named(solver)
    if not isinstance(solver, Solver):
        raise InputError(
            f"give a solver's name, or an instance of a stochopt.Solver class (found {solver!r})"
        )
    return type(solver).__name__, solver


def run_solver(task: Task, solver: Solver, budget: Budget, scenarios: int | None = None) -> Outcome:
    with watched(budget):
        if (planner := task.planner(budget)) is None:
            outcome = plan_without_risk(task.problem, solver, budget)
        elif isinstance(solver, SamplingSolver):
            outcome = planner.plan_on_samples(solver, scenarios)
        else:
            outcome = planner.plan(solver)
    return (
        outcome.noting("Interrupted: this is the best found so far.")
        if budget.interrupted.is_set()
        else outcome
    )


@overload
def solve(
    case: Case,
    *,
    solver: str | Solver | None = None,
    time_limit_s: float = 30.0,
    node_limit: int | None = None,
    off_grid: bool = False,
    polish: bool = False,
    scenarios: int | None = None,
    progress: Progress | None = None,
    **inputs: Unpack[Inputs],
) -> Plan: ...
@overload
def solve(
    case: SystemCase,
    *,
    solver: str | None = None,
    time_limit_s: float = 30.0,
    outages: bool = False,
    progress: Progress | None = None,
    **inputs: Unpack[Inputs],
) -> SystemPlan: ...
def solve(
    case: Case | SystemCase,
    *,
    solver: str | Solver | None = None,
    time_limit_s: float = 30.0,
    node_limit: int | None = None,
    off_grid: bool = False,
    polish: bool = False,
    scenarios: int | None = None,
    outages: bool = False,
    progress: Progress | None = None,
    **inputs: Unpack[Inputs],
) -> Plan | SystemPlan:
    """Find the cheapest schedule that keeps the levels within their limits with probability `alpha`.

    `alpha` and `risk` default to the case's own. `history` is the measured flow in m3/h of the case's
    only inflow or demand, or a mapping from ids to such series. `forecast_settings` say how to forecast
    from it, and `forecast` takes its place. `prices` are per kWh. `samples` and `seed` are Monte Carlo's.

    At the time limit, or on Ctrl-C, the best schedule so far is validated and returned. Bad input raises InputError.
    With `polish`, Ipopt then tunes speeds and openings; with `off_grid`, a last stage lets pumps switch
    between the case's steps. `scenarios` is the sample size of the solvers that use one.

    `solver` defaults to "bnb", or to the choice of the case's kind. Other kinds than pumping return a SystemPlan
    and refuse what does not apply to them. `outages` adds a table of every single outage to a routing plan.
    """
    limits = Limits(time_limit_s, node_limit, progress)
    if isinstance(case, SystemCase):
        stages = {"off_grid": off_grid, "polish": polish, "outages": outages}
        refuse_others(case, {"node_limit": node_limit, "scenarios": scenarios} | stages)
        return solve_system(case, solver, limits, outages, inputs)
    if outages:
        raise InputError("outages does not apply to a pumping case; put a pump out of service instead")
    name, method = named("bnb" if solver is None else solver)
    require_whole("scenarios", scenarios, 1)
    if isinstance(method, SamplingSolver) and (polish or off_grid):
        raise InputError(
            f"--polish and --off-grid work within level margins, which {name} does not use; leave them out"
        )
    if scenarios and not isinstance(method, SamplingSolver):
        raise InputError(f"--scenarios belongs to the solvers scenarios and cvar; {name} uses level margins")
    if polish:
        from stochopt.solvers.polish import Polished

        method = Polished(method)
    method = OffGrid(method) if off_grid else method
    began_s = clock_s()
    task = prepare(case, **inputs).suited_to(method)
    if reason := refusal(method, task.problem):
        stage = " with --polish" if polish else " with --off-grid" if off_grid else ""
        raise InputError(f"the solver {name}{stage} cannot take this case: {reason}")
    budget = limits.budget()
    with watched(budget):
        task = with_workable_step(case, task, inputs, budget)
    outcome = run_solver(task, method, budget, scenarios)
    options = {"solver": name, "time_limit_s": time_limit_s, "node_limit": node_limit, "off_grid": off_grid}
    options |= {"polish": polish, "scenarios": scenarios, "samples": task.samples, "seed": task.seed}
    return Plan(outcome, options, clock_s() - began_s, task.notes)


def _scheduling(case: Case, pump_ids: list[str]) -> Case:
    """The case with those pumps set by the schedule, whatever the rule of service would do."""
    for pump in case.pumps:
        if pump.id in pump_ids and pump.own_control:
            raise InputError(
                f"pump {pump.id} is to keep its own control, but the schedule sets it; leave out one"
            )
    return case.changed(pumps=[p.changed(own_control=False) if p.id in pump_ids else p for p in case.pumps])


def check(
    case: Case,
    schedule: pd.DataFrame | str | PathLike[str],
    *,
    encoding: str | None = None,
    progress: Progress | None = None,
    **inputs: Unpack[Inputs],
) -> Plan:
    """The cost, levels, broken limits and reliability of any schedule, given as a table, a file or a result.json."""
    began_s, task = clock_s(), prepare(case, **inputs)
    kept = task.problem.own_control_ids
    settings, boundaries_s, notes, lacking = read_schedule(schedule, task.problem.case, encoding, kept)
    if given := [name for name in kept if name not in lacking]:
        task = prepare(_scheduling(case, given), **inputs)
        if still_kept := set(given) & set(task.problem.own_control_ids):
            raise InputError(
                f"the file's controls tie {listed(sorted(still_kept))} to other links; leave out its column"
            )
    problem, budget = task.problem.retimed(boundaries_s), Budget(progress=progress or (lambda _: None))
    with watched(budget):
        run, planner = replay(problem, settings), task.planner(budget, problem)
        outcome = Outcome(problem, Solution(settings), run, planner.validate(settings) if planner else None)
    return Plan(
        outcome, {"samples": task.samples, "seed": task.seed}, clock_s() - began_s, [*task.notes, *notes]
    )
