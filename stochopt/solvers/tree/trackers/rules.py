"""The memory of the operators' rules: each station's last flow, the visits made, the hours and the water."""

import numpy as np

from formulations.common.arrays import Floats, Ints
from formulations.pumping.problem.problem import Problem
from stochopt.solvers.tree.nodes import Nodes, Tracker

DRAWN_STRATA = 8


class RuleMemory(Tracker):
    """It needs the pumps' flows, so its tree takes exact steps."""

    def __init__(self, problem: Problem, breach_cost: float | None = None) -> None:
        """With a `breach_cost`, a child that breaks a rule stays, at that price and more."""
        self._problem = problem
        self._breach_cost = breach_cost
        limits_m3 = np.abs(problem.calendar.drawn_range_m3)
        self._scale_m3 = limits_m3.max(axis=(0, 1), where=np.isfinite(limits_m3), initial=1.0)
        self.strata = DRAWN_STRATA if len(self._scale_m3) else 1

    def root(self) -> dict[str, np.ndarray]:
        return {"memory": self._problem.initial_memory[None]}

    def advance(self, step: int, parents: Nodes, children: Nodes) -> Nodes:
        problem = self._problem
        memory, excess = problem.follow_rules(
            step,
            parents.state["memory"][children.parent],
            problem.decode_settings(children.choice),
            children.state["link_flow_m3s"],
            children.state["power_kw"],
            children.volume_m3,
        )
        children = children.with_state(memory=memory)
        if self._breach_cost is None:
            return children.take(np.flatnonzero(~excess.any(axis=1)))
        cost: Floats = children.cost + self._breach_cost * (
            excess.any(axis=1) + problem.path_rules.weigh(excess)
        )
        return children._replace(cost=cost, rank=cost)

    def stratify(self, nodes: Nodes) -> Ints | int:
        """The cheapest nodes may all have used up a licence, or all be short of it."""
        if self.strata == 1:
            return 0
        used = (nodes.state["memory"][:, self._problem.path_rules.drawn] / self._scale_m3).mean(axis=1)
        return np.asarray(
            (self.strata * (used - used.min()) / (np.ptp(used) + 1e-9))
            .astype(np.int64)
            .clip(max=self.strata - 1)
        )

    def identify(self, nodes: Nodes) -> list[Ints]:
        """Memories are rounded, so equal ones have equal bits once a zero has lost its sign."""
        return [np.ascontiguousarray(nodes.state["memory"] + 0.0).view(np.int64)]
