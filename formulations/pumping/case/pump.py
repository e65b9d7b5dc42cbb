"""A pump: its curves, its rules and its state at the start."""

import math
from itertools import pairwise
from typing import Annotated, Self

import numpy as np
from pydantic import Discriminator, Field, Tag, model_validator

from formulations.common.constants import GRAVITY_M_S2
from formulations.common.schema import Count, NonNegative, Number, Positive, Share
from formulations.common.tariff import Tariff
from formulations.common.timeline import Period
from formulations.pumping.case import friction
from formulations.pumping.case.links import Link, RelativeSd, SettingCount, space_settings

MIN_EFFICIENCY_PCT = 1.0

Quadratic = Annotated[tuple[Number, ...], Field(min_length=1, max_length=3)]
Cubic = Annotated[tuple[Number, ...], Field(min_length=1, max_length=4)]
Points = Annotated[tuple[tuple[NonNegative, NonNegative], ...], Field(min_length=1)]
SPEED_RANGE = (0.1, 2.0)
Speed = Annotated[Number, Field(ge=SPEED_RANGE[0], le=SPEED_RANGE[1])]
Outages = Annotated[
    Annotated[bool, Tag("<always>")] | Annotated[tuple[Period, ...], Tag("<periods>")],
    Discriminator(lambda value: "<periods>" if isinstance(value, list | tuple | dict) else "<always>"),
]


