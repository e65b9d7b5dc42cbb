"""Uncertain requests and an uncertain source: what they do to a plan, and the margins that absorb them.

Pumps and gates keep their planned flows, except that the first takes no more than the source has. A consumer
takes its planned delivery plus the error of its request, of which a rationed one takes its share.

A volume's error is then linear in the requests' errors, and its quantiles are the margins. The intake is kept
under a line that the source stays above, at all steps at once, but for half of the accepted risk. The first
section's lower margin gets the other half.

Those margins are enough for any plan, but one that rations or has a source to spare may need less. So a proof
that there is no plan takes `necessary_limits`.
"""

import numpy as np
from scipy import sparse

from formulations.cascade.case import SOURCE
from formulations.cascade.problem import Cascade, CascadeLimits, CascadeOperation
from formulations.common.arrays import Bools, Floats, Ints
from formulations.common.quantiles import LinearErrors
from formulations.common.random_flows import RandomFlows, limit_to_sample


class CascadeUncertainty:
    def __init__(self, cascade: Cascade, flows: RandomFlows, seed: int) -> None:
        self._cascade = cascade
        self._flows = flows
        self._seed = seed
        place = {name: row for row, name in enumerate(cascade.consumer_ids)}
        self._requests = [row for row, name in enumerate(flows.ids) if name != SOURCE]
        self._consumers = [place[flows.ids[row]] for row in self._requests]
        self._source = flows.ids.index(SOURCE) if SOURCE in flows.ids else None
        homes = cascade.section_of[self._consumers]
        self.sections = np.union1d(homes, [0] if SOURCE in flows.ids else []).astype(int)
        """Those whose volume is random."""
        self._draws_from = sparse.csr_array((self.sections[:, None] == homes).astype(float))

    def _find_margins(
        self, ids: list[str], response: Floats, probability: float, joint: bool = False
    ) -> Floats:
        """Of the response to the sum of those flows' errors in m3/s, by (lower or upper, step)."""
        forecast = self._flows.among(ids, "at one section")
        by_flow = np.tile(response / 3600, (len(ids), 1))
        rng = np.random.default_rng([self._seed, 2])
        quantiles = self._cascade.case.risk.quantiles
        errors = LinearErrors(forecast, by_flow, np.empty((0, len(response))), rng, quantiles=quantiles)
        shown, stretch = limit_to_sample(probability)
        return stretch * errors.margins_m3(shown, joint)[:, :, 0]

    def _find_request_margins_m3(self, section: int, probability: float) -> Floats:
        """For the whole of its requests' errors, by (lower or upper, step)."""
        cascade = self._cascade
        ids = [cascade.consumer_ids[c] for c in self._consumers if cascade.section_of[c] == section]
        if not ids:
            return np.zeros((2, cascade.steps))
        return self._find_margins(ids, cascade.stored_m3(-np.eye(cascade.steps)), probability)

    def _find_volume_margins_m3(self, sections: Ints, probability: float) -> Floats:
        """By (lower or upper, section, step); zero but for those sections."""
        margins_m3 = np.zeros((2, *self._cascade.drain_m3s.shape))
        for section in sections:
            margins_m3[:, section] = self._find_request_margins_m3(section, probability)
        return margins_m3

    def limits(self, probability: float) -> CascadeLimits:
        cascade = self._cascade
        margins_m3 = self._find_volume_margins_m3(self.sections, probability)
        if self._source is None:
            return cascade.limits(margins_m3)
        margins_m3[0, 0] = self._find_request_margins_m3(0, (1 + probability) / 2)[0]
        # A band with that probability leaves half of the risk below it.
        source_margin_m3s = self._find_margins([SOURCE], np.eye(cascade.steps), probability, joint=True)[0]
        return cascade.limits(margins_m3, source_margin_m3s)

    def find_necessary_limits(self, probability: float) -> CascadeLimits:
        """Those that every plan with that probability keeps: no margin where a consumer may be rationed."""
        cascade = self._cascade
        may_be_rationed = (cascade.limits().delivery_m3s[0] < cascade.request_m3s).any(axis=1)
        spared = [cascade.section_of[c] for c in self._consumers if may_be_rationed[c]]
        margins_m3 = self._find_volume_margins_m3(np.setdiff1d(self.sections, spared), probability)
        if self._source is not None:
            margins_m3[1, 0] = 0  # a source that falls short makes room in the first section
        return cascade.limits(margins_m3)

    def simulate(
        self, operation: CascadeOperation, count: int, rng: np.random.Generator
    ) -> tuple[Bools, Floats]:
        """The limits crossed, by (scenario, lower or upper, one of `sections`, step), and each scenario's cost."""
        cascade = self._cascade
        errors_m3s = self._flows.errors_m3h(count, rng) / 3600
        planned = operation.delivery_m3s[self._consumers]
        asked = cascade.request_m3s[self._consumers]
        share = np.divide(planned, asked, out=np.ones_like(asked), where=planned < asked - 1e-12)
        request_errors = errors_m3s[:, self._requests]
        extra_m3s = share * request_errors
        by_consumer = extra_m3s.swapaxes(0, 1).reshape(len(asked), count * cascade.steps)
        gain_m3s = -(self._draws_from @ by_consumer).reshape(-1, count, cascade.steps).swapaxes(0, 1)
        deviation_m3s = np.abs(planned - asked + extra_m3s - request_errors) - np.abs(planned - asked)
        cost = sum(part.sum() for part in cascade.costs(operation).values())
        cost += cascade.step_s * deviation_m3s.sum(axis=2) @ cascade.deviation_price[self._consumers]
        if self._source is not None:
            available_m3s = np.maximum(cascade.available_m3s + errors_m3s[:, self._source], 0)
            lacking_m3s = np.maximum(operation.flow_m3s[0] - available_m3s, 0)
            gain_m3s[:, 0] -= lacking_m3s
            cost -= cascade.step_s * cascade.energy_kwh_per_m3[0] * lacking_m3s @ cascade.price_per_kwh
        volume_m3 = cascade.volume_m3(operation)[self.sections] + cascade.stored_m3(gain_m3s)
        low_m3, high_m3 = cascade.storage_m3[:, self.sections, None]
        slack_m3 = cascade.tolerance_m3
        crossed = np.stack([volume_m3 < low_m3 - slack_m3, volume_m3 > high_m3 + slack_m3], axis=1)
        return crossed, np.asarray(cost)
