"""Billing energy that has flowed, with the same charges that the market uses."""

from collections import defaultdict
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from itertools import pairwise
from typing import NamedTuple

import numpy as np
from msgspec.structs import replace as with_fields

from gridbazaar.common.arrays import Array, Indices, Mask
from gridbazaar.common.members import Member
from gridbazaar.common.plugins import is_built_in
from gridbazaar.ledger.charges.base import MEMBER_KINDS, Accounts, Charge, Meters, dates_of
from gridbazaar.ledger.charges.levy import BillLine
from gridbazaar.ledger.charges.sharing import Sharing
from gridbazaar.market.settlement import Settlement
from gridbazaar.protocols.messages import Join, Tariff
from gridbazaar.time.horizon import Horizon


class Kept(NamedTuple):
    """Items that a meter reading does not change, such as an uplift, and their slots."""

    slots: slice
    items: Mapping[str, Array]


@dataclass(frozen=True, eq=False)
class BillingTerms:
    """Everything that bills depend on except the energy, for a run or for one live day."""

    horizon: Horizon
    members: Sequence[Member]
    charges: Sequence[Charge]
    sharing: Sharing | None
    tariffs: Mapping[str, Tariff]
    market_price: Array
    market: Indices
    """Each member's row of `market_price`."""
    kept: Sequence[Kept] = ()
    clearings: Sequence[int] = ()
    """The first slot of each clearing."""


@dataclass(frozen=True, eq=False)
class Usage:
    """The energy through each member's meter under some terms, with a column per slot."""

    terms: BillingTerms
    imported: Array
    exported: Array


@dataclass(frozen=True, eq=False)
class Part:
    """The bills of a stretch of time that lies within one month."""

    month: str
    meters: Meters
    accounts: Accounts
    charges: Sequence[Charge]
    """As they were billed, with their series cut to the stretch."""
    at_market_price: Mask
    """The agents whose energy no key bills."""

    def lines(self) -> list[BillLine]:
        """The statement lines of every item. An amount that no charge explains has no quantity."""
        lines = [line.only(self.at_market_price) for line in _energy_lines(self.meters)]
        for charge in self.charges:
            lines += [line.only(charge.payers(self.meters)) for line in charge.lines(self.meters)]
        for item, amounts in self.accounts.items.items():
            own = [line.amount for line in lines if line.item == item]
            text = item[:1].upper() + item[1:].replace("_", " ") + " collected" * bool(own)
            lines.append(BillLine(item, text, amounts - sum(own, np.zeros(1))))
        return lines


class AgentIndex:
    """All the agents that appear in any of the terms, with the community's members first."""

    def __init__(self, terms: Sequence[BillingTerms]) -> None:
        kinds = {member.name: member.kind for some in terms for member in some.members}
        self.as_listed = list(kinds)
        self.members = [name for name, kind in kinds.items() if kind in MEMBER_KINDS]
        self.names = list(dict.fromkeys([*self.members, *kinds]))
        self._row = {name: row for row, name in enumerate(self.names)}

    def rows(self, meters: Meters) -> Indices:
        return np.array([self._row[name] for name in meters.names])

    def spread(self, values: Array, meters: Meters) -> Array:
        """Turn a value for each agent of `meters` into one for each agent in the index."""
        spread = np.zeros(len(self.names))
        spread[self.rows(meters)] = values
        return spread


class Books:
    """Bills one stretch after another, and carries the peaks between them."""

    def __init__(self, *, alone: bool = False) -> None:
        """With `alone`, there is no community and each member deals with its supplier only."""
        self._alone = alone
        self._carried: dict[str, dict[str, float]] = {}

    def bill(self, terms: BillingTerms, meters: Meters, sharing: Sharing | None) -> Part:
        settlement, accounts = Settlement(terms.charges, sharing), Accounts()
        meters = replace(meters, alone=self._alone, carried=self._carried)
        outside = ~sharing.payers(meters) if sharing else np.ones(len(meters.members), np.bool_)
        for line in _energy_lines(meters):
            accounts.add(line.item, line.amount * outside)
        for item, amounts in _kept_during(terms.kept, meters.horizon.span).items():
            accounts.add(item, amounts)
        meters = settlement.add_charges(meters, accounts)
        accounts.add("rent", -accounts.paid.sum() * (meters.kinds == "operator"))
        charges = [charge.during(meters.horizon) for charge in settlement.charges]
        month = str(dates_of(meters.horizon)[0].astype("datetime64[M]"))
        for key, values in accounts.carried.items():
            # A new mapping, since the part's lines are worked out later from the old one.
            latest = dict(zip(meters.names, values.tolist(), strict=True))
            self._carried = self._carried | {key: self._carried.get(key, {}) | latest}
        return Part(month, meters, accounts, charges, outside)


def stretches(usage: Usage) -> Iterator[Meters]:
    """The usage month by month, or clearing by clearing if there is a plug-in charge."""
    terms, whole = usage.terms, usage.terms.horizon
    months = dates_of(whole).astype("datetime64[M]").astype(np.int64)
    edges = {0, whole.slots, *(np.flatnonzero(np.diff(months)) + 1).tolist()}
    if not all(is_built_in(type(charge)) for charge in terms.charges):
        edges |= set(terms.clearings)
    joins = [Join(run="", day=0, round=0, agent=member.name, ranges={}) for member in terms.members]
    for span in (slice(*ends) for ends in pairwise(sorted(edges))):
        tariffs = {n: Tariff(t.buy[span], t.sell[span]) for n, t in terms.tariffs.items()}
        energy = usage.imported[:, span].copy(), usage.exported[:, span].copy()
        power = (energy[0] - energy[1]) / whole.hours
        yield Meters(
            cut(whole, span),
            terms.members,
            [with_fields(join, tariff=tariffs.get(join.agent)) for join in joins],
            power,
            power,
            terms.market_price[:, span],
            terms.market,
            registers=energy,
            complete=False,
        )


def cut(whole: Horizon, span: slice) -> Horizon:
    """Some slots of a horizon that starts at slot 0."""
    start, slots = span.start, span.stop - span.start
    inside = (day for day in whole.days if start <= day.start and day.stop <= span.stop)
    return Horizon(
        hours=whole.hours,
        clock=whole.clock[span],
        days=tuple(slice(day.start - start, day.stop - start) for day in inside),
        settled=slots,
        first=start,
        dates=None if whole.dates is None else whole.dates[span],
    )


def _energy_lines(meters: Meters) -> list[BillLine]:
    price = meters.market_price[0] if len(meters.market_price) == 1 else meters.price
    buy, sell = meters.grid_prices if meters.alone else (price, price)
    return [
        BillLine.of_energy("bought", "Energy bought", meters.energy[0], buy),
        BillLine.of_energy("sold", "Energy sold", meters.energy[1], -sell),
    ]


def _kept_during(kept: Sequence[Kept], span: slice) -> dict[str, Array]:
    totals: dict[str, Array] = defaultdict(lambda: np.zeros(1))
    for slots, items in kept:
        if (overlap := min(slots.stop, span.stop) - max(slots.start, span.start)) > 0:
            for item, amounts in items.items():
                totals[item] = totals[item] + amounts * (overlap / (slots.stop - slots.start))
    return totals
