"""Suite files: cases × solvers × alphas × seeds, each a run of `stochopt solve`."""

import hashlib
import itertools
import os
import shlex
from collections.abc import Iterator
from dataclasses import dataclass
from os import PathLike
from pathlib import Path
from typing import Annotated, Final, Literal, Self

from pydantic import Field, model_validator

from formulations.errors import InputError
from formulations.schema import Model, Name, Number, Positive, Whole
from stochopt.bench.generator import Recipe
from stochopt.io.case_files import bundled_cases, bundled_file, case_bytes, read_versioned
from stochopt.io.files import read_bytes

DATA = "STOCHOPT_DATA"
OWN: Final = "default"  # the case's own alpha, or its kind's own solver
MOST_RUNS, LIMIT_MB = 100_000, 200
SET_BY_THE_SUITE = ("--solver", "--alpha", "--seed", "--time-limit", "--out", "--json", "--jobs", "--cluster")
_QUICK = Path(__file__).with_name("quick.toml")

Alpha = Annotated[Number, Field(ge=0.5, lt=1)] | Literal["none", "default"]
Solvers = Annotated[tuple[Name, ...], Field(min_length=1)]
Alphas = Annotated[tuple[Alpha, ...], Field(min_length=1)]


class Entry(Model):
    """A case, or one for each of the `days` of a benchmark folder. Its keys take the place of the suite's."""

    source: str | None = None
    generate: Recipe | None = None
    name: Name | None = None
    flags: str = ""
    steps: Whole | None = None
    days: tuple[Whole, ...] | None = None
    published_costs: tuple[Number | Literal["none"], ...] | None = None
    solvers: Solvers | None = None
    alphas: Alphas | None = None
    time_limit_s: Positive | None = None

    @model_validator(mode="after")
    def _check(self) -> Self:
        self.exactly_one_of("source", "generate")
        if self.published_costs is not None and len(self.published_costs) != len(self.days or [1]):
            raise ValueError("give one of published_costs for the case, or one for each of its days")
        return self


class Suite(Model):
    format_version: Literal[1]
    name: Name
    description: str = ""
    time_limit_s: Positive
    overtime_s: Positive = 120.0
    """How long a run may go on past its limit, for compiling and validating, before it is killed."""
    solvers: Solvers = (OWN,)
    alphas: Alphas = (OWN,)
    seeds: Annotated[tuple[Annotated[Whole, Field(ge=0)], ...], Field(min_length=1)] = (0,)
    flags: str = ""
    keep_schedules: bool = False
    cases: Annotated[tuple[Entry, ...], Field(min_length=1)]


@dataclass(frozen=True)
class Run:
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

    @property
    def key(self) -> str:
        """Changes with anything that could change the row."""
        files = [(name, hashlib.sha256(content).hexdigest()) for name, content in self.files.items()]
        identity = self.case, self.solver, self.alpha, self.arguments, files, self.keep_schedule
        return hashlib.sha256(repr(identity).encode()).hexdigest()[:16]


def _path(text: str, folder: Path) -> Path:
    if text.startswith(f"${DATA}"):
        if not os.environ.get(DATA):
            raise InputError(
                f"{text} needs the public data; run `stochopt bench fetch --out DIR` and set {DATA} to DIR"
            )
        return Path(text.replace(f"${DATA}", os.environ[DATA], 1))
    return folder / text


def _instances(entry: Entry, folder: Path) -> Iterator[tuple[str, str, bytes]]:
    """Each one's name, file name and content."""
    source = entry.source or ""
    path = bundled_file(source) if source in bundled_cases() else _path(source, folder)
    if entry.source is not None and path.is_dir():
        from stochopt.io.bdl import read_bdl

        steps = entry.steps or 24
        for day in entry.days or (1,):
            yield (
                f"{entry.name or path.name}, {steps} steps, day {day}",
                "case.toml",
                case_bytes(read_bdl(path, steps, day)),
            )
    elif entry.steps or entry.days:
        raise InputError(
            f"{source or 'generate'}: steps and days belong to a source that is a benchmark folder"
        )
    elif entry.generate:
        case = entry.generate.case()
        yield entry.name or case.name, "case.toml", case_bytes(case)
    else:
        yield entry.name or path.stem, path.name, read_bytes(path, LIMIT_MB)


def _words(text: str) -> list[str]:
    try:
        words = shlex.split(text.replace("\\", "\\\\"))  # a backslash is part of a Windows path
    except ValueError as error:
        raise InputError(f"{text}: {error}") from None
    if taken := [word for word in words if word.partition("=")[0] in SET_BY_THE_SUITE]:
        raise InputError(f"{taken[0]} cannot be among the flags; the suite's own keys set it")
    return words


def _with_files(words: list[str], folder: Path) -> tuple[list[str], dict[str, bytes]]:
    """The words with each file that they name moved to a folder of its own, and those files."""
    moved: list[str] = []
    files: dict[str, bytes] = {}
    for word in words:
        before, sign, text = word.rpartition("=")
        if Path(text).suffix and (os.path.isfile(path := _path(text, folder)) or text.startswith(f"${DATA}")):  # noqa: PTH113
            text = f"{len(files)}/{path.name}"
            files[text] = read_bytes(path, LIMIT_MB)
        moved.append(before + sign + text)
    return moved, files


def _runs(suite: Suite, entry: Entry, folder: Path) -> Iterator[Run]:
    flags, files = _with_files(_words(suite.flags) + _words(entry.flags), folder)
    limit_s, costs = (
        entry.time_limit_s or suite.time_limit_s,
        entry.published_costs or itertools.repeat("none"),
    )
    for (name, file_name, content), cost in zip(_instances(entry, folder), costs, strict=False):
        axes = entry.solvers or suite.solvers, entry.alphas or suite.alphas, suite.seeds
        for solver, alpha, seed in itertools.product(*axes):
            method, *stages = _words(solver) or [OWN]
            arguments = [
                f"case/{file_name}",
                *flags,
                *stages,
                "--time-limit",
                str(limit_s),
                "--seed",
                str(seed),
            ]
            arguments += [] if method == OWN else ["--solver", method]
            arguments += (
                [] if alpha == OWN else ["--risk", "none"] if alpha == "none" else ["--alpha", str(alpha)]
            )
            yield Run(
                case=name,
                solver=solver,
                alpha=alpha,
                seed=seed,
                time_limit_s=limit_s,
                killed_after_s=limit_s + suite.overtime_s,
                arguments=tuple(arguments),
                files={f"case/{file_name}": content, **files},
                published_cost=None if isinstance(cost, str) else cost,
                keep_schedule=suite.keep_schedules,
            )


def read_suite(source: str | PathLike[str]) -> tuple[Suite, list[Run]]:
    """From "quick" or a file. Every case and data file is read now, so that a wrong name costs no waiting."""
    path = _QUICK if source == "quick" else Path(source)
    if not (path.suffix or path.exists()):
        raise InputError(f"{source}: no such suite; give quick or a .toml file")
    keys = read_versioned(path)
    try:
        suite = Suite.from_keys({"name": path.stem} | keys)
        all_runs = itertools.chain.from_iterable(_runs(suite, entry, path.parent) for entry in suite.cases)
        if len(runs := list(itertools.islice(all_runs, MOST_RUNS + 1))) > MOST_RUNS:
            raise InputError(f"a suite may have {MOST_RUNS:,} runs; split it")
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
