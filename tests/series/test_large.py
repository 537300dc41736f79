"""Input too large to hold, and huge files of which little is wanted."""

from datetime import UTC, datetime, timedelta

import pytest
from support import home, load, scenario, utility

from gridbazaar import load_scenario
from gridbazaar.common.errors import InputError
from gridbazaar.scenario.series import delimited, excerpt

HOURS = [datetime(2025, 1, 1, tzinfo=UTC) + timedelta(hours=hour) for hour in range(24 * 60)]


@pytest.fixture(autouse=True)
def small_batches(monkeypatch):
    monkeypatch.setattr(excerpt, "MANY_ROWS", 1000)
    monkeypatch.setattr(excerpt, "_BATCH", 700)
    monkeypatch.setattr(delimited, "_BLOCK", 1000)


@pytest.mark.parametrize(
    "written", [lambda t: f'"{t:%d/%m/%Y %H:%M}"', lambda t: f"{t.timestamp():.0f}"]
)
def test_only_the_days_near_the_run_are_kept(bench, written):
    rows = [f"{m},{written(t)},{m * n}.0" for m in (1, 2) for n, t in enumerate(HOURS)]
    content = "\r\n".join(["meter,time,kW", f"3,{written(HOURS[240])},0", *rows])
    bench.run("2025-02-05", zone="UTC")
    assert bench.read(content, where={"meter": 2}) == [2 * 35 * 24, 2 * (35 * 24 + 1)]
    assert bench.reader.readings[0]["rows"] < len(HOURS) / 4
    assert bench.reader.readings[0]["period"] == "2025-01-01 00:00 to 2025-03-02 00:00"
    assert bench.reader.columns("data-0.csv", "meter") == ["3", "1", "2"]
    bench.run("2027-02-05", zone="UTC")
    assert bench.read(content, where={"meter": 1}, typical_year=True) == [35 * 24, 35 * 24 + 1]


def test_too_many_agents_times_slots_are_refused():
    homes = home("home", load(1), count=10_000)
    with pytest.raises(InputError, match="10,001 agents × 35,040 slots is more than the limit"):
        load_scenario(scenario(utility(), homes, slots=35_040, step="15min"))
