"""How long each value of a measured series holds, and which values a dead meter gave.

A value holds until the next row. A silence, of twice the usual spacing or more, is a gap unless the file states that
the row lasts so long, or the record as a whole is one that is written on change. What a record does often is taken
as real, and what goes far beyond all that it has shown is taken as a fault.
"""

from collections.abc import Hashable
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from formulations.common.arrays import Bools, Floats
from formulations.common.timeline import DAY_S
from stochopt.io.tables.layout import format_count

Attributes = dict[Hashable, Any]

LENGTHS = "row_lengths_s"
"""The key in a series' `attrs` of the lengths that its file states, by the row's seconds since 1970."""
FEWEST_SPELLS = 3  # and one a fortnight, to make a habit
BEYOND_HABIT = 2.0
JUMP = 5.0  # times the usual change from row to row
FEWEST_CHANGES = 24  # fewer do not show how a series behaves
NEAR_ZERO = 0.05  # of the median


class Readings(NamedTuple):
    held_s: Floats
    """By row."""
    dead: Bools
    """By row: whether its value is that of a dead meter."""
    on_change: bool
    notes: list[str]


def count_epoch_seconds(times: pd.Index) -> Floats:
    return np.asarray(pd.DatetimeIndex(times).as_unit("us").asi8 / 1e6)


def _find_usual_s(gaps_s: Floats) -> Floats:
    """By row, the last included: the spacing near it."""
    usual_s = pd.Series(gaps_s).rolling(9, center=True, min_periods=1).median().to_numpy()
    return np.append(usual_s, usual_s[-1]).astype(float)


def state_lengths(times: pd.Index, lengths_s: Floats | None) -> Attributes:
    """The `attrs` for rows of those lengths, with NaN where none is stated. Rows that need no telling are left out."""
    if lengths_s is None or len(times) < 2:
        return {}
    time_s = count_epoch_seconds(times)
    gaps_s = np.diff(time_s)
    usual_s = _find_usual_s(gaps_s)
    gaps_s = np.r_[gaps_s, usual_s[-1]]
    told = np.isfinite(lengths_s) & ((lengths_s != gaps_s) | (gaps_s >= 1.5 * np.median(gaps_s)))
    return (
        {LENGTHS: dict(zip(time_s[told].tolist(), lengths_s[told].tolist(), strict=True))}
        if told.any()
        else {}
    )


def get_stated_lengths_s(times: pd.Index, attrs: Attributes) -> Floats:
    """By row, with NaN where none is stated."""
    return np.asarray(pd.Series(attrs.get(LENGTHS), dtype=float).reindex(count_epoch_seconds(times)), float)


def _find_habit(spells: Floats, days: float) -> float:
    """The length that spells reach again and again; zero if they are too few."""
    rank = max(FEWEST_SPELLS, round(days / 14))
    return float(np.sort(spells)[-rank]) if len(spells) >= rank else 0.0


def _mark_steady(gaps_s: Floats, usual_s: Floats, values: Floats, silent: Bools) -> Bools:
    """The silences through which the value stood still. A gap strikes whatever the value is; these follow from it."""
    change = np.abs(np.diff(values))
    across, between = (change[rows[:-1] & np.isfinite(change)] for rows in (silent, ~silent))
    if len(across) < FEWEST_SPELLS or not between.size:
        return np.zeros(len(values), bool)
    usual_change = np.median(between)
    # The row before the silence reports that the flow has stopped, or has jumped to where it rests.
    arrival = np.r_[0.0, change]
    reports_rest = (arrival > 0) & ((values == 0) | (arrival > JUMP * usual_change))
    # Or no row repeats a value, and they come at no fixed pace, or each time that the value has moved by a dead band.
    has_no_pace = np.mean(np.abs(np.log(gaps_s / usual_s)) < np.log(1.5)) < 0.6
    has_dead_band = np.quantile(between, 0.05) > usual_change / 3 and np.median(across) <= 2 * usual_change
    steady = silent if has_no_pace or has_dead_band else silent & reports_rest
    if steady.sum() <= silent.sum() / 2:
        return np.zeros(len(values), bool)
    return steady & (gaps_s <= BEYOND_HABIT * _find_habit(gaps_s[steady], gaps_s.sum() / DAY_S))


