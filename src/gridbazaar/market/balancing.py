"""Sharing out the last imbalance, once the prices have settled."""

import numpy as np

from gridbazaar.common.arrays import Array, Mask
from gridbazaar.market.bid_table import BidTable
from gridbazaar.market.prices import OwnAnswer, Pricing
from gridbazaar.protocols.messages import Terms

BALANCED = 4e-7
"""The imbalance that final schedules may have."""
# The stiffness is so high that a typical price moves an agent by only this share of its range.
_GIVE = 1e-7
_BALANCE_ROUNDS = 12
# In the first rounds a share is worth only a few times the price, so nobody sheds load for it.
_GENTLE_ROUNDS, _GENTLE_PUSH = 3, 3.0
_OPERATOR_PUSH = 0.1
# An imbalance within this share of the tolerance costs too little to be worth sharing out.
_REMNANT = 0.1
_LEAST_TRUST, _LEAST_ROOM = 1e-4, 1e-3


def rigid(pricing: Pricing, peak: float) -> Array:
    """A stiffness for each row at which an agent takes the anchor if it possibly can."""
    size = np.minimum(pricing.weight.max(axis=1, keepdims=True), peak)
    return np.broadcast_to(pricing.scale / (_GIVE * size), pricing.weight.shape)


class Balancing:
    """Shares the remaining imbalance out by weight, and gives less to agents that refuse it."""

    def __init__(self, book: BidTable, pricing: Pricing, own: OwnAnswer, tolerance: float) -> None:
        self._book, self._pricing, self._own = book, pricing, own
        self._remnant = _REMNANT * tolerance
        self._trust = pricing.weight * ~book.own[:, None]
        self._least_trust = _LEAST_TRUST**3 * self._trust
        self._before = self._wanted = book.bids
        self._rounds = 0

    def is_promising(self) -> bool:
        """Whether another round is worth playing, or more exact prices are needed first."""
        return self._rounds < _BALANCE_ROUNDS

    def requests(self, quoted: Mask) -> tuple[Mask, Terms]:
        """The agents to ask, and their terms. The first are those with the largest ranges."""
        if self._rounds and (request := self._to_utility(quoted)):
            return request
        sizes = self._pricing.weight[: self._book.agents].mean(axis=1) * quoted
        asked = quoted if self._rounds else quoted & (sizes >= 0.5 * sizes.max())
        return asked, self._terms(asked)

    def _to_utility(self, quoted: Mask) -> tuple[Mask, Terms] | None:
        """A utility takes a remnant, even where it would rather not trade. It is asked once."""
        book = self._book
        if book.imbalance() > self._remnant:
            return None
        self._remnant, gap = 0.0, book.total(book.bids)[0]
        for agent in np.flatnonzero(quoted & (book.kinds == "utility")):
            wanted = book.bids[agent] - gap
            if ((book.lower[agent] <= wanted) & (wanted <= book.upper[agent])).all():
                self._before, self._wanted = book.bids.copy(), book.bids.copy()
                self._wanted[agent] = wanted
                terms = Terms(self._pricing.price, self._wanted, rigid(self._pricing, book.peak()))
                return np.arange(book.agents) == agent, terms
        return None

    def _terms(self, asked: Mask) -> Terms:
        """Terms whose anchors are the amounts at which the imbalance would be zero."""
        book, pricing = self._book, self._pricing
        trust = self._trust * book.rows_of(asked)[:, None]
        room = book.total(trust)
        others = book.total(book.bids * ~book.own[:, None])
        self._own(Terms(pricing.price, -others, self._operator_stiffness(room)))
        shares = trust * (self._gap(room) / np.where(room > 0, room, 1))[book.market]
        self._before, self._wanted = book.bids.copy(), book.bids - shares
        stiffness = rigid(pricing, book.peak())
        if self._rounds < _GENTLE_ROUNDS:
            push = stiffness * np.abs(shares).max(axis=1, keepdims=True) / pricing.scale
            stiffness = stiffness / np.maximum(push / _GENTLE_PUSH, 1)
        return Terms(pricing.price, self._wanted, stiffness)

    def learn(self) -> None:
        asked, moved = self._wanted - self._before, self._book.bids - self._before
        matters = np.abs(asked) > _GIVE * np.minimum(self._pricing.weight, self._book.peak())
        taken = np.divide(moved, asked, out=np.ones_like(moved), where=matters)
        self._trust = np.maximum(self._trust * np.clip(taken, _LEAST_TRUST, 1), self._least_trust)
        self._rounds += 1

    def _gap(self, room: Array) -> Array:
        """What the agents in each market are to take off their bids."""
        return self._book.total(self._book.bids)

    def _operator_stiffness(self, room: Array) -> Array:
        """The operator's devices take what they can, first where the others have least room."""
        peak, gentle = self._book.peak(), self._rounds < _GENTLE_ROUNDS
        give = max(_GIVE, self._book.imbalance() / _OPERATOR_PUSH) if gentle else _GIVE
        least = 0.1 if gentle else _LEAST_ROOM
        return self._pricing.scale / (give * np.clip(room, least * peak, peak))


