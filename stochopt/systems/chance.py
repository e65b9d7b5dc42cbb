"""From a system to a validated plan: margins, solve, Monte Carlo on fresh samples, and again if need be."""

import math
from dataclasses import dataclass, replace
from itertools import chain
from typing import Any

import numpy as np
from scipy.special import ndtri

from formulations.arrays import Floats, Ints
from formulations.compiled import clock_s
from stochopt.budget import Budget
from stochopt.parallel import in_order
from stochopt.simulation.monte_carlo import CONFIDENCE, Validation, verdict
from stochopt.systems.contract import Answer, System, Trial

MOST_ROUNDS = 8
BATCH_VALUES = 1_000_000
LANES = 8  # each keeps one running tally, so memory does not grow with the samples


@dataclass(frozen=True)
class ChancePlanner:
    system: System[Any]
    samples: int
    seed: int

    def validate(
        self, trial: Trial, seed: np.random.SeedSequence, confidence: float = CONFIDENCE
    ) -> Validation:
        size = int(np.clip(BATCH_VALUES // self.system.random_limits, 10, 5_000))
        counts = np.diff([*range(0, self.samples, size), self.samples]).tolist()
        batches = list(zip(counts, seed.spawn(len(counts)), strict=True))

        def run(lane: int) -> tuple[Ints, int, list[Floats]]:
            tally, failed, costs = np.zeros((), int), 0, []
            for count, own_seed in batches[lane::LANES]:
                crossed, cost = trial.run(count, np.random.default_rng(own_seed))
                tally = tally + crossed.sum(axis=0)
                failed += int(crossed.reshape(count, -1).any(axis=1).sum())
                costs.append(cost)
            return tally, failed, costs

        tallies, failed, costs = zip(*in_order(run, range(LANES), threads=True), strict=True)
        crossings = np.asarray(sum(tallies))
        weakest = trial.limit_name(*map(int, np.unravel_index(crossings.argmax(), crossings.shape)))
        risk = self.system.case.risk
        return verdict(risk, crossings, sum(failed), np.concatenate([*chain(*costs)]), confidence, weakest)

    def aim(self, confidence: float = CONFIDENCE) -> float:
        """So far above alpha that the interval's lower end clears it, even at the unluckiest of the limits."""
        risk = self.system.case.risk
        shares = 1 if risk.kind == "joint" else self.system.random_limits
        standard_errors = ndtri((1 + confidence) / 2) + ndtri(1 - 0.05 / shares)
        buffer = standard_errors * math.sqrt(risk.alpha * (1 - risk.alpha) / self.samples)
        return float(risk.alpha + min(buffer, 0.9 * (1 - risk.alpha)))

    def _widened(self, solver: str, budget: Budget, probability: float, cut: float) -> tuple[Answer, float]:
        """With each limit's risk cut by that factor, or by less if that leaves no plan; and the new probability."""
        for factor in (cut, cut**0.75, cut**0.5):
            raised = 1 - (1 - probability) * factor
            answer = self.system.solve(solver, budget.share(0.7), raised)
            if answer.cost is not None or budget.spent:
                break
        return answer, raised

    def plan(self, solver: str, budget: Budget) -> Answer:
        system, probability = self.system, self.aim()
        answer = system.solve(solver, budget.share(0.7), probability)
        # Only the margins for alpha itself can prove anything, however little time is left.
        if answer.infeasible or (answer.cost is None and not budget.spent):
            probability = system.case.risk.alpha
            answer = system.solve(solver, budget, probability)
        for round_, seed in enumerate(np.random.SeedSequence(self.seed).spawn(MOST_ROUNDS)):
            if answer.trial is None:
                return answer
            budget.progress(f"Simulating {self.samples:,} scenarios")
            # Halving the error rate each round keeps the chance of any false "holds" under about 5%.
            began_s, confidence = clock_s(), 1 - (1 - CONFIDENCE) / 2**round_
            found = self.validate(answer.trial, seed, confidence)
            budget = replace(budget, deadline_s=budget.deadline_s + clock_s() - began_s)
            answer = replace(answer, validation=found)
            if found.holds:
                note = f"The margins were widened {round_} time(s), to {probability:.6g} for each limit."
                return answer.noting(note) if round_ else answer
            if budget.spent or round_ == MOST_ROUNDS - 1:
                break
            # The logarithm of a reliability is about proportional to the risk that each limit is given.
            wanted = math.log(self.aim((1 + confidence) / 2))
            reached = math.log(np.clip(found.reliability.estimate, 1 / self.samples, 1 - 1e-12))
            wider, probability = self._widened(solver, budget, probability, min(wanted / reached, 0.9))
            if wider.cost is None:
                cause = f" {wider.diagnosis.message}" if wider.diagnosis else ""
                return answer.noting(f"No plan was found within wider margins.{cause}")
            answer = wider
        return answer.noting("Time or rounds ran out before the margins were wide enough.")
