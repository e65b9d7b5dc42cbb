"""A first-lift main in a cold climate: what is needed to choose its protection, to simulate it, or both."""

from collections import Counter
from typing import Annotated, Literal, Self

from pydantic import Field, model_validator

from formulations.frost.climate import Climate
from formulations.frost.equipment import Costs, Drive, Heater, Insulation
from formulations.frost.pipes import FlowRange, Main, WaterTemperature
from formulations.frost.rig import Rig
from formulations.pumping.case import FORMAT_VERSION, Risk
from formulations.schema import Model, Name

MOST_SECTIONS = 20


class FrostCase(Model):
    format_version: int = FORMAT_VERSION
    kind: Literal["frost"] = "frost"
    name: Name = "case"
    description: str = ""
    risk: Risk = Field(default_factory=Risk)
    pipes: Annotated[Main, Field(min_length=1, max_length=MOST_SECTIONS)]
    pump: FlowRange
    target_c: WaterTemperature = 3.0
    climate: Climate | None = None
    costs: Costs | None = None
    drive: Drive | None = None
    heater: Heater | None = None
    insulations: Annotated[tuple[Insulation, ...], Field(max_length=10)] = ()
    simulation: Rig | None = None

    @model_validator(mode="after")
    def _check(self) -> Self:
        for table in ("pipes", "insulations"):
            for name, count in Counter(item.id for item in getattr(self, table)).items():
                if count > 1:
                    raise ValueError(f"two {table} have the id {name!r}; rename one")
        if self.insulations and not any(pipe.exposed for pipe in self.pipes):
            raise ValueError("every pipe has surroundings_c, so insulations have none to cover; remove them")
        if not (self.climate or self.simulation):
            raise ValueError("give [climate] and [costs] to solve the case, or [simulation] to simulate it")
        if bool(self.climate) != bool(self.costs):
            raise ValueError("give [climate] and [costs] together")
        return self
