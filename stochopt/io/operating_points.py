"""Measured operating points, for fitting: a row a point, with or without a time."""

import re
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path

import numpy as np
import pandas as pd

from formulations.arrays import Floats
from formulations.errors import InputError, quoted
from stochopt.io import labels, units
from stochopt.io.conversion import UnitChoice
from stochopt.io.layout import TOP_ROWS, Column, Table, cell_at, is_value
from stochopt.io.tables import Cells, folded
from stochopt.io.times import is_moment

_WORDS = {
    "flow": r"flow|volume|durchfluss|förderstrom|расход|подача|^q(?![a-z])",
    "head": r"head(?!er)|pressure|loss|drop|förderhöhe|druck|напор|давление|^(d|δ)?h(?![a-z])|^(d|δ)p(?![a-z])",
    "power": r"power(?! factor)|energy|leistung|мощность",
    "efficiency": r"effici|wirkungsgrad|кпд|^(eta|eff|η)(?![a-z])",
    "speed": r"speed|freq|drehzahl|частота|(?<![a-z])(rpm|hz)(?![a-z])",
    "opening": r"open|position|öffnung",
}
_UNITS: dict[str, units.Factors] = {
    "flow": units.M3H_PER_FLOW_UNIT,
    "head": units.M_PER_HEAD_UNIT,
    "power": units.KW_PER_POWER_UNIT,
}
_USUAL_UNIT = {"flow": "m3/h", "head": "m", "power": "kw"}
_AMOUNTS: dict[str, units.Factors] = {"flow": {"m3": 1.0}, "power": {"kwh": 1.0, "mwh": 1000.0}}
_PERCENT = "%|pct|percent"
_MOST_RELATIVE_SPEED = 1.5


@dataclass(frozen=True)
class Reading:
    """What the user says about the table."""

    columns: Mapping[str, str]
    units: Mapping[str, str]
    rated_speed: float | None
    period_hours: float | None
    decimal: str | None
    zone: str | None


def cells_of(frame: pd.DataFrame) -> Cells:
    def text(value: object) -> str:
        return f"{value:.17e}" if isinstance(value, float) else str(value)

    rows = [
        [str(name) for name in frame.columns],
        *([text(x) for x in row] for row in frame.to_numpy(object)),
    ]
    return Cells(Path("measurements"), rows, list(range(len(rows))), ",", [])


def _table(cells: Cells) -> Table:
    """The data begin at the first row of two numbers under a header, or at the rows with gaps just before it."""
    top = list(cells.rows[:TOP_ROWS])
    counts = [sum(map(is_value, row)) for row in top]
    first = next((k for k in range(1, len(top)) if counts[k] >= 2), None)
    if first is None:
        raise InputError(f"{cells.path}: found no rows of at least two numbers under a header")
    key = next(k for k, cell in enumerate(top[first]) if cell)
    while first > 1 and (counts[first - 1] or is_moment(cell_at(top[first - 1], key))):
        first -= 1
    table = Table(cells, first, key)
    totals = re.compile(r"(grand |sub)?total|sum(me)?|mean|average|min(imum)?|max(imum)?|gesamt|итого", re.I)
    rows = cells.rows[first:]
    table.leave_out(
        [
            not any(map(is_value, row)) or any(totals.fullmatch(cell.rstrip(":")) for cell in row)
            for row in rows
        ],
        "of text or totals",
    )
    return table


def _find(table: Table, quantities: Sequence[str], named: Mapping[str, str]) -> dict[str, int]:
    """Each quantity's column: the one named, or else the one whose header has its word or its unit."""
    everything = range(len(table.headers))
    found = {
        quantity: table.find(name, everything, f"--column {quantity}=")
        for quantity, name in named.items()
        if name
    }
    numeric = table.numeric(everything)
    for by_word in (True, False):
        for quantity in (quantity for quantity in quantities if quantity not in (*found, *named)):
            free = {k: table.headers[k] for k in numeric if k not in found.values()}
            if by_word:
                matches = [k for k, header in free.items() if re.search(_WORDS[quantity], folded(header))]
            else:  # metres may as well be a level or a length
                known = _UNITS.get(quantity, {}) if quantity != "head" else {}
                matches = [k for k, header in free.items() if units.unit_in(header, known)]
            if len(matches) > 1:
                raise InputError(
                    f"{table.path}: several columns may be the {quantity}; choose one with "
                    f"--column {quantity}=NAME: {quoted(free[k] for k in matches)}"
                )
            found |= dict.fromkeys([quantity], matches[0]) if matches else {}
    if len(set(found.values())) < len(found):
        raise InputError(f"{table.path}: --column gives two quantities the same column; correct it")
    return found


