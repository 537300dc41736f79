"""The base class of devices, and the formulation and the plan that each device has."""

from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from functools import wraps
from importlib import import_module
from typing import Any, ClassVar, Literal, Self, TypeAlias, TypeVar

import numpy as np
from pydantic import Field, InstanceOf
from pydantic.json_schema import SkipJsonSchema

from gridbazaar.common.arrays import Array, Mask, read_only
from gridbazaar.common.errors import InputError
from gridbazaar.common.fields import Name
from gridbazaar.common.plugins import is_built_in
from gridbazaar.protocols.messages import ENERGY, Range, Response, StoreTerms
from gridbazaar.protocols.offers import Offer
from gridbazaar.time.horizon import Horizon, Timed


class LazyModule:
    def __init__(self, name: str) -> None:
        self._name = name

    def __getattr__(self, attribute: str) -> Any:
        if attribute.startswith("_"):
            raise AttributeError(attribute)
        return getattr(import_module(self._name), attribute)


cp: Any = LazyModule("cvxpy")
sparse: Any = LazyModule("scipy.sparse")


# cvxpy's own annotations are too partial to check against.
Expression: TypeAlias = Any
Constraint: TypeAlias = Any
Rows: TypeAlias = Mapping[str, Any]
"""A table, as its columns."""
Role: TypeAlias = Literal[
    "load", "renewable", "dispatchable", "storage", "tie", "relief", "network", "other"
]
"""What a device is to the rest of the system. `relief` is demand that goes away."""


UNMET, UNMET_DEGREES = "_unmet", "_unmet_degrees"
"""States for `unmet.csv`: the energy that a need lacks, and how far a temperature is off."""
SPILLED = "spilled"
"""The state for power that a device had to give, and that nobody could take."""


class SharedLimit(Timed):
    """Bounds on the net power of several devices of one agent."""

    name: str
    devices: tuple[str, ...]
    whole: bool = False
    """It also covers any device that is added to the agent later."""
    lower: Any = -np.inf
    upper: Any = np.inf
    """Each a number or a series."""


@dataclass(frozen=True)
class Formulation:
    """A device's optimisation model, in cvxpy. Every expression has a value per slot."""

    power: Expression
    """Its power. Consumption is positive, and supply is negative."""
    constraints: Sequence[Constraint] = ()
    cost: Expression = 0.0
    """Its cost per hour, which must be convex."""
    states: Mapping[str, Expression] = field(default_factory=dict)
    """Anything else worth reporting, such as the stored energy. A leading _ keeps one private."""
    extras: Mapping[str, Expression] = field(default_factory=dict)
    """What it takes of other products, such as reserve."""
    choices: Sequence[Expression] = ()
    """Relaxed integer variables between 0 and 1, which `commit` will round."""
    end_value: Expression = 0.0
    """The value of what it holds after the last slot, as one concave amount. It is not billed."""


@dataclass(frozen=True, slots=True)
class Plan:
    """A device's solved schedule: its power, cost per hour and states in each slot."""

    power: Array
    cost: Array
    states: Mapping[str, Array] = field(default_factory=dict)
    extras: Mapping[str, Array] = field(default_factory=dict)

    @property
    def net_power(self) -> Array:
        """With the energy that it takes at other buses. For a network, these are its losses."""
        if not self.extras:
            return self.power
        elsewhere = (rows for name, rows in self.extras.items() if name.startswith(f"{ENERGY}@"))
        return sum(elsewhere, self.power)

    def until(self, end: int) -> "Plan":
        return self.at(slice(end))

    def at(self, index: Any) -> "Plan":
        """With this index applied to each series."""
        return Plan(
            self.power[index],
            self.cost[index],
            {name: values[index] for name, values in self.states.items()},
            {name: values[index] for name, values in self.extras.items()},
        )


