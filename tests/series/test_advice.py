"""Refusals and warnings, and that the advice in each leads to the right values."""

from datetime import date, datetime, timedelta

import pytest
from pytest import approx
from support import home, load, scenario, utility

from gridbazaar import load_scenario
from gridbazaar.common.errors import InputError


def regular(values, header="time,kWh", minutes=60, start=datetime(2025, 3, 13)):
    rows = (f"{start + timedelta(minutes=n * minutes)},{value}" for n, value in enumerate(values))
    return "\n".join([header, *rows])


@pytest.mark.parametrize("stamp", ["2025-13-45 01:00", "2025-03-13 25:61", "oops", "", "#####"])
def test_a_row_with_an_unreadable_time_is_never_a_gap(bench, stamp):
    content = regular([1, 2, 3, 4]).replace("2025-03-13 01:00:00", stamp)
    assert "row 3 has" in bench.refusal(content, fill="linear")


def test_the_row_where_the_order_of_dates_changes_is_named(bench):
    days = [date(2025, 1, day) for day in range(1, 16)]
    content = "\n".join(f"{day:{'%d/%m/%Y' if day.day < 13 else '%m/%d/%Y'}},1" for day in days)
    assert "change places at '01/13/2025' in row 13" in bench.refusal(content)
    assert "in row 13" in bench.refusal(content, dates="mdy")


def test_seconds_are_not_rounded_into_duplicates(bench):
    times = {"00:00": 1, "05:00": 1, "09:40": 4, "10:00": 1, "15:00": 1, "20:00": 1, "25:00": 1}
    content = "\n".join(f"2025-03-13 00:{time},{value}" for time, value in times.items())
    assert "step: varies" in bench.run(step="30min", slots=1).refusal(content)
    assert bench.read(content, step="varies") == approx([1 + 3 * 20 / 1800])


@pytest.mark.parametrize("fill", [None, "zero", "linear"])
def test_a_register_keeps_its_energy_across_blanks(bench, fill):
    content = regular([100, 100, "", "unavailable", 106, 106])
    assert bench.run(slots=5).read(content, cumulative=True, fill=fill) == [0, 2, 2, 2, 0]
    assert "across 2 blank" in bench.warned


def test_a_register_keeps_its_energy_across_a_small_step_back(bench):
    content = regular([100, 101.5, 101, 103, 104])
    assert bench.run(slots=4).read(content, cumulative=True) == [1.5, 0, 1.5, 1]
    assert "steps back by up to 0.5, first in row 4" in bench.warned


@pytest.mark.parametrize(
    ("readings", "falls", "expected"),
    [
        ([50, 51, 1, 3, 4], "reset", [1, 1, 2, 1]),
        ([50, 54, 53, 52, 51], "export", [4, -1, -1, -1]),
        ([50, 51, 0, 53, 54], "skip", [1, 1, 1, 1]),
        ([50, 51, 9000, 53, 54], "skip", [1, 1, 1, 1]),
    ],
)
def test_a_register_that_really_falls(bench, readings, falls, expected):
    assert f"`falls: {falls}`" in bench.run(slots=4).refusal(regular(readings), cumulative=True)
    assert bench.read(regular(readings), cumulative=True, falls=falls) == expected


def test_a_register_keeps_its_energy_in_the_repeated_hour(bench):
    content = regular([10, 11, 13, 14], start=datetime(2025, 10, 26, 1))
    bench.run("2025-10-26T01:00", slots=4, zone="Europe/Berlin")
    assert sum(bench.read(content, cumulative=True, repeated_hour="sum")) == 4


def test_running_totals_add_up(bench):
    content = regular(["100,50", "101,50", "101,52"], "time,T1 (kWh),T2 (kWh)")
    assert bench.read(content, column=["T1", "T2"], cumulative=True, add=1) == [2, 3]
    assert "listed twice" in bench.refusal(content, column=["T1", "t1"])


def test_a_register_read_as_power(bench):
    content = regular([1000 + n / 2 for n in range(8)], "time,state")
    bench.read(content)
    assert "set `cumulative: true` and its `unit`" in bench.warned
    assert bench.read(content, cumulative=True, unit="kWh") == [0.5, 0.5]


def test_registers_that_take_turns(bench):
    rows = [
        f"2025-03-13 {hour}:00,{way} {'Day' if 2 <= hour < 5 else 'Night'},{hour * (way == 'In')}"
        for hour in range(8)
        for way in ("In", "Out")
    ]
    content, both = "\n".join(["time,Register,kWh", *rows]), ["In Night", "In Day"]
    assert f"where: {{Register: {both}}}" in bench.run(slots=8).refusal(content)
    assert f"{both}" in bench.refusal(content, column="In Night")
    assert f"{both[::-1]}" in bench.refusal(content, column="In Day")
    assert bench.read(content, where={"Register": both}) == list(range(8))
    assert bench.read(content, column="In Day", fill="zero") == [0, 0, 2, 3, 4, 0, 0, 0]
    assert "the run needs" in bench.run(slots=9).refusal(content, column="In Day", fill="zero")


