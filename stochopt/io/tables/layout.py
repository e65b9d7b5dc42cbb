"""Where a table lies among a file's cells: its titles, header, units and rows of data."""

import re
from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property, lru_cache

import numpy as np

from formulations.common.arrays import Floats, Ints
from formulations.common.errors import InputError, quote_names
from stochopt.io.tables.cells import Cells, find_matches
from stochopt.io.tables.numbers import is_number, read_numbers
from stochopt.io.tables.units import find_currency, is_unit

TOP_ROWS = 300
"""How far down a table's first row is looked for."""

_BESIDE_UNIT = re.compile(r"(-?)([^\d\s.,+(-]*)\s*(\(?[-+\u2212]?[\d.,][\d.,'\s]*\)?)\s*(\D.*)?")
_NAMES_TOTAL = re.compile(
    r"((grand |sub)?total|sum(me)?|mean|average|min(imum)?|max(imum)?|gesamt|итого):?", re.I
)
_is_unit = lru_cache(maxsize=100)(is_unit)


def split_off_unit(cell: str) -> tuple[str, str]:
    """A cell such as "12.5 l/s" or "€0.25" as its number and its unit."""
    if (match := _BESIDE_UNIT.fullmatch(cell)) and (match[2] or match[4]):
        sign, before, number, after = match.groups("")
        if _is_unit(before + after) and (not before or find_currency(before)):
            return sign + number.strip(), before + after
    return cell, ""


def is_value(cell: str) -> bool:
    return is_number(split_off_unit(cell)[0])


def is_total(row: Sequence[str]) -> bool:
    return any(map(_NAMES_TOTAL.fullmatch, row))


def get_cell(row: Sequence[str], column: int) -> str:
    return row[column] if column < len(row) else ""


def carry_forward(cells: list[str]) -> list[str]:
    """Each empty cell filled from the one before: a merged cell's text stands in its first place only."""
    earlier = ""
    return [earlier := cell or earlier for cell in cells]


def _count_filled(row: Sequence[str]) -> int:
    return sum(map(bool, row))


def _continues_header(row: list[str], above: list[str], key: int) -> bool:
    """Whether the row only adds units or the like to the names above it."""
    if _count_filled(above) < max(_count_filled(row), 2) or above[0].endswith(":"):
        return False
    others = [cell for column, cell in enumerate(row) if cell and column != key]
    units = sum(is_unit(cell) or cell[0] + cell[-1] in ("()", "[]") for cell in others)
    unnamed = re.fullmatch(r"-*|[(\[].*|.*(yy|hh:mm).*", get_cell(row, key), re.IGNORECASE)
    return bool(unnamed and get_cell(above, key)) or 2 * units >= len(others) > 0


def _list_names(rows: list[list[str]], groups: list[str], width: int) -> list[str]:
    names = [" ".join(" ".join(get_cell(row, k) for row in rows).split()) for k in range(width)]
    if len(set(filter(None, names))) < _count_filled(names) and _count_filled(groups) > 1:
        spread = carry_forward([get_cell(groups, k) for k in range(width)])
        names = [f"{group} {name}".strip() for group, name in zip(spread, names, strict=True)]
    counts = Counter(names)
    return [
        name if name and counts[name] == 1 else f"{name} column {k}".strip()
        for k, name in enumerate(names, 1)
    ]


@dataclass(frozen=True)
class Column:
    header: str
    values: Floats
    unit_texts: list[str]
    """The header and the unit beside the numbers, either of which may name the unit."""
    titles: list[str]
    beneath: tuple[str, ...] = ()
    """The header's lower rows, where a unit often stands."""
    description: str = ""
    """What a comment above the table says of this column."""


