"""Cells from a CSV, TSV or xlsx file, as text, with the line that each row came from."""

import csv
import re
import unicodedata
from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from itertools import islice
from pathlib import Path
from typing import overload

from formulations.common.errors import InputError
from stochopt.io.files import decode, describe_code_page, read_bytes
from stochopt.io.tables.workbooks import is_workbook, read_sheet_rows

LIMIT_MB = 200
MAX_LINES = 5_000_000
SWITCH_WORDS = dict.fromkeys(("on", "true", "yes", "run", "running"), "1") | dict.fromkeys(
    ("off", "false", "no", "stop", "stopped"), "0"
)


class _PackedRows(Sequence[list[str]]):
    """Each row as one string, which takes a fraction of the memory of a list of cells."""

    def __init__(self, packed: list[str]) -> None:
        self._packed = packed

    def __len__(self) -> int:
        return len(self._packed)

    @overload
    def __getitem__(self, index: int) -> list[str]: ...
    @overload
    def __getitem__(self, index: slice) -> "_PackedRows": ...
    def __getitem__(self, index: int | slice) -> "list[str] | _PackedRows":
        if isinstance(index, slice):
            return _PackedRows(self._packed[index])
        return self._packed[index].split("\0")

    def __iter__(self) -> Iterator[list[str]]:
        return (row.split("\0") for row in self._packed)


@dataclass(frozen=True)
class Cells:
    path: Path
    rows: Sequence[list[str]]
    """Stripped, and without empty rows."""
    lines: list[int]
    delimiter: str | None
    """None for a workbook."""
    notes: list[str]
    sheet: str | None = None
    takes_decimal: bool = True
    """Whether the user has a way to state its decimal mark."""

    def column(self, index: int, first_row: int) -> list[str]:
        return [row[index] if index < len(row) else "" for row in self.rows[first_row:]]

    def numbered(self) -> Iterator[tuple[int, list[str]]]:
        return zip(self.lines, self.rows, strict=True)

    def translated(self, words: Mapping[str, str]) -> "Cells":
        """A row without a digit is a header, and stays."""
        rows = [
            [words.get(cell.casefold(), cell) for cell in row] if any(c[:1].isdigit() for c in row) else row
            for row in self.rows
        ]
        return replace(self, rows=rows)

    def rewritten(self, numbered: Iterable[tuple[int, list[str]]], note: str) -> "Cells":
        rows, lines = _pack(numbered)
        return replace(self, rows=rows, lines=lines, notes=[*self.notes, f"{self.path.name}: {note}"])


def _guess_delimiter(text: str) -> str:
    """The one that leaves the most text in cells that hold no other, commas in numbers and prose aside."""
    lines = text[:200_000].split("\n")[:500]
    lines = [line for line in lines if not line.startswith("#")] or lines

    def clean_length(delimiter: str) -> int:
        rows = (row for row in csv.reader(lines, delimiter=delimiter, skipinitialspace=True) if len(row) > 1)
        return sum(
            len(cell) + 1
            for row in rows
            for cell in row
            if not re.search(r"[;\t|]|\D,\S|,[^\d\s]", cell.strip())
        )

    delimiter = max(";\t,|", key=clean_length)
    return delimiter if clean_length(delimiter) else ","


def _split_text_rows(text: str, delimiter: str, path: Path) -> Iterator[tuple[int, list[str]]]:
    lines = (line[0] for line in re.finditer(r".*\n|.+", text))
    # A quote in a comment opens no cell.
    lines = (line.replace('"', "") if line[0] == "#" and line.count('"') % 2 else line for line in lines)
    reader = csv.reader(lines, delimiter=delimiter, skipinitialspace=True)
    line = 1
    for row in reader:
        if reader.line_num > line:
            inside = (part for cell in row for part in cell.split("\n")[1:])
            if any(part.count(delimiter) >= max(len(row) - 1, 1) for part in inside):
                raise InputError(
                    f"{path}, line {line}: a quote is not closed, and hides later rows; close it"
                )
        yield line, row
        line = reader.line_num + 1


