"""Exports of meters, historians and markets: each layout gives the right values, however it is saved."""

import csv
import io
import json
import re

import holidays
import numpy as np
import openpyxl
import pandas as pd
import pytest
from command import run, run_json
from places import TESTS

import stochopt

FAULTS = TESTS / "faults/tables"
CHICAGO = {"timezone": "America/Chicago"}


@pytest.fixture
def saved(tmp_path):
    def save(lines):
        (tmp_path / "f.csv").write_text(lines if isinstance(lines, str) else "\n".join(lines), "utf-8")
        return tmp_path / "f.csv"

    return save


def assert_series(found, start, step, values):
    assert list(found.index) == list(pd.date_range(start, periods=len(values), freq=step))
    assert found.tolist() == pytest.approx(list(values), nan_ok=True)


def notes(found):
    return " ".join(found.attrs["notes"])


def save_as_text(delimiter, decimal, encoding, newline):
    def save(rows, path):
        out = io.StringIO()
        marked = [
            [c.replace(".", decimal) if re.fullmatch(r"\d+\.\d+", c) else c for c in row] for row in rows
        ]
        csv.writer(out, delimiter=delimiter, lineterminator=newline).writerows(marked)
        path.write_bytes(out.getvalue().encode(encoding))

    return save


def save_as_workbook(rows, path):
    book = openpyxl.Workbook()
    for row in rows:
        book.active.append([float(cell) if re.fullmatch(r"[\d]+(\.\d+)?", cell) else cell for cell in row])
    book.save(path)


CFS_M3H = 3600 * 0.3048**3
QUARTERS = [(10 * hour + quarter) / 1000 for hour in range(1, 25) for quarter in range(1, 5)]
RIGHT = {
    "unit-row-per-15min.csv": (stochopt.read_flows, {}, "2024-01-01 00:00Z", "15min", [1000, 1040, 960]),
    "quality-code.csv": (stochopt.read_flows, {}, "2024-01-01 00:00Z", "h", [100, np.nan, 110, 105]),
    "gauge.rdb": (
        stochopt.read_flows,
        {"column": "1_00060"},
        "2024-06-12 00:00-04:00",
        "h",
        CFS_M3H * np.arange(10, 13),
    ),
    "settlementdate.csv": (
        stochopt.read_prices,
        {"column": "RRP", "unit": "MWh", "timezone": "Australia/Brisbane"},
        "2025-01-06 00:00+10:00",
        "30min",
        [0.05, 0.06, 0.07],
    ),
    "hour-ending-spring.csv": (
        stochopt.read_prices,
        CHICAGO,
        "2025-03-09 00:00-06:00",
        "h",
        [0.01, 0.02, 0.04, 0.05, 0.06],
    ),
    "hour-ending-autumn.csv": (
        stochopt.read_prices,
        CHICAGO,
        "2025-11-02 00:00-05:00",
        "h",
        [0.01, 0.02, 0.025, 0.03, 0.04],
    ),
    "hour-and-interval.csv": (
        stochopt.read_prices,
        {"column": "Price"},
        "2025-01-06 00:00Z",
        "15min",
        QUARTERS,
    ),
    "day-by-hour.csv": (
        stochopt.read_prices,
        {"unit": "MWh"},
        "2025-01-13 00:00Z",
        "h",
        np.tile(np.arange(31, 55) / 10, 3),
    ),
    "cents-headed-eur.csv": (stochopt.read_prices, {}, "2024-01-01 00:00Z", "h", [8.5, 21, 44.2]),
}


@pytest.mark.parametrize(
    "save",
    [
        None,
        save_as_text(";", ",", "cp1252", "\r\n"),
        save_as_text("\t", ".", "utf-16", "\r\n"),
        save_as_workbook,
    ],
)
@pytest.mark.parametrize("name", RIGHT)
def test_real_exports_give_the_right_values(name, save, tmp_path):
    read, keys, *right = RIGHT[name]
    path = FAULTS / name
    if save:
        text = path.read_text("utf-8")
        delimiter = next(sign for sign in "\t;," if sign in text.splitlines()[-1])
        save(list(csv.reader(text.splitlines(), delimiter=delimiter)), path := tmp_path / "again")
    found = read(path, **keys)
    assert_series(found, *right)
    assert ("implausible" in notes(found)) == (name == "cents-headed-eur.csv")


