"""EPANET's library is found, can be replaced, may be missing, and gets on with WNTR's."""

import json
import os
import subprocess
import sys
from pathlib import Path

import pytest
from places import TESTS

from formulations.pumping.epanet import library

METRIC = TESTS / "faults/epanet/power_kw.inp"
SOLVE = f"print(stochopt.solve(stochopt.load({str(METRIC)!r}), node_limit=6000).inp.hex())"
WNTR = f"wntr.sim.EpanetSimulator(wntr.network.WaterNetworkModel({str(TESTS / 'village.inp')!r})).run_sim()"
BUILDS = library.find_installed_libraries()
needs_both_builds = pytest.mark.skipif(len(BUILDS) < 2, reason="needs the extra `fast`")


def python(*arguments, folder=None, **environment):
    return subprocess.run(
        [sys.executable, *map(str, arguments)],
        cwd=folder,
        env=os.environ | environment,
        capture_output=True,
        text=True,
    )


@pytest.mark.slow
@pytest.mark.parametrize("order", [(SOLVE, WNTR), (WNTR, SOLVE)], ids=["stochopt first", "WNTR first"])
@pytest.mark.parametrize("build", BUILDS)
def test_wntr_works_in_the_same_process_and_its_epanet_confirms_a_metric_plan(order, build, tmp_path):
    wntr = pytest.importorskip("wntr")
    program = "; ".join(["import stochopt, wntr", *order, order[0]])
    ended = python("-c", program, folder=tmp_path, **{library.VARIABLE: str(BUILDS[build])})
    assert ended.returncode == 0, ended.stderr
    (plan := tmp_path / "plan.inp").write_bytes(bytes.fromhex(ended.stdout.split()[0]))
    # WNTR brings EPANET 2.2, which reads the pump's power rightly.
    project = wntr.epanet.toolkit.ENepanet(version=2.2)
    project.ENopen(str(plan), str(tmp_path / "report"), "")
    project.ENsolveH()
    level_m = project.ENgetnodevalue(project.ENgetnodeindex("T"), 11)
    project.ENclose()
    assert 2.499 < level_m < 3


@pytest.mark.slow
def test_without_a_library_only_inp_files_are_refused(tmp_path):
    nowhere = {library.VARIABLE: str(tmp_path / "none.so")}
    refused = python("-m", "stochopt", "solve", TESTS / "village.inp", **nowhere)
    assert (refused.returncode, library.VARIABLE in refused.stderr, "Traceback" in refused.stderr) == (
        2,
        True,
        False,
    )
    solved = python("-m", "stochopt", "solve", "district-tank", "--out", tmp_path, **nowhere)
    assert solved.returncode == 0
    assert "epanet" not in json.loads((tmp_path / "result.json").read_text("utf-8"))["versions"]


def test_a_library_for_another_machine_is_passed_over(monkeypatch, tmp_path):
    (foreign := tmp_path / "libepanet2.so").write_bytes(b"not for this processor")
    monkeypatch.setattr(library, "find_installed_libraries", lambda: {"epyt": foreign})
    with pytest.raises(ValueError, match=f"no library of it is installed.*{library.VARIABLE}"):
        library.load_library.__wrapped__()
    monkeypatch.setenv(library.VARIABLE, str(BUILDS["epyt"]))
    assert library._read_version_number(library.load_library.__wrapped__()) >= library.MIN_VERSION


@needs_both_builds
@pytest.mark.parametrize(("version", "chosen"), [(20304, "epyt"), (20305, "owa-epanet")])
def test_the_optimised_build_is_taken_unless_it_is_older(monkeypatch, version, chosen):
    versions = {BUILDS["owa-epanet"]: version, BUILDS["epyt"]: 20305}
    monkeypatch.delenv(library.VARIABLE, raising=False)
    monkeypatch.setattr(library, "_read_version_number", lambda loaded: versions[Path(loaded._name)])
    assert Path(library.load_library.__wrapped__()._name) == BUILDS[chosen]


@pytest.mark.slow
@needs_both_builds
def test_both_builds_give_the_same_plan():
    solve = ("-m", "stochopt", "solve", TESTS / "village.inp", "--node-limit", 6000, "--json")
    first, second = (
        json.loads(python(*solve, **{library.VARIABLE: str(path)}).stdout) for path in BUILDS.values()
    )
    assert first["cost"] > 0
    assert first["cost"] == pytest.approx(second["cost"], rel=1e-6)
