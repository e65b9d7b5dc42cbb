"""Steps from the built-in hydraulic solver, cut into hydraulic steps as EPANET cuts them."""

from collections.abc import Iterator
from dataclasses import replace
from typing import TYPE_CHECKING

import numpy as np

from formulations.common.arrays import Floats, Ints
from formulations.common.timeline import average_per_step
from formulations.pumping.hydraulics.newton import HIGH_PRESSURE, LOW_PRESSURE
from formulations.pumping.hydraulics.zones import States
from formulations.pumping.problem.steps import Batch, Extremes, HydraulicSimulator, Step

if TYPE_CHECKING:
    from formulations.pumping.problem.problem import Problem


def _group_states(settings: Floats, switches: list[int]) -> Iterator[tuple[Floats, Ints | slice]]:
    """The states in which those switches are set alike, and so are solved in one call."""
    if len(settings) == 1 or not switches:
        yield settings[0], slice(None)
        return
    own = settings[:, switches]
    order = np.lexsort(own.T)
    firsts = (np.flatnonzero((own[order[1:]] != own[order[:-1]]).any(axis=1)) + 1).tolist()
    for first, end in zip([0, *firsts], [*firsts, len(order)], strict=True):
        low, high = order[first], order[end - 1] + 1
        yield settings[low], slice(low, high) if high - low == end - first else order[first:end]


def solve_steady_states(problem: "Problem", step: int, batch: Batch, details: bool) -> States:
    """Its tank inflows include the inflows and demands at the tanks themselves."""
    network = problem.network
    count = len(batch.volume_m3)
    injection_m3s = problem.injection_m3s[step : step + 1]
    if batch.flow_m3h is not None:
        injection_m3s = problem.injections_m3s(batch.flow_m3h)
    loss_terms = network.loss_terms[None] if batch.loss_terms is None else batch.loss_terms
    source_head_m = problem.source_head_m[step] if batch.source_head_m is None else batch.source_head_m[0]
    fixed_head_m = network.fixed_heads_m(batch.volume_m3, source_head_m)
    states = States.blank(network, count, details)
    limits = problem.limits_at(step)
    for zone in problem.zones:
        for settings, rows in _group_states(batch.settings, zone.switches):
            injection, own_laws = (x if len(x) == 1 else x[rows] for x in (injection_m3s, loss_terms))
            part = zone.solve(settings, fixed_head_m[rows], injection, states.part(rows), own_laws, limits)
            if not isinstance(rows, slice):  # which gives a view
                states.put(rows, part)
    states.tank_inflow_m3s[:] += injection_m3s[:, : network.tanks]
    states.node_head_m[:, : network.fixed_nodes] = fixed_head_m[: len(states.node_head_m)]
    return states


class OneSteadyState(HydraulicSimulator):
    """The plain model."""

    def advance(self, problem: "Problem", step: int, batch: Batch, details: bool = False) -> Step:
        states = solve_steady_states(problem, step, batch, details)
        volume_m3 = batch.volume_m3 + batch.find_spans_s(problem, step)[:, None] * states.tank_inflow_m3s
        return Step(
            volume_m3,
            batch.valves,
            problem.network.add_up_kw(states.power_kw),
            states,
            Extremes.of_one(states),
        )


def _find_lengths_s(
    problem: "Problem", volume_m3: Floats, inflow_m3s: Floats, left_s: Floats, most_s: float
) -> Floats:
    """A hydraulic step ends early, to the second, where a tank touches its minimum. If a limit is then crossed,
    its flows go on to the end of the step.
    """
    draining = problem.network.may_touch_minimum & (inflow_m3s < 0)
    to_minimum_s = np.rint((problem.min_m3 - volume_m3) / np.where(draining, inflow_m3s, -1.0))
    touch_s = np.where(draining & (to_minimum_s > 0), to_minimum_s, np.inf).min(axis=1)
    length_s = np.minimum(touch_s, np.minimum(left_s, most_s))
    reach_m3 = volume_m3 + inflow_m3s * (length_s[:, None] - (draining & (to_minimum_s > 0)))
    beyond = ((reach_m3 < problem.min_m3) | (reach_m3 > problem.max_m3)).any(axis=1)
    return np.where(beyond, left_s, length_s)


def _find_flows_after_m3h(problem: "Problem") -> Floats:
    """A pattern goes on, and a list of values begins again."""
    horizon = problem.case.horizon
    flows = (flow.flow_m3h for flow in problem.case.flows)
    longer = horizon.model_copy(update={"steps": horizon.steps + 1})
    return np.array([x[0] if isinstance(x, tuple) else average_per_step(x, longer)[-1] for x in flows])


class BuiltInSteps(HydraulicSimulator):
    """A steady state for each hydraulic step."""

    def __init__(self, hydraulic_step_s: float) -> None:
        self._hydraulic_step_s = hydraulic_step_s

    def with_hydraulic_step(self, step_s: float) -> "BuiltInSteps":
        return self.replace(_hydraulic_step_s=step_s)

    def advance(self, problem: "Problem", step: int, batch: Batch, details: bool = False) -> Step:
        count = len(batch.volume_m3)
        span_s = batch.find_spans_s(problem, step)
        mean = States.blank(problem.network, count, details)
        volume_m3 = batch.volume_m3.copy()
        peak_kw = np.zeros(count)
        left_s = span_s.copy()
        extremes = Extremes.blank(mean)
        while len(rows := np.flatnonzero(left_s)):
            self.checkpoint()
            states = solve_steady_states(
                problem, step, batch._replace(volume_m3=volume_m3).part(rows), details
            )
            length_s = _find_lengths_s(
                problem, volume_m3[rows], states.tank_inflow_m3s, left_s[rows], self._hydraulic_step_s
            )
            left_s[rows] -= length_s
            volume_m3[rows] += length_s[:, None] * states.tank_inflow_m3s
            peak_kw[rows] = np.maximum(peak_kw[rows], problem.network.add_up_kw(states.power_kw))
            mean.faults[rows] |= states.faults
            for name in ("tank_inflow_m3s", "power_kw", "link_flow_m3s", "pump_power_kw")[
                : 4 if details else 2
            ]:
                getattr(mean, name)[rows] += getattr(states, name) * length_s[:, None] / span_s[rows, None]
            extremes.include(states, rows)
            if details:
                mean.node_head_m[rows] = np.fmin(mean.node_head_m[rows], states.node_head_m)
        if problem.case.epanet and step == problem.steps - 1:  # EPANET also solves at the very end
            at_end = batch._replace(volume_m3=volume_m3, flow_m3h=_find_flows_after_m3h(problem)[None])
            states = solve_steady_states(problem, step, at_end, details)
            mean.faults[:] |= states.faults & (LOW_PRESSURE | HIGH_PRESSURE)
            mean.node_head_m[:] = np.fmin(mean.node_head_m, states.node_head_m)
            extremes.include(replace(states, link_flow_m3s=np.empty(0)))
        return Step(volume_m3, batch.valves, peak_kw, mean, extremes)
