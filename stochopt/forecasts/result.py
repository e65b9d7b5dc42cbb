"""A forecast with its times and names, made here or elsewhere."""

from collections import Counter
from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field, replace
from os import PathLike
from typing import TYPE_CHECKING, Any, ClassVar, Self

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

import forecasting
from forecasting.reduction import MAX_SCENARIOS, ReducedForecast
from formulations.common.arrays import Floats
from formulations.common.errors import InputError, require_whole
from formulations.common.timeline import DAY_S, MAX_STEPS
from stochopt.io.tables.clocks import localise
from stochopt.reports.files import encode_result
from stochopt.reports.result import Files, SavedResult

if TYPE_CHECKING:
    from matplotlib.figure import Figure

MIN_PATHS = 20
TABLE_PATHS = 4_000
SAVED_PATHS = 500
TABLE_QUANTILES = (0.03, 0.25, 0.5, 0.75, 0.97)
ROUNDING_SHARE = 1e-3  # of the largest variance: a matrix typed with few digits is not quite a covariance


def check_size(series: int, steps: int) -> None:
    """Raise InputError for a forecast that is too large to have a covariance."""
    if series * steps > MAX_STEPS:
        raise InputError(f"a forecast may hold {MAX_STEPS} values; use fewer steps or series")


def require_distinct_names(labels: Iterable[object]) -> tuple[str, ...]:
    """The labels as text. Raises InputError if two are the same."""
    names = tuple(map(str, labels))
    for name, count in Counter(names).items():
        if count > 1:
            raise InputError(f"{count} series are named {name!r}; give each its own name")
    return names


