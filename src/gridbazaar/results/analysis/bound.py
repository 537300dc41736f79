"""A lower bound on a run's total cost, and the optimality gap.

At any prices, the sum of each agent's least cost is such a bound. The market's own prices make it
tight, unless integer choices matter. A search among the offers then proves a better one.
"""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import TypeAlias

import numpy as np
import pandas as pd
from msgspec.structs import astuple

from gridbazaar.agents.history import History
from gridbazaar.common.arrays import Array, largest
from gridbazaar.common.errors import SolveError, some_names
from gridbazaar.devices.base import Device
from gridbazaar.devices.portfolio import joint_offer, joint_ranges, own_offer
from gridbazaar.market.bid_table import market_of
from gridbazaar.market.network import informed, reporting, self_supply
from gridbazaar.market.outcome import DayOutcome
from gridbazaar.market.setting import devices_in
from gridbazaar.protocols.messages import ENERGY, Quote, Range, Terms, local_quote
from gridbazaar.protocols.offers import Rest
from gridbazaar.scenario.scenario import Scenario
from gridbazaar.solvers.agent_problem import AgentProblem, solve_in_parts

WARNING_GAP = 0.01
# A bound that is this near is not worth improving.
_NEAR = 0.003
# A posted price needs a little stiffness, so that every agent has one best answer.
_BARE = 1e-4
_MOST_SEARCHED, _WORK = 500, 3e6

Rows: TypeAlias = Sequence[tuple[int, str]]
"""What each row of a matrix stands for: an agent's place, and a product that it trades."""


@dataclass(frozen=True)
class Quality:
    bound: float | None = None
    gap: float | None = None
    warning: str | None = None


def quality_of(
    scenario: Scenario, day: DayOutcome, histories: Mapping[str, History], cost: float
) -> Quality:
    """For a run of one clearing that aimed for the least total `cost`."""
    if not all(day.day in histories.get(agent.name, ()) for agent in scenario.agents):
        return Quality()
    run = _SettledRun(scenario, day, histories)
    as_bid = not any(agent.strategy or agent.forecast_error for agent in scenario.agents)
    bound = day.bound if as_bid and day.bound is not None else -np.inf
    value = run.value()
    if cost - bound > _NEAR * value:
        bound = max(bound, run.bound_at_prices())
    if cost - bound > WARNING_GAP * value and day.bound is None and as_bid:
        bound = max(bound, run.bound_from_offers())
    if not np.isfinite(bound):
        return Quality()
    bound = min(bound, cost)
    gap = (cost - bound) / value if value else 0.0
    if gap <= WARNING_GAP:
        return Quality(bound, gap)
    cause = (
        "a cheaper schedule has not been ruled out"
        if as_bid
        else "strategies or forecast errors may be the cause"
    )
    warning = (
        f"the schedules cost {cost:.6g}, and the least possible cost is {bound:.6g} or more: "
        f"a gap of {gap:.1%} of the value of the energy consumed; {cause}"
    )
    return Quality(bound, gap, warning)


def lookahead_warnings(scenario: Scenario, devices: pd.DataFrame) -> list[str]:
    """An island that sheds load might have kept energy for it, had it seen further ahead."""
    time = scenario.setting.time
    if time.day_count <= time.lookahead + 1:
        return []
    horizon, agents = time.whole(), scenario.agents
    if devices_in(agents, horizon, "tie") or not devices_in(agents, horizon, "storage"):
        return []
    energy = devices.set_index(["agent", "device"])["energy"]
    relief = [(agent.name, d.name) for agent in agents for d in agent.devices_in(horizon, "relief")]
    shed = -energy[energy.index.isin(relief)].sum()
    if shed <= 1e-3 * energy.clip(lower=0).sum():
        return []
    return [
        f"the island gave up {shed:.4g} {scenario.setting.units.energy} of demand, and its stores "
        "were planned on a guess at the days beyond the look-ahead; a larger time.lookahead may "
        "cost less"
    ]


def offer_warnings(scenario: Scenario) -> list[str]:
    """For a run that has no gap to show what a unit's plan lost by not knowing some devices."""
    owned = [(agent.name, device) for agent in scenario.agents for device in agent.devices]
    if not any(device.needs_award and device.role == "dispatchable" for _, device in owned):
        return []
    horizon = scenario.setting.horizon(0)
    undeclared = [
        f"{owner}/{device.name}"
        for owner, device in owned
        if device.role != "network" and own_offer(device.during(horizon), horizon) is None
    ]
    if not undeclared:
        return []
    return [
        f"the generators were switched on and off with no offer from {some_names(undeclared)}, so "
        "the schedules may cost much more than they need to; compare the mode 'central'"
    ]


