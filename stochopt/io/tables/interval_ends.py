"""Times that mark the end of their row's interval, as those of many markets and meters do."""

import re
from collections.abc import Callable, Sequence

import numpy as np
import pandas as pd

from formulations.common.arrays import Floats
from stochopt.io.tables.cells import split_words
from stochopt.io.tables.spacing import find_lengths_s

_END = re.compile(
    r"(?<![a-z])(end(ing|ed|e|time|date)?|(interval|period|hour)end(ing)?|bis|to|until|slut|fin)(?![a-z])"
)
_START = re.compile(r"start|begin|from|von|\w to \w|\bhb\b")
_END_IN_TITLE = re.compile(
    r"(hour|interval|period).end(ing|ed)|end of (the |each |its |their )?(\w+ )?(hour|interval|period)"
)
_AUSTRALIAN_MARKET = re.compile(r"SETTLEMENT_?DATE|INTERVAL_DATETIME", re.IGNORECASE)
_MIDNIGHT_AS_24 = re.compile(r"(?<=\d)[ T]24(:00){0,2}$")
AUSTRALIAN_MARKET_OFFSET_S = 10 * 3600


def names_end(header: str) -> bool:
    words = split_words(header)
    return bool(_END.search(words) or re.search(r"\bhe\b", words)) and not names_start(header)


def names_start(header: str) -> bool:
    return bool(_START.search(split_words(header)))


def is_australian_market(header: str) -> bool:
    """AEMO's tables stamp the end, and keep Brisbane's time all year."""
    return bool(_AUSTRALIAN_MARKET.fullmatch(header))


def find_sign_of_ends(
    header: str, titles: Sequence[str], texts: Sequence[str], wall: pd.DatetimeIndex
) -> str | None:
    """What shows that the times are ends, if anything does."""
    if names_start(header):
        return None
    midnights = wall == wall.normalize()
    if names_end(header) or (is_australian_market(header) and not midnights.all()):
        return f"{header!r} gives the ends of intervals"
    if any(_END_IN_TITLE.search(split_words(title)) for title in titles):
        return "a title says that its times are the ends of intervals"
    whole_days = (wall - wall.normalize()).nunique() >= 24 and midnights.any()
    if whole_days and all(_MIDNIGHT_AS_24.search(texts[row]) for row in np.flatnonzero(midnights).tolist()):
        return "its days run up to 24:00, as the ends of intervals do"
    return None


def measure_lengths_s(wall: pd.DatetimeIndex, end_wall: pd.DatetimeIndex, starts: pd.DatetimeIndex) -> Floats:
    """How long each row lasts, from its start and its end as written. NaN where that end is not after the start.

    A row that ends as another begins, or within the minute before, lasts until then, whatever the clocks do meanwhile.
    """
    by_clock_s = np.asarray((end_wall - wall).total_seconds())
    order = np.argsort(starts, kind="stable")
    real_s, on_clock_s = np.full((2, len(wall)), np.nan)
    real_s[order[:-1]], on_clock_s[order[:-1]] = (
        (each[order[1:]] - each[order[:-1]]).total_seconds() for each in (starts, wall)
    )
    short_s = on_clock_s - by_clock_s
    meets_next = ((short_s >= 0) & (short_s <= np.minimum(60, by_clock_s / 10))) | (
        np.abs(real_s - by_clock_s) <= 1
    )
    last_minute_s = np.where(by_clock_s > 600, np.ceil(by_clock_s / 300) * 300, by_clock_s)
    lengths_s = np.where(
        meets_next, real_s, np.where(last_minute_s - by_clock_s <= 60, last_minute_s, by_clock_s)
    )
    return np.where(lengths_s > 0, lengths_s, np.nan)


def move_to_starts(
    wall: pd.DatetimeIndex, place: Callable[[pd.DatetimeIndex], pd.DatetimeIndex]
) -> pd.DatetimeIndex:
    """The intervals' starts. `place` turns times as they are written into moments.

    When the clocks change, some files write the end that the clock shows, and others the start's time plus a step.
    The reading that skips and repeats fewer times is the right one.
    """
    distinct = wall.unique().sort_values()
    lengths_s = find_lengths_s(distinct)
    length = pd.to_timedelta(np.r_[lengths_s[0], lengths_s][distinct.get_indexer(wall)], unit="s").as_unit(
        "us"
    )
    readings = place(wall - length), place(wall) - length
    return min(readings, key=lambda times: int((times.isna() | times.duplicated()).sum()))
