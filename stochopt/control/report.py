"""Controllers side by side as a table, warnings and files."""

from collections.abc import Iterator
from pathlib import Path
from typing import TYPE_CHECKING

import pandas as pd

from stochopt.io.outputs import write_outputs
from stochopt.reports.files import encode_csv, encode_png, encode_result
from stochopt.reports.text import RELIABILITY_HEADER, format_reliability_cells

if TYPE_CHECKING:
    from stochopt.control.result import Backtest

FILE_NAMES = (
    "backtest.json",
    "backtest.png",
    "controllers.csv",
    "within_limits.csv",
    "controller_steps.csv",
    "policy.csv",
    "policy.png",
)


def backtest_rows(found: "Backtest") -> tuple[list[str], list[list[str]]]:
    """A header, and a row for each controller."""
    header = ["Controller", f"Cost, {found.case.tariff.currency or 'money'}", "Saving", "kWh", "Starts"]
    header += ["Overflow, m3", "Shortfall, m3"]
    header += RELIABILITY_HEADER if found.validation else ["Days within limits"]
    rows = []
    for name, got in found.summary()["controllers"].items():
        row = [name, f"{got['cost']:,.2f}", f"{got['saving']:.1%}" if "saving" in got else "-"]
        row += [f"{got[key]:,.0f}" for key in ("energy_kwh", "starts")]
        row += [f"{got[key]:,.1f}" for key in ("overflow_m3", "shortfall_m3")]
        if checked := found.validation.get(name):
            row += format_reliability_cells(checked)
        else:
            row.append(f"{got['days_within_limits']} of {got['days']}")
        rows.append(row)
    return header, rows


def backtest_warnings(found: "Backtest") -> Iterator[str]:
    meanings = {
        "steps_without_feasible_plan": "found no plan within the limits, and kept the crossing as small as it could",
        "steps_overruled": "was overruled by a run or rest time, a start limit or an outage",
        "steps_changed_for_limits": "ran other pumps than it meant to, to keep a flow or pressure limit",
        "steps_with_hydraulic_fault": "broke a flow or pressure limit, or a condition",
    }
    for name, got in found.summary()["controllers"].items():
        for key, meaning in meanings.items():
            if got[key]:
                yield f"In {got[key]:,.6g} step(s){' a sample' if found.validation else ''}, {name} {meaning}."


def write_backtest(found: "Backtest", folder: Path) -> None:
    risk = found.case.risk
    table = found.table
    options = found.options | {"risk": risk.kind, "alpha": risk.alpha}
    steps = pd.concat(found.steps(name).assign(controller=name) for name in table.index)
    files = {
        "backtest.json": encode_result(found.summary(), found.case, options=options),
        "backtest.png": encode_png(found.plot()),
        "controllers.csv": encode_csv(table),
        "within_limits.csv": encode_csv(found.within_limits),
        "controller_steps.csv": encode_csv(steps[["controller", *steps.columns[:-1]]]),
    }
    if "policy" in table.index:
        files["policy.csv"] = encode_csv(found.policy)
        if len(found.case.tanks) == 1:
            files["policy.png"] = encode_png(found.plot_policy())
    write_outputs(folder, files, FILE_NAMES)
