"""The best schedule so far, as an unbroken run shows it.

EPANET's answer depends a little on the flows that it starts from, and tanks that fill up can magnify that. So
what a beam has found, step by step and from other nodes' flows, is only a candidate.
"""

import math

import numpy as np

from formulations.arrays import Ints
from formulations.pumping.dynamics import simulate
from formulations.pumping.newton import DIVERGED
from formulations.pumping.problem import Problem
from stochopt.simulation.replay import replay
from stochopt.solvers.bnb.passes import Found
from stochopt.solvers.bnb.stepped.tree import breaches, penalty_steps

LEAST_GAIN = 1e-6


class Leader:
    """It begins as the schedule that runs every pump, so that even a short search has something to show."""

    def __init__(self, problem: Problem) -> None:
        self._problem, self._sizes = problem, [len(modes) for modes in problem.modes]
        self._tried: set[bytes] = set()
        running = (problem.available(m.settings) * (1 + m.settings.sum(axis=1)) for m in problem.modes)
        self.modes: Ints = np.column_stack([by_mode.argmax(axis=1) for by_mode in running])
        run = simulate(problem, problem.schedule_of(self.modes))
        pump_cost_per_kw = np.abs(problem.cost_per_kw[:, problem.network.tariff_of]).mean()
        self.step_cost = float(run.peak_kw[0] * pump_cost_per_kw) or 1.0
        """Roughly that of running everything for one step."""
        self.score, self.keeps_limits, self.found = math.inf, False, Found()
        """The score is the cost with a price on breaches and warnings. Both leave out the peak charge."""
        self.unbalanced: set[tuple[int, int]] = set()
        """The steps and choices of modes at which EPANET has failed."""
        if not run.faults.any():  # else its full tanks may take turns for ever
            self.offer(self.modes)

    def might_lose_to(self, chosen: Ints, score: float) -> bool:
        return chosen.tobytes() not in self._tried and score < self.score - LEAST_GAIN * abs(score)

    def offer(self, chosen: Ints) -> bool:
        """Returns whether it takes the lead."""
        problem, settings = self._problem, self._problem.schedule_of(chosen)
        run = simulate(problem, settings)
        self._tried.add(chosen.tobytes())
        faults = run.faults.T
        breach = np.array(
            [breaches(problem, t, run.volume_m3[:, t], run.peak_kw, at) for t, at in enumerate(faults)]
        )
        for step in np.flatnonzero(faults & DIVERGED)[:1].tolist():
            self.unbalanced.add((step, int(np.ravel_multi_index(chosen[step], self._sizes))))
        cost, keeps_limits = float(run.cost[0] - run.peak_charge[0]), not breach.any()
        score = cost + self.step_cost * float(penalty_steps(breach, faults).sum())
        if (not keeps_limits, score) >= (not self.keeps_limits, self.score):
            return False
        if keeps_limits and not replay(problem, settings).acceptable:
            return False
        self.modes, self.found = chosen, Found(settings, cost)
        self.score, self.keeps_limits = score, keeps_limits
        return True
