"""Charges in quotes and in bills. Every item is a transfer between agents, so bills sum to zero."""

from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from gridbazaar.common.arrays import Array, read_only
from gridbazaar.common.errors import located
from gridbazaar.common.plugins import as_input_error, is_built_in
from gridbazaar.ledger.charges.base import Accounts, Charge, Meters, Posted
from gridbazaar.ledger.charges.levy import Levy
from gridbazaar.ledger.charges.sharing import Sharing
from gridbazaar.ledger.charges.tariffs import OwnTariffs
from gridbazaar.market.bid_table import BidTable
from gridbazaar.market.choices.uplift import uplift
from gridbazaar.market.energy_price import charges_in_price
from gridbazaar.protocols.messages import ENERGY, Bill
from gridbazaar.time.horizon import Horizon


@dataclass(frozen=True)
class Trades:
    """What was traded in a row of the book, and the price in a row per market."""

    amounts: Array
    price: Array


class Cleared(NamedTuple):
    traded: Trades
    delivered: Trades
    """The same object as `traded` when everyone delivered as they bid."""


class Settlement:
    """Settles one day after another, and carries what the charges remember between them."""

    def __init__(self, charges: Sequence[Charge], sharing: Sharing | None = None) -> None:
        first = [sharing, OwnTariffs()] if sharing else [OwnTariffs()]
        self.charges = sorted([*first, *charges], key=lambda charge: charge.is_tax)
        """In the order in which they are billed."""
        self._sharing = sharing
        self._has_terms = bool(sharing) or any(charge.name for charge in charges)
        self._carried: dict[str, dict[str, float]] = {}
        self.depends_on_price = any(charge.depends_on_price for charge in charges)
        """Whether the last levies must be worked out again when the prices move."""

    def levies(self, book: BidTable, horizon: Horizon, latest: Trades) -> Posted:
        """What goes into the quotes, given the latest prices and amounts."""
        return self.levies_at(self._meters(book, horizon, Cleared(latest, latest)))

    def levies_at(self, meters: Meters) -> Posted:
        self.depends_on_price = any(charge.follows_price(meters) for charge in self.charges)
        by_charge: dict[str, Posted] = {}
        every: list[Posted] = []
        for charge in self.charges:
            with _naming(charge):
                every.append(charge.during(meters.horizon).post_on_top(meters, by_charge))
            by_charge[charge.name] = every[-1]
        if meters.supplier is not None and (levy := self._on_community(meters)):
            every.append({meters.supplier: levy.mirrored()})
        posted: Posted = {}
        for agent, levy in (pair for levies in every for pair in levies.items()):
            posted[agent] = posted[agent].plus(levy).merged() if agent in posted else levy
        return posted

    def at_energy_prices(self, book: BidTable, horizon: Horizon, cleared: Cleared) -> Cleared:
        """The trades at prices that leave out the charges on the community's net import."""
        meters = self._meters(book, horizon, cleared)
        if (row := meters.supplier) is None or not (levy := self._on_community(meters)):
            return cleared
        tariff = book.joins[row].tariff
        is_energy = np.array([market.partition("@")[0] == ENERGY for market in book.markets])

        def plain(trades: Trades) -> Trades:
            assert tariff is not None
            inside = charges_in_price(
                levy, tariff, trades.price[book.market[row]], -trades.amounts[row]
            )
            return Trades(trades.amounts, trades.price - is_energy[:, None] * inside)

        traded = plain(cleared.traded)
        as_bid = cleared.delivered is cleared.traded
        return Cleared(traded, traded if as_bid else plain(cleared.delivered))

    def _on_community(self, meters: Meters) -> Levy | None:
        total = Levy()
        for charge in () if meters.alone else self.charges:
            with _naming(charge):
                total = total.plus(charge.during(meters.horizon).community_levy(meters))
        is_due = total.peaks or any(step.rate.any() for step in total.surcharges)
        return total.merged() if is_due else None

    def settle(self, book: BidTable, horizon: Horizon, cleared: Cleared) -> Accounts:
        accounts, count = Accounts(), book.agents
        energy = cleared.traded.amounts[:, : horizon.settled] * horizon.hours
        price = cleared.traded.price[book.market, : horizon.settled]
        accounts.add("bought", (np.maximum(energy, 0) * price)[:count].sum(axis=1))
        accounts.add("sold", (np.minimum(energy, 0) * price)[:count].sum(axis=1))
        for agent, rows in book.extra_rows.items():
            for product, row in rows.items():
                # What the operator's lines buy and sell at the buses is its rent, added below.
                if "@" not in product:
                    accounts.items.setdefault(product, np.zeros(count))[agent] += (
                        energy[row] @ price[row]
                    )
        meters = self._meters(book, horizon.without_lookahead(), cleared)
        if meters.balancing_price is not None:
            change = (meters.power - meters.traded) * horizon.hours
            value = (change * meters.balancing_price).sum(axis=1)
            accounts.add("balancing", value * ~book.may_deviate)
            accounts.add("imbalance", value * book.may_deviate)
        if book.outputs:
            traded = cleared.traded
            accounts.add("uplift", uplift(book, horizon, traded.amounts, traded.price))
        self.add_charges(meters, accounts)
        accounts.tariffs = self._tariffs(meters)
        accounts.add("rent", -accounts.paid.sum() * (np.arange(count) == book.operator))
        self.restore(list(book.index), accounts)
        return accounts

    def add_charges(self, meters: Meters, accounts: Accounts) -> Meters:
        """Bill every charge, and return the meters as the charges saw them."""
        if self._sharing and not meters.alone:
            meters = replace(meters, split=self._sharing.during(meters.horizon).split)
        for charge in self.charges:
            with _naming(charge):
                charge.during(meters.horizon).bill(meters, accounts)
        return meters

    def _tariffs(self, meters: Meters) -> dict[str, dict[str, Array]]:
        """Empty if the scenario has no charges, no sharing and no tariffs."""
        if not (self._has_terms or OwnTariffs().payers(meters).any()):
            return {}
        slots = slice(meters.horizon.slots)
        return {
            join.agent: {"buy": join.tariff.buy[slots], "sell": join.tariff.sell[slots]}
            for join in meters.joins
            if join.tariff
        }

    def restore(self, agents: Sequence[str], accounts: Accounts) -> None:
        """Carry on from the accounts of a settled day."""
        for key, values in accounts.closing().items():
            self._carried.setdefault(key, {}).update(zip(agents, values.tolist(), strict=True))

    def _meters(self, book: BidTable, horizon: Horizon, cleared: Cleared) -> Meters:
        (traded, delivered), count, slots = cleared, book.agents, slice(horizon.slots)
        market = book.market[:count]
        return Meters(
            horizon,
            book.members,
            book.joins,
            power=read_only(delivered.amounts[:count, slots]),
            traded=read_only(traded.amounts[:count, slots]),
            market_price=read_only(traded.price[:, slots]),
            market=market,
            balancing_price=None if delivered is traded else delivered.price[market, slots],
            carried=self._carried,
            complete=False,
        )


@contextmanager
def _naming(charge: Charge) -> Iterator[None]:
    """A failure in a plug-in is reported with its file and line."""
    if is_built_in(type(charge)):
        yield
        return
    with located(f"charge '{charge.name}'"), as_input_error():
        yield


def make_bills(
    run: str,
    day: int,
    last_round: int,
    book: BidTable,
    cleared: Cleared,
    money: Accounts,
) -> list[Bill]:
    traded, delivered = cleared
    items = {item: amounts.tolist() for item, amounts in money.items.items()}
    return [
        Bill(
            run=run,
            day=day,
            round=last_round,
            agent=member.name,
            power=delivered.amounts[agent],
            price=traded.price[book.market[agent]],
            paid=paid,
            items={item: amounts[agent] for item, amounts in items.items() if amounts[agent]},
            extras={
                product: delivered.amounts[row]
                for product, row in book.extra_rows.get(agent, {}).items()
            }
            or None,
            award=book.awards.get(agent),
        )
        for agent, (member, paid) in enumerate(zip(book.members, money.paid.tolist(), strict=True))
    ]
