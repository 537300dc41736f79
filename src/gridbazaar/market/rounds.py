"""The kinds of round that a day's clearing is made of.

The methods that play rounds are generators. Each yields a round's quotes, and is sent the bids.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import TypeAlias

import numpy as np

from gridbazaar.common.arrays import Array, Indices, Mask, largest, read_only
from gridbazaar.ledger.ledger import Ledger
from gridbazaar.market.balancing import BALANCE_ROUNDS, BALANCED, Balancing, NetworkBalancing
from gridbazaar.market.bid_table import BidTable, Quoter
from gridbazaar.market.choices import commitment
from gridbazaar.market.groups import Groups, Playing, Rounds, has_groups
from gridbazaar.market.outcome import NotCleared, Round, cannot_balance
from gridbazaar.market.outlook import catching_up_in, later_supply
from gridbazaar.market.prices import Pricing
from gridbazaar.market.setting import Setting
from gridbazaar.market.settlement import Trades, flows_from_offers, levies, moving_nearer
from gridbazaar.market.sheets import Levies, besides_rows
from gridbazaar.protocols.messages import (
    Base,
    Bid,
    FromAgent,
    GapShare,
    LaterSupply,
    Phase,
    Quote,
    Terms,
)
from gridbazaar.time.horizon import Horizon

Standing: TypeAlias = tuple[Array, Array, Base]
"""Prices and anchors to come back to."""
_LAST_ROUNDS, _ROUNDS_PER_FIT = 8, 30
# A levy that undoes the price can swing with it for ever.
_ROUNDS_FOLLOWED = 400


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
    keeps_rows: bool = False
    """Whether the operator must not hand any rows to their hosts."""
    is_area: bool = False
    """Whether it is an aggregator's part of a larger market."""


def _own_answer(inputs: ClearingInputs, quoter: Quoter, terms: Terms) -> None:
    if inputs.book.operator_trades or quoter.wants_offer:
        inputs.book.record(inputs.own_bid(quoter.own_quote(terms)))


