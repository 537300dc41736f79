"""The strategies that come with the package, by the names that a scenario gives them."""

from collections.abc import Mapping
from typing import Any

import numpy as np
from msgspec.structs import replace

from gridbazaar.agents.orders import Order
from gridbazaar.agents.strategies.base import Optimiser, Strategy
from gridbazaar.common.arrays import Array
from gridbazaar.common.errors import InputError, suggestion
from gridbazaar.devices.base import Device
from gridbazaar.protocols.messages import Quote, Surcharge


class NoResponse(Strategy):
    """Ignores prices: appliances run at their nominal times, and batteries stand by."""

    def prepare(self) -> None:
        # With nothing to serve, a store draws only what its own limits demand.
        self._plan = {
            name: self._nominal(device, self.horizon.zeros())
            for name, device in self.devices.items()
        }

    def bid(self, quote: Quote) -> dict[str, Array]:
        return self._plan

    def _nominal(self, device: Device, net: Array) -> Array:
        if (power := device.baseline_beside(net, self.horizon)) is None:
            raise InputError(f"device '{device.name}' has no nominal schedule to follow")
        return power


class SelfConsumption(NoResponse):
    """Ignores prices: batteries soak up the home's own surplus and cover its own deficit."""

    def prepare(self) -> None:
        super().prepare()
        for name, device in self.devices.items():
            rest = sum(self._plan.values(), -self._plan[name])
            self._plan[name] = self._nominal(device, rest)


class Withholding(Strategy):
    """A seller that keeps a `share` of its capacity off the market, and optimises the rest."""

    def __init__(self, share: float = 0.3) -> None:
        if not (isinstance(share, int | float) and 0 <= share <= 1):
            raise InputError(f"share should be between 0 and 1, not {share!r}")
        self.share = share

    def prepare(self) -> None:
        self._offered = {
            name: {field: self._reduced(device, field)}
            for name, device in self.devices.items()
            if (field := device.supply_field)
        }
        if not self._offered:
            raise InputError("it has nothing to withhold: none of its devices supplies power")

    def bid(self, quote: Quote) -> Array:
        return self.optimise(quote, changes=self._offered)

    def _reduced(self, device: Device, field: str) -> object:
        reduced = (1 - self.share) * getattr(device, field)
        return max(reduced, least) if (least := getattr(device, "min", 0)) else reduced


class Shading(Strategy):
    """Misreports its costs: it bids as if they were `costs` times the true ones.

    `fields` gives factors for single fields, such as `{"battery.wear": 3}`.
    """

    def __init__(self, costs: float = 1.0, fields: Mapping[str, float] | None = None) -> None:
        self.costs, self.fields = costs, dict(fields or {})
        if not (_is_number(costs) and costs > 0):
            raise InputError(f"costs should be a factor above 0, not {costs!r}")
        for path, factor in self.fields.items():
            if not (_is_number(factor) and factor >= 0):
                raise InputError(f"fields: '{path}' needs a factor of 0 or more, not {factor!r}")

    def prepare(self) -> None:
        self._reported: dict[str, dict[str, object]] = {}
        for path, factor in self.fields.items():
            name, field, value = numeric_field(self.devices, path)
            self._reported.setdefault(name, {})[field] = factor * value

    def bid(self, quote: Quote) -> Array:
        return self.optimise(self._scaled(quote), changes=self._reported)

    def orders(self, quote: Quote) -> list[Order]:
        return [
            Order(slot, power, price and price * self.costs)
            for slot, power, price in self.optimal_orders(
                self._scaled(quote), changes=self._reported
            )
        ]

    def _scaled(self, quote: Quote) -> Quote:
        """Dividing all that the market charges is the same as multiplying its own costs."""
        costs = self.costs
        fees = tuple(Surcharge(step.threshold, step.rate / costs) for step in quote.surcharges)
        peaks = tuple(replace(peak, rate=peak.rate / costs) for peak in quote.peaks)
        price, stiffness = quote.price / costs, quote.stiffness / costs
        impact = tuple(row / costs for row in quote.impact)
        return replace(
            quote, impact=impact, price=price, stiffness=stiffness, surcharges=fees, peaks=peaks
        )


def numeric_field(devices: Mapping[str, Device], path: str) -> tuple[str, str, Any]:
    """The device, the field and the value that a path such as `battery.wear` names."""
    known = {
        f"{name}.{field}": (name, field, value)
        for name, device in devices.items()
        for field, value in device
        if isinstance(value, float | np.ndarray)
    }
    if path not in known:
        raise InputError(f"none of its devices has a number '{path}'; {suggestion(path, known)}")
    return known[path]


class ZeroIntelligence(Strategy):
    """Gode and Sunder's trader: it draws each price at random, but never trades at a loss.

    A bid lies between `floor` and what the energy is worth to the agent. An offer lies between its
    cost and `ceiling`, which by default is the highest price in its first quote.
    """

    def __init__(self, floor: float = 0.0, ceiling: float | None = None) -> None:
        if not (
            _is_number(floor) and (ceiling is None or (_is_number(ceiling) and floor <= ceiling))
        ):
            raise InputError("floor and ceiling should be prices, with floor the lower")
        self.floor, self.ceiling = floor, ceiling

    def prepare(self) -> None:
        if not self.devices:
            raise InputError("it needs devices, whose costs say what energy is worth to it")
        self._drawn: list[Order] | None = None

    def orders(self, quote: Quote) -> list[Order]:
        if self.ceiling is None:
            self.ceiling = max(float(quote.price.max()), self.floor)
        # Prices are drawn once a day, or the rounds would never converge. They are drawn again when
        # an auction sends a forecast.
        if self._drawn is None or quote.forecast:
            # It draws from its true costs, which the optimiser names only at a uniform price.
            true = self.optimal_orders(replace(quote, auction=quote.auction and "uniform"))
            self._drawn = [self._draw(order, self.ceiling) for order in true]
        return self._drawn

    def save_state(self) -> float | None:
        return self.ceiling

    def restore_state(self, state: float | None) -> None:
        self.ceiling = state if self.ceiling is None else self.ceiling

    def _draw(self, order: Order, ceiling: float) -> Order:
        if order.power > 0:
            high = ceiling if order.price is None else min(order.price, ceiling)
            low = min(self.floor, high)
        else:
            low = self.floor if order.price is None else max(order.price, self.floor)
            high = max(ceiling, low)
        return order._replace(price=float(self.rng.uniform(low, high)))


def _is_number(value: object) -> bool:
    return isinstance(value, int | float) and bool(np.isfinite(value))


STRATEGIES: dict[str, type[Strategy]] = {
    "optimiser": Optimiser,
    "no_response": NoResponse,
    "self_consumption": SelfConsumption,
    "withholding": Withholding,
    "shading": Shading,
    "zero_intelligence": ZeroIntelligence,
}