def test_a_blank_in_one_of_three_phases_is_a_gap(bench):
    content = regular(["1,2", "1,", "1,4"], "time,L1,L2")
    assert "row 3" in bench.refusal(content, column=["L1", "L2"])
    assert bench.read(content, column=["L1", "L2"], fill="linear") == [3, 4]


def test_the_advised_offset_is_that_of_the_zone(bench):
    content = regular([1, 2, 3], start=datetime(2025, 10, 5, 1))
    bench.run("2025-10-05T01:00", zone="Australia/Sydney")
    assert "`zone: '+10:00'`" in bench.refusal(content)
    assert bench.read(content, zone="+10:00") == [1, 2]


def test_a_file_that_begins_at_midnight_in_utc_is_not_stamped_at_the_end(bench):
    content = regular([1, 2, 3], "time (UTC),kW")
    assert "stamps" not in bench.run(zone="Europe/Berlin").refusal(content)


def test_numbered_hours_on_the_short_day(bench):
    days = {"2025-03-30": 23, "2025-03-31": 24}
    rows = [f"{day},{hour + 1},{hour}" for day, hours in days.items() for hour in range(hours)]
    bench.run("2025-03-30", days=2, zone="Europe/Madrid")
    assert bench.read("\n".join(["Date,Hour,kW", *rows])) == [*range(23), *range(24)]


def test_a_measured_year_on_another(bench):
    content = regular([n % 5 for n in range(72)], start=datetime(2019, 2, 27))
    bench.run("2028-02-28", days=3, zone="Europe/Rome")
    assert "`typical_year: true`" in bench.refusal(content)
    hours = [*range(24, 48), *range(24, 72)]  # The leap day repeats the day before it.
    assert bench.read(content, typical_year=True) == [n % 5 for n in hours]


def test_months_from_different_years(bench):
    content = regular([1, 2], start=datetime(2011, 6, 30, 22))
    content += regular([3, 4], "", start=datetime(2008, 7, 1))
    assert bench.run("2025-07-01", zone="Europe/Rome").read(content) == [2, 3]
    assert "`typical_year: true` confirms it" in bench.warned


def test_an_assumed_unit_warns_only_where_it_matters(bench):
    bench.read(regular([1, 2], "time,use"))
    bench.read(regular([1, 2, 2, 1], "time,use", 30), unit="kW")
    assert not bench.warned
    bench.read(regular([1, 2, 2, 1], "time,use", 30))
    assert "if its rows of 30 min are in kWh, set `unit: kWh`" in bench.warned


def test_a_scale_beside_a_unit_in_the_notes(bench):
    content = regular([1000, 2000], "Unit: W\ntime,pv")
    assert bench.read(content, scale=0.001) == [1, 2]
    assert "taken as the conversion from W" in bench.warned
    assert bench.read(content, scale=3) == [3, 6]
    assert "converted before `scale`" in bench.warned


def test_prices_that_no_market_has(bench):
    content = regular([80, 95], "time,price")
    assert bench.read(content, "price", unit="EUR/MWh") == [0.08, 0.095]
    assert not bench.warned
    bench.read(content, "price")
    assert "unlike any market's price" in bench.warned
    assert bench.run(currency="HUF").read(content, "price") and not bench.warned


def test_a_placeholder(bench):
    content = regular([1, -999, 3])
    bench.read(content)
    assert "row 3 holds -999" in bench.warned
    assert bench.read(content, missing=-999, fill="linear") == [1, 2]


def test_values_that_no_home_has(tmp_path):
    (tmp_path / "m.csv").write_text("use\n200\n650\n300\n200")

    def warnings(**options):
        written = scenario(utility(), home("a", load({"file": "m.csv", **options})))
        return load_scenario(written, folder=tmp_path).warnings

    assert "more than a home draws" in warnings()[0]
    assert not warnings(unit="W") and not warnings(unit="kW")


def test_small_negative_values_are_clipped_on_request():
    def solar(power):
        return load_scenario(scenario(utility(), home("a", {"kind": "pv", "power": power})))

    with pytest.raises(InputError, match=r"write `\{values: \[...\], clip: true\}`"):
        solar([-0.002, 0, 1, 2])
    clipped = solar({"values": [-0.002, 0, 1, 2], "clip": True})
    assert clipped.agents[1].devices[0].power.tolist() == [0, 0, 1, 2] and not clipped.warnings
    with pytest.raises(InputError, match="set `scale: -1`"):
        solar({"values": [0, 0, -1, -2]})
    assert "check their sign" in solar({"values": [0, 1, -1, -2], "clip": True}).warnings[0]
