"""What a search comes to, as far as the code that all kinds share needs to know."""

from abc import ABC, abstractmethod
from dataclasses import dataclass, replace
from typing import Self, TypeVar

from stochopt.evaluation.statistics import Validation


@dataclass(frozen=True, kw_only=True)
class Finding(ABC):
    """A plan in the making, or the lack of one. Each kind adds what it has found."""

    validation: Validation | None = None
    notes: tuple[str, ...] = ()

    @property
    @abstractmethod
    def has_plan(self) -> bool: ...

    def with_notes(self, *notes: str) -> Self:
        return replace(self, notes=(*self.notes, *notes))


Found = TypeVar("Found", bound=Finding)
