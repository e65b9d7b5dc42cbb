import tomllib

import numpy as np
import pandas as pd
import pytest
from command import run, run_json
from scipy.optimize import least_squares

import stochopt
from formulations.curves import equipment as fitting
from formulations.curves.regression import Points, fit_curve
from formulations.pumping.chance.uncertainty import Uncertainty
from formulations.pumping.chance.volume_errors import VolumeErrors
from formulations.pumping.problem.problem import Problem
from stochopt import fit

HEAD = np.array([32.0, 2.0, -26.0])
POWER = np.array([110.0, 220.0, -110.0])


def at(coefficients, flow_m3s):
    return np.polyval(coefficients[::-1], flow_m3s)


def pump_test(count=30, head_sd=0.3, seed=0):
    rng = np.random.default_rng(seed)
    flow_m3s = np.linspace(0.1, 0.95, count)
    head_m = at(HEAD, flow_m3s) + rng.normal(0, head_sd, count)
    power_kw = at(POWER, flow_m3s) + rng.normal(0, 2, count)
    return pd.DataFrame({"flow_m3h": 3600 * flow_m3s, "head_m": head_m, "power_kw": power_kw})


def test_a_resistance_by_hand():
    # With x = q|q| = 1, 4, -9: S = Σxh / Σx² = 196 / 98, the residuals are 1, 2, 1, and Var S = (6 / 2) / 98.
    found = fit("pipe", pd.DataFrame({"Q (m3/s)": [1, 2, -3, 0], "loss (m)": [3, 10, -17, 0]}))
    assert found.keys["resistance_s2_m5"] == pytest.approx(2)
    assert found.keys["resistance_relative_sd"] == pytest.approx(np.sqrt(3 / 98) / 2)
    assert "Left out 1 row without flow, the first on line 4." in found.notes


@pytest.mark.parametrize(("linear", "key"), [(False, "resistance_s2_m5"), (True, "linear_resistance_s_m2")])
def test_a_valve_at_several_openings(linear, key):
    flow_m3s, opening = np.array([0.1, 0.2, 0.15]), np.array([0.25, 1, 0.5])
    loss_bar = 40 * flow_m3s ** (2 - linear) / opening**2 * 0.0981
    table = pd.DataFrame(
        {"flow l/s": 1000 * flow_m3s, "pressure drop [bar]": loss_bar, "open %": 100 * opening}
    )
    assert fit("valve", table, linear=linear).keys[key] == pytest.approx(40)


def test_exact_flows_give_ordinary_least_squares():
    table = pump_test()
    found = fit("pump", table)
    coefficients, covariance = np.polyfit(table.flow_m3h / 3600, table.head_m, 2, cov=True)
    assert found.keys["head_m_by_flow_m3s"] == pytest.approx(coefficients[::-1])
    assert np.array(found.keys["head_covariance"]) == pytest.approx(covariance[::-1, ::-1])


def test_noisy_flows_give_the_maximum_of_the_likelihood():
    rng, table = np.random.default_rng(1), pump_test()
    flow_m3s, head_m = table.flow_m3h.to_numpy() / 3600 + rng.normal(0, 0.02, 30), table.head_m.to_numpy()
    curve = fit_curve(Points(flow_m3s, head_m, flow_sd_m3s=0.02), (0, 1, 2))

    def errors(unknown):
        return np.r_[
            (at(unknown[:3], unknown[3:]) - head_m) / curve.residual_sd, (unknown[3:] - flow_m3s) / 0.02
        ]

    best = least_squares(errors, np.r_[HEAD, flow_m3s])
    assert curve.coefficients == pytest.approx(best.x[:3], abs=0.01)
    assert curve.covariance == pytest.approx(np.linalg.inv(best.jac.T @ best.jac)[:3, :3], rel=0.01)


@pytest.mark.parametrize("flow_relative_sd", [0, 0.03])
def test_the_stated_covariance_is_the_scatter_of_the_estimates(flow_relative_sd):
    rng, speed = np.random.default_rng(2), np.tile([0.6, 0.8, 1.0], 12)
    flow_m3s = speed * np.linspace(0.1, 0.95, 36)
    curves = []
    for _ in range(200):
        measured_m3s = flow_m3s * rng.normal(1, flow_relative_sd, 36)
        head_m = speed**2 * at(HEAD, flow_m3s / speed) + rng.normal(0, 0.2, 36)
        factors = np.column_stack([speed**2, speed, np.ones(36)])
        curves.append(fit_curve(Points(measured_m3s, head_m, flow_relative_sd), (0, 1, 2), factors))
    whitening = np.linalg.inv(np.linalg.cholesky(np.mean([curve.covariance for curve in curves], axis=0)))
    errors = np.array([curve.coefficients - HEAD for curve in curves]) @ whitening.T
    assert errors.T @ errors / len(errors) == pytest.approx(np.eye(3), abs=0.3)


