"""The units and the times of weather files."""

import json

import pytest
from pytest import approx
from support import home, scenario, utility

import gridbazaar
from gridbazaar.common.errors import InputError


def hourly(header, value, above=""):
    return f"{above}Time;{header}\n2025-03-13 00:00;{value}\n2025-03-13 01:00;{value}\n"


@pytest.mark.parametrize(
    ("measures", "header", "value", "expected"),
    [
        ("speed", "wind_kph", 36, 10),
        ("speed", "wind_speed_km_h", 36, 10),
        ("speed", "wind_mph", 100, 44.704),
        ("speed", "Wind kt", 36, 18.52),
        ("speed", "Wind (0.1 m/s)", 55, 5.5),
        ("speed", "Wind [m s**-1]", 4, 4),
        ("temperature", "temp_f", 50, 10),
        ("temperature", "Temp ºF", 50, 10),
        ("temperature", "Air (degrees Fahrenheit)", 50, 10),
        ("temperature", "Air Kelvin", 283.15, 10),
        ("temperature", "Luft (1/10 Grad C)", 105, 10.5),
        ("irradiance", "ghi_kwh_m2", 0.5, 500),
        ("irradiance", "Global (kJ/m2)", 1800, 500),
        ("irradiance", "Global W/qm", 500, 500),
    ],
)
def test_a_unit_in_the_header(bench, measures, header, value, expected):
    assert bench.read(hourly(header, value), "other", measures=measures) == approx([expected] * 2)
    assert not bench.warned


@pytest.mark.parametrize("name", ["WM2", "MS-1", "Flat F", "OK", "KMH"])
def test_a_meter_may_be_named_like_a_unit_of_weather(bench, name):
    assert bench.read(hourly(name, 2)) == [2, 2]


@pytest.mark.parametrize(
    "above",
    [
        "site;wind_mean;gust;pressure\n4711;km/h;m/s;hPa\n",
        "Wind: mean speed in km/h\nGust: highest speed in m/s\n",
        "Wind speeds are in km/h\nTemperatures are in °C\n",
    ],
)
def test_a_unit_above_the_names(bench, above):
    content = hourly("Wind;Gust;Air", "18;9;1013", above)
    assert bench.read(content, "other", column="Wind", measures="speed") == approx([5, 5])


@pytest.mark.parametrize(
    ("content", "measures", "expected"),
    [
        (hourly("Air;AirUnit", "50;F"), "temperature", 10),
        (hourly("Wind\n;kt", 36), "speed", 18.52),
    ],
)
def test_a_unit_by_its_letters_beside_or_under_the_name(bench, content, measures, expected):
    assert bench.read(content, "other", measures=measures) == approx([expected] * 2)


def test_weather_of_another_kind_is_refused(bench):
    problem = bench.refusal(hourly("Air (°C)", 5), "other", measures="speed")
    assert "°C is not a unit of speed; check `column`" in problem


def test_a_scale_that_is_no_conversion_is_warned_of(bench):
    content = hourly("Wind (km/h)", 36)
    assert bench.read(content, "other", scale=1 / 3.6) == approx([10, 10]) and not bench.warned
    assert bench.read(content, "other", scale=2, unit="km/h") == approx([20, 20])
    assert not bench.warned
    assert bench.read(content, "other", scale=2) == [72, 72]
    assert "its km/h is not converted" in bench.warned


FILE = {"file": "weather.csv"}
PUMP = {"max_power": 4, "heat_loss": 0.2, "heat_capacity": 8, "initial": 21, "min": 20, "max": 23}


def warnings_of(folder, device):
    (folder / "weather.csv").write_text("value\n4\n5\n")
    written = scenario(utility(), home("h", device), slots=2)
    return gridbazaar.load_scenario(written, folder=folder).warnings


@pytest.mark.parametrize(
    ("device", "unit"),
    [
        (lambda file: {"kind": "wind", "power": {"speed": file, "area": 1}}, "m/s"),
        (lambda f: {"kind": "pv", "power": {"irradiance": f, "area": 1, "efficiency": 1}}, "W/m²"),
        (lambda file: {"kind": "heat_pump", "outdoor": file, **PUMP}, "°C"),
    ],
)
def test_a_device_warns_of_an_assumed_unit_until_it_is_confirmed(tmp_path, device, unit):
    [warning] = warnings_of(tmp_path, device(FILE))
    assert f"states no unit, and is read as {unit}" in warning
    assert not warnings_of(tmp_path, device(FILE | {"unit": unit}))


def test_only_weather_measures_something(tmp_path):
    assert not warnings_of(tmp_path, {"kind": "heat_pump", "outdoor": 5, "cop": FILE, **PUMP})
    with pytest.raises(InputError, match="`measures` is for weather"):
        warnings_of(tmp_path, {"kind": "fixed_load", "power": FILE | {"measures": "speed"}})


TIMES = [f"2025-10-26T{hour:02}:00" for hour in range(12)]
NAMES = ["shortwave_radiation", "shortwave_radiation_instant", "temperature_2m"]
DETAILS = {"utc_offset_seconds": 7200, "timezone": "Europe/Berlin"}
ROWS = f"time,{','.join(NAMES)}\n" + "".join(f"{t},{n},{n},{n}\n" for n, t in enumerate(TIMES))


@pytest.mark.parametrize(
    "reply",
    [
        json.dumps(DETAILS | {"hourly": {"time": TIMES} | {n: [*range(12)] for n in NAMES}}),
        f"latitude,utc_offset_seconds,timezone\n52.5,7200,Europe/Berlin\n\n{ROWS}",
    ],
)
def test_a_fixed_offset_holds_after_the_clocks_change_and_radiation_ends_at_its_time(bench, reply):
    # 08:00 in Berlin's winter time is 09:00 at the file's offset.
    bench.run("2025-10-26T08:00", zone="Europe/Berlin")
    assert [bench.read(reply, "other", column=n) for n in NAMES] == [[10, 11], [9, 10], [9, 10]]
    assert bench.read(reply, "other", column=NAMES[0], stamps="start") == [9, 10]
    assert not bench.warned


def test_radiation_that_may_end_at_its_time_is_warned_of(bench):
    assert bench.run("2025-10-26T08:00").read(ROWS, "other", column=NAMES[0]) == [8, 9]
    assert "set `stamps: end`" in bench.warned


def test_a_note_may_say_that_a_column_is_for_the_hour_before(bench):
    content = "G: mean of the preceding hour\nTime,G\n2025-03-13 01:00,1\n2025-03-13 02:00,2\n"
    assert bench.read(content, "other") == [1, 2]


def test_an_offset_holds_all_year_if_a_note_says_so(bench):
    rows = "Time,kW\n" + "".join(f"2025-07-13 0{hour}:00,{hour}\n" for hour in range(4))
    bench.run("2025-07-13", zone="UTC")
    assert bench.read(f"Time zone: Europe/Berlin (UTC+1; no daylight saving)\n{rows}") == [1, 2]
    assert not bench.warned
    assert bench.read(rows.replace("Time", "Time CET (UTC+1)")) == [2, 3]
    assert "states the offset +1 too" in bench.warned


def test_a_zone_and_an_offset_that_disagree_are_warned_of(bench):
    content = hourly("kW", 1, "Time zone: Europe/Berlin\nUTC offset: +02:00\n")
    bench.run(zone="Europe/Berlin").read(content)
    assert "set `zone: '+02:00'` if that holds for every row" in bench.warned