def _find_longest_rest_s(rests_s: Floats, days: float) -> float:
    """Rests of very unequal lengths, such as a standby pump's, make a longer one believable: Tukey's outer fence."""
    if not (habit_s := _find_habit(rests_s, days)):
        return 0.0
    low_s, high_s = np.quantile(rests_s, [0.25, 0.75])
    return float(max(BEYOND_HABIT * habit_s, high_s * (high_s / low_s) ** 3))


def _mark_dead(values: Floats, held_s: Floats) -> Bools:
    """Runs of one value that last far longer than the record's others, and zeros where it is never near zero."""
    known = np.flatnonzero(np.isfinite(values))
    is_first = np.diff(values[known], prepend=np.nan) != 0
    run = np.cumsum(is_first) - 1
    level = values[known][is_first]
    dead = np.zeros(len(values), bool)
    if len(level) < FEWEST_CHANGES:
        return dead
    run_s = np.bincount(run, held_s[known]).astype(float)
    days = held_s.sum() / DAY_S
    zero = level == 0
    longest_s = np.where(
        zero, _find_longest_rest_s(run_s[zero], days), BEYOND_HABIT * _find_habit(run_s[~zero], days)
    )
    # A meter at the top of its range stands still too, but to leave that out would hide a storm.
    frozen = (run_s > longest_s) & (np.bincount(run) > 2) & (level < level.max())
    size = np.abs(level[~zero])
    unheard_of = np.quantile(size, 0.01) > NEAR_ZERO * np.median(size) and not _find_habit(run_s[zero], days)
    # The first of a frozen run was a true reading.
    dead[known] = (frozen[run] & (zero[run] | ~is_first)) | (zero & unheard_of)[run]
    return dead if held_s[dead].sum() < held_s[known].sum() / 2 else np.zeros(len(values), bool)


def judge_rows(
    times: pd.DatetimeIndex,
    values: Floats,
    attrs: Attributes,
    is_meter: bool,
    until: pd.Timestamp | None = None,
) -> Readings:
    """For two or more distinct times in order. `until` is a later time up to which no further row has come."""
    time_s = count_epoch_seconds(times)
    usual_s = _find_usual_s(np.diff(time_s))
    gaps_s = np.r_[np.diff(time_s), max(until.timestamp() - time_s[-1] if until else 0, usual_s[-1])]
    stated_s = get_stated_lengths_s(times, attrs)
    silent = (gaps_s >= 2 * usual_s) & np.isnan(stated_s)
    steady = _mark_steady(gaps_s, usual_s, values, silent)
    held_s = np.where(silent & ~steady, usual_s, gaps_s)
    held_s = np.where(np.isnan(stated_s), held_s, np.minimum(stated_s, np.r_[gaps_s[:-1], np.inf]))
    dead = _mark_dead(values, held_s) if is_meter else np.zeros(len(values), bool)
    notes = []
    if steady.any():
        silences = format_count(int(steady.sum()), "silence")
        notes.append(
            f"it is written on change, so its value was held through {silences} of up to "
            f"{gaps_s[steady].max() / 3600:.3g} h."
        )
        if others := int((silent & ~steady).sum()):
            notes.append(f"{format_count(others, 'silence')} unlike those counted as gaps.")
    if dead.any():
        last = np.flatnonzero(dead)[-1]
        notes.append(
            f"left out {format_count(int(dead.sum()), 'value')} of a dead meter, which stood still as it never does "
            f"otherwise; the last was {values[last]:.4g} at {times[last]:%Y-%m-%d %H:%M}."
        )
    return Readings(held_s, dead, bool(steady.any()), notes)
