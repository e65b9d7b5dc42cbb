"""Checking a case against its station's log, by replaying what the operators did."""

from collections.abc import Sequence
from functools import partial
from typing import TYPE_CHECKING, Any, ClassVar

import numpy as np
import pandas as pd

from formulations.common.errors import InputError, require_whole
from formulations.pumping.case.case import Case
from formulations.pumping.problem.problem import Problem
from stochopt.evaluation.logged import match_pumps, run_model, select_rows
from stochopt.io.station_log import StationLog
from stochopt.reports.files import encode_result
from stochopt.reports.page import render_page
from stochopt.reports.result import Files, SavedResult
from stochopt.reports.text import TextTable
from stochopt.systems.pumping.inputs import require_pumping

if TYPE_CHECKING:
    from matplotlib.figure import Figure


class LogCheck(SavedResult):
    """The model's run of a station's logged operation, beside the log, as `check_log` returns it.

    Attributes:
        case: The case that was checked.
        rows: For each row of the log, the logged and the modelled level at its end, pumped flow and power.
        days: For each day, the logged and the modelled energy and pumped volume, the errors of those as shares, and
            the root mean square error of the level.
        notes: How the log was taken.
    """

    def __init__(
        self, case: Case, rows: pd.DataFrame, day: np.ndarray, step_s: int, notes: Sequence[str]
    ) -> None:
        self.case = case
        self.rows = rows
        self.notes = tuple(notes)
        sums = rows.groupby(day).sum() * step_s / 3600
        days: dict[str, pd.Series] = {}
        for amount, rate, error in (
            ("energy_kwh", "power_kw", "energy_error"),
            ("pumped_m3", "flow_m3h", "pumped_error"),
        ):
            logged, model = (sums[f"{whose}_{rate}"] for whose in ("logged", "model"))
            days |= {
                f"logged_{amount}": logged,
                f"model_{amount}": model,
                error: model / logged.where(logged > 0) - 1,
            }
        days["level_rmse_m"] = ((rows["model_level_m"] - rows["logged_level_m"]) ** 2).groupby(
            day
        ).mean() ** 0.5
        self.days = pd.DataFrame(days).set_index(rows.index[np.diff(day, prepend=-1) > 0])

    def __repr__(self) -> str:
        return f"LogCheck({self.case.name!r}, days={len(self.days)})"

    def _make_card(self) -> dict[str, Any]:
        return {"title": f"{self.case.name}: the model against its log", "table": self.days}

    def summary(self) -> dict[str, Any]:
        """Summarise the result as the JSON object that the command line prints."""
        days = self.days.astype(object).where(self.days.notna(), None).rename(index=pd.Timestamp.isoformat)
        worst = self.days["energy_error"].abs().max()
        return {
            "case": self.case.name,
            "worst_energy_error": None if pd.isna(worst) else float(worst),
            "days": days.reset_index().to_dict("records"),
            "notes": list(self.notes),
        }

    def _format_rows(self) -> TextTable:
        header = [
            "Day",
            "Logged kWh",
            "Model kWh",
            "Error",
            "Logged m3",
            "Model m3",
            "Error",
            "Level's RMS error, m",
        ]
        forms = ("{:,.0f}", "{:,.0f}", "{:+.1%}") * 2 + ("{:.2f}",)
        return header, [
            [
                f"{day:%Y-%m-%d}",
                *(
                    "-" if np.isnan(value) else form.format(value)
                    for form, value in zip(forms, row, strict=True)
                ),
            ]
            for day, *row in self.days.itertuples()
        ]

    def plot(self) -> "Figure":
        """Draw the model's level, flow and power over the log's, and return the Matplotlib figure."""
        from stochopt.api.log_check_plot import plot_log_check

        return plot_log_check(self.case, self.rows)

    _files: ClassVar[Files] = {
        "replay.json": lambda found: encode_result(found.summary(), found.case),
        "replay.png": plot,
        "replay_days.csv": lambda found: found.days,
        "replay_rows.csv": lambda found: found.rows,
        "report.html": lambda found: partial(
            render_page,
            found.case,
            "replay of its log",
            tables={"The model beside the log": found._format_rows()},
            notes=found.notes,
        ),
    }


def check_log(case: Case, log: StationLog, *, days: int | None = None) -> LogCheck:
    """Replay a station's logged runs and speeds on its logged inflow, to see how far its case can be trusted.

    Each day begins at the logged level, and then follows the model alone.

    Args:
        case: A pumping case with one tank. If its start has a date, the replay begins there.
        log: What `read_log` returns.
        days: How many to replay. By default, until the log ends.

    Returns:
        The model's energy, flow and level beside the log's.

    Raises:
        InputError: If the log does not fit the case, or has a gap in those days.
    """
    require_pumping(case)
    require_whole("days", days, 1)
    match_pumps(case, log)
    times = pd.DatetimeIndex(log.level_m.index).tz_convert(case.horizon.timezone)
    if not case.horizon.dated:
        case = case.starting(times[0].to_pydatetime())
    start = pd.Timestamp(case.horizon.time_at(0))
    end = start + pd.DateOffset(days=days) if days else times[-1] + pd.Timedelta(seconds=log.step_s)
    if end <= start:
        raise InputError(f"{log.source} ends at {end:%Y-%m-%d %H:%M}, before the case's start")
    rows, notes = select_rows(case, log, start, end)
    local = rows.times.tz_localize(None)
    day = np.maximum.accumulate((local - local[0]).days.to_numpy())
    model = run_model(Problem(case), rows, np.diff(day, prepend=-1) > 0)
    logged = {
        "level_m": rows.level_m[1:],
        "flow_m3h": rows.flow_m3h.sum(axis=1),
        "power_kw": rows.power_kw.sum(axis=1),
    }
    table: dict[str, np.ndarray] = {}
    for name, values in logged.items():
        table |= {f"logged_{name}": values, f"model_{name}": getattr(model, name)}
    return LogCheck(case, pd.DataFrame(table, rows.times), day, rows.step_s, [*log.notes, *notes])
