"""A table of trigger levels beside the file's own controls, on the same fresh months of random demand.

Months are added until the verdict is clear. Looking after each one takes a stricter confidence, as in Pocock's
group-sequential test, so that a table which is in service on a share alpha of days passes at most 2.5% of the time.
"""

import math
import threading
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
from scipy.special import stdtrit

from formulations.common.arrays import Floats
from formulations.common.compiled import map_in_parallel
from formulations.pumping.epanet.triggers import TriggerTable
from formulations.pumping.long_run.account import Account
from formulations.pumping.long_run.month import COUNTED_DAYS, DAYS, WARM_UP_DAYS
from formulations.pumping.long_run.setting import LongRunSetting, TableRun
from formulations.pumping.problem.own_operation import Unbalanced
from stochopt.evaluation.long_run_figures import LongRun
from stochopt.evaluation.replay import MAX_NAMED_FAULTS
from stochopt.evaluation.statistics import CONFIDENCE, Interval, Validation, compute_binomial_interval
from stochopt.evaluation.stored_water import value_stored_water

TAILS = (0.007, 0.002)  # of each look: for a first table, and for one that was mended after it had failed
RARE_SHARE = 0.1  # of the days, on which the file's controls may fail and still set a standard
MIN_SAVING = 0.005  # EPANET's own choices among near solutions move a bill by nearly as much
SAFE_SHARE = 0.4  # of the failures that alpha allows; with more, a table is unlikely to pass
UNSAFE_COST = 10
MIN_MONTHS = 3
MAX_MONTHS = 100
MAX_LINK_STATES = 200_000_000  # of a test, so that a large network gets fewer months
LEAST_MONTHS_FACTOR = 2.5  # times the fewest that can show alpha are allowed in any case


class _Month(NamedTuple):
    planned: Account
    own: Account
    slack: Floats
    """By (planned or own, day, limit)."""

    @property
    def is_balanced(self) -> bool:
        return bool((self.slack[..., -1] >= 0).all())


def _estimate_mean(values: Floats) -> Interval:
    """Student's interval. One month of flows that are not random has none."""
    mean = float(values.mean())
    if len(values) < 2:
        return Interval(mean, mean, mean)
    half_width = float(
        stdtrit(len(values) - 1, (1 + CONFIDENCE) / 2) * values.std(ddof=1) / math.sqrt(len(values))
    )
    return Interval(mean, mean - half_width, mean + half_width)


def count_fewest_months(alpha: float, tail: float = TAILS[0]) -> int:
    """Those that show alpha if no day fails."""
    return max(math.ceil(math.log(tail) / math.log(alpha) / COUNTED_DAYS), MIN_MONTHS)


def choose_tail(first_tail: float, alpha: float, months: float) -> float:
    """It shrinks for the later looks, so that their errors add up to little however many there are."""
    return first_tail * min(count_fewest_months(alpha, first_tail) / max(months, 1), 1)


