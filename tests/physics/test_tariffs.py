"""Tariffs by the calendar, against hand calculation and the package eeco."""

import re
import warnings

import numpy as np
import pandas as pd
import pytest
from command import run, run_json
from epanet_files import run_plan, village, written
from networks import bucket
from places import TESTS

import stochopt
from formulations.common.billing import Billing
from formulations.common.timeline import Horizon

TABLE = """utility,type,period,basic_charge_limit (metric),month_start,month_end,hour_start,hour_end,weekday_start,\
weekday_end,charge (metric),units
electric,customer,,,,,,,,,300,$/month
electric,energy,,0,1,12,0,8,0,6,0.05,$/kWh
electric,energy,,0,1,12,8,24,0,4,0.2,$/kWh
electric,energy,,0,1,12,8,24,5,6,0.1,$/kWh
electric,demand,day,0,6,9,12,18,0,4,10,$/kW
electric,demand,any,0,1,12,0,24,0,6,2,$/kW
gas,energy,,0,1,12,0,24,0,6,1.1,$/therm
"""


def hourly(start, values, zone="UTC"):
    return pd.Series(values, pd.date_range(start, periods=len(values), freq="h", tz=zone), float)


@pytest.fixture
def table(tmp_path):
    (tmp_path / "tariff.csv").write_text(TABLE)
    return tmp_path / "tariff.csv"


def test_a_bill_by_hand_across_two_months(table):
    """Friday 31 May and Saturday 1 June."""
    load = hourly("2024-05-31", [10] * 13 + [30] + [10] * 23 + [50] + [10] * 10)
    bill = stochopt.bill(stochopt.read_tariff(table), load).set_index("month", append=True)["amount"]
    assert bill.to_dict() == pytest.approx(
        {
            ("energy at 0.05", "2024-05"): 4,
            ("energy at 0.2", "2024-05"): 36,
            ("fixed", "2024-05"): 300 / 31,
            ("demand: any", "2024-05"): 60,
            ("energy at 0.05", "2024-06"): 4,
            ("energy at 0.1", "2024-06"): 20,
            ("fixed", "2024-06"): 10,
            ("demand: any", "2024-06"): 100,
        }
    )


def test_tiers_begin_anew_each_month_and_count_what_came_before():
    rates = [{"price_per_kwh": 1}, {"price_per_kwh": 0.5, "above_kwh": 100}]
    charges = [{"price_per_kw": 3, "peak_so_far_kw": 10}, {"price_per_kw": 1, "above_kw": 30}]
    tariff = stochopt.Tariff(rates=rates, demand_charges=charges, energy_so_far_kwh=70)
    bill = (
        stochopt.bill(tariff, hourly("2024-01-31 22:00", [40, 40, 40, 40, 40]))
        .groupby("month")["amount"]
        .sum()
    )
    assert bill.tolist() == [30 + 25 + 60 + 10, 100 + 10 + 90 + 10]


def test_a_month_in_which_the_clocks_change_is_one_month():
    tariff = stochopt.Tariff(
        rates=[{"price_per_kwh": 1, "start": "22:00", "end": "06:00"}], fixed_per_month=7
    )
    bill = stochopt.bill(tariff, hourly("2024-03-01", [1] * (31 * 24 - 1), "Europe/Helsinki"))
    assert bill["amount"].tolist() == pytest.approx([31 * 8 - 1, 7])


@pytest.mark.parametrize(
    ("old", "new", "words"),
    [
        ("10,$/kW", "10,$/kVA", "line 6: a charge of the type demand should be per kw"),
        ("electric,customer", "electric,export", "line 2: the type 'export'"),
        ("day,0,6,9", "day,0,6,13", "line 6: months should be whole numbers"),
        (",2,$/kW", ",,$/kW", "line 7: it has no charge"),
        ("charge (metric)", "price", "needs the columns type and charge"),
    ],
)
def test_a_row_that_is_not_understood_is_named(table, old, new, words):
    table.write_text(TABLE.replace(old, new))
    with pytest.raises(stochopt.InputError, match=words):
        stochopt.read_tariff(table)


