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
from gridbazaar.protocols.messages import ENERGY, Terms

OwnAnswer: TypeAlias = Callable[[Terms], None]
"""Has the operator's devices bid, given terms with a row per market."""

_RELAXATION = 1.6
_RETUNE_EVERY = 8
_LEAST_WEIGHT = 1e-3
# Past this multiple of the dearest ask, no price will close the gap.
_PRICE_CEILING = 1e5


class Pricing:
    _point: Array

    def __init__(self, book: Book, own: OwnAnswer, price: Array | None = None) -> None:
        self._book, self._own = book, own
        self.weight = _weights(book)
        opening, self._dearest = _opening_price(book)
        self._opening_scale = float(np.abs(opening).mean()) or self._dearest
        self.price = opening if price is None else price
        self.anchor = np.clip(0, book.lower, book.upper)
        self.movement = np.inf
        self._size = self.weight.sum(axis=1)
        self._unrest, self._last_bids = np.zeros_like(self._size), self.anchor
        self._stiffen(np.full_like(opening, self._opening_scale))

    @property
    def scale(self) -> float:
        """A typical price."""
        return max(float(np.abs(self.price[0]).mean()), 0.01 * self._opening_scale)

    @property
    def diverged(self) -> bool:
        return bool(np.abs(self.price).max() > _PRICE_CEILING * self._dearest)

    def resume(self, price: Array, anchor: Array) -> None:
        """Carry on from other prices and anchors."""
        self.price, self.anchor = price, anchor
        self._stiffen(np.full_like(price, self.scale))

    def forget(self) -> None:
        """The agents' problems have changed, so past steps no longer predict the next."""
        self._anderson = Anderson(np.sqrt(self.stiffness))

    def measure(self) -> None:
        """How far the bids in the book are from the anchors, as a gap in price."""
        book = self._book
        self._move = np.where(book.own[:, None], 0, book.bids - self.anchor)
        gaps = self._rho * np.sqrt(book.total(self._move**2 / self.weight) / self._market_weight)
        self.movement = float(gaps.max()) / self.scale
        change = np.abs(book.bids - self._last_bids).sum(axis=1) / self._size
        self._unrest, self._last_bids = 0.7 * self._unrest + change, book.bids.copy()

    def most_restless(self) -> list[int]:
        """The few agents whose bids have lately changed most, for their size."""
        unrest = self._unrest[: self._book.agents]
        leaders = np.argsort(-unrest, kind="stable")[:3]
        return [int(agent) for agent in leaders if unrest[agent] > 0.5 * unrest.max()]

    def advance(self) -> None:
        """Move the prices and the anchors in answer to the measured bids."""
        self._rounds += 1
        factor = self._retuning() if self._rounds % _RETUNE_EVERY == 0 else 1.0
        step = _RELAXATION * self._move
        self._point = self._anderson.next(self._point, step) if factor == 1 else self._point + step
        self.post()
        if factor != 1:
            self._stiffen(self._rho * factor)

    def post(self) -> None:
        """Let the operator's devices answer, and set the prices and the anchors from the point."""
        book = self._book
        give = self._market_weight / self._rho
        wanted = book.total(self._point)
        self._own(Terms(self.price, give * self.price - wanted, 1 / give))
        self.price = (wanted + book.total(book.bids * book.own[:, None])) / give
        self.anchor = self._point - self.price[book.market] / self.stiffness

    def _stiffen(self, rho: Array) -> None:
        book, others = self._book, ~self._book.own[:, None]
        self._rho, self._rounds = rho, 0
        self._market_weight = book.total(self.weight * others)
        self.stiffness = rho[book.market] / self.weight
        self._point = (self.anchor + self.price[book.market] / self.stiffness) * others
        self.forget()

    def _retuning(self) -> float:
        """Stiffer when the gap between supply and demand lags; softer when the bids do."""
        book = self._book
        gap = book.total(self._move) / self._market_weight
        price_step = (self._market_weight * self._rho * gap**2).sum()
        whole_step = (self.stiffness * self._move**2).sum()
        anchor_step = max(whole_step - price_step, 1e-12 * whole_step)
        if not anchor_step:
            return 1.0
        ratio = float(np.sqrt(price_step / anchor_step))
        if 0.2 < ratio < 3:
            return 1.0
        return float(np.clip(np.sqrt(ratio), 0.3, 30))


def _weights(book: Book) -> Array:
    """Each row's range of power: its share of any gap, and the inverse of its stiffness."""
    width = book.upper - book.lower
    known = np.isfinite(width[:, 0])
    sizes = np.maximum(-book.lower, book.upper).max(axis=1)
    suppliers = book.rows_of(np.isin(book.kinds, ("utility", "generator")))
    # A limit far beyond any demand says nothing of how the supplier will respond.
    demand = sizes[known & ~suppliers].sum() or np.inf
    present = sizes[known & (sizes > 0)]
    typical = min(float(np.median(present)), demand) if len(present) else 1.0
    width = np.where(known[:, None], np.minimum(width, demand), typical)
    return np.maximum(
        width, _LEAST_WEIGHT * np.minimum(np.where(sizes > 0, sizes, typical), typical)[:, None]
    )


def _opening_price(book: Book) -> tuple[Array, float]:
    """The median ask in every energy market, and the dearest ask of all."""
    asks = np.array([join.ask for join in book.joins if join.ask is not None])
    price = np.zeros((len(book.markets), book.bids.shape[1]))
    if not asks.any():
        return price, 1.0
    is_energy = [name.partition("@")[0] == ENERGY for name in book.markets]
    price[is_energy] = np.quantile(asks, 0.5, axis=0, method="lower")
    return price, float(np.abs(asks).max())