def test_a_running_total_is_forecast_as_a_flow():
    code, found = run_json("forecast", FAULTS / "totaliser.csv", "--model", "profile")
    assert (code, np.mean(found["mean"])) == (0, pytest.approx(80, abs=1))


def test_another_clock_is_named_and_a_given_flag_is_not_advised(saved):
    with pytest.raises(stochopt.InputError, match="keep Central European time; write CET") as refusal:
        stochopt.read_prices(FAULTS / "other-clock.csv", timezone="Europe/Helsinki")
    assert "`timezone`" not in str(refusal.value)
    advised = saved((FAULTS / "other-clock.csv").read_text().replace("Hours", "Hours CET"))
    found = stochopt.read_prices(advised, timezone="Europe/Helsinki")
    assert_series(found, "2019-10-27 00:00+02:00", "h", np.arange(30, 36) / 1000)


def test_the_days_before_the_start_are_counted():
    assert run("forecast", FAULTS / "sixteen-days.csv", "--start", "2024-01-08")[0] == 0
    assert (
        "has 4 days of values before the start"
        in run("forecast", FAULTS / "sixteen-days.csv", "--start", "2024-01-05")[2]
    )


def test_a_stray_cell_is_refused_before_the_library_sees_it():
    code, _, err = run("forecast", FAULTS / "stray_cell.xlsx")
    assert (code, "reaches the cell XFD30050" in err) == (2, True)


def test_every_region_has_its_holidays():
    for country, regions in holidays.list_supported_countries(include_aliases=False).items():
        for region in [name for name in regions if not name.isupper()][:2]:
            found = stochopt.ForecastSettings(holidays=f"{country}-{region}".lower()).list_holidays(
                range(2024, 2025)
            )
            assert found == set(holidays.country_holidays(country, region, years=2024))


def hourly(header, cells, step="h"):
    times = pd.date_range("2024-01-01", periods=len(cells), freq=step)
    return [f"Time,{header}", *(f"{time},{cell}" for time, cell in zip(times, cells, strict=True))]


FLOW = 80 + 20 * np.sin(np.arange(72) / 4).round(1)
TOTAL = np.r_[0, FLOW.cumsum()]


def with_gaps(*rows):
    return np.where(np.isin(np.arange(72), rows), np.nan, FLOW)


@pytest.mark.parametrize(
    ("header", "readings", "flows"),
    [
        ("Volume (m3)", 500 + TOTAL, FLOW),
        ("Zählerstand [l]", 1000 * TOTAL, FLOW),
        ("Totaliser", (97_000 + TOTAL) % 100_000, FLOW),
        ("Counter", (63_000 + TOTAL) % 2**16, FLOW),
        ("Totalizer", np.r_[40_000 + TOTAL[:30], TOTAL[30:] - TOTAL[30]], with_gaps(29)),
        ("Totaliser", np.where(np.isin(np.arange(73), [9, 10]), 0, 500 + TOTAL), with_gaps(8, 9, 10)),
        ("Totaliser", np.where(np.arange(73) == 9, 99_999, 500 + TOTAL), with_gaps(8, 9)),
        ("Cumulative flow (m3)", np.r_[0, FLOW.reshape(3, 24).cumsum(axis=1).ravel()], FLOW),
    ],
    ids=["shape", "litres", "digits", "bits", "reset", "dropout", "spike", "daily"],
)
def test_running_totals(header, readings, flows, saved):
    found = stochopt.read_flows(saved(hourly(header, readings.round(3))))
    assert_series(found, "2024-01-01 00:00Z", "h", flows)
    assert "running total" in notes(found)


