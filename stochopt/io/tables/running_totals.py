"""A meter's running total, which may roll over, be reset or drop out, as the flow between its readings."""

import re

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from formulations.common.arrays import Bools, Floats
from stochopt.io.tables.cells import split_words
from stochopt.io.tables.layout import format_count

_NAMES_TOTAL = re.compile(
    r"totali[sz]|cumul|running total|counter|odometer|meter (reading|index)|zählerstand|zählwerk|meterstand|\bfqi?\b"
)
MIN_RISES = 24  # fewer do not show a total, unless its header does
RISES_A_FALL = 9
JUMP = 100  # times the usual flow: a meter that was changed, or a reading that is wrong


def names_total(text: str) -> bool:
    return bool(_NAMES_TOTAL.search(split_words(text)))


def rises_like_total(
    readings: ArrayLike, least_rises: int = MIN_RISES, rises_a_reset: int = RISES_A_FALL
) -> bool:
    known = np.asarray(readings, float)
    known = known[np.isfinite(known)]
    before, after = known[:-1], known[1:]
    rose = after > before
    if rose.sum() < max(least_rises, 1):
        return False
    reset = after < before / 2
    wobbled = (after < before) & (before - after <= 2 * np.median((after - before)[rose])) & ~reset
    swapped = (after < before) & ~reset & ~wobbled
    return bool(
        rose.sum() >= rises_a_reset * reset.sum() + RISES_A_FALL * (wobbled.sum() + 5 * swapped.sum())
    )


def may_be_total(readings: ArrayLike) -> bool:
    """Enough, where the header says that it is one."""
    return rises_like_total(readings, least_rises=1, rises_a_reset=2)


def _mark_dropouts(readings: Floats) -> Bools:
    """Readings below the one before, from which the meter jumps back to where it was, and lone ones far above."""
    known = np.flatnonzero(np.isfinite(readings))
    # Each run of equal readings counts as one.
    is_first = np.r_[True, np.diff(readings[known]) != 0]
    runs = readings[known[is_first]]
    before, own, after = runs[:-2], runs[1:-1], runs[2:]
    is_stray = np.zeros(len(runs), bool)
    is_stray[1:-1] = (before <= after) & ((own < before) | (own > after))
    dropouts = np.zeros(len(readings), bool)
    dropouts[known] = is_stray[np.cumsum(is_first) - 1]
    return dropouts


def _count_past_rollover(before: Floats, after: Floats) -> Floats:
    """What a counter of as many digits, or of as many bits, has counted from one reading to a lower one."""
    size = np.maximum(before, 1)
    moduli = [
        10 ** (np.floor(np.log10(size)) + 1),
        *(np.where(size < 2.0**bits, 2.0**bits, np.inf) for bits in (16, 24, 31, 32)),
    ]
    return np.asarray(np.min(moduli, axis=0) - before + after)


def _bridge_blanks(readings: Floats, time_s: Floats, dropouts: Bools) -> None:
    """The meter counted on while nobody read it, unless it has fallen meanwhile or has misbehaved."""
    known = pd.Series(np.where(dropouts, np.inf, readings))
    before, after = known.ffill(), known.bfill()
    blank = np.asarray(known.isna() & (before <= after) & (after < np.inf))
    if blank.any():
        read = np.isfinite(readings)
        readings[blank] = np.interp(time_s[blank], time_s[read], readings[read])


def differentiate(totals: "pd.Series[float]") -> tuple["pd.Series[float]", str]:
    """The total's rise in an hour, from each reading to the next, and what became of its falls and jumps."""
    times = pd.DatetimeIndex(totals.index)
    readings: Floats = np.array(totals, float)
    dropouts = _mark_dropouts(readings)
    readings[dropouts] = np.nan
    _bridge_blanks(readings, np.asarray((times - times[0]).total_seconds()), dropouts)
    hours = np.asarray((times[1:] - times[:-1]).total_seconds()) / 3600
    before, after = readings[:-1], readings[1:]
    per_hour = (after - before) / hours
    rises = per_hour[per_hour > 0]
    usual, high = np.quantile(rises, [0.5, 0.99], method="lower") if rises.size else (0.0, 0.0)
    fell = per_hour < 0
    rolled_per_hour = _count_past_rollover(before, after) / hours
    rolled = fell & (rolled_per_hour <= 2 * min(high, 5 * usual))
    per_hour[rolled] = rolled_per_hour[rolled]
    reset = fell & ~rolled
    # A total that restarts each day, just after a reading, shows the whole of the next interval.
    is_daily = reset.sum() > 1 and len(set(times[1:][reset].time)) == 1 and (after[reset] > 0).all()
    is_whole = is_daily and np.median(after[reset] / hours[reset]) > 0.2 * usual
    per_hour[reset] = after[reset] / hours[reset] if is_whole else np.nan
    jumped = per_hour > JUMP * usual
    per_hour[jumped] = np.nan
    events = (
        (rolled, "rollover", "counted through"),
        (reset, "reset", "counted from zero" if is_whole else "left as a gap"),
        (dropouts, "stray reading", "left as a gap"),
        (jumped, "jump", "left as a gap"),
    )
    remarks = "".join(
        f"; {format_count(int(rows.sum()), name)} {fate}" for rows, name, fate in events if rows.any()
    )
    return pd.Series(per_hour, times[:-1], name=totals.name), remarks
