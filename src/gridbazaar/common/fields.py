"""Field types for the scenario's models: numbers, names, clock times and series."""

import re
import unicodedata
from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from datetime import time
from functools import cache, lru_cache
from typing import (
    Annotated,
    Any,
    Literal,
    NamedTuple,
    Protocol,
    TypeAlias,
    get_args,
    get_origin,
)

import numpy as np
from pydantic import (
    AfterValidator,
    BaseModel,
    BeforeValidator,
    ConfigDict,
    Field,
    GetCoreSchemaHandler,
    GetJsonSchemaHandler,
    WithJsonSchema,
    field_validator,
    model_validator,
)
from pydantic_core import core_schema

from gridbazaar.common.arrays import Array, read_only
from gridbazaar.common.errors import InputError

Quantity: TypeAlias = Literal["power", "price", "other"]
SMALL_NEGATIVE = 0.05
"""Up to this share of a series' peak, a value of the wrong sign is taken for standby or noise."""


@lru_cache(maxsize=4096)
def folded(word: str) -> str:
    """A keyword in lower case, with underscores for any spaces or hyphens."""
    return re.sub(r"[\s-]+", "_", unicodedata.normalize("NFKC", word).strip().casefold())


def renamed(written: Mapping[Any, Any], names: Iterable[str]) -> dict[str, Any]:
    """The mapping with each key replaced by its counterpart in `names`."""
    fields = dict(zip(names, written.values(), strict=True))
    if len(fields) < len(written):
        keys = [folded(str(key)) for key in written]
        raise InputError(f"the field '{max(keys, key=keys.count)}' is given twice")
    return fields


class Model(BaseModel):
    """A part of a scenario. It is immutable, and refuses unknown fields and non-finite numbers.

    Field names and keywords may be written in any letter case.
    """

    # A scenario uses few of the models, so each builds its validator when it is first needed.
    model_config = ConfigDict(frozen=True, extra="forbid", allow_inf_nan=False, defer_build=True)

    @model_validator(mode="before")
    @classmethod
    def _respell(cls, written: Any) -> Any:
        if not isinstance(written, dict):
            return written
        names, keywords, may_be_blank = _spellings(cls)
        if not written.keys() <= names.keys():
            keys = map(str, written)
            written = renamed(written, [names.get(k) or names.get(folded(k), k) for k in keys])
        if blank := [name for name in may_be_blank if written.get(name, True) is None]:
            written = {name: value for name, value in written.items() if name not in blank}
        for name, known in keywords.items():
            if isinstance(word := written.get(name), str) and word not in known.values():
                written = {**written, name: known.get(folded(word), word)}
        return written


class _Spellings(NamedTuple):
    names: dict[str, str]
    """Field names, also by their folded forms."""
    keywords: dict[str, dict[str, str]]
    """The keywords that each field takes, by their folded forms."""
    may_be_blank: list[str]
    """Texts and sections whose key may stand with nothing after it."""


@cache
def _spellings(model: type[Model]) -> _Spellings:
    fields = {field.alias or name: field for name, field in model.model_fields.items()}
    keywords = {
        name: {folded(word): word for word in words}
        for name, field in fields.items()
        if (words := _keywords(field.annotation))
    }
    names = {folded(name): name for name in fields} | {name: name for name in fields}
    defaults = {name: field.default for name, field in fields.items()}
    blanks = [
        n for n, d in defaults.items() if isinstance(d, Model) or (isinstance(d, str) and not d)
    ]
    return _Spellings(names, keywords, blanks)


def _keywords(annotation: Any) -> list[str]:
    options = (annotation, *get_args(annotation))
    literals = [option for option in options if get_origin(option) is Literal]
    return [word for literal in literals for word in get_args(literal) if isinstance(word, str)]


def one_or_more(written: Any) -> Any:
    """A single item may be written without a list around it."""
    return written if isinstance(written, list | tuple) else [written]


def _not_boolean(value: object) -> object:
    if isinstance(value, bool):
        raise ValueError(f"should be a number, not {str(value).lower()}")
    return value


def _convex(coefficient: float) -> float:
    if coefficient < 0:
        raise ValueError(f"{coefficient:g} is negative, so the cost is not convex")
    return coefficient


def _printable(name: str) -> str:
    if not name.strip() or not name.isprintable():
        raise ValueError(f"{name!r} is blank or has a control character")
    return name


def _clock_hours(value: object) -> object:
    if isinstance(value, time):
        return value.hour + value.minute / 60
    if not isinstance(value, str):
        return _not_boolean(value)
    if not (match := re.fullmatch(r"(\d{1,2}):([0-5]\d)(?::00)?", value.strip())):
        raise ValueError(f"'{value}' is not a clock time such as 17:30")
    return int(match[1]) + int(match[2]) / 60