def test_a_plan_avoids_a_charges_window_unless_its_peak_is_paid_for(table, tmp_path):
    stochopt.save(bucket([1] * 8, well={"final_level": "at_most_initial"}), tmp_path / "case.toml")
    flags = ("solve", tmp_path / "case.toml", "--tariff", table)
    assert "give the case a date" in run(*flags)[2]
    code, result = run_json(*flags, "--start", "2024-07-01T14:00")
    assert (code, result["cost"]) == (0, pytest.approx(40 * 0.2 + 20 * 8 / 24 / 31))
    assert sum(line["amount"] for line in result["bill"]) == pytest.approx(8 + (20 + 300) * 8 / 24 / 31)
    _, paid = run_json(*flags, "--start", "2024-07-01T10:00", "--peak-so-far", "day=6", "--peak-so-far", 10)
    # The month's peak so far is known, so a rise is weighed against the month's 23 working days.
    assert paid["cost"] == pytest.approx(8 + 4 * 10 / 23)
    assert "demand: day" in run(*flags, "--start", "2024-07-01T10:00")[1]


def test_the_cost_follows_a_tier_that_is_reached():
    rates = [{"price_per_kwh": 1}, {"price_per_kwh": 0.5, "above_kwh": 100}]
    case = bucket([1] * 4, well={"final_level": "at_most_initial"}, tariff={"rates": rates})
    assert stochopt.solve(case).status == "optimal"
    plan = stochopt.solve(case.with_tariff(case.tariff.changed(energy_so_far_kwh=90)))
    assert (plan.status, plan.cost, plan.bill["amount"].sum()) == ("optimal", 15, 15)


@pytest.mark.slow
def test_a_backtest_pays_each_months_peaks_and_its_planners_heed_them(table):
    case = (
        bucket([1] * 24, inflow_m3h=120, pumps=2)
        .with_tariff(stochopt.read_tariff(table))
        .starting("2024-07-30")
    )
    history = hourly("2024-07-20", 120 + np.random.default_rng(0).normal(0, 3, 24 * 15))
    found = stochopt.backtest(case, ["threshold", "mpc", "foresight"], history=history, days=4)
    for name, figures in found.summary()["controllers"].items():
        bill = stochopt.bill(case.tariff, found.steps(name)["energy_kwh"])
        bill.loc["demand: any", "amount"] *= 2 / 31  # two days of each month
        bill.loc["demand: day", "amount"] *= [2 / 23, 2 / 22]  # of its working days
        assert found.bill(name)["amount"].to_numpy() == pytest.approx(bill["amount"].to_numpy())
        parts = figures["cost_parts"]
        assert parts["energy"] + parts["peak"] == pytest.approx(bill["amount"].drop("fixed").sum())
        assert (bill.loc["demand: day", "amount"].sum() == 0) == (name != "threshold")


def test_rates_add_to_measured_prices_which_need_cover_only_the_backtest():
    case = bucket([1] * 48, tariff={"rates": [{"price_per_kwh": 0.05, "start": "07:00", "end": "21:00"}]})
    history = hourly("2024-03-01", 100 + np.random.default_rng(0).normal(0, 3, 24 * 8))
    found = stochopt.backtest(
        case.starting("2024-03-08"), "mpc", history=history, prices=hourly("2024-03-08", [0.1] * 24)
    )
    assert found.steps("mpc")["price_per_kwh"].tolist() == pytest.approx([0.1] * 7 + [0.15] * 14 + [0.1] * 3)


