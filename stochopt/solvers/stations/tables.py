"""The tables and the layout on which stations are replanned."""

import itertools

import numpy as np

from formulations.common.arrays import Floats, Ints
from formulations.common.compiled import map_in_parallel
from formulations.pumping.hydraulics.zones import States
from formulations.pumping.problem.problem import Problem
from stochopt.runtime.budget import Budget
from stochopt.solvers.stations.replanning import FAULT, OUT_OF_SERVICE, ZoneRules, ZoneTables
from stochopt.solvers.tree.automata import SwitchingAutomata

NODES = (1, 17, 9, 5, 4, 3)  # of a zone's grid along each tank, by the number of its tanks; with more, two
MAX_TABLE_VALUES = 40_000_000


def _choose_nodes(problem: Problem) -> list[int] | None:
    """Each zone's, as fine as the memory allows. None if even the corners are too many."""
    tanks = [len(zone.tanks) for zone in problem.zones]
    for most in (max(NODES), 5, 3, 2):
        nodes = [min(NODES[count], most) if count < len(NODES) else 2 for count in tanks]
        rows = sum(len(modes) * n**count for modes, n, count in zip(problem.modes, nodes, tanks, strict=True))
        if problem.steps * rows * (max(tanks) + 3) <= MAX_TABLE_VALUES:
            return nodes
    return None


def count_stations(problem: Problem) -> int:
    """The zones that have a choice."""
    return sum(len(modes) > 1 for modes in problem.modes)


def can_tabulate(problem: Problem) -> bool:
    return _choose_nodes(problem) is not None


def solve_effects(problem: Problem, z: int, mode: int, steps: Ints, fill: Floats, columns: int) -> Floats:
    """A row of the tables for each of some steps and its fills, from the true hydraulics."""
    network = problem.network
    zone = problem.zones[z]
    settings = problem.modes[z].settings[mode]
    range_m3 = problem.max_m3 - problem.min_m3
    heads_m = network.fixed_heads_m(problem.min_m3 + fill * range_m3, problem.source_head_m[steps])
    blank = States.blank(network, len(steps))
    states = zone.solve(
        settings, heads_m, problem.injection_m3s[steps], blank, limits=problem.limits_at(steps)
    )
    rows = np.zeros((len(steps), columns))
    rows[:, : len(zone.tanks)] = (
        states.tank_inflow_m3s[:, zone.tanks] * problem.step_s[steps, None] / range_m3[zone.tanks]
    )
    cost = problem.cost_step(steps, states.power_kw, of_a_zone=True)
    rows[:, -3:] = np.column_stack([cost, network.add_up_kw(states.power_kw), states.faults > 0])
    rows[~problem.available(settings[None])[steps, 0], FAULT] = OUT_OF_SERVICE
    return rows


def order_from_the_leaves(problem: Problem) -> list[tuple[int, list[int]]]:
    """The zones that have a choice, each with the tanks that no later one touches. It controls those.

    In a supply network that runs from the last zones to the source, and in a sewer from the first ones to the outfall.
    """
    left = [z for z, modes in enumerate(problem.modes) if len(modes) > 1]
    touching = np.zeros(problem.network.tanks, np.int64)
    for z in left:
        touching[problem.zones[z].tanks] += 1
    order = []
    while left:
        # A zone without a shared tank has nobody to wait for it, so among equals the one at a source goes last.
        z = min(
            left,
            key=lambda z: (touching[problem.zones[z].tanks].min(initial=99), bool(problem.zones[z].sources)),
        )
        left.remove(z)
        touching[problem.zones[z].tanks] -= 1
        order.append((z, [tank for tank in problem.zones[z].tanks if not touching[tank]]))
    return order


def tabulate_zones(problem: Problem, order: list[tuple[int, list[int]]], budget: Budget) -> ZoneTables:
    nodes = _choose_nodes(problem)
    assert nodes
    most_tanks = max(max(len(zone.tanks) for zone in problem.zones), 1)

    def tabulate(z: int) -> Floats:
        budget.check()
        tanks = problem.zones[z].tanks
        grid = list(itertools.product(np.linspace(0, 1, nodes[z]), repeat=len(tanks)))
        fill = np.full((problem.steps * len(grid), problem.network.tanks), 0.5)
        fill[:, tanks] = np.tile(np.reshape(grid, (len(grid), len(tanks))), (problem.steps, 1))
        steps = np.arange(problem.steps).repeat(len(grid))
        by_mode = [
            solve_effects(problem, z, m, steps, fill, most_tanks + 3) for m in range(len(problem.modes[z]))
        ]
        return (
            np.reshape(by_mode, (len(by_mode), problem.steps, -1)).swapaxes(0, 1).reshape(-1, most_tanks + 3)
        )

    rows = map_in_parallel(tabulate, range(len(problem.zones)))
    tanks = np.array([[*zone.tanks, *[-1] * (most_tanks - len(zone.tanks))] for zone in problem.zones])
    controlled = np.zeros(tanks.shape, bool)
    for z, own in order:
        controlled[z] = np.isin(tanks[z], own)
    direct_m3 = problem.step_s[:, None] * problem.injection_m3s[:, : problem.network.tanks]
    return ZoneTables(
        tanks=tanks,
        tank_counts=(tanks >= 0).sum(axis=1),
        nodes=np.array(nodes),
        mode_counts=np.array([len(modes) for modes in problem.modes]),
        first_row=np.cumsum([0, *map(len, rows)]),
        rows=np.vstack(rows),
        controlled=controlled,
        direct=direct_m3 / (problem.max_m3 - problem.min_m3),
    )


def lay_out_rules(problem: Problem, automata: SwitchingAutomata) -> ZoneRules:
    first_mode = np.cumsum([0, *map(len, problem.modes)])
    zone = np.argmax(automata.counts[first_mode[:-1]] >= 0, axis=0).astype(np.int64)
    return ZoneRules(
        zone, first_mode, automata.counts, automata.moves, automata.move_costs, automata.max_starts
    )
