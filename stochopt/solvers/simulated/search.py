"""Beam search with large-neighbourhood and local search, on extended-period simulation. It proves nothing.

Each round samples a surrogate of the hydraulics about the incumbent, and solves an LP relaxation on it for water
values. One beam then searches all the modes, and others search random neighbourhoods of the incumbent. A local search
ends the round, and the next is wider.
"""

import itertools
import math
from collections.abc import Iterable, Iterator, Sequence

import numpy as np

from formulations.common.arrays import Bools, Floats
from formulations.pumping.problem.problem import Problem
from stochopt.runtime.budget import Budget
from stochopt.solvers.simulated.cost_to_go import HeuristicCostToGo, HeuristicWeights
from stochopt.solvers.simulated.incumbent import SimulatedIncumbent
from stochopt.solvers.simulated.local_search import LocalSearch
from stochopt.solvers.simulated.neighbourhoods import draw_neighbourhood, with_few_modes
from stochopt.solvers.simulated.seeds import round_own_operation
from stochopt.solvers.simulated.symmetry import SymmetryBreaking
from stochopt.solvers.simulated.tables import StepTables, follow_schedule
from stochopt.solvers.simulated.tank_groups import TankGroups
from stochopt.solvers.simulated.tree import SimulatedTree
from stochopt.solvers.simulated.water_values import LpRelaxation
from stochopt.solvers.tree.automata import SwitchingAutomata
from stochopt.solvers.tree.passes import run_beam
from stochopt.solvers.tree.sweep import PassResult

MIN_WIDTH = 30
FIRST_WIDTH = 250
MAX_WIDTH = 40_000
FIRST_LINK_NODES = 8_000  # a network of many links begins narrower
NEAR_PASSES = 5  # in a round
CHEAP_TABLES_WIDTH = 100  # from here on, new tables cost less than a beam
# Round by round, the range to which the tables' reference is held. Full tanks would hide what a pump does.
REFERENCE_FILLS = ((0.6, 0.6), (0.15, 0.75), (0.15, 0.85), (0.15, 0.65))
MAX_CANDIDATES = 100
MAX_TRIALS = 8  # of a pass's schedules in an unbroken run
IDLE_ROUNDS = 3  # so many wide rounds without a better schedule end the search
WIDE = 4_000
GRACE_S = 1.5  # past the time limit, for a simulation that has begun
FLOOR_CLEARANCE_M = 0.01
MIN_FREE_SHARE = 0.2  # a beam with few free steps can afford to be wider, by up to the inverse of this
NEAR_NARROWING = 4  # with few groups a round has several beams near the incumbent, so each is narrower
# From round to round. With many groups a beam gains less from width than from new tables.
GROWTH_WITH_FEW = 2
GROWTH_WITH_MANY = 1.08


def keep_clear_of_floors(problem: Problem) -> Problem:
    """A tank that is planned down to its last drop is empty to anyone who reads the levels."""
    clear_m3 = problem.network.volume_m3(np.full(problem.network.tanks, FLOOR_CLEARANCE_M))
    margins_m3 = problem.margins_m3.copy()
    margins_m3[0] = np.maximum(margins_m3[0], np.minimum(clear_m3, problem.initial_m3) - problem.min_m3)
    return problem.with_margins(margins_m3)


