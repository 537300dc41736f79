"""After the trade: learn what the agents deliver, and have others make up the difference.

In each slot, the orders of those who can respond are taken in their order of merit. An order may
depend on the calls in earlier slots, so the agents are asked again until no call changes. Nothing
in a slot then depends on a later one. A network has a price at each bus, so it clears by rounds.
"""

from collections.abc import Mapping
from typing import NamedTuple

import numpy as np

from gridbazaar.common.arrays import Array, Mask, largest
from gridbazaar.market.balancing import BALANCED, rigid
from gridbazaar.market.groups import Playing, Rounds
from gridbazaar.market.matching import match
from gridbazaar.market.outcome import NotCleared
from gridbazaar.market.rounds import RoundRunner
from gridbazaar.market.settlement import Cleared, Trades
from gridbazaar.protocols.messages import LEAST_WORTH, Bid, Call, Orders, Terms
from gridbazaar.time.horizon import Horizon

_SUPPLIERS = ("utility", "generator")
# Stores and loads answer a shortage at this multiple of the highest price that a supplier asks.
_LAST_RESORT = 1.1
_NONE = Orders(np.empty(0), np.empty(0), np.empty(0))


class Room(NamedTuple):
    """What an agent could change, counted from its power without a call."""

    orders: Orders = _NONE
    sheddable: Array | None = None


def deliver(
    rounds: RoundRunner, horizon: Horizon, price: Array, standing: Mapping[int, Orders]
) -> Playing[Cleared]:
    """`standing` has what is left of the orders of agents that can deliver any of them."""
    traded = Trades(rounds.book.bids.copy(), price)
    if not rounds.book.may_deviate.any():
        return Cleared(traded, traded)
    return (yield from Deliveries(rounds, horizon, traded, standing).cleared())


