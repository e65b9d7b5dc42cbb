"""Reading a station's log: which column holds what, and for which pump."""

import math
import re
from collections import Counter
from collections.abc import Mapping
from os import PathLike
from pathlib import Path

import numpy as np
import pandas as pd

from formulations.common.errors import InputError, join_first_few, quote_names
from formulations.common.spelling import name_option
from stochopt.io.station_log import IDLE_SHARE, StationLog
from stochopt.io.tables import power, units
from stochopt.io.tables.cells import fold_text
from stochopt.io.tables.flows import FlowColumn
from stochopt.io.tables.layout import Column
from stochopt.io.tables.timed_values import Request, read_timed
from stochopt.io.tables.unit_choice import UnitChoice
from stochopt.io.volume_tables import LEVEL_WORDS

# A column's unit says what it holds, since loggers' words are often wrong. Words count only where it names none.
_WORDS = {
    "flow": r"flow|durchfluss|расход",
    "power": r"power|leistung|мощность",
    "speed": r"speed|freq|drehzahl|частота",
    "level": LEVEL_WORDS,
    "inflow": r"inflow|influent|demand|zulauf|zufluss|приток",
}
_SPEED_UNIT = r"(?<![a-z])(hz|rpm)(?![a-z])"
_ID = re.compile(r"[^\W_]*\d(?:[.\-]?[^\W_])*|(?<![^\W_])[A-Z](?![^\W_])")
MAINS_HZ = (50, 60)
MAX_OVERSPEED = 1.05
MAX_RELATIVE_SPEED = 1.5
STRAY_SHARE = 0.01  # of the speeds that were logged


def _name_column_option(quantity: str) -> str:
    return name_option(f"--log-column {quantity}=NAME", f"columns[{quantity!r}]")


def _holds(
    column: Column, quantity: str, factors: Mapping[str, units.Factors], named: Mapping[str, str]
) -> bool:
    header = fold_text(column.header)
    if quantity in named:
        return bool(named[quantity]) and fold_text(named[quantity]) in header
    if quantity in ("level", "inflow"):
        return bool(re.search(_WORDS[quantity], header))
    if re.search(_SPEED_UNIT, header):
        return quantity == "speed"
    if re.search("/ ?[km]wh|wh ?/", header):  # a price, or the energy for a m3
        return False
    by_unit = [
        kind
        for kind in ("flow", "power")
        if any(units.find_unit(text, factors[kind]) for text in column.unit_texts)
    ]
    return quantity in by_unit if by_unit else bool(re.search(_WORDS[quantity], header))


def _sort_by_pump(columns: list[Column]) -> dict[str, Column]:
    """By each word of a header that may be an id, and that no other of these headers has."""
    words = [
        [word for word in _ID.findall(c.header) if not units.is_unit(word) or len(word) == 1] for c in columns
    ]
    counts = Counter(word for own in words for word in set(own))
    found = {
        word: column
        for own, column in zip(words, columns, strict=True)
        for word in [word for word in own if counts[word] == 1][:1]
    }
    return {word: found[word] for word in sorted(found, key=lambda word: (len(word), word))}


def _match_pumps(
    flows: dict[str, Column], powers: dict[str, Column], source: str, notes: list[str]
) -> list[str]:
    """The ids with both. One that looks like theirs and lacks either is a pump too, and may not be dropped."""
    pumps = [name for name in powers if name in flows]
    shapes = {re.sub(r"\d+|^[A-Z]$", "#", name) for name in pumps}
    for own, lacking in ((flows, "power"), (powers, "flow")):
        for name in (name for name in own if name not in pumps):
            if re.sub(r"\d+|^[A-Z]$", "#", name) in shapes:
                raise InputError(
                    f"{source}: {own[name].header!r} is a pump's, but no column has the {lacking} of {name}; "
                    "head one with that id and its unit"
                )
    if others := [name for name in powers if name not in pumps]:
        notes.append(
            f"{source}: {join_first_few(others)} has a power but no flow, and is not taken as a pump."
        )
    return pumps


