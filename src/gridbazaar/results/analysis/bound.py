"""A lower bound on what a run could have cost with its charges, and the optimality gap.

At any prices, the sum of each agent's least cost over the whole run is such a bound. The market's
own prices make it tight, unless integer choices or the days beyond a look-ahead matter. A search
among the offers then proves a better one.
"""

from collections.abc import Callable, Iterable, Mapping, Sequence
from contextlib import suppress
from typing import NamedTuple

import numpy as np
import pandas as pd

from gridbazaar.agents.history import History, plans_over
from gridbazaar.agents.optimisers import Optimisers
from gridbazaar.agents.participant import Participant
from gridbazaar.common.arrays import Array, largest
from gridbazaar.common.errors import GridbazaarError, some_names
from gridbazaar.common.plugins import is_built_in
from gridbazaar.devices.base import Plan
from gridbazaar.devices.portfolio import joint_offer, joint_ranges, own_offer
from gridbazaar.ledger.charges.base import Levy, Posted, combined
from gridbazaar.market.aggregation.branches import AREA
from gridbazaar.market.aggregation.tree import limits_of_area
from gridbazaar.market.bid_table import BidTable, Quoter, is_energy
from gridbazaar.market.bundles import Alike, Bundle
from gridbazaar.market.mechanisms.base import Mechanism
from gridbazaar.market.network import informed, reporting, self_supply
from gridbazaar.market.outcome import DayOutcome
from gridbazaar.market.setting import AgentSpec, devices_in
from gridbazaar.market.sheets import Levies
from gridbazaar.protocols.messages import ENERGY, Join, Open, Terms
from gridbazaar.results.analysis.charged import RunCharges
from gridbazaar.results.areas import connections
from gridbazaar.results.tables import entries, power_by_agent
from gridbazaar.scenario.scenario import Scenario
from gridbazaar.solvers.relaxing_needs import within_limits
from gridbazaar.time.horizon import Horizon

WARNING_GAP = 0.01
# A bound that is this near is not worth improving.
_NEAR = 0.003
# A posted price needs a little stiffness, so that every agent has one best answer.
_BARE = 1e-4
# Agents times the square of the slots for a search, and times the slots for any bound.
_MOST_SEARCHED, _MOST_CELLS = 500 * 48**2, 2e7
_MOST_SLOTS, _WORK = 1500, 3e6


class Quality(NamedTuple):
    cost: float
    """The total cost, with the charges and the members' own tariffs."""
    bound: float | None = None
    gap: float | None = None
    warning: str = ""
    """If there is no bound, this is the reason."""


def quality_of(
    scenario: Scenario,
    days: Sequence[DayOutcome],
    histories: Mapping[str, History],
    cost: float,
    at_prices: Callable[[], float | None] | None = None,
) -> Quality:
    """For a run that aimed for the least cost. `cost` is its total cost, with no charges.

    `at_prices` waits for that bound, if another process is working it out.
    """
    agents, time = scenario.agents, scenario.setting.time
    if not all(day.day in histories.get(agent.name, ()) for agent in agents for day in days):
        return Quality(cost, warning="the devices of some agents are unknown")
    run = SettledRun(scenario, days, histories)
    charged = cost + (run.charges.paid if run.charges else 0.0)
    if reason := run.unbounded():
        return Quality(charged, warning=reason)
    levied = cost + (run.charges.as_levied() * time.hours if run.charges else 0.0)
    as_bid = all(agent.optimising() is agent for agent in agents)
    proven = days[0].bound if as_bid and len(days) == 1 and not run.charges else None
    bound, value = -np.inf if proven is None else proven, run.value()
    # Where sun covers most of the energy, a small share of its value is much of the cost.
    size = min(value, max(abs(charged), value / 4))
    # Prices say nothing of what fixed shares leave unshared.
    if levied - bound > _NEAR * size and (not run.charges or run.charges.weights is None):
        with suppress(GridbazaarError):  # Where load went unserved, no schedule may be possible.
            found = at_prices and at_prices()
            bound = max(bound, run.bound_at_prices() if found is None else found)
    if levied - bound > WARNING_GAP * size and proven is None and (as_bid or bound == -np.inf):
        with suppress(GridbazaarError):
            bound = max(bound, run.bound_from_offers())
    if not np.isfinite(bound):
        return Quality(charged, warning="neither the prices nor a search among the offers gave one")
    if bound - levied > WARNING_GAP * size > 0:
        return Quality(charged, warning="it cost less than any schedule that meets every need")
    excess = max(levied - bound, 0.0)
    quality = Quality(charged, charged - excess, excess / value if value else 0.0)
    if excess <= WARNING_GAP * size or not value:
        return quality
    cause = "a cheaper schedule has not been ruled out"
    if not as_bid:
        cause = "strategies or forecast errors may be the cause"
    elif len(days) > time.lookahead + 1:
        cause += ", and a larger time.lookahead may find one"
    return quality._replace(
        warning=f"the schedules cost {charged:.6g}{' with their charges' * bool(run.charges)}, and "
        f"the least possible cost is {quality.bound:.6g} or more: a gap of {quality.gap:.1%} of "
        f"the value of the energy consumed; {cause}"
    )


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