class Table:
    def __init__(self, cells: Cells, first: int, key: int) -> None:
        """The data begin in row `first`, and column `key` is filled in each of their rows."""
        self.cells = cells
        self.path = cells.path
        self.first = first
        self.notes = list(cells.notes)
        self.sample = list(cells.rows[first : first + 2_000])
        above = list(cells.rows[:first])
        top = max(first - 1, 0)
        while top > max(first - 3, 0) and _continues_header(above[top], above[top - 1], key):
            top -= 1
        self.header_rows = above[top:]
        self.titles = [" ".join(filter(None, row)) for row in above[:top]]
        width = max(k for row in self.header_rows + self.sample for k, cell in enumerate(row, 1) if cell)
        self.headers = _list_names(self.header_rows, above[top - 1] if top else [], width)
        self.rows: Ints = np.arange(len(cells.lines) - first)
        """The rows of data that are still in use."""
        if top:
            self.note(f"the lines above line {cells.lines[top]} were taken as titles.")
        if self.header_rows and cells.delimiter == ",":
            self._check_widths(max(map(len, self.header_rows)))

    def _check_widths(self, width: int) -> None:
        for line, row in zip(self.lines(), self.cells.rows[self.first :], strict=True):
            if len(row) > width and any(cell[:1].isdigit() for cell in row[width:]):
                raise InputError(
                    f"{self.path}, line {line}: more cells than the header has; put quotes round numbers with "
                    "commas in them, or save the file with semicolons"
                )

    def note(self, text: str) -> None:
        self.notes.append(f"{self.path.name}: {text}")

    def lines(self) -> list[int]:
        return list(np.array(self.cells.lines[self.first :])[self.rows].tolist())

    def texts(self, column: int) -> list[str]:
        texts = self.cells.column(column, self.first)
        return texts if len(self.rows) == len(texts) else [texts[row] for row in self.rows.tolist()]

    def leave_out(self, unwanted: Sequence[bool], reason: str) -> None:
        """Drop rows that hold no data: totals, footers, and the headers of joined exports."""
        rows = self.rows[np.asarray(unwanted, bool)] + self.first
        for row in rows[:1_000].tolist() if self.header_rows else ():
            found = self.cells.rows[row]
            header = self.header_rows[0]
            alike = set(found) & set(header) - {""} and _count_filled(found) >= _count_filled(header)
            if alike and found not in self.header_rows and not any(map(is_value, found)):
                raise InputError(
                    f"{self.path}, line {self.cells.lines[row]}: a second header, unlike the first; "
                    "keep one table in a file"
                )
        if len(rows):
            self.note(
                f"left out {format_count(len(rows), 'row')} {reason}, the first on line {self.cells.lines[rows[0]]}."
            )
        self.rows = self.rows[~np.asarray(unwanted, bool)]

    def numeric(self, columns: Sequence[int]) -> list[int]:
        """Those of the columns that hold any number."""
        return [
            k
            for k in columns
            if any(is_value(get_cell(row, k)) for row in self.sample)
            or (len(self.rows) > len(self.sample) and any(map(is_value, dict.fromkeys(self.texts(k)))))
        ]

    def find(self, name: str | None, columns: Sequence[int], flag: str) -> int:
        """The column whose header is `name` or the only one to contain it; if None, the only one of numbers."""
        if name:
            found = [columns[k] for k in find_matches([self.headers[k] for k in columns], name)]
            found = (self.numeric(found) or found) if len(found) > 1 else found
        else:
            found = self.numeric(columns)
        if len(found) == 1:
            return found[0]
        names = quote_names(self.headers[k] for k in found or columns)
        if not name and not found:
            raise InputError(f"{self.path}: no column holds numbers{f'; it has {names}' if names else ''}")
        if not name:
            raise InputError(f"{self.path}: name one of its columns with {flag}: {names}")
        cause = "several columns match" if found else "no column matches"
        raise InputError(f"{self.path}: {cause} {name!r}; give {flag} a unique part of one of {names}")

    def column(self, index: int, decimal: str | None) -> Column:
        header = self.headers[index]
        texts = self.texts(index)
        lines = self.lines()
        units: dict[str, int] = {}
        for row, cell in enumerate(texts):
            if cell.strip("0123456789.,-"):
                texts[row], unit = split_off_unit(cell)
                units.setdefault(unit.casefold(), lines[row])
        units.pop("", None)
        if len(units) > 1:
            (first, _), (second, line), *_ = units.items()
            raise InputError(
                f"{self.path}, line {line}: {header!r} mixes {first} and {second}; keep to one unit"
            )
        values = read_numbers(self.cells, texts, lines, decimal)
        if len(gaps := np.flatnonzero(np.isnan(values))):
            marks = quote_names(list(dict.fromkeys(texts[row] for row in gaps if texts[row]))[:5])
            self.note(
                f"{header!r} has no value in {len(gaps):,} of {format_count(len(values), 'row')}"
                + (f" (marked {marks})." if marks else ".")
            )
        beneath = tuple(filter(None, (get_cell(row, index) for row in self.header_rows[1:])))
        titles = [title for title in self.titles if title not in self._descriptions]
        description = next((text for name, text in self._descriptions.values() if name == header), "")
        return Column(header, values, [header, *units], titles, beneath, description)

    @cached_property
    def _descriptions(self) -> dict[str, tuple[str, str]]:
        """The comments that begin with a column's name, each as that name and the rest."""
        names = {re.sub(r"[\s_]+", " ", header): header for header in self.headers}
        found = {}
        for title in (title for title in self.titles if title.startswith("#")):
            words = re.split(r"[\s_:=]+", title.lstrip("# "))
            for count in range(min(len(words) - 1, 6), 0, -1):
                if header := names.get(" ".join(words[:count])):
                    found[title] = header, " ".join(words[count:])
                    break
        return found


def format_count(count: int, thing: str) -> str:
    return f"{count:,} {thing}{'' if count == 1 else 's'}"
