"""Dates, zones, clock changes, gaps and resampling."""

from datetime import datetime, timedelta

import pytest
from pytest import approx

BERLIN = "Europe/Berlin"


def table(*times, header="time,load", day=""):
    return "\n".join([header, *(f"{day}{time},{n}" for n, time in enumerate(times, start=1))])


def regular(minutes, values, header="time,load", start=datetime(2025, 3, 13)):
    rows = (f"{start + timedelta(minutes=n * minutes)},{value}" for n, value in enumerate(values))
    return "\n".join([header, *rows])


@pytest.mark.parametrize(
    "spelling",
    [
        "2025-03-13T{}:00:00.000",
        "2025/3/13 {}:00",
        "13/03/2025 {}:00",
        "3/13/25 {}:00",
        "13.03.2025 {}:00 Uhr",
        "13-MAR-25 {}:00",
        "13. März 2025 {}:00",
        '"Thu, 13 Mar 2025 {}:00:00"',
        '"March 13th, 2025 {}:00"',
        "20250313T{}0000",
        "20250313{}00",
        "2025年3月13日 {}:00",
        "2025-03-13 {}:00:02",
    ],
)
def test_date_spellings(bench, spelling):
    assert bench.run("2025-03-13T11:00").read(table(*map(spelling.format, (11, 12)))) == [1, 2]


@pytest.mark.parametrize(
    ("header", "first", "second"),
    [
        ("time", "3/13/2025 12:00 AM", "3/13/2025 1:00 AM"),
        ("time", "45729", "45729.0416666667"),
        ("timestamp", "1741820400", "1741824000"),
        ("timestamp", "1741820400000", "1741824000000"),
        ("time", "2025-03-12T23:00Z", "2025-03-13T00:00Z"),
        ("time", "2025-03-12 18:00-05:00", "2025-03-12 19:00-05:00"),
        ("Time (UTC)", "2025-03-12 23:00", "2025-03-13 00:00"),
        ("time", "13.03.2025 00:00 - 01:00", "13.03.2025 01:00 - 02:00"),
        ("IntervalEnd", "2025-03-13 01:00", "2025-03-13 02:00"),
        ("end,start", "2025-03-13 01:00,2025-03-13 00:00", "2025-03-13 02:00,2025-03-13 01:00"),
        ("date,time", "13/03/2025,0:00", "13/03/2025,1:00"),
        ("date,time", "20250313,00:00-01:00", "20250313,01:00-02:00"),
        ("date,from,to", "13/03/2025,00:00,00:59", "13/03/2025,01:00,01:59"),
        ("date,Hour Ending", "2025-03-13,1", "2025-03-13,2"),
        ("Year,Month,Day,Hour,Minute", "2025,3,13,0,0", "2025,3,13,1,0"),
        ("Month,Day,Hour", "3,13,0", "3,13,1"),
        ("time", "00:00", "01:00"),
    ],
)
def test_ways_to_tell_the_time(bench, header, first, second):
    assert bench.run(zone=BERLIN).read(table(first, second, header=f"{header},load")) == [1, 2]


def test_an_unclear_date_order_is_refused(bench):
    content = table("00:00", "01:00", day="01/02/2025 ")
    message = bench.run("2025-02-01").refusal(content)
    assert "'01/02/2025 00:00' in row 2" in message and "dates: dmy" in message
    assert bench.read(content, dates="DMY") == [1, 2]
    assert bench.run("2025-01-02").read(content, dates="mdy") == [1, 2]
    assert "cannot have the month first" in bench.refusal(table("13/01/2025"), dates="mdy")


def test_days_that_follow_each_other_settle_the_order_with_a_warning(bench):
    content = table("01/02/2025 23:00", "02/02/2025 00:00")
    assert bench.run("2025-02-01T23:00").read(content) == [1, 2]
    assert "day first" in bench.warned


