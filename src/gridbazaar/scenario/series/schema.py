"""The mappings in which a scenario can write a series, and the clocks that its times are on."""

import re
from contextlib import suppress
from datetime import timedelta, timezone, tzinfo
from pathlib import PurePath
from typing import Annotated, Any, Literal
from zoneinfo import ZoneInfo

from pydantic import (
    AfterValidator,
    BeforeValidator,
    Field,
    ValidatorFunctionWrapHandler,
    WithJsonSchema,
    WrapValidator,
)

from gridbazaar.common.arrays import Array
from gridbazaar.common.fields import Model, Number
from gridbazaar.time.fields import Duration, zone_named

OFFSET = r"(?:utc|gmt)?\s?[+-]\d\d?(?::?\d\d)?"
ABBREVIATIONS = {"z": 0, "utc": 0, "gmt": 0, "wet": 0, "bst": 1, "cet": 1, "mez": 1, "cest": 2}
ABBREVIATIONS |= {"mesz": 2, "eet": 2, "eest": 3, "aest": 10, "aedt": 11, "nzst": 12, "nzdt": 13}
ABBREVIATIONS |= {"edt": -4, "est": -5, "cdt": -5, "mdt": -6, "mst": -7, "pdt": -7, "pst": -8}
# In a header "CET" stands for the zone, summer time included.
_HEADER_ZONES = {"cet": "CET", "eet": "EET", "wet": "WET"}
_HEADER_ZONES |= {"utc": "UTC", "gmt": "UTC", "aest": "+10:00", "nzst": "+12:00", "mez": "CET"}
_HEADER_ZONES |= {"est": "-05:00", "mst": "-07:00", "pst": "-08:00", "cest": "CET", "mesz": "CET"}
_HEADER_ZONES |= {"ept": "America/New_York", "cpt": "America/Chicago", "mpt": "America/Denver"}
_HEADER_ZONES |= {"ppt": "America/Los_Angeles", "gmt/bst": "Europe/London", "bst": "Europe/London"}
_HEADER_ZONES |= {"est/edt": "America/New_York", "cst/cdt": "America/Chicago"}
_HEADER_ZONES |= {"mst/mdt": "America/Denver", "pst/pdt": "America/Los_Angeles"}
_HEADER_ZONES |= {"aest/aedt": "Australia/Sydney", "nzst/nzdt": "Pacific/Auckland"}
_HEADER_ZONES |= {"eastern time": "America/New_York", "central time": "America/Chicago"}
_HEADER_ZONES |= {"mountain time": "America/Denver", "pacific time": "America/Los_Angeles"}
_HEADER_ZONES |= {"central european": "CET", "eastern european": "EET"}
_ZONE_WORDS = "|".join(sorted(_HEADER_ZONES, key=len, reverse=True))
_IN_HEADER = re.compile(rf"(?:utc|gmt)\s?[+-][\d:]+|(?<![a-z])(?:{_ZONE_WORDS})(?![a-z])|utc$")
_ZONE_NAME = re.compile(r"[A-Z][A-Za-z]+(?:/[A-Z][A-Za-z_-]+){1,2}")


def offset_seconds(text: str) -> int | None:
    """The offset that `+01:00`, `UTC+10` or `CEST` stands for."""
    text = text.strip().lower()
    if text in ABBREVIATIONS:
        return ABBREVIATIONS[text] * 3600
    if not re.fullmatch(OFFSET, text):
        return None
    digits = re.sub(r"\D", "", text)
    hours, minutes = divmod(int(digits), 100) if len(digits) > 2 else (int(digits), 0)
    return (-60 if "-" in text else 60) * (hours * 60 + minutes) if hours <= 14 else None


def zone_label(written: str) -> str:
    """A zone's name or an offset, checked."""
    return written if _is_offset(written) else zone_named(written)


def zone_of(label: str) -> tzinfo:
    if _is_offset(label):
        return timezone(timedelta(seconds=offset_seconds(label) or 0))
    return ZoneInfo(label)


def zone_in_header(name: str) -> str | None:
    for written in _ZONE_NAME.findall(name):
        with suppress(KeyError, ValueError, OSError):
            return ZoneInfo(written).key
    if not (match := _IN_HEADER.search(name.lower())):
        return None
    return _HEADER_ZONES.get(match[0]) or (match[0].upper() if _is_offset(match[0]) else None)


def _is_offset(label: str) -> bool:
    return ("+" in label or "-" in label) and offset_seconds(label) is not None


UNTIL_NEXT = timedelta.max
"""The step of rows that last until the next."""

Text = Annotated[str, Field(coerce_numbers_to_str=True)]
Several = Annotated[list[Text], Field(min_length=1)]
File = Annotated[
    str, BeforeValidator(lambda path: str(path) if isinstance(path, PurePath) else path)
]


