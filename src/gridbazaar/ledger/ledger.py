"""The one place where money is worked out: for a run, its baselines and meter readings.

Every item is a transfer between agents, so the bills sum to zero.
"""

from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, replace
from functools import reduce
from typing import TypeAlias

import numpy as np

from gridbazaar.common.arrays import Array, Indices
from gridbazaar.common.errors import located
from gridbazaar.common.plugins import as_input_error, is_built_in
from gridbazaar.ledger.accounts import SIDES, Accounts, BillLine, Item, label_of
from gridbazaar.ledger.charges.base import Charge, Levy, Posted, Rate, combined
from gridbazaar.ledger.charges.sharing import Sharing
from gridbazaar.ledger.charges.tariffs import OwnTariffs
from gridbazaar.ledger.meters import Meters
from gridbazaar.ledger.rates import RateTable

Carried: TypeAlias = dict[str, dict[str, float]]
"""What the charges remember, by a key and then by agent."""


@dataclass(frozen=True)
class Positions:
    """What has been traded for the slots that are still open. Journals store it.

    Arrays have a column per slot, and a row for each product of each agent, with energy first.
    """

    rows: list[tuple[str, str]]
    """Each row's agent and product."""
    first: Array
    price: Array
    """The power and the price of the first trade."""
    latest: Array
    paid: Array
    """Per hour, what the later trades cost: for changes of imports, and of exports."""

    def at(self, slots: slice) -> "Positions":
        arrays = self.first, self.price, self.latest, self.paid
        return Positions(self.rows, *(array[..., slots] for array in arrays))

    def of(self, rows: list[tuple[str, str]], slots: int) -> Array:
        """The latest position of these rows, which is 0 for a new row and after the open slots."""
        latest, places = np.zeros((len(rows), slots)), self._places(rows)
        latest[:, : self.latest.shape[1]] = self.latest[places] * (places >= 0)[:, None]
        return latest

    def _places(self, rows: list[tuple[str, str]]) -> Indices:
        known = {row: place for place, row in enumerate(self.rows)}
        return np.array([known.get(row, -1) for row in rows])

    def moved_to(self, rows: list[tuple[str, str]], power: Array, price: Array) -> "Positions":
        """After one more trade. The operator takes over the position of an agent that is absent."""
        places = self._places(rows)
        first, first_price, before, paid = (
            array[..., places, :] * (places >= 0)[:, None]
            for array in (self.first, self.price, self.latest, self.paid)
        )
        return Positions(rows, first, first_price, power, paid + _change(before, power) * price)


