"""Units, as they appear in headers and beside numbers. Each table gives factors to one unit of ours."""

import math
import re
from collections.abc import Mapping, Sequence
from typing import NamedTuple

from formulations.common.constants import GRAVITY_M_S2
from formulations.common.errors import InputError
from stochopt.io.tables.cells import fold_text

Factors = Mapping[str, float]

US_GALLON_M3 = 0.003785411784

M3_PER_VOLUME_UNIT = {
    "m3": 1.0,
    "1000m3": 1000.0,
    "l": 0.001,
    "kl": 1.0,
    "ml": 1000.0,  # megalitres
    "gal": US_GALLON_M3,
    "kgal": 1000 * US_GALLON_M3,
    "mgal": 1e6 * US_GALLON_M3,
    "igal": 0.00454609,
    "ft3": 0.3048**3,
    "ccf": 100 * 0.3048**3,
    "acre-ft": 43_560 * 0.3048**3,
}
_HOURS_PER_TIME_UNIT = {
    "h": 1.0,
    "s": 1 / 3600,
    "min": 1 / 60,
    "d": 24.0,
    "week": 168.0,
    **{f"{seconds}s": seconds / 3600 for seconds in (1, 5, 10, 15, 20, 30)},
    **{f"{minutes}min": minutes / 60 for minutes in (1, 2, 3, 4, 5, 6, 10, 12, 15, 20, 30, 60)},
    **{f"{hours}h": float(hours) for hours in (1, 2, 3, 4, 6, 8, 12, 24)},
}
_USUAL_FLOW_UNITS = ("m3/h", "m3/s", "m3/15min", "m3/d", "l/s", "l/min", "ml/d", "gpm", "mgd", "cfs")
M3H_PER_FLOW_UNIT = {
    f"{volume}/{time}": m3 / hours
    for volume, m3 in M3_PER_VOLUME_UNIT.items()
    for time, hours in _HOURS_PER_TIME_UNIT.items()
    if volume != "ml" or hours >= 1  # in a minute, they would be millilitres
} | {"gpm": 60 * US_GALLON_M3, "mgd": 1e6 * US_GALLON_M3 / 24, "cfs": 3600 * 0.3048**3}
PER_KWH_PER_PRICE_UNIT = {"mwh": 0.001, "ct/kwh": 0.01, "kwh": 1.0}
_PER = {
    **{"kwh": ("kwh", 1.0), "mwh": ("kwh", 0.001), "kw": ("kw", 1.0), "mw": ("kw", 0.001)},
    **dict.fromkeys(["d", "day", "tag", "dag", "jour"], ("day", 1.0)),
    **dict.fromkeys(["mo", "mth", "month", "monat", "maand", "måned", "mois"], ("month", 1.0)),
    **dict.fromkeys(["a", "yr", "year", "annum", "jahr", "jaar", "år", "an"], ("year", 1.0)),
}
M_PER_HEAD_UNIT = {
    "bar": 100 / GRAVITY_M_S2,
    "kpa": 1 / GRAVITY_M_S2,
    "mpa": 1000 / GRAVITY_M_S2,
    "psi": 6.894757 / GRAVITY_M_S2,
    "ft": 0.3048,
    "m": 1.0,
}
M_PER_LEVEL_UNIT = {"mm": 0.001, "cm": 0.01, "ft": 0.3048, "inch": 0.0254, "m": 1.0}
KW_PER_POWER_UNIT = {"kw": 1.0, "mw": 1000.0, "w": 0.001, "hp": 0.7457}

