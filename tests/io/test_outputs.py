"""No file that stochopt did not write, or that was edited since, is ever lost."""

import warnings

import pytest
from command import run
from epanet_files import VILLAGE, written
from networks import bucket
from places import TESTS

import stochopt
from stochopt.io.outputs import LEDGER, write_outputs

QUICK = "--node-limit", 6_000


def contents(folder):
    return {
        path.name: path.read_bytes() for path in folder.iterdir() if path.is_file() and path.name != LEDGER
    }


@pytest.mark.sweep
@pytest.mark.parametrize("name", ["schedule.csv", "report.html", "plan.inp"])
def test_a_users_own_file_is_kept_each_time(name, tmp_path):
    for version in (b"mine", b"mine again"):
        (tmp_path / name).write_bytes(version)
        code, _, said = run("solve", "district-tank", "--risk", "none", "--out", tmp_path)
        assert (code, "is kept as" in said) == (0, True)
    stem, suffix = name.split(".")
    found = contents(tmp_path)
    assert (found[f"{stem}.previous.{suffix}"], found[f"{stem}.previous-2.{suffix}"]) == (
        b"mine",
        b"mine again",
    )


@pytest.mark.slow
def test_only_what_an_earlier_run_wrote_is_replaced(tmp_path):
    stochopt.solve(bucket([1, 2], 400)).save(tmp_path)
    names = set(contents(tmp_path))
    with warnings.catch_warnings():
        warnings.simplefilter("error", UserWarning)
        stochopt.solve(bucket([2, 1], 400)).save(tmp_path)
    assert set(contents(tmp_path)) == names
    (edited := tmp_path / "schedule.csv").write_bytes(before := edited.read_bytes() + b"my remark\n")
    with pytest.warns(UserWarning, match="schedule.csv was edited"):
        stochopt.solve(bucket([1, 2], 400)).save(tmp_path)
    assert set(contents(tmp_path)) == {*names, "schedule.previous.csv"}
    assert contents(tmp_path)["schedule.previous.csv"] == before


@pytest.mark.slow
def test_an_input_that_was_set_aside_before_is_not_overwritten(tmp_path):
    out, path = tmp_path / "out", written(tmp_path, VILLAGE)
    hopeless = "--out-of-service", "Big", "--out-of-service", "Small"
    assert [run("solve", path, *QUICK, *flags, "--out", out)[0] for flags in ((), hopeless)] == [0, 4]
    assert run("solve", path, *QUICK, "--max-starts", 1, "--out", out)[0] == 0
    before = contents(out)
    assert before["plan.inp"] != before["plan.previous.inp"]
    assert run("solve", out / "plan.previous.inp", *QUICK, *hopeless, "--out", out)[0] == 4
    after = contents(out)
    assert (after["plan.previous.inp"], after["plan.previous-2.inp"]) == (
        before["plan.previous.inp"],
        before["plan.inp"],
    )


@pytest.mark.slow
def test_a_plan_of_another_kind_sets_aside_the_earlier_plans_files(tmp_path):
    mixed, clean = tmp_path / "mixed", tmp_path / "clean"
    assert run("solve", written(tmp_path, VILLAGE), *QUICK, "--out", mixed)[0] == 0
    for out in (mixed, clean):
        write_outputs(out, {"forecast.json": b"{}", "forecast.csv": b"no part of a plan"})
        assert run("solve", "sewer-routing", "--risk", "none", "--out", out)[0] == 0
    assert {name for name in contents(mixed) if ".previous" not in name} == set(contents(clean))
    assert {"plan.previous.inp", "forecast.csv"} <= set(contents(mixed))


def test_convert_keeps_an_edited_case(tmp_path):
    path, case = written(tmp_path, VILLAGE), tmp_path / "case.toml"
    run("convert", path, "--out", case)
    run("convert", path, "--band", "07:00=0.2", "--out", case)
    assert set(contents(tmp_path)) == {"village.inp", "case.toml"}
    case.write_bytes(edited := b"# checked on site\n" + case.read_bytes())
    code, _, said = run("convert", path, "--out", case)
    assert (code, "case.previous.toml" in said, contents(tmp_path)["case.previous.toml"]) == (0, True, edited)


@pytest.mark.sweep
@pytest.mark.parametrize(
    ("command", "out", "name"),
    [
        (("compare", "district-tank", "--solver", "bnb", "--risk", "none"), "", "comparison.csv"),
        (("validate", "district-tank", "--controller", "threshold", "--samples", 130), "", "controllers.csv"),
        (("formulate", "district-tank", "--solver", "milp", "--risk", "none"), "model.lp", "model.lp"),
        (
            ("forecast", TESTS / "faults/cases/wet-and-dry.csv", "--model", "profile"),
            "",
            "forecast.csv",
        ),
        (("solve", "sewer-routing", "--risk", "none"), "", "report.html"),
    ],
    ids=lambda value: value[0] if isinstance(value, tuple) else "",
)
def test_every_command_keeps_a_file_that_is_in_its_way(command, out, name, tmp_path):
    (tmp_path / name).write_bytes(b"mine")
    assert run(*command, "--out", tmp_path / out)[0] == 0
    assert b"mine" in contents(tmp_path).values() and contents(tmp_path)[name] != b"mine"


@pytest.mark.parametrize("ledger", [b"", b"[1]", b'{"sha256": 3}', b"\xff\xfe"])
def test_a_damaged_ledger_vouches_for_nothing(ledger, tmp_path):
    write_outputs(tmp_path, {"a.csv": b"first"})
    (tmp_path / LEDGER).write_bytes(ledger)
    with pytest.warns(UserWarning, match="kept as a.previous.csv"):
        write_outputs(tmp_path, {"a.csv": b"second"})
    assert contents(tmp_path) == {"a.csv": b"second", "a.previous.csv": b"first"}
