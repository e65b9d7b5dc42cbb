"""Sewer routing against hand calculations, enumeration, and the conclusions of its paper."""

import itertools
import re

import numpy as np
import pytest
from scipy.stats import norm
from systems import awkward_sewers, fork

import stochopt
from benchmarks.systems import random_sewers
from formulations.routing.case import RoutingCase

PAPER = stochopt.load("sewer-routing")
CITY = stochopt.load("city-sewers").changed(horizon={"start": "08:00", "steps": 2})
CHEAP, DEAR = {"power_kw_by_flow_m3h": [2, 0.1, 0.001]}, {"power_kw_by_flow_m3h": [3, 0.12, 0.003]}
STOPS = {"can_switch_off": True}
NOISE = {"relative_sd": 0.2, "correlation_hours": 0}


def at_means(case, **options):
    return stochopt.solve(case, risk="none", **options)


def loads(plan, *names):
    return plan.schedule.iloc[0][list(names)].tolist()


def with_inflows(*flows_m3h):
    return PAPER.changed(
        inflows=[f.changed(flow_m3h=q) for f, q in zip(PAPER.inflows, flows_m3h, strict=True)]
    )


@pytest.mark.parametrize("formulation", ["routes", "arcs"])
@pytest.mark.parametrize("solver", ["highs", "scip", "ipopt"])
def test_two_stations_meet_at_equal_marginal_power(solver, formulation):
    plan = at_means(fork(CHEAP, DEAR, formulation=formulation), solver=solver)
    # 0.1 + 0.002 · 77.5 = 0.12 + 0.006 · 22.5
    assert loads(plan, "L", "R") == pytest.approx([77.5, 22.5], abs=0.05)
    assert plan.status == ("feasible" if solver == "ipopt" else "optimal")
    assert plan.cost == pytest.approx(22.975)


@pytest.mark.parametrize(
    ("left", "right", "solver", "left_m3h", "cost"),
    [
        (CHEAP | {"capacity_m3h": 60}, DEAR, "highs", 60, 11.6 + 12.6),
        (CHEAP, DEAR | {"regulation_range_m3h": [50, 90]}, "highs", 50, 9.5 + 16.5),
        (CHEAP | {"regulation_range_m3h": [0, 60]}, DEAR, "highs", 60, 11.6 + 12.6),
        (CHEAP | {"out_of_service": True}, DEAR, "highs", 0, 45),
        (CHEAP, DEAR | STOPS, "scip", 100, 22),
        (CHEAP | {"capacity_m3h": 90}, DEAR | STOPS | {"regulation_range_m3h": [50, 90]}, "scip", 50, 26),
        # Both curves bend down, so an end is best; the left is cheaper at first and more expensive when full.
        (
            {"power_kw_by_flow_m3h": [0, 0.2, -0.0001], "capacity_m3h": 100},
            {"power_kw_by_flow_m3h": [0, 0.3, -0.0012], "capacity_m3h": 100},
            "scip",
            0,
            18,
        ),
    ],
)
def test_hand_solved_forks(left, right, solver, left_m3h, cost):
    plan = at_means(fork(left, right))
    assert (plan.solver, plan.status) == (solver, "optimal")
    assert (*loads(plan, "L"), plan.cost) == pytest.approx((left_m3h, cost), abs=1e-3)


def test_an_outfall_takes_only_what_cannot_pass():
    plan = at_means(fork(CHEAP | {"capacity_m3h": 70}, {"to": [], "spill_price_per_m3": 10}))
    assert (plan.cost, plan.details["spilled_m3"]) == pytest.approx((13.9 + 300, 30))
    assert plan.warnings == ("The plan spills 30.0 m3 at R.",)


def test_steps_are_priced_apart_and_a_negative_price_is_not_convex():
    case = fork(CHEAP, DEAR, horizon={"steps": 2, "step_minutes": 30}, tariff={"price_per_kwh": [2, -1]})
    plan = at_means(case)
    assert (plan.solver, plan.cost) == ("scip", pytest.approx((2 * 22.975 - 47) / 2))
    with pytest.raises(stochopt.InputError, match="negative price at times, so it is not convex"):
        at_means(case, solver="highs")


def test_ipopt_proves_nothing_where_the_problem_is_not_convex():
    plan = at_means(fork(CHEAP, DEAR | STOPS), solver="ipopt")
    assert (plan.status, plan.bound) == ("feasible", None)
    assert plan.cost >= 22 - 1e-6


def test_a_curve_is_fitted_from_records(tmp_path):
    records = [(flow, 2 + 0.1 * flow + 0.001 * flow**2) for flow in (10, 25, 40, 55, 70)]
    plan = at_means(fork({"records_m3h_kw": records}, DEAR))
    assert plan.cost == pytest.approx(22.975)
    assert "outside the 10 to 70 m3/h of its records" in plan.warnings[0]
    (tmp_path / "log.csv").write_text("flow (m3/h),power (kW)\n" + "".join(f"{q},{p}\n" for q, p in records))
    fitted = stochopt.fit("station", tmp_path / "log.csv").applied_to(fork(DEAR, DEAR), "L")
    assert at_means(fitted).cost == pytest.approx(22.975)


