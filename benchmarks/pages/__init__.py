"""The manual's measured figures, written from the result files by the templates in this folder."""

import json
import math
import statistics
from collections.abc import Iterable
from pathlib import Path
from typing import Any

import jinja2

from benchmarks.common import RESULTS, load_results
from stochopt.bench.journal import read_rows

HERE = Path(__file__).parent
TOP = HERE.parents[1]
HEADLINES_START = "<!-- Written by python -m benchmarks.pages -->\n"
HEADLINES_END = "\n## Limits"


def _format_number(value: float | None, digits: int = 0, missing: str = "–") -> str:
    return missing if value is None else f"{value:z,.{digits}f}".replace("-", "−")


def _format_percent(share: float | None, digits: int = 1) -> str:
    return "–" if share is None else f"{_format_number(100 * share, digits)}%"


def _round_up(value: float, digits: int) -> float:
    """For a figure that follows "within"."""
    scale = math.pow(10, digits)
    return math.ceil(value * scale) / scale


def _format_span(values: Iterable[float], digits: int = 0, scale: float = 1) -> str:
    ordered = sorted(values)
    ends = (_format_number(scale * value, digits) for value in (ordered[0], ordered[-1]))
    return " to ".join(dict.fromkeys(ends))


def _read_suite_rows(name: str) -> list[dict[str, Any]]:
    """With each row's published cost, which the suite's table holds, and its cost over that."""
    table = (RESULTS / name / "table.md").read_text("utf-8").splitlines()
    header, _, *lines = ([cell.strip() for cell in line.split("|")] for line in table if line.startswith("|"))
    cells = [dict(zip(header, line, strict=True)) for line in lines]
    published = {row["Case"]: row.get("Published", "-") for row in cells}
    rows = list(read_rows(RESULTS / name / "rows.jsonl")[0].values())
    for row in rows:
        text = published[row["case"]].replace(",", "")
        row["group"] = row["case"].partition(", day")[0]
        row["published"] = float(text) if text[0].isdigit() else None
        row["excess"] = row["cost"] / row["published"] - 1 if row["cost"] and row["published"] else None
    return rows


def _list_values(rows: Iterable[dict[str, Any]], key: str, **where: Any) -> list[Any]:
    """Those that are there, in the rows that have the given values."""
    return [row[key] for row in rows if row.get(key) is not None and where.items() <= row.items()]


def _list_differences(rows: Iterable[dict[str, Any]], key: str, other: str) -> list[float]:
    return [abs(row[key] - row[other]) for row in rows]


def _find_row(rows: Iterable[dict[str, Any]], **where: Any) -> dict[str, Any]:
    (row,) = (row for row in rows if where.items() <= row.items())
    return row


def _render(template: str) -> str:
    environment = jinja2.Environment(
        loader=jinja2.FileSystemLoader(HERE),
        undefined=jinja2.StrictUndefined,
        trim_blocks=True,
        keep_trailing_newline=True,
    )
    environment.filters |= {
        "n": _format_number,
        "pct": _format_percent,
        "up": _round_up,
        "span": _format_span,
        "values": _list_values,
        "differences": _list_differences,
        "row": _find_row,
        "median": statistics.median,
        "geometric_mean": statistics.geometric_mean,
    }
    machines = {json.loads(path.read_text("utf-8"))["machine"] for path in RESULTS.glob("*.json")}
    return environment.get_template(template).render(
        results=load_results, suite=_read_suite_rows, machine=" or ".join(sorted(machines))
    )


def render_pages() -> dict[Path, str]:
    """What each page should hold."""
    before, _, rest = (TOP / "README.md").read_text("utf-8").partition(HEADLINES_START)
    after = rest[rest.index(HEADLINES_END) :]
    return {
        TOP / "README.md": before + HEADLINES_START + _render("headlines.md.jinja") + after,
        TOP / "docs/benchmarks.md": _render("benchmarks.md.jinja"),
    }
