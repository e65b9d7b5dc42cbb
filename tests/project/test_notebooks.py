"""The notebooks run, and still reach the verdicts that are stored in them."""

import ast
import re
import runpy

import nbformat
import pytest
from nbclient import NotebookClient
from places import TOP

import stochopt

PAPERS = TOP / "papers"
NOTEBOOKS = [*sorted(PAPERS.glob("*/*.ipynb")), *sorted(PAPERS.parent.glob("docs/notebooks/*.ipynb"))]
VERDICT_ROW = re.compile(r"^\| (.+?) \| (.+?) \| .+? \| \*\*(.+?)\*\* \| \S.* \|$", re.MULTILINE)
MACHINE_PATH = re.compile(r"(?<![\w.])/(?:home|Users|root|tmp|usr|opt|var|work)/|\b[A-Z]:\\|site-packages")
every_notebook = pytest.mark.parametrize(
    "path", NOTEBOOKS, ids=lambda path: f"{path.parent.name}/{path.stem}"
)


def stored(path):
    return nbformat.read(path, as_version=4)


def code_cells(notebook):
    return [cell for cell in notebook.cells if cell.cell_type == "code"]


def outputs(notebook):
    return [output for cell in code_cells(notebook) for output in cell.outputs]


def verdicts(notebook):
    """Each row's name, printed value and verdict."""
    tables = (output.get("data", {}).get("text/markdown", "") for output in outputs(notebook))
    return [row for table in tables for row in VERDICT_ROW.findall(table)]


@every_notebook
def test_it_is_stored_after_one_clean_run(path):
    notebook = stored(path)
    nbformat.validate(notebook)
    cells = code_cells(notebook)
    assert [cell.execution_count for cell in cells] == list(range(1, len(cells) + 1))
    assert all(cell.outputs for cell in cells[1:])  # the first one imports
    assert [
        out for out in outputs(notebook) if out.output_type == "error" or out.get("name") == "stderr"
    ] == []
    assert verdicts(notebook) or PAPERS not in path.parents
    images = [out.data.pop("image/png") for out in outputs(notebook) if "image/png" in out.get("data", {})]
    assert images
    assert MACHINE_PATH.findall(nbformat.writes(notebook)) == []


@every_notebook
def test_it_imports_only_the_public_api(path):
    source = "\n".join(cell.source for cell in code_cells(stored(path)))
    nodes = list(ast.walk(ast.parse(source)))
    modules = {node.module for node in nodes if isinstance(node, ast.ImportFrom)}
    modules |= {alias.name for node in nodes if isinstance(node, ast.Import) for alias in node.names}
    assert [name for name in modules if re.match(r"stochopt\.|formulations|forecasting", name)] == []
    assert set(re.findall(r"\bstochopt\.(\w+)", source)) <= set(stochopt.__all__)


@pytest.mark.slow
@every_notebook
def test_a_fresh_run_reaches_the_stored_verdicts(path, monkeypatch):
    monkeypatch.delenv("STOCHOPT_DATA", raising=False)
    fresh = NotebookClient(stored(path), resources={"metadata": {"path": path.parent}}).execute()
    assert verdicts(fresh) == verdicts(stored(path))


@pytest.mark.parametrize(
    ("printed", "computed", "options", "expected"),
    [
        (1000, 1000.9, {}, "reproduced"),
        (1000, 1001.1, {}, "approached"),
        (1000, 901, {}, "approached"),
        (1000, 899, {}, "not reproducible"),
        (1000, 1000, {"assumed": True}, "approached"),
        (0.3, 0.34, {"tolerance": 0.05}, "reproduced"),
        (0, 0.06, {"tolerance": 0.05}, "not reproducible"),
        ([1, 2], [1, 3], {}, "not reproducible"),
        (1, None, {}, "not reproducible"),
        (1, float("nan"), {}, "not reproducible"),
        (1, "no solution", {}, "not reproducible"),
        ("no solution", "no solution", {}, "reproduced"),
        (True, False, {}, "not reproducible"),
    ],
)
def test_the_rule(printed, computed, options, expected):
    assert runpy.run_path(str(PAPERS / "verdicts.py"))["verdict"](printed, computed, **options) == expected
