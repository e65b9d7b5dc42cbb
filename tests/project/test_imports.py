"""Imports run one way, between the packages, between their folders, and between their modules."""

import ast
import graphlib
import re
from collections import Counter, defaultdict

import numpy as np
import pytest
from places import TOP
from scipy.sparse.csgraph import connected_components

LAYERS = ("forecasting", "formulations", "stochopt", "benchmarks")
# From the bottom up. The parts of one level do not import each other.
LEVELS = {
    "stochopt": [
        "_version",
        "runtime",
        "io",
        "evaluation engines",
        "reports",
        "solvers forecasts fitting",
        "planning",
        "systems",
        "api control bench",
        "cli",
        "__main__",
    ],
    "stochopt.systems": ["pumping cascade routing frost model"],
    "stochopt.solvers": [
        "capabilities",
        "contract",
        "tree",
        "simulated stations triggers",
        "published",
        "bnb",
        "off_grid",
        "algebraic",
        "registry",
        "conformance",
    ],
    "formulations": ["common", "curves", "pumping cascade routing frost model", "kinds"],
    "formulations.pumping": ["case", "hydraulics", "epanet", "problem", "long_run", "chance", "models"],
}
MODULES = {
    ".".join(path.relative_to(TOP).with_suffix("").parts).removesuffix(".__init__"): ast.parse(
        path.read_text("utf-8")
    )
    for layer in LAYERS
    for path in (TOP / layer).rglob("*.py")
}


def imported(nodes):
    for node in nodes:
        if isinstance(node, ast.Import):
            yield from (alias.name for alias in node.names)
        elif isinstance(node, ast.ImportFrom):
            whole = (f"{node.module}.{alias.name}" for alias in node.names)
            yield from (name if name in MODULES else node.module for name in whole)


def test_no_package_imports_one_above_it():
    def rank(name):
        top = name.partition(".")[0]
        return LAYERS.index(top) if top in LAYERS else len(LAYERS) if top in ("papers", "tests") else -1

    upward = [
        (name, other)
        for name, tree in MODULES.items()
        for other in imported(ast.walk(tree))
        if rank(other) > rank(name)
    ]
    assert len(MODULES) > 100 and upward == []


def list_imports():
    """Each pair of a module and one of ours that it imports, be it within a function or only for annotations."""
    return [
        (name, other)
        for name, tree in MODULES.items()
        for other in imported(ast.walk(tree))
        if other in MODULES
    ]


def find_part(name, folder):
    """The module or folder directly within `folder` that holds that module, if any does."""
    return name.removeprefix(f"{folder}.").partition(".")[0] if name.startswith(f"{folder}.") else None


@pytest.mark.parametrize("folder", LEVELS)
def test_imports_run_down_the_levels(folder):
    level = {part: number for number, parts in enumerate(LEVELS[folder]) for part in parts.split()}
    assert {find_part(name, folder) for name in MODULES} - {None} == set(level)
    upward = []
    for name, other in list_imports():
        user, used = find_part(name, folder), find_part(other, folder)
        if user and used and user != used and level[used] >= level[user]:
            upward.append((name, other))
    assert upward == []


def test_only_the_command_line_uses_the_public_names():
    """The package's own `__init__` stands above every level but the command line's."""
    users = {name for name, other in list_imports() if other == "stochopt" and name.startswith("stochopt")}
    assert all(name.startswith("stochopt.cli") for name in users)


def list_circles():
    number = {name: index for index, name in enumerate(MODULES)}
    graph = np.zeros((len(number), len(number)), bool)
    for name, other in list_imports():
        graph[number[name], number[other]] = True
    circles = defaultdict(list)
    for name, circle in zip(MODULES, connected_components(graph, connection="strong")[1], strict=True):
        circles[circle].append(name)
    return list(circles.values())


def test_no_circle_crosses_a_folder():
    assert [names for names in list_circles() if len({name.rpartition(".")[0] for name in names}) > 1] == []


def test_no_two_classes_share_a_name():
    trees = (tree for name, tree in MODULES.items() if not name.startswith("benchmarks"))
    counts = Counter(node.name for tree in trees for node in tree.body if isinstance(node, ast.ClassDef))
    assert [name for name, count in counts.items() if count > 1] == []


def test_nothing_imports_the_command_line():
    users = {
        name
        for name, tree in MODULES.items()
        for other in imported(ast.walk(tree))
        if other.startswith("stochopt.cli")
    }
    assert {name for name in users if not name.startswith("stochopt.cli")} == {"stochopt.__main__"}


def test_modules_form_no_cycle_as_they_load():
    order = graphlib.TopologicalSorter({name: set(imported(tree.body)) for name, tree in MODULES.items()})
    assert set(order.static_order()) >= set(MODULES)


def test_formulations_show_nothing():
    for name, tree in MODULES.items():
        if name.startswith(("formulations", "forecasting")):
            assert not {other.partition(".")[0] for other in imported(ast.walk(tree))} & {
                "matplotlib",
                "rich",
                "typer",
            }
            assert not any(isinstance(node, ast.Name) and node.id == "print" for node in ast.walk(tree)), name


def test_no_circle_joins_a_result_with_its_plots_or_reports():
    shown = re.compile(
        r"\.(result|plan|comparison|backtest|figures|\w*(plot|report|tables|summary|curves|map))$"
    )
    circles = [names for names in list_circles() if len(names) > 1]
    assert circles and not [name for names in circles for name in names if shown.search(name)]
