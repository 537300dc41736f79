"""The series of one day of a live market, and what stands in for data that is late or bad."""

import json
from collections.abc import Mapping
from contextlib import suppress
from dataclasses import replace
from datetime import date, timedelta
from itertools import islice
from pathlib import Path
from typing import Any, get_args

import numpy as np

from gridbazaar.common.arrays import Array, read_only
from gridbazaar.common.errors import InputError
from gridbazaar.common.fields import Quantity, Units, folded
from gridbazaar.common.validation import validated
from gridbazaar.scenario.series.reader import EarlierSeries, SeriesReader
from gridbazaar.scenario.series.schema import FileSeries
from gridbazaar.time.readings import Reading, mean_at
from gridbazaar.time.timeline import Timeline

FORECAST_DAYS = 7
"""A power that its file does not give is forecast as the mean of this many earlier days."""
SEARCHED_DAYS = 35
_FRESH_DAYS = 3
"""A meter's latest whole day is seldom older than this, counted from the day that is cleared."""
_DAY = timedelta(days=1)


class LiveSeries(SeriesReader):
    """Reads the day that a live timeline starts on, with its look-ahead."""

    def __init__(
        self,
        timeline: Timeline,
        units: Units,
        folder: Path,
        earlier: Mapping[str, Reading] | None = None,
        *,
        use_files: bool = True,
        first: int = 0,
    ) -> None:
        """`earlier` is another day's `taken`, which is used if no file can give a series.

        The slots before `first` are closed, so a file need not cover them.
        """
        super().__init__(timeline, units, folder)
        self._earlier, self._use_files, self._first = earlier or {}, use_files, first
        self._clock = timeline.horizon().clock
        self.taken: dict[str, Reading] = {}
        """Each series that comes from a file, by how it is written."""
        self._gaps: dict[str, tuple[str, bool]] = {}
        """By series that lacks the day: why and what stands in, and whether its file is fresh."""
        self._days: dict[tuple[str, Quantity, date], Reading | None] = {}

    @property
    def fallbacks(self) -> list[str]:
        """For each series that its file should have given for the day, what stands in."""
        return [problem for problem, _ in self._gaps.values()]

    def resolve(self, written: object, quantity: Quantity) -> Array:
        if (form := self._file_of(written)) is None:
            return super().resolve(self._daily(written), quantity)
        if (key := _key(quantity, written)) not in self.taken:
            self.taken[key] = self._read(key, form, quantity)
        return self.taken[key].values

    def before(self, days: int) -> SeriesReader:
        return self._before.setdefault(days, _LivePast(self, days))

    def measured(self, written: object) -> int | None:
        """Its owner forecasts it, so a fresh file that lacks the day is no fault."""
        keys = (_key(quantity, written) for quantity in get_args(Quantity))
        if (key := next((key for key in keys if key in self.taken), None)) is None:
            return None
        if key in self._gaps and self._gaps[key][1]:
            del self._gaps[key]
        return self.taken[key].measured

    def past(self, written: object, quantity: Quantity, before: Timeline) -> Array:
        """A file's values on some days just before this one. Each gap is filled from its past."""
        form, key = validated(FileSeries, written), _key(quantity, written, before.day_count)
        clock = before.whole().clock
        try:
            if not self._use_files:
                raise InputError(f"{form.file}: these days have not been read from it before")
            dates = map(before.date_of, range(before.day_count))
            values = np.concatenate([self._completed(form, quantity, day) for day in dates])
        except InputError:
            if key not in self._earlier:
                raise
            values = _moved(self._earlier[key], clock)
        self.taken[key] = Reading(clock, read_only(values))
        return self.taken[key].values

    def _file_of(self, written: object) -> FileSeries | None:
        keys = {folded(str(key)) for key in written} if isinstance(written, Mapping) else ()
        if "values" in keys:
            raise InputError(
                "a live market has no last slot, so `values` cannot be used; use {daily: [...]} "
                "or a file"
            )
        return validated(FileSeries, written) if "file" in keys else None

    def _daily(self, written: object) -> object:
        if not isinstance(written, list | tuple):
            return written
        if len(written) != (slots := _DAY // self.timeline.step):
            raise InputError(
                f"has {len(written)} values, but in a live market a list is one day of {slots} "
                "slots"
            )
        return {"daily": list(written)}

    def _read(self, key: str, form: FileSeries, quantity: Quantity) -> Reading:
        earlier, today, measured = self._earlier.get(key), self.timeline.first.date(), None
        if not self._use_files:
            if earlier is None:
                raise InputError(f"{form.file}: nothing has been read from it before")
            return Reading(self._clock, _moved(earlier, self._clock), earlier.measured)
        try:
            days = [self._day(form, quantity, today)]
        except InputError as error:
            clock = self._clock_of(today)
            so_far = (
                self._partly(form, quantity, today) if self.timeline.intraday else clock * np.nan
            )
            known = np.flatnonzero(np.isfinite(so_far))
            measured = int(known.max(initial=-1)) + 1
            if np.isfinite(so_far[self._first :]).all():
                stand_in = earlier.at(clock) if earlier else so_far[self._first]
            else:
                stand_in = self._stand_in(key, form, quantity, error).at(clock)
            days = [Reading(clock, _filled(so_far, stand_in))]
        for ahead in range(1, self.timeline.lookahead + 1):
            clock = self._clock_of(later := today + ahead * _DAY)
            # Day-ahead prices end with the day, so a look-ahead that is missing is no fault.
            if not (found := self._day_if_whole(form, quantity, later)):
                values = days[-1].at(clock)
                if self.timeline.intraday:
                    values = _filled(self._partly(form, quantity, later), values)
                found = Reading(clock, values)
            days.append(found)
        values = read_only(np.concatenate([day.values for day in days]))
        return Reading(self._clock, values, measured)

    def _stand_in(
        self, key: str, form: FileSeries, quantity: Quantity, error: InputError
    ) -> Reading:
        today = self.timeline.first.date()
        stand_in, source, latest = self._best_known(form, quantity, self._earlier.get(key), error)
        # The advice for a run that lies outside its file is of no use here.
        problem = str(error).partition("; change time.start")[0]
        is_fresh = latest is not None and 0 < (today - latest).days <= _FRESH_DAYS
        self._gaps[key] = f"{problem}. For {today} it uses {source}", is_fresh
        return stand_in

    def _best_known(
        self, form: FileSeries, quantity: Quantity, earlier: Reading | None, error: InputError
    ) -> tuple[Reading, str, date | None]:
        """With where it comes from, and the latest day of the file that it uses."""
        today, last = self.timeline.first.date(), self._last_date(form)
        wanted = FORECAST_DAYS if quantity == "power" else 1
        days = self._whole_days(form, quantity, min(today - _DAY, last), wanted) if last else {}
        if earlier and not days:
            return earlier, "the values of its last clearing", None
        if last and last > today and not days:  # The file has moved on since the day.
            days = self._whole_days(form, quantity, last, wanted)
        if not days:
            raise error
        if len(days) == 1:
            return days[max(days)], f"the values of {max(days)}", max(days)
        clock = self._clock_of(today)
        mean = Reading(clock, mean_at(clock, days.values()))
        return mean, f"the mean of {len(days)} days up to {max(days)}", max(days)

    def _completed(self, form: FileSeries, quantity: Quantity, day: date) -> Array:
        """A day as far as the file has it, and then the mean of the whole days before."""
        if whole := self._day_if_whole(form, quantity, day):
            return whole.values
        latest = min(day, self._last_date(form) or day)
        if not (days := self._whole_days(form, quantity, latest, FORECAST_DAYS)):
            raise InputError(f"{form.file}: has no whole day before {day}")
        mean = mean_at(self._clock_of(day), days.values())
        return _filled(self._partly(form, quantity, day), mean)

    def _partly(self, form: FileSeries, quantity: Quantity, day: date) -> Array:
        """A day with NaN in the slots that the file does not give."""
        time = self.timeline.one_day(day)
        with suppress(InputError):
            return self._over(form, quantity, time, readings=[], partly=True)
        return np.full(time.count, np.nan)

    def _whole_days(
        self, form: FileSeries, quantity: Quantity, latest: date, wanted: int
    ) -> dict[date, Reading]:
        days = (latest - back * _DAY for back in range(SEARCHED_DAYS))
        found = ((day, one) for day in days if (one := self._day_if_whole(form, quantity, day)))
        return dict(islice(found, wanted))

    def _last_date(self, form: FileSeries) -> date | None:
        """The latest day that the file could cover. None if the file cannot be read."""
        try:
            table = self._data._table(form)
            stamps = table.all_stamps() if table.timed else None
        except InputError:
            return None
        if stamps is None or stamps.repeats or np.isnan(stamps.wall).all():
            return self.timeline.first.date()
        days = np.clip(np.nanmax(stamps.wall) // _DAY.total_seconds(), 0, 80_000)
        return date(1970, 1, 2) + int(days) * _DAY

    def _day_if_whole(self, form: FileSeries, quantity: Quantity, day: date) -> Reading | None:
        if (key := (repr(form), quantity, day)) not in self._days:
            self._days[key] = None
            with suppress(InputError):
                self._days[key] = self._day(form, quantity, day)
        return self._days[key]

    def _day(self, form: FileSeries, quantity: Quantity, day: date) -> Reading:
        # Only the day itself is described to the user.
        readings = self.readings if day == self.timeline.first.date() else []
        values = self._over(form, quantity, self.timeline.one_day(day), readings=readings)
        if not np.isfinite(values).all():
            raise InputError(f"{form.file}: has a value that is not finite on {day}")
        return Reading(self._clock_of(day), values)

    def _over(self, form: FileSeries, quantity: Quantity, time: Timeline, **how: Any) -> Array:
        # The copy shares the parsed files.
        reader = replace(self._data, timeline=time, _placements={}, **how)
        with np.errstate(over="ignore", invalid="ignore"):
            return reader.from_file(form, quantity)

    def _clock_of(self, day: date) -> Array:
        return self.timeline.one_day(day).horizon().clock


class _LivePast(EarlierSeries):
    _run: LiveSeries

    def resolve(self, written: object, quantity: Quantity) -> Array:
        if self._run._file_of(written):
            return self._run.past(written, quantity, self.timeline)
        return super().resolve(self._run._daily(written), quantity)


def _key(*parts: object) -> str:
    return json.dumps(parts, sort_keys=True, default=str)


def _filled(values: Array, stand_in: Array | float) -> Array:
    return np.where(np.isfinite(values), values, stand_in)


def _moved(reading: Reading, clock: Array) -> Array:
    return reading.values if np.array_equal(reading.clock, clock) else reading.at(clock)
