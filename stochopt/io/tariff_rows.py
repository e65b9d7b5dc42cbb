"""The rows of a tariff's table: which column is which, and each row's cells under the names of the layout."""

import re
from typing import NamedTuple

from formulations.common.errors import InputError
from formulations.common.tariff import MAX_ROWS
from stochopt.io.tables import units
from stochopt.io.tables.cells import Cells, fold_text, split_words
from stochopt.io.tables.layout import TOP_ROWS, get_cell, is_total, is_value

WINDOWS = tuple(f"{what}_{end}" for what in ("month", "weekday", "hour") for end in ("start", "end"))
_COLUMNS = (
    *("utility", "type", "name", "period", "assessed", "charge", "units", "currency"),
    *("basic_charge_limit", "ratchet", "ratchet_months", *WINDOWS),
)
_OTHER_NAMES = {"unit": "units"}
_REMARKS = re.compile(r"(note|comment|remark|description|source|url|link|reference)s?|id|label|index|no|#")
_EMPTY = re.compile(r"[-\u2013*]?|n/?a|nan|null|none", re.IGNORECASE)
_LIMITS_CHARGE = re.compile(r"month|day|hour|season|limit|tier|time")
# By column: what its header may add in brackets. A charge may also name its unit there.
_BRACKETS = {"basic_charge_limit": "|metric|imperial|kwh?", "charge": "|metric|imperial", "ratchet": "|%"}


class TariffRow(NamedTuple):
    line: int
    cells: dict[str, str]
    """Those that are not empty. "header_unit" is the one that heads the charges."""


def _split_header(header: str) -> tuple[str, str]:
    """`Month Start` and `monthStart` are `month_start`. The second part is what stands in brackets."""
    words, *bracket = re.split(r"[(\[]", header, maxsplit=1)
    name = "_".join(split_words(words).replace("-", " ").split())
    return _OTHER_NAMES.get(name, name), "".join(bracket).rstrip(")] ")


def _is_harmless(name: str, cells: list[str]) -> bool:
    """Whether a column that is not read cannot change the bill: remarks, the rows' numbers, or one name for all."""
    counts = (
        not name.removeprefix("unnamed:_0") and all(map(str.isdigit, cells)) and len(set(cells)) == len(cells)
    )
    is_label = len(set(cells)) == 1 and not (re.search(r"\d", cells[0]) or _LIMITS_CHARGE.search(name))
    return bool(not any(cells) or _REMARKS.fullmatch(name) or counts or is_label)


def _choose_columns(cells: Cells, header: list[str], rows: list[list[str]]) -> dict[str, int]:
    chosen: dict[str, int] = {}
    # For electricity the metric and the imperial column are the same.
    for k in sorted(range(len(header)), key=lambda k: "imperial" in header[k].casefold()):
        name, bracket = _split_header(header[k])
        is_known = name in _COLUMNS and (
            re.fullmatch(_BRACKETS.get(name, ".*"), fold_text(bracket))
            or (name == "charge" and units.parse_price_unit(bracket))
        )
        if is_known and (name not in chosen or fold_text(bracket) == "imperial"):
            chosen.setdefault(name, k)
        elif not _is_harmless(name, [get_cell(row, k) for row in rows]):
            cause = "is there twice" if is_known else "is not understood"
            raise InputError(
                f"{cells.path}: the column {header[k] or k + 1!r} {cause}, and may change the bill. Remove it, with "
                f"the rows that do not apply, or head it as one of {', '.join(_COLUMNS)}"
            )
    return chosen


def list_rows(cells: Cells) -> list[TariffRow]:
    """Those that may be charges for electricity."""
    top = list(cells.rows[:TOP_ROWS])
    names = [[_split_header(cell)[0] for cell in row] for row in top]
    first = next((k for k, row in enumerate(names) if {"type", "charge"} <= set(row)), None)
    if first is None:
        raise InputError(f"{cells.path}: a tariff's table needs the columns type and charge")
    if len(cells.lines) - first > 4 * MAX_ROWS:
        raise InputError(f"{cells.path}: a tariff's table may have {4 * MAX_ROWS:,} rows")
    header, places = top[first], {name: k for k, name in enumerate(names[first])}
    header_unit = ""
    kept: dict[int, list[str]] = {}
    for line, row in list(cells.numbered())[first + 1 :]:
        kind, charge = (get_cell(row, places[name]) for name in ("type", "charge"))
        utility = fold_text(get_cell(row, places.get("utility", len(row))))
        if not kept and not kind.isalpha() and not any(map(is_value, row)):  # a row of units under the header
            header_unit = charge if units.parse_price_unit(charge) else header_unit
        elif row != header and utility not in ("gas", "water"):
            is_remark = sum(map(bool, row)) == 1 and not is_value(charge)
            if not (is_remark or is_total([kind or next(filter(None, row))])):
                kept[line] = row
    width = max(map(len, kept.values()), default=0)
    chosen = _choose_columns(cells, header + [""] * (width - len(header)), list(kept.values()))
    bracket = _split_header(header[chosen["charge"]])[1] if "charge" in chosen else ""
    shared = {"header_unit": bracket if units.parse_price_unit(bracket) else header_unit}
    found = ((line, {name: get_cell(row, k) for name, k in chosen.items()}) for line, row in kept.items())
    return [
        TariffRow(line, {name: cell for name, cell in (own | shared).items() if not _EMPTY.fullmatch(cell)})
        for line, own in found
    ]
