"""Values by the time of day, and the mean of several days of them."""

from collections.abc import Iterable
from dataclasses import dataclass

import numpy as np

from gridbazaar.common.arrays import Array


@dataclass(frozen=True)
class Reading:
    """Values with the local time of each, in hours since midnight. Live markets store it."""

    clock: Array
    values: Array
    measured: int | None = None
    """How many of the first values its file had, if the rest of that day only stands in."""

    def at(self, clock: Array) -> Array:
        """The values of its first day at the same clock times, on a day of any length."""
        known, first = np.unique(self.clock, return_index=True)
        return self.values[first[np.maximum(np.searchsorted(known, clock, side="right") - 1, 0)]]


def mean_at(clock: Array, days: Iterable[Reading]) -> Array:
    """Simulations and live markets both forecast by this."""
    return np.asarray(np.mean([day.at(clock) for day in days], axis=0))
