"""The file of finished rows: a JSON object a line, each on the disk before the next run counts."""

import json
import os
from pathlib import Path
from typing import Any

from formulations.common.errors import InputError
from formulations.common.spelling import name_option
from stochopt.bench.process import FORMAT_VERSION


def read_rows(path: Path) -> tuple[dict[str, dict[str, Any]], int]:
    """The latest row under each key, and the number of lines that were cut short or damaged."""
    rows = {}
    damaged = 0
    try:
        lines = path.read_bytes().splitlines()
    except FileNotFoundError:
        lines = []
    except OSError as error:
        raise InputError(
            f"{path}: cannot be read ({error.strerror}); choose another " + name_option("--out", "folder")
        ) from None
    for line in lines:
        try:
            row = json.loads(line)
            key = str(row["key"])
            version = row["format_version"]
        except (ValueError, KeyError, TypeError):
            damaged += bool(line.strip())
            continue
        if version != FORMAT_VERSION:
            raise InputError(
                f"{path}: format_version: this stochopt reads {FORMAT_VERSION}, not {version!r}; upgrade it"
            )
        rows[key] = row
    return rows, damaged


def append_row(path: Path, row: dict[str, Any]) -> None:
    try:
        path.parent.mkdir(parents=True, exist_ok=True)
        with path.open("ab+") as file:
            file.seek(max(file.tell() - 1, 0))
            torn = file.read(1) not in (b"", b"\n")  # by a kill in the middle of a write
            if torn:
                file.write(b"\n")
            file.write(json.dumps(row, ensure_ascii=False).encode() + b"\n")
            file.flush()
            os.fsync(file.fileno())
    except OSError as error:
        raise InputError(
            f"{path}: cannot be written ({error.strerror}); choose another " + name_option("--out", "folder")
        ) from None
