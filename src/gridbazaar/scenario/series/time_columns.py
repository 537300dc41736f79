"""Which columns of a table tell the time."""

import re
from dataclasses import dataclass, field
from typing import Literal

import numpy as np

from gridbazaar.common.errors import InputError
from gridbazaar.scenario.series.cells import Kind, clocks, figure, moments, plain
from gridbazaar.scenario.series.layout import Layout
from gridbazaar.scenario.series.schema import offset_seconds, zone_in_header
from gridbazaar.scenario.series.units import unit_in

_END = re.compile(
    r"(?<![a-z])(end|ending|ende|to|until|till|bis|fin|tot|til|hasta|he)(?![a-z])|end(time|date)"
)
_START = re.compile(r"start|begin|(?<![a-z])(from|von|van|fra|desde|début|debut)(?![a-z])")
_DATED = re.compile(r"time|date|datum|zeit|epoch|unix|fecha|^(ts|dt|day|start|from|utc|data)$")
_NUMBERED = re.compile(
    r"(settlement|trading|delivery)?[ _]?"
    r"(hours?|hr|h|he|stunde|hora|ora|uur|heure|periodo?|interval|sp)"
    r"([ _]?(ending|beginning|of day|number|no|id))?"
)
_INDEX = re.compile(r"slot|step|index|row|t|time|no\.?|#|n|__index_level_0__|unnamed: 0")
_INTERVAL = re.compile(r"(?:h|he|hh|hour|p|period|interval)?[ _]?(\d+)")
_PARTS = {"year": "year", "yr": "year", "jahr": "year", "month": "month", "mo": "month"}
_PARTS |= {"monat": "month", "day": "day", "dy": "day", "tag": "day", "minute": "minute"}


@dataclass
class TimeColumns:
    date: int | None = None
    """Dates, with or without times of day."""
    serial: int | None = None
    """The same column, if its dates are numbers."""
    clock: int | None = None
    number: int | None = None
    """Hours or periods of the day, by number."""
    quarter: int | None = None
    """Quarters of that hour, from 1 to 4."""
    end_date: int | None = None
    end_clock: int | None = None
    zone: int | None = None
    """Each row's zone, or its offset from UTC."""
    parts: dict[str, int] = field(default_factory=dict)
    """Year, month, day and minute."""
    intervals: list[int] = field(default_factory=list)
    """The columns of a table with a row per day."""
    spent: set[int] = field(default_factory=set)
    """Every column that holds no values, whether it is used or not."""

    @property
    def has_times(self) -> bool:
        return bool(self.intervals) or (self.clock, self.number) != (None, None)

    @property
    def dated(self) -> bool:
        return self.date is not None or "day" in self.parts

    @property
    def repeats(self) -> Literal["day", "year"] | None:
        if not self.dated:
            return "day"
        return "year" if self.date is None and "year" not in self.parts else None


def names_an_end(name: str) -> bool:
    words = re.sub(r"(?<=[a-z])(?=[A-Z])", " ", name).lower()
    return bool(_END.search(words)) and not _START.search(words)


def zone_of_column(layout: Layout, column: int) -> str | None:
    name = layout.names[column]
    return zone_in_header(f"{name} {layout.units[column]}".strip()) or layout.notes.zone_of(name)


