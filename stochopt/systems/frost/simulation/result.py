"""The result of a simulation, and its files."""

from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING, Any, ClassVar

import numpy as np
import pandas as pd

from formulations.common.errors import InputError
from formulations.frost.case import FrostCase
from formulations.frost.rig import SimulatedPlant
from formulations.frost.thermal import FREEZING_C
from stochopt.reports.files import encode_result
from stochopt.reports.result import Files, SavedResult
from stochopt.systems.frost.simulation.loop import PlantRun

if TYPE_CHECKING:
    from matplotlib.figure import Figure


class Simulation(SavedResult):
    """A first lift's runs under several controllers, as `simulate` returns them.

    Attributes:
        case: The one that ran: with the motor, records and tuning that were asked for.
        seconds: How long it took, compiling apart.
        notes: How the records were taken, and what the tuning chose.
    """

    def __init__(
        self,
        case: FrostCase,
        rig: SimulatedPlant,
        runs: Mapping[str, PlantRun],
        seconds: float,
        notes: Sequence[str],
    ) -> None:
        self.case = case
        self.seconds = seconds
        self.notes = tuple(notes)
        self._rig = rig
        self._runs = dict(runs)

    def __repr__(self) -> str:
        return f"Simulation({self.case.name!r}, controllers={list(self._runs)})"

    def _make_card(self) -> dict[str, Any]:
        return {"title": f"{self.case.name}: a simulation", "table": self.table, "warnings": self.warnings}

    def _collect_figures(self) -> dict[str, dict[str, Any]]:
        return {
            name: {key: value for key, value in vars(run).items() if key != "trace"}
            for name, run in self._runs.items()
        }

    @property
    def table(self) -> pd.DataFrame:
        """The figures, a row a controller."""
        return pd.DataFrame.from_dict(self._collect_figures(), orient="index").rename_axis("controller")

    @property
    def warnings(self) -> list[str]:
        """Where the water freezes or the tank runs dry, in words."""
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
        """Tabulate one controller's run.

        Args:
            controller: Its name.

        Returns:
            A row a step, under the seconds from the start to its end.
        """
        if controller not in self._runs:
            raise InputError(f"{controller!r} was not simulated; choose from {', '.join(self._runs)}")
        time_s = pd.Index((np.arange(1, self._rig.steps + 1) * self._rig.step_s).round(6), name="time_s")
        return pd.DataFrame(self._runs[controller].trace, time_s)

    def summary(self) -> dict[str, Any]:
        """Summarise the result as the JSON object that the command line prints."""
        rig = self._rig
        return {
            "case": self.case.name,
            "motor": rig.motor.model,
            "start": rig.horizon.label(0),
            "hours": rig.steps * rig.step_s / 3600,
            "critical_c": round(rig.control.critical_c, 9),
            "seconds": self.seconds,
            "controllers": self._collect_figures(),
            "warnings": self.warnings,
            "notes": list(self.notes),
        }

    def plot(self) -> "Figure":
        """Draw the temperature, flows, level and power, a column a controller, and return the Matplotlib figure."""
        from stochopt.systems.frost.simulation.plot import plot_runs

        return plot_runs(self.case.name, self._rig, self._runs)

    def _join_traces(self) -> pd.DataFrame:
        return pd.concat([self.trace(name).round(5).add_prefix(f"{name}.") for name in self._runs], axis=1)

    _files: ClassVar[Files] = {
        "simulation.json": lambda found: encode_result(found.summary(), found.case),
        "controllers.csv": lambda found: found.table,
        "traces.csv": _join_traces,
        "simulation.png": plot,
    }
