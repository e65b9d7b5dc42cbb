"""A plan of any kind, with its picture, its words and its files."""

from abc import abstractmethod
from collections.abc import Callable, Iterable, Mapping
from functools import partial
from typing import TYPE_CHECKING, Any

import pandas as pd

from stochopt.planning.figures import PlanFigures, PlanView
from stochopt.planning.summary import describe_plan
from stochopt.reports.files import encode_result
from stochopt.reports.page import render_page
from stochopt.reports.result import Files, SavedResult

if TYPE_CHECKING:
    from matplotlib.figure import Figure


def declare_files(tables: Iterable[str], others: Files) -> Files:
    """All that a plan with those tables and further files may write."""
    return {
        "result.json": BasePlan._encode_summary,
        **{f"{name}.csv": partial(lambda name, plan: plan._find_table(name), name) for name in tables},
        "plan.png": lambda plan: None if plan.cost is None else plan.plot(),
        **others,
        "report.html": BasePlan._lay_out_page,
    }


class BasePlan(PlanFigures, SavedResult):
    """What the terminal, the page and the files of every kind's plan are made from."""

    def plot(self) -> "Figure":
        """Draw the plan, and return the Matplotlib figure.

        A pumping plan shows prices, pumps, and each tank's level with its uncertainty band and limits.

        Raises:
            InputError: If no plan was found.
        """
        from stochopt.reports.style import escape_maths

        figure = self._draw()
        assert self.cost is not None
        title = f"{self.case.name}: {self._format_money(self.cost)}"
        if found := self.validation:
            scope = "of days" if found._is_by_days else found.risk
            title += f", {'holds' if found.holds else 'does NOT hold'} at {found.alpha:g} ({scope})"
        figure.suptitle(escape_maths(title))
        return figure

    @abstractmethod
    def _draw(self) -> "Figure":
        """The picture, without its title."""

    @abstractmethod
    def _make_view(self) -> PlanView: ...

    @abstractmethod
    def _find_table(self, name: str) -> pd.DataFrame | None:
        """None for one that this plan lacks."""

    def _describe(self) -> PlanView:
        return describe_plan(self, self._make_view())

    def _make_card(self) -> dict[str, Any]:
        view = self._describe()
        schedule = self._find_table("schedule")
        return {
            "title": f"{self.case.name}: a {self.case.kind} plan",
            "facts": view.figures,
            "warnings": view.headline_and_warnings,
            "folded": {} if schedule is None else {"schedule": schedule},
        }

    def _encode_summary(self) -> bytes:
        risk = {"risk": self.case.risk.kind, "alpha": self.case.risk.alpha}
        more = {"seed": self.options["seed"], "options": self.options | risk}
        if (schedule := self._find_table("schedule")) is not None:
            labels = [
                label.isoformat() if isinstance(label, pd.Timestamp) else label for label in schedule.index
            ]
            more["schedule"] = {schedule.index.name: labels} | schedule.to_dict("list")
        return encode_result(self.summary(), self.case, **more)

    def _lay_out_page(self) -> Callable[[Mapping[str, bytes]], bytes]:
        view = self._describe()
        return partial(
            render_page,
            self.case,
            f"{self.case.kind} plan",
            figures=view.figures,
            warnings=view.headline_and_warnings,
            first_table=view.tables.get(view.first_table or ""),
            tables={title: table for title, table in view.tables.items() if title != view.first_table},
            notes=self.notes,
            has_reliability=bool(self.validation and not self.validation._is_by_days),
            seed=self.options["seed"],
        )
