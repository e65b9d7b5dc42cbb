"""Controllers in closed loop, against hand calculation, enumeration and the evaluator of schedules."""

import numpy as np
import pandas as pd
import pytest
from histories import using
from networks import all_schedules, bucket, lift, random_case, with_extras

import stochopt
from stochopt.control.controllers.margins import find_corrected_margins, find_fixed_plan_margins

START = "2024-02-01"
NIGHT = [{"start": "00:00", "price_per_kwh": 0.1}, {"start": "06:00", "price_per_kwh": 0.3}]


def station(**keys):
    """`bucket` with a daily tariff."""
    return bucket([1] * 24, **{"tariff": {"bands": NIGHT}} | keys).starting(START)


def flows(after, before=100.0, noise=0.0):
    """Twenty days before the start, and the given hours from it on."""
    earlier = before + noise * np.random.default_rng(0).standard_normal(480)
    return pd.Series(np.r_[earlier, after], pd.date_range("2024-01-12", periods=480 + len(after), freq="h"))


def run(case, controllers, history, **keys):
    return stochopt.backtest(case, controllers, history=history, forecast_settings=using(), **keys)


class Persistence(stochopt.Forecaster):
    def predict(self, past, steps):
        return np.full(steps, past.values[-1])


class Fixed(stochopt.Controller):
    def __init__(self, rows, name="fixed", **more):
        self.rows, self.name, self.more = np.array(rows, float), name, more

    def decide(self, seen):
        return stochopt.Decision(self.rows[seen.step % len(self.rows)], **self.more)


def settings_of(found, name):
    return (
        found.steps(name).filter(like=" setting").rename(columns=lambda text: text.removesuffix(" setting"))
    )


def test_the_books_by_hand():
    """Water is worth 0.05 kWh a m3 at the mean price of 0.25. Idle, 500 m3 are stored and 1,900 overflow."""
    idle, flat_out = Fixed([[0]], "idle"), Fixed([[1]], "flat out")
    found = run(station(pump={"cost_per_start": 2}), [idle, flat_out], flows([100] * 24)).summary()
    assert found["water_value_per_m3"]["T"] == pytest.approx(-0.0125)
    idle, flat_out = found["controllers"].values()
    assert (idle["overflow_m3"], idle["days"], idle["days_within_limits"]) == (pytest.approx(1900), 1, 0)
    assert idle["cost"] == pytest.approx(2400 * 0.0125)
    assert (flat_out["shortfall_m3"], flat_out["energy_kwh"]) == pytest.approx((1900, 240))
    parts = {"energy": 60, "starts": 2, "peak": 0, "stored_water": -6.25, "unpumped_water": 0}
    assert flat_out["cost_parts"] == pytest.approx(parts)


def test_no_controller_wins_by_the_level_that_it_leaves():
    ends_empty, ends_full = (Fixed([[1], [0]] * 10 + [[last]] * 4, str(last)) for last in (1, 0))
    found = run(station(tariff={"price_per_kwh": 0.2}), [ends_empty, ends_full], flows([100] * 24))
    assert [found.steps(name)["T level_m"].iloc[-1] for name in "10"] == pytest.approx([1, 9])
    assert found.table["cost"].tolist() == pytest.approx([24, 24])


def test_interlocks_carry_timers_and_starts_from_day_to_day():
    case = station(pump={"min_run_minutes": 180, "max_starts": 2}).with_state(
        running={"P1": 70}, starts_used={"P1": 1}
    )
    found = run(case, Fixed([[0], [0], [0], [1]]), flows([100] * 48))
    on = np.flatnonzero(settings_of(found, "fixed")["P1"]).tolist()
    assert on == [0, 1, 3, 4, 5, 27, 28, 29, 31, 32, 33]
    assert found.table["steps_overruled"].item() == 8 + 9


@pytest.mark.slow
def test_threshold_switches_at_the_moment_of_crossing():
    """The level rises and falls by 1 m an hour, so its path is a triangle wave between the two thresholds."""
    found = run(station(), "threshold", flows([100] * 48))
    words = found.notes[-1].split()
    on_m, off_m = (float(words[words.index(word) + 2]) for word in ("on", "off"))
    swing_m, since_on_level_h = on_m - off_m, np.arange(1, 49) - abs(on_m - 5)
    wave_m = off_m + np.abs(since_on_level_h % (2 * swing_m) - swing_m)
    level_m, settled = found.steps("threshold")["T level_m"], since_on_level_h > 0
    assert level_m[settled].tolist() == pytest.approx(wave_m[settled].tolist(), abs=0.02)


