"""Uncertain requests and an uncertain source: what they do to a plan, and the margins that absorb them.

Pumps and gates keep their planned flows, except that the first takes no more than the source has. A consumer
takes its planned delivery plus the error of its request, of which a rationed one takes its share.

A volume's error is then linear in the requests' errors, and its quantiles are the margins. The intake is kept
under a line that the source stays above, at all steps at once, but for half of the accepted risk. The first
section's lower margin gets the other half.

Those margins are enough for any plan, but one that rations or has a source to spare may need less. So a proof
that there is no plan takes `find_necessary_limits`.
"""

from collections.abc import Callable

import numpy as np

from forecasting import PredictiveDistribution
from formulations.cascade.case import SOURCE
from formulations.cascade.problem import Cascade, CascadeLimits, CascadeOperation
from formulations.cascade.sampling import follow_errors
from formulations.common.aim import Aim
from formulations.common.arrays import Bools, Floats, Ints
from formulations.common.limit_errors import LinearErrors
from formulations.common.margin_rules import limit_to_sample
from formulations.common.random_flows import RandomFlows
from formulations.common.risk import UNCOUNTED, Limit, group_limits
from formulations.common.streams import Stream

VOLUME_LIMITS = ("min_volume", "max_volume")
FINAL_LIMIT = "final_volume"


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
        self._places = np.column_stack([self._requests, np.searchsorted(self.sections, homes)]).astype(
            np.int64
        )

    def _find_errors(self, name: str, flow_ids: list[str], response: Floats) -> LinearErrors:
        """Of the response to the sum of those flows' errors in m3/s."""
        forecast = self._flows.among(flow_ids, "at one section")
        by_flow = np.tile(response / 3600, (len(flow_ids), 1))
        rng = Stream.MARGINS.start(self._seed)
        return LinearErrors(forecast, by_flow, np.empty((0, len(response))), rng, [name])

    def _find_section_errors(self, section: int) -> LinearErrors | None:
        """Those of its volume, for the whole of its requests' errors."""
        cascade = self._cascade
        ids = [cascade.consumer_ids[c] for c in self._consumers if cascade.section_of[c] == section]
        response = cascade.stored_m3(-np.eye(cascade.steps))
        return self._find_errors(cascade.section_ids[section], ids, response) if ids else None

    def find_volume_sd_m3(self) -> Floats:
        """By (section, step)."""
        sd_m3 = np.zeros(self._cascade.drain_m3s.shape)
        for section in self.sections:
            if errors := self._find_section_errors(section):
                sd_m3[section] = errors.sd[:, 0]
        return sd_m3

    def _find_section_margins_m3(self, section: int, aim: Aim) -> Floats:
        """By (lower, upper or final, step)."""
        if (errors := self._find_section_errors(section)) is None:
            return np.zeros((3, self._cascade.steps))
        margins_m3 = aim.find_margins(errors, VOLUME_LIMITS), aim.find_margins(errors, [FINAL_LIMIT])[:1]
        return np.vstack(margins_m3)[..., 0]

    def _find_volume_margins_m3(self, sections: Ints, aim: Aim) -> Floats:
        """By (lower, upper or final, section, step); zero but for those sections."""
        margins_m3 = np.zeros((3, *self._cascade.drain_m3s.shape))
        for section in sections:
            margins_m3[:, section] = self._find_section_margins_m3(section, aim)
        return margins_m3

    def _find_source_margin_m3s(self, aim: Aim, probability: float) -> Floats:
        """By step: a line that the source stays above throughout, but for half of the risk."""
        steps = self._cascade.steps
        errors = self._find_errors(SOURCE, [SOURCE], np.eye(steps))
        if not aim.tuned:
            return aim.apply_rule(errors, 1 - (1 - probability) / 2 / steps)[0, :, 0]
        errors = errors.with_normal_law() if aim.takes_as_normal(errors.normal) else errors
        shown, stretch = limit_to_sample(probability, errors.distinct_paths)
        return stretch * errors.find_band(shown)[0, :, 0]

    def find_margins(self, aim: Aim) -> tuple[Floats, Floats | float, Floats]:
        """The arguments of `Cascade.limits`."""
        cascade = self._cascade
        margins_m3 = self._find_volume_margins_m3(self.sections, aim)
        lower = [
            aim.probability(Limit(cascade.section_ids[0], name)) for name in (VOLUME_LIMITS[0], FINAL_LIMIT)
        ]
        if self._source is None or not any(lower):
            return margins_m3[:2], 0.0, margins_m3[2, :, -1]
        margins_m3[::2, 0] = self._find_section_margins_m3(0, aim.with_half_the_risk())[::2]
        source_margin_m3s = self._find_source_margin_m3s(aim, max(filter(None, lower)))
        return margins_m3[:2], source_margin_m3s, margins_m3[2, :, -1]

    def find_necessary_limits(self) -> CascadeLimits:
        """Those that every plan that meets the chance constraints keeps: no margin where a consumer may be rationed."""
        cascade = self._cascade
        may_be_rationed = (cascade.limits().delivery_m3s[0] < cascade.request_m3s).any(axis=1)
        spared = [cascade.section_of[c] for c in self._consumers if may_be_rationed[c]]
        aim = Aim.for_proof(cascade.case.risk)
        margins_m3 = self._find_volume_margins_m3(np.setdiff1d(self.sections, spared), aim)
        if self._source is not None:
            margins_m3[1, 0] = 0  # a source that falls short makes room in the first section
        return cascade.limits(margins_m3[:2], final_margins_m3=margins_m3[2, :, -1])

    def group_limits(self) -> Ints:
        """How each of the limits that `simulate` watches counts."""
        risk = self._cascade.case.risk
        ids = [self._cascade.section_ids[section] for section in self.sections]
        groups = np.full((2, len(ids), self._cascade.steps + 1), UNCOUNTED)
        for side, name in enumerate(VOLUME_LIMITS):
            groups[side, :, :-1] = group_limits(risk, (Limit(section, name) for section in ids))[:, None]
        groups[0, :, -1] = group_limits(risk, (Limit(section, FINAL_LIMIT) for section in ids))
        return groups

    def prepare_run(
        self, operation: CascadeOperation
    ) -> Callable[[PredictiveDistribution, int, np.random.Generator], tuple[Bools, Floats]]:
        """It draws so many scenarios, and gives each one's cost after the limits that it crosses.

        Those are by (scenario, lower or upper, one of `sections`, step). One step more has the final limits.
        """
        cascade = self._cascade
        planned = operation.delivery_m3s[self._consumers]
        asked = cascade.request_m3s[self._consumers]
        share = np.divide(planned, asked, out=np.ones_like(asked), where=planned < asked - 1e-12)
        consumers = self._places, share, planned - asked, cascade.deviation_price[self._consumers]
        planned_cost = float(sum(part.sum() for part in cascade.costs(operation).values()))
        volume_m3 = cascade.volume_m3(operation)
        limits_m3 = cascade.storage_m3[..., None].repeat(cascade.steps + 1, axis=2)
        limits_m3[0, :, -1] = cascade.final_min_m3
        room_m3 = limits_m3 - np.column_stack([volume_m3, volume_m3[:, -1]])
        room_m3 = np.ascontiguousarray(
            room_m3[:, self.sections] + np.array([-1, 1])[:, None, None] * cascade.tolerance_m3
        )

        def run(law: PredictiveDistribution, count: int, rng: np.random.Generator) -> tuple[Bools, Floats]:
            errors_m3h = self._flows.errors_m3h(count, rng, law)
            lacking_m3s = np.zeros((count, cascade.steps))
            if self._source is not None:
                available_m3s = np.maximum(cascade.available_m3s + errors_m3h[:, self._source] / 3600, 0)
                lacking_m3s = np.maximum(operation.flow_m3s[0] - available_m3s, 0)
            unpumped_kwh = cascade.step_s * cascade.energy_kwh_per_m3[0] * lacking_m3s
            cost = planned_cost - unpumped_kwh @ cascade.price_per_kwh
            crossed = np.empty((count, *room_m3.shape), bool)
            rules = room_m3, float(cascade.step_s), cascade.accumulates
            follow_errors(errors_m3h, *consumers, lacking_m3s, *rules, crossed, cost)
            return crossed, cost

        return run
