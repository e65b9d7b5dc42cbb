"""Trigger levels: the tank levels at which pumps start and stop, period by period."""

from collections.abc import Iterator
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np

from formulations.common.arrays import Floats

RULE_STEP_S = 60  # how often EPANET looks at the rules, at the least
LEVEL_PREMISE = 3  # the place of the level among a rule's premises
WEEKDAYS = ("Mon", "Tue", "Wed", "Thu", "Fri", "Sat", "Sun")
LEVEL_DECIMALS = 3  # in the file's own unit


class LevelSwitch(NamedTuple):
    """One pump that follows one tank. Both go by their places in the case."""

    pump: int
    tank: int
    fills: bool
    """If so, it starts below one level and stops above a higher one. A pump that empties the tank does the reverse."""
    speed: float
    initially_on: bool
    """Unless its first levels say otherwise."""


class Guard(NamedTuple):
    """A control that overrides a schedule near a tank's limit. Pump and tank go by their places in the case."""

    pump: int
    speed: float
    """0 stops it."""
    tank: int
    above: bool
    level_m: float


class TriggerPeriod(NamedTuple):
    """A part of the day, in seconds from midnight."""

    is_weekend: bool
    begin_s: int
    end_s: int


class TriggerRow(NamedTuple):
    switch: LevelSwitch
    period: TriggerPeriod
    start_m: float
    stop_m: float


@dataclass(frozen=True)
class TriggerTable:
    """It repeats every day. Every other pump stays on its file's controls, so a table without switches is those."""

    switches: tuple[LevelSwitch, ...] = ()
    periods: tuple[TriggerPeriod, ...] = ()
    """In order, they cover a working day, and then any day of the weekend."""
    level_m: Floats = field(default_factory=lambda: np.zeros((0, 0, 2)))
    """By (switch, period, start or stop)."""
    weekend: tuple[int, ...] = ()
    """The days that have periods of their own, from 0 for Monday."""

    def list_rows(self, merged: bool = True) -> Iterator[TriggerRow]:
        """If `merged`, periods that follow each other with the same levels make one row."""
        for switch, by_period in zip(self.switches, self.level_m.tolist(), strict=True):
            rows: list[TriggerRow] = []
            for period, levels_m in zip(self.periods, by_period, strict=True):
                if merged and period.begin_s and [rows[-1].start_m, rows[-1].stop_m] == levels_m:
                    period = period._replace(begin_s=rows.pop().period.begin_s)
                rows.append(TriggerRow(switch, period, *levels_m))
            yield from rows


def state_level(level_m: float, length_m: float) -> float:
    """As a rule has it, in a unit of that many metres."""
    return round(level_m / length_m, LEVEL_DECIMALS)