class Judgement:
    """One table's months so far."""

    def __init__(
        self, setting: LongRunSetting, table: TriggerTable, rng: np.random.Generator, tail: float = TAILS[0]
    ) -> None:
        problem = setting.problem
        assert problem.own
        self.setting = setting
        self.table = table
        self._rng = rng
        self._first_tail = tail
        self._alpha = problem.case.risk.alpha
        self._value_per_m3 = value_stored_water(problem, problem.own.run)
        self.months: list[_Month] = []
        self._first_faults = self._list_first_faults()

    def _list_first_faults(self) -> list[str]:
        """The case's own limits that are crossed in its horizon at the mean flows, which the months only warm up on."""
        setting = self.setting
        days = min(math.ceil(setting.problem.case.horizon.days), DAYS)
        trial = setting.run(self.table, 0 * setting.demand.stress_m3h[: 24 * days], 0)
        crossed = (setting.limits.measure_slack(trial.days, setting.limits.bare) < 0).any(axis=0)
        return [setting.limits.names[limit] for limit in np.flatnonzero(crossed)[:MAX_NAMED_FAULTS]]

    def _add_month(self) -> None:
        setting = self.setting
        extra_m3h = setting.demand.draw(self._rng)
        has_failed = threading.Event()

        def stop_with_the_other() -> None:
            if has_failed.is_set():
                raise Unbalanced

        def run(table: TriggerTable) -> TableRun:
            try:
                return setting.run(table, extra_m3h, WARM_UP_DAYS, checkpoint=stop_with_the_other)
            except Unbalanced:
                has_failed.set()
                raise

        trials = map_in_parallel(run, [self.table] * bool(self.table.switches) + [TriggerTable()])
        planned, own = trials[0], trials[-1]
        standard = setting.limits.find_standard([own.days])
        slack = np.array([setting.limits.measure_slack(one.days, standard) for one in (planned, own)])
        self.months.append(_Month(planned.account, own.account, slack))

    def as_own(self) -> "Judgement":
        """That of the file's controls, on the same months."""
        other = Judgement(self.setting, TriggerTable(), self._rng, self._first_tail)
        other.months = [_Month(month.own, month.own, month.slack[[1, 1]]) for month in self.months]
        return other

    @property
    def days(self) -> int:
        return COUNTED_DAYS * len(self.months)

    @property
    def _tail(self) -> float:
        return choose_tail(self._first_tail, self._alpha, len(self.months))

    @property
    def least_slack(self) -> Floats:
        """By limit."""
        return np.asarray(np.min([month.slack[0].min(axis=0) for month in self.months], axis=0))

    @property
    def starts_share(self) -> Floats:
        """By pump: the most that it has used of the starts that a month allows."""
        limit = self.setting.limits.limit_starts_a_day
        return np.asarray(np.max([m.planned.starts / limit(m.own.starts) for m in self.months], axis=0))

    def count_failures(self, of_own: bool = False) -> int:
        return sum(int((month.slack[int(of_own)] < 0).any(axis=1).sum()) for month in self.months)

    def describe_weakest(self, of_own: bool = False) -> str | None:
        crossed = np.sum([(month.slack[int(of_own)] < 0).sum(axis=0) for month in self.months], axis=0)
        if not crossed.any():
            return None
        return f"{self.setting.limits.names[crossed.argmax()]} on {crossed.max()} of {self.days} days"

    @property
    def own_fails(self) -> bool:
        """Whether the file's controls are out of service too often to be a standard."""
        rare = max(RARE_SHARE, 1 - self._alpha) * self.setting.demand.is_random
        return self.count_failures(of_own=True) > rare * self.days

    def _count_for_alpha(self, of_own: bool = False) -> tuple[int, int]:
        """The days that fail, and all that count. A rare day that overwhelms the file's controls too does not."""
        planned, own = np.hstack([(month.slack < 0).any(axis=2) for month in self.months])
        counted = ~own | of_own | self.own_fails
        return int(((own if of_own else planned) & counted).sum()), int(counted.sum())

    @property
    def violations(self) -> list[str]:
        """In the horizon, of what is judged by the month, and without random flows of any limit."""
        limits = self.setting.limits
        found = self._first_faults + [
            f"pump {pump.id} starts {share - 1:.0%} more often in some month than the rule of service allows"
            for pump, share in zip(self.setting.problem.case.pumps, self.starts_share, strict=True)
            if share > 1
        ]
        if any(limits.measure_lost_share(month.planned, month.own) for month in self.months):
            found.append(
                "in some month less water is delivered, or more is spilled, than under the file's controls"
            )
        if not self.setting.demand.is_random and (weakest := self.describe_weakest()):
            found.append(f"in the long run, {weakest}")
        return found

    def _list_costs(self, of_own: bool = False) -> Floats:
        """By (month, part), of the months that EPANET has balanced. The last part is the water that was used up."""
        accounts = [month.own if of_own else month.planned for month in self.months if month.is_balanced]
        return np.reshape(
            [
                (
                    a.energy_cost.sum(),
                    a.start_cost.sum(),
                    a.peak_charge.sum(),
                    -a.stored_m3 @ self._value_per_m3,
                )
                for a in accounts
            ],
            (-1, 4),
        )

    def _list_savings(self) -> Floats:
        """Likewise. Water that is taken out of store is charged, but filling the tanks once is no saving."""
        saved = self._list_costs(of_own=True) - self._list_costs()
        saved[:, -1] *= saved[:, -1].sum() < 0
        return saved + 0.0

    def _split_saving(self) -> dict[str, float] | None:
        parts = ("energy", "starts", "peak", "stored_water")
        if self.saving is None:
            return None
        return dict(zip(parts, self._list_savings().mean(axis=0).tolist(), strict=True))

    @property
    def saving(self) -> Interval | None:
        saved = self._list_savings().sum(axis=1)
        if self.own_fails or len(saved) < 1 + (self.setting.demand.is_random and bool(self.table.switches)):
            return None
        return _estimate_mean(
            saved / max(abs(self._list_costs(of_own=True)[:, :-1].sum(axis=1).mean()), 1e-12)
        )

    def _judge_days(self, of_own: bool = False) -> Interval:
        failures, days = self._count_for_alpha(of_own)
        return compute_binomial_interval(days - failures, days, self._tail, self._tail)

    @property
    def holds(self) -> bool:
        return not self.violations and (
            self._judge_days().low >= self._alpha or not self.setting.demand.is_random
        )

    @property
    def has_failed(self) -> bool:
        """Whether it has missed any limit, from which a search could learn."""
        return bool(self.violations or self._count_for_alpha()[0])

    @property
    def is_unsafe(self) -> bool:
        failures, days = self._count_for_alpha()
        return failures > SAFE_SHARE * (1 - self._alpha) * days

    @property
    def promise(self) -> float:
        """For a choice among tables: the saving, less what the failures would have to be made up by."""
        failures, days = self._count_for_alpha()
        saved = self._list_savings().sum() / max(abs(self._list_costs(of_own=True).sum()), 1e-12)
        return float(
            saved - failures / max(days, 1) * (1 + UNSAFE_COST * self.is_unsafe) - len(self.violations)
        )

    @property
    def saves(self) -> bool:
        return bool((saving := self.saving) and saving.low > MIN_SAVING)

    def _is_hopeless(self, most_days: int) -> bool:
        """Whether so many days would not show alpha, even if they failed somewhat less than so far."""
        failures, days = self._count_for_alpha()
        tail = choose_tail(self._first_tail, self._alpha, most_days / COUNTED_DAYS)
        in_service = most_days * (1 - max(failures - math.sqrt(failures) - 1, 0) / max(days, 1))
        return failures > 0 and compute_binomial_interval(in_service, most_days, tail, tail).low < self._alpha

    def run(self, most_days: int | None, is_candidate: bool, goes_on: Callable[[int], bool]) -> "Judgement":
        """Add months until the verdict is clear, or until `goes_on` says no, given their number.

        A candidate must also save, and is given up early.
        """
        fewest = count_fewest_months(self._alpha, self._first_tail)
        affordable = min(MAX_LINK_STATES // (DAYS * self.setting.runner.link_states_a_day), MAX_MONTHS)
        most_days = most_days or COUNTED_DAYS * max(affordable, round(LEAST_MONTHS_FACTOR * fewest))
        while self.days < (most_days if self.setting.demand.is_random else 1) and goes_on(len(self.months)):
            self._add_month()
            if is_candidate and (self.violations or self._is_hopeless(most_days)):
                break
            if len(self.months) < MIN_MONTHS:
                continue
            saving = self.saving
            if self._judge_days().high < self._alpha or (
                is_candidate and saving and saving.estimate <= MIN_SAVING
            ):
                break
            if self._judge_days().low >= self._alpha and (self.saves or self.own_fails or not is_candidate):
                break
        return self

    def validate(self, of_own: bool = False) -> Validation | None:
        """With a day for a sample, and the cost of the case's horizon."""
        if not self.setting.demand.is_random:
            return None
        problem = self.setting.problem
        costs = self._list_costs(of_own)[:, :-1].sum(axis=1) * problem.case.horizon.days
        in_service = self._judge_days(of_own)
        return Validation(
            samples=self._count_for_alpha(of_own)[1],
            holds=in_service.low >= self._alpha,
            risk="joint",
            alpha=self._alpha,
            confidence=1 - 2 * self._tail,
            individual=in_service,
            joint=in_service,
            expected_cost=_estimate_mean(costs if len(costs) else np.zeros(1)),
            weakest=self.describe_weakest(of_own),
            _is_by_days=True,
        )

    def sum_up(self) -> LongRun:
        case = self.setting.problem.case
        figures: dict[str, Any] = {}
        for prefix, of_own in (("", False), ("baseline_", True)):
            accounts = [month.own if of_own else month.planned for month in self.months]
            starts, turnover = (
                np.mean([getattr(a, key) for a in accounts], axis=0) for key in ("starts", "turnover")
            )
            figures |= {
                f"{prefix}days_in_service": 1 - self.count_failures(of_own) / self.days,
                f"{prefix}cost_a_day": float(np.mean([account.pump_cost.sum() for account in accounts])),
                f"{prefix}starts_a_day": dict(zip((p.id for p in case.pumps), starts.tolist(), strict=True)),
                f"{prefix}turnover_a_day": dict(
                    zip((k.id for k in case.tanks), turnover.tolist(), strict=True)
                ),
            }
        return LongRun(
            saving=self.saving, days=self.days, _saving_parts_a_day=self._split_saving(), **figures
        )
