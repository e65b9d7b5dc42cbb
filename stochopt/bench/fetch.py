"""Downloading the public instances and series from pinned commits. Their licences keep them out of the package."""

import hashlib
import http.client
import os
import tomllib
import urllib.parse
import urllib.request
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import NamedTuple

from formulations.common.errors import InputError
from stochopt.io.files import write_atomically

HOST = "https://raw.githubusercontent.com"
TIMEOUT_S = 60
_MANIFEST = Path(__file__).with_name("sources.toml")


class PublicFile(NamedTuple):
    path: str
    """Within the data folder."""
    address: str
    """Below the host: owner, repository, commit and path."""
    size: int
    sha256: str
    terms: str

    def matches(self, content: bytes) -> bool:
        return hashlib.sha256(content).hexdigest() == self.sha256


def list_public_files() -> Iterator[PublicFile]:
    for source in tomllib.loads(_MANIFEST.read_text("utf-8"))["sources"]:
        for name, (size, sha256, *own_name) in source["files"].items():
            place = source["repository"], source["commit"], source["from"], *(own_name or [name])
            address = "/".join(filter(None, place))
            terms = f"{source['to']}: {source['credit']}. Licence: {source['licence']}."
            yield PublicFile(f"{source['to']}/{name}", address, size, sha256, terms)


def _download(file: PublicFile, host: str) -> bytes:
    url = f"{host.rstrip('/')}/{urllib.parse.quote(file.address)}"
    try:
        with urllib.request.urlopen(url, timeout=TIMEOUT_S) as answer:
            content: bytes = answer.read(file.size + 1)
    except (OSError, ValueError, http.client.HTTPException) as error:
        raise InputError(f"{url}: {getattr(error, 'reason', error)}") from None
    if not file.matches(content):
        raise InputError(f"{url}: not the pinned file, by its SHA-256; it was not saved")
    return content


def fetch(
    folder: Path, host: str = HOST, progress: Callable[[str], None] = lambda _: None
) -> dict[str, list[str]]:
    """The files that were `fetched`, those `present` already, why the others `failed`, and the `terms` of them all."""
    if not host.lower().startswith(("http://", "https://")):
        raise InputError(f"--mirror {host}: give an address that begins with http:// or https://")
    found: dict[str, list[str]] = {"fetched": [], "present": [], "failed": [], "terms": []}
    for file in list_public_files():
        path = folder / file.path
        if file.terms not in found["terms"]:
            found["terms"].append(file.terms)
        if not os.path.isfile(path):  # noqa: PTH113
            progress(f"Fetching {file.path}")
            try:
                write_atomically({path: _download(file, host)})
                found["fetched"].append(file.path)
            except InputError as error:
                found["failed"].append(str(error))
        elif file.matches(path.read_bytes()):
            found["present"].append(file.path)
        else:  # it may be someone's own edit
            found["failed"].append(f"{path}: differs from the pinned file and was left alone; move it away")
    return found
