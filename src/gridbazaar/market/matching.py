"""Matching the orders of one slot."""

from typing import NamedTuple

import numpy as np

from gridbazaar.common.arrays import Array

# As a share of the volume. A smaller part of an order is what is left over from adding up.
_ROUNDING = 1e-12


class Match(NamedTuple):
    accepted: Array
    """The part of each order's power that trades."""
    price: float | None
    """None if no order names a price."""


def match(power: Array, price: Array) -> Match:
    """The trade with the greatest welfare, and among those the one with the greatest volume.

    An order at any price has an infinite one. Orders at the same price are filled in proportion to
    their size, so neither their sequence nor their owners' names matter.
    """
    buying, selling = power > 0, power < 0
    bids, offers = _Side(power[buying], -price[buying]), _Side(-power[selling], price[selling])
    # At each offer's price, the lesser of what is on sale and what is wanted could trade.
    volume = float(np.minimum(offers.ends, bids.up_to(-offers.levels)).max(initial=0))
    bought, sold = bids.filled(volume), offers.filled(volume)
    accepted = np.zeros_like(power)
    accepted[buying] = power[buying] * bought[bids.level_of]
    accepted[selling] = power[selling] * sold[offers.level_of]
    # Between these two, nobody wishes that it had traded more or less.
    floors = np.concatenate([offers.levels[sold > 0], -bids.levels[bought < 1]])
    ceilings = np.concatenate([-bids.levels[bought > 0], offers.levels[sold < 1]])
    named = price[np.isfinite(price) & (power != 0)]
    if not len(named):
        return Match(accepted, None)
    ends = floors.max(initial=-np.inf), ceilings.min(initial=np.inf)
    return Match(accepted, float(np.clip(ends, named.min(), named.max()).mean()))


def prices_with(power: Array, price: Array, demands: Array) -> Array | None:
    """The price that each further demand would lead to. None if no order names a price.

    Beyond what the orders can meet, it moves on by the size of the largest price.
    """
    named = np.isfinite(price) & (power != 0)
    if not named.any():
        return None
    rank = np.argsort(-price[named])
    limits, sizes = price[named][rank], np.abs(power[named][rank])
    least = power[~named].sum() + np.minimum(power[named], 0).sum()
    reach = np.abs(limits).max()
    ladder = np.concatenate([[limits[0] + reach], limits, [limits[-1] - reach]])
    return ladder[np.searchsorted(least + np.append(0.0, np.cumsum(sizes)), -demands, "right")]


class _Side:
    """The bids or the offers, grouped by price, with the most competitive first."""

    def __init__(self, amounts: Array, rank: Array) -> None:
        self.levels, self.level_of = np.unique(rank, return_inverse=True)
        self._sizes = np.bincount(self.level_of, amounts, len(self.levels))
        self.ends = np.cumsum(self._sizes)

    def up_to(self, rank: Array) -> Array:
        return np.append(0.0, self.ends)[np.searchsorted(self.levels, rank, side="right")]

    def filled(self, volume: float) -> Array:
        """The share of each level that `volume` takes."""
        left, slack = volume - (self.ends - self._sizes), _ROUNDING * volume
        share = np.where(left > slack, left / self._sizes, 0.0)
        return np.where((volume > 0) & (self.ends <= volume + slack), 1.0, share)
