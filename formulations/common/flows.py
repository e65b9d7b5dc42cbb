"""An inflow or a demand, and its stated error."""

from typing import Annotated, Literal, Self

from pydantic import Field, model_validator

from formulations.common.schema import Name, NonNegative, Schema
from formulations.common.timeline import Series


class FlowError(Schema):
    """The stated error of an inflow or demand. Each step's standard deviation is relative_sd · abs(flow) + sd_m3h.

    Attributes:
        relative_sd: The part that is a share of the flow.
        sd_m3h: The constant part.
        correlation_hours: The time in which the correlation of errors falls to 1/e.
        distribution: "normal" or "lognormal".
    """

    relative_sd: Annotated[NonNegative, Field(le=10)] = 0.0
    sd_m3h: NonNegative = 0.0
    correlation_hours: NonNegative
    distribution: Literal["normal", "lognormal"] = "normal"

    @model_validator(mode="after")
    def _check(self) -> Self:
        if self.relative_sd == 0 and self.sd_m3h == 0:
            raise ValueError("give relative_sd or sd_m3h above zero, or remove the error")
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
