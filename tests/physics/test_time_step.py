"""No verdict depends on holding the levels fixed for a step."""

import numpy as np
import pytest
from command import run_json
from epanet_files import run_plan, village, written
from networks import bucket, link
from places import TESTS
from scipy.integrate import solve_ivp

import stochopt
from formulations.pumping.problem.dynamics import simulate
from formulations.pumping.problem.fine_steps import KERNEL_TOLERANCE, refine

CASES = TESTS / "faults/cases"


def well_levels_m(on, inflow_m3h):
    """The low-lift well, by hand: 10 - 300 q² = 8 - level + 60 q². By (step, sample), on steps of a minute."""
    level_m, levels_m = np.full(inflow_m3h.shape[1], 2.5), []
    for running, flow_m3h in zip(on, inflow_m3h, strict=True):
        for _ in range(60):
            pumped_m3s = running * np.sqrt((2 + level_m.clip(0, 5)) / 360)
            level_m = level_m + 60 * (flow_m3h / 3600 - pumped_m3s) / 250
        levels_m.append(level_m)
    return np.array(levels_m)


def well_reliability(on):
    rng, hours = np.random.default_rng(1), np.arange(24)
    errors = rng.multivariate_normal(
        np.zeros(24), np.exp(-np.abs(np.subtract.outer(hours, hours)) / 3), 20_000
    )
    levels_m = well_levels_m(on, np.repeat([90.0, 200, 200, 160], 6)[:, None] * (1 + 0.1 * errors.T))
    return min((levels_m >= 0.5).mean(axis=1).min(), (levels_m <= 5).mean(axis=1).min())


def test_fine_steps_agree_with_an_ode_solver():
    problem, on = stochopt.Problem(stochopt.load(CASES / "low-lift.toml")), np.tile([1.0, 0, 1, 1, 0, 0], 4)
    level_m, levels_m = 2.5, []
    for running, flow_m3h in zip(on, np.repeat([90, 200, 200, 160], 6), strict=True):

        def rate(_, level, running=running, flow_m3h=flow_m3h):
            return (flow_m3h / 3600 - running * np.sqrt((2 + level.clip(0, 5)) / 360)) / 250

        levels_m.append(level_m := solve_ivp(rate, (0, 3600), [level_m], rtol=1e-9).y[0, -1])
    own_m, fine_m = (
        simulate(p, on[:, None]).volume_m3.ravel() / 250
        for p in (problem, refine(problem, on[:, None]).problem)
    )
    assert np.abs(fine_m - levels_m).max() < 4.5 * KERNEL_TOLERANCE < 0.1 < np.abs(own_m - levels_m).max()


def test_a_schedule_that_holds_only_on_hourly_steps_does_not_hold():
    plan = stochopt.check(stochopt.load(CASES / "low-lift.toml"), CASES / "low-lift-schedule.csv")
    assert not plan.validation.holds
    assert plan.validation.individual.estimate == pytest.approx(0.89, abs=0.01)
    assert plan.validation.individual.estimate == pytest.approx(
        well_reliability(plan.schedule["P"]), abs=0.01
    )


@pytest.mark.sweep
@pytest.mark.parametrize("solver", ["bnb", "milp", "scenarios"])
def test_the_margins_take_up_the_difference(solver):
    plan = stochopt.solve(stochopt.load(CASES / "low-lift.toml"), solver=solver, time_limit_s=6)
    assert plan.validation.holds
    assert well_reliability(plan.schedule["P"]) > 0.968


@pytest.mark.slow
def test_without_risk_a_plan_keeps_its_limits_on_fine_hydraulics_unless_its_step_defines_the_case():
    def highest_m(plan):
        return well_levels_m(plan.schedule["P"], np.repeat([90.0, 200, 200, 160], 6)[:, None]).max()

    case = stochopt.load(CASES / "low-lift.toml")
    kept = stochopt.solve(case.changed(rules=case.rules.changed(unstable_steps="keep")), risk="none")
    assert (kept.status, kept.levels_m["well"].max() <= 5, highest_m(kept) > 5.05) == ("optimal", True, True)
    plan = stochopt.solve(case, risk="none")
    assert (plan.status, highest_m(plan) <= 5.003, plan.warnings) == ("feasible", True, ())
    checked = stochopt.check(case, kept.schedule, risk="none")
    assert checked.status == "violates_limits"
    assert f"tank well rises to {highest_m(kept):.1f}"[:-2] in checked.violations[0]


