"""The result of running controllers side by side, with its pictures and files."""

from collections.abc import Callable, Mapping
from functools import partial
from typing import TYPE_CHECKING, ClassVar

import pandas as pd

from stochopt.control.figures import ControllerFigures
from stochopt.control.report import backtest_rows, backtest_warnings, format_more_tables
from stochopt.evaluation.by_sample import SAMPLE_FILES
from stochopt.reports.files import encode_result
from stochopt.reports.page import render_page
from stochopt.reports.result import Files

if TYPE_CHECKING:
    from matplotlib.figure import Figure


class Backtest(ControllerFigures):
    """Controllers' results side by side, as `backtest` and `validate_controllers` return them.

    The figures of the second are means over its samples. A cost includes the value of the change in stored water,
    and of water that was left unpumped at a limit.

    Attributes:
        case: The case as it was run.
        options: What it takes to repeat the run.
        lower_bound: If it was asked for, the mean over the samples of a cost that no controller can beat.
        validation: Each controller's reliability, if there were samples.
        notes: How the inputs were taken, and what the controllers have to add.
    """

    def plot(self) -> "Figure":
        """Draw the prices and flows, each controller's pumps and levels, and the costs, as a Matplotlib figure."""
        from stochopt.control.plot import plot_backtest

        return plot_backtest(self)

    def plot_policy(self) -> "Figure":
        """Draw the first day of `policy` for a case with one tank, and return the Matplotlib figure."""
        from stochopt.control.plot import plot_policy

        return plot_policy(self)

    def _encode_summary(self) -> bytes:
        risk = self.case.risk
        return encode_result(
            self.summary(), self.case, options=self.options | {"risk": risk.kind, "alpha": risk.alpha}
        )

    def _join_steps(self) -> pd.DataFrame:
        steps = pd.concat(self.steps(name).assign(controller=name) for name in self._trials)
        return steps[["controller", *steps.columns[:-1]]]

    def _join_bills(self) -> pd.DataFrame:
        bills = pd.concat(self.bill(name).assign(controller=name) for name in self._trials)
        return bills.reset_index().set_index("controller")

    def _lay_out_page(self) -> Callable[[Mapping[str, bytes]], bytes]:
        return partial(
            render_page,
            self.case,
            "validation of controllers" if self.validation else "backtest",
            first_table=backtest_rows(self),
            warnings=list(backtest_warnings(self)),
            tables=format_more_tables(self),
            notes=self.notes,
            has_reliability=bool(self.validation),
            seed=self.options["seed"],
        )

    _files: ClassVar[Files] = {
        "backtest.json": _encode_summary,
        "backtest.png": plot,
        "controllers.csv": lambda found: found.table,
        "within_limits.csv": lambda found: found.within_limits,
        "controller_steps.csv": _join_steps,
        "policy.csv": lambda found: found.policy if "policy" in found._trials else None,
        "policy.png": lambda found: (
            found.plot_policy() if "policy" in found._trials and len(found.case.tanks) == 1 else None
        ),
        "bills.csv": lambda found: None if found.validation else found._join_bills(),
        **SAMPLE_FILES,
        "bounds.csv": lambda found: found.lower_bound and found.bounds.to_frame(),
        "report.html": _lay_out_page,
    }
