"""A member's own supplier. It changes the member's prices, and gives it nothing to resell."""

import numpy as np
from pydantic import Field

from gridbazaar.common.arrays import Array, Mask
from gridbazaar.common.fields import Name, PriceSeries
from gridbazaar.ledger.accounts import Accounts, BillLine
from gridbazaar.ledger.charges.base import Charge, Levy, Posted
from gridbazaar.ledger.keys import ratio
from gridbazaar.ledger.meters import Meters
from gridbazaar.protocols.messages import Tariff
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
        return np.where(
            meters.in_community, [join.tariff is not None for join in meters.joins], False
        )

    def follows_price(self, meters: Meters) -> bool:
        return not meters.alone and bool(self.payers(meters).any())

    def lines(self, meters: Meters) -> list[BillLine]:
        own, (buy, sell) = meters.own_prices, meters.grid_prices
        parts = [
            ("Own tariff on imports", meters.unshared[0], own[0] - buy),
            ("Own tariff on exports", meters.unshared[1], sell - own[1]),
        ]
        return [meters.line(self.name, *part) for part in parts]

    def bill(self, meters: Meters, accounts: Accounts) -> None:
        # A key bills the tariffs itself.
        if meters.split is None and self.payers(meters).any():
            super().bill(meters, accounts)

    def post(self, meters: Meters) -> Posted:
        return {
            agent: _levy(meters, tariff, meters.price[agent])
            for agent in np.flatnonzero(self.payers(meters)).tolist()
            if (tariff := meters.joins[agent].tariff)
        }


def _levy(meters: Meters, own: Tariff, price: Array) -> Levy:
    """The market's price says whether the community is short, and so whose price applies.

    While it is short, a member imports at its own `buy`. While it has a surplus, a member exports
    at its own `sell`. In between, the member's prices move in step with the market's.
    """
    buy, sell = meters.grid_prices
    within = np.clip(price, np.minimum(sell, buy), buy)
    short = np.where(buy > sell, ratio(within - sell, buy - sell), 1)
    # Its export price is lowered by the most that its supplier undercuts the utility, so that
    # reselling never pays.
    resale = np.maximum(buy - np.maximum(buy - own.buy, 0).max(), own.sell)
    imports = short * own.buy + (1 - short) * np.minimum(np.maximum(sell, own.sell), own.buy)
    exports = np.minimum(short * resale + (1 - short) * own.sell, imports)
    return Levy.of_rates(meters.horizon, above=imports - within, below=exports - within)
