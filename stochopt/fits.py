"""Fitting a pump, pipe, valve or station to measurements."""

import math
from collections.abc import Mapping
from os import PathLike
from pathlib import Path
from typing import Literal

import pandas as pd

from formulations.errors import InputError
from stochopt.fitted import Fit
from stochopt.fitter import Fitter
from stochopt.io.operating_points import Reading, cells_of, read_points
from stochopt.io.tables import read_sheets

_QUANTITIES = {
    "pump": ("flow", "head", "power", "efficiency", "speed"),
    "pipe": ("flow", "head"),
    "valve": ("flow", "head", "opening"),
    "station": ("flow", "power"),
}
MOST_FLOW_RELATIVE_SD = 0.2


def fit(
    kind: Literal["pump", "pipe", "valve", "station"],
    measurements: str | PathLike[str] | pd.DataFrame,
    *,
    columns: Mapping[str, str] | None = None,
    units: Mapping[str, str] | None = None,
    flow_relative_sd: float = 0.0,
    flow_sd_m3h: float = 0.0,
    rated_speed: float | None = None,
    period_hours: float | None = None,
    linear: bool = False,
    decimal: str | None = None,
    zone: str | None = None,
    sheet: str | None = None,
    encoding: str | None = None,
) -> Fit:
    """Maximum-likelihood curves, with their covariance, from a file or a table with a row a point.

    `columns` and `units` say, by quantity (flow, head, power, efficiency, speed, opening), what the headers do
    not; an empty name leaves a quantity out. The flow meter's error is `flow_relative_sd` of the reading plus
    `flow_sd_m3h`. `period_hours` is the time that a row of volumes or energies covers. `linear` makes a loss
    proportional to the flow rather than to its square.
    """
    if kind not in _QUANTITIES:
        raise InputError(f"cannot fit {kind!r}; choose one of {', '.join(_QUANTITIES)}")
    if not 0 <= flow_relative_sd <= MOST_FLOW_RELATIVE_SD:
        raise InputError(
            f"--flow-relative-sd should be a share from 0 to {MOST_FLOW_RELATIVE_SD}, such as 0.02"
        )
    if not 0 <= flow_sd_m3h < math.inf:
        raise InputError("--flow-sd-m3h should be zero or more")
    for flag, value in (("--rated-speed", rated_speed), ("--period-hours", period_hours)):
        if value is not None and not 1e-6 < value < 1e6:
            raise InputError(f"{flag} should be above zero and below a million")
    if linear and kind not in ("pipe", "valve"):
        raise InputError("--linear applies to pipes and valves only")

    if isinstance(measurements, pd.DataFrame):
        sheets = [cells_of(measurements)]
    else:
        sheets = read_sheets(Path(measurements), sheet, encoding)
    reading = Reading(columns or {}, units or {}, rated_speed, period_hours, decimal, zone)
    table, notes = read_points(sheets, _QUANTITIES[kind], reading)
    try:
        if rated_speed and "speed" not in table:
            raise InputError(
                "--rated-speed needs a pump's column of speeds; name it with --column speed=NAME"
            )
        fitter = Fitter(table, flow_relative_sd, flow_sd_m3h, notes)
        if kind == "pump":
            fitter.fit_pump()
        elif kind == "station":
            fitter.fit_station()
        else:
            fitter.fit_resistance(linear, is_valve=kind == "valve")
        return fitter.result(kind)
    except InputError as error:
        raise InputError(f"{sheets[0].path}: {error}") from None
