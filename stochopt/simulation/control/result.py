"""The result of running controllers side by side."""

from collections.abc import Mapping, Sequence
from functools import cached_property
from os import PathLike
from pathlib import Path
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np
import pandas as pd

from formulations.arrays import Floats
from formulations.errors import InputError
from stochopt.simulation.control.builtin import BuiltIn
from stochopt.simulation.control.contract import Controller
from stochopt.simulation.control.course import Course
from stochopt.simulation.control.plant import Plant
from stochopt.simulation.control.policy import Policy
from stochopt.simulation.control.record import Record
from stochopt.simulation.control.timetable import Timetable, step_times
from stochopt.simulation.monte_carlo import Tally, Validation, summed_up

if TYPE_CHECKING:
    from matplotlib.figure import Figure


class Trial(NamedTuple):
    controller: Controller
    course: Course
    record: Record
    seconds: float


class Backtest:
    """Made by `backtest`, and by `validate_controllers`, whose figures are means over the samples.

    A cost includes the value of the change in stored water, and of water that was left unpumped at a limit.
    """

    def __init__(
        self,
        plant: Plant,
        timetable: Timetable,
        trials: Mapping[str, Trial],
        options: Mapping[str, Any],
        notes: Sequence[str],
    ) -> None:
        self._plant, self._trials, self._day = plant, trials, timetable.day[: timetable.steps]
        self._times = step_times(plant.case.horizon, np.arange(timetable.steps))
        self._water_value = plant.water_value(timetable.stated.price_per_kwh[: timetable.steps])
        self.case, self.options = plant.case, dict(options)
        own = (
            note for t in trials.values() if isinstance(t.controller, BuiltIn) for note in t.controller.notes
        )
        self.notes = tuple(dict.fromkeys([*notes, *own]))
        self.validation: dict[str, Validation] = {
            name: self._validated(trial.record) for name, trial in trials.items() if "samples" in options
        }

    def __repr__(self) -> str:
        return f"Backtest({self.case.name!r}, days={self._day[-1] + 1}, controllers={list(self._trials)})"

    def _cost_parts(self, record: Record) -> dict[str, Floats]:
        return record.cost_parts(self._plant, self._water_value, self._plant.problem.initial_m3)

    def _validated(self, record: Record) -> Validation:
        crossed, cost = record.crossed, np.sum(list(self._cost_parts(record).values()), axis=0)
        tally = Tally(
            crossings=crossed.sum(axis=2),
            limit_crossings=record.broken.sum(axis=1),
            failed=int((crossed.any(axis=(0, 1, 3)) | record.broken.any(axis=(0, 2))).sum()),
            faulty=int(record.faulty.any(axis=0).sum()),
            cost=cost,
            volume_m3=record.volume_m3.swapaxes(0, 1),
        )
        return summed_up(self._plant.problem, [tally], self._plant.step_s / (self._plant.substeps or 1))

    def _figures(self, trial: Trial) -> dict[str, Any]:
        record, runs = trial.record, trial.course.runs

        def count(values: np.ndarray) -> float:
            return int(values.sum()) if runs == 1 else float(values.sum() / runs)

        parts = {part: float(values.mean()) for part, values in self._cost_parts(record).items()}
        return {
            "cost": sum(parts.values()),
            "cost_parts": parts,
            "energy_kwh": float(record.energy_kwh.sum() / runs),
            "peak_kw": float(record.peak_kw(self._plant).mean()),
            "starts": count(record.starts),
            "overflow_m3": float(record.overflow_m3.sum() / runs),
            "shortfall_m3": float(record.shortfall_m3.sum() / runs),
            "days": int(self._day[-1] + 1),
            "days_within_limits": count(record.days_within_limits(self._day)),
            "steps_without_feasible_plan": count(record.cornered),
            "steps_overruled": count(record.overruled),
            "steps_changed_for_limits": count(record.limited),
            "steps_with_hydraulic_fault": count(record.faulty),
            "seconds": trial.seconds,
        }

    @cached_property
    def _controllers(self) -> dict[str, dict[str, Any]]:
        found = {name: self._figures(trial) for name, trial in self._trials.items()}
        if "threshold" in found and (baseline := found["threshold"]["cost"]):
            for figures in found.values():
                figures["saving"] = (baseline - figures["cost"]) / abs(baseline)
        return found

    @property
    def table(self) -> pd.DataFrame:
        """A row a controller. `saving` is the share of the cost of threshold, if that was run."""
        rows = pd.DataFrame(
            list(self._controllers.values()), pd.Index(list(self._controllers), name="controller")
        )
        return rows.drop(columns="cost_parts")

    def _trial(self, name: str) -> Trial:
        if name not in self._trials:
            raise InputError(f"the controller {name!r} was not run; choose from {', '.join(self._trials)}")
        return self._trials[name]

    def steps(self, controller: str) -> pd.DataFrame:
        """A row a step, of the first sample if there are many. Levels are at its end, and settings are its means."""
        case, (_, course, record, _) = self.case, self._trial(controller)
        level_m = self._plant.network.level_m(record.volume_m3[:, 0])
        tariffs = self._plant.network.tariffs
        shown_tariff = tariffs.index(case.tariff) if case.tariff in tariffs else 0
        columns = {
            "price_per_kwh": course.price_per_kwh[:, shown_tariff],
            **{f"{flow.id} flow_m3h": course.flow_m3h[:, 0, k] for k, flow in enumerate(case.flows)},
            **{f"{link.id} setting": record.settings[:, k] for k, link in enumerate(case.switches)},
            **{f"{tank.id} level_m": level_m[:, k] for k, tank in enumerate(case.tanks)},
            "overflow_m3": record.overflow_m3[:, 0].sum(axis=1),
            "shortfall_m3": record.shortfall_m3[:, 0].sum(axis=1),
            "energy_kwh": record.energy_kwh[:, 0],
            "energy_cost": record.energy_cost[:, 0],
            "starts": record.starts[:, 0].astype(int),
            "without_feasible_plan": record.cornered[:, 0].astype(int),
        }
        return pd.DataFrame(columns, self._times)

    @property
    def within_limits(self) -> pd.DataFrame:
        """A row a day and a column a controller: 1 if no limit was broken, or the share of such samples."""
        days = {name: t.record.days_within_limits(self._day).mean(axis=1) for name, t in self._trials.items()}
        return pd.DataFrame(days, self._times[np.diff(self._day, prepend=-1) > 0])

    @property
    def policy(self) -> pd.DataFrame:
        """The table that `policy` followed: for each step and band of levels, how many pumps to run."""
        controller = self._trial("policy").controller
        assert isinstance(controller, Policy)
        return controller.table()

    def summary(self) -> dict[str, Any]:
        """The object that `--json` prints."""
        controllers = {name: dict(figures) for name, figures in self._controllers.items()}
        for name, found in self.validation.items():
            controllers[name]["validation"] = found.summary()
        return {
            "case": self.case.name,
            "start": self._times[0].isoformat() if self.case.horizon.dated else self.case.horizon.label(0),
            "currency": self.case.tariff.currency,
            "water_value_per_m3": {
                tank.id: float(v) for tank, v in zip(self.case.tanks, self._water_value, strict=True)
            },
            "controllers": controllers,
            "notes": list(self.notes),
        }

    def plot(self) -> "Figure":
        """Prices and flows, each controller's levels, and the costs."""
        from stochopt.reports.backtest_plots import plot_backtest

        return plot_backtest(self)

    def plot_policy(self) -> "Figure":
        """The first day of the table of a case with one tank."""
        from stochopt.reports.backtest_plots import plot_policy

        return plot_policy(self)

    def save(self, folder: str | PathLike[str]) -> None:
        """Write backtest.json, the tables and the plots."""
        from stochopt.reports.backtest import write_backtest

        write_backtest(self, Path(folder))
