"""Reading a table's time stamps."""

import re
from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from datetime import date
from functools import cached_property
from hashlib import sha256
from typing import Any, Literal

import numpy as np
import pyarrow.compute as pc

from gridbazaar.common.arrays import Array, Indices
from gridbazaar.common.errors import InputError
from gridbazaar.scenario.series.cells import clocks
from gridbazaar.scenario.series.dates import DAY, Dates, read_dates
from gridbazaar.scenario.series.layout import Layout, read_numbers
from gridbazaar.scenario.series.notes import offset_in
from gridbazaar.scenario.series.schema import Source, offset_seconds, zone_in_header
from gridbazaar.scenario.series.sheet import distinct
from gridbazaar.scenario.series.time_columns import TimeColumns, names_an_end, zone_of_column

LEAP_YEAR = 2000
"""Stands in for the year of a table that gives none."""
_HOUR = 3600
_SPREADSHEET_EPOCH = 25_569
FARTHEST = 250 * 365 * DAY


@dataclass(frozen=True, eq=False)
class Stamps:
    """Each value's time, in seconds since 1970 on the file's own clock. NaN where unreadable."""

    wall: Array
    lines: Indices
    offset: Array | None = None
    """From UTC, where the file writes it."""
    length: Array | None = None
    """Where the file gives each row's end too."""
    elapsed: Array | None = None
    """Real time after `wall`, for periods that are numbered from midnight."""
    ends: bool = False
    """The file says that its times mark the ends of intervals."""
    numbered: bool = False
    """The file numbers its hours from 1, and `wall` has their starts."""
    zone: str | None = None
    """The zone that the file names."""
    other_zones: Sequence[str] = ()
    """Zones and offsets that its notes state too."""
    zone_guessed: bool = False
    """Only the way in which the times are written suggests that zone."""
    repeats: Literal["day", "year"] | None = None
    """The file gives no date, or no year."""
    full_days: bool = False
    """Every day has the same intervals, whatever the clocks do."""
    timed: bool = True
    """False if the rows have no times but those that their order gives them."""
    warnings: list[str] = field(default_factory=list)
    files: Sequence[str] = ()
    """Where several were joined. `file` then says which of them each row is from."""
    file: Indices | None = None

    @property
    def convention(self) -> tuple[object, ...]:
        """All that decides what the times mean."""
        written = (part is None for part in (self.offset, self.length, self.elapsed))
        return self.ends, self.zone, self.zone_guessed, self.repeats, self.full_days, *written

    @property
    def has_intervals(self) -> bool:
        """Whether the file gives whole intervals, which leaves no doubt about their ends."""
        return self.numbered or self.length is not None or self.elapsed is not None

    def row(self, place: int | np.intp) -> str:
        """A row's number, as a message gives it."""
        source = "" if self.file is None else f" of {self.files[self.file[place]]}"
        return f"{self.lines[place]}{source}"

    @property
    def moment(self) -> Array:
        """Equal for rows at the same time."""
        return (
            self.wall
            + (0 if self.elapsed is None else self.elapsed)
            - (0 if self.offset is None else np.nan_to_num(self.offset))
        )

    @cached_property
    def signature(self) -> tuple[bytes | None, ...]:
        """Equal for two series of one table that have the same times."""
        parts = (self.wall, self.offset, self.length, self.elapsed)
        return tuple(None if part is None else _digest(part.data)[0] for part in parts)

    def of(self, picked: Indices) -> "Stamps":
        parts = {k: v[picked] for k, v in vars(self).items() if isinstance(v, np.ndarray)}
        return replace(self, **parts)  # type: ignore[arg-type]


def is_newest_first(wall: Array) -> bool:
    return bool(np.sign(np.diff(wall)).sum() < 0)


class KnownStamps:
    """Reads stamps, and keeps the latest: a community's meter files mostly have the same."""

    def __init__(self) -> None:
        self._latest: tuple[object, Stamps] | None = None

    def read(self, layout: Layout, columns: TimeColumns, source: Source) -> Stamps:
        """A stamp for each row; in a table with a column per interval, the row's midnight."""
        used = sorted(columns.spent | ({columns.zone} if columns.zone is not None else set()))
        written = (
            (columns, source.dates, source.decimal, layout.decimal, layout.notes.zones),
            layout.sheet.padding,
            [(layout.names[n], layout.units[n], zone_of_column(layout, n)) for n in used],
            [_digest(*layout.sheet.untrimmed(layout.rows, n).buffers()[1:]) for n in used],
            _digest(layout.lines().data),
        )
        if self._latest is None or self._latest[0] != written:
            stamps = _read_stamps(layout, columns, source)
            wall = np.where(np.abs(stamps.moment) < FARTHEST, stamps.wall, np.nan)
            self._latest = written, replace(stamps, wall=wall)
        return self._latest[1]


def _digest(*buffers: Any) -> list[bytes]:
    return [sha256(buffer).digest() for buffer in buffers]


