"""A cascade case: sections in a row from the source to the spillway, and the consumers along them."""

from collections.abc import Iterable, Mapping
from typing import Annotated, ClassVar, Literal, Self

from pydantic import Field, model_validator

from formulations.common.flow_case import FLOW_CASE_TAKES, FlowCase, StatedFlow
from formulations.common.flows import FlowError
from formulations.common.schema import ColumnId, Name, NonNegative, Schema, require_distinct, require_known
from formulations.common.timeline import Series, average_per_step

SOURCE = "source"
SPILLWAY = "spillway"
MAX_VALUES = 400_000


class Passage(Schema):
    """Something that water flows through, between limits."""

    min_flow_m3s: NonNegative = 0.0
    max_flow_m3s: NonNegative | None = None
    initial_flow_m3s: NonNegative | None = None
    """The flow before the start. Only the printed balance uses it."""

    @model_validator(mode="after")
    def _check_flows(self) -> Self:
        if self.max_flow_m3s is not None and self.min_flow_m3s > self.max_flow_m3s:
            raise ValueError("min_flow_m3s should not be above max_flow_m3s")
        return self


class Section(Passage):
    """A basin or a canal reach, with the pump station or gate that feeds it."""

    id: ColumnId
    max_flow_m3s: NonNegative
    energy_kwh_per_m3: NonNegative = 0.0
    min_volume_m3: NonNegative = 0.0
    max_volume_m3: NonNegative
    initial_volume_m3: NonNegative
    final_min_volume_m3: NonNegative = 0.0
    loss_m3s: Series = 0.0

    @model_validator(mode="after")
    def _check_volumes(self) -> Self:
        if not self.min_volume_m3 <= self.initial_volume_m3 <= self.max_volume_m3:
            raise ValueError("initial_volume_m3 should lie between min_volume_m3 and max_volume_m3")
        if self.final_min_volume_m3 > self.max_volume_m3:
            raise ValueError("final_min_volume_m3 should not be above max_volume_m3")
        return self


class Consumer(Passage):
    """A user who draws water from a section, and whose deliveries may differ from the request at a price."""

    id: ColumnId
    section: Name
    request_m3s: Series
    price_per_m3: NonNegative
    """Of each m3 delivered above or below the request."""
    error: FlowError | None = None


class Spillway(Passage):
    """The outlet of the last section, for water that nobody takes."""

    price_per_m3: NonNegative


class WaterSource(Schema):
    """What feeds the first section."""

    available_m3s: Series | None = None
    total_m3: NonNegative | None = None
    """The most that may be taken over the whole horizon."""
    error: FlowError | None = None

    @model_validator(mode="after")
    def _check(self) -> Self:
        if self.error and self.available_m3s is None:
            raise ValueError("an error needs available_m3s")
        return self


