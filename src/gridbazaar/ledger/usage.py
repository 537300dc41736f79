"""Energy that has flowed, with the terms on which it is billed."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from itertools import pairwise
from typing import NamedTuple

import numpy as np

from gridbazaar.common.arrays import Array, Indices
from gridbazaar.common.members import Member
from gridbazaar.common.plugins import is_built_in
from gridbazaar.ledger.accounts import SIDES, Item
from gridbazaar.ledger.charges.base import Charge
from gridbazaar.ledger.charges.sharing import Sharing
from gridbazaar.ledger.meters import MEMBER_KINDS, Meters, declaration, spans_by
from gridbazaar.protocols.messages import Tariff
from gridbazaar.time.horizon import Horizon


class FixedItems(NamedTuple):
    """Items that a meter reading does not change, such as an uplift, and their slots."""

    slots: slice
    items: Mapping[Item, Array]


def beyond_price(
    item: str, paid: Array, for_imports: Array, energy: Array, price: Array
) -> dict[Item, Array]:
    """What was `paid` for `energy` in several trades, less its value at one `price`.

    The part that was paid `for_imports` stays apart, as a tax may fall on that alone.
    """
    imports = for_imports - (np.maximum(energy, 0) * price).sum(axis=1)
    parts = imports, paid - (energy * price).sum(axis=1) - imports
    return {Item(item, side): part for side, part in zip(SIDES, parts, strict=True)}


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
    fixed: Sequence[FixedItems] = ()
    clearings: Sequence[int] = ()
    """The first slot of each clearing."""

    def fixed_during(self, span: slice) -> dict[Item, Array]:
        totals: dict[Item, Array] = {}
        for slots, items in self.fixed:
            if (overlap := min(slots.stop, span.stop) - max(slots.start, span.start)) > 0:
                share = overlap / (slots.stop - slots.start)
                totals |= {item: totals.get(item, 0.0) + share * x for item, x in items.items()}
        return totals


@dataclass(frozen=True, eq=False)
class Usage:
    """The energy through each member's meter under some terms, with a column per slot."""

    terms: BillingTerms
    imported: Array
    exported: Array


class AgentIndex:
    """All the agents that appear in any of the terms, with the community's members first."""

    def __init__(self, terms: Sequence[BillingTerms]) -> None:
        kinds = {member.name: member.kind for some in terms for member in some.members}
        self.as_listed = list(kinds)
        self.members = [name for name, kind in kinds.items() if kind in MEMBER_KINDS]
        self.names = list(dict.fromkeys([*self.members, *kinds]))
        self._row = {name: row for row, name in enumerate(self.names)}

    def rows(self, agents: Sequence[str]) -> Indices:
        return np.array([self._row[name] for name in agents])


def stretches(usage: Usage) -> Iterator[Meters]:
    """The usage month by month, or clearing by clearing if there is a plug-in charge."""
    terms, whole = usage.terms, usage.terms.horizon
    edges = {whole.slots, *(span.start for span in spans_by(whole, "M").values())}
    if not all(is_built_in(type(charge)) for charge in terms.charges):
        edges |= set(terms.clearings)
    for span in (slice(*ends) for ends in pairwise(sorted(edges))):
        tariffs = {n: Tariff(t.buy[span], t.sell[span]) for n, t in terms.tariffs.items()}
        energy = usage.imported[:, span].copy(), usage.exported[:, span].copy()
        power = (energy[0] - energy[1]) / whole.hours
        yield Meters(
            cut(whole, span),
            terms.members,
            [declaration(m.name, tariff=tariffs.get(m.name)) for m in terms.members],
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
