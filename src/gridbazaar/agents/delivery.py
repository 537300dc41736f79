"""An agent's forecasts, and how closely its devices can then follow a traded schedule."""

from collections.abc import Sequence

import numpy as np
from msgspec.structs import replace

from gridbazaar.common.arrays import Array, largest, read_only
from gridbazaar.devices.base import Device, Plan
from gridbazaar.protocols.messages import ENERGY, Bill, Quote, Terms, addressed
from gridbazaar.solvers.agent_problem import AgentProblem
from gridbazaar.solvers.relaxing_needs import forecast_within_limits
from gridbazaar.time.horizon import Horizon

# With this stiffness, a typical price moves the answer by only 1/_RIGID of its size.
_RIGID = 1e7
_HINT = 1e-4
_ROUNDING = 1e-5


class Delivery:
    """What the devices really do after a trade. `bid` is the problem that produced the bids."""

    def __init__(self, bid: AgentProblem, truth: Sequence[Device], *, traded: bool = True) -> None:
        """If `traded` is false, the problem's last answer is already a delivery."""
        self._horizon = horizon = bid.horizon
        real = [revealed(*pair, horizon) for pair in zip(bid.devices, truth, strict=True)]
        if traded and any(device.may_deviate for device in real):
            real = [
                device.delivering(plan, horizon)
                for device, plan in zip(real, bid.plans(), strict=True)
            ]
        unchanged = all(new is old for new, old in zip(real, bid.devices, strict=True))
        self._problem = bid
        if not unchanged:
            self._problem = AgentProblem(forecast_within_limits(real, truth, horizon), horizon)
        self._truth = truth
        self._separate: list[Plan] | None = None

    def together(self, quote: Quote) -> dict[str, Array]:
        """The answer when the devices can make up for each other."""
        self._separate = None
        return self._problem.solve(quote)

    def separately(
        self, quote: Quote, beliefs: Sequence[Device], wishes: Sequence[Array]
    ) -> dict[str, Array]:
        """The answer when each device follows a schedule of its own."""
        self._separate = [
            self._follow(*parts, quote) for parts in zip(beliefs, self._truth, wishes, strict=True)
        ]
        return {ENERGY: sum((plan.power for plan in self._separate), self._horizon.zeros())}

    def plans(self) -> list[Plan]:
        return self._separate or self._problem.plans()

    def amounts_to(self, power: Array) -> bool:
        """Whether the delivery equals `power` but for rounding, so that the bid can be billed."""
        powers = np.array([plan.power for plan in self.plans()])
        return largest(powers.sum(axis=0) - power) <= _ROUNDING * largest(powers)

    def _follow(self, belief: Device, truth: Device, wish: Array, quote: Quote) -> Plan:
        horizon = self._horizon
        device = revealed(belief, truth, horizon)
        expected, real = belief.baseline(horizon), device.baseline(horizon)
        if device is not belief and expected is not None and real is not None:
            # Where panels were scheduled to give all they could, they give their real output.
            wish = np.where(np.isclose(wish, expected), real, wish)
        # Devices make their integer choices by price, so the scheduled slots are made the cheap
        # ones. The anchor moves to match, which leaves the objective as it was.
        stiffness = _rigid(quote.price, wish)
        price, anchor = -_HINT * stiffness * wish, (1 - _HINT) * wish
        problem = AgentProblem([device], horizon)
        problem.solve(
            replace(quote, price=price, anchor=anchor, stiffness=stiffness, surcharges=(), peaks=())
        )
        return problem.plans()[0]


def pinned(quote: Quote, power: Array) -> Quote:
    """A quote whose answer is `power`, or else the nearest that is possible."""
    return replace(quote, anchor=power, stiffness=_rigid(quote.price, power))


def nominal(device: Device, horizon: Horizon, quote: Quote) -> Array:
    """The device's power if it ignores prices. With no nominal schedule, the least possible."""
    if (power := device.baseline_beside(horizon.zeros(), horizon)) is not None:
        return power
    idle = replace(
        pinned(quote, horizon.zeros()), surcharges=(), peaks=(), commitment=-1, award=None
    )
    return AgentProblem([device], horizon).solve(idle)[ENERGY]


def order_to_deliver(bill: Bill) -> Quote:
    """A quote for delivering the billed power when it is not the last bid, as after a restart."""
    stiffness = _rigid(bill.price, bill.power)
    return Quote(
        **addressed(bill),
        price=bill.price,
        anchor=bill.power,
        stiffness=stiffness,
        phase="deliver",
        extras={
            product: Terms(np.zeros_like(amount), amount, stiffness)
            for product, amount in (bill.extras or {}).items()
        },
        commitment=-1,
        award=bill.award,
    )


def _rigid(price: Array, power: Array) -> Array:
    return np.full(len(power), _RIGID * (largest(price) or 1.0) / (largest(power) or 1.0))


def foreseen(device: Device, error: float, rng: np.random.Generator, slots: int) -> Device:
    """The device with a normally distributed relative forecast `error` in each slot."""
    return device.with_forecast_error(np.maximum(1 + error * rng.standard_normal(slots), 0))


def revealed(belief: Device, truth: Device, horizon: Horizon) -> Device:
    """The device with its true values in the settled slots, and its forecast after them."""
    if belief is truth or not belief.forecast_fields:
        return belief
    known = np.arange(horizon.slots) < horizon.settled
    series = {
        name: read_only(np.where(known, getattr(truth, name), getattr(belief, name)))
        for name in belief.forecast_fields
    }
    # Choices that were made on the forecast may not fit the truth.
    return belief.model_copy(update={**series, "decided": None})
