"""What a result says of trigger levels over months."""

from dataclasses import asdict, dataclass, field
from typing import Any

from stochopt.evaluation.statistics import Interval


@dataclass(frozen=True)
class LongRun:
    """Trigger levels beside an .inp file's own controls, over months of random demand. Figures are means of a day.

    Attributes:
        saving: As a share of the cost under the file's controls, with its 95% interval. Water that the
            levels take out of store is charged, and none that they add is credited. None if those controls fail.
        days: How many were judged.
        days_in_service: The share of those that keep every limit and the rule of service.
        baseline_days_in_service: Likewise for the file's controls, like the other keys that begin so.
        cost_a_day: Of energy, starts and demand charges.
        baseline_cost_a_day: See above.
        starts_a_day: By pump.
        baseline_starts_a_day: See above.
        turnover_a_day: By tank: the water that leaves it, as a share of what it holds on average.
        baseline_turnover_a_day: See above.
    """

    saving: Interval | None
    days: int
    days_in_service: float
    baseline_days_in_service: float
    cost_a_day: float
    baseline_cost_a_day: float
    starts_a_day: dict[str, float]
    baseline_starts_a_day: dict[str, float]
    turnover_a_day: dict[str, float]
    baseline_turnover_a_day: dict[str, float]
    _saving_parts_a_day: dict[str, float] | None = field(repr=False)

    def summary(self) -> dict[str, Any]:
        """Summarise it as it stands in a result's JSON object."""
        return {key: value for key, value in asdict(self).items() if key[0] != "_"}
