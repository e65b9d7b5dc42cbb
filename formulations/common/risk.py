"""The risk that a plan may run."""

from typing import Annotated, Literal

from pydantic import Field

from formulations.common.schema import Model, NonNegative, Number

RiskKind = Literal["individual", "joint", "none"]


class Risk(Model):
    """The chance constraint: how surely a plan must stay within its limits.

    Attributes:
        kind: Whether alpha applies to each limit alone ("individual"), to all at once ("joint"), or not ("none").
        alpha: The probability.
        quantiles: Whether margins come from the "normal" law or from sample "paths". "auto" chooses by the errors.
        flow_correlation: Between the stated errors of different flows, from 0 to 1.
    """

    kind: RiskKind = "individual"
    alpha: Annotated[Number, Field(ge=0.5, lt=1)] = 0.97
    quantiles: Literal["auto", "normal", "paths"] = "auto"
    flow_correlation: Annotated[NonNegative, Field(le=1)] = 0.0
