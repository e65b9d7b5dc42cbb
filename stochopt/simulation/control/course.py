"""What the world does over some steps, and the state that a plant carries from one step to the next."""

from collections.abc import Iterable
from dataclasses import dataclass, replace
from typing import Any, NamedTuple, Self

import numpy as np

from formulations.arrays import Bools, Floats, Ints


@dataclass(frozen=True)
class Course:
    """Several runs share the prices and differ in their flows and parameters."""

    price_per_kwh: Floats
    """By (step, tariff)."""
    source_head_m: Floats
    in_service: Bools
    fresh_starts: Bools
    """The steps at which start limits begin anew."""
    flow_m3h: Floats
    """By (step, run, inflow or demand)."""
    laws: Floats
    """By (run, link, term); one row serves all runs."""

    @property
    def steps(self) -> int:
        return len(self.flow_m3h)

    @property
    def runs(self) -> int:
        return int(self.flow_m3h.shape[1])

    def at(self, steps: slice | Ints) -> "Course":
        return Course(
            self.price_per_kwh[steps],
            self.source_head_m[steps],
            self.in_service[steps],
            self.fresh_starts[steps],
            self.flow_m3h[steps],
            self.laws,
        )

    def of(self, runs: slice | Ints) -> Self:
        laws = self.laws[runs] if len(self.laws) > 1 else self.laws
        return replace(self, flow_m3h=self.flow_m3h[:, runs], laws=laws)


class State(NamedTuple):
    """A row a run. The timers are those of the pumps, and then of each group's places."""

    volume_m3: Floats
    settings: Floats
    on: Bools
    in_state_s: Floats
    starts: Ints
    """Since the start limits last began anew."""
    peak_kw: Floats

    def take(self, rows: Ints | list[int]) -> "State":
        columns: Iterable[Any] = self
        return State(*(column[rows] for column in columns))

    def with_fresh_starts(self) -> "State":
        return self._replace(starts=np.zeros_like(self.starts))
