"""The inputs of tests/faults/verdicts, and commands on them."""

import contextlib

from command import run_json
from places import TESTS

import stochopt

FOLDER = TESTS / "faults/verdicts"
BANDS = "--band 07:00=0.20 --band 22:00=0.08"
HISTORY = "--history coarse-step-inflow.csv --start 2024-01-22"


def load(name):
    return stochopt.load(FOLDER / name)


def load_with_bands(name):
    bands = [{"start": "07:00", "price_per_kwh": 0.2}, {"start": "22:00", "price_per_kwh": 0.08}]
    return load(name).with_energy_prices(bands=bands)


def answer(command, *more):
    """The exit code and the JSON of a command that is run in that folder."""
    with contextlib.chdir(FOLDER):
        return run_json(*command.split(), *more)
