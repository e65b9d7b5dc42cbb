"""The contents of result files: JSON, CSV and PNG."""

import io
import json
import platform
from collections.abc import Callable, Mapping
from importlib import metadata
from typing import TYPE_CHECKING, Any

import pandas as pd

from formulations.common.case import SystemCase
from formulations.pumping.case.case import Case
from formulations.pumping.epanet.library import read_library_version
from stochopt._version import __version__
from stochopt.io.case_files import dump_case_keys
from stochopt.io.result_files import FORMAT_VERSION
from stochopt.io.tables.cells import make_spreadsheet_safe

if TYPE_CHECKING:
    from matplotlib.figure import Figure

# For names in the scripts that Matplotlib's own font lacks, on Linux, Windows and macOS.
FALLBACK_FONTS = frozenset(
    {
        "Noto Sans CJK JP",
        "Noto Sans Devanagari",
        "Noto Sans Thai",
        "Microsoft YaHei",
        "Malgun Gothic",
        "Arial Unicode MS",
    }
)


def list_versions() -> dict[str, str]:
    """Those of stochopt, Python, and the libraries that a result can depend on."""
    found = {"stochopt": __version__, "python": platform.python_version()}
    for name in ("numpy", "numba", "scipy", "pandas", "pyomo", "highspy", "pyscipopt", "casadi"):
        found[name] = metadata.version(name)
    if epanet := read_library_version():
        found["epanet"] = epanet
    return found


def encode_result(
    summary: dict[str, Any], case: Case | SystemCase | None = None, indent: int | None = 1, **more: Any
) -> bytes:
    """A result's JSON file: its summary, and what it takes to repeat the run."""
    result = {"format_version": FORMAT_VERSION, **summary, "versions": list_versions(), **more}
    result |= {"input": dump_case_keys(case)} if case else {}
    return json.dumps(result, indent=indent, ensure_ascii=False, allow_nan=False, default=int).encode()


def _make_safe_cell(cell: object) -> object:
    return make_spreadsheet_safe(cell) if isinstance(cell, str) else cell


def encode_csv(table: pd.DataFrame) -> bytes:
    if isinstance(table.index, pd.DatetimeIndex):
        table = table.round(6).replace(-0.0, 0.0).rename(index=pd.Timestamp.isoformat)
    if words := list(table.select_dtypes(exclude="number")):
        table = table.apply(lambda column: column.map(_make_safe_cell) if column.name in words else column)
    text = table.rename(index=_make_safe_cell, columns=make_spreadsheet_safe).to_csv(lineterminator="\n")
    return text.encode("utf-8" if text.isascii() else "utf-8-sig")  # Excel needs the mark to see UTF-8


def encode_picture(figure: "Figure", kind: str = "png") -> bytes:
    """Matplotlib warns of any character that none of the fonts has."""
    from matplotlib.font_manager import get_font_names
    from matplotlib.text import Text

    fallbacks = sorted(FALLBACK_FONTS.intersection(get_font_names()))
    for text in figure.findobj(Text):
        text.set_fontfamily([*text.get_fontfamily(), *fallbacks])
    buffer = io.BytesIO()
    figure.savefig(buffer, format=kind, dpi=110)
    return buffer.getvalue()


def encode_files(result: object, files: Mapping[str, Callable[[Any], Any]]) -> dict[str, bytes]:
    """Each of a result's files that is not None: bytes, a table, a figure, or a page of the pictures before it."""
    encoded: dict[str, bytes] = {}
    for name, make in files.items():
        if isinstance(content := make(result), bytes):
            encoded[name] = content
        elif isinstance(content, pd.DataFrame):
            encoded[name] = encode_csv(content)
        elif content is not None:
            encoded[name] = content(encoded) if name.endswith(".html") else encode_picture(content)
    return encoded
