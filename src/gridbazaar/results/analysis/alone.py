"""What each home would do if it optimised alone, against its tariff and its charges."""

from collections.abc import Iterator, Sequence
from contextlib import suppress
from dataclasses import replace
from typing import NamedTuple

import numpy as np
from msgspec.structs import replace as changed

from gridbazaar.agents.history import in_fleets
from gridbazaar.agents.optimisers import Optimisers
from gridbazaar.agents.participant import Participant
from gridbazaar.common.arrays import Array, largest, read_only
from gridbazaar.common.errors import GridbazaarError
from gridbazaar.common.members import Members
from gridbazaar.common.progress import tracked
from gridbazaar.devices.base import Device
from gridbazaar.devices.dynamics import CHEAP_SHARE
from gridbazaar.ledger.charges.base import Levy, Posted, combined
from gridbazaar.ledger.meters import Meters, declaration
from gridbazaar.market.choices import commitment
from gridbazaar.market.mechanisms.base import Mechanism, ledger_for
from gridbazaar.market.outlook import catching_up_at, with_outlook
from gridbazaar.market.setting import AgentSpec
from gridbazaar.market.sheets import Levies, QuoteSheet
from gridbazaar.protocols.messages import ENERGY, Call, Surcharge, Terms, local_quote
from gridbazaar.scenario.scenario import Scenario
from gridbazaar.time.horizon import Horizon

# A posted price needs a little stiffness, so that every home has one best answer.
_BARE = 1e-5
# Where a price follows the load, or exports earn more than imports cost, homes answer again.
_STEPS = 5
# Beyond the grid tie's limit, energy costs this many times a typical price.
_FORBIDDING = 100.0


class Schedules(NamedTuple):
    """What the homes do in one baseline or in the market, with a row for each home."""

    net: Array
    own_cost: Array
    """Wear, fuel and dissatisfaction over the whole run."""


class Supply(NamedTuple):
    """What the homes face when there is no market."""

    tie: Device
    others: Array
    """The net load of everyone who is no household."""
    most_in: Array
    most_out: Array


class LoneMeters:
    """The households come first. The other agents only collect charges."""

    def __init__(self, scenario: Scenario, mechanism: Mechanism, horizon: Horizon) -> None:
        self._horizon, self._joins = horizon, []
        agents = sorted(scenario.agents, key=lambda agent: agent.kind != "household")
        self._agents = Members(agents)
        for agent in agents:
            owned = () if agent.kind == "household" else agent.devices
            devices = [device.during(horizon) for device in owned]
            declared = mechanism.declare(agent, devices, horizon)
            declared = {"tariff": agent.declared_tariff(devices, horizon), **declared}
            self._joins.append(declaration(agent.name, **declared))

    def read(self, nets: Array, price: Array) -> Meters:
        horizon, agents = self._horizon, self._agents
        power, markets = np.zeros((len(agents), horizon.slots)), np.zeros(len(agents), np.intp)
        power[: len(nets)] = nets
        return Meters(horizon, agents, self._joins, power, power, price[None], markets, alone=True)


