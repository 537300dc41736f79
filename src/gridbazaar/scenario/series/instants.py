"""From the times on a file's own clock to instants on the scenario's time axis."""

from calendar import isleap
from dataclasses import dataclass, field, replace
from datetime import datetime, timedelta, timezone, tzinfo

import numpy as np
import pandas as pd

from gridbazaar.common.arrays import Array, Indices, Mask
from gridbazaar.common.errors import InputError
from gridbazaar.scenario.series.dates import DAY
from gridbazaar.scenario.series.schema import UNTIL_NEXT, TimedSeries, zone_of
from gridbazaar.scenario.series.timestamps import Stamps, is_newest_first
from gridbazaar.time.timeline import Timeline


@dataclass(frozen=True, eq=False)
class Instants:
    """Rows at seconds since 1970: in UTC, or as written when the scenario has no zone."""

    rows: Indices
    """Places among the stamps. A row of a profile is used many times."""
    time: Array
    lone: Mask
    """Marks a row that stands for both passes of a repeated hour, and is listed for each."""
    clock: str
    """The file's clock, in words for messages."""
    skipped: dict[int, float] = field(default_factory=dict)
    """Rows at times that the clocks skip, each with the instant at which they do."""


def find_instants(stamps: Stamps, form: TimedSeries, timeline: Timeline, *, ends: bool) -> Instants:
    if stamps.repeats or not stamps.timed or not is_typical_year(stamps, form):
        return _instants(stamps, form, timeline, ends)
    if form.cumulative or not timeline.start:
        raise InputError("a typical year needs time.start, and cannot be a running total")
    standard = standard_offset(timeline.first)
    if has_mixed_years(stamps) and not (form.zone or stamps.zone) and timeline.first.tzinfo:
        stamps = replace(stamps, zone=str(timezone(standard)).replace("UTC", "") or "UTC")
    found = _instants(stamps, form, timeline, ends)
    # Rows move in standard time, so that noon stays with the sun whenever the clocks change.
    shift = standard.total_seconds() - ends
    places, moved = _on_years(found.time + shift, timeline)
    return Instants(found.rows[places], moved - shift, found.lone[places], found.clock)


def is_typical_year(stamps: Stamps, form: TimedSeries) -> bool:
    return has_mixed_years(stamps) if form.typical_year is None else form.typical_year


def has_mixed_years(stamps: Stamps) -> bool:
    """Whether the year goes back while the months go on, as in a typical meteorological year."""
    back = np.flatnonzero(np.diff(stamps.wall) < -300 * DAY)
    if not 0 < len(back) < 12:
        return False
    before, after = (stamps.wall[rows].astype("datetime64[s]") for rows in (back, back + 1))
    months = (after + 3600).astype("datetime64[M]") - (before - 3600).astype("datetime64[M]")
    days = (after - before).astype(float) / DAY % 365.25
    in_turn = (months.astype(int) % 12 == 1) & (np.minimum(days, 365.25 - days) < 3)
    return bool((in_turn & (after.astype("datetime64[M]").astype(int) % 12 > 0)).all())


def standard_offset(moment: datetime) -> timedelta:
    """The offset of a moment's zone without daylight saving."""
    noons = (moment.replace(month=month, day=1, hour=12) for month in (1, 7))
    return min(noon.utcoffset() or timedelta() for noon in noons)


def _instants(stamps: Stamps, form: TimedSeries, timeline: Timeline, ends: bool) -> Instants:
    rows, wall = _in_order(stamps, form, timeline)
    local, label = timeline.first.tzinfo, form.zone or stamps.zone
    offset = None if stamps.offset is None else stamps.offset[rows]
    if offset is not None and (local or not timeline.start) and not np.isnan(offset).any():
        found = _plain(rows, wall - offset, "times with offsets")
    elif label and (local or not timeline.start):
        found = _localised(rows, wall, zone_of(label), ends, offset)
    elif local and stamps.repeats == "year":
        # Typical years are kept in standard time.
        found = _localised(rows, wall, timezone(standard_offset(timeline.first)), ends, offset)
    elif local:
        found = _localised(rows, wall, local, ends, offset)
    else:
        found = _plain(rows, wall, "times as written")
    if stamps.elapsed is not None:
        return replace(found, time=found.time + stamps.elapsed[found.rows])
    if stamps.repeats == "day":
        return replace(found, lone=np.zeros_like(found.lone), skipped={})
    return found


def _plain(rows: Indices, time: Array, clock: str) -> Instants:
    return Instants(rows, time, np.zeros(len(rows), bool), clock)


