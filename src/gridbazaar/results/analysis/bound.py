"""A lower bound on a run's total cost, and the optimality gap.

At any prices, the sum of each agent's least cost is such a bound. The market's own prices make it
tight, unless integer choices matter. A search among the offers then proves a better one.
"""

from collections.abc import Mapping
from contextlib import suppress
from dataclasses import dataclass

import numpy as np
import pandas as pd

from gridbazaar.agents.history import History
from gridbazaar.agents.optimisers import Optimisers
from gridbazaar.agents.participant import Participant
from gridbazaar.common.arrays import Array, largest
from gridbazaar.common.errors import SolveError, some_names
from gridbazaar.devices.portfolio import joint_offer, own_offer
from gridbazaar.market.bid_table import BidTable, Quoter
from gridbazaar.market.mechanisms.base import Mechanism
from gridbazaar.market.network import informed, reporting, self_supply
from gridbazaar.market.outcome import DayOutcome
from gridbazaar.market.setting import AgentSpec, devices_in
from gridbazaar.protocols.messages import ENERGY, Open, Terms
from gridbazaar.protocols.offers import Rest
from gridbazaar.results.tables import entries, power_by_agent
from gridbazaar.scenario.scenario import Scenario

WARNING_GAP = 0.01
# A bound that is this near is not worth improving.
_NEAR = 0.003
# A posted price needs a little stiffness, so that every agent has one best answer.
_BARE = 1e-4
_MOST_SEARCHED, _WORK = 500, 3e6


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
    as_bid = all(agent.optimising() is agent for agent in scenario.agents)
    bound = day.bound if as_bid and day.bound is not None else -np.inf
    value = run.value()
    if cost - bound > _NEAR * value:
        with suppress(SolveError):  # Where load went unserved, no schedule may be possible.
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
        self._scenario, self._agents, self._day = scenario, scenario.agents, day
        self._horizon = horizon = scenario.setting.horizon(day.day)
        self._plans = {agent.name: histories[agent.name][day.day] for agent in self._agents}
        specs = {agent.name: agent for agent in self._agents}
        found = entries([day], list(specs), specs, histories)
        self._powers = [(one.device, one.plan.power) for one in found if one.device]
        self._price = next(iter(day.price.values()))
        self._size = float(np.maximum(day.power, 0).sum(axis=0).max()) or max(
            (largest(power) for _, power in self._powers), default=0.0
        )
        asks = [device.during(horizon).ask(horizon) for device, _ in self._powers]
        dearest = max((largest(ask) for ask in asks if ask is not None), default=0.0)
        # Where solar power covers everything, prices are zero and give no scale.
        self._scale = max(float(np.abs(self._price).mean()), 0.01 * dearest)

    def value(self) -> float:
        """The energy that the devices consume, at the size of its price and with any uplift."""
        slots, roles = len(self._price), [device.role for device, _ in self._powers]
        taken = np.reshape(
            [np.maximum(p, 0).reshape(slots, -1).sum(axis=1) for _, p in self._powers], (-1, slots)
        )
        consumed = taken[[role not in ("tie", "storage") for role in roles]].sum(axis=0)
        if consumed.max() <= 1e-6 * self._size:
            consumed = taken.sum(axis=0)
        worth = max(consumed @ np.abs(self._price), 0.1 * self._scale * consumed.sum())
        uplift = np.maximum(self._day.accounts.items.get("uplift", 0.0), 0).sum()
        return float(worth * self._horizon.hours + uplift)

    def bound_at_prices(self) -> float:
        """The Lagrangian bound, with every whole choice relaxed."""
        horizon, setting = self._horizon, self._scenario.setting
        specs = {agent.name: self._informed(agent.optimising()) for agent in self._agents}
        agents = [Participant(specs[name], setting, Mechanism()) for name in sorted(specs)]
        together, every = (
            Optimisers(agents, self._scenario._stacks, setting.time),
            np.arange(len(agents)),
        )
        together.begin(self._day.day, horizon)
        book = BidTable(
            specs,
            [together.join(Open(run="", day=0, round=0, agent=name)) for name in specs],
            horizon.slots,
        )
        lower, upper = self._within_reach(book)
        terms, taken = self._terms(book, upper - lower), book.bids
        quotes = Quoter(book, "", 0, np.zeros(len(agents)), None).quotes(every >= 0, "price", terms)
        apart = together.respond(quotes, every, every)
        taken[: book.agents] = together.power
        for agent, amounts in apart.items():
            if isinstance(amounts, Exception):
                return -np.inf
            for product, row in {ENERGY: agent, **book.extra_rows.get(agent, {})}.items():
                taken[row] = amounts[product]
        total = together.costs().sum() + np.vdot(terms.price, book.total(taken))
        del together, agents
        # Whatever the stiffness kept an agent from gaining is taken off, so the bound holds.
        pull = terms.stiffness * (taken - terms.anchor)
        forgone = np.maximum(pull * (upper - taken), pull * (lower - taken))
        return float(total - forgone.sum()) * horizon.hours

    def bound_from_offers(self) -> float:
        """A bound from every device's own offer, with no pooling and with integer on/off states."""
        from gridbazaar.solvers.linear import Effort
        from gridbazaar.solvers.offer_search import Bidder, OfferedForm, OfferSearch

        if len(self._agents) > _MOST_SEARCHED or self._horizon.reserve:
            return -np.inf
        horizon, bidders = self._horizon, []
        free = horizon.full(np.inf)
        for agent in self._agents:
            devices, plans = [d.during(horizon) for d in agent.devices], self._plans[agent.name]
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

    def _informed(self, owner: AgentSpec) -> AgentSpec:
        """A network takes what the agents supply themselves as given, as it did in the rounds."""
        if owner.kind != "operator" or not (names := set(reporting(owner.devices))):
            return owner
        horizon = self._horizon
        supply = {
            agent.name: self_supply(
                agent,
                [device.during(horizon) for device in agent.devices],
                [plan.power for plan in self._plans[agent.name]],
                horizon,
            )
            for agent in self._agents
            if agent.name in names
        }
        return owner.model_copy(update={"devices": informed(owner.devices, supply)})

    def _within_reach(self, book: BidTable) -> tuple[Array, Array]:
        """Each row's range, with energy cut to what the others could give or take."""
        lower, upper, unknown = book.lower, book.upper, np.isinf(book.sizes)
        lower[unknown], upper[unknown] = -10 * self._size, 10 * self._size
        if not book.has_buses:
            low, high = lower[: book.agents], upper[: book.agents]
            low[:], high[:] = (
                np.maximum(low, high - high.sum(axis=0)),
                np.minimum(high, low - low.sum(axis=0)),
            )
        return lower, upper

    def _terms(self, book: BidTable, widths: Array) -> Terms:
        """The market's prices, with a faint pull towards what each agent really does."""
        anchor = np.zeros_like(widths)
        anchor[: book.agents] = power_by_agent([self._day], book.names)
        for agent, rows in book.extra_rows.items():
            for product, row in rows.items():
                anchor[row] = sum(
                    plan.extras.get(product, 0.0) for plan in self._plans[book.names[agent]]
                )
        width = widths.max(axis=1, keepdims=True)
        width[width == 0] = self._size or 1.0
        price = np.array([self._day.price[market] for market in book.markets])
        return Terms(price, anchor, _BARE * (self._scale or 1.0) / width + self._horizon.zeros())
