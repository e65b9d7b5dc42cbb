"""Steps that take more than one steady state, and where they come from.

The plain model takes one steady state a step, on quadratic laws, and its bounds rest on that. A case with a
shorter hydraulic step, measured curves or an EPANET model gets whole steps from a source instead: from our
kernel if that covers it, and else from EPANET.
"""

from abc import ABC, abstractmethod
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from formulations.arrays import Floats
from formulations.errors import InputError
from formulations.pumping.case import Case
from formulations.pumping.hydraulics import States
from formulations.timeline import Repeating

if TYPE_CHECKING:
    from formulations.pumping.problem import Problem


class Batch(NamedTuple):
    """States at the start of a step, a row each."""

    settings: Floats
    volume_m3: Floats
    valves: Floats
    """The state of each link that a control works."""
    flow_m3h: Floats | None = None
    """The inflows and demands, if they are not the case's."""
    laws: Floats | None = None
    continued: bool = False
    """Whether this thread's last batch led here, so that its flows are the place to start from."""


class Step(NamedTuple):
    volume_m3: Floats
    """Beyond a limit if the tank reaches that limit at any time in the step."""
    valves: Floats
    peak_kw: Floats
    states: States
    """Mean flows and power, the lowest heads, and every fault. Tank inflows are left out."""


class StepSource(ABC):
    name: str
    initial_valves: Floats = np.zeros(0)

    @abstractmethod
    def advance(self, problem: "Problem", step: int, batch: Batch, details: bool = False) -> Step: ...


class KernelSteps(StepSource):
    name = "stochopt's kernel"

    def advance(self, problem: "Problem", step: int, batch: Batch, details: bool = False) -> Step:
        network, count, step_s = problem.network, len(batch.volume_m3), int(problem.step_s[step])
        injection_m3s = problem.injection_m3s[step : step + 1]
        if batch.flow_m3h is not None:
            injection_m3s = problem.injections_m3s(batch.flow_m3h)
        # A search sorts its batches, so that states with equal settings lie together.
        changes = np.flatnonzero((batch.settings[1:] != batch.settings[:-1]).any(axis=1)) + 1
        runs = [slice(first, end) for first, end in zip([0, *changes], [*changes, count], strict=True)]
        mean, volume_m3, peak_kw = States.blank(network, count, details), batch.volume_m3, np.zeros(count)
        inflow_m3s, beyond = np.zeros(volume_m3.shape), np.zeros((count, 1), bool)
        for length_s in np.diff([*range(0, step_s, problem.case.hydraulic_step_s), step_s]):
            states = States.blank(network, count, details)
            fixed_head_m = network.fixed_heads_m(volume_m3, problem.source_head_m[step])
            for rows in runs:
                injection, laws = (
                    x if x is None or len(x) == 1 else x[rows] for x in (injection_m3s, batch.laws)
                )
                assert injection is not None
                for zone in problem.zones:
                    zone.solve(
                        batch.settings[rows.start], fixed_head_m[rows], injection, states.part(rows), laws
                    )
            states.node_head_m[:, : network.fixed_nodes] = fixed_head_m[: count * details]
            inflow_m3s = np.where(
                beyond, inflow_m3s, states.tank_inflow_m3s + injection_m3s[:, : network.tanks]
            )
            volume_m3 = volume_m3 + length_s * inflow_m3s
            beyond |= ((volume_m3 < problem.min_m3) | (volume_m3 > problem.max_m3)).any(axis=1, keepdims=True)
            peak_kw = np.maximum(peak_kw, states.power_kw.sum(axis=1))
            for name in ("power_kw", "link_flow_m3s", "pump_power_kw"):
                getattr(mean, name)[:] += getattr(states, name) * (length_s / step_s)
            mean.node_head_m[:] = np.fmin(mean.node_head_m, states.node_head_m)
            mean.faults[:] |= states.faults
        return Step(volume_m3, batch.valves, peak_kw, mean)


def beyond_kernel(case: Case) -> list[str]:
    """Why a case's steps must come from EPANET, if they must."""
    if case.epanet is None:
        return []
    series = [*(flow.flow_m3h for flow in case.flows), *(source.head_m for source in case.sources)]
    uneven = any(
        isinstance(values, Repeating) and values.changes_within_steps(case.horizon) for values in series
    )
    return [
        *case.epanet.beyond_kernel,
        *["patterns that change within a step"] * uneven,
        *["full tanks that close their inlets"] * (case.rules.full_tank == "closes"),
    ]


def source_for(problem: "Problem") -> StepSource:
    case = problem.case
    if case.epanet and case.epanet.network_digest != case.network_digest:
        raise InputError(
            "the case's network differs from its EPANET model's; change the .inp file and read it again"
        )
    if not beyond_kernel(case):
        return KernelSteps()
    from formulations.pumping.epanet.steps import EpanetSteps

    return EpanetSteps(problem)