def test_allowing_for_the_flow_s_error_removes_its_bias():
    rng = np.random.default_rng(3)
    flow_m3s = rng.uniform(0.4, 0.8, 3_000)
    measured_m3s = flow_m3s + rng.normal(0, 0.035, 3_000)
    head_m = 40 - 30 * flow_m3s + rng.normal(0, 0.3, 3_000)
    assert fit_curve(Points(measured_m3s, head_m), (0, 1)).coefficients[1] > -28
    allowing = fit_curve(Points(measured_m3s, head_m, flow_sd_m3s=0.035), (0, 1))
    assert allowing.coefficients[1] == pytest.approx(-30, abs=0.5)


def test_rows_that_share_their_errors_count_for_fewer():
    rng, flow_m3s = np.random.default_rng(4), np.linspace(0.5, 1, 400)
    curves = []
    for _ in range(150):
        drift_m = pd.Series(rng.normal(0, 1, 450)).ewm(alpha=0.2).mean().to_numpy()[50:]
        curves.append(
            fitting.fit_resistance(Points(flow_m3s, 20 * flow_m3s**2 + drift_m), np.ones(400), False)
        )
    scatter = np.std([curve.coefficients[2] for curve in curves])
    assert np.mean([curve.covariance[2, 2] for curve in curves]) ** 0.5 == pytest.approx(scatter, rel=0.2)


@pytest.mark.parametrize("third", ["Power (W)", "Efficiency"])
def test_several_speeds_reduce_to_the_rated_curves(third):
    speed, rated_m3s = np.repeat([0.6, 0.8, 1.0], 3), np.linspace(0.1, 0.9, 9)
    table = pd.DataFrame(
        {"Hz": 50 * speed, "Q [l/s]": 1000 * speed * rated_m3s, "H": speed**2 * at(HEAD, rated_m3s)}
    )
    efficiency = np.array([0, 235.0, -168.0])
    table[third] = 1000 * speed**3 * at(POWER, rated_m3s) if "W" in third else at(efficiency, rated_m3s) / 100
    with pytest.raises(stochopt.InputError, match="`rated_speed`"):
        fit("pump", table)
    keys = fit("pump", table, rated_speed=50).keys
    assert keys["head_m_by_flow_m3s"] == pytest.approx(HEAD)
    key, expected = ("power_kw", POWER) if "W" in third else ("efficiency_pct", efficiency)
    assert keys[f"{key}_by_flow_m3s"] == pytest.approx(expected, abs=1e-6)


def test_a_station_from_daily_records():
    volume_m3 = np.array([0, 10, 20, 30, 40, 55]) * 864.0
    energy_kwh = np.where(volume_m3 > 0, 24 * at(np.array([5, 100, 300]), volume_m3 / 86_400), 1)
    table = pd.DataFrame({"volume (m3)": volume_m3, "energy (kWh)": energy_kwh})
    with pytest.raises(stochopt.InputError, match="`period_hours`"):
        fit("station", table)
    assert fit("station", table, period_hours=24).keys["power_kw_by_flow_m3s"] == pytest.approx([5, 100, 300])
    assert "`period_hours` was not used" in " ".join(fit("station", pump_test(), period_hours=24).notes)


def test_a_shut_valve_counts_but_a_standstill_does_not():
    table = pd.DataFrame({"flow": [0, 0, 1800, 2700, 3600, None], "head": [12, 40, 35, 28.75, 20, 30]})
    found = fit("pump", table)
    assert (found.points, found.keys["head_m_by_flow_m3s"]) == (4, pytest.approx([40, 0, -20], abs=1e-6))


def test_a_curve_that_turns_upwards_becomes_a_line():
    flow_m3s = np.linspace(0.1, 0.9, 9)
    found = fit("pump", pd.DataFrame({"flow (m3/s)": flow_m3s, "head": 40 - 30 * flow_m3s + 5 * flow_m3s**2}))
    assert found.keys["head_m_by_flow_m3s"][1:] == pytest.approx([-25, 0])
    assert "two terms" in " ".join(found.notes)


def test_a_pump_is_kept_from_flows_at_which_its_fitted_efficiency_is_impossible():
    flow_m3s = np.linspace(0.1, 0.4, 7)
    table = pd.DataFrame({"flow (m3/s)": flow_m3s, "head": at(HEAD, flow_m3s), "eta %": 180 * flow_m3s})
    pump = fit("pump", table).applied_to(stochopt.load("town-sewage-station"), "P1").pumps[0]
    assert pump.rated_range_m3s == pytest.approx((0.1, 0.4))


