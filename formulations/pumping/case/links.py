"""The links of a network, but for its pumps. Flow is positive from `from_node` to `to_node`; laws take it in m3/s."""

import math
from typing import Annotated, Literal, Self

import numpy as np
from pydantic import Field, model_validator

from formulations.common.constants import GRAVITY_M_S2
from formulations.common.schema import ColumnId, Name, NonNegative, Number, Positive, Schema, Share, Whole
from formulations.pumping.case import friction

RelativeSd = Annotated[NonNegative, Field(le=1)]
SettingCount = Annotated[Whole, Field(ge=2, le=50)]
SETTING_DECIMALS = 6  # of speeds and openings, so that a schedule is the same once written to a file


def space_settings(least: float, most: float, count: int) -> tuple[float, ...]:
    """Evenly spaced speeds or openings, rounded as a file would round them."""
    return tuple(np.unique(np.linspace(least, most, count).round(SETTING_DECIMALS)).tolist())


class Link(Schema):
    """What pumps, pipes and valves have in common: two ends, and limits on the flow."""

    id: ColumnId
    from_node: Name
    to_node: Name
    min_flow_m3h: Number | None = None
    max_flow_m3h: Number | None = None

    @model_validator(mode="after")
    def _check_link(self) -> Self:
        if self.from_node == self.to_node:
            raise ValueError("from_node and to_node should differ")
        if self.stated_range_m3s[0] > self.stated_range_m3s[1]:
            raise ValueError("min_flow_m3h should not exceed max_flow_m3h")
        return self

    @property
    def stated_range_m3s(self) -> tuple[float, float]:
        """The limits on the flow, infinite where none is given."""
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
    """A pipe, whose head loss is S · q|q| + R · q for a flow q in m3/s.

    Give S, or the length and diameter with one of the four measures of friction.

    Attributes:
        id: Its name, unique among the links.
        from_node: The node at which a positive flow enters it.
        to_node: The node at which that flow leaves it.
        min_flow_m3h: The least flow allowed while it is open.
        max_flow_m3h: The most.
        resistance_s2_m5: S.
        linear_resistance_s_m2: R.
        length_m: Its length.
        diameter_m: Its inner diameter.
        friction_factor: A constant Darcy factor.
        hazen_williams_c: The Hazen-Williams coefficient.
        manning_n: Manning's coefficient.
        roughness_mm: The roughness, for a Darcy factor that follows the flow.
        viscosity_m2_s: The kinematic viscosity that goes with it.
        minor_loss: The coefficient of the velocity head that fittings lose.
        check_valve: Whether it stops reverse flow.
        resistance_relative_sd: The error of its resistance, as a share.
    """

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
        """Whether its head loss is anything but a polynomial."""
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
            quadratic += friction.compute_manning_resistance(
                self.length_m, self.diameter_m, self.manning_n or 0.0
            )
            quadratic += self.minor_loss * friction.compute_velocity_head(self.diameter_m)
        return self.linear_resistance_s_m2, quadratic


class Valve(Link):
    """A valve, whose head loss is (S · q|q| + R · q) / opening² for a flow q in m3/s.

    Attributes:
        id: Its name, unique among the links.
        from_node: The node at which a positive flow enters it.
        to_node: The node at which that flow leaves it.
        min_flow_m3h: The least flow allowed while it is open.
        max_flow_m3h: The most.
        kind: A "check" valve stops reverse flow. A "gate" is opened and shut by the schedule. A "throttle" is partly
            open. "epanet" stands for a link whose law and controls are in the case's EPANET model.
        resistance_s2_m5: S.
        linear_resistance_s_m2: R.
        opening: A share.
        min_opening: If given, the schedule sets a throttle from here up to `opening`.
        opening_settings: How many even steps between those a discrete solver tries.
        resistance_relative_sd: The error of its resistance, as a share.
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
        """The openings that a discrete solver tries, rising."""
        return (
            (1.0,)
            if self.min_opening is None
            else space_settings(self.min_opening, self.opening, self.opening_settings)
        )

    @property
    def loss_coefficients(self) -> tuple[float, float]:
        """The factors of q and of q|q|."""
        return self.linear_resistance_s_m2 / self.opening**2, self.resistance_s2_m5 / self.opening**2
