"""A cascade as arrays, and the one evaluator of its plans. Arrays are by (element, step).

With Q the flow into section i, q its deliveries, and N = Q[i] - Σ q - Q[i + 1] its net inflow:

    mass      V[t] - V[t - 1] = Δt (N[t] - loss[t])
    printed   V[t] - V[t - 1] = Δt (N[t] - N[t - 1]),  so that  V[t] - V[0] = Δt (N[t] - N[0])

The second is equation (4) of Iskenderov and Abbasova (2018). It does not conserve water.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from formulations.cascade.case import SPILLWAY, CascadeCase, Passage
from formulations.common.arrays import Floats
from formulations.common.timeline import average_per_step

TOLERANCE_M3S = 1e-6


@dataclass(frozen=True)
class CascadeLimits:
    """Each by (lower or upper, element, step)."""

    flow_m3s: Floats
    delivery_m3s: Floats
    volume_m3: Floats


@dataclass(frozen=True)
class CascadeOperation:
    flow_m3s: Floats
    """Into each section, and over the spillway."""
    delivery_m3s: Floats


def _collect_flow_limits(passages: Sequence[Passage], steps: int) -> Floats:
    limits = [(p.min_flow_m3s, np.inf if p.max_flow_m3s is None else p.max_flow_m3s) for p in passages]
    return np.repeat(np.transpose(limits)[:, :, None], steps, axis=2).astype(float)


def _collect_initial_m3s(passages: Sequence[Passage]) -> Floats:
    return np.array([[passage.initial_flow_m3s or 0.0] for passage in passages])


class Cascade:
    def __init__(self, case: CascadeCase) -> None:
        horizon = case.horizon
        sections = case.sections
        consumers = case.consumers
        self.case = case
        self.steps = horizon.steps
        self.step_s = horizon.step_s
        self.section_ids = [section.id for section in sections]
        self.structure_ids = [*self.section_ids, SPILLWAY]
        self.consumer_ids = [consumer.id for consumer in consumers]
        place = {name: row for row, name in enumerate(self.section_ids)}
        self.section_of = np.array([place[consumer.section] for consumer in consumers])
        self.request_m3s = np.array(
            [average_per_step(consumer.request_m3s, horizon) for consumer in consumers]
        )
        self.deviation_price = np.array([consumer.price_per_m3 for consumer in consumers])
        self.energy_kwh_per_m3 = np.array([section.energy_kwh_per_m3 for section in sections])
        self.price_per_kwh = case.tariff.prices_per_kwh(horizon) if case.tariff else np.zeros(self.steps)
        self.initial_m3 = np.array([section.initial_volume_m3 for section in sections])
        self.storage_m3 = np.transpose([(s.min_volume_m3, s.max_volume_m3) for s in sections])
        self.final_min_m3 = np.array([section.final_min_volume_m3 for section in sections])
        available = case.source.available_m3s
        self.available_m3s = (
            np.full(self.steps, np.inf) if available is None else average_per_step(available, horizon)
        )
        self.structure_m3s = _collect_flow_limits([*sections, case.spillway], self.steps)
        self.accumulates = case.balance == "mass"
        if self.accumulates:
            self.drain_m3s = np.array([average_per_step(section.loss_m3s, horizon) for section in sections])
        else:
            before = CascadeOperation(
                _collect_initial_m3s([*sections, case.spillway]), _collect_initial_m3s(consumers)
            )
            self.drain_m3s = np.repeat(self._compute_net_m3s(before), self.steps, axis=1)
        self.tolerance_m3 = TOLERANCE_M3S * self.step_s * self.steps

    def limits(
        self,
        margins_m3: Floats | float = 0.0,
        source_margin_m3s: Floats | float = 0.0,
        final_margins_m3: Floats | float = 0.0,
    ) -> CascadeLimits:
        """`margins_m3` are by (lower or upper, section, step)."""
        flow_m3s = self.structure_m3s.copy()
        delivery_m3s = _collect_flow_limits(self.case.consumers, self.steps)
        flow_m3s[1, 0] = np.clip(self.available_m3s - source_margin_m3s, 0, flow_m3s[1, 0])
        if self.case.supply == "full":
            delivery_m3s[0] = np.maximum(delivery_m3s[0], self.request_m3s)
        elif self.case.supply == "shortage":
            delivery_m3s[1] = np.minimum(delivery_m3s[1], self.request_m3s)
        inward = np.array([1.0, -1.0])[:, None, None]
        volume_m3 = np.repeat(self.storage_m3[:, :, None], self.steps, axis=2) + inward * margins_m3
        volume_m3[0, :, -1] = np.maximum(volume_m3[0, :, -1], self.final_min_m3 + final_margins_m3)
        return CascadeLimits(flow_m3s, delivery_m3s, volume_m3)

    def _compute_net_m3s(self, operation: CascadeOperation) -> Floats:
        net_m3s = -np.diff(operation.flow_m3s, axis=0)
        np.subtract.at(net_m3s, self.section_of, operation.delivery_m3s)
        return net_m3s

    def stored_m3(self, gain_m3s: Floats) -> Floats:
        """What a section has gained by the end of each step. The last axis is time."""
        return self.step_s * (np.cumsum(gain_m3s, axis=-1) if self.accumulates else gain_m3s)

    def volume_m3(self, operation: CascadeOperation) -> Floats:
        return np.asarray(
            self.initial_m3[:, None] + self.stored_m3(self._compute_net_m3s(operation) - self.drain_m3s)
        )

    def energy_kwh(self, operation: CascadeOperation) -> Floats:
        return np.asarray(self.step_s * self.energy_kwh_per_m3 @ operation.flow_m3s[:-1])

    def costs(self, operation: CascadeOperation) -> dict[str, Floats]:
        """The parts of each step's cost."""
        deviation_m3s = np.abs(operation.delivery_m3s - self.request_m3s)
        return {
            "deviation": self.step_s * self.deviation_price @ deviation_m3s,
            "spill": self.step_s * self.case.spillway.price_per_m3 * operation.flow_m3s[-1],
            "energy": self.price_per_kwh * self.energy_kwh(operation),
        }

    def list_violations(
        self, operation: CascadeOperation, limits: CascadeLimits, leniency: float = 1.0
    ) -> list[str]:
        """The first of each element's, in words. `leniency` is a factor on the tolerances."""
        broken = []
        total_m3, taken_m3 = self.case.source.total_m3, self.step_s * operation.flow_m3s[0].sum()
        if total_m3 is not None and taken_m3 > total_m3 + leniency * self.tolerance_m3:
            broken.append(f"it takes {taken_m3:,.6g} m3 from the source, which has {total_m3:,.6g}")
        checks = (
            ("flow into", self.structure_ids, operation.flow_m3s, limits.flow_m3s, TOLERANCE_M3S, "m3/s"),
            (
                "delivery to",
                self.consumer_ids,
                operation.delivery_m3s,
                limits.delivery_m3s,
                TOLERANCE_M3S,
                "m3/s",
            ),
            (
                "volume of",
                self.section_ids,
                self.volume_m3(operation),
                limits.volume_m3,
                self.tolerance_m3,
                "m3",
            ),
        )
        for what, ids, found, (low, high), slack, unit in checks:
            misses = ~(np.maximum(low - found, found - high) <= leniency * slack)
            for row in np.flatnonzero(misses.any(axis=1)):
                at = row, int(misses[row].argmax())
                time = self.case.horizon.label(at[1] + (unit == "m3"))
                broken.append(
                    f"the {what} {ids[row]} is {found[at]:,.6g} {unit} at {time}, "
                    f"and its limit is {found[at].clip(low[at], high[at]):,.6g}"
                )
        return broken