def test_a_total_that_only_its_shape_shows_needs_a_word(saved):
    path = saved(hourly("FT101", TOTAL.round(3)))
    with pytest.raises(stochopt.InputError, match="running total; settle it with unit='m3 total'"):
        stochopt.read_flows(path)
    assert stochopt.read_flows(path, unit="m3 total").tolist() == pytest.approx(FLOW)
    assert stochopt.read_flows(path, unit="m3/h").tolist() == pytest.approx(TOTAL)
    assert stochopt.read_flows(saved(hourly("FT101", 100 + np.arange(72) % 24))).iloc[30] == 106


@pytest.mark.parametrize(
    ("header", "m3h"),
    [
        ("Consumption (m3)", 1000),
        ("Inflow [litres per 15 minutes]", 1),
        ("Q (m3/interval)", 1000),
        ("Q (kL/d)", 250 / 24),
        ("Q (m3/2h)", 125),
        ("Q (1000 m3/h)", 250_000),
        ("Q (imperial gallons per minute)", 250 * 60 * 0.00454609),
        ("Q (acre-feet/day)", 250 * 1233.48184 / 24),
        ("Q (measured)", 250),
        ("Q (Main Street)", 250),
    ],
)
def test_volumes_and_rates(header, m3h, saved):
    assert stochopt.read_flows(saved(hourly(header, [250, 260, 240], "15min"))).iloc[0] == pytest.approx(m3h)


def test_volumes_follow_a_change_of_step(saved):
    times = [
        *pd.date_range("2024-01-01", periods=6, freq="h"),
        *pd.date_range("2024-01-01 06:00", periods=6, freq="15min"),
    ]
    lines = ["Time,Usage (m3)", *(f"{time},{40 if k < 6 else 10}" for k, time in enumerate(times))]
    assert stochopt.read_flows(saved(lines)).tolist() == [40] * 12


@pytest.mark.parametrize(
    ("header", "named"),
    [
        ("Q (barrels)", "barrels"),
        ("Q [tcmd]", "tcmd"),
        ("Q (100 m3/h)", "100 m3/h"),
        ("Q (l/s x 10)", "l/s x 10"),
        ("Q (million m3/d)", "million m3/d"),
        ("Q\n,furlongs", "furlongs"),
        ("Stored (m3)", "m3"),
    ],
)
def test_a_unit_that_is_not_understood_is_named(header, named, saved):
    with pytest.raises(stochopt.InputError, match=f"is in {re.escape(named)}"):
        stochopt.read_flows(saved(hourly(header, [250, 260, 240])))


@pytest.mark.parametrize("unit", ["EUR/GJ", "p/therm", "EUR/100 kWh", "kEUR/MWh", "EUR/MW"])
def test_a_price_of_something_else_is_refused(unit, saved):
    with pytest.raises(stochopt.InputError, match=f"is in {unit}"):
        stochopt.read_prices(saved(hourly(f"Price ({unit})", [25, 26, 24])))


@pytest.mark.parametrize(
    ("read", "header", "values", "doubted"),
    [
        (stochopt.read_prices, "Price (EUR/MWh)", [0.08, 0.21, 0.1], True),
        (stochopt.read_prices, "Price (EUR/MWh)", [80, 4000, -10], False),
        (stochopt.read_prices, "Price (JPY/kWh)", [12, 25, 30], False),
        (stochopt.read_flows, "Q (m3/s)", [900, 1000, 950], True),
        (stochopt.read_flows, "Q (m3/h)", [*FLOW, 65_535], True),
        (stochopt.read_flows, "Q (m3/h)", [*FLOW, 900], False),
    ],
)
def test_implausible_sizes_are_kept_with_a_warning(read, header, values, doubted, saved):
    assert ("implausible" in notes(read(saved(hourly(header, values))))) == doubted


