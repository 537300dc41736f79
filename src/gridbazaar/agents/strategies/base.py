"""How an agent answers quotes."""

from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass
from typing import Any, Generic, TypeAlias, TypeVar, cast

import numpy as np
from msgspec.structs import replace
from numpy.typing import ArrayLike

from gridbazaar.agents.orders import Order
from gridbazaar.common.arrays import Array
from gridbazaar.common.errors import InputError
from gridbazaar.devices.base import Device
from gridbazaar.protocols.messages import Bill, Quote
from gridbazaar.time.horizon import Horizon

Changes: TypeAlias = Mapping[str, Mapping[str, Any]]
"""By device name, new values for some of its fields."""
Value = TypeVar("Value")


@dataclass(frozen=True)
class Situation:
    """What a strategy is given at the start of each day."""

    name: str
    devices: Mapping[str, Device]
    horizon: Horizon
    rng: np.random.Generator
    optimise: Callable[[Quote, Changes], Array]
    optimal_orders: Callable[[Quote, Changes], list[Order]]


class _Given(Generic[Value]):
    """An attribute read from the situation. Unlike a property, a subclass can assign to it."""

    def __set_name__(self, owner: type, name: str) -> None:
        self._name = name

    def __get__(self, strategy: "Strategy | None", owner: type) -> Value:
        return cast(Value, self if strategy is None else getattr(strategy._situation(), self._name))


class Strategy:
    """The base class of bidding strategies. Subclass it, and write `bid` or `orders`.

    The agent's `options` in the scenario are passed to your `__init__`.
    """

    name = _Given[str]()
    """The agent's name."""
    devices = _Given[Mapping[str, Device]]()
    """The agent's devices by name. They are read-only, and hold its forecasts for today."""
    horizon = _Given[Horizon]()
    """The slots that today's quotes cover."""
    rng = _Given[np.random.Generator]()
    """A random generator, seeded from the scenario's seed, the agent's name and the day."""

    _given: Situation | None = None

    def prepare(self) -> None:
        """Called before each day's first bid."""

    def bid(self, quote: Quote) -> ArrayLike | Mapping[str, ArrayLike]:
        """Return the net power in each slot, or a dict of each device's power by its name.

        Consumption is positive, and supply is negative.
        """
        raise NotImplementedError

    def orders(self, quote: Quote) -> Iterable[Order]:
        """Return the orders to buy and sell, each with a limit price. Write this or `bid`."""
        raise NotImplementedError

    def settled(self, bill: Bill) -> None:
        """Called once for each day that is settled, with the bill cut to that day's slots."""

    def save_state(self) -> object:
        """Return the state to keep across a restart. This is called after each `settled`.

        It can hold numbers, text, NumPy arrays, lists and dicts.
        """
        return None

    def restore_state(self, state: Any) -> None:
        """Called after a restart, before any other method, with what was last saved."""

    def optimise(
        self, quote: Quote, *, price: ArrayLike | None = None, changes: Changes | None = None
    ) -> Array:
        """The built-in optimiser's answer to `quote`.

        Pass `price` to optimise for another price, or `changes` to optimise with changed devices,
        such as `{"battery": {"min_energy": 2}}`.
        """
        if price is not None:
            told = np.asarray(price, dtype=np.float64)
            if told.shape not in ((), quote.price.shape) or not np.isfinite(told).all():
                raise InputError(
                    f"price should be one finite number, or {len(quote.price)} of them, one for "
                    "each slot"
                )
            quote = replace(quote, price=np.full(quote.price.shape, told))
        return self._situation().optimise(quote, changes or {})

    def optimal_orders(self, quote: Quote, *, changes: Changes | None = None) -> list[Order]:
        """The orders that the built-in optimiser would place, if the price were as quoted."""
        return self._situation().optimal_orders(quote, changes or {})

    def _situation(self) -> Situation:
        if self._given is None:
            raise InputError(
                "a strategy learns of its agent when the day opens: use prepare(), not __init__()"
            )
        return self._given

    def __getstate__(self) -> dict[str, Any]:
        """A copy is not attached to any agent."""
        return {name: value for name, value in vars(self).items() if name != "_given"}


class Optimiser(Strategy):
    """Bids whatever is cheapest for its devices at the quoted prices."""

    def bid(self, quote: Quote) -> Array:
        return self.optimise(quote)
