"""The result of solving a pumping case or of checking a schedule."""

from os import PathLike
from pathlib import Path
from typing import TYPE_CHECKING, ClassVar

from formulations.common.errors import InputError
from stochopt.planning.figures import PlanView
from stochopt.planning.plan import declare_files
from stochopt.reports.result import Files
from stochopt.systems.pumping.plan_tables import TABLE_NAMES, PlanTables
from stochopt.systems.pumping.tables import make_view

if TYPE_CHECKING:
    from matplotlib.figure import Figure


class Plan(PlanTables):
    """A pump schedule with its cost, hydraulics and reliability, as `solve` and `check` return it.

    Costs, levels and flows are those of the mean inflows and demands. The tables raise InputError if no schedule
    was found.

    Attributes:
        case: The case as it was solved, with the prices, forecast means and risk that were given.
        status: "optimal" or "feasible" for a plan that can be run, "does_not_hold" or "violates_limits" for one that
            cannot, and "infeasible" or "no_solution" if there is none.
        cost: In the tariff's currency. None if no schedule was found.
        cost_parts: The cost of "energy", "starts" and every "peak". If the objective is the CVaR of the cost,
            the "risk_premium" too.
        energy_kwh: What all the pumps take over the horizon.
        peak_kw: The most that they take at once.
        bound: A proved lower bound on the cost of any schedule that meets the chance constraints, or None.
        bound_rests_on: Under uncertainty, the error model for which `bound`, "optimal" or "infeasible" is proved.
        gap: The share of the cost by which it exceeds the bound, or None.
        sampling_gap: With `replications`, the mean gap to their bounds, and its 95% interval.
        approximate_bound: A bound that holds only within the plan's margins or for the solver's own model, or None.
        solver: The solver's name. None for a schedule that was checked.
        seconds: How long it took, compiling apart.
        improvements: The seconds and the cost of each better plan that the solver reported on the way.
        options: What it takes to repeat the run.
        validation: The Monte Carlo check, or None if nothing is uncertain.
        diagnosis: Why there is no schedule, where that is known.
        violations: The limits that the schedule breaks, on the case's steps or on fine hydraulics, in words.
        warnings: If the plan loses to its file's controls, or the fine hydraulics do not settle.
        epanet: EPANET's own run of the schedule, if the case comes from an .inp file.
        baseline: EPANET's run of that file under its own controls.
        saving_parts: What `saving` is made of: "energy", "starts", "peak" and "stored_water".
        long_run: For trigger levels, their saving, service, starts and turnover over months of random demand.
        baseline_validation: For trigger levels, the check of the file's controls on the same days.
        notes: How the inputs were taken, and what the solver has to add.
    """

    def _draw(self) -> "Figure":
        from stochopt.systems.pumping.plot import plot_plan

        return plot_plan(self)

    def plot_map(self) -> "Figure":
        """Draw an .inp file's network with each junction's lowest pressure, and return the Matplotlib figure.

        Raises:
            InputError: If there is no plan, or the file has no coordinates.
        """
        if (figure := self._draw_map()) is None:
            raise InputError("a map needs a plan for an .inp file that has coordinates")
        return figure

    def _draw_map(self) -> "Figure | None":
        from stochopt.systems.pumping.network_map import plot_map

        return plot_map(self)

    def _make_view(self) -> PlanView:
        return make_view(self)

    def save(self, folder: str | PathLike[str]) -> None:
        """Write result.json, a CSV file for each table, plan.png and report.html; for an .inp case, plan.inp too.

        Args:
            folder: Where to write. It is made if need be.
        """
        if self.case.epanet and self.case.epanet.path:
            self._check_folder(Path(folder), [Path(self.case.epanet.path)])
        super().save(folder)

    _files: ClassVar[Files] = declare_files(
        TABLE_NAMES, {"plan.inp": lambda plan: plan.inp if plan.epanet else None, "map.png": _draw_map}
    )
