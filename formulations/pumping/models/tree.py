"""The multistage stochastic programme on a scenario tree, in its node form. One branching makes it two-stage.

Scenarios that share a node share its variables, which is non-anticipativity. Each node's margins cover the spread of
its paths about their mean. Start limits, run times, peaks and rules belong to whole scenarios.
"""

from collections.abc import Mapping, Sequence
from dataclasses import replace

import numpy as np

from formulations.common.aim import Aim
from formulations.common.arrays import Floats
from formulations.common.limit_errors import LimitErrors, PathErrors
from formulations.pumping.chance.limits import FINAL_LIMIT, LEVEL_LIMITS
from formulations.pumping.chance.scenario_tree import TreeNode
from formulations.pumping.models.recourse import Moment, RecourseModel
from formulations.pumping.problem.problem import Problem


def find_node_margins_m3(root: TreeNode, errors: LimitErrors, aim: Aim) -> dict[str, Floats]:
    """For each node, by (limit or final-level rule, lower or upper, step of its stage, tank)."""
    margins_m3 = {}
    for node in root.walk():
        spread_m3 = errors.paths[node.members, node.steps.start : node.steps.stop] - node.error_m3
        own = PathErrors(errors.ids, node.steps, spread_m3)
        margins_m3[node.name] = np.array(
            [aim.find_margins(own, names) for names in (LEVEL_LIMITS, [FINAL_LIMIT] * 2)]
        )
    return margins_m3


def _list_moments(
    node: TreeNode, moments: list[Moment], before: int | None, before_m3: Floats
) -> list[Moment]:
    for step, error_m3 in zip(node.steps, node.error_m3, strict=True):
        moments.append(Moment(node.name, step, before, node.probability, error_m3 - before_m3))
        before = len(moments) - 1
        before_m3 = error_m3
    for child in node.children:
        _list_moments(child, moments, before, before_m3)
    return moments


class TreeModel(RecourseModel):
    def __init__(
        self,
        problem: Problem,
        root: TreeNode,
        margins_m3: Mapping[str, Floats],
        violation_price: float,
        whole_steps: bool,
    ) -> None:
        moments = _list_moments(root, [], None, root.seen_m3)
        super().__init__(problem, "pump schedule on a scenario tree", moments, violation_price, whole_steps)
        self.root = root
        self._margins_m3 = margins_m3
        self._whole_steps = whole_steps
        self.moments_of = {node.name: list[int]() for node in root.walk()}
        for i, moment in enumerate(moments):
            self.moments_of[moment.node].append(i)
        self._paths = {path[-1].name: path for path in root.list_paths()}
        self._add_limits_and_cost(
            {
                leaf: [i for node in path for i in self.moments_of[node.name]]
                for leaf, path in self._paths.items()
            }
        )

    def _express_margin(self, i: int, k: int, side: int, final: bool) -> float:
        node = self.moments[i].node
        place = i - self.moments_of[node][0]
        return float(self._margins_m3[node][int(final), side, place, k] / self.range_m3[k])

    def state_scenario(self, leaf: str) -> tuple["TreeModel", Sequence[TreeNode]]:
        """One scenario as a model of its own, on this one's linearisation, and the nodes that it passes."""
        path = self._paths[leaf]
        chain: tuple[TreeNode, ...] = ()
        for node in reversed(path):
            chain = (replace(node, probability=1.0, children=chain),)
        alone = TreeModel(self.problem, chain[0], self._margins_m3, self.violation_price, self._whole_steps)
        along = [i for node in path for i in self.moments_of[node.name]]
        fill, shares = self.reference
        alone.linearise(fill[along], shares and [share[along] for share in shares])
        return alone, path
