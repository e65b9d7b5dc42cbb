"""Minimum up and down times and start limits, as a finite automaton for each switching rule.

A state lists, longest first, how many more steps each running pump must run and each resting pump must
rest. Under cyclic counting it also remembers the first step.
"""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from formulations.common.arrays import Ints
from formulations.pumping.problem.problem import Problem
from formulations.pumping.problem.switching import SwitchingRule


class _State(NamedTuple):
    running: tuple[int, ...]
    resting: tuple[int, ...]
    first_count: int


def _advance(
    rule: SwitchingRule, step_s: float, steps: int, state: _State | None, count: int
) -> tuple[_State, int] | None:
    """The state after a step with `count` pumps on, and the starts taken; None if it is forbidden."""
    least = rule.in_steps(step_s, steps)
    counted_starts = None
    if state is None:
        running, resting = rule.owed_steps(step_s, steps)
        if rule.initially_on is None:
            running = (0,) * count
            resting = (0,) * (len(rule.pumps) - count)
        remembered = rule.cyclic and rule.counts_starts
        state = _State(running, resting, count if remembered else 0)
        counted_starts = int(rule.count_starts(np.array([count])))
    starts = max(count - len(state.running), 0)
    stops = max(len(state.running) - count, 0)
    if any(state.resting[:starts]) or any(state.running[:stops]):
        return None
    running = state.running[stops:] + (least[0],) * starts
    resting = state.resting[starts:] + (least[1],) * stops
    after = _State(
        tuple(max(k - 1, 0) for k in running), tuple(max(k - 1, 0) for k in resting), state.first_count
    )
    return after, starts if counted_starts is None else counted_starts


def _tabulate(rule: SwitchingRule, step_s: float, steps: int) -> Ints:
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


class DiscreteState(NamedTuple):
    """What a dynamic programme remembers of one rule: its timers, and its starts if `start_counts` is above one.

    Remembering less is a relaxation. By default it remembers nothing.
    """

    after: Ints = np.zeros((1, 1), np.int64)
    """By (memory, count of running pumps); -1 if forbidden."""
    rule: int | None = None
    start_counts: int = 1

    def of(self, rule_states: NDArray[np.int16]) -> Ints:
        """The memory of each node."""
        if self.rule is None:
            return np.zeros(len(rule_states), np.int64)
        state = rule_states[:, self.rule].astype(np.int64)
        if self.start_counts == 1:
            return state
        return np.asarray(state * self.start_counts + rule_states[:, rule_states.shape[1] // 2 + self.rule])


class JointDiscreteState:
    """Several rules' discrete states as one, with the cost of starts. Arrays are by (state, configuration)."""

    def __init__(
        self, problem: Problem, automata: "SwitchingAutomata | None" = None, most_states: int = 1
    ) -> None:
        self._parts: list[DiscreteState] = []
        self.after = np.zeros((1, problem.choices), np.int64)
        self.start_cost = np.zeros((1, problem.choices))
        if automata is None:
            return
        chosen = np.unravel_index(np.arange(problem.choices), [len(modes) for modes in problem.modes])
        for index, rule in enumerate(problem.switching_rules):
            part = automata.memory(index, most_states // len(self.after))
            if part.rule is None or not (
                rule.cost_per_start or part.start_counts > 1 or rule.max_starts == 0
            ):
                continue
            by_zone = zip((modes.running(rule) for modes in problem.modes), chosen, strict=True)
            count = next(running[mode] for running, mode in by_zone if running is not None)
            own = part.after[:, count]
            states = np.arange(len(part.after)) // part.start_counts
            after = np.where((self.after[:, None] < 0) | (own < 0), -1, self.after[:, None] * len(own) + own)
            cost = self.start_cost[:, None] + automata.move_costs[index, states][:, count, 0]
            self.after, self.start_cost = (a.reshape(-1, problem.choices).copy() for a in (after, cost))
            self._parts.append(part)

    def of(self, rule_states: NDArray[np.int16]) -> Ints:
        memory = np.zeros(len(rule_states), np.int64)
        for part in self._parts:
            memory = memory * len(part.after) + part.of(rule_states)
        return memory


class SwitchingAutomata:
    """The transition tables of a problem's switching rules. Each automaton begins in state 0."""

    def __init__(self, problem: Problem) -> None:
        rules = problem.switching_rules
        tables = [_tabulate(rule, problem.step_s[0], problem.steps) for rule in rules]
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

    def memory(self, rule: int, most_states: int) -> DiscreteState:
        """As much of a rule as a dynamic programme can remember in so many states."""
        states = self.states[rule]
        allowed = int(self.max_starts[rule])
        if states > most_states:
            return DiscreteState()
        following = self.moves[rule, :states, :, 0]
        starts = self.moves[rule, :states, :, 1]
        if states * (allowed + 1) > most_states:
            return DiscreteState(following, rule)
        used = np.arange(allowed + 1)[:, None] + starts[:, None]
        after = np.where(
            (following[:, None] >= 0) & (used <= allowed), following[:, None] * (allowed + 1) + used, -1
        )
        return DiscreteState(after.reshape(-1, after.shape[2]), rule, allowed + 1)
