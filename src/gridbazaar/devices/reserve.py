"""The operator's demand for spinning reserve."""

from gridbazaar.devices.base import Device, Formulation
from gridbazaar.fields import PowerSeries
from gridbazaar.horizon import Horizon
from gridbazaar.protocols.messages import RESERVE, Range


class ReserveRequirement(Device):
    """Buys `market.reserve` from the generators. It draws no power."""

    kind = "reserve"

    required: PowerSeries
    """The headroom that the generators must hold together."""

    def formulate(self, horizon: Horizon) -> Formulation:
        return Formulation(horizon.zeros(), extras={RESERVE: self.required})

    def limits(self, horizon: Horizon) -> Range:
        return Range(horizon.zeros(), horizon.zeros())

    def extra_limits(self, horizon: Horizon) -> dict[str, Range | None]:
        return {RESERVE: Range(self.required, self.required)}
