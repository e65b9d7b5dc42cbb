"""Kirchhoff's laws in the nonlinear model. Numbers in brackets are those of the sewage paper's equations.

One cycle matrix serves every schedule: that of the network with all links open. A pump, gate or check valve
that is shut carries no flow and holds back whatever head its loops need.
"""

from collections import defaultdict
from typing import Any

import numpy as np
import pyomo.environ as pyo

from formulations.common.arrays import Floats
from formulations.pumping.case.links import Pipe, Valve
from formulations.pumping.case.pump import Pump
from formulations.pumping.hydraulics.cycle_matrix import Forest, build_cycle_matrix, build_spanning_forest
from formulations.pumping.hydraulics.newton import LINEAR, QUADRATIC
from formulations.pumping.models.operation import make_relation
from formulations.pumping.models.ranges import HEAD_SLACK_M, Ranges
from formulations.pumping.problem.problem import Problem

SAFETY_HEAD_M = 100  # the range that `safety` is a share of, for pressures


def express_loss_m(law: Floats, flow_m3s: Any, sign: float = 0) -> Any:
    """With a `sign` that is known, the law is a polynomial, which solvers bound more tightly."""
    size = sign * flow_m3s if sign else abs(flow_m3s)
    return float(law[LINEAR]) * flow_m3s + (float(law[QUADRATIC]) * flow_m3s * size if law[QUADRATIC] else 0)


def _add_link_laws(model: Any, problem: Problem, ranges: Ranges) -> None:
    network = problem.network
    links = {link.id: link for link in problem.case.links}
    index = {name: k for k, name in enumerate(links)}

    def own_drop_range_m(t: int, name: str) -> Floats:
        """That of the link's own law, without the head that it may hold back."""
        if isinstance(links[name], Pump):
            return -np.array(model.lift_m[t, name].bounds[::-1])
        k = index[name]
        losses = []
        openings = network.setting_range[k] / network.setting_range[k, 1] if k < network.switches else [1.0]
        for opening in openings:
            losses += [
                express_loss_m(network.loss_terms[k], flow) / opening**2
                for flow in model.flow_m3s[t, name].bounds
            ]
        return np.array([min(losses), max(losses)])

    def drop_range_m(_: Any, t: int, name: str) -> tuple[float, float]:
        start_m, end_m = ranges.head_m[t, network.ends[index[name]]]
        low, high = start_m - end_m[::-1] if name in model.closable else own_drop_range_m(t, name)
        return float(low) - HEAD_SLACK_M, float(high) + HEAD_SLACK_M

    def held_range_m(_: Any, t: int, name: str) -> tuple[float, float]:
        is_pump = isinstance(links[name], Pump)
        low, high = np.array(model.drop_m[t, name].bounds) - (
            own_drop_range_m(t, name)[::-1] if is_pump else 0
        )
        return min(float(low), 0.0), 0.0 if network.one_way[index[name]] else max(float(high), 0.0)

    model.drop_m = pyo.Var(
        model.steps, model.links, bounds=drop_range_m, doc="head at from_node less head at to_node"
    )
    model.held_m = pyo.Var(model.steps, model.closable, bounds=held_range_m)

    @model.Expression(model.steps, model.links)
    def own_drop_m(model: Any, t: int, name: str) -> Any:
        """-lift for a pump;  S q|q| + R q for a pipe   (21),  over opening² for a valve   (20)"""
        link = links[name]
        flow = model.flow_m3s[t, name]
        if not isinstance(link, Pipe | Valve):
            return -model.lift_m[t, name]
        loss = express_loss_m(network.loss_terms[index[name]], flow, sign=(flow.lb >= 0) - (flow.ub <= 0))
        adjustable = isinstance(link, Valve) and link.min_opening is not None
        return loss * (link.discrete_settings[-1] / model.setting[t, name]) ** 2 if adjustable else loss

    @model.Constraint(model.steps, model.links)
    def link_law(model: Any, t: int, name: str) -> Any:
        """drop = the link's own drop + the head that it holds back"""
        held_m = model.held_m[t, name] if name in model.closable else 0
        return model.drop_m[t, name] == model.own_drop_m[t, name] + held_m

    headed = [name for name in model.closable if not network.fixed_flow[index[name]]]

    @model.Constraint(model.steps, headed, ["low", "high"])
    def holds_only_if_shut(model: Any, t: int, name: str, side: str) -> Any:
        """M⁻ · (1 - on) ≤ held ≤ M⁺ · (1 - on). A pump of fixed flow takes any head."""
        held = model.held_m[t, name]
        shut = 1 - model.on[t, name]
        return held >= held.lb * shut if side == "low" else held <= held.ub * shut

    @model.Constraint(model.steps, model.links, ["low", "high"])
    def flow_limits(model: Any, t: int, name: str, side: str) -> Any:
        """q⁻ · on ≤ q ≤ q⁺ · on, with the case's flow limits, less their margins, among q⁻ and q⁺"""
        k = index[name]
        sign = -1 if side == "low" else 1
        limit = float(ranges.flow_m3s[t, k, int(sign > 0)])
        stated = float(problem.flow_range_m3s(t)[k, int(sign > 0)])
        if sign * (stated - limit) <= 0:
            limit = stated if network.fixed_flow[k] else stated - sign * model.safety * abs(stated)
        elif name not in model.closable:
            return pyo.Constraint.Skip
        on = model.on[t, name] if name in model.closable else 1
        return sign * model.flow_m3s[t, name] <= sign * limit * on


