"""How forecasts would have fared: one from each past day, scored against what was then measured.

Coverage uses the margin rule of `solve`, for a tank that the series fills: the volume's error is the sum of
the flow's errors so far.
"""

from collections import Counter
from collections.abc import Callable
from dataclasses import dataclass, field, replace
from typing import TYPE_CHECKING, Any, ClassVar, Self

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from forecasting import ForecastError, PredictiveDistribution, RollingForecast
from formulations.common.arrays import Floats
from formulations.common.errors import InputError
from stochopt.forecasts.grid import HistoryGrid
from stochopt.forecasts.settings import ForecastSettings
from stochopt.reports.files import encode_result
from stochopt.reports.result import Files, SavedResult

if TYPE_CHECKING:
    from matplotlib.figure import Figure

CRPS_PATHS = 2_000


def compute_crps(paths: Floats, actual: Floats) -> Floats:
    """E|X - y| - E|X - X'| / 2 for each column, the second term from the order statistics."""
    count = len(paths)
    spread = (2 * np.arange(count) - count + 1) @ np.sort(paths, axis=0) / count**2
    return np.asarray(np.abs(paths - actual).mean(axis=0) - spread)


@dataclass(frozen=True, eq=False)
class ForecastBacktest(SavedResult):
    """The scores of rolling-origin forecasts, as `backtest_forecast` returns them.

    The arrays have a row a scored day and a last axis of leads. Volumes are in the flow's unit times hours.

    Attributes:
        name: The series'.
        alpha: The probability that the margins were made for.
        step_s: The length of a step.
        starts: When each scored forecast began.
        errors: Measured less forecast.
        crps: The continuous ranked probability score, in the flow's unit. Lower is better.
        margins: On the volume, by (day, individual or joint, lower or upper, lead).
        notes: Which days and models were left out.
    """

    name: str
    alpha: float
    step_s: int
    starts: pd.DatetimeIndex = field(repr=False)
    errors: Floats = field(repr=False)
    crps: Floats = field(repr=False)
    margins: Floats = field(repr=False)
    notes: tuple[str, ...] = ()

    def _make_card(self) -> dict[str, Any]:
        found = self.summary()
        scores = {"MAE": found["mae"], "Bias": found["bias"], "CRPS": found["crps"]}
        scores |= {f"Coverage, {kind}": share for kind, share in found["coverage"].items()}
        title = f"{self.name}: forecasts on {found['days']} days, at alpha {self.alpha:g}"
        return {"title": title, "facts": [(name, f"{score:.4g}") for name, score in scores.items()]}

    @property
    def volume_errors(self) -> Floats:
        """The errors summed up to each lead, as a tank that the series fills would see them."""
        return np.asarray(self.errors.cumsum(axis=1) * self.step_s / 3600)

    @property
    def held(self) -> Floats:
        """1 where the volume kept within a margin, indexed as `margins`."""
        errors = self.volume_errors[:, None, None, :] * np.array([-1, 1])[:, None]
        return np.asarray(errors <= self.margins + 1e-6, float)

    def only(self, days: ArrayLike) -> Self:
        """Keep some of the days, such as the wet ones.

        Args:
            days: A mask over `starts`.

        Returns:
            The backtest on those days.
        """
        kept = np.asarray(days, bool)
        if kept.shape != self.starts.shape or not kept.any():
            raise InputError(f"give a mask over the {len(self.starts)} scored days that keeps at least one")
        arrays: dict[str, Any] = {
            key: getattr(self, key)[kept] for key in ("starts", "errors", "crps", "margins")
        }
        return replace(self, **arrays)

    def summary(self) -> dict[str, Any]:
        """Summarise the result as the JSON object that the command line prints.

        Its coverage is a share of the days: "individual" for the limit and step that held least often, and "joint"
        for all at once.
        """
        held = self.held
        return {
            "days": len(self.starts),
            "mae": float(np.abs(self.errors).mean()),
            "bias": float(-self.errors.mean()),
            "crps": float(self.crps.mean()),
            "alpha": self.alpha,
            "coverage": {
                "individual": float(held[:, 0].mean(axis=0).min()),
                "individual_mean": float(held[:, 0].mean()),
                "joint": float(held[:, 1].min(axis=(1, 2)).mean()),
            },
            "notes": list(self.notes),
        }

    def plot(self) -> "Figure":
        """Draw the errors and the coverage of the margins, and return the Matplotlib figure."""
        from stochopt.forecasts.plot import plot_backtest

        hours = np.arange(1, self.errors.shape[1] + 1) * self.step_s / 3600
        by_lead = pd.DataFrame(
            {"MAE": np.abs(self.errors).mean(axis=0), "CRPS": self.crps.mean(axis=0)}, hours
        )
        return plot_backtest(self.name, self.alpha, self._tabulate_days(), by_lead, self.held)

    def _tabulate_days(self) -> pd.DataFrame:
        days = {
            "mae": abs(self.errors).mean(axis=1),
            "crps": self.crps.mean(axis=1),
            "volume_error": self.volume_errors[:, -1],
            "lower_margin": self.margins[:, 0, 0, -1],
            "upper_margin": self.margins[:, 0, 1, -1],
            "joint_held": self.held[:, 1].min(axis=(1, 2)).astype(int),
        }
        return pd.DataFrame(days, self.starts.rename("time"))

    _files: ClassVar[Files] = {
        "backtest.json": lambda found: encode_result(found.summary()),
        "backtest.csv": _tabulate_days,
        "backtest.png": plot,
    }


