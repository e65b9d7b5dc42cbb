"""The solver `triggers`. Under uncertainty, sampled days set its back-offs and choose among its tables."""

import itertools
import math
from collections.abc import Iterator
from contextlib import suppress
from typing import NamedTuple

import numpy as np
from scipy.special import ndtri

from formulations.common.arrays import Floats
from formulations.common.compiled import map_in_parallel
from formulations.common.streams import Stream
from formulations.pumping.chance.uncertainty import Uncertainty
from formulations.pumping.epanet.triggers import TriggerTable
from formulations.pumping.problem.epanet_steps import operate_on_triggers
from formulations.pumping.problem.problem import Problem
from stochopt.evaluation.stored_water import value_stored_water
from stochopt.evaluation.trigger_replay import replay_triggers
from stochopt.runtime.budget import Budget, OutOfBudget
from stochopt.solvers.capabilities import SOLVERS
from stochopt.solvers.contract import Solution, Solver
from stochopt.solvers.triggers.search import TriggerSearch
from stochopt.solvers.triggers.trial import Trials

STRICT_SHARE = 0.6  # of the budget, after which limits that the file's controls miss too are given up
GENERATIONS = 3_000  # at the most, since a small network has long settled by then
MAX_CONFIRMATIONS = 4
SAMPLED_DAYS = 40
PHASES = 4
SPARE_DEVIATIONS = 0.8  # beyond alpha's quantile, for the error of so small a sample
OWN_NOTE = "No trigger levels were found that do better than the file's own controls, so those are the plan."


class Outlook(NamedTuple):
    """What a table comes to on the sampled days."""

    cost: float
    """The mean."""
    valued_cost: float
    """The same, less the value of the water that is left in store."""
    slack: Floats
    """That which is kept with the probability that is wanted."""


class SampledDays:
    def __init__(self, problem: Problem, uncertainty: Uncertainty, seed: int) -> None:
        risk = problem.case.risk
        self._flows_m3h = uncertainty.draw(SAMPLED_DAYS, Stream.TRIGGER_DAYS.start(seed)).flow_m3h
        assert problem.own
        self._value_per_m3 = value_stored_water(problem, problem.own.run)
        sharing = problem.network.tanks if risk.kind == "joint" else 1
        self._deviations = ndtri(1 - (1 - risk.alpha) / sharing) + SPARE_DEVIATIONS

    def judge(self, trials: Trials, table: TriggerTable) -> Outlook:
        days = map_in_parallel(lambda flow_m3h: trials.run(table, flow_m3h), self._flows_m3h)
        slack = np.array([day.slack for day in days])
        least = np.minimum(
            slack.mean(axis=0) - self._deviations * slack.std(axis=0, ddof=1), slack.min(axis=0)
        )
        cost, stored = np.mean(
            [(day.cost, float(day.stored_m3 @ self._value_per_m3)) for day in days], axis=0
        ).tolist()
        return Outlook(cost, cost - stored, least)


class Triggers(Solver):
    """Trigger levels that change through the day, for an .inp file. They are never worse than its own controls."""

    _capability = SOLVERS["triggers"]

    def unsupported(self, problem: Problem) -> str | None:
        case = problem.case
        if not case.epanet:
            return (
                "it starts from the controls of an .inp file; for a case file, see the controller threshold"
            )
        if not case.tanks:
            return "there is no tank whose level a pump could follow"
        if case.rules.groups or case.rules.count_starts == "cyclic":
            return "it counts starts plainly, and pump by pump"
        if np.isfinite(problem.network.limits.flow_range_m3s).any():
            return "it takes no limits on flows"
        return None

    def solve(self, problem: Problem, budget: Budget) -> Solution:
        return self.solve_for(problem, None, budget)

    def solve_for(self, problem: Problem, uncertainty: Uncertainty | None, budget: Budget) -> Solution:
        """The best table at the mean flows, or else on sampled days."""
        search = TriggerSearch(problem, budget)
        if not search.has_choices:
            tables = []
        elif uncertainty is None:
            _evolve(search, search.evolve(), budget, GENERATIONS)
            tables = _list_better_tables(search)
        else:
            tables = _choose_on_sampled_days(search, SampledDays(problem, uncertainty, budget.seed), budget)
        settings = np.zeros((problem.steps, problem.network.switches))
        for table in tables[:MAX_CONFIRMATIONS]:
            if search.tolerates_misses or replay_triggers(operate_on_triggers(problem, table)).acceptable:
                return Solution(settings, _triggers=table)
        return Solution(settings, notes=(OWN_NOTE,), _triggers=TriggerTable())


def _evolve(search: TriggerSearch, generations: Iterator[None], budget: Budget, count: int) -> None:
    """For that many generations, or until that budget is spent."""
    strict = budget.share(STRICT_SHARE)
    with suppress(OutOfBudget):
        for done, _ in enumerate(itertools.islice(generations, count)):
            budget.check()
            used = max(done / count, search.nodes_spent / budget.node_limit)
            if not (search.found or search.tolerates_misses) and (strict.spent or used > STRICT_SHARE):
                search.tolerate_own_misses()
            best = f"cost {search.found[-1].trial.cost:,.2f}" if search.found else "no trigger levels yet"
            budget.progress(f"Searching: {best}; the file's controls cost {search.own.cost:,.2f}")


def _list_better_tables(search: TriggerSearch) -> list[TriggerTable]:
    """The best first."""
    to_beat = search.own.cost if search.keeps_limits(search.own) else math.inf
    return [found.table for found in reversed(search.found) if found.trial.cost < to_beat]


def _choose_on_sampled_days(search: TriggerSearch, days: SampledDays, budget: Budget) -> list[TriggerTable]:
    """Each phase keeps in hand, at the mean flows, what the last one's best table lost on the sampled days."""
    own = days.judge(search.own_trials, TriggerTable())
    wanted = np.minimum(own.slack, 0)  # where the file's controls are not reliable, being as good will do
    search.backoff = (search.own.slack - own.slack + wanted).clip(0)
    chosen = []
    judged: list[TriggerTable] = []
    generations = search.evolve()
    for phase in range(PHASES):
        _evolve(search, generations, budget.share(0.95 / (PHASES - phase)), GENERATIONS // PHASES)
        own_fails = not search.keeps_limits(search.own, with_backoff=False)
        if fresh := [found for found in search.found if not any(found.table is table for table in judged)]:
            best = fresh[-1]
            judged.append(best.table)
            outlook = days.judge(search.trials, best.table)
            is_cheaper = outlook.cost < own.cost and outlook.valued_cost < own.valued_cost
            if (outlook.slack >= wanted).all() and (is_cheaper or own_fails):
                chosen.append((outlook.valued_cost, phase, best.table))
            lost = (best.trial.slack - outlook.slack + wanted).clip(0)
            search.backoff = np.where(outlook.slack < wanted, 1.2 * lost, (lost + search.backoff) / 2)
            search.found = [found for found in search.found if search.keeps_limits(found.trial)]
    return [table for *_, table in sorted(chosen)]
