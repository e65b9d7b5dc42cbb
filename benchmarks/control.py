"""Controllers in closed loop: python -m benchmarks.control [PART ...]

backtests     a sewage station with two sizes of storage, and a supply tank, on measured flows and prices
other-days    the same on other days and another district, where the controllers' settings were chosen
stated-tank   Monte Carlo on the sewage paper's stated tank, in 5-minute steps
timing        the 90-day mpc backtest, as a fresh process
"""

import sys
from collections.abc import Callable
from pathlib import Path
from typing import Any

import stochopt
from benchmarks.common import data_folder, run_measured, save_results

DENMARK = "Europe/Copenhagen"
ITALY = "Europe/Rome"
INFLOW = Path("series/dhi_wwtp_inflow/wwtp.csv")
PRICES_2024 = Path("series/prices_smard/Gro_handelspreise_202401010000_202501010000_Stunde.csv")
WEST_DENMARK = "Dänemark 1"


def sewage(
    start: str, days: int, storage_m3: float, controllers: list[str] | None = None
) -> stochopt.Backtest:
    case = stochopt.load("town-sewage-station").starting(start, DENMARK)
    table = case.tanks[0].level_m_volume_m3
    assert table
    scaled = [(level_m, volume_m3 * storage_m3 / table[-1][1]) for level_m, volume_m3 in table]
    return stochopt.backtest(
        case.changed(tanks=[case.tanks[0].changed(level_m_volume_m3=scaled)]),
        controllers,
        history=stochopt.read_flows(data_folder() / INFLOW, "flow", timezone=DENMARK),
        prices=stochopt.read_prices(data_folder() / PRICES_2024, WEST_DENMARK, timezone=DENMARK),
        days=days,
    )


def supply(start: str, days: int, district: int, controllers: list[str] | None = None) -> stochopt.Backtest:
    """The demand is scaled, by its mean before the start, to that for which the case is sized."""
    case = stochopt.load("district-tank").starting(start, ITALY)
    demand = stochopt.read_flows(
        data_folder() / "series/bwdf/InflowData.xlsx", f"DMA {district} ", timezone=ITALY
    )
    prices = stochopt.read_prices(
        data_folder() / "series/prices_energinet/Elspotprices.csv", "EUR", zone="DK1", timezone=DENMARK
    )
    history = demand * 280 / demand[demand.index < case.horizon.time_at(0)].mean()
    return stochopt.backtest(case, controllers, history=history, prices=prices, days=days)


def _untimed(summary: dict[str, Any]) -> dict[str, Any]:
    """Without the controllers' seconds, so that these long parts may share the machine."""
    for got in summary["controllers"].values():
        del got["seconds"]
    return summary


def figures(found: stochopt.Backtest) -> dict[str, Any]:
    """With each controller's share of the saving of foresight, and of the days on which that keeps the limits."""
    controllers = _untimed(found.summary())["controllers"]
    within = found.within_limits
    for name, got in controllers.items():
        got["share_of_saving"] = got["saving"] / controllers["foresight"]["saving"]
        got["share_of_days"] = float(within[name][within["foresight"] == 1].mean())
    print(found.table.drop(columns=["peak_kw", "days"]).round(2).to_string(header=False))
    print(
        {
            name: (round(got["share_of_saving"], 3), round(got["share_of_days"], 3))
            for name, got in controllers.items()
        }
    )
    return {"controllers": controllers, "notes": found.notes}


def _backtests(sewage_start: str, supply_start: str, district: int) -> dict[str, Any]:
    return {
        "sewage, 80,000 m3": figures(sewage(sewage_start, 90, 80_000)),
        "sewage, 20,000 m3": figures(sewage(sewage_start, 90, 20_000)),
        "supply": figures(supply(supply_start, 180, district)),
    }


def stated_tank() -> dict[str, Any]:
    case = stochopt.load("sewage-station-stated-tank")
    found = stochopt.validate_controllers(case, ["threshold", "open-loop", "mpc", "policy"], samples=400)
    print(
        found.table.T.to_string(),
        *(f"{k}: {v.individual}, {v.joint}" for k, v in found.validation.items()),
        sep="\n",
    )
    return _untimed(found.summary())


def timing() -> dict[str, Any]:
    flags = ["--history", data_folder() / INFLOW, "--column", "flow", "--prices", data_folder() / PRICES_2024]
    flags += [
        "--price-column",
        WEST_DENMARK,
        "--timezone",
        DENMARK,
        "--start",
        "2024-03-01",
        "--controller",
        "mpc",
    ]
    command = ["-m", "stochopt", "backtest", "town-sewage-station", "--json", *map(str, flags), "--days"]
    run_measured(*command, "1")  # so that nothing is left to compile
    found, _ = run_measured(*command, "90")
    print(timed := {key: found[key] for key in ("wall_s", "peak_mb")})
    return timed


PARTS: dict[str, Callable[[], dict[str, Any]]] = {
    "backtests": lambda: _backtests("2024-03-01", "2022-07-01", 5),
    "other-days": lambda: _backtests("2024-08-01", "2021-06-01", 8),
    "stated-tank": stated_tank,
    "timing": timing,
}

if __name__ == "__main__":
    for part in sys.argv[1:] or PARTS:
        save_results(f"control-{part}", PARTS[part]())
