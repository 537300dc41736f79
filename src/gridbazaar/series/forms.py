"""The mappings in which a scenario can write a series."""

from datetime import timedelta
from pathlib import PurePath
from typing import Annotated, Any, Literal

from pydantic import (
    AfterValidator,
    BeforeValidator,
    Field,
    ValidatorFunctionWrapHandler,
    WithJsonSchema,
    WrapValidator,
)

from gridbazaar.fields import Model, Number
from gridbazaar.series.zones import zone_label
from gridbazaar.timeline import Duration

UNTIL_NEXT = timedelta.max
"""The step of rows that last until the next."""

Text = Annotated[str, Field(coerce_numbers_to_str=True)]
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
    """The values' unit, such as kWh or EUR/MWh. It is converted to the scenario's."""
    scale: Number | None = None
    """Multiplies the values, after the unit is converted."""
    add: Number = 0.0
    """Is added last, in the scenario's unit: a network fee on a spot price, for one."""


class Timed(Scaled):
    """How rows are laid on the slots."""

    stamps: Literal["start", "end"] | None = None
    """Which end of its interval a row's time marks. The start, unless the file says otherwise."""
    zone: Annotated[str, AfterValidator(zone_label)] | None = None
    """The clock of times with no offset: a zone, or an offset such as '+10:00'."""
    step: Annotated[Duration, WrapValidator(_row_length)] | None = None
    """How long a row lasts, or `varies` for until the next. By default the rows' spacing."""
    fill: Literal["linear", "previous", "zero"] | None = None
    """Fills gaps, and reports it. By default a gap is refused."""
    duplicates: Literal["first", "last"] | None = None
    """Which of the rows with one time to keep. By default they are refused."""
    repeated_hour: Literal["sum", "same"] | None = None
    """What one row means for the hour that the clocks repeat: the sum of both passes, or either."""
    cumulative: bool = False
    """The values are a meter's running total."""


class Source(Model):
    """A table in a file."""

    file: File
    """A CSV, TSV, NEM12, xlsx or Parquet file, relative to the scenario."""
    sheet: Text | None = None
    """The worksheet, if the workbook has several tables."""
    encoding: str | None = None
    """The text's encoding, such as cp1250. By default it is detected."""
    separator: Annotated[str, Field(min_length=1, max_length=1)] | None = None
    """The character between cells. By default it is detected."""
    decimal: Literal["point", "comma"] | None = None
    """The decimal mark, where the numbers could be read either way."""
    dates: Literal["dmy", "mdy"] | None = None
    """Day first or month first, where the dates could be read either way."""
    time_column: Text | None = None
    """The column with the rows' times, if several could be."""


class FileSeries(Timed, Source):
    """A series from a file."""

    column: Text | None = None
    """A column's name, or a meter or channel of a long table. Not needed if there is only one."""
    where: dict[Text, Text] = Field(default_factory=dict)
    """Keeps the rows whose named columns hold these values."""


class ValueSeries(Timed):
    """A list with a unit or a step of its own."""

    values: Annotated[Any, WithJsonSchema({"type": ["array", "number"]})]
    """The values from the first slot on. From Python, also an array or a pandas Series."""
