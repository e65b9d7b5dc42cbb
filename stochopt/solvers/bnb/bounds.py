"""Which bound a problem gets, and how it is refined to match the width of the search."""

import numpy as np

from formulations.pumping.problem import Problem
from stochopt.solvers.bnb.cell_bound import CellBound
from stochopt.solvers.bnb.passes import CostToGo
from stochopt.solvers.bnb.price_bound import Decomposition
from stochopt.solvers.bnb.priced_zones import PricedZones
from stochopt.solvers.bnb.timers import JointMemory
from stochopt.solvers.bnb.tree import Tree
from stochopt.solvers.bnb.water_values import WaterValues

MOST_TABLE_CELLS = 80_000_000  # four bytes each
MOST_MOVES = 20_000_000  # twenty bytes each
MOST_BOX_VALUES = 40_000_000
MOST_MEMORIES = 64
ASCENT_STEPS = (40, 80, 160, 320, 320)


def boxes_for(problem: Problem, wanted: int) -> int:
    """Boxes for each zone's enclosures, within the memory allowed."""
    values = problem.steps * sum(len(modes) * (2 * len(modes.zone.tanks) + 3) for modes in problem.modes)
    return max(min(wanted, MOST_BOX_VALUES // values), 1)


class CellBounds:
    """For one or two tanks: a joint grid, as fine as a pass of that width can pay for."""

    by_switches = True  # the bound may know nothing of timers and starts, so the beam must keep them apart

    def __init__(self, tree: Tree, values: WaterValues) -> None:
        self._tree, self._values, self._grid = tree, values, (0, 0)
        self._bound: CostToGo | None = None
        self._memory = JointMemory(tree.problem)
        if any(rule.cost_per_start for rule in tree.problem.switching_rules):
            self.remember_starts()

    def remember_starts(self) -> None:
        """A table for each count of starts is dear, so this waits until they are seen to matter."""
        memory = JointMemory(self._tree.problem, self._tree.timers, MOST_MEMORIES)
        if len(memory.after) > len(self._memory.after):
            self._memory, self._bound = memory, None

    def refined(self, width: int) -> CostToGo:
        problem, tanks = self._tree.problem, self._tree.problem.network.tanks
        boxes = min(width * tanks**2 // 2, MOST_MOVES // problem.choices // problem.steps)
        cells = min(width * 40, MOST_TABLE_CELLS // problem.steps // len(self._memory.after))
        blocks = max(round(min(boxes, cells) ** (1 / tanks)), 4)
        stride = max(int(cells ** (1 / tanks)) // blocks, 1)
        # A new table costs as much as a pass, so it must be clearly finer than the last.
        if (
            self._bound is None
            or blocks**tanks > 3 * self._grid[0]
            or (blocks * stride) ** tanks > 3 * self._grid[1]
        ):
            # On a grid this fine the cost to go is a flight of flat steps, and valuing the water only blurs it.
            fine = blocks * stride > 200 * problem.steps
            value = np.zeros_like(problem.low_m3) if fine else self._values.per_m3
            self._bound = CellBound(problem, value, blocks, stride, self._tree.budget, self._memory)
            self._grid = blocks**tanks, (blocks * stride) ** tanks
        return self._bound


class PriceBounds:
    """For more tanks: the Lagrangian bound, with some more steps of ascent each time."""

    by_switches = False

    def __init__(self, tree: Tree, values: WaterValues) -> None:
        problem, budget = tree.problem, tree.budget
        priced = PricedZones(problem, boxes_for(problem, 256), budget)
        self._prices = priced.prices_from(values)
        self._decomposition = Decomposition(problem, tree.timers, priced, budget)
        self._ascents = list(ASCENT_STEPS)
        self._bound: CostToGo

    def refined(self, width: int) -> CostToGo:
        if self._ascents:
            self._prices = self._decomposition.ascend(self._prices, self._ascents.pop(0))
            self._bound = self._decomposition.bound(self._prices)
        return self._bound


def bounds_for(tree: Tree, values: WaterValues) -> CellBounds | PriceBounds:
    return CellBounds(tree, values) if tree.problem.network.tanks <= 2 else PriceBounds(tree, values)
