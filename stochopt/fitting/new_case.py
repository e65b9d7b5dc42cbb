"""A first case for a station that has only its log: a wet well, and pumps that lift through one main to an outlet."""

from typing import Any

import numpy as np
import pandas as pd

from formulations.common.errors import InputError
from formulations.common.spelling import name_option
from formulations.curves.logged import fit_rising_main
from formulations.pumping.case.case import Case
from formulations.pumping.hydraulics.network import Network
from stochopt.evaluation.logged import find_starting_levels_m
from stochopt.io.station_log import StationLog

SPEED_QUANTILES = (0.02, 0.98)
FEWEST_ROWS = 3  # with so many pumps at once, to show that the station runs them
STRAY_CHANGES = 5.0  # a level this many large changes away from its neighbours is the gauge's fault


def _find_logged_range_m(level_m: pd.Series, table: list[list[float]]) -> tuple[float, float]:
    """In whole centimetres, within the table of volumes."""
    off_m = (level_m - level_m.rolling(5, center=True, min_periods=1).median()).abs()
    sound_m = level_m[off_m <= STRAY_CHANGES * level_m.diff().abs().quantile(0.9)].clip(
        table[0][0], table[-1][0]
    )
    low_m, high_m = (
        np.ceil(round(100 * sound_m.min(), 6)) / 100,
        np.floor(round(100 * sound_m.max(), 6)) / 100,
    )
    if not low_m < high_m:
        raise InputError(
            f"the log's levels, {level_m.min():g} to {level_m.max():g} m, leave no range within those of the volumes, "
            f"{table[0][0]:g} to {table[-1][0]:g} m; check that both have the same unit and datum"
        )
    return float(low_m), float(high_m)


def _with_rising_main(case: Case, log: StationLog, outlet_head_m: float, notes: list[str]) -> Case:
    """With no more pumps at once than the log shows. If those are several, their flows show their main."""
    running = log.whole_runs.sum(axis=1)
    most = (
        max((int(count) for count in running.unique() if (running >= count).sum() >= FEWEST_ROWS), default=1)
        or 1
    )
    if most < len(case.pumps):
        limit = {"weights": {pump.id: 1 for pump in case.pumps}, "at_most": most}
        case = case.changed(rules={"conditions": [limit]})
        notes.append(
            f"The log never has more than {most} running at once, so rules.conditions allows no more."
        )
    if most == 1:
        notes.append(
            "With one pump at a time the rising main cannot be told apart, so the curves include its loss."
        )
        return case
    edges_m, _ = find_starting_levels_m(Network(case), log)
    static_m = outlet_head_m - (edges_m[:-1] + edges_m[1:]) / 2
    flow_m3s = log.flow_m3h.where(log.running, 0.0).to_numpy() / 3600
    rows = log.steady.to_numpy() & np.isfinite(static_m + flow_m3s.sum(axis=1))
    resistance_s2_m5 = float(
        f"{fit_rising_main(static_m[rows], flow_m3s[rows], log.speed.to_numpy()[rows]):.4g}"
    )
    if not resistance_s2_m5:
        return case
    notes.append(
        f"From the rows with several pumps, their rising main has a resistance of {resistance_s2_m5:g} s2/m5."
    )
    return case.changed(
        junctions=[{"id": "manifold"}],
        pipes=[
            {"id": "main", "from_node": "manifold", "to_node": "outlet", "resistance_s2_m5": resistance_s2_m5}
        ],
        pumps=[pump.changed(to_node="manifold") for pump in case.pumps],
    )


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
    low_m, high_m = _find_logged_range_m(log.level_m, table)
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
        f"The new case keeps to what the log shows: levels from {low_m:g} to {high_m:g} m, speeds from {least:g} to "
        f"{most:g}, and its mean day of inflow. Widen those where the station allows it, and add its prices and rules."
    )
    case = Case.from_keys(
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
    return _with_rising_main(case, log, outlet_head_m, notes)
