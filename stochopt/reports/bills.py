"""A bill, line by line, as a table and as text."""

from collections.abc import Sequence

import pandas as pd

from formulations.common.billing import BillLine
from stochopt.reports.text import TextTable


def tabulate_bill(lines: Sequence[BillLine]) -> pd.DataFrame:
    return pd.DataFrame(lines, columns=BillLine._fields).set_index("item")


def format_bill_rows(bill: pd.DataFrame) -> TextTable:
    rows = [
        [item, month, f"{quantity:,.{3 if unit in ('month', 'day') else 1}f} {unit}", f"{amount:z,.2f}"]
        for item, month, quantity, unit, amount in bill.itertuples()
    ]
    return ["Item", "Month", "Quantity", "Amount"], [
        *rows,
        ["total", "", "", f"{bill['amount'].sum():z,.2f}"],
    ]
