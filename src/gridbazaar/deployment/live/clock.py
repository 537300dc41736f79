"""The time by which a live market runs: the real one, or a rehearsal's."""

import time
from dataclasses import dataclass
from datetime import UTC, datetime

from gridbazaar.common.errors import InputError
from gridbazaar.time.timeline import Timeline


@dataclass(frozen=True)
class Rehearsal:
    """What `--now` and `--speed` ask for."""

    now: str | None
    speed: float


@dataclass
class MarketClock:
    """A clock that showed `shown` at the real time `since`. Both are seconds since 1970."""

    rehearsal: Rehearsal | None = None
    shown: float = 0.0
    since: float = 0.0

    @classmethod
    def starting(cls, rehearsal: Rehearsal | None, timeline: Timeline) -> "MarketClock":
        if rehearsal is None:
            return cls()
        real = time.time()
        if rehearsal.now is None:
            return cls(rehearsal, real, real)
        try:
            return cls(rehearsal, timeline.moment_of(rehearsal.now).timestamp(), real)
        except InputError as error:
            raise InputError(f"--now: {error}") from None

    def now(self) -> datetime:
        return self.at(time.time())

    def at(self, real: float) -> datetime:
        """What it shows at a real time."""
        speed = self.rehearsal.speed if self.rehearsal else 1
        return datetime.fromtimestamp(
            min(max(self.shown + (real - self.since) * speed, 0), _END), UTC
        )

    def reach(self, moment: datetime) -> None:
        """Move a rehearsal's clock forward, for an agent that started later than the operator."""
        if self.rehearsal and self.now() < moment:
            self.shown, self.since = moment.timestamp(), time.time()


_END = datetime(2200, 1, 1, tzinfo=UTC).timestamp()


def day_at(moment: datetime, timeline: Timeline) -> int:
    """The number of the day that a moment lies in. It is negative before the start."""
    return (moment.astimezone(timeline.first.tzinfo).date() - timeline.first.date()).days


def slot_at(moment: datetime, timeline: Timeline) -> int:
    """The slot of its day that a moment lies in."""
    midnight = timeline.on(day_at(moment, timeline)).first
    return (moment - midnight.astimezone(UTC)) // timeline.step


def period_at(moment: datetime, timeline: Timeline) -> int:
    """The period that closes the slot of a moment. It is negative before the start."""
    slot, day = slot_at(moment, timeline), day_at(moment, timeline)
    later = timeline.periods_of(day)
    if day < 0 or not timeline.intraday:
        return day
    return next(number for number in later if slot < timeline.period(number).closed)


def start_of(number: int, timeline: Timeline) -> datetime:
    """When a period begins, in UTC."""
    period = timeline.period(number)
    return timeline.on(period.day).start_of(period.first).astimezone(UTC)


def period_name(number: int, timeline: Timeline) -> str:
    """Its date, and its time if a day has several."""
    start = start_of(number, timeline).astimezone(timeline.first.tzinfo)
    return f"{start:%Y-%m-%d{' %H:%M' if timeline.intraday else ''}}"