@pytest.mark.parametrize("solver", ["bnb", "triggers"])
def test_an_inp_file_takes_a_tariff(table, tmp_path, solver):
    case = (
        stochopt.load(written(tmp_path, village()))
        .with_tariff(stochopt.read_tariff(table))
        .starting("2024-07-01")
    )
    plan = stochopt.solve(case.with_final_levels("baseline"), solver=solver, node_limit=8_000)
    assert run_plan(plan, tmp_path).cost == pytest.approx(plan.cost_parts["energy"], rel=1e-3)
    assert plan.bill["amount"].drop("fixed").sum() == pytest.approx(plan.cost, rel=1e-3)
    assert plan.epanet.cost == pytest.approx(plan.cost, rel=1e-3) and plan.saving > 0


def compute_with_eeco(rows, load):
    from eeco import costs

    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        charges = costs.get_charge_dict(
            load.index[0], load.index[-1] + load.index.freq, rows, resolution="1h"
        )
        return costs.calculate_cost(
            charges,
            {"electric": load.to_numpy(), "gas": 0 * load.to_numpy()},
            resolution="1h",
            desired_utility="electric",
        )[0]


@pytest.mark.slow
def test_a_hundred_real_tariffs_give_eecos_bill(data):
    """To a cent, but for two, each for a reason that docs/tariffs.md gives."""
    sheets = pd.read_excel(data / "tariffs/WWTP_Billing.xlsx", sheet_name=None, engine="calamine")
    assert len(sheets) == 100
    rng = np.random.default_rng(0)
    differences = {}
    for name, rows in sheets.items():
        tariff = stochopt.read_tariff(data / "tariffs/WWTP_Billing.xlsx", name)
        for month, size_kw in zip(rng.choice(12, 3, replace=False) + 1, (300, 3_000, 12_000), strict=True):
            start = pd.Timestamp(2023, month, 1)
            load = hourly(start, size_kw * rng.uniform(0.3, 1.2, 24 * start.days_in_month), None)
            difference = stochopt.bill(tariff, load)["amount"].sum() - compute_with_eeco(rows, load)
            differences[name] = max(differences.get(name, 0), abs(difference))
    # eeco cuts a tier's threshold to a whole kWh, and leaves out a tier that is passed within one step.
    assert {name: round(own, 2) for name, own in differences.items() if own > 0.005} == {
        "13000012004": 0.02,
        "39001666001": pytest.approx((305 - 115) * 0.0115, abs=0.01),
    }


DATA = TESTS / "faults/data"
JULY = hourly("2024-07-01", [100] * 744)


def total(path, load=JULY):
    return stochopt.bill(stochopt.read_tariff(path), load)["amount"].sum()


def solve_with(name):
    return run_json("solve", DATA.parent / "verdicts/month-charge.toml", "--tariff", DATA / name)[1]


def test_cents_names_and_a_unit_header_are_read():
    assert total(DATA / "tariff-cents.csv") == pytest.approx(74_400 * 0.06 + 500)
    assert solve_with("tariff-unit-header.csv")["cost"] == pytest.approx(48)
    assert solve_with("tariff-names.csv")["cost"] == pytest.approx(48)  # a Saturday in June
    (charge,) = stochopt.read_tariff(DATA / "tariff-names.csv").demand_charges
    assert (charge.months, charge.weekdays) == ((7, 8, 9), (0, 1, 2, 3, 4))


def test_a_row_without_a_type_is_refused():
    with pytest.raises(stochopt.InputError, match="line 3: the type ''"):
        stochopt.read_tariff(DATA / "tariff-blank-type.csv")


def test_tiers_belong_to_their_own_charge():
    bill = stochopt.bill(stochopt.read_tariff(DATA / "energy-tiers.csv"), JULY)["amount"]
    assert bill.to_dict() == pytest.approx(
        {"energy: supply at 0.1": 7_440, "energy: delivery at 0.05": 500, "energy: delivery at 0.03": 1_932}
    )
    assert total(DATA / "demand-tiers.csv") == pytest.approx(9_040)


