"""Handing the last small gap to whoever has headroom."""

import numpy as np

from gridbazaar.arrays import Array, Mask
from gridbazaar.market.book import Book
from gridbazaar.market.pricing import OwnAnswer, Pricing
from gridbazaar.protocols.messages import Terms

BALANCED = 4e-7
"""The imbalance that final schedules may have."""
# So stiff that a whole price moves an agent by only this share of its range.
_GIVE = 1e-7
_GENTLE = 10
_LEAST_TRUST = 1e-4


def rigid(pricing: Pricing, peak: float) -> Array:
    """A stiffness for each row at which an agent takes the anchor if it possibly can."""
    size = np.minimum(pricing.weight.max(axis=1, keepdims=True), peak)
    return np.broadcast_to(pricing.scale / (_GIVE * size), pricing.weight.shape)


class Balancing:
    """Shares the gap out by weight, and trusts an agent less where it did not take its share."""

    def __init__(self, book: Book, pricing: Pricing, own: OwnAnswer) -> None:
        self._book, self._pricing, self._own = book, pricing, own
        self._trust = pricing.weight * ~book.own[:, None]
        self._before = self._wanted = book.bids.copy()

    def widest(self, among: Mask) -> Mask:
        """The few agents, usually just the utility, that can often take the whole gap."""
        if self._book.has_buses:
            return among
        sizes = self._pricing.weight[: self._book.agents].mean(axis=1) * among
        return np.asarray(among & (sizes >= 0.5 * sizes.max()))

    def anchors(self, asked: Mask) -> Array:
        """What each row should take for the gap to close."""
        book = self._book
        trust = self._trust * book.rows_of(asked)[:, None]
        room = book.total(trust)
        self._let_operator_share(room)
        share = trust / np.where(room > 0, room, 1)[book.market]
        self._before = book.bids.copy()
        self._wanted = book.bids - share * book.total(book.bids)[book.market]
        return self._wanted

    def learn(self) -> None:
        asked, moved = self._wanted - self._before, self._book.bids - self._before
        matters = np.abs(asked) > 10 * _GIVE * self._pricing.weight
        taken = np.divide(moved, asked, out=np.ones_like(moved), where=matters)
        self._trust *= np.clip(taken, _LEAST_TRUST, 1)
        # Only the proportions count, and they must not sink out of range.
        book = self._book
        total = book.total(self._pricing.weight * ~book.own[:, None])
        self._trust = np.maximum(self._trust, 1e-12 * total[book.market] * ~book.own[:, None])

    def _let_operator_share(self, room: Array) -> None:
        """Its devices close what they can, first where the others have the least room."""
        book, pricing = self._book, self._pricing
        peak = book.peak()
        others = book.total(book.bids * ~book.own[:, None])
        # Lines that were pushed hard enough to turn a price negative would burn a surplus.
        give = max(_GIVE, _GENTLE * book.imbalance()) if book.has_buses else _GIVE
        stiffness = pricing.scale / (give * np.clip(room, 1e-3 * peak, peak))
        self._own(Terms(pricing.price, -others, stiffness))
