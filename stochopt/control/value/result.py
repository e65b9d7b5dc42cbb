"""The result of `value`, with its table, picture and files."""

from collections.abc import Mapping, Sequence
from dataclasses import asdict
from typing import TYPE_CHECKING, Any, ClassVar

import pandas as pd

from formulations.common.arrays import Floats
from formulations.pumping.case.case import Case
from stochopt.evaluation.statistics import estimate_mean
from stochopt.reports.files import encode_result
from stochopt.reports.result import Files, SavedResult
from stochopt.reports.text import label_money

if TYPE_CHECKING:
    from matplotlib.figure import Figure

TITLES = {
    "eev": "Mean-value plan",
    "rp": "Policy with recourse",
    "ws": "Perfect information",
    "vss": "Value of the stochastic solution",
    "evpi": "Value of perfect information",
}


class Valuation(SavedResult):
    """Three expected costs on common samples, and their differences, as `value` returns them.

    Each figure is an `Interval` at 95%. The policy and the plans with foresight are the best that were found, so
    `rp` and `ws` can only be too high, and `vss` too low.

    Attributes:
        case: The case as it was run.
        eev: The expected cost of the mean-value plan.
        rp: That of the best policy with recourse.
        ws: That with perfect information.
        vss: The value of the stochastic solution, `eev` less `rp`.
        evpi: The expected value of perfect information, `rp` less `ws`.
        costs: A row a sample, and a column for each of the three.
        cost_parts: A row for each of the three: its mean cost of "operation", "violations" and the "final_level".
        options: What it takes to repeat the run.
        notes: How the inputs were taken, and what the methods have to add.
    """

    def __init__(
        self,
        case: Case,
        parts: Mapping[str, Mapping[str, Floats]],
        options: Mapping[str, Any],
        notes: Sequence[str],
    ) -> None:
        self.case = case
        self.options = dict(options)
        self.notes = tuple(notes)
        tables = {name: pd.DataFrame(own) for name, own in parts.items()}
        self.costs = pd.DataFrame({name: table.sum(axis=1) for name, table in tables.items()}).rename_axis(
            "sample"
        )
        self.cost_parts = pd.DataFrame({name: table.mean() for name, table in tables.items()}).T
        eev, rp, ws = self.costs[["eev", "rp", "ws"]].to_numpy().T
        self.eev, self.rp, self.ws, self.vss, self.evpi = map(estimate_mean, (eev, rp, ws, eev - rp, rp - ws))

    def __repr__(self) -> str:
        return repr(self.table)

    def _make_card(self) -> dict[str, Any]:
        return {
            "title": f"{self.case.name}: the value of information",
            "table": self.table,
            "folded": {"cost parts": self.cost_parts},
        }

    @property
    def table(self) -> pd.DataFrame:
        """A row a figure, with its interval and the parts of each cost."""
        figures = pd.DataFrame({name: asdict(getattr(self, name)) for name in TITLES}).T
        return figures.join(self.cost_parts).rename_axis("figure")

    def summary(self) -> dict[str, Any]:
        """Summarise the result as the JSON object that the command line prints."""
        return {
            "case": self.case.name,
            "currency": self.case.tariff.currency,
            **{name: asdict(getattr(self, name)) for name in TITLES},
            "cost_parts": self.cost_parts.to_dict("index"),
            **self.options,
            "notes": list(self.notes),
        }

    def plot(self) -> "Figure":
        """Draw the three costs by their parts, and the two values, and return the Matplotlib figure."""
        from stochopt.reports.style import LIMIT, PRICE, PUMP, WATER, Picture, escape_maths

        figure = Picture(figsize=(11, 3.6), layout="constrained")
        costs, values = figure.subplots(1, 2, width_ratios=[3, 2])
        left = 0 * self.cost_parts["operation"]
        titles = [f"{TITLES[name]}\n{name.upper()}" for name in self.cost_parts.index]
        for part, colour in zip(self.cost_parts, (WATER, LIMIT, PRICE), strict=True):
            costs.barh(
                titles, self.cost_parts[part], 0.6, left, color=colour, label=str(part).replace("_", " ")
            )
            left += self.cost_parts[part]
        values.barh(
            ["VSS\nEEV - RP", "EVPI\nRP - WS"], [self.vss.estimate, self.evpi.estimate], 0.45, color="0.7"
        )
        currency = self.case.tariff.currency
        for axes, names, what in (
            (costs, ["eev", "rp", "ws"], "Expected cost"),
            (values, ["vss", "evpi"], "Value"),
        ):
            for row, (estimate, low, high) in enumerate(
                self.table.loc[names, ["estimate", "low", "high"]].to_numpy()
            ):
                axes.errorbar(estimate, row, xerr=(high - low) / 2, color=PUMP, capsize=4)
                axes.annotate(
                    f"{estimate:,.2f}", (high, row), (5, 0), textcoords="offset points", va="center"
                )
            axes.invert_yaxis()
            axes.use_sticky_edges = False
            axes.set_xlim(min(axes.dataLim.x0, 0), axes.dataLim.x1 + 0.3 * (axes.dataLim.width or 1))
            axes.set_xlabel(escape_maths(f"{label_money(what, currency)}, with its 95% interval"))
        figure.legend(loc="outside lower center", ncols=3, frameon=False)
        figure.suptitle(
            escape_maths(f"{self.case.name}, at {self.options['violation_price']:g} a m3 spilled or short")
        )
        return figure

    _files: ClassVar[Files] = {
        "value.json": lambda found: encode_result(found.summary(), found.case),
        "value.csv": lambda found: found.table,
        "value.png": plot,
    }
