"""Gathering each table of a network from its files and its inline rows."""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import TypeVar

from gridbazaar.errors import InputError, located, suggestion
from gridbazaar.fields import Model
from gridbazaar.scenario.network.files import Row, file_rows
from gridbazaar.scenario.network.section import Section
from gridbazaar.series.source import SeriesReader
from gridbazaar.validation import as_list, as_mapping, validated

AnyRow = TypeVar("AnyRow", bound=Model)


class TableFile(Model):
    file: str


@dataclass
class Entry:
    place: str
    fields: Row
    from_file: bool


class Tables:
    """An inline row with the name of a row from a file changes that row's fields."""

    def __init__(
        self, section: Section, series: SeriesReader, folder: Path, per_megawatt: float
    ) -> None:
        self._series, self._folder, self._per_megawatt = series, folder, per_megawatt
        self._entries: dict[str, list[Entry]] = {}
        for table in ("buses", "lines", "transformers", "switches", "loads"):
            with located(table):
                self._entries[table] = _amended(self._read(table, getattr(section, table)))
        self._operate_switches()

    def rows(self, table: str, model: type[AnyRow]) -> list[AnyRow]:
        rows = []
        for entry in self._entries[table]:
            with located(f"{table}: {entry.place}"):
                fields = dict(entry.fields)
                if entry.from_file:
                    fields.pop("element", None)
                rows.append(validated(model, fields, self._series))
        return rows

    def _read(self, table: str, written: object) -> Iterator[Entry]:
        items = [written] if isinstance(written, Mapping) else as_list(written)
        for number, item in enumerate(items, start=1):
            with located(f"row {number}"):
                is_name = table == "buses" and isinstance(item, str | int)
                fields = {"name": item} if is_name else as_mapping(item)
            if "file" not in fields:
                place = f"'{fields['name']}'" if "name" in fields else f"row {number}"
                yield Entry(place, fields, from_file=False)
                continue
            path = self._folder / validated(TableFile, fields).file
            for place, row in file_rows(table, path, self._per_megawatt, self._series.warnings):
                yield Entry(place, row, from_file=True)

    def _operate_switches(self) -> None:
        """A switch on a line or a transformer only says whether that is in service."""
        joining = []
        for switch in self._entries["switches"]:
            if not (switch.from_file and (table := switch.fields.get("on"))):
                joining.append(switch)
                continue
            rows = {entry.fields.get("element"): entry.fields for entry in self._entries[table]}
            if (element := switch.fields.get("to")) not in rows:
                advice = suggestion(element, filter(None, rows))
                raise InputError(f"switches: {switch.place}: no '{element}' in {table}; {advice}")
            if not switch.fields["in_service"]:
                rows[element]["in_service"] = False
        self._entries["switches"] = joining


def _amended(found: Iterator[Entry]) -> list[Entry]:
    entries: list[Entry] = []
    filed: dict[str, Entry] = {}
    for entry in found:
        name = str(entry.fields.get("name", ""))
        if not entry.from_file and name in filed:
            filed[name].fields |= entry.fields
            filed[name].place = entry.place
            continue
        entries.append(entry)
        if entry.from_file and name:
            filed[name] = entry
    return entries
