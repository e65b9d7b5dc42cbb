"""A plan for the terminal."""

from rich import box
from rich.console import Console
from rich.table import Table
from rich.text import Text

from stochopt.plan import Plan
from stochopt.reports.summary import headline_figures, step_rows

MOST_ROWS = 96


def print_plan(plan: Plan, console: Console) -> None:
    if plan.cost is not None:
        header, rows = step_rows(plan)
        table = Table(box=box.SIMPLE_HEAD, pad_edge=False, collapse_padding=True)
        for title in header:
            table.add_column(
                Text(title), justify="left" if title in ("Start", "Running") else "right", overflow="fold"
            )
        for row in rows[:MOST_ROWS]:
            table.add_row(*map(Text, row))
        if len(rows) > MOST_ROWS:
            table.caption = f"The first {MOST_ROWS} of {len(rows)} steps; --out saves them all."
        console.print(table)
    figures = Table.grid(padding=(0, 2))
    for name, value in [("Case", plan.case.name), *headline_figures(plan)]:
        figures.add_row(Text(name, style="bold"), Text(value))
    console.print(figures)
