"""A plan for the terminal."""

from rich import box
from rich.console import Console
from rich.table import Table
from rich.text import Text

from stochopt.plan import Plan
from stochopt.reports.summary import headline_figures, shown_tables
from stochopt.systems.plan import SystemPlan

MOST_ROWS = 96
MOST_SYSTEM_COLUMNS = 12


def print_plan(plan: Plan | SystemPlan, console: Console) -> None:
    for heading, (header, rows) in shown_tables(plan).items():
        table, columns = Table(box=box.SIMPLE_HEAD, pad_edge=False, collapse_padding=True), len(header)
        if isinstance(plan, SystemPlan):
            console.print(Text(heading, style="bold"))
            columns = min(columns, MOST_SYSTEM_COLUMNS)
        for title in header[:columns]:
            table.add_column(
                Text(title), justify="left" if title in ("Start", "Running") else "right", overflow="fold"
            )
        for row in rows[:MOST_ROWS]:
            table.add_row(*map(Text, row[:columns]))
        sizes = (MOST_ROWS, len(rows), "rows"), (columns, len(header), "columns")
        if cut := [f"{shown} of {whole} {what}" for shown, whole, what in sizes if shown < whole]:
            table.caption = f"The first {' and '.join(cut)}; --out saves them all."
        console.print(table)
    figures = Table.grid(padding=(0, 2))
    for name, value in [("Case", plan.case.name), *headline_figures(plan)]:
        figures.add_row(Text(name, style="bold"), Text(value))
    console.print(figures)
