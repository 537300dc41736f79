"""How a scenario says when something holds: clock windows, weekdays and months."""

import re
from collections.abc import Sequence
from typing import Annotated, Any

import numpy as np
from pydantic import AfterValidator, BeforeValidator, Field, PlainSerializer, WithJsonSchema

from gridbazaar.common.arrays import Array, Mask
from gridbazaar.common.errors import suggestion
from gridbazaar.common.fields import Clock, one_or_more

_DAYS = ("monday", "tuesday", "wednesday", "thursday", "friday", "saturday", "sunday")
_MONTHS = ["january", "february", "march", "april", "may", "june", "july", "august"]
_MONTHS += ["september", "october", "november", "december"]
_SHORTHAND = {
    "weekdays": "mon-fri",
    "weekday": "mon-fri",
    "weekends": "sat-sun",
    "weekend": "sat-sun",
}
_TO = re.compile(r"\s*[-–]\s*|\s+to\s+")
_TEXTS = WithJsonSchema({"type": ["string", "integer", "array"]})
_CLOCKS = WithJsonSchema({"type": ["string", "number", "array"], "examples": ["17:30"]})


def _ends(written: Any) -> Any:
    if not isinstance(written, str):
        return written
    if len(ends := _TO.split(written.strip())) != 2:
        raise ValueError(f"'{written}' is not a window such as 18:00-08:00")
    return ends


def _as_list(written: Any) -> Any:
    """One window may be written without a list around it, and several with commas between."""
    if not isinstance(written, list | tuple):
        return str(written).split(",")
    nested = any(isinstance(item, list | tuple) or _TO.search(str(item)) for item in written)
    return written if nested or not written else [written]


def _cyclic(written: Any, names: Sequence[str]) -> list[int]:
    """The places in `names` that `mon-fri`, `[sat, sun]` or `nov-feb` picks."""
    picked = []
    for item in written if isinstance(written, list | tuple) else str(written).split(","):
        text = str(item).strip().lower()
        ends = [_place(word, names) for word in _TO.split(_SHORTHAND.get(text, text))]
        length = (ends[-1] - ends[0]) % len(names) + 1
        picked += [(ends[0] + further) % len(names) for further in range(length)]
    return picked


def _weekdays(written: Any) -> list[int]:
    """A tuple of numbers has been read already. In a list they would be ambiguous."""
    if isinstance(written, tuple) and all(day in range(7) for day in written):
        return list(written)
    return _cyclic(written, _DAYS)


def _unwrapped(items: tuple[Any, ...]) -> Any:
    return items[0] if len(items) == 1 else items


def _place(word: str, names: Sequence[str]) -> int:
    for place, name in enumerate(names):
        if (len(word) >= 3 and name.startswith(word)) or (
            names is _MONTHS and word == f"{place + 1}"
        ):
            return place
    raise ValueError(f"unknown value '{word}'; {suggestion(word, names)}")


Window = Annotated[tuple[Clock, Clock], BeforeValidator(_ends), _TEXTS]
"""`18:00-08:00` or `['18:00', '08:00']`, as hours since midnight. It may span midnight."""
Windows = Annotated[tuple[Window, ...], BeforeValidator(_as_list), _TEXTS]
_ONE_OR_MORE = Field(min_length=1), AfterValidator(_unwrapped), PlainSerializer(lambda same: same)
OneOrMoreWindows = Annotated[Windows, *_ONE_OR_MORE, _TEXTS]
OneOrMoreClocks = Annotated[tuple[Clock, ...], BeforeValidator(one_or_more), *_ONE_OR_MORE, _CLOCKS]
"""One alone is kept as it is, and several as a tuple."""
Weekdays = Annotated[
    tuple[int, ...],
    BeforeValidator(_weekdays),
    PlainSerializer(lambda days: [_DAYS[day] for day in days]),
    _TEXTS,
]
"""Such as `weekdays`, `mon-thu` or `[sat, sun]`, counted from Monday as 0."""
Months = Annotated[tuple[int, ...], BeforeValidator(lambda some: _cyclic(some, _MONTHS)), _TEXTS]
"""Such as `nov-feb` or `[6, 7, 8]`, counted from January as 0."""


def window_length(window: Window) -> float:
    """Hours from the first clock time to the second; a whole day when they are the same."""
    return (window[1] - window[0]) % 24 or 24.0


def inside(windows: Sequence[Window], clock: Array) -> Mask:
    """Which of these clock times fall in any of the windows."""
    found = [(clock - window[0] + 1e-9) % 24 < window_length(window) for window in windows]
    return np.asarray(np.any([np.zeros(len(clock)), *found], axis=0))