class CascadeCase(FlowCase):
    """A cascade: sections in a row from a source to a spillway, and the consumers along them.

    Attributes:
        format_version: That of the case file.
        kind: "cascade".
        name: Shown on results.
        description: Any text.
        risk: How surely the limits must be kept.
        currency: A label.
        horizon: The time to plan for.
        tariff: The prices of the pumps' energy, if it is to be paid for.
        supply: Whether deliveries may lie on either side of the requests ("any"), never below them ("full"), or
            never above them ("shortage").
        balance: "mass" conserves water. "printed" is the publication's own equation, which does not.
        source: What feeds the first section.
        sections: The basins or reaches in order, each with the station or gate that feeds it.
        consumers: Those who draw from them.
        spillway: The outlet of the last section. By default it is shut.
    """

    takes: ClassVar[frozenset[str]] = FLOW_CASE_TAKES

    kind: Literal["cascade"] = "cascade"
    supply: Literal["any", "full", "shortage"] = "any"
    balance: Literal["mass", "printed"] = "mass"
    source: WaterSource = Field(default_factory=WaterSource)
    sections: Annotated[tuple[Section, ...], Field(min_length=1)]
    consumers: Annotated[tuple[Consumer, ...], Field(min_length=1)]
    spillway: Spillway = Field(
        default_factory=lambda: Spillway(max_flow_m3s=0, initial_flow_m3s=0, price_per_m3=0)
    )

    @property
    def flow_ids(self) -> list[str]:
        """The flows that a history or a forecast may stand for: the consumers' requests, and the source."""
        return [*(consumer.id for consumer in self.consumers), SOURCE]

    def list_stated_flows(self) -> list[StatedFlow]:
        """Each of those flows that the case gives, with its mean and error."""
        flows = [(consumer.id, consumer.request_m3s, consumer.error) for consumer in self.consumers]
        if self.source.available_m3s is not None:
            flows.append((SOURCE, self.source.available_m3s, self.source.error))
        return [
            StatedFlow(name, 3600 * average_per_step(m3s, self.horizon), error) for name, m3s, error in flows
        ]

    def with_forecast_means(self, mean_m3h: Mapping[str, list[float]]) -> Self:
        """The case with those flows replaced, and without their stated errors."""
        m3s = {name: [flow / 3600 for flow in flows] for name, flows in mean_m3h.items()}
        consumers = [
            c.changed(request_m3s=m3s[c.id], error=None) if c.id in m3s else c for c in self.consumers
        ]
        source = self.source.changed(available_m3s=m3s[SOURCE], error=None) if SOURCE in m3s else self.source
        return self.changed(consumers=consumers, source=source)

    def with_out_of_service(self, section_ids: Iterable[str]) -> Self:
        """Copy the case with nothing flowing into some sections.

        Args:
            section_ids: Those sections.
        """
        names = [section_ids] if isinstance(section_ids, str) else list(section_ids)
        for name in names:
            require_known(name, [section.id for section in self.sections], "out of service", "section")
        shut = {"min_flow_m3s": 0, "max_flow_m3s": 0}
        return self.changed(sections=[s.changed(**shut) if s.id in names else s for s in self.sections])

    @model_validator(mode="after")
    def _check(self) -> Self:
        if (size := (len(self.sections) + len(self.consumers)) * self.horizon.steps) > MAX_VALUES:
            raise ValueError(
                f"(sections + consumers) × steps is {size:,}, above the limit of {MAX_VALUES:,}; use fewer steps"
            )
        section_ids = dict.fromkeys(section.id for section in self.sections)
        require_distinct(
            [SPILLWAY, *(section.id for section in self.sections)], "of the sections and the spillway"
        )
        require_distinct(self.flow_ids, "of the consumers and the source")
        for consumer in self.consumers:
            require_known(consumer.section, section_ids, f'consumers["{consumer.id}"].section', "section")
        self.require_flows(
            {"source.available_m3s": self.source.available_m3s}
            | {f'sections["{section.id}"].loss_m3s': section.loss_m3s for section in self.sections}
            | {f'consumers["{consumer.id}"].request_m3s': consumer.request_m3s for consumer in self.consumers}
        )
        if self.tariff and not any(section.energy_kwh_per_m3 for section in self.sections):
            raise ValueError(
                "there are prices of energy, but no section has energy_kwh_per_m3; add it to the pumps"
            )
        if self.balance == "printed":
            self._check_printed()
        return self

    def _check_printed(self) -> None:
        passages: dict[str, Passage] = {f'sections["{section.id}"]': section for section in self.sections}
        passages |= {f'consumers["{consumer.id}"]': consumer for consumer in self.consumers}
        for place, passage in (passages | {SPILLWAY: self.spillway}).items():
            if passage.initial_flow_m3s is None:
                raise ValueError(f"{place}.initial_flow_m3s: missing; the printed balance needs it")
            if isinstance(passage, Section) and passage.loss_m3s != 0:
                raise ValueError(f'{place}.loss_m3s: the printed balance has no losses; use balance = "mass"')
