"""The files that `--out` writes."""

import base64
import io
import json
import platform
import warnings
from importlib import metadata
from pathlib import Path
from typing import TYPE_CHECKING

import pandas as pd

from stochopt._version import __version__
from stochopt.io.case_files import case_keys
from stochopt.io.files import check_output_folder, write_atomically
from stochopt.io.tables import spreadsheet_safe
from stochopt.plan import Plan
from stochopt.reports.summary import headline_figures, step_rows, warnings_of

if TYPE_CHECKING:
    from matplotlib.figure import Figure

RESULT_FORMAT_VERSION = 1
TABLES = ("schedule", "steps", "levels_m", "flows_m3h", "heads_m", "power_kw")
FILE_NAMES = ("result.json", "report.html", "plan.png", "plan.inp", *(f"{table}.csv" for table in TABLES))


def versions() -> dict[str, str]:
    libraries = ("numpy", "numba", "scipy", "pandas", "pyomo", "highspy", "pyscipopt", "casadi", "owa-epanet")
    return {"stochopt": __version__, "python": platform.python_version()} | {
        n: metadata.version(n) for n in libraries
    }


def _result(plan: Plan) -> bytes:
    risk = {"risk": plan.case.risk.kind, "alpha": plan.case.risk.alpha}
    result = {"format_version": RESULT_FORMAT_VERSION, **plan.summary(), "versions": versions()}
    result |= {"seed": plan.options["seed"], "options": plan.options | risk, "input": case_keys(plan.case)}
    if plan.cost is not None:
        result["schedule"] = {
            "time": [time.isoformat() for time in plan.schedule.index]
        } | plan.schedule.to_dict("list")
    return json.dumps(result, indent=1, ensure_ascii=False, allow_nan=False, default=int).encode()


def csv_bytes(table: pd.DataFrame) -> bytes:
    if isinstance(table.index, pd.DatetimeIndex):
        table = table.round(6).rename(index=pd.Timestamp.isoformat)
        table = table.apply(lambda column: column + 0 if column.dtype.kind in "fb" else column)  # no -0.0
    text = table.rename(columns=spreadsheet_safe).to_csv(lineterminator="\n")
    return text.encode("utf-8" if text.isascii() else "utf-8-sig")  # Excel needs the mark to see UTF-8


def png_bytes(figure: "Figure") -> bytes:
    buffer = io.BytesIO()
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Glyph .* missing")  # a name in a script that the font lacks
        figure.savefig(buffer, format="png", dpi=110)
    return buffer.getvalue()


def _page(plan: Plan, picture: bytes) -> bytes:
    import jinja2

    template: jinja2.Template = jinja2.Template(
        Path(__file__).with_name("report.html").read_text("utf-8"), autoescape=True
    )
    header, rows = step_rows(plan) if plan.cost is not None else ([], [])
    return template.render(
        plan=plan,
        figures=headline_figures(plan),
        warnings=warnings_of(plan),
        picture=base64.b64encode(picture).decode(),
        header=header,
        rows=rows,
        version=__version__,
    ).encode()


def write_folder(plan: Plan, folder: Path) -> None:
    files = {}
    if plan.cost is not None:
        files = {f"{table}.csv": csv_bytes(getattr(plan, table)) for table in TABLES} | {
            "plan.png": png_bytes(plan.plot())
        }
    if plan.epanet:
        files["plan.inp"] = plan.inp
    if plan.case.epanet and plan.case.epanet.path:
        check_output_folder(folder, FILE_NAMES, [Path(plan.case.epanet.path)])
    files |= {"report.html": _page(plan, files.get("plan.png", b"")), "result.json": _result(plan)}
    write_atomically({folder / name: content for name, content in files.items()})
    set_aside(folder, set(FILE_NAMES) - set(files))


def set_aside(folder: Path, names: set[str]) -> None:
    """An earlier run's files must not pass for this one's, nor be lost."""
    for stale in (folder / name for name in names):
        if stale.is_file():
            stale.replace(stale.with_stem(f"{stale.stem}.previous"))
