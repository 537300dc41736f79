"""Turning the market's matrices into a quote for each agent."""

from collections.abc import Mapping

import numpy as np
from msgspec.structs import astuple

from gridbazaar.arrays import Array, Mask, read_only
from gridbazaar.market.book import Book
from gridbazaar.protocols.messages import ENERGY, Phase, Quote, Surcharge, Terms


class Quoter:
    """Holds what a quote says besides its terms: the round, and each agent's commitment."""

    def __init__(self, book: Book, run: str, day: int, draws: Array) -> None:
        self._book, self._run, self._day = book, run, day
        self.round = 0
        self.commitment = np.zeros(book.agents, dtype=np.intp)
        self.draws = draws
        self.surcharges: Mapping[int, tuple[Surcharge, ...]] = {}

    def own_quote(self, by_market: Terms) -> Quote:
        """The operator's quote to its own devices, from terms with a row per market."""
        book = self._book
        own = {ENERGY: book.operator, **book.extra_rows.get(book.operator, {})}
        terms = {
            product: Terms(*(rows[book.market[row]] for rows in astuple(by_market)))
            for product, row in own.items()
        }
        energy = terms.pop(ENERGY)
        return Quote(
            run=self._run,
            day=self._day,
            round=self.round,
            agent=book.members[book.operator].name,
            price=energy.price,
            anchor=energy.anchor,
            stiffness=energy.stiffness,
            extras=terms or None,
            commitment=int(self.commitment[book.operator]),
            draw=float(self.draws[book.operator]),
        )

    def quotes(self, asked: Mask, phase: Phase, terms: Terms) -> list[Quote]:
        """`terms` has a price per market, and an anchor and a stiffness per row."""
        book = self._book
        prices = list(read_only(terms.price))
        anchor, stiffness = read_only(terms.anchor), read_only(terms.stiffness)
        markets = book.market.tolist()
        commitments, draws = self.commitment.tolist(), self.draws.tolist()

        def extras(rows: dict[str, int]) -> dict[str, Terms]:
            return {
                product: Terms(prices[markets[row]], anchor[row], stiffness[row])
                for product, row in rows.items()
            }

        return [
            Quote(
                run=self._run,
                day=self._day,
                round=self.round,
                agent=book.members[agent].name,
                price=prices[markets[agent]],
                anchor=anchor[agent],
                stiffness=stiffness[agent],
                phase=phase,
                surcharges=self.surcharges.get(agent, ()),
                extras=extras(book.extra_rows[agent]) if agent in book.extra_rows else None,
                commitment=commitments[agent],
                draw=draws[agent],
            )
            for agent in np.flatnonzero(asked).tolist()
        ]
