"""One short command for each dependency. CI also runs these on the lowest versions allowed."""

from pathlib import Path

import pytest
from command import run
from places import TESTS

HISTORY = TESTS / "faults/cases/wet-and-dry.csv"
NO_RISK = "--risk", "none", "--time-limit", 6


@pytest.mark.sweep
@pytest.mark.parametrize(
    ("code", "words", "command"),
    [
        (0, "Holds at 0.97", ("solve", "sewage-station")),
        (0, "Cost in EPANET", ("solve", TESTS / "village.inp", "--node-limit", 6_000)),
        (0, "by milp", ("solve", "district-tank", "--solver", "milp", *NO_RISK)),
        (0, "by minlp", ("solve", TESTS / "faults/cases/minlp-2.toml", "--solver", "minlp")),
        (0, "by nlp", ("solve", "district-tank", "--solver", "nlp", "--risk", "none")),
        (0, "Cost", ("solve", "highland-cascade")),
        (3, "infeasible", ("solve", "sewer-routing", "--set", "inflows.Q1.flow_m3h=1e6")),
        (0, "Holds", ("validate", "district-tank", "--controller", "threshold", "--samples", 130)),
        (0, "m3/h", ("forecast", HISTORY, "--holidays", "DK")),
        (2, "", ("solve", "district-tank", "--no-such-flag")),
    ],
    ids=lambda value: (
        " ".join(Path(str(word)).name for word in value[:4]) if isinstance(value, tuple) else ""
    ),
)
def test_a_command_runs_and_saves_its_result(code, words, command, tmp_path):
    found, shown, said = run(*command, "--out", tmp_path)
    assert (found, words in shown) == (code, True), said
    assert any(tmp_path.glob("*.json")) == (code != 2)
