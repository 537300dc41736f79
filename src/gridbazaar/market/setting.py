"""What a market is set up from: the setting that all share, and each agent's own part."""

from collections import defaultdict
from collections.abc import Hashable, Iterable, Iterator, Sequence
from typing import Annotated, Any, Literal, NamedTuple, Self

import numpy as np
from pydantic import (
    AfterValidator,
    BeforeValidator,
    Field,
    InstanceOf,
    WithJsonSchema,
    model_validator,
)
from pydantic.json_schema import SkipJsonSchema

from gridbazaar.common.arrays import Array
from gridbazaar.common.fields import (
    Count,
    Model,
    Name,
    NonNegative,
    Number,
    Positive,
    PowerSeries,
    Units,
)
from gridbazaar.common.members import Member
from gridbazaar.common.plugins import reference_to
from gridbazaar.devices.base import Device, Role
from gridbazaar.devices.shared_limits import Connection, Inverter, sharing
from gridbazaar.devices.stacking import likeness, stacked
from gridbazaar.ledger.charges.base import Charge
from gridbazaar.ledger.charges.sharing import Sharing
from gridbazaar.ledger.charges.tariffs import SupplierTariff
from gridbazaar.market.forecasts import DeviceForecast, ErrorForecast, read_forecast
from gridbazaar.market.programs.schema import Programs, Uncertainty
from gridbazaar.protocols.messages import Tariff
from gridbazaar.time.horizon import Horizon, Timed
from gridbazaar.time.timeline import Timeline

LEAST_STACK = 4
"""Fewer like agents are quicker one by one."""
_MEMBER_FIELDS = set(Member.model_fields)
_ROLE_BY_OWNER: dict[str, Role] = {
    "generator": "dispatchable",
    "storage": "storage",
    "utility": "tie",
}


def _not_zero(factor: float) -> float:
    if abs(factor) < 1e-3:
        raise ValueError("cannot be 0; 1 means no reactive power")
    return factor


PowerFactor = Annotated[Number, Field(ge=-1, le=1), AfterValidator(_not_zero)]


class MarketRules(Timed):
    """How the market clears."""

    mechanism: Annotated[Any, WithJsonSchema({"type": "string"})] = "welfare"
    """The market mechanism: a built-in name, `module:Class`, or from Python a subclass of
    Mechanism.
    """
    charges: tuple[InstanceOf[Charge], ...] = ()
    """What members pay beyond the price of energy."""
    sharing: InstanceOf[Sharing] | None = None
    """Bills the members by an allocation key and a price of shared energy, in place of the marginal
    price.
    """
    tolerance: Annotated[Number, Field(gt=0, le=0.1)] = 3e-4
    """Rounds stop when the imbalance, as a share of the peak, and the movement of bids, as a share
    of a typical price, are both below this.
    """
    max_rounds: Count = 2000
    """The most rounds in one day's clearing."""
    settle_after: Count | None = None
    """Stop forming prices after this many rounds, and balance what is left. Bids that never settle
    then give a cost, and not a failure.
    """
    deadline: Positive = 30.0
    """Seconds that an agent has to answer a quote."""
    reserve: PowerSeries | None = None
    """The spinning reserve: spare power that the generators must hold together."""
    imbalance_premium: NonNegative = 0.25
    """The penalty on energy that is delivered differently from the bid, as a share of the price."""

    @property
    def mechanism_name(self) -> str:
        return self.mechanism if isinstance(self.mechanism, str) else reference_to(self.mechanism)


