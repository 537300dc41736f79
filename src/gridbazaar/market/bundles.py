"""Openings and bills for many agents at once, with their answers.

Like a sheet of quotes, a bundle is a sequence of ordinary messages, which it makes only when
someone reads them.
"""

from collections.abc import Collection, Sequence
from dataclasses import dataclass, field
from functools import cached_property
from itertools import chain
from typing import Any, Generic, Self, TypeVar

import numpy as np
from msgspec.structs import replace

from gridbazaar.common.arrays import Array, Indices
from gridbazaar.market.sheets import Lazy, QuoteSheet
from gridbazaar.protocols.messages import ENERGY, Bill, FromOperator, Join, Message, Range

Kind = TypeVar("Kind", bound=Message)


@dataclass(frozen=True, eq=False)
class Alike(Generic[Kind]):
    """Messages that differ from a model only in their agent, and in a row of some matrices.

    For a Join these are the lower and the upper range of energy. For a Bill they are the power, and
    what is paid, followed by each of the model's items.
    """

    model: Kind
    agents: list[str]
    matrices: tuple[Array, ...] = ()

    def part(self, places: Indices) -> Self:
        if len(places) == len(self.agents):
            return self
        agents = [*map(self.agents.__getitem__, places.tolist())]
        return type(self)(self.model, agents, tuple(rows[places] for rows in self.matrices))

    def message(self, place: int) -> Kind:
        own: dict[str, Any] = {}
        if isinstance(self.model, Join):
            own = {"ranges": {ENERGY: Range(*(rows[place] for rows in self.matrices))}}
        elif isinstance(self.model, Bill):
            paid, *amounts = self.matrices[1][place].tolist()
            items = {item: due for item, due in zip(self.model.items, amounts, strict=True) if due}
            own = {"power": self.matrices[0][place], "paid": paid, "items": items}
        return replace(self.model, agent=self.agents[place], **own)


@dataclass(eq=False, repr=False)
class Bundle(Lazy[Kind]):
    """A *place* counts the messages that are alike, and then the others."""

    alike: Sequence[Alike[Any]] = ()
    others: Sequence[Kind] = field(default_factory=list)

    @classmethod
    def of(cls, messages: Sequence[Kind]) -> "Bundle[Kind]":
        return messages if isinstance(messages, Bundle) else cls((), messages)

    def __len__(self) -> int:
        return sum(len(one.agents) for one in self.alike) + len(self.others)

    @cached_property
    def names(self) -> list[str]:
        return [*chain(*(one.agents for one in self.alike)), *(one.agent for one in self.others)]

    def request(self, place: int) -> Kind:
        """The same object every time, once the bundle has been read as a whole."""
        if "_items" in vars(self):
            return self._items[place]
        for one in self.alike:
            if place < len(one.agents):
                message: Kind = one.message(place)
                return message
            place -= len(one.agents)
        return self.others[place]

    def part(self, places: Indices) -> "Bundle[Kind]":
        """Some of the messages that are like its one model."""
        return Bundle([self.alike[0].part(places)])

    def without(self, names: Collection[str]) -> list[Kind]:
        """The messages of all other agents."""
        left = ~np.fromiter(map(names.__contains__, self.names), np.bool_, len(self))
        return [*map(self.request, np.flatnonzero(left).tolist())]

    def _make(self) -> list[Kind]:
        made = (map(one.message, range(len(one.agents))) for one in self.alike)
        return [*chain(*made), *self.others]


def first_of(requests: Sequence[FromOperator]) -> FromOperator | QuoteSheet:
    """For its run and its day, without making the other messages."""
    return requests if isinstance(requests, QuoteSheet) else Bundle.of(requests).request(0)