@pytest.mark.parametrize(
    "dates", [("11/01", "12/01", "01/13"), ("30/01", "31/01", "02/01"), ("13/01", "14/01", "01/15")]
)
def test_a_date_order_that_flips(bench, dates):
    message = bench.refusal(table(*(f"{date}/2025" for date in dates)))
    assert f"change places at '{dates[2]}/2025' in row 4" in message


def test_gaps_are_filled_only_on_request(bench):
    content = regular(60, [1, "", "x", 4, 5]).replace("2025-03-13 02:00:00,x\n", "")
    assert "row 3 (2025-03-13 01:00) is blank; set `fill" in bench.run(slots=5).refusal(content)
    assert "between rows 3 and 4" in bench.run("2025-03-13T02:00").refusal(content)
    assert bench.run("2025-03-13T03:00").read(content) == [4, 5]
    bench.run(slots=5)
    assert bench.read(content, fill="linear") == [1, 2, 3, 4, 5]
    assert bench.read(content, fill="previous") == [1, 1, 1, 4, 5]
    assert bench.read(content, fill="zero") == [1, 0, 0, 4, 5]
    assert "filled 2 h" in bench.warned


def test_rows_shorter_than_their_spacing_leave_gaps(bench):
    content = table("00:00 - 00:15", "01:00 - 01:15", "02:00 - 02:15", day="2025-03-13 ")
    assert "nothing from 2025-03-13 00:15" in bench.refusal(content)


def test_a_period_that_is_not_covered_is_never_filled(bench):
    message = bench.run(slots=3).refusal(regular(60, [1, 2]), fill="zero")
    assert "to 2025-03-13 02:00 (row 3), but the run needs" in message


def test_duplicates(bench):
    content = table("00:00", "01:00", "01:00", "02:00", "03:00", day="2025-03-13 ")
    assert "rows 3 and 4 are both at 2025-03-13 01:00" in bench.refusal(content)
    assert bench.read(content, duplicates="first") == [1, 2]
    assert bench.read(content, duplicates="last") == [1, 3]
    assert "dropped 1 duplicate" in bench.warned


def test_irregular_rows(bench):
    content = table("00:00", "00:15", "01:00", "02:00", "03:00", day="2025-03-13 ")
    assert "step: varies" in bench.refusal(content)
    assert bench.read(content, step="varies") == [1.75, 3]


def test_a_resolution_that_changes(bench):
    later = regular(15, [1] * 96, "", datetime(2025, 3, 14))
    content = regular(60, [1] * 24, "time,kWh") + later
    assert bench.run(slots=48).read(content) == [1] * 24 + [4] * 24


def test_monthly_and_daily_rows(bench):
    monthly = table("2025-01-01", "2025-02-01", "2025-03-01")
    assert bench.run("2025-02-28T23:00").read(monthly, "price") == [2, 3]
    daily = "date,kWh\n2025-03-29,24\n2025-03-30,46\n2025-03-31,24"
    assert bench.run("2025-03-30", days=1, zone=BERLIN).read(daily) == [2] * 23


