"""The cascade against its paper, against hand calculations, and its solvers against each other."""

import re

import numpy as np
import pandas as pd
import pytest
from places import TOP
from scipy.stats import norm
from systems import awkward_cascade, basin

import stochopt
from benchmarks.systems import random_cascade

PAPER = stochopt.load("highland-cascade")
PRINTED_TABLES = TOP / "papers/highland-cascade"
NOISE = {"relative_sd": 0.1, "correlation_hours": 0}


def at_means(case, **options):
    return stochopt.solve(case, risk="none", **options)


@pytest.mark.parametrize("solver", ["highs", "interior"])
@pytest.mark.parametrize("supply", ["any", "full", "shortage"])
def test_the_printed_balance_gives_the_recomputed_flows(supply, solver):
    plan = at_means(PAPER.changed(balance="printed", supply=supply), solver=solver)
    expected = [[1.6429, 1.1975, 0.7521, 0.4069, 0], [1.7029, 1.3075, 0.8121, 0.4169, 0]]
    assert (plan.status, plan.cost) == ("optimal", 0)
    assert plan.schedule.to_numpy() == pytest.approx(np.array(expected), abs=1e-4)
    assert plan.volumes_m3.iloc[1:].to_numpy() == pytest.approx(np.tile([100, 100, 1500, 1000], (2, 1)))


def test_the_printed_last_gate_follows_from_the_volume_in_equation_22():
    sections = [*PAPER.sections[:3], PAPER.sections[3].changed(initial_volume_m3=1100)]
    flow_m3s = at_means(PAPER.changed(balance="printed", sections=sections)).schedule["reach-4"]
    printed = pd.read_csv(PRINTED_TABLES / "tables-3-4.csv").query("variant == 'full' and section == 4")
    assert flow_m3s.tolist() == pytest.approx([0.4277, 0.4377], abs=1e-4)
    assert flow_m3s.round(2).tolist() == printed["flow_m3s"].tolist()


def test_the_bundled_case_has_the_printed_inputs():
    printed = pd.read_csv(PRINTED_TABLES / "tables-1-2.csv").iloc[:4]
    for row, section, consumer in zip(printed.itertuples(), PAPER.sections, PAPER.consumers, strict=True):
        assert (row.max_flow_m3s, row.min_volume_m3, row.max_volume_m3, row.price_usd_per_m3) == (
            section.max_flow_m3s,
            section.min_volume_m3,
            section.max_volume_m3,
            consumer.price_per_m3,
        )
        assert (row.request_1_m3s, row.request_2_m3s) == consumer.request_m3s


def test_the_mass_balance_takes_the_requests_less_the_spare_storage():
    spare_m3 = 200 + 200 + 1500 + 1000
    assert at_means(PAPER).schedule["basin-1"].tolist() == pytest.approx([0.83 - spare_m3 / 43_200, 0.89])


def test_a_short_source_rations_the_cheapest_consumer():
    plan = at_means(PAPER.changed(supply="shortage", source={"available_m3s": 0.7}))
    lacking_m3 = (0.83 + 0.89 - 1.4) * 43_200 - 2900
    assert plan.cost == pytest.approx(0.23 * lacking_m3)
    assert plan.deliveries_m3s["P4"].tolist() == pytest.approx([0.18, 0.19])


def test_a_seasons_allowance_is_kept():
    plan = at_means(basin([1, 1], source={"total_m3": 3000}))
    assert (plan.cost, plan.details["intake_m3"]) == pytest.approx((7200 - 1800 - 3000, 3000))


@pytest.mark.parametrize(
    ("supply", "spill_price", "cost"), [("any", 3, 1800), ("shortage", 3, 5400), ("any", 0.5, 900)]
)
def test_forced_water_goes_the_cheaper_way(supply, spill_price, cost):
    case = basin([0], {"min_flow_m3s": 1}, supply=supply, spillway={"price_per_m3": spill_price})
    assert at_means(case).cost == pytest.approx(cost)


def test_pumping_moves_to_the_cheap_hour_as_far_as_storage_allows():
    section = {"energy_kwh_per_m3": 0.5, "loss_m3s": 0.1, "final_min_volume_m3": 1800}
    plan = at_means(basin([0.2, 0.7], section, tariff={"price_per_kwh": [0.1, 0.4]}))
    assert plan.schedule["B"].tolist() == pytest.approx([0.8, 0.3])
    assert plan.cost == pytest.approx(1800 * (0.8 * 0.1 + 0.3 * 0.4))


