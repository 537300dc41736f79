"""Generation that follows the weather."""

from typing import Any

from pydantic import ValidationInfo, field_validator

from gridbazaar.arrays import Array
from gridbazaar.devices.base import Device, Formulation, within
from gridbazaar.devices.lazy import cp
from gridbazaar.devices.plant import Panels, SteadyWind, power_of
from gridbazaar.fields import PowerSeries
from gridbazaar.horizon import Horizon
from gridbazaar.protocols.messages import Range


class Renewable(Device):
    """Free power, which may be curtailed at no cost."""

    power: PowerSeries
    """The power available."""

    def formulate(self, horizon: Horizon) -> Formulation:
        power = cp.Variable(horizon.slots)
        return Formulation(power, within(power, self.limits(horizon)))

    def limits(self, horizon: Horizon) -> Range:
        return Range(-self.power, horizon.zeros())

    def baseline(self, horizon: Horizon) -> Array:
        return -self.power


class PV(Renewable):
    """Solar panels. `power` may also be `{irradiance, area, efficiency}`."""

    kind = "pv"

    @field_validator("power", mode="before")
    @classmethod
    def _from_weather(cls, written: Any, info: ValidationInfo) -> Any:
        return power_of(Panels, written, info)


class Wind(Renewable):
    """A wind turbine. `power` may also be a `speed` with the turbine's fields."""

    kind = "wind"

    @field_validator("power", mode="before")
    @classmethod
    def _from_weather(cls, written: Any, info: ValidationInfo) -> Any:
        return power_of(SteadyWind, written, info)