@pytest.mark.slow
def test_threshold_is_tuned_to_the_storms_before_the_start():
    def first_on_m(storm_m3h):
        history = flows([100] * 24)
        history.iloc[10:480:48] = storm_m3h
        return float(run(station(), "threshold", history).notes[-1].split()[5])

    assert first_on_m(900) <= 3  # 700 m3 more than the pump takes must fit above it


@pytest.mark.slow
def test_an_outage_on_the_first_day_does_not_spoil_the_tuning():
    outage = {"out_of_service": [{"start": "2024-02-01 00:00", "end": "2024-02-02 00:00"}]}
    history = flows([100] * 72)
    history.iloc[10:480:48] = 900
    assert run(station(pump=outage), "threshold", history).notes == run(station(), "threshold", history).notes


@pytest.mark.parametrize("name", ["open-loop", "mpc", "policy", "foresight"])
def test_planners_use_the_whole_cheap_band(name):
    """Six cheap hours pump 1,200 m3 and the other 1,200 cost three times as much: 24 a day at best."""
    found = run(station(), name, flows([100] * 96))
    steps = found.steps(name).iloc[24:72]
    assert steps["energy_kwh"][steps["price_per_kwh"] == 0.1].tolist() == pytest.approx([10] * 12)
    assert found.table["days_within_limits"].item() == 4


def test_a_storm_overflows_no_more_than_it_must_and_is_recorded():
    """Eight hours of 400 m3/h beat the pump by 1,600 m3, and an empty tank takes 1,000."""
    history = flows([99, 101] * 5 + [400] * 8 + [99, 101] * 15, noise=5)
    found = stochopt.backtest(
        station(), ["mpc", "foresight"], history=history, forecast_settings=using(Persistence())
    )
    assert found.table.loc["foresight", "overflow_m3"] == pytest.approx(600, abs=100.1)
    assert found.within_limits["foresight"].tolist() == [0, 1]
    assert found.table.loc["foresight", "steps_without_feasible_plan"] >= 3
    mpc = found.steps("mpc")
    assert mpc["without_feasible_plan"].any() and mpc["P1 setting"].iloc[12:18].all()


def test_mpc_catches_within_the_step_a_surge_that_it_can_match():
    """Each surge is more than the whole tank holds, and less than the pumps can take."""
    found = run(
        station(pumps=4, well={"area_m2": 40}), ["mpc", "policy"], flows(([100] * 23 + [790]) * 3, noise=20)
    )
    assert found.table["days_within_limits"].tolist() == [3, 0]
    assert 0.01 < settings_of(found, "mpc").iloc[23].sum() % 1 < 0.99


@pytest.mark.slow
def test_the_billing_peak_is_paid_once_and_respected():
    def peak_kw(price, paid_kw=0):
        case = station(
            pumps=2, tariff={"bands": NIGHT, "peak_price_per_kw": price, "peak_so_far_kw": paid_kw}
        )
        found = run(case, ["mpc", "policy", "foresight"], flows([100] * 48)).summary()["controllers"]
        assert all(
            got["cost_parts"]["peak"] == pytest.approx(price * (got["peak_kw"] - paid_kw))
            for got in found.values()
        )
        return {round(got["peak_kw"]) for got in found.values()}

    assert (peak_kw(50), peak_kw(0.001), peak_kw(50, paid_kw=20)) == ({10}, {20}, {20})


def daily(case):
    """A `random_case` stretched so that its horizon is a day, with its demand as the history."""
    steps, demand = case.horizon.steps, case.demands[0]
    scale = 24 // steps
    slow = {"min_run_minutes", "min_rest_minutes"}
    tanks = [
        tank.changed(area_m2=scale * tank.area_m2, final_level="free")
        if tank.area_m2
        else tank.changed(
            level_m_volume_m3=[(m, scale * m3) for m, m3 in tank.level_m_volume_m3], final_level="free"
        )
        for tank in case.tanks
    ]
    pumps = [
        pump.changed(
            initially_on=bool(pump.initially_on), **{key: scale * getattr(pump, key) for key in slow}
        )
        for pump in case.pumps
    ]
    case = case.changed(
        horizon={"start": START, "steps": steps, "step_minutes": 60 * scale},
        tanks=tanks,
        pumps=pumps,
        rules=case.rules.changed(count_starts="plain"),
    )
    return case, flows(np.repeat(demand.flow_m3h, scale), before=np.mean(demand.flow_m3h), noise=5)


