"""Reading a column of dates, and settling whether the day or the month comes first."""

from dataclasses import dataclass, field
from datetime import date
from itertools import pairwise

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from gridbazaar.common.arrays import Array, Indices
from gridbazaar.common.errors import InputError
from gridbazaar.scenario.series.cells import Date, Moment, moments, short_range
from gridbazaar.scenario.series.sheet import Cells, distinct

DAY = 86_400
_EPOCH = date(1970, 1, 1).toordinal()
_FIRST = {"dmy": "day", "mdy": "month"}
_BATCH = 500_000
_UNUSUAL = r"[ T]\d\d?:\d\d(-|\d|:\d{3})"
_USUAL = (
    r"^(?P<day>\d{1,4}[-/.]\d\d?[-/.]\d{1,4})(?P<time>[ T]\d\d?:\d\d:\d\d(?:\.\d)?|[ T]\d\d?:\d\d)"
    r"(?:\d\d|\d{5}|\d{8})?(?P<zone>Z| [AP]M|[+-]\d\d:?\d\d|)$"
)


@dataclass(frozen=True, eq=False)
class Dates:
    """Seconds since 1970 on the file's own clock; NaN for a cell with no date."""

    wall: Array
    offset: Array | None = None
    end: Array | None = None
    """Where the cells are ranges."""
    warnings: list[str] = field(default_factory=list)
    midnight: Array | None = None
    """That of each row, where the cells are a date with a range of hours."""

    @property
    def has_times(self) -> bool:
        return bool((self.wall % DAY > 0).any())


def read_dates(cells: Cells, lines: Indices, order: str | None, *, timed: bool) -> Dates:
    """`timed` says that times of day stand elsewhere in the table."""
    (texts, codes), (clocks, clock_codes) = map(distinct, _days_and_times(cells))
    # In 2025-03-13 10:00-11:00 only the other rows can tell a range from an offset.
    ranges = len(texts) > 1 and all(map(short_range, texts[:2]))
    found = [(ranges and short_range(text)) or moments(text) for text in texts]
    times = [moments(f"2000-01-01{clock}") for clock in clocks]
    unordered: dict[Date, int] = {}
    for code, some in enumerate(found):
        if some and some[0].date.order != "md":
            unordered.setdefault(some[0].date, code)
    # Texts are numbered as they appear, so the highest number so far finds each one's first row.
    rows = np.searchsorted(np.maximum.accumulate(codes), list(unordered.values()))
    cited = {
        day: f"'{cells[row].as_py()}' in row {lines[row]}"
        for day, row in zip(unordered, rows.tolist(), strict=True)
    }
    timed = timed or any(some[0].seconds for some in (*found, *times) if some)
    order, warnings = _checked(order, cited) if order else _settled(cited, timed)
    days = {day: _number(day, order) for day in {m.date for some in found for m in some}}

    def seconds(moment: Moment) -> float:
        return days[moment.date] * DAY + moment.seconds

    wall = np.array([seconds(some[0]) if some else np.nan for some in found], float)[codes]
    wall += np.array([some[0].seconds if some else np.nan for some in times])[clock_codes]
    end = np.array([seconds(some[1]) if len(some) > 1 else np.nan for some in found])
    whole, split = (
        np.array([some[0].offset if some else None for some in part], dtype=float)
        for part in (found, times)
    )
    zoned = not (np.isnan(whole).all() and np.isnan(split).all())
    offset = np.fmax(whole[codes], split[clock_codes]) if zoned else None
    if np.isnan(end).all():
        return Dates(wall, offset, None, warnings)
    midnight = np.array([days[some[0].date] * DAY if some else np.nan for some in found])
    return Dates(wall, offset, end[codes], warnings, midnight[codes] if ranges else None)


