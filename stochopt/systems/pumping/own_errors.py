"""A local search in which each schedule has the margins of its own errors.

Margins about one schedule may rule out another that needs less, because it spares an uncertain pump or shares the
work between two. Here each schedule has its `own_margins`, and its own step error on top.
"""

import itertools
from collections.abc import Iterator
from contextlib import suppress
from typing import NamedTuple

import numpy as np
from scipy.special import ndtri

from formulations.common.aim import Aim
from formulations.common.arrays import Floats
from formulations.common.risk import UNCOUNTED
from formulations.pumping.chance.backoffs import NOTABLE_SHARE
from formulations.pumping.chance.limits import LimitGroups
from formulations.pumping.chance.uncertainty import Uncertainty
from formulations.pumping.hydraulics.newton import POWER_FACTOR
from formulations.pumping.problem.fine_steps import refine
from formulations.pumping.problem.own_margins import combine_effects
from formulations.pumping.problem.problem import Problem
from formulations.pumping.problem.steps import Batch
from stochopt.evaluation.batch_replay import replay_many
from stochopt.runtime.budget import Budget, OutOfBudget
from stochopt.solvers.bnb.solver import find_first_solution
from stochopt.solvers.contract import Solution
from stochopt.systems.pumping.outcome import Outcome, evaluate_solution

SPARED_POOLS = 3  # the most uncertain, each of which a first schedule does without
MAX_MOVES = 2_000  # that are costed at the mean, in each round
# Links times steps times parameter draws, for the moves whose margins are found.
LINK_STATES_A_ROUND = 3_000_000
MAX_ROUNDS = 30
ROUNDING = 1e-9  # of a tank's range
KICKS = 8  # further descents, each from a random move away from the best, where they are quick
MAX_KICKED_SETTINGS = 100


class _Judged(NamedTuple):
    shortfall: float
    """By how much it misses its own margins, as shares of the tanks' ranges, summed."""
    cost: float
    settings: Floats
    margins_m3: Floats


def list_extreme_laws(uncertainty: Uncertainty, aim: Aim) -> Floats:
    """By (draw, link, term): each parameter in turn at the aim's quantile, on either side."""
    moved = ndtri(max([aim.shared, *aim.own.values()])) * np.eye(uncertainty.parameters)
    return uncertainty.place_parameters(np.vstack([moved, -moved]))


