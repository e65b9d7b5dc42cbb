"""The operators' rules and concurrent demand charges, against an enumeration that shares no code with the product."""

import itertools
import math

import numpy as np
import pandas as pd
import pytest
from command import run, run_json
from networks import bucket, link, random_case
from places import TESTS

import stochopt
from formulations.common.prices import PriceRisk
from formulations.pumping.problem.joint import JointConstraint
from stochopt.solvers.bnb.solver import BranchAndBound
from stochopt.solvers.tree.passes import run_proof_pass
from stochopt.solvers.tree.trackers.choice import make_tree

CASES = TESTS / "faults/cases"
STEPS = 6
FLOWS_M3H = np.array([130.0, 220.0])
POWERS_KW = np.array([9.0, 17.0])
RULES = ("visit", "waiver", "flows", "change", "levels", "cap", "even", "cut-out", "charges", "tiers")


def clock(hour):
    return f"{hour:02d}:00"


class Well:
    """Two pumps of fixed flow drain 1,000 m3 for six hours, under some of the rules."""

    def __init__(self, seed, rules):
        rng = np.random.default_rng([seed, *map(RULES.index, rules)])
        self.rules = rules
        self.prices = rng.uniform(-0.05, 0.4, STEPS).round(3)
        self.inflow_m3h = rng.uniform(60, 230, STEPS).round()
        self.initial_m3 = float(rng.integers(100, 500))
        self.first, self.end = sorted(rng.choice(STEPS + 1, 2, replace=False).tolist())
        self.visit_m3 = float(rng.integers(30, 250))
        self.waiver_m3 = 150.0 * (self.end - self.first)
        self.change_m3h = float(rng.choice([100, 135, 225]))
        self.ceiling_m3 = float(rng.integers(150, 500))
        self.charges = rng.uniform(0.05, 0.6, 2).round(2)

    def case(self):
        has = self.rules.__contains__
        window = {"start": clock(self.first), "end": clock(self.end)}
        rules = {"station_flows": []}
        if has("visit") or has("waiver"):
            waiver = {"waived_above_m3": self.waiver_m3} if has("waiver") else {}
            rules["level_visits"] = [{"tank": "T", "below_m": self.visit_m3 / 100, **window, **waiver}]
        rules["station_flows"] += [{"min_flow_m3h": 50, "max_flow_m3h": 300}] * has("flows")
        rules["station_flows"] += [{"max_change_m3h": self.change_m3h, "initial_flow_m3h": 130}] * has(
            "change"
        )
        rules["level_limits"] = [{"tank": "T", "during": window, "max_level_m": self.ceiling_m3 / 100}] * has(
            "levels"
        )
        rules["power_caps"] = [{"max_kw": 12, "during": window}] * has("cap")
        rules["even_hours"] = [{"pumps": ["A", "B"], "max_difference_hours": 1}] * has("even")
        monthly = self.charges * [31, 31 * 24 / STEPS]  # so that the horizon bears `charges`
        charges = [
            {"name": "window", "price_per_kw": monthly[0], **window},
            {"price_per_kw": monthly[1]},
        ]
        charges += [{"price_per_kw": monthly[1] / 4, "above_kw": 12}] * has("tiers")
        pumps = [
            link(name, "T", "out", fixed_flow_m3h=flow, power_kw_by_flow_m3s=[power])
            for name, flow, power in zip("AB", FLOWS_M3H, POWERS_KW, strict=True)
        ]
        well = {
            "initial_level_m": self.initial_m3 / 100,
            "final_level": "at_most_initial",
            "low_cut_out": has("cut-out"),
        }
        tariff = {
            "price_per_kwh": self.prices.tolist(),
            "demand_charges": charges * (has("charges") or has("tiers")),
        }
        return bucket(self.prices, self.inflow_m3h.tolist(), well=well).changed(
            pumps=pumps, rules=rules, tariff=tariff
        )

    def follow(self, on):
        """The volumes, and the share of each step for which the pumps run."""
        has = self.rules.__contains__
        flow_m3h = on @ FLOWS_M3H
        share = np.ones(STEPS)
        volume_m3 = [self.initial_m3]
        for t in range(STEPS):
            there_m3 = volume_m3[-1] + self.inflow_m3h[t]
            if has("cut-out") and flow_m3h[t] > there_m3:
                share[t] = there_m3 / flow_m3h[t]
            volume_m3.append(there_m3 - share[t] * flow_m3h[t])
        return np.round(volume_m3, 6), share

    def cost(self, on):
        """Infinite if it breaks anything."""
        has = self.rules.__contains__
        power_kw = on @ POWERS_KW
        volume_m3, share = self.follow(on)
        flow_m3h = share * (on @ FLOWS_M3H)
        inside = slice(self.first, self.end)
        is_due = has("visit") or (has("waiver") and self.inflow_m3h[inside].sum() <= self.waiver_m3)
        broken = [
            volume_m3.min() < 0 or volume_m3.max() > 1000 or volume_m3[-1] > self.initial_m3,
            is_due and volume_m3[1:][inside].min() > self.visit_m3,
            has("flows") and not ((flow_m3h >= 50) & (flow_m3h <= 300)).all(),
            has("change") and np.abs(np.diff(flow_m3h, prepend=130)).max() > self.change_m3h + 1e-6,
            has("levels") and volume_m3[max(self.first, 1) : self.end + 1].max() > self.ceiling_m3,
            has("cap") and power_kw[inside].max() > 12,
            has("even") and np.abs(np.diff(on.cumsum(axis=0))).max() > 1,
        ]
        cost = self.prices @ (share * power_kw)
        if has("charges") or has("tiers"):
            cost += self.charges @ [power_kw[inside].max(), power_kw.max()]
            cost -= has("tiers") * 0.75 * self.charges[1] * max(power_kw.max() - 12, 0)
        return math.inf if any(broken) else cost

    def enumerate(self):
        schedules = np.reshape(list(itertools.product((0, 1), repeat=2 * STEPS)), (-1, STEPS, 2))
        return schedules, np.array([self.cost(on) for on in schedules])


