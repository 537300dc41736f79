"""An option takes effect, or a warning says that it does not."""

import calendar

import pytest

DATED = "Time,kW\n2025-03-13 00:00,1\n2025-03-13 01:00,2\n2025-03-13 02:00,3\n"
UNDATED = "kW\n1\n2\n"
RANGES = "Date,Time,kW\n2025-03-13,00:00-01:00,1\n2025-03-13,01:00-02:00,2\n"
NUMBERED = "Date,Hour,kW\n" + "".join(f"2025-03-13,{n},{n}\n" for n in range(1, 25))


@pytest.mark.parametrize(
    ("content", "option", "value"),
    [
        (UNDATED, "typical_year", True),
        (UNDATED, "zone", "UTC"),
        (UNDATED, "stamps", "end"),
        (UNDATED, "step", "varies"),
        (UNDATED, "duplicates", "last"),
        (DATED, "falls", "reset"),
        (DATED, "sheet", "March"),
        (DATED.replace(":00,", ":00Z,"), "zone", "Europe/Oslo"),
        (RANGES, "stamps", "end"),
        (NUMBERED, "stamps", "end"),
        ('{"kW": [1, 2]}', "separator", ";"),
    ],
)
def test_an_option_with_no_effect_is_named(bench, content, option, value):
    assert bench.run(zone="UTC").read(content) == [1, 2] and not bench.warned
    assert bench.read(content, **{option: value}) == [1, 2]
    assert f"`{option}` has no effect" in bench.warned


def test_per_cent_are_not_converted_and_the_warning_says_how(bench):
    assert bench.read("share\n50\n25\n", "other", unit="%", scale=0.01) == [0.5, 0.25]
    assert not bench.warned
    assert bench.read("share\n50\n25\n", "other", unit="%") == [50, 25]
    assert "set `scale: 0.01`" in bench.warned


def test_a_zone_that_agrees_with_the_offsets_is_not_warned_of(bench):
    bench.run(zone="Europe/Oslo").read(DATED.replace(":00,", ":00+01:00,"), zone="Europe/Oslo")
    assert not bench.warned


def year_of(year, per_day):
    """Each value is its month and day, as in 1231."""
    days = [100 * m + d + 1 for m in range(1, 13) for d in range(calendar.monthrange(year, m)[1])]
    return "kW\n" + "".join(f"{day}\n" * per_day for day in days)


@pytest.mark.parametrize(("year", "per_day"), [(2023, 24), (2024, 24), (2023, 96)])
def test_a_typical_year_with_no_dates_begins_on_the_first_of_january(bench, year, per_day):
    content = year_of(year, per_day)
    assert "set `typical_year: true`" in bench.refusal(content)
    assert bench.run("2027-07-11T23:00").read(content, typical_year=True) == [711, 712]
    assert bench.run("2027-12-31T23:00").read(content, typical_year=True) == [1231, 101]
    assert not bench.warned


def test_a_faulty_row_does_not_move_the_rest_of_an_undated_file(bench):
    year = {"step": "1h", "typical_year": True}
    assert bench.read(year_of(2023, 24).replace("101", "NaN", 1), **year) == [313, 313]
    assert "a typical year has 8,760" in bench.refusal(year_of(2023, 24)[:-5], **year)
    assert bench.read("kW\n1\n\n3\n4\n", step="1h") == [1, 3]
    assert "row 3 is blank" in bench.warned


def test_a_year_of_rows_that_begins_with_a_run_in_march_is_warned_of(bench):
    assert bench.read(year_of(2023, 24), step="1h") == [101, 101]
    assert "set `typical_year: true`" in bench.warned
