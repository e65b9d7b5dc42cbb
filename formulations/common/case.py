"""What the kinds of case other than pumping have in common."""

from typing import ClassVar, Literal, Self

from pydantic import Field, model_validator

from formulations.common.display import render_case
from formulations.common.errors import InputError
from formulations.common.risk import Risk
from formulations.common.schema import Name, Schema


class SystemCase(Schema):
    """The base of a case that is not of pumping. A kind narrows `kind` to its own name, and adds its tables."""

    takes: ClassVar[frozenset[str]] = frozenset()
    """What applies to it beside alpha, risk, samples, seed, solver and time limit. The rest is refused.

    "history", "forecast", "prices" and "outages" are inputs. "start", "days" and "out_of_service"
    need the methods `starting`, `lasting` and `with_out_of_service`.
    """

    format_version: Literal[1] = 1
    kind: str
    name: Name = "case"
    description: str = ""
    currency: Name | None = None
    risk: Risk = Field(default_factory=Risk)

    def _repr_html_(self) -> str:
        return render_case(self)

    @model_validator(mode="after")
    def _check_objective(self) -> Self:
        if self.risk.objective != "expected":
            raise ValueError(f"risk.objective: a {self.kind} case has certain prices; remove it")
        return self

    @property
    def flow_ids(self) -> list[str]:
        """The flows that a history or a forecast may stand for."""
        return []

    def make_refusal(self, what: str) -> InputError:
        """The error for an input or option that this kind does not take."""
        return InputError(f"{what} does not apply to a {self.kind} case; leave it out")
