"""How firmly each row of the book is held to its anchor, slot by slot.

An agent at a limit or a kink does not move when its price does, and one on a flat stretch of its
cost moves a long way. The first should be stiff, so that it is handed no share of a gap, and the
second soft. Bids show which is which.
"""

import numpy as np

from gridbazaar.arrays import Array
from gridbazaar.market.book import Book

_LEAST_WEIGHT = 1e-3
_ROUNDS_BETWEEN_CHANGES = 3
_MOST_CHANGE = 5.0
_CLOSING_CHANGE = 3.0
# 0.5 would go all the way to the observed slope.
_PACE = 0.4
# As multiples of a typical price over the row's weight.
_SOFTEST, _STIFFEST = 1 / 30, 1e4


class Stiffness:
    def __init__(self, values: Array) -> None:
        self.values = values
        self._last: tuple[Array, Array] | None = None
        self._price_changes, self._power_changes = np.zeros_like(values), np.zeros_like(values)
        self._rounds = self._changes = 0

    @property
    def due(self) -> bool:
        """Changes grow rarer, because the iteration is only sure to converge without them."""
        return self._rounds >= _ROUNDS_BETWEEN_CHANGES + self._changes // 10

    def observe(self, bids: Array, own_price: Array) -> None:
        """`own_price` is the price at which each bid would be made with no pull to an anchor."""
        if self._last is not None:
            self._power_changes += np.square(bids - self._last[0])
            self._price_changes += np.square(own_price - self._last[1])
        self._last = bids.copy(), own_price
        self._rounds += 1

    def adapt(self, natural: Array, closing: bool) -> None:
        """Move towards each row's observed slope, staying in reach of `natural`.

        While `closing`, every row stiffens: that ends the drifting, and lets prices act faster.
        """
        firm, loose = self._price_changes / self.values, self._power_changes * self.values
        noise = 1e-9 * (firm + loose) + 1e-300
        change = ((firm + noise) / (loose + noise)) ** _PACE
        least = _CLOSING_CHANGE if closing else 1 / _MOST_CHANGE
        changed = self.values * np.clip(change, least, _MOST_CHANGE)
        self.values = np.clip(changed, _SOFTEST * natural, _STIFFEST * natural)
        self._price_changes[:] = self._power_changes[:] = self._rounds = 0
        self._changes += 1


def weights(book: Book) -> Array:
    """Each row's range of power, which is its share of a gap until its bids say otherwise."""
    width = book.upper - book.lower
    known = np.isfinite(width[:, 0])
    sizes = np.maximum(-book.lower, book.upper).max(axis=1)
    suppliers = book.rows_of(np.isin(book.kinds, ("utility", "generator")))
    # A limit far beyond any demand says nothing of how the supplier will respond.
    demand = sizes[known & ~suppliers].sum() or np.inf
    present = sizes[known & (sizes > 0)]
    typical = min(float(np.median(present)), demand) if len(present) else 1.0
    width = np.where(known[:, None], np.minimum(width, demand), typical)
    least = _LEAST_WEIGHT * np.where(sizes > 0, np.minimum(sizes, typical), typical)
    return np.asarray(np.maximum(width, least[:, None]))
