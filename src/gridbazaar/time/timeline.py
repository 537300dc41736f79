"""A scenario's time axis: its slots, their local times, and the clearings that cover them."""

import math
import re
from bisect import bisect_left, bisect_right
from collections.abc import Iterable
from contextlib import suppress
from dataclasses import replace
from datetime import UTC, date, datetime, time, timedelta
from functools import cached_property
from itertools import pairwise
from typing import Annotated, Any, Self
from zoneinfo import ZoneInfo

import numpy as np
from pydantic import (
    AfterValidator,
    Field,
    WithJsonSchema,
    field_validator,
    model_validator,
)

from gridbazaar.common.arrays import read_only
from gridbazaar.common.errors import InputError
from gridbazaar.common.fields import Clock, Count, Model
from gridbazaar.time.fields import Duration, spoken, zone_named
from gridbazaar.time.horizon import Horizon, Period

MAX_SLOTS = 1_000_000
UNDATED_START = datetime(2000, 1, 1)
_DAY, _MINUTE = timedelta(days=1), timedelta(minutes=1)


def _slot_length(step: timedelta) -> timedelta:
    if not timedelta(minutes=1) <= step <= _DAY:
        raise ValueError(f"should lie between 1min and 24h, not {spoken(step.total_seconds())}")
    return step


class Live(Model):
    """A market with no last day, which clears by the clock."""

    gate: Clock
    """The local time at which the next calendar day is cleared. With `intraday`, members then
    publish their plan for that day, and each interval is cleared as it begins.
    """
    keep: Count = 400
    """The number of days for which each day's results stay on the disk."""


