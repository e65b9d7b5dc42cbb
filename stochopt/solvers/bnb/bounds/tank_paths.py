"""The tanks' side of the Lagrangian bound: each tank's cheapest path, by a programme in one dimension."""

import math

import numpy as np

from formulations.common.arrays import Floats, Ints
from formulations.pumping.problem.problem import Problem
from stochopt.solvers.bnb.bounds.lagrangian_sweep import (
    ROUNDING_CELLS,
    add_tank_values,
    follow_tank,
    sweep_tank,
)
from stochopt.solvers.bnb.bounds.priced_zones import PricedZones, Prices
from stochopt.solvers.tree.automata import DiscreteState, SwitchingAutomata
from stochopt.solvers.tree.nodes import Nodes

MIN_CELLS = 64  # rounding outwards gains up to a cell a step, so coarser grids bound little


def _sum_outer(parts: list[Floats], nothing: Floats) -> Floats:
    """Add arrays indexed by (step, mode, ...) over every choice of one mode from each."""
    total = nothing
    for part in parts:
        total = (total[:, :, None] + part[:, None]).reshape(len(part), -1, *part.shape[2:])
    return total


class TankChoices:
    """What one tank may choose, and at what price. A choice is one mode of each of its zones but `own_zone`."""

    def __init__(self, tank: int, priced: PricedZones, own_zone: int | None = None) -> None:
        self.tank = tank
        self._zones = zones = priced.zones
        self._scale = priced.scale
        self.places = [
            (z, zone.tanks.index(tank))
            for z, zone in enumerate(zones)
            if tank in zone.tanks and z != own_zone
        ]
        self.sizes = [zones[z].cost.shape[1] for z, _ in self.places]

    def enclose_gains(self, blocks: int) -> Floats:
        """By (step, choice, block, least or most)."""
        direct = self._scale.direct[:, self.tank, None, None, None]
        parts = [self._zones[z].gain_range(self.tank, blocks) for z, _ in self.places]
        return _sum_outer(parts, np.tile(direct, (1, 1, blocks, 2)))

    def find_inside(self, cells: int) -> Ints:
        """By boundary: the first and the last cell within the limits."""
        limits = np.column_stack([self._scale.low[:, self.tank], self._scale.high[:, self.tank]])
        return np.asarray((limits * cells).clip(0, cells - 1).astype(np.int64))

    def compute_costs(self, prices: Prices) -> tuple[Floats, Floats]:
        """Each choice's cost at each step, and the price of the fill under it."""
        value = prices.gain[:, self.tank]
        # Summed by parts, the price of the balance falls on the fills, so rounding to cells makes no water.
        held = (np.r_[value[0], value[:-1]] - value)[:, None]
        return (
            _sum_outer([prices.mode[z][:, :, k] for z, k in self.places], np.zeros_like(held)),
            _sum_outer([-prices.fill[z][:, :, k] for z, k in self.places], held),
        )

    def value_last_cells(self, prices: Prices, cells: int) -> Floats:
        """The least that the water in each cell is priced at in the end. Infinite outside the limits."""
        first, last = self.find_inside(cells)[-1]
        cell = np.arange(cells)
        value = prices.gain[-1, self.tank]
        fill = ((cell + (value < 0)) / cells).clip(
            self._scale.low[-1, self.tank], self._scale.high[-1, self.tank]
        )
        return np.where((first <= cell) & (cell <= last), value * fill, np.inf)

    def add_slope(self, chosen: Ints, fill: Floats, slope: Prices) -> None:
        """Add a path's part of the supergradient."""
        steps = np.arange(len(chosen))
        slope.gain[:, self.tank] += np.diff(fill)
        for (z, k), mode in zip(self.places, np.unravel_index(chosen, self.sizes or 1), strict=False):
            slope.mode[z][steps, mode, k] += 1
            slope.fill[z][steps, mode, k] -= fill[:-1]


class TankPaths:
    """One tank's paths through a grid of cells, which times its choices are about `work`."""

    def __init__(self, tank: int, priced: PricedZones, work: int) -> None:
        self._choices = choices = TankChoices(tank, priced)
        self._scale = priced.scale
        count = math.prod(choices.sizes)
        blocks = max((priced.zones[z].blocks for z, _ in choices.places), default=1)
        self.cells = cells = blocks * max(max(work // count, MIN_CELLS) // blocks, 1)
        gain = choices.enclose_gains(blocks)
        shifts = np.stack(
            [np.floor(cells * gain[..., 0] - ROUNDING_CELLS), np.ceil(cells * gain[..., 1] + ROUNDING_CELLS)],
            axis=-1,
        )
        self._shifts = shifts.clip(-cells, cells).astype(np.int32)
        self._inside = choices.find_inside(cells)
        self._memory = DiscreteState()
        self._memory_after = np.zeros((count, 1), np.int64)

    def follow_rule(self, problem: Problem, automata: SwitchingAutomata, most_states: int) -> None:
        """Obey the switching rule of the pumps that move this tank most."""
        possible = self._shifts[..., 0] <= self._shifts[..., 1]
        move = (self._shifts.sum(axis=-1) * possible).sum(axis=(0, 2)) / np.maximum(
            possible.sum(axis=(0, 2)), 1
        )
        strongest = 0.0
        for (z, _), mode in zip(
            self._choices.places,
            np.unravel_index(np.arange(len(move)), self._choices.sizes or 1),
            strict=False,
        ):
            for index, rule in enumerate(problem.switching_rules):
                running = problem.modes[z].running(rule)
                memory = automata.memory(index, most_states)
                if running is None or memory.rule is None or not running.std():
                    continue
                if (effect := abs(np.cov(running[mode], move)[0, 1]) / running.std()) > strongest:
                    strongest = effect
                    self._memory = memory
                    self._memory_after = memory.after.T[running[mode]].copy()

    def tabulate(self, prices: Prices) -> Floats:
        """The cost of the cheapest path from each (boundary, memory, cell)."""
        table = np.full((len(self._shifts) + 1, len(self._memory.after), self.cells), np.inf)
        table[-1] = self._choices.value_last_cells(prices, self.cells)
        sweep_tank(
            self._shifts, self._inside, self._memory_after, *self._choices.compute_costs(prices), table
        )
        return table

    def follow(self, prices: Prices, table: Floats, slope: Prices) -> float:
        """The cost of the cheapest path, whose part of the supergradient is added to `slope`."""
        chosen = np.zeros(len(self._shifts), np.int64)
        fill = np.zeros(len(self._inside))
        cell = self._inside[0, 0]
        choice_cost, fill_price = self._choices.compute_costs(prices)
        follow_tank(self._shifts, cell, self._memory_after, choice_cost, fill_price, table, chosen, fill)
        self._choices.add_slope(chosen, fill, slope)
        return float(table[0, 0, cell])

    def look_up(self, table: Floats, tilt: Floats, nodes: Nodes, total: Floats) -> None:
        """Add one boundary's table, less the water at the prices `tilt`, to each node's total."""
        tank = self._choices.tank
        floor_m3 = self._scale.floor_m3[tank]
        range_m3 = self._scale.range_m3[tank]
        memory = self._memory.of(nodes.rule_states)
        add_tank_values(table, tilt[tank], floor_m3, range_m3, nodes.volume_m3[:, tank].copy(), memory, total)
