"""Every pair of a method and a feature gives a result that an independent simulation confirms, or a clear refusal."""

import itertools
import re

import numpy as np
import pandas as pd
import pytest
from command import run
from networks import link

import stochopt
from formulations.pumping.problem.features import ALL_FEATURES
from stochopt.solvers import capabilities

PRICES = np.array([0.05, 0.3, 0.2, 0.4, 0.15, 0.25])
STEP_S = 4 * 3600
INFLOW_M3H = 33
DESIGN_M3H = np.array([45.0, 80.0])
CLOSE = 0.02  # the methods hold the level for a step, and the simulation does not
PARTS = 24
INP = """[JUNCTIONS]
 In 0 -33
[RESERVOIRS]
 Out 145
[TANKS]
 T 0 4 0.5 10 11.28379 0
[PIPES]
 Inlet In T 1 500 140 0 Open
[PUMPS]
 A T Out HEAD Small
 B T Out HEAD Large
[CURVES]
 Small 45 140
 Large 80 140
[PATTERNS]
 Rates 0.05 0.3 0.2 0.4 0.15 0.25
[CONTROLS]
 LINK A OPEN IF NODE T ABOVE 3.5
 LINK A CLOSED IF NODE T BELOW 2
 LINK B OPEN IF NODE T ABOVE 6
 LINK B CLOSED IF NODE T BELOW 3
[ENERGY]
 Global Efficiency 75
 Global Price 1
 Global Pattern Rates
[TIMES]
 Duration 24:00
 Hydraulic Timestep 1:00
 Pattern Timestep 4:00
[OPTIONS]
 Units CMH
[END]
"""


def with_rule(name, rule):
    return lambda case: case.changed(rules=case.rules.changed(**{name: [rule]}))


def with_pumps(**keys):
    return lambda case: case.changed(pumps=[pump.changed(**keys) for pump in case.pumps])


def with_tariff(**keys):
    return lambda case: case.changed(tariff=case.tariff.changed(**keys))


def with_source(**keys):
    return lambda case: case.changed(sources=[case.sources[0].changed(**keys)])


def mirror(level_m, feature):
    """A licence needs water that is drawn. So its case is the well upside down, with the same lifts."""
    return 10.5 - level_m if feature == "licences" else level_m


UPSIDE_DOWN = {
    "In 0 -33": "In -10 33",
    "Out 145": "Out -134.5",
    "T 0 4 ": "T 0 6.5 ",
    " T Out ": " Out T ",
    "ABOVE 3.5": "BELOW 7",
    "BELOW 2": "ABOVE 8.5",
    "ABOVE 6": "BELOW 4.5",
    "BELOW 3": "ABOVE 7.5",
}
GENERATION_KW = np.array([0, 20, 45, 60, 10, 0])
LOAD_KW, EXPORT_PRICE, WATER_PRICE = 5, 0.04, 0.03
NIGHT, NOON = {"start": "00:00", "end": "04:00"}, {"start": "12:00", "end": "16:00"}
FEATURES = {
    "level visits": with_rule(
        "level_visits", {"tank": "T", "below_m": 1.5, "start": "12:00", "end": "20:00"}
    ),
    "timed level limits": with_rule("level_limits", {"tank": "T", "during": NOON, "max_level_m": 3}),
    "station flows": with_rule("station_flows", {"max_flow_m3h": 110, "max_change_m3h": 65}),
    "power caps": with_rule("power_caps", {"max_kw": 35, "during": NIGHT}),
    "even hours": with_rule("even_hours", {"pumps": ["A", "B"], "max_difference_hours": 3}),
    "demand charges": with_tariff(demand_charges=[{"price_per_kw": 0.6, "assessed": "daily", **NIGHT}]),
    "peak price": with_tariff(peak_price_per_kw=0.6),
    "price risk": lambda case: case.changed(risk=case.risk.changed(objective="cvar")).with_price_error(0.2),
    "cut-outs": lambda case: case.changed(tanks=[case.tanks[0].changed(low_cut_out=True)]),
    "hydraulic steps": lambda case: case.changed(hydraulic_step_minutes=30),
    "start limits": with_pumps(max_starts=1),
    "run and rest times": with_pumps(min_run_minutes=480),
    "start costs": with_pumps(cost_per_start=12),
    "outages": with_pumps(out_of_service=[NIGHT]),
    "site meter": with_tariff(
        generation_kw=GENERATION_KW.tolist(), other_load_kw=LOAD_KW, export_price_per_kwh=EXPORT_PRICE
    ),
    "water prices": with_source(price_per_m3=WATER_PRICE),
    "licences": with_source(min_m3_a_day=950, max_m3_a_day=1_200),
}
SOLVERS = ("bnb", "published", "milp", "minlp", "nlp", "scenarios", "cvar", "--polish", "--off-grid")
CONTROLLERS = ("threshold", "open-loop", "mpc", "policy", "foresight", "tree", "affine")
METHODS = (*SOLVERS, *CONTROLLERS, "value")
REFUSED_ON_A_CASE_FILE = {
    *(("published", feature) for feature in FEATURES if feature not in ("cut-outs", "outages")),
    *(
        ("affine", feature)
        for feature in ("start limits", "run and rest times", "start costs", "level visits")
    ),
    ("value", "licences"),
    *((method, "hydraulic steps") for method in ("scenarios", "cvar", "--polish")),
}