@pytest.mark.parametrize(
    ("header", "marks"),
    [
        ("Quality", [192, 24, 216, 64]),
        ("StatusCode", [0, 0x80000000, 0, 0x40000000]),
        ("Status", ["0x00000000", "0x80320000", "0x0", "0x0"]),
        ("Data quality", ["Good", "Comm Failure", "OK", "Suspect"]),
    ],
)
def test_quality_marks(header, marks, saved):
    found = stochopt.read_flows(saved(hourly(f"Q,{header}", [f"5,{mark}" for mark in marks])))
    assert found.isna().tolist() == [False, True, False, False]


def test_unknown_quality_marks_are_refused_with_advice_that_works(saved):
    path = saved(hourly("Tag,Q,Quality", ["A,5,0", "A,6,1", "A,7,0", "B,8,0"]))
    with pytest.raises(stochopt.InputError, match=r"holds '0', '1'.*'A\+Quality=0'.*'A\+all'"):
        stochopt.read_flows(path, zone="A")
    assert stochopt.read_flows(path, zone="A+Quality=0").tolist() == [5, 7]
    assert stochopt.read_flows(path, zone="A+all").tolist() == [5, 6, 7]
    assert stochopt.read_flows(saved(hourly("Q,Pump status", ["5,0", "6,1"])), "Q").tolist() == [5, 6]


def test_a_comment_gives_its_own_column_a_unit(saved):
    lines = ['# "Made, up', "# 1 00060 Discharge, cubic feet per second", "# 2 00065 Gage height, feet"]
    path = saved(
        [*lines, "datetime\ttz_cd\t1_00060\t2_00065", "20d\t6s\t14n\t14n", "2024-01-12 00:00\tCST\t10\t3"]
    )
    assert_series(stochopt.read_flows(path, "1_00060"), "2024-01-12 00:00-06:00", "h", [10 * CFS_M3H])
    with pytest.raises(stochopt.InputError, match="is in feet"):
        stochopt.read_flows(path, "2_00065")


def list_starts(day, minutes, zone="Europe/Berlin"):
    """Of three days about that one."""
    first = pd.Timestamp(day) - pd.Timedelta(days=1)
    edges = [(first + pd.Timedelta(days=k)).tz_localize(zone) for k in (0, 3)]
    return pd.date_range(*edges, freq=f"{minutes}min", inclusive="left")


