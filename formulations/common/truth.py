"""The truth: the law that samples are drawn from, while a plan or a controller keeps its own belief."""

from collections.abc import Iterator, Mapping
from typing import Annotated, Any, Self

from pydantic import Field

from forecasting import DistortedForecast, PredictiveDistribution
from formulations.common.errors import InputError
from formulations.common.flows import Bias, DegreesOfFreedom
from formulations.common.schema import NonNegative, Schema

# The keys in which a true case may differ from the believed one.
LAW_KEYS = frozenset(
    {
        *("name", "description", "risk", "error"),
        *("flow_m3h", "request_m3s", "available_m3s"),
        *("head_relative_sd", "head_covariance", "power_relative_sd", "resistance_relative_sd"),
        *("air_c", "demand_m3h", "air_sd_c", "demand_sd_share"),
    }
)
NOT_OF_THE_LAW = ("critical", "records", "simulation")  # tables of a frost case that have keys of those names


class Distortion(Schema):
    """How the truth differs from the belief, whatever that is.

    Attributes:
        bias: The share by which every uncertain flow or value is higher on average.
        spread: The factor on the errors.
        degrees_of_freedom: Gives them the heavy tails of Student's law, at the same variance.
    """

    bias: Bias = 0.0
    spread: Annotated[NonNegative, Field(le=100)] = 1.0
    degrees_of_freedom: DegreesOfFreedom | None = None

    @classmethod
    def read(cls, keys: Mapping[str, Any]) -> Self:
        try:
            return cls.from_keys(keys)
        except InputError as error:
            raise InputError(f"truth: {error}. It takes {', '.join(cls.model_fields)}") from None

    def apply(self, belief: PredictiveDistribution) -> PredictiveDistribution:
        if not belief.mean.size:
            raise InputError("no flow is uncertain, so the truth has nothing to change; state an error")
        return DistortedForecast(belief, self.bias, self.spread, self.degrees_of_freedom)


def _list_differences(believed: Any, true: Any, place: str, may_differ: frozenset[str]) -> Iterator[str]:
    if isinstance(believed, Schema) and type(believed) is type(true):
        for key in type(believed).model_fields:
            if key not in may_differ:
                within = frozenset() if key.startswith(NOT_OF_THE_LAW) else may_differ
                yield from _list_differences(
                    getattr(believed, key), getattr(true, key), f"{place}.{key}", within
                )
    elif isinstance(believed, tuple) and isinstance(true, tuple) and len(believed) == len(true):
        for one, other in zip(believed, true, strict=True):
            own = f'{place}["{one.id}"]' if hasattr(one, "id") else place
            yield from _list_differences(one, other, own, may_differ)
    elif believed != true:
        yield place.removeprefix(".") or "kind"


def require_same_system(believed: Schema, true: Schema) -> None:
    """Raise InputError if a true case differs in more than its law, since that would have no effect."""
    if place := next(_list_differences(believed, true, "", LAW_KEYS), None):
        raise InputError(
            f"the truth differs from the case in {place}; it may differ only in its flows and its errors"
        )