class LoneHomes:
    """They plan day by day with the scenario's look-ahead.

    If any of them forecasts, they plan as often as the market clears, and deliver as they do there.
    """

    def __init__(
        self, scenario: Scenario, mechanism: Mechanism, homes: Sequence[AgentSpec], supply: Supply
    ) -> None:
        self._scenario, self._mechanism = scenario, mechanism
        self._homes, self._supply = homes, supply
        self._ledger = ledger_for(scenario.setting, mechanism)
        self._rows = np.flatnonzero([bool(home.devices) for home in homes])
        """Those of the homes that are still planning."""
        self._unsure = np.array([home.is_unsure for home in homes])
        self._setting = setting = (
            scenario.setting if self._unsure.any() else scenario.setting.daily()
        )
        specs = [homes[row].without_strategy() for row in self._rows.tolist()]
        agents = [Participant(spec, setting, mechanism, scenario.folder) for spec in specs]
        self._together = Optimisers(agents, scenario._stacks, setting.time)
        self._numbers = np.arange(len(agents))
        self._names = [home.name for home in homes]
        self._has_tariff = np.array([home.tariff is not None for home in homes])

    def optimised(self, start: Array) -> Schedules:
        """From the net loads `start`. A home whose problem cannot be solved has a cost of NaN."""
        setting, time = self._setting, self._setting.time
        net, cost = start.copy(), np.zeros(len(self._homes))
        count, a_day = len(time.periods), len(time.day_around(0))
        for period in tracked("working out the savings", range(count), count):
            horizon = setting.horizon(period)
            self._together.begin(period, horizon)
            self._together.forget(period - 2 * a_day - 2 * bool(time.intraday))
            meters = self._plan(period, horizon, net[:, horizon.span])
            cost[self._rows] += horizon.hours * self._book(period)
            self._remember(meters)
        cost[np.setdiff1d(np.arange(len(net)), self._rows)] = np.nan
        return Schedules(net, cost)

    def _book(self, day: int) -> Array:
        """Returns each home's own cost per hour, summed over the day's slots."""
        together, numbers = self._together, self._numbers
        planning = np.zeros(len(together.participants), np.bool_)
        planning[numbers] = True
        for number in np.flatnonzero(
            planning & ~together.book_fleets(planning, audit=False)
        ).tolist():
            agent = together.alone(number)
            agent.book(agent.plans(), audit=False)
        cost = np.zeros(len(numbers))
        for places, plans in in_fleets(
            [together.participants[n].history[day] for n in numbers.tolist()]
        ):
            cost[places] = sum(plan.cost.sum(axis=0) for plan in plans or ())
        return cost

    def _plan(self, day: int, horizon: Horizon, net: Array) -> Meters:
        """Change `net` in place to the homes' best answers."""
        tie, others = self._supply.tie.during(horizon), self._supply.others[horizon.span]

        def prices(extra: float = 0.0) -> tuple[Array, Array]:
            found = tie.tie_prices(np.maximum(net.sum(axis=0) + others, 0) + extra)
            assert found is not None
            return found

        for row, agent in self._forecasting():
            nominal = (device.baseline(horizon) for device in agent.as_bid)
            net[row] = sum((power for power in nominal if power is not None), horizon.zeros())
        buy, sell = prices()
        meters = LoneMeters(self._scenario, self._mechanism, horizon).read(net, buy)
        ahead = with_outlook(horizon.day_ahead or horizon, [declaration("", ask=buy)], [])
        # All homes move at once, so each must allow for their joint effect on the price.
        crowding = len(self._rows) * largest(prices(1.0)[0] - buy)
        stiffness = horizon.full(max(crowding, _BARE * (largest(buy) or 1) / (largest(net) or 1)))
        draws = commitment.draws(len(net), self._scenario.setting.seed, day)
        buys, sells = self._tariffs(horizon, buy, sell)
        catching_up = None
        steps = _STEPS if crowding or (sells > buys).any() else 1
        for step in range(1, steps + 1):
            buy, sell = prices()
            if step == 1 or self._ledger.depends_on_price:
                levies = self._levies(meters, net, buy)
            if step == 1 and not horizon.ends_run:
                catching_up = catching_up_at(
                    buys.min(axis=0), CHEAP_SHARE, horizon, levies, self._rows
                )
            bought = np.maximum(net, 0).sum(axis=0) + np.maximum(others, 0)
            tariffs = self._tariff_levies(horizon, net[self._rows], (buy, sell), bought)
            quotes = QuoteSheet(
                outlook=ahead.outlook,
                catching_up=catching_up,
                agents=self._rows,
                everyone=self._names,
                commitments=np.full(len(net), int(step == steps)),
                levies=Levies(combined(tariffs, levies), *net.shape),
                rows=Terms(horizon.zeros()[None], net, np.broadcast_to(stiffness, net.shape)),
                markets=np.zeros(len(net), np.intp),
                draws=draws,
            )
            self._answer(quotes, net)
        for row, agent in self._forecasting():
            earned = sell * (self._supply.most_out[horizon.span] > 0)
            call = Call(net[row].copy(), largest(buy) or 1.0, horizon.zeros())
            quote = local_quote(earned, call.position, stiffness, phase="deliver", call=call)
            net[row] = agent.bid(quote).power
        meters.power[: len(net)] = net
        return meters

    def _forecasting(self) -> Iterator[tuple[int, Participant]]:
        for at in np.flatnonzero(self._unsure[self._rows]).tolist():
            # An error is met again when the home plans, and it then drops out.
            with suppress(GridbazaarError):
                yield self._rows.item(at), self._together.alone(self._numbers.item(at))

    def _answer(self, quotes: QuoteSheet, net: Array) -> None:
        apart = self._together.respond(quotes, np.arange(len(self._rows)), self._numbers)
        power, solved = self._together.power[self._numbers], np.ones(len(self._rows), np.bool_)
        for place, answer in apart.items():
            if isinstance(answer, Exception):
                solved[place] = False
            else:
                power[place] = answer[ENERGY]
        self._rows, self._numbers = self._rows[solved], self._numbers[solved]
        net[self._rows] = power[solved]

    def _tariffs(self, horizon: Horizon, buy: Array, sell: Array) -> tuple[Array, Array]:
        """The homes' prices, as one row if all have the same. A home does not export at a loss."""
        places = np.flatnonzero(self._has_tariff[self._rows]).tolist()
        buy, sell = (np.tile(price, (len(self._rows) if places else 1, 1)) for price in (buy, sell))
        for place in places:
            if own := self._homes[self._rows[place]].tariff:
                buy[place], sell[place] = own.buy[horizon.span], own.sell[horizon.span]
        return buy, np.maximum(sell, 0)

    def _tariff_levies(
        self, horizon: Horizon, net: Array, prices: tuple[Array, Array], bought: Array
    ) -> Posted:
        """Each tariff as a convex cost, which it is for one direction of the meter in each slot."""
        buy, sell = self._tariffs(horizon, *prices)
        size = np.abs(net).max(axis=1, keepdims=True)
        if (turned := sell > buy).any():
            one_price = np.where(net < -1e-6 * size, sell, buy)
            buy, sell = np.where(turned, one_price, buy), np.where(turned, one_price, sell)
        # Limits far beyond what a home has drawn would only slow the solver down.
        near, most_in = 5 * size, self._supply.most_in[horizon.span]
        room = self._supply.most_out[horizon.span] + np.maximum(bought - np.maximum(net, 0), 0)
        out_binds = (room <= near).any(axis=1) & sell.any(axis=1)
        in_binds = most_in.min() <= near[:, 0]
        zeros, spread, are_alike = read_only(horizon.zeros()), buy - sell, len(buy) == 1
        usual = Levy((Surcharge(zeros, spread[0]),), shift=sell[0]) if are_alike else Levy()
        posted = dict.fromkeys(self._rows.tolist(), usual)
        for home in np.flatnonzero(out_binds | in_binds | (not are_alike)).tolist():
            own = 0 if are_alike else home
            steps, lowest = [Surcharge(zeros, spread[own])], sell[own]
            if out_binds[home]:
                lowest = np.minimum(sell[own], 0)
                floor = -np.minimum(room[home], 1e3 * near[home])
                steps.append(Surcharge(floor, sell[own] - lowest))
            if in_binds[home]:
                forbidding = horizon.full(_FORBIDDING * largest(buy[own]))
                steps.append(Surcharge(np.minimum(most_in, 1e3 * near[home]), forbidding))
            posted[self._rows.item(home)] = Levy(tuple(steps), shift=lowest)
        return posted

    def _levies(self, meters: Meters, net: Array, price: Array) -> dict[int, Levy]:
        """The levies without the homes' own tariffs, which are already their prices here."""
        meters.power[: len(net)] = net
        joins = [
            changed(join, tariff=None) if row < len(net) and join.tariff else join
            for row, join in enumerate(meters.joins)
        ]
        posted = self._ledger.levies(replace(meters, joins=joins, market_price=price[None]))
        return {row: levy for row, levy in posted.items() if row < len(net)}

    def _remember(self, meters: Meters) -> None:
        """Bill the day, for what the charges carry into the next."""
        if not self._scenario.setting.market.charges:
            return
        if (horizon := meters.horizon.without_lookahead()).ends_run:
            return
        power, price = meters.power[:, : horizon.slots], meters.market_price[:, : horizon.slots]
        self._ledger.close(
            replace(meters, horizon=horizon, power=power, traded=power, market_price=price)
        )
