"""Utility networks against their own controls: one day, one tariff, and the tanks ending as under those controls.

    python -m benchmarks.utilities [plans] [uncertain] [backtest] [solvers]

It needs the public data and the `bench` extra. An independent referee runs each plan.inp beside its file.
"""

import re
import sys
import tempfile
import time
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any

import stochopt
from benchmarks.common import data_folder, find_referee, run_measured, save_results
from benchmarks.control import DENMARK, ITALY
from benchmarks.epanet import BANDS, network_file
from formulations.pumping.epanet.script import Script

Row = dict[str, Any]
# By network: the time limit of each solver.
TIME_LIMITS_S = {
    "C-Town": {"triggers": 40, "bnb": 40},
    "ky4": {"triggers": 40},
    "L-TOWN": {"triggers": 40},
    "ky14": {"triggers": 10},
    "MICROPOLIS_v1": {"triggers": 30},
    "BWSN_Network_1": {"triggers": 10},
    "BWSN_Network_2": {"triggers": 20},
    "Net6": {"triggers": 240},
}
DEMAND_FACTOR = 8.5  # brings the district's mean demand to Net3's
MANUAL = Path(__file__).parents[1] / "docs/extending.md"


def _find_file(name: str) -> Path:
    return (
        network_file(name) if name == "C-Town" else data_folder() / f"benchmarks/utility_networks/{name}.inp"
    )


def _referee(path: Path) -> Row:
    return run_measured(str(find_referee("inp")), str(path), PYTHONDONTWRITEBYTECODE="1")[0]


def _solve(name: str, solver: str, limit_s: float, out: str, *flags: str) -> Row:
    command = (
        "-m",
        "stochopt",
        "solve",
        str(_find_file(name)),
        "--days",
        "1",
        *BANDS,
        "--final-level",
        "baseline",
    )
    return run_measured(
        *command, "--solver", solver, "--time-limit", str(limit_s), "--json", "--out", out, *flags
    )[0]


def _judge(folder: Path) -> Row:
    """The plan beside its file, which gets the day and the prices and nothing else."""
    script = Script(stochopt.load(folder / "result.json"))
    (folder / "own.inp").write_bytes(script.with_own_controls().encode(script.encoding))
    own, planned = (_referee(folder / name) for name in ("own.inp", "plan.inp"))
    usual_m = own["lowest_pressure"]
    return {
        "referee_cost": planned["cost"],
        "referee_own_cost": own["cost"],
        "saving_pct": 100 * (1 - planned["cost"] / own["cost"]),
        "delivered_share": planned["delivered_m3"] / own["delivered_m3"],
        "more_spilled_m3": planned["spilled_m3"] - own["spilled_m3"],
        "more_warnings": planned["warnings"] - own["warnings"],
        "least_final_gain_m": min(
            planned["tanks"][k]["last"] - tank["last"] for k, tank in own["tanks"].items()
        ),
        "most_pressure_lost_below_20_m": max(
            min(usual_m[j], 20) - m for j, m in planned["lowest_pressure"].items()
        ),
    }


def plans() -> Iterator[Row]:
    for name, limits_s in TIME_LIMITS_S.items():
        for solver, limit_s in limits_s.items():
            with tempfile.TemporaryDirectory() as out:
                result = _solve(name, solver, limit_s, out)
                row = {"network": name} | {
                    key: result[key] for key in ("solver", "status", "wall_s", "peak_mb")
                }
                if result["epanet"]:
                    row |= {"starts": result["epanet"]["starts"], "own_starts": result["baseline"]["starts"]}
                    row |= _judge(Path(out))
            yield row


def uncertain() -> Iterator[Row]:
    for name in ("C-Town", "L-TOWN"):
        with tempfile.TemporaryDirectory() as out:
            result = _solve(name, "triggers", 30, out, "--demand-error", "0.1")
        for operation, key in (("triggers", "validation"), ("own", "baseline_validation")):
            figures = {
                figure: result[key][figure] for figure in ("samples", "holds", "individual", "expected_cost")
            }
            yield {"network": name, "operation": operation, "wall_s": result["wall_s"]} | figures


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
    found = stochopt.compare(
        case, ["bnb", "triggers", "milp", "nlp", "minlp", names["Evolution"]()], time_limit_s=10
    )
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
        part.__name__: part for part in (plans, uncertain, backtest, solvers)
    }
    for name in sys.argv[1:] or parts:
        rows = []
        for row in parts[name]():
            print(row, flush=True)
            rows.append(row)
        save_results(f"utilities-{name}", rows)


if __name__ == "__main__":
    main()