Number = Annotated[float, BeforeValidator(_not_boolean)]
NonNegative = Annotated[Number, Field(ge=0)]
Positive = Annotated[Number, Field(gt=0)]
Share = Annotated[Number, Field(ge=0, le=1)]
Efficiency = Annotated[Number, Field(gt=0, le=1)]
QuadraticCost = Annotated[Number, AfterValidator(_convex)]
Count = Annotated[int, Field(ge=1), BeforeValidator(_not_boolean)]
Name = Annotated[str, Field(max_length=200, coerce_numbers_to_str=True), AfterValidator(_printable)]
# Hours since local midnight, written as a clock time.
Clock = Annotated[
    float,
    Field(ge=0, le=24),
    BeforeValidator(_clock_hours),
    WithJsonSchema({"type": ["string", "number"], "examples": ["17:30"]}),
]


class Units(Model):
    """The units of every number in the scenario and its results."""

    power: Annotated[str, Field(pattern="^(kW|MW)$")] = "kW"
    """The unit of power, kW or MW. Energy is then in kWh or MWh."""
    currency: Annotated[str, Field(min_length=1, max_length=20)] = "EUR"
    """The name of the currency. Prices are in this currency per kWh or MWh."""

    @field_validator("power", mode="before")
    @classmethod
    def _any_case(cls, power: object) -> str:
        if (known := {"kw": "kW", "mw": "MW"}.get(str(power).lower())) is None:
            raise ValueError(f"should be kW or MW, not '{power}'")
        return known

    @property
    def energy(self) -> str:
        return f"{self.power}h"

    @property
    def price(self) -> str:
        return f"{self.currency}/{self.energy}"


class SeriesSource(Protocol):
    """The validation context: it turns a series as written into a value per slot."""

    @property
    def units(self) -> Units: ...

    def resolve(self, written: object, quantity: Quantity) -> Array: ...

    def before(self, days: int) -> "SeriesSource | None":
        """Reads the same series for the days just before the run, if it can."""

    def measured(self, written: object) -> int | None:
        """For a series that its owner forecasts: how many slots are known yet. None for all."""


@dataclass(frozen=True)
class ListedSeries:
    """Reads a series that can only be one number, or a list with a number for each slot."""

    slots: int
    units: Units

    def resolve(self, written: object, quantity: Quantity) -> Array:
        if isinstance(written, Mapping):
            raise InputError("here a series is a number or a list")
        values = as_numbers(written)
        if values.ndim and len(values) != self.slots:
            raise InputError(f"has {len(values)} values, but there are {self.slots} slots")
        return np.full(self.slots, values)

    def before(self, days: int) -> None:
        return None

    def measured(self, written: object) -> None:
        return None


@dataclass(frozen=True)
class SeriesOf:
    """Marks a field as a series. Without a context, only numbers and lists are taken."""

    quantity: Quantity
    signed: bool = True

    def __get_pydantic_core_schema__(
        self, source: type, handler: GetCoreSchemaHandler
    ) -> core_schema.CoreSchema:
        return core_schema.with_info_plain_validator_function(
            self._validate,
            serialization=core_schema.plain_serializer_function_ser_schema(
                np.ndarray.tolist, when_used="json"
            ),
        )

    def __get_pydantic_json_schema__(
        self, schema: core_schema.CoreSchema, handler: GetJsonSchemaHandler
    ) -> dict[str, Any]:
        return {"x-part": "series"}

    def _validate(self, written: object, info: core_schema.ValidationInfo) -> Array:
        source: SeriesSource | None = info.context
        values = source.resolve(written, self.quantity) if source else as_numbers(written)
        if not self.signed and values.min(initial=0.0) < 0:
            slot = int(np.argmax(values < 0))
            problem = f"cannot be negative, but is {values.flat[slot]:g} in slot {slot}"
            raise ValueError(problem + _sign_advice(values, written))
        return read_only(values)


def _sign_advice(values: Array, written: object) -> str:
    if not values.ndim or isinstance(written, int | float | str):
        return ""
    if values.min() >= -SMALL_NEGATIVE * values.max():
        purpose, option = "to read such small values as zero", "clip: true"
    elif values.max() <= -SMALL_NEGATIVE * values.min():
        purpose, option = "if all its signs are the other way round", "scale: -1"
    else:
        return ""
    if isinstance(written, Mapping):
        return f"; {purpose}, set `{option}`"
    return f"; {purpose}, write `{{values: [...], {option}}}`"


def as_numbers(written: Any) -> Array:
    """A finite number, or a flat list of them, as an array."""
    expected = "should be a number, a list of numbers, {file, column} or {periods}"
    items = one_or_more(written)
    if written is None or not {bool, list, tuple, dict}.isdisjoint(map(type, items)):
        raise InputError(expected)
    try:
        values = np.array(written, dtype=np.float64)
    except (TypeError, ValueError, OverflowError):
        word = next((item for item in items if isinstance(item, str)), None)
        raise InputError(f"{expected}, not '{word:.60}'" if word else expected) from None
    if values.ndim > 1:
        raise InputError("should be a flat list, with one number per slot")
    if not np.isfinite(values).all():
        raise InputError(f"has no finite value in slot {np.argmin(np.isfinite(values))}")
    return values


PowerSeries = Annotated[Array, SeriesOf("power", signed=False)]
SignedPowerSeries = Annotated[Array, SeriesOf("power")]
PriceSeries = Annotated[Array, SeriesOf("price")]
Series = Annotated[Array, SeriesOf("other")]
