"""When a car is away or plugged in, and what that means for each slot of a horizon."""

import math
import re
from collections.abc import Sequence
from datetime import date, datetime
from itertools import pairwise
from typing import Annotated, Any, NamedTuple, Self

import numpy as np
from pydantic import (
    PlainSerializer,
    PlainValidator,
    TypeAdapter,
    ValidationError,
    ValidationInfo,
    WithJsonSchema,
    model_validator,
)

from gridbazaar.common.arrays import Array
from gridbazaar.common.errors import InputError
from gridbazaar.common.fields import Model, NonNegative, one_or_more
from gridbazaar.time.horizon import Horizon
from gridbazaar.time.windows import Weekdays, Window, window_length

_DATED = re.compile(r"\s*\d{4}-")
_EPOCH = datetime(1970, 1, 1)
_EPOCH_WEEKDAY = _EPOCH.weekday()
_WINDOW: TypeAdapter[tuple[float, float]] = TypeAdapter(Window)
_ROUNDING = 1e-7


def _moment(written: Any, info: ValidationInfo) -> datetime:
    """On the scenario's own clock."""
    if isinstance(written, datetime):
        moment = written
    else:
        try:
            moment = datetime.fromisoformat(str(written).strip().upper())
        except ValueError:
            raise ValueError(
                f"'{written}' is not a date and time such as 2025-06-01T08:00"
            ) from None
    if moment.tzinfo is None:
        return moment
    timeline = getattr(info.context, "timeline", None)
    if timeline is None or timeline.first.tzinfo is None:
        raise ValueError(f"'{written}' has an offset from UTC, but the scenario has no time.zone")
    return moment.astimezone(timeline.first.tzinfo).replace(tzinfo=None)


def _dates(written: Any, info: ValidationInfo) -> tuple[datetime, datetime]:
    ends = re.split(r"\s+(?:to|-|–)\s+|/", written) if isinstance(written, str) else written
    if not isinstance(ends, list | tuple) or len(ends) != 2:
        raise ValueError("should be two date-times, such as [2025-06-01T08:00, 2025-06-03T18:00]")
    start, end = (_moment(each, info) for each in ends)
    if end <= start:
        raise ValueError(f"ends at {end:%Y-%m-%d %H:%M}, which is not after its start")
    return start, end


def _window_or_dates(written: Any, info: ValidationInfo) -> Any:
    if any(isinstance(item, date) or _DATED.match(str(item)) for item in one_or_more(written)):
        return _dates(written, info)
    try:
        return _WINDOW.validate_python(written)
    except ValidationError:
        raise ValueError(
            f"{written!r:.60} is neither a window such as 08:00-18:00 nor two date-times"
        ) from None


def _as_plain(ends: tuple[Any, Any]) -> list[Any]:
    return [end.isoformat() if isinstance(end, datetime) else end for end in ends]


_AS_WRITTEN = PlainSerializer(_as_plain, when_used="json")
_TWO_ENDS = WithJsonSchema({"type": ["string", "array"]})


class Trip(Model):
    """A time for which a car is away."""

    away: Annotated[Any, PlainValidator(_window_or_dates), _AS_WRITTEN, _TWO_ENDS]
    """A window such as 08:00-18:00, or two date-times."""
    energy: NonNegative
    """The energy that the trip takes out of the battery."""
    ready: NonNegative | None = None
    """The least energy that the car leaves with. It is never less than `energy + min_energy`."""
    days: Weekdays | None = None
    """The weekdays on which a window's trip begins. By default it does so every day."""

    @property
    def is_dated(self) -> bool:
        return isinstance(self.away[0], datetime)

    @model_validator(mode="after")
    def _days_need_a_window(self) -> Self:
        if self.is_dated and self.days is not None:
            raise ValueError("days: a trip between two date-times happens only once")
        return self


class Session(Model):
    """A time for which a car is plugged in."""

    plugged: Annotated[Any, PlainValidator(_dates), _AS_WRITTEN, _TWO_ENDS]
    """The date-times at which it is plugged in and out."""
    energy: NonNegative
    """The energy that it draws in that time."""


class Stretch(NamedTuple):
    """One occurrence of a trip or a session, in hours on a `Calendar`."""

    start: float
    end: float
    energy: float
    ready: float = 0.0
    place: int = 0
    """Which of the trips it is."""


