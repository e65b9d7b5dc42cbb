"""Dates and times of day as people write them."""

import re
from collections.abc import Callable, Sequence
from contextlib import suppress
from datetime import date
from pathlib import Path

import numpy as np
import pandas as pd

from formulations.common.arrays import Floats, Ints, find_first
from formulations.common.errors import InputError
from formulations.common.spelling import name_option
from formulations.common.timeline import DAY_S
from stochopt.io.tables.clocks import list_offsets_s, place_in_zone

# How the months' names begin in English and the larger West European languages.
_MONTH_STEMS = (
    "jan|ene|gen", "feb|f[eé]v", "m[aä]r|mrz|mrt", "a[pvb]r", "ma[yijg]|mei", "jun|juin|giu",
    "jul|juil|lug", "aug|ago|ao[uû]", "se[pt]", "o[ckut]t", "nov", "d[eéi][cz]|des",
)  # fmt: skip
_WEEKDAYS = (
    "mo|mon(day|tag)?|lun(di|es|ed[iì])?|m(aan|[aå]n)dag",
    "tu|tues?(day)?|di(enstag|nsdag)?|mar(di|tes|ted[iì])|tir?sdag",
    "wed?|wednesday|mi(ttwoch|[eé]rcoles)?|merc(redi|oled[iì])|(woens|ons)dag",
    "th|thu(rs?(day)?)?|do(nnerstag|nderdag)?|jeu(di)?|jueves|gioved[iì]|torsdag",
    "fri?|fr(iday|eitag|edag)|ven(dredi|erd[iì])?|viernes|vrijdag",
    "sat?|sa(turday|mstag|medi|bato)|s[aá]bado|zaterdag|l[øö]rdag",
    "sun?|sunday|so(nntag)?|dim(anche)?|dom(ingo|enica)|zondag|s[øö]ndag",
)  # fmt: skip
_OFFSET_HOURS = {
    **dict.fromkeys(["Z", "UTC", "GMT", "WET"], 0),
    **dict.fromkeys(["CET", "MEZ", "BST", "WEST"], 1),
    **dict.fromkeys(["CEST", "MESZ", "EET"], 2),
    **dict.fromkeys(["EEST", "MSK"], 3),
    **{"JST": 9, "AEST": 10, "AEDT": 11, "HST": -10, "AKST": -9, "AKDT": -8},
    **{"PST": -8, "PDT": -7, "MST": -7, "MDT": -6, "CDT": -5, "EST": -5, "EDT": -4},
}
_NAME = rf"(?:{'|'.join(_MONTH_STEMS)})[^\W\d]{{0,7}}"
_DATE = (
    r"\d{4}[-/.年] ?\d\d?[-/.月] ?\d\d?日?|\d\d?[-/.] ?\d\d?[-/.] ?(?:\d{4}|\d\d)|\d{8}(?=[t ]\d)"
    rf"|\d\d?[-/. ]{{0,2}}{_NAME}[-/., ]{{0,2}}(?:\d{{4}}|\d\d)|{_NAME}[-/. ]{{1,2}}\d\d?[-/, ] ?(?:\d{{4}}|\d\d)"
    rf"|\d{{4}}[-/ ]{_NAME}[-/ ]\d\d?"
)
_CLOCK = r"(\d{1,2})(?:[:.h]?(\d\d)(?:[:.]?(\d\d(?:[.,]\d+)?))?|h?(?![\d:.]))\s*(?:([ap])\.?m\.?)?"
_OFFSET = r"\(?((?:utc|gmt)?[+-]\d\d?(?::?\d\d)?|z|[a-z]{3,4})\)?"
_DATED = re.compile(rf"(?:[^\W\d]{{2,10}}\.?,? )??({_DATE})(?!\d)(.*)", re.IGNORECASE)
# Of an interval written "start - end", the start counts.
_END = r"\s+(?:-|to|bis)\s+\w.*|\s*[\u2013/]\s*\d.*|-\d+[-/.]\d.*"
_AFTER_DATE = re.compile(
    rf"(?:(?:[t,_:\s]+|\s+-\s+(?=\d\d?:)){_CLOCK}\s*(?:uhr|{_OFFSET}(?: [a-z]{{3,4}})??)??)?(?:{_END})?",
    re.IGNORECASE,
)
_INTERVAL_END = re.compile(
    r":\d\d\S*?(?: ?[ap]m)?(?:\s+(?:-|to|bis)\s+|\s*[\u2013/]\s*)(\d.*)", re.IGNORECASE
)
CLOCK = re.compile(rf"(?=\d\d?[:.]){_CLOCK}(?:\s*[-\u2013]\s*\d.*)?", re.IGNORECASE)

_EPOCH = date(1970, 1, 1)
_DAY_FIRST = "day"
_MONTH_FIRST = "month"
_YEAR_FIRST = "year"


def is_moment(cell: str) -> bool:
    return bool((match := _DATED.fullmatch(cell)) and _AFTER_DATE.fullmatch(match[2]))


def is_clock(cell: str) -> bool:
    return ":" in cell and bool(CLOCK.fullmatch(cell))


