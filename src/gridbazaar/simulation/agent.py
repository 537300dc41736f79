"""A member of the market as a Mesa agent, which can be changed between days."""

from collections.abc import Iterable, Mapping
from typing import Any

import mesa

from gridbazaar.agents.aggregator import Aggregator
from gridbazaar.agents.host import Host
from gridbazaar.agents.participant import Participant
from gridbazaar.agents.strategies.base import Strategy
from gridbazaar.common.arrays import Array, read_only
from gridbazaar.common.errors import InputError, suggestion
from gridbazaar.devices.base import Device
from gridbazaar.market.setting import AgentSpec
from gridbazaar.scenario.loader import with_devices, with_fields


class MarketAgent(mesa.Agent):  # type: ignore[misc]
    """A participant as Mesa sees it."""

    def __init__(self, model: mesa.Model, participant: Participant, host: Host) -> None:
        super().__init__(model)
        self._participant, self._host = participant, host
        self.name, self.kind = participant.name, participant.spec.kind
        self.paid = 0.0
        """The sum of its bills so far."""

    @property
    def type(self) -> str:
        """A household's class by what it owns, or else its kind."""
        return self._participant.spec.type

    @property
    def bid(self) -> Array | None:
        """Its latest net power in each slot."""
        return (
            None
            if (power := self._host.latest_bid(self._participant)) is None
            else read_only(power)
        )

    @property
    def devices(self) -> dict[str, Device]:
        """By name, as they stand at the start of the day being cleared."""
        self.model._set_up(self._participant)
        return {device.name: device for device in self._participant.devices}

    @property
    def strategy(self) -> Strategy:
        """It can be set to anything that a scenario takes as a `strategy`."""
        self.model._set_up(self._participant)
        return self._participant.strategy

    @strategy.setter
    def strategy(self, strategy: object) -> None:
        self.set_strategy(strategy)

    @property
    def fault(self) -> str | None:
        """The first thing that went wrong in its strategy, if anything did."""
        return self._participant.fault

    @property
    def cost(self) -> float:
        """The sum of its devices' costs on the days settled so far."""
        return sum(map(self._cost_on, self._participant.history), 0.0)

    def set_strategy(self, strategy: object, **options: object) -> None:
        """Use this strategy from the next day on. None stands for the optimiser."""
        spec = self._participant.spec.model_copy(update={"strategy": strategy, "options": options})
        self.model._amend(self.name, spec, new_strategy=True)

    def add_device(self, device: Mapping[str, Any] | Device) -> None:
        """Add a device, written as in a scenario. It starts from its own initial state."""
        self.model._amend(self.name, self._owning([*self._participant.spec.devices, device]))

    def change_device(self, name: str, /, **fields: object) -> None:
        """Give some of a device's fields new values. Its state, such as a charge, carries on."""
        owned, old = self._participant.spec.devices, self._device(name)
        spec = self._owning(with_fields(old, fields) if one is old else one for one in owned)
        new = spec.devices[[one.name for one in owned].index(name)]
        for field in self._participant.overridden(new, self.model.operator.period) & fields.keys():
            raise InputError(
                f"agent '{self.name}': the {field} of '{name}' comes from the day before, and "
                "cannot be set"
            )
        self.model._amend(self.name, spec)

    def remove_device(self, name: str) -> None:
        owned, gone = self._participant.spec.devices, self._device(name)
        self.model._amend(self.name, self._owning(one for one in owned if one is not gone))

    def remove(self) -> None:
        """Leave the market. The days on which it traded stay in the result."""
        if self in self.model.agents:
            self.model._dismiss(self.name)
        super().remove()

    def _charge(self, paid: float) -> None:
        self.paid += paid

    def _device(self, name: str) -> Device:
        owned = {device.name: device for device in self._participant.spec.devices}
        if name not in owned:
            raise InputError(f"agent '{self.name}' has no '{name}'; {suggestion(name, owned)}")
        return owned[name]

    def _owning(self, devices: Iterable[object]) -> AgentSpec:
        return with_devices(self.model._loaded, self._participant.spec, devices)

    def _cost_on(self, day: int) -> float:
        hours: float = self.model._loaded.setting.time.hours
        return hours * sum(float(plan.cost.sum()) for plan in self._participant.history[day])

    def __repr__(self) -> str:
        return f"{type(self).__name__}({self.name!r})"


class AggregatorAgent(MarketAgent):
    """It bids the sum of its members. What it has `paid` is net of what they have paid it."""

    def __init__(self, model: mesa.Model, aggregator: Aggregator, host: Host) -> None:
        super().__init__(model, aggregator.own, host)
        self._aggregator, self.kind = aggregator, "aggregator"

    @property
    def type(self) -> str:
        return self.kind

    @property
    def members(self) -> Any:
        """The agents directly under it, as an agent set."""
        below = self._host.areas[self.name][1]
        return self.model.agents.select(lambda agent: getattr(agent, "_host", None) is below)

    @property
    def bid(self) -> Array | None:
        return read_only(latest.power) if (latest := self._aggregator.latest) else None

    @property
    def price(self) -> Array | None:
        """The price that its members were last quoted."""
        return read_only(latest.price) if (latest := self._aggregator.latest) else None

    def _owning(self, devices: Iterable[object]) -> AgentSpec:
        raise InputError(f"agent '{self.name}': an aggregator has no devices")

    def set_strategy(self, strategy: object, **options: object) -> None:
        raise InputError(f"agent '{self.name}': an aggregator has no strategy")

    def _charge(self, paid: float) -> None:
        """It has just billed its members too."""
        assert self._aggregator.settled
        outcome = self._aggregator.settled.outcome
        own = dict(zip(outcome.agents, outcome.accounts.paid.tolist(), strict=True))
        self.paid += paid + own.pop(self.name)
        for name, amount in own.items():
            self.model.agent(name)._charge(amount)