MIXES = [(rule, "charges") for rule in RULES[:8]] + [
    ("tiers",),
    ("visit", "change", "cut-out"),
    ("even", "cap"),
]


@pytest.mark.sweep
@pytest.mark.parametrize("rules", MIXES, ids=" ".join)
def test_bnb_and_the_evaluator_agree_with_enumeration(rules):
    bound_by_rules = 0
    for seed in range(5):
        well = Well(seed, rules)
        schedules, costs = well.enumerate()
        case = well.case()
        replays = stochopt.replay_many(stochopt.Problem(case), schedules)
        assert (replays.acceptable == np.isfinite(costs)).all()
        assert replays.cost[replays.acceptable] == pytest.approx(costs[replays.acceptable])
        plan = stochopt.solve(case, time_limit_s=120)
        if costs.min() == math.inf:
            assert plan.status == "infeasible"
            continue
        assert (plan.status, plan.cost) == ("optimal", pytest.approx(costs.min(), rel=1e-4, abs=1e-9))
        assert plan.bound <= costs.min() + 1e-6
        assert well.cost(plan.schedule.to_numpy()) == pytest.approx(plan.cost)
        well.rules = ()
        bound_by_rules += abs(well.enumerate()[1].min() - costs.min()) > 1e-6
    assert bound_by_rules


@pytest.mark.sweep
@pytest.mark.parametrize(
    "rules", [mix for mix in MIXES if "cut-out" not in mix and "tiers" not in mix], ids=" ".join
)
@pytest.mark.parametrize("solver", ["milp", "minlp"])
def test_the_models_agree_with_enumeration(solver, rules):
    wells = ((well, well.enumerate()[1].min()) for seed in range(20) for well in [Well(seed, rules)])
    well, least = next(pair for pair in wells if pair[1] < math.inf)
    plan = stochopt.solve(well.case(), solver=solver, time_limit_s=60)
    assert (plan.status, plan.cost) == ("optimal", pytest.approx(least, rel=1e-4))