class Setting(Model):
    """The part of a scenario that every participant knows."""

    version: Literal[1] = 1
    """The version of the scenario format."""
    name: Name = "scenario"
    """The scenario's name, which also names its folder of results. By default it is the file's
    name.
    """
    description: str = ""
    """A few words on the scenario, which the report shows."""
    seed: Annotated[int, Field(ge=0)] = 0
    """Fixes every random draw of the run."""
    time: Timeline
    """The time axis: the length of a slot, and how long the run lasts."""
    units: Units = Units()
    """The units of power and money."""
    market: MarketRules = MarketRules()
    """The rules by which the market clears and bills."""
    programs: Programs | None = None
    """Demand-response programs, of which one may be switched on."""
    uncertainty: Uncertainty | None = None
    """What the `programs` study draws its scenarios from. A single run ignores it."""

    def daily(self) -> "Setting":
        return self.model_copy(update={"time": self.time.daily()})

    def horizon(self, period: int = 0) -> Horizon:
        return self.time.horizon(period, reserve=self.market.reserve is not None)

    def for_agents(self) -> "Setting":
        """Without the charges, which only the operator applies and which may name members."""
        market = self.market.model_copy(update={"charges": (), "sharing": None})
        return self.model_copy(update={"market": market})


def _own_surplus(devices: Sequence[Device], horizon: Horizon) -> Array | None:
    """The most that they can export with no help from a store that charges from the grid."""
    ranges = [device.limits(horizon) for device in devices]
    if not (devices and all(ranges)):
        return None
    least = horizon.zeros()
    for device, own in zip(devices, filter(None, ranges), strict=True):
        if not device.relaxable_store() or device.needs_own_supply:
            least += own.lower
    return np.maximum(-least, 0)


class AgentSpec(Member):
    """An agent with everything that it keeps to itself."""

    devices: tuple[InstanceOf[Device], ...] = ()
    """The devices that it owns."""
    strategy: Any = None
    """How it bids: a built-in name, `module:Class`, or from Python a class or an object. By default
    it uses the optimiser.
    """
    options: dict[str, Any] = Field(default_factory=dict)
    """The strategy's keyword arguments."""
    power_factor: PowerFactor | None = None
    """On a network, the power factor of its loads (negative if leading), or the lowest that its
    generators can run at.
    """
    forecast_error: NonNegative = 0.0
    """A short way to write `forecast: {kind: error, size: ...}`."""
    forecast: Annotated[Any, BeforeValidator(read_forecast), WithJsonSchema({"type": "string"})] = (
        None
    )
    """How it forecasts its loads, sun, wind and weather: `{kind: mean}`, `{kind: error}`,
    `module:Class`, or from Python a subclass of Forecaster. By default it knows them in advance.
    """
    delivery: Literal["meter", "plan"] = "meter"
    """Between clearings, its flexible devices hold its `meter` to its position, or keep to their
    `plan`.
    """
    device_forecasts: SkipJsonSchema[tuple[InstanceOf[DeviceForecast], ...]] = Field(
        (), exclude=True, repr=False
    )
    """What is written beside its devices' own fields."""
    connection: Connection | None = None
    """The limits on its net power, such as its main fuse. An aggregator's hold for its area."""
    inverter: Inverter | None = None
    """A limit on the net power of some of its devices."""

    @model_validator(mode="after")
    def _share_limits(self) -> Self:
        """The limits go with the devices, so that every solver of their problem obeys them."""
        if self.kind != "aggregator":
            self.__dict__["devices"] = sharing(self.devices, self.connection, self.inverter)
        return self

    tariff: SupplierTariff | None = None
    """The prices of its own supplier. By default, those of the utility."""

    @property
    def forecast_method(self) -> Any:
        if self.forecast_error:
            return ErrorForecast(kind="error", size=self.forecast_error)
        return self.forecast

    @property
    def is_unsure(self) -> bool:
        """Whether what it expects can differ from what happens."""
        return bool(self.forecast_error or self.forecast or self.device_forecasts)

    def known_of(self, device: Device) -> DeviceForecast:
        found = (known for known in self.device_forecasts if known.device == device.name)
        return next(found, DeviceForecast(device.name, {}, {}))

    def with_foresight(self) -> Self:
        knowing = {"forecast_error": 0.0, "forecast": None, "device_forecasts": ()}
        return self.model_copy(update=knowing) if self.is_unsure else self

    def without_strategy(self) -> Self:
        plain: dict[str, Any] = {"strategy": None, "options": {}}
        return self if self.strategy is None else self.model_copy(update=plain)

    def optimising(self) -> Self:
        """The agent with the optimiser for its strategy, and with forecasts that come true."""
        return self.with_foresight().without_strategy()

    def declared_tariff(self, devices: Sequence[Device], horizon: Horizon) -> Tariff | None:
        """What it tells the operator: its own supplier's prices, or as a utility its ties' best."""
        if self.tariff is not None:
            own = self.tariff.during(horizon)
            return Tariff(own.buy, own.sell, own_surplus=_own_surplus(devices, horizon))
        known = [
            (*prices, steeper[0] - prices[0])
            for tie in (devices if self.kind == "utility" else ())
            if (prices := tie.tie_prices(horizon.zeros()))
            and (steeper := tie.tie_prices(horizon.full(1)))
        ]
        if not known:
            return None
        buy, sell, slope = np.array(known).swapaxes(0, 1)
        return Tariff(buy.min(axis=0), sell.max(axis=0), float(slope.min()))

    @property
    def member(self) -> Member:
        # As unpickling does, which is many times quicker than `model_construct`.
        member, known = Member.__new__(Member), vars(self)
        fields = {name: known[name] for name in _MEMBER_FIELDS}
        member.__setstate__({"__dict__": fields, "__pydantic_fields_set__": _MEMBER_FIELDS})
        return member

    @property
    def type(self) -> str:
        """A household's class by what it owns, or else the agent's kind."""
        if self.kind != "household":
            return self.kind
        owned = {type(device).role for device in self.devices}
        generates, stores = "renewable" in owned, "storage" in owned
        return ("D" if stores else "C") if generates else ("battery-only" if stores else "A")

    def role_of(self, device: Device, horizon: Horizon) -> Role:
        """The role that a device states, or else the one that its limits and its owner suggest."""
        if role := type(device).role:
            return role
        limits = device.limits(horizon)
        if limits is None:
            return _ROLE_BY_OWNER.get(self.kind, "load")
        if limits.lower.min() >= 0:
            return "load"
        if self.kind == "utility":
            return "tie"
        return "dispatchable" if limits.upper.max() <= 0 else "storage"

    def devices_in(self, horizon: Horizon, *roles: Role) -> list[Device]:
        """Its devices that have one of these roles."""
        return [device for device in self.devices if self.role_of(device, horizon) in roles]


