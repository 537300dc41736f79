"""A horizon's clock times and dates are those that the zone's database gives, slot by slot."""

from datetime import UTC, datetime, timedelta
from zoneinfo import ZoneInfo

import pytest

from gridbazaar.time.timeline import Timeline


@pytest.mark.parametrize("zone", ["Europe/Berlin", "Australia/Lord_Howe", "America/Santiago"])
@pytest.mark.parametrize(("minutes", "slots"), [(7, 70_000), (60, 9000), (1440, 800)])
def test_the_clock_of_every_slot(zone, minutes, slots):
    start, step = datetime(2025, 3, 29, 23, 10, 30), timedelta(minutes=minutes)
    first = start.replace(tzinfo=ZoneInfo(zone)).astimezone(UTC)
    times = [(first + slot * step).astimezone(ZoneInfo(zone)) for slot in range(slots)]
    horizon = Timeline(step=step, slots=slots, start=start, zone=zone).whole()
    assert horizon.clock.tolist() == [t.hour + t.minute / 60 + t.second / 3600 for t in times]
    assert horizon.dates.tolist() == [t.date() for t in times]