@pytest.mark.parametrize("seed", range(12))
@pytest.mark.slow
def test_joint_risk_rules_charges_and_price_risk_combine_in_one_search(seed):
    rules = [("visit", "even"), ("change", "levels"), ("visit", "flows", "cut-out")][seed % 3]
    rng = np.random.default_rng(seed)
    error_m3 = 45 * rng.standard_normal((200, STEPS, 1)).cumsum(axis=1)
    constraint = JointConstraint(
        error_m3, np.zeros((2, STEPS, 1)), np.array([[0], [1000]]), np.ones((2, 1), bool), 40
    )
    for draw in itertools.count(100 * seed):
        well = Well(draw, (*rules, "charges"))
        schedules, costs = well.enumerate()
        schedules, costs = schedules[costs < math.inf], costs[costs < math.inf]
        paths_m3 = np.reshape([well.follow(on)[0][1:] for on in schedules], (-1, 1, STEPS)) + error_m3[..., 0]
        meets_it = ((paths_m3 < 0) | (paths_m3 > 1000)).any(axis=2).sum(axis=1) <= 40
        if meets_it.any() and costs[meets_it].min() > costs.min():  # the joint constraint binds
            break
    schedules, costs = schedules[meets_it], costs[meets_it]
    problem = stochopt.Problem(well.case()).replace(joint_constraint=constraint)
    found = BranchAndBound().solve(problem, stochopt.Budget())
    assert [well.cost(found.settings), found.bound] == pytest.approx([costs.min()] * 2, rel=2e-4)

    # With no bound and no beam to help it, the proof pass finds the optimum only if it merges equal nodes alone.
    tree = make_tree(problem, stochopt.Budget())
    proved = run_proof_pass(tree, lambda _, nodes: np.zeros(nodes.size), math.inf, 10**6)
    well.rules = rules
    assert proved.cost == pytest.approx(min(map(well.cost, schedules)))

    price_errors = 0.1 * rng.standard_normal((100, STEPS))
    energy_kwh = np.array([well.follow(on)[1] * (on @ POWERS_KW) for on in schedules])
    least = (costs + np.sort(energy_kwh @ price_errors.T)[:, -10:].mean(axis=1)).min()
    problem = problem.with_price_risk(PriceRisk(price_errors, 0.9))
    found = BranchAndBound().solve(problem, stochopt.Budget())
    assert any((found.settings == on).all() for on in schedules)
    assert found.bound <= least + 1e-6 and stochopt.replay(problem, found.settings).cost <= 1.02 * least


def test_a_rule_that_cannot_bind_leaves_the_joint_search_and_its_proof():
    case = bucket([1], inflow_m3h=0, error={"sd_m3h": 250, "correlation_hours": 0})
    plan = stochopt.solve(case.changed(rules={"station_flows": [{"max_flow_m3h": 1e4}]}), risk="joint")
    assert plan.status == "infeasible" and "kept together" in plan.bound_rests_on


def test_a_model_charges_nothing_for_a_peak_that_a_ratchet_bills_anyway():
    charge = {"price_per_kw": 124, "ratchet": 0.8, "earlier_peak_kw": 15}
    case = bucket([1] * 6, 200, pumps=2, tariff={"price_per_kwh": 1, "demand_charges": [charge]})
    plan = stochopt.solve(case.starting("2024-07-01"), solver="milp")
    assert (plan.status, plan.cost, plan.bound) == ("optimal", pytest.approx(40), pytest.approx(40, rel=1e-4))


def test_a_model_proves_nothing_of_a_cut_out_and_understates_cheaper_tiers():
    assert stochopt.solve(Well(0, ("cut-out",)).case(), solver="milp").bound is None
    well = Well(0, ("tiers",))
    assert (
        stochopt.solve(well.case(), solver="milp", time_limit_s=3).bound <= well.enumerate()[1].min() + 1e-6
    )


@pytest.mark.parametrize("seed", range(8))
def test_bnb_agrees_with_the_evaluator_on_looped_networks(seed):
    case = random_case(seed, tanks=1 + seed % 2, steps=4)
    tank = case.tanks[0]
    rules = {
        "station_flows": [{"pumps": ["P0", "P1"], "max_change_m3h": 200}],
        "level_visits": [{"tank": tank.id, "above_m": tank.initial_level_m, "end": "03:00"}],
    }
    charges = [{"name": "early", "price_per_kw": 0.2, "end": "02:00"}, {"price_per_kw": 0.05}]
    case = case.changed(rules=case.rules.changed(**rules), tariff=case.tariff.changed(demand_charges=charges))
    problem = stochopt.Problem(case)
    schedules = np.reshape(
        list(itertools.product((0, 1), repeat=4 * len(case.switches))), (-1, 4, len(case.switches))
    )
    replays = stochopt.replay_many(problem, schedules)
    least = replays.cost[replays.acceptable].min(initial=math.inf)
    plan = stochopt.solve(case, risk="none", time_limit_s=120)
    assert (plan.status, plan.cost) == (
        ("infeasible", None) if least == math.inf else ("optimal", pytest.approx(least, rel=1e-4))
    )