@pytest.mark.parametrize("seed", range(24))
def test_every_controller_keeps_the_rules_and_foresight_meets_enumeration(seed):
    case, history = daily(with_extras(random_case(seed), np.random.default_rng(seed)))
    found = run(case, None, history)
    summary = found.summary()
    for name, got in summary["controllers"].items():
        assert not got["steps_overruled"]
        if (
            name not in ("threshold", "mpc")
            and got["days_within_limits"]
            and not got["steps_with_hydraulic_fault"]
        ):
            checked = stochopt.check(case, settings_of(found, name))
            forced = any(pump.out_of_service for pump in case.pumps)
            assert not [text for text in checked.violations if not (forced and "minimum run" in text)]
            assert checked.cost == pytest.approx(
                sum(got["cost_parts"][k] for k in checked.cost_parts), abs=1e-6
            )
    value = np.array(list(summary["water_value_per_m3"].values()))
    costs = [
        stochopt.replay(problem, on).cost + (volume_m3[0] - volume_m3[-1]) @ value
        for problem in [stochopt.Problem(case)]
        for _, on, volume_m3, _ in all_schedules(case)
        if not (on & ~problem.in_service).any()
    ]
    if costs:
        got = summary["controllers"]["foresight"]
        assert got["days_within_limits"] == 1
        assert got["cost"] <= min(costs) + 0.03 * np.ptp(costs) + 1e-6


@pytest.mark.slow
def test_only_foresight_sees_the_future():
    """The flows change from 10:00 of the second day, and the prices from the third, which come out at 13:00."""
    rng, change = np.random.default_rng(1), 34
    history = flows(100 + 20 * rng.standard_normal(96), noise=20)
    prices = pd.Series(rng.uniform(0.05, 0.3, len(history)), history.index)
    other_history, other_prices = history.copy(), prices.copy()
    other_history.iloc[480 + change :] *= 3
    other_history.iloc[-30] = 1e7
    other_prices.iloc[480 + 48 :] = -1

    def first_differences(one, other):
        differs = {
            name: (settings_of(one, name) != settings_of(other, name)).any(axis=1) for name in one.table.index
        }
        return {name: int(steps.argmax()) if steps.any() else None for name, steps in differs.items()}

    def backtest(flow, price):
        return stochopt.backtest(station(well={"area_m2": 300}), history=flow, prices=price, days=3)

    usual = backtest(history, prices)
    by_flows = first_differences(usual, backtest(other_history, prices))
    assert by_flows.pop("foresight") < change
    assert (
        min(by_flows.pop("threshold"), by_flows.pop("mpc")) >= change
    )  # they feel the level within the step
    assert min(by_flows.values()) > change
    by_prices = first_differences(usual, backtest(history, other_prices))
    assert by_prices.pop("foresight") < 37 and by_prices.pop("threshold") is None
    assert min(by_prices.values()) >= 37 and by_prices["mpc"] < 48


def test_a_step_across_midnight_and_the_case_give_no_price_away():
    told = []

    class Curious(stochopt.Controller):
        def decide(self, seen):
            told.append([*seen.case.tariff.price_per_kwh, *seen.expected(24)[0][:, 0]])
            return stochopt.Decision([0])

    history = flows([100] * 48)
    prices = pd.Series(np.where(history.index < "2024-02-02", 0.1, 0.5), history.index)
    run(station().starting("2024-02-01 06:30").with_step(60), Curious(), history, prices=prices, days=1)
    assert told[0] == pytest.approx([0.1] * 48)
    assert told[7][24:] == pytest.approx([0.1] * 10 + [0.3] + [0.5] * 13)


def test_what_a_controller_is_told():
    told = {}

    class Curious(stochopt.Controller):
        def decide(self, seen):
            told[seen.time.hour] = seen.level_m[0, 0], seen.minutes_in_state[0, 0], seen.expected(30)
            return stochopt.Decision(seen.level_m > 6.5)

    history = flows([100] * 48)
    prices = pd.Series(np.where(history.index < "2024-02-02", 0.1, 0.5), history.index)
    run(station(), Curious(), history, prices=prices, days=1)
    assert told[3][:2] == pytest.approx((6, 60))
    assert told[12][2][0][:, 0].tolist() == pytest.approx([0.1] * 30)
    assert told[13][2][0][:, 0].tolist() == pytest.approx([0.1] * 11 + [0.5] * 19)
    assert told[13][2][1].ravel().tolist() == pytest.approx([100] * 30)
    run(station(), Curious(), history, prices=prices, days=1, prices_published_at=None)
    assert told[0][2][0][-1, 0] == pytest.approx(0.5)


