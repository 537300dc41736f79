"""A charger's log, with a row for each time that a car was plugged in."""

import re
from datetime import datetime, timedelta, timezone, tzinfo
from pathlib import Path
from typing import Any

import numpy as np

from gridbazaar.common.arrays import Array, Indices
from gridbazaar.common.errors import InputError, listed, suggestion
from gridbazaar.common.fields import Units
from gridbazaar.scenario.series.cells import Kind
from gridbazaar.scenario.series.dates import read_dates
from gridbazaar.scenario.series.layout import open_layout, read_numbers
from gridbazaar.scenario.series.schema import SessionFile, zone_of
from gridbazaar.scenario.series.sheet import distinct
from gridbazaar.scenario.series.table import Names
from gridbazaar.scenario.series.time_columns import is_serial, names_an_end, zone_of_column
from gridbazaar.scenario.series.timestamps import FARTHEST, dates_of_numbers
from gridbazaar.scenario.series.units import unit_in, unit_named
from gridbazaar.time.timeline import Timeline

_EPOCH = datetime(1970, 1, 1)
_LONGEST_PAUSE = timedelta(days=7)
_LEAVING = re.compile(r"(?<![a-z])(plug)?out(?![a-z])|unplug|disconnect|stop|depart")


def _names_the_end(name: str) -> bool:
    return names_an_end(name) or bool(_LEAVING.search(name.lower()))


