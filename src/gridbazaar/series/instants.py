"""From times on a file's clock to instants, through the hours that clocks skip and repeat."""

from dataclasses import dataclass, field, replace
from datetime import timedelta, timezone, tzinfo

import numpy as np
import pandas as pd

from gridbazaar.arrays import Array, Indices, Mask
from gridbazaar.series.dates import DAY
from gridbazaar.series.stamps import LEAP_YEAR, Stamps
from gridbazaar.series.zones import zone_of
from gridbazaar.timeline import Timeline


@dataclass(frozen=True, eq=False)
class Instants:
    """Rows at seconds since 1970: in UTC, or as written when the scenario has no zone."""

    rows: Indices
    """Places among the stamps. A row of a profile is used many times."""
    time: Array
    lone: Mask
    """A single row stands for both passes of a repeated hour; it is listed for each."""
    clock: str
    """In words."""
    skipped: dict[int, float] = field(default_factory=dict)
    """Rows at times that the clocks skip, each with the instant at which they do."""


def find_instants(
    stamps: Stamps, stated: str | None, timeline: Timeline, *, ends: bool
) -> Instants:
    rows, wall = _in_order(stamps, timeline)
    local, label = timeline.first.tzinfo, stated or stamps.zone
    offset = None if stamps.offset is None else stamps.offset[rows]
    if offset is not None and (local or not timeline.start) and not np.isnan(offset).any():
        found = _plain(rows, wall - offset, "times with offsets")
    elif label and (local or not timeline.start):
        found = _localised(rows, wall, zone_of(label), ends, offset)
    elif local and stamps.repeats == "year":
        # Typical years are kept in standard time.
        standard = (timeline.first.utcoffset() or timedelta()) - (
            timeline.first.dst() or timedelta()
        )
        found = _localised(rows, wall, timezone(standard), ends, offset)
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


def _in_order(stamps: Stamps, timeline: Timeline) -> tuple[Indices, Array]:
    """The rows, earliest first, and their times. A profile is repeated to cover the run."""
    rows = np.arange(len(stamps.wall))
    wall = _without_jitter(stamps.wall) if stamps.timed else stamps.wall
    if np.sign(np.diff(wall)).sum() < 0:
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
        moved = np.concatenate([_in_year(wall, y) for y in range(first.year - 1, last.year + 1)])
        return np.resize(rows, len(moved))[~np.isnan(moved)], moved[~np.isnan(moved)]
    if stamps.repeats == "year" and not np.isnan(moved := _in_year(wall, 2001)).any():
        return rows, moved
    return rows, wall


def _without_jitter(wall: Array) -> Array:
    """Loggers write 00:30:02, and some exports 23:59:59."""
    spacing = np.diff(np.unique(wall))
    return np.round(wall / 60) * 60 if len(spacing) and np.median(spacing) > 240 else wall


def _in_year(wall: Array, year: int) -> Array:
    """NaN for 29 February in a year that has none."""
    months = wall.astype("datetime64[s]").astype("datetime64[M]")
    moved = months + (year - LEAP_YEAR) * 12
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
