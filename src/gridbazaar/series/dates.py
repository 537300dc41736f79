"""A column of dates as numbers, once it is settled whether the day or the month comes first."""

from dataclasses import dataclass, field
from datetime import date
from itertools import pairwise

import numpy as np

from gridbazaar.arrays import Array, Indices
from gridbazaar.errors import InputError
from gridbazaar.series.cells import Date, Moment, moments
from gridbazaar.series.sheet import Cells, distinct

DAY = 86_400
_EPOCH = date(1970, 1, 1).toordinal()
_FIRST = {"dmy": "day", "mdy": "month"}


@dataclass(frozen=True, eq=False)
class Dates:
    """Seconds since 1970 on the file's own clock; NaN for a cell with no date."""

    wall: Array
    offset: Array | None = None
    end: Array | None = None
    """Where the cells are ranges."""
    warnings: list[str] = field(default_factory=list)

    @property
    def has_times(self) -> bool:
        return bool((self.wall % DAY > 0).any())


def read_dates(cells: Cells, lines: Indices, order: str | None, *, timed: bool) -> Dates:
    """`timed` says that times of day stand elsewhere in the table."""
    texts, codes = distinct(cells)
    found = [moments(text) for text in texts]
    unordered: dict[Date, int] = {}
    for code, some in enumerate(found):
        if some and some[0].date.order != "md":
            unordered.setdefault(some[0].date, code)
    line_of = lines[np.unique(codes, return_index=True)[1]]
    cited = {day: f"'{texts[code]}' in row {line_of[code]}" for day, code in unordered.items()}
    timed = timed or any(some[0].seconds for some in found if some)
    order, warnings = _checked(order, cited) if order else _settled(cited, timed)
    days = {day: _number(day, order) for day in {m.date for some in found for m in some}}

    def seconds(moment: Moment) -> float:
        return days[moment.date] * DAY + moment.seconds

    wall = np.array([seconds(some[0]) if some else np.nan for some in found])
    offset = np.array([some[0].offset if some else None for some in found], dtype=float)
    end = np.array([seconds(some[1]) if len(some) > 1 else np.nan for some in found])
    offset_, end_ = (None if np.isnan(part).all() else part[codes] for part in (offset, end))
    return Dates(wall[codes], offset_, end_, warnings)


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
    return order, []


def _settled(cited: dict[Date, str], timed: bool) -> tuple[str, list[str]]:
    proofs = {day: order for order in _FIRST if (day := _only(order, cited))}
    if len(proofs) == 2:
        raise _flip(cited, *sorted(proofs, key=list(cited).index))
    if proofs:
        (order,) = proofs.values()
        for before, after in pairwise(cited):
            mixed = (
                _apart(before, after, order, _other(order)),
                _apart(before, after, _other(order), order),
            )
            if _apart(before, after, order, order) > 1 and 1 in mixed:
                raise _flip(cited, before, after)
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


def _apart(before: Date, after: Date, before_order: str, after_order: str) -> float:
    return abs(_number(after, after_order) - _number(before, before_order))


def _flip(cited: dict[Date, str], before: Date, after: Date) -> InputError:
    return InputError(
        f"day and month change places at {cited[after]}, after {cited[before]}; "
        "export the file again with one date order"
    )
