"""The links of a network. Flow is positive from `from_node` to `to_node`; laws take it in m3/s."""

import math
from itertools import pairwise
from typing import Annotated, Literal, Self

import numpy as np
from pydantic import Discriminator, Field, Tag, model_validator

from formulations.pumping import friction
from formulations.pumping.tariff import Tariff
from formulations.schema import Count, Model, Name, NonNegative, Number, Positive, Share, Whole
from formulations.timeline import Period

GRAVITY_M_S2 = 9.81
LEAST_EFFICIENCY_PCT = 1.0

Quadratic = Annotated[tuple[Number, ...], Field(min_length=1, max_length=3)]
Cubic = Annotated[tuple[Number, ...], Field(min_length=1, max_length=4)]
Points = Annotated[tuple[tuple[NonNegative, NonNegative], ...], Field(min_length=1)]
RelativeSd = Annotated[NonNegative, Field(le=1)]
Speed = Annotated[Number, Field(ge=0.1, le=2)]
SettingCount = Annotated[Whole, Field(ge=2, le=50)]
Outages = Annotated[
    Annotated[bool, Tag("<always>")] | Annotated[tuple[Period, ...], Tag("<periods>")],
    Discriminator(lambda value: "<periods>" if isinstance(value, list | tuple | dict) else "<always>"),
]
SETTING_DECIMALS = 6  # of speeds and openings, so that a schedule is the same once written to a file


def _spaced(least: float, most: float, count: int) -> tuple[float, ...]:
    return tuple(np.unique(np.linspace(least, most, count).round(SETTING_DECIMALS)).tolist())


class Link(Model):
    id: Name
    from_node: Name
    to_node: Name
    min_flow_m3h: Number | None = None
    max_flow_m3h: Number | None = None

    @model_validator(mode="after")
    def _check_link(self) -> Self:
        if self.id.casefold() == "time":
            raise ValueError('"time" names the first column of every table; choose another id')
        if self.from_node == self.to_node:
            raise ValueError("from_node and to_node should differ")
        if self.stated_range_m3s[0] > self.stated_range_m3s[1]:
            raise ValueError("min_flow_m3h should not exceed max_flow_m3h")
        return self

    @property
    def stated_range_m3s(self) -> tuple[float, float]:
        return (
            -math.inf if self.min_flow_m3h is None else self.min_flow_m3h / 3600,
            math.inf if self.max_flow_m3h is None else self.max_flow_m3h / 3600,
        )

    @property
    def discrete_settings(self) -> tuple[float, ...]:
        """The speeds or openings that a discrete solver tries, rising. Any between the ends is allowed."""
        return (1.0,)

    @property
    def empirical(self) -> bool:
        """Whether its law is anything but a polynomial."""
        return False


class Pipe(Link):
    """Head loss = S · q|q| + linear_resistance · q, with S given or from the pipe's size and its friction."""

    resistance_s2_m5: NonNegative | None = None
    linear_resistance_s_m2: NonNegative = 0.0
    length_m: Positive | None = None
    diameter_m: Annotated[Positive, Field(ge=1e-3)] | None = None
    friction_factor: Positive | None = None
    hazen_williams_c: Positive | None = None
    manning_n: Positive | None = None
    roughness_mm: NonNegative | None = None
    viscosity_m2_s: Positive = friction.WATER_VISCOSITY_M2_S
    minor_loss: NonNegative = 0.0
    check_valve: bool = False
    resistance_relative_sd: RelativeSd = 0.0

    @model_validator(mode="after")
    def _check(self) -> Self:
        frictions = (self.friction_factor, self.hazen_williams_c, self.manning_n, self.roughness_mm)
        given = [sum(x is not None for x in group) for group in ((self.length_m, self.diameter_m), frictions)]
        if given != ([2, 1] if self.resistance_s2_m5 is None else [0, 0]):
            raise ValueError(
                "give either resistance_s2_m5, or all of length_m, diameter_m and friction_factor "
                "(or in its place hazen_williams_c, manning_n or roughness_mm)"
            )
        if self.minor_loss and not self.diameter_m:
            raise ValueError("minor_loss needs the pipe's size; add it to resistance_s2_m5 instead")
        return self

    @property
    def empirical(self) -> bool:
        return self.hazen_williams_c is not None or self.roughness_mm is not None or self.check_valve

    @property
    def loss_coefficients(self) -> tuple[float, float]:
        """The factors of q and of q|q|."""
        quadratic = self.resistance_s2_m5 or 0.0
        if self.length_m and self.diameter_m and self.friction_factor:
            quadratic = (
                8 * self.friction_factor * self.length_m / (GRAVITY_M_S2 * math.pi**2 * self.diameter_m**5)
            )
        if self.length_m and self.diameter_m:
            quadratic += friction.manning(self.length_m, self.diameter_m, self.manning_n or 0.0)
            quadratic += self.minor_loss * friction.velocity_head(self.diameter_m)
        return self.linear_resistance_s_m2, quadratic