def devices_in(agents: Iterable[AgentSpec], horizon: Horizon, *roles: Role) -> list[Device]:
    return [device for agent in agents for device in agent.devices_in(horizon, *roles)]


def with_members(agents: Sequence[AgentSpec]) -> Iterator[tuple[AgentSpec, list[AgentSpec]]]:
    """Each agent that is under none of the others, with all that are under it at any depth."""
    under: dict[str | None, list[AgentSpec]] = {
        a.name: [] for a in agents if a.kind == "aggregator"
    }
    top: list[AgentSpec] = []
    for agent in agents:
        under.get(agent.under, top).append(agent)
    for agent in top:
        below = list(under.get(agent.name, ()))
        for member in below:  # It grows meanwhile.
            below += under.get(member.name, ())
        yield agent, below


class Stack(NamedTuple):
    """Like households, with their devices stacked for the whole run."""

    names: list[str]
    devices: tuple[Device, ...]


def stacks_among(agents: Iterable[AgentSpec]) -> list[Stack]:
    alike: dict[Hashable, list[AgentSpec]] = defaultdict(list)
    for agent in agents:
        if agent.kind == "household" and agent.optimising() is agent:
            alike[likeness(agent.devices)].append(agent)
    return [
        Stack([one.name for one in like], stacked([one.devices for one in like]))
        for key, like in alike.items()
        if key and len(like) >= LEAST_STACK
    ]