def test_a_ratchet_bills_a_share_of_the_earlier_months_peak():
    tariff = stochopt.read_tariff(DATA / "ratchet.csv")
    load = hourly("2024-07-01", [100] * 300 + [400] + [100] * 1_187)
    assert stochopt.bill(tariff, load).loc["demand: d", "quantity"].tolist() == [400, 320]

    def demand(load, **keys):
        charges = [charge.changed(**keys) for charge in tariff.demand_charges]
        bill = stochopt.bill(tariff.changed(demand_charges=charges), load)
        return bill[bill["unit"] == "kW"].groupby("month")["amount"].sum().tolist()

    steady = hourly("2024-07-01", [100] * 2_208)
    assert demand(steady, earlier_peak_kw=500, ratchet_months=2) == [4_000, 4_000, 1_000]
    assert demand(steady, peak_so_far_kw=500, ratchet_months=1) == [0, 4_000, 1_000]
    assert demand(steady.mask(steady.index.month == 7, 300), ratchet_months=1) == [3_000, 2_400, 1_000]


def test_a_plan_uses_the_peak_that_a_ratchet_bills_anyway():
    case = stochopt.load(DATA.parent / "verdicts/month-charge.toml")
    dear = stochopt.DemandCharge(price_per_kw=500, ratchet=0.5)
    peaks_kw = []
    for charge in (dear, dear.changed(earlier_peak_kw=200)):
        plan = stochopt.solve(case.with_tariff(case.tariff.changed(demand_charges=[charge])))
        peaks_kw.append(plan.bill.loc["demand: demand", "quantity"])
        assert plan.bill["amount"].drop("ratchet: demand", errors="ignore").sum() == pytest.approx(plan.cost)
    assert peaks_kw == pytest.approx([50, 100])


def test_a_daily_charge_is_paid_on_each_days_peak():
    load = hourly("2024-07-01", [10] * 20 + [30] + [10] * 20 + [50] + [10] * 30)
    assert total(DATA / "daily-demand.csv", load) == pytest.approx(0.06 * load.sum() + 0.5 * (30 + 50 + 10))
    rows = pd.read_csv(DATA / "daily-demand.csv").assign(utility="electric", basic_charge_limit=0.0)
    assert total(DATA / "daily-demand.csv", load) == pytest.approx(compute_with_eeco(rows, load))
    assert solve_with("daily-demand.csv")["cost"] == pytest.approx(48 + 0.5 * 50)


@pytest.mark.parametrize("solver", ["bnb", "milp"])
def test_the_days_of_a_plan_have_their_own_peaks(solver):
    """Two days need 16 pump-hours each, and the well holds less than a day's inflow."""
    case = stochopt.load(DATA.parent / "verdicts/month-charge.toml").lasting(2)
    plan = stochopt.solve(case.with_tariff(stochopt.read_tariff(DATA / "daily-demand.csv")), solver=solver)
    assert plan.cost == pytest.approx(2 * (48 + 0.5 * 50))


def test_the_shares_of_a_months_days_make_up_the_whole_charge():
    charge = stochopt.DemandCharge(price_per_kw=10, weekdays=[0, 1, 2, 3, 4], start="12:00", end="18:00")
    tariff = stochopt.Tariff(price_per_kwh=0.1, demand_charges=[charge])
    days = (Horizon(start=f"2024-03-{day:02}T00:00", timezone="UTC") for day in range(1, 32))
    peaks = [peak for day in days for peak in Billing(tariff, day, np.arange(25) * 3600).peaks]
    assert [peak.share for peak in peaks] == pytest.approx([1 / 21] * 21)


HEADER = "type,month_start,month_end,hour_start,hour_end,weekday_start,weekday_end,charge,units\n"


