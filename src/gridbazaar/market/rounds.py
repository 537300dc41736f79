"""The kinds of round that a day's clearing is made of.

The methods that play rounds are generators. Each yields a round's quotes, and is sent the bids.
"""

from collections.abc import Callable, Generator, Sequence
from dataclasses import dataclass
from functools import partial
from typing import TypeAlias

import numpy as np

from gridbazaar.common.arrays import Array, Mask
from gridbazaar.ledger.ledger import Ledger
from gridbazaar.market.bid_table import BidTable, Quoter
from gridbazaar.market.choices import commitment
from gridbazaar.market.outcome import NotCleared, Round, cannot_balance
from gridbazaar.market.prices import OwnAnswer, Pricing
from gridbazaar.market.setting import Setting
from gridbazaar.market.settlement import Trades, levies
from gridbazaar.protocols.messages import Bid, Phase, Quote, Terms
from gridbazaar.time.horizon import Horizon

Rounds: TypeAlias = Generator[Sequence[Quote], Sequence[Bid], None]

_LAST_ROUNDS = 8


@dataclass(frozen=True)
class ClearingInputs:
    """Everything that a clearing starts from."""

    run: str
    period: int
    setting: Setting
    horizon: Horizon
    book: BidTable
    ledger: Ledger
    own_bid: Callable[[Quote], Bid]
    """Has the operator's own devices answer."""
    opening: Trades | None = None
    """The trades that the previous day's look-ahead expected for this day."""


def _own_answer(inputs: ClearingInputs, quoter: Quoter, terms: Terms) -> None:
    inputs.book.record(inputs.own_bid(quoter.own_quote(terms)))


