"""The simulated first lift, against the laboratory's measurements and hand calculations."""

import json

import numpy as np
import pandas as pd
import pytest
from command import run, run_json
from mains import arriving_c
from places import TOP
from scipy.integrate import solve_ivp

import stochopt
from formulations.frost.drive import PumpSet, find_steady_state
from formulations.frost.storage import SectionWater

LAB = stochopt.load("first-lift-rig")
RIG, (PIPE,) = LAB.simulation, LAB.pipes
INDUCTION = RIG.changed(motor=RIG.motor.changed(model="induction"))
MEASURED = pd.read_csv(TOP / "papers/frost-protection/table-2-1.csv", index_col=0)


def lab(hours=1, control=(), **changes):
    """The rig in steady weather."""
    steady = {"horizon": {"steps": hours}, "air_wave": None, "air_c": -9, "demand_m3h": 0.5}
    return LAB.changed(
        simulation=RIG.changed(**steady | changes, control=RIG.control.changed(**dict(control)))
    )


def ends_c(flow_m3h, steps, inlet_c=5.0, air_c=-9.0, rig=RIG):
    water = SectionWater(PIPE, rig, np.full(steps, air_c))
    return np.array([water.advance(step, flow_m3h, inlet_c) for step in range(steps)])


@pytest.mark.parametrize("hz", range(20, 55, 5))
def test_the_measured_end_temperatures(hz):
    flow_m3h, measured_c = MEASURED.loc[hz, ["flow_m3h", "end_c"]]
    end_c = ends_c(flow_m3h, 600)[-1]
    assert round(100 * abs(end_c / measured_c - 1), 1) <= 2.8
    assert end_c == pytest.approx(arriving_c(PIPE, flow_m3h, 5, -9, 0.1), abs=1e-9)


@pytest.mark.parametrize("hz", MEASURED.index)
def test_the_measured_flows_and_heads(hz):
    found, measured = find_steady_state(RIG, LAB.pump, hz), MEASURED.loc[hz]
    assert found.flow_m3h == pytest.approx(measured["flow_m3h"], rel=0.05 if hz >= 25 else 0.15)
    assert found.head_m == pytest.approx(measured["head_m"], abs=0.85)


def test_the_power_is_as_far_from_the_meter_as_the_manual_says():
    errors = [
        1000 * find_steady_state(RIG, LAB.pump, hz).power_kw / MEASURED["power_w"][hz] - 1
        for hz in (35, 40, 45, 50)
    ]
    assert errors == pytest.approx([0.36, 0.22, -0.06, -0.18], abs=0.005)
    by_hand_w = 3.37 * 9810 * 1.99 / 3600 * 22.28 / (0.55 * 0.785 * 0.95)
    assert 1000 * find_steady_state(RIG, LAB.pump, 50).power_kw == pytest.approx(by_hand_w)


@pytest.mark.parametrize("hz", [25, 50])
def test_the_motor_settles_on_its_equivalent_circuit(hz):
    found, omega = find_steady_state(INDUCTION, LAB.pump, hz), 2 * np.pi * hz
    speed, ratio = found.speed_rpm * np.pi / 30, found.speed_rpm / 2900
    rotor, mutual = 3.11 / (1 - speed / omega) + 0.02j * omega, 0.5j * omega
    phase_v = 380 / np.sqrt(3) * hz / 50
    current_a = phase_v / (5.34 + 0.01j * omega + rotor * mutual / (rotor + mutual))
    torque = 3 * abs(current_a * mutual / (rotor + mutual)) ** 2 * rotor.real / omega
    shaft_w = 3.37 * 9810 * found.flow_m3h / 3600 * found.head_m / (1 - 0.45 * ratio**-0.1)
    assert torque == pytest.approx(shaft_w / speed + 0.006 * speed, rel=1e-6)
    assert 1000 * found.power_kw == pytest.approx(3 * phase_v * current_a.real / 0.95, rel=1e-6)
    assert found.speed_rpm == pytest.approx(2900 * hz / 50, rel=0.013)


