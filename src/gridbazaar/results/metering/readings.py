"""Reading the members' meters onto the slots of a settlement."""

from collections import defaultdict
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any, TypeAlias

import numpy as np

from gridbazaar.common.arrays import Array, Mask
from gridbazaar.common.errors import InputError, located, some_names
from gridbazaar.common.fields import Units
from gridbazaar.common.members import Member
from gridbazaar.common.progress import tracked
from gridbazaar.common.validation import validated
from gridbazaar.ledger.meters import MEMBER_KINDS
from gridbazaar.results.metering.channels import Channel, Direction, Matcher, Meter, check_together
from gridbazaar.scenario.series.data import DataReader
from gridbazaar.scenario.series.joining import FilePart
from gridbazaar.scenario.series.schema import FileSeries
from gridbazaar.time.timeline import Timeline

_SUFFIXES = (".csv", ".tsv", ".txt", ".xlsx", ".parquet")
_Register: TypeAlias = tuple[str, Direction, str]
"""A member, a direction and a channel's code."""


@dataclass(frozen=True, eq=False)
class Readings:
    """Energy, with a row per agent and a column per slot. Only members have readings."""

    imported: Array
    exported: Array
    metered: Mask
    warnings: list[str]


class MeterFiles:
    def __init__(self, paths: Sequence[Path], options: Mapping[str, Any]) -> None:
        """`options` are those of a series, with `import` and `export` to name those columns."""
        self.files = list(dict.fromkeys(file for path in paths for file in _files_at(path)))
        if not self.files:
            raise InputError("give at least one file of meter readings")
        ways: tuple[Direction, ...] = ("import", "export")
        self._named = {way: str(options[way]) for way in ways if options.get(way)}
        given = {k: v for k, v in options.items() if k not in ways and v is not None}
        for chosen in given.keys() & {"file", "column", "where"}:
            raise InputError(
                f"`{chosen}` is no option here, because each member's series is found by the "
                "member's name"
            )
        self._form = validated(FileSeries, {"file": "", **given})

    def last_time(self, timeline: Timeline, units: Units) -> np.datetime64 | None:
        """The latest time in the first file, as it is written. None if it has no dates."""
        return DataReader(timeline, units, Path(), [], []).last_time(self._source(self.files[0]))

    def read(self, members: Sequence[Member], timeline: Timeline, units: Units) -> Readings:
        reader = DataReader(timeline, units, Path(), [], [])
        inside = [member for member in members if member.kind in MEMBER_KINDS]
        meters, parts, strays = self._gather(reader, Matcher(inside, self._named))
        _require_households(inside, set(meters), strays)
        row_of = {member.name: row for row, member in enumerate(members)}
        imported, exported = np.zeros((2, len(members), timeline.count))
        for name, way, code in list(parts):
            with located(f"member '{name}'"):
                values = _power(reader, name, parts.pop((name, way, code))) * timeline.hours
                _book(imported[row_of[name]], exported[row_of[name]], way, values)
        ways = {name: {way for way, _ in meter} for name, meter in meters.items()}
        if all(own == {"export"} for own in ways.values()):
            raise InputError(
                "every series reads as an export, and none as an import; if the word 'export' is "
                "only part of a file's name, rename the file, or give that word as --import"
            )
        warnings = reader.warnings
        if strays:
            warnings.append(f"nobody is billed for {_some(strays)}: no member has such a name")
        behind = [name for name, own in ways.items() if own & {"load", "output"} and len(own) > 1]
        warnings += _net_behind_meter(imported, exported, {n: row_of[n] for n in behind})
        metered = np.array([member.name in meters for member in members])
        return Readings(imported, exported, metered, warnings)

    def _gather(
        self, reader: DataReader, matcher: Matcher
    ) -> tuple[dict[str, Meter], dict[_Register, list[FilePart]], list[Channel]]:
        """Each member's channels, what the files have of each register, and the other channels."""
        meters: dict[str, Meter] = defaultdict(list)
        parts: dict[_Register, list[FilePart]] = defaultdict(list)
        strays = []
        for file in tracked("reading the meters", self.files, len(self.files)):
            source = self._source(file)
            found, others = matcher.meters([Channel(file, *s) for s in reader.inventory(source)])
            strays += others
            for name, meter in found.items():
                meters[name] += meter
                for way, channel in meter:
                    chosen = {"column": channel.column, "where": dict(channel.where)}
                    with located(f"member '{name}'"):
                        part = reader.part(source.model_copy(update=chosen))
                    parts[name, way, channel.code].append(part)
        for name, meter in meters.items():
            check_together(name, meter)
        return meters, parts, strays

    def _source(self, file: Path) -> FileSeries:
        return self._form.model_copy(update={"file": str(file)})


def _power(reader: DataReader, name: str, parts: Sequence[FilePart]) -> Array:
    known = len(reader.warnings)
    values = reader.from_parts(parts)
    if not np.isfinite(values).all():
        raise InputError(f"'{parts[0].column.name}' has a value that is too large")
    reader.warnings[known:] = [
        f"member '{name}': {text}" if "column '" in text or parts[0].form.where else text
        for text in reader.warnings[known:]
    ]
    return values


def _files_at(path: Path) -> list[Path]:
    path = path.expanduser()
    if not path.is_dir():
        return [path]
    files = sorted(
        f for f in path.iterdir() if f.suffix.lower() in _SUFFIXES and f.name[0] not in ".~"
    )
    if not files:
        raise InputError(f"{path} holds no meter files ({', '.join(_SUFFIXES)})")
    return files


def _book(imported: Array, exported: Array, way: Direction, values: Array) -> None:
    """Add a channel to a member's rows. Some files write exports with a minus sign."""
    if way in ("export", "output") and values.min() < 0:
        values = -values if values.max() <= 0 else values
        if way == "export" and values.min() < 0:
            raise InputError(
                f"its exports change their sign in slot {np.argmax(values < 0)}; they should be "
                "all positive or all negative"
            )
    forward, back = (exported, imported) if way in ("export", "output") else (imported, exported)
    if values.min() < 0:
        back -= np.minimum(values, 0)
        values = np.maximum(values, 0)
    forward += values


def _net_behind_meter(imported: Array, exported: Array, rows: Mapping[str, int]) -> list[str]:
    """Net each home's load against its output, since what it uses itself is not metered."""
    changed = []
    for name, row in rows.items():
        if (own := np.minimum(imported[row], exported[row])).any():
            imported[row] -= own
            exported[row] -= own
            changed.append(name)
    if not changed:
        return []
    return [
        f"the consumption and generation of {some_names(changed)} were set against each other in "
        "each slot; if they are a meter's two registers, name them with --import and --export"
    ]


def _require_households(members: Sequence[Member], found: set[str], strays: list[Channel]) -> None:
    absent = [m.name for m in members if m.kind == "household" and m.name not in found]
    if absent or not found:
        others = f"; nobody is called {_some(strays)}" if strays else ""
        raise InputError(
            f"there are no readings for {some_names(absent) or 'any member'}{others}. A column, a "
            "value in a column of names, or a file should carry a member's name or its `meter`"
        )


def _some(channels: Sequence[Channel]) -> str:
    return some_names([str(channel) for channel in channels])
