"""Numbers as people write them: decimal points or commas, grouped thousands, accountants' signs, and gaps."""

import math
import re
from collections.abc import Iterable, Sequence

import numpy as np

from formulations.common.arrays import Floats
from formulations.common.errors import InputError
from formulations.common.spelling import name_option
from stochopt.io.tables.cells import Cells

_FULL_WIDTH = {chr(ord(plain) + 0xFEE0): plain for plain in "0123456789.,+-()"}
_PLAIN_SIGNS = str.maketrans(
    _FULL_WIDTH | dict.fromkeys("\u2212\u2013", "-") | dict.fromkeys("'\u00a0\u202f\u2009\u2019", " ")
)
# A word in place of a value, such as "-", "n/a" or a historian's "I/O Timeout", or a spreadsheet's error.
_GAP = re.compile(r"\D*|#DIV/0!|\[-\d+\] \D+")


def _compile_pattern(decimal: str, group: str) -> re.Pattern[str]:
    plain = rf"(?:\d+(?:[{decimal}]\d*)?|[{decimal}]\d+)(?:[eE][+-]?\d+)?"
    return re.compile(rf"[+-]?(?:{plain}|[1-9]\d{{0,2}}(?:[{group}]\d{{3}})+(?:[{decimal}]\d*)?)", re.ASCII)


_NUMBER = {".": _compile_pattern(".", ","), ",": _compile_pattern(",", ".")}


def _tidy(cell: str) -> str:
    if not cell.strip("0123456789.,"):
        return cell
    cell = cell.translate(_PLAIN_SIGNS).strip()
    cell = re.sub(r"(?<=\d) (?=\d{3}(?!\d))|(?<=^[+-]) ", "", cell)
    negative = re.fullmatch(r"\(([\d.,]+)\)|([\d.,]+)-", cell)
    return f"-{negative[1] or negative[2]}" if negative else cell


def _list_marks(cell: str) -> list[str]:
    """The decimal marks with which a tidied cell is a number."""
    return [mark for mark, pattern in _NUMBER.items() if pattern.fullmatch(cell)]


def is_number(cell: str) -> bool:
    return bool(_list_marks(_tidy(cell)))


def _find_evident_mark(cells: Iterable[str], table: Cells) -> str | None:
    """The decimal mark of the first cell that can be read in only one way."""
    for cell in cells:
        # A workbook's true numbers have points, whatever the marks of its text.
        if ("," in cell or ("." in cell and table.delimiter)) and len(marks := _list_marks(cell)) == 1:
            return marks[0]
    return None


def has_decimal_commas(table: Cells) -> bool:
    return _find_evident_mark((_tidy(cell) for row in table.rows[:50] for cell in row), table) == ","


def _choose_decimal_mark(table: Cells, cells: Sequence[str], lines: Sequence[int]) -> str:
    others = (_tidy(cell) for row in table.rows[:2_000] for cell in row)
    if mark := _find_evident_mark(cells, table) or _find_evident_mark(others, table):
        return mark
    unclear = re.compile("," if table.delimiter in (",", None) else "[,.]")
    for line, cell in zip(lines, cells, strict=True):
        if unclear.search(cell) and _list_marks(cell):
            option = name_option("--decimal . or --decimal ,", "decimal='.' or ','")
            fix = (
                f"settle it with {option}"
                if table.takes_decimal
                else "save the file without grouped thousands"
            )
            fix += ", and with other than three decimals" * (not table.takes_decimal)
            raise InputError(
                f"{table.path}, line {line}: {cell!r} may have decimals or grouped thousands; {fix}"
            )
    return "."


def read_numbers(
    table: Cells, column: Sequence[str], lines: Sequence[int], decimal: str | None = None
) -> Floats:
    """A column of `table` as numbers, with NaN for gaps."""
    if decimal not in (None, ".", ","):
        raise InputError(f"the decimal mark should be '.' or ',' (found {decimal!r})")
    cells = [_tidy(cell) for cell in column]
    decimal = decimal or _choose_decimal_mark(table, cells, lines)
    number = _NUMBER[decimal]
    group = ".,".replace(decimal, "")

    def value(row: int, cell: str) -> float:
        found = math.inf
        if number.fullmatch(cell):
            found = float(cell.replace(group, "").replace(",", "."))
        elif _GAP.fullmatch(cell):
            return math.nan
        elif table.delimiter is None and "," not in cell and _list_marks(cell):
            found = float(cell)
        if abs(found) < 1e15:
            return found
        cause = "too large" if number.fullmatch(cell) else f"not a number with the decimal mark {decimal!r}"
        raise InputError(
            f"{table.path}, line {lines[row]}: {column[row][:40]!r} is {cause}; correct it, or leave the cell empty"
        )

    return np.fromiter((value(row, cell) for row, cell in enumerate(cells)), float, len(cells))
