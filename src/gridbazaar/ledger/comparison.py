"""What each member would pay under every key and price rule, and on its own."""

from collections import defaultdict

import numpy as np
import pandas as pd

from gridbazaar.common.arrays import Array
from gridbazaar.ledger.books import AgentIndex, BillingTerms, Books, Part
from gridbazaar.ledger.charges.base import Accounts, Meters
from gridbazaar.ledger.charges.keys import KEYS
from gridbazaar.ledger.charges.sharing import PRICE_RULES, Sharing

OWN_PRICE = "fixed"
"""What the tables call a price of shared energy that is a series."""


def price_name(sharing: Sharing) -> str:
    return sharing.price if isinstance(sharing.price, str) else OWN_PRICE


class SharingComparison:
    """Bills the same energy under each rule. It ignores how members would respond to a rule."""

    def __init__(self, index: AgentIndex) -> None:
        self._index = index
        self._books = {key: Books() for key in KEYS}
        self._alone = Books(alone=True)
        self._paid: dict[tuple[str, str], Array] = defaultdict(lambda: np.zeros(1))
        self.paid_alone: Array = np.zeros(len(index.names))
        self._impossible: set[str] = set()
        self.possible = True
        """False where there is no utility, whose prices every rule needs."""

    def add(self, terms: BillingTerms, meters: Meters, billed: Part) -> None:
        if meters.supplier is None:
            self.possible = False
            return
        if (meters.grid_prices[1] <= 0).any():
            self._impossible.add("supply_demand_ratio")
        given = (terms.sharing or Sharing()).during(meters.horizon)
        prices = dict(zip(PRICE_RULES, PRICE_RULES, strict=True)) | {price_name(given): given.price}
        for key, books in self._books.items():
            sharing = given.model_copy(update={"key": key})
            is_billed = terms.sharing is not None and key == given.key
            part = billed if is_billed else books.bill(terms, meters, sharing)
            for name, price in prices.items():
                paid = _repriced(part, sharing.model_copy(update={"price": price}))
                self._paid[key, name] = self._paid[key, name] + self._index.spread(paid, meters)
        alone = self._alone.bill(terms, meters, None)
        self.paid_alone += self._index.spread(alone.accounts.paid, meters)

    def table(self) -> pd.DataFrame:
        """A row for each member under each rule."""
        agents, rows = self._index.members, slice(len(self._index.members))
        frames = [
            pd.DataFrame({"agent": agents, "key": key, "price": price, "paid": paid[rows] + 0.0})
            for (key, price), paid in self._paid.items()
            if price not in self._impossible
        ]
        return pd.concat(frames, ignore_index=True)


def _repriced(part: Part, sharing: Sharing) -> Array:
    """The bills at another price of shared energy. Only that energy and the taxes change."""
    meters, taxes = part.meters, [charge for charge in part.charges if charge.is_tax]
    price, flows, later = sharing.shared_price(meters), meters.flows, {tax.name for tax in taxes}
    items = {item: paid for item, paid in part.accounts.items.items() if item not in later}
    items |= {"shared_bought": flows.shared_in @ price, "shared_sold": -(flows.shared_out @ price)}
    accounts = Accounts(items)
    for tax in taxes:
        tax.bill(meters, accounts)
    return accounts.paid
