"""Sealed-bid double auctions, one for each slot: at a uniform price, or paid as bid."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import ClassVar

import numpy as np
from msgspec.structs import replace
from pydantic import InstanceOf

from gridbazaar.common.arrays import Array, Mask, read_only
from gridbazaar.common.errors import InputError
from gridbazaar.ledger.accounts import Accounts
from gridbazaar.ledger.charges.base import Charge
from gridbazaar.ledger.meters import Meters
from gridbazaar.market.clearing import Clearing
from gridbazaar.market.groups import Playing
from gridbazaar.market.matching import match, prices_with
from gridbazaar.market.mechanisms.base import Mechanism, Steps
from gridbazaar.market.setting import AgentSpec
from gridbazaar.protocols.messages import PAY_AS_BID, Bid, Orders, Terms

# The quote is a bare price, with just enough stiffness for every agent to have one best answer.
_BARE = 1e-6
_IMPACT_STEPS = 16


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
    left: Array
    """The owner, slot, power and price of orders for the rest of each order, and to undo it."""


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
    left = np.hstack([[owner, slot, part * named, limit] for part in (power - accepted, -accepted)])
    left = left[:, left[2] != 0]
    return Auctioned(totals(accepted), price, totals(sold), totals(asked), totals(unfilled), left)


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
        owner, *left = outcome.left
        standing = {
            row: Orders(*(part[owner == row] for part in left))
            for row in bids
            if not book.may_deviate[row]
        }
        return (yield from day.deliver(self._price(day, outcome), standing=standing))

    def _round(
        self, day: Clearing, asked: Mask, guide: Array, bids: dict[int, Bid], *, forecast: bool
    ) -> Playing[Auctioned]:
        """Put the orders of the `asked` into `bids`, and what is accepted into the book."""
        rounds, book = day.rounds, day.rounds.book
        idle = np.clip(0, book.lower, book.upper)
        terms = Terms(guide[None].copy(), idle, _BARE * rounds.pricing.terms.stiffness)
        fields = {"auction": self.rule, "forecast": forecast, "impact": _impact(bids, guide)}
        quoter, usual = rounds.quoter, rounds.quoter.further
        quoter.further = {row: usual.get(row, {}) | fields for row in range(book.agents)}
        rounds.pricing.movement = 0.0
        for bid in (yield from rounds.play(asked, "price", terms)):
            assert isinstance(bid, Bid)
            row = book.index[bid.agent]
            bids[row] = _less(quoter.levies[row].shift, bid)
        outcome, quoter.further = auction(bids, book.agents, guide), usual
        book.bids[: book.agents] = outcome.power
        rounds.restate_imbalance()
        return outcome

    def _price(self, day: Clearing, outcome: Auctioned) -> Array:
        return outcome.price


class AskedPrices(Charge):
    """The difference between what each seller asked and the slot's average price."""

    owed: InstanceOf[dict]  # type: ignore[type-arg]
    """By agent. The mechanism fills it in as it clears each day."""

    def bill(self, meters: Meters, accounts: Accounts) -> None:
        if self.owed and not meters.horizon.begun:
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
        if not horizon.begun:  # A later clearing trades the differences at the average price.
            excess = (outcome.sold * average - outcome.asked)[:, : horizon.traded]
            owed = horizon.hours * excess.sum(axis=1)
            self._asked.owed.update(zip(day.rounds.book.index, owed.tolist(), strict=True))
        return np.asarray(average)


def _less(fee: Array | None, bid: Bid) -> Bid:
    """A charge can shift an agent's own price from the market's, and its orders name its own."""
    if not bid.orders or fee is None:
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