@pytest.mark.parametrize("keys", [{}, {"pump": {"cost_per_start": 1}}, {"pump": {"max_starts": 2}}])
def test_an_operator_with_the_table_does_what_policy_did(keys):
    found = run(station(pumps=2, **keys), "policy", flows(100 + 30 * np.sin(np.arange(48)), noise=20))
    table, steps = found.policy, found.steps("policy")
    level_m, running = 5.0, 0
    for time, step in steps.iterrows():
        rows = table.loc[[time]]
        rows = rows[rows["P1 + P2 on now"] == running] if "P1 + P2 on now" in rows else rows
        assert rows["T from_m"].tolist() == [0, *rows["T to_m"][:-1]] and rows["T to_m"].iloc[-1] == 10
        running = rows[rows["T to_m"] >= level_m]["P1 + P2 on"].iloc[0]
        assert running == step["P1 setting"] + step["P2 setting"]
        level_m = step["T level_m"]


def test_margins_allow_for_correction():
    """An error that persists, of which pumps can take back 0.02 a step downwards and all upwards."""
    errors = np.linspace(-0.05, 0.05, 1001)[:, None, None].repeat(4, axis=1)
    risk, gain_range = {"alpha": 0.9}, np.array([-0.02, 1.0])[:, None, None].repeat(6, axis=1)
    low, high = find_corrected_margins(errors, gain_range, stochopt.Problem(bucket([1], risk=risk)), 1)[
        ..., 0
    ]
    assert low.tolist() == pytest.approx([0.04] * 6, abs=2e-4)
    assert high.tolist() == pytest.approx([0.1, 0.1, 0.1, 0.08, 0.06, 0.04], abs=5e-4)
    assert find_fixed_plan_margins(errors, stochopt.Problem(bucket([1], risk=risk)), 5)[
        1, :, 0
    ].tolist() == pytest.approx([0.04, 0.08, 0.12, 0.16, 0.04], abs=5e-4)
    assert find_fixed_plan_margins(
        errors, stochopt.Problem(bucket([1], risk=risk | {"kind": "joint"})), 1
    ).ravel() == pytest.approx(0.045, abs=2e-4)


@pytest.mark.parametrize(("step_minutes", "spacing"), [(20, "1h"), (120, "1h"), (60, "15min"), (90, "1h")])
def test_any_steps_get_the_measured_volume_across_summer_time(step_minutes, spacing):
    zone = "Europe/Copenhagen"
    times = pd.date_range("2024-03-10", "2024-04-02", freq=spacing, tz=zone, inclusive="left")
    history = pd.Series(np.random.default_rng(0).uniform(50, 150, len(times)), times)
    horizon = {
        "start": "2024-03-30",
        "timezone": zone,
        "step_minutes": step_minutes,
        "steps": 1440 // step_minutes,
    }
    found = run(station().changed(horizon=horizon), "mpc", history, days=2)
    steps = found.steps("mpc")
    end = steps.index[-1] + pd.Timedelta(minutes=step_minutes)
    assert found.within_limits.index.day.tolist() == [30, 31] and end.hour < 2
    measured = history.resample("5min").ffill().loc[steps.index[0] : end - pd.Timedelta(minutes=1)]
    assert steps["in flow_m3h"].mean() == pytest.approx(measured.mean())


def test_short_steps_from_an_odd_start_meet_the_whole_storm():
    case = station().changed(horizon={"start": "2024-02-01 00:35", "steps": 288, "step_minutes": 5})
    flow_m3h = run(case, Fixed([[0]]), flows([100, 100, 700] + [100] * 40), days=1).steps("fixed")[
        "in flow_m3h"
    ]
    assert flow_m3h.tolist() == pytest.approx([100] * 17 + [700] * 12 + [100] * 259)


