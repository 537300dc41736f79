"""Appliances that can move in time. Each is served once in every occurrence of its window."""

from itertools import pairwise
from typing import Any, ClassVar, Self

import numpy as np
from pydantic import (
    Field,
    InstanceOf,
    model_validator,
)
from pydantic.json_schema import SkipJsonSchema

from gridbazaar.common.arrays import Array
from gridbazaar.common.errors import InputError
from gridbazaar.common.fields import NonNegative
from gridbazaar.devices.base import UNMET, Device, Plan
from gridbazaar.time.horizon import Horizon
from gridbazaar.time.occurrences import Occurrence, Recurrence, occurrences
from gridbazaar.time.windows import OneOrMoreWindows, Weekdays, Window, window_length


class Appliance(Device):
    role = "load"
    chart_label = "Appliances"
    comfort: ClassVar[bool] = True

    window: OneOrMoreWindows
    """The two clock times between which it may run, or a list of them. They may span midnight."""
    days: Weekdays | None = None
    """The weekdays on which its windows open. Defaults to all."""
    once_a_day: bool = False
    """With several windows, whether it runs once a day in any of them, instead of once in each."""
    alpha: NonNegative = 0.0
    """The cost of dissatisfaction, per hour of inconvenience."""
    earlier: SkipJsonSchema[InstanceOf[np.ndarray] | None] = Field(None, exclude=True, repr=False)
    """Its power before the horizon, since the day before began. Never set by a scenario."""

    @model_validator(mode="after")
    def _has_separate_windows(self) -> Self:
        if self.days is not None and not self.days:
            raise ValueError("days: name at least one weekday")
        opens = sorted((window[0] % 24, window_length(window)) for window in self.windows)
        for (start, length), (following, _) in pairwise([*opens, (opens[0][0] + 24, 0)]):
            if start + length > following + 1e-9:
                raise ValueError("window: two of the windows overlap")
        return self

    @property
    def windows(self) -> tuple[Window, ...]:
        written: Any = self.window
        return tuple(written) if isinstance(written[0], tuple) else (written,)

    def check(self, horizon: Horizon) -> None:
        if self.days is not None and horizon.dates is None:
            raise InputError("days: the scenario needs a time.start to tell the weekdays")

    def occurrences(self, horizon: Horizon) -> tuple[Occurrence, ...]:
        pattern = Recurrence(self.windows, self.days, self.once_a_day)
        return occurrences(pattern, horizon, bool(horizon.elapsed) or self.earlier is not None)

    def shortfall(self, horizon: Horizon) -> Array:
        """By slot, the energy that an occurrence lacks because the clocks skip a part of it."""
        raise NotImplementedError

    def states(self, horizon: Horizon) -> dict[str, Array]:
        short = self.shortfall(horizon) if horizon.clock_changes else horizon.zeros()
        return {UNMET: short} if short.any() else {}

    def loosened(self) -> dict[str, Self]:
        if len(self.windows) > 1:
            return {}
        opens = self.windows[0][0]
        return {
            f"{self.kind} appliance's window": self.model_copy(update={"window": (opens, opens)})
        }

    def carried(self, plan: Plan) -> dict[str, Any]:
        return {"earlier": plan.power}

    def resumed(self, today: Plan) -> dict[str, Any]:
        return {"earlier": np.append([] if self.earlier is None else self.earlier, today.power)}

    def _drawn_earlier(self, occurrence: Occurrence) -> Array:
        """Its power in the occurrence's past slots. It is taken as 0 where that is not known."""
        past = occurrence.slots[occurrence.past]
        known = np.zeros(0) if self.earlier is None else self.earlier
        padded = np.concatenate([np.zeros(-past.min(initial=0)), known])
        return np.asarray(padded[past])