class Deliveries:
    def __init__(
        self, rounds: RoundRunner, horizon: Horizon, traded: Trades, standing: Mapping[int, Orders]
    ) -> None:
        self._rounds, self._slots, self._standing = rounds, horizon.settled, standing
        self._book = book = rounds.book
        self._traded, self._peak = traded, book.peak()
        self._suppliers: Mask = np.isin(book.kinds, _SUPPLIERS)
        asks = [book.joins[row].ask for row in np.flatnonzero(self._suppliers).tolist()]
        known = (largest(prices) for prices in (traded.price, *asks) if prices is not None)
        self._dearest = _LAST_RESORT * (max(known) or rounds.pricing.scale)
        self._responds: Mask = np.array([join.responds for join in book.joins])
        self._responds[list(standing)] = False
        self._called = np.zeros((book.agents, horizon.slots))
        self._uncalled = book.bids[: book.agents].copy()
        self._rooms = {row: Room(orders) for row, orders in standing.items()}
        self._price = traded.price.copy()

    def first(self, *, by_rounds: bool = False) -> Mask:
        """Those that are asked before any last resort."""
        supplies = self._suppliers & self._responds
        supplies[self._book.branches.rows] = True
        return self._book.may_deviate | (supplies & (not by_rounds))

    def _unknown(self) -> Mask:
        """The agents that cannot answer slot by slot."""
        unknown: Mask = ~self._responds & (self._book.kinds != "household")
        unknown[list(self._standing)] = False
        return unknown

    def _has_moved(self) -> bool:
        moves = np.abs(self._book.bids - self._traded.amounts).sum(axis=0)
        return bool(moves.max() > BALANCED * self._peak)

    def cleared(self) -> Playing[Cleared]:
        book, traded = self._book, self._traded
        by_rounds = bool(book.has_buses or self._unknown().any())
        yield from self._ask(first := self.first(by_rounds=by_rounds))
        if not self._has_moved() and book.imbalance() <= BALANCED:
            book.bids[:] = traded.amounts
            return Cleared(traded, traded)
        try:
            yield from self._by_rounds() if by_rounds else self._by_merit(first)
        except NotCleared as failure:
            raise failure.explained("after deliveries that differed from the bids") from None
        book.called = book.bids[: book.agents] - self._uncalled
        return Cleared(traded, Trades(book.bids, self._price))

    def _ask(self, asked: Mask) -> Rounds:
        rounds, book, pricing = self._rounds, self._book, self._rounds.pricing
        rows, traded = np.flatnonzero(asked).tolist(), self._traded.amounts
        rounds.quoter.further = {row: self._call(row, self._called[row].copy()) for row in rows}
        terms = Terms(pricing.price, traded, rigid(pricing.weight, self._peak, pricing.scale))
        answers = yield from rounds.play_with_operator(asked, "deliver", terms)
        bids = {book.index[bid.agent]: bid for bid in answers if isinstance(bid, Bid)}
        book.bids[:, self._slots :] = traded[:, self._slots :]
        for row in rows:
            # An agent that has stopped answering is held to its last power.
            self._uncalled[row], self._rooms[row] = book.bids[row], Room()
            if (bid := bids.get(row)) and bid.change is not None:
                self._uncalled[row, : self._slots] -= bid.change[: self._slots]
                self._rooms[row] = Room(bid.orders or _NONE, bid.sheddable)
            else:
                self._called[row] = 0.0

    def _call(self, row: int, change: Array | None) -> dict[str, object]:
        return {"call": Call(self._traded.amounts[row], self._dearest, change)}

    def _by_merit(self, first: Mask) -> Rounds:
        """Those that were not asked `first` are a last resort, and are left alone until then."""
        yield from self._call_until_steady(first, self._responds & ~first)
        gap = self._book.excess() * (np.arange(self._book.bids.shape[1]) < self._slots)
        if largest(gap[: 1 + len(self._book.branches.markets)]) > 2 * BALANCED * self._peak:
            raise self._rounds.infeasible(gap)
        self._rounds.restate_imbalance()

    def _call_until_steady(self, first: Mask, waiting: Mask) -> Rounds:
        book = self._book
        while True:
            called, is_covered = self._calls(first)
            if not is_covered and waiting.any():
                asked, waiting = waiting, np.zeros_like(waiting)
            else:
                asked = np.abs(called - self._called).max(axis=1) > 1e-3 * BALANCED * self._peak
                self._called[asked] = called[asked]
                for row in self._standing:
                    book.bids[row], asked[row] = self._uncalled[row] + called[row], False
            if not asked.any():
                break
            yield from self._ask(asked)

    def _gaps(self) -> Array:
        """What the calls are to make up for."""
        return np.asarray(self._uncalled.sum(axis=0))

    def _calls(self, first: Mask) -> tuple[Array, bool]:
        """The change for each agent, and whether no slot has needed the last resort."""
        called, is_covered = np.zeros_like(self._called), True
        owner, slot, power, price = self._orders(first)
        sheddable = np.zeros_like(called)
        for row, room in () if self._book.is_foreseen else self._rooms.items():
            sheddable[row] = 0.0 if room.sheddable is None else room.sheddable
        gaps, self._price = self._gaps()[: self._slots], self._traded.price.copy()
        for at in np.flatnonzero(np.abs(gaps) > BALANCED * self._peak).tolist():
            gap, sign = gaps[at], np.sign(gaps[at])
            own = np.flatnonzero((slot == at) & (power * sign < 0))
            accepted, found = match(
                np.append(gap, power[own]), np.append(sign * np.inf, price[own])
            )
            np.add.at(called[:, at], owner[own].astype(np.intp), accepted[1:])
            last = self._dearest * (1 if gap > 0 else LEAST_WORTH)
            is_covered &= np.abs(power[own][sign * price[own] < sign * last]).sum() >= abs(gap)
            self._price[0, at] = last if found is None else found
            if (short := gap - accepted[0]) > BALANCED * self._peak:
                called[:, at] -= sheddable[:, at] * short / max(sheddable[:, at].sum(), short)
                self._price[0, at] = max(self._price[0, at], last)
        return called, bool(is_covered)

    def _orders(self, first: Mask) -> Array:
        """The owner, the slot, the power and the price of every order."""
        parts = [np.empty((4, 0))]
        for row, (orders, _) in sorted(self._rooms.items()):
            price = orders.price
            if not (first[row] or row in self._standing):
                dear, cheap = self._dearest, self._dearest * LEAST_WORTH
                price = np.where(
                    orders.power > 0, np.minimum(price, cheap), np.maximum(price, dear)
                )
            parts.append(np.array([np.full(len(price), row), orders.slot, orders.power, price]))
        return np.hstack(parts)

    def _by_rounds(self) -> Rounds:
        rounds = self._rounds
        self._prepare_rounds()
        rounds.restart(rounds.pricing.price, self._book.bids.copy())
        yield from rounds.finish("deliver")
        self._price = rounds.pricing.price

    def _prepare_rounds(self) -> None:
        """Agents that cannot answer slot by slot plan for all at once."""
        rounds, book, everyone = self._rounds, self._book, self._rounds.quoted
        self._responds[book.branches.rows] = True
        planning = self._unknown() & everyone & ~book.may_deviate
        # In rounds the operator always plans for all slots, which gains its lines and ties nothing.
        with_hindsight = planning.copy()
        with_hindsight[book.operator] = any(
            not device.slot_by_slot and device.role not in ("network", "tie")
            for device in getattr(book.members[book.operator], "devices", ())
        )
        if self._slots > 1:
            book.notes += [
                f"agent '{book.names[row]}' cannot respond slot by slot, so it made up for the "
                "others' deliveries with hindsight of a whole clearing"
                for row in np.flatnonzero(with_hindsight).tolist()
            ]
        rounds.quoted = everyone & (self._responds | planning)
        responding = np.flatnonzero(self._responds & everyone).tolist()
        rounds.quoter.further = {row: self._call(row, None) for row in responding}
        # Nobody can move in the open slots, where the trade's last rounding error is still left.
        book.need_exactly(self._slots)
