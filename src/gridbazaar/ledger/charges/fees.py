"""Fees on energy and on time, a premium on shared energy, and VAT."""

from collections.abc import Mapping, Sequence
from typing import Annotated

import numpy as np
from pydantic import ConfigDict, Field

from gridbazaar.common.arrays import Array, Mask
from gridbazaar.common.fields import Name, NonNegative, Number, PriceSeries
from gridbazaar.common.members import Patterns
from gridbazaar.ledger.accounts import Accounts, BillLine, by_item
from gridbazaar.ledger.charges.base import (
    BOUGHT,
    GIVEN,
    SOLD,
    TAKEN,
    Charge,
    Levy,
    Posted,
    Rate,
    combined,
)
from gridbazaar.ledger.meters import Meters, dates_of
from gridbazaar.protocols.messages import Surcharge

INCOME = ("sold", "shared_sold")
"""The items for energy that an agent sells."""


class EnergyFee(Charge):
    """A fee on the energy through the agent's own meter."""

    model_config = ConfigDict(populate_by_name=True)
    kind = "energy_fee"

    import_: PriceSeries = Field(alias="import")
    """The rate on imports."""
    export: PriceSeries = Field(default=0, validate_default=True)
    """The rate on exports."""
    shared: PriceSeries | None = None
    """The rate on imports that the community covered. By default it is the rate on other
    imports.
    """

    @property
    def is_per_meter(self) -> bool:
        """Rates that add up to a rebate make the meters' directions a choice of the market."""
        return self.shared is None and bool((self.import_ + self.export).min() >= 0)

    def lines(self, meters: Meters) -> list[BillLine]:
        imported, exported = meters.energy
        parts = [("imports", imported, self.import_), ("exports", exported, self.export)]
        if self.shared is not None:
            parts[:1] = [
                ("energy from the supplier", meters.unshared[0], self.import_),
                ("energy from the community", meters.flows.shared_in, self.shared),
            ]
        return [
            meters.line(self.name, f"{self.label} on {what}", energy, rate)
            for what, energy, rate in parts
            if rate.any()
        ]

    def rates_on_top(self, meters: Meters, earlier: Sequence[Rate]) -> list[Rate]:
        shared, payers = self.import_ if self.shared is None else self.shared, self.payers(meters)
        prices = {(BOUGHT,): self.import_, (TAKEN,): shared, (SOLD, GIVEN): self.export}
        return [Rate(self.name, flows, price, payers) for flows, price in prices.items()]


class SharingPremium(Charge):
    """Pays `min(cap, rate + max(0, reference − price)) + bonus` on shared energy, as Italy does."""

    kind = "sharing_premium"

    rate: PriceSeries
    """The premium while the wholesale price is at the reference or above it."""
    price: PriceSeries | None = None
    """The wholesale price. The premium rises by as much as this lies below the reference."""
    reference: Number = 0.0
    """The wholesale price below which the premium rises."""
    cap: Number | None = None
    """The most that the premium can be, before the bonus."""
    bonus: Number = 0.0
    """An amount per unit of shared energy that is added after the cap."""

    @property
    def is_per_meter(self) -> bool:
        return False

    @property
    def premium(self) -> Array:
        rise = 0.0 if self.price is None else np.maximum(self.reference - self.price, 0)
        return np.minimum(self.rate + rise, np.inf if self.cap is None else self.cap) + self.bonus

    def lines(self, meters: Meters) -> list[BillLine]:
        return [meters.line(self.name, self.label, meters.flows.shared_in, -self.premium)]

    def rates_on_top(self, meters: Meters, earlier: Sequence[Rate]) -> list[Rate]:
        return [Rate(self.name, (TAKEN,), -self.premium, self.payers(meters))]


