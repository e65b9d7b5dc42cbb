"""A suite's rows as CSV, Markdown and LaTeX."""

import math
import re

import pandas as pd

from stochopt.bench.result import SuiteResult
from stochopt.io.outputs import write_outputs
from stochopt.reports.files import encode_csv, encode_picture
from stochopt.reports.text import TextTable

FILE_NAMES = (
    "rows.csv",
    "table.md",
    "table.tex",
    "profiles.png",
    "over_seeds.csv",
    "summary.md",
    "summary.tex",
    "curves.csv",
    "curves.png",
    "reliability.png",
    "reliability.pdf",
)
WORD_COLUMNS = ("Case", "Solver", "Alpha", "Seed", "Status")
_LATEX = {
    "\\": r"\textbackslash{}",
    "~": r"\textasciitilde{}",
    "^": r"\textasciicircum{}",
    "|": r"\textbar{}",
}
_LATEX |= {"<": r"\textless{}", ">": r"\textgreater{}", "[": "{[}", "]": "{]}", "*": "{*}", "±": r"$\pm$"}
_LATEX |= {mark: "\\" + mark for mark in "&%$#_{}"}


def format_suite_rows(result: SuiteResult) -> TextTable:
    """A header and a row a run, without the columns that say nothing."""
    table = result.table

    def shown(column: str, pattern: str) -> pd.Series:
        return table[column].map(lambda value: "-" if pd.isna(value) else format(value, pattern))

    columns = {"Case": table["case"], "Solver": table["solver"]}
    columns |= {key.title(): table[key].map(str) for key in ("alpha", "seed") if table[key].nunique() > 1}
    columns["Status"] = table["status"].str.replace("_", " ")
    figures = {
        "Cost": shown("cost", ",.2f"),
        "Published": shown("published_cost", ",.12g"),
        "Gap": shown("gap", ".2%"),
        "Joint reliability": shown("reliability", ".3f"),
        "Interval": (shown("reliability_low", ".3f") + " to " + shown("reliability_high", ".3f")).replace(
            "- to -", "-"
        ),
        "Holds": table["holds"].map(lambda holds: "-" if pd.isna(holds) else "yes" if holds else "NO"),
        "Seconds": shown("seconds", ".1f"),
        "Peak MB": shown("peak_mb", ",.0f"),
    }
    columns |= {title: cells for title, cells in figures.items() if (cells != "-").any()}
    return list(columns), [list(row) for row in zip(*columns.values(), strict=True)]


def format_summary_rows(result: SuiteResult) -> TextTable:
    """A header and a row for each case and solver, with the mean ± the standard deviation over the seeds."""
    table = result.over_seeds

    def spread(figure: str, pattern: str) -> list[str]:
        pairs = table[[f"{figure}_mean", f"{figure}_sd"]].to_numpy().tolist()
        return [" ± ".join(format(x, pattern) for x in pair if not math.isnan(x)) or "-" for pair in pairs]

    columns = {"Case": list(table["case"]), "Solver": list(table["solver"])}
    columns |= {"Alpha": list(table["alpha"])} if table["alpha"].nunique() > 1 else {}
    columns |= {
        "Plans": [f"{plans} of {runs}" for plans, runs in zip(table["plans"], table["runs"], strict=True)],
        "Cost": spread("cost", ",.2f"),
        "Least": ["-" if math.isnan(cost) else f"{cost:,.2f}" for cost in table["cost_least"]],
        "Gap to best": ["-" if math.isnan(gap) else f"{gap:z.2%}" for gap in table["gap_to_best"]],
        "Seconds": spread("seconds", ".1f"),
    }
    return list(columns), [list(row) for row in zip(*columns.values(), strict=True)]


def _describe_origin(result: SuiteResult) -> str:
    table = result.table
    parts = (" or ".join(table[key].unique()) for key in ("machine", "versions.stochopt", "workers"))
    return "{}; stochopt {}; {}.".format(*parts)


def format_markdown(result: SuiteResult, table: TextTable) -> str:
    def text(cell: str) -> str:
        return re.sub(r"([\\`*_\[\]<>|&$~#!])", r"\\\1", cell)

    header, rows = table
    rule = ["---" if title in WORD_COLUMNS else "---:" for title in header]
    lines = [
        "| " + " | ".join(cells) + " |" for cells in (header, rule, *([*map(text, row)] for row in rows))
    ]
    return "\n".join([f"# {text(result.name)}", "", text(_describe_origin(result)), "", *lines, ""])


def format_latex(result: SuiteResult, table: TextTable) -> str:
    """It needs the packages booktabs and longtable."""

    def text(cell: str) -> str:
        return "".join(_LATEX.get(mark, mark) for mark in cell).replace("--", "-{}-")

    def line(cells: list[str]) -> str:
        return " & ".join(map(text, cells)) + r" \\"

    header, rows = table
    sides = "".join("l" if title in WORD_COLUMNS else "r" for title in header)
    top = [
        rf"\begin{{longtable}}{{{sides}}}",
        rf"\caption{{{text(result.name)}. {text(_describe_origin(result))}}} \\",
        r"\toprule",
        line(header),
        r"\midrule",
        r"\endhead",
    ]
    return "\n".join([*top, *map(line, rows), r"\bottomrule", r"\end{longtable}", ""])


def write_suite(result: SuiteResult) -> None:
    rows = encode_csv(result.table.set_index("key"))
    by_run = format_suite_rows(result)
    over_seeds = format_summary_rows(result)
    contents = (
        rows,
        format_markdown(result, by_run).encode(),
        format_latex(result, by_run).encode(),
        encode_picture(result.plot()),
        encode_csv(result.over_seeds.set_index("case")),
        format_markdown(result, over_seeds).encode(),
        format_latex(result, over_seeds).encode(),
        encode_csv(result.curves.set_index("case")),
        encode_picture(result.plot_curves()),
    )
    files = dict(zip(FILE_NAMES, contents, strict=False))
    if result.table["reliability"].notna().any():
        figure = result.plot_reliability()
        files |= {f"reliability.{kind}": encode_picture(figure, kind) for kind in ("png", "pdf")}
    files |= {f"schedules/{key}.csv": text.encode() for key, text in result.schedules.items()}
    write_outputs(result.folder, files)