class SessionLog:
    """The file is read once, and then gives the sessions of one car after another."""

    def __init__(self, path: Path, form: SessionFile, timeline: Timeline, units: Units) -> None:
        if timeline.start is None:
            raise InputError("its dates need a time.start")
        self._layout = layout = open_layout(path, form)
        self._names, self._lines = Names(layout.names), layout.lines()
        self._timeline, self._texts = timeline, dict[int, tuple[Names, Indices]]()
        self.warnings = list(layout.sheet.unused)
        serials = (n for n in layout.columns_of(Kind.NUMBER) if is_serial(layout, n))
        dated = layout.columns_of(Kind.DATE) or list(serials)
        ends = [place for place in dated if _names_the_end(layout.names[place])] or dated[1:]
        end = self._column("plug_out", form.plug_out, ends)
        start = self._column(
            "plug_in", form.plug_in or form.time_column, [p for p in dated if p != end]
        )
        self._starts, self._ends = self._times((start, end), form)
        self._energy, self._about = self._energies(form, units)
        self._run = [timeline.start_of(n).replace(tzinfo=None) for n in (0, timeline.count)]
        known = list(filter(None, [*self._starts, *self._ends]))
        if not known:
            raise InputError("has no session with a time that can be read")
        period = f"{min(known):%Y-%m-%d %H:%M} to {max(known):%Y-%m-%d %H:%M}"
        self._about |= {"file": form.file, "rows": len(self._lines), "period": period}
        self._check_cover(min(known), max(known), period)

    def _check_cover(self, begins: datetime, ends: datetime, period: str) -> None:
        first, last = self._run
        misses = ends <= first or begins >= last
        if misses or max(begins - first, last - ends) > _LONGEST_PAUSE:
            self.warnings.append(
                f"its sessions run from {period}, but the run from {first:%Y-%m-%d %H:%M} to "
                f"{last:%Y-%m-%d %H:%M}, so no car charges{'' if misses else ' beyond them'}; "
                "change time.start or the run's length, or use a log of those days"
            )

    def reading(self, where: dict[str, str], sessions: list[dict[str, Any]]) -> dict[str, Any]:
        """What was understood of one car's sessions, for `check` to print."""
        name = ", ".join([self._about["column"], *map(" ".join, where.items())])
        energy = sum(session["energy"] for session in sessions)
        found = {"column": name, "quantity": "sessions", "count": len(sessions), "energy": energy}
        return self._about | found

    def sessions(self, where: dict[str, str]) -> tuple[list[dict[str, Any]], list[str]]:
        """The sessions that overlap the run, and warnings about any rows that were left out."""
        rows = np.ones(len(self._lines), bool)
        for column, text in where.items():
            rows &= self._holding(column, text)
        first, last = self._run
        found, unusable, seen = [], [], set()
        for row in np.flatnonzero(rows):
            start, end, energy = self._starts[row], self._ends[row], float(self._energy[row])
            known = [moment for moment in (start, end) if moment]
            concerns_run = (max(known) > first and min(known) < last) if known else energy > 0
            if not concerns_run:
                continue
            if energy < 0:
                raise InputError(f"the energy in row {self._lines[row]} is negative")
            is_whole = start and end and start < end and np.isfinite(energy)
            if is_whole and (start, end, energy) not in seen:
                found.append({"plugged": (start, end), "energy": energy})
                seen.add((start, end, energy))
            elif energy != 0:
                unusable.append(str(self._lines[row]))
        if not unusable:
            return found, self.warnings
        more = f" and {len(unusable) - 5} more" if len(unusable) > 5 else ""
        which = f"row{'s' * (len(unusable) > 1)} {', '.join(unusable[:5])}{more}"
        problem = "a session needs a start, a later end and an energy, and counts only once"
        return found, [*self.warnings, f"left out {which}: {problem}"]

    def _column(self, field: str, name: str | None, likely: list[int]) -> int:
        places = likely if name is None else self._names.find(name)
        if len(places) == 1:
            return places[0]
        if name is not None:
            raise InputError(
                f"{field}: no single column '{name}'; {suggestion(name, self._layout.names)}"
            )
        raise InputError(f"set `{field}` to the name of its column; {listed(self._layout.names)}")

    def _holding(self, column: str, text: str) -> Any:
        place = self._column("where", column, [])
        if place not in self._texts:
            texts, codes = distinct(self._layout.cells(place))
            self._texts[place] = Names(texts), codes
        known, codes = self._texts[place]
        if not (matches := known.exactly(text)):
            advice = suggestion(text, known.written)
            raise InputError(f"no row has '{text}' under '{column}'; {advice}")
        return np.isin(codes, matches)

    def _times(
        self, places: tuple[int, int], form: SessionFile
    ) -> tuple[list[datetime | None], list[datetime | None]]:
        """Both columns are read together, so that they agree on the order of day and month."""
        cells, lines = self._layout.cells(*places), np.repeat(self._lines, 2)
        if self._layout.kinds[places[0]] is Kind.NUMBER:
            dates = dates_of_numbers(read_numbers(cells, lines, self._layout, form.decimal)[0])
        else:
            dates = read_dates(cells, lines, form.dates, timed=True)
        if not dates.has_times:
            raise InputError("plug_in and plug_out should each hold a date with its time of day")
        self.warnings += dates.warnings
        label = form.zone or zone_of_column(self._layout, places[0])
        if not label and "local" not in self._layout.names[places[0]].lower():
            label = next(iter(self._layout.notes.zones), None)
        zone = zone_of(label) if label else None
        offsets = np.full(len(dates.wall), np.nan) if dates.offset is None else dates.offset
        moments = [
            self._local(*pair, zone)
            for pair in zip(dates.wall.tolist(), offsets.tolist(), strict=True)
        ]
        return moments[::2], moments[1::2]

    def _local(self, wall: float, offset: float, zone: tzinfo | None) -> datetime | None:
        if not abs(wall) < FARTHEST:
            return None
        moment, local = _EPOCH + timedelta(seconds=wall), self._timeline.first.tzinfo
        zone = zone if np.isnan(offset) else timezone(timedelta(seconds=offset))
        if zone is None or local is None:
            return moment
        return moment.replace(tzinfo=zone).astimezone(local).replace(tzinfo=None)

    def _energies(self, form: SessionFile, units: Units) -> tuple[Array, dict[str, Any]]:
        """The energies, and their column's name and unit."""
        layout = self._layout
        numbers = layout.columns_of(Kind.NUMBER)
        found = [
            unit_in(f"{name} {unit}") for name, unit in zip(layout.names, layout.units, strict=True)
        ]
        energies = [place for place in numbers if (unit := found[place]) and unit.per_row]
        place = self._column("energy", form.energy, energies or numbers)
        values, beside = read_numbers(layout.cells(place), self._lines, layout, form.decimal)
        unit = unit_named(form.unit) if form.unit else unit_in(beside) or found[place]
        about = {"column": layout.names[place], "unit": units.energy, "unit_from": "assumed"}
        if unit is None:
            return values, about
        if unit.kind != "power" or not unit.per_row:
            raise InputError(
                f"column '{layout.names[place]}': {unit.label} is not a unit of energy"
            )
        origin = "scenario" if form.unit else "file"
        return unit.convert(values, units), about | {"unit": unit.label, "unit_from": origin}
