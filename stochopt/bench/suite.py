"""Suite files: a run for each case, value of a key, truth, solver or controller, margin rule, alpha and seed."""

import hashlib
import itertools
import json
import os
import re
import shlex
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from datetime import date, time
from functools import lru_cache
from os import PathLike
from pathlib import Path
from typing import Annotated, Any, Final, Literal, NamedTuple, Self

from pydantic import BeforeValidator, Field, model_validator

from formulations.common.errors import InputError
from formulations.common.schema import Name, Number, Positive, Schema, Whole
from formulations.common.spelling import parse_constant
from stochopt.bench.generator import Recipe
from stochopt.bench.plugins import CARRIER, drop_pickle, find_plugin_files, write_carrier
from stochopt.io.case_files import (
    bundled_cases,
    encode_case,
    find_bundled_file,
    read_versioned,
    read_with_tables,
)
from stochopt.io.files import read_bytes
from stochopt.runtime.plugins import find_module_name
from stochopt.solvers.registry import find_registered

DATA = "STOCHOPT_DATA"
OWN: Final = "default"  # the case's own alpha, or its kind's own solver
MAX_RUNS = 100_000
LIMIT_MB = 200
SET_BY_THE_SUITE = (
    "--solver",
    "--controller",
    "--alpha",
    "--seed",
    "--time-limit",
    "--out",
    "--json",
    "--jobs",
    "--cluster",
)
_FILE_OR_NUMBER_FLAGS = ("--generation", "--other-load", "--export-price")
FILE_FLAGS = (
    "--history",
    "--forecast",
    "--truth",
    "--recorded",
    "--prices",
    "--price-history",
    "--records",
    "--tariff",
    "--weather",
    "--weather-forecast",
    *_FILE_OR_NUMBER_FLAGS,
)
_QUICK = Path(__file__).with_name("quick.toml")

Alpha = Annotated[Number, Field(ge=0.5, lt=1)] | Literal["none", "default"]
Solvers = Annotated[tuple[Name, ...], Field(min_length=1)]
Alphas = Annotated[tuple[Alpha, ...], Field(min_length=1)]


def _join_keys(axes: object) -> object:
    """TOML reads a key with dots, unless it is quoted, as tables within tables."""
    if not isinstance(axes, dict):
        return axes
    joined: dict[str, object] = {}
    for key, values in axes.items():
        inner = _join_keys(values)
        joined |= (
            {f"{key}.{rest}": own for rest, own in inner.items()}
            if isinstance(inner, dict)
            else {key: values}
        )
    return joined


Axes = Annotated[dict[Name, Annotated[list[Any], Field(min_length=1)]], BeforeValidator(_join_keys)]


class Entry(Schema):
    """A case, or one for each of the `days` of a benchmark folder. Its keys take the place of the suite's."""

    source: Annotated[str, Field(min_length=1)] | None = None
    generate: Recipe | None = None
    name: Name | None = None
    flags: str = ""
    steps: Annotated[Whole, Field(ge=1)] | None = None
    days: Annotated[tuple[Whole, ...], Field(min_length=1)] | None = None
    published_costs: tuple[Number | Literal["none"], ...] | None = None
    solvers: Solvers | None = None
    controllers: Solvers | None = None
    backtests: Solvers | None = None
    truths: Solvers | None = None
    alphas: Alphas | None = None
    margins: Solvers | None = None
    axes: Axes = Field(default_factory=dict)
    time_limit_s: Positive | None = None

    @model_validator(mode="after")
    def _check(self) -> Self:
        self.require_one_of("source", "generate")
        if self.published_costs is not None and len(self.published_costs) != len(self.days or [1]):
            raise ValueError("give one of published_costs for the case, or one for each of its days")
        return self


class Suite(Schema):
    format_version: Literal[1]
    name: Name
    description: str = ""
    time_limit_s: Positive
    overtime_s: Positive = 120.0
    """How long a run may go on past its limit, for compiling and validating, before it is killed."""
    solvers: Solvers | None = None
    controllers: Solvers | None = None
    backtests: Solvers | None = None
    truths: Solvers = (OWN,)
    bound: bool = True
    """Whether controllers get their gaps."""
    alphas: Alphas = (OWN,)
    margins: Solvers = (OWN,)
    axes: Axes = Field(default_factory=dict)
    seeds: Annotated[tuple[Annotated[Whole, Field(ge=0)], ...], Field(min_length=1)] = (0,)
    flags: str = ""
    keep_schedules: bool = False
    cases: Annotated[tuple[Entry, ...], Field(min_length=1)]


@lru_cache(maxsize=16)
def _compute_digest(content: bytes) -> str:
    """Kept, since all the runs of a case share its files."""
    return hashlib.sha256(content).hexdigest()


