"""A quadratic cost on straying from a given profile of energy.

    extra cost = dᵀ Q d,      d[t] = the energy bought at step t - the profile's

It stands for the curvature of a risk premium, which no price a step can express. A node holds the part that its own
steps add up to, as if the later ones kept to the profile.
"""

import numpy as np

from formulations.common.arrays import Floats, Ints
from formulations.pumping.problem.problem import Problem
from stochopt.solvers.tree.nodes import Nodes, Tracker

MAX_CANDIDATES = 500


class EnergyProfile(Tracker):
    """For beams alone. The last layer is judged by the true premium, in place of the quadratic."""

    strata = 4  # nodes of one volume differ in their past, so several of them survive
    needs_power = True

    def __init__(self, problem: Problem, profile_kwh: Floats, curvature: Floats, tilt: Floats) -> None:
        """`problem` has the prices that are tilted by `tilt`, per kWh and step."""
        self._problem = problem
        self._profile_kwh = profile_kwh
        self._curvature = curvature
        self._tilt = tilt

    def _recall_straying_kwh(self, nodes: Nodes) -> Floats:
        """By (node, step so far). Only the nodes that are kept get their whole past."""
        return np.column_stack([self._strayed_kwh[nodes.parent], nodes.state["strays_kwh"]])

    def enter(self, step: int, parents: Nodes) -> None:
        self._strayed_kwh: Floats = self._recall_straying_kwh(parents) if step else np.zeros((1, 0))
        self._with_earlier = 2 * self._strayed_kwh @ self._curvature[step, :step]

    def advance(self, step: int, parents: Nodes, children: Nodes) -> Nodes:
        problem = self._problem
        power_kw = children.state["power_kw"]
        energy_kwh = (
            (power_kw[:, problem.market] - problem.find_own_kw(step, power_kw)) * problem.step_s[step] / 3600
        )
        strays_kwh = energy_kwh - self._profile_kwh[step]
        extra = strays_kwh * (self._with_earlier[children.parent] + self._curvature[step, step] * strays_kwh)
        return children._replace(cost=children.cost + extra).with_state(strays_kwh=strays_kwh)

    def stratify(self, nodes: Nodes) -> Ints:
        return nodes.parent % self.strata

    def settle(self, nodes: Nodes, cost: Floats) -> Floats:
        assert self._problem.price_risk
        rows = np.argsort(cost)[:MAX_CANDIDATES]
        strayed_kwh = self._recall_straying_kwh(nodes.take(rows))
        energy_kwh = self._profile_kwh + strayed_kwh
        stand_in = energy_kwh @ self._tilt + ((strayed_kwh @ self._curvature) * strayed_kwh).sum(axis=1)
        settled = np.full(nodes.size, np.inf)
        settled[rows] = cost[rows] - stand_in + self._problem.price_risk.premium(energy_kwh)
        return settled
