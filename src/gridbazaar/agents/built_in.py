"""The strategies that come with the package, to compare one's own with."""

from gridbazaar.agents.strategy import Strategy
from gridbazaar.arrays import Array
from gridbazaar.devices.base import Device
from gridbazaar.devices.battery import Battery
from gridbazaar.errors import InputError
from gridbazaar.protocols.messages import Quote

# By kind of device, the field that limits what it supplies.
_SUPPLY = {
    "battery": "max_discharge",
    "curtailment": "max",
    "generator": "max",
    "grid": "max_import",
    "pv": "power",
    "wind": "power",
}


class Optimiser(Strategy):
    """Bids whatever is cheapest for its devices at the quoted prices."""

    def bid(self, quote: Quote) -> Array:
        return self.optimise(quote)


class NoResponse(Strategy):
    """Ignores prices: appliances run at their nominal times, and batteries stand by."""

    def prepare(self) -> None:
        self._plan = {name: self._nominal(device) for name, device in self.devices.items()}

    def bid(self, quote: Quote) -> dict[str, Array]:
        return self._plan

    def _nominal(self, device: Device) -> Array:
        if isinstance(device, Battery):
            # With nothing to serve, it draws only what its own limits demand.
            return device.self_consume(self.horizon.zeros(), self.horizon)
        if (power := device.baseline(self.horizon)) is None:
            raise InputError(f"device '{device.name}' has no nominal schedule to follow")
        return power


class SelfConsumption(NoResponse):
    """Ignores prices: batteries soak up the home's own surplus and cover its own deficit."""

    def prepare(self) -> None:
        super().prepare()
        for name, device in self.devices.items():
            if isinstance(device, Battery):
                rest = sum(self._plan.values(), -self._plan[name])
                self._plan[name] = device.self_consume(rest, self.horizon)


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
            if (field := _SUPPLY.get(device.kind))
        }
        if not self._offered:
            raise InputError(f"it has nothing to withhold: that needs one of {', '.join(_SUPPLY)}")

    def bid(self, quote: Quote) -> Array:
        return self.optimise(quote, changes=self._offered)

    def _reduced(self, device: Device, field: str) -> object:
        reduced = (1 - self.share) * getattr(device, field)
        return max(reduced, least) if (least := getattr(device, "min", 0)) else reduced


STRATEGIES: dict[str, type[Strategy]] = {
    "optimiser": Optimiser,
    "no_response": NoResponse,
    "self_consumption": SelfConsumption,
    "withholding": Withholding,
}
