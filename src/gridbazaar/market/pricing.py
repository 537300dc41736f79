"""How bids move the price: weighted exchange ADMM, written as a fixed-point iteration.

The state is `point = anchor + price/stiffness` for each row. The operator's own devices answer
last, to what the others' points add up to, and that answer sets the prices and the anchors.
"""

from collections.abc import Callable
from typing import TypeAlias

import numpy as np

from gridbazaar.arrays import Array
from gridbazaar.market.anderson import Anderson
from gridbazaar.market.book import Book
from gridbazaar.market.stiffness import Stiffness, weights
from gridbazaar.protocols.messages import ENERGY, Terms

OwnAnswer: TypeAlias = Callable[[Terms], None]
"""Has the operator's devices bid, given terms with a row per market."""

_RELAXATION = 1.6
# Past this multiple of the dearest ask, no price will close the gap.
_PRICE_CEILING = 1e5


class Pricing:
    _point: Array

    def __init__(self, book: Book, own: OwnAnswer) -> None:
        self._book, self._own = book, own
        self._others = 1.0 * ~book.own[:, None]
        self.weight = weights(book)
        self._market_weight = book.total(self.weight * self._others)
        opening, self._dearest = _opening_price(book)
        self._opening_scale = float(np.abs(opening[0]).mean()) or self._dearest
        self.movement = np.inf
        self.resume(opening, np.clip(0, book.lower, book.upper))

    @property
    def scale(self) -> float:
        """A typical price."""
        return max(float(np.abs(self.price[0]).mean()), 0.01 * self._opening_scale)

    @property
    def terms(self) -> Terms:
        """A price per market, and an anchor and a stiffness per row."""
        return Terms(self.price, self.anchor, self._stiffness.values)

    @property
    def diverged(self) -> bool:
        return bool(np.abs(self.price).max() > _PRICE_CEILING * self._dearest)

    def resume(self, price: Array, anchor: Array) -> None:
        """Start afresh from these prices and anchors."""
        self.price, self.anchor = price, anchor
        self._stiffness, self._closing = Stiffness(self.scale / self.weight), False
        self._rebase()

    def open_at(self, price: Array, amounts: Array) -> None:
        """Start from a guess. Its anchors must balance, or the first post would move the price."""
        book = self._book
        anchor = np.clip(amounts, book.lower, book.upper)
        excess = (book.total(anchor) / self._market_weight)[book.market]
        self.resume(price, anchor - self.weight * self._others * excess)

    def forget(self) -> None:
        """The agents' problems have changed, so past steps no longer predict the next."""
        self._anderson = Anderson(np.sqrt(self._stiffness.values))

    def measure(self) -> None:
        """How far the bids in the book are from the anchors, as a gap in price."""
        book = self._book
        self._move = (book.bids - self.anchor) * self._others
        gap = self._stiffness.values * self._move
        # At an empty bus that is cut off any price will do, and the solver's noise moves it.
        owned = self.weight * (book.owner >= 0)[:, None]
        mean_square = book.total(owned * np.square(gap)) / self._market_weight
        self.movement = float(np.sqrt(mean_square.max())) / self.scale
        self._stiffness.observe(book.bids, self.price[book.market] + gap)

    def advance(self, tolerance: float, balanced: bool) -> None:
        """Move the prices and the anchors in answer to the measured bids."""
        # Once bids have settled, only the gap is left to close. Closing it stirs them a little.
        was_closing = self._closing
        self._closing = not balanced and self.movement < tolerance * (10 if was_closing else 1)
        step = _RELAXATION * self._move
        if not (self._stiffness.due or (self._closing and not was_closing)):
            self._point = self._anderson.next(self._point, step)
            self.post()
            return
        self._point = self._point + step
        self.post()
        typical = np.maximum(np.abs(self.price), self.scale)
        self._stiffness.adapt(typical[self._book.market] / self.weight, self._closing)
        self._rebase()

    def post(self) -> None:
        """Let the operator's devices answer, and set the prices and the anchors from the point."""
        book, give = self._book, self._give
        wanted = book.total(self._point)
        self._own(Terms(self.price, give * self.price - wanted, 1 / give))
        np.add.at(wanted, book.market[book.own], book.bids[book.own])
        self.price = wanted / give
        self.anchor = self._point - self.price[book.market] / self._stiffness.values

    def _rebase(self) -> None:
        """The same prices and anchors, as a point under the present stiffness."""
        book, softness = self._book, self._others / self._stiffness.values
        self._give = book.total(softness)
        self._point = self.anchor * self._others + self.price[book.market] * softness
        self.forget()


def _opening_price(book: Book) -> tuple[Array, float]:
    """The median ask in every energy market, and the dearest ask of all."""
    asks = np.array([join.ask for join in book.joins if join.ask is not None])
    price = np.zeros((len(book.markets), book.bids.shape[1]))
    if not asks.any():
        return price, 1.0
    is_energy = [name.partition("@")[0] == ENERGY for name in book.markets]
    price[is_energy] = np.quantile(asks, 0.5, axis=0, method="lower")
    return price, float(np.abs(asks).max())
