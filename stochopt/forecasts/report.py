"""The files that a forecast and its backtest are saved as."""

from pathlib import Path

import pandas as pd

from stochopt.forecasts.backtest import ForecastBacktest
from stochopt.forecasts.result import Forecast
from stochopt.io.outputs import write_outputs
from stochopt.reports.files import encode_csv, encode_png, encode_result

FILE_NAMES = ("forecast.json", "forecast.csv", "paths.csv", "forecast.png")
BACKTEST_FILE_NAMES = ("backtest.json", "backtest.csv", "backtest.png")
SAVED_PATHS = 500


def write_forecast(forecast: Forecast, folder: Path, seed: int) -> None:
    paths = forecast.paths(SAVED_PATHS, seed).reshape(SAVED_PATHS, len(forecast.names), -1)
    headers = [f"{name} #{path}" for name in forecast.names for path in range(1, SAVED_PATHS + 1)]
    table = pd.DataFrame(paths.transpose(2, 1, 0).reshape(len(forecast.time), -1), forecast.time, headers)
    contents = (
        encode_result(
            forecast.summary(), indent=None, seed=seed
        ),  # a covariance may have millions of entries
        encode_csv(forecast.table),
        encode_csv(table),
        encode_png(forecast.plot()),
    )
    write_outputs(folder, dict(zip(FILE_NAMES, contents, strict=True)))


def write_backtest(backtest: ForecastBacktest, folder: Path) -> None:
    days = {
        "mae": abs(backtest.errors).mean(axis=1),
        "crps": backtest.crps.mean(axis=1),
        "volume_error": backtest.volume_errors[:, -1],
        "lower_margin": backtest.margins[:, 0, 0, -1],
        "upper_margin": backtest.margins[:, 0, 1, -1],
        "joint_held": backtest.held[:, 1].min(axis=(1, 2)).astype(int),
    }
    table = pd.DataFrame(days, backtest.starts.rename("time"))
    contents = (encode_result(backtest.summary()), encode_csv(table), encode_png(backtest.plot()))
    write_outputs(folder, dict(zip(BACKTEST_FILE_NAMES, contents, strict=True)), summary="backtest.json")
