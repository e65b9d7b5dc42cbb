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

from formulations.common.errors import InputError
from formulations.common.spelling import name_option
from stochopt.io.code_pages import find_likely_code_pages

# And not of the place that was named.
_FAULTS_OF_THE_DISK = (errno.ENOSPC, errno.EDQUOT, errno.EFBIG, errno.EIO)
_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF8, "utf-8-sig"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)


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


def _find_marked_encoding(data: bytes) -> str | None:
    encoding = next((name for mark, name in _MARKS if data.startswith(mark)), None)
    if encoding is None and data[:400].count(0) > len(data[:400]) // 4:
        return "utf-16-le" if data[1:400:2].count(0) > data[:400:2].count(0) else "utf-16-be"
    return encoding


def _mend_utf8(data: bytes) -> str | None:
    """UTF-8 with a few Western bytes in it, as after an edit in another program; None if it is not that."""
    text = data.decode("utf-8", "surrogateescape")
    strays = len(data) - len(text.encode("utf-8", "ignore"))
    if len(text) - len(text.encode("ascii", "ignore")) - strays < 2 * strays:
        return None
    # Chinese bytes can pass for UTF-8, but then spell characters that do not exist.
    if any(unicodedata.category(sign) == "Cn" for sign in set(text)):
        return None
    return re.sub(
        "[\udc80-\udcff]", lambda stray: bytes([ord(stray[0]) & 0xFF]).decode("cp1252", "replace"), text
    )


def _tidy(text: str, path: Path) -> str:
    if len(re.findall("[\x01-\x08\x0e-\x19]", text[:2_000])) > 20:
        raise InputError(f"{path}: not a text file")
    # Fixed-width exports pad with NUL, and joined files keep each part's byte-order mark.
    text = unicodedata.normalize("NFC", text.replace("\ufeff", "").replace("\0", "").rstrip("\x1a"))
    return text.replace("\r\r\n", "\n").replace("\r\n", "\n").replace("\r", "\n")


def decode(data: bytes, path: Path, encoding: str | None = None) -> tuple[str, list[str]]:
    """The text with plain line ends, and the code pages that it may be in if that had to be guessed.

    The text is in the first of those. `encoding` applies only to a file that is not Unicode.
    """
    marked = _find_marked_encoding(data)
    try:
        return _tidy(data.decode(marked or "utf-8"), path), []
    except UnicodeDecodeError:
        if marked and marked != "utf-8-sig":
            raise InputError(f"{path}: not valid {marked} text; save it again as UTF-8") from None
    if encoding and not marked:
        try:
            return _tidy(data.decode(encoding), path), []
        except (LookupError, UnicodeError):
            raise InputError(
                f"{path}: not {encoding} text; give {name_option('--encoding')} a name such as cp1250"
            ) from None
    if text := _mend_utf8(data):
        return _tidy(text, path), ["UTF-8 mixed with cp1252"]
    data = data.removeprefix(codecs.BOM_UTF8)
    pages = find_likely_code_pages(data)
    return _tidy(data.decode(pages[0], "replace"), path), pages


def read_keys(path: Path, limit_mb: int, parse: Callable[[str, Path], dict[str, Any]]) -> dict[str, Any]:
    """What `parse` finds in a file that should be UTF-8, but may have been saved otherwise."""
    text, code_pages = decode(read_bytes(path, limit_mb), path)
    keys = parse(text, path)
    # A wrong guess does no harm in a comment, but would garble an id or a name.
    if len(code_pages) > 1 and not repr(keys).isascii():
        raise InputError(
            f"{path}: not UTF-8, and its names may be in {' or '.join(code_pages)}; save it again as UTF-8"
        )
    if code_pages:
        warnings.warn(f"{path.name} is not UTF-8, and was read as {code_pages[0]}.", stacklevel=3)
    return keys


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
