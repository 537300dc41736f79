"""What an agent expects of its devices at each clearing, from nothing but what it can know then."""

import math
from collections.abc import Sequence
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from gridbazaar.common.arrays import Array, read_only
from gridbazaar.common.errors import InputError, located
from gridbazaar.common.plugins import defined_at
from gridbazaar.common.plugins.timeout import Deadline
from gridbazaar.common.seeding import stream
from gridbazaar.devices.base import Device
from gridbazaar.market.forecasts import DeviceForecast, ErrorForecast, MeanForecast, Past
from gridbazaar.market.setting import AgentSpec, Setting
from gridbazaar.scenario.forecast_reader import forecaster_class, series_of
from gridbazaar.time.horizon import Horizon
from gridbazaar.time.readings import Reading, mean_at

_LASTING = {"load": 0.8, "sun": 0.9, "wind": 0.9, "temperature": 0.9}
"""By source, the share of the latest error that is still expected an hour later."""


class Forecasts:
    def __init__(self, spec: AgentSpec, setting: Setting, folder: Path | None) -> None:
        self._spec, self._seed, self._time = spec, setting.seed, setting.time
        self._method, self._seconds = spec.forecast_method, setting.market.deadline
        if not isinstance(self._method, MeanForecast | ErrorForecast | None):
            with located(f"agent '{spec.name}': forecast"):
                self._method = Deadline(self._seconds).call(forecaster_class(self._method, folder))
        self._means: dict[tuple[str, str], tuple[int, Array]] = {}

    def beliefs(self, devices: Sequence[Device], period: int, horizon: Horizon) -> list[Device]:
        """`devices` are the true ones, as they enter the period."""
        believed = []
        for device, whole in zip(devices, self._spec.devices, strict=True):
            known = self._spec.known_of(device)
            belief, is_given = device, not known.expected.keys().isdisjoint(device.forecast_fields)
            if isinstance(self._method, ErrorForecast) and device.forecast_fields and not is_given:
                factor = self._factor(self._method, device, period, horizon)
                belief = device.with_forecast_error(factor)
            if fields := self._expected(whole, known, horizon):
                belief = belief.model_copy(update=fields).having_seen(device, self._time.nowcast)
            believed.append(belief)
        return believed

    def as_measured(self, truth: Device, belief: Device, horizon: Horizon) -> Device:
        """What a live agent has not measured yet is taken to go as it expects."""
        slots, series = np.arange(horizon.first, horizon.first + horizon.slots), {}
        for name, count in self._spec.known_of(truth).measured.items():
            values = np.where(slots < count, getattr(truth, name), getattr(belief, name))
            series[name] = read_only(values)
        return truth.model_copy(update=series) if series else truth

    def _expected(self, whole: Device, known: DeviceForecast, horizon: Horizon) -> dict[str, Any]:
        is_told = known.until is not None and horizon.first >= known.until
        day, fields = horizon.day_ahead or horizon, {} if is_told else dict(known.expected)
        # Forecasts that were made for the whole day also tell the error in its latest closed slot.
        issued = {n: v[day.span] for n, v in fields.items() if isinstance(v, np.ndarray)}
        for name in series_of(whole):
            past = known.past.get(name, np.empty(0))
            if name in known.expected or isinstance(self._method, ErrorForecast | None):
                continue
            if isinstance(self._method, MeanForecast):
                issued[name] = self._mean(whole, name, past, day, self._method.days)
            else:
                issued[name] = self._asked(whole, name, past, horizon)
        for name, values in issued.items():
            truth, source = getattr(whole, name)[day.span], whole.forecast_fields.get(name, "")
            latest = len(values) - horizon.slots + self._time.nowcast - 1
            latest = min(latest, known.measured.get(name, day.slots) - 1 - day.slots + len(values))
            if latest >= 0:
                values = _corrected(values, truth[-len(values) :], latest, source, horizon.hours)
            fields[name] = read_only(values[-horizon.slots :])
        return fields

    def _history(
        self, whole: Device, name: str, past: Array, end: int
    ) -> tuple[Reading, list[int]]:
        """The values up to a slot of the run, and the places at which their days begin and end."""
        run, time = self._time.whole(), self._time
        before = time.before(time.days_in(len(past))).whole() if len(past) else None
        clock = np.append(before.clock if before else [], run.clock[:end])
        edges = [day.start for day in before.days] if before else []
        edges += [len(past) + day.start for day in run.days if day.start <= end]
        return Reading(clock, np.append(past, getattr(whole, name)[:end])), edges

    def _mean(self, whole: Device, name: str, past: Array, day: Horizon, count: int) -> Array:
        """With no earlier day, it expects nothing."""
        if self._means.get((whole.name, name), (None,))[0] != day.first:
            known, edges = self._history(whole, name, past, day.first)
            spans = [*map(slice, edges, edges[1:])][-count:]
            days = [Reading(known.clock[span], known.values[span]) for span in spans]
            mean = mean_at(day.clock, days) if days else day.zeros()
            self._means[whole.name, name] = day.first, mean
        return self._means[whole.name, name][1]

    def _asked(self, whole: Device, name: str, past: Array, horizon: Horizon) -> Array:
        known, method = self._history(whole, name, past, horizon.first)[0], self._method.forecast
        source = whole.forecast_fields[name]
        given = Past(known.values, known.clock, whole.name, source)
        with located("forecast"):
            answer = Deadline(self._seconds).call(partial(method, given, horizon))
            try:
                values = np.array(answer, np.float64)
            except (TypeError, ValueError):
                values = np.empty(0)
            if values.shape != (horizon.slots,) or not np.isfinite(values).all():
                raise InputError(
                    f"{defined_at(method)} should return {horizon.slots} finite numbers for "
                    f"'{whole.name}', one for each slot"
                )
        return np.maximum(values, 0) if source in ("sun", "wind") else values

    def _factor(self, error: ErrorForecast, device: Device, period: int, horizon: Horizon) -> Array:
        """The errors are drawn for the day, and later clearings only correct them."""
        kept = math.exp(-horizon.hours / error.hours) if error.hours else 0.0
        day, slots = self._time.period(period).day, horizon.begun + horizon.slots
        source = next(iter(device.forecast_fields.values()))
        own = stream(self._seed, "forecast", self._spec.name, device.name, day)
        draws = math.sqrt(1 - error.shared) * own.standard_normal(slots)
        if error.shared:
            common = stream(self._seed, "shared forecast", source, day)
            draws += math.sqrt(error.shared) * common.standard_normal(slots)
        for slot in range(1, slots if kept else 0):
            draws[slot] = kept * draws[slot - 1] + math.sqrt(1 - kept**2) * draws[slot]
        if (latest := slots - horizon.slots + self._time.nowcast - 1) >= 0:
            draws[latest:] -= draws[latest] * kept ** np.arange(slots - latest)
        return np.maximum(1 + error.size * draws[-horizon.slots :], 0)


def _corrected(forecast: Array, truth: Array, latest: int, source: str, hours: float) -> Array:
    """The forecast with the truth in the slot `latest`, and with that slot's error fading after."""
    after, share = forecast[latest:], _LASTING.get(source, 0.0) ** hours
    error = (truth[latest] - after[0]) * share ** np.arange(len(after))
    if source == "sun":  # The error sets with the sun.
        error *= np.minimum(after / after[0], 1) if after[0] > 0 else 0.0
    later = after + error
    if source != "temperature":
        later = np.maximum(later, np.minimum(after, min(truth[latest], 0)))
    return np.concatenate([truth[: latest + 1], later[1:]])


def revealed(belief: Device, truth: Device, slots: int) -> Device:
    """The true device in its first `slots`, with the series that are expected after them."""
    believed, series = vars(belief), {}
    for name, values in vars(truth).items():
        other = believed[name]
        is_series = isinstance(values, np.ndarray) or name in truth.forecast_fields
        if is_series and other is not values and np.ndim(other) == 1:
            series[name] = read_only(np.where(np.arange(len(other)) < slots, values, other))
    return truth.model_copy(update=series) if series else truth
