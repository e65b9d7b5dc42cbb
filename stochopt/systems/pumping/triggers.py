"""Trigger levels as a plan: searched on rough weeks, and judged on fresh months beside the file's own controls."""

from collections.abc import Iterator
from dataclasses import replace
from typing import TYPE_CHECKING

import numpy as np

from formulations.common.compiled import CORES, read_clock_s
from formulations.common.errors import InputError
from formulations.common.spelling import name_option
from formulations.common.streams import Stream
from formulations.pumping.epanet.triggers import TriggerTable
from formulations.pumping.long_run.demand import USUAL_ERROR, LongRunDemand
from formulations.pumping.long_run.month import DAYS
from formulations.pumping.long_run.setting import LongRunSetting
from formulations.pumping.problem.own_operation import Unbalanced, with_damping
from formulations.pumping.problem.problem import Problem
from stochopt.evaluation.long_run import TAILS, Judgement, count_fewest_months
from stochopt.io.tables.cells import Cells
from stochopt.io.trigger_tables import read_trigger_table
from stochopt.runtime.budget import Budget
from stochopt.solvers.contract import Solution, explain_refusal
from stochopt.solvers.triggers.levels import Levels
from stochopt.solvers.triggers.own_levels import find_own_levels
from stochopt.solvers.triggers.search import TriggerSearch
from stochopt.solvers.triggers.solver import Triggers, improve, start_search
from stochopt.systems.pumping.inputs import fit_long_run_flows
from stochopt.systems.pumping.outcome import Outcome, evaluate_solution

if TYPE_CHECKING:
    from stochopt.systems.pumping.system import PumpingSystem

LEAST_SEARCH_SHARE = 0.45  # of the time limit, however long the verdict takes
PHASES = (0.35, 0.25, 0.2, 0.2)  # of the search, between which it learns from whole months
AUDIT_SHARE = 0.09  # of the search's time, for those months at each pause
MAX_AUDITED_MONTHS = 8
MENDING_SHARE = 0.2  # of the search's time once more, after a table has failed
OWN_NOTE = (
    "No trigger levels were found that clearly do better than the file's own controls, so those are the plan."
)


class _Judge:
    """Runs tables on whole months. Once EPANET has failed in one, all runs are damped."""

    def __init__(self, system: "PumpingSystem", budget: Budget) -> None:
        if system.inputs.truth is not None:
            raise InputError(
                "a table of trigger levels holds no belief; leave out the truth, and check it on the true case"
            )
        self._system = system
        self._budget = budget
        self._fitted = fit_long_run_flows(system.case, system.inputs, system.flows)
        self.setting = LongRunSetting(system.problem, LongRunDemand(system.case, self._fitted))
        self._rng = Stream.JUDGED_MONTHS.start(system.inputs.seed)

    def time_month_s(self) -> float:
        """Of a table beside the file's controls, from one day of those."""
        day_m3h = 0 * self.setting.demand.stress_m3h[:24]
        try:
            for _ in range(2):  # the first opens the file and loads the kernel
                began_s = read_clock_s()
                self.setting.runner.run(TriggerTable(), day_m3h)
        except Unbalanced:
            self._damp()
            return self.time_month_s()
        return (read_clock_s() - began_s) * DAYS * (1.1 if CORES > 1 else 2.1)

    def _damp(self) -> None:
        self.setting = LongRunSetting(Problem(with_damping(self.setting.problem.case)), self.setting.demand)

    def judge(
        self,
        table: TriggerTable,
        is_candidate: bool = False,
        months: int | None = None,
        tail: float = TAILS[0],
    ) -> Judgement:
        """On fresh months until the verdict is clear, or on so many of those that serve to choose a table."""

        def goes_on(done: int) -> bool:
            self._budget.progress(f"Simulating month {done + 1} beside the file's controls")
            return months is None or done < months

        try:
            rng = self._rng if months is None else Stream.AUDITED_MONTHS.start(self._system.inputs.seed)
            judgement = Judgement(self.setting, table, rng, tail)
            return judgement.run(self._system.inputs.samples, is_candidate, goes_on)
        except Unbalanced:
            self._damp()
            return self.judge(table, is_candidate, months, tail)

    def _list_notes(self, judged: Judgement) -> Iterator[str]:
        case = self._system.case
        if self.setting.demand.is_assumed:
            yield (
                f"The flows were given an error of {USUAL_ERROR.relative_sd:.0%} that persists for "
                f"{USUAL_ERROR.correlation_hours:g} hours; {name_option('--demand-error')} or "
                f"{name_option('--history')} replaces that."
            )
        for ids, (_, error) in self._fitted.items():
            yield (
                f"In the long run, {'the demand' if len(ids) > 1 else ids[0]} repeats its mean course with an error of "
                f"{error.relative_sd:.1%} that persists for {error.correlation_hours:.1f} hours."
            )
        yield (
            "Trigger levels run on, so they keep no final level. The cost is that of the horizon at the mean flows, "
            "and only the long run shows a saving."
        )
        if any(isinstance(tariff.price_per_kwh, tuple) for tariff in self.setting.problem.network.tariffs):
            yield "In the long run, the horizon's prices repeat."
        if case.tariff.error or case.risk.limits:
            yield "The long run draws no errors of the prices, and all limits share its one alpha."
        if weakest := judged.describe_weakest(of_own=True):
            outcome = "So no saving is given" if judged.own_fails else "Those days do not count for alpha"
            yield f"Under the file's own controls, {weakest}. {outcome}."

    def conclude(self, judged: Judgement, *notes: str, is_validated: bool = True) -> Outcome:
        problem = judged.setting.problem
        found = evaluate_solution(
            problem, Solution(np.zeros(problem.in_service.shape), _triggers=judged.table)
        )
        assert found.run and found.run.epanet
        violations = tuple(judged.violations)
        return replace(
            found,
            run=replace(
                found.run, violations=violations, epanet=replace(found.run.epanet, violations=violations)
            ),
            validation=judged.validate() if is_validated else None,
            baseline_validation=judged.validate(of_own=True) if is_validated else None,
            long_run=judged.sum_up(),
            notes=(*self._list_notes(judged), *notes),
        )


