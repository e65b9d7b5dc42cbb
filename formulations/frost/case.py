"""A first-lift main in a cold climate: what is needed to choose its protection, to simulate it, or both."""

from typing import Annotated, ClassVar, Literal, Self

from pydantic import Field, model_validator

from formulations.common.case import SystemCase
from formulations.common.schema import require_distinct
from formulations.frost.climate import Climate
from formulations.frost.equipment import Costs, Drive, Heater, Insulation
from formulations.frost.pipes import FlowRange, Main, WaterTemperature
from formulations.frost.rig import SimulatedPlant

MAX_SECTIONS = 20


class FrostCase(SystemCase):
    """A first-lift main in a cold climate, with what is needed to choose its protection, to simulate it, or both.

    Attributes:
        format_version: That of the case file.
        kind: "frost".
        name: Shown on results.
        description: Any text.
        risk: How surely the limits must be kept.
        currency: A label.
        pipes: The sections of the main, from the source on.
        pump: The range of its flow.
        target_c: The least temperature at which the water may arrive.
        climate: The air, the source and the demand over a year. `solve` needs it.
        costs: The prices that go with it.
        drive: A frequency drive that could be bought.
        heater: A preheater that could be bought.
        insulations: Covers that could be bought.
        simulation: The plant and its controllers. `simulate` needs it.
    """

    takes: ClassVar[frozenset[str]] = frozenset({"records"})

    kind: Literal["frost"] = "frost"
    pipes: Annotated[Main, Field(min_length=1, max_length=MAX_SECTIONS)]
    pump: FlowRange
    target_c: WaterTemperature = 3.0
    climate: Climate | None = None
    costs: Costs | None = None
    drive: Drive | None = None
    heater: Heater | None = None
    insulations: Annotated[tuple[Insulation, ...], Field(max_length=10)] = ()
    simulation: SimulatedPlant | None = None

    @model_validator(mode="after")
    def _check(self) -> Self:
        for table in ("pipes", "insulations"):
            require_distinct((item.id for item in getattr(self, table)), table)
        if self.risk.margins == "paths" or self.risk.flow_correlation:
            raise ValueError("risk: a frost case has independent normal errors; keep only kind and alpha")
        if self.insulations and not any(pipe.exposed for pipe in self.pipes):
            raise ValueError("every pipe has surroundings_c, so insulations have none to cover; remove them")
        if not (self.climate or self.simulation):
            raise ValueError("give [climate] and [costs] to solve the case, or [simulation] to simulate it")
        if bool(self.climate) != bool(self.costs):
            raise ValueError("give [climate] and [costs] together")
        return self
