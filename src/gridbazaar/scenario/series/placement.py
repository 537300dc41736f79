"""Placing a file's rows on the time axis, among the scenario's slots."""

import re
from collections.abc import Callable
from copy import copy
from datetime import UTC, datetime, timedelta, timezone
from functools import cached_property

import numpy as np

from gridbazaar.common.arrays import Array, Indices, Mask
from gridbazaar.common.errors import InputError
from gridbazaar.scenario.series.dates import DAY
from gridbazaar.scenario.series.instants import (
    Instants,
    find_instants,
    is_typical_year,
    standard_offset,
)
from gridbazaar.scenario.series.row_lengths import row_lengths
from gridbazaar.scenario.series.schema import UNTIL_NEXT, TimedSeries, offset_seconds, zone_of
from gridbazaar.scenario.series.timestamps import Stamps
from gridbazaar.time.fields import spoken
from gridbazaar.time.timeline import Timeline

AT_NIGHT = "if it has no rows at night because the sun is down, set `fill: zero`"
_HOUR = 3600
_EPOCH = datetime(1970, 1, 1)
# On the local clock, the sun is up between these hours and down in the first two of the day.
_MORNING, _AFTERNOON, _NIGHT = 10 * _HOUR, 15 * _HOUR, 2 * _HOUR


