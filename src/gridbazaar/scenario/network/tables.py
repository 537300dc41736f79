"""A network's tables, put together from files and from the scenario's own rows."""

import math
from collections import Counter
from collections.abc import Iterable, Iterator, Mapping
from pathlib import Path
from typing import TypeVar

from gridbazaar.common.errors import InputError, located, some_names, suggestion
from gridbazaar.common.fields import Model
from gridbazaar.common.validation import as_list, as_mapping, validated
from gridbazaar.devices.network.feeder import SlackLimits
from gridbazaar.scenario.network.columns import HEADINGS, FieldRow, Row, Translator
from gridbazaar.scenario.network.connections import reached_from
from gridbazaar.scenario.network.pandapower_json import TABLES, read_network
from gridbazaar.scenario.network.records import TableFile, read_records
from gridbazaar.scenario.network.schema import NetworkSection
from gridbazaar.scenario.series.reader import SeriesReader

AnyRow = TypeVar("AnyRow", bound=Model)

_BRANCHES = ("lines", "transformers", "switches")
_ENDS = ("from", "to", "bus")
_GRID = (("slack", "bus"), ("slack_voltage", "voltage"), ("slack_limits", "limits"))
_USUAL_HERTZ = 50


class Tables:
    """An inline row with the name or the index of a row from a file changes that row's fields."""

    def __init__(
        self, section: NetworkSection, series: SeriesReader, folder: Path, per_megawatt: float
    ) -> None:
        self._series, self._folder, self._mega = series, folder, per_megawatt
        self.section = section
        """With the slack that a file gives, where the scenario gives none."""
        self.substations: dict[str, float] = {}
        """The buses other than the slack at which the wider grid connects, with their voltages."""
        self._entries: dict[str, list[FieldRow]] = {table: [] for table in (*HEADINGS, "grids")}
        self._read_whole(section)
        for table in HEADINGS:
            with located(table):
                self._entries[table] += self._read(table, getattr(section, table))
        self._aliases: dict[str, str] = {}
        self._name_buses()
        self._name_branches()
        self._tighten_voltages()
        for table in HEADINGS:
            self._entries[table] = self._amended(table)
        self._resolve_buses()
        self._operate_switches()
        self._dropped: set[str] = set()
        self._drop({name for name, bus in self._buses().items() if not _take_service(bus.fields)})
        self._place_slack()
        self._drop_unsupplied()

    def rows(self, table: str, model: type[AnyRow]) -> list[AnyRow]:
        rows = []
        for entry in self._entries[table]:
            with located(f"{table}: {entry.place}"):
                rows.append(validated(model, entry.fields, self._series))
        return rows

    def bus(self, written: str) -> str:
        """The name in use for a bus that the scenario calls by its index or by its label."""
        name = self._resolved(written)
        if name in self._dropped:
            raise InputError(f"bus '{written}' is out of service, or cut off from the slack")
        if (other := self._aliases.get(written, name)) != name:
            self._warn(f"bus '{written}' means that index, not bus {other}, which has that name")
        return name

    def _resolved(self, written: str) -> str:
        return written if written in self._names else self._aliases.get(written, written)

    def _warn(self, text: str) -> None:
        if (warning := f"network: {text}") not in self._series.warnings:
            self._series.warnings.append(warning)

    def _buses(self) -> dict[str, FieldRow]:
        return {str(bus.fields.get("name")): bus for bus in self._entries["buses"]}

    def _all(self, *tables: str) -> Iterator[FieldRow]:
        return (entry for table in tables for entry in self._entries[table])

    def _read_whole(self, section: NetworkSection) -> None:
        warnings = self._series.warnings
        self._translator = Translator(self._mega, section.frequency or _USUAL_HERTZ, warnings)
        if section.file is None:
            if section.omit:
                raise InputError("omit: names tables of a `file`, and there is none")
            return
        path = self._folder / section.file
        with located(path.name):
            whole = read_network(path, section.omit, warnings)
        hertz = section.frequency or whole.hertz or _USUAL_HERTZ
        self._translator = Translator(self._mega, hertz, warnings)
        for name, records in whole.records.items():
            entries = list(self._translator.entries(TABLES[name], records, f"{path.name}, {name}"))
            for entry in entries if name == "storage" else ():
                entry.fields.setdefault("name", f"storage-{entry.index}")
                entry.index = None
            self._entries[TABLES[name]] += entries

    def _read(self, table: str, written: object) -> Iterator[FieldRow]:
        items = [written] if isinstance(written, Mapping) else as_list(written)
        for number, item in enumerate(items, start=1):
            with located(f"row {number}"):
                is_name = table == "buses" and isinstance(item, str | int)
                fields = {"name": item} if is_name else as_mapping(item)
            if "file" not in fields:
                yield FieldRow(
                    f"'{fields['name']}'" if "name" in fields else f"row {number}", fields
                )
                continue
            source = validated(TableFile, fields)
            path = self._folder / source.file
            with located(path.name):
                records = read_records(path, source, HEADINGS[table], self._series.warnings)
            yield from self._translator.entries(table, records, path.name)

    def _name_buses(self) -> None:
        """pandapower's tables call a bus by its index. Tables made by other means use its name."""
        indexed = [bus for bus in self._entries["buses"] if bus.index is not None]
        labels = Counter(bus.fields.get("name") for bus in indexed)
        indices = {bus.index for bus in indexed}
        ends = {
            str(entry.fields.get(end))
            for entry in self._all("lines", "transformers")
            for end in ("from", "to")
        }
        if (ends <= indices) == (ends <= labels.keys()):
            by_index = any(bus.from_pandapower for bus in indexed) or None in labels
        else:
            by_index = ends <= indices
        for bus in indexed if by_index else ():
            label, bus.fields["name"] = bus.fields.get("name"), bus.index
            # A column of indices that has had a blank in it is written as 3.0, 4.0 and so on.
            self._aliases[f"{bus.index}.0"] = str(bus.index)
            if label is not None and labels[label] == 1:
                self._aliases[label] = str(bus.index)
        for bus in () if by_index else indexed:
            bus.index = None
        self._names = {str(b.fields.get("name")) for b in self._entries["buses"] if b.from_file}

    def _name_branches(self) -> None:
        """A line with no name goes by its index. pandapower lets names repeat, and we do not."""
        for line in self._entries["lines"]:
            if line.index is not None:
                line.fields.setdefault("name", line.index)
        uses = Counter(_name_of(e.fields) for e in self._all(*_BRANCHES) if _is_filed_branch(e))
        for table, word in zip(_BRANCHES, ("line", "trafo", "switch"), strict=True):
            for entry in filter(_is_filed_branch, self._entries[table]):
                if entry.index is not None and uses[name := _name_of(entry.fields)] > 1:
                    entry.fields["name"] = f"{name} ({word} {entry.index})"

    def _tighten_voltages(self) -> None:
        """Of a limit that the scenario states and one in a file, the stricter holds."""
        for field, stricter in (("min_voltage", max), ("max_voltage", min)):
            for bus in self._entries["buses"] if field in self.section.model_fields_set else ():
                if bus.from_file and field in bus.fields:
                    bus.fields[field] = stricter(bus.fields[field], getattr(self.section, field))

    def _amended(self, table: str) -> list[FieldRow]:
        filed = [entry for entry in self._entries[table] if entry.from_file]
        known = {e.index: e for e in filed if e.index is not None and e.from_pandapower}
        known |= {str(entry.fields["name"]): entry for entry in filed if "name" in entry.fields}
        entries = []
        for entry in self._entries[table]:
            name = str(entry.fields.get("name"))
            name = self._resolved(name) if table == "buses" else name
            if entry.from_file or name not in known:
                entries.append(entry)
                continue
            known[name].fields |= {k: value for k, value in entry.fields.items() if k != "name"}
            known[name].place = entry.place
        return entries

    def _resolve_buses(self) -> None:
        for entry in self._all(*_BRANCHES, "loads", "generation", "grids"):
            for end in _ENDS:
                is_bus = not (end == "to" and entry.fields.get("on"))
                if is_bus and type(entry.fields.get(end)) in (str, int):
                    entry.fields[end] = self._resolved(str(entry.fields[end]))

    def _operate_switches(self) -> None:
        """A switch on a line or a transformer opens one end of it, and may limit its current."""
        elements = {
            table: {
                entry.index or str(position): entry
                for position, entry in enumerate(e for e in self._entries[table] if e.from_file)
            }
            for table in ("lines", "transformers")
        }
        joining: list[FieldRow] = []
        opened: dict[tuple[str, str], set[str]] = {}
        for switch in self._entries["switches"]:
            if not (switch.from_file and (table := switch.fields.get("on"))):
                joining.append(switch)
            elif table in elements:
                with located(f"switches: {switch.place}"):
                    index, end = _switched(switch.fields, table, elements[table])
                self._limit_by(switch.fields, elements[table][index].fields)
                if not _take_service(switch.fields):
                    opened.setdefault((table, index), set()).add(end)
        self._entries["switches"] = joining
        for (table, index), ends in opened.items():
            self._open(elements[table][index].fields, ends)

    def _kv(self, bus: str) -> float:
        listed = self._buses().get(bus)
        return float((listed.fields.get("kv") if listed else None) or self.section.kv or 0)

    def _limit_by(self, switch: Row, branch: Row) -> None:
        if amperes := switch.get("max_current"):
            limit = math.sqrt(3) * self._kv(switch["from"]) * amperes / 1e3 * self._mega
            branch["limit"] = min(limit, branch.get("limit") or branch.get("rating") or limit)

    def _open(self, branch: Row, ends: set[str]) -> None:
        """A branch with only one end open still draws charging current and iron losses."""
        draws = any(branch.get(field) for field in ("b", "g", "iron_loss", "no_load_current"))
        if len(ends) > 1 or not (draws and branch.get("in_service") and self._entries["buses"]):
            branch["in_service"] = False
            return
        [end] = ends
        branch["name"] = _name_of(branch)
        fields = {"name": f"open end of {branch['name']}", "kv": self._kv(branch[end]) or None}
        limits = {"min_voltage": 0.5, "max_voltage": 1.5}
        self._entries["buses"].append(
            FieldRow(f"'{fields['name']}'", fields | limits, True, "", True)
        )
        branch[end] = fields["name"]

    def _drop(self, buses: set[str]) -> None:
        """Take these buses away, with all that is connected to them."""
        self._dropped |= buses
        for line in self._entries["lines"]:
            if ends := {end for end in ("from", "to") if line.fields.get(end) in buses}:
                self._open(line.fields, ends)
        for table, entries in self._entries.items():
            ends_of = ("name",) if table == "buses" else _ENDS
            entries[:] = [e for e in entries if buses.isdisjoint(_texts(e.fields, ends_of))]

    def _place_slack(self) -> None:
        section = self.section
        given = {field: getattr(section, field) for field in section.model_fields_set}
        if section.slack is not None:
            with located("slack"):
                given["slack"] = self.bus(section.slack)
        grids: dict[str, NetworkSection] = {}
        for grid in (entry.fields for entry in self._all("grids") if entry.fields["in_service"]):
            with located(f"{section.file}, ext_grid"):
                read = validated(NetworkSection, {k: grid[v] for k, v in _GRID if v in grid})
                if grids.setdefault(str(read.slack), read) != read:
                    raise InputError(f"two at bus '{read.slack}' differ; take one out of service")
        if len(grids) > 1:
            with located(f"{section.file} has ext_grid at buses {some_names(list(grids))}"):
                self._check_substations(grids, given)
        if grids:
            main = grids.pop(given["slack"] if given.get("slack") in grids else next(iter(grids)))
            self.substations = {
                bus: given.get("slack_voltage", grid.slack_voltage) for bus, grid in grids.items()
            }
            given = {field: getattr(main, field) for field in main.model_fields_set} | given
        self.section = section.model_copy(update=given)

    def _check_substations(self, grids: Mapping[str, NetworkSection], given: Row) -> None:
        if given.get("slack") not in (None, *grids):
            raise InputError("`slack` should be one of them")
        is_limited = any(grid.slack_limits != SlackLimits() for grid in grids.values())
        if is_limited and "slack_limits" not in given:
            raise InputError(
                "only their sum can be limited, and not each one's power; state that sum's limits "
                "as `slack_limits`, or write `slack_limits: {}` for none"
            )
        for bus in grids:
            if others := [other for other in self._reached(bus) & grids.keys() if other != bus]:
                raise InputError(
                    f"lines in service join '{bus}' to '{min(others)}', but each needs a radial "
                    "feeder of its own; give a line between them in_service: false"
                )

    def _reached(self, bus: str) -> set[str]:
        links = [e.fields for e in self._all(*_BRANCHES) if e.fields.get("in_service", True)]
        return reached_from(bus, (_texts(fields, ("from", "to")) for fields in links))

    def _drop_unsupplied(self) -> None:
        """pandapower allows buses that nothing leads to. One with a load is still an error."""
        if self.section.file is None or self.section.slack is None:
            return
        reached = self._reached(self.section.slack).union(*map(self._reached, self.substations))
        used = {
            str(entry.fields.get("bus"))
            for entry in self._all("loads", "generation")
            if entry.fields.get("in_service", True)
        }
        idle = [n for n, bus in self._buses().items() if bus.from_file and n not in reached]
        if idle and used.isdisjoint(idle):
            self._warn(f"nothing leads to these buses, so they are left out: {some_names(idle)}")
            for line in self._entries["lines"]:
                if line.fields.get("from") in idle:
                    line.fields["in_service"] = False
            self._drop(set(idle))


def _switched(switch: Row, table: str, elements: Mapping[str, FieldRow]) -> tuple[str, str]:
    """The index of the branch that a switch is on, and which of its ends."""
    index = str(switch.get("to")).removesuffix(".0")
    if index not in elements:
        raise InputError(f"no '{index}' in {table}; {suggestion(index, elements)}")
    for end in ("from", "to"):
        if elements[index].fields.get(end) == switch.get("from"):
            return index, end
    raise InputError(
        f"is at bus '{switch.get('from')}', but '{index}' in {table} does not end there; "
        "write the tables with their index"
    )


def _take_service(fields: Row) -> bool:
    if not isinstance(in_service := fields.pop("in_service", True), bool):
        raise InputError(f"in_service: should be true or false, not {in_service!r:.40}")
    return in_service


def _is_filed_branch(entry: FieldRow) -> bool:
    return entry.from_file and not entry.fields.get("on")


def _name_of(branch: Row) -> str:
    return str(branch.get("name") or f"{branch.get('from')}-{branch.get('to')}")


def _texts(fields: Row, names: Iterable[str]) -> list[str]:
    return [str(fields.get(name)) for name in names]
