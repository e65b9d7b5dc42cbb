"""Measured series, regular or not, and their means over any steps."""

import numpy as np
import pandas as pd

from formulations.common.arrays import Floats
from formulations.common.errors import InputError
from formulations.common.spelling import name_option
from formulations.common.timeline import Horizon
from stochopt.io.readings import judge_rows
from stochopt.io.tables.clocks import localise

COARSEST_ON_CHANGE_S = 3600  # such a log knows its value at every moment, however few its rows


def localise_index(series: object, timezone: str, what: str) -> pd.DatetimeIndex:
    """The index with a zone; times without one are local to `timezone`."""
    if not isinstance(series, pd.Series) or not isinstance(series.index, pd.DatetimeIndex):
        raise InputError(f"{what} should be a pandas Series with a time index")
    return series.index if series.index.tz else localise(series.index, timezone)


class TimeSeries:
    """A measured series, with times in seconds from the horizon's start."""

    def __init__(
        self,
        series: pd.Series,
        horizon: Horizon,
        what: str,
        before_start: bool = False,
        is_meter: bool = False,
    ) -> None:
        """A flow meter's values are gaps where it was dead."""
        times = localise_index(series, horizon.timezone, what)
        self.source = series.attrs.get("source", f"the {what}")
        if not horizon.dated:
            raise InputError(
                f"{self.source}: the case has no date to look up; give one with {name_option('--start')}"
            )
        time_s = np.asarray((times - horizon.time_at(0)).total_seconds())
        kept = np.flatnonzero(time_s < (0 if before_start else np.inf))
        kept = kept[np.argsort(time_s[kept], kind="stable")]
        try:
            self.time_s = time_s[kept]
            self.values = series.iloc[kept].to_numpy(float, na_value=np.nan)
        except (TypeError, ValueError) as error:
            raise InputError(f"{self.source} should hold numbers ({error})") from None
        self.span = (
            f"it runs from {times.min():%Y-%m-%d %H:%M} to {times.max():%Y-%m-%d %H:%M}"
            if len(times)
            else "it is empty"
        )
        if np.isfinite(self.values).sum() < 2:
            raise InputError(
                f"{self.source} has too few values{' before the start' if before_start else ''}; {self.span}"
            )
        gaps_s = np.diff(self.time_s)
        if not gaps_s.all():
            raise InputError(f"{self.source} has two values for {times[kept[gaps_s.argmin()]]}; keep one")
        until = pd.Timestamp(horizon.time_at(0)) if before_start else None
        self._held_s, dead, on_change, notes = judge_rows(
            times[kept], self.values, series.attrs, is_meter, until
        )
        self.values = np.where(dead, np.nan, self.values)
        self.spacing_s = float(min(np.median(gaps_s), COARSEST_ON_CHANGE_S if on_change else np.inf))
        self.notes = [*series.attrs.get("notes", ()), *(f"{self.source}: {note}" for note in notes)]
        """The reader's, and how its silences and still values were taken."""

    @property
    def end_s(self) -> float:
        """When the last value stops holding."""
        return float((self.time_s + self._held_s)[np.isfinite(self.values)][-1])

    def means(self, edges_s: Floats) -> tuple[Floats, Floats]:
        """The mean between each pair of edges, and the share of that time which has a value."""
        known = np.isfinite(self.values)
        knots_s = np.column_stack([self.time_s, self.time_s + self._held_s]).ravel()

        def integral(values: Floats) -> Floats:
            total = np.r_[0.0, np.cumsum(values * self._held_s)]
            at_knots = np.column_stack([total[:-1], total[1:]]).ravel()
            return np.asarray(np.diff(np.interp(edges_s, knots_s, at_knots)))

        covered_s = integral(known.astype(float))
        means = integral(np.where(known, self.values, 0)) / np.maximum(covered_s, 1e-9)
        return means, covered_s / np.diff(edges_s)
