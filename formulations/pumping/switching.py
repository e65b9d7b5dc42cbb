"""Start limits and minimum run and rest times, checked on a finished schedule."""

from collections.abc import Iterator

import numpy as np

from formulations.arrays import Bools, Ints
from formulations.pumping.case import Case
from formulations.pumping.pools import Pool, own_pool


def _changes(pool: Pool, counts: Ints) -> Ints:
    return np.diff(counts, prepend=counts[0] if pool.initially_on is None else pool.initially_on)


def count_starts(pool: Pool, counts: Ints) -> int:
    changes = np.diff(counts, prepend=counts[-1]) if pool.cyclic else _changes(pool, counts)
    return int(np.maximum(changes, 0).sum())


def _recent(events: Ints, steps: int) -> Ints:
    """The events of each step and of the `steps` - 1 before it."""
    return np.convolve(events, np.ones(steps, np.int64))[: len(events)]


def switching_faults(case: Case, on: Bools) -> Iterator[str]:
    for index, pump in enumerate(case.pumps):
        pool, counts = own_pool(case, [index]), on[:, index].astype(np.int64)
        if pool.max_starts is not None and (starts := count_starts(pool, counts)) > pool.max_starts:
            yield f"{pump.id} starts {starts} times; its limit is {pool.max_starts}"
        changes = _changes(pool, counts)
        for step in np.flatnonzero(_recent(np.maximum(changes, 0), pool.min_run_steps) > counts)[:1]:
            yield f"{pump.id} stops at {case.horizon.label(int(step))}, before its minimum run time is over"
        resting = len(pool.pumps) - counts
        for step in np.flatnonzero(_recent(np.maximum(-changes, 0), pool.min_rest_steps) > resting)[:1]:
            yield f"{pump.id} starts at {case.horizon.label(int(step))}, before its minimum rest time is over"
