"""One agent's problem for one day: its best response, and the choices that it commits to."""

from collections.abc import Callable, Sequence
from contextlib import suppress
from typing import TYPE_CHECKING, TypeAlias

from gridbazaar.common.arrays import Array
from gridbazaar.common.errors import InfeasibleError, SolveError
from gridbazaar.devices.base import Device, Plan
from gridbazaar.devices.portfolio import joint_offer, with_award
from gridbazaar.protocols.messages import ENERGY, Quote
from gridbazaar.protocols.offers import Award, Offer
from gridbazaar.solvers.compiled.response import CompiledResponse
from gridbazaar.solvers.own_choices import chosen
from gridbazaar.solvers.relaxing_needs import within_limits
from gridbazaar.time.horizon import CatchingUp, Horizon, Outlook

if TYPE_CHECKING:
    from gridbazaar.solvers.conic import GeneralResponse

Amounts: TypeAlias = dict[str, Array]

UNSETTLED = "its devices kept changing their choices"


class AgentProblem:
    """Built-in devices are solved by compiled code; any others, and its failures, through cvxpy."""

    def __init__(self, devices: Sequence[Device], horizon: Horizon) -> None:
        self.horizon = horizon
        self._relaxed = self._devices = tuple(devices)
        self._fitted: tuple[Device, ...] | None = None
        self._commitment, self._follows_award = 0, False
        self._is_compiled = bool(devices) and CompiledResponse.covers(devices, horizon)
        self._compiled: CompiledResponse | None = None
        self._general: GeneralResponse | None = None
        self._answered: CompiledResponse | GeneralResponse | None = None

    @property
    def devices(self) -> tuple[Device, ...]:
        """With the choices of their present commitment."""
        return self._devices

    def solve(self, quote: Quote) -> Amounts:
        """The best amount of each product. Under a commitment, the devices can really run it."""
        for _ in attempts(self.horizon):
            compiled = self.prepare(quote.commitment, quote.outlook, quote.catching_up, quote.award)
            if amounts := self.conclude(quote, compiled.solve(quote) if compiled else None):
                return amounts
        raise SolveError(UNSETTLED)

    def revise(self, change: Callable[[Sequence[Device]], tuple[Device, ...]]) -> None:
        """Change the devices, and keep the choices that they have made."""
        self._relaxed = change(self._relaxed)
        self._use(change(self._devices))

    def plans(self) -> list[Plan]:
        """What each device does in the last answer."""
        return self._answered.plans() if self._answered else []

    def offer(self, *, appliances: bool) -> Offer:
        """What it declares for an award, with its last answer standing in for what it cannot."""
        return joint_offer(self._relaxed, self.plans(), self.horizon, appliances=appliances)

    def outputs(self, award: Award) -> dict[str, Array]:
        """What each unit with an award supplies in the last answer."""
        units = [
            (place, device.name)
            for place, device in enumerate(self._relaxed)
            if device.needs_award and device.role == "dispatchable" and device.name in award
        ]
        plans = self.plans() if units else []
        return {name: -plans[place].power for place, name in units}

    def prepare(
        self,
        commitment: int,
        outlook: Outlook | None,
        catching_up: CatchingUp | None = None,
        award: Award | None = None,
    ) -> CompiledResponse | None:
        """Drop the choices of an older commitment, and give the compiled form if there is one."""
        if (horizon := self.horizon.expecting(outlook, catching_up)) is not self.horizon:
            self.horizon, self._compiled, self._general = horizon, None, None
        if commitment != self._commitment:
            self._commitment, self._follows_award = commitment, bool(award)
            self._use(with_award(self._relaxed, award or {}, self.horizon))
        if self._compiled is None and self._is_compiled:
            # Whatever stops the compiled form is met again, and reported, on the general path.
            with suppress(Exception):
                self._compiled = CompiledResponse(self._devices, self.horizon)
        return self._compiled

    def accept_compiled(self) -> None:
        """Take the compiled form's latest answer."""
        self._answered = self._compiled

    def conclude(self, quote: Quote, power: Array | None) -> Amounts | None:
        """The answer, given the compiled one if any. None if new choices call for another solve."""
        if power is None and self._compiled and self._refit():
            return None
        if power is None or self._compiled is None:
            try:
                amounts, whole = self._solve_generally(quote), not quote.commitment
            except InfeasibleError:
                if self._refit():
                    return None
                if not self._follows_award:
                    raise
                # The award breaks a limit that the offer could not state, so the devices choose.
                self._follows_award = False
                self._use(self._relaxed)
                return None
        else:
            self.accept_compiled()
            amounts, whole = {ENERGY: power}, not self._commitment or self._compiled.is_whole()
        if whole:
            return amounts
        return (
            None if self._use(chosen(self._devices, self.plans(), self.horizon, quote)) else amounts
        )

    def _refit(self) -> bool:
        """Whole choices are made device by device, and may not fit behind a fuse. It tries once."""
        if self._devices is self._fitted:
            return False
        changed = self._use(within_limits(self._devices, self.horizon))
        self._fitted = self._devices
        return changed

    def _solve_generally(self, quote: Quote) -> Amounts:
        if not self._devices:
            return {ENERGY: self.horizon.zeros()}
        if self._general is None or not self._general.fits(quote):
            from gridbazaar.solvers.conic import GeneralResponse

            self._general = GeneralResponse(self._devices, self.horizon, quote)
        self._answered = self._general
        return self._general.solve(quote)

    def _use(self, devices: tuple[Device, ...]) -> bool:
        """Switch to `devices`, and say whether that changes anything."""
        if all(new is old for new, old in zip(devices, self._devices, strict=True)):
            return False
        self._devices, self._compiled, self._general = devices, None, None
        return True


def attempts(horizon: Horizon) -> range:
    """Each new choice calls for another solve, and a store makes one in each slot at most."""
    return range(horizon.slots + 20)
