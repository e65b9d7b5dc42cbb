"""What controllers came to, side by side."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import asdict
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from formulations.common.arrays import Floats
from formulations.common.billing import Billing
from formulations.common.errors import InputError
from stochopt.control.controllers.builtin import BuiltIn
from stochopt.control.controllers.policy import Policy
from stochopt.control.loop.contract import Controller
from stochopt.control.loop.known_inputs import KnownInputs, step_times
from stochopt.control.loop.plant import Plant
from stochopt.control.loop.record import Record
from stochopt.control.loop.recorded import RECORDED, describe_imbalance
from stochopt.control.loop.scoring import name_rules
from stochopt.control.loop.trajectories import Disturbances
from stochopt.control.recourse.policies import RecoursePolicy
from stochopt.evaluation.by_sample import BySample
from stochopt.evaluation.gap import compute_relative_gap
from stochopt.evaluation.monte_carlo import sum_up_tallies, tally_samples
from stochopt.evaluation.statistics import Validation, estimate_mean
from stochopt.reports.bills import tabulate_bill
from stochopt.reports.result import SavedResult

LEVEL_KEYS = ("lowest_level_m", "highest_level_m")


class ControllerRun(NamedTuple):
    """One controller's closed loop: the disturbances that it met, and what came of them."""

    controller: Controller | None
    """None for a station's log."""
    disturbances: Disturbances
    record: Record
    seconds: float


