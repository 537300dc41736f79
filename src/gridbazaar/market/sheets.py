"""A round's quotes and bids as matrices, which make their messages only when someone reads them.

Both are sequences of ordinary messages, so any carrier can send them. A host reads and writes the
matrices instead, and spares two objects for each agent and round.
"""

from collections.abc import Collection, Iterator, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any, Self, TypeAlias, TypeVar, cast

import numpy as np

from gridbazaar.common.arrays import Array, Indices, Mask, read_only
from gridbazaar.ledger.charges.base import Levy
from gridbazaar.protocols.messages import Bid, FromAgent, FromOperator, Phase, Quote, Terms
from gridbazaar.protocols.offers import Award
from gridbazaar.solvers.compiled.layout import LevyArrays, TermsTable
from gridbazaar.solvers.compiled.pack import levy_arrays, terms_table
from gridbazaar.time.horizon import CatchingUp, Outlook

Item = TypeVar("Item")


class Lazy(Sequence[Item]):
    def _make(self) -> list[Item]:
        raise NotImplementedError

    @cached_property
    def _items(self) -> list[Item]:
        return self._make()

    def __getitem__(self, place: Any) -> Any:
        return self._items[place]

    def __iter__(self) -> Iterator[Item]:
        return iter(self._items)


class Levies:
    """What charges add to each row's quote. Most rows share their levy with many others."""

    def __init__(self, by_row: Mapping[int, Levy], rows: int, slots: int) -> None:
        self.by_row, self._slots = by_row, slots
        self.different = [Levy(), *{id(levy): levy for levy in by_row.values()}.values()]
        place = {id(levy): place for place, levy in enumerate(self.different)}
        self.of_row: Indices = np.zeros(rows, np.intp)
        self.of_row[list(by_row)] = [place[id(levy)] for levy in by_row.values()]

    def __getitem__(self, row: int) -> Levy:
        return self.different[self.of_row.item(row)]

    @cached_property
    def arrays(self) -> LevyArrays:
        return levy_arrays(self.different, self.of_row, self._slots)


@dataclass(eq=False, repr=False, kw_only=True)
class QuoteSheet(Lazy[FromOperator]):
    """The quotes of one round, which hold until it is answered.

    A *place* counts the agents that are asked, and all fields but `agents` go by row.
    """

    run: str = ""
    day: int = 0
    round: int = 0
    phase: Phase = "price"
    outlook: Outlook | None = None
    catching_up: CatchingUp | None = None
    agents: Indices
    """By place, the agent's row."""
    everyone: Sequence[str]
    commitments: Indices
    levies: Levies
    rows: Terms
    """A price per market, and an anchor and a stiffness per row."""
    markets: Indices
    draws: Array
    wants_offer: str = ""
    extra_rows: Mapping[int, Mapping[str, int]] = field(default_factory=dict)
    awards: Mapping[int, Award] = field(default_factory=dict)
    wants_supply: Collection[int] = ()
    further: Mapping[int, Mapping[str, Any]] = field(default_factory=dict)
    """Any other fields of an agent's quote."""
    others: Sequence[FromOperator] = ()
    """Requests that go out together with the quotes."""

    def __len__(self) -> int:
        return len(self.agents) + len(self.others)

    @cached_property
    def names(self) -> list[str]:
        """By place, and then those of the other requests."""
        return [
            *map(self.everyone.__getitem__, self.agents.tolist()),
            *(one.agent for one in self.others),
        ]

    @property
    def slots(self) -> int:
        return int(self.rows.price.shape[1])

    def part(self, places: Indices) -> Self:
        return replace(self, agents=self.agents[places], others=())

    @cached_property
    def plain(self) -> Mask:
        """By place: whether the quote asks for nothing but power."""
        if self.wants_offer or self.phase == "deliver":
            return np.zeros(len(self.agents), np.bool_)
        if not (further := [*self.extra_rows, *self.awards, *self.wants_supply, *self.further]):
            return np.ones(len(self.agents), np.bool_)
        return np.isin(self.agents, further, invert=True)

    @cached_property
    def table(self) -> TermsTable:
        terms = self.rows
        return terms_table(
            terms.price, self.markets, terms.anchor, terms.stiffness, self.levies.arrays
        )

    def quote(self, place: int) -> Quote:
        agent = self.agents.item(place)
        terms, levy, rows = self._terms_of(agent), self.levies[agent], self.extra_rows.get(agent)
        return Quote(
            run=self.run,
            day=self.day,
            round=self.round,
            agent=self.everyone[agent],
            price=terms.price if levy.shift is None else read_only(terms.price + levy.shift),
            anchor=terms.anchor,
            stiffness=terms.stiffness,
            phase=self.phase,
            surcharges=levy.surcharges,
            peaks=levy.peaks,
            extras={product: self._terms_of(row) for product, row in rows.items()}
            if rows
            else None,
            commitment=self.commitments.item(agent),
            draw=self.draws.item(agent),
            wants_offer=self.wants_offer,
            award=self.awards.get(agent),
            wants_supply=agent in self.wants_supply,
            outlook=self.outlook,
            catching_up=self.catching_up,
            **self.further.get(agent, {}),
        )

    def request(self, place: int) -> FromOperator:
        return (
            self.quote(place) if place < len(self.agents) else self.others[place - len(self.agents)]
        )

    @cached_property
    def _prices(self) -> list[Array]:
        return list(read_only(self.rows.price))

    def _terms_of(self, row: int) -> Terms:
        """With copies, as the rows change in place and a strategy may keep its quotes."""
        anchor, stiffness = self.rows.anchor[row].copy(), self.rows.stiffness[row].copy()
        anchor.flags.writeable = stiffness.flags.writeable = False
        return Terms(self._prices[self.markets[row]], anchor, stiffness)

    def _make(self) -> list[FromOperator]:
        return [*map(self.request, range(len(self)))]


