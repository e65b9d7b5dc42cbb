"""A cost is what the bill charges, a saving says what it includes, and no stand-in price reaches a result."""

import itertools

import numpy as np
import pandas as pd
import pytest
from command import run
from networks import bucket
from systems import basin
from verdicts import BANDS, FOLDER, answer, load

import stochopt

# 2,400 m3 at 0.1 kWh a m3 and a price of 1.
LEAST_COST = 240


@pytest.mark.parametrize("pumps", [8, 9])
def test_recourse_models_have_the_cases_prices_whatever_the_pumps(pumps):
    case = load(f"invented-prices-{pumps}-pumps.toml")
    models = (stochopt.formulate_tree(case, [2]), stochopt.formulate_affine(case, memory_steps=0))
    assert [model.solve().expected_cost for model in models] == pytest.approx([LEAST_COST] * 2, rel=0.01)


@pytest.mark.slow
def test_recourse_controllers_pump_in_the_cheap_hours():
    _, result = answer(
        "validate invented-prices-cheap-evening.toml --controller tree,affine --samples 20 --alpha 0.8"
    )
    assert [one["cost"] for one in result["controllers"].values()] == pytest.approx(
        [LEAST_COST] * 2, rel=0.03
    )


def test_a_case_in_which_nothing_has_a_price_is_refused():
    with pytest.raises(stochopt.InputError, match="price"):
        stochopt.solve(bucket([0, 0, 0]))


def test_a_day_bears_its_share_of_a_monthly_charge():
    plan = stochopt.solve(load("month-charge.toml"))
    # 800 kWh at night for 0.05, and 100 kW at 5 for June.
    assert (plan.status, plan.peak_kw, 30 * plan.cost) == ("optimal", 100, pytest.approx(30 * 40 + 500))
    assert plan.bill["amount"].sum() == pytest.approx(plan.cost)


@pytest.mark.slow
def test_a_controller_weighs_a_monthly_charge_so_that_the_month_is_cheapest():
    history = pd.Series(200.0, pd.date_range("2024-05-01", "2024-07-03", freq="h"))
    found = stochopt.backtest(load("month-charge.toml"), ["foresight"], history=history, days=30)
    assert found.table["cost"].item() == pytest.approx(1_700, rel=0.02)


def test_the_cost_has_the_tiers_of_the_bill():
    plan = stochopt.solve(load("tier.toml"))
    assert (plan.cost, plan.bill["amount"].sum()) == pytest.approx((40 + 0.5 * 700,) * 2)


@pytest.mark.parametrize("seed", range(12))
def test_tiers_of_energy_agree_with_enumeration(seed):
    rng = np.random.default_rng(seed)
    prices = rng.uniform(-0.6, 0.3, 6)
    first, second = rng.uniform(0, 0.6, 2)
    above_kwh = rng.uniform(15, 45)
    rates = [{"price_per_kwh": first}, {"price_per_kwh": second, "above_kwh": above_kwh}]
    case = bucket(prices, tariff={"price_per_kwh": prices.tolist(), "rates": rates})
    on = np.array(list(itertools.product((0, 1), repeat=6)))
    kwh = 10 * on.sum(axis=1)
    costs = 10 * on @ prices + first * kwh + (second - first) * (kwh - above_kwh).clip(0)
    least = costs[(np.abs(np.cumsum(100 - 200 * on, axis=1)) <= 500).all(axis=1)].min()
    plan = stochopt.solve(case)
    assert plan.cost == pytest.approx(costs[(on == plan.schedule["P1"].to_numpy()).all(axis=1)].item())
    assert plan.bound <= least + 1e-9
    # Where the dearer tier comes second, the best plan may stop just at it, which neither price alone suggests.
    assert plan.cost == pytest.approx(least) or (second > first and plan.status == "feasible")


@pytest.mark.parametrize("case", [bucket([1, 2], pump={"cost_per_start": 1}), basin([0, 0])])
def test_charges_in_two_currencies_are_not_added_up(case):
    if isinstance(case, stochopt.Case):
        case = case.changed(tariff=case.tariff.changed(currency="USD"))
    else:
        case = case.changed(currency="USD")
    prices = pd.Series(0.1, pd.date_range("2024-01-01", periods=48, freq="h"))
    prices.attrs["currency"] = "EUR"
    with pytest.raises(stochopt.InputError, match="in EUR and the case's other charges in USD"):
        stochopt.solve(case.starting("2024-01-01"), prices=prices)


def test_stored_water_is_valued_by_the_pump_that_stores_it():
    _, result = answer(f"solve town-booster.inp {BANDS} --node-limit 20000")
    assert abs(result["saving"]) < 0.02 * result["baseline"]["cost"]
    assert result["saving"] == pytest.approx(sum(result["saving_parts"].values()))


def test_there_is_one_saving_and_it_says_what_it_includes():
    flags = ("solve", FOLDER / "cheaper-called-dearer.inp", "--node-limit", 6000)
    shown = " ".join(run(*flags)[1].split())
    assert "With the stored water valued, this plan costs 0.18 more" in shown
    assert "Saving -0.18" in shown and "2.01 on energy, -2.19 for" in shown


def test_no_saving_is_given_against_controls_that_break_a_rule():
    reserve = 'rules.level_limits=[{tank="T",min_level_m=5.2,during={start="07:00",end="08:00"}}]'
    code, result = answer(f"solve one.inp --node-limit 3000 --set {reserve}")
    assert (code, result["saving"], bool(result["baseline"]["violations"])) == (0, None, True)