class Device(Timed):
    """The base class of devices. A subclass declares its fields and writes `formulate`.

    Every other method is optional.
    """

    # A slot is no field, so it is not copied, compared or stored.
    __slots__ = ("_remembered",)

    kind: ClassVar[str] = "device"
    role: ClassVar[Role | None] = None
    """Its role. Without one, its limits decide: a device that never consumes is `dispatchable`."""
    chart_label: ClassVar[str] = ""
    """Its group in the charts. Defaults to the kind."""
    comfort: ClassVar[bool] = False
    """Whether its cost is dissatisfaction rather than money."""
    forecast_fields: ClassVar[Mapping[str, str]] = {}
    """Its series that are only forecasts, each with its source, such as `load` or `sun`."""
    forecast_parts: ClassVar[tuple[str, ...]] = ()
    """Its fields that are no series, and that its owner may expect to be otherwise."""
    slot_by_slot: ClassVar[bool] = False
    """Whether its `limits` are its only rule, so that no slot bears on another."""
    stacks: ClassVar[bool] = False
    """Whether a built-in device's methods also work on many at once, as `stacking` describes."""
    supply_field: ClassVar[str | None] = None
    """The field that limits what it supplies, which a seller may withhold."""

    name: Name = ""
    """Its name, which must be unique within its agent. By default it is the kind."""
    decided: SkipJsonSchema[InstanceOf[np.ndarray] | None] = Field(None, exclude=True, repr=False)
    """The integer choices made by `commit`, with a value per slot. A scenario never sets it."""
    shared_limits: SkipJsonSchema[tuple[InstanceOf[SharedLimit], ...]] = Field(
        (), exclude=True, repr=False
    )
    """The limits that its owner's devices share, such as a fuse. The owner sets them."""

    def formulate(self, horizon: Horizon) -> Formulation:
        raise NotImplementedError(f"{type(self).__name__} has no formulate(self, horizon)")

    def check(self, horizon: Horizon) -> None:
        """Raise an InputError, naming the field, if no schedule could obey the device."""

    def limits(self, horizon: Horizon) -> Range | None:
        """Bounds on the power in each slot, if they are known."""
        return None

    def extra_limits(self, horizon: Horizon) -> dict[str, Range | None]:
        """The other products that it trades, with their bounds."""
        return {}

    def ask(self, horizon: Horizon) -> Array | None:
        """A price at which it would typically trade."""
        return None

    def baseline(self, horizon: Horizon) -> Array | None:
        """Its power if there were no market, where that is defined."""
        return None

    def baseline_beside(self, net: Array, horizon: Horizon) -> Array | None:
        """Its power if there were no market, given the `net` power of its owner's other devices."""
        return self.baseline(horizon)

    def with_forecast_error(self, factor: Array) -> Self:
        """A copy whose forecasts are multiplied by `factor`."""
        scaled = {name: read_only(getattr(self, name) * factor) for name in self.forecast_fields}
        return self.model_copy(update=scaled) if scaled else self

    def having_seen(self, truth: Self, slots: int) -> Self:
        """A forecast whose `forecast_parts` fit what happened before the horizon and in `slots`."""
        return self

    def out_of_service(self, out: Mask) -> Self | None:
        """A copy that is out in the marked slots, or None if it never fails."""
        return None

    def tie_prices(self, imports: Array) -> tuple[Array, Array] | None:
        """For a tie to the wider grid: the marginal price of `imports`, and what exports earn."""
        return None

    def overrun_price(self, horizon: Horizon) -> float:
        """What it costs on top to pass its `limits`. With 0, they cannot be passed."""
        return 0.0

    def hard_limits(self, horizon: Horizon) -> Range | None:
        """Its `limits` with any overrun."""
        return self.limits(horizon)

    def unavoidable_cost(self) -> float:
        """What it costs per hour whatever it does."""
        return 0.0

    def store_terms(self, horizon: Horizon) -> StoreTerms | None:
        """For a store: the energy that it starts with, and its losses."""
        return None

    def relaxable_store(self) -> Any:
        """The `Storage` whose needs may be relaxed to fit a shared limit, if it is one."""
        return None

    def operated_network(self) -> Any:
        """The `Network` through which it carries power, if it is one."""
        return None

    def program_response(self) -> Response | None:
        """What the operator needs to settle a demand-response program."""
        return None

    @property
    def needs_own_supply(self) -> bool:
        """Whether it may draw only what its owner generates."""
        return False

    @property
    def has_integer_choices(self) -> bool:
        """Whether it has integer choices, so that committing is likely to move its power."""
        return type(self).lumpy is not Device.lumpy and self.lumpy

    @property
    def lumpy(self) -> bool:
        """Another name for `has_integer_choices`. A subclass may define either."""
        is_defined = type(self).has_integer_choices is not Device.has_integer_choices
        return is_defined and self.has_integer_choices

    def commit(self, plan: Plan, horizon: Horizon, price: Array, draw: float) -> Self:
        """Itself if it can run `plan` as it stands, or else a copy with its choices `decided`."""
        return self

    def offer(self, horizon: Horizon) -> Offer | None:
        """Its costs and limits in the standard forms, or None if they cannot be put that way."""
        return None

    @property
    def needs_award(self) -> bool:
        """Whether its choices are too coarse to round, so that the operator should make them."""
        return False

    def awarded(self, choices: Array, horizon: Horizon) -> Self:
        """A copy that follows the `choices` which the operator made from its offer."""
        return self.deciding(choices)

    @property
    def may_deviate(self) -> bool:
        """Whether what it delivers can differ from what was traded."""
        return False

    def delivering(self, plan: Plan, horizon: Horizon) -> Self:
        """The device as it turns out, once `plan` has been traded."""
        return self

    def loosened(self) -> dict[str, Self]:
        """By the name of each limit, a copy without that limit, to explain an infeasible day."""
        return {}

    def incurred(self, plan: Plan, horizon: Horizon) -> Array:
        """The true cost per hour of a final plan, if the formulation only approximates it."""
        return plan.cost

    def tables(self, plan: Plan, horizon: Horizon) -> dict[str, Rows]:
        """Result tables of its own for the settled slots. A `slot` column counts in `horizon`."""
        return {}

    def at_average_cost(self) -> Self:
        """A copy whose marginal cost is this one's average cost."""
        return self

    def carried(self, plan: Plan) -> dict[str, float]:
        """The fields that the next day inherits from a settled plan."""
        return {}

    def resumed(self, today: Plan) -> Mapping[str, Any]:
        """The fields that a later clearing of a day inherits from the slots closed so far."""
        return self.carried(today)

    def _own_excesses(self, plan: Plan, horizon: Horizon) -> Iterator[tuple[str, Array, float]]:
        """For the audit: the rules that its power does not show, with their excess and size."""
        return iter(())

    def deciding(self, choices: Array) -> Self:
        decided = self.model_copy(update={"decided": choices})
        _MEMORY.__set__(decided, _memory_of(self))
        return decided


