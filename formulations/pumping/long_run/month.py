"""A case's prices and rules over the month from its start, and over the days of a table that repeats.

The first days are left out of the bill and the verdict, so that the initial levels decide neither.
"""

import math

import numpy as np

from formulations.common.arrays import Floats, Ints
from formulations.common.billing import Billing
from formulations.common.site import SITE_KEYS
from formulations.common.tariff import Tariff
from formulations.common.timeline import DAY_S, Horizon, Series, average_per_step, count_seconds_of_day
from formulations.pumping.problem.problem import Problem, mark_steps_in_service
from formulations.pumping.problem.rule_calendar import build_rule_calendar

DAYS = 30
WARM_UP_DAYS = 2
COUNTED_DAYS = DAYS - WARM_UP_DAYS
WEDNESDAY = 2


def stretch(horizon: Horizon, step_s: int, first_day: int = 0) -> Horizon:
    """The month in such steps, from one of its days on. EPANET's clock knows no summer time."""
    first, last = horizon.time_at(0), horizon.time_at(DAYS * DAY_S)
    if first.utcoffset() != last.utcoffset():
        start = first.replace(tzinfo=None) if horizon.dated else horizon.start
        horizon = horizon.changed(start=start, timezone="UTC")
    return horizon.model_copy(
        update={
            "start": horizon.time_at(first_day * DAY_S) if horizon.dated else horizon.start,
            "step_minutes": step_s / 60,
            "steps": -(-(DAYS - first_day) * DAY_S // step_s),
        }
    )


def extend(series: Series, horizon: Horizon, step_s: int) -> Floats:
    """The means over such steps of the month. A series of one value a step repeats with the case's horizon."""
    if not isinstance(series, tuple):
        return average_per_step(series, stretch(horizon, step_s))
    values = np.resize(series, stretch(horizon, horizon.step_s).steps)
    edges = np.arange(0, DAYS * DAY_S + 1, step_s) / horizon.step_s
    so_far = np.interp(edges, np.arange(len(values) + 1), np.r_[0, values.cumsum()])
    return np.asarray((np.diff(so_far) / np.diff(edges)).round(12))


class Month:
    """Its slices are so short that neither midnight nor a step of the case falls within one.

    Attributes:
        price_per_kwh: By (slice, tariff).
        billing: For the counted days.
        weekend: The days of the week on which the tariff differs from Wednesday's, from 0 for Monday.
        place: By slice: its number within a working day, or after those within a day of the weekend.
        in_service: By (slice, pump). A rule that holds at some time of one day holds then on all days of its kind.
        cap_kw: By slice, likewise.
        level_range_m: By (least or most, slice, tank), likewise.
    """

    def __init__(self, problem: Problem) -> None:
        case = problem.case
        self._horizon = horizon = case.horizon
        clock_s = count_seconds_of_day(horizon.time_at(0)) // 60 * 60
        self.slice_s = slice_s = max(math.gcd(horizon.step_s, clock_s, 3600), 60)
        self.slices_a_day = DAY_S // slice_s
        self.edges_s = np.arange(0, DAYS * DAY_S + 1, slice_s)
        self.price_per_kwh = np.column_stack([self._price(tariff) for tariff in problem.network.tariffs])
        tariff = case.tariff
        site = {
            key: tuple(extend(series, horizon, slice_s)[WARM_UP_DAYS * self.slices_a_day :].tolist())
            for key in SITE_KEYS
            if (series := getattr(tariff, key)) is not None
        }
        self.billing = Billing(
            tariff.model_copy(update=site),
            stretch(horizon, slice_s, WARM_UP_DAYS),
            self.edges_s[: COUNTED_DAYS * self.slices_a_day + 1],
        )
        months = {horizon.time_at(day * DAY_S).month for day in range(DAYS + 1)}
        windows = [w for own in (tariff, *problem.network.tariffs) for w in (*own.rates, *own.demand_charges)]
        self.weekend = tuple(
            day
            for day in range(7)
            if any(
                (day in w.weekdays) != (WEDNESDAY in w.weekdays) for w in windows if months & set(w.months)
            )
        )
        day, of_day = np.divmod((clock_s + self.edges_s[:-1]) // slice_s, self.slices_a_day)
        is_weekend = np.isin((horizon.time_at(0).weekday() + day) % 7, self.weekend)
        self.place: Ints = is_weekend * self.slices_a_day + of_day

        # The rules go by the case's own steps.
        stepped = stretch(horizon, horizon.step_s)
        step = self.edges_s[:-1] // horizon.step_s
        ruled = case.model_copy(update={"horizon": stepped, "rules": case.rules.changed(reserve=None)})
        calendar = build_rule_calendar(ruled, problem.network, stepped.steps).at(step)
        in_service = np.column_stack([mark_steps_in_service(pump, stepped) for pump in case.pumps])[step]
        self.in_service = self._repeat_least(in_service.astype(float)) > 0
        self.cap_kw = self._repeat_least(calendar.cap_kw)
        # A step's row is for its end, and a limit holds within the step only if it does at both ends.
        floor_m, ceiling_m = problem.network.level_m(calendar.limits_m3)
        before = np.maximum(np.arange(len(step)) - horizon.step_s // slice_s, 0)
        self.level_range_m = np.array(
            [
                -self._repeat_least(-np.minimum(floor_m, floor_m[before])),
                self._repeat_least(np.maximum(ceiling_m, ceiling_m[before])),
            ]
        )

    def _price(self, tariff: Tariff) -> Floats:
        sliced = stretch(self._horizon, self.slice_s)
        if isinstance(tariff.price_per_kwh, tuple):
            rate_per_kwh = Billing(tariff, sliced, self.edges_s).rate_per_kwh if tariff.rates else 0.0
            return extend(tariff.price_per_kwh, self._horizon, self.slice_s) + rate_per_kwh
        return tariff.prices_per_kwh(sliced)

    def find_least_by_place(self, values: Floats) -> Floats:
        """From values by slice."""
        least = np.full((self.place.max() + 1, *values.shape[1:]), np.inf)
        np.minimum.at(least, self.place, values)
        return least

    def _repeat_least(self, values: Floats) -> Floats:
        return self.find_least_by_place(values)[self.place]

    def average_price_by_place(self) -> Floats:
        """Over the tariffs. Each demand charge counts as if it were spread over the hours of its windows.

        The price goes over to that of export as the site's surplus nears its highest.
        """
        counted = slice(WARM_UP_DAYS * self.slices_a_day, None)
        weights = self.billing.weights
        charged_h = np.maximum(weights.sum(axis=0), 1) * self.slice_s / 3600
        price = self.price_per_kwh[counted].mean(axis=1) + weights @ (self.billing.prices_per_kw / charged_h)
        site = self.billing.site
        price -= site.spare_kw / (site.spare_kw.max() or 1.0) * (price - site.export_per_kwh)
        return np.asarray(np.bincount(self.place[counted], price) / np.bincount(self.place[counted]))