class Valve(Link):
    """Head loss = (resistance · q|q| + linear_resistance · q) / opening².

    A check valve stops reverse flow. A gate valve is opened and shut by the schedule. A throttle with a
    `min_opening` is set by the schedule, from there up to `opening`. The kind "epanet" stands for a link whose
    law and controls are in the case's EPANET model.
    """

    kind: Literal["throttle", "check", "gate", "epanet"]
    resistance_s2_m5: NonNegative = 0.0
    linear_resistance_s_m2: NonNegative = 0.0
    opening: Share = 1.0
    min_opening: Share | None = None
    opening_settings: SettingCount = 4
    resistance_relative_sd: RelativeSd = 0.0

    @model_validator(mode="after")
    def _check(self) -> Self:
        if self.kind == "throttle" and self.resistance_s2_m5 == 0 and self.linear_resistance_s_m2 == 0:
            raise ValueError("a throttle valve needs resistance_s2_m5 or linear_resistance_s_m2")
        if self.min_opening is not None and (self.kind != "throttle" or self.min_opening >= self.opening):
            raise ValueError("min_opening belongs to a throttle valve, and should be below its opening")
        return self

    @property
    def discrete_settings(self) -> tuple[float, ...]:
        return (
            (1.0,)
            if self.min_opening is None
            else _spaced(self.min_opening, self.opening, self.opening_settings)
        )

    @property
    def loss_coefficients(self) -> tuple[float, float]:
        """The factors of q and of q|q|."""
        return self.linear_resistance_s_m2 / self.opening**2, self.resistance_s2_m5 / self.opening**2


class Pump(Link):
    """A pump with a non-return valve. Curves are polynomials in the flow, constant term first.

    They hold at speed 1. At the relative speed s, by the affinity laws, the pump gives s times the flow at
    s² times the head and the same efficiency, and so draws s³ times the power.

    A pump of one speed may instead have points of its head and efficiency, which are read as EPANET reads
    them, or give the water a constant power.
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
    """How long it has run or rested before the first step; None for longer than any rule asks."""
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

    @model_validator(mode="after")
    def _check(self) -> Self:
        self.exactly_one_of("head_m_by_flow_m3s", "fixed_flow_m3h", "flow_m3h_head_m", "water_power_kw")
        self.exactly_one_of("efficiency_pct_by_flow_m3s", "power_kw_by_flow_m3s", "flow_m3h_efficiency_pct")
        if self.minutes_in_state is not None and self.initially_on is None:
            raise ValueError("minutes_in_state needs initially_on, to say whether it has run or rested")
        if self.min_speed > self.max_speed:
            raise ValueError("min_speed should not exceed max_speed; each is 1 unless given")
        if self.tariff and (
            self.tariff.currency or self.tariff.peak_price_per_kw or self.tariff.peak_so_far_kw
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
                f"no flow lies within the flow limits, on the falling head curve and at {LEAST_EFFICIENCY_PCT:g}% "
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
        return math.inf if self.minutes_in_state is None else 60 * self.minutes_in_state

    @property
    def empirical(self) -> bool:
        return bool(self.flow_m3h_head_m or self.water_power_kw)

    def _check_points(self) -> None:
        heads, efficiencies = self.flow_m3h_head_m or (), self.flow_m3h_efficiency_pct
        if not (self.empirical and efficiencies):
            raise ValueError(
                "flow_m3h_efficiency_pct and specific_weight_kn_m3 go with flow_m3h_head_m or water_power_kw"
            )
        if self.discrete_settings != (1.0,) or self.head_relative_sd or self.head_covariance:
            raise ValueError("speeds and errors of the head need head_m_by_flow_m3s")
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
        shutoff, slope, curvature, *_ = (*(self.head_m_by_flow_m3s or ()), 0.0, 0.0, 0.0)
        return shutoff, slope, curvature

    @property
    def discrete_settings(self) -> tuple[float, ...]:
        spaced = _spaced(self.min_speed, self.max_speed, self.speed_settings)
        return tuple(sorted({*spaced, 1.0})) if self.min_speed < 1 < self.max_speed else spaced

    @property
    def rated_range_m3s(self) -> tuple[float, float]:
        """The flow / speed at which the pump may run: on a falling, positive head curve, with some efficiency,
        and within its flow limits at some speed.

        On the rising part of a head curve a network can have several steady states.
        """
        low, high = (
            limit / speed
            for limit, speed in zip(self.stated_range_m3s, (self.max_speed, self.min_speed), strict=True)
        )
        if self.empirical:
            points = self.flow_m3h_head_m
            least_m3h, most_m3h = friction.curve_flow_range(points) if points else (0.0, math.inf)
            return max(low, least_m3h / 3600), min(high, most_m3h / 3600)
        if self.fixed_flow_m3h is not None:
            return max(low, self.fixed_flow_m3h / 3600), min(high, self.fixed_flow_m3h / 3600)
        shutoff, slope, curvature = self.head_coefficients
        low = max(low, -slope / (2 * curvature) if slope > 0 else 0.0)
        high = min(high, 2 * shutoff / (math.sqrt(slope**2 - 4 * curvature * shutoff) - slope))
        if self.efficiency_pct_by_flow_m3s is None or low > high:
            return low, high
        surplus = np.polynomial.Polynomial(self.efficiency_pct_by_flow_m3s).trim() - LEAST_EFFICIENCY_PCT
        roots = np.asarray(surplus.roots(), complex)
        cuts = np.array([low, *sorted(r.real for r in roots if not r.imag and low < r.real < high), high])
        middles = surplus((cuts[:-1] + cuts[1:]) / 2)
        best = int(middles.argmax())
        return (float(cuts[best]), float(cuts[best + 1])) if middles[best] > 0 else (math.inf, -math.inf)
