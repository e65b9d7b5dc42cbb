"""Pumps grouped by the tanks that they fill.

A town's network is often a single zone, with thousands of modes. Its stations act on each other only weakly, so
a search can choose and estimate their modes apart, and leave the rest to the exact step.
"""

from collections import defaultdict
from collections.abc import Iterable, Sequence

from formulations.pumping.case.case import Case
from formulations.pumping.case.rules import PumpGroup
from formulations.pumping.hydraulics.network import Network
from formulations.pumping.hydraulics.zones import Zone
from formulations.pumping.problem.switching import SwitchingRule, make_rule


def _find_tanks_filled_by(
    network: Network, downstream: dict[int, list[tuple[int, int]]], pump: int
) -> set[int]:
    """The tanks that a pump's water can reach. Only if there are none, the pumps that take it further."""
    seen = set[int]()
    pending = [int(network.ends[pump, 1])]
    boosters = set[int]()
    while pending:
        if (node := pending.pop()) not in seen:
            seen.add(node)
            if node < network.fixed_nodes:
                continue
            for link, end in downstream[node]:
                if link < network.pumps:
                    boosters.add(link)
                else:
                    pending.append(end)
    return {network.links + node for node in seen if node < network.tanks} or boosters


def split_into_stations(network: Network, together: Iterable[Sequence[int]]) -> list[Zone]:
    """Each switch and each tank belongs to one station. Each group of links in `together` shares one."""
    downstream = defaultdict(list)
    for link, (start, end) in enumerate(network.ends.tolist()):
        downstream[start].append((link, end))
        if link >= network.pumps and not network.one_way[link]:
            downstream[end].append((link, start))
    # Tanks are numbered after the links.
    wanted = [
        {switch} | _find_tanks_filled_by(network, downstream, switch) for switch in range(network.switches)
    ]
    wanted += [*map(set, together), *({network.links + tank} for tank in range(network.tanks))]
    groups: list[set[int]] = []
    for members in wanted:
        groups = [
            *(group for group in groups if not group & members),
            members.union(*(group for group in groups if group & members)),
        ]
    stations = []
    for members_in_order in sorted(map(sorted, groups)):
        stations.append(Zone(network, [k for k in members_in_order if k < network.links]))
        stations[-1].tanks = [k - network.links for k in members_in_order if k >= network.links]
    return stations


def build_shared_start_limits(
    case: Case, stations: list[Zone], rules: list[SwitchingRule]
) -> list[SwitchingRule]:
    """A limit on each station's starts in all. Its pumps' own limits imply it, but it is far easier to plan with."""
    shared = []
    for station in stations:
        pumps = [switch for switch in station.switches if switch < len(case.pumps)]
        limits = [case.pumps[pump].max_starts for pump in pumps]
        if pumps and None not in limits and not any(set(rule.pumps) == set(pumps) for rule in rules):
            ids = tuple(case.pumps[pump].id for pump in pumps)
            shared.append(
                make_rule(
                    case, pumps, PumpGroup(pumps=ids, max_starts=min(sum(filter(None, limits)), 10_000))
                )
            )
    return shared
