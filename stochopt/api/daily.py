"""The daily job: from a control system's export to the plan for as long as the prices are known."""

from collections.abc import Iterable, Mapping, Sequence
from datetime import UTC, datetime, time, timedelta
from os import PathLike
from pathlib import Path
from typing import Unpack

import pandas as pd

from formulations.common.errors import InputError
from formulations.common.spelling import name_option
from formulations.common.timeline import DAY_S, as_clock, count_seconds_of_day, find_time_zone
from formulations.pumping.case.case import Case
from stochopt.api.solve import solve
from stochopt.forecasts.grid import name_series
from stochopt.io.files import check_output_folder
from stochopt.io.outputs import put_away
from stochopt.io.resampling import TimeSeries
from stochopt.io.states import with_exported_state
from stochopt.io.tables.timed_values import Request
from stochopt.planning.keywords import SolveKeywords, spell_out_keywords
from stochopt.planning.margin_choice import MarginChoice
from stochopt.solvers.contract import Solver
from stochopt.systems.pumping.inputs import require_pumping
from stochopt.systems.pumping.plan import Plan

LEAST_PRICED_HOURS = 6  # fewer mean that the next day's prices have not been fetched
MOST_DAYS = 7
MAX_HISTORY_AGE_DAYS = 7  # a forecast bridges a dead meter for so long


def put_away_plan(out: Path, inputs: Iterable[Path]) -> None:
    """Move an earlier plan out of the way, its schedule first."""
    put_away(out, sorted(Plan._files, key=lambda name: not name.startswith("schedule")), inputs)


def _read_now(case: Case, now: datetime | str | None) -> datetime:
    horizon = case.horizon.changed(start=now or datetime.now(UTC).replace(microsecond=0))
    if not horizon.dated:
        raise InputError(f"{name_option('--start', 'now')} needs a date, as in 2024-06-12T14:00")
    return horizon.time_at(0)


def _last_until_prices_end(case: Case, prices: pd.Series, published_at: time | str | None) -> Case:
    horizon = case.horizon
    known = TimeSeries(prices, horizon, "prices")
    end_s = min(known.end_s, MOST_DAYS * DAY_S)
    if published_at is not None:
        start = horizon.time_at(0)
        try:
            days = 1 + (start.time() >= as_clock(published_at))
        except ValueError as error:
            raise InputError(f"the time at which prices are published {error}") from None
        midnight = datetime.combine(start.date() + timedelta(days), time(0), find_time_zone(horizon.timezone))
        end_s = min(end_s, midnight.timestamp() - start.timestamp())
    if known.end_s < max(3600 * LEAST_PRICED_HOURS, horizon.step_s):
        raise InputError(
            f"{known.source} is stale: {known.span}, and a plan from {horizon.label(0)} needs "
            f"{LEAST_PRICED_HOURS} hours of prices at least; fetch the next day's"
        )
    return case.changed(horizon=horizon.changed(steps=max(int(end_s // horizon.step_s), 1)))


@spell_out_keywords
def daily(
    case: Case,
    state: str | PathLike[str] | Sequence[str | PathLike[str]],
    *,
    now: datetime | str | None = None,
    max_age_minutes: float = 120.0,
    state_columns: Mapping[str, str] | None = None,
    prices_published_at: time | str | None = None,
    out: str | PathLike[str] | None = None,
    decimal: str | None = None,
    day_first: bool | None = None,
    encoding: str | None = None,
    solver: str | Solver | None = None,
    margins: MarginChoice | None = None,
    **options: Unpack[SolveKeywords],
) -> Plan:
    """Plan from the measured state until the known prices end, or without `prices` for the case's own horizon.

    Args:
        case: A pumping case, whose series are constants or patterns.
        state: One or more exports, with a column for each tank's level and any for the pumps.
        now: The plan begins with the step in which this lies, and later rows are not used. By default, the present.
        max_age_minutes: How old the last level or pump state may be.
        state_columns: By tank or pump, a unique part of its column's header, where its id does not show that.
        prices_published_at: To replay a past day: the time of day from which the next day's `prices` are known.
        out: The folder to save in. Before anything else, an earlier plan there is moved into its folder "earlier".
        decimal: The exports' decimal mark, "." or ",", if the numbers leave it unclear.
        day_first: Whether 01/02 is the first of February, if the dates leave it unclear.
        encoding: The exports', if it cannot be told from their text.
        solver: As for `solve`.
        margins: As for `solve`.
        **options: Those that are shared.

    Returns:
        The plan, as from `solve`.

    Raises:
        InputError: If an argument is wrong, or a level, a pump's state, the history or the prices are stale.
    """
    paths = [Path(path) for path in ([state] if isinstance(state, str | PathLike) else state)]
    if out is not None:
        put_away_plan(Path(out), paths)
        check_output_folder(Path(out), Plan._files, paths)
    require_pumping(case)
    if not max_age_minutes > 0:
        raise InputError(f"{name_option('--max-age', 'max_age_minutes')} should be above zero")
    moment = _read_now(case, now)
    into_step_s = count_seconds_of_day(moment) % min(case.horizon.step_s, 3600)
    case = case.starting(moment.astimezone(UTC) - timedelta(seconds=into_step_s))
    request = Request(None, case.horizon.timezone, decimal, day_first, None)
    case, notes = with_exported_state(
        case, paths, moment, 60 * max_age_minutes, state_columns or {}, request, encoding
    )
    if (prices := options.get("prices")) is not None:
        case = _last_until_prices_end(case, prices, prices_published_at)
        notes.append(f"It lasts until {case.horizon.label(case.horizon.steps)}.")
    elif prices_published_at is not None:
        raise InputError(
            f"{name_option('--prices-published', 'prices_published_at')} needs {name_option('--prices')}"
        )
    history = options.get("history")
    for series in () if history is None else name_series(history).values():
        measured = TimeSeries(series, case.horizon, "history", before_start=True, is_meter=True)
        if -measured.end_s > MAX_HISTORY_AGE_DAYS * DAY_S:
            raise InputError(
                f"{measured.source} is stale: it has no flow for the {-measured.end_s / DAY_S:,.0f} days before "
                f"{case.horizon.label(0)}, and a forecast bridges {MAX_HISTORY_AGE_DAYS}; renew the export"
            )
    plan = solve(case, solver=solver, margins=margins, **options)
    plan.notes = (*notes, *plan.notes)
    if out is not None:
        plan.save(out)
    return plan
