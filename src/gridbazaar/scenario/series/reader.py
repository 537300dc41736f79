"""Turning a series as a scenario writes it into a value per slot."""

from collections.abc import Hashable, Mapping
from dataclasses import replace
from functools import cached_property
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np

from gridbazaar.common.arrays import Array, read_only
from gridbazaar.common.errors import InputError, located, suggestion
from gridbazaar.common.fields import ListedSeries, Quantity, Units, as_numbers, folded
from gridbazaar.common.validation import as_mapping, validated
from gridbazaar.scenario.series.periods import DailySeries, PeriodSeries
from gridbazaar.scenario.series.schema import FileSeries, Scaled, SessionFile, Source, ValueSeries
from gridbazaar.scenario.series.units import settle_unit
from gridbazaar.time.timeline import Timeline

if TYPE_CHECKING:
    from gridbazaar.scenario.series.data import DataReader
    from gridbazaar.scenario.series.sessions import SessionLog

FORMS: dict[str, type[Scaled]] = {
    "file": FileSeries,
    "values": ValueSeries,
    "periods": PeriodSeries,
    "daily": DailySeries,
}
"""Each mapping that is a series, by the field that marks it."""
_SIMPLE = frozenset({str, int, float})


class SeriesReader:
    """Reads the series of one scenario. Each file is parsed once, and equal series are shared."""

    def __init__(self, timeline: Timeline, units: Units, folder: Path) -> None:
        self.units = units
        self.timeline, self._folder = timeline, folder
        self._listed = ListedSeries(timeline.count, units)
        self._known: dict[Hashable, Array] = {}
        self._logs: dict[str, SessionLog] = {}
        self._before: dict[int, SeriesReader] = {}
        self.warnings: list[str] = []
        self.readings: list[Mapping[str, Any]] = []
        """What was understood of each column that was read from a file."""

    def resolve(self, written: object, quantity: Quantity) -> Array:
        if (key := _key(written)) is None:
            return self._resolve(written, quantity)
        if (quantity, key) not in self._known:
            self._known[quantity, key] = read_only(self._resolve(written, quantity))
        return self._known[quantity, key]

    def before(self, days: int) -> "SeriesReader":
        if days not in self._before:
            self._before[days] = EarlierSeries(self, days)
        return self._before[days]

    def measured(self, written: object) -> int | None:
        return None

    def check_home(self, first: int) -> None:
        """Warn if one of the `readings` from `first` on is too large for a home."""
        for reading in self.readings[first:]:
            self._data.check_home(reading)

    def columns(self, file: str | Source, by: str | None = None) -> list[str]:
        """The names of a file's series, or the different texts in its column `by`."""
        return self._data.names(file if isinstance(file, Source) else Source(file=file), by)

    def sessions(self, written: Mapping[Any, Any]) -> list[dict[str, Any]]:
        """The sessions of the run that a charger's log holds for one car."""
        from gridbazaar.scenario.series.data import find_file
        from gridbazaar.scenario.series.sessions import SessionLog

        form = validated(SessionFile, written)
        with located(form.file):
            if (key := form.model_dump_json(exclude={"where"})) not in self._logs:
                path = find_file(self._folder, form.file)
                self._logs[key] = SessionLog(path, form, self.timeline, self.units)
            sessions, problems = self._logs[key].sessions(form.where)
        self.readings.append(self._logs[key].reading(form.where, sessions))
        warnings = (f"{form.file}: {problem}" for problem in problems)
        self.warnings += [warning for warning in warnings if warning not in self.warnings]
        return sessions

    def _resolve(self, written: object, quantity: Quantity) -> Array:
        if hasattr(written, "index") and hasattr(written, "to_numpy"):
            written = {"values": written}
        if isinstance(written, Mapping):
            with np.errstate(over="ignore", invalid="ignore"):
                return as_numbers(self._from_mapping(written, quantity))
        if isinstance(written, str) and Path(written).suffix[1:].isalpha():
            raise InputError(f"to read a file, write {{file: {written}}}")
        return self._listed.resolve(written, quantity)

    def _from_mapping(self, written: Mapping[Any, Any], quantity: Quantity) -> Array:
        keys = [folded(str(key)) for key in written]
        if (model := next((FORMS[key] for key in keys if key in FORMS), None)) is None:
            strange = next((key for key in keys if key not in FileSeries.model_fields), None)
            if strange is None:
                raise InputError("the field 'file' is missing")
            raise InputError(
                f"unknown field '{strange}'; {suggestion(strange, [*FORMS, 'generate'])}"
            )
        form = validated(model, written)
        if isinstance(form, FileSeries):
            return self._data.from_file(form, quantity)
        if isinstance(form, ValueSeries):
            return self._data.from_values(form, quantity)
        assert isinstance(form, PeriodSeries | DailySeries)
        conversion = settle_unit(form, None, quantity, self.units)
        hours = form.hours if isinstance(form, DailySeries) else self.timeline.hours
        values = form.per_slot(self.timeline) / (hours if conversion.per_row else 1)
        return form.adjusted(conversion.converted(values))

    @cached_property
    def _data(self) -> "DataReader":
        # Only a scenario with data of its own needs pandas and Arrow.
        from gridbazaar.scenario.series.data import DataReader

        return DataReader(self.timeline, self.units, self._folder, self.warnings, self.readings)


class EarlierSeries(SeriesReader):
    """Refuses a series that knows no dates, as that would give the run's own values again."""

    def __init__(self, run: SeriesReader, days: int) -> None:
        super().__init__(run.timeline.before(days), run.units, run._folder)
        self._run = run

    def _resolve(self, written: object, quantity: Quantity) -> Array:
        keys = {folded(str(key)) for key in written} if isinstance(written, Mapping) else set()
        if "file" in keys:
            form = validated(FileSeries, written)
            is_dated = self.timeline.start and self._data.covers_start(form)
        else:
            values = as_mapping(written)["values"] if "values" in keys else written
            has_times = self.timeline.start and hasattr(getattr(values, "index", None), "tz")
            is_dated = has_times or isinstance(values, int | float | str | Mapping)
        if not is_dated:
            raise InputError("it has no values from before the run")
        return super()._resolve(written, quantity)

    @cached_property
    def _data(self) -> "DataReader":
        """It shares the files that are parsed already."""
        fresh: dict[str, Any] = {
            "warnings": [],
            "readings": [],
            "_placements": {},
            "_warned": set(),
        }
        return replace(self._run._data, timeline=self.timeline, **fresh)


def _key(written: Any) -> Hashable:
    """Equal for numbers and mappings that are written alike. None for data given in place."""
    if type(written) in _SIMPLE:
        return str(written)
    if type(written) is dict:
        items = tuple((name, _key(value)) for name, value in written.items())
        return None if any(key is None for _, key in items) else items
    if type(written) is list and len(written) <= 12:
        keys = tuple(map(_key, written))
        return None if None in keys else ("list", keys)
    return str(written) if isinstance(written, bool | Path) else None
