"""Running a suite, or going on with one."""

from collections.abc import Callable
from os import PathLike
from pathlib import Path

from formulations.common.spelling import name_option
from stochopt.bench.journal import append_row, read_rows
from stochopt.bench.process import make_row, perform, stop_all
from stochopt.bench.report import FILE_NAMES, write_suite
from stochopt.bench.result import SuiteResult
from stochopt.bench.suite import read_suite
from stochopt.io.files import check_output_folder
from stochopt.runtime.parallel import describe_workers, map_as_finished

JOURNAL = "rows.jsonl"
FAILED = ("crashed", "timed_out", "refused")


def run_suite(
    suite: str | PathLike[str],
    out: str | PathLike[str] | None = None,
    *,
    retry_failed: bool = False,
    progress: Callable[[str], None] | None = None,
) -> SuiteResult:
    """Run a benchmark suite, or go on with one, and write its rows, tables and performance profiles.

    Args:
        suite: A suite file, or "quick".
        out: The folder, by default NAME-results. Runs that have a row there already are not made again.
        retry_failed: Makes those runs again that crashed, timed out or were refused.
        progress: Called with a line of text as the work goes on.

    Returns:
        A row for each run.

    Raises:
        InputError: If the suite is not valid, or the folder cannot be written to.
    """
    definition, runs = read_suite(suite)
    folder = Path(out or f"{Path(suite).stem}-results")
    check_output_folder(folder, (JOURNAL, *FILE_NAMES), [Path(suite)])
    rows, damaged = read_rows(folder / JOURNAL)
    waiting = [
        run for run in runs if run.key not in rows or (retry_failed and rows[run.key]["status"] in FAILED)
    ]
    notes = []
    if damaged:
        notes.append(f"{damaged} damaged line(s) of {JOURNAL} were passed over.")
    if kept := len(runs) - len(waiting):
        notes.append(
            f"{kept} of the {len(runs)} rows are from before; choose another {name_option('--out')} to run them again."
        )
    say = progress or (lambda _: None)
    say(f"{len(waiting)} run(s) to make")
    lost = "it took down one worker after another"
    try:
        finished = map_as_finished(
            perform, waiting, threads=True, if_lost=lambda run: make_row(run, "crashed", lost)
        )
        for count, (_, row) in enumerate(finished, kept + 1):
            rows[row["key"]] = row = row | {"workers": describe_workers()}
            append_row(folder / JOURNAL, row)
            say(f"{count} of {len(runs)}: {row['case']}, {row['solver']}: {row['status']}")
    finally:
        stop_all()
    result = SuiteResult(
        definition.name,
        [rows[run.key] | {"published_cost": run.published_cost} for run in runs],
        folder,
        notes,
    )
    write_suite(result)
    return result
