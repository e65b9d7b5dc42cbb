import zipfile
from datetime import datetime, time
from pathlib import Path

import numpy as np
import openpyxl
import pandas as pd
import pytest
from command import run_json
from hypothesis import given, settings, strategies as st
from networks import bucket

import stochopt
from stochopt.io.files import decode
from stochopt.io.series import read_columns
from stochopt.io.tables import cells as tables, workbooks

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
        "From,2024-06-12\nTo,2024-06-13\nRows,4\n" + CLEAN + "4 rows exported\n",
        CLEAN.replace("\n2024-06-13 00", "\nSum,1200.5\n2024-06-13 00"),
        "Date,Q\n45455.95833,1200.5\n45456,900\n45456.04167,#DIV/0!\n45456.08333,7.25\n",
        "t,q\n1718226000,1200.5\n1718229600,900\n1718233200,Bad\n1718236800,7.25\n",
        "stamp;q\n2024061223;1 200,5\n2024061300;900\n2024061301;-999\n2024061302;7,25\n",
        "t,q\n24-06-12 23:00,1200.5 m³/h\n24-06-13 00:00,900m³/h\n24-06-13 01:00,\n24-06-13 02:00,7.25 m³/h\n",
        "Tag;Zeit;Q\nMi, 12. Juni 2024;23:00;1200,5\nDo, 13. Juni 2024;00:00;900\n;01:00;\n;02:00;7,25\n",
        "t (UTC+1),q\n2024-06-12 22:00,1200.5\n2024-06-12 23:00,900\n2024-06-13 00:00,\n2024-06-13 01:00,7.25\n",
        "Date,Time,q\n20240612,2300,1200.5\n20240613,0000,900\n20240613,0100,\n20240613,0200,7.25\n",
        "Datum;Zeit;q\n45455;0,958333;1200,5\n45456;0;900\n45456;0,041667;\n45456;0,083333;7,25\n",
        CLEAN.replace("23:00", "23:00-24:00")
        .replace("02:00", "02:00-03:00")
        .replace(" 01:00", " 01:00-02:00")
        .replace(" 00:00", " 00:00-01:00"),
        "t,q\n2024-06-12 16:00-05:00,1200.5\n2024-06-12 17:00-05:00,900\n"
        "2024-06-12 18:00-05:00,\n2024-06-12 19:00-05:00,7.25\n",
        "Time zone,UTC\nt,q\n2024-06-12 21:00,1200.5\n2024-06-12 22:00,900\n2024-06-12 23:00,\n2024-06-13 00:00,7.25\n",
        "Hour ending,q\n2024-06-13 00:00,1200.5\n2024-06-13 01:00,900\n2024-06-13 02:00,\n2024-06-13 03:00,7.25\n",
        CLEAN.replace("time,flow\n", '"TIMESTAMP","Q"\n"TS","m^3/h"\n"","Avg"\n'),
    ],
)
def test_ordinary_files_read_like_a_clean_one(content, tmp_path):
    assert_expected(read(tmp_path, content))


def test_workbook(tmp_path):
    book = openpyxl.Workbook()
    book.active.append(["time", "flow"])
    for moment, flow in EXPECTED.items():
        book.active.append([datetime(*moment.timetuple()[:5]), None if pd.isna(flow) else flow])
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
        (CLEAN + "2024-06-13 02:00,8\n", "line 6: a second value .* keep one row"),
        ("t;q\n2024-06-12 00:00;1.200\n2024-06-12 01:00;900\n", "line 2: .*decimal="),
        ("t,q\n01/02/2024 00:00,1\n01/02/2024 01:00,2\n", "day_first="),
        ("t,a,b\n2024-06-12 00:00,1,2\n2024-06-12 01:00,1,2\n", "`column`: 'a', 'b'"),
        ("t,q\n2024-06-12 00:00,1,5\n2024-06-12 01:00,2,5\n", "more cells than the header"),
        (CLEAN.replace("06-12 23", "06-1x 23"), "line 2: .* is not a time"),
        (CLEAN.replace("900", "90 0"), "line 3: '90 0' is not a number"),
        (CLEAN.replace("900", '"900'), "line 3: a quote is not closed"),
        (CLEAN.replace("900", "9 l/s").replace("7.25", "7 m3/h"), "line 5: 'flow' mixes l/s and m3/h"),
        (CLEAN.replace("flow", "flow (kg/s)"), "is in kg/s.*unit=UNIT"),
        (CLEAN.replace("flow", "volume (m³)"), "is in m3.*m3/step.*unit=UNIT"),
        (CLEAN + "time,flow (l/s)\n2024-06-13 03:00,8\n", "line 6: a second header"),
        ("t,q\n01/01/2024,1\n01/02/2024,2\n01/03/2024,3\n", "day_first="),
        (
            "t,id,q\n" + "".join(f"2024-06-1{k // 2},{7 + k % 2},{k}.5\n" for k in range(4)),
            "`column`: 'id', 'q'",
        ),
        ("t,q\n2024-11-06,1\n2024-12-06,2\n13/06/2024,3\n", "swapped the day and month"),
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


