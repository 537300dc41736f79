"""An agent of any kind: it joins, bids for its own devices, and books what is settled."""

from collections.abc import Sequence
from itertools import zip_longest
from pathlib import Path
from typing import Any

import numpy as np
from msgspec.structs import replace

from gridbazaar.agents.delivery import amount_to, as_billed, follower, following, pinned
from gridbazaar.agents.following import Follower
from gridbazaar.agents.forecasting import Forecasts
from gridbazaar.agents.history import History, closed_part, entering, plans_over
from gridbazaar.agents.orders import after_fees, make_orders, storage_power
from gridbazaar.agents.strategies.base import Optimiser, Strategy
from gridbazaar.agents.strategies.runner import StrategyRunner, make_strategy
from gridbazaar.common.arrays import Array, largest
from gridbazaar.common.plugins import is_built_in
from gridbazaar.devices.audit import audited, overruns
from gridbazaar.devices.base import Device, Plan
from gridbazaar.devices.portfolio import joint_ranges
from gridbazaar.devices.responding import can_respond
from gridbazaar.devices.shared_limits import limits_of, with_limits
from gridbazaar.market.mechanisms.base import Mechanism
from gridbazaar.market.network import self_supply
from gridbazaar.market.setting import AgentSpec, Setting
from gridbazaar.protocols.messages import (
    ENERGY,
    Bid,
    Bill,
    Call,
    Join,
    Open,
    Quote,
    Receipt,
    addressed,
)
from gridbazaar.solvers.agent_problem import AgentProblem
from gridbazaar.solvers.relaxing_needs import forecast_within_limits, within_limits
from gridbazaar.time.horizon import Horizon


