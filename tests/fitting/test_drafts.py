"""A case that is drafted from a log keeps to what the log shows, and its savings are the true station's."""

import numpy as np
import pandas as pd
import pytest
from command import run, run_json
from places import TESTS

import stochopt
from benchmarks import drafts

DATA = TESTS / "faults/data"


def draft(log, until=None):
    log = stochopt.read_log(log).between(end=until)
    return stochopt.fit_log(log, volumes=DATA / "volumes.csv", outlet_head_m=15, pool=True).case


@pytest.mark.slow
def test_a_drafts_claim_is_what_its_operation_saves_on_the_true_station():
    case = draft(DATA / "main-one-pump.csv", "2024-05-15").starting("2024-05-15")
    (tank,), (condition,) = case.tanks, case.rules.conditions
    assert (tank.min_level_m, tank.max_level_m, condition.at_most) == (1, 3.3, 1)
    keys = {
        "recorded": stochopt.read_log(DATA / "main-one-pump.csv"),
        "prices": stochopt.read_prices(DATA / "prices.csv"),
    }
    claimed = stochopt.backtest(case, "mpc", days=6, **keys)
    shares = claimed.steps("mpc").filter(like="setting").sum(axis=1).to_numpy()

    class Repeat(stochopt.Controller):
        def decide(self, seen):
            left_s = 3600 * shares[seen.step] - seen.into_step_s[0]
            return stochopt.Decision([left_s > 1, 0, 0], ask_again_in_s=left_s if left_s > 1 else np.inf)

    true = stochopt.backtest(
        stochopt.load(DATA / "main-true.toml").starting("2024-05-15"), Repeat(), days=6, **keys
    )
    assert shares.max() <= 1 + 1e-9 and true.table["overflow_m3"]["Repeat"] == 0
    assert claimed.table["saving"]["mpc"] == pytest.approx(true.table["saving"]["Repeat"], abs=0.01)


@pytest.mark.parametrize("one_meter", [False, True])
def test_the_main_is_fitted_where_several_pumps_run(one_meter, tmp_path):
    log = pd.read_csv(DATA / "main-two-pumps.csv", index_col=0)
    flows = log.filter(regex=r"P\d flow")
    if one_meter:
        log = log.drop(columns=flows).assign(**{"Outflow (m3/h)": flows.sum(axis=1)})
    log.to_csv(tmp_path / "log.csv")
    case = draft(tmp_path / "log.csv")
    assert case.pumps[0].head_coefficients == pytest.approx((30, 0, -600), rel=0.01)
    assert (case.pipes[0].resistance_s2_m5, case.rules.conditions[0].at_most) == (
        pytest.approx(250, rel=0.01),
        2,
    )


def test_one_flow_meter_is_enough():
    shutoff_m, _, curvature = draft(DATA / "one-flow-meter.csv").pumps[0].head_coefficients
    assert np.sqrt((13 - shutoff_m) / curvature) == pytest.approx(np.sqrt(17 / 850), rel=0.003)


def test_a_meters_error_does_not_flatten_the_curve_behind_a_known_main(tmp_path):
    log = pd.read_csv(DATA / "main-one-pump.csv", index_col=0)
    flows = log.filter(regex=r"P\d flow")
    log[flows.columns] = flows * np.random.default_rng(0).normal(1, 0.03, flows.shape)
    log.to_csv(tmp_path / "log.csv")
    fitted = stochopt.fit_log(
        stochopt.read_log(tmp_path / "log.csv"), stochopt.load(DATA / "main-true.toml"), pool=True
    )
    assert fitted.case.pumps[0].head_coefficients == pytest.approx((30, 0, -600), rel=0.2)


def test_a_gauges_spike_does_not_widen_the_levels(tmp_path):
    log = pd.read_csv(DATA / "main-two-pumps.csv", index_col=0)
    log.iloc[[100, 300], 0] = 5.9, 0
    log.to_csv(tmp_path / "log.csv")
    (tank,) = draft(tmp_path / "log.csv").tanks
    assert (tank.min_level_m, tank.max_level_m) == (1, 2.79)


@pytest.mark.parametrize(
    "seed", [pytest.param(20, marks=pytest.mark.slow), 21, pytest.param(22, marks=pytest.mark.slow)]
)
def test_a_seeded_stations_draft_is_true(seed):
    found = drafts.judge(seed, days=2)
    assert found["drafted_at_once"] == found["at_once"] and found["below_overflow_m"] > 0
    assert found["claimed"] == pytest.approx(found["repeated"], abs=0.01)


@pytest.mark.slow
def test_a_table_of_savings_has_each_operations_levels():
    flags = (
        "--recorded",
        DATA / "reserve-log.csv",
        "--start",
        "2024-06-10",
        "--days",
        2,
        "--controller",
        "mpc",
    )
    recorded, mpc = run_json("backtest", DATA / "reserve.toml", *flags)[1]["controllers"].values()
    logged_m = pd.read_csv(DATA / "reserve-log.csv", index_col=0).loc[
        "2024-06-10":"2024-06-12 00:01", "Level (m)"
    ]
    assert (recorded["lowest_level_m"]["well"], recorded["highest_level_m"]["well"]) == pytest.approx(
        (logged_m.min(), logged_m.max())
    )
    assert mpc["highest_level_m"]["well"] > 3.5
    assert (
        f"{logged_m.min():.2f} to {logged_m.max():.2f}" in run("backtest", DATA / "reserve.toml", *flags)[1]
    )


def test_a_logs_energy_stray_speed_and_inches_are_read_rightly(tmp_path):
    in_kwh, stray = (stochopt.read_log(DATA / f"log-one-{name}.csv") for name in ("pump-in-kwh", "55hz"))
    assert in_kwh.power_kw.iloc[0].to_dict() == {"P1": 150.5, "P2": 110.25}
    assert stray.speed.iloc[0].tolist() == pytest.approx([0.99, 0.97])
    text = (DATA / "log-one-55hz.csv").read_text()
    (path := tmp_path / "log.csv").write_text(text.replace("Level (m)", "Level (in)"))
    assert stochopt.read_log(path).level_m.iloc[0] == pytest.approx(0.0508)
    path.write_text(text.replace("P1 power (kW)", "P1 current (A)"))
    with pytest.raises(stochopt.InputError, match="no column has the power of P1"):
        stochopt.read_log(path)
