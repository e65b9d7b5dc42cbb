"""The compiled step of the search: from nodes to their children."""

import numpy as np
from numpy.typing import NDArray

from formulations.common.arrays import Floats, Ints
from formulations.common.compiled import kernel


@kernel
def branch(
    volume_m3: Floats,
    cost: Floats,
    rule_states: NDArray[np.int16],
    zone_start: Ints,
    inflow_m3: Floats,
    power_kw: Floats,
    cost_per_kw: Floats,
    tariffs: int,
    power_limit_kw: float,
    faults: NDArray[np.uint8],
    counts: Ints,
    moves: Ints,
    move_costs: Floats,
    max_starts: Ints,
    last_step: bool,
    low_m3: Floats,
    high_m3: Floats,
    child_origin: Ints,
    child_volume_m3: Floats,
    child_cost: Floats,
    child_rule_states: NDArray[np.int16],
) -> int:
    """Write each choice of one mode a zone that keeps the rules and limits, and return how many there are.

    Zone z has the modes zone_start[z] to zone_start[z + 1]; `inflow_m3`, `power_kw` and `faults` are
    indexed by (mode, node). `rule_states` holds each rule's timer state and then each rule's starts. A
    child's origin is its parent's row and its modes as one mixed-radix number.
    """
    tanks = volume_m3.shape[1]
    rules = len(max_starts)
    zones = len(zone_start) - 1
    modes = len(counts)
    allowed = np.empty(modes, np.int64)
    allowed_end = np.empty(zones, np.int64)
    after = np.empty((modes, 2 * rules), np.int16)
    position = np.empty(zones, np.int64)
    partial_m3 = np.empty((zones + 1, tanks))
    partial_cost = np.empty(zones + 1)
    mode_cost = np.empty(modes)
    mode_kw = np.empty(modes)
    children = 0
    for node in range(len(cost)):
        for zone in range(zones):
            allowed_end[zone] = zone_start[zone]
            for mode in range(zone_start[zone], zone_start[zone + 1]):
                legal = faults[mode, node] == 0
                mode_cost[mode] = mode_kw[mode] = 0.0
                for meter in range(len(cost_per_kw)):
                    mode_cost[mode] += cost_per_kw[meter] * power_kw[mode, node, meter]
                    mode_kw[mode] += power_kw[mode, node, meter] if meter < tariffs else 0.0
                for rule in range(rules):
                    count = counts[mode, rule]
                    state = rule_states[node, rule]
                    after[mode, rule] = after[mode, rules + rule] = 0
                    if count >= 0:
                        starts = rule_states[node, rules + rule] + moves[rule, state, count, 1]
                        starts += moves[rule, state, count, 2] if last_step else 0
                        mode_cost[mode] += move_costs[rule, state, count, 0]
                        mode_cost[mode] += move_costs[rule, state, count, 1] if last_step else 0.0
                        legal &= moves[rule, state, count, 0] >= 0 and starts <= max_starts[rule]
                        after[mode, rule] = moves[rule, state, count, 0]
                        after[mode, rules + rule] = starts
                if legal:
                    allowed[allowed_end[zone]] = mode
                    allowed_end[zone] += 1

        for tank in range(tanks):
            partial_m3[0, tank] = volume_m3[node, tank]
        partial_cost[0] = cost[node]
        zone = 0
        position[0] = zone_start[0] - 1
        while zone >= 0:  # depth first over the zones
            position[zone] += 1
            if position[zone] >= allowed_end[zone]:
                zone -= 1
                continue
            mode = allowed[position[zone]]
            within = True
            partial_cost[zone + 1] = partial_cost[zone] + mode_cost[mode]
            for tank in range(tanks):
                volume = partial_m3[zone + 1, tank] = partial_m3[zone, tank] + inflow_m3[mode, node, tank]
                within &= low_m3[zone, tank] <= volume <= high_m3[zone, tank]
            if not within:
                continue
            if zone + 1 < zones:
                zone += 1
                position[zone] = zone_start[zone] - 1
                continue
            total_kw = 0.0
            for z in range(zones):
                total_kw += mode_kw[allowed[position[z]]]
            if total_kw > power_limit_kw:
                continue
            for tank in range(tanks):
                child_volume_m3[children, tank] = partial_m3[zones, tank]
            for column in range(2 * rules):
                child_rule_states[children, column] = 0
            choice = 0
            for z in range(zones):
                mode = allowed[position[z]]
                choice = choice * (zone_start[z + 1] - zone_start[z]) + mode - zone_start[z]
                for column in range(2 * rules):
                    child_rule_states[children, column] += after[mode, column]
            child_origin[children, 0] = node
            child_origin[children, 1] = choice
            child_cost[children] = partial_cost[zones]
            children += 1
    return children
