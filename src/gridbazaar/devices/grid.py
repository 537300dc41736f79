"""The tie to the wider grid."""

from typing import Any, Literal, Self

import numpy as np
from pydantic import Field

from gridbazaar.common.arrays import Array, Mask, largest
from gridbazaar.common.fields import NonNegative, Positive, PowerSeries, PriceSeries
from gridbazaar.devices.base import Device, Formulation, Plan, cp
from gridbazaar.protocols.messages import Range
from gridbazaar.protocols.offers import Band, Offer, Tie
from gridbazaar.time.horizon import Horizon

# In a live market, the default `overrun` as a multiple of the highest price.
_OVERRUN = 10.0


class Grid(Device):
    """Costs `buy·import + quadratic·import² − sell·export + fixed`. An import is a supply.

    Where `sell` is above `buy` it may import and export at once while prices form. A direction is
    then decided on: 1 to export, −1 to import.
    """

    kind = "grid"
    role = "tie"
    supply_field = "max_import"

    buy: PriceSeries
    """The price of imports."""
    max_import: PowerSeries
    """The most power that it can import."""
    sell: PriceSeries = Field(default=0, validate_default=True)
    """The price paid for exports."""
    max_export: PowerSeries = Field(default=0, validate_default=True)
    """The most power that it can export."""
    quadratic: NonNegative = 0.0
    """The quadratic coefficient of the cost of imports."""
    fixed: NonNegative = 0.0
    """A cost per hour that does not depend on the power."""

    overrun: Positive | Literal[False] | None = None
    """What each unit of energy beyond a limit costs on top of its price. With `false`, the limits
    cannot be passed. That is the default, except in a live market, where it is ten times the
    highest `buy` of the clearing.
    """

    def formulate(self, horizon: Horizon) -> Formulation:
        bands = self.bands(horizon)
        flows = [cp.Variable(horizon.slots) for _ in bands]
        constraints, cost = [], self.fixed
        for band, flow in zip(bands, flows, strict=True):
            constraints += [flow >= band.lower, flow <= band.upper]
            cost += cp.multiply(band.price, flow)
            if band.quadratic:
                cost += band.quadratic * cp.square(flow)
        return Formulation(sum(flows), constraints, cost)

    def bands(self, horizon: Horizon) -> list[Band]:
        """Its imports and its exports, and on both sides of them any overrun."""
        limits, zeros = self.limits(horizon), horizon.zeros()
        bent: dict[str, Any] = {"upper": zeros, "quadratic": self.quadratic}
        within = [
            Band(lower=limits.lower, price=-self.buy, fixed=self.fixed * horizon.slots, **bent),
            Band(lower=zeros, upper=limits.upper, price=-self.sell),
        ]
        if not (penalty := self.overrun_price(horizon)):
            return within
        vast, dearest = horizon.full(self._vast / 100), self.tie_prices(-limits.lower)[0]
        return [
            Band(lower=-vast, price=-dearest - penalty, **bent),
            *within,
            Band(lower=zeros, upper=vast, price=penalty - self.sell),
        ]

    def hard_limits(self, horizon: Horizon) -> Range:
        return Range(*np.sum([(band.lower, band.upper) for band in self.bands(horizon)], axis=0))

    def overrun_price(self, horizon: Horizon) -> float:
        if self.overrun is None and horizon.is_live:
            return _OVERRUN * (largest(self.tie_prices(self.max_import)[0]) or 1.0)
        return self.overrun or 0.0

    def limits(self, horizon: Horizon) -> Range:
        if self.decided is None:
            return Range(-self.max_import, self.max_export)
        return Range(-self.max_import * (self.decided <= 0), self.max_export * (self.decided >= 0))

    @property
    def has_integer_choices(self) -> bool:
        return bool(self._pays_both_ways().any())

    @property
    def needs_award(self) -> bool:
        return self.has_integer_choices

    def offer(self, horizon: Horizon) -> Offer:
        bands = self.bands(horizon)
        if self.has_integer_choices:
            at = len(bands) // 2
            tie = Tie(device=self.name, imports=bands[at - 1], exports=bands[at])
            return (*bands[: at - 1], tie, *bands[at + 1 :])
        return tuple(bands)

    def commit(self, plan: Plan, horizon: Horizon, price: Array, draw: float) -> Self:
        if self.decided is not None or not self.has_integer_choices:
            return self
        return self.deciding(np.where(plan.power > 0, 1.0, -1.0) * self._pays_both_ways())

    def ask(self, horizon: Horizon) -> Array:
        return self.buy if self.buy.any() else self.quadratic * self.max_import

    def incurred(self, plan: Plan, horizon: Horizon) -> Array:
        bought, sold = np.maximum(-plan.power, 0), np.maximum(plan.power, 0)
        cost = (self.buy + self.quadratic * bought) * bought - self.sell * sold + self.fixed
        if penalty := self.overrun_price(horizon):
            cost += penalty * np.maximum(
                np.maximum(bought - self.max_import, sold - self.max_export), 0
            )
        return cost

    def out_of_service(self, out: Mask) -> Self:
        limits = {"max_import": self.max_import * ~out, "max_export": self.max_export * ~out}
        return self.model_copy(update=limits | {"overrun": False})

    def loosened(self) -> dict[str, Self]:
        vast = self._vast
        return {
            f"grid's {field}": self.model_copy(update={field: np.full(len(self.buy), vast)})
            for field in ("max_import", "max_export")
        }

    def tie_prices(self, imports: Array) -> tuple[Array, Array]:
        return self.buy + 2 * self.quadratic * imports, self.sell

    def unavoidable_cost(self) -> float:
        return self.fixed

    def at_average_cost(self) -> Self:
        return self.model_copy(update={"quadratic": self.quadratic / 2})

    @property
    def _vast(self) -> float:
        return 1e3 * max(largest(self.max_import), largest(self.max_export), 1e3)

    def _pays_both_ways(self) -> Mask:
        return (self.sell > self.buy) & (self.max_export > 0) & (self.max_import > 0)