def test_the_motor_starts_as_its_differential_equations_say():
    inductance = np.array([[0.51, 0.5], [0.5, 0.52]])

    def slopes(time_s, state):
        """In the stator's own frame, which the code does not use. Too slow for the pump to lift anything."""
        (*flux, speed), hz = state, 12.5 * time_s
        stator_a, rotor_a = np.linalg.solve(inductance, flux)
        voltage = 380 * np.sqrt(2 / 3) * hz / 50 * np.exp(1j * np.pi * hz * time_s)
        torque = 1.5 * (np.conj(flux[0]) * stator_a).imag
        return [
            voltage - 5.34 * stator_a,
            1j * speed * flux[1] - 3.11 * rotor_a,
            (torque - 0.006 * speed) / 0.0017,
        ]

    times_s = np.arange(1, 11) / 10
    exact = solve_ivp(slopes, (0, 1), np.zeros(3, complex), t_eval=times_s, rtol=1e-7, atol=1e-9).y[2].real
    pump_set = PumpSet(INDUCTION.changed(horizon={"steps": 1}, step_s=0.1, drive_step_s=2e-5), LAB.pump)
    assert [pump_set.at_frequency(50).speed_rpm for _ in times_s] == pytest.approx(exact * 30 / np.pi, abs=2)


def test_the_frequency_follows_the_ramp_and_the_flow_loop_settles():
    pump_set = PumpSet(RIG.changed(step_s=1), LAB.pump)
    assert [pump_set.at_flow(9).frequency_hz for _ in range(5)] == pytest.approx([12.5, 25, 37.5, 50, 50])
    assert [pump_set.at_flow(1.5) for _ in range(20)][-1].flow_m3h == pytest.approx(1.5, abs=0.005)


def test_a_change_at_the_inlet_takes_the_travel_time_to_arrive():
    rig = RIG.changed(cells=100, step_s=0.1, drive_step_s=0.1)
    rise_c = ends_c(1.0, 900, inlet_c=6.0, air_c=5.0, rig=rig) - ends_c(1.0, 900, air_c=5.0, rig=rig)
    travel_s = 22.5 * np.pi * 0.011**2 * 3600
    assert 0.1 * (1 - rise_c / rise_c[-1]).sum() == pytest.approx(travel_s, rel=0.02)
    assert rise_c[round(travel_s / 2 / 0.1)] < 1e-3


def test_still_water_cools_at_its_time_constant():
    loss_w_mk = 1 / (1 / 0.658 + 1 / (np.pi * 3.66 * 0.57))
    constant_s = 4.21e6 * np.pi * 0.011**2 / loss_w_mk
    assert ends_c(0.0, 300)[-1] == pytest.approx(-9 + 14 * np.exp(-600 / constant_s), abs=0.02)


@pytest.fixture(scope="module")
def day():
    return stochopt.simulate(LAB)


def test_the_proposed_controller_wins_the_frost_day(day):
    table = day.table
    proposed, others = table.loc["proposed"], table.drop("proposed")
    assert proposed["holds_temperature"] and proposed["lowest_end_c"] > 4.7
    assert (proposed["overflow_m3"] < 0.1 * others["overflow_m3"]).all()
    assert (proposed["energy_kwh"] < 0.5 * others["energy_kwh"]).all()
    assert table["unmet_m3"].max() == 0


def test_the_rivals_spill_what_full_flow_in_frost_must(day):
    night_m3 = 12 * RIG.demand_m3h.daily[0]
    assert day.table["overflow_m3"].iloc[1:].tolist() == pytest.approx(
        [12 * 1.99 - night_m3 - 0.36] * 2, rel=0.01
    )


@pytest.mark.parametrize("seed", range(6))
def test_water_is_conserved_and_limits_are_kept(seed):
    generator = np.random.default_rng(seed)
    demand_m3h = generator.uniform(0, 2.6, 2)
    case = lab(
        2, air_c=generator.uniform(-30, 10, 2), demand_m3h=demand_m3h, step_s=generator.choice([1, 5, 10])
    )
    found = stochopt.simulate(case, motor=["simple", "induction"][seed % 2])
    for name, row in found.table.iterrows():
        stored_m3 = row["pumped_m3"] - row["overflow_m3"] - demand_m3h.sum() + row["unmet_m3"]
        assert stored_m3 == pytest.approx(0.4 * (row["final_level_m"] - 0.1), abs=1e-9)
        trace = found.trace(name)
        assert trace["level_m"].between(0, 1).all() and trace["frequency_hz"].between(0, 50).all()


def test_the_temperature_loop_finds_the_least_safe_flow():
    flow_m3h = stochopt.simulate(lab(), "proposed").trace("proposed")["flow_m3h"].iloc[-1]
    assert arriving_c(PIPE, flow_m3h, 5, -9, 0.1) == pytest.approx(4.8, abs=0.006)


