"""Layouts that are first turned into the usual one: a header, and then a row for each time."""

import re
from collections.abc import Iterator, Sequence
from datetime import date, timedelta
from itertools import chain, islice

from stochopt.io.tables.cells import Cells, fold_text
from stochopt.io.tables.layout import TOP_ROWS, get_cell, is_value
from stochopt.io.tables.stamps import is_stamp
from stochopt.io.tables.times import is_moment

_FORMAT = re.compile(
    r"\d+[sdn]|[aif]\d+(\.\d+)?|%[\d.]*[a-z]|string|text|(float|int)\d*|integer|long|double|real|numeric|datetime"
)
_YEAR = re.compile(r"year|yr|yy(yy)?|jahr|jaar|ann[ée]e|anno|año|ano|år|vuosi|rok|год|年")
_MONTH = re.compile(r"month|mon?|mm?|monat|maand|mois|mese?|mês|m[åa]n[ae]d|kk|kuukausi|miesiąc|месяц|月")
_DAY = re.compile(r"day( of month)?|dy|dd?|[td]ag|jour|giorno|d[ií]a|pv|päivä|dzień|день|日")
_DAY_OF_YEAR = re.compile(r"doy|day of (the )?year|julian day")
_PART_OF_DAY = re.compile(
    r"(?P<word>[^\W\d]*(?: [^\W\d]+)?)[ ._]*(?P<time>\d{1,3}[ab*x]?|\d\d?:\d\d(?::00)?)(?:[.,]0)?"
    r"(?P<end> ?[-\u2013] ?[\d:]+)?(?: ?h| uhr)?(?P<unit> ?[(\[].*)?"
)
_NAMES_PART_OF_DAY = re.compile(
    r"|h[erb]?|hh|sp|[pq]|(hour|period|interval|stunde|h?ora|heure|uur|time|час).*"
)
_PARTS_A_DAY = (23, 24, 25, 46, 48, 50, 92, 96, 100, 144, 288)
_QUARTER = re.compile(r"H(\d\d?) ?Q([1-4])", re.IGNORECASE)
_SUMMARY = re.compile(r"total|sum|mean|av(era)?ge?|min|max|base|peak|mittel|gesamt|итого")


def _without_formats(cells: Cells) -> Cells:
    """A row such as `5s 20d 14n` under the header gives the columns' formats."""
    for index, row in enumerate(cells.rows[1:TOP_ROWS], 1):
        if any(map(is_moment, row)) and not row[0].startswith("#"):
            break
        formats = [cell.lstrip("# ") for cell in row if cell]
        # Meters may be called F1 and F2, but no time column is called so.
        if len(formats) > 1 and row[0] and all(_FORMAT.fullmatch(cell.lower()) for cell in formats):
            kept = (pair for k, pair in enumerate(cells.numbered()) if k != index)
            return cells.rewritten(kept, f"line {cells.lines[index]} was taken as the columns' formats.")
    return cells


def _number_quarters(cells: Cells) -> Cells:
    """H1Q1 is the first quarter of the first hour, and H2Q1 the fifth of the day."""
    top = list(cells.rows[:TOP_ROWS])
    found = ((k, j) for k, row in enumerate(top) for j, cell in enumerate(row) if _QUARTER.fullmatch(cell))
    if (place := next(found, None)) is None:
        return cells
    first, column = place
    header = first - 1 if sum(map(bool, map(_QUARTER.fullmatch, top[first]))) == 1 else None

    def number(cell: str) -> str:
        return str(4 * (int(match[1]) - 1) + int(match[2])) if (match := _QUARTER.fullmatch(cell)) else cell

    rows = (
        (line, ["Quarter" if (k, j) == (header, column) else number(cell) for j, cell in enumerate(row)])
        for k, (line, row) in enumerate(cells.numbered())
    )
    return cells.rewritten(rows, f"{top[first][column]} and the like were read as an hour and its quarter.")


