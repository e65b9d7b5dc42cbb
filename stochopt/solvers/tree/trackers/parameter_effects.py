"""Each uncertain parameter's effect on the volumes, carried along a node's path, so that it has its own variance."""

import numpy as np

from formulations.common.arrays import Ints
from formulations.pumping.problem.own_margins import OwnMargins, combine_effects
from formulations.pumping.problem.problem import Problem
from formulations.pumping.problem.steps import Batch
from stochopt.solvers.tree.nodes import Nodes, Tracker

# A proof gives the benefit of the doubt: for effects that do not quite add up, and for the fine hydraulics' own error.
SURE_SHARE = 0.95
SLACK_FILL = 1e-3
SAME_M3 = 1e-6


class ParameterEffects(Tracker):
    """A node has its volumes on the fine hydraulics under every law, by (law, tank)."""

    is_costly = True

    def __init__(self, problem: Problem, margins: OwnMargins) -> None:
        self._problem = problem.replace(simulator=margins.simulator)
        self._margins = margins

    def root(self) -> dict[str, np.ndarray]:
        return {"by_law_m3": np.tile(self._problem.initial_m3, (1, len(self._margins.laws), 1))}

    def advance(self, step: int, parents: Nodes, children: Nodes) -> Nodes:
        problem = self._problem
        simulator, laws, for_flows_m3, counted = self._margins
        children = children.take(np.argsort(children.choice, kind="stable"))
        before_m3 = parents.state["by_law_m3"][children.parent]
        batch = Batch(
            problem.decode_settings(children.choice).repeat(len(laws), axis=0),
            before_m3.reshape(-1, problem.network.tanks),
            loss_terms=np.tile(laws, (children.size, 1, 1)),
        )
        by_law_m3 = simulator.advance(problem, step, batch).volume_m3.reshape(before_m3.shape)
        volume_m3 = by_law_m3[:, 0]
        moved_m3 = SURE_SHARE * (by_law_m3[:, 1:] - volume_m3[:, None]).swapaxes(1, 2)
        margins_m3 = combine_effects(moved_m3, for_flows_m3[:, step, None]) * counted[:, None]
        calendar = problem.calendar
        room_m3 = np.array([volume_m3 - calendar.floor_m3[step], calendar.ceiling_m3[step] - volume_m3])
        is_short = (margins_m3 - room_m3 > SLACK_FILL * (problem.max_m3 - problem.min_m3)) & counted[:, None]
        return children.with_state(by_law_m3=by_law_m3).take(np.flatnonzero(~is_short.any(axis=(0, 2))))

    def identify(self, nodes: Nodes) -> list[Ints]:
        return [(nodes.state["by_law_m3"] / SAME_M3).round().astype(np.int64).reshape(nodes.size, -1)]