def make_case(feature, inp=None):
    """Two unlike pumps drain a well of 100 m2 for a day, in steps of four hours."""
    is_filled = feature == "licences"
    if inp:
        turned = re.sub("|".join(UPSIDE_DOWN), lambda found: UPSIDE_DOWN[found[0]], INP)
        inp.write_text(turned if is_filled else INP)
        case = stochopt.load(inp).with_step(240)
        case = case.changed(rules=case.rules.changed(full_tank="forbidden", service="none"))
    else:
        curves = [[560 / 3, 0, -140 / 3 / (m3h / 3600) ** 2] for m3h in DESIGN_M3H]
        ends = ("Out", "T") if is_filled else ("T", "Out")
        case = stochopt.Case.from_keys(
            {
                "horizon": {"steps": 6, "step_minutes": 240},
                "tariff": {"price_per_kwh": PRICES.tolist()},
                "tanks": [
                    {
                        "id": "T",
                        "area_m2": 100,
                        "min_level_m": 0.5,
                        "max_level_m": 10,
                        "initial_level_m": mirror(4, feature),
                        "final_level": "free",
                    }
                ],
                "sources": [{"id": "Out", "head_m": mirror(145, feature)}],
                "pumps": [
                    link(name, *ends, head_m_by_flow_m3s=curve, efficiency_pct_by_flow_m3s=[75])
                    for name, curve in zip("AB", curves, strict=True)
                ],
                "demands" if is_filled else "inflows": [{"id": "In", "node": "T", "flow_m3h": INFLOW_M3H}],
            }
        )
    error = {"relative_sd": 0.01, "correlation_hours": 0}
    flows = {
        key: [flow.changed(error=error) for flow in getattr(case, key)] for key in ("inflows", "demands")
    }
    final_level = "at_least_initial" if is_filled else "at_most_initial"
    case = case.changed(tanks=[case.tanks[0].changed(final_level=final_level)], **flows)
    return FEATURES.get(feature, lambda same: same)(with_pumps(initially_on=False)(case)).starting(
        "2024-03-12"
    )


def find_flows_m3h(level_m):
    return DESIGN_M3H * np.sqrt(4 - 3 * (145 - level_m[..., None]) / 140)


def price_site(power_kw, step):
    """What the pumps add to the bill in an hour."""

    def bill(net_kw):
        return np.where(net_kw > 0, PRICES[step], EXPORT_PRICE) * net_kw

    return bill(power_kw + LOAD_KW - GENERATION_KW[step]) - bill(LOAD_KW - GENERATION_KW[step])


