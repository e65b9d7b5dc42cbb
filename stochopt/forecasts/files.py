"""Forecasts in files: JSON with a mean and a covariance, or a table with a column a sample path."""

import re
from collections.abc import Mapping
from dataclasses import replace
from os import PathLike
from pathlib import Path

import numpy as np
import pandas as pd

from forecasting import EnsembleForecast, GaussianForecast
from formulations.common.errors import InputError, quote_names
from formulations.common.spelling import name_option
from stochopt.forecasts.result import Forecast
from stochopt.io.result_files import is_result, read_result
from stochopt.io.series import read_columns
from stochopt.io.tables import units
from stochopt.io.tables.cells import find_matches
from stochopt.io.tables.times import read_times

PATH_NUMBER = re.compile(r" #\d+$")
WEIGHT = re.compile(r"[\s(\[]*\bp\s*=\s*(\d*[.,]?\d+(?:e-?\d+)?)\s*%?[)\]]?\s*$", re.IGNORECASE)
WEIGHT_ROUNDING = 0.015  # lets three thirds be 0.33 each


def _read_json(path: Path, timezone: str, day_first: bool | None) -> Forecast:
    content = read_result(path)
    for key in ("time", "mean", "covariance"):
        if not isinstance(content.get(key), list) or not content[key]:
            raise InputError(f"should hold a list {key!r}, as a saved forecast.json does")
    stamps = [str(time).strip() for time in content["time"]]
    names = content.get("series") or ["flow"]
    names = list(map(str, names)) if isinstance(names, list) else [str(names)]
    if len(content["mean"]) != len(stamps) * len(names):
        raise InputError(f"has {len(content['mean'])} means for {len(stamps)} times of {len(names)} series")
    times = read_times(stamps, list(range(1, len(stamps) + 1)), path, timezone, day_first)
    by_series = [
        content["mean"][first : first + len(stamps)] for first in range(0, len(content["mean"]), len(stamps))
    ]
    mean = pd.DataFrame(list(zip(*by_series, strict=True)), times, names)
    return Forecast.from_moments(mean, content["covariance"])


def _read_weights(table: pd.DataFrame) -> np.ndarray | None:
    """Of one series' paths, from headers that end as in "wet p=0.2"."""
    found = {str(header): WEIGHT.search(str(header)) for header in table.columns}
    if not any(found.values()):
        return None
    if lacking := [header for header in found if not found[header]]:
        raise InputError(f"{lacking[0]!r} has no weight; end every path's header with one, such as p=0.2")
    if len({"%" in match[0] for match in found.values() if match}) > 1:
        raise InputError("its weights are partly in per cent; give them all alike")
    weights = np.array([match[1].replace(",", ".") for match in found.values() if match], float)
    # Scaling them up would hide that a scenario is missing, which may be the storm.
    if not np.isclose(total := weights.sum(), [1, 100], rtol=WEIGHT_ROUNDING).any():
        raise InputError(
            f"the weights of its {len(weights)} paths with numbers add up to {total:g}; make that 1, or 100%"
        )
    return np.asarray(weights / total)


def _read_table(table: pd.DataFrame) -> Forecast:
    if len(gaps := np.argwhere(~np.isfinite(table.to_numpy()))):
        row, column = gaps[0]
        raise InputError(f"{table.columns[column]!r} has no value at {table.index[row]:%Y-%m-%d %H:%M}")
    headers = [WEIGHT.sub("", str(header)) for header in table.columns]
    if all(map(PATH_NUMBER.search, headers)):
        names = np.array([PATH_NUMBER.sub("", header).removeprefix("'") for header in headers])
        series = {name: table.loc[:, names == name] for name in dict.fromkeys(names.tolist())}
        weights, *others = map(_read_weights, series.values())
        if not all(np.array_equal(np.asarray(weights), np.asarray(other)) for other in others):
            raise InputError("its series have different weights; give each path one weight in all of them")
        forecast = Forecast.from_paths(series, weights)
    else:
        if {"mean", "sd"} <= {header.rpartition(" ")[2] for header in headers}:
            raise InputError(
                "holds means and standard deviations, not paths; give forecast.json or paths.csv"
            )
        named = (
            units.find_unit(text, units.M3H_PER_FLOW_UNIT) or units.find_foreign_unit(text)
            for text in headers
        )
        if len(found := set(filter(None, named))) > 1:
            raise InputError("its paths are in different units; give them all in one")
        unit = next(iter(found), None)
        forecast = Forecast.from_paths({f"flow ({unit})" if unit else "flow": table}, _read_weights(table))
    return replace(forecast, notes=(*table.attrs["notes"], *forecast.notes))


