"""Cells from a CSV, TSV or xlsx file, as text, with the line that each row came from."""

import csv
import io
import re
import unicodedata
import zipfile
from collections import Counter
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from datetime import datetime, timedelta
from pathlib import Path

from formulations.errors import InputError
from stochopt.io.files import decode, read_bytes

LIMIT_MB = 200
UNPACKED_LIMIT_MB = 1_000


@dataclass(frozen=True)
class Cells:
    path: Path
    rows: list[list[str]]
    """Stripped, and without empty rows."""
    lines: list[int]
    delimiter: str | None
    """None for a workbook."""
    notes: list[str]

    def column(self, index: int, first_row: int) -> list[str]:
        return [row[index] if index < len(row) else "" for row in self.rows[first_row:]]


def _delimiter(text: str) -> str:
    """The one that cuts the most lines into the same number of cells. Commas lose ties: they may be decimal."""
    lines = text[:200_000].split("\n")[:500]

    def agreement(delimiter: str) -> float:
        widths = Counter(len(row) for row in csv.reader(lines, delimiter=delimiter) if len(row) > 1)
        return max(widths.values(), default=0) * (0.8 if delimiter == "," else 1)

    return max(",;\t|", key=agreement)


def _as_text(value: object) -> str:
    if isinstance(value, datetime):  # a spreadsheet's times are fractions of a day, and drift
        return f"{value + timedelta(milliseconds=500):%Y-%m-%d %H:%M:%S}"
    return "" if value is None else str(value)


def _workbook_rows(data: bytes, path: Path) -> tuple[list[list[str]], list[str]]:
    import openpyxl

    try:
        unpacked = sum(item.file_size for item in zipfile.ZipFile(io.BytesIO(data)).infolist())
        if unpacked <= UNPACKED_LIMIT_MB * 1_000_000:
            sheets = openpyxl.load_workbook(io.BytesIO(data), read_only=True, data_only=True).worksheets
            sheet = max(sheets, key=lambda sheet: sheet.max_row or 0)
            sheet.reset_dimensions()
            rows = [[_as_text(value) for value in row] for row in sheet.iter_rows(values_only=True)]
            return rows, [f"{path.name}: read its longest sheet, {sheet.title}."] * (len(sheets) > 1)
    except Exception as error:  # openpyxl has no error class of its own for damaged files
        raise InputError(f"{path}: not a readable xlsx workbook ({error}); save it as xlsx or CSV") from None
    raise InputError(f"{path}: unpacks to more than the limit of {UNPACKED_LIMIT_MB} MB")


def read_cells(path: Path) -> Cells:
    data, delimiter = read_bytes(path, LIMIT_MB), None
    if data.startswith(b"\xd0\xcf\x11\xe0"):
        raise InputError(f"{path}: an old xls workbook; save it as xlsx or CSV")
    numbered: Iterable[tuple[int, list[str]]]
    try:
        if data.startswith(b"PK\x03\x04"):
            sheet, notes = _workbook_rows(data, path)
            numbered = enumerate(sheet, 1)
        else:
            text, notes = decode(data, path)
            declared = re.match(r'"?sep=(.)"?\n', text)
            delimiter = declared[1] if declared else _delimiter(text)
            reader = csv.reader(io.StringIO(text), delimiter=delimiter, skipinitialspace=True)
            numbered = ((reader.line_num, row) for row in reader if not (declared and reader.line_num == 1))
        kept = [(line, cells) for line, row in numbered if any(cells := [cell.strip() for cell in row])]
    except csv.Error as error:
        raise InputError(f"{path}: not a readable table ({error}); look for an unclosed quote") from None
    if not kept:
        raise InputError(f"{path}: the file is empty")
    return Cells(path, [cells for _, cells in kept], [line for line, _ in kept], delimiter, notes)


def folded(text: str) -> str:
    """Text as it is compared: without regard to case, spacing or the way accents are encoded."""
    return " ".join(unicodedata.normalize("NFKC", text).casefold().split())


def find_column(headers: Sequence[str], name: str, candidates: Sequence[int], path: Path, flag: str) -> int:
    """The column whose header is `name`, or else the only one that contains it."""
    wanted = folded(name)
    matches = (
        [k for k in candidates if headers[k] == name]
        or [k for k in candidates if folded(headers[k]) == wanted]
        or [k for k in candidates if wanted in folded(headers[k])]
    )
    if len(matches) == 1:
        return matches[0]
    listed = ", ".join(repr(headers[k]) for k in (matches or candidates)[:20])
    if not name:
        raise InputError(
            f"{path}: name one of its columns with {flag}: {listed or 'it has none but the time'}"
        )
    cause = "several columns match" if matches else "no column matches"
    raise InputError(f"{path}: {cause} {name!r}; give {flag} a unique part of one of {listed}")


def spreadsheet_safe(text: str) -> str:
    """Keep a spreadsheet from running a name as a formula."""
    return f"'{text}" if text.startswith(("=", "+", "-", "@")) else text
