"""Delivery under an aggregator, which pools its members' orders and shares out each call."""

from typing import Any

import numpy as np

from gridbazaar.common.arrays import Array
from gridbazaar.market.balancing import BALANCED
from gridbazaar.market.deliveries import Deliveries
from gridbazaar.market.groups import Playing
from gridbazaar.market.rounds import RoundRunner
from gridbazaar.market.settlement import Cleared, Trades
from gridbazaar.protocols.messages import Call, Orders, Range
from gridbazaar.time.horizon import Horizon


class AreaDeliveries(Deliveries):
    """Before it answers a call, it calls on its members for what keeps it within its `limits`."""

    def __init__(
        self, rounds: RoundRunner, horizon: Horizon, traded: Trades, limits: Range
    ) -> None:
        super().__init__(rounds, horizon, traded, {})
        self._limits, self._change = limits, horizon.zeros()
        self._has_asked = self._is_by_rounds = False
        self._responds[self._book.operator] = False

    def answer(self, call: Call) -> Playing[dict[str, Any]]:
        """The fields of its bid."""
        book, first, self._dearest = self._book, self.first(), call.dearest
        self._change = 0 * self._change if call.change is None else call.change
        if not self._has_asked:
            self._has_asked = True
            yield from self._ask(first | self._responds)
        # Whether a shortage is a surprise is for the parent to say.
        book.is_foreseen &= not self._change.any()
        yield from self._call_until_steady(first, np.zeros_like(first))
        change = self._change * 0
        change[: self._slots] = (book.bids.sum(axis=0) - self._within_limits())[: self._slots]
        sheddable = [room.sheddable for room in self._rooms.values() if room.sheddable is not None]
        return {
            "change": change * (self._change != 0),
            "orders": self._pooled(self._orders(first)),
            "sheddable": np.sum(sheddable, axis=0) if sheddable else None,
        }

    def prepare_rounds(self, call: Call | None) -> None:
        if not self._is_by_rounds:
            self._is_by_rounds, self._dearest = True, call.dearest if call else self._dearest
            self._prepare_rounds()

    def outcome(self, balancing: Array | None) -> Cleared:
        """`balancing` is the parent's price. It does not hold where the connection is full."""
        book, traded, limits = self._book, self._traded, self._limits
        traded = Trades(traded.amounts.copy(), traded.price)
        if balancing is None and not self._has_moved():
            return Cleared(traded, traded)
        book.called = book.bids[: book.agents] - self._uncalled
        if self._is_by_rounds:
            return Cleared(traded, Trades(book.bids.copy(), self._rounds.pricing.price))
        power, price = book.bids.sum(axis=0), self._price.copy()
        room = np.minimum(limits.upper - power, power - limits.lower)
        if balancing is not None:
            price[0] = np.where(room > 2 * BALANCED * self._peak, balancing, price[0])
        return Cleared(traded, Trades(book.bids.copy(), price))

    def _within_limits(self) -> Array:
        power: Array = self._uncalled.sum(axis=0)
        return np.clip(power, self._limits.lower, self._limits.upper)

    def _gaps(self) -> Array:
        return super()._gaps() - self._within_limits() - self._change

    def _pooled(self, orders: Array) -> Orders:
        """One for each slot and price, without what its limits have used or cannot carry."""
        _, slot, power, price = orders[:, orders[2] != 0]
        # In this order, each slot's sales and purchases both begin with the best.
        side = np.sign(power)
        keys, group = np.unique([slot, side, -side * price], axis=1, return_inverse=True)
        slot, side, amount = (
            keys[0].astype(np.intp),
            keys[1],
            np.bincount(group.ravel(), abs(power)),
        )
        ends = amount.cumsum()
        is_first = np.diff(2 * slot + (side > 0), prepend=-1) != 0
        ends -= np.maximum.accumulate(np.where(is_first, ends - amount, 0))
        uncalled, limits = self._uncalled.sum(axis=0)[slot], self._limits
        used = np.maximum(side * (self._within_limits()[slot] - uncalled), 0)
        most = np.where(side > 0, limits.upper[slot] - uncalled, uncalled - limits.lower[slot])
        left = np.minimum(ends, most) - np.maximum(ends - amount, used)
        return Orders(*np.array([slot, side * left, -side * keys[2]])[:, left > 0])
