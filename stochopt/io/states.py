"""The tanks' levels and the pumps' states at some time, from the last rows of a control system's exports."""

import re
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import replace
from datetime import datetime
from os import PathLike
from pathlib import Path
from typing import NamedTuple

import numpy as np
import pandas as pd

from formulations.common.errors import InputError, join_first_few, quote_names
from formulations.common.schema import require_known
from formulations.common.spelling import name_option
from formulations.common.timeline import describe_duration
from formulations.pumping.case.case import Case
from stochopt.io.readings import BEYOND_HABIT, count_epoch_seconds
from stochopt.io.station_log import IDLE_SHARE
from stochopt.io.tables import units
from stochopt.io.tables.cells import SWITCH_WORDS, find_matches, fold_text
from stochopt.io.tables.layout import Column
from stochopt.io.tables.running_totals import names_total, rises_like_total
from stochopt.io.tables.timed_values import Request, read_timed
from stochopt.io.tables.unit_choice import UnitChoice
from stochopt.io.volume_tables import LEVEL_WORDS

_NOT_A_STATE = r"hours|starts|count|fault|alarm|trip|avail|auto|temp|press|setpoint"


class _Signal(NamedTuple):
    source: str
    column: Column
    values: pd.Series
    """Up to the time that is asked for, without gaps."""


def _ask_for_column(name: str, signals: Iterable[_Signal]) -> str:
    option = name_option(f"--state-column {name}=NAME", f"state_columns[{name!r}]")
    return f"say which column is {name}'s with {option}: {quote_names(s.column.header for s in signals)}"


def _list_naming(name: str, signals: list[_Signal], named: Mapping[str, str]) -> list[_Signal]:
    """The column that the user has given for that id, or those with the id as a word of their headers."""
    if name in named:
        found = [signals[k] for k in find_matches([s.column.header for s in signals], named[name])]
        if len(found) != 1:
            raise InputError(
                f"{named[name]!r} matches {len(found)} columns; {_ask_for_column(name, signals)}"
            )
        return found
    word = rf"(?<![^\W_])(?<!\d\.){re.escape(fold_text(name))}(?![^\W_]|\.\d)"
    return [s for s in signals if re.search(word, fold_text(s.column.header))]


def _require_fresh(
    signal: _Signal, values: pd.Series, now: datetime, max_age_s: float, why: str = ""
) -> None:
    place = f"{signal.source}: {signal.column.header!r}"
    if values.empty:
        raise InputError(f"{place} has no value up to {now:%Y-%m-%d %H:%M}")
    if (age_s := (now - values.index[-1]).total_seconds()) > max_age_s:
        raise InputError(
            f"{place} is stale: {why or 'its last value is of'} {values.index[-1]:%Y-%m-%d %H:%M}, "
            f"{age_s / 3600:,.1f} hours before {now:%Y-%m-%d %H:%M}. It may be {describe_duration(max_age_s)} old; "
            f"renew the export, or change {name_option('--max-age', 'max_age_minutes')}"
        )


def _read_level_m(signal: _Signal, now: datetime, max_age_s: float, notes: list[str]) -> float:
    values = signal.values
    _require_fresh(signal, values, now, max_age_s)
    changes = values.index[values != values.shift()]
    rests_s = np.diff(count_epoch_seconds(changes.append(values.index[-1:])))
    is_full = len(changes) > 1 and values.iloc[-1] == values.max()
    if rests_s[-1] > BEYOND_HABIT * rests_s[:-1].max(initial=0) and not is_full:
        _require_fresh(signal, values[: changes[-1]], now, max_age_s, "its gauge has stood still since")
    choice = UnitChoice(signal.column, None, "a header that names its ", signal.source, notes)
    return round(float(values.iloc[-1]) * choice.factor(units.M_PER_LEVEL_UNIT, "m"), 6)


def _choose_level(case: Case, name: str, signals: list[_Signal], named: Mapping[str, str]) -> _Signal:
    def keep_levels(some: list[_Signal]) -> list[_Signal]:
        return [s for s in some if re.search(LEVEL_WORDS, fold_text(s.column.header))]

    naming = _list_naming(name, signals, named)
    found = keep_levels(naming) or naming or (keep_levels(signals) if len(case.tanks) == 1 else [])
    if len(found) != 1:
        raise InputError(f"the level of {name} is unclear; {_ask_for_column(name, found or signals)}")
    return found[0]


def _read_switch(signal: _Signal, now: datetime, max_age_s: float) -> tuple[bool, float | None]:
    """Whether the pump runs, and for how many minutes it has run or rested, if the export shows that."""
    _require_fresh(signal, signal.values, now, max_age_s)
    on = signal.values > IDLE_SHARE * signal.values.max()
    changes = on.index[1:][on.to_numpy()[1:] != on.to_numpy()[:-1]]
    return bool(on.iloc[-1]), (now - changes[-1]).total_seconds() / 60 if len(changes) else None


def with_exported_state(
    case: Case,
    paths: Sequence[str | PathLike[str]],
    now: datetime,
    max_age_s: float,
    named: Mapping[str, str],
    request: Request,
    encoding: str | None,
) -> tuple[Case, list[str]]:
    """The case in the state that the last rows up to `now` show, and notes. `named` has headers by id."""
    for name in named:
        require_known(
            name, [k.id for k in case.tanks] + [p.id for p in case.pumps], "state column", "tank or pump"
        )
    signals = []
    notes: list[str] = []
    for path in paths:
        frame, columns, assumed, *_ = read_timed(path, replace(request, words=SWITCH_WORDS), None, encoding)
        notes += assumed
        signals += [_Signal(Path(path).name, c, frame[c.header][:now].dropna()) for c in columns]
    gauges = {tank.id: _choose_level(case, tank.id, signals, named) for tank in case.tanks}
    level_m = {name: _read_level_m(signal, now, max_age_s, notes) for name, signal in gauges.items()}
    taken = [f"{name} at {level_m[name]:g} m from {s.column.header!r}" for name, s in gauges.items()]
    minutes: dict[bool, dict[str, float | None]] = {True: {}, False: {}}
    unseen = []
    for pump in case.pumps:
        own = _list_naming(pump.id, signals, named)
        if pump.id not in named:
            own = [
                s
                for s in own
                if not any(s is gauge for gauge in gauges.values())
                and not re.search(_NOT_A_STATE, fold_text(s.column.header))
                and not (names_total(s.column.header) or rises_like_total(s.values))
            ]
        states = [_read_switch(signal, now, max_age_s) for signal in own]
        if len({on for on, _ in states}) > 1:
            raise InputError(
                f"the columns of {pump.id} disagree on whether it runs; {_ask_for_column(pump.id, own)}"
            )
        on, since = states[0] if states else (bool(pump.initially_on), pump.minutes_in_state)
        minutes[on][pump.id] = since
        taken += [f"{pump.id} {'on' if on else 'off'} from {s.column.header!r}" for s in own[:1]]
        unseen += [pump.id] * (not own)
    if taken:
        notes.append(f"The plan starts with {join_first_few(taken, 12)}.")
    if unseen:
        notes.append(
            f"No column shows whether {join_first_few(unseen)} runs, so the case's own state stands."
        )
    resting = {name: since for name, since in minutes[False].items() if since is not None}
    running = minutes[True] if len(unseen) < len(case.pumps) else None
    return case.with_state(level_m=level_m, running=running, resting=resting), notes
