"""The grammar of one cell: numbers, dates, clock times and ranges, as exports spell them."""

import re
import unicodedata
from enum import IntEnum
from functools import lru_cache
from math import nan
from typing import NamedTuple

from gridbazaar.scenario.series.schema import ABBREVIATIONS, OFFSET, offset_seconds
from gridbazaar.scenario.series.units import is_unit

# English, German, French, Spanish, Portuguese, Italian, Dutch and the Scandinavian languages.
_MONTH_STARTS = "jan jän ene gen|feb fév fev|mar mär mrz maa mrt|apr avr abr|may mai mag mei maj"
_MONTH_STARTS += (
    "|jun juin giu|jul juil lug|aug aoû aou ago|sep set|oct okt ott out|nov|dec des dez déc dic"
)
_MONTHS = {s: n for n, starts in enumerate(_MONTH_STARTS.split("|"), 1) for s in starts.split()}
_MONTH = rf"(?:{'|'.join(_MONTHS)})[^\W\d]*\.?"
_DATE = (
    r"\d{4}[-/.]\d\d?[-/.]\d\d?|\d\d?[-/.]\d\d?[-/.](?:\d{4}|\d\d)|\d{4}年\d\d?月\d\d?日"
    r"|\d{4}\. \d\d?\. \d\d?|\d\d?\. \d\d?\. \d{4}"
    rf"|\d\d?(?:st|nd|rd|th|\.)?(?:[-/ ]| de )?{_MONTH}(?:[-/, ]*| de )(?:\d{{4}}|\d\d)"
    rf"|{_MONTH}[-/ ]\d\d?(?:st|nd|rd|th)?[-/, ]+\d{{4}}|(?:19|20)\d{{6}}(?=[t :]\d)"
)
_TIME = r"\d\d?:\d\d(?::\d\d(?:[.,]\d+)?)?(?: ?[ap]\.?m\.?)?|\d\d? ?[ap]m|\d\d?h\d\d"
# A weekday in any language is a word or two. So are "at" and "klo" before a time.
_WORD = r"(?!(?:sub)?total|sum|gesamt|[ap]\.?m\b)[^\x00-@\[-`{-\x7f–]{1,16}"
_WEEKDAY = rf"\(?{_WORD}(?:[- ]{_WORD})?\)?\.?"
# Beside an offset, a zone's name adds nothing. In "10:00-11:00 CET" there is no offset.
_ZONE_NAME = r"[a-z]{1,4}[tz]|msk|[a-z]+/[a-z_/]+"
_ZONE = (
    rf"(?:(?:{_ZONE_NAME}) ?)??\(?({OFFSET}|{'|'.join(ABBREVIATIONS)})\)?"
    rf"(?:(?<!-\d\d:\d\d)(?<!-\d\d)(?<=\d) (?:{_ZONE_NAME}|utc|\([a-zä-ü /_]+\)))?"
)
_MOMENT = re.compile(
    rf"(?:{_WEEKDAY},? )??({_DATE})\.?(?:(?:,? |(?=\()){_WEEKDAY})??"
    rf"(?:(?:[t_:]|,? )({_TIME}|\d{{4}}(?:\d\d)?|\d\d?\.\d\d(?:\.\d\d)?)"
    rf"(?: uhr)? ?(?:{_ZONE})?(?:\[[\w/+-]+\])?)?"
)
_CLOCKS = re.compile(rf"({_TIME})(?: ?(?:[-–]|to|bis) ?({_TIME}))?(?: uhr)?")
_HOURS = re.compile(r"(\d\d?)(\.\d\d)?h? ?[-–] ?(\d\d?)(\.\d\d)?(?: ?h| uhr)?")
_DAY_AND_RANGE = re.compile(r"(.*\d{4}.*?),? (\d[\d:.h]* ?[-–] ?\d[\d:.h]*)")
_RANGE = re.compile(r" (?:[-–]|to|bis) |–|/(?=\d{4}-)")
_NUMBER = re.compile(
    r"([-+(]?) ?([$€£¥]?) ?(-?)([.,]?\d(?:[\d.,' ]*\d)?\.?(?:e[-+]?\d+)?)([-)]?) ?(\D.*)?"
)
_POINT = re.compile(r"(?:\d*|[1-9]\d{0,2}(?:[,' ]\d{3})+)(?:\.\d*)?(?:e[-+]?\d+)?")
_DIGITS = re.compile(r"-?\d+(?:[.,]\d+)?", re.ASCII)
_SWAP_MARKS = str.maketrans(".,", ",.")
_BLANKS = frozenset({"", "-", "--", "?", "na", "n/a", "n/e", "nan", "null", "none", "nat"})
_LONGEST = 100


class Kind(IntEnum):
    BLANK = 0
    WORD = 1
    NUMBER = 2
    CLOCK = 3
    DATE = 4


class Date(NamedTuple):
    year: int
    first: int
    second: int
    order: str
    """`md` if the month is known to be first, else the separator of the two numbers."""


class Moment(NamedTuple):
    date: Date
    seconds: int
    offset: int | None


class Figure(NamedTuple):
    """A number as it reads with each decimal mark: NaN where it does not."""

    point: float
    comma: float
    unit: str


