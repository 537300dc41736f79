"""How an agent forecasts, as a scenario says it."""

from collections.abc import Mapping
from typing import Annotated, Any, Literal, NamedTuple

from numpy.typing import ArrayLike
from pydantic import Field

from gridbazaar.common.arrays import Array
from gridbazaar.common.errors import InputError, suggestion
from gridbazaar.common.fields import Count, Model, NonNegative, Share, folded
from gridbazaar.common.validation import as_mapping, validated
from gridbazaar.time.horizon import Horizon

MOST_DAYS = 366


class MeanForecast(Model):
    """Expects the mean of the latest whole days, at each time of day."""

    kind: Literal["mean"]
    days: Annotated[Count, Field(le=MOST_DAYS)] = 7
    """The number of days. Those that a dated file holds from before the run count too."""


class ErrorForecast(Model):
    """Expects the true values, times one plus a normally distributed error."""

    kind: Literal["error"]
    size: NonNegative
    """The standard deviation of the error, as a share of the true value."""
    hours: NonNegative = 0.0
    """About how long an error lasts. With 0, each slot has its own."""
    shared: Share = 0.0
    """The share of the error's variance that is common to all agents, as with a dull day."""


class Past(NamedTuple):
    """What a Forecaster knows of one series."""

    values: Array
    """One for each slot up to the horizon, the oldest first. It can be empty."""
    clock: Array
    """The local time at which each of those slots starts, in hours since midnight."""
    device: str
    source: str
    """`load`, `sun`, `wind` or `temperature`."""


class Forecaster:
    """The base class of your own forecasts. Subclass it, and write `forecast`."""

    days: int = 28
    """How many days it wants from before the run, where a dated file has them."""

    def forecast(self, past: Past, horizon: Horizon) -> ArrayLike:
        """Return the value to expect in each slot of `horizon`. It is called for each clearing."""
        raise NotImplementedError


class DeviceForecast(NamedTuple):
    """What an owner knows of one device, by field."""

    device: str
    expected: Mapping[str, Any]
    """As the device would hold it, for the whole run."""
    past: Mapping[str, Array]
    """The values of some whole days before the run."""
    until: int | None = None
    """From the clearing that begins in this slot on, the owner knows the truth instead."""
    measured: Mapping[str, int] = {}
    """In a live market, how many slots of a series have been measured, if not the whole day."""


KINDS: dict[str, type[Model]] = {"mean": MeanForecast, "error": ErrorForecast}


def read_forecast(written: object) -> object:
    """A built-in kind as its model. A plug-in is left as it is given."""
    if isinstance(written, str) and ":" not in written:
        written = {"kind": written}
    if not isinstance(written, Mapping):
        return written
    if (kind := as_mapping(written).get("kind")) is None:
        raise InputError("the field 'kind' is missing")
    if folded(str(kind)) not in KINDS:
        advice = "write `forecast: module:Class`" if ":" in str(kind) else suggestion(kind, KINDS)
        raise InputError(f"unknown kind '{kind}'; {advice}")
    return validated(KINDS[folded(str(kind))], written)
