"""Units of flow and price, as they appear in column headers."""

import re

from formulations.errors import InputError
from stochopt.io.tables import folded

US_GALLON_M3 = 0.003785411784

M3H_PER_FLOW_UNIT = {
    "m3/h": 1.0,
    "m3/s": 3600.0,
    "m3/min": 60.0,
    "m3/d": 1 / 24,
    "l/s": 3.6,
    "l/min": 0.06,
    "l/h": 0.001,
    "ml/d": 1000 / 24,
    "gpm": 60 * US_GALLON_M3,
    "mgd": 1e6 * US_GALLON_M3 / 24,
    "cfs": 3600 * 0.3048**3,
}
PER_KWH_PER_PRICE_UNIT = {"mwh": 0.001, "ct/kwh": 0.01, "kwh": 1.0}

_SPELLINGS = (
    (r"\^| per ", lambda match: "/" * (match[0] != "^")),
    (r" ?/ ?", "/"),
    (r"/(hour|hr)\b", "/h"),
    (r"/day\b", "/d"),
    (r"/sec\b", "/s"),
    (r"(?<![a-z0-9])(m3|l)_?([hsd])(?![a-z0-9])", r"\1/\2"),
    (r"(?<![a-z])lps(?![a-z])", "l/s"),
    (r"(?<![a-z])(cents?|c|p|øre|öre|ore)/kwh", "ct/kwh"),
)
_CURRENCIES = {"€": "EUR", "£": "GBP", "$": "$"}


def unit_in(text: str, units: dict[str, float]) -> str | None:
    text = folded(text)
    for pattern, replacement in _SPELLINGS:
        text = re.sub(pattern, replacement, text)
    return next(
        (unit for unit in units if re.search(rf"(?<![a-z0-9]){re.escape(unit)}(?![a-z0-9])", text)), None
    )


def stated_unit(text: str, units: dict[str, float]) -> str:
    if unit := unit_in(text, units):
        return unit
    raise InputError(f"unknown unit {text!r}; use one of {', '.join(units)}")


def currency_in(header: str) -> str | None:
    code = re.search(r"EUR|DKK|NOK|SEK|GBP|USD|CHF|PLN|CZK|UAH", header)
    return code[0] if code else next((name for sign, name in _CURRENCIES.items() if sign in header), None)