@pytest.mark.parametrize("seed", range(10))
def test_routes_and_arcs_and_the_solvers_agree(seed):
    case = random_sewers(12, seed + 10)
    plan = at_means(case.changed(formulation="routes"))
    assert plan.status == "optimal"
    assert plan.routes_m3h.sum().sum() == pytest.approx(plan.details["inflow_m3"])
    for solver in ("highs", "ipopt"):
        assert at_means(case.changed(formulation="arcs"), solver=solver).cost == pytest.approx(
            plan.cost, rel=1e-6
        )


@pytest.mark.parametrize("seed", range(30))
def test_awkward_networks_are_settled_alike(seed):
    case = awkward_sewers(seed)
    plan, other = at_means(case), at_means(case.changed(formulation="arcs"), solver="scip")
    assert plan.status == other.status == ("infeasible" if plan.diagnosis else "optimal")
    assert plan.cost is None or plan.cost == pytest.approx(other.cost, rel=1e-5)


@pytest.mark.parametrize("seed", range(4))
def test_switching_matches_enumeration(seed):
    case = random_sewers(9, seed)
    stations = [s.id for s in case.structures if s.is_station][:4]

    def ranged(**keys):
        listed = [
            s.changed(regulation_range_m3h=[40, 1e4], **keys) if s.id in stations else s
            for s in case.structures
        ]
        return case.changed(structures=listed)

    subsets = (off for count in range(5) for off in itertools.combinations(stations, count))
    costs = [at_means(ranged().with_out_of_service(off)).cost for off in subsets]
    assert at_means(ranged(**STOPS)).cost == pytest.approx(min(c for c in costs if c is not None), rel=1e-5)


def test_too_many_routes_give_way_to_arcs():
    layers = [[f"a{k}", f"b{k}"] for k in range(60)] + [["works"]]
    structures = [
        {"id": name, "to": to} | CHEAP for names, to in itertools.pairwise(layers) for name in names
    ]
    keys = {"structures": [*structures, {"id": "works", "exit": True}]}
    case = RoutingCase.from_keys(keys | {"inflows": [{"id": "Q", "node": "a0", "flow_m3h": 100}]})
    plan = at_means(case)
    assert (plan.details["formulation"], plan.cost) == ("arcs", pytest.approx(22 + 2 + 118 * 9.5))
    assert plan.plot().axes
    with pytest.raises(stochopt.InputError, match="more than 20,000 routes"):
        at_means(case.changed(formulation="routes"))


def test_the_bundled_graph_has_the_papers_counts_and_a_known_optimum():
    plan = at_means(PAPER)
    assert (len(PAPER.structures), plan.routes_m3h.shape[1]) == (6, 12)
    # 0.04 + 0.001 q = 0.04 + 0.0008 (100 - q)
    assert loads(plan, "4", "5") == pytest.approx([400 / 9, 500 / 9], abs=0.01)


def test_the_last_structure_carries_everything_and_the_first_follow_their_inflows():
    for flows_m3h in ((25, 35, 40), (10, 60, 30), (40, 45, 42), (5, 0, 12)):
        plan = at_means(with_inflows(*flows_m3h))
        own_m3h = np.add(flows_m3h, [0, flows_m3h[0], 0])  # all of the first passes through the second
        assert loads(plan, "6", "1", "2", "3") == pytest.approx([sum(flows_m3h), *own_m3h], abs=1e-6)


def test_energy_depends_on_where_the_inflow_enters_and_most_on_the_large_inefficient_station():
    usual = at_means(PAPER).cost
    assert at_means(with_inflows(80, 10, 10)).cost > 1.05 * usual

    def rise_if_a_tenth_worse(name):
        worse = [
            s.changed(power_kw_by_flow_m3h=1.1 * s.power_curve()) if s.id == name else s
            for s in PAPER.structures
        ]
        return at_means(PAPER.changed(structures=worse)).cost - usual

    assert max("123456", key=rise_if_a_tenth_worse) == "6"


@pytest.mark.slow
def test_the_outage_table_is_each_outage_solved_alone():
    table = at_means(CITY, outages=True).outages
    assert table.index.tolist() == ["(none)", *(structure.id for structure in CITY.structures)]
    for name, row in table.iloc[1:].iterrows():
        alone = at_means(CITY.with_out_of_service(name))
        assert row["status"] == alone.status
        assert row["cost"] == pytest.approx(alone.cost or np.nan, rel=1e-5, nan_ok=True)
    assert table.loc["mill", "spilled_m3"] == pytest.approx(850 + 900)
    assert "must pass north (out of service)" in table.loc["north", "cause"]


