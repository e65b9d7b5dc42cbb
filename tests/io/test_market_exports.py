"""Files laid out as markets, historians and spreadsheets write them, and the public series as published."""

import csv
from datetime import UTC, datetime, timedelta
from zoneinfo import ZoneInfo

import numpy as np
import pandas as pd
import pytest

import stochopt
from stochopt.io.series import read_columns

BERLIN = ZoneInfo("Europe/Berlin")
HOUR = timedelta(hours=1)


def days_round(day, step):
    """The steps of three local days, in UTC."""
    first, last = ((day + timedelta(days=shift)).replace(tzinfo=BERLIN).astimezone(UTC) for shift in (-1, 2))
    return [first + k * step for k in range((last - first) // step)]


def comma(number):
    return f"{number:.2f}".replace(".", ",")


def local(time, form):
    return time.astimezone(BERLIN).strftime(form)


def entsoe(rows, step):
    form = "%d.%m.%Y %H:%M"
    yield '"MTU (CET/CEST)","Day-ahead Price [EUR/MWh]","Currency","BZN|DE-LU"'
    for time, price in rows:
        yield f'"{local(time, form)} - {local(time + step, form)}","{price}","EUR"'


def entsoe_with_sequences(rows, step):
    form = "%d/%m/%Y %H:%M:%S (%Z)"
    yield '"MTU (CET/CEST)","Area","Sequence","Day-ahead Price (EUR/MWh)","Intraday Price (EUR/MWh)"'
    for time, price in rows:
        for sequence in (1, 2):
            interval = f"{local(time, form)} - {local(time + step, form)}"
            yield f'"{interval}","BZN|DE-LU","Sequence {sequence}","{price * sequence}",""'


def nord_pool(rows, step):
    form = "%d.%m.%Y %H:%M:%S"
    yield "Delivery Start (CET);Delivery End (CET);SE3 Price (EUR);SE4 Price (EUR)"
    for time, price in rows:
        yield f"{local(time, form)};{local(time + step, form)};{price};1.5"


def nord_pool_by_hours(rows, step):
    yield from ["Elspot Prices in EUR/MWh;;;", "Data was last updated 31-12-2024;;;", ";Hours;SYS;Tromsø"]
    for time, price in rows:
        yield f"{local(time, '%d-%m-%Y;%H')}\u00a0-\u00a0{local(time + step, '%H')};1,5;{comma(price)}"


def smard_in_english(rows, step):
    form = "%b %d, %Y %I:%M %p"
    yield "\ufeffStart date;End date;Germany/Luxembourg [€/MWh] Original resolutions;DE/AT/LU [€/MWh]"
    for time, price in rows:
        yield f"{local(time, form)};{local(time + step, form)};{price:,.2f};-"


def smard_with_clock_columns(rows, step):
    yield "Datum;Anfang;Ende;Deutschland/Luxemburg [€/MWh]"
    for time, price in rows:
        yield f"{local(time, '%d.%m.%Y;%H:%M')};{local(time + step, '%H:%M')};{comma(price)}"


def energinet(rows, step):
    form = "%Y-%m-%dT%H:%M:%S"
    yield "TimeDK;TimeUTC;PriceArea;DayAheadPriceEUR;DayAheadPriceDKK"
    for time, price in rows[::-1]:
        for area, value in (("DK1", price + 1), ("DK2", price)):
            yield f"{local(time, form)};{time:{form}};{area};{comma(value)};{comma(7.5 * value)}"


def zones_on_the_wall_clock(rows, step):
    yield "time,region,price_eur_per_mwh"
    for time, price in rows[::-1]:
        yield from (
            f"{local(time, '%Y-%m-%d %H:%M')},{name},{price + k}" for k, name in enumerate(["N", "S"])
        )


def numbered_hours(rows, step):
    yield "Data;Ora;PUN (€/MWh)"
    for time, price in rows:
        midnight = time.astimezone(BERLIN).replace(hour=0, fold=0).astimezone(UTC)
        yield f"{local(time, '%d/%m/%Y')};{(time - midnight) // HOUR + 1};{comma(price)}"


def retailer(rows, step):
    form = "%Y-%m-%dT%H:%M:%S%z"
    yield "Consumption (kWh), Unit rate (ct/kWh), End, Start"
    for time, price in rows:
        yield f"0.5, {price / 10}, {local(time + step, form)}, {local(time, form)}"


def unix_milliseconds(rows, step):
    yield "start_timestamp,marketprice,unit"
    yield from (f"{time.timestamp() * 1000:.0f},{price},Eur/MWh" for time, price in rows)


def saved_again_by_a_spreadsheet(rows, step):
    yield '"Zeit;Preis"'
    yield from (f'"{local(time, "%d.%m.%y %H:%M")};{comma(price)} €/MWh"' for time, price in rows)


@pytest.mark.parametrize("day", [datetime(2024, 3, 31), datetime(2024, 10, 27)], ids=["23 hours", "25 hours"])
@pytest.mark.parametrize(
    ("export", "minutes", "keys"),
    [
        (entsoe, 60, {}),
        (entsoe, 15, {"timezone": "UTC"}),
        (entsoe_with_sequences, 15, {"zone": "Sequence 1"}),
        (entsoe_with_sequences, 60, {"zone": "DE-LU + Sequence 1", "column": "day-ahead"}),
        (nord_pool, 15, {"column": "SE3", "timezone": "Europe/Helsinki"}),
        (nord_pool_by_hours, 60, {"column": "tromsø"}),
        (smard_in_english, 60, {}),
        (smard_with_clock_columns, 15, {}),
        (energinet, 15, {"column": "EUR", "zone": "dk2"}),
        (zones_on_the_wall_clock, 15, {"zone": "region=N"}),
        (numbered_hours, 60, {}),
        (retailer, 30, {"column": "rate"}),
        (unix_milliseconds, 60, {}),
        (saved_again_by_a_spreadsheet, 60, {}),
    ],
)
def test_price_exports_across_a_change_of_the_clocks(export, minutes, keys, day, tmp_path):
    step = timedelta(minutes=minutes)
    times = days_round(day, step)
    per_mwh = np.random.default_rng(0).uniform(-50, 1200, len(times)).round(2)
    lines = export(list(zip(times, per_mwh.tolist(), strict=True)), step)
    (tmp_path / "p.csv").write_bytes("\r\n".join(lines).encode())
    prices = stochopt.read_prices(tmp_path / "p.csv", **{"timezone": "Europe/Berlin"} | keys)
    assert list(prices.index.tz_convert(UTC)) == times
    assert prices.to_numpy() == pytest.approx(per_mwh / 1000)


HISTORIAN = """Tag Name,Timestamp,Value,Quality,Units
FT101,12-Jun-24 23:00:07.250,10,Good,l/s
FT102,12-Jun-24 23:00:09.000,500,Good,m3/h
FT101,12-Jun-24 23:04:41.000,I/O Timeout,Bad,l/s
FT101,12-Jun-24 23:21:02.000,0,Bad - Comm Failure,l/s
FT102,12-Jun-24 23:30:00.000,510,Good,m3/h
FT101,13-Jun-24 00:02:00.000,-9999,Good,l/s
FT101,13-Jun-24 00:09:30.000,20,Good,l/s
"""


def test_a_historian_lists_its_meters_in_one_column(tmp_path):
    (tmp_path / "h.csv").write_text(HISTORIAN)
    with pytest.raises(stochopt.InputError, match=r"mix 'FT101', 'FT102'.*`zone`"):
        stochopt.read_flows(tmp_path / "h.csv")
    assert stochopt.read_flows(tmp_path / "h.csv", zone="102").tolist() == [500, 510]
    flows = stochopt.read_flows(tmp_path / "h.csv", "FT101")
    assert flows.to_numpy() == pytest.approx([36, np.nan, np.nan, np.nan, 72], nan_ok=True)
    assert flows.index[0] == datetime(2024, 6, 12, 23, 0, 7, 250_000, UTC)
    for words in ("5 rows of 'FT101'", "'I/O Timeout'", "1 value of 'Value' marked as bad", "-9999"):
        assert words in " ".join(flows.attrs["notes"])


def published(path, delimiter):
    with path.open(encoding="utf-8-sig", newline="") as file:
        return list(csv.reader(file, delimiter=delimiter))


def assert_hourly(index, first):
    assert (index == pd.date_range(first, periods=len(index), freq="h")).all()


@pytest.mark.parametrize(
    ("name", "missing"),
    [
        ("InflowData", [778, 608, 105, 960, 758, 1904, 1516, 1113, 1511, 918]),
        ("WeatherData", [0, 0, 802, 28]),
    ],
)
def test_the_demand_competition(name, missing, data):
    path = data / f"series/bwdf/{name}.xlsx"
    found = read_columns(path, timezone="Europe/Rome")
    top = pd.read_excel(path, index_col=0, nrows=2_500, engine="openpyxl")  # a slower library
    assert list(found) == list(top)
    np.testing.assert_array_equal(found[: len(top)], top.to_numpy(float))
    assert (len(found), found.isna().sum().tolist()) == (19_679, missing)
    assert_hourly(found.index, "2020-12-31 23:00Z")
    if name == "InflowData":
        np.testing.assert_array_equal(stochopt.read_flows(path, "DMA 1"), 3.6 * found["DMA 1 (L/s)"])


def test_the_sewage_inflow_and_its_weather(data):
    _, *rows = published(path := data / "series/dhi_wwtp_inflow/wwtp.csv", ";")
    flows = stochopt.read_flows(path, timezone="Europe/Copenhagen")
    assert flows.tolist() == [float(flow) for _, flow in rows]
    assert list(flows.index.strftime("%Y-%m-%d %H:%M:%S")) == [time for time, _ in rows]

    header, *rows = published(path := data / "series/dhi_wwtp_inflow/dmi.csv", ",")
    weather = read_columns(path)
    assert list(weather) == header[1:]
    np.testing.assert_array_equal(weather, [[float(cell or "nan") for cell in row[1:]] for row in rows])
    assert_hourly(weather.index, "2023-11-07 00:00Z")


def test_the_german_prices(data):
    _, *rows = published(path := next((data / "series/prices_smard").glob("*.csv")), ";")
    prices = stochopt.read_prices(path, "Deutschland", timezone="Europe/Berlin")
    assert prices.to_numpy() == pytest.approx([float(row[2].replace(",", ".")) / 1000 for row in rows])
    assert_hourly(prices.index, "2023-12-31 23:00Z")
    assert (len(prices), (prices < 0).sum(), prices.attrs["currency"]) == (8_784, 457, "EUR")


@pytest.mark.parametrize(("currency", "zone", "column"), [("EUR", "DK1", 4), ("DKK", "DK2", 3)])
def test_the_danish_prices(currency, zone, column, data):
    _, *rows = published(path := data / "series/prices_energinet/Elspotprices.csv", ";")
    prices = stochopt.read_prices(path, currency, zone=zone, timezone="Europe/Copenhagen")
    expected = [float(row[column].replace(",", ".")) / 1000 for row in rows[::-1] if row[2] == zone]
    assert prices.to_numpy() == pytest.approx(expected)
    assert_hourly(prices.index, "2020-12-31 23:00Z")
    assert (len(prices), prices.attrs["currency"]) == (28_463, currency)
    assert "taken to be per MWh" in prices.attrs["notes"][-1]
