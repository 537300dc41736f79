"""A file's table, and the picking of one series out of it."""

import re
from collections import defaultdict
from collections.abc import Callable, Mapping
from copy import copy
from dataclasses import dataclass, replace
from difflib import get_close_matches
from functools import cached_property

import numpy as np
import pyarrow as pa

from gridbazaar.common.arrays import Array, Indices
from gridbazaar.common.errors import InputError, listed, some_names, suggestion
from gridbazaar.scenario.series.cells import Kind, plain
from gridbazaar.scenario.series.data_rows import rows_of_data
from gridbazaar.scenario.series.excerpt import Period, excerpt
from gridbazaar.scenario.series.layout import Layout, read_numbers
from gridbazaar.scenario.series.schema import Source
from gridbazaar.scenario.series.sheet import Cells, distinct
from gridbazaar.scenario.series.time_columns import find_time_columns
from gridbazaar.scenario.series.timestamps import KnownStamps, Stamps, spread
from gridbazaar.scenario.series.unit_finder import UnitFinder
from gridbazaar.scenario.series.units import WrittenUnit


class Names:
    def __init__(self, written: list[str]) -> None:
        self.written = written
        self._plain = self._index(plain)

    def exactly(self, name: str) -> list[int]:
        """The places of a name in any letter case; of its very spelling, if that is there."""
        places = self._plain.get(plain(name), [])
        return [place for place in places if self.written[place] == name] or places

    def find(self, name: str) -> list[int]:
        """Those of `exactly`, or else of the name with other word breaks or a unit after it."""
        words = _words(name)
        return self.exactly(name) or self._whole.get(words) or self._bare.get(words, [])

    @cached_property
    def _whole(self) -> dict[str, list[int]]:
        return self._index(_words)

    @cached_property
    def _bare(self) -> dict[str, list[int]]:
        return self._index(lambda name: re.sub(r" ?[(\[].*| [kmg]?wh?$", "", _words(name)))

    def _index(self, key: Callable[[str], str]) -> dict[str, list[int]]:
        places = defaultdict(list)
        for place, name in enumerate(self.written):
            places[key(name)].append(place)
        return places


def _words(name: str) -> str:
    return re.sub(r"[\s_-]+", " ", plain(name))


_IDENTIFIER = re.compile(r"\b(id|nmi|mprn|mpan|ean|prm|ptid|serial|(meter|account) (number|no))\b")
_BY_NUMBER = re.compile(r"column (\d{1,9})")
_LIKE_TIME = re.compile(r"\d:\d\d(?!\d)|\b(19|20)\d\d[-/.]\w|\w[-/. ](19|20)\d\d\b")
_MOSTLY = 0.75
Filter = tuple[tuple[int, str], ...]
"""Columns, each with the text that a row must hold in it."""


@dataclass(frozen=True, eq=False)
class Column:
    """One series as a file has it."""

    name: str
    values: Array
    cells: Cells
    unit: WrittenUnit | None
    """As the file gives it."""
    rows: Filter
    unit_remote: bool = False
    """The unit stands neither in the column nor in its heading."""
    possible_units: tuple[str, ...] = ()
    """Those between which the file's notes leave the choice."""
    ends: bool = False
    """The file says that this column's values are for the intervals that end at their times."""
    warnings: tuple[str, ...] = ()


@dataclass(frozen=True)
class PlainForm:
    """The shape of delimited text that has nothing but times and numbers with decimal points."""

    separator: str
    first_line: int
    width: int
    values: list[int]
    """The places of the columns of numbers."""


