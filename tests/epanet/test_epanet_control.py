"""Closed loops with EPANET as the plant."""

import numpy as np
import pandas as pd
import pytest
from command import run_json
from epanet_files import run_file, village, written

import stochopt

HOMES = np.repeat([0.4, 0.5, 1.5, 1.3, 1.1, 1.0, 1.4, 0.8], 3)
ONE_PATTERN = (" 24         3", " 24         3 Homes")


@pytest.fixture
def case(tmp_path):
    return stochopt.load(written(tmp_path, village(ONE_PATTERN))).starting("2024-03-20")


def demand(noise=0.0):
    """The file's own 18 l/s on its pattern."""
    time = pd.date_range("2024-03-01", periods=24 * 23, freq="h", tz="UTC")
    return pd.Series(
        3.6 * 18 * np.resize(HOMES, len(time)) * np.random.default_rng(0).normal(1, noise, len(time)), time
    )


def test_the_baseline_is_the_file_run_for_as_long(case, tmp_path):
    found = stochopt.backtest(case, "baseline", history=demand(), days=3)
    own = run_file(written(tmp_path, village(ONE_PATTERN, ("24:00", "72:00"))))
    figures = found.summary()["controllers"]["baseline"]
    assert figures["cost_parts"]["energy"] == pytest.approx(own.cost, rel=2e-3)
    assert figures["starts"] == (np.diff((own.flow["Big"][:-1] > 0).astype(int)) > 0).sum()
    assert found.steps("baseline")["Hill level_m"].iloc[-1] == pytest.approx(
        own.head["Hill"][-1] - 60, abs=0.01
    )


@pytest.mark.slow
def test_triggers_and_mpc_save_within_the_limits(case):
    table = stochopt.backtest(case, history=demand(0.1), days=2).table
    assert list(table.index) == ["baseline", "triggers", "mpc"]
    assert (table["days_within_limits"] == 2).all() and (table["saving"].iloc[1:] > 0.2).all()


def test_a_users_controller_that_never_pumps_runs_the_tank_empty(case):
    class Idle(stochopt.Controller):
        def decide(self, seen):
            return stochopt.Decision([0, 0])

    figures = stochopt.backtest(case, Idle(), history=demand(), days=1).table.loc["Idle"]
    assert (figures["energy_kwh"], figures["days_within_limits"]) == (0, 0)
    assert figures["shortfall_m3"] == pytest.approx(3.6 * 18 * HOMES.sum() - 2 * np.pi * 100, rel=0.01)


def test_controllers_are_validated_on_random_demands(tmp_path):
    code, found = run_json("validate", written(tmp_path, village()), "--demand-error", 0.1, "--samples", 130)
    own, tuned = (found["controllers"][name] for name in ("baseline", "triggers"))
    assert code == 0 and tuned["validation"]["holds"] and tuned["cost"] < own["cost"]
