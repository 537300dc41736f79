"""A round's quotes and bids as matrices, which make their messages only when someone reads them.

Both are sequences of ordinary messages, so any carrier can send them. A host reads and writes the
matrices instead, and spares two objects for each agent and round.
"""

from collections.abc import Collection, Iterator, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any, Self, TypeVar

import numpy as np
from msgspec.structs import astuple

from gridbazaar.common.arrays import Array, Indices, Mask, read_only
from gridbazaar.ledger.charges.base import Levy
from gridbazaar.protocols.messages import Bid, FromAgent, Phase, Quote, Terms
from gridbazaar.protocols.offers import Award
from gridbazaar.time.horizon import Outlook

Item = TypeVar("Item")


class _Lazy(Sequence[Item]):
    def _make(self) -> list[Item]:
        raise NotImplementedError

    @cached_property
    def _items(self) -> list[Item]:
        return self._make()

    def __getitem__(self, place: Any) -> Any:
        return self._items[place]

    def __iter__(self) -> Iterator[Item]:
        return iter(self._items)


@dataclass(eq=False, repr=False, kw_only=True)
class QuoteSheet(_Lazy[Quote]):
    """The quotes of one round. A *place* counts the agents that are asked, in the book's order."""

    run: str
    day: int
    round: int
    phase: Phase
    outlook: Outlook | None
    agents: Indices
    """By place: the agent's row. The next three fields are by place too."""
    names: list[str]
    commitments: list[int]
    levies: list[Levy]
    has_levies: bool
    rows: Terms
    """A price per market, and an anchor and a stiffness per row."""
    markets: Indices
    draws: Array
    wants_offer: str = ""
    extra_rows: Mapping[int, Mapping[str, int]] = field(default_factory=dict)
    awards: Mapping[int, Award] = field(default_factory=dict)
    wants_supply: Collection[int] = ()

    def __post_init__(self) -> None:
        self.rows = Terms(*map(read_only, astuple(self.rows)))

    def __len__(self) -> int:
        return len(self.names)

    @property
    def slots(self) -> int:
        return int(self.rows.price.shape[1])

    def part(self, places: Indices) -> Self:
        chosen = places.tolist()
        return replace(
            self,
            agents=self.agents[places],
            names=[self.names[place] for place in chosen],
            commitments=[self.commitments[place] for place in chosen],
            levies=[self.levies[place] for place in chosen],
        )

    @cached_property
    def plain(self) -> Mask:
        """By place: whether the quote asks for nothing but power, on the `terms` below."""
        if self.wants_offer or self.phase == "deliver":
            return np.zeros(len(self), np.bool_)
        plain = np.ones(len(self.markets), np.bool_)
        plain[[*self.extra_rows, *self.awards, *self.wants_supply]] = False
        if self.has_levies:
            plain[self.agents[[bool(levy.peaks) for levy in self.levies]]] = False
        return plain[self.agents]

    def plain_places(self) -> list[int]:
        places: list[int] = np.flatnonzero(self.plain).tolist()
        return places

    def terms(self, places: Indices) -> Array:
        """By place: the price, anchor and stiffness, then each surcharge's threshold and rate.

        These agents must have equally many surcharges.
        """
        rows, steps = self.agents[places], len(self.levies[places[0]].surcharges)
        terms = np.empty((len(rows), 3 + 2 * steps, self.slots))
        terms[:, 0] = self.rows.price[self.markets[rows]]
        terms[:, 1], terms[:, 2] = self.rows.anchor[rows], self.rows.stiffness[rows]
        for at, place in enumerate(places.tolist() if self.has_levies else ()):
            levy = self.levies[place]
            if levy.shift is not None:
                terms[at, 0] += levy.shift
            for step, surcharge in enumerate(levy.surcharges):
                terms[at, 3 + 2 * step] = surcharge.threshold
                terms[at, 4 + 2 * step] = surcharge.rate
        return terms

    def prices_at(self, place: int) -> Array:
        """Those `terms` that many agents share: all but the anchor and the stiffness."""
        return np.delete(self.terms(np.array([place])), (1, 2), axis=1)

    def quote(self, place: int) -> Quote:
        agent, levy = self.agents.item(place), self.levies[place]
        price, rows = self._prices[self.markets[agent]], self.extra_rows.get(agent)
        return Quote(
            run=self.run,
            day=self.day,
            round=self.round,
            agent=self.names[place],
            price=price if levy.shift is None else read_only(price + levy.shift),
            anchor=self.rows.anchor[agent],
            stiffness=self.rows.stiffness[agent],
            phase=self.phase,
            surcharges=levy.surcharges,
            peaks=levy.peaks,
            extras={product: self._terms_of(row) for product, row in rows.items()}
            if rows
            else None,
            commitment=self.commitments[place],
            draw=self.draws.item(agent),
            wants_offer=self.wants_offer,
            award=self.awards.get(agent),
            wants_supply=agent in self.wants_supply,
            outlook=self.outlook,
        )

    @cached_property
    def _prices(self) -> list[Array]:
        return list(self.rows.price)

    def _terms_of(self, row: int) -> Terms:
        price = self._prices[self.markets[row]]
        return Terms(price, self.rows.anchor[row], self.rows.stiffness[row])

    def _make(self) -> list[Quote]:
        return [self.quote(place) for place in range(len(self))]


class BidSheet(_Lazy[FromAgent]):
    """The answers to a sheet of quotes: a row of `power` for some places, and messages besides."""

    def __init__(
        self, quotes: QuoteSheet, places: Indices, power: Array, others: Sequence[FromAgent]
    ) -> None:
        self.quotes, self.places, self.power, self.others = quotes, places, power, others

    def __len__(self) -> int:
        return len(self.places) + len(self.others)

    def other_quotes(self) -> list[Quote]:
        """Those that no row of `power` answers."""
        left = np.ones(len(self.quotes), np.bool_)
        left[self.places] = False
        return [self.quotes.quote(place) for place in np.flatnonzero(left).tolist()]

    def _make(self) -> list[FromAgent]:
        to = self.quotes
        bids = (
            Bid(run=to.run, day=to.day, round=to.round, agent=to.names[place], power=power)
            for place, power in zip(self.places.tolist(), self.power, strict=True)
        )
        return [*bids, *self.others]
