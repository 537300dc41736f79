"""Series that come as rows of data: from a file, or from a list or a pandas Series."""

from collections.abc import Callable, Hashable, Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass, field, replace
from functools import partial
from itertools import islice
from math import isclose
from operator import attrgetter
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from gridbazaar.common.arrays import Array
from gridbazaar.common.errors import InputError, located
from gridbazaar.common.fields import Quantity, Units, as_numbers
from gridbazaar.scenario.series import doubts
from gridbazaar.scenario.series.alike import Patterns
from gridbazaar.scenario.series.joining import FilePart, in_turns, joined, terms
from gridbazaar.scenario.series.layout import open_layout
from gridbazaar.scenario.series.notes import RADIATION
from gridbazaar.scenario.series.placement import Placement
from gridbazaar.scenario.series.resampling import Resampler
from gridbazaar.scenario.series.schema import (
    FileSeries,
    Source,
    TimedSeries,
    ValueSeries,
)
from gridbazaar.scenario.series.table import Column, Filter, Table
from gridbazaar.scenario.series.timestamps import KnownStamps, Stamps
from gridbazaar.scenario.series.undated import in_order, year_step
from gridbazaar.scenario.series.units import Conversion, settle_unit
from gridbazaar.time.timeline import Timeline

_reading_options = attrgetter(*(name for name in Source.model_fields if name != "file"))
_placing_options = attrgetter(
    "stamps", "zone", "step", "duplicates", "cumulative", "typical_year", "fill"
)


