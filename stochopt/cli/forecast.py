"""`stochopt forecast`."""

from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import typer
from typer import Option

import stochopt
from formulations.common.errors import InputError
from stochopt.cli.flags.groups import with_flags
from stochopt.cli.flags.history import HistoryFlags
from stochopt.cli.output import Json, deliver, show_progress

if TYPE_CHECKING:
    import pandas as pd

    from stochopt.forecasts.backtest import ForecastBacktest
    from stochopt.forecasts.result import Forecast


def _read(
    flags: HistoryFlags, file: Path, columns: list[str] | None, timezone: str
) -> "dict[str, pd.Series]":
    from stochopt.io.series import read_in_own_units
    from stochopt.io.tables.timed_values import Request

    request = Request(
        columns or [None], timezone, flags.decimal, flags.day_first, flags.zone, stamps=flags.stamps
    )
    table = read_in_own_units(file, request, flags.flow_unit, flags.sheet, flags.encoding)
    if columns and len(table) < len(columns):
        raise InputError("--column names the same column twice; keep one")
    return table


def _show_forecast(found: "Forecast") -> None:
    for name, weights in found.weights.items():
        print(f"{name}: " + ", ".join(f"{model} {weight:.0%}" for model, weight in weights.items()))
    table = found.table.set_axis(found.time.strftime("%Y-%m-%d %H:%M"))
    print(table.to_string(float_format="{:.5g}".format, index_names=False))


def _show_backtest(found: "ForecastBacktest") -> None:
    figures = found.summary()
    coverage = figures["coverage"]
    print(
        f"{found.name}: {figures['days']} days from {found.starts[0]:%Y-%m-%d} to {found.starts[-1]:%Y-%m-%d}"
    )
    print(f"MAE {figures['mae']:.4g}, CRPS {figures['crps']:.4g}, bias {figures['bias']:+.3g}")
    print(f"Share of days on which the volume kept within margins meant for {found.alpha:g}:")
    print(
        f"  individual {coverage['individual']:.3f} (weakest limit; {coverage['individual_mean']:.3f} on average)"
    )
    print(f"  joint      {coverage['joint']:.3f}")


@with_flags(HistoryFlags)
def forecast(
    flags: HistoryFlags,
    file: Annotated[Path, typer.Argument(metavar="FILE", help="A table of measured flow.")],
    column: Annotated[
        list[str] | None, Option(metavar="NAME", help="Its column; repeat it to forecast several jointly.")
    ] = None,
    start: Annotated[
        str | None, Option(metavar="TIME", help="Only rows before this are used (the file's end).")
    ] = None,
    horizon: Annotated[int | None, Option(metavar="STEPS", help="Steps to forecast (a day's).")] = None,
    step_minutes: Annotated[
        int | None, Option(metavar="N", help="The length of a step (the file's).")
    ] = None,
    timezone: Annotated[str, Option(metavar="ZONE", help="The zone of times that name none.")] = "UTC",
    backtest: Annotated[
        int | None,
        Option(metavar="DAYS", min=1, help="Score forecasts from this many days before the start."),
    ] = None,
    alpha: Annotated[float | None, Option(help="The probability of the backtest's margins (0.97).")] = None,
    seed: Annotated[int, Option(metavar="N", min=0, help="Seed of the sample paths.")] = 0,
    out: Annotated[Path | None, Option(metavar="DIR", help="Write the result, tables and plot here.")] = None,
    as_json: Json = False,
) -> None:
    """Forecast a measured flow, in its own unit and with error bars."""
    from stochopt.forecasts import api

    if alpha is not None and not backtest:
        raise InputError("--alpha needs --backtest DAYS")
    (stochopt.ForecastBacktest if backtest else stochopt.Forecast)._check_folder(
        out, [file, *flags.weather_files]
    )
    history = _read(flags, file, column, timezone)
    settings = flags.settings(timezone)
    shared: dict[str, Any] = {"timezone": timezone, "step_minutes": step_minutes, "settings": settings}
    if backtest:
        shared |= {"days": backtest, "seed": seed} | ({} if alpha is None else {"alpha": alpha})
        with show_progress() as progress:
            scores = api.backtest_forecast(history, start, horizon, progress=progress, **shared)
        deliver(scores, lambda: _show_backtest(scores), (), out, as_json)
    else:
        found = api.forecast(history, start, horizon, **shared)
        deliver(found, lambda: _show_forecast(found), (), out, as_json, seed=seed)
