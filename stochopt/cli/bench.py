"""`stochopt bench SUITE` and `stochopt bench fetch`."""

import os
from pathlib import Path
from typing import Annotated

import typer
from typer import Option

from formulations.common.errors import InputError
from stochopt.cli.flags.workers import Cluster, Jobs, place_work
from stochopt.cli.output import Json, print_json, print_table, show_progress, tell


def _fetch(out: Path | None, mirror: str | None, as_json: bool) -> None:
    from stochopt.bench.fetch import HOST, fetch

    folder = out or Path(os.environ.get("STOCHOPT_DATA") or "stochopt-data")
    with show_progress() as progress:
        found = fetch(folder, HOST if mirror is None else mirror, progress)
    if as_json:
        print_json({"folder": str(folder), **found})
    else:
        print(*found["terms"], sep="\n")
        print(
            ", ".join(f"{len(found[key])} {key}" for key in ("fetched", "present", "failed"))
            + f" in {folder}"
        )
    for failure in found["failed"]:
        tell(f"Error: {failure}")
    tell(f"Suites and tests find these files when STOCHOPT_DATA is {folder.resolve()}")
    raise typer.Exit(2 if found["failed"] else 0)


def bench(
    suite: Annotated[
        str,
        typer.Argument(
            metavar="SUITE", help="quick, or a .toml file; or fetch, to download the public data."
        ),
    ],
    out: Annotated[
        Path | None, Option(metavar="DIR", help="For the results (NAME-results), or the data.")
    ] = None,
    jobs: Jobs = None,
    cluster: Cluster = None,
    retry_failed: Annotated[
        bool, Option("--retry-failed", help="Run again what crashed, timed out or was refused.")
    ] = False,
    strict: Annotated[
        bool, Option("--strict", help="Exit with 1 if any run has crashed, timed out or been refused.")
    ] = False,
    mirror: Annotated[
        str | None, Option(metavar="URL", help="Where fetch looks, in place of GitHub.")
    ] = None,
    as_json: Json = False,
) -> None:
    """Run a benchmark suite, or go on with one that was stopped."""
    if suite == "fetch":
        if jobs or cluster or retry_failed or strict:
            raise InputError("fetch takes only --out, --mirror and --json")
        _fetch(out, mirror, as_json)
    if mirror is not None:
        raise InputError("--mirror belongs to `stochopt bench fetch`")
    from stochopt.bench.api import FAILED, run_suite
    from stochopt.bench.report import WORD_COLUMNS, format_suite_rows, format_summary_rows

    with place_work(jobs, cluster), show_progress() as progress:
        result = run_suite(suite, out, retry_failed=retry_failed, progress=progress)
    if as_json:
        print_json(result.summary())
    else:
        repeated = result.table["seed"].nunique() > 1
        for header, rows in [format_suite_rows(result), *[format_summary_rows(result)] * repeated]:
            print_table(header, rows, left=sum(title in WORD_COLUMNS for title in header))
    for row in result.summary()["rows"]:
        if row["status"] in FAILED:
            tell(f"{row['case']}, {row['solver']}: {row['status']}: {row['message']}")
    for message in (*(f"Note: {note}" for note in result.notes), f"Saved in {result.folder}"):
        tell(message)
    if strict and result.table["status"].isin(FAILED).any():
        raise typer.Exit(1)
