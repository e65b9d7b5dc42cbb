"""A genetic algorithm on EPANET, as the usual method to compare with. It needs pymoo.

It gets what `bnb` gets: the same limits, the same compiled calls to the toolkit, and all cores. A schedule is one
bit for each pump and step. Those that keep the limits without a warning of EPANET's rank before the rest.
"""

from typing import Any

import numpy as np
from pymoo.algorithms.soo.nonconvex.ga import GA
from pymoo.core.problem import Problem as Objective
from pymoo.operators.crossover.pntx import TwoPointCrossover
from pymoo.operators.mutation.bitflip import BitflipMutation
from pymoo.operators.sampling.rnd import BinaryRandomSampling
from pymoo.optimize import minimize

from formulations.common.arrays import Bools, Floats
from formulations.common.compiled import CORES, map_in_parallel
from formulations.pumping.problem.problem import Problem
from formulations.pumping.problem.steps import Batch
from formulations.pumping.problem.switching import list_stated_rules
from stochopt.evaluation.replay import replay
from stochopt.solvers.simulated.search import keep_clear_of_floors
from stochopt.solvers.simulated.tree import measure_violations

POPULATION = 200


class _Schedules(Objective):  # type: ignore[misc]
    def __init__(self, problem: Problem) -> None:
        super().__init__(n_var=problem.steps * problem.network.pumps, n_ieq_constr=1, xl=0, xu=1, vtype=bool)
        self._problem = problem
        self.evaluations = 0
        self.best: Floats | None = None
        self._best_cost = np.inf

    def _scores(self, settings: Floats) -> Floats:
        """The cost and the breach of each schedule, given by (schedule, step, pump)."""
        problem = self._problem
        count = len(settings)
        volume_m3, valves = (
            np.tile(row, (count, 1)) for row in (problem.initial_m3, problem.simulator.initial_valves)
        )
        cost, breach = np.zeros((2, count))
        for step in range(problem.steps):
            order = np.lexsort(settings[:, step].T)  # EPANET converges fastest from a like state
            after = problem.simulator.advance(
                problem, step, Batch(settings[order, step], volume_m3[order], valves[order])
            )
            volume_m3[order] = after.volume_m3
            valves[order] = after.valves
            cost[order] += after.states.power_kw @ problem.cost_per_kw[step]
            breach[order] += measure_violations(
                problem, step, after.volume_m3, after.peak_kw, after.states.faults
            )
            breach[order] += 0.1 * (after.states.faults > 0)
        for rule in list_stated_rules(problem.case):
            if rule.max_starts is not None:
                starts = [
                    rule.count_starts(counts) for counts in settings[..., rule.pumps].sum(axis=2).astype(int)
                ]
                breach += 0.1 * np.maximum(np.array(starts) - rule.max_starts, 0)
        return np.column_stack([cost, breach])

    def _evaluate(self, bits: Bools, out: dict[str, Any], *_: Any, **__: Any) -> None:
        settings = bits.reshape(len(bits), -1, self._problem.steps).transpose(0, 2, 1).astype(float)
        cost, breach = np.vstack(
            map_in_parallel(self._scores, np.array_split(settings, min(CORES, len(bits))))
        ).T
        out["F"] = cost
        out["G"] = breach
        self.evaluations += len(bits)
        for row in np.argsort(np.where(breach > 0, np.inf, cost))[:3]:
            if breach[row] == 0 and cost[row] < self._best_cost:
                run = replay(self._problem, settings[row])
                if run.acceptable and run.epanet and not run.epanet.warnings and run.cost < self._best_cost:
                    self.best = settings[row]
                    self._best_cost = run.cost


def evolve(problem: Problem, seconds: float, seed: int) -> tuple[Floats | None, int]:
    """The best schedule that an unbroken run of EPANET confirms, and how many were tried."""
    schedules = _Schedules(keep_clear_of_floors(problem))
    method = GA(
        POPULATION, sampling=BinaryRandomSampling(), crossover=TwoPointCrossover(), mutation=BitflipMutation()
    )
    minimize(schedules, method, ("time", seconds), seed=seed)
    return schedules.best, schedules.evaluations
