"""Tariffs from a table with a row a charge, in the layout of Chapin, Bolorinos and Mauter (2024)."""

import math
import re
from collections.abc import Iterator
from contextlib import contextmanager
from functools import cached_property
from os import PathLike
from pathlib import Path
from typing import Any

import numpy as np

from formulations.common.arrays import Bools
from formulations.common.charges import DemandCharge, Rate, Window
from formulations.common.errors import InputError, quote_names
from formulations.common.spelling import name_option
from formulations.common.tariff import Tariff, is_same_currency
from stochopt.io.tables import units
from stochopt.io.tables.cells import Cells, fold_text, read_sheets
from stochopt.io.tables.layout import split_off_unit
from stochopt.io.tables.numbers import is_number, read_numbers
from stochopt.io.tables.stamps import as_clock
from stochopt.io.tables.times import CLOCK, find_month, find_weekday, is_clock, parse_clock_seconds
from stochopt.io.tables.unit_choice import MAX_KWH_IN_UNKNOWN_CURRENCY
from stochopt.io.tariff_rows import WINDOWS, TariffRow, list_rows

# By type and how it is assessed: what a charge may be for. The first holds where no unit is given.
_CHARGED_PER = {
    ("customer", "monthly"): ("month", "day", "year"),
    ("customer", "daily"): ("day",),
    ("energy", "monthly"): ("kwh",),
    ("demand", "monthly"): ("kw", "kw/month"),
    ("demand", "daily"): ("kw", "kw/day"),
}
_CYCLES = {"month": (range(1, 13), find_month), "weekday": (range(7), find_weekday)}
_NUMBERS = ("charge", "basic_charge_limit", "ratchet", "ratchet_months", *WINDOWS)
# Every five minutes of one week in each month, to see where windows overlap.
_SAMPLE_TIMES = np.arange("2001-01", "2002-01", dtype="datetime64[M]").astype("datetime64[s]")[
    :, None
] + np.arange(0, 7 * 86_400, 300)