class Placement:
    """Rows in order of time, and the pieces into which they and the slots cut each other."""

    rows: Indices
    start: Array
    end: Array
    lone: Mask
    piece_row: Indices
    """A place in `rows`; -1 for a piece that no row covers."""
    piece_slot: Indices
    piece_start: Array
    piece_length: Array
    by_day: bool
    """The rows run from morning to afternoon and leave out the night, as a solar forecast's do."""
    covers = True
    """False for a register that begins after the run does, or ends before it, and is then zero."""

    def __init__(
        self,
        stamps: Stamps,
        form: TimedSeries,
        timeline: Timeline,
        turns: Callable[[], str] = str,
        *,
        partly: bool = False,
    ) -> None:
        """`turns` gives advice for when another register has the times that these rows lack."""
        self.turns, self.partly = turns, partly
        """With `partly`, a slot that the rows do not give is no error, and becomes NaN."""
        self.stamps, self._form, self._timeline = stamps, form, timeline
        self.warnings = list(stamps.warnings)
        self.ends = form.stamps == "end" if form.stamps else stamps.ends
        self.ends &= not stamps.has_intervals
        self.ends |= form.cumulative
        instants = find_instants(stamps, form, timeline, ends=self.ends)
        self.clock, self.skipped = instants.clock, instants.skipped
        self.slot_length = timeline.step.total_seconds()
        twins = self._order(instants)
        self.edges = self._origin() + np.arange(timeline.count + 1) * self.slot_length
        self.typical = stamps.timed and not stamps.repeats and is_typical_year(stamps, form)
        self._check_cover()
        self._check_twins(twins)
        self._check_overlap()
        self._cut()
        self._look_at_clock()

    @cached_property
    def description(self) -> dict[str, object]:
        """For `check` to print."""
        stamps = self.stamps
        period = f"{self.when(self.start[0])} to {self.when(self.end[-1])}"
        if stamps.repeats or not stamps.timed:
            period = f"a typical {stamps.repeats}" if stamps.repeats else "no times of its own"
        period = "a typical year" if self.typical else period
        marks = "end" if self.ends else "start"
        clock = f"{self.clock}, marking each interval's {marks}" if stamps.timed else ""
        extent = {"rows": len(stamps.wall), "step": self.step, "end": float(self.end[-1])}
        return extent | {"period": period, "clock": clock}

    @cached_property
    def step(self) -> float:
        """The usual length of the rows that the run uses."""
        return float(np.median((self.end - self.start)[self.piece_row]))

    @cached_property
    def hours(self) -> Array:
        """The length of each row."""
        return np.maximum(self.end - self.start, 1) / _HOUR

    @cached_property
    def is_slots(self) -> bool:
        """Whether the rows are the very slots, as in most files."""
        edges = self.edges
        return np.array_equal(self.start, edges[:-1]) and np.array_equal(self.end, edges[1:])

    @property
    def is_unmarked(self) -> bool:
        """Whether its times are taken for the starts of intervals only since nothing says more."""
        stamps = self.stamps
        return stamps.timed and not (self._form.stamps or self.ends or stamps.has_intervals)

    def _clock(self, time: Array) -> Array:
        """Seconds since the local midnight."""
        return (time + (self._timeline.first.utcoffset() or timedelta()).total_seconds()) % DAY

    def with_stamps(self, stamps: Stamps) -> "Placement":
        """For other rows with the same times."""
        if stamps is self.stamps:
            return self
        other = copy(self)
        other.stamps = stamps
        return other

    def when(self, time: float) -> str:
        moment = _EPOCH + timedelta(seconds=float(time))
        if zone := self._timeline.first.tzinfo:
            moment = moment.replace(tzinfo=UTC).astimezone(zone)
        dated = self._timeline.start or (self.stamps.timed and not self.stamps.repeats)
        return f"{moment:{'%Y-%m-%d ' if dated else ''}%H:%M}"

    @property
    def standard_time(self) -> str:
        """The offset of the file's clock without daylight saving, as `zone` takes it."""
        first = self._timeline.first
        if named := self._form.zone or self.stamps.zone:
            first = first.replace(tzinfo=zone_of(named))
        return str(timezone(standard_offset(first))).removeprefix("UTC") or "+00:00"

    def line(self, place: int | np.intp) -> str:
        return self.stamps.row(self.rows[place])

    def _order(self, instants: Instants) -> list[tuple[float, int, int]]:
        """Sort the rows and keep one for each time. Returns the pairs that shared a time."""
        rows = instants.rows
        order = np.lexsort((-rows if self._form.duplicates == "last" else rows, instants.time))
        rows, time = rows[order], instants.time[order]
        if not len(rows):
            raise InputError("has no row at a time that exists")
        again = np.diff(time, prepend=np.nan) == 0
        twins = [(time[n], rows[n - 1], rows[n]) for n in np.flatnonzero(again)]
        self.rows, time, self.lone = rows[~again], time[~again], instants.lone[order][~again]
        step = None
        if written := self._form.step:
            step = np.inf if written == UNTIL_NEXT else written.total_seconds()
        if self._form.cumulative:  # The first reading only opens the first interval.
            self.start, self.end = np.append(time[0], time[:-1]), time
        elif self.ends:
            self.start, self.end = time - row_lengths(-time[::-1], None, step)[::-1], time
        else:
            stated = None if self.stamps.length is None else self.stamps.length[self.rows]
            self.start, self.end = time, time + row_lengths(time, stated, step)
        clock = self._clock(time)
        self.by_day = bool(_NIGHT <= clock.min() <= _MORNING and clock.max() >= _AFTERNOON)
        self.by_day &= self.stamps.timed and not self._form.cumulative
        # Rows at sunrise and at sunset cut the usual step short.
        if self.by_day and step is None and self._form.fill == "zero":
            if self.ends:
                self.start = np.maximum(self.start, np.append(-np.inf, time[:-1]))
            else:
                self.end = np.minimum(self.end, np.append(time[1:], np.inf))
        return twins

    def _origin(self) -> float:
        first = self._timeline.first
        # A day's profile has been repeated around the run, unless it begins after midnight.
        profile = self.stamps.repeats == "day" and self.start[0] > DAY
        if self._timeline.start or profile or not self.stamps.timed:
            return first.timestamp() if first.tzinfo else (first - _EPOCH).total_seconds()
        covered, needed = self.end[-1] - self.start[0], self._timeline.count * self.slot_length
        if covered != needed:
            raise InputError(
                f"covers {spoken(covered)} from {self.when(self.start[0])}, and the run lasts "
                f"{spoken(needed)}; set time.start to say which part is meant"
            )
        return float(self.start[0])

    def _check_cover(self) -> None:
        early, late = self.start[0] - self.edges[0], self.edges[-1] - self.end[-1]
        if self.partly or (early <= 0 and late <= 0):
            return
        gaps = np.array([self.edges[0], self.end[-1]]), np.array([early, late])
        since_afternoon = (self._clock(gaps[0]) - _AFTERNOON) % DAY + gaps[1]
        dark = (gaps[1] <= 0) | (since_afternoon <= DAY - _AFTERNOON + _MORNING)
        if (lacks_night := self.by_day and dark.all()) and self._form.fill == "zero":
            return
        self.covers = False
        if (turns := self.turns()) and self._form.fill == "zero":
            return
        advice = "change time.start or the run's length"
        if max(early, late) > 300 * DAY and not self._form.cumulative:
            advice += ", or set `typical_year: true` to use these rows in any year"
        if (self._form.zone or self.stamps.zone) and self._timeline.zone not in (None, self.clock):
            advice += f" (these times are in {self._timeline.zone}; the file's are in {self.clock})"
        # Rows that begin at their own midnight, or that state their ends, are not stamped late.
        stamps = self.stamps
        unsure = stamps.wall.min() % DAY and not stamps.has_intervals
        if unsure and not self.ends and late < 0 and early == self.end[0] - self.start[0]:
            advice = f"if its times mark the ends of intervals, set `stamps: end`; if not, {advice}"
        if lacks_night:
            advice = f"{AT_NIGHT}; if not, change time.start or the run's length"
        raise InputError(
            f"covers {self.when(self.start[0])} (row {self.line(0)}) to {self.when(self.end[-1])} "
            f"(row {self.line(-1)}), but the run needs {self.when(self.edges[0])} to "
            f"{self.when(self.edges[-1])}; {turns or advice}"
        )

    def _check_twins(self, twins: list[tuple[float, int, int]]) -> None:
        used = self._used()
        stamped = set((self.end if self.ends else self.start)[used].tolist()) if twins else ()
        if not (twins := [twin for twin in twins if twin[0] in stamped]):
            return
        time, *rows = twins[0]
        one, other = map(self.stamps.row, sorted(rows, key=self.stamps.lines.__getitem__))
        both = f"rows {one} and {other} are both at {self.when(time)}"
        if self._form.duplicates is None:
            advice = "if one replaces the other, set `duplicates: first` or `duplicates: last`"
            if len(twins) > max(used.sum() / 2, 2):
                advice = f"if they are different meters, pick one with `where`; {advice}"
            if not self._timeline.zone:
                advice = f"if the clocks change then, set time.zone; otherwise {advice}"
            raise InputError(f"{both}; {advice}")
        self.warnings.append(f"dropped {len(twins)} duplicate row(s); the first: {both}")

    def _check_overlap(self) -> None:
        used = self._used()
        for place in np.flatnonzero((self.end[:-1] > self.start[1:]) & (used[:-1] | used[1:]))[:1]:
            raise InputError(
                f"row {self.line(place + 1)} breaks the step of "
                f"{spoken(self.end[place] - self.start[place])} after row {self.line(place)}; "
                "if each row lasts until the next, set `step: varies`"
            )

    def _used(self) -> Mask:
        return np.asarray((self.end > self.edges[0]) & (self.start < self.edges[-1]))

    def _cut(self) -> None:
        cuts = np.concatenate([self.edges, self.start, self.end])
        cuts = np.unique(cuts[(cuts >= self.edges[0]) & (cuts <= self.edges[-1])])
        self.piece_start, self.piece_length = cuts[:-1], np.diff(cuts)
        self.piece_slot = np.searchsorted(self.edges, self.piece_start, side="right") - 1
        row = np.searchsorted(self.start, self.piece_start, side="right") - 1
        self.piece_row = np.where(self.end[row] > self.piece_start, row, -1)

    def _look_at_zones(self) -> None:
        """Warn if a zone and an offset are both stated, and would place the rows differently."""
        stamps, stated = self.stamps, self._form.zone
        some = np.linspace(0, len(stamps.wall) - 1, 9).astype(int)
        times = stamps.wall[some].astype("datetime64[s]").tolist()

        def differs(zone: str, offsets: Array | int | None) -> bool:
            # A time that the clocks repeat has either offset.
            folds = [[zone_of(zone).utcoffset(t.replace(fold=n)) for t in times] for n in (0, 1)]
            seconds = np.array(folds, "timedelta64[s]").astype(float)
            return bool((np.abs(seconds - offsets) > 0).all(axis=0).any())

        if stamps.offset is not None:
            if stated and differs(stated, stamps.offset[some]):
                self.warnings.append("`zone` has no effect, as the times have offsets of their own")
        elif stamps.zone and not stated and not re.search(r"\d|UTC", stamps.zone):
            for other in stamps.other_zones:
                if other[0] in "+-" and differs(stamps.zone, offset_seconds(other)):
                    self.warnings.append(
                        f"is read in {stamps.zone}, but states the offset {other} too; set "
                        f"`zone: '{other}'` if that holds for every row, or `zone: {stamps.zone}`"
                    )

    def _look_at_clock(self) -> None:
        """Warn of readings that are possible, but may not be what the user means."""
        stamps, timeline = self.stamps, self._timeline
        if not stamps.timed:
            return
        zoned = self._form.zone or stamps.zone or stamps.offset is not None
        if stamps.zone_guessed and not self._form.zone and timeline.first.tzinfo:
            self.warnings.append(
                "names no zone, and is read in UTC, as times written like 20190614:0010 usually "
                "are; `zone: UTC` confirms it"
            )
        self._look_at_zones()
        if self.typical and self._form.typical_year is None:
            self.warnings.append(
                "its months come from different years, so it is read as a typical year and laid "
                "on the run's own; `typical_year: true` confirms it"
            )
        if zoned and timeline.start and not timeline.first.tzinfo:
            self.warnings.append(
                "its times have a zone, but time.zone is not set: they are read as written"
            )
        if stamps.repeats == "year" and timeline.first.dst() and not zoned:
            self.warnings.append(
                f"a typical year is read in standard time ({self.clock}); "
                f"if it follows daylight saving, set `zone: {timeline.zone}`"
            )
        begins = (stamps.wall.min() - self.ends * self.step) % DAY
        if timeline.start is None and begins and not self._form.cumulative:
            self.warnings.append("does not begin at midnight, as a run with no time.start does")
        first, last = stamps.wall.min() % DAY, stamps.wall.max() % DAY
        if self.is_unmarked and last == 0 < first == self.step:
            self.warnings.append(
                "its times run from just after midnight to midnight, like the ends of intervals; "
                "set `stamps: end`, or `stamps: start` to confirm"
            )