def parse_clock_seconds(hour: str | None, minute: str | None, second: str | None, half: str | None) -> int:
    hours = int(hour or 0) if half is None else int(hour or 0) % 12 + 12 * (half.lower() == "p")
    seconds = int((second or "0")[:2])
    if hours * 3600 + int(minute or 0) * 60 + seconds > DAY_S or int(minute or 0) > 59 or seconds > 59:
        raise ValueError("no such time of day")
    return hours * 3600 + int(minute or 0) * 60 + seconds


def find_month(name: str) -> int | None:
    """From 1 to 12."""
    found = (k for k, stems in enumerate(_MONTH_STEMS, 1) if re.match(stems, name, re.IGNORECASE))
    return next(found) if re.fullmatch(rf"{_NAME}\.?", name, re.IGNORECASE) else None


def find_weekday(name: str) -> int | None:
    """From 0 for Monday to 6."""
    return next(
        (k for k, names in enumerate(_WEEKDAYS) if re.fullmatch(names, name.casefold().rstrip("."))), None
    )


def _parse_day_number(text: str, order: str) -> float:
    """Days since 1970, or NaN. `order` says what comes first where the text does not."""
    parts = [text[:4], text[4:6], text[6:]] if text.isdigit() else re.findall(r"\d+|[^\W\d年月日]+", text)
    if len(parts) != 3:
        return np.nan
    if (len(parts[0]) == 4 and parts[0].isdigit()) or (order == _YEAR_FIRST and len(parts[2]) == 2):
        year, month, day = parts
    elif parts[1].isalpha() or (order != _MONTH_FIRST and parts[0].isdigit()):
        day, month, year = parts
    else:
        month, day, year = parts
    try:
        century = 0 if len(year) > 2 else 1900 if int(year) >= 70 else 2000
        found = date(century + int(year), find_month(month) or int(month), int(day))
    except ValueError:
        return np.nan
    return (found - _EPOCH).days if 1900 <= found.year <= 2150 else np.nan


def parse_offset_s(text: str | None, timezone: str) -> float:
    """From UTC, for a text such as +01:00 or CET. Raises KeyError for any other."""
    if text is None:
        return np.nan
    if shift := re.search(r"([+-])(\d\d?):?(\d\d)?$", text):
        return (int(shift[2]) * 3600 + int(shift[3] or 0) * 60) * (-1 if shift[1] == "-" else 1)
    # Abbreviations such as CST mean different things in different places, so the user's zone comes first.
    own_s = list_offsets_s(timezone)
    return own_s[text.upper()] if text.upper() in own_s else _OFFSET_HOURS[text.upper()] * 3600


def _parse_clock_and_offset_s(text: str, timezone: str) -> tuple[float, float]:
    """From what follows a date. The first is NaN if that is no time, the second if it names no zone."""
    if match := _AFTER_DATE.fullmatch(text):
        hour, minute, second, half, offset = match.groups()
        try:
            fraction_s = float(f"0.{(second or '')[3:]}0")
            return parse_clock_seconds(hour, minute, second, half) + fraction_s, parse_offset_s(
                offset, timezone
            )
        except (ValueError, KeyError):
            pass
    return np.nan, np.nan


def _split(cells: Sequence[str]) -> tuple[list[str], Ints, list[str], Ints]:
    """The distinct dates and each cell's place among them, then the same for the rest. Few need parsing."""
    dates: dict[str, int] = {}
    rests: dict[str, int] = {}
    date_at = []
    rest_at = []
    day = ""
    for cell in cells:
        # Most rows share the date of the row before, and the time of day of some other.
        if not (day and cell.startswith(day) and (rest := cell[len(day) :]) in rests):
            day, rest = match.groups() if (match := _DATED.fullmatch(cell)) else ("", "")
        date_at.append(dates.setdefault(day, len(dates)))
        rest_at.append(rests.setdefault(rest, len(rests)))
    return list(dates), np.array(date_at), list(rests), np.array(rest_at)


def _choose_likeliest_days(dates: list[str], daily: bool, tell: Callable[[str], None]) -> Floats | None:
    """Read 01/02/24 in the order that is possible, or else in one that leaves far smaller gaps."""
    days = {
        order: np.array([_parse_day_number(text, order) for text in dates])
        for order in (_DAY_FIRST, _MONTH_FIRST, _YEAR_FIRST)
    }
    spans = {order: float(np.ptp(found)) for order, found in days.items() if np.isfinite(found).all()}
    year_first_span = spans.pop(_YEAR_FIRST, np.inf)
    if not spans:
        return min(days[_DAY_FIRST], days[_MONTH_FIRST], key=lambda found: np.isnan(found).sum())
    order = min(spans, key=lambda order: spans[order])
    if 10 * year_first_span < spans[order]:
        order = _YEAR_FIRST
    elif len(spans) == 1 or (days[_DAY_FIRST] == days[_MONTH_FIRST]).all():
        return days[order]
    elif "." in dates[0]:  # those who write dates with points put the day first
        return days[_DAY_FIRST]
    elif 2 * spans[order] >= max(spans.values()) or (
        daily and all(re.search(r"\b0?1\b", text) for text in dates)
    ):
        return None
    tell(f"dates such as {dates[0]} were read with the {order} first, which leaves the smallest gaps.")
    return days[order]