class OwnErrorSearch:
    def __init__(
        self,
        problem: Problem,
        reference: Floats,
        laws: Floats | None = None,
        for_flows_m3: Floats | float = 0.0,
    ) -> None:
        """`problem` is within the margins `for_flows_m3` already. Without `laws`, only the step error is its own."""
        self._problem = problem
        self._fine = refine(problem, reference).problem
        self._for_flows_m3 = np.broadcast_to(for_flows_m3, problem.margins_m3.shape)[:, None]
        self._counted = ((LimitGroups.of(problem).levels != UNCOUNTED) & ~problem.safe_at_limit)[:, None]
        nominal = problem.network.loss_terms[None]
        laws = nominal if laws is None else laws
        changed = np.delete(laws != nominal, POWER_FACTOR, axis=2).any(axis=2)
        self._laws = np.vstack([nominal, laws[changed.any(axis=1)]])
        self._changed_links = changed[changed.any(axis=1)]
        self._rng = np.random.default_rng(0)

    def _simulate(self, schedules: Floats) -> Floats:
        """The volumes on the fine hydraulics, by (schedule, law, step, tank). The first law is the nominal one."""
        problem = self._fine
        laws = len(self._laws)
        volume_m3 = np.tile(problem.initial_m3, (problem.steps + 1, len(schedules), laws, 1))
        loss_terms = np.tile(self._laws, (len(schedules), 1, 1))
        for step, rows in enumerate(schedules.swapaxes(0, 1)):
            order = np.lexsort(rows.T)
            before_m3 = volume_m3[step, order].reshape(len(loss_terms), -1)
            batch = Batch(
                rows[order].repeat(laws, axis=0), before_m3, np.zeros((1, 0)), loss_terms=loss_terms
            )
            after_m3 = problem.simulator.advance(problem, step, batch).volume_m3
            volume_m3[step + 1, order] = after_m3.reshape(len(schedules), laws, -1)
        return np.moveaxis(volume_m3[1:], 0, 2)

    def _choose(self, schedules: Floats, to_beat: _Judged | None = None) -> _Judged | None:
        """The best of some schedules, if it is better: the nearest to its own margins, and of those the cheapest."""
        problem = self._problem
        runs = replay_many(problem, schedules)
        most_cost = to_beat.cost if to_beat and not to_beat.shortfall else np.inf
        rows = np.flatnonzero(runs.acceptable & (runs.cost < most_cost))
        affordable = LINK_STATES_A_ROUND // (problem.network.links * problem.steps * len(self._laws))
        if not len(rows := self._rng.permutation(rows)[: max(affordable, SPARED_POOLS + 2)]):
            return None
        volume_m3 = self._simulate(schedules[rows])
        towards = np.array([-1, 1])[:, None, None]
        moved_m3 = np.moveaxis(volume_m3[:, 1:] - volume_m3[:, :1], 1, -1)
        step_error_m3 = towards * (volume_m3[:, :1] - runs.volume_m3[rows, None])
        random_m3 = combine_effects(moved_m3, self._for_flows_m3).swapaxes(0, 1)
        margins_m3 = random_m3 * self._counted + step_error_m3
        limits_m3 = np.array([problem.calendar.floor_m3, problem.calendar.ceiling_m3])
        room_m3 = (towards * (limits_m3 - runs.volume_m3[rows, None])).clip(0)
        range_m3 = problem.max_m3 - problem.min_m3
        final_m3 = volume_m3[:, 0, -1]
        missed_end = np.maximum(problem.final_min_m3 - final_m3, final_m3 - problem.final_max_m3) / range_m3
        shortfall = ((margins_m3 - room_m3) / range_m3 - ROUNDING).clip(0).sum(axis=(1, 2, 3))
        shortfall += (missed_end - NOTABLE_SHARE).clip(0).sum(axis=1)
        k = int(np.lexsort([runs.cost[rows], shortfall])[0])
        best = _Judged(
            float(shortfall[k]),
            float(runs.cost[rows[k]]),
            schedules[rows[k]],
            margins_m3[k].clip(0, room_m3[k]),
        )
        return best if to_beat is None or best[:2] < to_beat[:2] else None

    def _list_moves(self, settings: Floats) -> Floats:
        """A pump-step more, fewer or elsewhere; two pumps that change places from a step on; two steps that do."""
        pumps = self._problem.network.pumps
        usual = self._problem.network.setting_range[:, 1]
        on, off = (
            [None, *map(tuple, np.argwhere((settings[:, :pumps] > 0) == runs))] for runs in (True, False)
        )
        pairs = self._rng.choice(len(on) * len(off), min(len(on) * len(off), MAX_MOVES), replace=False)
        swaps = list(
            itertools.product(range(len(settings)), map(list, itertools.combinations(range(pumps), 2)))
        )
        swaps = [swaps[k] for k in self._rng.permutation(len(swaps))[: MAX_MOVES // 4]]
        unlike = np.argwhere(np.triu((settings[:, None] != settings).any(axis=2)))
        unlike = self._rng.permutation(unlike)[: MAX_MOVES // 4]
        moves = np.tile(settings, (len(pairs) + len(swaps) + len(unlike), 1, 1))
        for moved, stop, start in zip(moves, *np.divmod(pairs, len(off)), strict=False):
            if cell := on[stop]:
                moved[cell] = 0.0
            if cell := off[start]:
                moved[cell] = usual[cell[1]]
        for moved, (step, two) in zip(moves[len(pairs) :], swaps, strict=False):
            moved[step:, two] = moved[step:, two[::-1]]
        for moved, steps in zip(moves[::-1], unlike, strict=False):
            moved[steps] = moved[steps[::-1]]
        return moves

    def _spare_uncertain_pools(self, reference: Floats, budget: Budget) -> list[Floats]:
        """For each of the pools that bring the reference most error, a schedule without it and within its margins."""
        problem = self._problem
        volume_m3 = self._simulate(reference[None])[0]
        effect = np.abs(problem.fill(volume_m3[1:]) - problem.fill(volume_m3[0])).max(axis=(1, 2))
        by_pool = [
            effect[self._changed_links[:, sum(pool.branches, ())].any(axis=1)].sum() for pool in problem.pools
        ]
        found = []
        for pool in np.argsort(by_pool)[::-1][: min(SPARED_POOLS, np.count_nonzero(by_pool))]:
            kept = [np.flatnonzero(modes.counts[:, pool] == 0) for modes in problem.modes]
            if not all(map(len, kept)):
                continue
            fewer = problem.with_modes(kept)
            first = find_first_solution(fewer, budget.renew()).settings
            if first is not None and (judged := self._choose(first[None])):
                within = fewer.with_margins(np.maximum(problem.margins_m3, judged.margins_m3))
                second = find_first_solution(within, budget.renew()).settings if judged.shortfall else None
                found.append(first if second is None else second)
        return found

    def _descend(self, start: Floats, budget: Budget) -> Iterator[_Judged]:
        better = self._choose(start[None]) or self._choose(self._list_moves(start))
        for _ in range(MAX_ROUNDS):
            if better is None:
                return
            yield better
            budget.check()
            better = self._choose(self._list_moves(better.settings), better)

    def run(self, starts: list[Floats], budget: Budget) -> Outcome | None:
        """The cheapest schedule found within its own margins, by descent from each start and from some more."""
        reached: list[_Judged] = []
        with suppress(
            OutOfBudget, ArithmeticError
        ):  # a drawn curve may leave some mode without a steady state
            for start in [*self._spare_uncertain_pools(starts[0], budget), *starts]:
                reached += self._descend(start, budget)
            for _ in range(KICKS if reached and starts[0].size <= MAX_KICKED_SETTINGS else 0):
                kicked = min(reached, key=lambda one: one[:2]).settings
                for _ in range(2):
                    kicked = self._rng.choice(self._list_moves(kicked))
                reached += self._descend(kicked, budget)
        if not reached or (best := min(reached, key=lambda one: one[:2])).shortfall:
            return None
        found = evaluate_solution(
            self._problem.with_margins(best.margins_m3), Solution(best.settings)
        ).with_fine_replay()
        return found if found.has_plan and not found.crosses_finely else None
