"""The main, as sections in series, and the pump that feeds it."""

from typing import Annotated, Literal, Self

from pydantic import Field, model_validator

from formulations.common.schema import Name, NonNegative, Number, Positive, Schema

STILL_AIR_M_S = 0.1  # the wind formula gives no loss at all in a calm; this stands for natural convection

AirTemperature = Annotated[Number, Field(ge=-90, le=60)]
WaterTemperature = Annotated[Number, Field(gt=0, le=90)]
Wind = Annotated[Number, Field(ge=STILL_AIR_M_S, le=100)]
FlowRate = Annotated[NonNegative, Field(le=1e6)]
Thickness = Annotated[Positive, Field(le=10)]
Conductivity = Annotated[Positive, Field(ge=1e-3, le=500)]
Diameter = Annotated[Positive, Field(ge=1e-3, le=10)]


class Cover(Schema):
    """A layer around a pipe: insulation, or a bank of soil."""

    thickness_m: Thickness
    conductivity_w_mk: Conductivity


class PipeSection(Schema):
    id: Name
    length_m: Annotated[Positive, Field(ge=0.01, le=1e6)]
    inner_diameter_m: Diameter
    outer_diameter_m: Diameter
    material: Literal["steel", "plastic"]
    wall_conductivity_w_mk: Conductivity
    cover: Cover | None = None
    surroundings_c: AirTemperature | None = None
    """For a sheltered section: the still air around it, whatever the weather. It keeps its own cover."""

    @model_validator(mode="after")
    def _check(self) -> Self:
        if self.outer_diameter_m <= self.inner_diameter_m:
            raise ValueError("outer_diameter_m should be greater than inner_diameter_m")
        return self

    @property
    def exposed(self) -> bool:
        return self.surroundings_c is None

    @property
    def covered_diameter_m(self) -> float:
        return self.outer_diameter_m + 2 * (self.cover.thickness_m if self.cover else 0.0)


Main = tuple[PipeSection, ...]
"""From the source to the tank."""


class FlowRange(Schema):
    """What the pump can deliver through this main."""

    max_flow_m3h: Annotated[FlowRate, Field(ge=1e-3)]
    """The working point at full speed."""
    min_flow_m3h: FlowRate = 0.0
    """Below this the pump surges."""

    @model_validator(mode="after")
    def _check(self) -> Self:
        if self.min_flow_m3h > self.max_flow_m3h:
            raise ValueError("min_flow_m3h should not exceed max_flow_m3h")
        return self
