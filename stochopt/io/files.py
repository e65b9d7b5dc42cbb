"""Reading text however it was saved, and writing so that no file is ever half there."""

import codecs
import contextlib
import errno
import os
import re
import shutil
import unicodedata
import uuid
import warnings
from collections.abc import Callable, Iterable, Mapping
from functools import partial
from pathlib import Path
from typing import Any

import chardet

from formulations.common.errors import InputError
from formulations.common.spelling import name_option

# And not of the place that was named.
_FAULTS_OF_THE_DISK = (errno.ENOSPC, errno.EDQUOT, errno.EFBIG, errno.EIO)
_CODE_PAGES = ("utf-8", "utf-8-sig", "utf-16", "utf-32", "cp1252", "cp1251", "cp932", "cp949", "gb18030")
# A lone byte beyond ASCII, as in m³/h or £/MWh, is Western. Statistics would take it for any alphabet.
_TELLING_BYTES = re.compile(rb"(?s)\A[\xfe\xff]{2}.*|[\x80-\xff]{2}[^\s,;]*")


def read_bytes(path: Path, limit_mb: int) -> bytes:
    limit = limit_mb * 1_000_000
    try:
        with path.open("rb") as file:
            # A pipe has no size, so the read is limited too.
            if os.fstat(file.fileno()).st_size > limit or len(data := file.read(limit + 1)) > limit:
                raise InputError(
                    f"{path}: larger than the limit of {limit_mb} MB; give only the part that is needed"
                )
    except FileNotFoundError:
        raise InputError(f"{path}: no such file") from None
    except OSError as error:
        raise InputError(f"{path}: cannot be read ({error.strerror})") from None
    except InputError:
        raise
    except ValueError:  # such as a null character
        raise InputError(f"{str(path)!r}: not a file's name") from None
    return data


def _tidy(text: str, path: Path) -> str:
    if len(re.findall("[\x01-\x08\x0e-\x19]", text[:2_000])) > 20:
        raise InputError(f"{path}: not a text file")
    # Fixed-width exports pad with NUL, and joined files keep each part's byte-order mark.
    text = unicodedata.normalize("NFC", text.replace("\ufeff", "").replace("\0", "").rstrip("\x1a"))
    return text.replace("\r\r\n", "\n").replace("\r\n", "\n").replace("\r", "\n")


def decode(data: bytes, path: Path, encoding: str | None = None) -> tuple[str, str | None]:
    """The text with plain line ends, and its code page if it is neither Unicode nor ASCII. `encoding` names that."""
    words = b" ".join(_TELLING_BYTES.findall(data))
    found = (
        chardet.detect(words, include_encodings=_CODE_PAGES, empty_input_encoding="cp1252")["encoding"]
        or "cp1252"
    )
    is_unicode = found.lower().startswith("utf") or data.isascii()
    name = found if is_unicode else encoding or found
    try:
        return _tidy(data.decode(name), path), None if is_unicode else codecs.lookup(name).name
    except (LookupError, UnicodeError):
        raise InputError(f"{path}: not {name} text; save it again as UTF-8") from None


def describe_code_page(path: Path, code_page: str | None) -> list[str]:
    guess = (
        f"{path.name} is not UTF-8, and was read as {code_page}; {name_option('--encoding')} changes that."
    )
    return [guess] * bool(code_page)


def read_keys(path: Path, limit_mb: int, parse: Callable[[str, Path], dict[str, Any]]) -> dict[str, Any]:
    """What `parse` finds in a file that should be UTF-8, but may have been saved otherwise."""
    text, code_page = decode(read_bytes(path, limit_mb), path)
    if code_page:
        warnings.warn(f"{path.name} is not UTF-8, and was read as {code_page}.", stacklevel=3)
    return parse(text, path)


def _name_draft(path: Path) -> Path:
    return path.parent / f".{path.name[:40]}.{uuid.uuid4().hex[:8]}.tmp"


def write_atomically(files: Mapping[Path, bytes], make_room: Callable[[], None] = lambda: None) -> None:
    """Write every file in full under another name, and only then `make_room` and put them all in place.

    If one cannot be put in place, as when a spreadsheet has locked it, the others are taken back.
    """
    drafts = {path: _name_draft(path) for path in files}
    copies: dict[Path, Path] = {}
    try:
        for path, draft in drafts.items():
            path.parent.mkdir(parents=True, exist_ok=True)
            if path.is_dir():
                raise InputError(f"{path}: is a folder, so the file cannot be written; choose another place")
            with draft.open("wb") as file:
                file.write(files[path])
                file.flush()
                os.fsync(file.fileno())
        make_room()
        for path in filter(Path.exists, files):
            shutil.copy2(path, copies.setdefault(path, _name_draft(path)))
        with contextlib.ExitStack() as undo:
            for path, draft in drafts.items():
                draft.replace(path)
                undo.callback(partial(copies[path].replace, path) if path in copies else path.unlink)
            undo.pop_all()
    except OSError as error:
        if error.errno in _FAULTS_OF_THE_DISK:
            raise OSError(error.errno, f"{path}: {error.strerror}") from None
        raise InputError(
            f"{path}: cannot be written ({error.strerror}); close any program that has it open, or choose another place"
        ) from None
    finally:
        for draft in (*drafts.values(), *copies.values()):
            with contextlib.suppress(OSError):  # it is in place, or was never made
                draft.unlink()


def check_output_folder(folder: Path, names: Iterable[str], inputs: Iterable[Path]) -> None:
    """Fail before the work, not after it, if the results could not be saved or would replace an input."""
    try:
        existing = next(place for place in (folder, *folder.absolute().parents) if os.path.lexists(place))
        existing.stat()  # a link may lead nowhere, or to itself
        with contextlib.suppress(FileNotFoundError, NotADirectoryError):
            folder.stat()
    except OSError as error:
        raise InputError(
            f"{folder}: cannot be written to ({error.strerror}); choose another "
            + name_option("--out", "folder")
        ) from None
    if not existing.is_dir() or not os.access(existing, os.W_OK):
        raise InputError(
            f"{existing}: not a folder that can be written to; choose another "
            + name_option("--out", "folder")
        )
    outputs = {os.path.realpath(folder / name) for name in names}
    for path in inputs:
        if os.path.realpath(path) in outputs:
            raise InputError(
                f"{path}: the results would overwrite this input; choose another "
                + name_option("--out", "folder")
            )
