"""Lengths of time and time zones, as a scenario writes them."""

import re
from contextlib import suppress
from datetime import timedelta
from typing import Annotated
from zoneinfo import ZoneInfo, available_timezones

from pydantic import BeforeValidator, WithJsonSchema

from gridbazaar.common.errors import suggestion
from gridbazaar.common.fields import folded

_LENGTH = re.compile(r"(\d{1,6}(?:\.\d+)?)\s*(s|sec|second|m|min|minute|h|hr|hour|d|day)s?")
_SECONDS = {"s": 1, "m": 60, "h": 3600, "d": 86400}


def _read_length(length: object) -> object:
    if isinstance(length, timedelta) or str(length).startswith("P"):
        return length
    text = str(length).strip().lower()
    if text.endswith("ms") or not (match := _LENGTH.fullmatch(text)):
        raise ValueError(f"'{length}' is not a length such as 15min or 1h")
    return timedelta(seconds=round(float(match[1]) * _SECONDS[match[2][0]]))


def spoken(seconds: float) -> str:
    """A length of time in the largest unit that measures it whole."""
    size, unit = next(((s, u) for s, u in ((3600, "h"), (60, "min")) if seconds % s == 0), (1, "s"))
    return f"{seconds / size:.10g} {unit}"


def zone_named(zone: str) -> str:
    """A time zone's name as the database spells it."""
    with suppress(KeyError, ValueError, OSError):
        return ZoneInfo(zone).key
    zones = {name.lower(): name for name in sorted(available_timezones())}
    cities = {name.rpartition("/")[2].lower(): name for name in zones.values()}
    if zone.lower() in zones:
        return zones[zone.lower()]
    advice = suggestion(cities.get(folded(zone), zone), zones.values())
    raise ValueError(f"unknown time zone '{zone}'; {advice}")


Duration = Annotated[
    timedelta,
    BeforeValidator(_read_length),
    WithJsonSchema({"type": "string", "examples": ["30min", "1h"]}),
]
