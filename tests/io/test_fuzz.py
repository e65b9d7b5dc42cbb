"""Whatever our parsers are given, they return a result or raise InputError."""

import os
import re
from contextlib import suppress
from pathlib import Path

import numpy as np
import pytest
from hypothesis import given, settings, strategies as st
from places import FAULTS

import stochopt
from formulations.pumping.epanet.script import Script
from stochopt.io.tables import units
from stochopt.io.tables.cells import Cells
from stochopt.io.tables.numbers import read_numbers
from stochopt.io.tables.times import read_times

ROUNDS = int(os.environ.get("STOCHOPT_FUZZ_ROUNDS", "1"))
CELLS = [
    *[
        "",
        "0",
        "-1",
        "25",
        "99",
        "1330",
        "1e400",
        "1e14",
        "nan",
        "²",
        "٣",
        "1.234",
        "1,5",
        '"',
        "#",
        "-",
        "00:00",
        "24:00",
    ],
    *[
        "2024-03-31",
        "2024-10-27 02:00",
        "2024-02-30",
        "9999-12-31",
        "1900-01-01",
        "45000",
        "1718226000",
        "13 - 14",
        "3B",
    ],
    *[
        "Year",
        "Month",
        "Day",
        "DOY",
        "Hour",
        "Minute",
        "Period",
        "HE",
        "End",
        "tz",
        "Quality",
        "Totaliser",
        "Unit",
    ],
    *["(m3)", "Usage (l)", "EUR/MWh", "CET", "+99", "Europe/Rome", "Y", "0x80000000", "192", "5s", "DSTFlag"],
]
TOKENS = [
    *[
        "",
        "0",
        "-1",
        "1e-12",
        "1e9",
        "1e300",
        "nan",
        "inf",
        "x",
        '"',
        ";",
        "0:00:01",
        "25:61",
        "-5:00",
        "[END]",
        "*",
    ],
    *[
        "[RULES]",
        "IF",
        "THEN",
        "ELSE",
        "AND",
        "OPEN",
        "CLOSED",
        "PATTERN",
        "SPEED",
        "POWER",
        "HEAD",
        "T",
        "P",
        "é" * 40,
    ],
]


def pick(options, rng):
    return options[rng.integers(len(options))]


def mutate(rows, words, rng):
    rows = [list(row) for row in rows]
    for _ in range(rng.integers(1, 4)):
        index = int(rng.integers(len(rows))) if rng.random() < 0.7 else 0
        row = rows[index]
        column = int(rng.integers(len(row) + 1))
        word = pick(words, rng)
        match rng.integers(7):
            case 0 | 1 | 2:
                row[column : column + 1] = [word]
            case 3:
                del row[column:]
            case 4:
                rows.insert(int(rng.integers(len(rows))), list(row))
            case 5:
                rows = rows[: index + 1] if rng.random() < 0.3 else rows[:index] + rows[index + 1 :] or rows
            case 6 if words is CELLS:
                for k, other in enumerate(rows):
                    other.insert(
                        column, word if k == 0 else pick(words[:12], rng) if k % 5 == 0 else str(k % 4)
                    )
    return rows


@pytest.mark.sweep
@pytest.mark.parametrize("path", sorted((FAULTS / "tables").glob("*.[cr]*")), ids=lambda path: path.stem)
def test_damaged_tables(path, tmp_path):
    rows = [re.split("[\t;,]", line) for line in path.read_text().splitlines()[:30]]
    inspected = 0
    for seed in range(25 * ROUNDS):
        rng = np.random.default_rng(seed)
        (tmp_path / "f.csv").write_text("\n".join(map(";".join, mutate(rows, CELLS, rng))), "utf-8")
        keys = {
            "timezone": pick(["UTC", "Europe/Berlin", "America/Chicago", "America/Santiago"], rng),
            "stamps": pick([None, None, "end"], rng),
            "unit": pick([None, None, None, "m3 total", "l/step", "MWh"], rng),
        }
        for read in (stochopt.read_flows, stochopt.read_prices):
            with suppress(stochopt.InputError):
                found = read(tmp_path / "f.csv", **keys)
                assert found.index.is_monotonic_increasing and found.index.is_unique, seed
                assert not np.isinf(found).any(), seed
        with suppress(stochopt.InputError):
            assert stochopt.inspect_table(tmp_path / "f.csv", **keys).summary()["rows"], seed
            inspected += 1
    assert inspected >= 3 * ROUNDS  # refusing everything is no way to pass


def texts(*pieces):
    return st.lists(st.sampled_from(pieces) | st.text(max_size=2), max_size=9).map("".join)


fuzzed = settings(max_examples=200 * ROUNDS, derandomize=True, deadline=None, database=None)


@fuzzed
@given(
    st.lists(
        texts("2024", "-", "13", "01", " ", "T", ":", "00", "Z", "+", "pm", "Jan", ".", "/", "2024-01-02 "),
        min_size=1,
        max_size=3,
    )
)
def test_any_times(cells):
    with suppress(stochopt.InputError):
        assert len(read_times(cells, range(len(cells)), Path("f"), "Europe/Berlin")) == len(cells)


@fuzzed
@given(
    st.lists(
        texts("1", "234", ".", ",", "-", "e", " ", "(", ")", "'", "\u2212", "999"), min_size=1, max_size=3
    )
)
def test_any_numbers(cells):
    lines = list(range(len(cells)))
    with suppress(stochopt.InputError):
        assert not np.isinf(read_numbers(Cells(Path("f"), [cells], lines, ";", []), cells, lines)).any()


@fuzzed
@given(texts("m3", "l", "/", " per ", "15", "0", "min", "h", "(", ")", "[", "EUR", "kWh", " x ", "10", "gal"))
def test_any_units(text):
    units.find_foreign_unit(text)
    units.find_unknown_label(text, [text])
    with suppress(stochopt.InputError):
        assert units.M3H_PER_FLOW_UNIT[units.parse_stated_unit(text, units.M3H_PER_FLOW_UNIT)] > 0


@pytest.mark.parametrize("name", ["bypass", "booster", "speed12", "power_kw", "wetwell", "pda"])
def test_damaged_networks_are_edited_or_refused(name, tmp_path):
    rows = [line.split() for line in (FAULTS / f"epanet/{name}.inp").read_text().splitlines()]
    edited = 0
    for seed in range(40 * ROUNDS):
        damaged = mutate(rows, TOKENS, np.random.default_rng(seed))
        (tmp_path / "f.inp").write_text("\n".join(map(" ".join, damaged)), "utf-8")
        with suppress(stochopt.InputError):
            script = Script(stochopt.load(tmp_path / "f.inp"))
            assert "[PUMPS]" in script.for_stepping() and "The schedule" in script.with_all_pumps_on(), seed
            edited += 1
    assert edited >= 5 * ROUNDS