def _in_order(stamps: Stamps, form: TimedSeries, timeline: Timeline) -> tuple[Indices, Array]:
    """The rows, earliest first, and their times. A profile is repeated to cover the run."""
    rows = np.arange(len(stamps.wall))
    wall = _without_jitter(stamps.wall, form) if stamps.timed else stamps.wall
    if is_newest_first(wall):
        rows, wall = rows[::-1], wall[::-1]
    first, last = (timeline.start_of(slot).date() for slot in (0, timeline.count))
    if stamps.repeats == "day" and len(np.unique(wall)) < len(wall):
        # Clock times that come round again are several days in turn.
        days = np.datetime64(first).astype(int) + np.cumsum(np.diff(wall, prepend=0) < -DAY / 2)
        return rows, wall + days * DAY
    if stamps.repeats == "day" and (timeline.start or wall.min() == 0):
        days = np.arange(np.datetime64(first) - 1, np.datetime64(last) + 1).astype(int)
        return np.tile(rows, len(days)), np.add.outer(days * DAY, wall).ravel()
    if stamps.repeats == "year" and timeline.start:
        places, moved = _on_years(wall, timeline)
        return rows[places], moved
    if stamps.repeats == "year" and not np.isnan(moved := _in_year(wall, 2001)).any():
        return rows, moved
    return rows, wall


def _without_jitter(wall: Array, form: TimedSeries) -> Array:
    """Round times such as 00:30:02 or 23:59:59 to the minute, unless two would then be equal."""
    spacing = np.diff(np.unique(wall[:100_000]))
    if not len(spacing) or np.median(spacing) <= 240:
        return wall
    times, codes = np.unique(wall, return_inverse=True)
    rounded = np.round(times / 60) * 60
    alone = (np.diff(rounded, prepend=np.nan) != 0) & (np.diff(rounded, append=np.nan) != 0)
    near = np.abs(rounded - times) <= (5 if form.step == UNTIL_NEXT else 30)
    return np.where(alone & near, rounded, times)[codes]


def _on_years(wall: Array, timeline: Timeline) -> tuple[Indices, Array]:
    """Times laid on each year around the run, with the place in `wall` that each comes from."""
    years = range(timeline.first.year - 1, timeline.start_of(timeline.count).year + 2)
    places = np.tile(np.arange(len(wall)), len(years))
    moved = np.concatenate([_in_year(wall, year) for year in years])
    places, moved = places[~np.isnan(moved)], moved[~np.isnan(moved)]
    # A leap day that the file lacks repeats the day before it.
    leap_days = [np.datetime64(f"{year}-02-29").astype(int) for year in years if isleap(year)]
    eves = np.isin(moved // DAY + 1, np.setdiff1d(leap_days, moved // DAY))
    places, moved = np.append(places, places[eves]), np.append(moved, moved[eves] + DAY)
    order = np.argsort(moved // DAY, kind="stable")
    return places[order], moved[order]


def _in_year(wall: Array, year: int) -> Array:
    """NaN for 29 February in a year that has none."""
    months = wall.astype("datetime64[s]").astype("datetime64[M]")
    moved = np.datetime64(f"{year}-01") + months.astype(int) % 12
    times = moved.astype("datetime64[s]") + (wall.astype("datetime64[s]") - months)
    return np.where(times.astype("datetime64[M]") == moved, times.astype(float), np.nan)


def _localised(
    rows: Indices, wall: Array, zone: tzinfo, ends: bool, offset: Array | None
) -> Instants:
    # An interval that ends as the clocks change is labelled by the old clock or by the new.
    readings = [_on_clock(rows, wall, zone, nudge, offset) for nudge in ((0, 1) if ends else (0,))]
    return min(readings, key=lambda found: len(found.skipped) + found.lone.sum() + _repeats(found))


def _repeats(found: Instants) -> int:
    return len(found.time) - len(np.unique(found.time))


def _on_clock(
    rows: Indices, wall: Array, zone: tzinfo, nudge: int, offset: Array | None
) -> Instants:
    index = pd.DatetimeIndex((wall - nudge).astype("datetime64[s]"))
    passes = [
        _seconds(index.tz_localize(zone, np.full(len(wall), s), "NaT")) for s in (True, False)
    ]
    early, late = np.minimum(*passes) + nudge, np.maximum(*passes) + nudge
    if offset is not None:
        early, late = (np.where(np.isnan(offset), time, wall - offset) for time in (early, late))
    gone = np.isnan(early)
    time = np.where(index.duplicated(), late, early)
    lone = (early < late) & ~index.duplicated(keep=False)
    jumps = _seconds(index[gone].tz_localize(zone, nonexistent="shift_forward"))
    return Instants(
        np.concatenate([rows[~gone], rows[lone]]),
        np.concatenate([time[~gone], late[lone]]),
        np.concatenate([lone[~gone], lone[lone]]),
        str(zone),
        dict(zip(rows[gone].tolist(), jumps.tolist(), strict=True)),
    )


def _seconds(index: pd.DatetimeIndex) -> Array:
    return np.asarray((index - pd.Timestamp(0, tz="UTC")).total_seconds())
