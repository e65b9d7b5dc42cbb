"""Fitting a pump, pipe, valve or station to measurements."""

import math
from collections.abc import Mapping
from os import PathLike
from pathlib import Path
from typing import Literal

import pandas as pd

from formulations.common.errors import InputError
from formulations.common.spelling import name_option
from stochopt.fitting.fitter import Fitter
from stochopt.fitting.operating_points import PointsRequest, convert_to_cells, name_column_option, read_points
from stochopt.fitting.result import Fit
from stochopt.io.tables.cells import read_sheets

_QUANTITIES = {
    "pump": ("flow", "head", "power", "efficiency", "speed"),
    "pipe": ("flow", "head"),
    "valve": ("flow", "head", "opening"),
    "station": ("flow", "power"),
}
MAX_FLOW_RELATIVE_SD = 0.2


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
    """Fit the curves of a pump, pipe, valve or station to measurements, by errors-in-variables maximum likelihood.

    Args:
        kind: "pump", "pipe", "valve" or "station".
        measurements: A table or a file, with a row an operating point.
        columns: A part of each quantity's header, where the headers leave it unclear. The quantities are flow,
            head, power, efficiency, speed and opening. An empty name leaves one out.
        units: Each quantity's unit, where its header does not name it.
        flow_relative_sd: The flow meter's standard deviation, as a share of its reading.
        flow_sd_m3h: A constant part that adds to that.
        rated_speed: What the column of speeds shows at speed 1, such as 50 for Hz.
        period_hours: The time that a row of volumes or energies covers.
        linear: Makes a head loss proportional to the flow rather than to its square.
        decimal: The file's decimal mark, "." or ",", if the numbers leave it unclear.
        zone: The label of the rows to keep, where those of several pumps are interleaved.
        sheet: The sheet of a workbook, if several hold numbers.
        encoding: The file's, if it cannot be told from its text.

    Returns:
        The curves with their covariance, and the keys that put them into a case.

    Raises:
        InputError: If an argument is wrong, or the points cannot give a curve.

    Examples:
        >>> import pandas as pd, stochopt
        >>> points = pd.DataFrame({"flow (m3/h)": [100, 200, 300, 400], "head (m)": [1.0, 4.1, 8.9, 16.1]})
        >>> round(stochopt.fit("pipe", points).keys["resistance_s2_m5"], -2)
        1300.0
    """
    if kind not in _QUANTITIES:
        raise InputError(f"cannot fit {kind!r}; choose one of {', '.join(_QUANTITIES)}")
    if not 0 <= flow_relative_sd <= MAX_FLOW_RELATIVE_SD:
        raise InputError(
            f"{name_option('--flow-relative-sd')} should be a share from 0 to {MAX_FLOW_RELATIVE_SD}, such as 0.02"
        )
    if not 0 <= flow_sd_m3h < math.inf:
        raise InputError(f"{name_option('--flow-sd-m3h')} should be zero or more")
    for option, value in (
        (name_option("--rated-speed"), rated_speed),
        (name_option("--period-hours"), period_hours),
    ):
        if value is not None and not 1e-6 < value < 1e6:
            raise InputError(f"{option} should be above zero and below a million")
    if linear and kind not in ("pipe", "valve"):
        raise InputError(f"{name_option('--linear')} applies to pipes and valves only")

    if isinstance(measurements, pd.DataFrame):
        sheets = [convert_to_cells(measurements)]
    else:
        sheets = read_sheets(Path(measurements), sheet, encoding)
    reading = PointsRequest(columns or {}, units or {}, rated_speed, period_hours, decimal, zone)
    table, notes = read_points(sheets, _QUANTITIES[kind], reading)
    try:
        if rated_speed and "speed" not in table:
            raise InputError(
                f"{name_option('--rated-speed')} needs a pump's column of speeds; name it with "
                f"{name_column_option('speed')}NAME"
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