def _read_stamps(layout: Layout, columns: TimeColumns, source: Source) -> Stamps:
    reader = _Reader(layout, columns, source)
    dates = reader.dates(columns.date) if columns.date is not None else reader.calendar()
    named = [
        layout.names[n] + layout.units[n] for n in (columns.clock, columns.date) if n is not None
    ]
    stamps = Stamps(
        dates.wall,
        reader.lines,
        dates.offset,
        None if dates.end is None else dates.end - dates.wall,
        ends=bool(named) and dates.end is None and names_an_end(named[0]),
        repeats=columns.repeats,
        warnings=dates.warnings,
    )
    stamps = reader.with_zone(stamps)
    if columns.clock is not None and not dates.has_times:
        return reader.with_clock(stamps, columns.clock)
    if columns.number is not None and not dates.has_times:
        return reader.with_number(stamps, columns.number)
    if columns.end_date is not None and dates.end is None:
        return replace(stamps, length=reader.ends(columns.end_date) - dates.wall)
    return stamps if dates.midnight is None else _counted(stamps, dates.midnight)


def _counted(ranges: Stamps, midnight: Array) -> Stamps:
    """On a day whose ranges run up to 25, or straight to 23, they count the hours that passed."""
    assert ranges.length is not None
    clock, elapsed = ranges.wall - midnight, np.zeros(len(midnight))
    ends = clock + ranges.length
    short = np.setdiff1d(midnight[ends == 23 * _HOUR], midnight[ends > 23 * _HOUR])
    for day in np.union1d(midnight[(clock >= DAY) & (ends > DAY)], short):
        rows = midnight == day
        starts, counts = np.unique(clock[rows], return_counts=True)
        # The clock's own times skip an hour or repeat one.
        is_even = not np.ptp(counts) and ranges.length[rows].max() <= _HOUR
        is_whole = starts[0] == 0 or starts[-1] >= DAY
        if is_even and is_whole and np.isin(starts[1:], ends[rows]).all():
            elapsed[rows] = clock[rows]
    return replace(ranges, wall=ranges.wall - elapsed, elapsed=elapsed)


def spread(days: Stamps, labels: list[str]) -> Stamps:
    """The stamps of a table with a row per day and a column per interval, row after row."""
    times = np.array([clocks(label)[0] for label in labels if clocks(label)], dtype=float)
    if len(times) < len(labels):
        times = np.arange(len(labels)) * DAY / len(labels)
    # Columns from 0:30 to 0:00 are named by their ends.
    ends = bool(times[0] > 0 and times[-1] % DAY == 0)
    times += DAY * np.cumsum(np.diff(times, prepend=0) < -DAY / 2)
    each = days.of(np.repeat(np.arange(len(days.wall)), len(times)))
    wall = each.wall + np.tile(times, len(days.wall))
    return replace(each, wall=wall, length=None, ends=ends, full_days=True)