# Rough rates, within a factor of two. They only tell prices per kWh from prices per MWh.
CURRENCY_PER_EUR = {
    **dict.fromkeys(["EUR", "GBP", "USD", "CHF", "CAD", "AUD", "$"], 1.0),
    **{"BGN": 2.0, "PLN": 4.5, "RON": 5.0, "DKK": 7.5, "NOK": 11.0, "SEK": 11.0},
    **{"CZK": 25.0, "UAH": 45.0, "RUB": 90.0, "HUF": 400.0},
}
_CURRENCY_SIGNS = {"€": "EUR", "Euro": "EUR", "£": "GBP", "$": "$", "zł": "PLN", "₴": "UAH", "₽": "RUB"} | {
    "грн": "UAH",
    "\u0440\u0443\u0431": "RUB",
}

_CYRILLIC = {
    "тыс": "1000", "тис": "1000", "мвтч": "mwh", "квтч": "kwh", "квт": "kw", "вт": "w", "коп": "ct",
    "м": "m", "л": "l", "ч": "h", "час": "h", "год": "h", "мин": "min", "сек": "s", "\u0441": "s",
    "сут": "d", "сутки": "d", "кпа": "kpa", "мпа": "mpa", "\u0431\u0430\u0440": "bar", "гц": "hz",
}  # fmt: skip
_HUNDREDTH = r"(euro?|€)?(cents?|ct)|c€?|¢|p|pence|[øöo]re|snt|rp|gr"
_SPELLINGS = (
    (r"\^", ""),
    (r"[ _](per|pr\.?|pro)[ _]| ?/ ?", "/"),
    (r"(?<![a-z])(cbm(?![a-z])|cum(?=/)|cubic met(er|re)s?)", "m3"),
    (r"(?<![a-z])(cubic f(oo|ee)t|cu\.? ?ft)", "ft3"),
    (r"(?<![a-z])(?:([km])(?:ilo|ega))?(?:lit(?:er|re)s?|ltr?(?=/))(?![a-z])", r"\1l"),
    (r"(?<![a-z])(us )?gal(lon)?s?(?![a-z])", "gal"),
    (r"(?<![a-z])(imp(erial|\.)?|uk)[ -]?gal(lon)?s?", "igal"),
    (r"(?<![a-z])(imp(erial|\.)?|uk)[ -]?gpm|igpm", "igal/min"),
    (r"(?<![a-z])(imp(erial|\.)?|uk)[ -]?mgd", "imgd"),
    (r"(1,?000|thousand) ?gal", "kgal"),
    (r"million gal", "mgal"),
    (r"(?<![a-z])gp([hd])(?![a-z])", r"gal/\1"),
    (r"acre[ -]?f(ee|oo)?t", "acre-ft"),
    (r"(?<![a-z0-9])(m3|l)[ ·.]?(h|s|d|min)[-\u2212]1", r"\1/\2"),
    (r"(?<![a-z0-9])(m3|l)(?:[_ ]?p?|/)(h|s|d|min)(?![a-z0-9])", r"\1/\2"),
    (r"(?<=m3)/(t|u|time|uur|std)\b|/(hour|hr)\b", "/h"),
    (r"/(day|tag|dag|døgn|jour|j)\b", "/d"),
    (r"/(se[ck]|second)\b", "/s"),
    (r"/(\d*)[ -]?min(ute)?s?\b\.?", r"/\1min"),
    (r"/(\d+)[ -]?(h|s)(ours?|rs?|ec(ond)?s?)?\b", r"/\1\2"),
    (r"/(time ?step|interval|period|row)\b", "/step"),
    (r"(1,?000|10\*?3|thousand|tsd)[. ]*m3", "1000m3"),
    (r"(?<![a-z])cmh(?![a-z])", "m3/h"),
    (r"(?<![a-z])mld(?![a-z])", "ml/d"),
    (r"cumecs?", "m3/s"),
    (r"ft3/s", "cfs"),
    (r"(?<![a-z])(mwc|mws|mh2o|met(er|re)s?)(?![a-z0-9])", "m"),
    (r"(?<![a-z])feet(?![a-z])", "ft"),
    (r"(?<=[(\[])(in\.?|\")(?=[)\]])|inches|[ _]in$", " inch "),
    (r"(?<![a-z])(bar|psi)g(?![a-z])", r"\1"),
    (r"(?<![a-z])([km]) ?w[ ·]?(?:(h)(?:r|ours?)?)?(?![a-z])", r"\1w\2 "),
    (r"(?<=[a-z])(?=[km]wh)", " "),
    (rf"(?<![a-z])({_HUNDREDTH})\.?[/_ ]kwh", "ct/kwh"),
    (r"(?<![a-z])((euro)?cents?|ct|pence|[øö]re)(?![a-z/])|\(p\)|¢", " ct/kwh "),
)
# As in (100 m3/h), (l/s x 10) and EUR/100 kWh.
_MULTIPLIER = re.compile(
    r"[(\[] ?[x×*]? ?(10+|10\d|0[.,]0*1|1e\d)[ x×*.]+[a-z][a-z0-9]*/|\b(million|mio|hundred|thousand)s?\.? [a-z0-9]+/"
    r"|/[a-z]+ ?[x×*] ?(10|0[.,]0*1)|[x×*] ?10+ [a-z0-9]+/|/\d+ ?[km]wh|\bk(eur|usd|gbp|€)/"
)
# What a header may have in brackets that is no unit.
_REMARK = re.compile(
    r"(av(era)?ge?|mean|median|min(imum)?|max(imum)?|sum|tot(al)?|smp|sample|inst\w*|raw|net|gross|measured|actual|"
    r"observed|calc\w*|correct\w*|clean\w*|valid\w*|estim\w*|forecast|sim\w*|model\w*|hourly|daily|old|new|main|"
    r"north|south|east|west|upper|lower|in|out|(in|out)?flow|(in|out)let|demand|value|level|head|power|[-.]*)( .*)?"
)
_OTHER_UNITS = re.compile(
    r"%|pct|°?[cf]|deg ?[cf]|[cm]m(/h)?|m3|l|hpa|mbar|km/h|m/s|w/m2|hz|rpm|1/min|min-1|kr\.?"
)


