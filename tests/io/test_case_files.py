import re

import pytest
from hypothesis import given, settings, strategies as st
from networks import bucket, random_case

import stochopt
from formulations.common.timeline import average_per_step
from formulations.pumping.problem.problem import Problem
from stochopt.io.case_files import find_bundled_file

TOWN = find_bundled_file("town-sewage-station").read_text()


@pytest.mark.parametrize("source", [*stochopt.bundled_cases(), *range(5)])
def test_a_saved_case_loads_equal(source, tmp_path):
    case = (
        stochopt.load(source) if isinstance(source, str) else random_case(source).starting("2024-06-12T06:00")
    )
    stochopt.save(case, tmp_path / "copy.toml")
    assert stochopt.load(tmp_path / "copy.toml") == case


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16", "cp1252"])
@pytest.mark.filterwarnings("ignore:c.toml is not UTF-8")
def test_windows_files_load_equal(encoding, tmp_path):
    (tmp_path / "c.toml").write_bytes(f"# Århus\n{TOWN}".replace("\n", "\r\n").encode(encoding))
    assert stochopt.load(tmp_path / "c.toml") == stochopt.load("town-sewage-station")


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ("max_level_m", "max_level", 'tanks["tunnel"].max_level: unknown key; did you mean max_level_m?'),
        ("max_level_m = 6\n", "", 'tanks["tunnel"].max_level_m: missing'),
        ("max_level_m = 6", "max_level_m = nan", 'tanks["tunnel"].max_level_m: should be'),
        ("max_level_m = 6", "max_level_m = true", "not true or false"),
        ("max_level_m = 6", "max_level_m = 6,5", "write decimals with a point"),
        ("max_level_m = 6", "max_level_m = 7", "should reach from min_level_m to max_level_m"),
        ("initial_level_m = 2.26", "initial_level_m = 9", "initial_level_m should lie between"),
        ('final_level = "at_most_initial"', "", "give either final_level"),
        ('to_node = "works"', 'to_node = "work"', "pipes[\"rising-main\"].to_node: there is no node 'work'"),
        ('id = "P2"', 'id = "P1"', "two links have the id 'P1'"),
        ("[32, 0, -24]", "[-24, 0, 32]", "constant term first"),
        ("[0, 235, -168]", "[0, 2.35, -1.68]", "give percent"),
        ("format_version = 1", "format_version = 2", "upgrade stochopt"),
        ("format_version = 1", "", "format_version: missing"),
        ("steps = 24", "steps = 100000", "horizon.steps: should be less than or equal to 4032"),
        ("flow_m3h.daily = [", "flow_m3h = [1,", "25 values for 24 steps"),
        ('start = "00:00"', 'timezone = "Mars/Olympus"', "unknown time zone"),
    ],
)
def test_mistakes_are_named(old, new, message, tmp_path):
    (tmp_path / "c.toml").write_text(TOWN.replace(old, new, 1))
    with pytest.raises(stochopt.InputError, match=f"c.toml: .*{re.escape(message)}"):
        stochopt.load(tmp_path / "c.toml")


@settings(max_examples=150, derandomize=True, deadline=None, database=None)
@given(
    st.sampled_from([line for line in TOWN.splitlines() if " = " in line and line[0].isalpha()]),
    st.sampled_from(
        ["0", "-1", "1e300", "1e-300", "inf", '""', '"x"', "[]", "[0]", "[[]]", "{}", "2024-01-01", "true"]
    ),
)
@pytest.mark.slow
def test_any_wrong_value_is_an_input_error_or_a_case(tmp_path_factory, line, value):
    path = tmp_path_factory.getbasetemp() / "fuzzed.toml"
    path.write_text(TOWN.replace(line, f"{line.partition(' = ')[0]} = {value}", 1))
    try:
        plan = stochopt.solve(stochopt.load(path), risk="none", node_limit=300)
    except stochopt.InputError as error:
        assert "\n" not in str(error)
    else:
        assert plan.status in ("optimal", "feasible", "infeasible", "no_solution")


def test_a_band_that_changes_within_a_step_is_averaged():
    tariff = stochopt.Tariff(
        bands=[{"start": "23:00", "price_per_kwh": 1}, {"start": "00:30", "price_per_kwh": 3}]
    )
    assert tariff.prices_per_kwh(stochopt.Horizon(start="22:00", steps=4)).tolist() == [3, 1, 2, 3]


@pytest.mark.parametrize(("day", "hours"), [("2024-03-31", [0, 1, 3, 4]), ("2024-10-27", [0, 1, 2, 2])])
def test_daily_patterns_follow_the_clock_when_it_changes(day, hours):
    horizon = stochopt.Horizon(start=day, timezone="Europe/Copenhagen", steps=4)
    assert average_per_step(stochopt.Daily(daily=range(24)), horizon).tolist() == hours


def test_only_pumps_with_equal_pipework_are_pooled():
    case = stochopt.load("sewage-station")
    assert [pool.switches for pool in Problem(case).pools] == [(0, 1, 2, 3, 4)]
    throttled = case.changed(valves=[case.valves[0].changed(opening=0.5), *case.valves[1:]])
    assert [pool.switches for pool in Problem(throttled).pools] == [(0,), (1, 2, 3, 4)]


def test_cases_are_immutable():
    with pytest.raises(ValueError, match="frozen"):
        bucket([1]).name = "other"


def test_every_public_name_exists():
    assert all(getattr(stochopt, name) for name in stochopt.__all__)
