"""The series of one day of a live market, and what stands in for data that is late or bad."""

import json
from collections.abc import Mapping
from dataclasses import replace
from datetime import date, timedelta
from itertools import islice
from pathlib import Path

import numpy as np

from gridbazaar.common.arrays import Array, read_only
from gridbazaar.common.errors import InputError
from gridbazaar.common.fields import Quantity, Units, folded
from gridbazaar.common.validation import validated
from gridbazaar.scenario.series.reader import SeriesReader
from gridbazaar.scenario.series.schema import FileSeries
from gridbazaar.time.readings import Reading, mean_at
from gridbazaar.time.timeline import Timeline

FORECAST_DAYS = 7
"""A power that its file does not give is forecast as the mean of this many earlier days."""
SEARCHED_DAYS = 35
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
    ) -> None:
        """`earlier` is another day's `taken`, which is used if no file can give a series."""
        super().__init__(timeline, units, folder)
        self._earlier, self._use_files = earlier or {}, use_files
        self._clock = timeline.horizon().clock
        self.taken: dict[str, Reading] = {}
        """Each series that comes from a file, by how it is written."""
        self.fallbacks: list[str] = []
        """For each series that its file did not give for the day: why, and what stands in."""

    def resolve(self, written: object, quantity: Quantity) -> Array:
        if isinstance(written, list | tuple):
            return super().resolve(self._daily(list(written)), quantity)
        keys = {folded(str(key)) for key in written} if isinstance(written, Mapping) else ()
        if "values" in keys:
            raise InputError(
                "a live market has no last slot, so `values` cannot be used; use {daily: [...]} "
                "or a file"
            )
        if "file" not in keys:
            return super().resolve(written, quantity)
        form = validated(FileSeries, written)
        key = json.dumps([quantity, written], sort_keys=True, default=str)
        if key not in self.taken:
            values = read_only(self._read(form, quantity, self._earlier.get(key)))
            self.taken[key] = Reading(self._clock, values)
        return self.taken[key].values

    def _daily(self, values: list[object]) -> dict[str, object]:
        if len(values) != (slots := _DAY // self.timeline.step):
            raise InputError(
                f"has {len(values)} values, but in a live market a list is one day of {slots} slots"
            )
        return {"daily": values}

    def _read(self, form: FileSeries, quantity: Quantity, earlier: Reading | None) -> Array:
        if not self._use_files:
            if earlier is None:
                raise InputError(f"{form.file}: nothing has been read from it before")
            same_day = np.array_equal(earlier.clock, self._clock)
            return earlier.values if same_day else earlier.at(self._clock)
        today = self.timeline.first.date()
        try:
            days = [self._day(form, quantity, today)]
        except InputError as error:
            stand_in, source = self._stand_in(form, quantity, earlier, error)
            # The advice for a run that lies outside its file is of no use here.
            problem = str(error).partition("; change time.start")[0]
            self.fallbacks.append(f"{problem}. For {today} it uses {source}")
            days = [Reading(clock := self._clock_of(today), stand_in.at(clock))]
        for ahead in range(1, self.timeline.lookahead + 1):
            later = today + ahead * _DAY
            # Day-ahead prices end with the day, so a look-ahead that is missing is no fault.
            found = self._day_if_whole(form, quantity, later)
            days.append(found or Reading(clock := self._clock_of(later), days[-1].at(clock)))
        return np.concatenate([day.values for day in days])

    def _stand_in(
        self, form: FileSeries, quantity: Quantity, earlier: Reading | None, error: InputError
    ) -> tuple[Reading, str]:
        today, last = self.timeline.first.date(), self._last_date(form)
        wanted = FORECAST_DAYS if quantity == "power" else 1
        days = self._whole_days(form, quantity, min(today - _DAY, last), wanted) if last else {}
        if earlier and not days:
            return earlier, "the values of its last clearing"
        if last and last > today and not days:  # The file has moved on since the day.
            days = self._whole_days(form, quantity, last, wanted)
        if not days:
            raise error
        if len(days) == 1:
            return days[max(days)], f"the values of {max(days)}"
        clock = self._clock_of(today)
        mean = Reading(clock, mean_at(clock, days.values()))
        return mean, f"the mean of {len(days)} days up to {max(days)}"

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
        try:
            return self._day(form, quantity, day)
        except InputError:
            return None

    def _day(self, form: FileSeries, quantity: Quantity, day: date) -> Reading:
        # The copy shares the parsed files. Only the day itself is described to the user.
        readings = self.readings if day == self.timeline.first.date() else []
        timeline = self.timeline.one_day(day)
        reader = replace(self._data, timeline=timeline, readings=readings, _placements={})
        with np.errstate(over="ignore", invalid="ignore"):
            values = reader.from_file(form, quantity)
        if not np.isfinite(values).all():
            raise InputError(f"{form.file}: has a value that is not finite on {day}")
        return Reading(self._clock_of(day), values)

    def _clock_of(self, day: date) -> Array:
        return self.timeline.one_day(day).horizon().clock