def _share_out_flow(total_m3h: pd.Series, power_kw: pd.DataFrame) -> pd.DataFrame:
    """Among the pumps that run, by each one's power and the flow that it gives for a kW when it runs alone."""
    running_kw = power_kw.mask(power_kw <= IDLE_SHARE * power_kw.max(), 0.0)
    alone = running_kw.gt(0).mul(running_kw.gt(0).sum(axis=1) == 1, axis=0)
    m3h_per_kw = running_kw.where(alone).rdiv(total_m3h, axis=0).median()
    weights = running_kw * m3h_per_kw.fillna(m3h_per_kw.mean()).fillna(1.0)
    total = weights.sum(axis=1, skipna=False)
    return weights.mul(total_m3h / total.mask(total == 0, 1.0), axis=0)


def _convert_speeds(
    speed: pd.DataFrame, header: str, rated: float | None, source: str, notes: list[str]
) -> pd.DataFrame:
    # A few stray readings must not decide the rated speed.
    logged = np.sort(speed.to_numpy()[speed > 0])
    fastest = float(logged[: -math.ceil(STRAY_SHARE * len(logged))].max(initial=0))
    if rated is None and "%" in header:
        rated = 100.0
    elif rated is None and re.search(r"(?<![a-z])hz(?![a-z])", fold_text(header)):
        rated = next((float(hz) for hz in MAINS_HZ if fastest <= MAX_OVERSPEED * hz), None)
        notes += (
            [
                f"{source}: the rated speed was taken as {rated:g} Hz; {name_option('--rated-speed')} changes that."
            ]
            if rated
            else []
        )
    if fastest / (rated or 1) > MAX_RELATIVE_SPEED:
        raise InputError(
            f"{source}: {header!r} is not a relative speed; give {name_option('--rated-speed')} in its unit"
        )
    return speed / (rated or 1)


def _space_evenly(frame: pd.DataFrame, source: str, notes: list[str]) -> pd.DataFrame:
    """Missing rows become gaps."""
    if len(frame) < 3:
        raise InputError(f"{source}: a log should have three rows at least")
    gaps = pd.TimedeltaIndex(frame.index[1:] - frame.index[:-1])
    step = gaps.value_counts().index[0]
    if (frame.index[-1] - frame.index[0]) / step > 10 * len(frame) or (gaps % step > pd.Timedelta(0)).any():
        raise InputError(
            f"{source}: a log's rows should lie on equal steps; export it as means, such as over 15 minutes"
        )
    even = frame.reindex(pd.date_range(frame.index[0], frame.index[-1], freq=step, name="time"))
    notes += [f"{source}: {len(even) - len(frame):,} of its {len(even):,} rows are missing."] * (
        len(even) > len(frame)
    )
    return even