class Ledger:
    """Trades make positions, and closing slots turns them into accounts."""

    def __init__(
        self,
        charges: Sequence[Charge],
        sharing: Sharing | None = None,
        carried: Carried | None = None,
    ) -> None:
        """It goes on from `carried`, which it keeps up to date."""
        first = [sharing, OwnTariffs()] if sharing else [OwnTariffs()]
        self._charges = sorted([*first, *charges], key=lambda charge: charge.is_tax)
        self._sharing = sharing
        self._has_terms = bool(sharing) or any(charge.name for charge in charges)
        self._carried = {} if carried is None else carried
        self.positions: Positions | None = None
        self.depends_on_price = any(charge.depends_on_price for charge in charges)
        """Whether the last levies must be worked out again when the prices move."""
        self.depends_on_flows = False
        """Whether they hold only near the flows of `Meters.near`."""
        self.is_concave = False
        """Whether the rates are such that poor flows can be far from the best ones."""

    def levies(self, meters: Meters) -> Posted:
        """What goes into the quotes, given the latest prices and amounts."""
        meters = self.prepared(meters)
        table = self.rates(meters)
        self.depends_on_flows = bool(table and table.follows_flows)
        self.is_concave = bool(table and table.is_concave)
        self.depends_on_price = bool(table and table.follows_price) or any(
            charge.follows_price(meters) for charge in self._charges
        )
        every = [table.levies()] if table else []
        if community := self.community_levy(meters, table):
            every.append(_on_supplier(meters, community))
            price = meters.market_price - charges_in(meters, meters.market_price, community)
            meters = replace(meters, market_price=price)
        return reduce(combined, [*every, self._posted(meters)], {})

    def without_rates(self, meters: Meters) -> Posted:
        """The levies apart from the rates on energy, of meters that are `prepared`."""
        community, posted = self.community_levy(meters, None), self._posted(meters)
        return combined(posted, _on_supplier(meters, community)) if community else posted

    def _posted(self, meters: Meters) -> Posted:
        """Those of single agents."""
        by_charge: dict[str, Posted] = {}
        every: list[Posted] = []
        for charge in self._charges:
            with _naming(charge):
                every.append(charge.during(meters.horizon).post_on_top(meters, by_charge))
            by_charge[charge.name] = every[-1]
        return reduce(combined, every, {})

    def rates(self, meters: Meters) -> RateTable | None:
        """Of meters that are `prepared`. None if no charge has a rate on energy."""
        key = self._sharing.during(meters.horizon) if self._sharing and meters.split else None
        prices = key.taxable_rates(meters) if key and self._charges[-1].is_tax else []
        weights = key.fixed_shares(meters) if key else None
        rates: list[Rate] = []
        for charge in self._charges:
            rates += charge.during(meters.horizon).rates_on_top(meters, [*prices, *rates])
        return RateTable(rates, meters, weights) if rates or weights is not None else None

    def community_levy(self, meters: Meters, table: RateTable | None) -> Levy | None:
        """What the charges and the `table` add to the cost of the community's net import."""
        if meters.alone or meters.supplier is None:
            return None
        total = table.community_levy() if table else Levy()
        taxes = [charge for charge in self._charges if charge.is_tax]
        for charge in self._charges:
            with _naming(charge):
                levy = charge.during(meters.horizon).community_levy(meters)
            if levy.peaks or levy.surcharges:
                due = (tax.tax([BillLine(charge.name, "", np.ones(1))]) for tax in taxes)
                total = total.plus(levy.times(1 + sum(np.sum(base) * rate for base, rate in due)))
        is_due = total.peaks or any(step.rate.any() for step in total.surcharges)
        return total.merged() if is_due else None

    def trade(self, rows: list[tuple[str, str]], power: Array, price: Array) -> None:
        """Make `power` the position in the open slots. The difference is traded at `price`."""
        if self.positions:
            self.positions = self.positions.moved_to(rows, power, price)
        else:
            nothing = np.broadcast_to(0.0, (2, *power.shape))
            self.positions = Positions(rows, power, price, power, nothing)

    def close(
        self,
        meters: Meters,
        fixed: Mapping[Item, Array] | None = None,
        prices: tuple[Array, Array] | None = None,
        passed: Mapping[str, Array] | None = None,
    ) -> Accounts:
        """Bill the slots of `meters` for good. `fixed` are items that no meter bears on.

        Slots that were not traded are billed as metered, at the `prices` for buying and selling
        or else at the market's. `passed` has, by charge, what aggregators have collected.
        """
        meters, slots = self.prepared(meters), meters.horizon.slots
        accounts = Accounts(months={str(m): s.stop - s.start for m, s in meters.months.items()})
        if held := self.positions:
            self.positions = held.at(slice(slots, None)) if held.first.shape[1] > slots else None
            lines = _traded_lines(meters, held.at(slice(slots)))
        else:
            price = meters.market_price[0] if len(meters.market_price) == 1 else meters.price
            lines = _energy_lines(meters, meters.energy, *(prices or (price, price)))
        for line in lines:
            accounts.enter(line)
        for item, amounts in (fixed or {}).items():
            accounts.enter(accounts.spread(item, amounts))
        for charge in self._charges:
            with _naming(charge):
                charge.during(meters.horizon).bill(meters, accounts)
            if passed and charge.name in passed:
                accounts.add(charge.name, passed[charge.name], charge.collector(meters))
        accounts.add("rent", -accounts.paid.sum() * (meters.kinds == "operator"))
        if self._has_terms or OwnTariffs().payers(meters).any():
            accounts.tariffs = {
                join.agent: {"buy": join.tariff.buy[:slots], "sell": join.tariff.sell[:slots]}
                for join in meters.joins
                if join.tariff
            }
        self.restore(meters.names, accounts)
        return accounts

    def restore(self, agents: Sequence[str], accounts: Accounts) -> None:
        """Carry on from the accounts of slots that are closed."""
        for key, values in accounts.closing().items():
            self._carried.setdefault(key, {}).update(zip(agents, values.tolist(), strict=True))

    def prepared(self, meters: Meters) -> Meters:
        """The meters as the charges see them, with the key and with what was carried."""
        if meters.carried is self._carried:
            return meters
        if meters.alone or not self._sharing:
            return replace(meters, carried=self._carried, split=None)
        key = self._sharing.during(meters.horizon)
        return replace(meters, carried=self._carried, split=key.split, keyed=key.payers(meters))


