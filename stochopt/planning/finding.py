"""What a search comes to, as far as the code that all kinds share needs to know."""

from dataclasses import dataclass, replace
from typing import TYPE_CHECKING, Self, TypeVar

from stochopt.evaluation.statistics import Interval, Validation


@dataclass(frozen=True)
class Diagnosis:
    """Why a case has no plan.

    Attributes:
        message: The cause and any remedy, in words.
        place: For a cascade, routing or frost, the id of what fails.
        time: When the first limit fails.
        shortfall: What is lacking at that place.
        unit: That of `shortfall`.
        tank: For pumping, the id of the tank whose limit cannot be kept, if that is the cause.
        shortfall_m3: The storage that is lacking there.
        highest_alpha: The highest alpha for which a plan was found and confirmed by Monte Carlo.
    """

    message: str
    place: str | None = None
    time: str | None = None
    shortfall: float | None = None
    unit: str | None = None
    tank: str | None = None
    shortfall_m3: float | None = None
    highest_alpha: float | None = None


@dataclass(frozen=True, kw_only=True)
class Finding:
    """A plan in the making, or the lack of one. Each kind adds what it has found."""

    validation: Validation | None = None
    notes: tuple[str, ...] = ()
    bound_rests_on: str | None = None
    """Under uncertainty, the model for which its bound is proved."""
    improvements: tuple[tuple[float, float], ...] = ()
    """The seconds and the cost of each better plan on the way to this one."""

    sampling_gap: Interval | None = None

    if TYPE_CHECKING:

        @property
        def cost(self) -> float | None:
            """A field or a property of each kind's. None if no plan was found."""

    @property
    def has_plan(self) -> bool:
        """Whether a plan was found."""
        return self.cost is not None

    def with_notes(self, *notes: str) -> Self:
        """A copy with these notes after its own."""
        return replace(self, notes=(*self.notes, *notes))


Found = TypeVar("Found", bound=Finding)

UNPROVED_NOTE = (
    "No plan keeps these margins. They are wider than alpha needs, so one that holds is not ruled out."
)
