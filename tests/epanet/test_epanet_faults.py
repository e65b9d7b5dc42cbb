"""Small EPANET files that are easy to plan badly, and what a plan says beside the file's own operation."""

import numpy as np
import pytest
from command import run, run_json
from epanet_files import run_file, run_plan, village, written
from places import TESTS

import stochopt
from stochopt.runtime.budget import Budget
from stochopt.solvers.simulated.coarse import find_coarse_schedules

FAULTS = TESTS / "faults" / "epanet"


def solve(name, node_limit=7_000):
    return stochopt.solve(stochopt.load(FAULTS / name), node_limit=node_limit, time_limit_s=600)


@pytest.mark.slow
def test_a_long_street_on_steps_of_a_minute_is_first_searched_on_longer_ones():
    problem = stochopt.Problem(stochopt.load(FAULTS / "longstreet.inp"))
    (seed,) = find_coarse_schedules(problem, Budget(node_limit=700))
    found = stochopt.replay(problem, seed)
    assert found.acceptable and found.cost < 32.92  # that of a schedule made by hand


def test_monte_carlo_tells_the_time_left_and_stops_once_its_verdict_is_clear(tmp_path):
    case = stochopt.load(written(tmp_path, village())).with_demand_error(0.05)
    schedule = stochopt.solve(case.with_final_levels({"Hill": 3}), risk="none", node_limit=7_000).schedule
    heard = []
    whole = stochopt.check(case, schedule, samples=1_000, progress=heard.append).validation
    early = stochopt.check(case, schedule).validation
    assert (whole.samples, whole.confidence) == (1_000, 0.95) and any("s left" in line for line in heard)
    assert early.samples < 1_000 and early.holds == whole.holds and early.confidence > 0.99


def test_a_pump_keeps_the_files_speed(tmp_path):
    plan = solve("speed12.inp")
    assert set(plan.schedule["P1"]) == {0, 1.2}
    assert plan.baseline.cost == pytest.approx(45.82, abs=0.005)
    assert run_plan(plan, tmp_path).cost == pytest.approx(plan.cost, rel=1e-4) and plan.cost < 45.82


@pytest.mark.slow
def test_a_stated_range_of_speeds_saves_more(tmp_path):
    path = written(tmp_path, village())
    fixed, driven = (
        run_json("solve", path, "--node-limit", 15_000, *flags)[1]
        for flags in ([], ["--speed-range", "Big=0.85:1"])
    )
    assert driven["epanet"]["cost"] < fixed["epanet"]["cost"] and driven["violations"] == []
    assert "LEAST:MOST" in run("solve", path, "--speed-range", "0.8-1")[2]


@pytest.mark.slow
def test_a_tank_that_turns_over_within_a_step_gets_shorter_ones():
    plan = solve("smalltank.inp", node_limit=80_000)
    assert len(plan.schedule) == 288 and plan.cost < 37.92
    assert (
        len(
            stochopt.solve(
                stochopt.load(FAULTS / "smalltank.inp").with_step(60), node_limit=500
            ).case.horizon.boundaries()
        )
        == 25
    )


def test_no_advice_is_given_that_cannot_work():
    code, text, messages = run("solve", FAULTS / "badhint.inp", "--node-limit", 1_000)
    assert code == 4 and text.startswith("No schedule was found, and the file's own controls fail too")
    assert not any(advice in text + messages for advice in ("--final-level", "another solver", "triggers"))


def test_a_disconnected_junction_and_its_closed_link_are_named():
    with pytest.raises(
        stochopt.InputError, match="J3 has a demand but is disconnected, because C3 is closed"
    ):
        stochopt.load(FAULTS / "cut_off.inp")


def test_one_day_of_a_years_file_is_planned():
    code, found = run_json("solve", FAULTS / "year.inp", "--days", 1, "--node-limit", 1_000)
    assert (code, found["status"]) == (0, "feasible")


def test_without_a_tank_the_fewest_pumps_keep_the_pressure(tmp_path):
    plan = solve("notank.inp", node_limit=None)
    own, found = run_file(written(tmp_path, (FAULTS / "notank.inp").read_text())), run_plan(plan, tmp_path)
    assert found.cost == pytest.approx(plan.cost, rel=1e-4) and found.cost < own.cost
    assert found.head["J3"].min() - 25 >= min(own.head["J3"].min() - 25, 20) - 0.5
    # No pump can be spared at any step.
    problem = stochopt.Problem(plan.case)
    settings = plan.schedule.to_numpy(float)
    for step, pump in np.argwhere(settings)[settings.sum(axis=1)[np.nonzero(settings)[0]] == 2]:
        fewer = settings.copy()
        fewer[step, pump] = 0
        assert not stochopt.replay(problem, fewer).acceptable