def test_names_that_the_file_system_refuses(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    stochopt.save(case := bucket([1]), longest := "x" * 250 + ".toml")
    assert stochopt.load(longest) == case
    for name in ("x" * 300, "."):
        with pytest.raises(stochopt.InputError, match="cannot be written"):
            stochopt.save(case, name)
    for command in (("cases", "sewage-station"), ("bench", "quick")):
        assert "cannot be written" in run_json(*command, "--out", "x" * 300)[1]["error"]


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
    assert_expected(read(tmp_path, CLEAN.replace("flow\n", "flow\n-,cbh\n"), "flow", unit="m3/h"))


def test_a_guessed_encoding_is_reported(tmp_path):
    found = read(tmp_path, CLEAN.replace("flow", "Приток").encode("cp1251"), "приток")
    assert "read as cp1251" in found.attrs["notes"][0]


def notes(series):
    return " ".join(series.attrs["notes"])


def hourly(header, values):
    return f"time;{header}\n" + "".join(
        f"2024-06-12 {hour:02}:00;{value}\n" for hour, value in enumerate(values)
    )


def workbook(tmp_path, **sheets):
    book = openpyxl.Workbook()
    for name, rows in sheets.items():
        sheet = book.create_sheet(name)
        for row in rows:
            sheet.append(row)
    book.save(tmp_path / "f.xlsx")
    return tmp_path / "f.xlsx"


def year_of(year, *flows):
    return [["time", "flow"], *([datetime(year, 1, 1, hour), flow] for hour, flow in enumerate(flows))]


def test_the_sheet_with_the_table_is_found_and_sheets_that_follow_on_are_joined(tmp_path):
    path = workbook(tmp_path, about=[["Some words"]] * 9, late=year_of(2024, 3, 4), early=year_of(2023, 1, 2))
    found = stochopt.read_flows(path)
    assert found.tolist() == [1, 2, 3, 4]
    assert "read 'early', 'late'" in notes(found)


def test_rival_sheets_need_a_flag(tmp_path):
    path = workbook(tmp_path, North=year_of(2024, 1, 2), South=year_of(2024, 3, 4, 5))
    with pytest.raises(stochopt.InputError, match="several sheets fit; choose one with `sheet`"):
        stochopt.read_flows(path)
    with pytest.raises(stochopt.InputError, match=r"no sheet is named 'West'.*'North', 'South'"):
        stochopt.read_flows(path, sheet="West")
    assert stochopt.read_flows(path, sheet="north").tolist() == [1, 2]


@pytest.mark.parametrize("decimal", [None, ","])
def test_a_workbook_may_mix_true_numbers_with_text(decimal, tmp_path):
    rows = [[None, datetime(2024, 1, 1), time(k), flow] for k, flow in enumerate([1.234, "1.234", "2,5"])]
    path = workbook(tmp_path, flows=[[], [None, "date", "time", "flow"], *rows])
    found = stochopt.read_flows(path, decimal=decimal)
    assert found.tolist() == [1.234, 1234, 2.5]
    assert found.index.hour.tolist() == [0, 1, 2]


def test_a_workbook_s_faults_are_placed_by_its_own_rows(tmp_path):
    with pytest.raises(stochopt.InputError, match="line 5: '9OO'"):
        stochopt.read_flows(workbook(tmp_path, flows=[[], [], *year_of(2024, 1, "9OO")]))


def test_other_limits(tmp_path, monkeypatch):
    with pytest.raises(stochopt.InputError, match="limit of 5,000,000 lines"):
        read(tmp_path, "1\n" * (tables.MAX_LINES + 1))
    book = openpyxl.Workbook()
    book.active["A1"] = book.active["XFD5000"] = 1
    book.save(tmp_path / "wide.xlsx")
    with pytest.raises(stochopt.InputError, match="reaches the cell XFD5000"):
        stochopt.read_flows(tmp_path / "wide.xlsx")
    monkeypatch.setattr(workbooks, "UNPACKED_LIMIT_MB", 1)
    with zipfile.ZipFile(tmp_path / "big.xlsx", "w", zipfile.ZIP_DEFLATED) as archive:
        archive.writestr("xl/worksheets/sheet1.xml", " " * 1_000_001)
    with pytest.raises(stochopt.InputError, match="unpacks to more than the limit"):
        stochopt.read_flows(tmp_path / "big.xlsx")


@pytest.mark.parametrize(
    ("header", "m3h"),
    [
        ("Q [l s-1]", 3.6),
        ("flow_lps", 3.6),
        ("flow_m3s", 3600),
        ("Flow, litres per second", 3.6),
        ("Tilløb m³/t", 1),
        ("Q (ML/day)", 1000 / 24),
        ("Q (1000 m³/d)", 1000 / 24),
        ("Расход, л/сек", 3.6),
        ("Q (MGD)", 157.725),
    ],
)
def test_units_of_flow(header, m3h, tmp_path):
    found = read(tmp_path, hourly(header, [1, 1]))
    assert (found.iloc[0], notes(found)) == (pytest.approx(m3h, rel=1e-5), "")


def test_volumes_in_each_step(tmp_path):
    content = "t,pumped (m3)\n2024-06-12 00:00,10\n2024-06-12 00:15,20\n"
    assert read(tmp_path, content, unit="m3/step").tolist() == [40, 80]


@pytest.mark.parametrize(
    ("header", "values", "per_kwh", "guessed"),
    [
        ("PriceEUR", ["(12.5)", "80", "95.5-"], [-0.0125, 0.08, -0.0955], True),
        ("price_dkk", [2.5, 4.5], [2.5, 4.5], True),
        ("price_dkk", [250, 450], [0.25, 0.45], True),
        ("price", [0.08, 0.31], [0.08, 0.31], True),
        ("price", ["£0.08", "£0.31"], [0.08, 0.31], True),
        ("EURperMWh", [0.1, 0.3], [0.0001, 0.0003], False),
        ("Pris (øre)", [80, 95], [0.8, 0.95], False),
        ("Price per kWh in euro cents", [8, 31], [0.08, 0.31], False),
        ("price_ct_kwh", [8, 31], [0.08, 0.31], False),
        ("Ціна, грн/МВт·год", [4000, 6900], [4, 6.9], False),
    ],
)
def test_units_of_price(header, values, per_kwh, guessed, tmp_path):
    (tmp_path / "p.csv").write_text(hourly(header, values), "utf-8")
    found = stochopt.read_prices(tmp_path / "p.csv")
    assert found.tolist() == pytest.approx(per_kwh)
    assert ("names no unit" in notes(found)) == guessed


@pytest.mark.parametrize(("header", "values"), [("price", [25, 31]), ("price EUR", [1.5, 2.5])])
def test_prices_whose_size_does_not_show_their_unit(header, values, tmp_path):
    (tmp_path / "p.csv").write_text(hourly(header, values))
    with pytest.raises(stochopt.InputError, match=r"names no unit.*unit=MWh"):
        stochopt.read_prices(tmp_path / "p.csv")
    assert stochopt.read_prices(tmp_path / "p.csv", unit="MWh").iloc[0] == values[0] / 1000


def test_numbered_zones(tmp_path):
    content = "t,id,q\n" + "".join(f"2024-06-1{k // 2},{7 + k % 2},{k}.5\n" for k in range(4))
    with pytest.raises(stochopt.InputError, match="`zone`, such as 'id=7'"):
        read(tmp_path, content, "q")
    assert read(tmp_path, content, "q", zone="id=8").tolist() == [1.5, 3.5]


def test_labels_that_do_not_name_different_series(tmp_path):
    content = hourly("station;q", ["old name;1", "new name;2"])
    with pytest.raises(stochopt.InputError, match="`zone` all"):
        read(tmp_path, content)
    assert read(tmp_path, content, zone="all").tolist() == [1, 2]


def test_irregular_samples_in_the_repeated_hour(tmp_path):
    clocks = ["01:50", "02:10", "02:40", "02:05", "02:45", "03:01"]
    found = read(tmp_path, "t,q\n" + "".join(f"2024-10-27 {clock},{k}\n" for k, clock in enumerate(clocks)))
    assert found.tolist() == list(range(6))
    assert (found.index.diff()[1:].total_seconds() / 60).tolist() == [20, 30, 25, 40, 16]


def test_whatever_is_dropped_is_reported(tmp_path):
    rows = ["01:00,1", "01:00,1", "02:00,2", "03:00,n/a", "04:00,4"]
    found = read(tmp_path, "Title\nt,q\n" + "".join(f"2024-03-31 {row}\n" for row in rows) + "Total,8\n")
    assert found.dropna().tolist() == [1, 4]
    for words in (
        "above line 2",
        "only repeat",
        "clocks skip",
        "marked 'n/a'",
        "on line 8",
        "m3/h is assumed",
    ):
        assert words in notes(found)


def test_several_columns_under_merged_headers(tmp_path):
    (tmp_path / "f.csv").write_text(";North;;South;\n" + hourly("rain;wind;rain;wind;by", ["1;2;3;4;me"] * 2))
    assert read_columns(tmp_path / "f.csv", ["south wind", "north rain"]).iloc[0].tolist() == [4, 1]
    assert read_columns(tmp_path / "f.csv").iloc[0].tolist() == [1, 2, 3, 4]


@pytest.mark.parametrize(
    ("encoding", "name"),
    [
        ("cp1252", "Größe Süd"),
        ("cp1251", "Насосная станция"),
        ("gbk", "污水泵站"),
        ("cp932", "ポンプ場"),
        ("cp949", "서울특별시 중랑구 하수 처리장 유입"),
    ],
)
def test_code_pages(encoding, name, tmp_path):
    assert read(tmp_path, CLEAN.replace("flow", name).encode(encoding)).name == name
    stochopt.save(bucket([1, 2]).changed(name=name), tmp_path / "c.toml")
    (tmp_path / "c.toml").write_bytes((tmp_path / "c.toml").read_text("utf-8").encode(encoding))
    with pytest.warns(UserWarning, match="not UTF-8"):
        assert stochopt.load(tmp_path / "c.toml").name == name


@pytest.mark.parametrize(("encoding", "name"), [("gbk", "北京"), ("cp1250", "Przepływ ścieków")])
def test_a_code_page_that_is_named_is_taken(encoding, name, tmp_path):
    assert read(tmp_path, CLEAN.replace("flow", name).encode(encoding), encoding=encoding).name == name
    assert read(tmp_path, CLEAN.replace("flow", name).encode(), encoding=encoding).name == name


@pytest.mark.parametrize("first", ["Time", "Zeit", "Fecha", "Größe", "Elevatória São João"])
@pytest.mark.parametrize("unit", ["m³/h", "£/MWh", "€/MWh", "°C", "m³/h,m³/h,m³/h", "Débit (m³/h)"])
def test_western_units_are_never_taken_for_another_alphabet(first, unit):
    text = f"{first};{unit}\n2024-01-01 00:00;£45\n"
    assert decode(text.encode("cp1252"), Path("a.csv")) == (text, "cp1252")


@settings(max_examples=60, derandomize=True, deadline=None)
@given(
    values=st.lists(st.integers(0, 10**8), min_size=2, max_size=20),
    minutes=st.sampled_from([5, 15, 60, 1440]),
    form=st.sampled_from(["%Y-%m-%dT%H:%M:%S", "%d.%m.%y %H:%M", "%m/%d/%Y %I:%M %p", "%a %d %B %Y, %H:%M"]),
    delimiter=st.sampled_from(",;\t|"),
    marks=st.sampled_from([",.", ".,", " ,", "'."]),
    order=st.sampled_from([1, -1]),
    encoding=st.sampled_from(["utf-8-sig", "utf-16", "utf-16-be", "cp1252"]),
)
def test_any_mix_of_conventions(values, minutes, form, delimiter, marks, order, encoding, tmp_path_factory):
    times = pd.date_range("2024-06-28 22:00", periods=len(values), freq=f"{minutes}min", tz="Europe/Berlin")
    flows = [f"{value / 100:,.2f}".translate(str.maketrans(",.", marks)) for value in values]
    table = pd.DataFrame({"Zeit": times.strftime(form), "Zufluß (m³/h)": flows})[::order]
    found = read(tmp_path_factory.mktemp("mix"), table.to_csv(sep=delimiter, index=False).encode(encoding))
    assert list(found.index) == list(times)
    assert found.to_numpy() == pytest.approx(np.array(values) / 100)


def test_the_flags_reach_the_reader(tmp_path):
    rows = [
        [datetime(2024, 1, 1, hour), zone, price] for hour in (0, 1) for zone, price in (("A", 50), ("B", 80))
    ]
    table = [["time", "area", "EUR"], *rows]
    stochopt.save(bucket([1, 2]), tmp_path / "c.toml")
    (tmp_path / "s.csv").write_text("P1\n1\n0\n")
    command = ["check", tmp_path / "c.toml", tmp_path / "s.csv", "--start", "2024-01-01"]
    command += ["--prices", workbook(tmp_path, first=table, second=table), "--price-sheet", "second"]
    assert "--price-zone" in run_json(*command)[1]["error"]
    assert run_json(*command, "--price-zone", "B")[1]["cost"] == pytest.approx(10 * 0.08)
