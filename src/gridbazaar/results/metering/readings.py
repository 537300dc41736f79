"""Reading the members' meters onto the slots of a settlement."""

import re
from collections import defaultdict
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any, Literal, TypeAlias

import numpy as np

from gridbazaar.common.arrays import Array, Mask
from gridbazaar.common.errors import InputError, located, some_names
from gridbazaar.common.fields import Units
from gridbazaar.common.members import Member
from gridbazaar.common.progress import tracked
from gridbazaar.common.validation import validated
from gridbazaar.ledger.meters import MEMBER_KINDS
from gridbazaar.scenario.series.cells import plain
from gridbazaar.scenario.series.data import DataReader
from gridbazaar.scenario.series.joining import FilePart
from gridbazaar.scenario.series.schema import FileSeries
from gridbazaar.time.timeline import Timeline

Direction: TypeAlias = Literal["import", "export", "load", "output", "net"]
"""Imports and exports are a meter's registers. A load and an output lie behind the meter."""

_WORDS: dict[Direction, str] = {
    "import": r"import(?:s|ed)?|offtake|withdrawal|(?:netz)?bezug|afname|prelievo|soutirage|e\d",
    "export": r"export(?:s|ed)?|feed ?in|injection|(?:netz)?einspeisung|injectie|immissione|b\d",
    "load": r"consumption|consumed|load|demand|usage|verbrauch|verbruik|consommation|gc|cl",
    "output": r"generation|generated|production|pv|solar|erzeugung|productie|gg",
}
_DIRECTIONS = {way: re.compile(rf"\b(?:{words})\b") for way, words in _WORDS.items()}
_OBIS: dict[Direction, re.Pattern[str]] = {
    "import": re.compile(r"\b1 (?:8|9|29) \d\b"),
    "export": re.compile(r"\b2 (?:8|9|29) \d\b"),
}
_CHANNEL_CODE = re.compile(r"\b(?:[eb]\d|gc|cl|[12] 8 [1-9])\b")
_FILLER = re.compile(r"\b(?:[km]?wh?|net|power|energy|grid|meter)\b")
_NO_ENERGY = re.compile(r"\b(?:slot|cost|price|status|quality|reactive|kvarh?|q\d|k\d)\b")
_YEAR, _MONTH, _DAY = r"(?:19|20)\d\d", r"(?:0[1-9]|1[0-2])", r"[0-3]\d"
_MONTH_NAME = (
    "(?:jan(?:uary)?|feb(?:ruary)?|mar(?:ch)?|apr(?:il)?|may|june?|july?|aug(?:ust)?"
    "|sep(?:t|tember)?|oct(?:ober)?|nov(?:ember)?|dec(?:ember)?)"
)
_ISO_DATE = re.compile(rf"\b(?:to )?{_YEAR} ?{_MONTH}(?: ?{_DAY})?\b")
_OTHER_DATES = [
    re.compile(rf"\b(?:to )?(?:{date})\b")
    for date in (
        f"{_MONTH} {_YEAR}",
        f"{_DAY} {_MONTH} {_YEAR}",
        f"{_MONTH_NAME} ?{_YEAR}|{_YEAR} ?(?:{_MONTH_NAME}|q[1-4])",
        f"{_MONTH_NAME}$",
        _YEAR,
    )
]
_SUFFIXES = (".csv", ".tsv", ".txt", ".xlsx", ".parquet")
_Register: TypeAlias = tuple[str, Direction, str]
"""A member, a direction and a channel's code."""


@dataclass(frozen=True)
class Channel:
    """One series of a meter file."""

    file: Path
    column: str | None
    where: Mapping[str, str]

    @property
    def labels(self) -> list[str]:
        """Every label that the file gives it, with the most specific first."""
        return [*self.where.values(), *filter(None, [self.column]), self.file.stem]

    @property
    def code(self) -> str:
        """What tells it from the meter's other registers in its direction, such as NEM12's E2."""
        found = _CHANNEL_CODE.search(_words(" ".join(self.labels[:-1])))
        return found[0] if found else ""

    def __str__(self) -> str:
        return f"{', '.join(self.labels[:-1]) or 'the values'} in {self.file.name}"


Meter: TypeAlias = list[tuple[Direction, Channel]]