@pytest.mark.slow
def test_an_inp_files_plan_keeps_its_limits_on_shorter_steps(tmp_path):
    case = stochopt.load(TESTS / "faults/epanet/wetwell.inp")
    plan = stochopt.solve(case, node_limit=6_000)
    finely = stochopt.check(case.changed(hydraulic_step_minutes=1), plan.schedule)
    assert (finely.epanet.spilled_m3, plan.warnings) == (0, ())
    kept = stochopt.solve(case.changed(rules=case.rules.changed(unstable_steps="keep")), node_limit=6_000)
    assert (
        stochopt.check(case.changed(hydraulic_step_minutes=1), kept.schedule).epanet.spilled_m3 > 0.01 * 385
    )
    assert "tank T rises" in stochopt.check(case, kept.schedule).violations[0]


@pytest.mark.slow
def test_an_unstable_step_is_refined():
    case = CASES / "twin-tanks.toml"
    code, result = run_json("solve", case, "--node-limit", 3_000, "--time-limit", 300)
    assert (code, result["status"], result["warnings"]) == (0, "feasible", [])
    assert result["cost"] < 78.9
    assert "unstable at A, B, so it is refined to 1 min" in result["notes"][0]
    _, checked = run_json("check", case, CASES / "twin-tanks-schedule.csv")
    assert (checked["status"], checked["cost"]) == ("feasible", pytest.approx(78.89, abs=0.01))


@pytest.mark.sweep
@pytest.mark.parametrize("flags", [("--solver", "milp"), ("--solver", "minlp"), ("--off-grid",)])
def test_other_methods_are_judged_on_the_refined_step_and_prove_nothing(flags):
    _, result = run_json("solve", CASES / "twin-tanks.toml", *flags, "--time-limit", 2)
    assert result["status"] != "infeasible" and result["bound"] is None
    assert any("so it is refined to 1 min" in note for note in result["notes"])


def test_a_method_that_cannot_refine_the_step_says_so():
    case = CASES / "twin-tanks.toml"
    _, result = run_json("solve", case, "--solver", "scenarios", "--demand-error", 0.1, "--time-limit", 1)
    assert result["status"] != "infeasible"
    assert any("cannot refine it" in note for note in result["notes"])


def test_a_case_may_keep_its_unstable_step():
    _, result = run_json("solve", CASES / "twin-tanks.toml", "--set", "rules.unstable_steps=keep")
    assert result["status"] == "infeasible"
    assert "every claim is for that model" in " ".join(result["notes"])


@pytest.mark.slow
def test_twin_tanks_in_an_inp_file_are_refined_too(tmp_path):
    twin = "[TANKS]\n Twin 60 2.5 0.5 5 12 0\n[PIPES]\n Balance Hill Twin 5 600 130"
    case = stochopt.load(written(tmp_path, village(("24:00", "3:00"), add=twin)))
    plan = stochopt.solve(case, node_limit=100, time_limit_s=300)
    theirs = run_plan(plan, tmp_path)
    assert np.abs(theirs.head["Hill"] - theirs.head["Twin"]).max() < 0.1


@pytest.mark.parametrize(("resistance", "stable"), [(1_900, True), (1_700, False)])
def test_the_limit_of_stability_is_eulers(resistance, stable):
    # A tank of 1 m2 behind a linear resistance R has the rate 1 / R, and an hour is stable down to R = 1,800.
    pipe = link("L", "T", "out", resistance_s2_m5=0, linear_resistance_s_m2=resistance)
    case = bucket([1], 0, well={"area_m2": 1}, pipes=[pipe], sources=[{"id": "out", "head_m": 5}])
    assert any("unstable" in note for note in stochopt.solve(case, node_limit=500).notes) != stable


def test_controllers_are_validated_on_fine_hydraulics():
    class Replayer(stochopt.Controller):
        def decide(self, seen):
            return stochopt.Decision([[on[seen.step]]])

    case = stochopt.load(CASES / "low-lift.toml")
    on = stochopt.check(case, CASES / "low-lift-schedule.csv", risk="none").schedule["P"].tolist()
    found = stochopt.validate_controllers(case, [Replayer()], samples=4_000).validation["Replayer"]
    assert (found.holds, found.individual.estimate) == (False, pytest.approx(0.9, abs=0.03))
