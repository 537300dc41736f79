"""How a learning agent's action for a day becomes its bid in each round."""

import numpy as np
from msgspec.structs import replace

from gridbazaar.agents.delivery import pinned
from gridbazaar.agents.strategy import Strategy
from gridbazaar.arrays import Array
from gridbazaar.errors import InputError
from gridbazaar.protocols.messages import ENERGY, Quote, Range
from gridbazaar.solvers.portfolio import joint_ranges


class Learner(Strategy):
    action: Array
    """Between −1 and 1, for each slot of the day being settled."""


class PriceLearner(Learner):
    """Optimises against prices shaded by the action: at 1, double the typical price."""

    def prepare(self) -> None:
        self._shading: Array | None = None

    def bid(self, quote: Quote) -> Array:
        if self._shading is None:
            # Fixed for the day, so that the agent's problem stays convex and the rounds converge.
            self._shading = self.horizon.zeros()
            self._shading[: len(self.action)] = self.action * np.abs(quote.price).mean()
        return self.optimise(quote, price=quote.price + self._shading)


class PowerLearner(Learner):
    """Takes the power that the action picks from its range, or the nearest that it can deliver."""

    def prepare(self) -> None:
        limits = joint_ranges(list(self.devices.values()), self.horizon)[ENERGY]
        if not isinstance(limits, Range):
            raise InputError(
                "a device with no limits() leaves no range for the action to pick from"
            )
        lower, upper = (limit[: len(self.action)] for limit in (limits.lower, limits.upper))
        self._wanted = lower + (self.action + 1) / 2 * (upper - lower)

    def bid(self, quote: Quote) -> Array:
        today = len(self._wanted)
        held = pinned(quote, np.concatenate([self._wanted, quote.anchor[today:]]))
        stiffness = np.concatenate([held.stiffness[:today], quote.stiffness[today:]])
        return self.optimise(replace(held, stiffness=stiffness))


LEARNERS: dict[str, type[Learner]] = {"price": PriceLearner, "power": PowerLearner}
