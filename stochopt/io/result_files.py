"""Reading the JSON files that results are saved as."""

import json
from pathlib import Path
from typing import Any

from formulations.common.errors import InputError
from stochopt.io.files import read_keys

FORMAT_VERSION = 1
LIMIT_MB = 500  # the largest covariance, in full


def is_result(path: Path) -> bool:
    return path.suffix.lower() == ".json"


def _parse(text: str, path: Path) -> dict[str, Any]:
    try:
        content = json.loads(text)
    except (ValueError, RecursionError) as error:
        raise InputError(f"{path}: not valid JSON ({error})") from None
    if not isinstance(content, dict):
        raise InputError(f"{path}: should hold one JSON object, as a saved result does")
    return content


def read_result(path: Path) -> dict[str, Any]:
    """One without a format version, as a command prints or another program writes, is taken to be of this one."""
    content = read_keys(path, LIMIT_MB, _parse)
    if (version := content.get("format_version", FORMAT_VERSION)) != FORMAT_VERSION:
        raise InputError(
            f"{path}: format_version: this stochopt reads {FORMAT_VERSION}, not {version!r}; upgrade stochopt"
        )
    return content


def read_part(path: Path, key: str) -> dict[str, Any]:
    if not isinstance(part := read_result(path).get(key), dict):
        raise InputError(f"{path}: holds no {key}; give the result.json of a saved plan")
    return part