def read_log(
    path: str | PathLike[str],
    *,
    columns: Mapping[str, str] | None = None,
    rated_speed: float | None = None,
    timezone: str = "UTC",
    decimal: str | None = None,
    day_first: bool | None = None,
    zone: str | None = None,
    sheet: str | None = None,
    encoding: str | None = None,
) -> StationLog:
    """Read a station's log from a CSV, TSV or xlsx file. A pump is an id that heads a power or an energy.

    Each pump has a column for its flow too, or else the whole station has one.

    Args:
        path: The file.
        columns: Where the headers leave it unclear: a part of the header of the "level" or the "inflow", or one that
            all the pumps' columns of "flow", "power" or "speed" share. An empty name leaves the quantity out.
        rated_speed: What the columns of speeds show at speed 1. Percentages and frequencies need none.
        timezone: The zone of times that name none.
        decimal: The decimal mark, "." or ",", if the numbers leave it unclear.
        day_first: Whether 01/02 is the first of February, if the dates leave it unclear.
        zone: The label of the rows to keep, where several stations are interleaved.
        sheet: The sheet of a workbook, if several fit.
        encoding: The file's, if it cannot be told from its text.

    Returns:
        The log in m, m3/h and kW, with NaN for gaps.

    Raises:
        InputError: If the file cannot be read, or has no level, or no pump.
    """
    named = dict(columns or {})
    if unknown := set(named) - set(_WORDS):
        raise InputError(f"a log has no quantity {unknown.pop()!r}; use one of {', '.join(_WORDS)}")
    if rated_speed is not None and not 1e-6 < rated_speed < 1e6:
        raise InputError(f"{name_option('--rated-speed')} should be above zero and below a million")
    source = Path(path).name
    frame, found, notes, *_ = read_timed(
        path, Request(None, timezone, decimal, day_first, zone), sheet, encoding
    )
    frame = _space_evenly(frame, source, notes)
    factors = {
        "level": units.M_PER_LEVEL_UNIT,
        "power": power.FACTORS,
        "flow": units.M3H_PER_FLOW_UNIT | {"m3/step": 1.0},
    }
    holding = {quantity: [c for c in found if _holds(c, quantity, factors, named)] for quantity in _WORDS}

    def convert(column: Column, kind: str) -> pd.Series:
        unit_from = column, None, "a header that names its ", source, notes
        if kind == "flow":
            return FlowColumn(frame[column.header], *unit_from).convert_to_m3h().reindex(frame.index)
        choice = UnitChoice(*unit_from)
        if kind == "power":
            return power.convert_to_kw(frame[column.header], choice)
        return frame[column.header] * choice.factor(factors[kind], "m")

    for quantity in ("level", "inflow"):
        if len(holding[quantity]) > 1 or not (
            holding[quantity] or (quantity == "inflow" and not named.get(quantity))
        ):
            headers = quote_names(column.header for column in holding[quantity] or found)
            raise InputError(
                f"{source}: say which column is the {quantity} with {_name_column_option(quantity)}: {headers}"
            )
    inflows = [column.header for column in holding["inflow"]]
    own = {quantity: [c for c in holding[quantity] if c.header not in inflows] for quantity in _WORDS}
    flows, powers, speeds = (_sort_by_pump(own[quantity]) for quantity in ("flow", "power", "speed"))
    has_own_meters = bool(flows.keys() & powers.keys())
    if not powers or not (has_own_meters or len(own["flow"]) == 1):
        lacking = "flow" if powers else "power"
        raise InputError(
            f"{source}: a log needs each pump's power under an id such as P1, and its flow or the whole station's; "
            f"name the {lacking} with {_name_column_option(lacking)}: {quote_names(c.header for c in found)}"
        )
    pumps = _match_pumps(flows, powers, source, notes) if has_own_meters else list(powers)
    power_kw = pd.DataFrame({name: convert(powers[name], "power") for name in pumps})
    if has_own_meters:
        flow_m3h = pd.DataFrame({name: convert(flows[name], "flow") for name in pumps})
    else:
        flow_m3h = _share_out_flow(convert(own["flow"][0], "flow"), power_kw)
        notes.append(
            f"{source}: {own['flow'][0].header!r} was shared out among the pumps that run, by their power."
        )
    speed = (power_kw > 0).astype(float).where(power_kw.notna())
    if driven := [name for name in pumps if name in speeds]:
        logged = pd.DataFrame({name: frame[speeds[name].header] for name in driven})
        speed[driven] = _convert_speeds(logged, speeds[driven[0]].header, rated_speed, source, notes)
    first = pumps[0]
    taken = [
        *holding["level"],
        *holding["inflow"],
        flows.get(first, own["flow"][0]),
        powers[first],
        *(speeds[name] for name in driven[:1]),
    ]
    notes.append(
        f"{source}: found the pumps {', '.join(pumps)}, and took {quote_names(c.header for c in taken)} and the like."
    )
    inflow_m3h = next((convert(column, "flow") for column in holding["inflow"]), None)
    level_m = convert(holding["level"][0], "level")
    return StationLog(level_m, inflow_m3h, flow_m3h, power_kw, speed, source, tuple(dict.fromkeys(notes)))
