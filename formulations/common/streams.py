"""The random streams of a run. Each use of its seed has its own, so that one kind of work never moves another's."""

from enum import IntEnum, unique

import numpy as np


@unique
class Stream(IntEnum):
    """The numbers are part of every seeded result."""

    SCENARIOS = 0
    COMMON_SAMPLES = 1
    MARGINS = 2
    LEVEL_ERRORS = 3
    PRICE_RISK = 4
    REPLICATIONS = 5
    STATIONS = 19
    SPEEDS = 20
    TRIGGERS = 21
    JUDGED_MONTHS = 22
    STEP_ERRORS = 23
    AUDITED_MONTHS = 24

    def spawn(self, seed: int) -> np.random.SeedSequence:
        return np.random.SeedSequence([seed, self.value])

    def start(self, seed: int) -> np.random.Generator:
        return np.random.default_rng(self.spawn(seed))
