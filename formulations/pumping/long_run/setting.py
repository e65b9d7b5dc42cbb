"""All that it takes to try a table of trigger levels on one case."""

from collections.abc import Callable
from typing import NamedTuple

from formulations.common.arrays import Floats
from formulations.pumping.epanet.triggers import TriggerTable
from formulations.pumping.long_run.account import Account, settle_account
from formulations.pumping.long_run.demand import LongRunDemand
from formulations.pumping.long_run.limits import DailyLimits, Days
from formulations.pumping.long_run.month import Month
from formulations.pumping.long_run.runner import Runner
from formulations.pumping.problem.problem import Problem


class TableRun(NamedTuple):
    """One run of one table."""

    warm_up: Days
    days: Days
    account: Account
    final_m: Floats
    most_kw: Floats
    """By pump."""


class LongRunSetting:
    def __init__(self, problem: Problem, demand: LongRunDemand, rough: bool = False) -> None:
        self.problem = problem
        self.demand = demand
        self.month = Month(problem)
        self.runner = Runner(problem, rough)
        self.limits = DailyLimits(problem, self.month, self.runner.watched)

    def run(
        self,
        table: TriggerTable,
        extra_m3h: Floats,
        first_day: int,
        initial_m: Floats | None = None,
        checkpoint: Callable[[], None] = lambda: None,
    ) -> TableRun:
        """As `Runner.run`. The days before `first_day` only warm up."""
        trace = self.runner.run(table, extra_m3h, initial_m, checkpoint)
        days = self.limits.sum_up(trace)
        return TableRun(
            days.of(slice(first_day)),
            days.of(slice(first_day, None)),
            settle_account(self.problem, self.month, trace, first_day),
            trace.level_m[-1],
            trace.power_kw.max(axis=0),
        )
