"""The slots that one clearing covers, as a device sees them."""

import math
from dataclasses import dataclass, fields, replace
from functools import cached_property, lru_cache
from typing import Any, NamedTuple, Self

import numpy as np
from numpy.typing import NDArray

from gridbazaar.common.arrays import Array
from gridbazaar.common.fields import Model
from gridbazaar.time.windows import window_length


class Period(NamedTuple):
    """One clearing. Its slots are counted among the scenario's."""

    day: int
    first: int
    closed: int
    """The slots up to here can never be traded again. They are billed, and devices go on."""
    traded: int
    """The slots up to here become positions."""
    end: int
    """The rest is only a look-ahead."""


class Outlook(NamedTuple):
    """The prices of energy that the operator expects after a look-ahead."""

    cheap: float
    """In the cheapest hours of a day."""
    typical: float


class CatchingUp(NamedTuple):
    """How hard it will be to make up, after a look-ahead, for charging that is put off."""

    price: float
    """What a unit of energy may cost then, beyond the spare power."""
    spare: float
    """The share of its power that a store can count on at the usual price."""
    usual: float
    """What a unit from the utility costs a member in the cheapest hours, with its charges."""
    mean: float
    """The same over all hours."""


@dataclass(frozen=True, eq=False)
class Horizon:
    """The slots of one clearing. It closes the first `settled` of them for good."""

    hours: float
    """The length of a slot, in hours."""
    clock: Array
    """The local time at which each slot starts, in hours since midnight."""
    days: tuple[slice, ...]
    """The slots of each day on which appliances run."""
    settled: int
    first: int = 0
    """Where the horizon starts among the scenario's slots."""
    reserve: bool = False
    """Whether spinning reserve is traded."""
    dates: NDArray[np.datetime64] | None = None
    """The local date on which each slot starts. None if the scenario has no `start`."""
    ends_run: bool = True
    """Whether its last slot is the last of the run."""
    hours_after: float = math.inf
    """The hours from its last slot to the end of the run, unless it ends the run."""
    clock_changes: tuple[tuple[float, float], ...] = ()
    """The clock changes near its slots, each as the hours from its start and the hours gained."""
    outlook: Outlook | None = None
    """The prices expected after its last slot. Quotes carry them if the run goes on."""
    before_series: int = 0
    """The number of slots in a live market's earlier days, which its series do not cover."""

    still_open: int = 0
    """How many slots after the settled ones are traded too, and will be traded again."""
    day_ahead: "Horizon | None" = None
    """The horizon of the day's first clearing, if this is a later one."""
    in_doubt: bool = False
    """Whether the plan rests on forecasts, so that ties between slots must be broken with care."""
    catching_up: CatchingUp | None = None
    """Quotes carry it beside the outlook, in a market that has a utility."""

    @property
    def traded(self) -> int:
        """How many of its slots become positions."""
        return self.settled + self.still_open

    @property
    def begun(self) -> int:
        """How many slots of its first day are closed already."""
        return self.first - self.day_ahead.first if self.day_ahead else 0

    @property
    def is_live(self) -> bool:
        """Whether its run has no end."""
        return math.isinf(self.hours_to_end)

    @property
    def elapsed(self) -> int:
        """How many slots of the run lie before it."""
        return self.first + self.before_series

    @cached_property
    def slots(self) -> int:
        return len(self.clock)

    @cached_property
    def span(self) -> slice:
        """Its slots among the scenario's."""
        return slice(self.first, self.first + self.slots)

    @property
    def hours_to_end(self) -> float:
        """From its first slot to the end of the run."""
        return self.slots * self.hours + (0.0 if self.ends_run else self.hours_after)

    def without_lookahead(self) -> "Horizon":
        days = tuple(day for day in self.days if day.stop <= self.settled)
        dates = None if self.dates is None else self.dates[: self.settled]
        ends_run = self.ends_run and self.settled == self.slots
        clock = self.clock[: self.settled]
        after = self.hours_to_end - self.settled * self.hours
        return replace(
            self,
            still_open=0,
            clock=clock,
            days=days,
            dates=dates,
            ends_run=ends_run,
            hours_after=after,
        )

    def expecting(
        self, outlook: Outlook | None, catching_up: CatchingUp | None = None
    ) -> "Horizon":
        """The same slots with this outlook. Agents that share a horizon share this one too."""
        is_same = outlook == self.outlook and catching_up == self.catching_up
        return self if is_same else _expecting(self, outlook, catching_up)

    @cached_property
    def doubted(self) -> "Horizon":
        return self if self.in_doubt else replace(self, in_doubt=True)

    @cached_property
    def shape(self) -> tuple[int, ...]:
        """That of a device's series."""
        return (self.slots,)

    def zeros(self) -> Array:
        return np.zeros(self.shape, order="F")

    def full(self, value: float) -> Array:
        values = np.empty(self.shape, order="F")
        values[:] = value
        return values

    def share_inside(self, window: tuple[float, float]) -> Array:
        """How much of each slot lies between two clock times, which may span midnight."""
        since = (self.clock - window[0]) % 24
        length = window_length(window)
        today = np.clip(length - since, 0, self.hours)
        tomorrow = np.clip(since + self.hours - 24, 0, length)
        return np.asarray(np.round((today + tomorrow) / self.hours, 9))


@dataclass(frozen=True, eq=False)
class FleetHorizon(Horizon):
    """For stacked devices, whose series have a row for each slot and a column for each agent."""

    agents: int = 1

    @classmethod
    def of(cls, horizon: Horizon, agents: int) -> Self:
        return cls(
            **{one.name: getattr(horizon, one.name) for one in fields(Horizon)}, agents=agents
        )

    @cached_property
    def shape(self) -> tuple[int, ...]:
        return self.slots, self.agents


@lru_cache(maxsize=4)
def _expecting(
    horizon: Horizon, outlook: Outlook | None, catching_up: CatchingUp | None
) -> Horizon:
    return replace(horizon, outlook=outlook, catching_up=catching_up)


_TIMELESS = frozenset({float, int, str, bool, type(None)})


class Timed(Model):
    """A part of a scenario whose series cover the whole run."""

    def during(self, horizon: Horizon) -> Self:
        """A copy with every series cut to the horizon, in its nested parts too."""
        cut = {
            name: part
            for name, value in self.__dict__.items()
            if type(value) not in _TIMELESS and (part := _cut(value, horizon)) is not value
        }
        return self.model_copy(update=cut) if cut else self


def _cut(value: Any, horizon: Horizon) -> Any:
    if isinstance(value, np.ndarray):
        return value if value.shape[-1] == horizon.slots else value[..., horizon.span]
    if isinstance(value, Timed):
        return value.during(horizon)
    if isinstance(value, tuple) and value and isinstance(value[0], Timed):
        return tuple(_cut(item, horizon) for item in value)
    return value