def count_through(start, minutes):
    return int((start - start.normalize()).total_seconds() // (60 * minutes)) + 1


def end_by_label(start, minutes):
    end = start.hour * 60 + start.minute + minutes
    return f"{end // 60:02}:{end % 60:02}"


def end_by_clock(start, minutes):
    return f"{start + pd.Timedelta(minutes=minutes):%Y-%m-%d %H:%M}"


LAYOUTS = {
    "Date,Settlement Period": (30, lambda t, m: f"{t:%d.%m.%Y},{count_through(t, m)}"),
    "Date,PTU": (15, lambda t, m: f"{t:%F},{count_through(t, m)}"),
    "Date,Interval": (5, lambda t, m: f"{t:%F},{count_through(t, m) - 1}"),
    "Fecha,Hora": (15, lambda t, m: f"{t:%F},{count_through(t, m)}"),
    "Date,Hour": (60, lambda t, m: f"{t:%F},{count_through(t, m)}"),
    "Date,HE": (60, lambda t, m: f"{t:%F},{t.hour + 1:02}{'X' * t.fold}"),
    "Date,Hour Ending": (
        60,
        lambda t, m: (
            f"{t:%F},{(t + pd.Timedelta(hours=1)).hour or 24}" if t.month < 6 else f"{t:%F},{t.hour + 1}"
        ),
    ),
    "Date,OPR_HR": (60, lambda t, m: f"{t:%F},{25 if t.fold else t.hour + 1}"),
    "Date,DeliveryHour,DeliveryInterval,DSTFlag": (
        15,
        lambda t, m: f"{t:%F},{t.hour + 1},{t.minute // m + 1},{'NY'[t.fold]}",
    ),
    "Date,HourEnding": (15, lambda t, m: f"{t:%F},{end_by_label(t, m)}"),
    "Date,Time": (30, lambda t, m: f"{t:%F},{end_by_label(t, m)}"),
    "IntervalEnd": (15, end_by_clock),
    "Times are the end of each interval\nTime": (60, end_by_clock),
    "Year,Month,Day,Hour,Minute": (10, lambda t, m: f"{t.year},{t.month},{t.day},{t.hour},{t.minute}"),
    "YYYY,MM,DD,hh,mm": (30, lambda t, m: f"{t:%Y,%m,%d,%H,%M}"),
    "Tag,Monat,Jahr,Stunde": (60, lambda t, m: f"{t.day},{t.month},{t.year},{count_through(t, m)}"),
    "YEAR,DOY,HR": (60, lambda t, m: f"{t.year},{t.day_of_year},{t.hour}"),
    "Year,m,d,Time,Time zone": (60, lambda t, m: f"{t.tz_convert('UTC'):%Y,%m,%d,%H:%M},UTC"),
    "Time (America/New_York)": (60, lambda t, m: f"{t.tz_convert('America/New_York'):%F %R}"),
}


@pytest.mark.parametrize("day", ["2024-01-15", "2024-03-31", "2024-10-27"])
@pytest.mark.parametrize("header", LAYOUTS)
def test_every_way_to_give_a_time_also_when_the_clocks_change(header, day, saved):
    minutes, write = LAYOUTS[header]
    starts = list_starts(day, minutes)
    values = np.arange(len(starts)) % 7 + 1
    lines = [
        f"{header},Q (m3/h)",
        *(f"{write(start, minutes)},{value}" for start, value in zip(starts, values, strict=True)),
    ]
    assert_series(
        stochopt.read_flows(saved(lines), timezone="Europe/Berlin"), starts[0], f"{minutes}min", values
    )


@pytest.mark.parametrize("day", ["2024-03-31", "2024-10-27"])
@pytest.mark.parametrize(
    ("minutes", "headers", "name"),
    [
        (60, [f"H{k}" for k in range(1, 26)], lambda t: f"H{count_through(t, 60)}"),
        (30, [str(k) for k in range(1, 51)], lambda t: str(count_through(t, 30))),
        (
            60,
            [f"Hour {k}" for k in (1, 2, "3", "3B", *range(4, 25))],
            lambda t: f"Hour {t.hour + 1}{'B' * t.fold}",
        ),
    ],
)
def test_a_row_a_day(minutes, headers, name, day, saved):
    starts = list_starts(day, minutes)
    values = np.arange(len(starts)) % 7 + 20
    days = {}
    for start, value in zip(starts, values, strict=True):
        days.setdefault(f"{start:%F}", {})[name(start)] = str(value)
    rows = [
        ",".join([date, *(own.get(header, "") for header in headers), "23"]) for date, own in days.items()
    ]
    path = saved(["Prices in EUR/MWh", ",".join(["", *headers, "Average"]), *rows])
    assert_series(
        stochopt.read_prices(path, timezone="Europe/Berlin"), starts[0], f"{minutes}min", values / 1000
    )
    assert len(stochopt.read_columns(path, [headers[0]])) == 3


def test_periods_may_change_their_length_and_the_last_day_may_be_short(saved):
    counts = {"2025-09-29": 24, "2025-09-30": 24, "2025-10-01": 96, "2025-10-02": 48}
    lines = [f"{day},{k + 1},1" for day, count in counts.items() for k in range(count)]
    found = stochopt.read_prices(saved(["Date,Period,EUR/kWh", *lines]))
    assert [f"{time:%d %R}" for time in found.index[[47, 49, -1]]] == ["30 23:00", "01 00:15", "02 11:45"]


def test_numbers_that_may_be_periods_are_not_offered_as_series(saved):
    lines = [f"2024-01-01 {hour:02}:00,{part},{hour + part}" for hour in range(9) for part in range(1, 5)]
    with pytest.raises(stochopt.InputError, match="head the column Period") as refusal:
        stochopt.read_flows(saved(["Time,Nr,Q", *lines]), "Q")
    assert "zone" not in str(refusal.value)
    found = stochopt.read_flows(
        saved(["Date,Hour,Period,Q", *(line.replace(" ", ",") for line in lines)]), "Q"
    )
    assert (len(found), f"{found.index[5]:%R}") == (36, "01:15")


def test_a_flag_says_which_end_a_time_marks(saved, tmp_path):
    path = saved(hourly("Price (EUR/MWh)", np.arange(1, 27)))
    assert stochopt.read_prices(path, stamps="end")["2024-01-01 00:00"] == 0.002
    flags = (
        "--start",
        "2024-01-01",
        "--prices",
        path,
        "--price-stamps",
        "end",
        "--risk",
        "none",
        "--out",
        tmp_path / "o",
    )
    assert run("solve", "district-tank", *flags)[0] == 0
    assert pd.read_csv(tmp_path / "o/steps.csv")["price_per_kwh"][0] == 0.002


def test_a_zone_in_the_header_is_used_or_refused(saved):
    lines = hourly("Q", [1, 2])
    assert stochopt.read_flows(saved(["Time (PST),Q", *lines[1:]])).index[0].hour == 8
    with pytest.raises(stochopt.InputError, match="its times are in IST"):
        stochopt.read_flows(saved(["Time (IST),Q", *lines[1:]]))
    assert (
        stochopt.read_flows(saved(["Time (IST),Q", *lines[1:]]), timezone="Asia/Kolkata").index[0].hour == 0
    )


def test_inspect_shows_how_a_table_was_read(saved, tmp_path):
    lines = hourly(
        "=Q (l/s),Price (EUR/MWh),Rain (mm)", ["10,50,0", ",60,0", "30,70,1", "1,1,1", "20,80,0", "20,90,0"]
    )
    path = saved(lines[:4] + lines[5:])
    code, out, _ = run("inspect", path, "--timezone", "Europe/Rome", "--out", tmp_path / "o")
    assert code == 0
    assert "Gap in '=Q (l/s)' from 2024-01-01 01:00 to 2024-01-01 02:00" in out
    found = json.loads((tmp_path / "o/table.json").read_text())
    assert (found["step_s"], found["end"]) == (3600, "2024-01-01T05:00:00+01:00")
    assert [(c["read_as"], c["unit"], c["gaps"], c["max"]) for c in found["columns"]] == [
        ("flow", "m3/h", 2, 108),
        ("price", "EUR per kWh", 1, pytest.approx(0.09)),
        ("as it stands", "mm", 1, 1),
    ]
    assert stochopt.read_flows(tmp_path / "o/table.csv", "'=Q").max() == 108
    assert (tmp_path / "o/table.png").stat().st_size > 10_000


def test_a_row_of_totals_does_not_hide_the_hours(tmp_path):
    original = TESTS / "faults/tables/hour-and-interval.csv"
    (path := tmp_path / "prices.csv").write_text(original.read_text() + "Total,1200,240,12240\n")
    assert stochopt.read_prices(path, "Price").equals(stochopt.read_prices(original, "Price"))


def test_hours_that_a_spreadsheet_saved_as_decimals_head_a_day(tmp_path):
    hours = range(1, 25)
    rows = [f"2025-01-{day}," + ",".join(str(hour) for hour in hours) for day in (13, 14)]
    (path := tmp_path / "prices.csv").write_text(
        "\n".join(["Date," + ",".join(f"{h}.0" for h in hours), *rows])
    )
    assert stochopt.read_prices(path, unit="kWh").tolist() == [*hours, *hours]


def test_a_tariffs_windows_are_read_in_any_spelling_or_refused(tmp_path):
    (path := tmp_path / "tariff.csv").write_text("Type,Month Start,monthEnd,Charge\ndemand,6,8,14\n")
    assert stochopt.read_tariff(path).demand_charges[0].months == (6, 7, 8)
    path.write_text("Type,First month,Last month,Charge\ndemand,6,8,14\n")
    with pytest.raises(stochopt.InputError, match="'First month' is not understood"):
        stochopt.read_tariff(path)
