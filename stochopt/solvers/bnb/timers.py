"""Each switching rule as a table of states.

A state lists, longest first, how many more steps each running pump must run and each resting pump must
rest. Under cyclic counting it also remembers the first step.
"""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from formulations.arrays import Ints
from formulations.pumping.problem import Problem
from formulations.pumping.switching import SwitchingRule


class _State(NamedTuple):
    running: tuple[int, ...]
    resting: tuple[int, ...]
    first_count: int


def _advance(
    rule: SwitchingRule, step_s: float, steps: int, state: _State | None, count: int
) -> tuple[_State, int] | None:
    """The state after a step with `count` pumps on, and the starts taken; None if it is forbidden."""
    least, counted_starts = rule.in_steps(step_s, steps), None
    if state is None:
        running, resting = rule.owed_steps(step_s, steps)
        if rule.initially_on is None:
            running, resting = (0,) * count, (0,) * (len(rule.pumps) - count)
        remembered = rule.cyclic and rule.counts_starts
        state = _State(running, resting, count if remembered else 0)
        counted_starts = rule.count_starts(np.array([count]))
    starts, stops = max(count - len(state.running), 0), max(len(state.running) - count, 0)
    if any(state.resting[:starts]) or any(state.running[:stops]):
        return None
    running = state.running[stops:] + (least[0],) * starts
    resting = state.resting[starts:] + (least[1],) * stops
    after = _State(
        tuple(max(k - 1, 0) for k in running), tuple(max(k - 1, 0) for k in resting), state.first_count
    )
    return after, starts if counted_starts is None else counted_starts


def _table(rule: SwitchingRule, step_s: float, steps: int) -> Ints:
    """By (state, count): the next state or -1, the starts taken, and those that closing the cycle would take."""
    states: list[_State | None] = [None]
    number: dict[_State, int] = {}
    rows = []
    for state in states:  # the list grows as new states are met
        row = np.full((len(rule.pumps) + 1, 3), -1)
        for count in range(len(row)):
            if move := _advance(rule, step_s, steps, state, count):
                after, starts = move
                if after not in number:
                    number[after] = len(states)
                    states.append(after)
                row[count] = number[after], starts, max(after.first_count - count, 0)
        rows.append(row)
    return np.array(rows)


class Memory(NamedTuple):
    """A relaxation of one rule: its timers, and its starts if `start_counts` is above one. By default, nothing."""

    after: Ints = np.zeros((1, 1), np.int64)
    """By (memory, count of running pumps); -1 if forbidden."""
    rule: int | None = None
    start_counts: int = 1

    def of(self, switches: NDArray[np.int16]) -> Ints:
        """The memory of each node."""
        if self.rule is None:
            return np.zeros(len(switches), np.int64)
        state = switches[:, self.rule].astype(np.int64)
        if self.start_counts == 1:
            return state
        return np.asarray(state * self.start_counts + switches[:, switches.shape[1] // 2 + self.rule])


class JointMemory:
    """Several rules' memories as one, with the cost of starts. Arrays are by (memory, choice of all zones' modes)."""

    def __init__(self, problem: Problem, timers: "Timers | None" = None, most_states: int = 1) -> None:
        self._parts: list[Memory] = []
        self.after, self.start_cost = np.zeros((1, problem.choices), np.int64), np.zeros((1, problem.choices))
        if timers is None:
            return
        chosen = np.unravel_index(np.arange(problem.choices), [len(modes) for modes in problem.modes])
        for index, rule in enumerate(problem.switching_rules):
            part = timers.memory(index, most_states // len(self.after))
            if part.rule is None or not (
                rule.cost_per_start or part.start_counts > 1 or rule.max_starts == 0
            ):
                continue
            by_zone = zip((modes.running(rule) for modes in problem.modes), chosen, strict=True)
            count = next(running[mode] for running, mode in by_zone if running is not None)
            own, states = part.after[:, count], np.arange(len(part.after)) // part.start_counts
            after = np.where((self.after[:, None] < 0) | (own < 0), -1, self.after[:, None] * len(own) + own)
            cost = self.start_cost[:, None] + timers.move_costs[index, states][:, count, 0]
            self.after, self.start_cost = (a.reshape(-1, problem.choices).copy() for a in (after, cost))
            self._parts.append(part)

    def of(self, switches: NDArray[np.int16]) -> Ints:
        memory = np.zeros(len(switches), np.int64)
        for part in self._parts:
            memory = memory * len(part.after) + part.of(switches)
        return memory


class Timers:
    """The tables of a problem's switching rules. Each begins in state 0."""

    def __init__(self, problem: Problem) -> None:
        rules = problem.switching_rules
        tables = [_table(rule, problem.step_s[0], problem.steps) for rule in rules]
        self.states = [len(table) for table in tables]
        self.moves = np.full((len(tables), *np.max([(1, 1, 3), *(t.shape for t in tables)], axis=0)), -1)
        for padded, table in zip(self.moves, tables, strict=True):
            padded[: table.shape[0], : table.shape[1]] = table
        self.move_costs = np.zeros(self.moves[..., 1:].shape)
        for index, rule in enumerate(rules):
            self.move_costs[index] = rule.cost_per_start * self.moves[index, ..., 1:]
            if rule.max_starts is None:  # a count would only keep equal nodes apart
                self.moves[index, ..., 1:] = 0
        limits = np.array([rule.max_starts or 0 for rule in rules], np.int64)
        self.max_starts = np.minimum(limits, np.iinfo(np.int16).max)
        # By (mode of any zone, rule); -1 where the rule belongs to another zone.
        self.counts = np.full((sum(map(len, problem.modes)), len(rules)), -1)
        first = 0
        for modes in problem.modes:
            for column, rule in enumerate(rules):
                if (running := modes.running(rule)) is not None:
                    self.counts[first : first + len(modes), column] = running
            first += len(modes)

    def memory(self, rule: int, most_states: int) -> Memory:
        """As much of a rule as a dynamic programme can remember in so many states."""
        states, allowed = self.states[rule], int(self.max_starts[rule])
        if states > most_states:
            return Memory()
        following, starts = self.moves[rule, :states, :, 0], self.moves[rule, :states, :, 1]
        if states * (allowed + 1) > most_states:
            return Memory(following, rule)
        used = np.arange(allowed + 1)[:, None] + starts[:, None]
        after = np.where(
            (following[:, None] >= 0) & (used <= allowed), following[:, None] * (allowed + 1) + used, -1
        )
        return Memory(after.reshape(-1, after.shape[2]), rule, allowed + 1)