class _Charge:
    """One row, as far as it can be read without the others."""

    def __init__(self, row: TariffRow, numbers: dict[str, float]) -> None:
        self._cells = cells = row.cells
        self._numbers = numbers
        if fold_text(cells.get("utility", "electric")) not in ("electric", "electricity"):
            raise InputError(f"the utility {cells['utility']!r} is neither electric nor gas")
        self.kind = fold_text(cells.get("type", ""))
        if (self.kind, "monthly") not in _CHARGED_PER:
            raise InputError(f"the type {cells.get('type', '')!r} is none of customer, energy, demand")
        self.assessed = fold_text(cells.get("assessed", "monthly"))
        if (self.kind, self.assessed) not in _CHARGED_PER:
            raise InputError(f"a charge of the type {self.kind} cannot be assessed {cells['assessed']!r}")
        if "charge" not in cells:
            raise InputError("it has no charge")
        self.name = " ".join(dict.fromkeys(cells[key] for key in ("name", "period") if key in cells))
        self.window = self._read_window()
        self.tier = self._get_number("basic_charge_limit", 0)
        self.currencies = [
            units.find_currency(text) or text for text in filter(None, [cells.get("currency")])
        ]
        self.unit = self._read_unit()

    def _get_number(self, name: str, default: float = math.nan) -> float:
        if name in self._cells and math.isnan(self._numbers[name]):
            raise InputError(f"{name} {self._cells[name][:40]!r} is not understood")
        return self._numbers[name] if name in self._cells else default

    def _read_cycle(self, what: str) -> list[int]:
        cycle, find_named = _CYCLES[what]
        ends = []
        for name, default in ((f"{what}_start", cycle[0]), (f"{what}_end", cycle[-1])):
            named = find_named(self._cells.get(name, ""))
            ends.append(self._get_number(name, default) if named is None else named)
        if not all(end in cycle for end in ends):
            raise InputError(f"{what}s should be whole numbers from {cycle[0]} to {cycle[-1]}, or names")
        first, last = (cycle.index(int(end)) for end in ends)
        return [cycle[(first + k) % len(cycle)] for k in range((last - first) % len(cycle) + 1)]

    def _read_minute(self, name: str, default_h: int) -> int:
        """Of the day. A window that ends at 23:59 takes in that minute."""
        text = self._cells.get(name, "")
        text = text if self._numbers[name] <= 24 else as_clock(text)
        if is_clock(text) and (clock := CLOCK.fullmatch(text)) and not re.search("[-\u2013]", text):
            try:
                minute = parse_clock_seconds(*clock.groups()) // 60
            except ValueError:
                raise InputError(f"{name} {text!r} is no time of day") from None
            return minute + (name == "hour_end" and minute % 15 == 14)
        minute = round(60 * self._get_number(name, default_h))
        if minute % 5 or not 0 <= minute <= 24 * 60:  # 7.30 is more likely half past than 07:18
            raise InputError(
                f"{name} {text!r} is not understood; write hours from 0 to 24, such as 7.5 or 07:30"
            )
        return minute

    def _read_window(self) -> Window:
        for start, end in zip(WINDOWS[::2], WINDOWS[1::2], strict=True):
            if (start in self._cells) != (end in self._cells):
                raise InputError(f"give both {start} and {end}, or neither")
        minutes = self._read_minute("hour_start", 0), self._read_minute("hour_end", 24)
        if minutes[0] == minutes[1]:
            raise InputError("hours should be two different numbers from 0 to 24")
        start, end = ("{:02d}:{:02d}".format(*divmod(minute, 60)) for minute in minutes)
        days = {"months": self._read_cycle("month"), "weekdays": self._read_cycle("weekday")}
        return Window.from_keys(days | {"start": start, "end": end})

    def _read_unit(self) -> units.PriceUnit | None:
        """From the column of units, beside the number, or in the header."""
        beside = split_off_unit(self._cells["charge"])[1]
        found = []
        for text in filter(None, (self._cells.get("units"), beside)):
            if unit := units.parse_price_unit(text):
                found.append((text, unit))
            elif units.is_unit(text) and (currency := units.find_currency(text)) and "/" not in text:
                self.currencies.append(currency)
            else:
                found.append((text, units.PriceUnit(None, math.nan, frozenset())))
        header = self._cells.get("header_unit", "")
        found = found or [(header, unit) for unit in [units.parse_price_unit(header)] if unit]
        allowed = _CHARGED_PER[self.kind, self.assessed]
        for text, unit in found:
            if unit.per not in [set(per.split("/")) for per in allowed]:
                daily = "; if it is paid on each day's peak, write daily in a column assessed"
                raise InputError(
                    f"a charge of the type {self.kind} should be per {' or '.join(allowed)}, not in {text!r}"
                    + daily * (unit.per == {"kw", "day"})
                )
            if unit[1:] != found[0][1][1:]:
                raise InputError(f"it is in both {found[0][0]!r} and {text!r}")
            self.currencies += filter(None, [unit.currency])
        return found[0][1] if found else None

    def add_to(self, keys: dict[str, Any], units_of_kind: set[units.PriceUnit]) -> None:
        """A row without a unit has that of the others of its type, as under a merged cell."""
        if not self.unit and len({unit[1:] for unit in units_of_kind}) > 1:
            raise InputError(f"it has no unit, and the other charges of the type {self.kind} have several")
        unit = self.unit or next(iter(units_of_kind), None)
        price = float(f"{self._get_number('charge') * (unit.factor if unit else 1):.15g}")
        if self.kind != "demand" and self._get_number("ratchet", 0):
            raise InputError("a ratchet belongs to a demand charge")
        window = dict(self.window)
        if self.kind == "customer":
            if self.tier or self.window.needs_a_date or self.window.start != self.window.end:
                raise InputError("a customer charge is due all year; leave out its window and its limit")
            (per,) = unit.per if unit else _CHARGED_PER[self.kind, self.assessed][:1]
            keys["fixed_per_day" if per == "day" else "fixed_per_month"] += price / (
                12 if per == "year" else 1
            )
        elif self.kind == "energy":
            if not unit and abs(price) > MAX_KWH_IN_UNKNOWN_CURRENCY:
                raise InputError(f"{price:g} may be in cents or per MWh; give its unit in a column units")
            named = {"name": self.name} if self.name else {}
            keys["rates"].append(
                Rate.from_keys(window | named | {"price_per_kwh": price, "above_kwh": self.tier})
            )
        else:
            own: dict[str, Any] = {"price_per_kw": price, "above_kw": self.tier, "assessed": self.assessed}
            if ratchet := self._get_number("ratchet", 0):
                own["ratchet"] = ratchet / 100 if ratchet > 1 or "%" in self._cells["ratchet"] else ratchet
                own["ratchet_months"] = self._get_number("ratchet_months", 11)
            self.name = self.name or f"demand {len(keys['demand_charges']) + 1}"
            keys["demand_charges"].append(DemandCharge.from_keys(window | own | {"name": self.name}))

    @cached_property
    def covered(self) -> Bools:
        return self.window.covers(_SAMPLE_TIMES)


