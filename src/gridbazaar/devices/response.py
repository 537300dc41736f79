"""A customer's answer to a demand-response program."""

from typing import ClassVar

from gridbazaar.arrays import Array
from gridbazaar.devices.base import Device, Formulation
from gridbazaar.fields import PowerSeries, Series, SignedPowerSeries
from gridbazaar.horizon import Horizon
from gridbazaar.protocols.messages import Range, Response


class DemandResponse(Device):
    """The change that a program makes to a customer's fixed load. `programs.active` adds it."""

    kind = "demand_response"
    comfort: ClassVar[bool] = True

    enrolled: PowerSeries
    """The load that takes part, as it would be with no program."""
    change: SignedPowerSeries
    """What is shifted into each slot, less what is given up in it."""
    reduced: PowerSeries
    """What is given up, which earns the incentive."""
    refused: PowerSeries
    """The reduction that was contracted and not made, which is penalised."""
    forgone: Series
    """The benefit that the customer loses by the change, per hour."""

    def formulate(self, horizon: Horizon) -> Formulation:
        states = {"enrolled": self.enrolled, "reduced": self.reduced, "refused": self.refused}
        return Formulation(self.change, cost=self.forgone, states=states)

    def limits(self, horizon: Horizon) -> Range:
        return Range(self.change, self.change)

    def baseline(self, horizon: Horizon) -> Array:
        return horizon.zeros()

    @property
    def declared(self) -> Response:
        """What the operator needs to settle the program."""
        return Response(self.enrolled + self.change, self.reduced, self.refused)