def test_a_broken_rule_is_named():
    rules = {
        "level_visits": [{"tank": "T", "below_m": 1, "end": "02:00"}],
        "station_flows": [{"max_change_m3h": 50}],
    }
    case = bucket([1, 1, 1], rules=rules | {"power_caps": [{"max_kw": 5}]})
    assert stochopt.check(case, pd.DataFrame({"P1": [0, 1, 1]})).violations == (
        "at 01:00, the pumps take 10.0 kW; the cap is 5 kW",
        "by 02:00, the rule on the change of flow of all pumps is missed by 150 m3/h",
        "by 02:00, the rule on the visit of T below 1 m is missed by 400 m3",
    )
    plan = stochopt.solve(bucket([1, 1, 1], rules=rules))
    assert (
        plan.status == "infeasible" and "visit of T below 1 m is missed by 200 m3" in plan.diagnosis.message
    )


def test_a_visit_that_has_been_made_is_not_made_again_that_day():
    def solve(visited):
        rules = {"level_visits": [{"tank": "T", "below_m": 3, "visited": visited}]}
        return stochopt.solve(bucket([1] * 4, rules=rules).starting("20:00")).cost

    assert (solve(False), solve(True)) == (20, 0)


def test_a_timed_limit_gets_a_margin_and_counts_in_the_reliability():
    error = {"sd_m3h": 30, "correlation_hours": 0}
    rules = {
        "level_limits": [{"tank": "T", "during": {"start": "03:00", "end": "04:00"}, "max_level_m": 5.2}]
    }
    case = bucket([3, 2, 1, 1.5, 1], error=error, rules=rules)
    on_the_limit = stochopt.check(case, pd.DataFrame({"P1": [0, 1, 1, 0, 0]}))
    assert on_the_limit.validation.individual.estimate == pytest.approx(0.63, abs=0.015)  # Φ(20 / 60)
    for risk in ("individual", "joint"):
        plan = stochopt.solve(case, risk=risk)
        assert plan.validation.holds and plan.schedule["P1"].tolist() == [0, 1, 1, 1, 0]


@pytest.mark.slow
def test_the_limit_that_fails_is_named_and_a_cut_out_lets_a_plan_hold():
    code, result = run_json("solve", CASES / "well.toml")
    assert code == 4 and "its lower limit of 0 m" in result["diagnosis"]["message"]
    code, result = run_json("solve", CASES / "well.toml", "--set", "tanks.well.low_cut_out=true")
    assert code == 0 and result["validation"]["holds"]


def test_the_simulation_stops_the_pumps_at_a_cut_out():
    """The pump empties the tank in five hours, and then runs for half of the time."""
    case = bucket([1] * 8, well={"low_cut_out": True}, error={"sd_m3h": 1, "correlation_hours": 0})
    plan = stochopt.check(case, pd.DataFrame({"P1": [1] * 8}))
    assert (plan.status, plan.cost, plan.validation.individual.estimate) == ("feasible", pytest.approx(65), 1)

    class Always(stochopt.Controller):
        def decide(self, seen):
            return stochopt.Decision([1])

    figures = stochopt.validate_controllers(case, Always(), samples=200).table.iloc[0]
    assert (figures["energy_kwh"], figures["shortfall_m3"]) == pytest.approx((65, 0), abs=0.05)


def test_a_speed_out_of_range_is_costed_as_a_violation():
    _, result = run_json("check", CASES / "eight-pumps.toml", CASES / "measured-speeds.csv", "--risk", "none")
    assert result["status"] == "violates_limits" and result["cost"] > 0
    assert "A is set to 0.6 at 03:00; its range is 0.95 to 1" in result["violations"]