def _spell_plainly(text: str) -> str:
    text = re.sub(r"(?<=вт)[·*. -]?(ч|год)", "ч", fold_text(text))
    text = re.sub("[\u0430-\u044f]+", lambda word: _CYRILLIC.get(word[0], word[0]), text)
    for pattern, replacement in _SPELLINGS:
        text = re.sub(pattern, replacement, text)
    return text.strip()


def name_units(units: Factors) -> str:
    if len(units) < 20:
        return ", ".join(units)
    return f"{', '.join(_USUAL_FLOW_UNITS)} and the like"


def find_unit(text: str, units: Factors) -> str | None:
    """The first of the units that the text names. One with a multiplier that is not understood is none."""
    text = _spell_plainly(text)
    if _MULTIPLIER.search(text):
        return None
    found = (unit for unit in units if unit in text)
    return next(
        (unit for unit in found if re.search(rf"(?<![^\W_]){re.escape(unit)}(?![^\W_]|/)", text)), None
    )


def find_volume_unit(text: str) -> str | None:
    """If the text is one, and nothing else."""
    plain = _spell_plainly(text).strip("()[] ")
    return plain if plain in M3_PER_VOLUME_UNIT else None


def parse_stated_unit(text: str, units: Factors) -> str:
    if unit := find_unit(text, units):
        return unit
    raise InputError(f"unknown unit {text!r}; use one of {name_units(units)}")


def find_currency(header: str) -> str | None:
    for code in CURRENCY_PER_EUR:
        if code.isalpha() and re.search(rf"{code}(?![A-Z])|(?i:(?<![a-z]){code}(?![a-z]))", header):
            return code
    signs = (
        name for sign, name in _CURRENCY_SIGNS.items() if re.search(f"{re.escape(sign)}(?![a-z])", header)
    )
    return next(signs, None)


class PriceUnit(NamedTuple):
    currency: str | None
    factor: float
    """To whole units of the currency for a kWh or a kW."""
    per: frozenset[str]
    """Of kwh, kw, day, month and year."""