class StandingCharge(Charge):
    """A fixed amount for each day. A part of a day pays its share."""

    kind = "standing_charge"

    per_day: Number
    """The amount for each day."""

    def lines(self, meters: Meters) -> list[BillLine]:
        horizon, dates = meters.horizon, dates_of(meters.horizon).astype(np.int64)
        # By the clock, so that a day of 23 or 25 hours counts as one.
        starts = dates - dates[0] + horizon.clock / 24
        edges = np.append(starts, starts[-1] + horizon.hours / 24)
        if horizon.begun:  # The clocks may have changed just as the last clearing closed.
            edges[0] -= dict(horizon.clock_changes).get(0, 0) / 24
        days = [edges[span.stop] - edges[span.start] for span in meters.months.values()]
        each = np.outer(days, np.ones(len(meters.members)))
        return [BillLine(self.name, self.label, each * self.per_day, each, "days")]


class Vat(Charge):
    """A tax on other items of the bill. It is worked out after them, wherever it is listed."""

    kind = "vat"
    is_tax = True

    name: Name = "vat"
    """The name of its item in the bills."""
    rate: Annotated[NonNegative, Field(le=1)]
    """The rate of the tax, as a share such as 0.2."""
    items: Patterns | None = None
    """The bill's items that are taxed. By default they are all that the agent pays."""

    @property
    def taxed_items(self) -> tuple[str, ...] | None:
        return self.items

    def tax(self, lines: Sequence[BillLine]) -> tuple[Array | float, float]:
        items = by_item(lines, apart=self.items or ())
        if self.items is not None:
            return sum((items[item] for item in self.items if item in items), 0.0), self.rate
        paid = [
            # A negative price lowers the tax on energy, but a premium or an award is not taxed.
            amounts if item in ("bought", "shared_bought", "tariff") else np.maximum(amounts, 0)
            for item, amounts in items.items()
            if item not in (*INCOME, self.name)
        ]
        return sum(paid, 0.0), self.rate

    def bill(self, meters: Meters, accounts: Accounts) -> None:
        # A credit counts against its item over the whole day, however often the day is cleared.
        keys = {item: f"{item} taxed by {self.name}" for item in by_item(accounts.lines)}
        first_month = np.eye(len(meters.months), 1) * bool(meters.horizon.begun)
        earlier = [BillLine(i, "", first_month * meters.opening(key)) for i, key in keys.items()]
        today = [*accounts.lines, *earlier]
        accounts.carried |= {keys[item]: sums.sum(axis=0) for item, sums in by_item(today).items()}
        base = self.tax(today)[0] - self.tax(earlier)[0] + np.zeros_like(today[0].amount)
        line = BillLine(self.name, self.label, self.rate * base, base, "money")
        accounts.enter(line.only(self.payers(meters)), self.collector(meters))

    def rates_on_top(self, meters: Meters, earlier: Sequence[Rate]) -> list[Rate]:
        payers, taxes = self.payers(meters), []
        for rate in earlier:
            base = np.asarray(self.tax([BillLine(rate.item, "", rate.price)])[0])
            if base.any():
                price, due = self.rate * base, rate.payers & payers
                taxes.append(rate._replace(item=self.name, price=price, payers=due))
        return taxes

    def follows_price(self, meters: Meters) -> bool:
        return bool(self._at_market_price(meters).any())

    def post_on_top(self, meters: Meters, posted: Mapping[str, Posted]) -> Posted:
        zeros, rows = meters.horizon.zeros(), np.flatnonzero(self._at_market_price(meters))
        by_market = [
            Levy((Surcharge(zeros, self.rate * np.maximum(p, 0)),)) for p in meters.market_price
        ]
        taxes = {row: by_market[meters.market[row]] for row in rows.tolist()}
        payers = self.payers(meters)
        for levies in (levies for item, levies in posted.items() if self._falls_on(item)):
            scaled = {id(levy): levy for levy in levies.values()}
            scaled = {key: levy.times(self.rate) for key, levy in scaled.items()}
            taxes = combined(
                taxes, {r: scaled[id(levy)] for r, levy in levies.items() if payers[r]}
            )
        return taxes

    def _at_market_price(self, meters: Meters) -> Mask:
        """Those who pay it on energy that no key prices."""
        payers = self.payers(meters) & self._falls_on("bought")
        return payers if meters.keyed is None else payers & ~meters.keyed

    def _falls_on(self, item: str) -> bool:
        return self.items is None or item in self.items
