"""A routing case: structures that form an acyclic graph, and the inflows that must get through it."""

from collections.abc import Iterable, Mapping, Sequence
from graphlib import CycleError, TopologicalSorter
from typing import Annotated, Any, ClassVar, Literal, Self

from pydantic import Field, model_validator

from formulations.common.flow_case import FLOW_CASE_TAKES, FlowCase, StatedFlow
from formulations.common.flows import Flow
from formulations.common.schema import require_distinct, require_known
from formulations.common.timeline import Horizon, average_per_step
from formulations.routing.structures import POWER_KEYS, Structure

MAX_STRUCTURES = 5_000
MAX_VALUES = 1_000_000


class RoutingCase(FlowCase):
    """A sewer network: structures that form an acyclic graph, and the inflows that must get through it.

    Attributes:
        format_version: That of the case file.
        kind: "routing".
        name: Shown on results.
        description: Any text.
        risk: How surely the limits must be kept.
        currency: A label. Without a tariff, costs are in kWh.
        horizon: The time to plan for. By default, one step.
        tariff: The prices of energy, if any.
        formulation: Whether the variables are the flows on "routes" or on "arcs". "auto" chooses by their number.
        structures: The stations, collectors and outlets, each with those that it feeds.
        inflows: The sewage that enters at each.
    """

    takes: ClassVar[frozenset[str]] = FLOW_CASE_TAKES | {"outages"}

    kind: Literal["routing"] = "routing"
    formulation: Literal["auto", "routes", "arcs"] = "auto"
    horizon: Horizon = Field(default_factory=lambda: Horizon(steps=1))
    structures: Annotated[tuple[Structure, ...], Field(min_length=1, max_length=MAX_STRUCTURES)]
    inflows: Annotated[tuple[Flow, ...], Field(min_length=1, max_length=MAX_STRUCTURES)]

    @property
    def flow_ids(self) -> list[str]:
        """The flows that a history or a forecast may stand for."""
        return [flow.id for flow in self.inflows]

    @property
    def has_other_prices(self) -> bool:
        """Whether a spill has a price."""
        return any(structure.spill_price_per_m3 for structure in self.structures)

    def list_stated_flows(self) -> list[StatedFlow]:
        """Each inflow, with its mean and error."""
        return [
            StatedFlow(flow.id, average_per_step(flow.flow_m3h, self.horizon), flow.error)
            for flow in self.inflows
        ]

    def with_forecast_means(self, mean_m3h: Mapping[str, list[float]]) -> Self:
        """The case with those flows replaced, and without their stated errors."""
        return self.changed(
            inflows=[
                f.changed(flow_m3h=mean_m3h[f.id], error=None) if f.id in mean_m3h else f
                for f in self.inflows
            ]
        )

    def _with_structures(self, ids: Sequence[str], place: str, **keys: Any) -> Self:
        for name in ids:
            require_known(name, [structure.id for structure in self.structures], place, "structure")
        return self.changed(structures=[s.changed(**keys) if s.id in ids else s for s in self.structures])

    def with_out_of_service(self, structure_ids: Iterable[str]) -> Self:
        """Copy the case with some structures unable to take any flow.

        Args:
            structure_ids: Those structures.
        """
        ids = [structure_ids] if isinstance(structure_ids, str) else list(structure_ids)
        return self._with_structures(ids, "out of service", out_of_service=True)

    def with_power_curve(self, structure_id: str, power_kw_by_flow_m3s: Sequence[float]) -> Self:
        """The case with that curve in place of the station's own."""
        keys = dict.fromkeys(POWER_KEYS) | {"power_kw_by_flow_m3s": power_kw_by_flow_m3s}
        return self._with_structures([structure_id], "the fit", **keys)

    def sort_downstream(self) -> list[str]:
        """The ids, each before all that it feeds."""
        try:
            return list(TopologicalSorter({s.id: s.to for s in self.structures}).static_order())[::-1]
        except CycleError as error:
            loop = " to ".join(error.args[1][::-1][:12])
            raise ValueError(f"structures: sewage could go round, from {loop}; remove one of these") from None

    @model_validator(mode="after")
    def _check(self) -> Self:
        size = (sum(1 + len(s.to) for s in self.structures) + len(self.inflows)) * self.horizon.steps
        if size > MAX_VALUES:
            raise ValueError(
                f"(structures + arcs + inflows) × steps is {size:,}, above the limit of {MAX_VALUES:,}; "
                "use fewer steps"
            )
        require_distinct((structure.id for structure in self.structures), "structures")
        require_distinct(self.flow_ids, "inflows")
        ids = dict.fromkeys(structure.id for structure in self.structures)
        for structure in self.structures:
            for name in structure.to:
                require_known(name, ids, f'structures["{structure.id}"].to', "structure")
        for flow in self.inflows:
            require_known(flow.node, ids, f'inflows["{flow.id}"].node', "structure")
        self.require_flows({f'inflows["{flow.id}"].flow_m3h': flow.flow_m3h for flow in self.inflows})
        self.sort_downstream()
        if self.currency not in (None, "kWh") and not self.tariff:
            raise ValueError(
                "currency: without a tariff the cost is in kWh; add a tariff, or remove the currency"
            )
        return self
