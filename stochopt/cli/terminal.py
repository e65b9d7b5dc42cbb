"""A plan for the terminal."""

from rich import box
from rich.console import Console
from rich.table import Table
from rich.text import Text

from stochopt.planning.figures import PlanView

MAX_ROWS = 96


def print_plan(name: str, view: PlanView, console: Console) -> None:
    if view.headline:
        console.print(Text(view.headline, style="bold"), soft_wrap=True)
    for heading, (header, rows) in view.tables.items():
        table = Table(box=box.SIMPLE_HEAD, pad_edge=False, collapse_padding=True)
        columns = len(header)
        if view.max_columns:
            console.print(Text(heading, style="bold"))
            columns = min(columns, view.max_columns)
        for title in header[:columns]:
            table.add_column(
                Text(title), justify="left" if title in ("Start", "Running") else "right", overflow="fold"
            )
        for row in rows[:MAX_ROWS]:
            table.add_row(*map(Text, row[:columns]))
        sizes = (MAX_ROWS, len(rows), "rows"), (columns, len(header), "columns")
        if cut := [f"{shown} of {whole} {what}" for shown, whole, what in sizes if shown < whole]:
            table.caption = f"The first {' and '.join(cut)}; --out saves them all."
        console.print(table)
    figures = Table.grid(padding=(0, 2))
    for title, value in [("Case", name), *view.figures]:
        figures.add_row(Text(title, style="bold"), Text(value))
    console.print(figures)
