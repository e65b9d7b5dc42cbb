"""The joint chance constraint: each node knows which sample paths it has lost, as a row of bits.

A child loses its parent's paths, and those that its own volumes lose. One that has lost too many is dropped. So the
risk is never shared out beforehand: each schedule spends it where it comes near a limit.

At one step, `need_m3` and `whose` are by (lower or upper, tank, rank): the largest needs of room in falling order,
and their paths. So the paths that a volume loses at a limit are a prefix of that limit's row.
"""

import numpy as np
from numpy.typing import NDArray

from formulations.common.arrays import Floats, Ints
from formulations.common.compiled import inlined, kernel
from formulations.pumping.problem.joint import JointConstraint
from stochopt.solvers.tree.nodes import Nodes, Tracker

MAX_LOST_BYTES = 200_000_000  # of one layer's nodes

Bits = NDArray[np.uint8]


@inlined
def _measure_room_m3(volume_m3: float, limits_m3: Floats, side: int, tank: int) -> float:
    return float(limits_m3[1, tank] - volume_m3 if side else volume_m3 - limits_m3[0, tank])


@kernel
def count_losses(
    lost: Bits,
    parent: Ints,
    volume_m3: Floats,
    limits_m3: Floats,
    need_m3: Floats,
    whose: Ints,
    codes: Ints,
    may_lose: int,
    tally: Ints,
) -> None:
    """Add each child's new losses to its row of `tally`: their number, and the sum of their paths' `codes`.

    Counting stops once a child has lost more than it may.
    """
    last_lost_by = np.full(len(codes), -1, np.int32)  # so that a path that crosses two limits counts once
    for child in range(len(parent)):
        bits = lost[parent[child]]
        count = tally[child, 0]
        code = tally[child, 1]
        for side in range(2):
            for tank in range(volume_m3.shape[1]):
                room_m3 = _measure_room_m3(volume_m3[child, tank], limits_m3, side, tank)
                for rank in range(need_m3.shape[2]):
                    if count > may_lose or need_m3[side, tank, rank] <= room_m3:
                        break
                    path = whose[side, tank, rank]
                    if not bits[path >> 3] >> (path & 7) & 1 and last_lost_by[path] != child:
                        last_lost_by[path] = child
                        count += 1
                        code += codes[path]
        tally[child, 0] = count
        tally[child, 1] = code


@kernel
def mark_losses(volume_m3: Floats, limits_m3: Floats, need_m3: Floats, whose: Ints, lost: Bits) -> None:
    """Set the bits of the paths that each node's volumes lose."""
    for node in range(len(volume_m3)):
        for side in range(2):
            for tank in range(volume_m3.shape[1]):
                room_m3 = _measure_room_m3(volume_m3[node, tank], limits_m3, side, tank)
                for rank in range(need_m3.shape[2]):
                    if need_m3[side, tank, rank] <= room_m3:
                        break
                    path = whose[side, tank, rank]
                    lost[node, path >> 3] |= 1 << (path & 7)


class LostPaths(Tracker):
    """Bits are set only for the nodes that a pass has kept. Their many children get a count and a hash alone."""

    strata = 8  # bands of losses, since the cheapest nodes are those that have spent the most risk
    is_costly = True

    def __init__(self, constraint: JointConstraint) -> None:
        self._limits_m3 = constraint.limits_m3
        self._may_lose = constraint.may_lose
        self._need_m3, whose = constraint.tails
        # Only the paths in some tail can ever be lost, so only they get a bit.
        at_risk, renumbered = np.unique(whose, return_inverse=True)
        self._whose = renumbered.reshape(whose.shape)
        self._codes = np.random.default_rng(0).integers(-(2**63), 2**63, len(at_risk))
        self._lost = self._none_lost = np.zeros((1, len(at_risk) // 8 + 1), np.uint8)
        self.max_width = MAX_LOST_BYTES // self._none_lost.size

    def root(self) -> dict[str, np.ndarray]:
        return {"losses": np.zeros((1, 2), np.int64)}

    def enter(self, step: int, parents: Nodes) -> None:
        self._lost = self._lost[parents.parent] if step else self._none_lost
        if step:
            tails = self._need_m3[step - 1], self._whose[step - 1]
            mark_losses(parents.volume_m3, self._limits_m3, *tails, self._lost)

    def advance(self, step: int, parents: Nodes, children: Nodes) -> Nodes:
        parent = children.parent.copy()
        losses = parents.state["losses"][parent]
        tails = self._need_m3[step], self._whose[step]
        count_losses(
            self._lost,
            parent,
            children.volume_m3,
            self._limits_m3,
            *tails,
            self._codes,
            self._may_lose,
            losses,
        )
        return children.with_state(losses=losses).take(np.flatnonzero(losses[:, 0] <= self._may_lose))

    def identify(self, nodes: Nodes) -> list[Ints]:
        return [nodes.state["losses"][:, 1]]

    def stratify(self, nodes: Nodes) -> Ints:
        return np.asarray(nodes.state["losses"][:, 0] * self.strata // (self._may_lose + 1))
