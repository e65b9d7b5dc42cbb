"""Reading text however it was saved, and writing so that no file is ever half there."""

import codecs
import os
import re
import unicodedata
import uuid
from collections.abc import Iterable, Mapping
from pathlib import Path

from formulations.errors import InputError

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
    return data


def _legacy_encoding(data: bytes) -> str:
    """Western, unless letters outside ASCII come in runs, as in the words of another alphabet."""
    from charset_normalizer import from_bytes

    words = [word for word in data[:1_000_000].split() if not word.isascii()]
    if not any(min(word[k : k + 3]) > 127 for word in words for k in range(len(word) - 2)):
        return "cp1252"
    # A header is too short for statistics, but only the right code page gives it letters in a sensible case.
    cyrillic = [run.decode("cp1251", "replace") for run in re.findall(rb"[\x80-\xff]{2,}", b" ".join(words))]
    if all(word.isalpha() and (word.islower() or word.istitle() or word.isupper()) for word in cyrillic):
        return "cp1251"
    guess = from_bytes(
        b" ".join(words), cp_isolation=["cp1251", "cp1253", "cp932", "gb18030", "cp949", "cp1250"]
    ).best()
    return guess.encoding if guess else "cp1251"


def decode(data: bytes, path: Path) -> tuple[str, list[str]]:
    """The text with plain line ends, and a note if the encoding had to be guessed."""
    encoding = next((name for mark, name in _MARKS if data.startswith(mark)), None)
    if encoding is None and data[:400].count(0) > len(data[:400]) // 4:
        encoding = "utf-16-le" if data[1:400:2].count(0) > data[:400:2].count(0) else "utf-16-be"
    notes = []
    try:
        text = data.decode(encoding or "utf-8")
    except UnicodeDecodeError:
        if encoding:
            raise InputError(f"{path}: not valid {encoding} text; save it again as UTF-8") from None
        encoding = _legacy_encoding(data)
        text = data.decode(encoding, errors="replace")
        notes.append(f"{path.name} is not UTF-8, and was read as {encoding}.")
    text = unicodedata.normalize("NFC", text.lstrip("\ufeff").rstrip("\x1a\0"))
    if "\0" in text:
        raise InputError(f"{path}: not a text file")
    return text.replace("\r\r\n", "\n").replace("\r\n", "\n").replace("\r", "\n"), notes


def write_atomically(files: Mapping[Path, bytes]) -> None:
    """Write every file in full under another name, and only then put them all in place."""
    drafts = {path: path.with_name(f".{path.name}.{uuid.uuid4().hex[:8]}.tmp") for path in files}
    try:
        for path, draft in drafts.items():
            path.parent.mkdir(parents=True, exist_ok=True)
            if path.is_dir():
                raise InputError(f"{path}: is a folder, so the file cannot be written; choose another place")
            with draft.open("wb") as file:
                file.write(files[path])
                file.flush()
                os.fsync(file.fileno())
        for path, draft in drafts.items():
            draft.replace(path)
    except OSError as error:
        raise InputError(f"{path}: cannot be written ({error.strerror}); choose another place") from None
    finally:
        for draft in drafts.values():
            if draft.exists():
                draft.unlink()


def check_output_folder(folder: Path, names: Iterable[str], inputs: Iterable[Path]) -> None:
    """Fail before the work, not after it, if the results could not be saved or would replace an input."""
    existing = next(place for place in (folder, *folder.absolute().parents) if place.exists())
    if not existing.is_dir() or not os.access(existing, os.W_OK):
        raise InputError(f"{existing}: not a folder that can be written to; choose another --out")
    outputs = {(folder / name).resolve() for name in names}
    for path in inputs:
        if path.resolve() in outputs:
            raise InputError(f"{path}: the results would overwrite this input; choose another --out")
