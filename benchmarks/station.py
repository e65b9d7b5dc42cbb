"""Helsinki's sewage tunnel: its model against its log, and controllers against its operators.

    python -m benchmarks.station [replay] [backtest] [week]

It needs the public data. `week` tries forecasts from seven days of history on other measured flows.
"""

import sys
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

import stochopt
from benchmarks.common import data_folder, save_results
from benchmarks.control import DENMARK, INFLOW, ITALY

Row = dict[str, Any]
CASE = Path(__file__).parent / "cases/helsinki-tunnel.toml"
LOG = "series/helsinki_tunnel/Hackathon_HSY_data.xlsx"
FIRST_FRESH_DAY = "2024-11-22"
ALPHA = 0.97


def _load() -> tuple[stochopt.Case, stochopt.StationLog]:
    case = stochopt.load(CASE).starting(FIRST_FRESH_DAY)
    return case, stochopt.read_log(data_folder() / LOG, timezone=case.horizon.timezone)


def replay() -> Iterator[Row]:
    yield from stochopt.check_log(*_load()).summary()["days"]


def backtest() -> Iterator[Row]:
    case, log = _load()
    for column in ("normal", "high"):
        prices = stochopt.read_prices(
            data_folder() / LOG, column, unit="ct/kWh", timezone=case.horizon.timezone
        )
        found = stochopt.backtest(case, ["foresight", "mpc"], recorded=log, prices=prices)
        cost = found.table["cost"]
        for name, figures in found.summary()["controllers"].items():
            figures["cost_share"] = cost[name] / cost["recorded"]
            figures["highest_level_m"] = figures["highest_level_m"]["tunnel"]
            yield {"prices": column, "controller": name} | figures


def _measure_coverage(flow_m3h: pd.Series) -> Row:
    """The share of days on which the day's volume stayed within each of its quantiles for alpha."""
    held = []
    hourly = flow_m3h.resample("h").mean()
    for start in hourly.index[24 * 7 : -24 : 24 * 3 + 5]:
        place = int(hourly.index.searchsorted(start))
        past, actual = np.split(hourly.to_numpy()[place - 24 * 7 : place + 24], [24 * 7])
        if np.isfinite(past).mean() > 0.95 and np.isfinite(actual).all():
            forecast = stochopt.forecast(hourly.iloc[place - 24 * 7 : place], start=start.to_pydatetime())
            low, high = np.quantile(forecast.paths(1_000).sum(axis=1), [1 - ALPHA, ALPHA])
            held.append((actual.sum() >= low, actual.sum() <= high))
    return {"days": len(held)} | dict(zip(("lower", "upper"), np.mean(held, axis=0).tolist(), strict=True))


def week() -> Iterator[Row]:
    demands = stochopt.read_columns(data_folder() / "series/bwdf/InflowData.xlsx", timezone=ITALY)
    for name in demands.columns:
        yield {"series": name} | _measure_coverage(demands[name])
    yield {"series": "sewage"} | _measure_coverage(
        stochopt.read_flows(data_folder() / INFLOW, "flow", timezone=DENMARK)
    )


def main() -> None:
    parts = {part.__name__: part for part in (replay, backtest, week)}
    for name in sys.argv[1:] or parts:
        rows = []
        for row in parts[name]():
            print(row, flush=True)
            rows.append(row)
        save_results(f"station-{name}", rows)


if __name__ == "__main__":
    main()
