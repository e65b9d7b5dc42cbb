"""Start limits, start costs and minimum run and rest times, as rules on a count of running pumps."""

import math
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass

import numpy as np

from formulations.common.arrays import Bools, Floats, Ints
from formulations.pumping.case.case import Case
from formulations.pumping.case.pump import Pump
from formulations.pumping.case.rules import PumpGroup


@dataclass(frozen=True)
class SwitchingRule:
    """For several pumps, the k-th stop ends the k-th run, and the k-th start ends the k-th rest."""

    name: str
    pumps: tuple[int, ...]
    initially_on: int | None
    """None if unknown, and then the first step begins no run or rest."""
    first_step_counts: bool
    max_starts: int | None
    """Those that are left."""
    cyclic: bool
    """Whether starts are counted as if the horizon repeated."""
    min_run_s: float
    min_rest_s: float
    cost_per_start: float
    owed_s: tuple[tuple[float, ...], tuple[float, ...]]
    """How long each pump that runs at the start must still run, and each other one rest; both rising."""

    def has_timers(self, step_s: float) -> bool:
        return max(self.min_run_s, self.min_rest_s) > step_s or any(map(any, self.owed_s))

    @property
    def counts_starts(self) -> bool:
        return self.max_starts is not None or self.cost_per_start > 0

    def binds(self, step_s: float) -> bool:
        return self.counts_starts or self.has_timers(step_s)

    def in_steps(self, step_s: float, steps: int) -> tuple[int, int]:
        """The least run and rest, in whole steps."""
        run, rest = (
            min(max(math.ceil(s / step_s - 1e-9), 1), steps) for s in (self.min_run_s, self.min_rest_s)
        )
        return run, rest

    def owed_steps(self, step_s: float, steps: int) -> tuple[tuple[int, ...], ...]:
        return tuple(tuple(min(math.ceil(s / step_s - 1e-9), steps) for s in side) for side in self.owed_s)

    def count_starts(self, counts: Ints) -> Ints:
        """From the running pumps, with the steps on the last axis."""
        unknown = 0 if self.first_step_counts else counts[..., :1]
        before = (
            counts[..., -1:] if self.cyclic else unknown if self.initially_on is None else self.initially_on
        )
        return np.asarray(np.maximum(np.diff(counts, prepend=before), 0).sum(axis=-1))

    def spells(self, counts: Ints) -> Iterator[tuple[int, int, bool, float]]:
        """The runs and rests that end within the horizon: (first step, step after, whether a run, least seconds)."""
        before = int(counts[0]) if self.initially_on is None else self.initially_on
        changes = np.diff(counts, prepend=before)
        steps = np.arange(len(counts))
        starts, stops = (np.repeat(steps, np.maximum(sign * changes, 0)).tolist() for sign in (1, -1))
        for running, under_way, owed_s, least_s, firsts, ends in (
            (True, before, self.owed_s[0], self.min_run_s, starts, stops),
            (False, len(self.pumps) - before, self.owed_s[1], self.min_rest_s, stops, starts),
        ):
            yield from ((0, end, running, left_s) for left_s, end in zip(owed_s, ends, strict=False))
            yield from ((a, b, running, least_s) for a, b in zip(firsts, ends[under_way:], strict=False))


def make_rule(case: Case, members: Sequence[int], group: PumpGroup | None = None) -> SwitchingRule:
    """A declared group's rule, or else the rule of pumps that share their own and take turns."""
    pumps = [case.pumps[index] for index in members]
    stated: Pump | PumpGroup = group or pumps[0]
    known = all(pump.initially_on is not None for pump in pumps)
    allowed = None if stated.max_starts is None else stated.max_starts * (1 if group else len(pumps))
    owed_run_s, owed_rest_s = (
        tuple(sorted(max(60 * least - p.in_state_s, 0) for p in pumps if known and p.initially_on is on))
        for on, least in ((True, stated.min_run_minutes), (False, stated.min_rest_minutes))
    )
    return SwitchingRule(
        name=" + ".join(pump.id for pump in pumps),
        pumps=tuple(members),
        initially_on=sum(bool(pump.initially_on) for pump in pumps) if known else None,
        first_step_counts=group is not None and group.first_step_counts,
        max_starts=None if allowed is None else max(allowed - sum(pump.starts_used for pump in pumps), 0),
        cyclic=case.rules.count_starts == "cyclic",
        min_run_s=60 * stated.min_run_minutes,
        min_rest_s=60 * stated.min_rest_minutes,
        cost_per_start=0.0 if group else pumps[0].cost_per_start,
        owed_s=(owed_run_s, owed_rest_s),
    )


def list_group_rules(case: Case) -> list[SwitchingRule]:
    ids = [pump.id for pump in case.pumps]
    return [make_rule(case, [ids.index(name) for name in group.pumps], group) for group in case.rules.groups]


def list_stated_rules(case: Case) -> list[SwitchingRule]:
    """Each pump's own rule, and each group's."""
    return [make_rule(case, [index]) for index in range(len(case.pumps))] + list_group_rules(case)


def cost_starts(case: Case, on: Bools) -> Floats:
    """For switches by (..., step, switch)."""
    rules = [make_rule(case, [index]) for index, pump in enumerate(case.pumps) if pump.cost_per_start]
    costs = (
        rule.cost_per_start * rule.count_starts(on[..., rule.pumps[0]].astype(np.int64)) for rule in rules
    )
    return np.asarray(np.zeros(on.shape[:-2]) + sum(costs))


def list_switching_faults(
    case: Case, on: Bools, boundaries_s: Ints, label: Callable[[int], str]
) -> Iterator[str]:
    for rule in list_stated_rules(case):
        counts = on[:, list(rule.pumps)].sum(axis=1)
        if rule.max_starts is not None and (starts := rule.count_starts(counts)) > rule.max_starts:
            yield f"pump {rule.name} starts {starts} times; its limit is {rule.max_starts}"
        too_short: dict[bool, int] = {}
        for first, end, running, least_s in rule.spells(counts):
            if boundaries_s[end] - boundaries_s[first] < least_s - 1e-6:
                too_short.setdefault(running, end)
        for running, step in too_short.items():
            verb, spell = ("stops", "run") if running else ("starts", "rest")
            yield f"pump {rule.name} {verb} at {label(step)}, before its minimum {spell} time is over"
