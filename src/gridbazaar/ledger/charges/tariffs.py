"""A member's own supplier. It changes the member's prices, and gives it nothing to resell."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np
from pydantic import Field

from gridbazaar.common.arrays import Mask
from gridbazaar.common.fields import Name, PriceSeries
from gridbazaar.ledger.accounts import Accounts, BillLine
from gridbazaar.ledger.charges.base import BOUGHT, SOLD, Charge, Rate
from gridbazaar.ledger.meters import MEMBER_KINDS, Meters
from gridbazaar.time.horizon import Timed


class SupplierTariff(Timed):
    """What a member's own supplier charges and pays for the energy that is not shared."""

    buy: PriceSeries
    """The price of imports."""
    sell: PriceSeries = Field(default=0, validate_default=True)
    """What exports earn."""


class OwnTariffs(Charge):
    """The difference between a member's tariff and the utility's, on energy that is not shared."""

    name: Name = "tariff"

    def payers(self, meters: Meters) -> Mask:
        pairs = zip(meters.joins, meters.members, strict=True)
        return np.array([j.tariff is not None and m.kind in MEMBER_KINDS for j, m in pairs], bool)

    def lines(self, meters: Meters) -> list[BillLine]:
        own, (buy, sell) = meters.own_prices, meters.grid_prices
        imports = meters.line(self.name, "Own tariff on imports", meters.unshared[0], own[0] - buy)
        exports = meters.line(self.name, "Own tariff on exports", meters.unshared[1], sell - own[1])
        return [imports, replace(exports, taxed_as="sold")]

    def bill(self, meters: Meters, accounts: Accounts) -> None:
        # A key bills the tariffs itself.
        if meters.split is None and self.payers(meters).any():
            super().bill(meters, accounts)

    def rates_on_top(self, meters: Meters, earlier: Sequence[Rate]) -> list[Rate]:
        if not (payers := self.payers(meters)).any():
            return []
        own, (buy, sell) = meters.own_prices, meters.grid_prices
        # A key bills them as the energy itself.
        item = self.name if meters.keyed is None else "bought"
        return [
            Rate(item, (BOUGHT,), own[0] - buy, payers),
            Rate("sold", (SOLD,), sell - own[1], payers),
        ]
