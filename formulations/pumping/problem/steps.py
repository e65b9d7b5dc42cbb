"""The contract of a hydraulic simulator, which advances many states by one step, or by a part of one.

The plain model takes one steady state a step, and its bounds rest on that. A case with a shorter hydraulic step or an
EPANET model needs extended-period simulation: by the built-in solver if that covers it, and else by EPANET.
"""

import copy
from abc import ABC, abstractmethod
from collections.abc import Callable
from typing import TYPE_CHECKING, Any, NamedTuple, Self

import numpy as np

from formulations.common.arrays import Floats, Ints
from formulations.common.timeline import Repeating
from formulations.pumping.case.case import Case
from formulations.pumping.hydraulics.zones import States

if TYPE_CHECKING:
    from formulations.pumping.problem.problem import Problem


class Batch(NamedTuple):
    """States at the start of a step, a row each."""

    settings: Floats
    """One row may serve all."""
    volume_m3: Floats
    valves: Floats = np.zeros((1, 0))
    """The state of each link that a control works."""
    flow_m3h: Floats | None = None
    """The inflows and demands, if they are not the case's."""
    loss_terms: Floats | None = None
    span_s: Floats | None = None
    """How long each state keeps its settings, if not for the whole step."""
    source_head_m: Floats | None = None
    """One row, if they are not the case's."""
    continued: bool = False
    """Whether this thread's last batch led here, so that its flows are the place to start from."""

    def part(self, rows: Ints | slice) -> "Batch":
        """An array of one row serves every state."""
        columns: list[Any] = [x if x is None or len(x) == 1 else x[rows] for x in self[:-1]]
        return self._replace(**dict(zip(self._fields, columns, strict=False)))

    def find_spans_s(self, problem: "Problem", step: int) -> Floats:
        return (
            np.full(len(self.volume_m3), float(problem.step_s[step])) if self.span_s is None else self.span_s
        )


class Extremes(NamedTuple):
    """The least and the most within a step, on the last axis. There are no rows unless details were asked for."""

    head_m: Floats
    """By (state, node, least or most)."""
    flow_m3s: Floats

    @classmethod
    def blank(cls, states: States) -> "Extremes":
        unseen = np.array([np.inf, -np.inf])
        return cls(
            np.tile(unseen, (*states.node_head_m.shape, 1)), np.tile(unseen, (*states.link_flow_m3s.shape, 1))
        )

    @classmethod
    def of_one(cls, states: States) -> "Extremes":
        """Of a single steady state, as views."""
        heads_m = states.node_head_m
        flows_m3s = states.link_flow_m3s
        return cls(*(np.broadcast_to(x[..., None], (*x.shape, 2)) for x in (heads_m, flows_m3s)))

    def include(self, states: States, rows: Ints | slice = slice(None)) -> None:
        """Widen some rows to take in further steady states."""
        for known, values in ((self.head_m, states.node_head_m), (self.flow_m3s, states.link_flow_m3s)):
            if len(values):
                known[rows, :, 0] = np.fmin(known[rows, :, 0], values)
                known[rows, :, 1] = np.fmax(known[rows, :, 1], values)


class Step(NamedTuple):
    volume_m3: Floats
    """Beyond a limit if the tank crosses that limit at any time in the step."""
    valves: Floats
    peak_kw: Floats
    states: States
    """Mean flows and power, the lowest heads, and every fault."""
    extremes: Extremes
    turning_m3: Floats | None = None
    """By (lowest or highest, state, tank), where a level may turn within the step."""
    activity: Floats | None = None
    """From EPANET, by (state, pump, column): whether it runs first and last, its starts between, and its seconds."""


class HydraulicSimulator(ABC):
    """What one step does. The evaluator, the searches and the plant of a closed loop all take their steps here."""

    initial_valves: Floats = np.zeros(0)
    is_unstable = False
    """Whether its step is known to be, so that nothing can be proved on it."""
    may_be_damped = False
    """Whether a search that has nothing yet is to raise `Unbalanced` when EPANET fails, and begin again."""
    checkpoint: Callable[[], None] = staticmethod(lambda: None)
    """Called between hydraulic steps. It may raise, so that a long simulation does not outlast a time limit."""

    def replace(self, **members: Any) -> Self:
        other = copy.copy(self)
        vars(other).update(members)
        return other

    @abstractmethod
    def advance(self, problem: "Problem", step: int, batch: Batch, details: bool = False) -> Step: ...

    def with_hydraulic_step(self, step_s: float) -> "HydraulicSimulator":
        """The same simulator on other hydraulic steps, if it takes any."""
        raise NotImplementedError


def explain_need_of_epanet(case: Case) -> list[str]:
    """Why a case's steps must come from EPANET, if they must."""
    if case.epanet is None:
        return []
    series = [*(flow.flow_m3h for flow in case.flows), *(source.head_m for source in case.sources)]
    uneven = any(
        isinstance(values, Repeating) and values.changes_within_steps(case.horizon) for values in series
    )
    reasons = list(case.epanet.beyond_kernel)
    if any(pump.discrete_settings != (1.0,) for pump in case.pumps):
        reasons.append("pumps at other speeds")
    if not case.tanks:
        reasons.append("no tanks")
    if uneven:
        reasons.append("patterns that change within a step")
    if case.rules.full_tank == "closes":
        reasons.append("full tanks that close their inlets")
    return reasons