_FIRMNESS = 300.0
_OVERSHOOT = 1.5
_NEGLIGIBLE = 0.02
_MOST_ROUNDS, _PATIENCE = 60, 8


class NetworkBalancing(Balancing):
    """The network carries the bids as they stand where it can, and the supplier takes the gap.

    Holding every congested line exactly at its limit would take hundreds of rounds. So those
    behind it are asked only to come within the limit, and for a little more than that needs.
    """

    def __init__(self, book: BidTable, pricing: Pricing, own: OwnAnswer, tolerance: float) -> None:
        super().__init__(book, pricing, own, tolerance)
        self._imbalances: list[float] = []
        self._utilities = book.rows_of(book.kinds == "utility")[:, None]

    def is_promising(self) -> bool:
        """It goes on for as long as the imbalance keeps halving."""
        earlier, lately = self._imbalances[:-_PATIENCE], self._imbalances[-_PATIENCE:]
        return super().is_promising() or (
            self._rounds < _MOST_ROUNDS and min(lately) < min(earlier) / 2
        )

    def requests(self, quoted: Mask) -> tuple[Mask, Terms]:
        """Ask only agents with a sizeable share, since any new bid can change reactive power."""
        book, terms = self._book, self._terms(quoted)
        shares = np.abs(self._wanted - self._before).max(axis=1) * book.rows_of(quoted)
        asked = np.isin(np.arange(book.agents), book.owner[shares >= _NEGLIGIBLE * shares.max()])
        self._wanted = np.where(book.rows_of(asked)[:, None], self._wanted, self._before)
        # A utility has no load to shed, so it is pushed hard from the start. Where it trades
        # nothing it would refuse a gentle push, and the gap would fall to the homes for good.
        stiffness = np.where(self._utilities, rigid(self._pricing, book.peak()), terms.stiffness)
        return asked & quoted, Terms(terms.price, terms.anchor, stiffness)

    def learn(self) -> None:
        # Even a rigid quote gives a little, so a utility is not judged on a share that may stay.
        slight = np.abs(self._wanted - self._before) <= BALANCED * self._book.peak()
        self._wanted = np.where(self._utilities & slight, self._before, self._wanted)
        super().learn()
        self._imbalances.append(self._book.imbalance())

    def _gap(self, room: Array) -> Array:
        return super()._gap(room) * np.where(_has_most(room), 1, _OVERSHOOT)

    def _operator_stiffness(self, room: Array) -> Array:
        """Low at the supplier's bus, or at a negative price the network would waste power."""
        peak, give = self._book.peak(), self._book.imbalance() / _OPERATOR_PUSH
        give_by_market = np.maximum(give / np.where(_has_most(room), 1, _FIRMNESS), _GIVE)
        size = np.clip(room, _LEAST_ROOM * peak, peak)
        return np.asarray(self._pricing.scale / (give_by_market * size))


def _has_most(room: Array) -> Mask:
    return np.asarray(room >= 0.5 * room.max(axis=0))