def _pack(numbered: Iterable[tuple[int, list[str]]]) -> tuple[_PackedRows, list[int]]:
    packed = []
    lines = []
    for line, row in numbered:
        if (joined := "\0".join(map(str.strip, row))).strip("\0"):
            packed.append(joined)
            lines.append(line)
    return _PackedRows(packed), lines


def _split_again(cells: Cells) -> Cells:
    """A spreadsheet that expects another delimiter puts each whole line in its first column, and saves it so."""
    top = list(islice(cells.rows, 100))
    if any(len(row) > 1 for row in top):
        return cells
    delimiter = _guess_delimiter("\n".join(row[0] for row in top))
    if not all(delimiter in row[0] for row in top):
        return cells
    split = (next(csv.reader([row[0]], delimiter=delimiter)) for row in cells.rows)
    return Cells(
        cells.path, *_pack(zip(cells.lines, split, strict=True)), delimiter, cells.notes, cells.sheet
    )


def _read_text_cells(path: Path, text: str, notes: list[str]) -> Cells:
    if text.count("\n") > MAX_LINES:
        raise InputError(
            f"{path}: longer than the limit of {MAX_LINES:,} lines; give only the part that is needed"
        )
    declared = re.match(r'"?sep=([^"\n])"?\n', text)
    delimiter = declared[1] if declared else _guess_delimiter(text)
    return Cells(
        path, *_pack(islice(_split_text_rows(text, delimiter, path), bool(declared), None)), delimiter, notes
    )


def read_sheets(path: Path, sheet: str | None = None, encoding: str | None = None) -> list[Cells]:
    """A text file's cells, or those of the sheet named, or of every visible sheet that holds any."""
    data = read_bytes(path, LIMIT_MB)
    try:
        if is_workbook(data):
            sheets = [
                Cells(path, *_pack(enumerate(rows, 1)), None, [], name)
                for name, rows in read_sheet_rows(data, path, sheet)
            ]
        elif sheet:
            raise InputError(f"{path}: not a workbook, so it has no sheet {sheet!r}; leave that out")
        else:
            text, code_page = decode(data, path, encoding)
            del data
            sheets = [_read_text_cells(path, text, describe_code_page(path, None if encoding else code_page))]
        sheets = [_split_again(cells) for cells in sheets if cells.lines]
    except csv.Error as error:
        raise InputError(f"{path}: not a readable table ({error}); look for an unclosed quote") from None
    if not sheets:
        raise InputError(f"{path}: the {'sheet' if sheet else 'file'} is empty")
    return sheets


def read_cells(path: Path, encoding: str | None = None) -> Cells:
    """For a file that has no options of its own. Of a workbook, the longest sheet."""
    sheets = read_sheets(path, encoding=encoding)
    longest = max(sheets, key=lambda cells: len(cells.lines))
    if len(sheets) > 1:
        longest.notes.append(f"{path.name}: read its longest sheet, {longest.sheet}.")
    return replace(longest, takes_decimal=False)


def fold_text(text: str) -> str:
    """Text as it is compared: without regard to case, spacing or the way accents are encoded."""
    return " ".join(unicodedata.normalize("NFKC", text).casefold().split())


def split_words(header: str) -> str:
    """A header such as HourEnding or PERIOD_END, in folded words."""
    return fold_text(re.sub(r"(?<=[a-z])(?=[A-Z])|_", " ", header))


def find_matches(names: Sequence[str], name: str) -> list[int]:
    """The places of `name`, or else of the names that contain it."""
    wanted = fold_text(name)
    plain = [fold_text(text) for text in names]
    return (
        [k for k, text in enumerate(names) if text == name]
        or [k for k, text in enumerate(plain) if text == wanted]
        # DMA 1 means "DMA 1 (L/s)" rather than "DMA 10 (L/s)".
        or [
            k
            for k, text in enumerate(plain)
            if wanted[-1:].isdigit() and re.search(rf"{re.escape(wanted)}(?!\d)", text)
        ]
        or [k for k, text in enumerate(plain) if wanted in text]
    )


def make_spreadsheet_safe(text: str) -> str:
    """Keep a spreadsheet from running a name as a formula."""
    return f"'{text}" if text.startswith(("=", "+", "-", "@")) else text
