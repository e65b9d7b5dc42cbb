"""An inflow or a demand, and its stated error."""

from typing import Annotated, Any, Literal, Self, TypeVar

from pydantic import Field, model_validator

from formulations.common.schema import Name, NonNegative, Number, Schema
from formulations.common.timeline import Daily, Repeating, Series

Holder = TypeVar("Holder", bound=Schema)
Bias = Annotated[Number, Field(ge=-1, le=10)]
DegreesOfFreedom = Annotated[Number, Field(gt=2, le=1000)]  # with fewer there is no variance


class FlowError(Schema):
    """The stated error of an inflow or demand. Each step's standard deviation is relative_sd · abs(flow) + sd_m3h.

    Attributes:
        relative_sd: The part that is a share of the flow.
        sd_m3h: The constant part.
        correlation_hours: The time in which the correlation of errors falls to 1/e.
        distribution: "normal", "lognormal", or "student" for heavy tails.
        degrees_of_freedom: Of Student's law. The fewer, the heavier its tails.
        bias: The share by which the flow's mean lies above the stated flow.
    """

    relative_sd: Annotated[NonNegative, Field(le=10)] = 0.0
    sd_m3h: NonNegative = 0.0
    correlation_hours: NonNegative
    distribution: Literal["normal", "lognormal", "student"] = "normal"
    degrees_of_freedom: DegreesOfFreedom = 4.0
    bias: Bias = 0.0

    @model_validator(mode="after")
    def _check(self) -> Self:
        if self.relative_sd == 0 and self.sd_m3h == 0:
            raise ValueError("give relative_sd or sd_m3h above zero, or remove the error")
        if self.degrees_of_freedom != 4 and self.distribution != "student":
            raise ValueError('degrees_of_freedom needs distribution = "student"')
        return self


class Flow(Schema):
    """An inflow or a demand at one node.

    Attributes:
        id: Its name, unique among the flows.
        node: A tank or junction, or a routing case's structure.
        flow_m3h: A constant, one value a step, or a `Daily` or `Repeating` pattern.
        error: Its uncertainty, unless a history or a forecast gives that.
    """

    id: Name
    node: Name
    flow_m3h: Series
    error: FlowError | None = None

    @property
    def shares(self) -> dict[str, float]:
        """The share of each node, as a `SharedFlow` has it."""
        return {self.node: 1.0}


def _scale(series: Series, factor: float) -> Series:
    if isinstance(series, Daily):
        return series.changed(daily=_scale(series.daily, factor))
    if isinstance(series, Repeating):
        return series.changed(repeating=_scale(series.repeating, factor))
    return tuple(factor * value for value in series) if isinstance(series, tuple) else factor * series


def _without_bias(item: Any) -> Any:
    if not (isinstance(error := getattr(item, "error", None), FlowError) and error.bias):
        return item
    key = next(key for key in ("flow_m3h", "request_m3s", "available_m3s") if hasattr(item, key))
    return item.changed(**{key: _scale(getattr(item, key), 1 + error.bias)}, error=error.changed(bias=0.0))


def with_biases_in_the_means(case: Holder) -> Holder:
    """The case in which each flow is its own mean, as margins take it."""
    tables = {
        key: tuple(map(_without_bias, old)) if isinstance(old, tuple) else _without_bias(old)
        for key, old in case
    }
    changed = {key: new for key, new in tables.items() if new != getattr(case, key)}
    return case.changed(**changed) if changed else case
