"""One agent's problem for one day: its best response, and the choices that it commits to."""

from collections.abc import Sequence

import numpy as np

from gridbazaar.arrays import Array
from gridbazaar.devices.base import Device, Plan
from gridbazaar.errors import SolveError
from gridbazaar.horizon import Horizon
from gridbazaar.protocols.messages import ENERGY, Quote
from gridbazaar.solvers.general import GeneralResponse

_GOLDEN_RATIO = (5**0.5 - 1) / 2


class OwnProblem:
    def __init__(self, devices: Sequence[Device], horizon: Horizon) -> None:
        self.horizon = horizon
        self._relaxed = self._devices = tuple(devices)
        self._commitment = 0
        self._response: GeneralResponse | None = None
        self._surcharges = 0

    def solve(self, quote: Quote) -> dict[str, Array]:
        """The best amount of each product. Under a commitment, the devices can really run it."""
        if not self._devices:
            return {ENERGY: self.horizon.zeros()}
        if quote.commitment != self._commitment:
            self._commitment = quote.commitment
            self._use(self._relaxed)
        for _ in range(self.horizon.slots + 20):
            amounts = self._respond(quote)
            if not quote.commitment:
                return amounts
            price = marginal_price(quote, amounts[ENERGY])
            if not self._use(commit(self._devices, self.plans(), self.horizon, price, quote.draw)):
                return amounts
        raise SolveError("its devices kept changing their choices")

    def plans(self) -> list[Plan]:
        """What each device does in the last answer."""
        return self._response.plans() if self._response else []

    def _respond(self, quote: Quote) -> dict[str, Array]:
        if self._response is None or len(quote.surcharges) != self._surcharges:
            self._response = GeneralResponse(self._devices, self.horizon, quote)
            self._surcharges = len(quote.surcharges)
        return self._response.solve(quote)

    def _use(self, devices: tuple[Device, ...]) -> bool:
        """Switch to `devices`, and say whether that changes anything."""
        if all(new is old for new, old in zip(devices, self._devices, strict=True)):
            return False
        self._devices, self._response = devices, None
        return True


def solve_together(
    problems: Sequence[OwnProblem], quotes: Sequence[Quote]
) -> list[dict[str, Array] | Exception]:
    """Each problem's answer to its quote. One that fails does not stop the others."""
    answers: list[dict[str, Array] | Exception] = []
    for problem, quote in zip(problems, quotes, strict=True):
        try:
            answers.append(problem.solve(quote))
        except Exception as error:
            answers.append(error)
    return answers


def commit(
    devices: Sequence[Device], plans: Sequence[Plan], horizon: Horizon, price: Array, draw: float
) -> tuple[Device, ...]:
    """The devices with their choices made whole. Each gets a draw of its own."""
    return tuple(
        device.commit(plan, horizon, price, (draw + place * _GOLDEN_RATIO) % 1)
        for place, (device, plan) in enumerate(zip(devices, plans, strict=True))
    )


def marginal_price(quote: Quote, power: Array) -> Array:
    """What one more unit would cost an agent that takes `power`."""
    price = quote.price
    for surcharge in quote.surcharges:
        price = price + np.where(power >= surcharge.threshold, surcharge.rate, 0)
    return price
