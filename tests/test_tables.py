from datetime import datetime

import openpyxl
import pandas as pd
import pytest
from networks import bucket

import stochopt
from stochopt.io import tables

CLEAN = "time,flow\n2024-06-12 23:00,1200.5\n2024-06-13 00:00,900\n2024-06-13 01:00,\n2024-06-13 02:00,7.25\n"
EXPECTED = pd.Series(
    [1200.5, 900, None, 7.25], pd.date_range("2024-06-12 23:00", periods=4, freq="h", tz="Europe/Berlin")
)


def read(tmp_path, content, column=None, **keys):
    (tmp_path / "f.csv").write_bytes(content.encode() if isinstance(content, str) else content)
    return stochopt.read_flows(tmp_path / "f.csv", column, **{"timezone": "Europe/Berlin"} | keys)


def assert_expected(found):
    assert list(found.index) == list(EXPECTED.index)
    assert found.to_numpy() == pytest.approx(EXPECTED.to_numpy(), nan_ok=True)


@pytest.mark.parametrize(
    "content",
    [
        CLEAN,
        CLEAN.replace("\n", "\r\n").encode("utf-8-sig"),
        CLEAN.replace(",", "\t").encode("utf-16"),
        CLEAN.replace("flow", "Zufluß m³/h").encode("cp1252"),
        "Export of 2024-06-14\n\n" + CLEAN + "\nTotal,2107.75\n",
        "sep=;\nZeit;Q\n12.06.2024 23:00;1.200,5\n13.06.2024 00:00;900\n13.06.2024 01:00;-\n13.06.2024 02:00;7,25\n",
        'time,flow\n6/13/24 2:00 AM,7.25\n6/13/24 1:00 AM,NA\n6/13/24 12:00 AM,900\n6/12/24 11:00 PM,"1,200.5"\n',
        "Date;Time;Q\n;;m3/d\n12/06/2024;23:00;28812\n12/06/2024;24:00;21600\n13/06/2024;01:00;\n13/06/2024;02:00;174\n",
        "t,q\n2024-06-12T21:00Z,1200.5\n2024-06-13T00:00+02:00,900\n2024-06-12T23:00:00.000Z,\n2024-06-13T00:00Z,7.25\n",
        "HourUTC,q\n2024-06-12 21:00,1200.5\n2024-06-12 22:00,900\n2024-06-12 23:00,\n2024-06-13 00:00,7.25\n",
        CLEAN + "time,flow\n2024-06-13 02:00,7.25\n",
    ],
)
def test_ordinary_files_read_like_a_clean_one(content, tmp_path):
    assert_expected(read(tmp_path, content))


def test_workbook(tmp_path):
    book = openpyxl.Workbook()
    book.active.append(["time", "flow"])
    for time, flow in EXPECTED.items():
        book.active.append([datetime(*time.timetuple()[:5]), None if pd.isna(flow) else flow])
    book.save(tmp_path / "f.xlsx")
    assert_expected(stochopt.read_flows(tmp_path / "f.xlsx", timezone="Europe/Berlin"))


@pytest.mark.parametrize("order", [1, -1])
def test_the_repeated_autumn_hour(order, tmp_path):
    rows = [f"2024-10-27 0{hour}:00,{value}\n" for value, hour in enumerate([1, 2, 2, 3])]
    found = read(tmp_path, "time,flow\n" + "".join(rows[::order]))
    assert found.tolist() == [0, 1, 2, 3]
    assert set(found.index.diff()[1:]) == {pd.Timedelta(hours=1)}


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("", "is empty"),
        ("a,b\n1,2\n", "no column of times"),
        (CLEAN.replace("900", "9OO"), "line 3: '9OO' is not a number"),
        (CLEAN.replace("06-13 00", "06-31 00"), "line 3: .* is not a time"),
        (CLEAN + "2024-06-13 02:00,8\n", "line 6: a second value .* --timezone"),
        ("t;q\n2024-06-12 00:00;1.200\n2024-06-12 01:00;900\n", "line 2: .*--decimal"),
        ("t,q\n01/02/2024 00:00,1\n01/02/2024 01:00,2\n", "--day-first"),
        ("t,a,b\n2024-06-12 00:00,1,2\n2024-06-12 01:00,1,2\n", "--column: 'a', 'b'"),
        ("t,q\n2024-06-12 00:00,1,5\n2024-06-12 01:00,2,5\n", "more cells than the header"),
        (b"PK\x03\x04broken", "not a readable xlsx"),
    ],
)
def test_unclear_files_get_a_message(content, message, tmp_path):
    with pytest.raises(stochopt.InputError, match=f"f.csv.*{message}"):
        read(tmp_path, content)


def test_columns_by_part_of_their_header_and_units(tmp_path):
    content = "t;North (L/s);North-east [m³/s]\n2024-06-12 00:00;10;2\n2024-06-12 01:00;10;2\n"
    assert read(tmp_path, content, "EAST").iloc[0] == 7200
    assert read(tmp_path, content, "north (").iloc[0] == 36
    with pytest.raises(stochopt.InputError, match="several columns match"):
        read(tmp_path, content, "north")


def test_a_file_past_the_limit_is_refused(tmp_path):
    with (tmp_path / "big.csv").open("wb") as file:
        file.truncate(tables.LIMIT_MB * 1_000_000 + 1)
    with pytest.raises(stochopt.InputError, match="larger than the limit"):
        stochopt.read_flows(tmp_path / "big.csv")


@pytest.mark.parametrize(
    "content",
    [
        "time,P1\n00:00,1\n01:00,0\n",
        "p1\non\noff\n",
        "Plan\ntime;P1\n01.01.2001 01:00;0,0\n01.01.2001 00:00;1,0\n",
    ],
)
def test_schedules_as_people_write_them(content, tmp_path):
    (tmp_path / "s.csv").write_text(content)
    assert stochopt.check(bucket([1, 2]), tmp_path / "s.csv").cost == 10


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("time,P2\n00:00,1\n01:00,0\n", "no columns for pump P1"),
        ("time,P1\n00:00,1\n", "1 rows for the case's 2 steps"),
        ("time,P1\n00:00,1\n01:00,0.8\n", "line 3: pump P1 has '0.8'"),
        ("time,P1\n00:00,1\n01:00,\n", "line 3: pump P1 has ''"),
        ("time,P1\n05:00,1\n06:00,0\n", "line 2: the time is 05:00"),
    ],
)
def test_wrong_schedules_get_a_message(content, message, tmp_path):
    (tmp_path / "s.csv").write_text(content)
    with pytest.raises(stochopt.InputError, match=message):
        stochopt.check(bucket([1, 2]), tmp_path / "s.csv")


def test_a_row_of_unfamiliar_units_does_not_hide_the_header(tmp_path):
    assert_expected(read(tmp_path, CLEAN.replace("flow\n", "flow\n-,cbm\n"), "flow"))


def test_a_guessed_encoding_is_reported(tmp_path):
    found = read(tmp_path, CLEAN.replace("flow", "Приток").encode("cp1251"), "приток")
    assert "read as cp1251" in found.attrs["notes"][0]
