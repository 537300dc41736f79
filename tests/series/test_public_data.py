"""Real exports, unedited, against values taken from them with the csv module."""

import csv

import numpy as np
import pytest
from pytest import approx
from support import SHARED, needs_shared

from gridbazaar.common.errors import InputError

pytestmark = needs_shared
INPUTS, DATA = SHARED / "inputs", SHARED / "data"


def rows(path, **dialect):
    with path.open(encoding="utf-8-sig", newline="") as file:
        return list(csv.reader(file, **dialect))


def test_entsoe_prices_on_the_short_day(bench):
    bench.run("2025-03-30", days=1, zone="Europe/Berlin")
    expected = [-0.03, -0.02, *(cents / 100 for cents in range(21))]
    assert bench.file(INPUTS / "entsoe-spring.csv", "price") == expected
    assert not bench.warned


def test_a_meter_on_the_long_day(bench):
    bench.run("2025-10-26", "30min", days=1, zone="Europe/London")
    power = bench.file(INPUTS / "meter-autumn.csv")
    assert power == approx([0.2 + 0.02 * slot for slot in range(50)])
    assert bench.reader.readings[0]["energy"] == approx(17.25)
    assert not bench.warned


def test_aemo_prices_stamped_at_the_end(bench):
    bench.run("2025-01-10", power="MW", currency="AUD")
    path = INPUTS / "aemo-interval-end.csv"
    assert bench.file(path, "price", column="RRP", stamps="end") == approx([60, -20])
    with pytest.raises(InputError, match="stamps: end"):
        bench.file(path, "price", column="RRP")


def test_dates_that_flip(bench):
    with pytest.raises(InputError, match=r"dates-flip.csv: day and month change places .* row 4"):
        bench.run("2025-01-11").file(INPUTS / "dates-flip.csv")


@pytest.mark.parametrize("name", ["load_kw.csv", "pv_kw.csv"])
def test_ausgrid_week(bench, name):
    header, *body = rows(path := DATA / "ausgrid-week" / name)
    bench.run("2010-12-05", "30min", days=7, zone="Australia/Sydney")
    assert bench.reader.columns(str(path)) == header[1:]
    for place, column in enumerate(header[1:], start=1):
        assert bench.file(path, column=column) == [float(row[place]) for row in body]
    assert not bench.warned


@pytest.mark.parametrize("name", ["load_kwh.csv", "pv_kwh.csv"])
def test_ausgrid_year_with_24_rows_every_day(bench, name):
    header, *body = rows(path := DATA / "ausgrid-year" / name)
    passes = {"2012-10-07 02:00:00": 0, "2013-04-07 02:00:00": 2}
    hours = [(row, passes.get(row[0], 1)) for row in body]
    bench.run("2012-07-01", days=365, zone="Australia/Sydney")
    for place, column in enumerate(header[1:], start=1):
        expected = [float(row[place]) / count for row, count in hours for _ in range(count)]
        assert bench.file(path, column=column, unit="kWh") == expected
    assert len(bench.reader.warnings) == 2
    as_written = bench.run("2012-07-01", days=365).file(path, column=header[1])
    assert as_written == [float(row[1]) for row in body]


@pytest.mark.parametrize("channel", ["CL", "GC", "GG"])
def test_ausgrid_layout(bench, channel):
    body = rows(path := DATA / "ausgrid-layout" / "ausgrid_sample.csv")[2:]
    expected = [2 * float(cell) for row in body if row[3] == channel for cell in row[5:53]]
    bench.run("2012-07-01", "30min", days=3, zone="Australia/Sydney")
    assert bench.file(path, column=channel) == expected
    where = {"Customer": 1, "Consumption Category": channel}
    assert bench.file(path, where=where, unit="kWh", stamps="end") == expected


def test_smard_year(bench):
    body = rows(path := DATA / "smard" / "day-ahead-2024.csv", delimiter=";")[1:]
    prices = bench.run("2024-01-01", days=366, zone="Europe/Berlin").file(path, "price")
    assert prices == [float(row[2].replace(",", ".")) / 1000 for row in body]
    assert sum(price < 0 for price in prices) == 457
    assert not bench.warned


def test_nem12_month(bench):
    records = rows(path := DATA / "nem12" / "Example_NEM12_month_solar.csv")
    for channel, days in (("B1", records[2:33]), ("E1", records[34:65])):
        energy = np.array([day[2:290] for day in days], dtype=float).reshape(-1, 6).sum(axis=1)
        bench.run("2023-03-01", "30min", days=31, zone="Australia/Brisbane")
        assert bench.file(path, column=channel) == approx(2 * energy)
        # Sydney's summer time is an hour ahead of market time.
        bench.run("2023-03-01T01:00", "30min", days=31, zone="Australia/Sydney")
        assert bench.file(path, column=channel) == approx(2 * energy)


def test_pvwatts_year(bench):
    *body, totals = rows(path := DATA / "pvwatts" / "pvwatts_8760_rackmount.csv")[18:]
    bench.run("2025-01-01", days=365, zone="America/Denver")
    power = bench.file(path, column="AC System Output")
    assert power == [float(row[10]) / 1000 for row in body]
    assert sum(power) == approx(float(totals[10]) / 1000)
    for place, column in (
        (5, "Ambient Temperature (C)"),
        (6, "Wind Speed"),
        (7, "plane of array irradiance"),
    ):
        assert bench.file(path, "other", column=column) == [float(row[place]) for row in body]
    undated = bench.run(None, slots=8760).file(path, column="AC System Output (W)")
    assert undated == power