@dataclass(frozen=True)
class SuiteRun:
    """All that a worker needs, files included."""

    case: str
    solver: str
    alpha: float | str
    seed: int
    time_limit_s: float
    killed_after_s: float
    arguments: tuple[str, ...]
    files: dict[str, bytes]
    published_cost: float | None
    keep_schedule: bool
    axes: tuple[tuple[str, str], ...] = ()
    """The keys of the case that the suite varies, and their values here."""
    command: str = "solve"

    @property
    def key(self) -> str:
        """Changes with anything that could change the row."""
        files = [(name, _compute_digest(drop_pickle(name, content))) for name, content in self.files.items()]
        identity = self.case, self.solver, self.alpha, self.arguments, files, self.keep_schedule
        command = "" if self.command == "solve" else self.command
        return hashlib.sha256((repr(identity) + command).encode()).hexdigest()[:16]


def _resolve_path(text: str, folder: Path) -> Path:
    if text.startswith(f"${DATA}"):
        if not os.environ.get(DATA):
            raise InputError(
                f"{text} needs the public data; run `stochopt bench fetch --out DIR` and set {DATA} to DIR"
            )
        return Path(text.replace(f"${DATA}", os.environ[DATA], 1))
    return folder / text


def _list_instances(entry: Entry, folder: Path) -> Iterator[tuple[str, str, bytes]]:
    """Each one's name, file name and content."""
    source = entry.source or ""
    path = find_bundled_file(source) if source in bundled_cases() else _resolve_path(source, folder)
    if entry.source is not None and os.path.isdir(path):  # noqa: PTH112
        from stochopt.io.bdl import read_bdl

        steps = entry.steps or 24
        for day in entry.days or (1,):
            name = f"{entry.name or path.name}, {steps} steps, day {day}"
            yield name, "case.toml", encode_case(read_bdl(path, steps, day))
    elif entry.steps or entry.days:
        raise InputError(
            f"{source or 'generate'}: steps and days belong to a source that is a benchmark folder"
        )
    elif find_module_name(source):
        yield entry.name or source, source, b""
    elif entry.generate:
        case = entry.generate.case()
        yield entry.name or case.name, "case.toml", encode_case(case)
    else:
        yield entry.name or path.stem, path.name, read_with_tables(path, LIMIT_MB)


def _split_words(text: str) -> list[str]:
    if "\0" in text:
        raise InputError(f"{text!r}: holds a null character; remove it")
    try:
        words = shlex.split(text.replace("\\", "\\\\"))  # a backslash is part of a Windows path
    except ValueError as error:
        raise InputError(f"{text}: {error}") from None
    if taken := [word for word in words if word.partition("=")[0] in SET_BY_THE_SUITE]:
        raise InputError(f"{taken[0]} cannot be among the flags; the suite's own keys set it")
    return words


def _with_files(words: list[str], folder: Path, files: dict[str, bytes]) -> list[str]:
    """The words with each file that they name moved to a folder of its own, and added to `files`."""

    def moved(flag: str, text: str) -> str:
        if flag == "--truth" and ("=" in text or text in bundled_cases()):
            return text
        if flag in _FILE_OR_NUMBER_FLAGS and parse_constant(text) is not None:
            return text
        named = re.match(r"\w+=", text) if flag == "--records" else None
        quantity = named[0] if named else ""
        path = _resolve_path(text.removeprefix(quantity), folder)
        place = f"{len(files)}/{path.name}"
        files[place] = (read_with_tables if flag == "--truth" else read_bytes)(path, LIMIT_MB)
        return quantity + place

    found = []
    for before, word in itertools.pairwise(["", *words]):
        flag, sign, text = word.partition("=")
        if before in FILE_FLAGS:
            found.append(moved(before, word))
        elif sign and flag in FILE_FLAGS:
            found.append(f"{flag}={moved(flag, text)}")
        else:
            found.append(word)
    return found


def _list_variants(
    axes: Mapping[str, Sequence[Any]],
) -> Iterator[tuple[tuple[tuple[str, str], ...], list[str]]]:
    """Each mix of the axes' values, as keys and texts, and the flags that set it."""
    for values in itertools.product(*axes.values()):
        texts = [_spell_as_toml(value) for value in values]
        flags = [word for key, text in zip(axes, texts, strict=True) for word in ("--set", f"{key}={text}")]
        shown = (value if isinstance(value, str) else text for value, text in zip(values, texts, strict=True))
        yield tuple(zip(axes, shown, strict=True)), flags


def _spell_as_toml(value: Any) -> str:
    """On one line, as the value of a key."""
    if isinstance(value, dict):
        return (
            "{"
            + ", ".join(f"{json.dumps(key)} = {_spell_as_toml(part)}" for key, part in value.items())
            + "}"
        )
    if isinstance(value, list):
        return "[" + ", ".join(map(_spell_as_toml, value)) + "]"
    return value.isoformat() if isinstance(value, date | time) else json.dumps(value, ensure_ascii=False)


def _list_risk_flags(alpha: float | str) -> list[str]:
    if alpha == OWN:
        return []
    return ["--risk", "none"] if alpha == "none" else ["--alpha", str(alpha)]


