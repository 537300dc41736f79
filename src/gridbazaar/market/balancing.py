"""Sharing out the last imbalance, once the prices have settled."""

from collections.abc import Sequence

import numpy as np

from gridbazaar.common.arrays import Array, Indices, Mask
from gridbazaar.market.bid_table import BidTable
from gridbazaar.market.prices import OwnAnswer, Pricing
from gridbazaar.market.rows import added, total_of
from gridbazaar.protocols.messages import GapShare, Terms

BALANCED = 4e-7
"""The imbalance that final schedules may have."""
# The stiffness is so high that a typical price moves an agent by only this share of its range.
_GIVE = 1e-7
BALANCE_ROUNDS = 12
# In the first rounds a share is worth only a few times the price, so nobody sheds load for it.
_GENTLE_ROUNDS, _GENTLE_PUSH = 3, 3.0
_OPERATOR_PUSH = 0.1
# An imbalance within this share of the tolerance costs too little to be worth sharing out.
_REMNANT = 0.1
# A gap that has grown this much comes from a new whole choice, and needs new prices.
_GROWTH = 30.0
_LEAST_TRUST, _LEAST_ROOM = 1e-4, 1e-3


def rigid(weight: Array, peak: float, scale: float) -> Array:
    """A stiffness for each row at which an agent takes the anchor if it possibly can."""
    size = np.minimum(weight.max(axis=1, keepdims=True), peak)
    return np.broadcast_to(scale / (_GIVE * size), weight.shape)


class Shares:
    """The part of balancing that each row does for itself: it loses trust where it refuses."""

    def __init__(self, weight: Array, market: Indices, trusted: Mask, sizes: Array) -> None:
        """`sizes` has the mean weight of each row's owner."""
        self.weight, self._market, self._sizes = weight, market, sizes
        self.trust = weight * trusted[:, None]
        self.before = self.wanted = weight

    def terms(self, bids: Array, share: GapShare) -> tuple[Array, Array]:
        """The anchors at which the imbalance would be zero, and their stiffness."""
        factor = share.factor.reshape(-1, bids.shape[1])[self._market]
        self.asked = self._sizes >= share.least
        shares = self.trust * self.asked[:, None] * factor
        self.before, self.wanted = bids, bids - shares
        stiffness = rigid(self.weight, share.peak, share.scale)
        if share.earlier < _GENTLE_ROUNDS:
            push = stiffness[:, :1] * np.abs(shares).max(axis=1, keepdims=True) / share.scale
            stiffness = stiffness / np.maximum(push / _GENTLE_PUSH, 1)
        return self.wanted, stiffness

    def learn(self, bids: Array, peak: float) -> None:
        rows = np.flatnonzero((self.wanted != self.before).any(axis=1))
        weight, before = self.weight[rows], self.before[rows]
        asked, moved = self.wanted[rows] - before, bids[rows] - before
        matters = np.abs(asked) > _GIVE * np.minimum(weight, peak)
        taken = np.divide(moved, asked, out=np.ones_like(moved), where=matters)
        trust = self.trust[rows] * np.clip(taken, _LEAST_TRUST, 1)
        self.trust[rows] = np.maximum(trust, _LEAST_TRUST**3 * weight)

    def room(self, markets: int) -> Array:
        return added(self.trust, np.arange(len(self.trust)), self._market, markets)[
            :, : -self.trust.shape[1]
        ]


