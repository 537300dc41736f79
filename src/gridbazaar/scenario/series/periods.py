"""Time-of-use tariffs, and other series that follow the local clock and calendar."""

import calendar
from datetime import timedelta
from functools import lru_cache
from math import gcd
from typing import Annotated

import numpy as np
from pydantic import BeforeValidator, Field

from gridbazaar.common.arrays import Array, Mask
from gridbazaar.common.errors import InputError
from gridbazaar.common.fields import Model, Number
from gridbazaar.scenario.series.schema import Scaled, Text
from gridbazaar.time.timeline import Timeline
from gridbazaar.time.windows import Months, Weekdays, Windows, inside


class TariffPeriod(Model):
    """A value and when it holds. A period with no conditions holds at all other times."""

    value: Number
    """The value of the series during this period."""
    window: Windows = ()
    """Local clock times such as 17:00-21:00, or a list of them. A window may span midnight."""
    days: Weekdays = ()
    """Such as weekdays, weekends, mon-thu or [sat, sun]."""
    months: Months = ()
    """Such as nov-feb or [6, 7, 8]."""

    def holds(self, moments: np.ndarray) -> Mask:
        dates = moments.astype("datetime64[D]")
        # Half a second on, so that rounding cannot put a moment before the edge that it is on.
        clock = ((moments - dates).astype(int) + 0.5) / 3600
        held = inside(self.window, clock) | (not self.window)
        if self.days:
            held &= np.isin((dates.astype(int) + calendar.THURSDAY) % 7, self.days)
        if self.months:
            held &= np.isin(moments.astype("datetime64[M]").astype(int) % 12, self.months)
        return held


def _bare_value(period: object) -> object:
    return period if isinstance(period, dict) else {"value": period}


class PeriodSeries(Scaled):
    """A series of named periods."""

    periods: dict[
        Text,
        Annotated[
            TariffPeriod, BeforeValidator(_bare_value, json_schema_input_type=TariffPeriod | float)
        ],
    ] = Field(min_length=1)
    """They may not overlap. One may be a bare number, which holds at all other times."""

    def per_slot(self, timeline: Timeline) -> Array:
        """A slot that two periods share gets their mean, weighted by time."""
        timed = {name: p for name, p in self.periods.items() if p.window or p.days or p.months}
        others = [name for name in self.periods if name not in timed]
        if len(others) > 1:
            raise InputError(f"'{others[0]}' and '{others[1]}' both lack a window, days or months")
        if timeline.start is None and any(p.days or p.months for p in timed.values()):
            raise InputError("periods with days or months need time.start")
        edges = [edge for period in timed.values() for window in period.window for edge in window]
        moments = _moments(timeline, gcd(*(round(hours * 3600) for hours in edges)))
        names, owner = [*timed, *others], np.full(len(moments), len(timed))
        for place, (name, period) in enumerate(timed.items()):
            held = period.holds(moments)
            if (shared := np.flatnonzero(held & (owner < place))).size:
                first, when = names[owner[shared[0]]], _shown(moments[shared[0]], timeline)
                raise InputError(f"the periods '{first}' and '{name}' overlap at {when}")
            owner[held] = place
        if owner.max() == len(names):
            when = _shown(moments[owner.argmax()], timeline)
            raise InputError(f"no period holds at {when}; add one with only a value for the rest")
        return _slot_means(np.array([self.periods[name].value for name in names])[owner], timeline)


class DailySeries(Scaled):
    """A pattern that repeats every day."""

    daily: list[Number] = Field(min_length=1)
    """Values that divide the local day evenly: 24 are hourly, 48 half-hourly."""

    @property
    def hours(self) -> float:
        return 24 / len(self.daily)

    def per_slot(self, timeline: Timeline) -> Array:
        if 1440 % len(self.daily):
            raise InputError(
                f"daily: {len(self.daily)} values do not divide a day into whole minutes"
            )
        length = 86_400 // len(self.daily)
        clock = _moments(timeline, length).astype(int) % 86_400
        return _slot_means(np.array(self.daily)[clock // length], timeline)


def _moments(timeline: Timeline, grain: int) -> np.ndarray:
    """The local start of each equal part of the slots. None spans a multiple of `grain` seconds."""
    step = round(timeline.step.total_seconds())
    part = gcd(step, 1800, timeline.first.minute * 60, round(grain / 60) * 60)
    return _walls(timeline, str(timeline.first), part)


@lru_cache(maxsize=8)
def _walls(timeline: Timeline, first: str, part: int) -> np.ndarray:
    """`first` tells apart timelines that start at one instant on different clocks."""
    length = round(timeline.step.total_seconds()) * timeline.count
    starts = (timeline.after(timedelta(seconds=second)) for second in range(0, length, part))
    return np.array([start.replace(tzinfo=None) for start in starts], dtype="datetime64[s]")


def _slot_means(parts: Array, timeline: Timeline) -> Array:
    parts = parts.reshape(timeline.count, -1)
    return np.asarray(np.where(np.ptp(parts, axis=1) == 0, parts[:, 0], parts.mean(axis=1)))


def _shown(moment: np.datetime64, timeline: Timeline) -> str:
    return f"{moment.item():{'%a %Y-%m-%d ' if timeline.start else ''}%H:%M}"