class Matcher:
    def __init__(self, members: Sequence[Member], named: Mapping[Direction, str]) -> None:
        """`named` has the user's own words for some directions."""
        self._named = {way: re.compile(rf"\b{re.escape(_words(w))}\b") for way, w in named.items()}
        self._exact = {member.meter or member.name: member.name for member in members}
        self._loose: dict[str, set[str]] = {}
        for label, name in self._exact.items():
            self._loose.setdefault(_words(label), set()).add(name)
        # A group that has a name puts it before its members' columns.
        self._in_group: dict[str, set[str]] = {}
        for member in (member for member in members if not member.meter):
            self._in_group.setdefault(_words(member.name.partition("-")[2]), set()).add(member.name)

    def meters(self, channels: Sequence[Channel]) -> tuple[dict[str, Meter], list[Channel]]:
        """Of one file's channels, those of each member and those that belong to nobody."""
        found: dict[str, Meter] = {}
        strays = []
        for channel in channels:
            owner, others = self._owner(channel)
            if any(_NO_ENERGY.search(text) for text in others[: -1 if len(others) > 1 else None]):
                continue
            if owner is None:
                strays.append(channel)
            else:
                found.setdefault(owner, []).append((self._direction(others), channel))
        return {name: _usable(name, meter) for name, meter in found.items()}, strays

    def _owner(self, channel: Channel) -> tuple[str | None, list[str]]:
        """The member, and the channel's labels without the member's name."""
        labels = [_words(label) for label in channel.labels]
        for place, label in enumerate(channel.labels):
            if label in self._exact:
                return self._exact[label], [*labels[:place], "", *labels[place + 1 :]]
        for known in (self._loose, self._in_group):
            for place, label in enumerate(labels):
                if found := self._name_in(label, known):
                    return found[0], [*labels[:place], found[1], *labels[place + 1 :]]
        for stem in _undated(labels[-1]):
            if found := self._name_in(stem, self._loose):
                return found[0], [*labels[:-1], found[1]]
        return None, labels

    def _name_in(self, label: str, known: Mapping[str, set[str]]) -> tuple[str, str] | None:
        """Find a member's name in a label. The rest of the label must be a direction or a unit."""
        words = label.split()
        for length in range(len(words), 0, -1):
            for start in range(len(words) - length + 1):
                names = known.get(" ".join(words[start : start + length]), set())
                left = rest = " ".join([*words[:start], *words[start + length :]])
                if len(names) != 1:
                    continue
                for pattern in (*self._named.values(), *_DIRECTIONS.values(), *_OBIS.values()):
                    left = pattern.sub("", left)
                if not _FILLER.sub("", left).strip():
                    return next(iter(names)), rest
        return None

    def _direction(self, labels: Sequence[str]) -> Direction:
        for patterns in (self._named, _OBIS, _DIRECTIONS):
            for label in labels:
                ways = [way for way, pattern in patterns.items() if pattern.search(label)]
                if ways and (patterns is self._named or ways[0] not in self._named):
                    return "net" if ways[:2] == ["import", "export"] else ways[0]
        return "net"


def _undated(stem: str) -> list[str]:
    """The ways to read a file's name without the period that it is for."""
    dates = [_ISO_DATE] if _ISO_DATE.search(stem) else _OTHER_DATES
    return [date.sub("", stem) for date in dates if date.search(stem)]


def check_together(name: str, meter: Meter) -> None:
    """Refuse a meter whose files, each usable in itself, measure it in different ways."""
    distinct = list({(way, channel.code): (way, channel) for way, channel in meter}.values())
    if len(_usable(name, distinct)) < len(distinct):
        raise _unclear(name, [channel for _, channel in distinct])


def _usable(name: str, meter: Meter) -> Meter:
    """The channels to use: a meter's registers, or else load and output, or else the net value."""
    ways = {way for way, _ in meter}
    if {"import", "export"} <= ways:
        meter = [entry for entry in meter if entry[0] in ("import", "export")]
    elif "net" in ways and ways != {"net"}:
        if not ({"import", "load"} & ways and {"export", "output"} & ways):
            raise _unclear(name, [channel for _, channel in meter])
        meter = [entry for entry in meter if entry[0] != "net"]
    for way in sorted({way for way, _ in meter}):
        alike = [channel for own, channel in meter if own == way]
        codes = {channel.code for channel in alike} - {""}
        if len(alike) > 1 and (way == "net" or len(codes) < len(alike)):
            raise _unclear(name, alike)
    return meter


def _unclear(name: str, channels: Sequence[Channel]) -> InputError:
    return InputError(
        f"member '{name}' has the series {some_names([str(channel) for channel in channels])}, and "
        "it is unclear how they add up; give each meter once, and name its columns with --import "
        "and --export"
    )


def _words(label: str) -> str:
    return " ".join(re.findall(r"[^\W_]+", plain(label)))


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