class Balancing:
    """Shares the remaining imbalance out by weight, and gives less to agents that refuse it."""

    def __init__(
        self, book: BidTable, pricing: Pricing, own: OwnAnswer, tolerance: float, quoted: Mask
    ) -> None:
        self._book, self._pricing, self._own, self._quoted = book, pricing, own, quoted
        self._remnant, self._kept = _REMNANT * tolerance, book.current
        self._most = _GROWTH * max(tolerance, book.imbalance())
        trusted = book.rows_of(quoted) & pricing.kept
        book.branches.trust_all()
        self._shares = Shares(
            pricing.weight[self._kept],
            book.market[self._kept],
            trusted[self._kept],
            pricing.sizes[self._kept],
        )
        self._rooms: Sequence[Array] = ()
        self._rounds = 0
        self.share: GapShare | None = None
        """The latest request as a rule, unless it went to the utility alone."""

    def is_promising(self) -> bool:
        """Whether another round is worth playing, or more exact prices are needed first."""
        return self._rounds < BALANCE_ROUNDS and self._book.imbalance() <= self._most

    def requests(self) -> tuple[Mask, Terms]:
        """The agents to ask, and their terms. The first are those with the largest ranges."""
        self._peak, self.share = self._book.peak(), None
        if self._rounds:
            return self._to_utility() or (self._quoted, self._terms(self.room()))
        book, sizes = self._book, self._pricing.sizes[: self._book.agents] * self._quoted
        if not sizes.any():
            return self._quoted, self._terms(self.room())
        least = 0.5 * float(sizes.max())
        asked = self._quoted & (sizes >= least)
        large, markets = np.flatnonzero(book.rows_of(asked)), len(book.markets)
        room = total_of([added(self._pricing.weight, large, book.market, markets)])
        return asked, self._terms(room.reshape(markets + 1, -1)[:-1], least)

    def following(self, share: GapShare) -> tuple[Mask, Terms]:
        """The same under an aggregator, by its parent's rule."""
        self._peak = share.peak
        return self._quoted, self._spread(*self._shares.terms(self._book.bids[self._kept], share))

    def learn(self, rooms: Sequence[Array] = ()) -> None:
        """`rooms` is the trust that is left in the rows which are kept elsewhere."""
        self._shares.learn(self._book.bids[self._kept], self._peak)
        self._rooms, self._rounds = rooms or self._rooms, self._rounds + 1

    def room(self) -> Array:
        markets, below = len(self._book.markets), self._book.branches
        room = total_of([self._shares.room(markets), *self._rooms]).reshape(markets, -1)
        return room + below.total("room") if below else room

    def _to_utility(self) -> tuple[Mask, Terms] | None:
        """A utility takes a remnant, even where it would rather not trade. It is asked once."""
        book, shares = self._book, self._shares
        if book.imbalance() > self._remnant:
            return None
        self._remnant, gap = 0.0, book.excess()[0]
        for agent in book.utilities[self._quoted[book.utilities]]:
            wanted = book.bids[agent] - gap
            if ((book.lower[agent] <= wanted) & (wanted <= book.upper[agent])).all():
                shares.before, shares.wanted = book.bids[self._kept], book.bids[self._kept]
                shares.wanted[self._kept == agent] = wanted
                stiffness = rigid(shares.weight, self._peak, self._pricing.scale)
                return np.arange(book.agents) == agent, self._spread(shares.wanted, stiffness)
        return None

    def _terms(self, room: Array, least: float = 0.0) -> Terms:
        """`room` is the trust of those that are asked, in each market."""
        book, pricing = self._book, self._pricing
        self._own(Terms(pricing.price, -book.excess(own=False), self._operator_stiffness(room)))
        factor, self._peak = self._gap(room) / np.where(room > 0, room, 1), book.peak()
        if book.branches.markets and not least:
            # The gap falls on the areas as a price would, as far as their connections allow.
            room = room + _LEAST_TRUST**3 * room.sum(axis=0) + 1e-300
            factor = book.branches.tree.prices(book.demand_by_market(), room)[0]
        self.share = GapShare(factor.ravel(), least, self._peak, pricing.scale, self._rounds)
        return self._spread(*self._shares.terms(book.bids[self._kept], self.share))

    def _spread(self, *kept: Array) -> Terms:
        """Terms for all rows, from those of the rows that are kept here."""
        terms = np.zeros((2, *self._book.bids.shape))
        terms[:, self._kept] = kept
        return Terms(self._pricing.price, terms[0], terms[1])

    def _gap(self, room: Array) -> Array:
        """What the agents in each market are to take off their bids."""
        return self._book.excess()

    def _operator_stiffness(self, room: Array) -> Array:
        """The operator's devices take what they can, first where the others have least room."""
        peak, gentle = self._peak, self._rounds < _GENTLE_ROUNDS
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

    def __init__(
        self, book: BidTable, pricing: Pricing, own: OwnAnswer, tolerance: float, quoted: Mask
    ) -> None:
        super().__init__(book, pricing, own, tolerance, quoted)
        self._imbalances: list[float] = []
        self._utilities = book.rows_of(book.kinds == "utility")[:, None]

    def is_promising(self) -> bool:
        """It goes on for as long as the imbalance keeps halving."""
        earlier, lately = self._imbalances[:-_PATIENCE], self._imbalances[-_PATIENCE:]
        return super().is_promising() or (
            self._rounds < _MOST_ROUNDS and min(lately) < min(earlier) / 2
        )

    def requests(self) -> tuple[Mask, Terms]:
        """Ask only agents with a sizeable share, since any new bid can change reactive power."""
        book, rows, self._peak = self._book, self._shares, self._book.peak()
        terms = self._terms(self.room())
        shares = np.abs(rows.wanted - rows.before).max(axis=1) * book.rows_of(self._quoted)
        asked = np.isin(np.arange(book.agents), book.owner[shares >= _NEGLIGIBLE * shares.max()])
        rows.wanted = np.where(book.rows_of(asked)[:, None], rows.wanted, rows.before)
        # A utility has no load to shed, so it is pushed hard from the start. Where it trades
        # nothing it would refuse a gentle push, and the gap would fall to the homes for good.
        firm = rigid(rows.weight, self._peak, self._pricing.scale)
        stiffness = np.where(self._utilities, firm, terms.stiffness)
        return asked & self._quoted, Terms(terms.price, terms.anchor, stiffness)

    def learn(self, rooms: Sequence[Array] = ()) -> None:
        # Even a rigid quote gives a little, so a utility is not judged on a share that may stay.
        rows = self._shares
        slight = np.abs(rows.wanted - rows.before) <= BALANCED * self._book.peak()
        rows.wanted = np.where(self._utilities & slight, rows.before, rows.wanted)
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