@pytest.mark.parametrize(
    ("kind", "columns", "keys", "message"),
    [
        ("pump", {"flow": [1, 2], "head": [9, 8]}, {}, "2 usable points.*at least 3"),
        ("pump", {"flow": [5, 5, 5, 5], "head": [9, 8, 9, 7]}, {}, "too alike"),
        ("pump", {"flow": [0, 0, 0], "head": [9, 8, 9]}, {}, "0 usable points"),
        ("pump", {"flow": [1, 2, 3, 4], "head": [5, 6, 7, 9]}, {}, "does not clearly fall"),
        (
            "pump",
            {"flow": [99, 100, 101], "head": [9, 8, 7]},
            {"flow_relative_sd": 0.02},
            "their stated error",
        ),
        ("pump", {"flow": [1, 2, 3], "head": [9, 8, 7]}, {"flow_relative_sd": 2}, "should be a share"),
        ("pump", {"flow": [1, 2, 3], "pressure": [9, 8, 7]}, {}, r"names no unit.*units\['head'\]="),
        (
            "pump",
            {"flow": [1, 2, 3], "head in": [1, 1, 1], "head out": [9, 8, 7]},
            {},
            r"columns\['head'\]=NAME",
        ),
        ("pump", {"flow": [1, 2, 3], "head": [9, 8, 7], "pump": list("ABA")}, {}, "mix 'A', 'B'.*`zone`"),
        ("pump", pump_test(), {"units": {"power": "W"}}, "more power than the pump draws"),
        ("pipe", {"flow": [1, 2, 3], "loss": [-1, -4, -9]}, {}, "does not clearly grow"),
        ("pipe", {"a": [1, 2, 3], "b": [1, 4, 9]}, {}, r"columns\['flow'\]=NAME: 'a', 'b'"),
        ("pipe", {"flow": [1, 2], "loss": [1, 4]}, {"columns": {"speed": "n"}}, "'speed' is not measured"),
        ("pump", pump_test().assign(rpm=1450), {"rated_speed": 50}, "29 times `rated_speed`"),
        ("pump", pump_test(), {"units": {"speed": "%"}}, "no column for the speed"),
        ("valve", {"flow": [1, 2], "loss": [1, 4], "open": [45, 45]}, {"units": {"opening": "deg"}}, "in %"),
        ("station", {"flow": [1, 2, 3, 4], "power": [0, 0, 0, 0]}, {}, "0 usable points"),
    ],
)
def test_measurements_that_give_no_fit(kind, columns, keys, message):
    with pytest.raises(stochopt.InputError, match=message):
        fit(kind, pd.DataFrame(columns), **keys)


def test_a_file_as_people_keep_it(tmp_path):
    rows = pump_test().round(2)
    text = rows.to_csv(sep=";", decimal=",", header=False)
    content = f"Test of P1\nSerial;4711\n\nNr;Förderstrom;Förderhöhe;P\n;m³/h;m;kW\n{text}Summe;1;2;3\n"
    (tmp_path / "m.csv").write_bytes(content.encode("cp1252"))
    assert fit("pump", tmp_path / "m.csv").keys == fit("pump", rows).keys


def test_a_fitted_pump_widens_the_margins():
    case = stochopt.load("town-sewage-station")
    case = case.changed(
        pumps=[pump.changed(head_relative_sd=0) for pump in case.pumps],
        pipes=[case.pipes[0].changed(resistance_relative_sd=0)],
        inflows=[case.inflows[0].changed(error=None)],
    )
    on = np.tile([True, False, False, False], (case.horizon.steps, 1))

    def last_margin_m3(count):
        problem = Problem(fit("pump", pump_test(count)).applied_to(case, "P1"))
        errors = VolumeErrors(problem, Uncertainty(problem), on, np.random.default_rng(0))
        return errors.sd[-1, 0]

    # A hundred times the points leave a tenth of the error.
    assert 0 < 5 * last_margin_m3(2_000) < last_margin_m3(20) < 20 * last_margin_m3(2_000)


def test_the_command_prints_keys_and_copies_a_case(tmp_path):
    pump_test().to_csv(tmp_path / "m.csv", index=False)
    command = ["fit", "pump", tmp_path / "m.csv", "--flow-relative-sd", 0.01]
    keys = tomllib.loads(run(*command)[1])
    copy = ["--id", "P2", "--out", tmp_path / "c.toml"]
    code, result = run_json(*command, "--case", "town-sewage-station", *copy)
    assert (code, result["keys"]) == (0, keys)
    first, second, *_ = stochopt.load(tmp_path / "c.toml").pumps
    assert first == stochopt.load("town-sewage-station").pumps[0]
    assert second.model_dump(mode="json", include=set(keys)) == keys

    before = (tmp_path / "c.toml").read_bytes()
    code, result = run_json(*command, "--case", tmp_path / "c.toml", *copy)
    assert (code, (tmp_path / "c.toml").read_bytes()) == (2, before)
    assert "would overwrite" in result["error"]


def test_a_fitted_resistance_replaces_a_pipe_s_geometry():
    found = fit("pipe", pd.DataFrame({"q m3/s": [1, 2], "h": [3, 12]}))
    case = stochopt.load("town-sewage-station")
    assert found.applied_to(case, "rising-main").pipes[0].loss_coefficients == pytest.approx((0, 3))
    with pytest.raises(stochopt.InputError, match="no id 'P1'; they are rising-main"):
        found.applied_to(case, "P1")