class Table:
    def __init__(
        self, layout: Layout, source: Source, known: KnownStamps, period: Period | None = None
    ) -> None:
        """With a `period`, a huge table keeps only its rows near that."""
        self._layout, self._source, self._known = layout, source, known
        self._names = Names(layout.names)
        chosen = None if source.time_column is None else self._place(source.time_column)
        self._time = find_time_columns(layout, chosen)
        self._layout = excerpt(layout, self._time, source, period) if period else layout
        self._period = None if self._layout is layout else period
        self.timed = self._time.dated or self._time.has_times
        self._groups: dict[int, dict[str, Indices]] = {}
        self._texts: dict[int, Names] = {}
        self._units = UnitFinder(self._layout)
        self._given: Mapping[int, Array] = {}
        self.warnings = list(layout.sheet.unused)
        stamps = self._stamps if self.timed else None
        self._all = rows_of_data(self._layout, self._time, stamps, self.warnings)

    def serves(self, period: Period | None) -> bool:
        return self._period in (None, period)

    def plain_form(self) -> PlainForm | None:
        """None unless every line from the first row on is a row of times and plain numbers."""
        layout, sheet, values = self._layout, self._layout.sheet, self._value_columns
        lines, width = layout.lines(), len(layout.names)
        is_plain = (
            sheet.separator in (",", "\t")
            and "comma" not in (layout.decimal, self._source.decimal)
            and self._time.dated
            and not (self._time.intervals or self._period or self._keys or self._identifiers)
            and len(self._all) == len(lines) == lines[-1] - lines[0] + 1
            and len({*values, *self._time.spent}) == width
            and not any(_IDENTIFIER.search(_words(layout.names[place])) for place in values)
        )
        return PlainForm(sheet.separator, int(lines[0]), width, values) if is_plain else None

    def values_in(self, place: int) -> Array:
        return self._numbers((), [place])[0]

    def with_values(self, values: Mapping[int, Array]) -> "Table":
        """The table of a file that has other numbers in its columns, and is otherwise the same."""
        other = copy(self)
        other._given = values
        return other

    def names(self, by: str | None = None) -> list[str]:
        """The series that it holds: its columns of values, or the meters of a long table."""
        if by is not None:
            return list(self._grouped(self._place(by)))
        if self._keys and len(self._value_columns) <= 1:
            return list(self._grouped(self._keys[0]))
        return [self._layout.names[place] for place in self._value_columns]

    def inventory(self) -> list[tuple[str | None, dict[str, str]]]:
        """Every series that it holds, as the `column` and the `where` that pick it."""
        names, groups = self._layout.names, [(dict[str, str](), self._all)]
        for place in self._keys or self._lone_keys():
            groups = [
                (where | {names[place]: text}, part)
                for where, rows in groups
                for text, part in self._split(rows, place).items()
            ]
        columns = [self._unique_name(place) for place in self._value_columns]
        picks: list[str | None] = [None] if self._time.intervals else [*columns]
        return [(column, where) for where, _ in groups for column in picks]

    def last_time(self) -> float | None:
        """The latest time as it is written, in seconds since 1970."""
        return float(np.nanmax(self._stamps.wall)) if self._time.dated else None

    def unread_times(self) -> str:
        """In a table without times, a description of a column that seems meant to hold them."""
        layout = self._layout
        for place in layout.columns_of(Kind.WORD):
            texts = layout.texts(place, slice(100))
            if len(texts) > 1 and _LIKE_TIME.search(texts[0]):
                return f"'{texts[0]:.60}' under '{layout.names[place]}' cannot be read as a time"
        return ""

    def _lone_keys(self) -> list[int]:
        """The columns of words that are the same in every row, such as the name of one meter."""
        free = [n for n in self._layout.columns_of(Kind.WORD) if n not in self._time.spent]
        return [place for place in free if len(self._grouped(place)) == 1]

    def column(self, name: str | None, where: Mapping[str, str], quantity: str) -> Column:
        rows = tuple(self._condition(self._place(key), text) for key, text in where.items())
        places = self._time.intervals or [n for n in self._value_columns if n not in dict(rows)]
        if name is not None and (key := self._key_holding(name)) is not None:
            rows = (*rows, self._condition(key, name))
        elif name is not None:
            places = [self._place(name, values=True)]
        if not places:
            raise InputError("has no column of numbers")
        if len(places) > 1 and places is not self._time.intervals:
            names = [self._unique_name(place) for place in places]
            if not self._layout.sheet.has_default:
                raise InputError(f"has several columns, so `column` is needed; {listed(names)}")
            warning = f"is the first of several, and is read as no `column` is set; {listed(names)}"
            return replace(self._read(rows, places[:1], quantity), warnings=(warning,))
        return self._read(rows, places, quantity)

    def turns(self, rows: Filter) -> str:
        """Advice, if another register has rows at just the times at which these have none."""
        for place, text in rows if self.timed else ():
            if other := self._alternate(place, text, rows):
                both = f"`where: {{{self._layout.names[place]}: [{text!r}, {other!r}]}}`"
                return (
                    f"'{other}' has rows at the other times, so add the two with {both}, "
                    "or set `fill: zero` for this one alone"
                )
        return ""

    def _alternate(self, place: int, text: str, rows: Filter) -> str | None:
        """The register with the most similar name that alternates in time with this one."""
        rest = self._picked(tuple(condition for condition in rows if condition[0] != place))
        groups, moment = self._grouped(place), self._stamps.moment
        own = moment[np.intersect1d(groups[text], rest)]
        for other in get_close_matches(text, groups.keys() - {text}, 12, 0) * (len(groups) <= 12):
            times = moment[np.intersect1d(groups[other], rest)]
            if len(times) and not np.isin(times, own).any():
                return other
        return None

    def stamps(self, rows: Filter) -> Stamps:
        picked = self._picked(rows)
        self._refuse_mixed(picked)
        return self._stamps_of(picked)

    def all_stamps(self) -> Stamps:
        """Those of every series in the table together."""
        return self._stamps_of(self._all)

    def _stamps_of(self, picked: Indices) -> Stamps:
        stamps = self._stamps.of(picked) if len(picked) < len(self._stamps.wall) else self._stamps
        labels = [self._layout.names[place] for place in self._time.intervals]
        return spread(stamps, labels) if labels else stamps

    def lines(self, rows: Filter) -> Indices:
        lines = self._layout.lines(self._picked(rows))
        return np.repeat(lines, len(self._time.intervals) or 1)

    def _read(self, rows: Filter, places: list[int], quantity: str) -> Column:
        layout, picked = self._layout, self._picked(rows)
        values, beside, cells = self._numbers(rows, places)
        labels = [text for _, text in rows]
        unit, remote = self._units.find(places, picked, beside, labels, quantity)
        header = self._unique_name(places[0]) if len(places) == 1 else ""
        name = ", ".join(filter(None, [header, *(f"{layout.names[n]} {text}" for n, text in rows)]))
        possible = () if unit else tuple(self._units.named_in_notes(quantity))
        ends = layout.notes.says_ends(header) if header else False
        return Column(name or "intervals", values, cells, unit, rows, remote, possible, ends)

    def _numbers(self, rows: Filter, places: list[int]) -> tuple[Array, str, Cells]:
        """The values, the unit typed beside them, and their cells."""
        if self._given:
            assert not rows and len(places) == 1
            return (values := self._given[places[0]]), "", pa.array(values)
        cells = self._layout.cells(*places, at=self._picked(rows))
        return *read_numbers(cells, self.lines(rows), self._layout, self._source.decimal), cells

    def _unique_name(self, place: int) -> str:
        name = self._layout.names[place]
        return name if len(self._names.exactly(name)) == 1 else f"column {place + 1}"

    def _place(self, name: str, *, values: bool = False) -> int:
        names = self._layout.names
        places = self._names.find(name)
        if not places and (number := _BY_NUMBER.fullmatch(plain(name))):
            places = [int(number[1]) - 1] if 0 < int(number[1]) <= len(names) else []
        if not places:
            known = self.names() if values else names
            advice = suggestion(name, known or names)
            if others := self._layout.sheet.others:
                advice += f", or set `sheet` to another of its tables: {some_names(others)}"
            raise InputError(f"no column '{name}'; {advice}")
        if len(places) > 1:
            both = " or ".join(f"column {place + 1} ('{names[place]}')" for place in places[:2])
            advice = f"name it by its number, as 'column {places[1] + 1}'"
            raise InputError(f"'{name}' could be {both}; {advice}")
        return places[0]

    def _key_holding(self, name: str) -> int | None:
        """The column of a long table in which `name` is a meter or a channel."""
        if self._names.find(name) and not self._time.intervals:
            return None
        return next((key for key in self._labels if self._spelling(key, name) is not None), None)

    def _condition(self, place: int, text: str) -> tuple[int, str]:
        if (known := self._spelling(place, text)) is None:
            advice = suggestion(text, self._grouped(place))
            raise InputError(f"no row has '{text}' under '{self._layout.names[place]}'; {advice}")
        return place, known

    def _spelling(self, place: int, text: str) -> str | None:
        if place not in self._texts:
            self._texts[place] = Names(list(self._grouped(place)))
        texts = self._texts[place]
        if not (found := texts.exactly(text)) and len(found := texts.find(text)) > 1:
            return None
        return texts.written[found[0]] if found else None

    def _picked(self, rows: Filter) -> Indices:
        groups = sorted((self._grouped(place)[text] for place, text in rows), key=len)
        picked = groups[0] if groups else self._all
        for group in groups[1:]:
            picked = picked[group[np.searchsorted(group, picked) % len(group)] == picked]
        if not len(picked):
            raise InputError("no row meets all of `where`" if rows else "has no rows of data")
        return picked

    def _grouped(self, place: int) -> dict[str, Indices]:
        if place not in self._groups:
            self._groups[place] = self._split(self._all, place)
        return self._groups[place]

    def _split(self, picked: Indices, place: int) -> dict[str, Indices]:
        """Some rows, by the text that they hold in a column."""
        texts, codes = distinct(self._layout.cells(place, at=picked))
        parts = np.split(picked[np.argsort(codes, kind="stable")], np.cumsum(np.bincount(codes)))
        return dict(zip(texts, parts, strict=False))

    @cached_property
    def _stamps(self) -> Stamps:
        return self._known.read(self._layout, self._time, self._source)

    @cached_property
    def _value_columns(self) -> list[int]:
        spent = {*self._time.spent, *self._time.intervals, *self._keys}
        numeric = self._layout.columns_of(Kind.NUMBER)
        free = [] if self._time.intervals else [n for n in numeric if n not in spent]
        return [place for place in free if place not in self._identifiers] or free

    @cached_property
    def _identifiers(self) -> list[int]:
        """The columns of digits that name a meter: by their heading, or by their length."""
        layout = self._layout
        first = layout.sheet.row(layout.rows[self._all[0]]) if len(self._all) else []
        return [
            place
            for place, (name, cell) in enumerate(zip(layout.names, first, strict=False))
            if cell.isdigit()
            and (len(cell) >= 10 or _IDENTIFIER.search(_words(name)))
            and (place in self._keys or len(layout.texts(place, self._all)) == 1)
        ]

    @cached_property
    def _labels(self) -> list[int]:
        """The columns that may name a series, also where the table holds only one."""
        words = self._layout.columns_of(Kind.WORD)
        others = sorted({*range(len(self._layout.names))} - {*self._time.intervals})
        return [*self._keys, *words, *self._identifiers, *(others if self._time.intervals else ())]

    @cached_property
    def _keys(self) -> list[int]:
        """The columns that tell apart the rows that share a time."""
        if not self.timed:
            return []
        kinds, keys = self._layout.kinds, list[int]()
        spent = {*self._time.spent, *self._time.intervals}
        free = [n for n, kind in enumerate(kinds) if n not in spent and kind is not Kind.BLANK]
        moments = self._stamps.moment[self._all]
        # Each row that is later than all before it has a time of its own.
        later = np.count_nonzero(moments[1:] > np.maximum.accumulate(moments)[:-1])
        if later + 1 > _MOSTLY * len(moments):
            return []
        codes = _numbered(moments)
        for place in sorted(free, key=lambda place: kinds[place] is not Kind.WORD):
            if (count := codes.max(initial=0) + 1) > _MOSTLY * len(codes):
                break
            texts, own = distinct(self._layout.cells(place, at=self._all))
            # Registers for day and night take turns, so no one time has rows of them all.
            turns = 4 if kinds[place] is Kind.WORD else all(map(str.isdigit, texts))
            if len(texts) > turns * np.bincount(codes).max():
                continue
            finer = _numbered(codes * len(texts) + own)
            if finer.max() + 1 > 1.2 * count:
                keys, codes = [*keys, place], finer
        return sorted(keys)

    def _refuse_mixed(self, picked: Indices) -> None:
        for place in self._keys:
            if len(texts := self._layout.texts(place, picked)) > 1:
                name, other = self._layout.names[place], self._alternate(place, texts[0], ())
                pick = f"[{texts[0]!r}, {other!r}]" if other else _as_yaml(texts[0])
                periods = texts == [str(n + 1) for n in range(len(texts))] and len(texts) >= 23
                advice = f"; if it numbers the day's periods, set `time_column: {name}`" * periods
                raise InputError(
                    f"holds a series for each '{name}'; pick one, or a list to add up, with "
                    f"`where: {{{_as_yaml(name)}: {pick}}}`; {listed(texts)}{advice}"
                )


def _numbered(values: Array | Indices) -> Indices:
    """Equal numbers for equal values, from 0 up. It takes less memory than numpy's inverse."""
    return np.searchsorted(np.unique(values), values)


def _as_yaml(text: str) -> str:
    return text if re.fullmatch(r"\w[\w ()./-]*", text) else repr(text)
