"""Sealed-bid double auctions, one for each slot: at a uniform price, or paid as bid."""

from collections.abc import Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass
from typing import ClassVar, NamedTuple

import numpy as np
from msgspec.structs import replace
from pydantic import InstanceOf

from gridbazaar.common.arrays import Array, Mask, read_only
from gridbazaar.common.errors import InputError
from gridbazaar.ledger.accounts import Accounts
from gridbazaar.ledger.charges.base import Charge
from gridbazaar.ledger.meters import Meters
from gridbazaar.market.balancing import BALANCED, rigid
from gridbazaar.market.clearing import Clearing
from gridbazaar.market.groups import Playing, Rounds
from gridbazaar.market.mechanisms.base import Mechanism, Steps
from gridbazaar.market.setting import AgentSpec
from gridbazaar.market.settlement import Cleared, Trades
from gridbazaar.protocols.messages import PAY_AS_BID, Bid, Quote, Terms

# The quote is a bare price, with just enough stiffness for every agent to have one best answer.
_BARE = 1e-6
_IMPACT_STEPS = 16
# As a share of the volume. A smaller part of an order is what is left over from adding up.
_ROUNDING = 1e-12


@dataclass(frozen=True)
class Auctioned:
    """What the orders of a day come to. Tables have a row per agent and a column per slot."""

    power: Array
    price: Array
    """The price at which supply meets demand."""
    sold: Array
    asked: Array
    """The power sold through offers that name a price, and its value per hour at those prices."""
    unfilled: Array
    """The power that was to trade at any price, and found no other side."""


def _by_slot(bids: Mapping[int, Bid], slots: int) -> tuple[Array, list[slice]]:
    """The owner, slot, power and price of every order, and where each slot's orders lie."""
    parts = [np.empty((4, 0))]
    for row, bid in sorted(bids.items()):
        any_price = np.copysign(np.inf, bid.power)
        parts.append(np.array([np.full(slots, row), np.arange(slots), bid.power, any_price]))
        if orders := bid.orders:
            owners = np.full(len(orders.slot), row)
            parts.append(np.array([owners, orders.slot, orders.power, orders.price]))
    table = np.hstack(parts)
    table = table[:, np.argsort(table[1], kind="stable")]
    edges = np.searchsorted(table[1], np.arange(slots + 1))
    return table, list(map(slice, edges[:-1], edges[1:]))


def auction(bids: Mapping[int, Bid], agents: int, guide: Array) -> Auctioned:
    """Match the `bids`, given by row. A slot in which no order names a price keeps the `guide`."""
    slots = len(guide)
    (owner, slot, power, limit), by_slot = _by_slot(bids, slots)
    accepted, price = np.zeros_like(power), guide.copy()
    for each, own in enumerate(by_slot):
        accepted[own], found = match(power[own], limit[own])
        price[each] = guide[each] if found is None else found

    def totals(values: Array) -> Array:
        cells = (owner * slots + slot).astype(np.intp)
        return np.bincount(cells, values, agents * slots).reshape(agents, slots).astype(np.float64)

    named = np.isfinite(limit)
    sold = np.maximum(-accepted, 0) * named
    asked = sold * np.where(named, limit, 0)
    unfilled = (power - accepted) * ~named
    return Auctioned(totals(accepted), price, totals(sold), totals(asked), totals(unfilled))