def simulate(feature, on, ends_s, slack=CLOSE):
    """The cost of schedules by (schedule, row, pump), and whether each keeps the feature's rule."""
    level_m = np.full(len(on), 4.0)
    starts_s = np.r_[0, ends_s[:-1]]
    steps = starts_s // STEP_S
    levels_m, peak_kw = np.zeros((2, len(on), len(ends_s)))
    mean_m3h, cost = np.zeros((len(on), 6)), np.zeros(len(on))
    for row, step in enumerate(steps):
        hours = (ends_s[row] - starts_s[row]) / 3600 / PARTS
        for _ in range(PARTS):
            flow_m3h = (on[:, row] * find_flows_m3h(level_m)).sum(axis=1)
            peak_kw[:, row] = np.maximum(peak_kw[:, row], 9.81 * flow_m3h / 3600 * (145 - level_m) / 0.75)
            if feature == "cut-outs":
                flow_m3h = np.minimum(flow_m3h, INFLOW_M3H + 100 * (level_m - 0.5) / hours)
            power_kw = 9.81 * flow_m3h / 3600 * (145 - level_m) / 0.75
            cost += hours * (
                price_site(power_kw, step) if feature == "site meter" else PRICES[step] * power_kw
            )
            mean_m3h[:, step] += flow_m3h * hours / 4
            level_m = level_m + (INFLOW_M3H - flow_m3h) * hours / 100
        levels_m[:, row] = level_m
    changes = np.diff(on, axis=1, prepend=0)
    started_s = np.maximum.accumulate(np.where(changes > 0, starts_s[:, None], 0), axis=1)
    ahead_h = ((on @ [1, -1]) * (ends_s - starts_s) / 3600).cumsum(axis=1)[:, ends_s % STEP_S == 0]
    cost += {
        "demand charges": 0.6 * peak_kw[:, steps == 0].max(axis=1),
        "peak price": 0.6 * peak_kw.max(axis=1),
        "start costs": 12 * (changes > 0).sum(axis=(1, 2)),
        "water prices": -WATER_PRICE * 4 * mean_m3h.sum(axis=1),
    }.get(feature, 0)
    slack_m = 7 * slack
    kept = {
        "level visits": levels_m[:, (steps == 3) | (steps == 4)].min(axis=1) <= 1.5 + slack_m,
        "timed level limits": levels_m[:, (ends_s >= 3 * STEP_S) & (steps < 4)].max(axis=1) <= 3 + slack_m,
        "station flows": np.maximum(mean_m3h.max(axis=1) / 110, np.abs(np.diff(mean_m3h)).max(axis=1) / 65)
        <= 1 + slack,
        "power caps": peak_kw[:, steps == 0].max(axis=1) <= 35,
        "even hours": np.abs(ahead_h).max(axis=1) <= 3.001,
        "start limits": (changes > 0).sum(axis=1).max(axis=1) <= 1,
        "run and rest times": ~((changes < 0) & (starts_s[:, None] - started_s < 2 * STEP_S)).any(
            axis=(1, 2)
        ),
        "licences": np.abs(4 * mean_m3h.sum(axis=1) - 1_075) <= 125 + 950 * slack,
        "outages": ~on[:, steps == 0].any(axis=(1, 2)),
    }.get(feature, True)
    within = (levels_m.min(axis=1) > 0.49) & (levels_m.max(axis=1) < 10.01) & (level_m <= 4 + slack_m)
    return cost, kept & within


def find_least_cost(feature):
    schedules = np.reshape(list(itertools.product((0, 1), repeat=12)), (-1, 6, 2))
    cost, kept = simulate(feature, schedules, STEP_S * np.arange(1, 7), slack=0)
    return cost[kept].min()