def test_the_override_sets_full_flow():
    trace = stochopt.simulate(lab(2, air_c=[5, -40]), "proposed").trace("proposed")
    after_cold = trace["wanted_m3h"][trace["end_c"].shift() < 4.595]
    assert len(after_cold) and (after_cold == 1.99).all()


def test_the_printed_level_gain_swings_at_about_the_printed_period():
    case = lab(air_c=5, demand_m3h=1.8, control={"level": {"proportional": 25}})
    level_m = stochopt.simulate(case, "level-only").trace("level-only")["level_m"]
    rising_s = level_m.index[(level_m > 0.1) & (level_m.shift() <= 0.1)]
    assert np.median(np.diff(rising_s)) / 60 == pytest.approx(3.4, rel=0.15)


def test_a_coarse_slow_gauge_widens_the_relays_swing():
    def highest_m(sensor):
        case = lab(air_c=5, demand_m3h=1.0, sensors={"level_m": sensor})
        return stochopt.simulate(case, "relay").trace("relay")["level_m"].max()

    assert highest_m({}) == pytest.approx(0.18, abs=0.003)
    assert highest_m({"resolution": 0.15}) == pytest.approx(0.225, abs=0.003)
    assert highest_m({"sample_s": 120}) > 0.2


def test_tuning_finds_the_flow_that_a_steady_frost_needs():
    found = stochopt.simulate(lab(step_s=5), tune=True)
    lowest_c = found.table["lowest_end_c"]
    flow_m3h = 1.99 * found.case.simulation.control.level_only.frost_flow_share
    assert (lowest_c >= lowest_c["proposed"]).all()
    assert arriving_c(PIPE, flow_m3h, 5, -9, 0.1) == pytest.approx(lowest_c["proposed"], abs=0.01)


def test_ice_and_an_empty_tank_are_warned_of():
    case = lab(3, air_c=-40, demand_m3h=[0, 0, 3], control={"relay": {"band_m": 0.08, "frost_below_c": -50}})
    freezing, dry = stochopt.simulate(case, "relay").warnings
    assert "freezes" in freezing and "runs dry" in dry


def test_the_command_compares_and_saves(tmp_path):
    flags = ["--controller", "relay", "--controller", "proposed", "--motor", "induction", "--days", "0.125"]
    code, result = run_json("simulate", "first-lift-rig", *flags, "--out", tmp_path)
    assert (code, list(result["controllers"]), result["motor"]) == (0, ["relay", "proposed"], "induction")
    assert json.loads((tmp_path / "simulation.json").read_text("utf-8"))["format_version"] == 1
    power_kw = pd.read_csv(tmp_path / "traces.csv")["relay.power_kw"]
    assert 3 * power_kw.mean() == pytest.approx(result["controllers"]["relay"]["energy_kwh"], rel=1e-4)
    assert (tmp_path / "simulation.png").stat().st_size > 10_000
    assert "Overflow, m3" in run("simulate", "first-lift-rig", "--days", 0.125)[1]


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ("sewage-station", "takes a frost case"),
        ("first-lift-rig --controller mpc", "choose from proposed, level-only, relay"),
        ("first-lift-rig --controller proposed --tune", "only level-only and relay are tuned"),
        ("first-lift-rig --motor steam", "'simple' or 'induction'"),
        ("frost-protection --motor induction", "needs its [simulation.motor.circuit]"),
        ("first-lift-rig --days 100", "1 to 2,000,000 of step_s"),
        ("first-lift-rig --set simulation.demand_m3h=-1", "demand_m3h should lie between 0"),
        ("first-lift-rig --column air=T", "--column needs --records"),
    ],
)
def test_mistakes_are_named(arguments, message):
    code, _, error = run("simulate", *arguments.split())
    assert code == 2 and message in error


@pytest.mark.parametrize("controllers", [5, [["relay"]], []])
def test_controllers_are_named_by_text(controllers):
    with pytest.raises(stochopt.InputError, match="choose from proposed"):
        stochopt.simulate(LAB, controllers)


def test_an_integral_that_winds_up_overshoots_more():
    def peak_m(winds_up):
        gains = {"proportional": 22.5, "integral_per_s": 0.159, "winds_up": winds_up}
        empty = RIG.tank.changed(initial_level_m=0)
        case = lab(control={"level": gains}, air_c=9, demand_m3h=1.8, tank=empty)
        return stochopt.simulate(case, "level-only").trace("level-only")["level_m"].max()

    assert peak_m(False) < 0.14 < 0.17 < peak_m(True)