@dataclass
class DataReader:
    timeline: Timeline
    units: Units
    folder: Path
    warnings: list[str]
    readings: list[Mapping[str, Any]]
    partly: bool = False
    """Whether a slot that a file with times does not give becomes NaN, and is no error."""
    _paths: dict[str, Path] = field(default_factory=dict)
    _tables: dict[tuple[Path, Hashable], Table] = field(default_factory=dict)
    _placements: dict[tuple[Table, Hashable], tuple[Filter, Placement, object]] = field(
        default_factory=dict
    )
    """The latest placement of each table, with the rows and the times that it was made for."""
    _stamps: KnownStamps = field(default_factory=KnownStamps)
    _patterns: dict[Hashable, Patterns] = field(default_factory=dict)
    """The files that `inventory` read in full, by the options that they were read with."""
    _latest: tuple[Hashable, Placement] | None = None
    """The placement that `from_parts` last made, and what it depends on."""
    _warned: set[str] = field(default_factory=set)
    _too_large: set[str] = field(default_factory=set)
    """The files of which a column was too large for a home. One warning stands for them all."""
    _origin: float | None = None
    """Where the files begin, in a scenario that does not say."""

    def names(self, source: Source, by: str | None) -> list[str]:
        with located(source.file):
            return self._table(source).names(by)

    def inventory(self, source: Source) -> list[tuple[str | None, dict[str, str]]]:
        """Every series in a file. Until the next file's turn, `part` can then read each."""
        self._keep_only(source.file)
        with located(source.file):
            path = self._paths[source.file] = find_file(self.folder, source.file)
            options = _reading_options(source)
            patterns = self._patterns.setdefault(options, Patterns())
            if table := patterns.table_of(path):
                self._tables[path, options] = table
            else:
                patterns.add(path, table := self._table(source))
            return table.inventory()

    def part(self, form: FileSeries) -> FilePart:
        """One series of power from a file's inventory, which need not cover the run."""
        [(name, where)] = terms(form)
        with located(form.file):
            table = self._table(form)
            column = table.column(name, where, "power")
            return FilePart(form, column, table.stamps(column.rows) if table.timed else None)

    def from_parts(self, parts: Sequence[FilePart]) -> Array:
        """The power in each slot, from the parts of one series."""
        if len(parts) > 1:
            return self._from_part(*joined(parts))
        with suppress(InputError):
            if parts[0].stamps:
                return self._from_part(parts[0], [])
        # The rest of the file may hold a register that takes turns with this one, or advice.
        self._keep_only(parts[0].form.file)
        return self.from_file(parts[0].form, "power")

    def last_time(self, source: Source) -> np.datetime64 | None:
        with located(source.file):
            seconds = self._table(source).last_time()
        return None if seconds is None else np.datetime64(round(seconds), "s")

    def covers_start(self, form: FileSeries) -> bool:
        """Whether the file has times, and from the first day on, where `fill` would invent rows."""
        if not (table := self._table(form)).timed:
            return bool(form.typical_year and year_step(len(table.lines(())), form))
        stamps, start = table.all_stamps(), np.datetime64(self.timeline.first.date(), "s")
        is_typical = stamps.repeats or form.typical_year or not form.fill
        return bool(is_typical or np.nanmin(stamps.wall) < start.astype(float) + 86400)

    def from_file(self, form: FileSeries, quantity: Quantity) -> Array:
        with located(form.file):
            parts = self._parts(form, quantity)
        read = [self._read(*part, form, quantity) for part in parts]
        total = np.sum([values for values, _, _ in read], axis=0)
        values, conversion = form.adjusted(total), read[0][1]
        name = " + ".join(column.name for column, _ in parts)
        place = f"{form.file}: column '{name}'"
        self._warn(place, doubts.large_clip(total, form))
        if quantity == "price":
            self._warn(place, doubts.unlikely_price(values, self.units, conversion.label))
        self.readings.append(
            {"file": form.file, "column": name, "quantity": quantity}
            | {"unit": conversion.label, "unit_from": conversion.origin}
            | {"scale": form.scale, "add": form.add, "filled": max(gap for _, _, gap in read)}
            | parts[0][1].description
            | {
                "least": float(values.min()),
                "mean": float(values.mean()),
                "most": float(values.max()),
            }
            | {"energy": float(values.sum() * self.timeline.hours) if quantity == "power" else None}
        )
        return values

    def check_home(self, reading: Mapping[str, Any]) -> None:
        """Warn if a series is too large for a home, unless the scenario states its unit."""
        if reading["quantity"] == "power" and reading["unit_from"] != "scenario":
            sizes = reading["least"], reading["mean"], reading["most"]
            problems = doubts.unlikely_home(*sizes, self.units)
            if problems and reading["file"] not in self._too_large:
                self._too_large.add(reading["file"])
                self._warn(f"{reading['file']}: column '{reading['column']}'", problems)

    def _keep_only(self, file: str) -> None:
        """Free the memory that other files take. They are read again if they are needed."""
        path = self._paths.get(file)
        self._tables = {key: table for key, table in self._tables.items() if key[0] == path}
        self._placements.clear()

    def _from_part(self, part: FilePart, problems: list[str]) -> Array:
        form, column, stamps = part
        assert stamps is not None
        key = stamps.signature, stamps.convention, _placing_options(form)
        known = self._latest[1] if self._latest and self._latest[0] == key else None
        # A warning names its own rows, so it cannot stand for those of another meter.
        if not known or (known.stamps is not stamps and (known.warnings or stamps.warnings)):
            with located(form.file):
                self._latest = key, (known := self._placed(stamps, form))
        values = self._read(column, known.with_stamps(stamps), form, "power")[0]
        clipped = doubts.large_clip(values, form)
        self._warn(f"{form.file}: column '{column.name}'", [*problems, *clipped])
        return form.adjusted(values)

    def _parts(self, form: FileSeries, quantity: Quantity) -> list[tuple[Column, Placement]]:
        """The columns whose sum the series is. Most series have one."""
        if form.measures and quantity != "other":
            raise InputError(f"`measures` is for weather, but this series is a {quantity}")
        table = self._table(form)
        columns = [table.column(*term, form.measures or quantity) for term in terms(form)]
        names = [column.name for column in columns]
        if len(set(names)) < len(names):
            raise InputError(f"'{max(names, key=names.count)}' is listed twice")
        if len(columns) > 1 and table.timed and not form.cumulative:
            stamps = [table.stamps(column.rows) for column in columns]
            if both := in_turns(columns, stamps):
                return [(both[0], self._placed(both[1], _with_ends(form, both[0])))]
        return [
            (column, self._placement(table, column, _with_ends(form, column))) for column in columns
        ]

    def _read(
        self, column: Column, placement: Placement, form: FileSeries, quantity: Quantity
    ) -> tuple[Array, Conversion, float]:
        """A column's values in the scenario's unit, their conversion, and the seconds filled."""
        with located(place := f"{form.file}: column '{column.name}'"):
            kind = form.measures or quantity
            conversion = _conversion(column, form, kind, self.units, placement.step / 3600)
            resampler = Resampler(
                placement, form, lambda row: column.cells[row].cast("string").as_py()
            )
            values = resampler.per_slot(column.values, conversion, quantity)
        self._warn(form.file, [*placement.warnings, *resampler.clock_warnings])
        self._warn(form.file, doubts.unused_options(form, placement.stamps))
        self._warn(place, [*column.warnings, *doubts.assumed_weather(conversion, form)])
        if RADIATION.match(column.name) and placement.is_unmarked:
            self._warn(place, [doubts.RADIATION_TIMES])
        if quantity == "power":
            self._warn(form.file, doubts.assumed_power(conversion, form, placement.step))
        self._warn(place, [*conversion.warnings, *resampler.warnings])
        return values, conversion, resampler.filled

    def from_values(self, form: ValueSeries, quantity: Quantity) -> Array:
        given = form.values
        if isinstance(given, pd.Series):
            try:
                values = given.to_numpy(dtype=float, na_value=np.nan)
            except (TypeError, ValueError):
                raise InputError(f"the Series holds {given.dtype} values, not numbers") from None
        else:
            values = as_numbers(given)
            values = values if values.ndim else np.full(self.timeline.count, values)
        if stamps := _index_stamps(given):
            placement = self._placed(stamps, form)
        else:
            placement = in_order(np.arange(1, len(values) + 1), form, self.timeline, "values")
        conversion = settle_unit(form, None, quantity, self.units)
        resampler = Resampler(placement, form, lambda row: str(values[row]))
        on_slots = resampler.per_slot(values, conversion, quantity)
        place = f"the series '{given.name}'" if getattr(given, "name", None) else "a series"
        self._warn(place, [*placement.warnings, *resampler.clock_warnings, *resampler.warnings])
        self._warn(place, doubts.large_clip(on_slots, form))
        self._warn(place, doubts.unused_options(form, placement.stamps))
        return form.adjusted(on_slots)

    def _table(self, source: Source) -> Table:
        if source.file not in self._paths:
            self._paths[source.file] = find_file(self.folder, source.file)
        key = self._paths[source.file], _reading_options(source)
        typical, time = isinstance(source, TimedSeries) and source.typical_year, self.timeline
        period = time.first.date(), time.start_of(time.count).date()
        wanted = period if time.start and not typical else None
        if key not in self._tables or not self._tables[key].serves(wanted):
            self._tables[key] = Table(open_layout(key[0], source), source, self._stamps, wanted)
            self._warn(source.file, self._tables[key].warnings)
        return self._tables[key]

    def _placement(self, table: Table, column: Column, form: FileSeries) -> Placement:
        options = table, _placing_options(form)
        rows, latest, signature = self._placements.get(options, (None, None, None))
        if latest and rows == column.rows:
            return latest
        if not table.timed:
            lines, unread = table.lines(column.rows), table.unread_times()
            placement = in_order(lines, form, self.timeline, "rows and no column of times", unread)
            if not column.rows and len(set(apart := np.diff(lines))) > 1:
                blank = f"row {lines[apart.argmax()] + 1} is blank, so the rows below it move up"
                placement.warnings.append(blank)
        elif (stamps := table.stamps(column.rows)).signature == signature and latest:
            placement = latest.with_stamps(stamps)  # The next meter of a long table.
        elif not column.rows and (alike := self._placed_before(stamps, options[1])):
            placement = alike
        else:
            placement = self._placed(
                stamps, form, partial(table.turns, column.rows) if column.rows else str
            )
        if not placement.covers:  # Then the file's other registers must.
            self._placed(table.all_stamps(), form.model_copy(update={"duplicates": "first"}))
        # A warning names its own rows, so it cannot stand for those of another meter.
        signature = None if placement.warnings else placement.stamps.signature
        self._placements[options] = column.rows, placement, signature
        return placement

    def _placed_before(self, stamps: Stamps, options: Hashable) -> Placement | None:
        """The placement of a recent other file, if that file has exactly the same times."""
        for (_, used), (rows, placement, _) in islice(reversed(self._placements.items()), 4):
            if placement.stamps is stamps and used == options and not rows:
                return placement
        return None

    def _placed(
        self, stamps: Stamps, form: TimedSeries, turns: Callable[[], str] = str
    ) -> Placement:
        placement = Placement(stamps, form, self.timeline, turns, partly=self.partly)
        if self.timeline.start is None and not stamps.repeats:
            origin = placement.edges[0]
            if self._origin not in (None, origin):
                both = (
                    f"{placement.when(origin)}, but another at {placement.when(self._origin or 0)}"
                )
                raise InputError(f"begins at {both}; set time.start")
            self._origin = origin
        return placement

    def _warn(self, place: str, problems: list[str]) -> None:
        for warning in (f"{place}: {problem}" for problem in problems):
            if warning not in self._warned:
                self._warned.add(warning)
                self.warnings.append(warning)


