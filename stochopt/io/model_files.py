"""Pyomo models for people and for other programs to read."""

import re
import tempfile
from collections import Counter
from os import PathLike
from pathlib import Path
from typing import Any

import pyomo.environ as pyo

from formulations.common.errors import InputError
from stochopt.io.outputs import write_outputs

FILE_FORMATS = (".lp", ".mps", ".nl")


class _Labels:
    """Names that the LP and MPS formats allow. Ids in other scripts would collide there, so repeats get a number."""

    def __init__(self) -> None:
        self._uses: Counter[str] = Counter()

    def __call__(self, component: Any) -> str:
        label = re.sub(r"[^A-Za-z0-9_()]", "_", component.name.replace("[", "(").replace("]", ")"))[:200]
        self._uses[label] += 1
        return label if self._uses[label] == 1 else f"{label}.{self._uses[label]}"


def show_equations(model: Any) -> None:
    for part in model.component_objects():  # so that `doc` and `pprint` show each equation
        part.doc = part.doc or getattr(getattr(getattr(part, "_rule", None), "_fcn", None), "__doc__", None)


def write_model(model: Any, path: str | PathLike[str]) -> None:
    path = Path(path)
    if path.suffix.lower() not in FILE_FORMATS:
        raise InputError(f"{path}: name a file that ends in {', '.join(FILE_FORMATS)}")
    if path.suffix.lower() != ".nl":
        for part in model.component_data_objects((pyo.Objective, pyo.Constraint), active=True):
            if getattr(part, "body", part).polynomial_degree() not in (0, 1, 2):
                raise InputError(f"{path}: this format cannot hold the nonlinear {part.name}; use .nl")
    options = {"symbolic_solver_labels": True} if path.suffix.lower() == ".nl" else {"labeler": _Labels()}
    with tempfile.TemporaryDirectory() as folder:
        model.write(str(Path(folder, f"model{path.suffix.lower()}")), io_options=options)
        files = {path.with_suffix(file.suffix): file.read_bytes() for file in Path(folder).iterdir()}
    names = {name: path.name if name.suffix == path.suffix.lower() else name.name for name in files}
    write_outputs(path.parent, {names[name]: text for name, text in files.items()})
