"""The slots that one clearing covers, as a device sees them."""

from dataclasses import dataclass

import numpy as np

from gridbazaar.arrays import Array


@dataclass(frozen=True, eq=False)
class Horizon:
    """The slots of one clearing. Any after the first `settled` are a look-ahead."""

    hours: float
    """The length of a slot."""
    clock: Array
    """The local time at which each slot starts, in hours since midnight."""
    days: tuple[slice, ...]
    """The slots of each day on which appliances run."""
    settled: int
    first: int = 0
    """Where the horizon starts among the scenario's slots."""
    reserve: bool = False
    """Whether spinning reserve is traded."""

    @property
    def slots(self) -> int:
        return len(self.clock)

    def zeros(self) -> Array:
        return np.zeros(self.slots)

    def full(self, value: float) -> Array:
        return np.full(self.slots, value, dtype=np.float64)

    def share_inside(self, window: tuple[float, float]) -> Array:
        """How much of each slot lies between two clock times, which may span midnight."""
        since = (self.clock - window[0]) % 24
        length = window_length(window)
        today = np.clip(length - since, 0, self.hours)
        tomorrow = np.clip(since + self.hours - 24, 0, length)
        return np.asarray(np.round((today + tomorrow) / self.hours, 9))


def window_length(window: tuple[float, float]) -> float:
    """Hours from the first clock time to the second; a whole day when they are the same."""
    return (window[1] - window[0]) % 24 or 24.0