def _row_length(step: object, handler: ValidatorFunctionWrapHandler) -> object:
    if str(step).strip().lower() == "varies":
        return UNTIL_NEXT
    if not timedelta(seconds=1) <= (length := handler(step)) <= timedelta(days=366):
        raise ValueError("should lie between a second and a year")
    return length


class Scaled(Model):
    """What may be done to the values of any series."""

    unit: str | None = None
    """The unit of the values, such as kWh or EUR/MWh. They are converted to the scenario's unit."""
    scale: Number | None = None
    """A factor that multiplies the values, after their unit is converted."""
    add: Number = 0.0
    """A number that is added last, in the scenario's unit, such as a fee on a spot price."""
    clip: bool = False
    """Whether negative values become zero, such as an inverter's standby draw at night."""

    def adjusted(self, values: Array) -> Array:
        """With `scale`, `clip` and `add` applied, in that order."""
        values = values * (1.0 if self.scale is None else self.scale)
        return (values.clip(min=0) if self.clip else values) + self.add


class TimedSeries(Scaled):
    """How rows are laid on the slots."""

    stamps: Literal["start", "end"] | None = None
    """Which end of its interval a row's time marks. By default it is the start, unless the file
    says otherwise.
    """
    zone: Annotated[str, AfterValidator(zone_label)] | None = None
    """The time zone of times that have no offset: a zone's name, or an offset such as '+10:00'."""
    step: Annotated[Duration, WrapValidator(_row_length)] | None = None
    """How long each row lasts, or `varies` if each lasts until the next. By default it is the
    spacing of the rows.
    """
    fill: Literal["linear", "previous", "zero"] | None = None
    """How to fill gaps, which is reported in a warning. By default a gap is an error."""
    missing: Number | None = None
    """A number that stands for no reading, such as -999."""
    duplicates: Literal["first", "last"] | None = None
    """Which to keep of several rows with the same time. By default they are an error."""
    repeated_hour: Literal["sum", "same"] | None = None
    """What a single row means for the hour that the clocks repeat: the `sum` of both passes, or the
    `same` value for each.
    """
    cumulative: bool = False
    """Whether the values are a meter's running total."""
    falls: Literal["reset", "export", "skip"] | None = None
    """Why a running total falls: it restarts at zero (`reset`), it runs backwards (`export`), or a
    reading is faulty (`skip`).
    """
    typical_year: bool | None = None
    """Whether to ignore the rows' years, and match them to the run by month and day. A year of
    rows without times begins on 1 January.
    """


class Source(Model):
    """A table in a file."""

    file: File
    """A CSV, TSV, JSON, NEM12, EPW, xlsx or Parquet file, relative to the scenario."""
    sheet: Text | None = None
    """The worksheet, or the key in a JSON document, if the file has several tables."""
    encoding: str | None = None
    """The text's encoding, such as cp1250. By default it is detected."""
    separator: Annotated[str, Field(min_length=1, max_length=1)] | None = None
    """The character between cells. By default it is detected."""
    decimal: Literal["point", "comma"] | None = None
    """The decimal mark, where the numbers could be read either way."""
    dates: Literal["dmy", "mdy"] | None = None
    """Whether the day or the month comes first, where the dates could be read either way."""
    time_column: Text | None = None
    """The column with the rows' times, if several columns could be that one."""


class FileSeries(TimedSeries, Source):
    """A series from a file."""

    column: Text | Several | None = None
    """The name of a column, or of a meter or channel in a long table. If it is a list, those series
    are added up.
    """
    where: dict[Text, Text | Several] = Field(default_factory=dict)
    """Keeps only the rows whose named columns hold these values. If a value is a list, those series
    are added up.
    """
    measures: Literal["irradiance", "speed", "temperature"] | None = None
    """The kind of weather in the column, by which its unit is found and checked. A built-in device
    knows it already.
    """


class SessionFile(Source):
    """A charger's log, with a row for each session."""

    plug_in: Text | None = None
    """The column with the date and time at which each session starts, if it is not clear."""
    plug_out: Text | None = None
    """The column with the date and time at which each session ends, if it is not clear."""
    energy: Text | None = None
    """The column with the energy that was drawn, if it is not clear."""
    unit: str | None = None
    """The energy's unit, such as Wh. By default the file's, or else the scenario's."""
    zone: Annotated[str, AfterValidator(zone_label)] | None = None
    """The time zone of times that have no offset. By default it is the scenario's."""
    where: dict[Text, Text] = Field(default_factory=dict)
    """Keeps the rows whose named columns hold these values, such as those of one car."""


class ValueSeries(TimedSeries):
    """A list with a unit or a step of its own."""

    values: Annotated[Any, WithJsonSchema({"type": ["array", "number"]})]
    """The values from the first slot on. From Python, also an array or a pandas Series."""