class Timeline(Model):
    """When the market runs.

    A live timeline covers the day of its `start`, and the look-ahead. `on` gives the timeline of
    any later day. Days and periods are counted from the market's first, and slots from its own.
    """

    step: Annotated[Duration, AfterValidator(_slot_length)]
    """The length of a slot."""
    slots: Count | None = None
    """The number of slots, which are all cleared at once. Give this or `days`."""
    days: Count | None = None
    """The number of calendar days, which are cleared one after another. Give this or `slots`."""
    start: Annotated[datetime, WithJsonSchema({"type": "string"})] | None = None
    """The local date and time at which the first slot starts."""
    zone: Annotated[str, AfterValidator(zone_named)] | None = None
    """A time zone such as Europe/Berlin."""
    lookahead: Annotated[int, Field(ge=0, le=7)] = 1
    """With `days` or `live`, the number of further days that each clearing plans for."""
    intraday: Duration | None = None
    """With `days` or `live`, the interval at which the rest of the day is cleared again."""
    nowcast: bool = False
    """Whether a clearing also knows the true values of its first slot."""
    live: Live | None = None
    """Makes it a live market, which clears day after day for as long as it is deployed. It takes
    the place of `slots` and `days`.
    """
    _slots_before: int = 0
    _origin: "Timeline | None" = None

    @field_validator("start", mode="before")
    @classmethod
    def _read_start(cls, start: object) -> object:
        if start is None or isinstance(start, date):
            return start
        text = re.sub(r"(?<=[-T ])(\d)(?=[-:T ]|$)", r"0\1", str(start).strip().upper())
        with suppress(ValueError):
            return datetime.fromisoformat(text.replace("/", "-"))
        raise ValueError(f"'{start}' is not a date and time such as 2025-06-01T00:00")

    @model_validator(mode="after")
    def _consistent(self) -> Self:
        if self.live:
            self._check_live()
        elif (self.slots is None) == (self.days is None):
            raise ValueError("give either slots or days")
        if self.zone and not self.start:
            raise ValueError("a zone needs a start")
        if (self.slots or (self.days or 0) * (_DAY // self.step)) > MAX_SLOTS:
            raise ValueError(f"more than the limit of {MAX_SLOTS:,} slots")
        years = (self.days or (self.slots or 0) * (self.step / _DAY)) // 365
        if not 1900 <= (self.start or UNDATED_START).year <= 2200 - years:
            raise ValueError("the run should lie between the years 1900 and 2200")
        if self.zone and self.start and not self.start.tzinfo and self._wall(0) != self.start:
            raise ValueError(f"{self.start} does not exist in {self.zone}: the clocks skip it")
        if self.days and any((self._day_start(day) % self.step) for day in range(self.days + 1)):
            raise ValueError("with days, the step must divide every day, also at a clock change")
        return self

    @model_validator(mode="after")
    def _intraday_fits(self) -> Self:
        if (every := self.intraday) is not None and self.slots:
            raise ValueError("intraday needs days or live; it cannot be combined with slots")
        if every is not None and (not every or every % self.step or _DAY % every):
            raise ValueError("intraday should be a whole number of steps, and divide a day")
        return self

    def _check_live(self) -> None:
        if self.slots or self.days:
            raise ValueError("a live market has no last day, so it takes neither slots nor days")
        if not (self.start and self.zone):
            raise ValueError("a live market needs a start and a zone, by whose clock it runs")
        if self.first.time() != time():
            raise ValueError("a live market clears calendar days, so its start should be a date")
        if self.start.year < 2200 and any(self._day_start(day) % self.step for day in range(367)):
            raise ValueError("when live, the step must divide every day, also at a clock change")

    def require_last_day(self) -> None:
        if self.live:
            raise InputError(
                "a live market runs only when it is deployed; to simulate it, "
                "replace time.live with time.days"
            )

    def date_of(self, day: int) -> date:
        return (self._origin or self).first.date() + day * _DAY

    def on(self, day: int) -> "Timeline":
        """The live timeline of a day."""
        origin = self._origin or self
        later = self._changed(start=datetime.combine(self.date_of(day), time()))
        later._slots_before, later._origin = origin._day_start(day) // self.step, origin
        return later

    def one_day(self, day: date) -> "Timeline":
        """An ordinary timeline of one calendar day, which is cleared once."""
        return self._changed(start=datetime.combine(day, time()), days=1, live=None, intraday=None)

    def before(self, days: int) -> "Timeline":
        """An ordinary timeline of the days just before this one."""
        if days not in self._earlier:
            start = self.start and self.first - days * _DAY
            ordinary = dict.fromkeys(("slots", "intraday", "live"))
            self._earlier[days] = self._changed(start=start, days=days, **ordinary)
        return self._earlier[days]

    @cached_property
    def _earlier(self) -> dict[int, "Timeline"]:
        return {}

    def days_in(self, slots: int) -> int:
        """To the nearest whole day."""
        return round(slots * self.hours / 24)

    def gate_of(self, number: int) -> datetime:
        """When a live market clears a period, in UTC."""
        period = self.period(number)
        if self.intraday and number:
            return self.on(period.day).start_of(period.first).astimezone(UTC)
        return self.gate_before(period.day)

    def gate_before(self, day: int) -> datetime:
        """The `gate` of the day before, in UTC. A time that the clocks repeat is the first."""
        assert self.live
        day_before = datetime.combine(self.date_of(day - 1), time(), self.first.tzinfo)
        return (day_before + timedelta(hours=self.live.gate)).astimezone(UTC)

    def _changed(self, **fields: Any) -> "Timeline":
        # Not a copy, which would keep the cached `first`.
        given = {name: getattr(self, name) for name in self.model_fields_set}
        return Timeline.model_construct(**(given | fields))

    @property
    def hours(self) -> float:
        return self.step / timedelta(hours=1)

    @property
    def count(self) -> int:
        """The number of slots in the whole run."""
        days = 1 + self.lookahead if self.live else self.days
        return self.slots or self._day_start(days or 0) // self.step

    @property
    def day_count(self) -> int:
        """A run that is cleared at once counts as one day."""
        return self.days or 1

    @cached_property
    def periods(self) -> list[Period]:
        """The run's clearings. Messages and journals hold a period's place here as their `day`."""
        if self.slots:
            return [Period(0, 0, self.slots, self.slots, self.slots)]
        days = self.days or 1 + self.lookahead
        edges = [self._day_start(day) // self.step for day in range(days + 1)]
        starts = edges[: self.day_count + 1]
        if self.intraday:  # By the clock, as sharing intervals are, also when the clocks change.
            clock = self.whole().clock
            number = np.round((clock - clock[0]) % 24 * 3600) // self.intraday.total_seconds()
            starts = np.union1d(starts, np.flatnonzero(np.diff(number[: starts[-1]])) + 1).tolist()
        return [
            Period(day, first, closed, edges[day + 1], edges[min(day + 1 + self.lookahead, days)])
            for first, closed in pairwise(starts)
            for day in [bisect_right(edges, first) - 1]
        ]

    def period(self, number: int) -> Period:
        """When live, its slots are counted from the start of its own day."""
        if not self.live:
            return self.periods[number]
        day = self._day_of(number)
        own = self._periods_on(day) if self.intraday else self.periods
        return own[number - self.periods_of(day).start]._replace(day=day)

    def day_around(self, number: int) -> range:
        """The periods of the day to which this one belongs."""
        return self.periods_of(self._day_of(number))

    def periods_of(self, day: int) -> range:
        if not self.intraday:
            return range(day, day + 1)
        if not self.live:
            return range(*(bisect_left(self.periods, (day + n,)) for n in (0, 1)))
        if day < 0:
            return range(0)
        firsts = (self._origin or self)._first_periods
        while len(firsts) < day + 2:
            firsts.append(firsts[-1] + len(self._periods_on(len(firsts) - 1)))
        return range(firsts[day], firsts[day + 1])

    def _day_of(self, number: int) -> int:
        if not self.intraday:
            return number
        if not self.live:
            return self.periods[number].day
        firsts = (self._origin or self)._first_periods
        while firsts[-1] <= number:
            self.periods_of(len(firsts) - 1)
        return bisect_right(firsts, number) - 1

    @cached_property
    def _first_periods(self) -> list[int]:
        """By live day, as far as anyone has asked."""
        return [0]

    def _periods_on(self, day: int) -> list[Period]:
        """Live days have the same periods, unless the clocks change in them or soon after."""
        origin = self._origin or self
        start = origin._day_start(day)
        lengths = tuple(origin._day_start(day + 1 + n) - start for n in range(self.lookahead + 1))
        if lengths not in origin._periods_by_lengths:
            origin._periods_by_lengths[lengths] = self.on(day).periods
        return origin._periods_by_lengths[lengths]

    @cached_property
    def _periods_by_lengths(self) -> dict[tuple[timedelta, ...], list[Period]]:
        return {}

    def daily(self) -> "Timeline":
        """The same run with one clearing a day, by which its results are laid out."""
        if not self.intraday:
            return self
        daily = self._changed(intraday=None)
        daily._slots_before = self._slots_before
        return daily

    @cached_property
    def first(self) -> datetime:
        """The start of slot 0, with its zone if it has one."""
        start = self.start or UNDATED_START
        if not self.zone:
            return start
        zone = ZoneInfo(self.zone)
        return start.astimezone(zone) if start.tzinfo else start.replace(tzinfo=zone)

    def start_of(self, slot: int) -> datetime:
        return self.after(slot * self.step)

    def after(self, elapsed: timedelta) -> datetime:
        """The local time when so much real time has passed since the start."""
        if self.first.tzinfo is None:
            return self.first + elapsed
        return (self.first.astimezone(UTC) + elapsed).astimezone(self.first.tzinfo)

    def moment_of(self, written: object) -> datetime:
        """A date and time in UTC. As written, it is in the run's zone unless it has an offset."""
        try:
            moment = datetime.fromisoformat(str(written).strip().upper())
            return moment.replace(tzinfo=moment.tzinfo or self.first.tzinfo or UTC).astimezone(UTC)
        except (ValueError, OverflowError):
            raise InputError(
                f"'{written!s:.40}' is not a date and time such as 2027-03-01T12:55"
            ) from None

    def describe(self, slot: int) -> str:
        """A slot as messages name it."""
        return f"slot {slot} ({self.start_of(slot):{'%Y-%m-%d ' if self.start else ''}%H:%M})"

    def horizon(self, number: int = 0, *, reserve: bool = False, at: int | None = None) -> Horizon:
        """A period's slots with its look-ahead, or those of a clearing for its slot `at` alone."""
        if self.slots:
            return self.whole(reserve=reserve)
        period = self.periods[number - self.day_around(number).start if self.live else number]
        period = period if at is None else period._replace(first=at, closed=at + 1)
        edges = [self._day_start(period.day + n) // self.step for n in range(self.lookahead + 2)]
        start, *ends = (edge for edge in edges if edge <= period.end)
        horizon = self._horizon([period.first, *ends], period.end, period.closed, reserve)
        ahead = None
        if period.first > start:
            ahead = self._horizon([start, *ends], period.end, period.traded, reserve)
        still_open, in_doubt = period.traded - period.closed, self.nowcast and bool(self.intraday)
        return replace(horizon, still_open=still_open, day_ahead=ahead, in_doubt=in_doubt)

    def whole(self, *, reserve: bool = False) -> Horizon:
        """Every slot of the run. A last, partial day is no day for appliances."""
        # Devices remember what they work out for a horizon, so all who ask get the same one.
        if reserve not in self._wholes:
            self._wholes[reserve] = self._whole(reserve)
        return self._wholes[reserve]

    @cached_property
    def _wholes(self) -> dict[bool, Horizon]:
        return {}

    def _whole(self, reserve: bool) -> Horizon:
        edges, count = [0], self.count
        while (edge := -(-self._day_start(len(edges)) // self.step)) <= count:
            edges.append(edge)
        return self._horizon(
            edges if edges[1:] else [0, self.count], self.count, self.count, reserve
        )

    def _horizon(self, edges: list[int], end: int, settled_end: int, reserve: bool) -> Horizon:
        first = edges[0]
        changes = self._clock_changes(first, end) if self.first.tzinfo else ()
        walls = self._walls(first, end, changes)
        dates = walls.astype("datetime64[D]")
        hour, seconds = np.divmod((walls - dates) // np.timedelta64(1, "s"), 3600)
        return Horizon(
            hours=self.hours,
            clock=read_only(hour + seconds // 60 / 60 + seconds % 60 / 3600),
            days=tuple(slice(start - first, stop - first) for start, stop in pairwise(edges)),
            settled=settled_end - first,
            first=first,
            reserve=reserve,
            dates=dates if self.start else None,
            ends_run=end == self.count and not self.live,
            before_series=self._slots_before,
            hours_after=math.inf if self.live else (self.count - end) * self.hours,
            clock_changes=changes if self.zone else (),
        )

    def _walls(self, first: int, end: int, changes: Iterable[tuple[float, float]]) -> Any:
        """The local time of each slot. The zone is asked only where the clocks change."""
        elapsed = np.arange(end - first) * np.timedelta64(self.step)
        walls = np.datetime64(self._wall(first)) + elapsed
        # A change is known to the minute, so the slots on both sides of it are looked up.
        for hours, _ in changes:
            near = int(hours / self.hours)
            for slot in range(max(near - 2, 0), min(near + 3, end - first)):
                walls[slot:] += np.datetime64(self._wall(first + slot)) - walls[slot]
        return walls

    def _clock_changes(self, first: int, end: int) -> tuple[tuple[float, float], ...]:
        def offset(minute: int) -> timedelta:
            return self.after(first * self.step + minute * _MINUTE).utcoffset() or timedelta()

        changes, day = [], _DAY // _MINUTE
        for start in range(-2 * day, (end - first) * self.step // _MINUTE + 2 * day, day):
            if (before := offset(start)) != (after := offset(start + day)):
                minutes = range(start, start + day + 1)
                minute = start + bisect_left(minutes, True, key=lambda at: offset(at) == after)
                changes.append((minute / 60, (after - before) / timedelta(hours=1)))
        return tuple(changes)

    def _wall(self, slot: int) -> datetime:
        return self.start_of(slot).replace(tzinfo=None)

    def _day_start(self, day: int) -> timedelta:
        """Real time from the start to the same clock time `day` days later."""
        later = self.first + day * _DAY
        if self.first.tzinfo is None or day == 0:
            return later - self.first
        return later.astimezone(UTC) - self.first.astimezone(UTC)