class _Method(NamedTuple):
    command: str
    label: str
    flags: list[str]
    files: dict[str, bytes]
    choice: list[str]


def _list_methods(suite: Suite, entry: Entry) -> Iterator[tuple[str, str]]:
    """Each command, with a solver or a controller and its flags. A case that names any has those alone."""
    named = entry if entry.solvers or entry.controllers or entry.backtests else suite
    solvers = named.solvers or (() if named.controllers or named.backtests else (OWN,))
    for solver, rule in itertools.product(solvers, entry.margins or suite.margins):
        yield "solve", solver if rule == OWN else f"{solver} --margins {rule}"
    yield from (("validate", controller) for controller in named.controllers or ())
    yield from (("backtest", controller) for controller in named.backtests or ())


def _prepare_method(suite: Suite, entry: Entry, folder: Path, command: str, label: str) -> _Method:
    name, *own_flags = _split_words(label)
    files: dict[str, bytes] = {}
    flags = _with_files(_split_words(suite.flags) + _split_words(entry.flags), folder, files)
    files |= find_plugin_files([entry.source or "", name, *flags, *own_flags], folder)
    if command == "solve" and (registered := find_registered(name)):
        files[f"{CARRIER}.py"] = write_carrier(name, registered)
        name = f"{CARRIER}:Solver"
    flags += _with_files(own_flags, folder, files)
    if command == "solve":
        return _Method(command, label, flags, files, [] if name == OWN else ["--solver", name])
    if "," in name:
        raise InputError(f"{label}: list each controller apart")
    chosen = ["--controller", name, *["--bound"] * (command == "validate" and suite.bound)]
    return _Method(command, label if command == "validate" else f"{label}, backtest", flags, files, chosen)


def _runs(suite: Suite, entry: Entry, folder: Path) -> Iterator[SuiteRun]:
    methods = [_prepare_method(suite, entry, folder, *named) for named in _list_methods(suite, entry)]
    limit_s = entry.time_limit_s or suite.time_limit_s
    costs = entry.published_costs or itertools.repeat("none")
    truths = entry.truths or suite.truths
    axes = (
        list(_list_variants(suite.axes | entry.axes)),
        truths,
        methods,
        entry.alphas or suite.alphas,
        suite.seeds,
    )
    for (name, file_name, content), cost in zip(_list_instances(entry, folder), costs, strict=False):
        for (variant, settings), truth, method, alpha, seed in itertools.product(*axes):
            if method.command == "backtest" and truth != truths[0]:  # its history is its truth
                continue
            has_truth = truth != OWN and method.command != "backtest"
            files = ({} if find_module_name(file_name) else {f"case/{file_name}": content}) | method.files
            arguments = [
                file_name if find_module_name(file_name) else f"case/{file_name}",
                *method.flags,
                *settings,
            ]
            arguments += ["--time-limit", str(limit_s)] * (method.command == "solve") + ["--seed", str(seed)]
            arguments += [*method.choice, *_list_risk_flags(alpha)]
            arguments += _with_files(["--truth", truth], folder, files) if has_truth else []
            shown = (*variant, ("truth", truth)) if has_truth else variant
            yield SuiteRun(
                case=", ".join(
                    [name, *(f"truth: {text}" if key == "truth" else f"{key}={text}" for key, text in shown)]
                ),
                solver=method.label,
                alpha=alpha,
                seed=seed,
                time_limit_s=limit_s,
                killed_after_s=limit_s + suite.overtime_s,
                arguments=tuple(arguments),
                files=files,
                published_cost=None if isinstance(cost, str) else cost,
                keep_schedule=suite.keep_schedules,
                axes=shown,
                command=method.command,
            )


def read_suite(source: str | PathLike[str]) -> tuple[Suite, list[SuiteRun]]:
    """From "quick" or a file. Every case and data file is read now, so that a wrong name costs no waiting."""
    path = _QUICK if source == "quick" else Path(source)
    if not (path.suffix or os.path.exists(path)):  # noqa: PTH110
        raise InputError(f"{source}: no such suite; give quick or a .toml file")
    keys = read_versioned(path)
    try:
        suite = Suite.from_keys({"name": path.stem} | keys)
        all_runs = itertools.chain.from_iterable(_runs(suite, entry, path.parent) for entry in suite.cases)
        if len(runs := list(itertools.islice(all_runs, MAX_RUNS + 1))) > MAX_RUNS:
            raise InputError(f"a suite may have {MAX_RUNS:,} runs; split it")
        seen = set()
        for run in runs:
            if (labels := (run.case, run.solver, run.alpha, run.seed)) in seen:
                raise InputError(
                    f"{run.case} is run twice with the same solver, alpha and seed; give one another name"
                )
            seen.add(labels)
    except InputError as error:
        raise InputError(f"{path}: {error}") from None
    return suite, runs