@dataclass(frozen=True, eq=False)
class Forecast(SavedResult):
    """The joint distribution of one or more series over some steps, in the unit of their history.

    A value is the mean over its step. Several series are laid end to end.

    Attributes:
        time: The start of each step.
        step_s: The length of a step, or the mean length of months or years.
        names: Those of the series.
        distribution: The law itself, on arrays.
        weights: For each series, each model's mean weight.
        notes: How the history was taken, and how far the error bars can be trusted.
    """

    time: pd.DatetimeIndex
    step_s: int
    names: tuple[str, ...]
    distribution: forecasting.PredictiveDistribution = field(repr=False)
    weights: Mapping[str, Mapping[str, float]] = field(default_factory=dict)
    notes: tuple[str, ...] = ()
    _recent: pd.DataFrame | None = field(default=None, repr=False)

    def _make_card(self) -> dict[str, Any]:
        return {"title": f"A forecast of {', '.join(self.names)}", "table": self.table}

    @classmethod
    def from_moments(cls, mean: pd.Series | pd.DataFrame, covariance: ArrayLike) -> Self:
        """Make a normal forecast from its mean and covariance.

        Args:
            mean: By time, with a column a series if there are several.
            covariance: A row and a column for each step of each series.
        """
        table = (
            mean.to_frame("flow" if mean.name is None else mean.name) if isinstance(mean, pd.Series) else mean
        )
        time, step_s = _read_steps(table, "mean")
        values = _read_numbers(table, "mean").T.ravel()
        matrix = _read_numbers(covariance, "covariance")
        check_size(table.shape[1], len(time))
        if matrix.shape != (values.size, values.size):
            raise InputError(
                f"the covariance should be {values.size} by {values.size}, a row for each step of each series "
                f"(found {matrix.shape}); variances alone make the margins far too narrow"
            )
        tolerance = ROUNDING_SHARE * np.abs(matrix).max()
        if np.abs(matrix - matrix.T).max() > tolerance or np.linalg.eigvalsh(matrix)[0] < -tolerance:
            raise InputError("the covariance should be symmetric and positive semidefinite")
        distribution = forecasting.GaussianForecast(values, (matrix + matrix.T) / 2)
        notes = ("The forecast has a mean and a covariance but no paths, so its errors are taken as normal.",)
        return cls(time, step_s, require_distinct_names(table.columns), distribution, notes=notes)

    @classmethod
    def from_paths(
        cls, paths: pd.DataFrame | Mapping[str, pd.DataFrame], weights: ArrayLike | None = None
    ) -> Self:
        """Make a forecast from sample paths, or from scenarios with weights.

        Args:
            paths: A table by time with a column a path; or such a table for each series, paired by position.
            weights: Each path's probability, or numbers in proportion to those. The paths are then the whole law,
                however few. Without them, the paths are an equally likely sample of it.
        """
        tables = paths if isinstance(paths, Mapping) and paths else {"flow": paths}
        steps = [_read_steps(table, "paths") for table in tables.values()]
        parts = [_read_numbers(table, "paths").T for table in tables.values()]
        if len({part.shape for part in parts}) > 1 or not all(time.equals(steps[0][0]) for time, _ in steps):
            raise InputError("every series should have the same times and the same number of paths")
        members = np.hstack(parts)
        check_size(len(parts), parts[0].shape[1])
        if weights is None and len(members) < MIN_PATHS:
            raise InputError(
                f"a forecast needs {MIN_PATHS} or more sample paths, a column each (found {len(members)}), "
                "or else weights, or a mean and a covariance"
            )
        law = forecasting.EnsembleForecast(members, weights=read_weights(weights, len(members)))
        note = f"The forecast is {len(members):,} given paths."
        if weights is not None:
            note = f"The forecast is {len(members):,} weighted scenarios, and a verdict is for those alone."
        return cls(*steps[0], require_distinct_names(tables), law, notes=(note,))

    def reduced(self, count: int, seed: int = 0) -> Self:
        """Reduce it to a few weighted scenarios, by fast forward selection. Plans are still validated on the whole.

        Args:
            count: How many. `distribution.members` has them, and `distribution.weights` their probabilities.
            seed: Seeds the paths that they are chosen from, unless it has paths of its own.
        """
        require_whole("count", count, 1)
        if count > MAX_SCENARIOS:
            raise InputError(f"a forecast can be reduced to {MAX_SCENARIOS:,} scenarios or fewer")
        law = ReducedForecast(self.distribution, count, np.random.default_rng(seed))
        note = f"Margins rest on {len(law.members):,} scenarios of the forecast, and validation on all of it."
        return replace(self, distribution=law, notes=(*self.notes, note))

    @property
    def mean(self) -> pd.Series | pd.DataFrame:
        """The expected values by time: a Series for one series, and otherwise a column each."""
        table = pd.DataFrame(
            self.distribution.mean.reshape(len(self.names), -1).T, self.time, list(self.names)
        )
        return table.iloc[:, 0] if len(self.names) == 1 else table

    @property
    def covariance(self) -> Floats:
        """The covariance matrix, with a row and a column for each step of each series."""
        return self.distribution.covariance

    def paths(self, count: int, seed: int = 0, gaussian: bool = False) -> Floats:
        """Draw sample paths.

        Args:
            count: How many.
            seed: Seeds the draw.
            gaussian: Draws from the normal law of the same mean and covariance.

        Returns:
            A row a path.
        """
        law = self.distribution
        law = forecasting.GaussianForecast(law.mean, law.covariance) if gaussian else law
        return law.paths(count, np.random.default_rng(seed))

    @property
    def table(self) -> pd.DataFrame:
        """Each step's mean, standard deviation and quantiles."""
        quantiles = np.quantile(self.paths(TABLE_PATHS), TABLE_QUANTILES, axis=0)
        figures = {"mean": self.distribution.mean, "sd": np.sqrt(np.maximum(np.diag(self.covariance), 0))}
        figures |= {f"{share:.0%}": row for share, row in zip(TABLE_QUANTILES, quantiles, strict=True)}
        columns = {
            f"{name} {figure}" if len(self.names) > 1 else figure: row.reshape(len(self.names), -1)[index]
            for index, name in enumerate(self.names)
            for figure, row in figures.items()
        }
        return pd.DataFrame(columns, self.time)

    def summary(self) -> dict[str, Any]:
        """Summarise the result as the JSON object that the command line prints."""
        return {
            "time": [time.isoformat() for time in self.time],
            "series": list(self.names),
            "mean": self.distribution.mean.tolist(),
            "covariance": self.covariance.tolist(),
            "weights": self.weights,
            "notes": list(self.notes),
        }

    def plot(self) -> "Figure":
        """Draw the mean with its quantile bands, and return the Matplotlib figure."""
        from stochopt.forecasts.plot import plot_forecast

        return plot_forecast(
            self.time, self.step_s, self.names, self.distribution.mean, self.paths(TABLE_PATHS), self._recent
        )

    def save(self, folder: str | PathLike[str], *, seed: int = 0) -> None:
        """Write forecast.json, forecast.csv, paths.csv and forecast.png.

        Args:
            folder: Where to write. It is made if need be.
            seed: Seeds the paths.
        """
        seeded: Files = {
            # Without indents, since a covariance may have millions of entries.
            "forecast.json": lambda _: encode_result(self.summary(), indent=None, seed=seed),
            "paths.csv": lambda _: self._tabulate_paths(seed),
        }
        self._write(folder, {**self._files, **seeded})

    def _tabulate_paths(self, seed: int) -> pd.DataFrame:
        law = self.distribution
        if isinstance(law, forecasting.EnsembleForecast) and law.weights is not None:
            paths, ends = law.members, [f" p={weight:.12g}" for weight in law.weights]
        else:
            paths, ends = self.paths(SAVED_PATHS, seed), [""] * SAVED_PATHS
        headers = [f"{name} #{path}{end}" for name in self.names for path, end in enumerate(ends, 1)]
        by_time = paths.reshape(len(paths), len(self.names), -1).transpose(2, 1, 0)
        return pd.DataFrame(by_time.reshape(len(self.time), -1), self.time, headers)

    _files: ClassVar[Files] = {
        "forecast.json": lambda _: None,
        "forecast.csv": lambda found: found.table,
        "paths.csv": lambda _: None,
        "forecast.png": plot,
    }

    def in_zone(self, timezone: str) -> Self:
        """The forecast with its wall-clock times placed in a zone."""
        return replace(self, time=_read_steps(pd.DataFrame(index=localise(self.time, timezone)), "times")[0])


