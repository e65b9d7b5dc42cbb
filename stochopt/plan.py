"""The result of solving a case or of checking a schedule."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import asdict
from os import PathLike
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from formulations.arrays import Floats
from formulations.errors import InputError
from stochopt.outcome import Outcome
from stochopt.simulation.fine_replay import fine_warnings
from stochopt.simulation.replay import Replay
from stochopt.solvers.contract import OPTIMALITY_GAP, contradicts, relative_gap

if TYPE_CHECKING:
    from matplotlib.figure import Figure


class Plan:
    """Made by `solve` and `check`. Costs, levels and flows are those of the mean inflows and demands.

    `status` is "optimal", "feasible", "infeasible" or "no_solution"; for a checked schedule it is
    "feasible" or "violates_limits". `bound` and `gap` refer to the problem within the level margins.
    """

    def __init__(
        self, outcome: Outcome, options: Mapping[str, Any], seconds: float, notes: Sequence[str]
    ) -> None:
        self._problem, self._run = outcome.problem, outcome.run
        run, solution = outcome.run, outcome.solution
        self.case = outcome.problem.case
        self.options = dict(options)
        self.solver: str | None = options.get("solver")
        self.seconds = seconds
        self.cost = run.cost if run else None
        self.cost_parts = (
            {"energy": run.energy_cost, "starts": run.start_cost, "peak": run.peak_charge} if run else None
        )
        self.energy_kwh = run.energy_kwh if run else None
        self.peak_kw = run.peak_kw if run else None
        self.bound = solution.bound if math.isfinite(solution.bound) else None
        if run and solution.bound > run.cost and not contradicts(solution.bound, run.cost):
            self.bound = run.cost  # they differ by rounding alone
        self.gap = None if run is None or self.bound is None else relative_gap(run.cost, self.bound)
        self.approximate_bound = (
            solution.approximate_bound if math.isfinite(solution.approximate_bound) else None
        )
        self.epanet, self.baseline = run.epanet if run else None, None
        """EPANET's own runs of the schedule and of the file's controls, if the case comes from an .inp file."""
        if self.case.epanet:
            from stochopt.simulation.epanet_replay import baseline

            self.baseline = baseline(outcome.problem)
        self.validation = outcome.validation
        self.diagnosis = outcome.diagnosis
        self.violations = run.violations if run else ()
        self.warnings: tuple[str, ...] = ()
        """Where finer hydraulics than the case's own show the schedule to cross a limit."""
        if run and not run.violations:
            self.warnings = tuple(fine_warnings(outcome.problem, run.settings, bool(self.validation)))
        self.notes = (*notes, *solution.notes, *outcome.notes)
        if run is None:
            self.status = "infeasible" if outcome.infeasible else "no_solution"
        elif run.violations:
            self.status = "violates_limits"
        else:
            self.status = "optimal" if self.gap is not None and self.gap <= OPTIMALITY_GAP else "feasible"

    def __repr__(self) -> str:
        holds = f", holds={self.validation.holds}" if self.validation else ""
        return f"Plan({self.case.name!r}, status={self.status!r}, cost={self.cost}{holds})"

    @property
    def saving(self) -> float | None:
        """Against the file's own controls, as EPANET costs both."""
        costs = [run.cost for run in (self.baseline, self.epanet) if run and run.cost is not None]
        return costs[0] - costs[1] if len(costs) == 2 else None

    @property
    def inp(self) -> bytes:
        """The case's EPANET file in its own encoding, with the schedule as its pumps' controls."""
        if not self.case.epanet:
            raise InputError("the case does not come from an .inp file")
        from formulations.pumping.epanet.script import Script

        text = Script(self.case, self._problem.roles).with_schedule(
            self._replay.settings, self._problem.boundaries_s
        )
        return text.encode(self.case.epanet.encoding, "replace")

    @property
    def _replay(self) -> Replay:
        if self._run is None:
            raise InputError(f"the plan has no schedule: its status is {self.status}")
        return self._run

    def _table(self, values: np.ndarray, names: Sequence[str]) -> pd.DataFrame:
        times = pd.DatetimeIndex(self._problem.times()[: len(values)], name="time")
        return pd.DataFrame(values, index=times, columns=list(names))

    def _levels(self, volume_m3: Floats) -> pd.DataFrame:
        level_m = self._problem.network.level_m(np.vstack([self._problem.initial_m3, volume_m3]))
        return self._table(level_m, [tank.id for tank in self.case.tanks])

    @property
    def schedule(self) -> pd.DataFrame:
        """A row a step and a column a pump or valve: 0 is off or shut, otherwise a relative speed or an opening.

        A pump that stays on the controls of its .inp file has no column.
        """
        table = self._table(self._replay.settings, [link.id for link in self.case.switches])
        table = table.astype(
            {link.id: int for link in self.case.switches if link.discrete_settings == (1.0,)}
        )
        return table.drop(columns=self._problem.own_control_ids)

    @property
    def levels_m(self) -> pd.DataFrame:
        """Each tank's level at the start of each step, and at the end of the last."""
        return self._levels(self._replay.volume_m3)

    @property
    def level_range_m(self) -> tuple[pd.DataFrame, pd.DataFrame]:
        """The lowest and highest levels that the margins leave."""
        problem = self._problem
        return self._levels(problem.min_m3 + problem.margins_m3[0]), self._levels(
            problem.max_m3 - problem.margins_m3[1]
        )

    @property
    def flows_m3h(self) -> pd.DataFrame:
        return self._table(self._replay.link_flow_m3h, [link.id for link in self.case.links])

    @property
    def heads_m(self) -> pd.DataFrame:
        """NaN where a junction is cut off from every tank and source."""
        return self._table(self._replay.node_head_m, [node.id for node in self.case.nodes])

    @property
    def power_kw(self) -> pd.DataFrame:
        return self._table(self._replay.pump_power_kw, [pump.id for pump in self.case.pumps])

    @property
    def steps(self) -> pd.DataFrame:
        """Each step's price, total inflow and demand, running pumps, energy and the cost of that energy."""
        problem, inflows = self._problem, len(self.case.inflows)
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
            "cost": (power_kw * problem.cost_per_kw[:, problem.network.tariff_of]).sum(axis=1),
        }
        return self._table(np.column_stack(list(columns.values())), list(columns)).astype({"pumps_on": int})

    def summary(self) -> dict[str, Any]:
        """The object that `--json` prints."""
        keys = ("status", "cost", "bound", "gap", "approximate_bound", "solver", "seconds", "energy_kwh")
        summary = {"case": self.case.name, **{key: getattr(self, key) for key in keys}}
        summary |= {
            "peak_kw": self.peak_kw,
            "cost_parts": self.cost_parts,
            "currency": self.case.tariff.currency,
        }
        if self.validation:
            summary["validation"] = self.validation.summary()
        if self.baseline:
            summary["epanet"] = self.epanet and asdict(self.epanet)
            summary |= {"baseline": asdict(self.baseline), "saving": self.saving}
        if self.diagnosis:
            summary["diagnosis"] = asdict(self.diagnosis)
        return summary | {
            "violations": list(self.violations),
            "warnings": list(self.warnings),
            "notes": list(self.notes),
        }

    def plot(self) -> "Figure":
        """Prices, pumps, and levels with their uncertainty band and limits."""
        from stochopt.reports.plot import plot_plan

        return plot_plan(self)

    def save(self, folder: str | PathLike[str]) -> None:
        """Write result.json, schedule.csv, the hydraulic tables, plan.png, report.html and any plan.inp."""
        from stochopt.reports.folder import write_folder

        write_folder(self, Path(folder))
