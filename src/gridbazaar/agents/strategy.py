"""How an agent answers quotes."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike

from gridbazaar.arrays import Array
from gridbazaar.devices.base import Device
from gridbazaar.horizon import Horizon
from gridbazaar.protocols.messages import Bill, Quote


@dataclass(frozen=True)
class Situation:
    """What a strategy is given at the start of each day."""

    name: str
    devices: tuple[Device, ...]
    horizon: Horizon
    rng: np.random.Generator
    optimise: Callable[[Quote], Array]


class Strategy:
    """Subclass this and write `bid`. A scenario's `options` go to your `__init__`."""

    _situation: Situation

    def bid(self, quote: Quote) -> ArrayLike:
        """Net power in each slot; consumption is positive."""
        raise NotImplementedError(f"{type(self).__name__} has no bid(self, quote)")

    def settled(self, bill: Bill) -> None:
        """Called once for each day that is settled."""

    def optimise(self, quote: Quote) -> Array:
        """The built-in optimiser's answer to `quote`."""
        return self._situation.optimise(quote)

    @property
    def devices(self) -> tuple[Device, ...]:
        """The agent's own devices, read-only, with their series cut to today's horizon."""
        return self._situation.devices

    @property
    def horizon(self) -> Horizon:
        return self._situation.horizon

    @property
    def rng(self) -> np.random.Generator:
        """The agent's own generator, fixed by the scenario's seed."""
        return self._situation.rng


class Optimiser(Strategy):
    """Bids whatever is cheapest for its devices at the quoted prices."""

    def bid(self, quote: Quote) -> Array:
        return self.optimise(quote)
