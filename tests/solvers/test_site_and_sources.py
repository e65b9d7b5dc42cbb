"""A site's meter, priced water and licences, against an enumeration that shares no code with the product."""

import itertools
import math

import numpy as np
import pandas as pd
import pytest
from command import run, run_json
from networks import link, tank

import stochopt
from formulations.pumping.problem.joint import JointConstraint
from stochopt.solvers.bnb.solver import BranchAndBound

STEPS = 6
HOURS = 8  # a step, so that the horizon has two days of a licence
FLOWS_M3H = np.array([16.0, 27.0])
POWERS_KW = np.array([9.0, 17.0])
FEATURES = ("site", "water", "licence", "charges", "cap", "change", "starts")
SCHEDULES = np.reshape(list(itertools.product((0, 1), repeat=2 * STEPS)), (-1, STEPS, 2))
MIXES = [
    ("site",),
    ("site", "charges", "cap"),
    ("site", "water", "charges", "starts"),
    ("water", "licence"),
    ("licence", "charges", "change"),
    ("site", "water", "licence", "charges", "change"),
]


class Works:
    """One pump on a lake and one on a borehole fill 1,000 m3. Export may pay more than import costs."""

    def __init__(self, seed, features):
        rng = np.random.default_rng([seed, *map(FEATURES.index, features)])
        self.has = has = features.__contains__
        self.prices = rng.uniform(-0.05, 0.4, STEPS).round(3)
        self.demand_m3h = rng.uniform(8, 30, STEPS).round()
        self.initial_m3 = float(rng.integers(300, 700))
        self.generation_kw = rng.uniform(-5, 30, STEPS).clip(0).round(1) * has("site")
        self.load_kw = rng.uniform(0, 8, STEPS).round(1) * has("site")
        self.export = rng.uniform(-0.02, 0.15, STEPS).round(3)
        self.water = rng.uniform(0, 0.15, 2).round(3) * has("water")
        self.most_m3, self.least_m3 = rng.choice([130.0, 260.0]), rng.choice([0.0, 200.0, 400.0])
        self.per_kw = round(rng.uniform(0.3, 3), 2) * has("charges")

    def case(self):
        has = self.has
        sources = [
            {"id": name, "head_m": 0, "price_per_m3": p} for name, p in zip("LB", self.water, strict=True)
        ]
        if has("licence"):
            sources[0]["max_m3_a_day"], sources[1]["min_m3_a_day"] = self.most_m3, self.least_m3
        site = {
            "generation_kw": self.generation_kw.tolist(),
            "other_load_kw": self.load_kw.tolist(),
            "export_price_per_kwh": self.export.tolist(),
        }
        starts = {"initially_on": False, "cost_per_start": 3.0 * has("starts")}
        return stochopt.Case.from_keys(
            {
                "horizon": {"steps": STEPS, "step_minutes": 60 * HOURS},
                "tariff": {"price_per_kwh": self.prices.tolist(), "peak_price_per_kw": self.per_kw}
                | (site if has("site") else {}),
                "tanks": [tank(initial_level_m=self.initial_m3 / 100, final_level="at_least_initial")],
                "sources": sources,
                "pumps": [
                    link(f"P{name}", name, "T", fixed_flow_m3h=flow, power_kw_by_flow_m3s=[power], **starts)
                    for name, flow, power in zip("LB", FLOWS_M3H, POWERS_KW, strict=True)
                ],
                "demands": [{"id": "D", "node": "T", "flow_m3h": self.demand_m3h.tolist()}],
                "rules": {
                    "power_caps": [{"max_kw": 14}] * has("cap"),
                    "station_flows": [{"max_change_m3h": 28}] * has("change"),
                },
            }
        )

    def bill(self, net_kw):
        energy = HOURS * (np.where(net_kw > 0, self.prices, self.export) * net_kw).sum(axis=-1)
        return energy + self.per_kw * net_kw.max(axis=-1).clip(0)

    def follow(self, on):
        return self.initial_m3 + HOURS * (on @ FLOWS_M3H - self.demand_m3h).cumsum(axis=-1)

    def cost(self, on):
        """By schedule: the site's bill with the pumps, less that without them. Infinite if it breaks anything."""
        has = self.has
        site_kw = self.load_kw - self.generation_kw
        net_kw = on @ POWERS_KW + site_kw
        daily_m3 = HOURS * FLOWS_M3H * on.reshape(-1, 2, STEPS // 2, 2).sum(axis=2)
        cost = self.bill(net_kw) - self.bill(site_kw) + daily_m3.sum(axis=1) @ self.water
        cost += 3 * has("starts") * (np.diff(on, axis=1, prepend=0) > 0).sum(axis=(1, 2))
        volume_m3 = self.follow(on)
        unlicensed = (daily_m3[..., 0] > self.most_m3) | (daily_m3[..., 1] < self.least_m3)
        broken = [
            ((volume_m3 < 0) | (volume_m3 > 1000)).any(axis=1) | (volume_m3[:, -1] < self.initial_m3),
            has("licence") & unlicensed.any(axis=1),
            has("cap") & (net_kw > 14 + 1e-9).any(axis=1),
            has("change") & (np.abs(np.diff(on @ FLOWS_M3H)) > 28).any(axis=1),
        ]
        return np.where(np.any(broken, axis=0), math.inf, cost)


@pytest.mark.sweep
@pytest.mark.parametrize("features", MIXES, ids=" ".join)
@pytest.mark.parametrize("solver", ["bnb", "milp"])
def test_the_solvers_and_the_evaluator_agree_with_enumeration(solver, features):
    feasible = 0
    for seed in range(8):
        works = Works(seed, features)
        costs, case = works.cost(SCHEDULES), works.case()
        replays = stochopt.replay_many(stochopt.Problem(case), SCHEDULES)
        assert (replays.acceptable == np.isfinite(costs)).all()
        assert replays.cost[replays.acceptable] == pytest.approx(costs[replays.acceptable])
        plan = stochopt.solve(case, solver=solver, time_limit_s=120)
        if costs.min() == math.inf:
            assert plan.status == "infeasible"
            continue
        feasible += 1
        assert (plan.status, plan.cost) == ("optimal", pytest.approx(costs.min(), rel=1e-4, abs=1e-6))
        assert plan.bound <= costs.min() + 1e-6
        assert works.cost(plan.schedule.to_numpy()[None]) == pytest.approx([plan.cost])
        assert sum(plan.cost_parts.values()) == pytest.approx(plan.cost)
    assert feasible >= 2


@pytest.mark.slow
@pytest.mark.parametrize("seed", range(10))
def test_they_combine_with_joint_risk(seed):
    error_m3 = 60 * np.random.default_rng(seed).standard_normal((200, STEPS, 1)).cumsum(axis=1)
    limits_m3, both = np.array([[0], [1000]]), np.ones((2, 1), bool)
    constraint = JointConstraint(error_m3, np.zeros((2, STEPS, 1)), limits_m3, both, 10)
    for draw in itertools.count(1000 * seed):
        works = Works(draw, MIXES[1 + seed % 5])
        costs = works.cost(SCHEDULES)
        schedules, costs = SCHEDULES[costs < math.inf], costs[costs < math.inf]
        paths_m3 = works.follow(schedules)[:, None] + error_m3[..., 0]
        meets_it = ((paths_m3 < 0) | (paths_m3 > 1000)).any(axis=2).sum(axis=1) <= 10
        if meets_it.any() and costs[meets_it].min() > costs.min():  # the joint constraint binds
            break
    problem = stochopt.Problem(works.case()).replace(joint_constraint=constraint)
    found = BranchAndBound().solve(problem, stochopt.Budget())
    least = costs[meets_it].min()
    assert [*works.cost(found.settings[None]), found.bound] == pytest.approx([least] * 2, rel=2e-4)


@pytest.mark.slow
@pytest.mark.parametrize("solver", ["bnb", "milp"])
@pytest.mark.parametrize("features", MIXES[2:], ids=" ".join)
def test_a_plan_under_joint_risk_is_the_cheapest_that_is_as_reliable(solver, features):
    rng = np.random.default_rng(0)
    error_m3 = HOURS * 5 * rng.standard_normal((20_000, STEPS)).cumsum(axis=1)
    for seed in itertools.count():
        works = Works(seed, features)
        costs = works.cost(SCHEDULES)
        cheapest = np.argsort(costs)[: min(60, np.isfinite(costs).sum())]
        kept = np.array(
            [
                (np.abs(path - error_m3 - 500) <= 500).all(axis=1).mean()
                for path in works.follow(SCHEDULES[cheapest])
            ]
        )
        if len(kept) and kept[0] < 0.85 and kept.max() > 0.995:
            break
    case = works.case()
    demand = case.demands[0].changed(error={"sd_m3h": 5, "correlation_hours": 0})
    plan = stochopt.solve(case.changed(demands=[demand]), solver=solver, risk="joint", alpha=0.9)
    on = plan.schedule.to_numpy()[None]
    assert (np.abs(works.follow(on) - error_m3 - 500) <= 500).all(axis=1).mean() > 0.895
    assert works.cost(on) == pytest.approx([plan.cost])
    assert (
        costs[cheapest][kept > 0.895].min() - 1e-6 <= plan.cost <= costs[cheapest][kept > 0.99].min() + 1e-6
    )


BANDS = "--band", "07:00=0.24", "--band", "22:00=0.16", "--export-price", 0.04


def write_panels(path, days=1):
    """A half sine of 70 kW from 06:00 to 20:00."""
    times = pd.date_range("2024-06-01", periods=96 * days, freq="15min")
    hours = times.hour + (times.minute + 7.5) / 60
    power_kw = 70 * np.sin(np.pi * (hours - 6) / 14).to_numpy().clip(0) * ((hours > 6) & (hours < 20))
    pd.DataFrame({"time": times, "PV (kW)": power_kw}).to_csv(path, index=False)
    return path


def test_a_plan_uses_the_panels(tmp_path):
    panels = "--generation", write_panels(tmp_path / "pv.csv"), "--start", "2024-06-01T00:00"
    code, result = run_json(
        "solve", "district-tank", *BANDS, *panels, "--risk", "none", "--out", tmp_path / "o"
    )
    assert code == 0 and result["bound"] <= result["cost"] <= 174.4
    steps = pd.read_csv(tmp_path / "o/steps.csv")
    net_kw = steps["net_import_kw"]
    site_kw = net_kw - steps["energy_kwh"]
    with_pumps, without = (np.where(kw > 0, steps["price_per_kwh"], 0.04) @ kw for kw in (net_kw, site_kw))
    assert -site_kw.sum() == pytest.approx(70 * 14 * 2 / np.pi, rel=1e-3)
    assert with_pumps - without == pytest.approx(result["cost"], rel=1e-3)


@pytest.mark.slow
def test_mpc_uses_the_panels_in_a_backtest(tmp_path):
    times = pd.date_range("2024-05-18", "2024-06-05", freq="h")
    usual_m3h = stochopt.Problem(stochopt.load("district-tank")).flow_m3h[0]
    flow_m3h = usual_m3h[times.hour] * np.random.default_rng(0).normal(1, 0.03, len(times))
    pd.DataFrame({"time": times, "demand m3/h": flow_m3h}).to_csv(tmp_path / "demand.csv", index=False)
    command = "backtest", "district-tank", *BANDS, "--history", tmp_path / "demand.csv", "--controller", "mpc"
    shares = []
    for generation in (0, write_panels(tmp_path / "pv.csv", 6)):
        out = tmp_path / f"run{len(shares)}"
        code, result = run_json(
            *command, "--start", "2024-06-01", "--days", 2, "--generation", generation, "--out", out
        )
        assert code == 0 and result["controllers"]["mpc"]["days_within_limits"] == 2
        energy_kwh = (
            pd.read_csv(out / "controller_steps.csv").query("controller == 'mpc'")["energy_kwh"].to_numpy()
        )
        shares.append(energy_kwh.reshape(2, 24)[:, 9:17].sum() / energy_kwh.sum())
    assert shares[1] > shares[0] + 0.1


@pytest.mark.parametrize(
    ("flags", "words"),
    [
        (["--generation", "no.csv"], "no.csv"),
        (["--site-column", "generation=PV"], "names no file"),
        (
            ["--set", "sources.wells.min_m3_a_day=9", "--set", "sources.wells.max_m3_a_day=8"],
            "should not exceed",
        ),
    ],
)
def test_a_wrong_site_or_licence_is_refused(flags, words):
    code, _, said = run("solve", "district-tank", *flags)
    assert code == 2 and words in said
