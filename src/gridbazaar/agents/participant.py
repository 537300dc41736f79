"""An agent of any kind: it joins, bids for its own devices, and books what is settled."""

import copy
from pathlib import Path
from typing import TypeAlias

import numpy as np

from gridbazaar.agents.strategy import Optimiser, Situation, Strategy
from gridbazaar.arrays import Array, largest
from gridbazaar.devices.base import Device, Plan
from gridbazaar.devices.battery import Battery
from gridbazaar.errors import InputError, located
from gridbazaar.horizon import Horizon
from gridbazaar.plugins import describe_failure, load_class
from gridbazaar.protocols.messages import (
    ENERGY,
    Bid,
    Bill,
    Join,
    Open,
    Quote,
    Receipt,
    StoreTerms,
    Terms,
)
from gridbazaar.scenario.schema import AgentSpec, Setting
from gridbazaar.seeding import stream
from gridbazaar.solvers.own_problem import OwnProblem
from gridbazaar.solvers.portfolio import joint_ranges

History: TypeAlias = dict[int, list[Plan]]
"""By settled day, each device's plan with its true cost. It is all that an agent must keep."""

_RIGID = 1e7


class Participant:
    def __init__(self, spec: AgentSpec, setting: Setting, folder: Path | None = None) -> None:
        self.spec, self.name, self._setting = spec, spec.name, setting
        with located(f"agent '{spec.name}': strategy"):
            self.strategy = _strategy(spec, folder)
        self.history: History = {}
        self._day: int | None = None
        self._last_power: Array | None = None

    @property
    def optimises(self) -> bool:
        """Whether its bid is simply the answer to its own problem."""
        return type(self.strategy) is Optimiser

    def begin(self, day: int, horizon: Horizon) -> None:
        """Set up the day's problem, unless that is done."""
        if day == self._day:
            return
        self._day, self._horizon, self._last_power = day, horizon, None
        self.devices = self._carried_into(day, horizon)
        bids_average = self._setting.market.mechanism == "mem-doa" and self.spec.kind == "utility"
        self.as_bid = tuple(d.at_average_cost() if bids_average else d for d in self.devices)
        self.problem = OwnProblem(self.as_bid, horizon)
        if not self.optimises:
            rng = stream(self._setting.seed, "strategy", self.name, day)
            self.strategy._situation = Situation(
                self.name, self.devices, horizon, rng, lambda quote: self._solve(quote)[ENERGY]
            )

    def join(self, invitation: Open) -> Join:
        horizon, devices = self._horizon, self.as_bid
        asks = [ask for device in devices if (ask := device.ask(horizon)) is not None]
        return Join(
            run=invitation.run,
            day=invitation.day,
            round=invitation.round,
            agent=self.name,
            ranges=joint_ranges(devices, horizon) if devices or self.optimises else {ENERGY: None},
            ask=np.min(asks, axis=0) if asks else None,
            lumpy=any(device.lumpy for device in devices),
            may_deviate=bool(devices) and not self.optimises,
            store=self._store_terms(),
            fixed_charge=self._fixed_charge(),
        )

    def bid(self, quote: Quote) -> Bid:
        if self.optimises or quote.phase == "deliver":
            return self.offer(quote, self._solve(quote))
        amounts = self._solve(quote) if quote.extras else {}
        power = np.array(self.strategy.bid(quote), dtype=np.float64)
        if power.shape != quote.price.shape or not np.isfinite(power).all():
            raise InputError(f"a bid needs {len(quote.price)} finite numbers, one for each slot")
        self._last_power = None
        return _as_bid(quote, {**amounts, ENERGY: power})

    def offer(self, quote: Quote, amounts: dict[str, Array]) -> Bid:
        """Bid what its own problem has just answered."""
        self._last_power = amounts[ENERGY]
        return _as_bid(quote, amounts)

    def settle(self, bill: Bill) -> Receipt:
        if bill.day not in self.history:
            if self._last_power is None or not np.array_equal(self._last_power, bill.power):
                self._solve(self._order_to_deliver(bill))
            self.book(self.problem.plans())
            self.strategy.settled(bill)
        return Receipt(run=bill.run, day=bill.day, round=bill.round, agent=self.name)

    def book(self, plans: list[Plan]) -> None:
        """Keep the settled part of today's final plans."""
        assert self._day is not None
        horizon = self._horizon
        self.history[self._day] = [
            Plan(plan.power, device.incurred(plan, horizon), plan.states, plan.extras).until(
                horizon.settled
            )
            for device, plan in zip(self.devices, plans, strict=True)
        ]

    def _solve(self, quote: Quote) -> dict[str, Array]:
        return self.problem.solve(quote)

    def _order_to_deliver(self, bill: Bill) -> Quote:
        """For when the settled power is not its last answer, as after a restart."""
        stiffness = _RIGID * (largest(bill.price) or 1.0) / (largest(bill.power) or 1.0)
        return Quote(
            run=bill.run,
            day=bill.day,
            round=bill.round,
            agent=self.name,
            price=bill.price,
            anchor=bill.power,
            stiffness=self._horizon.full(stiffness),
            phase="deliver",
            extras={
                product: Terms(self._horizon.zeros(), amount, self._horizon.full(stiffness))
                for product, amount in (bill.extras or {}).items()
            },
            commitment=-1,
        )

    def _carried_into(self, day: int, horizon: Horizon) -> tuple[Device, ...]:
        devices = tuple(device.during(horizon) for device in self.spec.devices)
        if (latest := max((past for past in self.history if past < day), default=None)) is None:
            return devices
        return tuple(
            device.model_copy(update=device.carried(plan))
            for device, plan in zip(devices, self.history[latest], strict=True)
        )

    def _store_terms(self) -> StoreTerms | None:
        if self.spec.kind != "storage" or self._setting.market.mechanism != "mem-doa":
            return None
        [battery] = self.devices
        assert isinstance(battery, Battery)
        return StoreTerms(
            battery.initial,
            battery.retention(self._horizon),
            battery.charge_efficiency,
            battery.discharge_efficiency,
        )

    def _fixed_charge(self) -> float:
        if self.spec.kind != "utility" or self._setting.market.mechanism != "mem-doa":
            return 0.0
        return float(sum(getattr(device, "fixed", 0.0) for device in self.devices))


def _as_bid(quote: Quote, amounts: dict[str, Array]) -> Bid:
    extras = {product: amounts[product] for product in quote.extras} if quote.extras else None
    return Bid(
        run=quote.run,
        day=quote.day,
        round=quote.round,
        agent=quote.agent,
        power=amounts[ENERGY],
        extras=extras,
    )


def _strategy(spec: AgentSpec, folder: Path | None) -> Strategy:
    given = spec.strategy
    if given is None:
        return Optimiser()
    if isinstance(given, Strategy):
        return copy.deepcopy(given)
    found = load_class(given, Strategy, folder) if isinstance(given, str) else given
    if not (isinstance(found, type) and issubclass(found, Strategy)):
        raise InputError(f"should be module:Class or a Strategy, not {given!r}")
    try:
        return found(**spec.options)
    except Exception as error:
        raise InputError(describe_failure(error)) from error
