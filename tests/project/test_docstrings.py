"""The public API is documented in the code, and its examples run."""

import ast
import dataclasses
import doctest
import inspect
import re
import subprocess
import sys

import pandas as pd
import pydantic
import pytest
from command import run
from places import TOP

import stochopt

PUBLIC = {name: getattr(stochopt, name) for name in stochopt.__all__}
FUNCTIONS = {name: thing for name, thing in PUBLIC.items() if inspect.isfunction(thing)}
CLASSES = {name: thing for name, thing in PUBLIC.items() if inspect.isclass(thing)}
WITH_EXAMPLES = [name for name, thing in (FUNCTIONS | CLASSES).items() if ">>>" in (thing.__doc__ or "")]
FLAG = re.compile(r"(?<![\w-])--[a-z]")


def names_under(heading, thing):
    section = ((thing.__doc__ and inspect.cleandoc(thing.__doc__)) or "").partition(f"{heading}:\n")[2]
    return re.findall(r"(?m)^    (\w+): ", section.partition("\n\n")[0])


def test_ruff_passes_the_docstrings_of_the_public_modules():
    bases = [base for thing in CLASSES.values() for base in thing.__mro__]
    modules = {sys.modules[thing.__module__] for thing in (*FUNCTIONS.values(), *bases)}
    packages = ("stochopt", "formulations", "forecasting")
    files = sorted(module.__file__ for module in modules if module.__name__.startswith(packages))
    command = [
        sys.executable,
        "-m",
        "ruff",
        "check",
        "--no-cache",
        "--select=D",
        "--ignore=D105,D107",
        *files,
    ]
    done = subprocess.run(command, cwd=TOP, capture_output=True, text=True)
    assert len(files) > 40 and done.returncode == 0, done.stdout + done.stderr


@pytest.mark.parametrize("name", FUNCTIONS)
def test_a_function_shows_and_describes_every_argument(name):
    assert names_under("Args", FUNCTIONS[name]) == list(inspect.signature(FUNCTIONS[name]).parameters)


@pytest.mark.parametrize("name", CLASSES)
def test_a_class_describes_every_field(name):
    thing, fields = CLASSES[name], []
    if issubclass(thing, pydantic.BaseModel):
        fields = list(thing.model_fields)
    elif dataclasses.is_dataclass(thing):
        fields = [field.name for field in dataclasses.fields(thing) if not field.name.startswith("_")]
    assert thing.__doc__ and set(fields) <= set(names_under("Attributes", thing))


def test_the_main_names_have_examples():
    assert {"Case", "load", "solve", "check", "compare", "formulate", "forecast", "fit"} <= set(WITH_EXAMPLES)


@pytest.mark.sweep
@pytest.mark.parametrize("name", WITH_EXAMPLES)
def test_an_example_runs(name):
    example = doctest.DocTestParser().get_doctest(PUBLIC[name].__doc__, {}, name, None, 0)
    assert doctest.DocTestRunner().run(example).failed == 0


def test_a_mistake_names_the_argument_in_python_and_the_flag_on_the_command_line(tmp_path):
    points = pd.DataFrame({"flow": [100, 200, 300, 400], "head": [1.0, 4.1, 8.9, 16.1]})
    points.to_csv(path := tmp_path / "points.csv", index=False)
    assert "--flow-sd-m3h should be zero" in run("fit", "pipe", path, "--flow-sd-m3h", -1)[2]
    with pytest.raises(stochopt.InputError, match=r"^`flow_sd_m3h` should be zero"):
        stochopt.fit("pipe", points, flow_sd_m3h=-1)


def flags_in(node):
    """The texts that name a flag, other than through `name_option`."""
    if isinstance(node, ast.Call) and getattr(node.func, "id", None) == "name_option":
        return
    if isinstance(node, ast.Constant) and isinstance(node.value, str) and FLAG.search(node.value):
        yield node.value
    for child in ast.iter_child_nodes(node):
        yield from flags_in(child)


def test_no_message_below_the_command_line_names_only_a_flag():
    # A suite is a list of commands, and the public data are fetched by a command alone.
    of_commands = re.compile(
        r"stochopt/(cli/|bench/(suite|process|fetch))|common/spelling|solvers/capabilities"
    )
    paths = [
        path for top in ("stochopt", "formulations", "forecasting") for path in (TOP / top).rglob("*.py")
    ]
    found = [
        (path.name, text)
        for path in paths
        if not of_commands.search(path.as_posix())
        for text in flags_in(ast.parse(path.read_text("utf-8")))
    ]
    assert len(paths) > 100 and found == []