def _score(
    forecast: PredictiveDistribution, actual: Floats, alpha: float, step_s: int, rng: np.random.Generator
) -> tuple[Floats, Floats, Floats]:
    from formulations.common.limit_errors import LinearErrors
    from formulations.common.margin_rules import QuantileRule

    filling = np.triu(np.full((actual.size, actual.size), step_s / 3600))
    volume = LinearErrors(forecast, filling, np.zeros((0, actual.size)), rng)
    band = volume.find_band(alpha)
    margins = np.array(np.broadcast_arrays(QuantileRule().margins(volume, alpha), band))[..., 0]
    return actual - forecast.mean, compute_crps(forecast.paths(CRPS_PATHS, rng), actual), margins


def run_backtest(
    grid: HistoryGrid,
    steps: int,
    days: int,
    alpha: float,
    settings: ForecastSettings,
    seed: int,
    progress: Callable[[str], None],
) -> ForecastBacktest:
    """Forecast from each past day of a history on its grid, and score the days that were measured throughout."""
    if len(grid.names) > 1:
        raise InputError("a backtest takes one series at a time")
    (past,) = grid.pasts(steps, settings, from_start=False)
    rng = np.random.default_rng(seed)
    rolling = RollingForecast(settings.models(), [past], steps)
    slot = past.calendar.slot
    origins = np.flatnonzero(slot[: max(grid.origin - steps + 1, 0)] == slot[grid.origin])[-days:]
    with grid.explain_errors():
        rolling.expect(origins)
    scored = {}
    refusals = []
    left_out = Counter[str]()
    for count, origin in enumerate(origins.tolist(), 1):
        progress(f"Forecasting day {count} of {origins.size}")
        if np.isfinite(actual := past.values[origin : origin + steps]).all():
            try:
                found = rolling.at(origin)
            except ForecastError as error:
                refusals.append(error)
                continue
            scored[origin] = _score(found.forecast, actual, alpha, grid.step_s, rng)
            left_out.update(found.left_out[0].keys())
    if not scored:
        with grid.explain_errors():
            raise refusals[-1] if refusals else ForecastError("no day of the backtest is measured throughout")

    notes = list(dict.fromkeys(grid.notes))
    if len(scored) < days:
        notes.append(
            f"{len(scored)} of {days} days were scored: {origins.size - len(scored) - len(refusals)} have gaps, and "
            f"{days - origins.size + len(refusals)} have too little history or no model that works."
        )
    notes += [f"The model {model} was left out on {count} days." for model, count in left_out.items()]
    errors, scores, margins = map(np.array, zip(*scored.values(), strict=True))
    starts = grid.times(0)[list(scored)]
    return ForecastBacktest(grid.names[0], alpha, grid.step_s, starts, errors, scores, margins, tuple(notes))
