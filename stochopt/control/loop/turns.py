"""Running each zone's modes in turn, for given shares of a step."""

from collections.abc import Sequence

import numpy as np

from formulations.common.arrays import Floats, Ints
from stochopt.control.loop.contract import Decision, Observation

MIN_SHARE = 2e-3  # of a step; less is not worth a switch
MIN_ROOM = 1e-3  # of a tank's range
MAX_CYCLES = 12  # in one step


def make_workable(share: Floats) -> Floats:
    """Shares by (run, mode) that are none too small, and add up to 1."""
    share = np.where(share < np.minimum(MIN_SHARE, share.max(axis=1, keepdims=True)), 0, share)
    return np.asarray(share / share.sum(axis=1, keepdims=True))


class Turns:
    """The modes are so ordered that, within the step, a level bulges away from its nearer limit.

    The order cannot suit every tank. So it is gone through so many times that no bulge takes half of the room.
    """

    def __init__(
        self,
        modes: Sequence[tuple[Ints, Floats]],
        shares: Sequence[Floats],
        gains: Sequence[Floats],
        fill: Floats,
        change: Floats,
    ) -> None:
        """By zone: the modes' counts and speeds, and their shares and gains by run. `change` is that of the fill."""
        self._modes = modes
        self._turns = []
        for share, gain in zip(shares, gains, strict=True):
            order = np.argsort(-np.einsum("rmk,rk->rm", gain, 0.5 - fill - change / 2), axis=1)
            self._turns.append((order, np.take_along_axis(share, order, axis=1).cumsum(axis=1)))
        phases = np.hstack([ends for _, ends in self._turns])
        bulge = np.zeros((*phases.shape, fill.shape[1]))
        for (order, ends), gain in zip(self._turns, gains, strict=True):
            share = np.diff(ends, prepend=0)[:, None]
            run_so_far = (phases[..., None] - ends[:, None]).clip(-share, 0) + share
            bulge += (run_so_far - phases[..., None] * share) @ np.take_along_axis(
                gain, order[..., None], axis=1
            )
        room = np.array([np.minimum(fill, fill + change), 1 - np.maximum(fill, fill + change)]).clip(MIN_ROOM)
        needed = 2 * np.array([-bulge.min(axis=1), bulge.max(axis=1)]) / room
        self._cycles = np.ceil(needed.max(axis=(0, 2))).clip(1, MAX_CYCLES)

    def decide(self, seen: Observation) -> Decision:
        plant = seen._plant
        cycle_s = plant.step_s / self._cycles
        phase = (seen.into_step_s / cycle_s + 1e-9) % 1
        runs = np.arange(len(phase))
        counts = shared = np.zeros((len(phase), len(plant.problem.pools)))
        until = np.ones(len(phase))
        for (order, ends), (mode_counts, mode_shared) in zip(self._turns, self._modes, strict=True):
            place = (ends[:, :-1] <= phase[:, None]).sum(axis=1)
            counts = counts + mode_counts[order[runs, place]]
            shared = shared + mode_shared[order[runs, place]]
            until = np.minimum(until, ends[runs, place])
        settings = plant.interlocks.choose_settings(seen._state, counts.astype(np.int64), shared)
        return Decision(settings, ask_again_in_s=(until - phase + 2e-9) * cycle_s)
