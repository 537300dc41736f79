"""What each member would pay under every key and price rule, and on its own."""

from collections import defaultdict
from collections.abc import Sequence
from dataclasses import replace

import numpy as np
import pandas as pd

from gridbazaar.common.arrays import Array
from gridbazaar.ledger.accounts import Accounts
from gridbazaar.ledger.charges.base import Charge
from gridbazaar.ledger.charges.sharing import PRICE_RULES, Sharing
from gridbazaar.ledger.keys import KEYS
from gridbazaar.ledger.ledger import Carried, Ledger
from gridbazaar.ledger.meters import Meters
from gridbazaar.ledger.usage import AgentIndex, BillingTerms

OWN_PRICE = "fixed"
"""What the tables call a price of shared energy that is a series."""


def price_name(sharing: Sharing) -> str:
    return sharing.price if isinstance(sharing.price, str) else OWN_PRICE


class SharingComparison:
    """Bills the same energy under each rule. It ignores how members would respond to a rule."""

    def __init__(self, index: AgentIndex) -> None:
        self._index = index
        self._carried: dict[str, Carried] = defaultdict(dict)
        self._paid: dict[tuple[str, str], Array] = defaultdict(lambda: np.zeros(len(index.names)))
        self.paid_alone: Array = np.zeros(len(index.names))
        self._impossible: set[str] = set()
        self.possible = True
        """False where there is no utility, whose prices every rule needs."""

    def add(self, terms: BillingTerms, meters: Meters) -> None:
        if meters.supplier is None:
            self.possible = False
            return
        if (meters.grid_prices[1] <= 0).any():
            self._impossible.add("supply_demand_ratio")
        given = (terms.sharing or Sharing()).during(meters.horizon)
        prices = dict(zip(PRICE_RULES, PRICE_RULES, strict=True)) | {price_name(given): given.price}
        rows, fixed = self._index.rows(meters.names), terms.fixed_during(meters.horizon.span)
        taxes = [charge.during(meters.horizon) for charge in terms.charges if charge.is_tax]
        for key in KEYS:
            sharing = given.model_copy(update={"key": key})
            ledger = Ledger(terms.charges, sharing, self._carried[key])
            accounts = ledger.close(split := ledger.prepared(meters), fixed)
            for name, price in prices.items():
                paid = _repriced(
                    split, accounts, sharing.model_copy(update={"price": price}), taxes
                )
                self._paid[key, name][rows] += paid
        ledger = Ledger(terms.charges, carried=self._carried["alone"])
        alone = ledger.close(replace(meters, alone=True), fixed, meters.grid_prices)
        self.paid_alone[rows] += alone.paid

    def table(self) -> pd.DataFrame:
        """A row for each member under each rule."""
        agents, rows = self._index.members, slice(len(self._index.members))
        frames = [
            pd.DataFrame({"agent": agents, "key": key, "price": price, "paid": paid[rows] + 0.0})
            for (key, price), paid in self._paid.items()
            if price not in self._impossible
        ]
        return pd.concat(frames, ignore_index=True)


def _repriced(meters: Meters, billed: Accounts, sharing: Sharing, taxes: Sequence[Charge]) -> Array:
    """The bills at another price of shared energy. Only that energy and the taxes change."""
    accounts, shared = Accounts(), sharing.shared_lines(meters)
    anew = {*(line.item for line in shared), *(tax.name for tax in taxes)}
    for line in [*(line for line in billed.lines if line.item not in anew), *shared]:
        accounts.enter(line)
    for tax in taxes:
        tax.bill(meters, accounts)
    return accounts.paid
