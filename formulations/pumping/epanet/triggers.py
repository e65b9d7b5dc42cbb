"""Trigger levels: the tank levels at which pumps start and stop, period by period."""

from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np

from formulations.common.arrays import Floats, Ints

RULE_STEP_S = 60  # how often EPANET looks at the rules, at the least
LEVEL_DECIMALS = 3  # in the file's own unit


class LevelSwitch(NamedTuple):
    """One pump that follows one tank. Both go by their places in the case."""

    pump: int
    tank: int
    fills: bool
    """If so, it starts below one level and stops above a higher one. A pump that empties the tank does the reverse."""
    speed: float
    initially_on: bool


class Guard(NamedTuple):
    """A control that overrides a schedule near a tank's limit. Pump and tank go by their places in the case."""

    pump: int
    speed: float
    """0 stops it."""
    tank: int
    above: bool
    level_m: float


@dataclass(frozen=True)
class TriggerTable:
    """Every other pump stays on its file's controls. So the table without switches is the file's own operation."""

    switches: tuple[LevelSwitch, ...] = ()
    boundaries_s: Ints = field(default_factory=lambda: np.zeros(1, np.int64))
    """Where the periods begin and end, from the start of the plan. None spans midnight."""
    level_m: Floats = field(default_factory=lambda: np.zeros((0, 0, 2)))
    """By (switch, period, start or stop)."""

    def list_rule_levels(self, length_m: float) -> Floats:
        """In the order of the rules, and as they state them, in a unit of that many metres."""
        return np.round(self.level_m / length_m, LEVEL_DECIMALS).ravel()
