"""Each pool's switching rules as a table of states.

A state lists, longest first, how many more steps each running pump must run and each resting pump must
rest. Under cyclic counting it also remembers the first step.
"""

from typing import NamedTuple

import numpy as np

from formulations.arrays import Ints
from formulations.pumping.pools import Pool
from formulations.pumping.problem import Problem


class _State(NamedTuple):
    running: tuple[int, ...]
    resting: tuple[int, ...]
    first_count: int


def _advance(pool: Pool, state: _State | None, count: int) -> tuple[_State, int] | None:
    """The state after a step with `count` pumps on, and the starts that it takes; None if it is forbidden."""
    counted = pool.max_starts is not None and not (state is None and pool.cyclic)
    if state is None:
        before = count if pool.initially_on is None else pool.initially_on
        remembered = pool.cyclic and pool.max_starts is not None
        state = _State((0,) * before, (0,) * (len(pool.pumps) - before), count if remembered else 0)
    starts, stops = max(count - len(state.running), 0), max(len(state.running) - count, 0)
    if any(state.resting[:starts]) or any(state.running[:stops]):
        return None
    running = state.running[stops:] + (pool.min_run_steps,) * starts
    resting = state.resting[starts:] + (pool.min_rest_steps,) * stops
    after = _State(
        tuple(max(k - 1, 0) for k in running), tuple(max(k - 1, 0) for k in resting), state.first_count
    )
    return after, starts * counted


def _table(pool: Pool) -> Ints:
    """By (state, count): the next state or -1, the starts taken, and those that closing the cycle would take."""
    states: list[_State | None] = [None]
    number: dict[_State, int] = {}
    rows = []
    for state in states:  # the list grows as new states are met
        row = np.full((len(pool.pumps) + 1, 3), -1)
        for count in range(len(row)):
            if move := _advance(pool, state, count):
                after, starts = move
                if after not in number:
                    number[after] = len(states)
                    states.append(after)
                row[count] = number[after], starts, max(after.first_count - count, 0)
        rows.append(row)
    return np.array(rows)


class Timers:
    """The tables of the pools that have switching rules. Every pool begins in state 0."""

    def __init__(self, problem: Problem) -> None:
        self.pools = [index for index, pool in enumerate(problem.pools) if pool.restricted]
        tables = [_table(problem.pools[index]) for index in self.pools]
        self.states = [len(table) for table in tables]
        self.moves = np.full((len(tables), *np.max([(1, 1, 3), *(t.shape for t in tables)], axis=0)), -1)
        for padded, table in zip(self.moves, tables, strict=True):
            padded[: table.shape[0], : table.shape[1]] = table
        limits = [problem.pools[index].max_starts or 0 for index in self.pools]
        self.max_starts = np.minimum(np.array(limits, np.int64), np.iinfo(np.int16).max)
        # By (mode of any zone, pool); -1 where the pool belongs to another zone.
        self.counts = np.vstack(
            [
                np.where(np.isin(self.pools, modes.pools), modes.counts[:, self.pools], -1)
                for modes in problem.modes
            ]
        )
