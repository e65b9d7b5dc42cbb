"""Utility networks on trigger levels, for months beside their own controls.

    python -m benchmarks.utilities [months] [backtest] [solvers]

It needs the public data and the `bench` extra. An independent referee runs each plan.inp beside its file.
"""

import re
import sys
import tempfile
import time
from collections.abc import Callable, Iterator
from functools import partial
from pathlib import Path
from typing import Any

import stochopt
from benchmarks.common import data_folder, find_referee, run_measured, save_results
from benchmarks.control import DENMARK, ITALY
from benchmarks.epanet import BANDS, network_file
from formulations.common.compiled import map_in_parallel
from formulations.pumping.epanet.library import VARIABLE, find_installed_libraries

Row = dict[str, Any]
# The network, the time limit and alpha.
RUNS = (
    ("L-TOWN", 60, 0.97),
    ("ky4", 60, 0.97),
    ("Net6", 300, 0.97),
    ("C-Town", 60, 0.97),
    ("C-Town", 60, 0.9),
    ("ky14", 20, 0.97),
    ("MICROPOLIS_v1", 60, 0.97),
    ("BWSN_Network_1", 20, 0.97),
    ("BWSN_Network_2", 60, 0.97),
)
REFEREE_SEEDS = ("101", "102")
DEMAND_FACTOR = 8.5  # brings the district's mean demand to Net3's
MANUAL = Path(__file__).parents[1] / "docs/extending.md"


def _find_file(name: str) -> Path:
    return (
        network_file(name) if name == "C-Town" else data_folder() / f"benchmarks/utility_networks/{name}.inp"
    )


def months() -> Iterator[Row]:
    """On the EPANET library of a plain installation."""
    referee = str(find_referee("weeks"))
    plain = {VARIABLE: str(find_installed_libraries()["epyt"])}
    for name, limit_s, alpha in RUNS:
        path = str(_find_file(name))
        with tempfile.TemporaryDirectory() as out:
            flags = (
                "--solver",
                "triggers",
                "--time-limit",
                str(limit_s),
                "--alpha",
                str(alpha),
                "--json",
                "--out",
                out,
            )
            result = run_measured("-m", "stochopt", "solve", path, "--days", "1", *BANDS, *flags, **plain)[0]
            command = "-B", referee, path, f"{out}/plan.inp"
            judged = [own for own, *_ in map_in_parallel(partial(run_measured, *command), REFEREE_SEEDS)]
        found = result["long_run"]
        yield {
            "network": name,
            "time_limit_s": limit_s,
            "alpha": alpha,
            "has_table": bool(result["triggers"]),
            **{key: result[key] for key in ("status", "wall_s", "peak_mb")},
            **{key: found[key] for key in ("saving", "days", "days_in_service", "baseline_days_in_service")},
            "referee": [{key: own[key] for key in own if key not in ("wall_s", "peak_mb")} for own in judged],
        }


def backtest() -> Iterator[Row]:
    began_s = time.perf_counter()
    history = stochopt.read_flows(data_folder() / "series/bwdf/InflowData.xlsx", "DMA 5 ", timezone=ITALY)
    prices = stochopt.read_prices(
        data_folder() / "series/prices_energinet/Elspotprices.csv", "EUR", zone="DK1", timezone=DENMARK
    )
    case = stochopt.load(network_file("Net3")).lasting(1).starting("2022-07-01", ITALY)
    found = stochopt.backtest(case, history=DEMAND_FACTOR * history, prices=prices, days=30)
    for name, figures in found.summary()["controllers"].items():
        yield {"controller": name, "wall_s": round(time.perf_counter() - began_s, 1)} | figures


def solvers() -> Iterator[Row]:
    names: dict[str, Any] = {}
    exec(re.findall(r"```python\n(.*?)```", MANUAL.read_text("utf-8"), re.DOTALL)[0], names)
    case = stochopt.load(network_file("van Zyl"))
    case = case.changed(rules=case.rules.changed(full_tank="forbidden"))
    found = stochopt.compare(case, ["bnb", "milp", "nlp", "minlp", names["Evolution"]()], time_limit_s=10)
    for name, plan in found.plans.items():
        assert isinstance(plan, stochopt.Plan)
        yield {
            "solver": name,
            "status": plan.status,
            "epanet_cost": plan.epanet and plan.epanet.cost,
            "seconds": plan.seconds,
        }


def main() -> None:
    parts: dict[str, Callable[[], Iterator[Row]]] = {
        part.__name__: part for part in (months, backtest, solvers)
    }
    for name in sys.argv[1:] or parts:
        rows = []
        for row in parts[name]():
            print(row, flush=True)
            rows.append(row)
        save_results(f"utilities-{name}", rows)


if __name__ == "__main__":
    main()