def confirm_plan(case, method, feature):
    keys = {method[2:].replace("-", "_"): True} if method.startswith("--") else {"solver": method}
    keys |= {"scenarios": 100} if method in ("scenarios", "cvar") else {}
    plan = stochopt.solve(case, samples=400, node_limit=3_000, time_limit_s=60, **keys)
    assert plan.status in ("optimal", "feasible")
    # The search for levels may find no gain. The file's controls are then the plan, and need no verdict.
    assert (method == "triggers" and plan.triggers.empty) or plan.validation.holds
    if method == "triggers":
        return confirm_pumping(
            plan.flows_m3h[["A", "B"]].sum(axis=1), plan.levels_m["T"][1:], plan.energy_kwh
        )
    ends_s = (plan.levels_m.index[1:] - plan.levels_m.index[0]).total_seconds().to_numpy().astype(int)
    (cost,), (kept,) = simulate(feature, plan.schedule.to_numpy()[None], ends_s)
    assert kept and plan.cost - plan.cost_parts.get("risk_premium", 0) == pytest.approx(cost, rel=CLOSE)
    assert method != "bnb" or feature == "price risk" or cost <= 1.2 * find_least_cost(feature)


def confirm_pumping(flow_m3h, level_m, energy_kwh, inflow_m3h=INFLOW_M3H):
    """For pumps that switch at any time: the water balances, and lifting it takes that energy."""
    levels_m = np.r_[4, level_m]
    assert np.diff(levels_m) == pytest.approx(4 * (inflow_m3h - flow_m3h).to_numpy() / 100, abs=0.1)
    lift_m = 145 - (levels_m[1:] + levels_m[:-1]) / 2
    assert energy_kwh == pytest.approx(9.81 * 4 * flow_m3h @ lift_m / 3600 / 0.75, rel=CLOSE)


def make_history(case):
    times = pd.date_range("2024-03-01", periods=6 * 12, freq="4h", tz="UTC")
    flow_m3h = INFLOW_M3H + np.random.default_rng(0).normal(0, 0.3, len(times))
    return pd.Series(flow_m3h if case.inflows or case.sources[0].has_licence else -flow_m3h, times)


def confirm_backtest(case, method, feature):
    settings = stochopt.ForecastSettings(model="profile")
    name = method.removeprefix("daily ")
    found = stochopt.backtest(case, name, history=make_history(case), days=1, forecast_settings=settings)
    steps, figures = found.steps(name), found.summary()["controllers"][name]
    levels_m = np.r_[4, mirror(steps["T level_m"], feature)]
    inflow_m3h = steps.filter(like=" flow_m3h").sum(axis=1).abs()
    flow_m3h = (steps[["A setting", "B setting"]] * find_flows_m3h((levels_m[1:] + levels_m[:-1]) / 2)).sum(
        axis=1
    )
    if feature == "cut-outs":
        flow_m3h = np.minimum(flow_m3h, inflow_m3h + 25 * (levels_m[:-1] - 0.5))
    lost_m3 = (steps["overflow_m3"] - steps["shortfall_m3"]) * (-1 if feature == "licences" else 1)
    assert figures["days_within_limits"] == (not lost_m3.any())
    confirm_pumping(flow_m3h, levels_m[1:], figures["energy_kwh"], inflow_m3h - lost_m3 / 4)
    power_kw = steps["energy_kwh"].to_numpy() / 4
    charges = {
        "demand charges": power_kw[0],
        "peak price": power_kw.max(),
        "start costs": 20 * figures["starts"],
    }
    paid = sum(figures["cost_parts"][part] for part in ("energy", "starts", "peak"))
    hourly = price_site(power_kw, np.arange(6)) if feature == "site meter" else power_kw * PRICES
    assert paid == pytest.approx(4 * hourly.sum() + 0.6 * charges.get(feature, 0))
    credit = WATER_PRICE * 4 * flow_m3h.sum() * (feature == "water prices")
    assert figures["cost_parts"].get("water", 0) == pytest.approx(-credit, rel=CLOSE)
    hours = 4 * steps[["A setting", "B setting"]].to_numpy()
    kept = {
        "timed level limits": levels_m[3:5].max() <= 3.001,
        "station flows": flow_m3h.max() <= 110 and np.abs(np.diff(flow_m3h)).max() <= 65,
        "licences": 950 <= 4 * flow_m3h.sum() <= 1_200,
        "even hours": np.abs(np.diff(hours.cumsum(axis=0))).max() <= 3.001,
    }
    assert feature not in kept or figures["days_within_rules"] == kept[feature]
    is_only_scored = any(name in note and f"counts the {feature}" in note for note in found.notes)
    assert is_only_scored or name == "baseline" or figures.get("days_within_rules", 1) == 1