class SimulatedSearch:
    """One run of the search on simulated steps, with its incumbent. Its costs leave out the peak charge."""

    def __init__(
        self,
        problem: Problem,
        budget: Budget,
        gap: float = 0.0,
        quiet: bool = False,
        seeds: Sequence[Floats] = (),
        confirms: bool = True,
    ) -> None:
        """It begins from the best of the schedules `seeds`, or failing those from the file's own operation."""
        simulator = problem.simulator.replace(checkpoint=budget.extend(GRACE_S).check)
        self._problem = problem = with_few_modes(keep_clear_of_floors(problem.replace(simulator=simulator)))
        self._budget = budget
        self._gap = gap
        self._quiet = quiet
        self._automata = SwitchingAutomata(problem)
        self._symmetry = SymmetryBreaking(problem)
        self._rng = np.random.default_rng(budget.seed)
        self.incumbent = SimulatedIncumbent(problem, confirms)
        self._local_search = LocalSearch(problem, self._automata, self.incumbent, budget)
        self._passes = 0
        self._seeds = seeds

    @property
    def best(self) -> PassResult:
        return self.incumbent.found if self.incumbent.keeps_limits else PassResult()

    @property
    def lower(self) -> float:
        """What a search over peaks takes for a bound. It is only a belief."""
        return self.best.cost - self._gap * abs(self.best.cost) if self.incumbent.keeps_limits else math.inf

    def _run_pass(
        self, relaxation: LpRelaxation, available: Bools, width: int, weights: HeuristicWeights
    ) -> None:
        incumbent = self.incumbent
        budget = self._budget
        heuristic = HeuristicCostToGo(
            relaxation, self._automata, available & self._problem.modes_in_service, weights, budget
        )
        tree = SimulatedTree(heuristic, self._symmetry, width, incumbent.unbalanced, budget)
        self._passes += 1
        beam = run_beam(tree, heuristic, math.inf, width, by_rule_states=True)
        score = beam.nodes.cost
        candidates = (
            (beam.trace_modes(k), score[k]) for k in np.argsort(score)[: MAX_CANDIDATES * beam.is_complete]
        )
        hopeful = (chosen for chosen, own in candidates if incumbent.might_lose_to(chosen, own))
        for chosen in itertools.islice(hopeful, MAX_TRIALS):
            if incumbent.offer(chosen) and incumbent.keeps_limits and not self._quiet:
                budget.found(self.best.cost)
            budget.check()
        if not self._quiet:
            budget.progress(
                "Searching: "
                + (f"cost {self.best.cost:,.2f}" if incumbent.keeps_limits else "no schedule yet")
            )

    def _offer(self, seeds: Iterable[Floats]) -> bool:
        """Returns whether one of them has become the incumbent, within the limits."""
        taken = False
        for settings in seeds:
            chosen = self._problem.find_modes(settings)
            if self._local_search.keeps_switching_rules(chosen) and not self.incumbent.has_tried(chosen):
                taken |= self.incumbent.offer(chosen) and self.incumbent.keeps_limits
            if self._budget.spent:
                break
        return taken

    def _offer_seeds(self) -> None:
        if not self._offer(self._seeds):
            self._offer(round_own_operation(self._problem))
        if self.incumbent.keeps_limits and not self._quiet:
            self._budget.found(self.best.cost)

    def descend(self) -> Iterator[bool]:
        """The local search alone. It pauses after each sample of changes."""
        for gained in self._local_search.descend():
            if gained and self.incumbent.keeps_limits and not self._quiet:
                self._budget.found(self.best.cost)
                self._budget.progress(f"Searching: cost {self.best.cost:,.2f}")
            yield False

    def _work(self) -> Iterator[bool]:
        """It pauses after each pass, and says if a round has ended."""
        problem = self._problem
        incumbent = self.incumbent
        rng = self._rng
        self._offer_seeds()
        yield False
        if not problem.network.tanks:  # nothing ties its steps together but the switching rules
            yield from self.descend()
            return
        one_pump_each = np.tile([min(1, len(modes) - 1) for modes in problem.modes], (problem.steps, 1))
        groups = TankGroups(problem, problem.look_up_settings(one_pump_each)[0])
        idle_rounds = 0
        width = int(np.clip(FIRST_LINK_NODES // problem.network.links, MIN_WIDTH, FIRST_WIDTH))
        # With many groups, a beam cannot do without their dynamic programmes.
        few_groups = len(groups) <= 2
        for round_, fills in enumerate(itertools.cycle(REFERENCE_FILLS)):
            before = incumbent.score
            reference = follow_schedule(problem, incumbent.modes if round_ else one_pump_each, *fills)
            relaxation = LpRelaxation(
                StepTables(problem, groups, reference, self._budget), incumbent.step_cost, self._budget
            )
            weights = HeuristicWeights.draw(rng) if few_groups and round_ else HeuristicWeights()
            self._run_pass(relaxation, problem.modes_in_service, width, weights)
            yield False
            for _ in range(NEAR_PASSES if few_groups or width < CHEAP_TABLES_WIDTH else 1):
                available = draw_neighbourhood(problem, incumbent.modes, rng)
                free_share = max((available.sum(axis=1) > len(problem.modes)).mean(), MIN_FREE_SHARE)
                near_width = max(width / (NEAR_NARROWING if few_groups else 1), MIN_WIDTH) / free_share
                self._run_pass(relaxation, available, round(near_width), HeuristicWeights.draw(rng))
                yield False
            if round_:  # in the first, the next round's beams gain more, and sooner
                yield from self.descend()
            if incumbent.score < before:
                idle_rounds = 0
            elif width >= WIDE:
                idle_rounds += 1
            if idle_rounds == IDLE_ROUNDS:
                return
            yield True
            width = min(round(width * (GROWTH_WITH_FEW if few_groups else GROWTH_WITH_MANY)), MAX_WIDTH)

    def run(self, rounds: float = math.inf, first_only: bool = False) -> bool:
        """Go on for that many rounds, or until OutOfBudget is raised. Returns whether no more can be done."""
        for round_ended in self._work():
            rounds -= round_ended
            if rounds <= 0 or (first_only and self.incumbent.keeps_limits and self._passes):
                return False
        return True