class Pump(Link):
    """A pump with a non-return valve.

    It has one of the first four kinds of curve below for its head, and one of the next three for its power.
    Polynomials take the flow in m3/s, and have their constant term first. They hold at speed 1. At the relative speed
    s, by the affinity laws, the pump gives s times the flow at s² times the head and the same efficiency.

    Attributes:
        id: Its name, unique among the links.
        from_node: The node at which a positive flow enters it.
        to_node: The node at which that flow leaves it.
        min_flow_m3h: The least flow allowed while it is open.
        max_flow_m3h: The most.
        head_m_by_flow_m3s: A polynomial of up to three terms.
        fixed_flow_m3h: A flow that ignores the head.
        flow_m3h_head_m: Points, read as EPANET reads them, for a pump of one speed or of an .inp file.
        water_power_kw: A constant power that the water gains.
        efficiency_pct_by_flow_m3s: A polynomial of up to four terms.
        power_kw_by_flow_m3s: Likewise.
        flow_m3h_efficiency_pct: Points, to go with points of the head or a constant power.
        specific_weight_kn_m3: The liquid's, to go with those too.
        drive_efficiency: A share that divides the power.
        head_relative_sd: The error of the whole head curve, as a share.
        head_covariance: The 3 × 3 covariance of that curve's terms.
        power_relative_sd: The error of the power, as a share.
        initially_on: Its state before the first step. With None, that step is neither a start nor a stop.
        minutes_in_state: How long it has run or rested by then. None for longer than any rule asks.
        starts_used: The starts that count against its limits already.
        max_starts: The limit over the horizon.
        min_run_minutes: The minimum up time.
        min_rest_minutes: The minimum down time.
        min_speed: The least relative speed while it runs.
        max_speed: The highest.
        speed_settings: How many even steps between those a discrete solver tries.
        cost_per_start: In the tariff's currency.
        tariff: Its own prices of energy, in place of the case's.
        out_of_service: True, or the periods in which it may not run.
        own_control: Whether a pump of an .inp file stays on the file's controls. None leaves that to the rule of
            service.
    """

    head_m_by_flow_m3s: Quadratic | None = None
    fixed_flow_m3h: Positive | None = None
    efficiency_pct_by_flow_m3s: Cubic | None = None
    power_kw_by_flow_m3s: Cubic | None = None
    flow_m3h_head_m: Points | None = None
    water_power_kw: Positive | None = None
    flow_m3h_efficiency_pct: Points | None = None
    specific_weight_kn_m3: Positive = GRAVITY_M_S2
    drive_efficiency: Share = 1.0
    head_relative_sd: Annotated[NonNegative, Field(le=0.2)] = 0.0
    head_covariance: tuple[tuple[Number, ...], ...] | None = None
    power_relative_sd: RelativeSd = 0.0
    initially_on: bool | None = None
    minutes_in_state: NonNegative | None = None
    starts_used: Count = 0
    max_starts: Count | None = None
    min_run_minutes: NonNegative = 0.0
    min_rest_minutes: NonNegative = 0.0
    min_speed: Speed = 1.0
    max_speed: Speed = 1.0
    speed_settings: SettingCount = 4
    cost_per_start: NonNegative = 0.0
    tariff: Tariff | None = None
    out_of_service: Outages = False
    own_control: bool | None = None

    @model_validator(mode="after")
    def _check(self) -> Self:
        self.require_one_of("head_m_by_flow_m3s", "fixed_flow_m3h", "flow_m3h_head_m", "water_power_kw")
        self.require_one_of("efficiency_pct_by_flow_m3s", "power_kw_by_flow_m3s", "flow_m3h_efficiency_pct")
        if self.minutes_in_state is not None and self.initially_on is None:
            raise ValueError("minutes_in_state needs initially_on, to say whether it has run or rested")
        if self.own_control and self.out_of_service:
            raise ValueError("a pump cannot both keep its own control and be out of service")
        if self.min_speed > self.max_speed:
            raise ValueError("min_speed should not exceed max_speed; each is 1 unless given")
        if self.tariff and self.tariff.error:
            raise ValueError("a pump's own prices are certain; an error belongs to the case's tariff")
        if self.tariff and (
            self.tariff.currency
            or self.tariff.peak_price_per_kw
            or self.tariff.peak_so_far_kw
            or self.tariff.has_monthly_terms
        ):
            raise ValueError(
                "a pump's tariff has prices only; the currency and the peak belong to the case's"
            )
        if self.empirical or self.flow_m3h_efficiency_pct or self.specific_weight_kn_m3 != GRAVITY_M_S2:
            self._check_points()
        elif self.fixed_flow_m3h is not None:
            if self.discrete_settings != (1.0,):
                raise ValueError("a pump of fixed flow has one speed; give it a head curve")
            if self.efficiency_pct_by_flow_m3s or self.head_relative_sd or self.head_covariance:
                raise ValueError(
                    "a pump of fixed flow has no head, so no efficiency and no head error; "
                    "give power_kw_by_flow_m3s alone, or a head curve"
                )
        else:
            shutoff, slope, curvature = self.head_coefficients
            if shutoff <= 0 or curvature > 0 or (curvature == 0 and slope >= 0):
                raise ValueError(
                    "head_m_by_flow_m3s should start above zero and fall as the flow grows, "
                    "constant term first, such as [60, 0, -20]"
                )
            self._check_covariance()
        low, high = self.rated_range_m3s
        if low > high:
            raise ValueError(
                f"no flow lies within the flow limits, on the falling head curve and at {MIN_EFFICIENCY_PCT:g}% "
                "efficiency or more; check that the curves take m3/s and give percent"
            )
        flows = np.linspace(low, min(high, 1e6), 101)
        if (
            self.efficiency_pct_by_flow_m3s
            and np.polyval(self.efficiency_pct_by_flow_m3s[::-1], flows).max() > 100
        ):
            raise ValueError("efficiency_pct_by_flow_m3s exceeds 100; check that it takes m3/s")
        if self.power_kw_by_flow_m3s and np.polyval(self.power_kw_by_flow_m3s[::-1], flows).max() < 0:
            raise ValueError("power_kw_by_flow_m3s is negative at every flow; write the constant term first")
        return self

    @property
    def in_state_s(self) -> float:
        """How long it has run or rested before the first step; infinite if that is not given."""
        return math.inf if self.minutes_in_state is None else 60 * self.minutes_in_state

    @property
    def empirical(self) -> bool:
        """Whether its head comes from points or a constant power."""
        return bool(self.flow_m3h_head_m or self.water_power_kw)

    def _check_points(self) -> None:
        heads = self.flow_m3h_head_m or ()
        efficiencies = self.flow_m3h_efficiency_pct or ()
        if not self.empirical:
            raise ValueError(
                "flow_m3h_efficiency_pct and specific_weight_kn_m3 go with flow_m3h_head_m or water_power_kw"
            )
        if self.efficiency_pct_by_flow_m3s:
            raise ValueError(
                "with flow_m3h_head_m or water_power_kw, give the efficiency as the points flow_m3h_efficiency_pct, "
                "or give power_kw_by_flow_m3s"
            )
        if self.head_relative_sd or self.head_covariance:
            raise ValueError("errors of the head need head_m_by_flow_m3s")
        if any(a[0] >= b[0] for points in (heads, efficiencies) for a, b in pairwise(points)):
            raise ValueError("the flow should rise from point to point")
        if any(a[1] <= b[1] for a, b in pairwise(heads)) or (len(heads) == 1 and not all(heads[0])):
            raise ValueError(
                "in flow_m3h_head_m, the head should start above zero and fall from point to point"
            )

    def _check_covariance(self) -> None:
        if self.head_covariance is None:
            return
        if [len(row) for row in self.head_covariance] != [3, 3, 3]:
            raise ValueError("head_covariance should have three rows of three numbers")
        matrix = np.array(self.head_covariance)
        if not np.allclose(matrix, matrix.T) or np.linalg.eigvalsh(matrix)[0] < -1e-9 * np.abs(matrix).max():
            raise ValueError("head_covariance should be symmetric and positive semidefinite")

    @property
    def head_coefficients(self) -> tuple[float, float, float]:
        """The three terms of its head polynomial, the constant first."""
        shutoff, slope, curvature, *_ = (*(self.head_m_by_flow_m3s or ()), 0.0, 0.0, 0.0)
        return shutoff, slope, curvature

    @property
    def discrete_settings(self) -> tuple[float, ...]:
        """The speeds that a discrete solver tries, rising."""
        spaced = space_settings(self.min_speed, self.max_speed, self.speed_settings)
        return tuple(sorted({*spaced, 1.0})) if self.min_speed < 1 < self.max_speed else spaced

    @property
    def rated_range_m3s(self) -> tuple[float, float]:
        """The range of flow / speed in which the pump may run.

        There its head curve falls and is positive, it has some efficiency, and it is within its flow limits at some
        speed. On the rising part of a head curve a network can have several steady states.
        """
        low, high = (
            limit / speed
            for limit, speed in zip(self.stated_range_m3s, (self.max_speed, self.min_speed), strict=True)
        )
        if self.empirical:
            points = self.flow_m3h_head_m
            least_m3h, most_m3h = friction.find_curve_flow_range(points) if points else (0.0, math.inf)
            return max(low, least_m3h / 3600), min(high, most_m3h / 3600)
        if self.fixed_flow_m3h is not None:
            return max(low, self.fixed_flow_m3h / 3600), min(high, self.fixed_flow_m3h / 3600)
        shutoff, slope, curvature = self.head_coefficients
        low = max(low, -slope / (2 * curvature) if slope > 0 else 0.0)
        high = min(high, 2 * shutoff / (math.sqrt(slope**2 - 4 * curvature * shutoff) - slope))
        if self.efficiency_pct_by_flow_m3s is None or low > high:
            return low, high
        surplus = np.polynomial.Polynomial(self.efficiency_pct_by_flow_m3s).trim() - MIN_EFFICIENCY_PCT
        roots = np.asarray(surplus.roots(), complex)
        cuts = np.array([low, *sorted(r.real for r in roots if not r.imag and low < r.real < high), high])
        middles = surplus((cuts[:-1] + cuts[1:]) / 2)
        best = int(middles.argmax())
        return (float(cuts[best]), float(cuts[best + 1])) if middles[best] > 0 else (math.inf, -math.inf)