def _read_numbers(values: Any, what: str) -> Floats:
    try:
        array = np.array(values, dtype=float)
    except (TypeError, ValueError, OverflowError):
        raise InputError(f"the forecast's {what} should be a full table of numbers") from None
    if not array.size or not (np.abs(array) < 1e100).all():
        raise InputError(f"the forecast's {what} should have a finite number in every place")
    return array


def read_weights(given: ArrayLike | None, count: int) -> Floats | None:
    """As probabilities."""
    if given is None:
        return None
    weights = _read_numbers(given, "weights")
    if weights.shape != (count,) or weights.min() < 0 or not weights.any():
        raise InputError(
            f"the weights should be {count:,} numbers from 0 up, one a scenario, and not all zero"
        )
    return np.asarray(weights / weights.sum())


def _read_steps(table: object, what: str) -> tuple[pd.DatetimeIndex, int]:
    if not isinstance(table, pd.DataFrame) or not isinstance(table.index, pd.DatetimeIndex):
        raise InputError(f"the forecast's {what} should be a pandas table with a time index")
    gaps_s = np.asarray(pd.TimedeltaIndex(table.index[1:] - table.index[:-1]).total_seconds())
    # Months and years differ by some days, and weeks by the hour of a change of the clocks.
    allowed_s = np.select(
        [gaps_s.min(initial=np.inf) > days * DAY_S for days in (27, 2)], [3.1 * DAY_S, 2 * 3600]
    )
    if not gaps_s.size or gaps_s[0] < 1 or np.ptp(gaps_s) > allowed_s:
        raise InputError(
            f"the forecast's {what} should have two or more steps of one length, oldest first; "
            "if the clocks change, give the times a zone"
        )
    return table.index.rename("time"), round(gaps_s.mean())
