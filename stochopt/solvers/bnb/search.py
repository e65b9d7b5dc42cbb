"""Branch-and-bound with iterative widening.

Each round refines the lower bound on the cost-to-go, runs beam searches that this bound guides to improve the
incumbent, and then tries to prove it optimal by a breadth-first pass. The width doubles from round to round, until
the gap is closed or the budget is spent.
"""

import itertools
import math
from collections.abc import Callable, Iterator
from contextlib import suppress

from formulations.common.arrays import Floats
from formulations.pumping.problem.dynamics import simulate
from formulations.pumping.problem.power_ranges import find_step_cost_ranges
from formulations.pumping.problem.problem import Problem
from stochopt.evaluation.gap import OPTIMALITY_GAP, compute_relative_gap
from stochopt.runtime.budget import Budget, OutOfBudget
from stochopt.solvers.bnb.bounds.refinement import AggregationBounds, choose_bounds
from stochopt.solvers.bnb.restricted_modes import RestrictedModes
from stochopt.solvers.stations.search import StationSearch
from stochopt.solvers.stations.tables import can_tabulate, count_stations
from stochopt.solvers.tree.automata import SwitchingAutomata
from stochopt.solvers.tree.passes import CostToGo, run_beam, run_extremes_pass, run_proof_pass
from stochopt.solvers.tree.penalties import RankPenalty
from stochopt.solvers.tree.sweep import PassResult
from stochopt.solvers.tree.trackers.choice import make_tree
from stochopt.solvers.tree.tree import Tree
from stochopt.solvers.tree.water_values import WaterValues, compute_water_values

FIRST_WIDTH = 400
FIRST_CHILDREN = 1_600_000
QUICK_WIDTHS = (12, 32, 100)
PENALISED_BEAMS = 4  # in the first round, and one fewer in each later one
EXTREMES_PASSES = 3  # each twice as wide as the last, for as long as they gain
EXTREMES_CELLS = 500  # of each tank's range
FEW_CHOICES = 300  # with more configurations, the search begins on a restricted set of modes
MAX_CHOICES = 100_000
MAX_LAYER_BYTES = 150_000_000  # the children of one step, before they are merged
MAX_STORED_NODES = 20_000_000
MIN_WIDTH = 20
RESTRICTED_ROUNDS = 3  # on each restricted set of modes, which gives schedules but no proof
RESTRICTED_GROWTH = 4  # from one such set to the next
IDLE_ROUNDS = 2
FRUITLESS_ROUNDS = 5
MIN_STATIONS = 3  # of two, either is most of the network, and the beams do better
MAX_STATION_ROUNDS = 4  # after each round of the tree
PROOF_SLACK = 0.1  # of the gap: a proof need not follow nodes that could gain less


def has_convex_bound(problem: Problem) -> bool:
    """A step that a cut-out shortens is a mix of two modes, unless the one with those pumps stopped is ruled out."""
    if not problem.cut_outs:
        return True
    has_limits = problem.case.rules.conditions or len(problem.stated_limits)
    feeds_junctions = problem.injection_m3s[:, problem.network.tanks :].any()
    stops_whole_zones = all(
        len(set(own.stops[zone.switches])) <= 1 for own in problem.cut_outs for zone in problem.zones
    )
    return stops_whole_zones and not (has_limits or feeds_junctions)