def _choose_series(forecast: Forecast, columns: Mapping[str, str] | str | None) -> dict[str, int]:
    """Each kept series' new name and old place."""
    if columns is None:
        return {name: index for index, name in enumerate(forecast.names)}
    chosen = {}
    for name, part in ({columns: columns} if isinstance(columns, str) else columns).items():
        if len(found := find_matches(forecast.names, part)) != 1:
            raise InputError(
                f"{part!r} should be a unique part of one of its series, {quote_names(forecast.names)}"
            )
        chosen[name] = found[0]
    return chosen


def _convert_to_m3h(forecast: Forecast, chosen: dict[str, int], unit: str | None, source: str) -> Forecast:
    factors = []
    notes = list(forecast.notes)
    steps = len(forecast.time)
    known = units.M3H_PER_FLOW_UNIT
    for name in (forecast.names[index] for index in chosen.values()):
        found = units.parse_stated_unit(unit, known) if unit else units.find_unit(name, known)
        if found is None and (foreign := units.find_foreign_unit(name) or units.find_unknown_label(name, ())):
            raise InputError(
                f"{name!r} is in {foreign}, which is no unit of flow; settle it with {name_option('--flow-unit')}"
            )
        if found is None:
            notes.append(
                f"{source}: {name!r} names no unit, so m3/h is assumed; {name_option('--flow-unit')} changes that."
            )
        factors.append(known[found or "m3/h"])
    kept = np.concatenate([index * steps + np.arange(steps) for index in chosen.values()])
    scale = np.repeat(factors, steps)
    law = forecast.distribution
    if isinstance(law, EnsembleForecast):
        law = EnsembleForecast(law.members[:, kept] * scale, weights=law.weights)
    else:
        law = GaussianForecast(
            law.mean[kept] * scale, law.covariance[np.ix_(kept, kept)] * np.outer(scale, scale)
        )
    return replace(forecast, names=tuple(chosen), distribution=law, notes=tuple(notes))


def read_forecast(
    path: str | PathLike[str],
    columns: Mapping[str, str] | str | None = None,
    *,
    timezone: str = "UTC",
    unit: str | None = None,
    decimal: str | None = None,
    day_first: bool | None = None,
    zone: str | None = None,
    sheet: str | None = None,
    encoding: str | None = None,
) -> Forecast:
    """Read a forecast of flows that was made elsewhere, or saved earlier.

    Args:
        path: A .json file with a mean and a covariance, or a table with a time column and a column a sample path.
        columns: A unique part of a series' name, or a mapping from flow ids to such parts. None takes all.
        timezone: The zone of times that name none.
        unit: Such as "L/s", if the series' names do not give it.
        decimal: The decimal mark, "." or ",", if the numbers leave it unclear.
        day_first: Whether 01/02 is the first of February, if the dates leave it unclear.
        zone: The label of the rows to keep, where several series are interleaved.
        sheet: The sheet of a workbook, if several fit.
        encoding: The file's, if it cannot be told from its text.

    Returns:
        The forecast in m3/h.

    Raises:
        InputError: If the file cannot be read, or can be read in more ways than one.
    """
    path = Path(path)
    try:
        if is_result(path):
            forecast = _read_json(path, timezone, day_first)
        else:
            marks = {"decimal": decimal, "zone": zone, "sheet": sheet, "encoding": encoding}
            forecast = _read_table(read_columns(path, timezone=timezone, day_first=day_first, **marks))
        return _convert_to_m3h(forecast, _choose_series(forecast, columns), unit, path.name)
    except InputError as error:
        raise error if str(error).startswith(str(path)) else InputError(f"{path}: {error}") from None
