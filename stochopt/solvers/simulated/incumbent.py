"""The incumbent of the search on simulated steps: the best schedule so far, as an unbroken simulation shows it.

EPANET's answer depends a little on the flows that it starts from, and tanks that fill up can magnify that. So
what a beam has found, step by step and from other nodes' flows, is only a candidate.
"""

import math
from contextlib import suppress

import numpy as np

from formulations.common.arrays import Ints, find_first
from formulations.pumping.hydraulics.newton import DIVERGED
from formulations.pumping.problem.dynamics import simulate
from formulations.pumping.problem.own_operation import Unbalanced
from formulations.pumping.problem.problem import Problem
from stochopt.evaluation.operation import measure_excess
from stochopt.evaluation.replay import replay
from stochopt.runtime.budget import OutOfBudget
from stochopt.solvers.simulated.tree import count_penalty_steps, measure_violations
from stochopt.solvers.tree.sweep import PassResult

MIN_GAIN = 1e-6


class SimulatedIncumbent:
    """The best schedule so far, be it within the limits or only the nearest to them.

    It begins as the schedule that runs every pump, so that even a short search has something to show.
    """

    def __init__(self, problem: Problem, confirms: bool) -> None:
        """If it `confirms`, a schedule counts only once the evaluator has accepted it."""
        self._confirms = confirms
        self._problem = problem
        self._sizes = [len(modes) for modes in problem.modes]
        self._tried: set[bytes] = set()
        running = (problem.available(m.settings) * (1 + m.settings.sum(axis=1)) for m in problem.modes)
        self.modes: Ints = np.column_stack([by_mode.argmax(axis=1) for by_mode in running])
        self.step_cost = 1.0
        """Roughly that of running everything for one step."""
        self.score = math.inf
        """The cost without the peak charge, with penalties on violations and warnings."""
        self.keeps_limits = False
        self.found = PassResult()
        self.unbalanced: set[tuple[int, int]] = set()
        """The steps and choices of modes at which EPANET has failed."""
        with suppress(OutOfBudget):
            self._begin()

    def _begin(self) -> None:
        problem = self._problem
        run = simulate(problem, problem.build_schedule(self.modes))
        pump_cost_per_kw = np.abs(problem.cost_per_kw[:, problem.network.tariff_of]).mean()
        self.step_cost = (
            float(run.peak_kw[0] * pump_cost_per_kw + abs(run.water_cost[0]) / problem.steps) or 1.0
        )
        if not run.faults.any():  # else its full tanks may take turns for ever
            self.offer(self.modes)

    def has_tried(self, chosen: Ints) -> bool:
        return chosen.tobytes() in self._tried

    def might_lose_to(self, chosen: Ints, score: float) -> bool:
        return not self.has_tried(chosen) and score < self.score - MIN_GAIN * abs(score)

    def offer(self, chosen: Ints) -> bool:
        """Simulate a candidate, and return whether it becomes the incumbent."""
        problem = self._problem
        settings = self._problem.build_schedule(chosen)
        run = simulate(problem, settings, details=bool(problem.path_rules))
        self._tried.add(chosen.tobytes())
        faults = run.faults.T
        violation = np.array(
            [
                measure_violations(problem, t, run.volume_m3[:, t], run.step_peak_kw[:, t], at)
                for t, at in enumerate(faults)
            ]
        )
        if problem.path_rules:
            excess = measure_excess(problem, settings[None], run)
            violation[0] += (excess.any(axis=2) + problem.path_rules.weigh(excess)).sum()
        if (step := find_first(faults & DIVERGED)) is not None:
            if problem.simulator.may_be_damped and not self.keeps_limits:
                raise Unbalanced
            self.unbalanced.add((step, int(np.ravel_multi_index(chosen[step], self._sizes))))
        cost = float(run.cost[0] - run.peak_charge[0])
        keeps_limits = not violation.any()
        score = cost + self.step_cost * float(count_penalty_steps(violation, faults).sum())
        if (not keeps_limits, score) >= (not self.keeps_limits, self.score):
            return False
        if keeps_limits and self._confirms and not replay(problem, settings).acceptable:
            return False
        self.modes = chosen
        self.found = PassResult(settings, cost)
        self.score = score
        self.keeps_limits = keeps_limits
        return True