@pytest.mark.parametrize("seed", range(60))
def test_the_solvers_agree_and_water_is_conserved(seed):
    case = awkward_cascade(seed)
    solvers = ["highs", "interior", *["scip"] * (seed % 6 == 0)]
    first, *others = (stochopt.solve(case, solver=solver) for solver in solvers)
    assert first.status in ("optimal", "infeasible")
    assert [plan.status for plan in others] == [first.status] * len(others)
    if first.cost is None:
        assert first.diagnosis.shortfall > 0
        return
    for plan in others:
        assert plan.cost == pytest.approx(first.cost, rel=1e-6, abs=1e-5)
        if case.balance == "mass":
            lost_m3s = case.horizon.steps * sum(section.loss_m3s for section in case.sections)
            left_m3s = plan.deliveries_m3s.sum().sum() + plan.schedule["spillway"].sum() + lost_m3s
            gained_m3 = (plan.volumes_m3.iloc[-1] - plan.volumes_m3.iloc[0]).sum()
            assert gained_m3 == pytest.approx(3600 * (plan.schedule["S0"].sum() - left_m3s), abs=1e-3)


def with_prices_far_apart(seed):
    case, rng = awkward_cascade(seed), np.random.default_rng(seed)
    consumers = [c.changed(price_per_m3=c.price_per_m3 * 10.0 ** rng.integers(-3, 8)) for c in case.consumers]
    return case.changed(consumers=consumers)


@pytest.mark.parametrize(("seed", "cost"), [(116, 109.62296), (125, 3.92288), (148, -43.00459)])
def test_breaking_ties_never_raises_the_cost(seed, cost):
    assert at_means(with_prices_far_apart(seed), solver="interior").cost == pytest.approx(cost, rel=1e-4)


def test_ipopt_stops_above_the_optimum_and_so_gives_no_bound():
    plan = at_means(with_prices_far_apart(125), solver="ipopt")
    assert (plan.status, plan.bound, plan.cost) == ("feasible", None, pytest.approx(3.92288, rel=0.01))


@pytest.mark.slow
def test_a_large_cascade_goes_to_the_interior_point_method():
    case = random_cascade(32, 168, seed=1)
    plan = at_means(case)
    assert (plan.solver, plan.status) == ("interior", "optimal")
    assert plan.cost == pytest.approx(at_means(case, solver="highs").cost, rel=1e-7)
    assert not any("Ties" in note for note in plan.notes)
    assert plan.plot().axes


def test_margins_grow_with_the_root_of_time():
    plan = stochopt.solve(basin([0.5] * 4, consumer={"error": NOISE}))
    held_sd = plan.volumes_m3["B"].iloc[1:] / (180 * np.sqrt([1, 2, 3, 4]))
    assert np.ptp(held_sd) < 1e-9
    assert 0.97 < norm.cdf(held_sd.iloc[0]) < 0.98
    assert plan.validation.individual.estimate == pytest.approx(norm.cdf(held_sd.iloc[0]), abs=0.004)


@pytest.mark.parametrize("risk", ["individual", "joint"])
@pytest.mark.parametrize(
    "changes",
    [
        {},
        {"supply": "full"},
        {"balance": "printed"},
        {"supply": "shortage", "source": PAPER.source.changed(available_m3s=0.9)},
    ],
)
def test_each_variant_holds(changes, risk):
    found = stochopt.solve(PAPER.changed(**changes), risk=risk).validation
    assert found.holds
    assert 0.97 <= found.reliability.low < 0.99


def test_a_simulation_written_apart_confirms_the_reliability():
    source = {"available_m3s": 0.6, "error": NOISE}
    plan = stochopt.solve(
        basin([0.8] * 3, consumer={"error": NOISE}, source=source, supply="shortage"), risk="joint"
    )
    rng = np.random.default_rng(7)
    intake_m3s = np.minimum(plan.schedule["B"].to_numpy(), rng.normal(0.6, 0.06, (100_000, 3)))
    taken_m3s = plan.deliveries_m3s["C"].to_numpy() * rng.normal(1, 0.1, (100_000, 3))
    volume_m3 = 1800 + 3600 * np.cumsum(intake_m3s - taken_m3s, axis=1)
    kept = ((volume_m3 >= 0) & (volume_m3 <= 3600)).all(axis=1).mean()
    assert plan.cost > 0
    assert kept >= 0.97
    assert plan.validation.joint.estimate == pytest.approx(kept, abs=0.004)