class RoundRunner:
    def __init__(self, inputs: ClearingInputs, log: list[Round]) -> None:
        """Each round is appended to `log`."""
        self._inputs, self._log, self._rounds = inputs, log, 0
        self.book = book = inputs.book
        self.rules = inputs.setting.market

        self.quoted: Mask = np.arange(book.agents) != book.operator
        """The agents that get quotes."""
        draws = commitment.draws(book.agents, inputs.setting.seed, inputs.period)
        self.quoter = Quoter(book, inputs.run, inputs.period, draws, inputs.horizon.outlook)
        # Not a method, which would make a cycle that keeps each day's arrays until a collection.
        self._own_answer = partial(_own_answer, inputs, self.quoter)
        self.pricing = Pricing(book, self._own_answer)
        if inputs.opening:
            self.pricing.open_at(inputs.opening.price, inputs.opening.amounts)
        self._unrest = np.zeros(book.agents)

    def play(self, asked: Mask, phase: Phase, terms: Terms, *, measured: bool = False) -> Rounds:
        """One round."""
        left = self.rules.max_rounds - self._rounds
        if left <= 0:
            raise self._not_converged()
        self._rounds += 1
        self.quoter.round = len(self._log) + 1
        self.book.record_all((yield self.quoter.quotes(asked, phase, terms)))
        if left <= _LAST_ROUNDS:
            # From the anchors, as an agent that only follows a swinging price is not to blame.
            moves = np.abs(self.book.bids - terms.anchor).sum(axis=1)
            self._unrest += (moves / self.pricing.weight.sum(axis=1))[: self.book.agents] * asked
        if measured:
            self.pricing.measure()
        state = self.book.imbalance(), self.pricing.movement
        day = self._inputs.setting.time.period(self._inputs.period).day
        self._log.append(Round(day, self.quoter.round, phase, *state))

    def converge(self, phase: Phase, tolerance: float, patience: float = np.inf) -> Rounds:
        """Play rounds until imbalance and movement are within `tolerance`, or `patience` ends."""
        pricing, asked = self.pricing, self.quoted
        first, last = self._rounds + 1, self._rounds + patience
        while True:
            if self._inputs.ledger.depends_on_price:
                self.post_charges(Trades(pricing.anchor, pricing.price))
            yield from self.play(asked, phase, pricing.terms, measured=True)
            if phase == "price" and self._rounds == first:
                movable = self.quoted & ~self.book.immovable()
                asked = movable if movable.any() else asked
            if pricing.diverged:
                raise self.infeasible(self.book.total(self.book.bids))
            imbalance = self._log[-1].imbalance
            # Where a range of prices balances the market, rounding error drives them across it.
            exact = imbalance <= BALANCED
            movement = min(pricing.movement, pricing.disagreement()) if exact else pricing.movement
            if max(imbalance, movement) <= tolerance or self._rounds >= last:
                return
            pricing.advance(tolerance, imbalance)

    def finish(self, phase: Phase) -> Rounds:
        """Converge and balance. If no agent can take the last gap, tighten the tolerance."""
        tolerance = self.rules.tolerance
        while True:
            yield from self.converge(phase, tolerance)
            yield from self._balance("deliver" if phase == "deliver" else "balance")
            if self.book.imbalance() <= BALANCED:
                return
            tolerance /= 10
            self.pricing.post()

    def collect_offers(self, phase: Phase, scope: str) -> Rounds:
        """One round in which every agent adds an offer to its bid."""
        self.quoter.wants_offer = scope
        self.pricing.post()
        yield from self.play(self.quoted, phase, self.pricing.terms)
        self.quoter.wants_offer = ""

    def post_charges(self, latest: Trades) -> None:
        """The charges go into every quote from now on."""
        inputs = self._inputs
        self.quoter.levies = levies(inputs.ledger, inputs.book, inputs.horizon, latest)

    def restart(self, price: Array, anchor: Array) -> None:
        self.pricing.resume(price, anchor)
        self.pricing.post()

    def ask_to_choose(self, agents: Mask) -> None:
        """From their next quote on, these agents make their integer choices afresh."""
        self.quoter.commitment[agents] += 1
        self.pricing.forget()
        if agents[self.book.operator]:
            self.pricing.post()

    def infeasible(self, gap: Array) -> NotCleared:
        return cannot_balance(
            self._inputs.setting, self._inputs.horizon.first, self.book.markets, gap
        )

    def _balance(self, phase: Phase) -> Rounds:
        kind = NetworkBalancing if self.book.has_buses else Balancing
        balancing = kind(self.book, self.pricing, self._own_answer, self.rules.tolerance)
        while self.book.imbalance() > BALANCED and balancing.is_promising():
            asked, terms = balancing.requests(self.quoted)
            yield from self.play(asked, phase, terms)
            balancing.learn()

    def _not_converged(self) -> NotCleared:
        last, unrest = self._log[-1], self._unrest
        leaders = np.argsort(-unrest, kind="stable")[:3]
        names = [self.book.members[a].name for a in leaders if unrest[a] > 0.5 * unrest.max()]
        if max(last.imbalance, last.movement) <= self.rules.tolerance:
            state = (
                f"the prices settled, but the schedules still miss balance by {last.imbalance:.2g} "
                f"of the peak, where final ones may miss it by {BALANCED:g}"
            )
        else:
            state = (
                f"the imbalance is {last.imbalance:.2g} of the peak and the movement "
                f"{last.movement:.2g}, for a tolerance of {self.rules.tolerance:g}"
            )
        reason = f"no agreement after {self._rounds} rounds: {state}"
        reason += f"; moving most: {', '.join(names)}" if names else ""
        return NotCleared("not_converged", reason, moving=names)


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
        """Low at the supplier's bus: at a negative price, the network would waste power in
        losses.
        """
        peak, give = self._book.peak(), self._book.imbalance() / _OPERATOR_PUSH
        give_by_market = np.maximum(give / np.where(_has_most(room), 1, _FIRMNESS), _GIVE)
        size = np.clip(room, _LEAST_ROOM * peak, peak)
        return np.asarray(self._pricing.scale / (give_by_market * size))


def _has_most(room: Array) -> Mask:
    return np.asarray(room >= 0.5 * room.max(axis=0))