class RoundRunner:
    def __init__(self, inputs: ClearingInputs, log: list[Round]) -> None:
        """Each round is appended to `log`."""
        self._inputs, self._log, self._rounds = inputs, log, 0
        self.book = book = inputs.book
        self.rules, self._day = inputs.setting.market, inputs.setting.time.period(inputs.period).day

        self.quoted: Mask = np.arange(book.agents) != book.operator
        """The agents that get quotes."""
        self.quoted[book.cut_off] = False
        draws = commitment.draws(book.agents, inputs.setting.seed, inputs.period)
        self.quoter = Quoter(book, inputs.run, inputs.period, draws, inputs.horizon.outlook)
        if (held := inputs.ledger.positions) and any(j.wants_position for j in book.joins):
            traded = held.of(book.rows, inputs.horizon.slots)
            wanting = (row for row, join in enumerate(book.joins) if join.wants_position)
            self.quoter.further = {row: {"position": read_only(traded[row])} for row in wanting}
        # Not a method, which would make a cycle that keeps each day's arrays until a collection.
        self._own_answer = partial(_own_answer, inputs, self.quoter)
        self.pricing = Pricing(book, self._own_answer, inputs.opening, is_area=inputs.is_area)
        self._due: float = self.rules.settle_after or np.inf
        self._unrest = np.zeros(book.agents)
        self._groups: Groups | None = None
        self._summed: list[Array] = []
        self._given: LaterSupply | None = None

    def hand_over(self, turns: Indices) -> Rounds:
        """Let hosts keep their agents' rows, unless something needs single rows in each round."""
        yield from self.take_back()
        inputs, quoter = self._inputs, self.quoter
        is_fresh = self.pricing.is_fresh and not quoter.commitment.any() and not self._is_ending
        needs_rows = inputs.keeps_rows or inputs.ledger.depends_on_price or self.book.branches
        if is_fresh and not needs_rows and has_groups(self.book):
            groups = Groups(self.book, self.pricing, quoter, turns)
            self._groups = groups if groups.members else None

    def take_back(self) -> Rounds:
        """From now on, the operator keeps every row."""
        if groups := self._groups:
            self._groups = None
            yield from groups.take_back()

    def standing(self) -> Playing[Standing]:
        """The prices and the anchors, to `restart` from later."""
        if self._groups:
            yield from self._groups.ask_for_anchors()
        return self.pricing.price, self.pricing.remember(), "standing"

    def play(
        self,
        asked: Mask,
        phase: Phase,
        terms: Terms,
        *,
        measured: bool = False,
        share: GapShare | None = None,
    ) -> Playing[Sequence[FromAgent]]:
        """One round. Groups take part if it is `measured`, or if it has a `share` for them."""
        left, groups = (
            self.rules.max_rounds - self._rounds,
            self._groups if measured or share else None,
        )
        if left <= 0:
            raise self._not_converged()
        self._rounds += 1
        self.quoter.round = len(self._log) + 1
        branches = self.book.branches
        if branches and (measured or (share and not share.least)):
            asked = asked | np.isin(np.arange(len(asked)), branches.rows)
        quotes = self.quoter.quotes(groups.kept_among(asked) if groups else asked, phase, terms)
        quotes.others = groups.signals(phase, share) if groups else ()
        if relays := branches.relays(asked, measured, share):
            own = {
                row: {**quotes.further.get(row, {}), "relay": one} for row, one in relays.items()
            }
            quotes.further = {**quotes.further, **own}
        self.book.record_all(answers := (yield quotes))
        if relays:
            bids = {self.book.index[a.agent]: a for a in besides_rows(answers) if type(a) is Bid}
            branches.take(relays, bids)
        self._summed = groups.take(answers) if groups else []
        if left <= _LAST_ROUNDS:
            # From the anchors, as an agent that only follows a swinging price is not to blame.
            moves = np.abs(self.book.bids - terms.anchor).sum(axis=1) * self.pricing.kept
            self._unrest += (moves / self.pricing.weight.sum(axis=1))[: self.book.agents] * asked
            for row, area in branches.by_row.items() if measured else ():
                self._unrest[row] += np.abs(area.bids - area.anchors).sum() / area.weight.sum()
        if measured:
            self.pricing.measure(self._summed)
        self._log.append(
            Round(self._day, self.quoter.round, phase, self.book.imbalance(), self.pricing.movement)
        )
        return answers

    def play_with_operator(
        self, asked: Mask, phase: Phase, terms: Terms
    ) -> Playing[list[FromAgent]]:
        """One round in which the operator's own devices are asked like any agent's."""
        answers: list[FromAgent] = []
        if asked[self.book.operator]:
            own = self.quoter.quotes(asked & ~self.quoted, phase, terms).quote(0)
            answers.append(bid := self._inputs.own_bid(own))
            self.book.record(bid)
        if (asked & self.quoted).any():
            answers += yield from self.play(asked & self.quoted, phase, terms)
        return answers

    def restate_imbalance(self) -> None:
        """For a round whose bids are matched after it has been played."""
        self._log[-1] = replace(self._log[-1], imbalance=self.book.imbalance())

    def converge(self, phase: Phase, tolerance: float, patience: float = np.inf) -> Rounds:
        """Play rounds until imbalance and movement are within `tolerance`, or `patience` ends."""
        pricing, asked = self.pricing, self.quoted
        first, last = self._rounds + 1, self._rounds + patience
        while True:
            if self._is_ending:
                yield from self.take_back()
            self.follow_prices()
            yield from self.play(asked, phase, pricing.terms, measured=True)
            if phase == "price" and self._rounds == first:
                movable = self.quoted & ~self.book.immovable()
                asked = movable if movable.any() else asked
            if pricing.diverged:
                raise self.infeasible(self.book.excess())
            imbalance = self._log[-1].imbalance
            # Where a range of prices balances the market, rounding error drives them across it.
            exact = imbalance <= BALANCED
            movement = min(pricing.movement, pricing.disagreement()) if exact else pricing.movement
            if max(imbalance, movement) <= tolerance or self._rounds >= last:
                return
            if phase != "deliver" and self._is_overdue:
                most = self.rules.settle_after
                note = f"prices were still moving after round {most}, so what was left was balanced"
                self.book.notes += [note] * (note not in self.book.notes)
                return
            pricing.advance(tolerance, imbalance)

    def follow_prices(self) -> None:
        """Post the charges again, if they depend on the price."""
        if self._inputs.ledger.depends_on_price:
            if self._rounds >= _ROUNDS_FOLLOWED and self.book.held_price is None:
                self.book.held_price = self.pricing.price.copy()
            self.post_charges(Trades(self.pricing.anchor, self.pricing.price))

    def fit_levies(self, tolerance: float) -> Rounds:
        """Let prices form roughly a few times, where the levies follow the flows."""
        pricing, patience = self.pricing, min(_ROUNDS_PER_FIT, self.rules.max_rounds // 40)
        book, ledger, horizon = self.book, self._inputs.ledger, self._inputs.horizon
        if not (ledger.depends_on_flows and patience):
            return
        yield from self.converge("price", tolerance, patience)
        if commitment.offers_show_flows(book, ledger.is_concave):
            yield from self.collect_offers("price", "all")
            flows = flows_from_offers(ledger, book, horizon, pricing.price, pricing.scale)
            if flows is not None and len(flows) == len(book.bids):
                pricing.open_at(pricing.price, flows)
            pricing.post()
        for is_last in moving_nearer(ledger, book, lambda: pricing.price):
            self.post_charges(Trades(pricing.anchor, pricing.price))
            if is_last:
                return self.restart(pricing.price, pricing.anchor.copy())
            pricing.forget()
            yield from self.converge("price", tolerance, patience)

    def finish(self, phase: Phase) -> Rounds:
        """Converge and balance. If no agent can take the last gap, tighten the tolerance."""
        tolerance = self.rules.tolerance
        while True:
            yield from self.converge(phase, tolerance)
            yield from self._balance("deliver" if phase == "deliver" else "balance")
            if self._groups and self.book.imbalance() <= BALANCED:
                yield from self._groups.ask_for_bids()
                # A host whose bids do not add up to its sums is not relied on any further.
                if self.book.imbalance() > BALANCED:
                    yield from self.take_back()
            if self.book.imbalance() <= BALANCED:
                return
            tolerance /= 10
            self._due = max(self._due, 2 * self._rounds)  # What was left needs better prices.
            self.pricing.post()

    def collect_offers(self, phase: Phase, scope: str) -> Rounds:
        """One round in which every agent adds an offer to its bid."""
        yield from self.take_back()
        self.quoter.wants_offer = scope
        self.pricing.post()
        yield from self.ask_for_offers(phase, scope)

    def ask_for_offers(self, phase: Phase, scope: str) -> Rounds:
        self.quoter.wants_offer = scope
        yield from self.play(self.quoted, phase, self.pricing.terms)
        self.quoter.wants_offer = ""

    def post_charges(self, latest: Trades, supply: LaterSupply | None = None) -> None:
        """The charges go into every quote from now on. An aggregator is told the later `supply`."""
        inputs, book = self._inputs, self.book
        posted = levies(inputs.ledger, inputs.book, inputs.horizon, latest)
        self.quoter.levies = Levies(posted, *inputs.book.bids.shape)
        if not self._rounds:
            self._given = supply or self._given
            supply = self._given or later_supply(book, inputs.horizon, posted)
            book.branches.supply = supply
            self.quoter.catching_up = catching_up_in(book, inputs.horizon, posted, supply)

    def resume(self, price: Array, anchor: Array, base: Base = "bids") -> None:
        """The bids in the book must be current, as they are after `finish` or `take_back`."""
        self._groups = None
        self.pricing.resume(price, anchor, base)

    def restart(self, price: Array, anchor: Array, base: Base = "bids") -> None:
        self.resume(price, anchor, base)
        self.pricing.post()

    def ask_to_choose(self, agents: Mask, turn: int = -1) -> None:
        """From their next quote on, these agents make their integer choices afresh.

        The rows of a group or under an aggregator know from the `turn` whether they are among them.
        """
        self.book.branches.turn = max(turn, self.book.branches.turn)
        if self._groups:
            self._groups.turn = turn
        self.quoter.commitment[agents] += 1
        self.pricing.forget()
        if agents[self.book.operator]:
            self.pricing.post()

    def infeasible(self, gap: Array) -> NotCleared:
        if self.book.branches.markets and largest(gap[1:]) > 0.5 * largest(gap):
            # What an area lacks is missing in every market above it too.
            worst = np.abs(gap).max(axis=1)
            gap = (
                gap
                * (np.arange(len(gap)) == np.flatnonzero(worst > 0.5 * worst.max())[-1])[:, None]
            )
        return cannot_balance(
            self._inputs.setting, self._inputs.horizon.first, self.book.markets, gap
        )

    def balancing(self) -> Balancing:
        kind = NetworkBalancing if self.book.has_buses else Balancing
        asked = self.quoted
        if self._is_overdue:
            # A strategy may bid otherwise each time that it is asked, so its last bid stands.
            asked = asked & ~np.array([join.wants_position for join in self.book.joins])
            asked[self.book.utilities] = self.quoted[self.book.utilities]
        return kind(self.book, self.pricing, self._own_answer, self.rules.tolerance, asked)

    def _balance(self, phase: Phase) -> Rounds:
        balancing = self.balancing()
        while self.book.imbalance() > BALANCED and balancing.is_promising():
            asked, terms = balancing.requests()
            yield from self.play(asked, phase, terms, share=balancing.share)
            balancing.learn(self._summed)

    @property
    def _is_overdue(self) -> bool:
        return self._rounds >= self._due

    @property
    def _is_ending(self) -> bool:
        """Whether the last rounds are near, in which single bids show who keeps moving."""
        return self.rules.max_rounds - self._rounds <= _LAST_ROUNDS + BALANCE_ROUNDS + 1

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