def _add_header(cells: Cells) -> Cells:
    """Rows that begin with a year, a month, a day and a period's number, under a title or under nothing."""
    top = list(cells.rows[:4])
    first = next((k for k, row in enumerate(top) if sum(map(bool, row)) > 1), 0)
    rows = top[first : first + 2]
    if len(rows) < 2 or not all(re.match(r"(19|20)\d\d(;\d\d?){2};\d{1,3};.", ";".join(row)) for row in rows):
        return cells
    names = ["Year", "Month", "Day", "Period"]
    # The Iberian market publishes its prices so, with a title, semicolons and no unit.
    value = "Price (EUR/MWh)" if first and cells.delimiter == ";" and not rows[0][-1] else "Value"
    header = (cells.lines[first], [*names, *[value] * sum(map(bool, rows[0][4:]))])
    numbered = cells.numbered()
    return cells.rewritten(
        chain(islice(numbered, first), [header], numbered),
        f"it has no header, and was read as {', '.join(names)} and {value}.",
    )


def _find_date_parts(header: list[str]) -> list[int] | None:
    names = [fold_text(cell).strip("# ").replace("_", " ") for cell in header]
    year, month, day, day_of_year = (
        next((k for k, name in enumerate(names) if pattern.fullmatch(name)), None)
        for pattern in (_YEAR, _MONTH, _DAY, _DAY_OF_YEAR)
    )
    if year is not None and month is not None and day is not None:
        return [year, month, day]
    return None if year is None or day_of_year is None else [year, day_of_year]


def _write_date(parts: list[str]) -> str:
    """Parts that make no date stay as they are, for the message or the note on that row."""
    year, *rest = (re.sub(r"[.,]0*$", "", part) for part in parts)
    if re.fullmatch(r"\d\d", year):
        year = ("19" if year >= "70" else "20") + year
    if not re.fullmatch(r"(19|20)\d\d", year):
        return " ".join(filter(None, parts))
    if len(rest) == 1 and re.fullmatch(r"\d{1,3}", rest[0]):
        found = date(int(year), 1, 1) + timedelta(int(rest[0]) - 1)
        if found.year == int(year):
            return str(found)
    return "-".join([year, *rest])


def _join_date_parts(cells: Cells) -> Cells:
    """The year, the month and the day in columns of their own."""
    top = list(cells.rows[:TOP_ROWS])
    found = next(((k, parts) for k, row in enumerate(top) if (parts := _find_date_parts(row))), None)
    if found is None:
        return cells
    header, parts = found
    if any(is_moment(cell) for row in top[header + 1 : header + 4] for cell in row):
        return cells

    def join_parts() -> Iterator[tuple[int, list[str]]]:
        for index, (line, row) in enumerate(cells.numbered()):
            if index >= header:
                own = [get_cell(row, k) for k in parts]
                text = "Date" if row == top[header] else _write_date(own) if own[0][:1].isdigit() else ""
                row = [text, *(cell for k, cell in enumerate(row) if k not in parts)]
            yield line, row

    names = ", ".join(repr(top[header][k]) for k in parts)
    return cells.rewritten(join_parts(), f"its dates were put together from {names}.")


def _find_parts_of_day(header: list[str]) -> dict[int, re.Match[str]]:
    """The columns that are headed by a day's hours or periods, if a whole day's are there."""
    matches = {k: _PART_OF_DAY.fullmatch(fold_text(cell)) for k, cell in enumerate(header)}
    parts = {
        k: match for k, match in matches.items() if match and _NAMES_PART_OF_DAY.fullmatch(match["word"])
    }
    times = {match["time"].rstrip("ab*x") for match in parts.values()}
    if len(times) not in _PARTS_A_DAY or len({match["unit"] for match in parts.values()}) > 1:
        return {}
    if all(":" in time for time in times):
        return parts
    numbers = {int(time.partition(":")[0]) for time in times}
    return parts if min(numbers) <= 1 and max(numbers) - min(numbers) == len(times) - 1 else {}