def _join_tier(charge: _Charge, unnamed: list[_Charge]) -> None:
    """A tier without a name goes on from the rows below it. Those must be one charge, or there is no telling which."""
    lower = [
        other
        for other in unnamed
        if (other.kind, other.assessed) == (charge.kind, charge.assessed)
        and other.tier < charge.tier
        and (other.covered & charge.covered).any()
    ]
    below = [other for other in lower if other.tier == max(each.tier for each in lower)]
    if charge.kind == "demand":
        below = [other for other in below if other.window == charge.window] or below
        is_clear = len({other.name for other in below}) <= 1
        charge.name = below[0].name if below else ""
    else:
        is_clear = bool(np.max(sum(other.covered & charge.covered for other in below)) <= 1)
    if not is_clear:
        raise InputError(
            "its tier may belong to several charges; give each charge's rows one name in a column name"
        )


def _parse(cells: Cells, decimal: str | None) -> Tariff:
    rows = list_rows(cells)
    lines = [row.line for row in rows]

    @contextmanager
    def naming(line: int) -> Iterator[None]:
        try:
            yield
        except InputError as error:
            raise InputError(f"{cells.path}, line {line}: {error}") from None

    def read_column(name: str) -> list[float]:
        """NaN for a word, such as a month's name."""
        texts = [row.cells.get(name, "") for row in rows]
        texts = [split_off_unit(text)[0] if name in ("charge", "ratchet") else text for text in texts]
        return list(read_numbers(cells, [text * is_number(text) for text in texts], lines, decimal).tolist())

    numbers = {name: read_column(name) for name in _NUMBERS}
    charges = {}
    for index, row in enumerate(rows):
        with naming(row.line):
            charges[row.line] = _Charge(row, {name: column[index] for name, column in numbers.items()})
    unnamed = [charge for charge in charges.values() if not charge.name]
    keys: dict[str, Any] = {"fixed_per_month": 0.0, "fixed_per_day": 0.0, "rates": [], "demand_charges": []}
    currency = None
    for line, charge in sorted(charges.items(), key=lambda pair: pair[1].tier):
        with naming(line):
            for own in charge.currencies:
                if not is_same_currency(currency := currency or own, own):
                    raise InputError(f"it is in {own}, and other charges in {currency}; keep to one currency")
            if charge.tier and not charge.name:
                _join_tier(charge, unnamed)
            charge.add_to(
                keys, {each.unit for each in charges.values() if each.unit and each.kind == charge.kind}
            )
    if not (keys["rates"] or keys["demand_charges"]):
        raise InputError(f"{cells.path}: no row is a charge on electric energy or demand")
    try:
        return Tariff.from_keys(
            keys | {"currency": currency} | ({} if keys["rates"] else {"price_per_kwh": 0.0})
        )
    except InputError as error:
        raise InputError(f"{cells.path}: {error}") from None


def read_tariff(
    path: str | PathLike[str],
    sheet: str | None = None,
    *,
    decimal: str | None = None,
    encoding: str | None = None,
) -> Tariff:
    """Read a tariff from a CSV or xlsx table with a row for each customer, energy or demand charge.

    Args:
        path: The file.
        sheet: The sheet of a workbook that has several.
        decimal: The decimal mark, "." or ",", if the numbers leave it unclear.
        encoding: The file's, if it cannot be told from its text.

    Returns:
        The tariff of its rows for electricity, for `Case.with_tariff` or `bill`.

    Raises:
        InputError: If the file cannot be read, or a row is not understood.
    """
    sheets = read_sheets(Path(path), sheet, encoding)
    if len(sheets) > 1:
        names = quote_names(str(cells.sheet) for cells in sheets)
        raise InputError(
            f"{path}: it has several sheets; choose one with {name_option('--tariff-sheet', '`sheet`')}: {names}"
        )
    return _parse(sheets[0], decimal)