class DoubleAuction(Mechanism):
    description = "The price at which the orders for each slot meet. Every agent trades at it."
    rule: ClassVar[str] = "uniform"

    def check(self, agents: Sequence[AgentSpec]) -> None:
        for agent in agents:
            if agent.kind == "operator" and agent.devices:
                raise InputError(
                    "an auction trades only energy, at one place and between members, so it takes "
                    "no network, no reserve and no devices of the operator's, such as "
                    f"'{agent.devices[0].name}'"
                )

    def clear(self, day: Clearing) -> Steps:
        rounds, book = day.rounds, day.rounds.book
        rounds.ask_to_choose(np.ones_like(rounds.quoted))
        bids: dict[int, Bid] = {}
        outcome = yield from self._round(day, rounds.quoted, day.price, bids, forecast=False)
        again = _marked(book.agents, [row for row, bid in bids.items() if bid.provisional])
        if again.any():
            outcome = yield from self._round(day, again, outcome.price, bids, forecast=True)
        unsure = [row for row, bid in bids.items() if not bid.firm or outcome.unfilled[row].any()]
        for row in unsure:
            book.may_deviate[row] = True
            book.joins[row] = replace(book.joins[row], may_deviate=True)
        rounds.restart(outcome.price[None].copy(), book.bids.copy())
        price = self._price(day, outcome)
        if book.may_deviate.any() and (cleared := (yield from _balanced(day, bids, price))):
            return cleared
        return (yield from day.deliver(price))

    def _round(
        self, day: Clearing, asked: Mask, guide: Array, bids: dict[int, Bid], *, forecast: bool
    ) -> Playing[Auctioned]:
        """Put the orders of the `asked` into `bids`, and what is accepted into the book."""
        rounds, book = day.rounds, day.rounds.book
        idle = np.clip(0, book.lower, book.upper)
        terms = Terms(guide[None].copy(), idle, _BARE * rounds.pricing.terms.stiffness)
        playing = rounds.play(asked, "price", terms)
        impact = _impact(bids, guide)
        quotes = [
            replace(one, auction=self.rule, forecast=forecast, impact=impact)
            for one in next(playing)
            if isinstance(one, Quote)
        ]
        fees = {quote.agent: quote.price - guide for quote in quotes}
        for bid in (yield quotes):
            assert isinstance(bid, Bid)
            bids[book.index[bid.agent]] = _less(fees[bid.agent], bid)
        outcome = auction(bids, book.agents, guide)
        book.bids[: book.agents] = outcome.power
        rounds.pricing.movement = 0.0
        _close(playing)
        return outcome

    def _price(self, day: Clearing, outcome: Auctioned) -> Array:
        return outcome.price


class AskedPrices(Charge):
    """The difference between what each seller asked and the slot's average price."""

    owed: InstanceOf[dict]  # type: ignore[type-arg]
    """By agent. The mechanism fills it in as it clears each day."""

    def bill(self, meters: Meters, accounts: Accounts) -> None:
        if self.owed:
            accounts.add("as_bid", np.array([self.owed.get(name, 0.0) for name in meters.names]))


class PayAsBid(DoubleAuction):
    description = (
        "The average price of the offers accepted in each slot, which buyers pay. Each seller "
        "gets the price that it asked."
    )
    rule = PAY_AS_BID

    def __init__(self) -> None:
        self._asked = AskedPrices(owed={})

    def charges(self) -> Sequence[Charge]:
        return (self._asked,)

    def _price(self, day: Clearing, outcome: Auctioned) -> Array:
        sold, horizon = outcome.sold.sum(axis=0), day.horizon
        average = np.divide(outcome.asked.sum(axis=0), sold, outcome.price.copy(), where=sold > 0)
        excess = (outcome.sold * average - outcome.asked)[:, : horizon.settled]
        owed = horizon.hours * excess.sum(axis=1)
        self._asked.owed.update(zip(day.rounds.book.index, owed.tolist(), strict=True))
        return np.asarray(average)


def _balanced(day: Clearing, bids: Mapping[int, Bid], price: Array) -> Playing[Cleared | None]:
    """Learn what the unsure deliver, and match the others' orders again around that.

    If those orders cannot make up the difference, the book is left as it was traded.
    """
    rounds, book = day.rounds, day.rounds.book
    traded, slack = Trades(book.bids.copy(), price[None]), BALANCED * book.peak()
    terms = Terms(
        rounds.pricing.price,
        traded.amounts,
        rigid(rounds.pricing.weight, book.peak(), rounds.pricing.scale),
    )
    playing = rounds.play(book.may_deviate, "deliver", terms)
    book.record_all((yield next(playing)))
    cleared: Cleared | None = Cleared(traded, traded)
    if np.abs(book.bids - traded.amounts).sum(axis=0).max() > slack:
        standing = dict(bids)
        for row in np.flatnonzero(book.may_deviate).tolist():
            standing[row] = Bid(run="", day=0, round=0, agent="", power=book.bids[row].copy())
        outcome = auction(standing, book.agents, rounds.pricing.price[0])
        book.bids[: book.agents] = outcome.power + outcome.unfilled
        met = np.abs(outcome.unfilled).sum(axis=0).max() <= slack
        cleared = Cleared(traded, Trades(book.bids.copy(), outcome.price[None])) if met else None
    _close(playing)
    book.bids[:] = (cleared.delivered if cleared else traded).amounts
    return cleared


