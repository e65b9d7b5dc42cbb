"""Numbers as people write them: decimal points or commas, grouped thousands, and marks for gaps."""

import re
from collections.abc import Iterable, Sequence

import numpy as np

from formulations.arrays import Floats
from formulations.errors import InputError
from stochopt.io.tables import Cells

GAP_MARKS = {
    "",
    "-",
    "--",
    "\u2013",
    "\u2014",
    ".",
    "?",
    "na",
    "n/a",
    "n/e",
    "nan",
    "null",
    "none",
    "#n/a",
    "#nv",
}

_FULL_WIDTH = {chr(ord(plain) + 0xFEE0): plain for plain in "0123456789.,+-"}
_TIDY = str.maketrans(_FULL_WIDTH | {"\u2212": "-"} | dict.fromkeys(" '\u00a0\u202f\u2009\u2019"))


def _pattern(decimal: str, group: str) -> re.Pattern[str]:
    whole = rf"(?:\d+|[1-9]\d{{0,2}}(?:[{group}]\d{{3}})+)"
    return re.compile(rf"[+-]?(?:{whole}(?:[{decimal}]\d*)?|[{decimal}]\d+)(?:[eE][+-]?\d+)?", re.ASCII)


_NUMBER = {".": _pattern(".", ","), ",": _pattern(",", ".")}


def is_number(cell: str) -> bool:
    return any(pattern.fullmatch(cell.translate(_TIDY)) for pattern in _NUMBER.values())


def _evident_mark(cells: Iterable[str]) -> str | None:
    """The decimal mark of the first cell that can be read in only one way."""
    for cell in cells:
        if len(marks := [mark for mark, pattern in _NUMBER.items() if pattern.fullmatch(cell)]) == 1:
            return marks[0]
    return None


def read_numbers(
    table: Cells, column: Sequence[str], lines: Sequence[int], decimal: str | None = None
) -> Floats:
    """A column of `table` as numbers, with NaN for gaps."""
    if decimal not in (None, ".", ","):
        raise InputError(f"the decimal mark should be '.' or ',' (found {decimal!r})")
    cells = [cell.translate(_TIDY) for cell in column]
    decimal = (
        decimal or _evident_mark(cells) or _evident_mark(cell for row in table.rows[:2_000] for cell in row)
    )
    if decimal is None:
        unclear = "," if table.delimiter in (",", None) else ",."
        for line, cell in zip(lines, cells, strict=True):
            if is_number(cell) and any(mark in cell for mark in unclear):
                raise InputError(
                    f"{table.path}, line {line}: {cell!r} may have decimals or grouped thousands; "
                    "settle it with --decimal . or --decimal ,"
                )
        decimal = "."
    plain = str.maketrans({decimal: ".", ".,".replace(decimal, ""): None})
    values = np.full(len(cells), np.nan)
    for row, cell in enumerate(cells):
        if _NUMBER[decimal].fullmatch(cell) and abs(value := float(cell.translate(plain))) < 1e15:
            values[row] = value
        elif cell.casefold() not in GAP_MARKS:
            raise InputError(
                f"{table.path}, line {lines[row]}: {column[row][:40]!r} is not a number with the decimal mark "
                f"{decimal!r}; correct it, or leave the cell empty"
            )
    return values