class ControllerFigures(BySample, SavedResult):
    """The figures and tables of controllers that have run side by side."""

    def __init__(
        self,
        plant: Plant,
        known_inputs: KnownInputs,
        trials: Mapping[str, ControllerRun],
        options: Mapping[str, Any],
        notes: Sequence[str],
        given_paths: float = math.inf,
        bounds: Floats | None = None,
    ) -> None:
        self._bounds = bounds
        self.lower_bound = None if bounds is None else estimate_mean(bounds, given_paths=given_paths)
        self._given_paths = given_paths
        self._plant = plant
        self._trials = trials
        self._day = known_inputs.day[: known_inputs.steps]
        self._times = step_times(plant.case.horizon, np.arange(known_inputs.steps))
        self._water_value = plant.water_value(known_inputs.stated.price_per_kwh[: known_inputs.steps])
        self._billing = Billing(
            plant.case.tariff, plant.case.horizon, np.arange(known_inputs.steps + 1) * plant.step_s
        )
        self.case = plant.case
        self.options = dict(options)
        own = (
            note
            for t in trials.values()
            if isinstance(t.controller, BuiltIn | RecoursePolicy)
            for note in t.controller.notes
        )
        self._reference = RECORDED if RECORDED in trials else "baseline" if self.case.epanet else "threshold"
        self.notes = tuple(dict.fromkeys([*notes, *own, *filter(None, [self._explain_unfit_reference()])]))
        self.validation: dict[str, Validation] = {
            name: self._validate(trial.disturbances, trial.record)
            for name, trial in trials.items()
            if "samples" in options
        }

    def __repr__(self) -> str:
        return f"Backtest({self.case.name!r}, days={self._day[-1] + 1}, controllers={list(self._trials)})"

    def _list_validations(self) -> dict[str, Validation]:
        return self.validation

    @property
    def bounds(self) -> pd.Series:
        """The lower bound on each sample's cost, if `bound` was asked for."""
        if self._bounds is None:
            raise InputError(
                "this result has no bound; give bound=True to validate_controllers, and see its notes"
            )
        return pd.Series(self._bounds, name="bound").rename_axis("sample")

    def _measure_gap(self, record: Record) -> float | None:
        """Over the samples that keep every limit and rule, since only those are bound."""
        assert self._bounds is not None
        keeps = np.asarray(
            (record.days_within_limits(self._day) & record.days_within_rules(self._day)).all(axis=0)
        )
        cost = np.sum(list(self._split_cost(record).values()), axis=0)[keeps]
        return (
            float(compute_relative_gap(cost.mean(), self._bounds[: len(keeps)][keeps].mean()))
            if keeps.any()
            else None
        )

    def _make_card(self) -> dict[str, Any]:
        return {"title": f"{self.case.name}: controllers", "table": self.table}

    def _explain_unfit_reference(self) -> str | None:
        """Why no saving can be given. A storm may overwhelm any controller, so a few days beyond the limits pass."""
        if (trial := self._trials.get(self._reference)) is None:
            return None
        if self._reference == RECORDED and (
            imbalance := describe_imbalance(self._plant, trial.record, trial.disturbances)
        ):
            return f"No saving is given, since {imbalance}."
        if trial.record.breaches.any():
            return f"No saving is given, since {self._reference} breaks an operators' rule."
        if trial.record.days_within_limits(self._day).mean() <= 0.5:
            return (
                f"No saving is given, since {self._reference} keeps the limits on half of the days or fewer."
            )
        return None

    def _split_cost(self, record: Record) -> dict[str, Floats]:
        parts = record.cost_parts(self._plant, self._water_value, self._plant.problem.initial_m3)
        return parts | {
            "energy": parts["energy"] + self._billing.correct_for_tiers(record.market_kwh.T).sum(axis=1)
        }

    def _validate(self, disturbances: Disturbances, record: Record) -> Validation:
        problem = self._plant.problem
        tally = tally_samples(
            problem,
            levels=record.crossed.transpose(2, 0, 1, 3),
            stated=record.broken.swapaxes(0, 1),
            faulty=np.asarray(record.faulty.any(axis=0)),
            cost=np.sum(list(self._split_cost(record).values()), axis=0),
            volume_m3=record.volume_m3.swapaxes(0, 1),
        )
        with_cvar = disturbances.price_error_per_kwh is not None
        return sum_up_tallies(
            problem, [tally], self._plant.substep_s, with_cvar=with_cvar, given_paths=self._given_paths
        )

    def _compute_figures(self, trial: ControllerRun) -> dict[str, Any]:
        record = trial.record
        runs = trial.disturbances.runs

        def count(values: np.ndarray) -> float:
            return int(values.sum()) if runs == 1 else float(values.sum() / runs)

        parts = {part: float(values.mean()) for part, values in self._split_cost(record).items()}
        figures: dict[str, Any] = {
            "cost": sum(parts.values()),
            "cost_parts": parts,
            "energy_kwh": float(record.energy_kwh.sum() / runs),
            "peak_kw": float(record.peak_kw(self._plant).mean()),
            "starts": count(record.starts),
            "overflow_m3": float(record.overflow_m3.sum() / runs),
            "shortfall_m3": float(record.shortfall_m3.sum() / runs),
            **{
                key: dict(
                    zip((tank.id for tank in self.case.tanks), level_m.mean(axis=0).tolist(), strict=True)
                )
                for key, level_m in zip(LEVEL_KEYS, self._plant.network.level_m(record.range_m3), strict=True)
            },
            "days": int(self._day[-1] + 1),
            "days_within_limits": count(record.days_within_limits(self._day)),
            "steps_without_feasible_plan": count(record.cornered),
            "steps_overruled": count(record.overruled),
            "steps_changed_for_limits": count(record.limited),
            "steps_with_hydraulic_fault": count(record.faulty),
            "seconds": trial.seconds,
        }
        if self._bounds is not None:
            figures["gap"] = self._measure_gap(record)
        if self._plant.problem.cut_outs:
            figures["steps_at_cut_out"] = count(record.cut_out)
        if names := name_rules(self._plant.problem):
            figures["days_within_rules"] = count(record.days_within_rules(self._day))
            figures["rule_breaches"] = {
                name: count(own) for name, own in zip(names, record.breaches.T, strict=True) if own.any()
            }
        return figures

    @cached_property
    def _controllers(self) -> dict[str, dict[str, Any]]:
        found = {name: self._compute_figures(trial) for name, trial in self._trials.items()}
        baseline = found[self._reference]["cost"] if self._reference in found else None
        if baseline and not self._explain_unfit_reference():
            for figures in found.values():
                figures["saving"] = (baseline - figures["cost"]) / abs(baseline)
        return found

    @property
    def table(self) -> pd.DataFrame:
        """The figures, a row a controller. `saving` is against "recorded", or else "threshold" or "baseline".

        There is none if that breaks an operators' rule, or keeps the limits on half of the days or fewer.
        """
        rows = [
            figures
            | {f"{tank.id} {key}": figures[key][tank.id] for tank in self.case.tanks for key in LEVEL_KEYS}
            for figures in self._controllers.values()
        ]
        table = pd.DataFrame(rows, pd.Index(list(self._controllers), name="controller"))
        return table.drop(columns=["cost_parts", "rule_breaches", *LEVEL_KEYS], errors="ignore")

    def _get_run(self, name: str) -> ControllerRun:
        if name not in self._trials:
            raise InputError(f"the controller {name!r} was not run; choose from {', '.join(self._trials)}")
        return self._trials[name]

    def steps(self, controller: str) -> pd.DataFrame:
        """Tabulate what one controller did.

        Args:
            controller: Its name.

        Returns:
            A row a step, of the first sample if there are many. Levels are at its end, and settings are its means.
        """
        case = self.case
        (_, disturbances, record, _) = self._get_run(controller)
        level_m = self._plant.network.level_m(record.volume_m3[:, 0])
        tariffs = self._plant.network.tariffs
        shown_tariff = tariffs.index(case.tariff) if case.tariff in tariffs else 0
        columns = {
            "price_per_kwh": disturbances.price_per_kwh[:, shown_tariff],
            **{f"{flow.id} flow_m3h": disturbances.flow_m3h[:, 0, k] for k, flow in enumerate(case.flows)},
            **{f"{link.id} setting": record.settings[:, k] for k, link in enumerate(case.switches)},
            **{f"{tank.id} level_m": level_m[:, k] for k, tank in enumerate(case.tanks)},
            "overflow_m3": record.overflow_m3[:, 0].sum(axis=1),
            "shortfall_m3": record.shortfall_m3[:, 0].sum(axis=1),
            "energy_kwh": record.energy_kwh[:, 0],
            "energy_cost": record.energy_cost[:, 0],
            "starts": record.starts[:, 0].astype(int),
            "without_feasible_plan": record.cornered[:, 0].astype(int),
        }
        if self._plant.problem.path_rules:
            columns["pumped_m3h"] = record.pumped_m3h[:, 0]
        if record.breaches.size:
            columns["rules_broken"] = record.breaches[:, 0].sum(axis=1)
        return pd.DataFrame(columns, self._times)

    def bill(self, controller: str) -> pd.DataFrame:
        """Work out one controller's electricity bill, line by line.

        Args:
            controller: Its name.

        Returns:
            A row an item, with its month, quantity, unit and amount, of the first sample if there are many.
        """
        record = self._get_run(controller).record
        energy_kwh = record.energy_kwh[:, 0]
        power_kw = energy_kwh * 3600 / self._plant.step_s
        return tabulate_bill(
            self._billing.itemise(energy_kwh, record.energy_cost[:, 0], record.market_kwh[:, 0], power_kw)
        )

    @property
    def within_limits(self) -> pd.DataFrame:
        """A row a day and a column a controller: 1 if no limit was broken, or the share of such samples."""
        days = {name: t.record.days_within_limits(self._day).mean(axis=1) for name, t in self._trials.items()}
        return pd.DataFrame(days, self._times[np.diff(self._day, prepend=-1) > 0])

    @property
    def policy(self) -> pd.DataFrame:
        """The table that `policy` followed: for each step and band of levels, how many pumps to run."""
        controller = self._get_run("policy").controller
        assert isinstance(controller, Policy)
        return controller.table()

    def summary(self) -> dict[str, Any]:
        """Summarise the result as the JSON object that the command line prints."""
        controllers = {name: dict(figures) for name, figures in self._controllers.items()}
        for name in () if self.validation else controllers:
            controllers[name]["bill"] = self.bill(name).reset_index().to_dict("records")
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
            **({"lower_bound": asdict(self.lower_bound)} if self.lower_bound else {}),
            **({"differences": self.differences.reset_index().to_dict("records")} if self.validation else {}),
            "notes": list(self.notes),
        }
