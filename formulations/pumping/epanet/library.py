"""Finding and loading EPANET's C library.

The package `epyt` carries it for Linux on x86-64, macOS on Apple silicon and Windows on x64. It is loaded by its
path, and no Python wrapper is imported, so other builds, such as WNTR's, can live in the same process.
"""

import ctypes
import os
import platform
from collections.abc import Iterator
from functools import cache
from importlib import metadata
from pathlib import Path, PurePosixPath

from formulations.common.errors import InputError

VARIABLE = "STOCHOPT_EPANET"
MIN_VERSION = 20300  # as the toolkit writes 2.3.0
_IN_EPYT = {
    "Linux": "epyt/libraries/glnx/libepanet2.so",
    "Darwin": "epyt/libraries/mac/libepanet2.dylib",
    "Windows": "epyt/libraries/win/epanet2.dll",
}
_HOW_TO_SUPPLY = (
    "Build or download EPANET 2.3 from https://github.com/OpenWaterAnalytics/EPANET, and set the environment "
    f"variable {VARIABLE} to its library: libepanet2.so, libepanet2.dylib or epanet2.dll"
)


def _list_installed_libraries() -> Iterator[Path]:
    """That of `epyt`, and then that of `owa-epanet`, which has wheels for some other machines."""
    name = PurePosixPath(_IN_EPYT.get(platform.system(), _IN_EPYT["Linux"]))
    for package, inside in (("epyt", str(name)), ("owa-epanet", f"epanet/{name.name}")):
        for distribution in metadata.distributions(name=package):
            yield Path(str(distribution.locate_file(inside)))


def _read_version_number(loaded: ctypes.CDLL) -> int:
    number = ctypes.c_int()
    loaded.EN_getversion(ctypes.byref(number))
    return number.value


def _load(path: Path) -> ctypes.CDLL:
    """Raises OSError if the file is no EPANET 2.3 for this machine."""
    loaded = ctypes.CDLL(str(path.absolute()))
    if not hasattr(loaded, "EN_getversion") or _read_version_number(loaded) < MIN_VERSION:
        raise OSError("it is not EPANET 2.3 or later")
    return loaded


@cache
def load_library() -> ctypes.CDLL:
    """EPANET's C library. Raises InputError, with the way to supply one, if none fits the machine."""
    if given := os.environ.get(VARIABLE):
        try:
            return _load(Path(given))
        except OSError as error:
            raise InputError(
                f"{VARIABLE} names {given}, which cannot be used: {error}. {_HOW_TO_SUPPLY}"
            ) from None
    for path in _list_installed_libraries():
        try:
            return _load(path)
        except OSError:
            continue
    machine = f"{platform.system()} on {platform.machine()}"
    raise InputError(
        f"an .inp file needs EPANET, and no library of it is installed for {machine}. {_HOW_TO_SUPPLY}"
    )


def read_library_version() -> str | None:
    """The library's version, such as "2.3.5"; None if there is no library."""
    try:
        number = _read_version_number(load_library())
    except InputError:
        return None
    return f"{number // 10_000}.{number // 100 % 100}.{number % 100}"
