"""The mem-doa tariffs, as surcharges on the market price."""

import numpy as np

from gridbazaar.arrays import Array
from gridbazaar.market.book import Book
from gridbazaar.protocols.messages import Surcharge


def margin_base(price: Array) -> Array:
    """The price that a mark-up multiplies. On a negative price it would be a discount."""
    return np.maximum(price, 0)


class Tariffs:
    """What households and stores pay on top of the price, given the last round's totals."""

    def __init__(self, book: Book, credit: Array, hours: float) -> None:
        """`credit` is each agent's share of the stored energy at the start of the day."""
        self._book, self._credit, self._hours = book, credit, hours
        utilities = np.flatnonzero(book.kinds == "utility")
        self._markup = book.members[utilities[0]].markup if len(utilities) else 1.0
        self._homes = np.flatnonzero(book.kinds == "household")
        self._stores = np.flatnonzero(book.kinds == "storage")

    def surcharges(self, price: Array, power: Array) -> dict[int, tuple[Surcharge, ...]]:
        """By agent. `price` has a row per market, and `power` a row per agent."""
        book, base = self._book, margin_base(price)
        nothing = np.zeros(price.shape[1])
        retail = [(Surcharge(nothing, (self._markup - 1) * row),) for row in base]
        posted: dict[int, tuple[Surcharge, ...]] = {
            home: retail[market]
            for home, market in zip(
                self._homes.tolist(), book.market[self._homes].tolist(), strict=True
            )
        }
        if len(self._stores):
            surplus = self._net_surplus(power[self._homes]) / len(self._stores)
            for store in self._stores.tolist():
                posted[store] = self._for_store(store, base[book.market[store]], surplus)
        return posted

    def _for_store(self, store: int, base: Array, surplus: Array) -> tuple[Surcharge, ...]:
        """It charges from the surplus at the price, and beyond it at the utility's mark-up.

        It discharges to contributors at its own mark-up, and beyond their demand at the price.
        Netting surplus against demand keeps that convex, and leaves no gain in a wash trade.
        """
        own = self._book.members[store].markup
        own = own if own <= self._markup else 1.0
        return (
            Surcharge(surplus, (own - 1) * base),
            Surcharge(np.maximum(surplus, 0), (self._markup - own) * base),
        )

    def _net_surplus(self, homes: Array) -> Array:
        """Households' exports, less the imports of those that have contributed so far."""
        exports, imports = np.maximum(-homes, 0), np.maximum(homes, 0)
        given = np.cumsum(exports, axis=1) + self._credit[self._homes, None] / self._hours
        return np.asarray((exports - np.minimum(imports, given)).sum(axis=0))