class Calendar:
    """A horizon's slots on the wall clock, in hours since the midnight before the first."""

    def __init__(self, horizon: Horizon) -> None:
        self._horizon, self._hours = horizon, horizon.hours
        if horizon.dates is None:
            self._day = None
            self._starts = horizon.clock[0] + horizon.hours * np.arange(horizon.slots)
        else:
            days = horizon.dates.astype(np.int64)
            self._day = int(days[0])
            self._starts = 24.0 * (days - days[0]) + horizon.clock
        # The hour that the clocks repeat takes no time here, so each trip's shares add up to one.
        self._edges = np.maximum.accumulate(np.append(self._starts, self._starts[-1] + self._hours))
        self.start, self.end = float(self._edges[0]), float(self._edges[-1])
        self.run_start = self.start - horizon.elapsed * horizon.hours

    def trips(self, trips: Sequence[Trip]) -> list[Stretch]:
        """Those that touch the horizon. One with dates replaces any regular one it overlaps."""
        dated: list[Stretch] = []
        regular: list[Stretch] = []
        for place, trip in enumerate(trips):
            if self._day is None and (trip.is_dated or trip.days is not None):
                raise InputError(f"trips.{place}: weekdays and dates need a time.start")
            (dated if trip.is_dated else regular).extend(
                Stretch(start, end, trip.energy, trip.ready or 0.0, place)
                for start, end in self._occurrences(trip, self.end)
            )
        regular = [
            trip for trip in self._near(regular) if not any(_overlap(trip, d) for d in dated)
        ]
        found = sorted(self._near(dated) + regular)
        for first, second in pairwise(found):
            if _overlap(first, second):
                raise InputError(
                    f"trips.{second.place}: begins before trips.{first.place} has ended"
                )
        return found

    def as_seen(self, expected: list[Stretch], real: Sequence[Trip], slots: int) -> list[Stretch]:
        """The `expected` trips, put right by what the `real` ones show in so many slots."""
        now, found = self.start + slots * self._hours, []
        for trip in (trip for trip in self.trips(real) if trip.start < now):
            so_far = trip._replace(end=min(trip.end, now))
            foreseen = next((one for one in expected if _overlap(one, so_far)), None)
            if trip.end > now:  # A car that is overdue is expected after one more slot.
                end = max(foreseen.end if foreseen else now, now + self._hours)
                so_far = Stretch(trip.start, end, foreseen.energy if foreseen else 0.0)
            found.append(so_far)
            expected = [one for one in expected if not _overlap(one, so_far)]
        return found + [
            one._replace(start=max(one.start, now)) for one in expected if one.end > now
        ]

    def sessions(self, sessions: Sequence[Session]) -> list[Stretch]:
        """Those that touch the horizon. One that the run cuts needs its share of the energy."""
        first = self.run_start
        last = self.end if self._horizon.ends_run else math.inf
        found = []
        for session in sessions:
            start, end = map(self._hour, session.plugged)
            if (inside := min(end, last) - max(start, first)) > 0:
                found.append(
                    Stretch(start, min(end, last), session.energy * inside / (end - start))
                )
        return self._near(found)

    def mean_drain(self, trips: Sequence[Trip], start: float, end: float) -> float:
        """Of the regular trips that begin between two hours, which may lie after the horizon."""
        regular = (trip for trip in trips if not trip.is_dated)
        found = ((t.energy, hour) for t in regular for hour, _ in self._occurrences(t, end))
        return sum(energy for energy, hour in found if start <= hour < end) / (end - start)

    def share(self, start: float, end: float) -> Array:
        """How much of each slot lies between two hours."""
        ends = np.minimum(self._starts + self._hours, end)
        covered = (ends - np.maximum(self._starts, start)) / self._hours
        return np.where(covered > _ROUNDING, covered, 0.0)

    def slot_until(self, hour: float) -> int:
        """The slot that ends at `hour` or next after it. It may lie outside the horizon."""
        return int(np.searchsorted(self._edges, hour - _ROUNDING)) - 1

    def spread(self, start: float, end: float) -> Array:
        """Each slot's share of a drain that begins with the first whole slot after `start`."""
        start = self.start + self._hours * math.ceil((start - self.start) / self._hours - _ROUNDING)
        length = max(end - start, self._hours)
        passed = np.clip((self._edges - start) / length, 0, 1).round(12)
        return np.asarray(passed[1:] - passed[:-1])

    def _occurrences(self, trip: Trip, until: float) -> list[tuple[float, float]]:
        if trip.is_dated:
            return [(self._hour(trip.away[0]), self._hour(trip.away[1]))]
        length, weekday = window_length(trip.away), (self._day or 0) + _EPOCH_WEEKDAY
        return [
            (24 * day + trip.away[0], 24 * day + trip.away[0] + length)
            for day in range(-1, int(until // 24) + 1)
            if trip.days is None or (weekday + day) % 7 in trip.days
        ]

    def _near(self, stretches: list[Stretch]) -> list[Stretch]:
        """A drain can last for up to two slots beyond its stretch."""
        return [
            s for s in stretches if s.end > self.start - 2 * self._hours and s.start <= self.end
        ]

    def _hour(self, moment: datetime) -> float:
        return (moment - _EPOCH).total_seconds() / 3600 - 24 * (self._day or 0)


def _overlap(one: Stretch, other: Stretch) -> bool:
    return min(one.end, other.end) - max(one.start, other.start) > _ROUNDING
