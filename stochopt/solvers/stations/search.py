"""Large-neighbourhood search by station, with threshold accepting. It finds schedules, and proves nothing.

A first schedule is built from the leaves of the network inwards: each station keeps the tanks that it controls within
their limits, and pays the water value for what it takes from the others. Then random sets of neighbouring stations are
replanned. Moves work on tables; each round's result is run on the true hydraulics, which also corrects the tables.
"""

import math
from collections.abc import Iterator

import numpy as np

from formulations.common.arrays import Floats, Ints
from formulations.common.compiled import map_in_parallel
from formulations.common.streams import Stream
from formulations.pumping.problem.dynamics import simulate
from formulations.pumping.problem.problem import VOLUME_TOLERANCE_M3, Problem
from stochopt.runtime.budget import Budget
from stochopt.solvers.stations.replanning import (
    COST,
    POWER,
    Objective,
    Timetable,
    correct_tables,
    make_moves,
    replan,
    run_held,
    run_tables,
)
from stochopt.solvers.stations.tables import (
    lay_out_rules,
    order_from_the_leaves,
    solve_effects,
    tabulate_zones,
)
from stochopt.solvers.tree.automata import SwitchingAutomata
from stochopt.solvers.tree.sweep import PassResult

CHAINS = 2  # fixed, so that results do not depend on the number of cores
# By the number of stations that a move frees: how often it is drawn, and its cells.
MOVE_SHARES = (0.3, 0.55, 0.15)
MOVE_WIDTHS = (120, 250, 400)
MAX_MOVE_CHILDREN = 12_000  # of one step
MOVES_A_ROUND = 100  # of each chain, on up to 24 steps
PENALTY_COSTS = (
    30.0  # a whole fill beyond a limit costs so many days of the dearest station, or fills pumped by any
)
PENALTY_GROWTH = 4.0  # after a round that ends beyond a limit, unless it was free to stray
MAX_PENALTY_GROWTH = 1e6
SAFETY_FILL = 3e-5  # about the error that is left in the tables once they are corrected
# As shares of a station's mean cost: how much a move may lose as a cycle begins, and the noise in its step costs.
FIRST_THRESHOLD = 0.01
COST_NOISE = 0.03
MAX_SHAVING = 0.05  # of the peak
LOOSE_RISK_SHARE = 0.35  # of the way from the least margins to those that are sure to meet a joint constraint


