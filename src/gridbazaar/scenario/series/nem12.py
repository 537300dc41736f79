"""NEM12, the Australian format for interval meter data, as the rows of a long table."""

import re
from collections.abc import Iterable, Iterator
from itertools import pairwise

from gridbazaar.common.errors import InputError
from gridbazaar.scenario.series.sheet import Row

_BEGINNING = re.compile(r"\W*(100\W+NEM12|200,\w{10},\w+,)", re.IGNORECASE)


def begins(text: str) -> bool:
    return bool(_BEGINNING.match(text[:100]))


def long_rows(records: Iterable[Row]) -> Iterator[Row]:
    """A row for each interval. The format keeps market time all year, which is UTC+10."""
    yield 0, ["NMI", "Channel", "Unit", "Date (UTC+10)", "Time", "Value"]
    channel: list[str] = []
    intervals: list[str] = []
    day: list[Row] = []
    for line, record in records:
        kind, *fields = [field.strip() for field in record] or [""]
        try:
            if kind == "200":
                channel, intervals = [fields[0], fields[3], fields[6]], _intervals(int(fields[7]))
            elif kind == "300":
                yield from day
                day = [(line, channel + row) for row in _day(fields, intervals)]
            elif kind == "400" and fields[2].startswith("N"):
                for _, row in day[int(fields[0]) - 1 : int(fields[1])]:
                    row[-1] = ""
        except (IndexError, ValueError):
            raise InputError(f"row {line} is not a whole NEM12 {kind} record") from None
    yield from day


def _intervals(minutes: int) -> list[str]:
    edges = [f"{minute // 60}:{minute % 60:02}" for minute in range(0, 1441, minutes)]
    return [f"{start}-{end}" for start, end in pairwise(edges)]


def _day(fields: list[str], intervals: list[str]) -> list[list[str]]:
    date, *values, quality = fields[: len(intervals) + 2]
    if not quality[:1].isalpha():
        raise ValueError("the quality flag is out of place")
    if quality.startswith("N"):  # Null data is written as zeros.
        values = [""] * len(values)
    day = f"{date[:4]}-{date[4:6]}-{date[6:]}"
    return [[day, time, value] for time, value in zip(intervals, values, strict=True)]