def list_widths(tree: Tree) -> Iterator[int]:
    problem = tree.problem
    child_bytes = 32 + 8 * problem.network.tanks + 4 * len(tree.automata.states)
    widest = min(2 * MAX_LAYER_BYTES // child_bytes // problem.choices, MAX_STORED_NODES // problem.steps)
    widest = int(
        min([widest, *(tracker.max_width for tracker in tree.trackers)]) // math.isqrt(tree.strata) ** 2
    )
    width = max(min(FIRST_WIDTH, FIRST_CHILDREN // problem.choices // problem.steps), MIN_WIDTH)
    while width < widest:
        yield width
        width *= 2
    yield max(widest, MIN_WIDTH)


def _has_settled(costs: list[float]) -> bool:
    """Whether the last rounds have gained nothing to speak of. Under a joint constraint few gaps ever close."""
    if len(costs) <= (IDLE_ROUNDS if costs[-1] < math.inf else FRUITLESS_ROUNDS):
        return False
    return costs[-1] == math.inf or compute_relative_gap(costs[-1 - IDLE_ROUNDS], costs[-1]) <= OPTIMALITY_GAP


class Search:
    """One run of the branch-and-bound, with its incumbent `best` and its bound `lower`."""

    counts_peaks = False
    """Whether its costs include the charges on peaks."""
    find_start: Callable[[], PassResult] | None = None
    """Another method's schedule. It is asked for first where the tree is slow to find one, and else after a round."""

    def __init__(
        self, problem: Problem, budget: Budget, gap: float = OPTIMALITY_GAP, quiet: bool = False
    ) -> None:
        self._problem = problem
        self._budget = budget
        self._gap = gap
        self._quiet = quiet
        self.best = PassResult()
        self.lower = -math.inf
        self._last_bound: tuple[Problem, CostToGo] | None = None
        self._stations: StationSearch | None = None
        self._highest_cost = float(find_step_cost_ranges(problem)[1].sum())
        self._highest_cost += problem.steps * sum(pump.cost_per_start for pump in problem.case.pumps)

    @property
    def closed(self) -> bool:
        if self.best.settings is None:
            return self.lower == math.inf
        return compute_relative_gap(self.best.cost, self.lower) <= self._gap

    @property
    def nearest(self) -> Floats | None:
        """If no schedule has been found, one that comes near to keeping the limits."""
        return self._stations.nearest if self._stations and self.best.settings is None else None

    def _note(self, found: PassResult, proves: bool = True) -> None:
        if found.cost < self.best.cost:
            self.best = found
            if not self._quiet:
                self._budget.found(found.cost)
        if proves:  # a bound above the cost of running everything leaves no schedule at all
            bound = math.inf if found.bound > 1.001 * self._highest_cost + 1e-6 else found.bound
            self.lower = max(self.lower, bound)
        best = f"cost {self.best.cost:,.2f}" if self.best.settings is not None else "no schedule yet"
        if not self._quiet:
            proved = f", bound {self.lower:,.2f}" if self.lower > -math.inf else ""
            self._budget.progress(f"Searching: {best}{proved}")

    def _take_start(self) -> None:
        if find_start := self.find_start:
            self.find_start = None
            self._note(find_start(), proves=False)

    def _is_short_of_starts(self) -> bool:
        """Whether start limits seem to bind: no schedule has been found, or the best uses up some limit."""
        settings = self.best.settings
        return any(
            settings is None
            or rule.count_starts((settings[:, list(rule.pumps)] > 0).sum(axis=1)) == rule.max_starts
            for rule in self._problem.switching_rules
            if rule.max_starts is not None
        )

    def _run_quick_beams(self, tree: Tree, water_value: Floats) -> None:
        """With one or two tanks the value of the water guides a narrow beam well, long before a bound is ready."""
        for width in QUICK_WIDTHS:
            beam = run_beam(tree, lambda at, n: -n.volume_m3 @ water_value[at - 1], math.inf, width, False)
            self._note(beam.find_cheapest())

    def _try_to_prove(self, tree: Tree, bound: CostToGo, width: int) -> None:
        slack = 0.0 if self.best.settings is None else PROOF_SLACK * self._gap * abs(self.best.cost)
        self._note(run_proof_pass(tree, bound, self.best.cost - slack, width))

    def _run_cycle(self, stations: StationSearch, rounds: int, heated: bool) -> Iterator[bool]:
        for best in stations.run_cycle(rounds, heated):
            self._note(best, proves=False)
            yield False

    def _replan_stations(self, values: WaterValues, round_: int) -> Iterator[bool]:
        """Where stations are few, this only adds to the beams: it improves their best, or finds one where they fail."""
        problem = self._problem
        if problem.network.tanks <= 2 or count_stations(problem) < MIN_STATIONS or not can_tabulate(problem):
            return
        if self._stations is None:
            self._stations = StationSearch(problem, SwitchingAutomata(problem), self._budget, with_peak=False)
            self._stations.set_water_values(values.per_m3)
            self._stations.build()
        if self.best.settings is not None and self.best.cost < self._stations.best.cost:
            self._stations.start_from(self.best.settings)
        if self._stations.has_plan:
            yield from self._run_cycle(self._stations, min(round_ + 1, MAX_STATION_ROUNDS), heated=round_ > 0)

    def _run_passes(
        self, problem: Problem, rounds: float = math.inf, values: WaterValues | None = None
    ) -> Iterator[bool]:
        """Search `problem`, which may lack some modes. It pauses after each piece, and says if a round has ended."""
        tree = make_tree(problem, self._budget)
        whole = problem.choices == self._problem.choices
        values = values or compute_water_values(problem, self._budget)
        few_tanks = problem.network.tanks <= 2
        if few_tanks and self.best.settings is None:
            self._run_quick_beams(tree, values.per_m3)
            yield False
        bounds = choose_bounds(tree, values)
        by_start_count = False
        attempts = itertools.count()
        costs = []
        for round_, width in enumerate(list_widths(tree)):
            costs.append(self.best.cost)
            if round_ >= rounds or (problem.joint_constraint and few_tanks and _has_settled(costs)):
                return
            bound = bounds.refine(width)
            self._last_bound = problem, bound
            self._note(PassResult(bound=float(bound(0, tree.root())[0])), whole)
            yield False
            for _ in range(0 if few_tanks else max(PENALISED_BEAMS - round_, 1)):
                penalty = RankPenalty.draw(values.per_m3, next(attempts))
                self._note(
                    run_beam(tree, bound, self.best.cost, width, False, penalty=penalty).find_cheapest()
                )
                yield False
            # Every third round merges in the other way, which suits some problems better.
            by_rule_states = bounds.by_rule_states != (round_ % 3 == 2)
            self._note(
                run_beam(tree, bound, self.best.cost, width, by_rule_states, by_start_count).find_cheapest()
            )
            if (
                isinstance(bounds, AggregationBounds)
                and not by_start_count
                and (by_start_count := self._is_short_of_starts())
            ):
                bounds.remember_starts()
            yield False
            if whole:
                self._try_to_prove(tree, bound, width)
                yield False
            yield from self._replan_stations(values, round_)
            yield True

    def _work(self) -> Iterator[bool]:
        problem = self._problem
        if problem.choices > FEW_CHOICES:
            self._take_start()
            restricted = RestrictedModes(problem, self._budget)
            self._note(PassResult(bound=restricted.bound.first), has_convex_bound(problem))
            yield False
            refines = has_convex_bound(problem) and self._budget._wants != "schedule"
            finer = restricted.bound.refine() if refines else iter(())
            for bound in finer if self._budget._wants == "bound" else ():
                self._note(PassResult(bound=bound))
            choices = FEW_CHOICES // 2
            while 2 * choices < min(problem.choices, MAX_CHOICES):
                if (fewer := restricted.restrict_to(choices)).choices <= MAX_CHOICES:
                    for round_ended in self._run_passes(fewer, RESTRICTED_ROUNDS, restricted.values):
                        yield round_ended
                        for bound in itertools.islice(finer, round_ended):
                            self._note(PassResult(bound=bound))
                choices *= RESTRICTED_GROWTH
        if problem.choices <= MAX_CHOICES:
            yield from self._run_passes(problem)
        while self._stations and self._stations.has_plan and math.isfinite(self._budget.deadline_s):
            yield from self._run_cycle(self._stations, MAX_STATION_ROUNDS, heated=True)
            yield True

    def run(self, rounds: float = math.inf, first_only: bool = False) -> bool:
        """Go on for that many rounds, or until OutOfBudget is raised. Returns whether no more can be done."""
        for round_ended in self._work():
            rounds -= round_ended
            if self.closed:
                break
            if round_ended:
                self._take_start()
            if rounds <= 0 or (first_only and self.best.settings is not None):
                return False
        return True

    def improve_extremes(self, budget: Budget) -> bool:
        """Spend the cost allowance on the level extremes. Returns whether a pass reached the last step."""
        weights = self._problem.extreme_weights
        if self.best.settings is None or self._last_bound is None or not weights.any():
            return False
        problem, bound = self._last_bound
        allowed = problem.case.rules.allow_for_extremes(self.best.cost)
        best_score = (simulate(problem, self.best.settings).volume_m3[0] * weights).sum()
        tree = make_tree(problem, budget)
        finished = False
        with suppress(OutOfBudget):
            for width in itertools.islice(list_widths(tree), EXTREMES_PASSES):
                found, score = run_extremes_pass(tree, bound, allowed, width, EXTREMES_CELLS)
                gained = score < best_score - 1e-9
                if gained:
                    self.best = found
                    best_score = score
                finished |= found.settings is not None
                if not problem.case.rules.extremes_cost_allowance or (finished and not gained):
                    # Without an allowance only ties count, and a pass may lose even those.
                    return True
        return finished