def add_cycle_matrix(model: Any, problem: Problem) -> Forest:
    """Returns the spanning forest. Each link outside it closes one loop, which is named after that link."""
    network = problem.network
    ids = [link.id for link in problem.case.links]
    closable = np.r_[network.closable, network.one_way[network.switches :]]
    forest = build_spanning_forest(network, list(range(network.links)), closable)
    chords = sorted(set(range(network.links)) - {link for _, link, _ in forest.values()})
    matrix = build_cycle_matrix(network, forest, chords)
    model.loops = pyo.Set(initialize=[ids[chord] for chord in chords])
    model.cycle_matrix = pyo.Param(
        model.loops,
        ids,
        initialize={(ids[chords[loop]], ids[k]): int(matrix[loop, k]) for loop, k in np.argwhere(matrix)},
        default=0,
        doc="by (loop, link): 1 along the loop, -1 against it, and 0 outside it",
    )
    return forest


def add_pipework(model: Any, problem: Problem, ranges: Ranges) -> None:
    case = problem.case
    network = problem.network
    ids = [link.id for link in case.links]
    ends = network.ends.tolist()
    _add_link_laws(model, problem, ranges)
    forest = add_cycle_matrix(model, problem)
    links_in = defaultdict(list)
    for chord, link in model.cycle_matrix.sparse_keys():
        links_in[chord].append(ids.index(link))
    links_at = defaultdict(list)
    for name, (start, end) in zip(ids, ends, strict=True):
        links_at[start].append((name, -1))
        links_at[end].append((name, 1))

    def fixed_head_m(t: int, node: int) -> Any:
        """A tank's at the start of the step, or a source's; zero for a junction, whose head cancels in a loop."""
        if node >= network.tanks:
            return float(problem.source_head_m[t, node - network.tanks]) if node < network.fixed_nodes else 0
        tank = case.tanks[node]
        return tank.bottom_m + (model.level_m[t - 1, tank.id] if t else tank.initial_level_m)

    @model.Expression(model.steps, [node.id for node in case.nodes])
    def net_inflow_m3s(model: Any, t: int, node: str) -> Any:
        """What the links bring to a node, less what they take."""
        return sum(sign * model.flow_m3s[t, name] for name, sign in links_at[network.node_index[node]])

    @model.Constraint(model.steps, [junction.id for junction in case.junctions])
    def continuity(model: Any, t: int, junction: str) -> Any:
        """Σ flows in - Σ flows out + inflow - demand = 0   (16)"""
        injection_m3s = float(problem.injection_m3s[t, network.node_index[junction]])
        return model.net_inflow_m3s[t, junction] + injection_m3s == 0

    @model.Constraint(model.steps, model.loops)
    def loop_equation(model: Any, t: int, chord: str) -> Any:
        """Σ_links C[loop, link] · (drop - fixed head at its start + fixed head at its end) = 0   (15)"""
        imbalance_m = sum(
            model.cycle_matrix[chord, ids[k]]
            * (model.drop_m[t, ids[k]] - fixed_head_m(t, ends[k][0]) + fixed_head_m(t, ends[k][1]))
            for k in links_in[chord]
        )
        return imbalance_m == 0

    @model.Expression(model.steps, [node.id for node in case.nodes])
    def head_m(model: Any, t: int, name: str) -> Any:
        """The fixed head at the root of the forest, less the drops on the way from there."""
        node = network.node_index[name]
        drops = 0
        while node in forest:
            node, link, sign = forest[node]
            drops += sign * model.drop_m[t, ids[link]]
        return fixed_head_m(t, node) - drops

    @model.Constraint(model.steps, [j.id for j in case.junctions if j.min_pressure_m is not None])
    def min_pressure(model: Any, t: int, junction: str) -> Any:
        """head ≥ elevation + least pressure + margin"""
        least_m = float(problem.head_range_m(t)[network.node_index[junction], 0])
        return make_relation(model.head_m[t, junction] >= least_m + SAFETY_HEAD_M * model.safety)

    @model.Constraint(model.steps, [j.id for j in case.junctions if j.max_pressure_m is not None])
    def max_pressure(model: Any, t: int, junction: str) -> Any:
        """head ≤ elevation + most pressure - margin"""
        most_m = float(problem.head_range_m(t)[network.node_index[junction], 1])
        return make_relation(model.head_m[t, junction] <= most_m - SAFETY_HEAD_M * model.safety)
