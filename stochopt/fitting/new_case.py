"""A first case for a station that has only its log: a wet well, and pumps in parallel that lift to an outlet."""

from typing import Any

import numpy as np
import pandas as pd

from formulations.common.errors import InputError
from formulations.common.spelling import name_option
from formulations.pumping.case.case import Case
from stochopt.io.station_log import StationLog

SPEED_QUANTILES = (0.02, 1.0)


def draft_case(
    log: StationLog, table: list[list[float]] | None, outlet_head_m: float | None, notes: list[str]
) -> Case:
    """Its pumps' curves have yet to be fitted."""
    if not isinstance(log, StationLog):
        raise InputError("give a StationLog; stochopt.read_log reads one")
    if table is None or outlet_head_m is None:
        needed = f"{name_option('--volumes')} and {name_option('--outlet-head', '`outlet_head_m`')}"
        raise InputError(
            f"a new case needs {needed}; or give the station's case with {name_option('--case')}"
        )
    low_m = table[0][0]
    high_m = min(float(np.ceil(10 * log.level_m.max()) / 10), table[-1][0])
    if not outlet_head_m > high_m:
        raise InputError(f"the outlet should lie above the log's highest level, {high_m:g} m")
    speeds = log.speed.where(log.whole_runs).to_numpy()
    least, most = (
        np.nanquantile(speeds, SPEED_QUANTILES).round(2).tolist() if np.isfinite(speeds).any() else (1, 1)
    )
    pump: dict[str, Any] = {"from_node": "well", "to_node": "outlet", "min_speed": least, "max_speed": most}
    pump |= {"head_m_by_flow_m3s": [1, 0, -1], "power_kw_by_flow_m3s": [1]}
    inflow_m3h = log.flow_m3h.sum(axis=1) if log.inflow_m3h is None else log.inflow_m3h
    times = pd.DatetimeIndex(inflow_m3h.index)
    daily = inflow_m3h.groupby(times.hour).mean().reindex(range(24)).fillna(inflow_m3h.mean()).round(1)
    tank = {"id": "well", "level_m_volume_m3": table, "min_level_m": low_m, "max_level_m": high_m}
    tank |= {
        "initial_level_m": float(np.clip(log.level_m.median().round(2), low_m, high_m)),
        "final_level": "at_most_initial",
    }
    notes.append(
        f"The new case keeps to what the log shows: levels up to {high_m:g} m, speeds from {least:g} to {most:g}, and "
        "its mean day of inflow. Add the station's own prices and rules."
    )
    return Case.from_keys(
        {
            "name": log.source.rpartition(".")[0] or "station",
            "horizon": {"timezone": str(times.tz)},
            "tariff": {"price_per_kwh": 0.0},
            "sources": [{"id": "outlet", "head_m": outlet_head_m}],
            "tanks": [tank],
            "pumps": [pump | {"id": name} for name in log.power_kw],
            "inflows": [{"id": "inflow", "node": "well", "flow_m3h": {"daily": daily.tolist()}}],
        }
    )
