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
from formulations.pumping.switching import SwitchingRule, rule_for

MOST_TIMER_STATES = 20_000  # a pool with more is split, since the search lists them all


@dataclass(frozen=True)
class Pool:
    switches: tuple[int, ...]
    """Identical pumps, those that are on at the start first; or one gate valve."""
    initially_on: int = 0


def timer_states(rule: SwitchingRule, step_s: float, steps: int) -> int:
    """How many ways there are for a rule's pumps to be part of the way through their runs and rests."""
    return math.comb(sum(rule.in_steps(step_s, steps)) + len(rule.pumps) - 1, len(rule.pumps))


def _without_names(link: Link) -> Hashable:
    return tuple(item for item in link if item[0] not in ("id", "from_node", "to_node", "initially_on"))


def find_pools(case: Case, step_s: float, steps: int) -> list[Pool]:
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
        roles = tuple(condition.weights.get(pump.id) for condition in case.rules.conditions)
        roles += tuple(pump.id in group.pumps for group in case.rules.groups)
        groups[index if alone else (_without_names(pump), pump.initially_on is None, pipework, roles)].append(
            index
        )

    pools = []
    for members in groups.values():
        small = timer_states(rule_for(case, members), step_s, steps) <= MOST_TIMER_STATES
        for pumps in [members] if small else [[index] for index in members]:
            on = [index for index in pumps if case.pumps[index].initially_on]
            pools.append(Pool((*on, *(index for index in pumps if index not in on)), len(on)))
    return pools + [Pool((gate,)) for gate in range(len(case.pumps), len(case.switches))]


def assign_pumps(pools: Sequence[Pool], counts: Ints) -> Bools:
    """Turn each step's count for each pool into a schedule of single pumps."""
    on = np.zeros((len(counts), sum(len(pool.switches) for pool in pools)), bool)
    for pool, pool_counts in zip(pools, counts.T, strict=True):
        running, resting = (
            deque(pool.switches[: pool.initially_on]),
            deque(pool.switches[pool.initially_on :]),
        )
        for step, count in enumerate(pool_counts):
            while len(running) < count:
                running.append(resting.popleft())
            while len(running) > count:
                resting.append(running.popleft())
            on[step, list(running)] = True
    return on
