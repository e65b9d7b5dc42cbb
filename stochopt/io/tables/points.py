"""A table of numbers without a time column, among a file's cells."""

from formulations.common.errors import InputError
from stochopt.io.tables.cells import Cells
from stochopt.io.tables.layout import TOP_ROWS, Table, get_cell, is_total, is_value
from stochopt.io.tables.times import is_moment


def find_points_table(cells: Cells) -> Table:
    """The data begin at the first row of two numbers under a header, or at the rows with gaps just before it."""
    top = list(cells.rows[:TOP_ROWS])
    counts = [sum(map(is_value, row)) for row in top]
    first = next((k for k in range(1, len(top)) if counts[k] >= 2), None)
    if first is None:
        raise InputError(f"{cells.path}: found no rows of at least two numbers under a header")
    key = next(k for k, cell in enumerate(top[first]) if cell)
    while first > 1 and (counts[first - 1] or is_moment(get_cell(top[first - 1], key))):
        first -= 1
    table = Table(cells, first, key)
    rows = cells.rows[first:]
    table.leave_out(
        [not any(map(is_value, row)) or is_total(row) for row in rows],
        "of text or totals",
    )
    return table
