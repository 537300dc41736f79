"""Rows that are no readings, and readings whose times or lengths are unusual."""

from itertools import pairwise

import pytest
from pytest import approx

HEADER, ROWS = "Time;Site;Load (kW)\n", "2025-03-13 00:00;a;1\n2025-03-13 01:00;a;2\n"


@pytest.mark.parametrize(
    "note",
    [
        "Meter: 17",
        "Period of time: March;;",
        "Meter:;AT17",
        "Meter:;;17",
        ";;Meter: 17",
        "provisional\nsee our site",
    ],
)
def test_a_note_under_the_header_is_no_header(bench, note):
    assert bench.read(f"{HEADER}{note}\n{ROWS}", column="Load") == [1, 2]


@pytest.mark.parametrize("between", ["Meter: 17\n;;W\n", ";;W\nMeter: 17\n"])
def test_a_note_may_stand_beside_the_row_of_units(bench, between):
    assert bench.read(f"Time;Site;Load\n{between}{ROWS}", column="Load") == [0.001, 0.002]


@pytest.mark.parametrize(
    "below",
    [
        "Day;Figure;Load (kW)\n13 March;Highest;2\n13.03.2025 avg;Mean;1.5\n",
        "Date;Site;Total (kWh)\n2025-03-13;a;3\n",
        "Summary\nDate;Peak\n2025-03-13;2\n",
    ],
)
def test_a_summary_below_the_table_holds_no_readings(bench, below):
    assert bench.read(f"{HEADER}{ROWS}\n{below}", column="Load") == [1, 2]
    assert not bench.warned


@pytest.mark.parametrize(
    ("below", "row"),
    [
        (f"Time;Site;Export (kW)\n{ROWS}2025-03-13 02:00;a;3\n", 4),
        ("\nPeak at;Where;Value\n2025-03-13 01:00;a;9\n", 5),
    ],
)
def test_a_second_series_below_the_first_is_left_out_with_a_warning(bench, below, row):
    assert bench.read(HEADER + ROWS + below) == [1, 2]
    assert f"has a second table from row {row}" in bench.warned


LATER = "2025-03-13 02:00;a;3\n2025-03-13 03:00;a;4\n"


@pytest.mark.parametrize("between", [HEADER, "Zeit;Ort;Last (kW)\n", "new meter;see the letter\n"])
def test_a_table_carries_on_under_a_remark_or_a_like_header(bench, between):
    assert bench.run(slots=4).read(HEADER + ROWS + between + LATER) == [1, 2, 3, 4]


def test_a_table_that_carries_on_in_another_unit_is_refused(bench):
    problem = bench.run(slots=4).refusal(f"{HEADER}{ROWS}Time;Site;Load (W)\n{LATER}")
    assert "row 4 begins a table with other columns" in problem


@pytest.mark.parametrize("shape", ["{};{:02}-{:02}", "{};{}:00 - {}:00", "{} {:02}-{:02}"])
@pytest.mark.parametrize(
    ("day", "after", "hours"),
    [
        ("2025-10-26", "2025-10-27", range(25)),
        ("2025-10-26", "2025-10-27", [0, 1, 2, *range(2, 24)]),
        ("2025-03-30", "2025-03-31", range(23)),
        ("2025-03-30", "2025-03-31", [0, 1, *range(3, 24)]),
    ],
)
def test_ranges_count_the_hours_of_a_day_or_follow_its_clock(bench, shape, day, after, hours):
    times = [(day, hour) for hour in hours] + [(after, hour) for hour in range(24)]
    rows = (f"{shape.format(date, h, h + 1)};{n}\n" for n, (date, h) in enumerate(times))
    header = "Day;Hour;kW\n" if ";" in shape else "Time;kW\n"
    bench.run(day, slots=len(times), zone="Europe/Madrid")
    assert bench.read(header + "".join(rows)) == list(range(len(times)))


@pytest.mark.parametrize(
    "ranges", [[(h, h + 1) for h in range(12, 23)], [(0, 1), (1, 3), *pairwise(range(3, 24))]]
)
def test_ranges_that_stop_at_23_on_the_short_day_may_follow_its_clock(bench, ranges):
    content = "Day;Hour;kW\n" + "".join(f"2025-03-30;{a}:00-{b}:00;{a}\n" for a, b in ranges)
    assert bench.run("2025-03-30T20:00", zone="Europe/Madrid").read(content) == [20, 21]


def at_minutes(minutes, header="kWh"):
    return f"Time,{header}\n" + "".join(f"2025-03-13 {m // 60:02}:{m % 60:02},1\n" for m in minutes)


@pytest.mark.parametrize(("hours", "quarters"), [(3, 40), (3, 4), (21, 4)])
@pytest.mark.parametrize("stamps", ["start", "end"])
def test_hours_may_turn_into_quarters_near_an_end_of_the_file(bench, hours, quarters, stamps):
    edges = [*range(0, hours * 60, 60), *range(hours * 60, hours * 60 + quarters * 15 + 1, 15)]
    content = at_minutes(edges[:-1] if stamps == "start" else edges[1:])
    assert bench.run(slots=hours + 1).read(content, stamps=stamps) == [1] * hours + [4]


def test_one_long_spacing_may_be_a_gap_and_the_advice_covers_both(bench):
    content = at_minutes([0, *range(60, 600, 15)])
    assert "set `step: varies`; if not, set `fill" in bench.refusal(content)
    assert bench.read(content, step="varies") == [1, 4]


def solar(*days):
    """1 kW from 07:00 to 18:00, after a row at sunrise and before one at sunset."""
    times = [("06:20", 0), *((f"{h:02}:00", 1) for h in range(7, 18)), ("18:00", 0), ("18:25", 0)]
    return "Time,kW\n" + "".join(f"2025-03-{day} {t},{kw}\n" for day in days for t, kw in times)


@pytest.mark.parametrize("step", [{}, {"step": "varies"}])
def test_a_solar_forecast_is_zero_at_night(bench, step):
    bench.run(slots=48, zone="Asia/Tokyo")
    assert "the sun is down, set `fill: zero`" in bench.refusal(solar(13, 14))
    assert bench.read(solar(13, 14), fill="zero", **step) == ([0] * 7 + [1] * 11 + [0] * 6) * 2


def test_only_the_night_is_filled_beyond_a_file(bench):
    assert "but the run needs" in bench.run(slots=48).refusal(solar(13), fill="zero")
    until_evening = at_minutes(range(0, 20 * 60, 60))
    assert "but the run needs" in bench.run(slots=24).refusal(until_evening, fill="zero")


@pytest.mark.parametrize(
    "zone",
    [
        " CEST+0200",
        " SAST +02:00",
        " +0200 CEST",
        " CEST (+02:00)",
        " CEST (UTC+2)",
        "+02:00 Europe/Berlin",
        " GMT+0200 (Central European Summer Time)",
        " GMT+2",
    ],
)
def test_a_zone_may_be_named_beside_its_offset(bench, zone):
    content = "Time,kW\n" + "".join(f"2025-03-13 {h:02}:00:00{zone},{h}\n" for h in range(5))
    assert bench.run(zone="UTC").read(content) == approx([2, 3])


def test_times_that_cannot_be_read_are_named_and_step_is_not_advised(bench):
    content = "When,kW\n" + "".join(f"2025-03-13 {h:02}:00 ship's time,{h}\n" for h in range(5))
    problem = bench.refusal(content)
    assert "'2025-03-13 00:00 ship's time' under 'When'" in problem and "step" not in problem
    bench.read(content, step="1h")
    assert "its rows begin with the run" in bench.warned