def confirm_value(case, feature):
    """The errors are tiny, so all three ways cost about the least of any schedule."""
    found = stochopt.value(case, 50.0, samples=8)
    least = find_least_cost(feature)
    assert found.ws.estimate <= found.rp.estimate + 1e-9
    # A violation has a price there, so a slight one may pay.
    wide = feature in ("price risk", "timed level limits")
    assert [found.ws.estimate, found.rp.estimate] == pytest.approx([least, least], rel=0.4 if wide else 0.15)


def confirm(case, method, feature):
    if method == "value":
        confirm_value(case, feature)
    elif method in (*SOLVERS, "triggers"):
        confirm_plan(case, method, feature)
    else:
        confirm_backtest(case, method, feature)


def refuse(case, method, folder):
    """What the command line says, as it exits with 2."""
    stochopt.save(case, path := folder / "case.toml")
    make_history(case).abs().rename("flow m3/h").rename_axis("time").to_csv(folder / "history.csv")
    if method == "value":
        command = "value", path, "--violation-price", 5
    elif method in (*SOLVERS, "triggers"):
        command = "solve", path, *([method] if method.startswith("--") else ["--solver", method])
    else:
        command = (
            "backtest",
            path,
            "--history",
            folder / "history.csv",
            "--controller",
            method.removeprefix("daily "),
        )
    code, _, said = run(*command)
    assert code == 2
    return said


def list_pairs(methods):
    """Each method and each feature comes up in the quick run."""
    pairs = itertools.product(enumerate(methods), enumerate(FEATURES))
    return [
        pytest.param(method, feature, marks=[pytest.mark.slow] * bool((row + column) % 7))
        for (row, method), (column, feature) in pairs
    ]


@pytest.mark.parametrize(("method", "feature"), list_pairs(METHODS))
def test_a_pair_on_a_case_file(method, feature, tmp_path):
    if (method, feature) in REFUSED_ON_A_CASE_FILE:
        assert ", since " in refuse(make_case(feature), method, tmp_path)
    else:
        confirm(make_case(feature), method, feature)


@pytest.mark.parametrize(
    ("method", "feature"), list_pairs((*METHODS, "triggers", "daily triggers", "baseline"))
)
def test_a_pair_on_an_inp_file(method, feature, tmp_path):
    if feature == "cut-outs":
        with pytest.raises(stochopt.InputError, match="states that in its own controls"):
            make_case(feature, tmp_path / "well.inp")
        return
    case = make_case(feature, tmp_path / "well.inp")
    try:
        confirm(case, method, feature)
    except stochopt.InputError as refusal:
        assert method not in ("bnb", "milp", "minlp", "nlp", "--off-grid", "mpc", "baseline")
        assert str(refusal).partition("cannot take")[2].partition("; ")[0] in refuse(case, method, tmp_path)


def test_few_pairs_are_refused():
    assert len(METHODS) * len(FEATURES) == 289 and len(REFUSED_ON_A_CASE_FILE) <= 25


@pytest.mark.parametrize("feature", sorted(FEATURES.keys() - {"price risk", "hydraulic steps"}))
def test_each_feature_changes_the_least_cost(feature):
    assert find_least_cost(feature) != pytest.approx(find_least_cost(None), rel=0.01)


def test_the_table_names_only_features_and_gives_a_reason_for_each_refusal():
    for row in (*capabilities.SOLVERS.values(), *capabilities.MODELS.values()):
        assert row.keeps | row.scores <= set(ALL_FEATURES)
        assert row.why or row.keeps | row.scores == set(ALL_FEATURES)
