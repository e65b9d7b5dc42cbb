"""The search under the operators' rules and cut-outs.

The bounds know nothing of those rules, so they stay valid but guide a beam badly. A dynamic programme that knows the
rules guides it instead. A cut-out lets a step do what no mode does, so there only the convex bound holds.
"""

import math
from collections.abc import Iterator
from functools import partial

import numpy as np

from formulations.common.arrays import Floats
from formulations.pumping.problem.licences import LicencePrices
from formulations.pumping.problem.power_ranges import find_step_cost_ranges
from formulations.pumping.problem.problem import Problem
from stochopt.solvers.bnb.bounds.refinement import choose_bounds
from stochopt.solvers.bnb.restricted_modes import RestrictedModes
from stochopt.solvers.bnb.search import Search, has_convex_bound, list_widths
from stochopt.solvers.tree.nodes import Nodes
from stochopt.solvers.tree.passes import CostToGo, run_beam
from stochopt.solvers.tree.rule_values import BREACH_STEPS, RuleValues
from stochopt.solvers.tree.sweep import PassResult
from stochopt.solvers.tree.trackers.choice import make_tree
from stochopt.solvers.tree.tree import Tree
from stochopt.solvers.tree.water_values import WaterValues, compute_water_values

NODES_RANGE = (200, 1_600)  # of a tank's table, which grows with the beam
IDLE_ROUNDS = 3  # so many that improve neither the schedule nor the bound by this share end the search
MIN_GAIN = 1e-3


def _bound_by_prices(problem: Problem) -> CostToGo:
    """What the pumps cost at the least, whatever they do."""
    least = find_step_cost_ranges(problem)[0]
    to_go = np.r_[least[::-1].cumsum()[::-1], 0.0]
    return lambda boundary, nodes: np.full(nodes.size, to_go[boundary])


def _bound_within_licences(bound: CostToGo, licences: LicencePrices, boundary: int, nodes: Nodes) -> Floats:
    return bound(boundary, nodes) + licences.correct(boundary, nodes.state["memory"])


class RuledSearch(Search):
    _nearest: Floats | None = None

    @property
    def nearest(self) -> Floats | None:
        return self._nearest if self.best.settings is None else None

    def _run_beams(self, tree: Tree, water_values: WaterValues, width: int) -> None:
        problem = tree.problem
        nodes = int(np.clip(width // 2, *NODES_RANGE))
        values = RuleValues(problem, nodes, water_values, np.zeros(problem.network.tanks))

        def guide(boundary: int, nodes: Nodes) -> Floats:
            return values(boundary, nodes.volume_m3, nodes.state["memory"])

        self._note(run_beam(tree, guide, math.inf, width, by_rule_states=True).find_cheapest(), proves=False)
        if self.best.settings is None and self._nearest is None:
            lenient = make_tree(problem, self._budget, BREACH_STEPS * values.step_cost)
            self._nearest = (
                run_beam(lenient, guide, math.inf, width, by_rule_states=True).find_cheapest().settings
            )

    def _run_passes(
        self, problem: Problem, rounds: float = math.inf, values: WaterValues | None = None
    ) -> Iterator[bool]:
        tree = make_tree(problem, self._budget)
        whole = problem.choices == self._problem.choices
        values = values or compute_water_values(problem, self._budget)
        licences = LicencePrices(problem, values.licence_per_m3)
        bounds = None if problem.cut_outs else choose_bounds(Tree(licences.problem, self._budget), values)
        idle_rounds = 0
        for round_, width in enumerate(list_widths(tree)):
            if round_ >= rounds or idle_rounds == IDLE_ROUNDS:
                return
            before = self.best.cost, self.lower
            self._run_beams(tree, values, width)
            yield False
            bound = (
                partial(_bound_within_licences, bounds.refine(width), licences)
                if bounds
                else _bound_by_prices(problem)
            )
            self._last_bound = problem, bound
            if whole:
                self._try_to_prove(tree, bound, width)
            is_idle = np.allclose(
                before, (self.best.cost, self.lower), rtol=0, atol=MIN_GAIN * abs(min(before[0], 1e300))
            )
            idle_rounds = idle_rounds + 1 if is_idle and self.best.settings is not None else 0
            yield True

    def _work(self) -> Iterator[bool]:
        problem = self._problem
        if problem.cut_outs and has_convex_bound(problem):
            self._note(PassResult(bound=RestrictedModes(problem, self._budget).bound.first))
        yield from super()._work()
