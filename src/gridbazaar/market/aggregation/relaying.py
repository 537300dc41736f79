"""An aggregator's side of a clearing. It follows its parent's steps, and answers with sums."""

from typing import Any

import numpy as np
from msgspec.structs import replace

from gridbazaar.common.arrays import Array, Mask, largest
from gridbazaar.common.errors import GridbazaarError
from gridbazaar.devices.dynamics import spare_share
from gridbazaar.market.aggregation.calls import AreaDeliveries
from gridbazaar.market.aggregation.choosing import AreaChoices
from gridbazaar.market.balancing import Balancing
from gridbazaar.market.clearing import back_to_positions
from gridbazaar.market.groups import Playing, Rounds
from gridbazaar.market.outcome import Round
from gridbazaar.market.outlook import demands_in
from gridbazaar.market.rounds import ClearingInputs, RoundRunner
from gridbazaar.market.settlement import Cleared, Trades
from gridbazaar.protocols.messages import (
    ENERGY,
    AreaTerms,
    Bid,
    Bill,
    Join,
    Message,
    Quote,
    Range,
    Relay,
    addressed,
)
from gridbazaar.protocols.offers import Band

_FLAGS = ("lumpy", "needs_award", "may_deviate", "may_overrun", "estimated")
"""What an aggregator says in its Join if any of its members does."""


