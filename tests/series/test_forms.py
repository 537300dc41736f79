"""Units, named periods, daily patterns, and data given from Python."""

import numpy as np
import pandas as pd
import pytest
from pytest import approx

from gridbazaar.common.errors import InputError


def halves(header):
    return f"time,{header}\n2025-03-13 00:00,500\n2025-03-13 00:30,500"


@pytest.mark.parametrize(
    ("header", "quantity", "expected"),
    [
        ("load", "power", 500),
        *[(name, "power", 500) for name in ("m3", "K", "kn", "Kelvin")],
        ("Building W", "power", 500),
        ("roof_5MW", "power", 500),
        ("Load (W)", "power", 0.5),
        ("load_mw", "power", 500_000),
        ("home_1_kwh", "power", 1000),
        ("ConsumptionKWh", "power", 1000),
        ("KWH/hh (per half hour)", "power", 1000),
        ("Last [kWh/h]", "power", 500),
        ("Yield of 5 kW roof [Wh]", "power", 1),
        ("Preis [€/MWh] Originalauflösungen", "price", 0.5),
        ("price_eur_per_mwh", "price", 0.5),
        ("Price (MWh)", "price", 0.5),
        ("Tarif (ct/kWh)", "price", 5),
        ("GHI (W/m²)", "other", 500),
    ],
)
def test_units_in_headers(bench, header, quantity, expected):
    assert bench.run(slots=1).read(halves(header), quantity) == [expected]


def test_units_of_the_scenario(bench):
    bench.run(slots=1, power="MW", currency="$")
    assert bench.read(halves("x"), unit="kWh") == [1]
    assert bench.read(halves("c/kWh"), "price") == [5000]
    assert bench.read(halves("USD/MWh"), "price", scale=1.1, add=20) == approx([570])
    assert bench.read(halves("x"), "other", unit="km/h") == approx([500 / 3.6])


def test_contradictions_are_reported(bench):
    bench.run(slots=1)
    assert bench.read(halves("Load (kWh)"), unit="kW") == [500]
    assert "the file says kWh, but `unit` says kW" in bench.warned
    assert "is in p/kWh, but the scenario is in EUR" in bench.refusal(halves("p/kWh"), "price")
    assert bench.read(halves("p/kWh"), "price", scale=1.2) == [6]
    assert "not a unit of power" in bench.refusal(halves("EUR/MWh"))
    assert "not a unit of power" in bench.refusal(halves("Q (kVArh)"))
    assert "twice" in bench.refusal(halves("EUR/MWh"), "price", scale=0.001)
    assert "unknown unit 'kWp'" in bench.refusal(halves("x"), unit="kWp")


def test_a_unit_in_the_file_name_only_warns(bench):
    (bench.folder / "load_kwh.csv").write_text(halves("home"))
    assert bench.run(slots=1).file("load_kwh.csv") == [500]
    assert "set `unit: kWh`" in bench.warned


def tariff(bench, **periods):
    return bench.reader.resolve({"periods": periods}, "price").tolist()


def test_named_periods(bench):
    peak = {"value": 5, "window": ["07:00-08:30", "17:00-19:00"]}
    night = {"value": 1, "window": ["22:00", "06:00"]}
    expected = [1] * 6 + [3, 5, 4] + [3] * 8 + [5, 5, 3, 3, 3, 1, 1]
    assert tariff(bench.run(None, slots=24), day=3, peak=peak, night=night) == expected


def test_periods_by_weekday_and_month(bench):
    bench.run("2025-02-27", "24h", slots=5)  # A Thursday.
    winter = {"value": 4, "days": "Weekdays", "months": "nov-feb"}
    assert tariff(bench, winter=winter, rest=1, off={"value": 0, "days": ["sun"]}) == [
        4,
        4,
        1,
        0,
        1,
    ]


def test_periods_follow_the_clock_change(bench):
    bench.run("2025-10-26", slots=6, zone="Europe/Berlin")
    assert tariff(bench, a={"value": 1, "window": "02:00-03:00"}, b=0) == [0, 0, 1, 1, 0, 0]


@pytest.mark.parametrize(
    ("periods", "expected"),
    [
        ({"a": 1, "b": 2}, "'a' and 'b' both lack a window"),
        ({"a": {"value": 1, "window": "0:00-1:00"}}, "no period holds at Thu 2025-03-13 01:00"),
        ({"a": {"value": 1, "days": "thu"}, "b": {"value": 2, "months": 3}}, "'a' and 'b' overlap"),
        ({"a": {"value": 1, "days": "thrusday"}}, "periods.a.days: .* did you mean 'thursday'"),
        ({"a": {"value": 1, "windw": "0:00-1:00"}}, "did you mean 'window'"),
    ],
)
def test_bad_periods(bench, periods, expected):
    with pytest.raises(InputError, match=expected):
        tariff(bench, **periods)


def test_a_daily_pattern(bench):
    bench.run("2025-03-13T06:00", "8h", slots=4)
    assert bench.reader.resolve({"daily": [1, 5], "scale": 2}, "power").tolist() == [4, 10, 4, 4]


def test_data_from_python(bench):
    resolve = bench.run(zone="Europe/Berlin").reader.resolve
    assert resolve(np.array([1, 2]), "power").tolist() == [1, 2]
    assert resolve(pd.Series([1, 2]), "power").tolist() == [1, 2]
    utc = pd.Series(range(8), pd.date_range("2025-03-12 22:00", periods=8, freq="30min", tz="UTC"))
    assert resolve(utc, "power").tolist() == [2.5, 4.5]
    assert resolve({"values": utc.tz_localize(None), "unit": "kWh"}, "power").tolist() == [9, 13]
    assert (
        resolve({"values": [80], "step": "2h", "unit": "EUR/MWh"}, "price").tolist() == [0.08] * 2
    )
    with pytest.raises(InputError, match="fill"):
        resolve(utc.where(utc != 3), "power")


@pytest.mark.parametrize(
    ("written", "expected"),
    [
        ([1, 2, 3], "has 3 values, but there are 2 slots"),
        ([1, None], "no finite value in slot 1"),
        ([1, "two"], "not 'two'"),
        (True, "should be a number"),
        ("load.csv", "write {file: load.csv}"),
        ({"fiel": "a.csv"}, "did you mean 'file'"),
        ({"file": "a.csv", "colum": "a"}, "did you mean 'column'"),
        ({"file": "a.csv", "zone": "Berlin"}, "did you mean 'Europe/Berlin'"),
    ],
)
def test_bad_series(bench, written, expected):
    with pytest.raises(InputError, match=expected):
        bench.reader.resolve(written, "power")
