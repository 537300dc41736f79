"""Making the integer choices from the agents' offers, and learning from infeasible awards."""

from collections.abc import Mapping

import numpy as np

from gridbazaar.common.arrays import Array, largest
from gridbazaar.ledger.charges.levy import Levy
from gridbazaar.market.bid_table import BidTable
from gridbazaar.market.choices.bidders import bidders_in
from gridbazaar.market.choices.commitment import NEGATIVE
from gridbazaar.protocols.messages import ENERGY, RESERVE
from gridbazaar.protocols.offers import Rest, Unit
from gridbazaar.solvers.linear import Effort
from gridbazaar.solvers.offer_search import AwardsFound, OfferSearch
from gridbazaar.time.horizon import Horizon


class AwardSearch:
    """Starts from a book that holds the offers, and bids that balance at `price`."""

    def __init__(
        self,
        book: BidTable,
        horizon: Horizon,
        price: Array,
        scale: float,
        levies: Mapping[int, Levy],
    ) -> None:
        self._book, self._price, self._bids = book, price, book.bids.copy()
        self._bidders = bidders = bidders_in(book, price, levies)
        size = max(book.peak(), _largest_minimum(book))
        self._search = OfferSearch(bidders, horizon, price[0], size, scale, _reserve(book))
        self.is_exact = all(bidder.is_exact for bidder in bidders) and not book.has_buses
        """Whether the offers describe the whole market, so that what is found holds for it."""
        self._is_charged = bool(levies)

    def best(self, effort: Effort) -> AwardsFound:
        """Raises InfeasibleError if no choices fit, and SolveError if none were found."""
        negative = self._price.min(axis=0) < -NEGATIVE * self._search.scale
        self._found = self._search.best(negative, effort)
        return self._found

    @property
    def bound(self) -> float | None:
        """A total cost that no schedule can beat, if the last search has proven one."""
        proven = self.is_exact and not self._is_charged
        return self._found.bound * self._search.horizon.hours if proven else None

    def opening(self) -> tuple[Array, Array]:
        """The prices and amounts from which the rounds should go on."""
        book, found = self._book, self._found
        price, amounts = self._price.copy(), self._bids.copy()
        if book.has_buses:
            return price, amounts
        price[book.markets.index(ENERGY)] = found.price
        for bidder, power in zip(self._bidders, found.power, strict=True):
            rows = bidder.agents
            room = np.minimum(book.upper[rows] - book.lower[rows], self._search.size) + 1e-300
            amounts[rows] += (power - bidder.bid) * room / room.sum(axis=0)
        return price, amounts

    def learn(self, price: Array) -> None:
        """Learn from an infeasible award. The book holds the bids at the diverged `price`.

        At such a price each agent goes as far as it can in one direction, which shows a limit that
        its offer did not state.
        """
        book, search = self._book, self._search
        by_market = price / largest(price)
        weights = np.array([by_market[book.market[b.agents]].mean(axis=0) for b in self._bidders])
        for bidder, weight, awarded in zip(
            self._bidders, weights, self._found.awarded_power, strict=True
        ):
            if bidder.agents == [book.operator] and book.has_buses:
                if all(isinstance(entry.form, Rest) for entry in bidder.entries):
                    lines = (by_market[book.market] * book.bids)[book.own].sum()
                    weight[:] = 0
                    search.limits.append((weights, -float(lines)))
            elif not bidder.is_exact:
                free = book.bids[bidder.agents].sum(axis=0) - awarded
                bidder.limits.append((weight, float(weight @ free)))
        search.spread *= 2


def _largest_minimum(book: BidTable) -> float:
    units = (form for offer in book.offers.values() for form in offer if isinstance(form, Unit))
    return max((unit.min for unit in units), default=0.0)


def _reserve(book: BidTable) -> Array | None:
    """What is bought of reserve, less what agents that offer no unit have bid to hold."""
    if RESERVE not in book.markets:
        return None
    needed = np.zeros(book.bids.shape[1])
    for agent, rows in book.extra_rows.items():
        if (row := rows.get(RESERVE)) is not None:
            has_unit = any(isinstance(form, Unit) for form in book.offers.get(agent, ()))
            needed += book.upper[row] if has_unit else book.bids[row]
    return needed
