"""Generation that follows the weather: taken as it comes, or promised ahead."""

from types import MappingProxyType
from typing import Annotated, Any, ClassVar, Self

import numpy as np
from pydantic import Field, ValidationInfo, field_validator

from gridbazaar.common.arrays import Array
from gridbazaar.common.errors import InputError
from gridbazaar.common.fields import PowerSeries, PriceSeries
from gridbazaar.devices.base import Device, Formulation, Plan, Rows, cp, require_ordered, within
from gridbazaar.devices.weather import GustyWind, Panels, SteadyWind, power_of
from gridbazaar.protocols.messages import Range
from gridbazaar.protocols.offers import Band, Offer
from gridbazaar.time.horizon import Horizon


class Renewable(Device):
    """Free power, which may be curtailed at no cost."""

    role = "renewable"
    slot_by_slot = True
    stacks = True
    supply_field = "power"

    power: PowerSeries
    """The power available."""

    plant: ClassVar[Any]
    """The model by which `power` may be written as weather."""

    @field_validator("power", mode="before")
    @classmethod
    def _from_weather(cls, written: Any, info: ValidationInfo) -> Any:
        return power_of(cls.plant, written, info)

    def formulate(self, horizon: Horizon) -> Formulation:
        power = cp.Variable(horizon.slots)
        return Formulation(power, within(power, self.limits(horizon)))

    def limits(self, horizon: Horizon) -> Range:
        return Range(-self.power, horizon.zeros())

    def offer(self, horizon: Horizon) -> Offer:
        limits = self.limits(horizon)
        return (Band(lower=limits.lower, upper=limits.upper),)

    def baseline(self, horizon: Horizon) -> Array:
        return -self.power


class PV(Renewable):
    """Solar panels. `power` may also be `{irradiance, area, efficiency}`."""

    kind = "pv"
    plant = Panels
    chart_label = "Solar"
    forecast_fields = MappingProxyType({"power": "sun"})


class Wind(Renewable):
    """A wind turbine. `power` may also be a `speed` with the turbine's fields."""

    kind = "wind"
    plant = SteadyWind
    forecast_fields = MappingProxyType({"power": "wind"})


class ScheduledWind(Device):
    """Supplies `p`, at the mean over the samples `w` of `buy·(p − w)⁺ − sell·(w − p)⁺`."""

    kind = "scheduled_wind"
    role = "renewable"
    chart_label = "Wind"

    max: PowerSeries
    """The most that is scheduled."""
    buy: PriceSeries
    """The price paid for a shortfall below the schedule."""
    sell: PriceSeries
    """The price earned by a surplus above the schedule."""
    samples: Annotated[tuple[PowerSeries, ...], Field(min_length=1)]
    """Equally likely series of the turbine's power, or a `max_speed` with the turbine's fields."""
    min: PowerSeries = Field(default=0, validate_default=True)
    """The least that is scheduled."""

    @field_validator("samples", mode="before")
    @classmethod
    def _from_weather(cls, written: Any, info: ValidationInfo) -> Any:
        return power_of(GustyWind, written, info)

    def check(self, horizon: Horizon) -> None:
        require_ordered(horizon, min=self.min, max=self.max)
        try:
            require_ordered(horizon, sell=self.sell, buy=self.buy)
        except InputError as error:
            raise InputError(f"{error}, so the cost is not convex") from None

    def formulate(self, horizon: Horizon) -> Formulation:
        power, wind = cp.Variable(horizon.slots), np.array(self.samples)
        scheduled = cp.reshape(-power, (1, horizon.slots), order="F")
        shortfall = cp.sum(cp.pos(np.ones((len(wind), 1)) @ scheduled - wind), axis=0) / len(wind)
        cost = cp.multiply(self.sell, -power - wind.mean(axis=0))
        cost += cp.multiply(self.buy - self.sell, shortfall)
        return Formulation(power, within(power, self.limits(horizon)), cost)

    def limits(self, horizon: Horizon) -> Range:
        return Range(-self.max, -self.min)

    def ask(self, horizon: Horizon) -> Array:
        return self.buy

    def incurred(self, plan: Plan, horizon: Horizon) -> Array:
        shortfall, surplus = self._expected(-plan.power)
        return self.buy * shortfall - self.sell * surplus

    def tables(self, plan: Plan, horizon: Horizon) -> dict[str, Rows]:
        settled = self._cut(slice(horizon.settled))
        shortfall, surplus = settled._expected(-plan.power)
        rows = {
            "slot": np.arange(horizon.settled),
            "device": self.name,
            "scheduled": 0.0 - plan.power,
            "expected_wind": np.mean(settled.samples, axis=0),
            "expected_shortfall": shortfall,
            "expected_surplus": surplus,
            "expected_cost": plan.cost * horizon.hours,
        }
        return {"scheduled_wind": rows}

    def during(self, horizon: Horizon) -> Self:
        if len(self.samples[0]) == horizon.slots:
            return self
        return super().during(horizon)._cut(horizon.span)

    def _cut(self, span: slice) -> Self:
        return self.model_copy(update={"samples": tuple(wind[span] for wind in self.samples)})

    def _expected(self, scheduled: Array) -> tuple[Array, Array]:
        """The mean shortfall and the mean surplus."""
        count = len(self.samples)
        shortfall = sum(np.maximum(scheduled - wind, 0) for wind in self.samples) / count
        surplus = sum(np.maximum(wind - scheduled, 0) for wind in self.samples) / count
        return np.asarray(shortfall), np.asarray(surplus)