class QuoteList:
    """Quotes that came as messages, for a host to solve as it does a sheet. They share a day."""

    def __init__(self, quotes: Sequence[Quote], table: TermsTable) -> None:
        self.quote, self.table, self.outlook = quotes.__getitem__, table, quotes[0].outlook
        self.catching_up = quotes[0].catching_up
        self.agents, self.commitments = (
            np.arange(len(quotes)),
            np.array([q.commitment for q in quotes]),
        )
        self.plain: Mask = np.array(
            [not (q.wants_offer or q.extras or q.award or q.wants_supply) for q in quotes]
        )


Quoted: TypeAlias = QuoteSheet | QuoteList


class BidSheet(Lazy[FromAgent]):
    """The answers to a sheet of quotes: a row of `power` for some places, and messages besides."""

    def __init__(
        self, quotes: QuoteSheet, places: Indices, power: Array, others: Sequence[FromAgent]
    ) -> None:
        self.quotes, self.places, self.power, self.others = quotes, places, power, others

    def __len__(self) -> int:
        return len(self.places) + len(self.others)

    def other_requests(self) -> list[FromOperator]:
        """Those that no row of `power` answers."""
        if len(self.places) == len(self.quotes):
            return []
        left = np.ones(len(self.quotes), np.bool_)
        left[self.places] = False
        return [*map(self.quotes.request, np.flatnonzero(left).tolist())]

    def _make(self) -> list[FromAgent]:
        to = self.quotes
        bids = (
            Bid(run=to.run, day=to.day, round=to.round, agent=to.names[place], power=power)
            for place, power in zip(self.places.tolist(), self.power, strict=True)
        )
        return [*bids, *self.others]


def addressees(requests: Sequence[FromOperator]) -> list[str]:
    return getattr(requests, "names", None) or [one.agent for one in requests]


def besides_rows(messages: Sequence[Item]) -> Sequence[Item]:
    """All of a list, and what a sheet holds as messages already."""
    return (
        cast(Sequence[Item], messages.others)
        if isinstance(messages, QuoteSheet | BidSheet)
        else messages
    )