def test_a_name_may_hold_a_no_break_space():
    plan = stochopt.solve(stochopt.load(FAULTS / "nbsp.inp"), solver="bnb", node_limit=1_000)
    assert list(plan.schedule) == ["Pump\u00a0(1)"] and b"Pump\xa0(1) OPEN AT TIME" in plan.inp


def test_names_that_no_font_has_get_a_note(tmp_path, monkeypatch):
    from matplotlib.font_manager import fontManager

    monkeypatch.setattr(
        fontManager, "ttflist", [font for font in fontManager.ttflist if "DejaVu" in font.name]
    )
    with pytest.warns(UserWarning, match="missing from font"):
        solve("gbk.inp", node_limit=1_000).save(tmp_path)


def test_the_baseline_final_level_is_a_centimetre_below_the_files_own(tmp_path):
    path = written(tmp_path, village())
    plan = stochopt.solve(stochopt.load(path).with_final_levels("baseline"), node_limit=7_000)
    assert plan.case.tanks[0].final_min_level_m == pytest.approx(
        run_file(path).head["Hill"][-1] - 60.01, abs=2e-4
    )


def test_stored_water_is_valued_at_what_the_files_controls_pay(tmp_path):
    path = written(tmp_path, village())
    plan = stochopt.solve(stochopt.load(path).with_final_levels({"Hill": 1}), node_limit=7_000)
    own, found = run_file(path), run_plan(plan, tmp_path)
    pumped_m3 = 3.6 * own.flow["Big"][:-1] @ np.diff(own.seconds) / 3600
    less_m3 = np.pi * 100 * (own.head["Hill"][-1] - found.head["Hill"][-1])
    assert plan.saving == pytest.approx(own.cost - found.cost - less_m3 * own.cost / pumped_m3, rel=1e-3)


def test_a_plan_that_loses_to_the_files_controls_says_so_first(tmp_path):
    class Dear(stochopt.Solver):
        def solve(self, problem, budget):
            return stochopt.Solution(np.outer(np.isin(range(24), [*range(6, 12), *range(15, 23)]), [1, 0]))

    plan = stochopt.solve(stochopt.load(written(tmp_path, village())), solver=Dear())
    assert plan.warnings[0].startswith(
        f"With the stored water valued, this plan costs {-plan.saving:.2f} more than the file's own controls"
    )
    text = run("solve", FAULTS / "smalltank.inp", "--solver", "bnb", "--node-limit", 500)[1]
    assert "--solver triggers" in text.splitlines()[0]


@pytest.mark.parametrize("solver", ["milp", "nlp", "minlp"])
def test_algebraic_solvers_take_what_the_kernel_covers(solver, tmp_path):
    case = stochopt.load(written(tmp_path, village())).with_step(180)
    case = case.changed(rules=case.rules.changed(full_tank="forbidden"))
    plan = stochopt.solve(case, solver=solver, time_limit_s=6)
    assert plan.bound is None and run_plan(plan, tmp_path).cost == pytest.approx(plan.cost, rel=2e-3)
    assert plan.cost < 1.15 * stochopt.solve(case, node_limit=7_000).cost


def test_a_users_solver_needs_only_the_evaluator(tmp_path):
    class Guess(stochopt.Solver):
        def solve(self, problem, budget):
            tried = np.random.default_rng(0).random((200, problem.steps, 2)) < 0.35
            runs = stochopt.replay_many(problem, tried)
            return stochopt.Solution(tried[np.lexsort([runs.cost, runs.violation])[0]])

    plan = stochopt.solve(stochopt.load(written(tmp_path, village())), solver=Guess())
    assert run_plan(plan, tmp_path).cost == pytest.approx(plan.cost, rel=1e-3)


@pytest.mark.slow
def test_switching_between_long_steps_saves_more(tmp_path):
    case = stochopt.load(written(tmp_path, village())).with_step(180)
    on_grid, free = (stochopt.solve(case, off_grid=off_grid, node_limit=8_000) for off_grid in (False, True))
    assert run_plan(free, tmp_path).cost == pytest.approx(free.cost, rel=1e-3) and free.cost < on_grid.cost