def test_the_smallest_excess_has_its_cause():
    narrow = CHEAP | {"capacity_m3h": 50}
    plan = at_means(fork(narrow, narrow, 100.00005), outages=True)
    assert (plan.status, plan.diagnosis.shortfall) == ("infeasible", pytest.approx(5e-5))
    assert plan.outages.loc["(none)", "cause"] == plan.diagnosis.message


def test_a_capacity_is_kept_clear_by_the_inflows_quantile():
    plan = stochopt.solve(fork(CHEAP | {"capacity_m3h": 80}, DEAR, error=NOISE))
    kept = norm.cdf((80 / loads(plan, "L")[0] - 1) / 0.2)
    at_alpha_m3h = 80 / (1 + 0.2 * norm.ppf(0.97))
    assert plan.bound == pytest.approx(
        stochopt.solve(fork(CHEAP | {"capacity_m3h": at_alpha_m3h}, DEAR)).cost
    )
    assert plan.status == "feasible" and plan.approximate_bound == pytest.approx(plan.cost)
    assert 0.97 < kept < 0.976
    assert plan.validation.individual.estimate == pytest.approx(kept, abs=0.004)
    extra = 0.2**2 * (0.001 * loads(plan, "L")[0] ** 2 + 0.003 * loads(plan, "R")[0] ** 2)  # c · variance
    assert plan.validation.expected_cost.estimate == pytest.approx(plan.cost + extra, abs=0.12)


def test_tight_stations_share_each_inflow_so_that_errors_even_out():
    inflows = [{"id": name, "node": name, "flow_m3h": 50, "error": NOISE} for name in "AB"]
    tight = [
        {"id": name, "exit": True, "capacity_m3h": 65} | CHEAP for name in "LR"
    ]  # one inflow alone needs 69
    structures = [*({"id": name, "to": ["L", "R"]} for name in "AB"), *tight]
    plan = stochopt.solve(RoutingCase.from_keys({"structures": structures, "inflows": inflows}))
    assert (plan.status, plan.validation.holds) == ("optimal", True)
    assert plan.arcs_m3h.iloc[0].tolist() == pytest.approx([25] * 4, abs=0.01)


@pytest.mark.sweep
@pytest.mark.parametrize("risk", ["individual", "joint"])
@pytest.mark.parametrize("distribution", ["normal", "lognormal"])
@pytest.mark.parametrize("case", [PAPER, CITY], ids=["paper", "switching"])
def test_each_variant_holds(case, distribution, risk):
    inflows = [flow.changed(error=flow.error.changed(distribution=distribution)) for flow in case.inflows]
    plan = stochopt.solve(case.changed(inflows=inflows), risk=risk)
    assert plan.validation.holds
    assert plan.validation.reliability.estimate < 0.995
    assert at_means(case).cost - 1e-6 <= plan.bound <= plan.cost


@pytest.mark.parametrize("solver", ["highs", "ipopt"])
@pytest.mark.parametrize(
    ("left", "right", "error", "place", "shortfall", "words"),
    [
        ({"capacity_m3h": 60}, {"capacity_m3h": 30}, None, "L, R", 10, "must pass L (60), R (30)"),
        ({"capacity_m3h": 60}, {"capacity_m3h": 60}, NOISE, "L, R", 100 - 120 / 1.37616, "with the margin"),
        ({"regulation_range_m3h": [130, 200]}, {}, None, "L", 30, "below its regulation range"),
    ],
)
def test_infeasibility_names_its_place_and_cause(left, right, error, place, shortfall, words, solver):
    plan = stochopt.solve(fork(CHEAP | left, DEAR | right, error=error), solver=solver)
    assert (plan.status, plan.diagnosis.place) == ("infeasible", place)
    assert plan.diagnosis.shortfall == pytest.approx(shortfall, abs=1e-3)
    assert words in plan.diagnosis.message


@pytest.mark.parametrize(
    ("left", "message"),
    [
        ({"to": ["in"]}, "sewage could go round, from in to L to in"),
        ({"to": ["sea"]}, "structures[\"L\"].to: there is no structure 'sea'"),
        ({"to": []}, "give either to"),
        ({"id": "time"}, "names the first column"),
        ({"id": "R"}, "two structures have the id 'R'"),
        (STOPS, "only a station switches off"),
        (CHEAP | {"power_kw_by_flow_m3s": [1]}, "give exactly one of"),
        ({"power_kw_by_flow_m3h": [1, 1, -0.1]}, "turns negative at high flows"),
        ({"power_kw_by_flow_m3h": [1, -1, 0.1]}, "its power is -1.5 kW at 5 m3/h"),
        (CHEAP | {"capacity_m3h": 10, "regulation_range_m3h": [20, 30]}, "should begin within capacity_m3h"),
        ({"records_m3h_kw": [[5, 1], [5, 2], [5, 3], [5, 4]]}, 'structures["L"]'),
    ],
)
def test_mistakes_are_named(left, message):
    with pytest.raises(stochopt.InputError, match=re.escape(message)):
        fork(left, DEAR)