def check_triggers(system: "PumpingSystem", cells: Cells, budget: Budget) -> Outcome:
    problem = system.problem
    if reason := explain_refusal(Triggers(), problem):
        raise InputError(
            f"{cells.path} holds trigger levels, and their solver cannot take this case: {reason}"
        )
    table = read_trigger_table(cells, problem.case, find_own_levels(problem).switches)
    judge = _Judge(system, budget)
    return judge.conclude(judge.judge(table))


class _Candidates:
    """A search that pauses to try its table on whole months, where the time allows. It learns from their misses."""

    def __init__(self, search: TriggerSearch, judge: _Judge, month_s: float, budget: Budget) -> None:
        self._search = search
        self._judge = judge
        self._search_s = budget.left_s
        self._months = min(int(AUDIT_SHARE * budget.left_s / month_s), MAX_AUDITED_MONTHS)
        self._audits: list[tuple[Judgement, Levels]] = []
        self._taken = search.levels
        phases = PHASES if self._months else (1.0,)
        for phase, share in enumerate(phases):
            if phase and not budget.spent:
                self._audit()
            self._improve(budget.share(share / sum(phases[phase:])), share)

    def _improve(self, budget: Budget, share: float) -> None:
        improve(self._search, replace(budget, node_limit=share * budget.node_limit), share)

    def _audit(self) -> None:
        if self._search.is_promising:
            audit = self._judge.judge(self._search.table, months=self._months)
            self._audits.append((audit, self._search.levels))
            self._search.learn(audit.least_slack, audit.starts_share)

    def take_best(self) -> TriggerTable | None:
        """The latest, unless some have failed, and an earlier one did better on the same months."""
        self._taken = self._search.levels
        if not any(audit.has_failed for audit, _ in self._audits):
            return self._search.table if self._search.is_promising else None
        self._audit()
        self._audits.sort(key=lambda audited: audited[0].promise)
        audit, self._taken = self._audits.pop()
        return (self._retreat(audit) if audit.is_unsafe else None) or audit.table

    def _retreat(self, judged: Judgement) -> TriggerTable | None:
        if (levels := self._search.retreat(self._taken, judged.least_slack < 0)) is None:
            return None
        self._taken = levels
        return self._search.tabulate(levels)

    def mend(self, judged: Judgement, budget: Budget) -> TriggerTable | None:
        """A further search may bring new faults, so it is for a table that fails in many of its zones."""
        if not judged.violations and (table := self._retreat(judged)):
            return table
        self._search.learn(judged.least_slack, judged.starts_share)
        seconds = MENDING_SHARE * self._search_s
        self._improve(budget.extend(seconds).at_most(seconds), MENDING_SHARE)
        return self.take_best()


def _describe_rejected(judged: Judgement) -> list[str]:
    """Why a table that would save is not the plan."""
    saving, validation = judged.saving, judged.validate()
    if judged.holds or not (saving and saving.low > 0):
        return []
    reasons = judged.violations
    if validation and validation.weakest and not reasons:
        reasons = [f"{validation.weakest}, so it may not hold at {validation.alpha:g}"]
    return [
        f"The last table that was tried saves {saving.estimate:.1%}, but {reason}." for reason in reasons[:1]
    ]


def plan_triggers(system: "PumpingSystem", budget: Budget) -> Outcome:
    judge = _Judge(system, budget)
    month_s = judge.time_month_s()
    months = count_fewest_months(system.case.risk.alpha) if judge.setting.demand.is_random else 1
    searching = budget.at_most(max(budget.left_s - months * month_s, LEAST_SEARCH_SHARE * budget.left_s))
    search = start_search(system.problem, judge.setting.demand, searching)
    candidates = search and _Candidates(search, judge, month_s, searching)
    table = candidates.take_best() if candidates else None
    judged = None
    for tail in TAILS:
        if not (candidates and table):
            break
        judged = judge.judge(table, is_candidate=True, tail=tail)
        if judged.holds and (judged.saves or judged.own_fails):
            return judge.conclude(judged)
        if judged.holds or not judged.has_failed or tail == TAILS[-1] or budget.interrupted.is_set():
            break
        table = candidates.mend(judged, budget)
    if judged and judged.own_fails and judged.count_failures() < judged.count_failures(of_own=True):
        return judge.conclude(judged)
    own = judged.as_own() if judged else judge.judge(TriggerTable(), months=1 + (month_s < budget.left_s))
    # The file's controls are their own standard, so they need no verdict unless they fail.
    rejected = _describe_rejected(judged) if judged else []
    return judge.conclude(own, OWN_NOTE, *rejected, is_validated=own.own_fails)
