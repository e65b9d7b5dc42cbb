"""Uncertain requests and an uncertain source: what they do to a plan, and the margins that absorb them.

Pumps and gates keep their planned flows, except that the first takes no more than the source has. A consumer
takes its planned delivery plus the error of its request, of which a rationed one takes its share.

A volume's error is then linear in the requests' errors, and its quantiles are the margins. The intake is kept
under a line that the source stays above, at all steps at once, but for half of the accepted risk. The first
section's lower margin gets the other half.
"""

import numpy as np
from scipy import sparse

from formulations.arrays import Bools, Floats
from formulations.cascade.case import SOURCE
from formulations.cascade.problem import Cascade, Limits, Operation
from formulations.pumping.margins import LinearErrors
from formulations.random_flows import RandomFlows, within_sample


class CascadeUncertainty:
    def __init__(self, cascade: Cascade, flows: RandomFlows, seed: int) -> None:
        self._cascade, self._flows, self._seed = cascade, flows, seed
        place = {name: row for row, name in enumerate(cascade.consumer_ids)}
        self._requests = [row for row, name in enumerate(flows.ids) if name != SOURCE]
        self._consumers = [place[flows.ids[row]] for row in self._requests]
        self._source = flows.ids.index(SOURCE) if SOURCE in flows.ids else None
        homes = cascade.section_of[self._consumers]
        self.sections = np.union1d(homes, [0] if SOURCE in flows.ids else []).astype(int)
        """Those whose volume is random."""
        self._draws_from = sparse.csr_array((self.sections[:, None] == homes).astype(float))

    def _margins(self, ids: list[str], response: Floats, probability: float, joint: bool = False) -> Floats:
        """Of the response to the sum of those flows' errors in m3/s, by (lower or upper, step)."""
        forecast, by_flow = self._flows.among(ids, "at one section"), np.tile(response / 3600, (len(ids), 1))
        rng, quantiles = np.random.default_rng([self._seed, 2]), self._cascade.case.risk.quantiles
        errors = LinearErrors(forecast, by_flow, np.empty((0, len(response))), rng, quantiles=quantiles)
        shown, stretch = within_sample(probability)
        return stretch * errors.margins_m3(shown, joint)[:, :, 0]

    def limits(self, probability: float) -> Limits:
        cascade, each_step = self._cascade, np.eye(self._cascade.steps)
        margins_m3, response = np.zeros((2, *cascade.drain_m3s.shape)), cascade.stored_m3(-each_step)
        for section in self.sections:
            if ids := [cascade.consumer_ids[c] for c in self._consumers if cascade.section_of[c] == section]:
                margins_m3[:, section] = self._margins(ids, response, probability)
                if section == 0 and self._source is not None:
                    margins_m3[0, 0] = self._margins(ids, response, (1 + probability) / 2)[0]
        if self._source is None:
            return cascade.limits(margins_m3)
        # A band with that probability leaves half of the risk below it.
        return cascade.limits(margins_m3, self._margins([SOURCE], each_step, probability, joint=True)[0])

    def simulate(self, operation: Operation, count: int, rng: np.random.Generator) -> tuple[Bools, Floats]:
        """The limits crossed, by (scenario, lower or upper, one of `sections`, step), and each scenario's cost."""
        cascade, errors_m3s = self._cascade, self._flows.errors_m3h(count, rng) / 3600
        planned, asked = operation.delivery_m3s[self._consumers], cascade.request_m3s[self._consumers]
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
        return np.stack([volume_m3 < low_m3 - slack_m3, volume_m3 > high_m3 + slack_m3], axis=1), np.asarray(
            cost
        )