def _share(quantity: str, column: Column, reading: Reading, table: Table) -> Floats:
    """A speed, an opening or an efficiency as a share of the whole."""
    values, unit = column.values, folded(reading.units.get(quantity) or " ".join(column.unit_texts))
    if quantity == "speed" and reading.rated_speed:
        if not 0.1 <= (fastest := np.nanmax(values) / reading.rated_speed) <= 3:
            raise InputError(
                f"{table.path}: {column.header!r} reaches {fastest:.3g} times --rated-speed; give that in its unit"
            )
        return values / reading.rated_speed
    if quantity != "speed" and reading.units.get(quantity) and not re.search(_PERCENT, unit):
        raise InputError(
            f"--unit {quantity}={unit}: give the {quantity} in % or as a share of 1, without a unit"
        )
    if re.search(_PERCENT, unit) and np.nanmax(values) > _MOST_RELATIVE_SPEED:
        return values / 100
    if np.nanmax(values) <= (_MOST_RELATIVE_SPEED if quantity == "speed" else 1):
        return values
    if quantity == "speed":
        raise InputError(
            f"{table.path}: {column.header!r} is not a relative speed; give --rated-speed in its unit, such as 50"
        )
    table.note(f"{column.header!r} was taken to be in percent.")
    return values / 100


def _is_amount(quantity: str, column: Column, reading: Reading) -> bool:
    """Whether the column holds volumes or energies, in place of their rates."""
    stated = reading.units.get(quantity)

    def names(texts: list[str], factors: units.Factors) -> bool:
        return any(units.unit_in(text, factors) for text in texts)

    if quantity not in _AMOUNTS:
        return False
    own = [stated] if stated else column.unit_texts
    if names(own, _UNITS[quantity]):
        return False
    return names(own + column.titles * bool(reading.period_hours), _AMOUNTS[quantity])


def _converted(quantity: str, column: Column, reading: Reading, table: Table) -> Floats:
    if np.isnan(column.values).all():
        raise InputError(f"{table.path}: the column {column.header!r} holds no numbers")
    if quantity not in _UNITS:
        return _share(quantity, column, reading, table)
    stated, factors = reading.units.get(quantity), dict(_UNITS[quantity])
    if _is_amount(quantity, column, reading):
        if not reading.period_hours:
            raise InputError(
                f"{table.path}: {column.header!r} is an amount, not a rate; "
                "give the time that a row covers with --period-hours"
            )
        factors |= {unit: factor / reading.period_hours for unit, factor in _AMOUNTS[quantity].items()}
    choice = UnitChoice(column, stated, f"--unit {quantity}=", table.path.name, table.notes)
    needs_unit = re.search("pressure|druck|давление|energy|volume", folded(column.header))
    if needs_unit and not choice.named(factors):
        raise choice.unclear("names no unit", "UNIT")
    return column.values * choice.factor(factors, _USUAL_UNIT[quantity])


def read_points(
    sheets: list[Cells], quantities: Sequence[str], reading: Reading
) -> tuple[pd.DataFrame, list[str]]:
    """Those of the quantities that the table has, indexed by line, and notes.

    Flow is in m3/h, head in m and power in kW. Speed, opening and efficiency are shares.
    """
    for name in (*reading.columns, *reading.units):
        if name not in quantities:
            raise InputError(f"{name!r} is not measured in this fit; use one of {', '.join(quantities)}")
    if len(sheets) > 1:
        sheets = [
            cells for cells in sheets if any(sum(map(is_value, row)) > 1 for row in cells.rows[:TOP_ROWS])
        ] or sheets[:1]
        if len(sheets) > 1:
            names = quoted(str(cells.sheet) for cells in sheets)
            raise InputError(
                f"{sheets[0].path}: several sheets hold numbers; choose one with --sheet: {names}"
            )
        sheets[0].notes.append(f"{sheets[0].path.name}: of its sheets, read {sheets[0].sheet!r}.")
    table = _table(sheets[0])
    found = _find(table, quantities, reading.columns)
    lacking = [name for name in reading.units if name not in (*found, *reading.columns)]
    if "flow" not in found or len(found) < 2:
        lacking = [quantities["flow" in found]]
    for wanted in lacking[:1]:
        raise InputError(
            f"{table.path}: found no column for the {wanted}; name it with --column {wanted}=NAME: "
            f"{quoted(table.headers)}"
        )
    others = [k for k in range(len(table.headers)) if k not in found.values()]
    if reading.zone:
        labels.keep_zone(table, others, reading.zone, "--zone")
    labels.check_one_series(table, others, reading.zone, "--zone")
    table.note("took " + ", ".join(f"{table.headers[k]!r} as the {name}" for name, k in found.items()) + ".")
    if others:
        table.note(f"did not use {quoted(table.headers[k] for k in others)}.")
    columns = {name: table.column(k, reading.decimal) for name, k in found.items()}
    if reading.period_hours and not any(_is_amount(*pair, reading) for pair in columns.items()):
        table.note("no column is in m3, kWh or MWh, so --period-hours was not used.")
    values = {name: _converted(name, column, reading, table) for name, column in columns.items()}
    return pd.DataFrame(values, table.lines()), table.notes
