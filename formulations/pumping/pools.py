"""Identical pumps are counted, not enumerated.

A pool's pumps take turns: the one that has rested longest starts, and the one that has run longest
stops. That spreads starts evenly and makes every run and rest as long as it can be, so a series of
counts can meet the pumps' own switching rules exactly when it meets them under this rotation.
"""

import math
from collections import defaultdict, deque
from collections.abc import Hashable, Sequence
from dataclasses import dataclass

import numpy as np

from formulations.arrays import Bools, Ints
from formulations.pumping.case import Case
from formulations.pumping.links import Link, Pump

MOST_TIMER_STATES = 20_000  # a pool with more is split, since the search lists them all


@dataclass(frozen=True)
class Pool:
    pumps: tuple[int, ...]
    """Those that are on at the start come first."""
    initially_on: int | None
    """None if unknown, and then nothing in the first step counts as a start or a stop."""
    max_starts: int | None
    """For the whole pool."""
    cyclic: bool
    """Whether starts are counted as if the horizon repeated."""
    min_run_steps: int
    min_rest_steps: int

    @property
    def restricted(self) -> bool:
        return self.max_starts is not None or self.min_run_steps > 1 or self.min_rest_steps > 1


def own_pool(case: Case, members: Sequence[int]) -> Pool:
    """The pool of the given pumps, which must share their switching rules."""
    pumps = [case.pumps[index] for index in members]
    first = pumps[0]
    return Pool(
        pumps=tuple(sorted(members, key=lambda index: not case.pumps[index].initially_on)),
        initially_on=None if first.initially_on is None else sum(bool(pump.initially_on) for pump in pumps),
        max_starts=None if first.max_starts is None else first.max_starts * len(pumps),
        cyclic=case.rules.count_starts == "cyclic",
        min_run_steps=_steps(case, first.min_run_minutes),
        min_rest_steps=_steps(case, first.min_rest_minutes),
    )


def _steps(case: Case, minutes: float) -> int:
    return min(max(math.ceil(minutes * 60 / case.horizon.step_s - 1e-9), 1), case.horizon.steps)


def _without_names(link: Link) -> Hashable:
    return tuple(item for item in link if item[0] not in ("id", "from_node", "to_node", "initially_on"))


def find_pools(case: Case) -> list[Pool]:
    """Pool pumps that are equal, with equal pipework of their own, between the same heads."""
    links_at = defaultdict(list)
    for link in case.links:
        links_at[link.from_node].append(link)
        links_at[link.to_node].append(link)
    source_head = {source.id: source.head_m for source in case.sources}
    passive = {j.id for j in case.junctions if j.min_pressure_m is None} - {flow.node for flow in case.flows}

    def branch(link: Link, node: str) -> Hashable:
        """The links in series beyond one end of a pump, and where they lead."""
        chain = []
        while node in passive and len(links_at[node]) == 2:
            link = next(other for other in links_at[node] if other is not link)
            if isinstance(link, Pump):
                break
            chain.append((_without_names(link), link.from_node == node))
            node = link.to_node if link.from_node == node else link.from_node
        return tuple(chain), source_head.get(node, node)

    groups = defaultdict(list)
    for index, pump in enumerate(case.pumps):
        # Rotation does not bring each pump back to where it began, which cyclic counting would need.
        alone = case.rules.count_starts == "cyclic" and pump.max_starts is not None
        pipework = branch(pump, pump.from_node), branch(pump, pump.to_node)
        groups[index if alone else (_without_names(pump), pump.initially_on is None, pipework)].append(index)
    pools = []
    for members in groups.values():
        pool, size = own_pool(case, members), len(members)
        small = math.comb(pool.min_run_steps + pool.min_rest_steps + size - 1, size) <= MOST_TIMER_STATES
        pools += [pool] if small else [own_pool(case, [index]) for index in members]
    return pools


def assign_pumps(pools: Sequence[Pool], counts: Ints) -> Bools:
    """Turn each step's count for each pool into a schedule of single pumps."""
    on = np.zeros((len(counts), sum(len(pool.pumps) for pool in pools)), bool)
    for pool, pool_counts in zip(pools, counts.T, strict=True):
        running, resting = (
            deque(pool.pumps[: pool.initially_on or 0]),
            deque(pool.pumps[pool.initially_on or 0 :]),
        )
        for step, count in enumerate(pool_counts):
            while len(running) < count:
                running.append(resting.popleft())
            while len(running) > count:
                resting.append(running.popleft())
            on[step, list(running)] = True
    return on
