"""Measured series, regular or not, and their means over any steps."""

import numpy as np
import pandas as pd

from formulations.common.arrays import Floats
from formulations.common.errors import InputError
from formulations.common.spelling import name_option
from formulations.common.timeline import Horizon
from stochopt.io.tables.clocks import localise


def localise_index(series: object, timezone: str, what: str) -> pd.DatetimeIndex:
    """The index with a zone; times without one are local to `timezone`."""
    if not isinstance(series, pd.Series) or not isinstance(series.index, pd.DatetimeIndex):
        raise InputError(f"{what} should be a pandas Series with a time index")
    return series.index if series.index.tz else localise(series.index, timezone)


class TimeSeries:
    """A measured series, with times in seconds from the horizon's start."""

    def __init__(self, series: pd.Series, horizon: Horizon, what: str, before_start: bool = False) -> None:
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
        self.spacing_s = float(np.median(gaps_s))
        # A value holds until the next, unless that is twice the usual spacing away or more.
        usual_s = pd.Series(gaps_s).rolling(9, center=True, min_periods=1).median().to_numpy()
        self._held_s = np.r_[np.where(gaps_s < 2 * usual_s, gaps_s, usual_s), usual_s[-1]]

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
