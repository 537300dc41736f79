"""The tie to the wider grid."""

from typing import Self

import numpy as np
from pydantic import Field

from gridbazaar.common.arrays import Array, Mask
from gridbazaar.common.fields import NonNegative, PowerSeries, PriceSeries
from gridbazaar.devices.base import Device, Formulation, Plan, cp
from gridbazaar.protocols.messages import Range
from gridbazaar.protocols.offers import Band, Offer, Tie
from gridbazaar.time.horizon import Horizon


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

    def formulate(self, horizon: Horizon) -> Formulation:
        bought, sold = cp.Variable(horizon.slots), cp.Variable(horizon.slots)
        cost = cp.multiply(self.buy, bought) - cp.multiply(self.sell, sold) + self.fixed
        if self.quadratic:
            cost += self.quadratic * cp.square(bought)
        limits = self.limits(horizon)
        constraints = [bought >= 0, bought <= -limits.lower, sold >= 0, sold <= limits.upper]
        return Formulation(sold - bought, constraints, cost)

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
        limits, zeros = self.limits(horizon), horizon.zeros()
        imports = Band(
            lower=limits.lower,
            upper=zeros,
            price=-self.buy,
            quadratic=self.quadratic,
            fixed=self.fixed * horizon.slots,
        )
        exports = Band(lower=zeros, upper=limits.upper, price=-self.sell)
        if self.has_integer_choices:
            return (Tie(device=self.name, imports=imports, exports=exports),)
        return imports, exports

    def commit(self, plan: Plan, horizon: Horizon, price: Array, draw: float) -> Self:
        if self.decided is not None or not self.has_integer_choices:
            return self
        return self.deciding(np.where(plan.power > 0, 1.0, -1.0) * self._pays_both_ways())

    def ask(self, horizon: Horizon) -> Array:
        return self.buy if self.buy.any() else self.quadratic * self.max_import

    def incurred(self, plan: Plan, horizon: Horizon) -> Array:
        bought, sold = np.maximum(-plan.power, 0), np.maximum(plan.power, 0)
        return (self.buy + self.quadratic * bought) * bought - self.sell * sold + self.fixed

    def out_of_service(self, out: Mask) -> Self:
        limits = {"max_import": self.max_import * ~out, "max_export": self.max_export * ~out}
        return self.model_copy(update=limits)

    def loosened(self) -> dict[str, Self]:
        vast = 1e3 * max(self.max_import.max(), self.max_export.max(), 1e3)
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

    def _pays_both_ways(self) -> Mask:
        return (self.sell > self.buy) & (self.max_export > 0) & (self.max_import > 0)
