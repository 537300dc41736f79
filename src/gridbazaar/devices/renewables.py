"""Generation that follows the weather."""

import cvxpy as cp

from gridbazaar.arrays import Array
from gridbazaar.devices.base import Device, Formulation, within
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
    """Solar panels."""

    kind = "pv"


class Wind(Renewable):
    """A wind turbine."""

    kind = "wind"
