"""Writing results so that nobody's file is lost.

A folder's ledger holds a digest of each file that stochopt wrote there. Only a file that still has that digest
is replaced. Any other is kept under a new name, and a warning says so.
"""

import hashlib
import itertools
import json
import os
import time
import warnings
from collections.abc import Iterable, Mapping
from pathlib import Path

from formulations.common.errors import InputError
from stochopt.io.files import write_atomically

LEDGER = ".stochopt-written.json"
FORMAT_VERSION = 1
EARLIER = "earlier"


def _read_ledger(folder: Path) -> tuple[dict[str, str], dict[str, str]]:
    """The digests and the summaries, by file name. A ledger that is missing or damaged vouches for nothing."""
    try:
        ledger = json.loads((folder / LEDGER).read_bytes())
        return dict(ledger["sha256"]), dict(ledger.get("summary", {}))
    except (OSError, ValueError, KeyError, TypeError):
        return {}, {}


def _digest_file(path: Path) -> str | None:
    try:
        with path.open("rb") as file:
            return hashlib.file_digest(file, "sha256").hexdigest()
    except OSError:
        return None


def _set_aside(path: Path) -> Path:
    """Rename a file to NAME.previous, or to NAME.previous-2 and so on if that is taken."""
    endings = itertools.chain([""], (f"-{number}" for number in itertools.count(2)))
    names = (path.with_stem(f"{path.stem}.previous{ending}") for ending in endings)
    return path.rename(next(name for name in names if not os.path.lexists(name)))


def put_away(folder: Path, names: Iterable[str], inputs: Iterable[Path]) -> None:
    """Move those files, in their order, into a new folder under "earlier". One that is an input stays."""
    kept = {os.path.realpath(path) for path in inputs}
    paths = [path for name in names if os.path.lexists(path := folder / name)]
    if not (paths := [path for path in paths if os.path.realpath(path) not in kept]):
        return
    path = paths[0]
    try:
        written = time.strftime("%Y-%m-%d_%H%M%S", time.localtime(path.lstat().st_mtime))
        places = (folder / EARLIER / f"{written}{f'_{k}' * (k > 1)}" for k in itertools.count(1))
        place = next(place for place in places if not os.path.lexists(place))
        place.mkdir(parents=True)
        for path in paths:
            path.rename(place / path.name)
    except OSError as error:
        raise InputError(f"{path}: is from an earlier run, and cannot be moved ({error.strerror})") from None


def write_outputs(
    folder: Path, files: Mapping[str, bytes], outdated: Iterable[str] = (), summary: str | None = None
) -> None:
    """Write files into a folder, by name.

    `outdated` names the files that such a result may have. Those that this one lacks are set aside, so that an
    earlier run's do not pass for this one's. Results of different kinds may share the name of their `summary`
    file; whatever was written with the summary that this one replaces is outdated too.
    """
    ledger, summaries = _read_ledger(folder)
    # Names are taken from the folder, so that no ledger can point outside it.
    earlier = (
        [path.name for path in folder.glob("*") if summaries.get(path.name) == summary] if summary else []
    )
    outdated = [*outdated, *sorted(earlier)]
    digests = {name: hashlib.sha256(content).hexdigest() for name, content in files.items()}
    notes = []

    def make_room() -> None:
        for name in dict.fromkeys([*files, *outdated]):
            path = folder / name
            if not (path.is_file() or path.is_symlink()):
                continue
            digest = None if path.is_symlink() else _digest_file(path)
            ours = digest is not None and digest == ledger.get(name)
            if name in files and (ours or digest == digests[name]):
                continue
            try:
                kept = _set_aside(path)
            except OSError as error:
                raise InputError(f"{path}: is in the way, and cannot be renamed ({error.strerror})") from None
            why = "is from an earlier run" if ours else "was edited, or not written by stochopt"
            notes.append(f"{path} {why}, so it is kept as {kept.name}.")

    contents = {folder / name: content for name, content in files.items()}
    vouched = {name: digest for name, digest in ledger.items() if name not in outdated} | digests
    summaries = {name: one for name, one in summaries.items() if name in vouched and name not in files}
    summaries |= dict.fromkeys(files, summary) if summary else {}
    contents[folder / LEDGER] = json.dumps(
        {"format_version": FORMAT_VERSION, "sha256": vouched, "summary": summaries}, indent=1
    ).encode()
    try:
        write_atomically(contents, make_room)
    finally:
        for note in notes:
            warnings.warn(note, stacklevel=2)