@pytest.mark.parametrize(
    "text",
    [
        HEADER + "energy,June,Aug.,07:30,22:00,Monday,fri,6,p/kWh",
        HEADER + "energy,Juni,August,7:30 AM,10 PM,Mo,Fr,60,EUR/MWh",
        HEADER + "energy,6,8,7.5,21:59,0,4,$0.06,per kWh",
        HEADER + "energy,6,8,0730,2200,0,4,6 ct/kWh,",
        HEADER.replace("charge,units", "Charge (ct/kWh),Notes") + "energy,6,8,7.5,22,0,4,6,since 2020",
        HEADER.replace(",units", "") + ",,,h,h,,,EUR/MWh\nenergy,6,8,7.5,22,0,4,60\nTotal,,,,,,,60",
    ],
)
def test_a_charge_is_the_same_however_it_is_spelt(table, text):
    table.write_text(text)
    rate = stochopt.Rate(months=[6, 7, 8], weekdays=range(5), start="07:30", end="22:00", price_per_kwh=0.06)
    assert stochopt.read_tariff(table).rates == (rate,)


def test_fixed_charges_are_by_the_day_month_or_year(table):
    rows = ["customer,,,,,,,50,p/day", "customer,,,,,,,3,£/month", "customer,,,,,,,120,GBP/year"]
    table.write_text(HEADER + "\n".join([*rows, "energy,,,,,,,0,p/kWh"]))
    assert total(table) == pytest.approx(31 * 0.5 + 3 + 10)


@pytest.mark.parametrize(
    ("rows", "words"),
    [
        ("energy,summer,summer,0,24,0,6,0.1,$/kWh", "month_start 'summer' is not understood"),
        ("energy,1,12,0,24,workdays,4,0.1,$/kWh", "weekday_start 'workdays' is not understood"),
        ("energy,1,12,night,24,0,6,0.1,$/kWh", "hour_start 'night' is not understood"),
        ("energy,1,12,7.30,24,0,6,0.1,$/kWh", "hour_start '7.30' is not understood"),
        ("energy,7,,0,24,0,6,0.1,$/kWh", "give both month_start and month_end"),
        ("energy,,,,,,,see notes,$/kWh", "charge 'see notes' is not understood"),
        ("energy,,,,,,,60,", "60 may be in cents or per MWh"),
        ("energy,,,,,,,1,kEUR/MWh", "not in 'kEUR/MWh'"),
        ("energy,,,,,,,6 ct/kWh,EUR/kWh", "it is in both"),
        ("energy,,,,,,,0.1,EUR/kWh\ndemand,,,,,,,5,USD/kW", "line 3: it is in USD, and other charges in EUR"),
        ("demand,,,,,,,0.5,$/day/kW", "write daily in a column assessed"),
        ("demand,,,,,,,90,EUR/kW/year", "not in 'EUR/kW/year'"),
        ("customer,6,9,,,,,30,$/month", "a customer charge is due all year"),
        ("energy,,,,,,,0.1,$/kWh,0.19", "the column 10 is not understood"),
    ],
)
def test_a_cell_that_could_change_the_bill_is_understood_or_refused(table, rows, words):
    table.write_text(HEADER + rows)
    with pytest.raises(stochopt.InputError, match=re.escape(words)):
        stochopt.read_tariff(table)


@pytest.mark.parametrize(
    ("text", "words"),
    [
        ("type,charge,vat\nenergy,0.1,0.19", "the column 'vat' is not understood"),
        ("type,charge,plan\nenergy,0.1,A\nenergy,0.2,B", "the column 'plan' is not understood"),
        (
            "type,charge,basic_charge_limit\nenergy,0.1,0\nenergy,0.05,0\nenergy,0.03,900",
            "line 4: its tier may",
        ),
        ("type,charge,basic_charge_limit\ndemand,9,0\ndemand,5,0\ndemand,3,900", "line 4: its tier may"),
    ],
)
def test_a_column_or_a_tier_that_is_unclear_is_refused(table, text, words):
    table.write_text(text)
    with pytest.raises(stochopt.InputError, match=words):
        stochopt.read_tariff(table)
