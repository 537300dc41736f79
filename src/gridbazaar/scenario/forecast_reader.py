"""Reading what an owner knows of a device: its own forecast, and the days before the run."""

import math
from bisect import bisect_left
from collections.abc import Iterable, Mapping
from pathlib import Path
from typing import Any

import numpy as np

from gridbazaar.common.arrays import Array, read_only
from gridbazaar.common.errors import InputError, located, some_names, suggestion
from gridbazaar.common.fields import ListedSeries, SeriesSource, Units, as_numbers
from gridbazaar.common.plugins import as_input_error, defined_at, load_class
from gridbazaar.common.validation import as_mapping, validated
from gridbazaar.devices.base import Device
from gridbazaar.market.forecasts import (
    MOST_DAYS,
    DeviceForecast,
    ErrorForecast,
    Forecaster,
    MeanForecast,
)
from gridbazaar.market.setting import AgentSpec
from gridbazaar.time.timeline import Timeline

FORECAST_KEYS = ("forecast", "past")
"""These stand among a device's fields, but belong to its owner."""


def forecaster_class(given: object, folder: Path | None) -> type[Forecaster]:
    kind = load_class(given, Forecaster, folder) if isinstance(given, str) else given
    if not (isinstance(kind, type) and issubclass(kind, Forecaster)):
        raise InputError(
            "should be {kind: mean}, {kind: error, size: ...}, module:Class or a subclass of "
            f"Forecaster, not {given!r:.40}"
        )
    if kind.forecast is Forecaster.forecast:
        raise InputError(f"{defined_at(kind)} has no method forecast(self, past, horizon)")
    if not (isinstance(kind.days, int) and 0 <= kind.days <= MOST_DAYS):
        raise InputError(f"{defined_at(kind)}: days should be a whole number up to {MOST_DAYS}")
    return kind


def days_wanted(forecast: object, time: Timeline, folder: Path) -> int:
    """How many days from before the run an agent's forecast would use."""
    if forecast is None or isinstance(forecast, ErrorForecast):
        return 0
    if not (24 / time.hours).is_integer():
        raise InputError("to go by earlier days, it needs a time.step that divides a day")
    return (
        forecast if isinstance(forecast, MeanForecast) else forecaster_class(forecast, folder)
    ).days


def read_device_forecast(
    device: Device,
    fields: Mapping[str, Any],
    given: Mapping[str, Any],
    days: int,
    series: SeriesSource | None,
    time: Timeline,
) -> DeviceForecast | None:
    """`fields` are the device's as they are written, and `given` has its `FORECAST_KEYS`."""
    with located("forecast"):
        written = as_mapping(given.get("forecast") or {})
        with located("until"):
            until = _slot_of(written.pop("until"), time) if "until" in written else None
        expected = _expected(device, fields, written, series)
        if until is not None and not expected:
            raise InputError("`until` ends a device's own forecast, so give one beside it")
    wanted = [name for name in series_of(device) if name not in expected]
    with located("past"):
        past = _listed_past(as_mapping(given.get("past") or {}), wanted if days else [], time)
        for name, values in past.items():
            # Its field's own checks hold for the past too.
            units = series.units if series else Units()
            _alone(
                device, {**fields, name: values.tolist()}, name, ListedSeries(len(values), units)
            )
    if days and series and series.before(days):
        for name in (name for name in wanted if name not in past):
            past[name] = _earlier(device, fields, name, days, series)
    forecast = [n for n in (*expected, *(wanted if days else ())) if _is_series(device, n)]
    counts = {name: series.measured(fields.get(name)) for name in forecast} if series else {}
    measured = {name: count for name, count in counts.items() if count is not None}
    known = DeviceForecast(device.name, expected, past, until, measured)
    return known if expected or past or measured else None


def _slot_of(written: object, time: Timeline) -> int:
    """The first slot that begins at or after a time. A run with a last day takes its number too."""
    if type(written) is int and not time.live:
        return written
    if not time.start:
        raise InputError("give a slot's number, as the scenario has no time.start")
    elapsed = time.moment_of(written).timestamp() - time.moment_of(time.first).timestamp()
    return math.ceil(elapsed / time.step.total_seconds())


def short_pasts(agents: Iterable[AgentSpec], time: Timeline) -> list[str]:
    """Warnings for the forecasts that begin the run with too few days to go by."""
    none, few = list[str](), list[str]()
    for agent in (a for a in agents if not isinstance(a.forecast, ErrorForecast | None)):
        wanted = agent.forecast.days if isinstance(agent.forecast, MeanForecast) else 1
        for device in agent.devices:
            known = agent.known_of(device)
            pasts = [known.past.get(n, ()) for n in series_of(device) if n not in known.expected]
            if pasts and (days := time.days_in(min(map(len, pasts)))) < wanted:
                (few if days else none).append(f"{agent.name}/{device.name}")
    problems = (
        (
            none,
            "no day from before the run, and a mean then forecasts the first day as zero",
        ),
        (few, "fewer days from before the run than their mean asks for"),
    )
    advice = "start the run later in a dated file, or give the device a `past`"
    return [f"the series of {some_names(n)} have {what}; {advice}" for n, what in problems if n]


def series_of(device: Device) -> list[str]:
    """The fields that an agent forecasts from their own past."""
    return [name for name in device.forecast_fields if _is_series(device, name)]


def _is_series(device: Device, name: str) -> bool:
    return isinstance(values := getattr(device, name), np.ndarray) and values.ndim > 0


def _expected(
    device: Device, fields: Mapping[str, Any], given: dict[str, Any], series: SeriesSource | None
) -> dict[str, Any]:
    known = [name for name, value in vars(device).items() if isinstance(value, np.ndarray)]
    known += [name for name in device.forecast_parts if getattr(device, name)]
    if "kind" in given:
        raise InputError("a device's forecast is a series for each field; give a kind to its agent")
    for name in given.keys() - set(known):
        advice = suggestion(name, known) if known else "it has no series"
        raise InputError(f"'{name}' is not a field that can be forecast; {advice}")
    if not given:
        return {}
    with as_input_error():
        believed = validated(type(device), {**fields, **given}, series)
    return {name: getattr(believed, name) for name in given}


def _listed_past(given: dict[str, Any], wanted: list[str], time: Timeline) -> dict[str, Array]:
    past = {}
    for name, written in given.items():
        if name not in wanted:
            raise InputError(f"its owner's forecast does not go by the past of '{name}'")
        with located(name):
            past[name] = values = read_only(np.atleast_1d(as_numbers(written)))
            if (days := time.days_in(len(values))) > MOST_DAYS or len(values) != (
                time.before(days).count if days else 0
            ):
                raise InputError(f"has {len(values)} values, which are not some whole days")
    return past


def _earlier(
    device: Device, fields: Mapping[str, Any], name: str, days: int, series: SeriesSource
) -> Array:
    """As many of the `days` just before the run as the series can give."""

    def read(count: int) -> Array | None:
        try:
            return _alone(device, fields, name, series.before(count))
        except InputError:
            return None

    if (values := read(days)) is None:
        most = bisect_left(range(1, days), True, key=lambda count: read(count) is None)
        values = read(most) if most else None
    return np.empty(0) if values is None else values


def _alone(
    device: Device, fields: Mapping[str, Any], name: str, series: SeriesSource | None
) -> Array:
    """One series of a device, read and checked for other slots than the run's."""
    others = {
        other: value.item(0)
        for other, value in vars(device).items()
        if isinstance(value, np.ndarray) and other in fields and other != name
    }
    values: Array = getattr(validated(type(device), {**fields, **others}, series), name)
    return values
