"""The result of a simulation, and the files that `simulate --out` writes."""

from collections.abc import Mapping, Sequence
from os import PathLike
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from formulations.errors import InputError
from formulations.frost.case import FrostCase
from formulations.frost.rig import Rig
from formulations.frost.thermal import FREEZING_C
from stochopt.io.outputs import write_outputs
from stochopt.simulation.first_lift.loop import Run

if TYPE_CHECKING:
    from matplotlib.figure import Figure

FILE_NAMES = ("simulation.json", "controllers.csv", "traces.csv", "simulation.png")


class Simulation:
    """Made by `simulate`. `case` is the one that ran: with the motor, records and tuning that were asked for."""

    def __init__(
        self, case: FrostCase, rig: Rig, runs: Mapping[str, Run], seconds: float, notes: Sequence[str]
    ) -> None:
        self.case, self.seconds, self.notes = case, seconds, tuple(notes)
        self._rig, self._runs = rig, dict(runs)

    def __repr__(self) -> str:
        return f"Simulation({self.case.name!r}, controllers={list(self._runs)})"

    def _figures(self) -> dict[str, dict[str, Any]]:
        return {
            name: {key: value for key, value in vars(run).items() if key != "trace"}
            for name, run in self._runs.items()
        }

    @property
    def table(self) -> pd.DataFrame:
        """A row a controller."""
        return pd.DataFrame.from_dict(self._figures(), orient="index").rename_axis("controller")

    @property
    def warnings(self) -> list[str]:
        found = []
        for name, run in self._runs.items():
            if run.coldest_water_c <= FREEZING_C:
                found.append(
                    f"Under {name} the water freezes. Ice is not modelled, so what follows is not real."
                )
            if run.unmet_m3 > 1e-3 * run.pumped_m3:
                found.append(
                    f"Under {name} the tank runs dry, and {run.unmet_m3:,.3g} m3 of demand is not met."
                )
        return found

    def trace(self, controller: str) -> pd.DataFrame:
        """A row a step, under the seconds from the start to its end."""
        if controller not in self._runs:
            raise InputError(f"{controller!r} was not simulated; choose from {', '.join(self._runs)}")
        time_s = pd.Index((np.arange(1, self._rig.steps + 1) * self._rig.step_s).round(6), name="time_s")
        return pd.DataFrame(self._runs[controller].trace, time_s)

    def summary(self) -> dict[str, Any]:
        """The object that `--json` prints."""
        rig = self._rig
        return {
            "case": self.case.name,
            "motor": rig.motor.model,
            "start": rig.horizon.label(0),
            "hours": rig.steps * rig.step_s / 3600,
            "critical_c": round(rig.control.critical_c, 9),
            "seconds": self.seconds,
            "controllers": self._figures(),
            "warnings": self.warnings,
            "notes": list(self.notes),
        }

    def plot(self) -> "Figure":
        """A column a controller: temperature, flows, level and power."""
        from stochopt.simulation.first_lift.plot import plot_runs

        return plot_runs(self.case.name, self._rig, self._runs)

    def save(self, folder: str | PathLike[str]) -> None:
        """Write simulation.json, controllers.csv, traces.csv and simulation.png."""
        from stochopt.reports.folder import csv_bytes, png_bytes, result_bytes

        traces = pd.concat([self.trace(name).round(5).add_prefix(f"{name}.") for name in self._runs], axis=1)
        contents = (
            result_bytes(self.summary(), self.case),
            csv_bytes(self.table),
            csv_bytes(traces),
            png_bytes(self.plot()),
        )
        write_outputs(Path(folder), dict(zip(FILE_NAMES, contents, strict=True)))