class Relaxation(NamedTuple):
    together: Optimisers
    book: BidTable


def relaxation(
    scenario: Scenario, specs: Iterable[AgentSpec], horizon: Horizon, day: int = 0
) -> Relaxation:
    """The problems of the agents, which are sorted by name. They need no prices yet."""
    by_name, setting = {spec.name: spec for spec in specs}, scenario.setting
    agents = [Participant(spec, setting, Mechanism()) for spec in by_name.values()]
    together = Optimisers(agents, scenario._stacks, setting.time)
    together.begin(day, horizon)
    invitations = Bundle[Open]([Alike(Open(run="", day=0, round=0, agent=""), list(by_name))])
    joins = Bundle[Join](
        together.join_fleets(invitations.request(0), np.ones(len(agents), np.bool_))
    )
    joins.others = [*map(together.join, invitations.without(set(joins.names)))]
    book = BidTable(by_name, joins, horizon.slots)
    together.expect((None, None))
    return Relaxation(together, book)


def is_simple(scenario: Scenario) -> bool:
    """Whether its devices can be solved over a year at once."""
    agents = scenario.agents
    fits = scenario.setting.time.count * len(agents) <= _MOST_CELLS
    return fits and all(d.stacks or d.role == "tie" for agent in agents for d in agent.devices)


