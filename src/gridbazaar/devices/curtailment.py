"""Demand that is paid to go away."""

from gridbazaar.arrays import Array
from gridbazaar.devices.base import Device, Formulation, Plan, within
from gridbazaar.devices.lazy import cp
from gridbazaar.fields import PowerSeries, PriceSeries
from gridbazaar.horizon import Horizon
from gridbazaar.protocols.messages import Range


class Curtailment(Device):
    """Costs `incentive·p`, and counts as supply. At the value of lost load it is shedding."""

    kind = "curtailment"

    max: PowerSeries
    """The most demand that can be dropped."""
    incentive: PriceSeries
    """The payment per energy dropped."""

    def formulate(self, horizon: Horizon) -> Formulation:
        power = cp.Variable(horizon.slots)
        cost = cp.multiply(self.incentive, -power)
        return Formulation(power, within(power, self.limits(horizon)), cost)

    def limits(self, horizon: Horizon) -> Range:
        return Range(-self.max, horizon.zeros())

    def ask(self, horizon: Horizon) -> Array:
        return self.incentive

    def baseline(self, horizon: Horizon) -> Array:
        return horizon.zeros()

    def incurred(self, plan: Plan, horizon: Horizon) -> Array:
        return -self.incentive * plan.power
