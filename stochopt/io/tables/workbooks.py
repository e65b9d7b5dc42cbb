"""The rows of a workbook's sheets, as text."""

import io
import re
import zipfile
from collections.abc import Iterator
from contextlib import contextmanager
from datetime import date, datetime, time, timedelta
from pathlib import Path
from typing import IO

from formulations.common.errors import InputError

UNPACKED_LIMIT_MB = 1_000
MAX_CELLS = 50_000_000

_ZIP = b"PK\x03\x04"
_OLD_OFFICE = b"\xd0\xcf\x11\xe0"
_LIKE_THOUSANDS = re.compile(r"-?[1-9]\d{0,2}\.\d{3}")


def is_workbook(data: bytes) -> bool:
    return data.startswith((_ZIP, _OLD_OFFICE))


def _as_text(value: object) -> str:
    if isinstance(value, str):
        return value.replace("\0", "")
    if isinstance(value, float):
        text = repr(value).removesuffix(".0")
        # A true number must not look like the text 1.234, which may be a thousand times as much.
        return text + "0" if text[-4:-3] == "." and _LIKE_THOUSANDS.fullmatch(text) else text
    # A spreadsheet's times are fractions of a day, and drift.
    if isinstance(value, datetime):
        return (value + timedelta(milliseconds=500)).isoformat(" ", "seconds")
    if isinstance(value, date):
        return f"{value} 00:00:00"
    if isinstance(value, time):
        value = datetime.combine(date.min, value) - datetime.min
    if isinstance(value, timedelta):
        minutes, seconds = divmod(round(value.total_seconds()), 60)
        return f"{minutes // 60:02}:{minutes % 60:02}:{seconds:02}"
    return str(value)


def _find_corner(part: IO[bytes]) -> tuple[bytes, int]:
    """A sheet's last column and row. Its first tag should say so, but may be missing or wrong."""
    text = part.read(4_000)
    if b"worksheet" not in text:
        return b"A", 0
    stated = re.search(rb'dimension ref="\w+:([A-Z]{1,3})(\d{1,9})"', text)
    columns = {stated[1] if stated else b"A"}
    row = int(stated[2]) if stated else 0
    while text:
        columns.update(re.findall(rb' r="([A-Z]{2,3})\d', text))
        last_cell = re.match(rb'(?s).* r="[A-Z]{1,3}(\d{1,9})"', text)
        row = max(row, int(last_cell[1]) if last_cell else 0)
        more = part.read(4_000_000)
        text = more and text[-20:] + more
    return max(columns, key=lambda letters: (len(letters), letters)), row


def _check_size(data: bytes, path: Path) -> None:
    """Before the library reads it: that keeps every cell up to a sheet's corner, and aborts if memory runs out."""
    archive = zipfile.ZipFile(io.BytesIO(data))
    if sum(item.file_size for item in archive.infolist()) > UNPACKED_LIMIT_MB * 1_000_000:
        raise InputError(
            f"{path}: unpacks to more than the limit of {UNPACKED_LIMIT_MB} MB; give only the part that is needed"
        )
    for name in archive.namelist():
        with archive.open(name) as part:
            letters, row = _find_corner(part)
        columns = sum((letter - 64) * 26**k for k, letter in enumerate(letters[::-1]))
        if columns * row > MAX_CELLS:
            raise InputError(
                f"{path}: a sheet reaches the cell {letters.decode()}{row}, past the limit of "
                f"{MAX_CELLS:,} cells; delete what lies beyond the table, or save it as CSV"
            )


@contextmanager
def _explain_failure(path: Path) -> Iterator[None]:
    try:
        yield
    except (InputError, KeyboardInterrupt, GeneratorExit, SystemExit):
        raise
    except BaseException as error:  # a damaged file can make the Rust library panic, which is no Exception
        raise InputError(
            f"{path}: not a readable xlsx workbook ({error}); save it as xlsx or CSV, without a password"
        ) from None


def read_sheet_rows(data: bytes, path: Path, sheet: str | None) -> Iterator[tuple[str, Iterator[list[str]]]]:
    """The name and the rows, from the first, of the sheet named or of each visible one."""
    from python_calamine import CalamineWorkbook, SheetTypeEnum, SheetVisibleEnum

    def rows(name: str) -> Iterator[list[str]]:
        with _explain_failure(path):
            cells = book.get_sheet_by_name(name, load_merged_cells=False)
            if cells.start:
                for row in cells.iter_rows():
                    yield [_as_text(value) for value in row]

    with _explain_failure(path):
        if data.startswith(_ZIP):
            _check_size(data, path)
        book = CalamineWorkbook.from_filelike(io.BytesIO(data))
    sheets = [each for each in book.sheets_metadata if each.typ == SheetTypeEnum.WorkSheet]
    if sheet is None:
        names = [each.name for each in sheets if each.visible == SheetVisibleEnum.Visible]
    elif not (
        names := [each.name for each in sheets if each.name.strip().casefold() == sheet.strip().casefold()]
    ):
        raise InputError(
            f"{path}: no sheet is named {sheet!r}; it has {', '.join(repr(s.name) for s in sheets)}"
        )
    return ((name, rows(name)) for name in names)
