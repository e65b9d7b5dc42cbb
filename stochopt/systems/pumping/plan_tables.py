"""What a pump schedule comes to, in figures and tables."""

from collections.abc import Mapping, Sequence
from dataclasses import asdict
from typing import Any

import numpy as np
import pandas as pd

from formulations.common.arrays import Floats
from formulations.common.errors import InputError
from formulations.common.streams import Stream
from formulations.pumping.case.case import Case
from formulations.pumping.chance.uncertainty import Uncertainty
from formulations.pumping.chance.volume_errors import VolumeErrors
from stochopt.evaluation.replay import Replay
from stochopt.io.trigger_tables import tabulate_triggers
from stochopt.planning.plan import BasePlan
from stochopt.reports.bills import tabulate_bill
from stochopt.systems.pumping.baseline import MIN_LOSS_SHARE, advise, list_lasting_faults, split_saving
from stochopt.systems.pumping.outcome import Outcome

TABLE_NAMES = ("schedule", "triggers", "steps", "levels_m", "flows_m3h", "heads_m", "power_kw", "bill")


class PlanTables(BasePlan):
    """The figures and tables of a pump schedule."""

    case: Case

    def __init__(
        self,
        outcome: Outcome,
        options: Mapping[str, Any],
        seconds: float,
        notes: Sequence[str],
        uncertainty: Uncertainty | None,
    ) -> None:
        problem = outcome.problem
        solution = outcome.solution
        run = outcome.run
        super().__init__(
            cost=run.cost if run else None,
            bound=solution.bound,
            approximate_bound=solution.approximate_bound,
            found=outcome,
            currency=problem.case.tariff.currency,
            options=options,
            seconds=seconds,
            notes=(*notes, *solution.notes, *outcome.notes),
        )
        self._problem = problem
        self._run = run
        self._uncertainty = uncertainty
        self.case = problem.case
        self.diagnosis = outcome.diagnosis
        self.cost_parts = (
            {"energy": run.energy_cost, "starts": run.start_cost, "peak": run.peak_charge} if run else None
        )
        if run and self.cost_parts and problem.network.water_per_m3.any():
            self.cost_parts["water"] = run.water_cost
        if run and self.cost_parts and problem.price_risk:
            self.cost_parts["risk_premium"] = run.risk_premium
        if run and self.cost_parts and run.added_cost:
            self.cost_parts["added"] = run.added_cost
        self.energy_kwh = run.energy_kwh if run else None
        self.peak_kw = run.peak_kw if run else None
        self.epanet = run.epanet if run else None
        self.baseline = None
        if self.case.epanet:
            from stochopt.evaluation.epanet_replay import replay_baseline

            self.baseline = replay_baseline(problem)
        self.baseline_validation = outcome.baseline_validation
        self.long_run = outcome.long_run
        fine = outcome.with_fine_replay().fine
        self.violations = fine.crossings if fine else run.violations if run else ()
        if self.violations:
            self.status = "violates_limits"
        self.saving_parts = None
        if self.long_run:
            parts = self.long_run._saving_parts_a_day
            self.saving_parts = parts and {key: self.case.horizon.days * part for key, part in parts.items()}
        elif self.epanet and self.baseline and not list_lasting_faults(self.violations):
            self.saving_parts = split_saving(problem, self.epanet, self.baseline)
        self._headline = outcome.headline or self._advise()
        self.warnings = tuple(filter(None, [self._headline, fine and fine.doubt]))

    def _advise(self) -> str | None:
        if not (self.baseline and self.solver) or self._problem.triggers:
            return None
        saving = self.saving
        loses = saving is not None and saving < -MIN_LOSS_SHARE * abs(self.baseline.cost or 0)
        loss = self._format_money(-saving) if saving and loses else None
        return advise(self.baseline, self.cost is not None, loss, bool(self.case.tanks))

    @property
    def saving(self) -> float | None:
        """What the plan saves on the .inp file's own controls, with the difference in stored water valued.

        For trigger levels it is the long run's mean over as many days.
        None if either breaks a rule other than a final level, or if the plan delivers less water or spills more.
        """
        return sum(self.saving_parts.values()) if self.saving_parts else None

    @property
    def inp(self) -> bytes:
        """The case's EPANET file in its own encoding, with the schedule as controls, or the trigger levels as rules."""
        if not self.case.epanet:
            raise InputError("the case does not come from an .inp file")
        from stochopt.evaluation.epanet_replay import write_plan_text

        run = self._replay
        assert run.epanet
        return write_plan_text(self._problem, run.settings, run.epanet._run).encode(
            self.case.epanet.encoding, "replace"
        )

    @property
    def triggers(self) -> pd.DataFrame | None:
        """The levels of the solver "triggers", a row for each pump and period. None for a schedule.

        A level beyond the tank's limits is never reached. A pump without rows stays on the file's controls.
        If the weekend has levels of its own, the column `days` says when a row applies.
        """
        table = self._problem.triggers
        return None if table is None else tabulate_triggers(table, self.case)

    @property
    def _replay(self) -> Replay:
        if self._run is None:
            raise InputError(f"the plan has no schedule: its status is {self.status}")
        return self._run

    def _tabulate(self, values: np.ndarray, names: Sequence[str]) -> pd.DataFrame:
        times = pd.DatetimeIndex(self._problem.times()[: len(values)], name="time")
        return pd.DataFrame(values, index=times, columns=list(names))

    def _tabulate_levels(self, volume_m3: Floats) -> pd.DataFrame:
        level_m = self._problem.network.level_m(np.vstack([self._problem.initial_m3, volume_m3]))
        return self._tabulate(level_m, [tank.id for tank in self.case.tanks])

    @property
    def schedule(self) -> pd.DataFrame:
        """The schedule, a row a step and a column a pump or valve.

        0 is off or shut, and any other value a relative speed or an opening. A pump that stays on the controls of its
        .inp file has no column.
        """
        table = self._tabulate(self._replay.settings, [link.id for link in self.case.switches])
        table = table.astype(
            {link.id: int for link in self.case.switches if link.discrete_settings == (1.0,)}
        )
        return table.drop(columns=self._problem.own_control_ids)

    @property
    def levels_m(self) -> pd.DataFrame:
        """Each tank's level at the start of each step, and at the end of the last."""
        return self._tabulate_levels(self._replay.volume_m3)

    @property
    def level_range_m(self) -> tuple[pd.DataFrame, pd.DataFrame]:
        """The lowest and highest levels that the margins leave."""
        low_m3, high_m3 = self._problem.range_within_margins_m3
        return self._tabulate_levels(low_m3), self._tabulate_levels(high_m3)

    @property
    def level_covariance_m2(self) -> pd.DataFrame:
        """The covariance of the levels' errors at the ends of the steps, by (time, tank) on both axes.

        The errors are linearised about this schedule. It raises InputError if nothing is uncertain.
        """
        if self._uncertainty is None:
            raise InputError("the levels have no errors: nothing is uncertain, or the risk is none")
        problem = self._problem
        volume_m3 = self._replay.volume_m3
        rng = Stream.LEVEL_ERRORS.start(self.options["seed"])
        covariance = VolumeErrors(problem, self._uncertainty, self._replay.settings, rng).covariance
        nudge_m3 = 1e-6 * (problem.max_m3 - problem.min_m3)
        rise_m = problem.network.level_m(volume_m3 + nudge_m3) - problem.network.level_m(volume_m3 - nudge_m3)
        metres_per_m3 = (rise_m / (2 * nudge_m3)).ravel()
        labels = pd.MultiIndex.from_product(
            [self.levels_m.index[1:], [tank.id for tank in self.case.tanks]], names=["time", "tank"]
        )
        return pd.DataFrame(covariance * np.outer(metres_per_m3, metres_per_m3), labels, labels)

    @property
    def flows_m3h(self) -> pd.DataFrame:
        """Each link's flow at each step."""
        return self._tabulate(self._replay.link_flow_m3h, [link.id for link in self.case.links])

    @property
    def heads_m(self) -> pd.DataFrame:
        """Each node's head at each step; NaN where a junction is cut off from every tank and source."""
        return self._tabulate(self._replay.node_head_m, [node.id for node in self.case.nodes])

    @property
    def power_kw(self) -> pd.DataFrame:
        """Each pump's power at each step."""
        return self._tabulate(self._replay.pump_power_kw, [pump.id for pump in self.case.pumps])

    @property
    def steps(self) -> pd.DataFrame:
        """Each step's price, total inflow and demand, running pumps, energy and the cost of that energy.

        A site adds its net import, and a source with a price or a licence the water drawn from it.
        """
        problem = self._problem
        network = problem.network
        inflows = len(self.case.inflows)
        power_kw = self._replay.pump_power_kw
        energy_kwh = power_kw.sum(axis=1) * problem.step_s / 3600
        running = (
            np.where(problem.own_control, power_kw, self._replay.settings[:, : len(self.case.pumps)]) > 0
        )
        columns = {
            "price_per_kwh": problem.price_per_kwh,
            "inflow_m3h": problem.flow_m3h[:inflows].sum(axis=0)[problem.case_step],
            "demand_m3h": problem.flow_m3h[inflows:].sum(axis=0)[problem.case_step],
            "pumps_on": running.sum(axis=1),
            "energy_kwh": energy_kwh,
            "cost": problem.cost_step(
                np.arange(problem.steps), power_kw @ np.eye(network.meters)[network.tariff_of]
            )
            + problem.billing.correct_for_tiers(self._market_kwh),
        }
        if problem.has_site:
            columns["net_import_kw"] = power_kw.sum(axis=1) - problem.billing.site.surplus_kw
        drawn_m3 = self._replay.link_flow_m3h @ network.draws * problem.step_s[:, None] / 3600
        columns |= {
            f"{source.id} drawn_m3": own for source, own in zip(network.metered, drawn_m3.T, strict=True)
        }
        return self._tabulate(np.column_stack(list(columns.values())), list(columns)).astype(
            {"pumps_on": int}
        )

    @property
    def _market_kwh(self) -> Floats:
        problem = self._problem
        on_tariff = problem.network.tariff_of == problem.market
        return np.asarray(self._replay.pump_power_kw[:, on_tariff].sum(axis=1) * problem.step_s / 3600)

    @property
    def bill(self) -> pd.DataFrame:
        """The electricity bill, a row an item, with its month, quantity, unit and amount.

        Unlike the cost, it has the horizon's share of a fixed charge, and no starts.
        """
        billing = self._problem.billing
        energy_kwh, cost = self.steps[["energy_kwh", "cost"]].to_numpy().T
        cost = cost - billing.correct_for_tiers(self._market_kwh)
        return tabulate_bill(billing.itemise(energy_kwh, cost, self._market_kwh, self._replay._step_peak_kw))

    def summary(self) -> dict[str, Any]:
        """Summarise the plan as the JSON object that the command line prints."""
        summary = {"case": self.case.name} | self._summarise_figures()
        summary |= {
            "energy_kwh": self.energy_kwh,
            "peak_kw": self.peak_kw,
            "cost_parts": self.cost_parts,
            "currency": self.case.tariff.currency,
        }
        if self._run:
            summary["bill"] = self.bill.reset_index().to_dict("records")
        if self.validation:
            summary["validation"] = self.validation.summary()
        if self.baseline:
            summary["epanet"] = self.epanet and self.epanet.summary()
            summary |= {
                "baseline": self.baseline.summary(),
                "saving": self.saving,
                "saving_parts": self.saving_parts,
            }
        if self.baseline_validation:
            summary["baseline_validation"] = self.baseline_validation.summary()
        if self.long_run:
            summary["long_run"] = self.long_run.summary()
        if (triggers := self.triggers) is not None:
            summary["triggers"] = triggers.reset_index().to_dict("records")
        if self.diagnosis:
            summary["diagnosis"] = asdict(self.diagnosis)
        return summary | {
            "violations": list(self.violations),
            "warnings": list(self.warnings),
            "notes": list(self.notes),
        }

    def _find_table(self, name: str) -> pd.DataFrame | None:
        is_absent = not self._run or (name == "schedule" and self._problem.triggers)
        return None if is_absent else getattr(self, name)