@pytest.mark.parametrize(
    "case",
    [
        basin([1], consumer={"error": NOISE | {"relative_sd": 0.5}}),  # a rationed consumer brings less error
        basin([0.5] * 6, supply="full", source={"available_m3s": 0.55, "error": NOISE}),  # storage carries it
    ],
)
def test_cautious_margins_prove_nothing(case):
    plan = stochopt.solve(case)
    assert (plan.status, plan.diagnosis.place) == ("no_solution", "B")
    assert "not ruled out" in plan.notes[-1]


def test_a_source_that_is_short_on_average_is_proved_so():
    plan = stochopt.solve(basin([1, 1], supply="full", source={"available_m3s": 0.5, "error": NOISE}))
    assert (plan.status, plan.diagnosis.shortfall) == ("infeasible", pytest.approx(1800))


def test_without_time_the_buffer_above_alpha_still_proves_nothing():
    """The basin holds 1.92 deviations on each side: above alpha's 1.88, below the first margins' 1.96."""
    case = basin([1], supply="full", consumer={"error": NOISE | {"relative_sd": 0.26}})
    assert stochopt.solve(case, time_limit_s=1e-9).status != "infeasible"


def test_skewed_requests_get_a_wider_lower_margin():
    def first_volume_m3(distribution):
        error = NOISE | {"relative_sd": 0.4, "distribution": distribution}
        plan = stochopt.solve(basin([0.4], consumer={"error": error}))
        assert plan.validation.holds
        return plan.volumes_m3["B"].iloc[1]

    assert first_volume_m3("lognormal") > 1.15 * first_volume_m3("normal")


@pytest.mark.parametrize(
    ("case", "place", "time", "shortfall", "words"),
    [
        (basin([1, 2], supply="full"), "B", "02:00", 1800, "the flow into B is at its limit of 1 m3/s"),
        (
            basin([1, 1], supply="full", source={"available_m3s": 0.5}),
            "B",
            "02:00",
            1800,
            "for only 0.5 m3/s",
        ),
        (basin([1], supply="full", source={"total_m3": 800}), "B", "01:00", 1000, "800 m3 are used up"),
        (
            basin([0], {"min_flow_m3s": 1}, supply="shortage"),
            "B",
            "01:00",
            1800,
            "over the spillway is at its limit",
        ),
        (basin([0, 1], consumer={"max_flow_m3s": 0.7}, supply="full"), "C", "01:00", 0.3, "at most 0.7 m3/s"),
        (
            basin([1], {"min_flow_m3s": 1}, source={"available_m3s": 0.4}),
            "source",
            "00:00",
            0.6,
            "must take 1",
        ),
        (basin([0], {"min_flow_m3s": 1}, source={"total_m3": 600}), "source", None, 3000, "600 m3 in all"),
        (
            basin([1], consumer={"error": NOISE | {"relative_sd": 0.5}}, supply="full"),
            "B",
            "01:00",
            3600 * (norm.ppf(0.97) - 1),
            "margins need",
        ),
    ],
)
def test_infeasibility_names_its_place_and_cause(case, place, time, shortfall, words):
    plan = stochopt.solve(case)
    assert (plan.status, plan.diagnosis.place, plan.diagnosis.time) == ("infeasible", place, time)
    assert plan.diagnosis.shortfall == pytest.approx(shortfall)
    assert words in plan.diagnosis.message


@pytest.mark.parametrize(
    ("keys", "message"),
    [
        ({"consumer": {"section": "X"}}, "consumers[\"C\"].section: there is no section 'X'"),
        ({"consumer": {"id": "source"}}, "have the id 'source'"),
        ({"consumer": {"id": "time"}}, "names the first column"),
        ({"section": {"id": "Time"}, "consumer": {"section": "Time"}}, "names the first column"),
        ({"consumer": {"request_m3s": -1}}, "should not be negative"),
        ({"section": {"initial_volume_m3": 4000}}, "initial_volume_m3 should lie between"),
        ({"section": {"loss_m3s": [0, 0, 0]}}, "3 values for 1 steps"),
        ({"balance": "printed"}, 'sections["B"].initial_flow_m3s: missing'),
        ({"tariff": {"price_per_kwh": 1}}, "no section has energy_kwh_per_m3"),
        ({"tariff": {"price_per_kwh": 1, "peak_price_per_kw": 1}}, "no charge on the peak"),
        ({"source": {"error": NOISE}}, "an error needs available_m3s"),
    ],
)
def test_mistakes_are_named(keys, message):
    with pytest.raises(stochopt.InputError, match=re.escape(message)):
        basin([1], **keys)


def test_too_large_a_cascade_is_refused():
    with pytest.raises(stochopt.InputError, match="above the limit of 400,000"):
        random_cascade(60, 1, seed=0).changed(horizon={"steps": 4000})