class SettledRun:
    """Its bounds are in money, and include the charges `as_levied`."""

    def __init__(
        self, scenario: Scenario, days: Sequence[DayOutcome], histories: Mapping[str, History]
    ) -> None:
        self._scenario, self._days, self._histories = scenario, days, histories
        self._agents = sorted(scenario.agents, key=lambda agent: agent.name)
        setting, specs = scenario.setting, {agent.name: agent for agent in self._agents}
        self._horizon = horizon = (
            setting.time.whole(reserve=setting.market.reserve is not None)
            if len(days) > 1
            else setting.horizon(days[0].day)
        )
        self._price = np.concatenate([next(iter(day.price.values())) for day in days])
        self._taken, largest_power = np.zeros((2, horizon.slots)), 0.0
        """By all devices, and by those that consume it."""
        for entry in entries(days, list(specs), specs, histories):
            if entry.device:
                taken = np.maximum(entry.plan.power, 0).reshape(len(entry.plan.power), -1)
                rows = 1 if entry.device.role in ("tie", "storage") else 2
                self._taken[:rows, entry.day.first_slot :][:, : len(taken)] += taken.sum(axis=1)
                largest_power = max(largest_power, largest(entry.plan.power))
        peak = max(float(np.maximum(day.power, 0).sum(axis=0).max()) for day in days)
        self._size = peak or largest_power
        selling = (d for agent in self._agents if agent.kind != "household" for d in agent.devices)
        asks = [device.during(horizon).ask(horizon) for device in selling]
        dearest = max((largest(ask) for ask in asks if ask is not None), default=0.0)
        # Where solar power covers everything, prices are zero and give no scale.
        self._scale = max(float(np.abs(self._price).mean()), 0.01 * dearest)
        rules, has_tariffs = setting.market, any(agent.tariff for agent in self._agents)
        is_charged = rules.charges or has_tariffs or (rules.sharing and rules.sharing.fixes_shares)
        self.charges = RunCharges(scenario, days, horizon) if is_charged else None

    def unbounded(self) -> str:
        """Why there can be no bound, or else nothing."""
        slots, charges = self._horizon.slots, self.charges
        if len(self._days) > 1:
            devices = [device for agent in self._agents for device in agent.devices]
            for device in (device for device in devices if not is_built_in(type(device))):
                return f"the plug-in device '{device.name}' may not hold over several days at once"
            has_peaks = charges and any(levy.peaks for levy in charges.posted.values())
            is_quick = is_simple(self._scenario) and not has_peaks
            most = _MOST_SLOTS // (4 if self._scenario.operator.devices else 1)
            if (slots > most and not is_quick) or slots * len(self._agents) > _MOST_CELLS:
                return "the run is too long to solve at once; a shorter one shows the gap"
        return charges.unbounded if charges else ""

    def value(self) -> float:
        """The energy that the devices consume, at the size of its price and with any uplift."""
        consumed = self._taken[int(self._taken[1].max() > 1e-6 * self._size)]
        worth = max(consumed @ np.abs(self._price), 0.1 * self._scale * consumed.sum())
        uplift = sum(np.maximum(d.accounts.items.get("uplift", 0.0), 0).sum() for d in self._days)
        return float(worth * self._horizon.hours + uplift)

    def bound_at_prices(self, relaxed: Relaxation | None = None) -> float:
        """The Lagrangian bound, with every whole choice relaxed."""
        horizon, specs = self._horizon, (self._informed(a.optimising()) for a in self._agents)
        together, book = relaxed or relaxation(self._scenario, specs, horizon, self._days[0].day)
        every = np.arange(book.agents)
        lower, upper = self._within_reach(book)
        terms, taken = self._terms(book, upper - lower), book.bids
        quoter, total = Quoter(book, "", 0, np.zeros(book.agents), None), 0.0
        posted: Posted = {}
        if self.charges:
            added, posted, total = self.charges.at_prices(lower, upper)
            terms.price[[*map(is_energy, book.markets)]] += added
        in_areas, rents = self._area_levies(book)
        posted, total = combined(posted, in_areas), total - rents
        quoter.levies = Levies(posted, *book.bids.shape)
        apart = together.respond(quoter.quotes(every >= 0, "price", terms), every, every)
        taken[: book.agents] = together.power
        for agent, amounts in apart.items():
            if isinstance(amounts, Exception):
                return -np.inf
            for product, row in {ENERGY: agent, **book.extra_rows.get(agent, {})}.items():
                taken[row] = amounts[product]
        total += together.costs().sum() + np.vdot(terms.price, book.total(taken))
        total += RunCharges.cost_of(posted, taken)
        del together
        # Whatever the stiffness kept an agent from gaining is taken off, so the bound holds.
        pull = terms.stiffness * (taken - terms.anchor)
        forgone = np.maximum(pull * (upper - taken), pull * (lower - taken))
        return float(total - forgone.sum()) * horizon.hours

    def _area_levies(self, book: BidTable) -> tuple[Posted, float]:
        """How far each area's price lies from the operator's, and the most rent at those prices."""
        areas = [agent for agent in self._agents if agent.kind == "aggregator"]
        if not any(area.connection for area in areas):
            return {}, 0.0
        prices = {
            a.name: np.concatenate([d.price[AREA + a.name] for d in self._days]) for a in areas
        }
        rents = 0.0
        for area in areas:
            gain = prices[area.name] - prices.get(area.under or "", self._price)
            limits = limits_of_area(area, self._horizon)
            rents += np.maximum(gain * limits.upper, gain * limits.lower).sum()
        levies = {name: Levy(shift=price - self._price) for name, price in prices.items()}
        return {row: levies[m.under] for row, m in enumerate(book.members) if m.under}, rents

    def bound_from_offers(self) -> float:
        """A bound from every device's own offer, with no pooling and with integer on/off states.

        It leaves out a network's lines, which only add to the cost while prices are positive.
        """
        from gridbazaar.market.choices.directions import put_charges
        from gridbazaar.solvers.linear import Effort
        from gridbazaar.solvers.offer_search import Bidder, OfferedForm, OfferSearch

        horizon, bidders, charges = self._horizon, [], self.charges
        if len(self._agents) * max(horizon.slots, 48) ** 2 > _MOST_SEARCHED or horizon.reserve:
            return -np.inf
        powers = power_by_agent(self._days, [agent.name for agent in self._agents])
        for row, agent in enumerate(self._agents):
            owned = [d for d in agent.devices if d.role != "network" or self._price.min() < 0]
            devices = within_limits([device.during(horizon) for device in owned], horizon)
            reach = joint_ranges(devices, horizon)[ENERGY]
            if not reach or any(own_offer(device, horizon) is None for device in devices):
                return -np.inf
            forms = list(map(OfferedForm, joint_offer(devices, (), horizon, appliances=True)))
            bidders.append(Bidder([], forms, powers[row], self._price, reach.lower, reach.upper))
        if charges:
            put_charges(bidders, charges.meters, charges.table, charges.posted)
        search = OfferSearch(bidders, horizon, self._price, self._size, self._scale)
        # Each area imports the sum of the rows that are under it.
        search.areas = [
            (inside > 0, limits.lower, limits.upper)
            for _, inside, limits in connections(
                self._agents, self._agents, np.eye(len(bidders)), horizon
            )
        ]
        return search.bound(Effort(gap=_NEAR, work=_WORK)) * horizon.hours

    def _plans(self, agent: str) -> Sequence[Plan]:
        days = range(self._days[0].day, self._days[-1].day + 1)
        return plans_over(self._histories[agent], self._scenario.setting.time, days)

    def _informed(self, owner: AgentSpec) -> AgentSpec:
        """A network takes what the agents supply themselves as given, as it did in the rounds."""
        if owner.kind != "operator" or not (names := set(reporting(owner.devices))):
            return owner
        horizon = self._horizon
        supply = {
            agent.name: self_supply(
                agent,
                [device.during(horizon) for device in agent.devices],
                [plan.power for plan in self._plans(agent.name)],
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
        anchor[: book.agents] = power_by_agent(self._days, book.names)
        for agent, rows in book.extra_rows.items():
            for product, row in rows.items():
                anchor[row] = sum(
                    plan.extras.get(product, 0.0) for plan in self._plans(book.names[agent])
                )
        width = widths.max(axis=1, keepdims=True)
        width[width == 0] = self._size or 1.0
        price = np.array(
            [np.concatenate([day.price[m] for day in self._days]) for m in book.markets]
        )
        return Terms(price, anchor, _BARE * (self._scale or 1.0) / width + self._horizon.zeros())
