"""The files that `--out` writes."""

import base64
import io
import json
import platform
import warnings
from collections.abc import Iterable
from importlib import metadata
from pathlib import Path
from typing import TYPE_CHECKING, Any

import pandas as pd

from formulations.pumping.case import Case
from formulations.pumping.epanet.library import library_version
from formulations.system import SystemCase
from stochopt._version import __version__
from stochopt.io.case_files import case_keys
from stochopt.io.files import check_output_folder
from stochopt.io.outputs import write_outputs
from stochopt.io.result_files import FORMAT_VERSION
from stochopt.io.tables import spreadsheet_safe
from stochopt.plan import Plan
from stochopt.reports.summary import headline_figures, shown_tables, warnings_of
from stochopt.systems.plan import SystemPlan

if TYPE_CHECKING:
    from matplotlib.figure import Figure

TABLES = ("schedule", "steps", "levels_m", "flows_m3h", "heads_m", "power_kw")


def file_names(tables: Iterable[str]) -> tuple[str, ...]:
    return ("result.json", "report.html", "plan.png", *(f"{table}.csv" for table in tables))


FILE_NAMES = (*file_names(TABLES), "plan.inp")


def versions() -> dict[str, str]:
    """Those of stochopt, Python, and the libraries that a result can depend on."""
    found = {"stochopt": __version__, "python": platform.python_version()}
    for name in ("numpy", "numba", "scipy", "pandas", "pyomo", "highspy", "pyscipopt", "casadi"):
        found[name] = metadata.version(name)
    if epanet := library_version():
        found["epanet"] = epanet
    return found


def result_bytes(
    summary: dict[str, Any], case: Case | SystemCase | None = None, indent: int | None = 1, **more: Any
) -> bytes:
    """A result's JSON file: what `--json` prints, and what it takes to repeat the run."""
    result = {"format_version": FORMAT_VERSION, **summary, "versions": versions(), **more}
    result |= {"input": case_keys(case)} if case else {}
    return json.dumps(result, indent=indent, ensure_ascii=False, allow_nan=False, default=int).encode()


def _result(plan: Plan | SystemPlan, schedule: pd.DataFrame | None) -> bytes:
    risk = {"risk": plan.case.risk.kind, "alpha": plan.case.risk.alpha}
    more = {"seed": plan.options["seed"], "options": plan.options | risk}
    if schedule is not None:
        labels = [label.isoformat() if isinstance(label, pd.Timestamp) else label for label in schedule.index]
        more["schedule"] = {schedule.index.name: labels} | schedule.to_dict("list")
    return result_bytes(plan.summary(), plan.case, **more)


def _safe_cell(cell: object) -> object:
    return spreadsheet_safe(cell) if isinstance(cell, str) else cell


def csv_bytes(table: pd.DataFrame) -> bytes:
    if isinstance(table.index, pd.DatetimeIndex):
        table = table.round(6).replace(-0.0, 0.0).rename(index=pd.Timestamp.isoformat)
    if words := list(table.select_dtypes(exclude="number")):
        table = table.apply(lambda column: column.map(_safe_cell) if column.name in words else column)
    text = table.rename(index=_safe_cell, columns=spreadsheet_safe).to_csv(lineterminator="\n")
    return text.encode("utf-8" if text.isascii() else "utf-8-sig")  # Excel needs the mark to see UTF-8


def png_bytes(figure: "Figure") -> bytes:
    buffer = io.BytesIO()
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Glyph .* missing")  # a name in a script that the font lacks
        figure.savefig(buffer, format="png", dpi=110)
    return buffer.getvalue()


def _page(plan: Plan | SystemPlan, picture: bytes) -> bytes:
    import jinja2

    template: jinja2.Template = jinja2.Template(
        Path(__file__).with_name("report.html").read_text("utf-8"), autoescape=True
    )
    return template.render(
        plan=plan,
        figures=headline_figures(plan),
        warnings=warnings_of(plan),
        picture=base64.b64encode(picture).decode(),
        tables=shown_tables(plan),
        version=__version__,
    ).encode()


def write_folder(plan: Plan | SystemPlan, folder: Path) -> None:
    if isinstance(plan, SystemPlan):
        names, tables = file_names(plan.table_names), plan.tables
    else:
        names, tables = (
            FILE_NAMES,
            {table: getattr(plan, table) for table in TABLES if plan.cost is not None},
        )
    files = {f"{name}.csv": csv_bytes(table) for name, table in tables.items()}
    if plan.cost is not None:
        files["plan.png"] = png_bytes(plan.plot())
    if isinstance(plan, Plan) and plan.case.epanet:
        check_output_folder(folder, names, [Path(path) for path in [plan.case.epanet.path] if path])
        files |= {"plan.inp": plan.inp} if plan.epanet else {}
    files["report.html"] = _page(plan, files.get("plan.png", b""))
    files["result.json"] = _result(plan, tables.get("schedule"))
    write_outputs(folder, files, names)
