"""Imports run one way, between the packages and between their modules."""

import ast
import graphlib
from pathlib import Path

TOP = Path(__file__).parents[1]
LAYERS = ("forecasting", "formulations", "stochopt", "benchmarks")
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