class StationSearch:
    """The search on one problem. Its `best` is the cheapest schedule that the true hydraulics have accepted."""

    def __init__(
        self, problem: Problem, automata: SwitchingAutomata, budget: Budget, with_peak: bool
    ) -> None:
        """Without `with_peak`, costs leave out the charge on the peak."""
        self._problem = problem
        self._budget = budget
        self._with_peak = with_peak
        self._rng = Stream.STATIONS.start(budget.seed)
        self._order = order_from_the_leaves(problem)
        self._tables = tables = tabulate_zones(problem, self._order, budget)
        self._rules = lay_out_rules(problem, automata)
        stations = [z for z, _ in self._order]
        self._neighbours = {z: self._list_neighbours(z, stations) for z in stations}
        by_zone = np.split(np.abs(tables.rows), tables.first_row[1:-1])
        most_cost = np.array([rows[:, COST].max() for rows in by_zone])
        most_gain = np.array([rows[:, :COST].max() for rows in by_zone])
        # Replanning takes all the charges to be on one peak. Its schedules are then costed as they are.
        peak_price_per_kw = float(with_peak * problem.billing.prices_per_kw.sum())
        starts = max(pump.cost_per_start for pump in problem.case.pumps)
        step_cost = most_cost.max() + starts + peak_price_per_kw * tables.rows[:, POWER].max()
        self._station_cost = np.maximum(most_cost, 1e-9) * problem.steps / 3
        fill_cost = np.max(most_cost / np.maximum(most_gain, 1e-9), where=most_gain > 0, initial=0.0)
        self._objective = Objective(
            *self._find_limits(problem.low_m3, problem.high_m3),
            penalty=float(PENALTY_COSTS * max(problem.steps * (step_cost or 1.0) / 3, fill_cost)),
            worth=np.zeros(problem.low_m3.shape),
            power_limit_kw=problem.power_limit_kw,
            peak_price_per_kw=peak_price_per_kw,
            paid_kw=float(min(problem.billing.paid_kw, default=0.0)),
        )
        self._most_penalty = MAX_PENALTY_GROWTH * self._objective.penalty
        shape = problem.steps, len(problem.zones)
        effects = np.zeros((*shape, tables.rows.shape[1]))
        fill = np.tile(problem.fill(problem.initial_m3), (problem.steps + 1, 1))
        self._plan = Timetable(np.zeros(shape, np.int64), fill, effects, effects.copy(), np.full(shape, -1))
        self._best_modes: Ints | None = None
        self.best = PassResult()
        self.nearest: Floats | None = None
        """The last schedule that was tried, if none has been accepted."""

    @property
    def has_plan(self) -> bool:
        """Whether there is a schedule to move from, be it within the limits or not."""
        return self.nearest is not None or self.best.settings is not None

    def _list_neighbours(self, z: int, stations: list[int]) -> list[int]:
        """Those that share a tank with it, or failing that any, since a pipe or the peak may still tie them."""
        zones = self._problem.zones
        others = [other for other in stations if other != z]
        return [other for other in others if set(zones[other].tanks) & set(zones[z].tanks)] or others

    def _find_limits(self, low_m3: Floats, high_m3: Floats) -> tuple[Floats, Floats]:
        low, high = self._problem.fill(np.array([low_m3, high_m3]))
        safety = np.clip((high - low) / 4, 0, SAFETY_FILL)
        return low + safety, high - safety

    def set_water_values(self, per_m3: Floats) -> None:
        """By (step, tank). They price the water that a first schedule takes, and rank the nodes of every move."""
        problem = self._problem
        self._objective = self._objective._replace(worth=per_m3 * (problem.max_m3 - problem.min_m3))

    def _run_true_hydraulics(self, modes: Ints) -> None:
        """Make those modes the plan, correct the tables along it, and keep it if it is the best so far."""
        problem = self._problem
        plan = self._plan
        settings = problem.build_schedule(modes)
        run = simulate(problem, settings)
        volume_m3 = run.volume_m3[0]
        fill = problem.fill(np.vstack([problem.initial_m3, volume_m3]))
        for z in range(len(problem.zones)):
            for mode in np.unique(modes[:, z]).tolist():
                steps = np.flatnonzero(modes[:, z] == mode)
                plan.effects[steps, z] = solve_effects(
                    problem, z, mode, steps, fill[steps], plan.effects.shape[2]
                )
        plan.modes[:] = plan.biased[:] = modes
        plan.fill[:] = fill
        correct_tables(self._tables, plan)
        beyond_m3 = np.maximum(problem.low_m3 - volume_m3, volume_m3 - problem.high_m3)
        accepted = beyond_m3.max() <= VOLUME_TOLERANCE_M3 and not run.faults.any()
        accepted &= bool((run.step_peak_kw[0] <= problem.power_limit_kw).all())
        cost = float(
            run.energy_cost[0] + run.water_cost[0] + run.start_cost[0] + self._with_peak * run.peak_charge[0]
        )
        if accepted and cost < self.best.cost and not self._loses_too_many(volume_m3):
            self.best = PassResult(settings, cost)
            self._best_modes = modes.copy()
        self.nearest = settings if self.best.settings is None else None

    def _loses_too_many(self, volume_m3: Floats) -> bool:
        constraint = self._problem.joint_constraint
        return constraint is not None and constraint.count_lost(volume_m3) > constraint.may_lose

    def _allocate_risk(self, share: float) -> None:
        """Under a joint constraint, go that share of the way to margins that suit the plan, and are sure to meet it."""
        problem = self._problem
        if problem.joint_constraint:
            volume_m3 = problem.min_m3 + self._plan.fill[1:] * (problem.max_m3 - problem.min_m3)
            more_m3 = np.maximum(problem.joint_constraint.allocate_risk(volume_m3) - problem.margins_m3, 0)
            insets_m3 = problem.timed_insets_m3 + problem.margins_m3 + share * more_m3
            low, high = self._find_limits(*problem.limits_m3(insets_m3))
            self._objective = self._objective._replace(low=low, high=high)

    def build(self) -> bool:
        """Begin afresh, from the leaves inwards. Returns False if some station's own rules leave it no schedule."""
        tables = self._tables
        plan = self._plan
        frozen = np.zeros(self._problem.network.tanks, bool)
        frozen[[tank for _, own in self._order for tank in own]] = True
        plan.biased[:] = -1
        reference = (self._objective.low + self._objective.high) / 2
        objective = self._objective._replace(
            power_limit_kw=np.full(self._problem.steps, np.inf), peak_price_per_kw=0.0
        )
        calm = np.r_[np.ones(len(plan.modes)), 0.5]
        for z, own in self._order:
            self._budget.check()
            frozen[own] = False
            run_held(tables, plan, frozen, reference)
            found = replan(
                tables,
                self._rules,
                objective,
                plan,
                np.array([z]),
                frozen,
                2 * MOVE_WIDTHS[0],
                math.inf,
                0.0,
                calm,
            )
            if not len(found):
                return False
            plan.modes[:, z] = found[0, :, 0]
        self._run_true_hydraulics(plan.modes.copy())
        return True

    def start_from(self, settings: Floats) -> None:
        self._run_true_hydraulics(self._problem.find_modes(settings))

    def _draw_move(self, first: int) -> tuple[list[int], int]:
        """Some neighbouring stations, and the width that their modes allow."""
        free = [first]
        for _ in range(self._rng.choice(len(MOVE_SHARES), p=MOVE_SHARES)):
            beside = [other for z in free for other in self._neighbours[z] if other not in free]
            other = beside[self._rng.integers(len(beside))] if beside else None
            if (
                other is not None
                and self._tables.mode_counts[[*free, other]].prod() * MOVE_WIDTHS[0] <= MAX_MOVE_CHILDREN
            ):
                free.append(other)
        width = min(MOVE_WIDTHS[len(free) - 1], MAX_MOVE_CHILDREN // self._tables.mode_counts[free].prod())
        return free, max(width, MOVE_WIDTHS[0] // 4)

    def _list_troubled(self) -> list[int]:
        """The stations at a tank that misses a limit."""
        objective = self._objective
        fill = self._plan.fill[1:]
        missing = np.flatnonzero(((fill < objective.low) | (fill > objective.high)).any(axis=0))
        return [z for z in self._neighbours if np.isin(self._problem.zones[z].tanks, missing).any()]

    def _split_stations(self) -> list[list[int]]:
        """One part for each chain. Each is grown from a random station, so that few moves touch another's."""
        stations = list(self._neighbours)
        if len(stations) < 4 * CHAINS:
            return [stations] * CHAINS
        reached = [stations[self._rng.integers(len(stations))]]
        for z in reached:  # the list grows as it is walked
            reached += [other for other in self._neighbours[z] if other not in reached]
        reached += [z for z in stations if z not in reached]
        return [part.tolist() for part in np.array_split(reached, CHAINS)]

    def _draw_moves(self, stations: list[int], count: int, heat: float) -> tuple[np.ndarray, ...]:
        rng = self._rng
        troubled = [z for z in self._list_troubled() if z in stations]
        firsts = np.r_[rng.choice(troubled or stations, count // 2), rng.choice(stations, count - count // 2)]
        drawn = [self._draw_move(first) for first in firsts.tolist()]
        moves = np.array([[*free, *[-1] * (len(MOVE_SHARES) - len(free))] for free, _ in drawn])
        thresholds = heat * FIRST_THRESHOLD * self._station_cost[firsts] * rng.exponential(size=count) - 1e-9
        noise = 1 + COST_NOISE * rng.random((count, 1)) * rng.standard_normal(
            (count, self._problem.steps + 1)
        )
        noise[:, -1] = rng.random(count)
        shaving = MAX_SHAVING * rng.random(count) * rng.integers(2, size=count)
        return moves, np.array([width for _, width in drawn]), thresholds, shaving, noise

    def _score(self, modes: Ints) -> float:
        self._plan.modes[:] = modes
        return sum(run_tables(self._tables, self._rules, self._objective, self._plan))

    def _run_round(self, heat: float) -> None:
        """Each chain moves on a copy of the plan. Their changes are joined, if that is better than either."""
        count = max(MOVES_A_ROUND * 24 // max(self._problem.steps, 24), 4)
        self._budget.spend_nodes(CHAINS * MOVES_A_ROUND * MOVE_WIDTHS[1])
        self._budget.check()
        before = self._plan.modes.copy()

        def run_chain(moves: tuple[np.ndarray, ...]) -> Ints:
            plan = Timetable._make(part.copy() for part in self._plan)
            _, best = make_moves(self._tables, self._rules, self._objective, plan, *moves)
            return plan.modes if heat else best

        ends = map_in_parallel(
            run_chain, [self._draw_moves(part, count, heat) for part in self._split_stations()]
        )
        joined = min(ends, key=self._score).copy()
        for end in ends:
            for zones in self._group_changes((end != before).any(axis=0) & (end != joined).any(axis=0)):
                tried = joined.copy()
                tried[:, zones] = end[:, zones]
                joined = min(joined, tried, key=self._score)
        self._run_true_hydraulics(joined)
        is_pressing = not heat or self.best.settings is None
        if is_pressing and run_tables(self._tables, self._rules, self._objective, self._plan)[1] > 0:
            penalty = min(PENALTY_GROWTH * self._objective.penalty, self._most_penalty)
            self._objective = self._objective._replace(penalty=penalty)

    def _group_changes(self, changed: np.ndarray) -> list[list[int]]:
        """The changed stations, in sets of neighbours."""
        left = set(np.flatnonzero(changed).tolist())
        groups = []
        while left:
            group = [min(left)]
            left.remove(group[0])
            for z in group:
                group += (beside := [other for other in self._neighbours[z] if other in left])
                left -= set(beside)
            groups.append(group)
        return groups

    def run_cycle(self, rounds: int, heated: bool) -> Iterator[PassResult]:
        """Rounds from any best schedule, in which moves may lose at first if `heated`. Yields the best so far."""
        if self._best_modes is not None and not np.array_equal(self._best_modes, self._plan.modes):
            self._run_true_hydraulics(self._best_modes)
        for left in np.linspace(1, 0, rounds + 1)[1:].tolist():
            yield self.best
            self._allocate_risk(1.0 if left < 0.5 else LOOSE_RISK_SHARE)
            self._run_round(heated * left**2)
        yield self.best