def find_time_columns(layout: Layout, chosen: int | None) -> TimeColumns:
    names = [plain(name) for name in layout.names]
    dates, times, numbers = map(layout.columns_of, (Kind.DATE, Kind.CLOCK, Kind.NUMBER))
    named = [] if dates else [column for column in numbers if _DATED.search(names[column])]
    serials = [n for n in numbers if (n == chosen or n in named) and is_serial(layout, n)]
    periods = [n for n in numbers if n == chosen and dates and n not in serials]
    if chosen is not None and chosen not in (*dates, *times, *serials, *periods):
        raise InputError(f"time_column: '{layout.names[chosen]}' holds no dates or times")
    found = TimeColumns()
    found.date, found.end_date = _start_and_end(layout, [*dates, *serials], chosen)
    found.clock, found.end_clock = _start_and_end(layout, times, chosen)
    found.serial = found.date if found.date in serials else None
    numbered = periods or [column for column in numbers if _NUMBERED.fullmatch(names[column])]
    parts = {_PARTS[names[column]]: column for column in numbers if names[column] in _PARTS}
    if found.date is not None or {"month", "day"} <= parts.keys():
        found.parts = parts
    if found.dated and found.clock is None:
        found.intervals = _intervals(layout, names, found.date)
    a_day = len(layout.rows) == 24 and numbered and names[numbered[0]].startswith("h")
    if numbered and not found.intervals and (found.dated or a_day):
        found.number = numbered[0]
        within = (n for n in numbered[1:] if _first_numbers(layout, n) == [1, 2, 3, 4, 1])
        found.quarter = next(within, None)
    counters = [n for n in numbers if _is_counter(layout, n, names[n])]
    found.zone = next((n for n in layout.columns_of(Kind.WORD) if _holds_zones(layout, n)), None)
    found.spent = {*dates, *times, *serials, *numbered, *parts.values(), *counters}
    return found


def _start_and_end(
    layout: Layout, columns: list[int], chosen: int | None
) -> tuple[int | None, int | None]:
    """The column to go by, and one that gives the rows' ends."""
    if len(columns) < 2:
        return next(iter(columns), None), None
    variety = {n: len(layout.texts(n, slice(100_000))) for n in columns}
    # An export date is the same in every row.
    lively = [column for column in columns if 2 * variety[column] > max(variety.values())]
    ends = [column for column in lively if names_an_end(layout.names[column])]

    def rank(column: int) -> tuple[bool, ...]:
        name, zoned = layout.names[column].lower(), zone_of_column(layout, column)
        return (
            column != chosen,
            column in ends,
            not _START.search(name),
            not zoned,
            "local" not in name,
        )

    start = min((column for column in columns if column in lively or column == chosen), key=rank)
    zone = zone_of_column(layout, start)
    alike = (n for n in ends if start not in ends and zone_of_column(layout, n) == zone)
    return start, next(alike, None)


def _holds_zones(layout: Layout, column: int) -> bool:
    """A bidding zone or a quality flag may be called EST too, so the heading must agree."""
    texts = layout.texts(column, slice(5))
    named = re.search(r"time.?zone|^tz$|zeitzone|offset|fuseau", plain(layout.names[column]))
    zones = all(offset_seconds(text) is not None or zone_in_header(text) for text in texts)
    return zones and (bool(named) or all(re.match(r"UTC|\w+/\w", text) for text in texts))


def _first_numbers(layout: Layout, column: int) -> list[float]:
    cells = layout.cells(column, at=slice(5)).to_pylist()
    return [float(np.fmin(*number[:2])) for number in map(figure, cells) if number]


def is_serial(layout: Layout, column: int) -> bool:
    numbers = [] if unit_in(layout.names[column]) else _first_numbers(layout, column)
    return bool(numbers) and all(25_569 < number < 80_000 or number > 1970e4 for number in numbers)


def _is_counter(layout: Layout, column: int, name: str) -> bool:
    if _INDEX.fullmatch(name):
        return name != "t" or _first_numbers(layout, column)[:2] in ([0, 1], [1, 2])
    counts = name == "column 1" and _first_numbers(layout, column)[:3] in ([0, 1, 2], [1, 2, 3])
    return counts and len(layout.names) > 1


def _intervals(layout: Layout, names: list[str], date: int | None) -> list[int]:
    if len(timed := [column for column, name in enumerate(names) if clocks(name)]) >= 4:
        falling = np.median(np.diff([clocks(names[column])[0] for column in timed])) < 0
        return timed[::-1] if falling else timed
    numbered = {
        n: int(match[1]) for n, name in enumerate(names) if (match := _INTERVAL.fullmatch(name))
    }
    count = len(numbered)
    in_order = list(numbered.values()) in (list(range(count)), list(range(1, count + 1)))
    if count not in (24, 48, 96, 288) or not in_order:
        return []
    # Otherwise these are 24 homes, known by number.
    first = [] if date is None else layout.texts(date, slice(3))
    return [] if any(m[0].seconds for m in map(moments, first) if m) else list(numbered)
