"""The memory of the operators' rules: each station's last flow, the visits made, and the running hours."""

import numpy as np

from formulations.common.arrays import Floats, Ints
from formulations.pumping.problem.problem import Problem
from stochopt.solvers.tree.nodes import Nodes, Tracker


class RuleMemory(Tracker):
    """It needs the pumps' flows, so its tree takes exact steps."""

    def __init__(self, problem: Problem, breach_cost: float | None = None) -> None:
        """With a `breach_cost`, a child that breaks a rule stays, at that price and more."""
        self._problem = problem
        self._breach_cost = breach_cost

    def root(self) -> dict[str, np.ndarray]:
        return {"memory": self._problem.initial_memory[None]}

    def advance(self, step: int, parents: Nodes, children: Nodes) -> Nodes:
        problem = self._problem
        memory, excess = problem.follow_rules(
            step,
            parents.state["memory"][children.parent],
            problem.decode_settings(children.choice),
            children.state["link_flow_m3s"],
            children.volume_m3,
        )
        children = children.with_state(memory=memory)
        if self._breach_cost is None:
            return children.take(np.flatnonzero(~excess.any(axis=1)))
        cost: Floats = children.cost + self._breach_cost * (
            excess.any(axis=1) + problem.path_rules.weigh(excess)
        )
        return children._replace(cost=cost, rank=cost)

    def identify(self, nodes: Nodes) -> list[Ints]:
        """Memories are rounded, so equal ones have equal bits once a zero has lost its sign."""
        return [np.ascontiguousarray(nodes.state["memory"] + 0.0).view(np.int64)]
