"""The files that a plan is saved as."""

from collections.abc import Iterable, Mapping
from pathlib import Path

import pandas as pd

from stochopt.io.files import check_output_folder
from stochopt.io.outputs import write_outputs
from stochopt.planning.plan import BasePlan
from stochopt.planning.summary import describe_plan
from stochopt.reports.files import encode_csv, encode_png, encode_result
from stochopt.reports.fonts import choose_fonts, describe_lacking_font
from stochopt.reports.page import render_page


def list_file_names(tables: Iterable[str], others: Iterable[str]) -> tuple[str, ...]:
    """All that a plan with those tables and further files may write."""
    return ("result.json", "report.html", "plan.png", *(f"{table}.csv" for table in tables), *others)


def _encode_result(plan: BasePlan, schedule: pd.DataFrame | None) -> bytes:
    risk = {"risk": plan.case.risk.kind, "alpha": plan.case.risk.alpha}
    more = {"seed": plan.options["seed"], "options": plan.options | risk}
    if schedule is not None:
        labels = [label.isoformat() if isinstance(label, pd.Timestamp) else label for label in schedule.index]
        more["schedule"] = {schedule.index.name: labels} | schedule.to_dict("list")
    return encode_result(plan.summary(), plan.case, **more)


def _render_page(plan: BasePlan, files: Mapping[str, bytes]) -> bytes:
    view = describe_plan(plan)
    return render_page(
        plan.case,
        f"{plan.case.kind} plan",
        files,
        figures=view.figures,
        warnings=view.headline_and_warnings,
        tables=view.tables,
        notes=plan.notes,
        has_reliability=bool(plan.validation),
        seed=plan.options["seed"],
    )


def write_plan(plan: BasePlan, folder: Path) -> None:
    tables = plan._collect_tables()
    others = plan._collect_other_files()
    names = list_file_names(tables, others)
    if sources := plan._list_source_files():
        check_output_folder(folder, names, sources)
    files = {f"{name}.csv": encode_csv(table) for name, table in tables.items() if table is not None}
    if plan.cost is not None:
        figure = plan.plot()
        if (lacking := choose_fonts(figure)) and (note := describe_lacking_font(lacking)) not in plan.notes:
            plan.notes = (*plan.notes, note)
        files["plan.png"] = encode_png(figure)
    files |= {name: content for name, content in others.items() if content is not None}
    files["report.html"] = _render_page(plan, files)
    files["result.json"] = _encode_result(plan, tables.get("schedule"))
    write_outputs(folder, files, names, summary="result.json")