def _close(playing: Rounds) -> None:
    """End a round only once its orders are matched, so that the log has the matched imbalance."""
    with suppress(StopIteration):
        playing.send([])


def _less(fee: Array, bid: Bid) -> Bid:
    """A charge can shift an agent's own price from the market's, and its orders name its own."""
    if not (bid.orders and fee.any()):
        return bid
    price = bid.orders.price - fee[bid.orders.slot.astype(np.intp)]
    return replace(bid, orders=replace(bid.orders, price=price))


def _impact(bids: Mapping[int, Bid], price: Array) -> tuple[Array, ...]:
    """Stores that all planned for one price would all move at once, and so undo it."""
    if not (storage := sum(bid.storage for bid in bids.values())):
        return ()
    demands = storage * (2 * np.arange(_IMPACT_STEPS) + 1 - _IMPACT_STEPS) / _IMPACT_STEPS
    (_, _, power, limit), slots = _by_slot(bids, len(price))
    impact = np.zeros((_IMPACT_STEPS, len(price)))
    for slot, own in enumerate(slots):
        if (prices := prices_with(power[own], limit[own], demands)) is not None:
            impact[:, slot] = prices - price[slot]
    return tuple(read_only(impact))


def _marked(agents: int, rows: Sequence[int]) -> Mask:
    return np.isin(np.arange(agents), rows)


class Match(NamedTuple):
    accepted: Array
    """The part of each order's power that trades."""
    price: float | None
    """None if no order names a price."""


def match(power: Array, price: Array) -> Match:
    """The trade with the greatest welfare, and among those the one with the greatest volume.

    An order at any price has an infinite one. Orders at the same price are filled in proportion to
    their size, so neither their sequence nor their owners' names matter.
    """
    buying, selling = power > 0, power < 0
    bids, offers = _Side(power[buying], -price[buying]), _Side(-power[selling], price[selling])
    # At each offer's price, the lesser of what is on sale and what is wanted could trade.
    volume = float(np.minimum(offers.ends, bids.up_to(-offers.levels)).max(initial=0))
    bought, sold = bids.filled(volume), offers.filled(volume)
    accepted = np.zeros_like(power)
    accepted[buying] = power[buying] * bought[bids.level_of]
    accepted[selling] = power[selling] * sold[offers.level_of]
    # Between these two, nobody wishes that it had traded more or less.
    floors = np.concatenate([offers.levels[sold > 0], -bids.levels[bought < 1]])
    ceilings = np.concatenate([-bids.levels[bought > 0], offers.levels[sold < 1]])
    named = price[np.isfinite(price) & (power != 0)]
    if not len(named):
        return Match(accepted, None)
    ends = floors.max(initial=-np.inf), ceilings.min(initial=np.inf)
    return Match(accepted, float(np.clip(ends, named.min(), named.max()).mean()))


def prices_with(power: Array, price: Array, demands: Array) -> Array | None:
    """The price that each further demand would lead to. None if no order names a price.

    Beyond what the orders can meet, it moves on by the size of the largest price.
    """
    named = np.isfinite(price) & (power != 0)
    if not named.any():
        return None
    rank = np.argsort(-price[named])
    limits, sizes = price[named][rank], np.abs(power[named][rank])
    least = power[~named].sum() + np.minimum(power[named], 0).sum()
    reach = np.abs(limits).max()
    ladder = np.concatenate([[limits[0] + reach], limits, [limits[-1] - reach]])
    return ladder[np.searchsorted(least + np.append(0.0, np.cumsum(sizes)), -demands, "right")]


class _Side:
    """The bids or the offers, grouped by price, with the most competitive first."""

    def __init__(self, amounts: Array, rank: Array) -> None:
        self.levels, self.level_of = np.unique(rank, return_inverse=True)
        self._sizes = np.bincount(self.level_of, amounts, len(self.levels))
        self.ends = np.cumsum(self._sizes)

    def up_to(self, rank: Array) -> Array:
        return np.append(0.0, self.ends)[np.searchsorted(self.levels, rank, side="right")]

    def filled(self, volume: float) -> Array:
        """The share of each level that `volume` takes."""
        left, slack = volume - (self.ends - self._sizes), _ROUNDING * volume
        share = np.where(left > slack, left / self._sizes, 0.0)
        return np.where((volume > 0) & (self.ends <= volume + slack), 1.0, share)
