"""The rows of a suite, and the performance profiles of Dolan and Moré (2002) made from them."""

import json
from collections.abc import Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from stochopt.bench.process import ESTIMATES, FIGURES, INTERVALS
from stochopt.reports.result import Result

if TYPE_CHECKING:
    from matplotlib.figure import Figure

GOOD_ENOUGH = 0.01  # of the best cost
MIN_S = 0.01
INSTANCE = ["case", "alpha", "seed"]
_NUMBERS = [*FIGURES, *ESTIMATES, *INTERVALS, "wall_s", "peak_mb", "published_cost"]


def _take_sound_costs(table: pd.DataFrame) -> pd.Series:
    """Those of the plans that hold."""
    return table["cost"].where(table["status"].isin(["optimal", "feasible"]) & table["holds"].ne(False))


class SuiteResult(Result):
    """The runs of a benchmark suite, as `run_suite` returns them.

    A run's status is that of `solve`, or "refused", "crashed" or "timed_out".

    Attributes:
        name: The suite's.
        folder: Where its files are.
        notes: Which rows are from before, and whether they can be compared.
    """

    def __init__(self, name: str, rows: list[dict[str, Any]], folder: Path, notes: Sequence[str]) -> None:
        self.name = name
        self.folder = folder
        self._rows = rows
        origins = {(row["machine"], row["versions"]["stochopt"], row["workers"]) for row in rows}
        self.notes = tuple(notes)
        if len(origins) > 1:
            self.notes += (
                "The rows differ in their machine, version or jobs, so compare their times with care.",
            )

    def __repr__(self) -> str:
        return f"SuiteResult({self.name!r}, rows={len(self._rows)})"

    def _make_card(self) -> dict[str, Any]:
        return {"title": f"The suite {self.name}", "table": self.table}

    @property
    def table(self) -> pd.DataFrame:
        """A row a run, in the suite's order."""
        table = pd.json_normalize(self._rows).drop(
            columns=["format_version", "schedule", "improvements"], errors="ignore"
        )
        table = table.reindex(columns=list(dict.fromkeys([*table, *_NUMBERS])))
        return table.astype(dict.fromkeys(_NUMBERS, float) | {"alpha": str})

    @property
    def ratios(self) -> pd.DataFrame:
        """For each run, `cost_excess` over the instance's best as a share, and `time_ratio` to its fastest.

        A run counts if it has a plan that holds, or proves that there is none; for the time, its cost must also be
        within 1% of the best. Any other run is infinitely far off.
        """
        table = self.table

        def least(values: pd.Series) -> pd.Series:
            return values.groupby([table[key] for key in INSTANCE]).transform("min")

        cost = _take_sound_costs(table)
        excess = ((cost - least(cost)) / least(cost).abs().clip(lower=1e-9)).fillna(np.inf)
        excess[(table["status"] == "infeasible") & least(cost).isna()] = 0.0
        seconds = table["seconds"].clip(lower=MIN_S).where(excess <= GOOD_ENOUGH)
        return table[[*INSTANCE, "solver"]].assign(
            cost_excess=excess, time_ratio=(seconds / least(seconds)).fillna(np.inf)
        )

    @property
    def over_seeds(self) -> pd.DataFrame:
        """A row for each case, alpha and solver, with means and sample standard deviations over the seeds.

        Costs are those of the `plans` that hold. `gap_to_best` is the share by which their mean exceeds the least cost
        of any run of that case and alpha.
        """
        table = self.table
        table["cost"] = _take_sound_costs(table)
        table["best"] = table.groupby(INSTANCE[:2])["cost"].transform("min")
        figures = table.groupby([*INSTANCE[:2], "solver"], sort=False).agg(
            runs=("seed", "size"),
            plans=("cost", "count"),
            cost_mean=("cost", "mean"),
            cost_sd=("cost", "std"),
            cost_least=("cost", "min"),
            best=("best", "first"),
            seconds_mean=("seconds", "mean"),
            seconds_sd=("seconds", "std"),
        )
        best = figures.pop("best")
        return figures.assign(
            gap_to_best=(figures["cost_mean"] - best) / best.abs().clip(lower=1e-9)
        ).reset_index()

    @property
    def curves(self) -> pd.DataFrame:
        """A row for each better plan of each run that ended with one that holds: its `seconds` and `cost`."""
        sound = _take_sound_costs(self.table).notna()
        points = [
            (row["case"], str(row["alpha"]), row["seed"], row["solver"], *point)
            for row, counts in zip(self._rows, sound, strict=True)
            if counts
            for point in row.get("improvements") or [(row["seconds"], row["cost"])]
        ]
        return pd.DataFrame(points, columns=[*INSTANCE, "solver", "seconds", "cost"])

    def summary(self) -> dict[str, Any]:
        """Summarise the result as the JSON object that the command line prints."""
        rows = [{key: value for key, value in row.items() if key != "schedule"} for row in self._rows]
        over_seeds = json.loads(self.over_seeds.to_json(orient="records", double_precision=15))
        return {
            "suite": self.name,
            "folder": str(self.folder),
            "rows": rows,
            "over_seeds": over_seeds,
            "notes": list(self.notes),
        }

    @property
    def schedules(self) -> dict[str, str]:
        """The text of each schedule.csv by its row's key, if the suite keeps them."""
        return {row["key"]: row["schedule"] for row in self._rows if "schedule" in row}

    def plot(self) -> "Figure":
        """Draw the performance profiles in time and in cost, and return the Matplotlib figure."""
        from stochopt.bench.curves import plot_profiles

        return plot_profiles(self.name, self.ratios, INSTANCE)

    def plot_curves(self) -> "Figure":
        """Draw each solver's best cost against time, a panel a case, and return the Matplotlib figure."""
        from stochopt.bench.curves import plot_curves

        return plot_curves(self.name, self.curves, MIN_S)

    def plot_reliability(self) -> "Figure":
        """Draw expected cost against reliability, with their intervals, and return the Matplotlib figure."""
        from stochopt.bench.curves import plot_reliability

        return plot_reliability(self.name, self.table.dropna(subset=["reliability", "expected_cost"]))
