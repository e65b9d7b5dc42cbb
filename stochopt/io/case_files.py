"""Case files: versioned TOML."""

import re
import tomllib
from os import PathLike
from pathlib import Path
from typing import Any

import tomlkit

from formulations.common.case import SystemCase
from formulations.common.errors import InputError
from formulations.common.timeline import Timed
from formulations.kinds import find_case_class
from formulations.pumping.case.case import FORMAT_VERSION, Case
from stochopt.io.files import read_bytes, read_keys
from stochopt.io.outputs import write_outputs
from stochopt.io.result_files import is_result, read_part
from stochopt.runtime.plugins import find_module_name, load_plugin

LIMIT_MB = 20
_BUNDLED = Path(__file__).parent.parent / "cases"


def bundled_cases() -> list[str]:
    """List the names of the example cases, which `load` takes in place of a file."""
    return sorted(path.stem for path in _BUNDLED.glob("*.toml"))


def find_bundled_file(name: str) -> Path:
    """Find the file of a bundled case."""
    if name not in bundled_cases():
        raise InputError(
            f"{name}: no such file or bundled case; the bundled ones are {', '.join(bundled_cases())}"
        )
    return _BUNDLED / f"{name}.toml"


def _parse(text: str, path: Path) -> dict[str, Any]:
    try:
        return tomllib.loads(text)
    except RecursionError:
        raise InputError(f"{path}: cannot be read; its brackets nest too deeply") from None
    except ValueError as error:
        number = re.search(r"line (\d+)", str(error))
        line = text.split("\n")[int(number[1]) - 1].strip()[:80] if number else ""
        if re.search("[\u201c\u201d\u2018\u2019]", line):
            fix = 'use straight quotes (")'
        elif re.search("[\u00a0\u202f\u3000]", line):
            fix = "it holds a no-break or wide space; type a plain one"
        elif re.search(r"=\s*-?\d+,\d", line):
            fix = "write decimals with a point"
        else:
            fix = "correct it"
        raise InputError(f"{path}: not valid TOML: {error}; {fix}" + (f": {line}" if line else "")) from None


def read_versioned(path: Path) -> dict[str, Any]:
    """The keys of a TOML file of the format version that is read here."""
    keys = read_keys(path, LIMIT_MB, _parse)
    # Before the other keys, since those of a later version would be unknown here.
    if "format_version" not in keys:
        raise InputError(
            f"{path}: format_version: missing; begin the file with format_version = {FORMAT_VERSION}"
        )
    if (version := keys["format_version"]) != FORMAT_VERSION:
        fix = (
            "upgrade stochopt"
            if isinstance(version, int) and version > FORMAT_VERSION
            else f"write {FORMAT_VERSION}, without quotes"
        )
        raise InputError(
            f"{path}: format_version: this stochopt reads {FORMAT_VERSION}, not {version!r}; {fix}"
        )
    return keys


def _read_volume_tables(keys: dict[str, Any], folder: Path) -> bool:
    """Put in the rows of each tank that names a file for them. Returns whether any does."""
    tanks = keys.get("tanks")
    found = False
    for tank in tanks if isinstance(tanks, list) else ():
        if isinstance(tank, dict) and isinstance(name := tank.get("level_m_volume_m3"), str):
            from stochopt.io.volume_tables import read_volume_table

            tank["level_m_volume_m3"] = read_volume_table(folder / name)
            found = True
    return found


def read_with_tables(path: Path, limit_mb: int) -> bytes:
    """A case's file as it can be run in any folder: the tables that it names are written into it."""
    content = read_bytes(path, limit_mb)
    if path.suffix.lower() == ".inp" or is_result(path):
        return content
    try:
        keys = read_versioned(path)
    except InputError:  # whoever loads it will say why
        return content
    return tomlkit.dumps(keys).encode() if _read_volume_tables(keys, path.parent) else content


def _call_for_case(name: str) -> Case | SystemCase:
    found = load_plugin(name, "case")
    try:
        case = found() if callable(found) else found
    except InputError:
        raise
    except Exception as error:  # anyone's function can fail in any way
        raise InputError(f"the case {name} cannot be made: {error!r}") from error
    if not isinstance(case, Case | SystemCase):
        raise InputError(
            f"{name} should return a stochopt.Model, or another case (found {type(case).__name__})"
        )
    return case


def load(source: str | PathLike[str], *, encoding: str | None = None) -> Any:
    """Read a case.

    Args:
        source: A bundled case's name, a .toml case file, an EPANET .inp file, a saved result.json, or
            "module:function" for a function of yours that returns a `Model` or another case.
        encoding: An .inp file's code page, if it cannot be told from its text.

    Returns:
        A `Case`, or the `CascadeCase`, `RoutingCase` or `FrostCase` that the file's `kind` asks for.

    Raises:
        InputError: If the file cannot be read, or is not a valid case.

    Examples:
        >>> import stochopt
        >>> case = stochopt.load("district-tank")
        >>> case.kind, case.horizon.steps
        ('pumping', 24)
    """
    path = Path(source)
    if find_module_name(str(source)) and not path.exists():
        return _call_for_case(str(source))
    if str(source) in bundled_cases() or not (path.suffix or path.exists()):
        path = find_bundled_file(str(source))
    if path.suffix.lower() == ".inp":
        from stochopt.io.epanet.reader import read_inp

        return read_inp(path, encoding)
    keys = read_part(path, "input") if is_result(path) else read_versioned(path)
    if isinstance(risk := keys.get("risk"), dict) and "quantiles" in risk:  # as earlier releases stored it
        risk.setdefault("margins", risk.pop("quantiles"))
    try:
        _read_volume_tables(keys, path.parent)
        return find_case_class(keys.get("kind", "pumping")).from_keys({"name": path.stem} | keys)
    except InputError as error:
        raise InputError(f"{path}: {error}") from None


def dump_case_keys(case: Case | SystemCase) -> dict[str, Any]:
    """The case as nested dictionaries of plain values, without those that are at their defaults."""
    keys = case.model_dump(mode="json", exclude_defaults=True)
    if isinstance(case, Timed) and "step_minutes" in case.horizon.model_fields_set:  # so that it stays stated
        keys["horizon"] = keys.get("horizon", {}) | {"step_minutes": case.horizon.step_minutes}
    return {"format_version": FORMAT_VERSION, "kind": case.kind, "name": case.name} | keys


def encode_case(case: Case | SystemCase) -> bytes:
    """The contents of a case's TOML file."""
    return tomlkit.dumps(dump_case_keys(case)).encode()


def save(case: Case | SystemCase, path: str | PathLike[str]) -> None:
    """Write a case file that `load` reads back equal.

    Args:
        case: A case of any kind.
        path: The file. One of that name that stochopt did not write, or that has been edited, is renamed and kept.
    """
    if case.kind == "model":
        raise InputError(
            "a Model has no case file; keep the function that makes it, and name it as module:function"
        )
    write_outputs(Path(path).parent, {Path(path).name: encode_case(case)})