class _Reader:
    def __init__(self, layout: Layout, columns: TimeColumns, source: Source) -> None:
        self._layout, self._columns, self._source = layout, columns, source
        self.lines = layout.lines()

    def dates(self, column: int) -> Dates:
        if column == self._columns.serial:
            return dates_of_numbers(self._numbers(column))
        cells = self._layout.cells(column)
        heading = f"{self._layout.names[column]} {self._layout.units[column]}".lower()
        pattern = re.search(r"(dd\Wmm|mm\Wdd)\Wyy", heading)
        order = self._source.dates or (pattern and ("dmy" if pattern[0][0] == "d" else "mdy"))
        dates = read_dates(cells, self.lines, order, timed=self._columns.has_times)
        if not self._columns.has_times or self._columns.intervals:
            return dates
        # A spreadsheet with merged cells has the date in the first row of each day only.
        dated = pc.not_equal(cells, "").to_numpy(zero_copy_only=False)
        if dated.mean() > 0.5:
            return dates
        latest = np.maximum.accumulate(np.where(dated, np.arange(len(dated)), 0))
        return replace(dates, wall=dates.wall[latest])

    def with_zone(self, stamps: Stamps) -> Stamps:
        """With the zone that a column, a heading or a note states."""
        layout, columns = self._layout, self._columns
        used = [n for n in (columns.clock, columns.number, columns.date) if n is not None]
        zone = next(filter(None, (zone_of_column(layout, column) for column in used)), None)
        if not zone and columns.zone is not None and stamps.offset is None:
            texts, codes = distinct(layout.cells(columns.zone))
            offsets = np.array([offset_seconds(text) for text in texts], dtype=float)
            # One CET for every row stands for the zone, as it does in a heading.
            if np.isfinite(offsets).sum() > 1 or not (zone := zone_in_header(texts[0])):
                return replace(stamps, offset=offsets[codes])
        stamps = replace(stamps, other_zones=[z for n in used for z in offset_in(layout.names[n])])
        if not zone and not any("local" in layout.names[column].lower() for column in used):
            zone = next(iter(layout.notes.zones), None)
            stamps = replace(stamps, other_zones=layout.notes.zones[1:])
        first = "" if columns.date is None else layout.texts(columns.date, slice(1))[0]
        if not zone and re.fullmatch(r"\d{8}:\d{4}", first):
            # Solar radiation databases write 20190614:0010, always in UTC and often without a word.
            return replace(stamps, zone="UTC", zone_guessed=True)
        return replace(stamps, zone=zone)

    def ends(self, column: int) -> Array:
        try:
            return self.dates(column).wall
        except InputError:  # The ends only confirm the step, so the table does without them.
            return np.full(len(self.lines), np.nan)

    def calendar(self) -> Dates:
        """From columns of years, months and days. Zero for a table with no dates at all."""
        parts = {name: self._numbers(column) for name, column in self._columns.parts.items()}
        if "day" not in parts:
            return Dates(np.zeros(len(self.lines)))
        return Dates(_midnights(parts.get("year", LEAP_YEAR), parts["month"], parts["day"]))

    def with_clock(self, days: Stamps, column: int) -> Stamps:
        clock, end = self._clocks(column)
        if np.isnan(end).all() and self._columns.end_clock is not None:
            end = self._clocks(self._columns.end_clock)[0]
        # A day's last interval is often labelled 00:00 under that day's date.
        rising = np.diff(clock, prepend=np.inf) > 0
        closes = (clock == 0) & (np.diff(days.wall, prepend=np.nan) == 0) & np.roll(rising, 1)
        length = None if np.isnan(end).all() else (end - clock - 1) % DAY + 1
        wall = days.wall + np.where(closes & (length is None) & (days.repeats != "day"), DAY, clock)
        stamps = replace(days, wall=wall, length=length, ends=days.ends and length is None)
        return stamps if length is None or days.repeats else _counted(stamps, days.wall)

    def with_number(self, days: Stamps, column: int) -> Stamps:
        """Hours or settlement periods, counted from 0 or from 1."""
        name, numbers = self._layout.names[column].lower(), self._numbers(column)
        lowest, highest = np.fmin.reduce(numbers), np.fmax.reduce(numbers)
        minute = self._columns.parts.get("minute")
        if highest <= 25 and not re.search("period|interval|quarter|^sp$", name):
            from_one = lowest > 0 and (highest >= 24 or names_an_end(name)) and minute is None
            passed = (numbers - from_one) * 3600 + (
                0 if minute is None else self._numbers(minute) * 60
            )
            if self._columns.quarter is not None:
                passed += (self._numbers(self._columns.quarter) - 1) * 900
            if highest < 25 and not (from_one and _has_short_day(days.wall, numbers)):
                return replace(days, wall=days.wall + passed, ends=False, numbered=bool(from_one))
            return replace(days, elapsed=passed, ends=False)
        counts = [count for count in (24, 48, 96, 288) if abs(highest - count) <= count / 24]
        if not counts:
            raise InputError(
                f"'{self._layout.names[column]}' does not number a whole day's periods"
            )
        return replace(days, elapsed=(numbers - (lowest > 0)) * DAY / counts[0], ends=False)

    def _clocks(self, column: int) -> tuple[Array, Array]:
        texts, codes = distinct(self._layout.cells(column))
        times = np.array([(*clocks(text), np.nan, np.nan)[:2] for text in texts])[codes]
        return times[:, 0], times[:, 1]

    def _numbers(self, column: int) -> Array:
        cells = self._layout.cells(column)
        return read_numbers(cells, self.lines, self._layout, self._source.decimal)[0]


def _has_short_day(midnights: Array, hours: Array) -> bool:
    """Whether a day before the last ends with hour 23, as it does when the clocks go forward."""
    return bool(((hours[:-1] == 23) & (hours[1:] == 1) & (np.diff(midnights) == DAY)).any())


def dates_of_numbers(numbers: Array) -> Dates:
    """Spreadsheet serials, 20250131, 202501310030, or Unix time in seconds or their parts."""
    size = np.median(np.nan_to_num(numbers))
    if size < 1e5:
        return Dates(np.round((numbers - _SPREADSHEET_EPOCH) * DAY))
    for digits in (0, 2, 4, 6):
        if 1970e4 <= size / 10**digits < (2030e4 if digits == 2 else 2100e4):
            day, time = np.divmod(numbers * 10 ** (6 - digits), 1e6)
            clock = time // 1e4 * 3600 + time // 100 % 100 * 60 + time % 100
            return Dates(_midnights(day // 1e4, day // 100 % 100, day % 100) + clock)
    parts = 1e9 if size > 1e17 else 1e6 if size > 1e14 else 1e3 if size > 1e11 else 1.0
    seconds = np.round(numbers / parts)
    return Dates(seconds, np.zeros(len(numbers)))


def _midnights(year: Array | int, month: Array, day: Array) -> Array:
    keys, codes = np.unique(year * 10_000 + month * 100 + day, return_inverse=True)
    return np.array([_midnight(key) for key in keys])[codes]


def _midnight(key: float) -> float:
    try:
        return (date.fromisoformat(f"{key:08.0f}") - date(1970, 1, 1)).days * DAY
    except ValueError:
        return np.nan