def _days_and_times(cells: Cells) -> tuple[Cells, Cells]:
    """Each usual stamp cut in two, because a long file has few different days and times of day.

    Any other cell stays whole, with a blank time.
    """
    days, times = [], []
    for start in range(0, len(cells), _BATCH):
        coded = cells.slice(start, _BATCH).dictionary_encode()
        unusual = pc.match_substring_regex(coded.dictionary, _UNUSUAL)
        parts = pc.extract_regex(pc.if_else(unusual, "", coded.dictionary), _USUAL)
        day, time, zone = parts.flatten()
        clock = pc.binary_join_element_wise(time, zone, pa.scalar("", time.type)).fill_null("")
        days.append(pc.coalesce(day, coded.dictionary).dictionary_encode().take(coded.indices))
        times.append(clock.dictionary_encode().take(coded.indices))
    return pa.chunked_array(days).combine_chunks(), pa.chunked_array(times).combine_chunks()


def _number(day: Date, order: str) -> float:
    """Days since 1970, or NaN if there is no such date."""
    swap = order == "dmy" and day.order != "md"
    try:
        found = date(day.year, *((day.second, day.first) if swap else (day.first, day.second)))
    except ValueError:
        return np.nan
    return found.toordinal() - _EPOCH


def _other(order: str) -> str:
    return "mdy" if order == "dmy" else "dmy"


def _only(order: str, cited: dict[Date, str]) -> Date | None:
    """The first date that exists in this order alone."""
    wrong = (day for day in cited if np.isnan(_number(day, _other(order))))
    return next((day for day in wrong if not np.isnan(_number(day, order))), None)


def _checked(order: str, cited: dict[Date, str]) -> tuple[str, list[str]]:
    if contrary := _only(_other(order), cited):
        raise InputError(
            f"{cited[contrary]} cannot have the {_FIRST[order]} first (`dates: {order}`)"
        )
    if flip := _best_flip(cited, order, mends=3):
        raise flip
    return order, []


def _settled(cited: dict[Date, str], timed: bool) -> tuple[str, list[str]]:
    proofs = {day: order for order in _FIRST if (day := _only(order, cited))}
    if len(proofs) == 2:
        first, second = sorted(proofs, key=list(cited).index)
        raise _best_flip(cited, proofs[first]) or _flip(cited, first, second)
    if proofs:
        (order,) = proofs.values()
        if flip := _best_flip(cited, order):
            raise flip
        return order, []
    # No country writes dots with the month first.
    unclear = [day for day in cited if day.first != day.second and day.order != "."]
    if not unclear:
        return "dmy", []
    for order in _FIRST if timed and len(cited) > 1 else ():
        if all(_apart(*pair, order, order) == 1 for pair in pairwise(cited)):
            why = f"only then do the days follow each other; `dates: {order}` confirms it"
            return order, [f"{cited[unclear[0]]} is read with the {_FIRST[order]} first: {why}"]
    raise InputError(
        f"{cited[unclear[0]]} could have the day or the month first; "
        "set `dates: dmy` or `dates: mdy`"
    )


def _best_flip(cited: dict[Date, str], order: str, mends: int = 1) -> InputError | None:
    """An error for the switch of date order that removes most jumps, if it removes `mends`."""
    pairs = list(pairwise(cited))
    jumps = {
        one: np.cumsum([0, *(not _apart(*pair, one, one) <= 1 for pair in pairs)]) for one in _FIRST
    }
    left = [
        (jumps[old][place] + jumps[new][-1] - jumps[new][place + 1], place)
        for place, pair in enumerate(pairs)
        for old, new in (("dmy", "mdy"), ("mdy", "dmy"))
        if _apart(*pair, old, new) == 1 and not _apart(*pair, order, order) <= 1
    ]
    if not left or min(left)[0] > jumps[order][-1] - mends:
        return None
    return _flip(cited, *pairs[min(left)[1]])


def _apart(before: Date, after: Date, before_order: str, after_order: str) -> float:
    return abs(_number(after, after_order) - _number(before, before_order))


def _flip(cited: dict[Date, str], before: Date, after: Date) -> InputError:
    return InputError(
        f"day and month change places at {cited[after]}, after {cited[before]}; "
        "export the file again with one date order"
    )
