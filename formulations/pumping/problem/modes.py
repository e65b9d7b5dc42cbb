"""The ways in which one zone can be run."""

import itertools
import math
from dataclasses import dataclass

import numpy as np

from formulations.common.arrays import Floats, Ints
from formulations.common.errors import InputError
from formulations.pumping.case.case import Case
from formulations.pumping.hydraulics.zones import Zone
from formulations.pumping.problem.pools import Pool, assign_pumps
from formulations.pumping.problem.switching import SwitchingRule

MAX_ZONE_MODES = 4_096

Way = tuple[int, float]


@dataclass(frozen=True)
class Modes:
    """The configurations of one zone that meet the logical conditions: a row a mode."""

    zone: Zone
    counts: Ints
    """Running pumps in each of the problem's pools; zero for those of other zones."""
    shared: Floats
    """Each pool's speed or opening, likewise."""
    settings: Floats
    """One choice of pumps and valves with those counts."""

    def take(self, rows: Ints) -> "Modes":
        return Modes(self.zone, self.counts[rows], self.shared[rows], self.settings[rows])

    def __len__(self) -> int:
        return len(self.counts)

    def running(self, rule: SwitchingRule) -> Ints | None:
        """Each mode's count of a rule's pumps, or None if they belong to another zone."""
        own = rule.pumps[0] in self.zone.switches
        return (self.settings[:, list(rule.pumps)] > 0).sum(axis=1) if own else None


def _list_in_unison(choices: list[tuple[Way, ...]]) -> list[tuple[Way, ...]]:
    """Fewer ways, in which all that run are at the same place in their ranges. Empty if even those are too many."""
    counts = [sorted({count for count, _ in ways}) for ways in choices]
    settings = [sorted({setting for count, setting in ways if count}) or [0.0] for ways in choices]
    places = min(max(map(len, settings)), MAX_ZONE_MODES // math.prod(map(len, counts)))
    found: dict[tuple[Way, ...], None] = {}
    for place in np.linspace(1, 0, places):
        shared = [own[round(place * (len(own) - 1))] for own in settings]
        for running in itertools.product(*counts):
            found[
                tuple((count, setting * bool(count)) for count, setting in zip(running, shared, strict=True))
            ] = None
    return sorted(found)


def list_modes(case: Case, all_pools: list[Pool], zone: Zone) -> Modes:
    pools = [index for index, pool in enumerate(all_pools) if pool.switches[0] in zone.switches]
    choices = [all_pools[index].ways for index in pools]
    names = ", ".join(case.switches[switch].id for switch in zone.switches)
    total = math.prod(map(len, choices))
    if total <= MAX_ZONE_MODES:
        combined = list(itertools.product(*choices))
    elif (combined := _list_in_unison(choices)) == []:
        raise InputError(
            f"{names} act on each other and can run in {total} ways; the limit is "
            f"{MAX_ZONE_MODES}. Pumps count as one pool if their data and pipework are equal"
        )
    total = len(combined)
    ways = np.zeros((total, len(all_pools), 2))
    ways[:, pools] = np.reshape(combined, (total, len(pools), 2))
    counts = ways[..., 0].astype(np.int64)
    shared = ways[..., 1]
    settings = np.vstack([assign_pumps(all_pools, counts[[m]], shared[[m]]) for m in range(total)])
    allowed = [not zone.network.logic.broken(row > 0, zone.links) for row in settings]
    if not any(allowed):
        raise InputError(
            f"rules.conditions: no state of {names or 'the valves'} meets them all; correct them"
        )
    return Modes(zone, counts[allowed], shared[allowed], settings[allowed])