def test_a_history_of_daily_values_will_do():
    history = flows([100] * 24 + [120] * 24, noise=10).resample("D").mean()
    assert run(station(), "mpc", history).steps("mpc")["in flow_m3h"].tolist() == pytest.approx(
        [100] * 24 + [120] * 24
    )


def test_a_gap_gets_the_usual_day_and_a_note():
    history = flows([100] * 72) + np.tile(np.arange(24.0), 23)
    gappy = history.drop(history.index[500:520])
    found = run(station(), "mpc", gappy)
    assert found.steps("mpc")["in flow_m3h"].tolist() == pytest.approx(history.iloc[480:].tolist())
    assert any("20 of the backtest's 72 values of in are missing" in note for note in found.notes)


def test_monte_carlo_of_a_fixed_rule_is_that_of_its_schedule():
    """Until a limit is first crossed they are the same process, so the joint figures agree."""
    error = {"sd_m3h": 40, "correlation_hours": 2}
    case, rows = station(error=error), [[1], [0]]
    found = stochopt.validate_controllers(case, Fixed(rows), samples=8000).validation["fixed"]
    expected = stochopt.check(case, pd.DataFrame({"P1": [1, 0] * 12})).validation.joint.estimate
    assert 0.5 < expected < 0.9 and found.joint.low - 0.01 < expected < found.joint.high + 0.01
    assert found.samples == 8000 and not found.holds


@pytest.mark.slow
def test_feedback_holds_a_tank_that_no_fixed_plan_can():
    case = station(pumps=2, error={"sd_m3h": 60, "correlation_hours": 4}, inflow_m3h=200)
    found = stochopt.validate_controllers(case, ["open-loop", "mpc", "policy"], alpha=0.9, samples=70)
    assert {name: checked.holds for name, checked in found.validation.items()} == {
        "open-loop": False,
        "mpc": True,
        "policy": True,
    }


def test_a_case_without_flows_is_validated_on_its_pumps_errors():
    case = lift({"head_relative_sd": 0.02, "min_speed": 1}, steps=4, tariff={"price_per_kwh": [-1, 1, 1, -1]})
    found = stochopt.validate_controllers(
        case, ["threshold", "open-loop", "policy", "mpc"], samples=30, alpha=0.7
    )
    assert found.table["days_within_limits"].tolist() == [1] * 4
    assert not settings_of(found, "mpc")["P"].iloc[1:3].any()


@pytest.mark.slow
def test_policy_holds_the_stated_tank():
    found = stochopt.validate_controllers(stochopt.load("sewage-station-stated-tank"), "policy", samples=1000)
    assert found.validation["policy"].holds and found.validation["policy"].joint.low >= 0.97


@pytest.mark.parametrize(
    ("keys", "message"),
    [
        ({"controllers": "pid"}, "no controller 'pid'; choose from threshold"),
        ({"controllers": []}, "at least one"),
        ({"controllers": [Fixed([[1]]), Fixed([[0]])]}, "two controllers have the name fixed"),
        ({"controllers": Fixed([[0.5]])}, "sets P1 to 0.5 at 2024-02-01 00:00"),
        ({"controllers": Fixed([[1, 1]])}, r"settings of shape \(1, 1\)"),
        ({"controllers": Fixed([[1]], ask_again_in_s=None)}, "a number as ask_again_in_s"),
        ({"controllers": Fixed([[1]], ask_again_in_s=[1, 2])}, "ask_again_in_s of shape"),
        ({"controllers": Fixed([[1]], ask_again_outside_m=3)}, "a pair"),
        ({"controllers": Fixed([[1]], ask_again_outside_m=([1, 2], 3))}, "ask_again_outside_m of shape"),
        ({"controllers": Fixed([[1]], cornered=[1, 0])}, "cornered of shape"),
        ({"days": 3}, "Change `case.starting` or `days`"),
        ({"days": 0}, "days should be a whole number"),
        ({"days": 10**9}, "may last 1,100 days"),
        ({"history": flows([100] * 48).iloc[475:]}, "less than a day of in before the start"),
        ({"history": flows([100] * 5)}, "ends less than a day after the start"),
        ({"prices": flows([0.1] * 30), "days": 2}, "no price for 2024-02-02 06:00"),
        ({"prices_published_at": "noon"}, "time of day"),
    ],
)
def test_bad_input_is_named(keys, message):
    with pytest.raises(stochopt.InputError, match=message):
        run(station(), **{"controllers": "threshold", "history": flows([100] * 48)} | keys)