def _holds_days(rows: list[list[str]], columns: list[int]) -> bool:
    dates = [get_cell(row, k).removesuffix(" 00:00:00") for row in rows for k in columns]
    dates = [text for text in dates if is_moment(text) or is_stamp(text)]
    return bool(dates) and not any(":" in text for text in dates)


def _turn_one_day(cells: Cells, index: int, parts: dict[int, re.Match[str]], time_header: str) -> Cells:
    """A row for each series, and a column for each hour or period of the one day that a title names."""
    top = list(cells.rows[:TOP_ROWS])
    dates = {cell for row in top[: index + 1] for cell in row if is_moment(cell) and cell[0].isdigit()}
    series = [row for row in top[index + 1 :] if any(is_value(get_cell(row, k)) for k in parts)]
    if len(dates) != 1 or not series or len(top) < len(cells.lines):
        return cells
    names = [" ".join(filter(None, row[: min(parts)])) or "Value" for row in series]
    titles = [(line, [" ".join(filter(None, row))]) for line, row in islice(cells.numbered(), index)]
    rows = [
        [*dates, part["time"] + (part["end"] or ""), *(get_cell(row, k) for row in series)]
        for k, part in parts.items()
    ]
    return cells.rewritten(
        [*titles, *((cells.lines[index], row) for row in (["Date", time_header, *names], *rows))],
        f"each row was read as a series, with the {len(parts)} values of {min(dates)} across.",
    )


def _unfold_days(cells: Cells, asked: Sequence[str | None]) -> Cells:
    """A row for each day, and a column for each hour or period. One that is asked for by name stays a daily series."""
    top = list(cells.rows[:TOP_ROWS])
    wide = ((k, _find_parts_of_day(row)) for k, row in enumerate(top) if len(row) > 23)
    index, parts = next((pair for pair in wide if pair[1]), (0, {}))
    header = top[index]
    others = [k for k, name in enumerate(header) if k not in parts and not _SUMMARY.match(fold_text(name))]
    if not parts or any(header[k] in asked for k in parts):
        return cells
    first_column, first = next(iter(parts.items()))
    by_hour = ":" not in first["time"] and len(parts) <= 26
    time_header = (
        f"{'Time' if ':' in first['time'] else 'Hour' if by_hour else 'Period'} {first['word']}".strip()
    )
    if not _holds_days(top[index + 1 : index + 9], others):
        return _turn_one_day(cells, index, parts, time_header)
    unit = header[first_column][-len(first["unit"]) :] if first["unit"] else ""
    # The corner of such a table often names the unit.
    corner = re.search(r"[(\[][^(\[]*/[^(\[]*[)\]]", " ".join(header[k] for k in others))
    value_header = f"Value {unit.strip() or (corner[0] if corner else '')}".strip()

    def unfold() -> Iterator[tuple[int, list[str]]]:
        for place, (line, row) in enumerate(cells.numbered()):
            front = [get_cell(row, k) for k in others]
            filled = [k for k in parts if is_value(get_cell(row, k))]
            if place < index:
                yield line, row
            elif row == header:
                yield line, [*(name or "Date" for name in front), time_header, value_header]
            elif not filled and not _holds_days([row], others):
                yield line, [*front, "", get_cell(row, first_column)]
            else:
                # The columns of a 25th hour are empty on all other days.
                for k, part in parts.items():
                    if k in filled or (filled and k < filled[-1] and part["time"][-1] not in "b*x"):
                        yield line, [*front, part["time"] + (part["end"] or ""), get_cell(row, k)]

    return cells.rewritten(
        unfold(),
        f"each row was read as a day, with its {len(parts)} values from {header[first_column]!r} on.",
    )


def reshape(cells: Cells, asked: Sequence[str | None]) -> Cells:
    """The cells in the usual layout. `asked` are the names of the columns that are wanted."""
    return _unfold_days(_join_date_parts(_add_header(_number_quarters(_without_formats(cells)))), asked)
