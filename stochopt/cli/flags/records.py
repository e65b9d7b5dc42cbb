"""`--records [QUANTITY=]FILE` and the columns that go with it."""

from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

from typer import Option

from formulations.common.errors import InputError

if TYPE_CHECKING:
    import pandas as pd

RecordFiles = Annotated[
    list[str] | None,
    Option(
        "--records",
        metavar="[QUANTITY=]FILE",
        help="A frost case's measured air, demand, wind or source; name them with --column air=NAME. Repeatable.",
    ),
]
_QUANTITIES = {"air": "air_c", "demand": "demand_m3h", "wind": "wind_m_s", "source": "source_c"}
_ANY = ""


def _sort_by_quantity(texts: list[str], flag: str) -> dict[str, str]:
    found: dict[str, str] = {}
    for text in texts:
        word, sign, rest = text.partition("=")
        quantity = _QUANTITIES.get(word, word)
        key, value = (quantity, rest) if sign and quantity in _QUANTITIES.values() else (_ANY, text)
        if key in found:
            raise InputError(
                f"{flag} {text}: give one for each quantity, as in {flag} air=... {flag} demand=..."
            )
        found[key] = value
    return found


def record_paths(files: list[str] | None) -> list[Path]:
    return [Path(file) for file in _sort_by_quantity(files or [], "--records").values()]


def read_records(files: list[str], columns: list[str] | None, **reading: Any) -> "dict[str, pd.Series]":
    """A file without a quantity serves the named columns that have no file, or else holds "air" and "demand"."""
    from stochopt.io.records import read_record

    paths = _sort_by_quantity(files, "--records")
    names = _sort_by_quantity(columns or [], "--column")
    if _ANY in names:
        raise InputError(
            f"--column {names[_ANY]}: say what it holds, as in --column air=NAME; "
            f"the quantities are {', '.join(_QUANTITIES)}"
        )
    shared = paths.pop(_ANY, None)
    if shared is not None and not names.keys() - paths.keys():
        names = {
            _QUANTITIES[word]: word for word in ("air", "demand") if _QUANTITIES[word] not in paths
        } | names
    homeless = [quantity for quantity in names if quantity not in paths]
    if shared is None and homeless:
        raise InputError(f"--column {homeless[0]}=... has no file; add --records {homeless[0]}=FILE")
    if shared is not None and not homeless:
        raise InputError(f"--records {shared}: say what to read from it, as in --column wind=NAME")
    paths |= dict.fromkeys(homeless, shared or "")
    if reading["unit"] and "demand_m3h" not in paths:
        raise InputError("--flow-unit needs records of the demand")
    unit = reading.pop("unit")
    return {
        name: read_record(path, name, names.get(name), unit=unit if name == "demand_m3h" else None, **reading)
        for name, path in paths.items()
    }
