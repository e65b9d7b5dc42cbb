"""The optional last stage, which frees switch times from the case's steps."""

import math
from contextlib import suppress

import numpy as np

from formulations.common.timeline import MAX_STEPS, describe_duration
from formulations.pumping.problem.problem import Problem
from stochopt.evaluation.replay import replay
from stochopt.runtime.budget import Budget, OutOfBudget
from stochopt.solvers.capabilities import OFF_GRID
from stochopt.solvers.contract import Solution, Solver
from stochopt.solvers.off_grid.switch_times import TimedSchedule, move_switch_times
from stochopt.solvers.simulated.search import SimulatedSearch

FINE_STEP_S = 900
FINEST_SIMULATED_STEP_S = 300
# Of the time that is left, so that each later stage has some.
SIMULATED_GRID_SHARE = 0.4
ONLY_GRID_SHARE = 0.7
COARSE_GRID_SHARE = 0.2
FINE_GRID_SHARE = 0.8


def _refine_grid(problem: Problem, least_s: int = FINE_STEP_S) -> Problem | None:
    """The problem on equal steps of that length or just over, if its own are longer.

    A search follows the rules with a memory, and the risk of prices, by the case's own steps alone.
    """
    if problem.path_rules or problem.price_risk:
        return None
    step_s = int(problem.step_s[0])
    most = min(step_s // least_s, MAX_STEPS // problem.steps)
    parts = max((k for k in range(2, most + 1) if step_s % k == 0), default=None)
    return None if parts is None else problem.with_equal_substeps(parts)


class OffGrid(Solver):
    """Solves on the grid and moves the switch times. Moving adds no runs, so `bnb` also searches a finer grid."""

    _capability = OFF_GRID
    _first: Solver

    def __init__(self, first: Solver) -> None:
        self._first = first

    def _solve_on_finer_grids(self, problem: Problem, budget: Budget) -> Solution:
        """On simulated steps there are no slopes to move switch times by. Each finer grid begins from the last."""
        best = first = self._first.solve(problem, budget.share(SIMULATED_GRID_SHARE))
        grid = problem
        for left, least_s in zip((2, 1), (FINE_STEP_S, FINEST_SIMULATED_STEP_S), strict=True):
            if (finer := _refine_grid(problem, least_s)) is None or finer.steps <= grid.steps:
                continue
            rows = np.searchsorted(grid.boundaries_s, finer.boundaries_s[:-1] + finer.step_s / 2) - 1
            seeds = [] if best.settings is None else [best.settings[rows]]
            held = (
                finer.with_peaks_held(replay(finer, seeds[0])._step_peak_kw * (1 + 1e-9)) if seeds else finer
            )
            search = SimulatedSearch(held, budget.share(1 / left), seeds=seeds)
            with suppress(OutOfBudget):
                search.run()
            cost = math.inf if best.settings is None else replay(grid, best.settings).cost
            if search.best.settings is not None and replay(finer, search.best.settings).cost < cost:
                grid = finer
                best = Solution(search.best.settings, notes=first.notes, boundaries_s=finer.boundaries_s)
        if best is first:
            return first.without_proof().with_notes(
                "Switching between the steps was not found to gain anything."
            )
        return best.with_notes(f"The pumps switch on a grid of {describe_duration(grid.step_s[0])}.")

    def solve(self, problem: Problem, budget: Budget) -> Solution:
        if problem.case.extended_period:
            return self._solve_on_finer_grids(problem, budget)
        finer = _refine_grid(problem) if self._first._is_the_search and not self._first._first else None
        finer = None if finer is None or self._first.unsupported(finer) else finer
        first = self._first.solve(problem, budget.share(COARSE_GRID_SHARE if finer else ONLY_GRID_SHARE))
        grids = [(problem, first.settings)]
        if finer:
            grids.append((finer, self._first.solve(finer, budget.share(FINE_GRID_SHARE)).settings))
        starts = [
            (grid, TimedSchedule(grid.boundaries_s, settings, replay(grid, settings).cost))
            for grid, settings in grids
            if settings is not None
        ]
        if not starts:  # a proof for the grid says nothing of the times between
            return Solution(None, notes=first.notes)
        best = move_switch_times(*min(starts, key=lambda start: start[1].cost), budget)
        on_grid = (
            "none was found" if first.settings is None else f"the best found costs {starts[0][1].cost:,.2f}"
        )
        note = f"Switch times are free, so no bound applies. With switches only between steps, {on_grid}."
        return Solution(best.settings, notes=(*first.notes, note), boundaries_s=best.boundaries_s)