def plain(cell: str) -> str:
    """Lower case, with ordinary digits, minus signs and spaces."""
    if not cell.isascii():
        cell = unicodedata.normalize("NFKC", cell).replace("−", "-").replace("’", "'")
    return " ".join(cell.lower().split())


@lru_cache(maxsize=65_536)
def kind_of(cell: str) -> Kind:
    if _DIGITS.fullmatch(cell):
        return Kind.NUMBER
    text = plain(cell)
    if text in _BLANKS or text.startswith(("#n/a", "#div", "#value", "#ref", "#num", "#name")):
        return Kind.BLANK
    if figure(cell):
        return Kind.NUMBER
    if clocks(cell):
        return Kind.CLOCK
    return Kind.DATE if moments(cell) else Kind.WORD


@lru_cache(maxsize=65_536)
def figure(cell: str) -> Figure | None:
    if len(cell) > _LONGEST or not (match := _NUMBER.fullmatch(plain(cell))):
        return None
    before, symbol, minus, digits, after, unit = match.groups("")
    signs = before + minus + after
    if signs not in ("", "+", "-", "()") or (unit and not is_unit(unit)):
        return None
    point, comma = _with_point(digits), _with_point(digits.translate(_SWAP_MARKS))
    if point != point and comma != comma:
        return None
    sign = 1 if signs in ("", "+") else -1
    return Figure(sign * point, sign * comma, symbol + unit)


def _with_point(digits: str) -> float:
    return float(re.sub("[,' ]", "", digits)) if _POINT.fullmatch(digits) else nan


def clocks(cell: str) -> tuple[int, ...]:
    """A clock time, or a range of two, in seconds since midnight. Empty if it is neither."""
    if hours := _HOURS.fullmatch(plain(cell)):
        start, end = (_seconds(hours[n] + (hours[n + 1] or ":00")) for n in (1, 3))
        return (start, end) if min(start, end) >= 0 and 0 < (end - start) % 86400 <= 3600 else ()
    if not (match := _CLOCKS.fullmatch(plain(cell))):
        return ()
    times = tuple(_seconds(time) for time in match.groups() if time)
    return times if min(times) >= 0 and (len(times) > 1 or times[0] <= 86400) else ()


def moments(cell: str) -> tuple[Moment, ...]:
    """A date and time, or a range of two. Empty if it is neither."""
    if len(cell) > _LONGEST:
        return ()
    text = plain(cell)
    hours = short_range(text)
    if (single := _moment(text)) and (not hours or re.match(r"\d{4}-\S+ [\d:]+-\d\d:", text)):
        return (single,)
    if hours:
        return hours
    first, *rest = _RANGE.split(text)
    if len(rest) != 1 or not (start := _moment(first)):
        return ()
    if end := _moment(rest[0]):
        return start, end
    if len(times := clocks(rest[0])) == 1:
        return start, start._replace(seconds=times[0] + 86400 * (times[0] <= start.seconds))
    return ()


def short_range(cell: str) -> tuple[Moment, ...]:
    """A date with a range of up to an hour, as in `13.03.2025 10-11`. Empty if it is not."""
    if len(cell) > _LONGEST or not (match := _DAY_AND_RANGE.fullmatch(plain(cell))):
        return ()
    start, times = _moment(match[1]), clocks(match[2])
    if not start or start.seconds or len(times) != 2 or match[2].count(":") == 3:
        return ()
    length = (times[1] - times[0]) % 86400
    ends = (times[0], times[0] + length) if 0 < length <= 3600 else ()
    return tuple(start._replace(seconds=seconds) for seconds in ends)


def _moment(text: str) -> Moment | None:
    if not (match := _MOMENT.fullmatch(text)):
        return None
    day, time, zone = match.groups()
    seconds, offset = _seconds(time) if time else 0, _offset(zone) if zone else None
    if not 0 <= seconds <= 86400 or (zone and offset is None):
        return None
    return Moment(_date(day), seconds, offset)


_offset = lru_cache(maxsize=256)(offset_seconds)


@lru_cache(maxsize=4096)
def _date(text: str) -> Date:
    if text.isdigit():
        return Date(int(text[:4]), int(text[4:6]), int(text[6:]), "md")
    parts = re.findall(r"\d+", text)
    if name := re.search(_MONTH, text):
        month = _MONTHS.get(name[0][:4]) or _MONTHS[name[0][:3]]
        return Date(_year(parts[1]), month, int(parts[0]), "md")
    if len(parts[0]) == 4:
        return Date(int(parts[0]), int(parts[1]), int(parts[2]), "md")
    return Date(_year(parts[2]), int(parts[0]), int(parts[1]), text[len(parts[0])])


def _year(digits: str) -> int:
    return int(digits) if len(digits) == 4 else (int(digits) - 70) % 100 + 1970


@lru_cache(maxsize=100_000)
def _seconds(text: str) -> int:
    """Negative for a time that no day has. The longest has 25 hours."""
    parts = [text[:2], text[2:4], text[4:] or "0"] if text.isdigit() else re.findall(r"\d+", text)
    hour, minute, second, fraction = [*parts, "0", "0", "0"][:4]
    hours = int(hour) % 12 + 12 * ("p" in text) if "m" in text else int(hour)
    seconds = hours * 3600 + int(minute) * 60 + int(second) + (fraction[0] >= "5")
    return seconds if max(int(minute), int(second)) < 60 and seconds <= 25 * 3600 else -1
