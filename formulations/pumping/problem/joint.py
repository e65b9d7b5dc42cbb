"""The joint chance constraint on the levels, as a sample average approximation.

Path s adds an error e[s, t, k] to the planned volume V[t, k]. A schedule loses the path if that carries any tank
beyond a limit at any step, and it may lose only so many:

    #{ s :  V + e[s] < V_min  or  V + e[s] > V_max  somewhere }  ≤  may_lose

The errors are those about one reference schedule, and are taken to be the same for any other.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from formulations.common.arrays import Bools, Floats, Ints

INWARDS = (-1, 1)  # the sign of an error that nears the lower limit, and the upper one


@dataclass(frozen=True)
class JointConstraint:
    error_m3: Floats
    """By (path, step, tank)."""
    step_error_m3: Floats
    """By (lower or upper, step, tank): how much nearer to that limit finer hydraulics bring every path."""
    limits_m3: Floats
    """By (lower or upper, tank)."""
    counted: Bools
    """By (lower or upper, tank): whether that limit is part of the constraint."""
    may_lose: int
    insets_m3: Floats | float = 0.0
    """Like the step error: how far timed limits lie within the tanks' own. Margins are counted from those."""

    @property
    def paths(self) -> int:
        return len(self.error_m3)

    def _find_need_m3(self, side: int) -> Floats:
        """By (path, step, tank): the room that the path needs on that side."""
        need_m3 = INWARDS[side] * self.error_m3 + (self.step_error_m3 + self.insets_m3)[side]
        return np.where(self.counted[side], need_m3, -np.inf)

    @cached_property
    def tails(self) -> tuple[Floats, Ints]:
        """By (step, lower or upper, tank, rank): the largest needs in falling order, and whose they are.

        One more is kept than may be lost. At any volume, the paths that cross a limit are the first few of its tail.
        """
        needs_m3 = []
        paths = []
        for side in range(2):
            need_m3 = np.ascontiguousarray(self._find_need_m3(side).transpose(1, 2, 0))
            worst = np.argpartition(-need_m3, self.may_lose)[..., : self.may_lose + 1]
            worst = np.take_along_axis(worst, np.argsort(-np.take_along_axis(need_m3, worst, -1)), -1)
            needs_m3.append(np.take_along_axis(need_m3, worst, -1))
            paths.append(worst)
        return np.stack(needs_m3, axis=1), np.stack(paths, axis=1)

    @property
    def least_margins_m3(self) -> Floats:
        """By (lower or upper, step, tank): what each limit needs, even if it takes all the risk."""
        return np.asarray(np.maximum(self.tails[0][..., -1].swapaxes(0, 1) - self.insets_m3, 0))

    def _measure_excess(self, volume_m3: Floats) -> Floats:
        """For each path: how far it goes beyond any limit at worst, in standard deviations of the error there."""
        sd_m3 = np.maximum(self.error_m3.std(axis=0), 1e-9)
        room_m3 = volume_m3 - self.limits_m3[0], self.limits_m3[1] - volume_m3
        by_side = [
            ((self._find_need_m3(side) - room_m3[side]) / sd_m3).max(axis=(1, 2), initial=-np.inf)
            for side in range(2)
        ]
        return np.asarray(np.max(by_side, axis=0))

    def count_lost(self, volume_m3: Floats) -> int:
        """How many paths a schedule of those planned volumes loses."""
        return int((self._measure_excess(volume_m3) > 0).sum())

    def allocate_risk(self, volume_m3: Floats) -> Floats:
        """By (lower or upper, step, tank): margins that meet the constraint, and suit a plan of those volumes.

        The paths that are worst for that plan are given up, and the margins cover all the others. So the risk goes
        to the limits that the plan comes near.
        """
        kept = np.argsort(self._measure_excess(volume_m3))[: self.paths - self.may_lose]
        need_m3 = np.array([self._find_need_m3(side)[kept].max(axis=0) for side in range(2)])
        return np.asarray(np.maximum(need_m3 - self.insets_m3, 0))
