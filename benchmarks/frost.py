"""Frost protection: Table 4.1 on 8,760 distinct hours and on the bundled months, and the simulated laboratory day.

    python -m benchmarks.frost

Each figure is a whole command in a fresh process, with its start and the reading of its file.
"""

import tempfile
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

import stochopt
from benchmarks.common import run_measured, save_results


def hourly_year(seed: int = 0) -> pd.DataFrame:
    """The bundled monthly means, with a daily swing and days-long spells of weather. Made up, not measured."""
    climate = stochopt.load("frost-protection").climate
    generator = np.random.default_rng(seed)
    time = pd.date_range("2023-01-01", periods=8760, freq="h", name="time")
    month = time.month - 1
    daytime = np.cos(2 * np.pi * (time.hour.to_numpy() - 15) / 24)
    spells = pd.Series(generator.standard_normal(len(time))).ewm(span=96).mean().to_numpy()
    air_c = np.array(climate.air_c)[month] + 4 * daytime + 20 * spells
    share = 1 + 0.12 * daytime + generator.uniform(-0.03, 0.03, len(time))
    return pd.DataFrame({"air °C": air_c, "demand m3/h": np.array(climate.demand_m3h)[month] * share}, time)


def _command(*arguments: str) -> dict[str, Any]:
    return run_measured("-m", "stochopt", *arguments, "--json")[0]


def _table(name: str, *flags: str) -> dict[str, Any]:
    found = _command("solve", "frost-protection", *flags)
    kept = {
        key: found.get(key) for key in ("status", "cost", "gap", "validation", "seconds", "wall_s", "peak_mb")
    }
    rows = [
        {key: row[key] for key in ("row", "status", "cost", "shortfall_c", "ipopt_check")}
        for row in found["combinations"]
    ]
    return {"name": name, **kept, "rows": rows}


def _day(name: str, *flags: str, case: str = "first-lift-rig") -> dict[str, Any]:
    found = _command("simulate", case, *flags)
    kept = {key: found[key] for key in ("seconds", "wall_s", "peak_mb", "controllers", "notes")}
    return {"name": name, **kept}


def main() -> None:
    _command("simulate", "first-lift-rig", "--set", "simulation.horizon.steps=1")  # compiles the kernel
    with tempfile.TemporaryDirectory() as folder:
        hourly_year().to_csv(records := Path(folder, "year.csv"))
        results = [
            _table("8,760 hours", "--records", str(records), "--risk", "none"),
            _table("8,760 hours at 0.97, with Monte Carlo", "--records", str(records)),
            _table("the bundled months", "--risk", "none"),
            _table("the bundled months at 0.97"),
            _day("a day, the proposed controller", "--controller", "proposed"),
            _day(
                "a day, the proposed controller, induction motor",
                "--controller",
                "proposed",
                "--motor",
                "induction",
            ),
            _day("a day, all three controllers"),
            _day("a day, with tuned rivals", "--tune", "--out", folder),
            _day(
                "a day 8 °C colder, with that tuning",
                "--set",
                "simulation.air_wave.mean_c=-8",
                case=str(Path(folder, "simulation.json")),
            ),
        ]
    for result in results:
        print(f"{result['name']:<50}{result['wall_s']:>7.2f} s")
    save_results("frost", results)


if __name__ == "__main__":
    main()