def _with_ends(form: FileSeries, column: Column) -> FileSeries:
    return form.model_copy(update={"stamps": "end"}) if column.ends and not form.stamps else form


def _conversion(
    column: Column, form: FileSeries, quantity: str, units: Units, hours: float
) -> Conversion:
    conversion = settle_unit(form, column.unit, quantity, units)
    if column.possible_units and conversion.origin == "assumed":
        named = " and ".join(column.possible_units)
        warning = f"is read as {conversion.label}, but the file mentions {named}; set `unit`"
        return replace(conversion, warnings=(warning,))
    unit, label, scale = conversion.unit, conversion.label, form.scale
    if conversion.origin != "file" or unit is None or scale is None or scale == 1:
        return conversion
    factor, divisor = unit.factor_to(units), hours if unit.per_row else 1
    repeats_unit = isclose(scale, factor / divisor)
    if repeats_unit and not column.unit_remote:
        raise InputError(
            f"the file's {label} is converted, so `scale: {scale:g}` would convert it twice; "
            f"drop the scale, or add `unit: {label}` if it is meant as a further factor"
        )
    # The user may have overlooked a unit so far from the column, and converted it with `scale`.
    if repeats_unit:
        warning = f"`scale` is taken as the conversion from {label}; write `unit: {label}` instead"
        return replace(conversion, unit=None, warnings=(warning,))
    if not column.unit_remote or factor == divisor:
        return conversion
    warning = f"the file's {label} is converted before `scale` applies; `unit: {label}` confirms it"
    return replace(conversion, warnings=(warning,))


def find_file(folder: Path, file: str) -> Path:
    """The same for every spelling of one file. A scenario from Windows may have backslashes."""
    try:
        path = folder / Path(file).expanduser()
        return (path if path.exists() else folder / file.replace("\\", "/")).resolve()
    except (OSError, ValueError, RuntimeError):
        raise InputError("is not a usable path") from None


def _index_stamps(series: object) -> Stamps | None:
    if not isinstance(series, pd.Series) or not len(series):
        return None
    index = (
        series.index.to_timestamp() if isinstance(series.index, pd.PeriodIndex) else series.index
    )
    if not isinstance(index, pd.DatetimeIndex):
        return None
    if index.hasnans:
        raise InputError("the Series has a missing time in its index")
    wall = index.tz_localize(None).to_numpy("datetime64[s]").astype(float)
    offset = (
        wall - index.tz_convert(None).to_numpy("datetime64[s]").astype(float) if index.tz else None
    )
    return Stamps(wall, np.arange(len(wall)), offset)