def _on_supplier(meters: Meters, community: Levy) -> Posted:
    """The supplier's meter mirrors the community's."""
    assert meters.supplier is not None
    return {meters.supplier: community.mirrored()}


def charges_in(meters: Meters, price: Array, levy: Levy) -> Array:
    """The part of the price of energy that is due to the community's `levy`."""
    row = meters.supplier
    assert row is not None
    utility = meters.joins[row].tariff
    assert utility
    listed = utility.buy + utility.slope * np.maximum(-meters.power[row], 0)
    above = np.maximum(price[meters.market[row]] - listed, 0)
    found = np.minimum(above, sum((step.rate for step in levy.surcharges), 0.0))
    for peak in levy.peaks:
        # A peak's rate is spread over its slots. Any more is the scarcity of a full connection.
        rest = (above - found) * peak.counted
        found += rest * min(1.0, peak.rate / (rest.sum() or 1.0))
    return np.asarray(found)


def _energy_lines(
    meters: Meters, energy: Sequence[Array], buy: Array, sell: Array
) -> Iterator[BillLine]:
    yield meters.line("bought", "Energy bought", energy[0], buy)
    yield meters.line("sold", "Energy sold", energy[1], -sell)


def _traded_lines(meters: Meters, held: Positions) -> Iterator[BillLine]:
    """The first trade, the other products, the later trades, and what delivery changed."""
    hours, count = meters.horizon.hours, len(meters.members)
    first, price = hours * held.first[:count], held.price[:count]
    yield from _energy_lines(meters, (np.maximum(first, 0), np.maximum(-first, 0)), price, price)
    for row, (agent, product) in enumerate(held.rows[count:], count):
        # What the operator's lines buy and sell at the buses is its rent.
        if "@" not in product:
            paid = held.first[row] * held.price[row] + held.paid[:, row].sum(axis=0)
            by_month = [hours * paid[span].sum() for span in meters.months.values()]
            is_own = np.arange(count) == meters.names.index(agent)
            yield BillLine(product, label_of(product), np.outer(by_month, is_own))
    if meters.horizon.begun:
        change = _change(held.first[:count], held.latest[:count])
        yield from _later_lines(meters, "intraday", change, held.paid[:, :count])
    if meters.balancing_price is not None:
        for item, change in (
            ("balancing", _change(meters.uncalled, meters.power)),
            ("imbalance", _change(meters.traded, meters.uncalled)),
        ):
            yield from _later_lines(meters, item, change, change * meters.balancing_price)


def _later_lines(meters: Meters, item: str, change: Array, paid: Array) -> Iterator[BillLine]:
    """A line for the imports and one for the exports, as a tax may fall on only the first."""
    hours = meters.horizon.full(meters.horizon.hours)
    for side, (taxed_as, sign) in enumerate(zip(SIDES, (1, -1), strict=True)):
        line = meters.line(item, Item(item, taxed_as).text, paid[side], hours)
        energy = meters.line(item, "", change[side], sign * hours).amount
        yield replace(line, quantity=energy, taxed_as=taxed_as)


def _change(before: Array, after: Array) -> Array:
    """The change in net power, as its part above zero and its part below."""
    imports = np.maximum(after, 0) - np.maximum(before, 0)
    return np.array([imports, after - before - imports])


@contextmanager
def _naming(charge: Charge) -> Iterator[None]:
    """A failure in a plug-in is reported with its file and line."""
    if is_built_in(type(charge)):
        yield
        return
    with located(f"charge '{charge.name}'"), as_input_error():
        yield
