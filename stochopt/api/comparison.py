"""The result of running several solvers on one case."""

from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING, Any, ClassVar

import pandas as pd

from formulations.kinds import AnyCase
from stochopt.evaluation.by_sample import SAMPLE_FILES, BySample
from stochopt.evaluation.statistics import Validation
from stochopt.planning.contract import AnySystem
from stochopt.reports.files import encode_result
from stochopt.reports.result import Files, SavedResult

if TYPE_CHECKING:
    from matplotlib.figure import Figure

    from stochopt.planning.system_plan import SystemPlan
    from stochopt.systems.pumping.plan import Plan

_FIGURES = ("status", "cost", "bound", "gap", "approximate_bound", "seconds")


class Comparison(BySample, SavedResult):
    """The plans of several solvers for one case, as `compare` returns them.

    Attributes:
        case: The case as it was solved.
        plans: The plan of each solver that ran, by its name.
        failures: Why any other did not, by its name.
        notes: How the inputs were taken.
    """

    def __init__(
        self,
        system: AnySystem,
        names: Sequence[str],
        plans: dict[str, Any],
        failures: dict[str, tuple[str, str]],
    ) -> None:
        self.case: AnyCase = system.case
        self.notes = tuple(system.list_notes())
        self.plans: dict[str, Plan | SystemPlan] = plans
        self._currency = system.currency
        self.failures = {name: reason for name, (_, reason) in failures.items()}
        self._results: list[dict[str, Any]] = [
            plans[name].summary() | {"solver": name}
            if name in plans
            else dict.fromkeys(_FIGURES)
            | {"solver": name, "status": failures[name][0], "notes": [failures[name][1]]}
            for name in names
        ]

    def __repr__(self) -> str:
        return repr(self.table)

    def _list_validations(self) -> dict[str, Validation | None]:
        return {name: plan.validation for name, plan in self.plans.items()}

    def _make_card(self) -> dict[str, Any]:
        return {"title": f"{self.case.name}: a comparison", "table": self.table}

    @property
    def table(self) -> pd.DataFrame:
        """The figures, a row a solver. Under uncertainty it has the reliabilities and the expected cost too."""
        rows = []
        for result in self._results:
            found: Mapping[str, Any] = result.get("validation") or {}
            estimates = {
                key: found[key]["estimate"] for key in ("individual", "joint", "expected_cost") if found
            }
            rows.append(
                {key: result[key] for key in ("solver", *_FIGURES)}
                | estimates
                | ({"holds": found["holds"]} if found else {})
            )
        return pd.DataFrame(rows).set_index("solver").astype(dict.fromkeys(_FIGURES[1:], float))

    def summary(self) -> dict[str, Any]:
        """Summarise the result as the JSON object that the command line prints."""
        return {"case": self.case.name, "results": self._results, "notes": list(self.notes)}

    def plot(self) -> "Figure":
        """Draw each solver's cost with its bound, time and reliability, and return the Matplotlib figure."""
        from stochopt.api.comparison_report import plot_comparison

        return plot_comparison(self.case, self.table, self.plans, self._currency)

    _files: ClassVar[Files] = {
        "comparison.json": lambda found: encode_result(
            found.summary(), found.case, options={name: plan.options for name, plan in found.plans.items()}
        ),
        "comparison.csv": lambda found: found.table,
        "comparison.png": plot,
        **SAMPLE_FILES,
    }