def _is_half_converted(dates: list[str], days: Floats) -> bool:
    """A spreadsheet that expects the other order swaps day and month where it can, and leaves the rest as text."""
    converted = [int(match[1]) for text in dates if (match := re.fullmatch(r"\d{4}-\d\d-(\d\d)", text))]
    jumbled = (np.diff(days) > 0).any() and (np.diff(days) < 0).any()
    return bool(0 < len(converted) < len(dates) and max(converted) <= 12 and jumbled)


def parse_wall_times(
    cells: Sequence[str],
    lines: Sequence[int],
    path: Path,
    timezone: str,
    day_first: bool | None,
    notes: list[str],
    has_decimal_commas: bool = False,
) -> tuple[pd.DatetimeIndex, Floats]:
    """The times as written, and the offset from UTC in seconds that each one states, or NaN."""
    dates, date_at, rests, rest_at = _split(cells)
    clock_s, offset_s = np.array([_parse_clock_and_offset_s(text, timezone) for text in rests]).T
    # In 13:00-14:00, an "offset" that keeps pace with the clock is the end of an interval.
    if (
        np.ptp(offset_s) > 0
        and np.ptp((clock_s + offset_s) % DAY_S) == 0
        and not re.search(r"\d:\d\d:|[+tT]", rests[0])
    ):
        offset_s = np.full(len(rests), np.nan)
    clock_s = clock_s[rest_at]
    offset_s = offset_s[rest_at]
    if day_first is None:
        days = _choose_likeliest_days(
            dates, not clock_s.any(), lambda note: notes.append(f"{path.name}: {note}")
        )
    else:
        days = np.array(
            [_parse_day_number(text, _DAY_FIRST if day_first else _MONTH_FIRST) for text in dates]
        )
    if days is None and has_decimal_commas:  # nobody who writes those puts the month first
        notes.append(
            f"{path.name}: dates such as {dates[0]} were read with the day first, as its decimal commas suggest."
        )
        return parse_wall_times(cells, lines, path, timezone, True, notes)
    if days is None:
        raise InputError(
            f"{path}, line {lines[0]}: {cells[0]!r} may have the day or the month first; "
            "settle it with " + name_option("--day-first or --month-first", "day_first=True or False")
        )
    if _is_half_converted(dates, days):
        raise InputError(
            f"{path}: its dates are in two forms and out of order, as when a spreadsheet has swapped the day and "
            "month of some; give the original export"
        )
    wall_s = days[date_at] * DAY_S + clock_s
    if (row := find_first(np.isnan(wall_s))) is not None:
        order = "" if day_first is None else f" with the {'day' if day_first else 'month'} first"
        raise InputError(
            f"{path}, line {lines[row]}: {cells[row][:40]!r} is not a time{order}; write it like 2024-06-12 13:00"
        )
    return pd.DatetimeIndex((wall_s * 1000).round().astype("datetime64[ms]")).as_unit("us"), offset_s


def list_ends(cells: Sequence[str]) -> list[str]:
    """What follows the start in cells that give an interval. If the first gives none, none is looked for."""
    if not _INTERVAL_END.search(cells[0]):
        return []
    return [match[1] if (match := _INTERVAL_END.search(cell)) else "" for cell in cells]


def parse_end_times(
    ends: Sequence[str],
    starts: Sequence[str],
    wall: pd.DatetimeIndex,
    path: Path,
    timezone: str,
    day_first: bool | None,
) -> pd.DatetimeIndex:
    """The rows' ends as written, with NaT for a cell that is no time. A time of day is the next after the start."""
    found = pd.Series(pd.NaT, range(len(ends)), "datetime64[us]")
    if dated := [row for row, end in enumerate(ends) if is_moment(end)]:
        # Together with the starts, so that the day and the month are in the same order in both.
        cells = [*starts, *(ends[row] for row in dated)]
        with suppress(InputError):
            both, _ = parse_wall_times(cells, range(len(cells)), path, timezone, day_first, [], True)
            found[dated] = both[len(starts) :]
    if clocks := [row for row, end in enumerate(ends) if is_clock(end)]:
        clock_s = {
            end: _parse_clock_and_offset_s(f" {end}", timezone)[0] for end in {ends[row] for row in clocks}
        }
        start = wall[clocks]
        ahead_s = (
            np.array([clock_s[ends[row]] for row in clocks]) - (start - start.normalize()).total_seconds()
        )
        found[clocks] = start + pd.to_timedelta(np.asarray(DAY_S - -ahead_s % DAY_S), unit="s")
    return pd.DatetimeIndex(found)


def read_times(
    cells: Sequence[str], lines: Sequence[int], path: Path, timezone: str, day_first: bool | None = None
) -> pd.DatetimeIndex:
    return place_in_zone(*parse_wall_times(cells, lines, path, timezone, day_first, []), timezone)
