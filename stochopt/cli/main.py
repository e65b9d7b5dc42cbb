"""The `stochopt` command and its subcommands."""

import atexit
import gc
import io
import os
import sys
import warnings
from typing import Annotated

import typer

from formulations.common.spelling import name_flags
from stochopt._version import __version__
from stochopt.cli import (
    bench,
    cases,
    control,
    convert,
    daily,
    fit,
    forecast,
    inspection,
    plans,
    simulate,
    solvers,
    uncertainty,
)
from stochopt.cli.failures import INTERRUPTED, end_cleanly
from stochopt.cli.flags.groups import GroupedCommand
from stochopt.cli.output import tell_warning, told

app = typer.Typer(add_completion=False, pretty_exceptions_enable=False, rich_markup_mode=None)
for command in (
    *(plans.solve, daily.daily, plans.check, control.backtest, control.validate, uncertainty.value),
    uncertainty.scenarios,
    *(solvers.compare, solvers.formulate, solvers.solvers, forecast.forecast, inspection.inspect, fit.fit),
    *(simulate.simulate, convert.convert, cases.cases, bench.bench),
):
    app.command(cls=GroupedCommand)(command)


@app.callback(invoke_without_command=True)
def _take_options(
    context: typer.Context,
    version: Annotated[bool, typer.Option("--version", help="Show the version.")] = False,
) -> None:
    """Least-cost pump schedules for water and sewage systems under uncertainty."""
    if version or context.invoked_subcommand is None:
        print(f"stochopt {__version__}" if version else context.get_help())
        raise typer.Exit


def main() -> None:
    for stream in (sys.stdout, sys.stderr):
        if isinstance(stream, io.TextIOWrapper):
            # A console that cannot show a name still gets the rest.
            stream.reconfigure(errors="backslashreplace")
    # Our own threads do the parallel work; idle BLAS threads would spin against them.
    os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
    # Imports and Pyomo models make millions of lasting objects, which the collector would scan over and over.
    gc.set_threshold(100_000)
    atexit.register(gc.freeze)
    with end_cleanly(), warnings.catch_warnings(), name_flags():
        told.clear()
        warnings.showwarning = tell_warning
        code = app(prog_name="stochopt", standalone_mode=False)
        if code == INTERRUPTED:  # Typer turns Ctrl-C into this
            raise KeyboardInterrupt
        sys.stdout.flush()
    sys.exit(code)
