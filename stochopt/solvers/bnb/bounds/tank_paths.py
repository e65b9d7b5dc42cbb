"""The tanks' side of the Lagrangian bound: each tank's cheapest path, by a programme in one dimension."""

import math

import numpy as np

from formulations.common.arrays import Floats, Ints
from formulations.pumping.problem.problem import Problem
from stochopt.solvers.bnb.bounds.lagrangian_sweep import follow_tank, sweep_tank
from stochopt.solvers.bnb.bounds.priced_zones import Prices, Scale, ZoneBoxes
from stochopt.solvers.tree.automata import DiscreteState, SwitchingAutomata

MIN_CELLS = 64  # rounding outwards gains up to a cell a step, so coarser grids bound little


def _sum_outer(parts: list[Floats], nothing: Floats) -> Floats:
    """Add arrays indexed by (step, mode, ...) over every choice of one mode from each."""
    total = nothing
    for part in parts:
        total = (total[:, :, None] + part[:, None]).reshape(len(part), -1, *part.shape[2:])
    return total


class TankPaths:
    """One tank's paths through a grid of cells. A choice is one mode of each zone that it touches."""

    def __init__(self, tank: int, zones: list[ZoneBoxes], scale: Scale, work: int) -> None:
        self.tank = tank
        self._scale = scale
        self.places = [(z, zone.tanks.index(tank)) for z, zone in enumerate(zones) if tank in zone.tanks]
        self.sizes = [zones[z].cost.shape[1] for z, _ in self.places]
        blocks = max((zones[z].blocks for z, _ in self.places), default=1)
        self.cells = cells = blocks * max(max(work // math.prod(self.sizes), MIN_CELLS) // blocks, 1)
        direct = np.broadcast_to(scale.direct[:, tank, None, None, None], (len(scale.direct), 1, blocks, 2))
        gain = _sum_outer([zones[z].gain_range(tank, blocks) for z, _ in self.places], direct)
        shifts = np.stack(
            [np.floor(cells * gain[..., 0] - 1e-4), np.ceil(cells * gain[..., 1] + 1e-4)], axis=-1
        )
        self._shifts = shifts.clip(-cells, cells).astype(np.int32)
        limits = np.column_stack([scale.low[:, tank], scale.high[:, tank]])
        self._inside = (limits * cells).clip(0, cells - 1).astype(np.int64)
        self.memory = DiscreteState()
        self._memory_after = np.zeros((math.prod(self.sizes), 1), np.int64)

    def follow_rule(self, problem: Problem, automata: SwitchingAutomata, most_states: int) -> None:
        """Obey the switching rule of the pumps that move this tank most."""
        possible = self._shifts[..., 0] <= self._shifts[..., 1]
        move = (self._shifts.sum(axis=-1) * possible).sum(axis=(0, 2)) / np.maximum(
            possible.sum(axis=(0, 2)), 1
        )
        strongest = 0.0
        for (z, _), mode in zip(
            self.places, np.unravel_index(np.arange(len(move)), self.sizes or 1), strict=False
        ):
            for index, rule in enumerate(problem.switching_rules):
                running = problem.modes[z].running(rule)
                memory = automata.memory(index, most_states)
                if running is None or memory.rule is None or not running.std():
                    continue
                if (effect := abs(np.cov(running[mode], move)[0, 1]) / running.std()) > strongest:
                    strongest = effect
                    self.memory = memory
                    self._memory_after = memory.after.T[running[mode]].copy()

    def _compute_costs(self, prices: Prices) -> tuple[Floats, Floats]:
        """Each choice's cost at each step, and the price of the fill under it."""
        value = prices.gain[:, self.tank]
        # Summed by parts, the price of the balance falls on the fills, so rounding to cells makes no water.
        held = (np.r_[value[0], value[:-1]] - value)[:, None]
        return (
            _sum_outer([prices.mode[z][:, :, k] for z, k in self.places], np.zeros_like(held)),
            _sum_outer([-prices.fill[z][:, :, k] for z, k in self.places], held),
        )

    def table(self, prices: Prices) -> Floats:
        """The cost of the cheapest path from each (boundary, memory, cell)."""
        table = np.full((len(self._shifts) + 1, len(self.memory.after), self.cells), np.inf)
        value = prices.gain[-1, self.tank]
        last = np.arange(self._inside[-1, 0], self._inside[-1, 1] + 1)
        limits = self._scale.low[-1, self.tank], self._scale.high[-1, self.tank]
        table[-1][:, last] = value * ((last + (value < 0)) / self.cells).clip(*limits)
        sweep_tank(self._shifts, self._inside, self._memory_after, *self._compute_costs(prices), table)
        return table

    def cheapest(self, prices: Prices) -> tuple[Floats, Ints, Floats]:
        """The table, and the choices and fills of the cheapest path. Not for a tank that follows a rule."""
        table = self.table(prices)
        chosen = np.zeros(len(self._shifts), np.int64)
        fill = np.zeros(len(self._inside))
        follow_tank(self._shifts, self._inside[0, 0], *self._compute_costs(prices), table[:, 0], chosen, fill)
        return table, chosen, fill