class _SettledRun:
    def __init__(
        self, scenario: Scenario, day: DayOutcome, histories: Mapping[str, History]
    ) -> None:
        self._agents, self._day = scenario.agents, day
        self._horizon = scenario.setting.horizon(day.day)
        self._plans = [histories[agent.name][day.day] for agent in self._agents]
        self._price = next(iter(day.price.values()))
        self._size = float(np.maximum(day.power, 0).sum(axis=0).max()) or largest(
            [plan.power for plans in self._plans for plan in plans]
        )
        self._devices = [[d.during(self._horizon) for d in agent.devices] for agent in self._agents]
        asks = [device.ask(self._horizon) for own in self._devices for device in own]
        dearest = max((largest(ask) for ask in asks if ask is not None), default=0.0)
        # Where solar power covers everything, prices are zero and give no scale.
        self._scale = max(float(np.abs(self._price).mean()), 0.01 * dearest)

    def value(self) -> float:
        """The energy that the devices consume, at the size of its price and with any uplift."""
        plans = [plan for own in self._plans for plan in own]
        roles = (device.role for agent in self._agents for device in agent.devices)
        taken = np.maximum(np.reshape([plan.power for plan in plans], (-1, len(self._price))), 0)
        consumed = taken[[role not in ("tie", "storage") for role in roles]].sum(axis=0)
        if consumed.max() <= 1e-6 * self._size:
            consumed = taken.sum(axis=0)
        worth = max(consumed @ np.abs(self._price), 0.1 * self._scale * consumed.sum())
        uplift = np.maximum(self._day.accounts.items.get("uplift", 0.0), 0).sum()
        return float(worth * self._horizon.hours + uplift)

    def bound_at_prices(self) -> float:
        """The Lagrangian bound, with every whole choice relaxed."""
        devices = list(map(self._informed, self._devices))
        declared = [joint_ranges(own, self._horizon) for own in devices]
        rows = [(place, product) for place, known in enumerate(declared) for product in known]
        lower, upper = self._within_reach(rows, [declared[at][product] for at, product in rows])
        del declared
        terms = self._terms(rows, upper - lower)
        by_agent: list[dict[str, int]] = [{} for _ in devices]
        for row, (place, product) in enumerate(rows):
            by_agent[place][product] = row
        problems = [AgentProblem(own, self._horizon) for own in devices]
        quotes = [_quote(own, terms) for own in by_agent]
        total, taken = 0.0, np.zeros_like(lower)
        answers = solve_in_parts(problems, quotes)
        for problem, amounts, own in zip(problems, answers, by_agent, strict=True):
            if isinstance(amounts, Exception):
                return -np.inf
            total += sum(plan.cost.sum() for plan in problem.plans())
            for product, row in own.items():
                taken[row] = amounts[product]
        # Whatever the stiffness kept an agent from gaining is taken off, so the bound holds.
        pull = terms.stiffness * (taken - terms.anchor)
        forgone = np.maximum(pull * (upper - taken), pull * (lower - taken))
        return float(total + np.vdot(terms.price, taken) - forgone.sum()) * self._horizon.hours

    def bound_from_offers(self) -> float:
        """A bound from every device's own offer, with no pooling and with integer on/off states."""
        from gridbazaar.solvers.linear import Effort
        from gridbazaar.solvers.offer_search import Bidder, OfferedForm, OfferSearch

        if len(self._agents) > _MOST_SEARCHED or self._horizon.reserve:
            return -np.inf
        horizon, bidders = self._horizon, []
        free = horizon.full(np.inf)
        for devices, plans in zip(self._devices, self._plans, strict=True):
            offer = joint_offer(devices, plans, horizon, appliances=True)
            if any(isinstance(form, Rest) for form in offer):
                return -np.inf
            power = sum((plan.power for plan in plans), horizon.zeros())
            bidders.append(
                Bidder([], list(map(OfferedForm, offer)), power, self._price, -free, free)
            )
        try:
            search = OfferSearch(bidders, horizon, self._price, self._size, self._scale)
            return search.bound(Effort(gap=_NEAR, work=_WORK)) * horizon.hours
        except SolveError:
            return -np.inf

    def _informed(self, devices: Sequence[Device]) -> Sequence[Device]:
        """A network takes what the agents supply themselves as given, as it did in the rounds."""
        if not (names := set(reporting(devices))):
            return devices
        supply = {
            agent.name: self_supply(agent, own, [plan.power for plan in plans], self._horizon)
            for agent, own, plans in zip(self._agents, self._devices, self._plans, strict=True)
            if agent.name in names
        }
        return informed(devices, supply)

    def _within_reach(self, rows: Rows, declared: Sequence[Range | None]) -> tuple[Array, Array]:
        """Each row's range, with energy cut to what the others could give or take."""
        wide = self._horizon.full(10 * self._size)
        lower = np.array([own.lower if own else -wide for own in declared])
        upper = np.array([own.upper if own else wide for own in declared])
        if len(self._day.price.keys() - {"reserve", "balancing", "intraday"}) == 1:
            energy = np.array([product == ENERGY for _, product in rows])
            low, high = lower[energy], upper[energy]
            lower[energy] = np.maximum(low, high - high.sum(axis=0))
            upper[energy] = np.minimum(high, low - low.sum(axis=0))
        return lower, upper

    def _terms(self, rows: Rows, widths: Array) -> Terms:
        """The market's prices, with a faint pull towards what each agent really does."""
        price, anchor = np.zeros_like(widths), np.zeros_like(widths)
        for row, (place, product) in enumerate(rows):
            price[row] = self._day.price[market_of(product, self._agents[place])]
            for plan in self._plans[place]:
                anchor[row] += plan.power if product == ENERGY else plan.extras.get(product, 0.0)
        width = widths.max(axis=1, keepdims=True)
        width[width == 0] = self._size or 1.0
        return Terms(price, anchor, _BARE * (self._scale or 1.0) / width + self._horizon.zeros())


def _quote(rows: Mapping[str, int], terms: Terms) -> Quote:
    extras = {
        product: Terms(terms.price[row], terms.anchor[row], terms.stiffness[row])
        for product, row in rows.items()
    }
    return local_quote(*astuple(extras.pop(ENERGY)), extras=extras or None)
