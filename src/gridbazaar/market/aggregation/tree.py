"""Nested areas with limits on their connections, and the price that each limit leads to."""

from collections.abc import Sequence

import numpy as np

from gridbazaar.common.arrays import Array
from gridbazaar.devices.shared_limits import Connection
from gridbazaar.market.setting import AgentSpec
from gridbazaar.protocols.messages import Range
from gridbazaar.time.horizon import Horizon

UNLIMITED = 1e12
"""Stands for a connection that has no limit."""


def limits_of_area(aggregator: AgentSpec, horizon: Horizon) -> Range:
    """The bounds on what it imports."""
    known = aggregator.connection or Connection()
    out, into = (
        horizon.full(UNLIMITED) if most is None else np.minimum(most[horizon.span], UNLIMITED)
        for most in (known.max_export, known.max_import)
    )
    return Range(-out, into)


class AreaTree:
    """Matrices have a row for each market. An area comes after its parent, and before its own."""

    def __init__(self, parents: Sequence[int], lower: Array, upper: Array) -> None:
        """The bounds are on what an area imports, with all below it. Market 0 is the root."""
        self.parents, self.lower, self.upper = parents, lower, upper
        self._ends = list(range(1, len(parents) + 1))
        for area in reversed(range(1, len(parents))):
            self._ends[parents[area]] = max(self._ends[parents[area]], self._ends[area])

    def imports(self, demand: Array) -> Array:
        """What each area takes from its parent, given the net demand in each market."""
        flows = demand.copy()
        for area in reversed(range(1, len(flows))):
            flows[self.parents[area]] += flows[area]
        return flows

    def overload(self, demand: Array) -> Array:
        """By how much each area below the root is beyond its bounds."""
        flows = self.imports(demand)[1:]
        return np.asarray(flows - np.clip(flows, self.lower[1:], self.upper[1:]))

    def inherited(self, own: Array) -> Array:
        """Wherever an area has 0, it takes the value of its parent."""
        values = own.copy()
        for area in range(1, len(values)):
            values[area] = np.where(values[area] != 0, values[area], values[self.parents[area]])
        return values

    def prices(self, wanted: Array, give: Array) -> tuple[Array, Array]:
        """The prices at which demands of `wanted − give·price` balance within the bounds.

        An area follows its parent's price between the two at which its connection is full. Also
        returns the give of all that follow the root's price.
        """
        floor, cap = np.full_like(wanted, -np.inf), np.full_like(wanted, np.inf)
        for area in reversed(range(1, len(wanted))):
            own = slice(area, self._ends[area])
            lines = wanted[own], give[own], floor[own], cap[own]
            ends = [_meeting(*lines, limit[area]) for limit in (self.upper, self.lower)]
            floor[own], cap[own] = [np.clip(end, floor[own], cap[own]) for end in ends]
        price = _meeting(wanted, give, floor, cap, 0.0)
        follows = (floor <= price) & (price <= cap)
        return np.clip(price, floor, cap), (give * follows).sum(axis=0)


def _meeting(wanted: Array, give: Array, floor: Array, cap: Array, total: Array | float) -> Array:
    """The price at which the demands add up to `total`. The first has no floor and no cap."""
    excess, slots = wanted.sum(axis=0) - total, np.arange(wanted.shape[1])
    if len(wanted) == 1:
        return np.asarray(excess / give[0])
    # The sum is straight between these bends, and a bisection finds the two around the answer.
    bends = np.sort(np.vstack([floor, cap]), axis=0)
    low, high = np.zeros_like(slots), np.full_like(slots, len(bends) - 1)
    while (high - low).max() > 1:
        middle = (low + high + 1) // 2 - (high - low == 1)
        is_short = (give * np.clip(bends[middle, slots], floor, cap)).sum(axis=0) <= excess
        is_short |= middle == low
        low, high = np.where(is_short, middle, low), np.where(is_short, high, middle)
    below, above = bends[low, slots], bends[high, slots]
    follows = (floor <= below) & (above <= cap)
    held = np.where(follows, 0.0, np.where(cap <= below, cap, floor))
    return np.asarray((excess - (give * held).sum(axis=0)) / (give * follows).sum(axis=0))