_MEMORY = vars(Device)["_remembered"]
_MOST_REMEMBERED = 6
Owner = TypeVar("Owner", bound=Device)
Found = TypeVar("Found")


def remembered(method: Callable[[Owner, Horizon], Found]) -> Callable[[Owner, Horizon], Found]:
    """Work a method out once for each horizon, as the bids, the audit and the baselines all ask.

    Its answer must not depend on `decided`, and nobody may change it. A plug-in might, so its
    methods are worked out every time.
    """

    @wraps(method)
    def recalled(device: Owner, horizon: Horizon) -> Found:
        memory, key = _memory_of(device), (method, horizon)
        found: Found | None = memory.get(key)
        if found is None:
            found = method(device, horizon)
            if len(memory) >= _MOST_REMEMBERED:
                memory.clear()
            if is_built_in(type(device)):
                memory[key] = found
        return found

    return recalled


def _memory_of(device: Device) -> dict[object, Any]:
    try:
        memory: dict[object, Any] = _MEMORY.__get__(device)
    except AttributeError:
        _MEMORY.__set__(device, memory := {})
    return memory


def within(value: Expression, limits: Range) -> list[Constraint]:
    return [value >= limits.lower, value <= limits.upper]


def require_ordered(horizon: Horizon, **pair: Array) -> None:
    """Refuse two series, named by their fields, if the first ever exceeds the second."""
    (low_name, low), (high_name, high) = pair.items()
    if (low > high).any():
        slot = int(np.argmax(low > high))
        raise InputError(
            f"{low_name} ({low[slot]:g}) is above {high_name} ({high[slot]:g}) "
            f"in slot {horizon.first + slot}"
        )