class Relaying:
    """In its own book the aggregator is the operator, whose row stays at 0 until the bill."""

    def __init__(self, inputs: ClearingInputs, log: list[Round], limits: Range) -> None:
        """`limits` are those of its connection, on what it imports."""
        self._inputs, self._log, self._limits, self.book = inputs, log, limits, inputs.book
        self._start_afresh()

    @property
    def price(self) -> Array:
        """The latest price of its own members."""
        return np.asarray(self._rounds.pricing.price[0])

    def _start_afresh(self) -> None:
        self.book.branch_out()
        self.book.awards, self.book.outputs = {}, {}
        self._rounds, self._number = RoundRunner(self._inputs, self._log), 0
        self._choices = AreaChoices(self._rounds, self._inputs.horizon, self._limits)
        self._movable: Mask | None = None
        self._balancing: Balancing | None = None
        self._deliveries: AreaDeliveries | None = None
        self._stored_worth = 0.0

    def join(self, invitation: Message) -> Join:
        book, pricing, limits = self.book, self._rounds.pricing, self._limits
        joins, tree = (
            [j for row, j in enumerate(book.joins) if row != book.operator],
            book.branches.tree,
        )
        ranges = [
            np.clip(r.sum(axis=0), limits.lower, limits.upper) for r in (book.lower, book.upper)
        ]
        asks = [join.ask for join in joins if join.ask is not None]
        unknown = np.array([not join.responds for join in book.joins]) & (book.kinds != "household")
        firm, flexible = demands_in(book)
        flags: dict[str, Any] = {
            flag: any(getattr(join, flag) for join in joins) for flag in _FLAGS
        }
        return Join(
            **addressed(invitation),
            ranges={ENERGY: Range(*ranges) if np.isfinite(book.sizes).all() else None},
            ask=np.min(asks, axis=0) if asks else None,
            responds=not (unknown & self._rounds.quoted).any(),
            **flags,
            area=AreaTerms(
                parents=tuple(tree.parents[1:]),
                lower=np.append(limits.lower, tree.lower[1:]),
                upper=np.append(limits.upper, tree.upper[1:]),
                weight=pricing.market_weight.ravel(),
                start=pricing.total(pricing.base("start"), "start").ravel(),
                size=book.demand,
                firm=firm,
                flexible=flexible,
            ),
        )

    def bid(self, quote: Quote) -> Playing[Bid]:
        relay = quote.relay
        assert relay
        if relay.number == 0 < self._number:
            self._start_afresh()
        if relay.number != self._number:
            raise GridbazaarError("it has missed a quote")
        self._number += 1
        self._follow(quote, relay)
        if quote.commitment >= 0:
            yield from self._choices.commit(quote, relay)
            yield from self._look_ahead(quote, relay)
        rounds, book, further = self._rounds, self.book, np.zeros(0)
        fields: dict[str, Any] = {}
        if relay.measured:
            yield from self._measure(quote)
            further = rounds.pricing.totals
        elif relay.share:
            self._balancing = self._balancing or rounds.balancing()
            asked, terms = self._balancing.following(relay.share)
            yield from rounds.play(asked, quote.phase, terms, share=relay.share)
            self._balancing.learn()
            further = self._balancing.room().ravel()
        elif quote.call:
            fields = yield from self._delivering().answer(quote.call)
        elif quote.wants_offer:
            fields = {"offer": (yield from self._choices.offer(quote.phase))}
        elif relay.steering is not None:
            yield from self._choices.steer(relay.steering.reshape(relay.markets, -1), relay.steered)
        sums = book.demand_by_market()
        totals = np.concatenate([sums.ravel(), book.bought(), further])
        return Bid(**addressed(quote), power=sums.sum(axis=0), totals=totals, **fields)

    def cleared(self, bill: Bill) -> Cleared | None:
        """The members' trades. None if the parent has billed another power than they add up to."""
        book, price = self.book, self._rounds.pricing.price
        cleared = Cleared(traded := Trades(book.bids.copy(), price), traded)
        if self._deliveries:
            cleared = self._deliveries.outcome(bill.area.balancing if bill.area else None)
        for amounts in (cleared.traded.amounts, cleared.delivered.amounts):
            amounts[book.operator] -= amounts.sum(axis=0)
        missed = largest(cleared.delivered.amounts[book.operator] + bill.power)
        return cleared if self._number and missed <= 1e-5 * book.peak() else None

    def _follow(self, quote: Quote, relay: Relay) -> None:
        rounds, pricing, book = self._rounds, self._rounds.pricing, self.book
        if relay.remember:
            pricing.remember()
        if quote.commitment < 0 and not relay.number:
            back_to_positions(rounds, self._inputs)
        if relay.restart:
            pricing.restart_as(relay.restart)
        for step in relay.steps:
            pricing.follow(step)
        rounds.quoter.outlook = quote.outlook
        if not relay.number:
            if supply := relay.supply:
                firm, flexible = demands_in(book)
                spare = min(supply.spare, spare_share(self._limits.upper - firm, flexible))
                supply = replace(supply, spare=spare)
            rounds.post_charges(Trades(pricing.anchor, pricing.price), supply)

    def _look_ahead(self, quote: Quote, relay: Relay) -> Rounds:
        """Behind a connection that may run short, stored energy is worth more than elsewhere."""
        rounds, book, most = self._rounds, self.book, self._limits.upper
        if not (outlook := quote.outlook):
            return
        if not relay.number and np.maximum(book.upper, 0).sum() > most.sum():
            from gridbazaar.market.water_value import outlook_from_offers

            yield from rounds.ask_for_offers("price", "large")
            price = relay.supply.price if relay.supply else outlook.typical + 0 * most
            book.offers[book.operator] = (Band(lower=-most, upper=0 * most, price=-price),)
            own = outlook_from_offers(book, self._inputs.horizon.expecting(outlook))
            book.offers.clear()
            self._stored_worth = own.typical if own and own.typical > price.max() else 0.0
        rounds.quoter.outlook = outlook._replace(typical=max(outlook.typical, self._stored_worth))

    def _measure(self, quote: Quote) -> Rounds:
        rounds, self._balancing = self._rounds, None
        if quote.phase == "deliver":
            self._delivering().prepare_rounds(quote.call)
        rounds.follow_prices()
        is_pricing = quote.phase == "price"
        asked = self._movable if is_pricing and self._movable is not None else rounds.quoted
        yield from rounds.play(asked, quote.phase, rounds.pricing.terms, measured=True)
        if self._movable is None:
            self._movable = rounds.quoted & ~self.book.immovable()

    def _delivering(self) -> AreaDeliveries:
        if not self._deliveries:
            traded = Trades(self.book.bids.copy(), self._rounds.pricing.price)
            self._deliveries = AreaDeliveries(
                self._rounds, self._inputs.horizon, traded, self._limits
            )
        return self._deliveries