def parse_price_unit(text: str) -> PriceUnit | None:
    """A text such as ct/kWh or $/kW-month, if every part of it is understood."""
    money, *rest = (
        part.strip() for part in re.split(r"(?i)/|\bp(?:er|ro)\b|(?<=w)[-·]", text.strip("()[] "))
    )
    if _spell_plainly(money) in _PER:
        money, rest = "", [money, *rest]
    is_hundredth = (
        bool(re.fullmatch(rf"({_HUNDREDTH})\.?", fold_text(money))) or _spell_plainly(money) == "ct"
    )
    is_code = re.fullmatch(r"[A-Z]{3}|[A-Z]{0,2}[$€£¥₩₹]|kr\.?|", money)
    if not rest or not (is_hundredth or is_code or (is_unit(money) and find_currency(money))):
        return None
    if not all(per := [_PER.get(_spell_plainly(part).rstrip(".")) for part in rest]):
        return None
    names, factors = zip(*filter(None, per), strict=True)
    currency = find_currency(money) or (money if is_code and money else None)
    return PriceUnit(currency, math.prod(factors) * (0.01 if is_hundredth else 1), frozenset(names))


def is_unit(text: str) -> bool:
    """Whether the text is a unit or a currency and nothing else."""
    text = _spell_plainly(text).strip("()[] ")
    known = (
        M3H_PER_FLOW_UNIT,
        M3_PER_VOLUME_UNIT,
        PER_KWH_PER_PRICE_UNIT,
        M_PER_HEAD_UNIT,
        KW_PER_POWER_UNIT,
    )
    return (
        any(text in units for units in known)
        or text.upper() in CURRENCY_PER_EUR
        or text in map(str.casefold, _CURRENCY_SIGNS)
        or bool(_OTHER_UNITS.fullmatch(text) or re.fullmatch(r"\D{0,4}/ ?[km]wh", text))
    )


def find_foreign_unit(header: str) -> str | None:
    """What a header gives as its unit, in brackets or as its last word, when it is none of those expected."""
    for text in (
        re.findall(r"[(\[]([^()\[\]]+)[)\]]", fold_text(header))
        + re.split("[ _]", fold_text(header))[1:][-1:]
    ):
        if (is_unit(text) and (len(text) > 1 or f"({text})" in header)) or re.search(
            r"/\d* ?(s|h|d|min|week|month|year)\)?$", _spell_plainly(text)
        ):
            return str(text).strip("()[]")
    return None


def find_unknown_label(header: str, beneath: Sequence[str]) -> str | None:
    """What stands where a unit would, in brackets or under the header, and is no name or remark."""
    for text in (*re.findall(r"[(\[]([^()\[\]]+)[)\]]", header), *beneath):
        text = text.strip("()[] ")
        is_name = (
            "/" not in text and re.search(r"\d|^[A-Z]$|^[^\W\d_][^\W\d_]{2}", text) and not text[0].islower()
        )
        is_amount = re.search(
            r"\b(per|tons?|tonnes?|barrels?|bbl|kg|lbs?|units?|pulses|counts|[a-z]+3)\b", fold_text(text)
        )
        if (
            is_amount
            or _MULTIPLIER.search(f"({_spell_plainly(text)}")
            or not (is_name or _REMARK.fullmatch(fold_text(text)))
        ):
            return str(text)
    return None


def find_foreign_price_unit(text: str) -> str | None:
    """A price for something other than a kWh or a MWh, such as EUR/GJ."""
    money = "|".join(map(re.escape, [*CURRENCY_PER_EUR, *_CURRENCY_SIGNS]))
    match = re.search(
        rf"(?:k?(?:{money})|\b(?:cents?|ct|p|pence)) ?(?:/|per ) ?[\w ]*\w", text, re.IGNORECASE
    )
    return match[0] if match else None