def test_a_sump_is_read_and_another_flat_stretch_is_named():
    case = stochopt.load(CASES / "flat-table.toml")
    network = stochopt.Problem(case).network
    assert network.volume_m3(np.array([[0.0], [0.3], [0.7]])).ravel() == pytest.approx([50, 50, 325])
    assert run("solve", CASES / "flat-table.toml", "--risk", "none")[0] == 0
    with pytest.raises(stochopt.InputError, match="row 3 has 2 m and 600 m3"):
        case.tanks[0].changed(level_m_volume_m3=[[0, 50], [1, 600], [2, 600], [8, 8000]])


@pytest.mark.parametrize(
    ("rules", "words"),
    [
        ({"level_visits": [{"tank": "X", "below_m": 1}]}, "no tank 'X'"),
        ({"level_visits": [{"tank": "T", "below_m": 11}]}, "11 m lies outside"),
        ({"level_visits": [{"tank": "T", "below_m": 1, "end": "00:30"}]}, "should last a step"),
        ({"station_flows": [{"pumps": ["Q"], "max_flow_m3h": 1}]}, "no pump 'Q'"),
        ({"station_flows": [{}]}, "give min_flow_m3h"),
        ({"even_hours": [{"pumps": ["P1", "P1"], "max_difference_hours": 1}]}, "two pumps"),
    ],
)
def test_a_wrong_rule_is_refused(rules, words):
    with pytest.raises(stochopt.InputError, match=words):
        bucket([1], rules=rules)


def daily_history(days, mean_m3h=150):
    times = pd.date_range("2024-03-01", periods=24 * days, freq="h", tz="UTC")
    noise = np.random.default_rng(0).normal(0, 8, len(times))
    return pd.Series(mean_m3h + 40 * np.sin(np.arange(len(times)) * 2 * np.pi / 24) + noise, times)


@pytest.mark.sweep
@pytest.mark.parametrize(
    "rules",
    [
        {"level_visits": [{"tank": "T", "below_m": 1, "start": "08:00", "end": "16:00"}]},
        {"station_flows": [{"min_flow_m3h": 50, "max_change_m3h": 110}]},
        {"power_caps": [{"max_kw": 15, "during": {"start": "00:00", "end": "03:00"}}]},
        {"level_limits": [{"tank": "T", "during": {"start": "17:00", "end": "19:00"}, "max_level_m": 3}]},
        {"even_hours": [{"pumps": ["P1", "P2", "P3"], "max_difference_hours": 1}]},
    ],
    ids=lambda rules: next(iter(rules)),
)
@pytest.mark.slow
def test_planning_controllers_keep_a_rule_that_the_threshold_breaks(rules):
    prices = [0.1] * 6 + [0.3] * 16 + [0.1] * 2
    case = bucket(prices, pumps=3, pump={"fixed_flow_m3h": 100}, rules=rules).starting("2024-03-08")

    class Careless(stochopt.Controller):
        def decide(self, seen):
            return stochopt.Decision([1, 1, 1] if seen.time.hour < 3 else [seen.time.hour > 5, 0, 0])

    found = stochopt.backtest(case, ["foresight", "mpc", Careless()], history=daily_history(9), days=2)
    # An interlock keeps a power cap under any controller.
    assert found.table["days_within_rules"].tolist() == [2, 2, 2 if "power_caps" in rules else 0]
    assert found.table["days_within_limits"].tolist()[:2] == [2, 2]


@pytest.mark.parametrize("seed", range(12))
def test_a_proof_never_merges_nodes_of_one_volume_that_remember_different_flows(seed):
    prices = np.random.default_rng(seed).uniform(0.1, 1, 6)
    case = bucket(
        prices,
        200,
        pumps=2,
        well={"final_level": "at_most_initial"},
        rules={"station_flows": [{"max_change_m3h": 200}]},
    )
    counts = np.array(list(itertools.product(range(3), repeat=6)))
    volumes_m3 = 500 + 200 * (1 - counts).cumsum(axis=1)
    kept = ((volumes_m3 >= 0) & (volumes_m3 <= 1_000)).all(axis=1) & (np.abs(np.diff(counts)) <= 1).all(
        axis=1
    )
    kept &= volumes_m3[:, -1] <= 500
    tree = make_tree(stochopt.Problem(case), stochopt.Budget())
    found = run_proof_pass(tree, lambda _, nodes: np.zeros(nodes.size), math.inf, 10_000)
    assert found.bound == pytest.approx((10 * counts[kept] @ prices).min())