@pytest.mark.parametrize("minutes", [5, 20, 30, 45, 60, 180])
@pytest.mark.parametrize("step", [15, 36, 60])
def test_energy_is_kept_at_any_step(bench, minutes, step):
    energy = [n * n % 7 for n in range(180 // minutes * 2)]
    each_minute = [60 * value / minutes for value in energy for _ in range(minutes)]
    expected = [sum(each_minute[n : n + step]) / step for n in range(0, 360, step)]
    bench.run(step=f"{step}min", slots=360 // step)
    assert bench.read(regular(minutes, energy, "time,kWh")) == approx(expected)


AUTUMN = ("01:00", "01:30", "02:00", "02:30", "02:00", "02:30", "03:00", "03:30")


def test_the_long_day(bench):
    bench.run("2025-10-26T01:00", "30min", 8, zone=BERLIN)
    assert bench.read(table(*AUTUMN, day="2025-10-26 ")) == list(range(1, 9))
    assert bench.read(table(*AUTUMN[::-1], day="2025-10-26 ")) == list(range(8, 0, -1))
    for change in ("02:00", "03:00"):
        ends = ("01:30", "02:00", "02:30", change, "02:30", "03:00", "03:30", "04:00")
        assert bench.read(table(*ends, day="2025-10-26 "), stamps="end") == list(range(1, 9))
    bench.run("2025-10-26T01:00", "30min", 6)
    assert "set time.zone" in bench.refusal(table(*AUTUMN, day="2025-10-26 "))


def test_one_row_for_the_repeated_hour(bench):
    content = table("01:00", "02:00", "03:00", day="2025-10-26 ")
    assert "repeated_hour" in bench.run("2025-10-26T01:00", slots=4, zone=BERLIN).refusal(content)
    assert bench.read(content, repeated_hour="sum") == [1, 1, 1, 3]
    assert bench.read(content, repeated_hour="same") == [1, 2, 2, 3]


def test_the_short_day(bench):
    bench.run("2025-03-30T01:00", zone=BERLIN)
    assert bench.read(table("01:00", "03:00", day="2025-03-30 ")) == [1, 2]
    for change in ("02:00", "03:00"):
        assert bench.read(table(change, "04:00", day="2025-03-30 "), stamps="end") == [1, 2]
    standard = table("01:00", "02:00", "03:00", day="2025-03-30 ")
    assert "row 3 is at a time that the clocks of Europe/Berlin skip" in bench.refusal(standard)
    assert bench.read(standard, zone="+01:00") == [1, 2]


def test_settlement_periods_count_from_midnight(bench):
    content = table(*range(1, 51), header="Date,Settlement Period,load", day="2025-10-26,")
    bench.run("2025-10-26", "30min", days=1, zone="Europe/London")
    assert bench.read(content) == list(range(1, 51))


def test_ends_of_intervals(bench):
    hours = [f"{hour % 24:02}:00" for hour in range(1, 25)]
    content = table(*hours, header="date,time,load", day="2025-03-13,")
    assert bench.run(slots=24).read(content, stamps="end") == list(range(1, 25))
    assert "stamps: end" in bench.refusal(content)
    assert bench.run("2025-03-13T05:00").read(content) == [5, 6]
    assert "like the ends of intervals" in bench.warned


def test_a_daily_profile_follows_the_clock(bench):
    content = table(*(f"{hour}:00" for hour in range(24)))
    expected = [*range(1, 25), 1, 2, *range(4, 25)]
    assert bench.run("2025-03-29", days=2, zone=BERLIN).read(content) == expected
    assert bench.run(None, slots=26).read(content) == [*range(1, 25), 1, 2]


def test_clock_times_that_come_round_again(bench):
    content = table(*(f"{hour % 24}:00" for hour in range(48)))
    assert bench.run(slots=48).read(content) == list(range(1, 49))


def test_a_typical_year_is_in_standard_time(bench):
    content = table("7,1,10", "7,1,11", "7,1,12", header="Month,Day,Hour,load")
    assert bench.run("2031-07-01T11:00", zone=BERLIN).read(content) == [1, 2]
    assert "standard time" in bench.warned
    assert bench.read(content, zone=BERLIN) == [2, 3]


def test_a_scenario_with_no_start(bench):
    assert bench.run(None).read(regular(30, [1, 3, 5, 7])) == [2, 6]
    assert "set time.start" in bench.refusal(regular(60, [1, 2, 3]))
    assert "set time.start" in bench.refusal(regular(60, [1, 2], start=datetime(2025, 1, 1)))


def test_rows_with_no_times_and_a_step_of_their_own(bench):
    assert bench.run(zone=BERLIN).read("kWh\n1\n2\n3\n4\n5", step="30min") == [3, 7]
    assert not bench.warned


def test_a_running_total(bench):
    content = regular(30, [1000 + n * n for n in range(25)], "time,kWh")
    assert bench.read(content, cumulative=True) == [4, 12]
    assert "falls in row 4" in bench.refusal(regular(60, [5, 6, 0], "time,kWh"), cumulative=True)
    bench.read(content)
    assert "cumulative: true" in bench.warned