class Participant:
    def __init__(
        self, spec: AgentSpec, setting: Setting, mechanism: Mechanism, folder: Path | None = None
    ) -> None:
        self._mechanism, self._folder = mechanism, folder
        self.spec, self.name, self._setting = spec, spec.name, setting
        self._follow(make_strategy(spec, setting, folder))
        self.history: History = {}
        self.former: dict[int, AgentSpec] = {}
        """The agent's specification in each period that was booked before a `change`."""
        self.power: Array | None = None
        """Its latest bid."""
        self.given: tuple[Device, ...] | None = None
        """When live, its devices as they enter the period. They stand in for a history."""
        self.planned: Sequence[Plan] = ()
        """When live, the plans that it last booked, with the slots that are still open."""
        self.warnings: list[str] = []
        """Of the limits that it could not meet in the period that it last booked."""
        self._period: int | None = None
        self._solved: Array | None = None
        self._delivery: tuple[Follower, Call, Array] | None = None
        """With its position, and the prices at which it began to deliver."""
        self._yesterday: tuple[list[int], dict[tuple[type[Device], str], Plan]] = [], {}
        """A day's booked periods with their joined plans, for each clearing of the next day."""
        self._forecasts = Forecasts(spec, setting, folder) if spec.is_unsure else None

    @property
    def fault(self) -> str | None:
        """The first thing that went wrong in its strategy, even if it has recovered."""
        return self._runner.first_failure if self._runner else None

    @property
    def saved_state(self) -> bytes | None:
        """What its strategy saved after the latest day. Books keep it with that day."""
        return self._runner.saved_state if self._runner else None

    @property
    def bids_its_own_devices(self) -> bool:
        """Whether a household bids and declares just what it owns. A plug-in may change that."""
        kind = type(self._mechanism)
        return is_built_in(kind) or (kind.as_bid, kind.declare) == (
            Mechanism.as_bid,
            Mechanism.declare,
        )

    def restore_state(self, saved: bytes) -> None:
        """After a restart: its strategy is given this before it is next called."""
        if self._runner:
            self._runner.restore(saved)

    def change(self, spec: AgentSpec, *, new_strategy: bool = False) -> None:
        """Change the agent between days. A device with the same name and class keeps its state."""
        if new_strategy:
            self._follow(make_strategy(spec, self._setting, self._folder))
        self.former = dict.fromkeys(self.history, self.spec) | self.former
        self.spec, self._period = spec, None
        self._forecasts = Forecasts(spec, self._setting, self._folder) if spec.is_unsure else None

    def overridden(self, device: Device, period: int) -> set[str]:
        """The fields of a changed device that the state carried from the last day would replace."""
        plan = self._plans_before(period).get((type(device), device.name))
        carried = device.carried(plan) if plan else {}
        return {
            name
            for name, value in carried.items()
            if not np.array_equal(value, getattr(device, name))
        }

    def __getstate__(self) -> dict[str, Any]:
        """Solvers cannot be copied, so a copy sets its day up again."""
        return vars(self) | dict.fromkeys(("problem", "_period", "_solved", "_delivery"))

    def _follow(self, strategy: Strategy) -> None:
        self.strategy = strategy
        self.optimises = type(strategy) is Optimiser
        """Whether its bid is simply the answer to its own problem."""
        self._runner = (
            None if self.optimises else StrategyRunner(strategy, self.name, self._setting)
        )

    def begin(self, period: int, horizon: Horizon) -> None:
        """Set up the period's problem, unless that is done."""
        if period == self._period:
            return
        self.devices = self._entered = self.entering(period, horizon)
        if forecasts := self._forecasts:
            horizon = horizon.doubted
            beliefs = forecasts.beliefs(self.devices, period, horizon)
            self.as_bid = forecast_within_limits(beliefs, self.devices, horizon)
            if horizon.is_live:
                pairs = zip(self.devices, beliefs, strict=True)
                known = [forecasts.as_measured(*pair, horizon) for pair in pairs]
                self.devices = with_limits(known, limits_of(self.as_bid))
        elif horizon.is_live:
            self.devices = self.as_bid = forecast_within_limits(self.devices, self.devices, horizon)
        else:
            self.devices = self.as_bid = within_limits(self.devices, horizon)
        self.as_bid = self._mechanism.as_bid(self.spec, self.as_bid)
        self.problem = AgentProblem(self.as_bid, horizon)
        if self._runner:
            self._runner.begin(period, self.as_bid, horizon, self.problem, marks_up=self._marks_up)
        self._period, self.horizon, self._solved, self._delivery = period, horizon, None, None

    def join(self, invitation: Open, group: str = "") -> Join:
        horizon, devices = self.horizon, self.as_bid
        asks = [ask for device in devices if (ask := device.ask(horizon)) is not None]
        return Join(
            **addressed(invitation),
            ranges=joint_ranges(devices, horizon) if devices or self.optimises else {ENERGY: None},
            ask=np.min(asks, axis=0) if asks else None,
            lumpy=any(device.has_integer_choices for device in devices),
            needs_award=any(device.needs_award for device in devices),
            may_deviate=self._may_deviate,
            response=next(filter(None, (device.program_response() for device in devices)), None),
            tariff=self.spec.declared_tariff(devices, horizon),
            group=group,
            responds=all(can_respond(d, horizon) for d in devices)
            and (bool(devices) or self.optimises),
            wants_position=not self.optimises,
            may_overrun=any(device.overrun_price(horizon) for device in devices),
            **self._mechanism.declare(self.spec, self.devices, horizon),
        )

    def bid(self, quote: Quote, solved: dict[str, Array] | None = None) -> Bid:
        """`solved` is the answer to its own problem, if its host has solved many together."""
        if quote.auction:
            return self._place_orders(quote)
        # With no devices to deliver from, a strategy is taken at its word.
        if quote.phase == "deliver" and self.devices and (quote.call or self._may_deviate):
            return self._deliver(quote)
        self._delivery = None
        if self._runner:
            self._solved = None
            return self._as_bid(quote, self._runner.bid(quote))
        amounts = solved or self.problem.solve(quote)
        self._solved = amounts[ENERGY]
        return self._as_bid(quote, amounts)

    def has_bid(self, power: Array) -> None:
        """Its host has sent this answer to its own problem for it, as a row of a sheet."""
        self.power = self._solved = power
        self._delivery = None

    def settle(self, bill: Bill) -> Receipt:
        fault = ""
        if bill.day not in self.history:
            is_known = self._delivery or not (self._solved is None or self.spec.is_unsure)
            plans = self.plans() if is_known else []
            if self.devices and not (plans and amount_to(plans, bill.power, self.horizon.settled)):
                plans = as_billed(self.as_bid, self._bid_truth, bill, self.horizon)
            self.book(plans)
            if self._runner:
                fault = self._runner.settled(bill)
        return Receipt(**addressed(bill), fault=fault, warning="; ".join(self.warnings))

    def plans(self) -> list[Plan]:
        """What its devices do in its latest answer."""
        return (self._delivery[0] if self._delivery else self.problem).plans()

    def book(self, plans: Sequence[Plan], *, audit: bool = True) -> None:
        """Keep the settled part of the period's final plans."""
        assert self._period is not None
        horizon = self.horizon
        if audit:
            plans = audited(self.devices, plans, horizon)
            self.warnings = [
                f"{name} could not be met, and was passed by up to {excess.max():.3g} "
                f"{self._setting.units.power} in "
                f"{self._setting.time.describe(horizon.first + int(excess.argmax()))}, and by "
                f"{horizon.hours * excess.sum():.3g} {self._setting.units.energy} in "
                f"{np.count_nonzero(excess)} slot(s) in all"
                for name, excess in overruns(self._entered, plans, horizon)
            ]
        self.planned = plans if horizon.is_live else ()
        self.history[self._period] = [
            closed_part(device, plan, horizon)
            for device, plan in zip(self.devices, plans, strict=True)
        ]

    @property
    def _marks_up(self) -> bool:
        """Whether it may mark up its offers. A utility keeps to its tariff under pay-as-bid too."""
        return self.spec.kind != "utility"

    def _place_orders(self, quote: Quote) -> Bid:
        self._solved = self._delivery = None
        orders, provisional, firm = (
            self._runner.place(quote)
            if self._runner
            else make_orders(self.as_bid, self.problem, quote, marks_up=self._marks_up)
        )
        bid = self._as_bid(quote, {ENERGY: orders.unpriced})
        storage = storage_power(self.as_bid, self.horizon) if provisional else 0.0
        priced = after_fees(orders, quote).priced
        return replace(bid, orders=priced, provisional=provisional, storage=storage, firm=firm)

    @property
    def _may_deviate(self) -> bool:
        is_unsure = not self.optimises or self.spec.is_unsure
        return any(is_unsure or device.may_deviate for device in self.as_bid)

    @property
    def _bid_truth(self) -> tuple[Device, ...]:
        """Its true devices, with their costs as the mechanism has it bid them."""
        return self._mechanism.as_bid(self.spec, self.devices)

    def _deliver(self, quote: Quote) -> Bid:
        """An operator of an earlier release sends no call. Its first anchor is the position."""
        call = quote.call
        if not self._delivery:
            call = call or Call(quote.anchor, largest(quote.price) or 1.0, self.horizon.zeros())
            self._delivery = self._follower(quote, call.position), call, quote.price
        devices, first, price = self._delivery
        call, answer = call or replace(first, change=None), {}
        if call.change is None:
            power = devices.priced(quote, call, price)
        else:
            power, change, orders, sheddable = devices.called(call, price)
            answer = {"change": change, "orders": orders, "sheddable": sheddable}
        plans, extras = devices.plans() if quote.extras else (), dict[str, Array]()
        for product in quote.extras or ():
            held = (plan.extras[product] for plan in plans if product in plan.extras)
            extras[product] = sum(held, self.horizon.zeros())
        return replace(self._as_bid(quote, {ENERGY: power, **extras}), **answer)

    def _follower(self, quote: Quote, position: Array) -> Follower:
        """It first plans for its position, unless that is its own last answer."""
        wishes, horizon = self._runner.wishes(position) if self._runner else None, self.horizon
        is_linked = any(device.may_deviate or device.shared_limits for device in self.devices)
        if wishes and not quote.extras and not is_linked:
            beliefs = self.as_bid
            plans = [following(*two, quote, horizon) for two in zip(beliefs, wishes, strict=True)]
        else:
            if self._solved is None or not np.array_equal(self._solved, position):
                is_rigid = np.array_equal(quote.anchor, position)
                self.problem.solve(quote if is_rigid else pinned(quote, position))
            beliefs, plans, wishes = self.problem.devices, self.problem.plans(), None
        holds_meter = self.spec.delivery == "meter" and not wishes
        how = {"holds_meter": holds_meter, "is_unsure": self.spec.is_unsure}
        return follower(self._bid_truth, beliefs, plans, quote, horizon, **how)

    def _as_bid(self, quote: Quote, amounts: dict[str, Array]) -> Bid:
        self.power = amounts[ENERGY]
        extras = {product: amounts[product] for product in quote.extras} if quote.extras else None
        problem = self._problem_behind(quote) if quote.wants_offer or quote.award else None
        offer = outputs = None
        if problem and quote.wants_offer:
            offer = problem.offer(appliances=quote.wants_offer == "all")
        if problem and quote.award:
            outputs = problem.outputs(quote.award) or None
        return Bid(
            **addressed(quote),
            power=self.power,
            extras=extras,
            offer=offer,
            outputs=outputs,
            self_supply=self._self_supply(quote) if quote.wants_supply else None,
            fault=self._runner.failure if self._runner else "",
        )

    def _self_supply(self, quote: Quote) -> Array:
        """The power it supplies to itself. For a strategy's own bid, nominal schedules are used."""
        solved = self._delivery[0] if self._delivery else self._problem_behind(quote)
        powers = [plan.power for plan in solved.plans()] if solved else []
        nominal = (device.baseline(self.horizon) for device in self.as_bid)
        supply: Array = self_supply(self.spec, self.as_bid, powers or nominal, self.horizon)
        return supply

    def _problem_behind(self, quote: Quote) -> AgentProblem | None:
        """The problem that the latest bid solves, or None if a strategy computed the bid itself."""
        if quote.phase == "deliver":
            return None
        return self._runner.problem_behind() if self._runner else self.problem

    def entering(self, period: int, horizon: Horizon) -> tuple[Device, ...]:
        """Its devices in the state that the earlier periods have left."""
        if self.given is not None:
            return self.given
        devices = tuple(device.during(horizon) for device in self.spec.devices)
        if not self.history:
            return devices
        time, yesterday = self._setting.time, self._plans_before(period)
        today = plans_over(self.history, time, range(time.day_around(period)[0], period), devices)
        return tuple(
            entering(device, yesterday.get((type(device), device.name)), so_far)
            for device, so_far in zip_longest(devices, today)
        )

    def _plans_before(self, period: int) -> dict[tuple[type[Device], str], Plan]:
        """The plans of the last booked day before that of `period`, by device class and name."""
        time = self._setting.time
        first = time.day_around(period)[0]
        earlier = (past for past in self.history if past < first)
        latest = first - 1 if first - 1 in self.history else max(earlier, default=None)
        if latest is None:
            return {}
        booked = [past for past in time.day_around(latest) if past in self.history]
        if self._yesterday[0] != booked:
            spec = self.former.get(latest, self.spec)
            plans = plans_over(self.history, time, time.day_around(latest))
            owned = [(type(device), device.name) for device in spec.devices]
            self._yesterday = booked, dict(zip(owned, plans, strict=True))
        return self._yesterday[1]
