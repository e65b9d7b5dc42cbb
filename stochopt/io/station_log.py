"""A pumping station's log: its level and inflow, and each pump's flow, power and speed."""

from dataclasses import dataclass, replace
from typing import Self

import numpy as np
import pandas as pd

from formulations.common.errors import InputError

IDLE_SHARE = 0.02  # of a pump's highest power; less is a meter's noise, or its heating
DIP_SHARE = 0.93  # of the speed in the rows around; less means that the pump stood still for a while
ROWS_AROUND = 7


@dataclass(frozen=True, eq=False)
class StationLog:
    """What a station did, on equal steps, as `read_log` returns it. A row holds the means from its time on.

    Attributes:
        level_m: That of its tank.
        inflow_m3h: The inflow to that tank, or the demand on it, if it was logged.
        flow_m3h: A column a pump.
        power_kw: Likewise.
        speed: Likewise, as a share of the rated speed. Without a logged speed, it is 1 or 0.
        source: The file's name.
        notes: How it was read.
    """

    level_m: pd.Series
    inflow_m3h: pd.Series | None
    flow_m3h: pd.DataFrame
    power_kw: pd.DataFrame
    speed: pd.DataFrame
    source: str = "the log"
    notes: tuple[str, ...] = ()

    @property
    def step_s(self) -> int:
        """The length of a row."""
        return int((self.level_m.index[1] - self.level_m.index[0]).total_seconds())

    @property
    def running(self) -> pd.DataFrame:
        """Whether each pump runs at any time in each row."""
        return (self.power_kw > IDLE_SHARE * self.power_kw.max()) & (self.speed > 0)

    @property
    def whole_runs(self) -> pd.DataFrame:
        """Whether it runs all through the row. One in which it starts or stops holds part-run means."""
        running = self.running
        usual = self.speed.where(running).rolling(ROWS_AROUND, center=True, min_periods=1).median()
        inside = running & running.shift(1, fill_value=True) & running.shift(-1, fill_value=True)
        return inside & (self.speed >= DIP_SHARE * usual)

    @property
    def steady(self) -> pd.Series:
        """Whether no pump starts or stops in a row."""
        return (self.whole_runs == self.running).all(axis=1)

    def estimate_runs(self) -> tuple[pd.DataFrame, pd.DataFrame]:
        """Estimate the share of each row for which each pump ran, and its speed meanwhile.

        A part-run row takes the speed of the nearest whole one, and the share that its power has of that one's.
        """
        whole = self.whole_runs
        running = self.running
        rows = np.arange(len(whole))
        share = running.astype(float)
        speed = self.speed.where(running, 0.0)
        for pump in whole.columns[whole.any()]:
            known = rows[whole[pump]]
            nearest = known[np.rint(np.interp(rows, known, np.arange(len(known)))).astype(int)]
            power_kw = self.power_kw[pump].to_numpy()
            share[pump] = np.where(running[pump], np.minimum(power_kw / power_kw[nearest], 1.0), 0.0)
            speed[pump] = np.where(running[pump], self.speed[pump].to_numpy()[nearest], 0.0)
        return share, speed

    def between(self, start: str | pd.Timestamp | None = None, end: str | pd.Timestamp | None = None) -> Self:
        """Copy the log with only some of its rows.

        Args:
            start: The time of the first to keep. A time without a zone is in the log's.
            end: The time from which on none is kept.
        """
        times = pd.DatetimeIndex(self.level_m.index)
        kept = np.ones(len(times), bool)
        for given, is_end in ((start, False), (end, True)):
            if given is not None:
                try:
                    moment = pd.Timestamp(given)
                    kept &= (times < (moment if moment.tz else moment.tz_localize(times.tz))) == is_end
                except ValueError:
                    raise InputError(
                        f"cannot read the time {given!r}; write 2024-06-12 or 2024-06-12T06:00"
                    ) from None
        if kept.sum() < 2:
            span = f"{times[0]:%Y-%m-%d %H:%M} to {times[-1]:%Y-%m-%d %H:%M}"
            raise InputError(f"{self.source} has no rows in the time that is asked for; it runs from {span}")
        tables = {
            name: getattr(self, name) for name in ("level_m", "inflow_m3h", "flow_m3h", "power_kw", "speed")
        }
        return replace(self, **{name: table[kept] for name, table in tables.items() if table is not None})
