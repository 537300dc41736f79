"""What each home would do if it optimised alone, against its tariff and its charges."""

from collections.abc import Iterator, Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np
from msgspec.structs import replace as changed

from gridbazaar.agents.participant import Participant
from gridbazaar.common.arrays import Array, largest, read_only
from gridbazaar.common.progress import tracked
from gridbazaar.devices.base import Device
from gridbazaar.devices.portfolio import only_power
from gridbazaar.ledger.charges.base import Levy
from gridbazaar.ledger.meters import Meters, declaration
from gridbazaar.market.choices import commitment
from gridbazaar.market.mechanisms.base import Mechanism, ledger_for
from gridbazaar.market.outlook import with_outlook
from gridbazaar.market.setting import AgentSpec
from gridbazaar.protocols.messages import ENERGY, Quote, Surcharge, local_quote
from gridbazaar.scenario.scenario import Scenario
from gridbazaar.solvers.agent_problem import solve_in_parts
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
        self._agents = sorted(scenario.agents, key=lambda agent: agent.kind != "household")
        for agent in self._agents:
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
    """They plan day by day with the scenario's look-ahead, and forecast without error."""

    def __init__(
        self, scenario: Scenario, mechanism: Mechanism, homes: Sequence[AgentSpec], supply: Supply
    ) -> None:
        self._scenario, self._mechanism = scenario, mechanism
        self._homes, self._supply = homes, supply
        self._ledger = ledger_for(scenario.setting, mechanism)
        self._agents: dict[int, Participant] = {}
        """The homes that have something to plan, by their rows."""
        self._rigid: list[int] = []
        """The rows of those that can only do as they did."""

    def optimised(self, start: Schedules) -> Schedules:
        """Optimise from `start`. A home whose problem cannot be solved keeps its start."""
        setting = self._scenario.setting
        self._enlist(start)
        net, cost = start.net.copy(), np.zeros(len(self._homes))
        days = setting.time.day_count
        for day in tracked("working out the savings", range(days), days):
            horizon = setting.horizon(day)
            for agent in self._agents.values():
                agent.begin(day, horizon)
                agent.history.pop(day - 2, None)
            meters = self._plan(day, horizon, net[:, horizon.span])
            for row, agent in self._agents.items():
                agent.book(agent.problem.plans(), audit=False)
                cost[row] += horizon.hours * sum(plan.cost.sum() for plan in agent.history[day])
            self._remember(meters)
        for row in set(range(len(net))) - self._agents.keys():
            net[row], cost[row] = start.net[row], start.own_cost[row]
        return Schedules(net, cost)

    def _enlist(self, start: Schedules) -> None:
        setting = self._scenario.setting
        for row, home in enumerate(self._homes):
            if not home.devices:
                continue
            only = only_power(home.devices, setting.time.whole())
            if only is not None and np.array_equal(only, start.net[row]):
                self._rigid.append(row)
            else:
                self._agents[row] = Participant(home.optimising(), setting, self._mechanism)

    def _plan(self, day: int, horizon: Horizon, net: Array) -> Meters:
        """Change `net` in place to the homes' best answers."""
        tie, others = self._supply.tie.during(horizon), self._supply.others[horizon.span]

        def prices(extra: float = 0.0) -> tuple[Array, Array]:
            found = tie.tie_prices(np.maximum(net.sum(axis=0) + others, 0) + extra)
            assert found is not None
            return found

        buy, sell = prices()
        meters = LoneMeters(self._scenario, self._mechanism, horizon).read(net, buy)
        ahead = with_outlook(horizon, [declaration("", ask=buy)], [])
        # All homes move at once, so each must allow for their joint effect on the price.
        crowding = (len(self._agents) + len(self._rigid)) * largest(prices(1.0)[0] - buy)
        stiffness = horizon.full(max(crowding, _BARE * (largest(buy) or 1) / (largest(net) or 1)))
        draws = commitment.draws(len(net), self._scenario.setting.seed, day).tolist()
        buys, sells = self._tariffs([*self._agents, *self._rigid], horizon, buy, sell)
        steps = _STEPS if crowding or (sells > buys).any() else 1
        for step in range(1, steps + 1):
            buy, sell = prices()
            levies = self._levies(meters, net, buy)
            bought = np.maximum(net, 0).sum(axis=0) + np.maximum(others, 0)
            quotes = []
            tariffs = self._tariff_levies(horizon, net[list(self._agents)], (buy, sell), bought)
            for row, levy in zip(self._agents, tariffs, strict=True):
                levy = levy.plus(levies[row]).merged() if row in levies else levy
                assert levy.shift is not None
                quote = local_quote(
                    levy.shift,
                    net[row],
                    stiffness,
                    surcharges=levy.surcharges,
                    peaks=levy.peaks,
                    commitment=int(step == steps),
                    draw=draws[row],
                    outlook=ahead.outlook,
                )
                quotes.append(quote)
            self._answer(quotes, net)
        meters.power[: len(net)] = net
        return meters

    def _answer(self, quotes: Sequence[Quote], net: Array) -> None:
        answers = solve_in_parts([agent.problem for agent in self._agents.values()], quotes)
        for row, answer in zip(list(self._agents), answers, strict=True):
            if isinstance(answer, Exception):
                del self._agents[row]
            else:
                net[row] = answer[ENERGY]

    def _tariffs(
        self, rows: Sequence[int], horizon: Horizon, buy: Array, sell: Array
    ) -> tuple[Array, Array]:
        """The prices of some homes. A home does not export at a loss."""
        buy, sell = (np.tile(price, (len(rows), 1)) for price in (buy, sell))
        for place, row in enumerate(rows):
            if own := self._homes[row].tariff:
                buy[place], sell[place] = own.buy[horizon.span], own.sell[horizon.span]
        return buy, np.maximum(sell, 0)

    def _tariff_levies(
        self, horizon: Horizon, net: Array, prices: tuple[Array, Array], bought: Array
    ) -> Iterator[Levy]:
        """Each tariff as a convex cost, which it is for one direction of the meter in each slot."""
        buy, sell = self._tariffs(list(self._agents), horizon, *prices)
        size = np.abs(net).max(axis=1, keepdims=True)
        if (turned := sell > buy).any():
            one_price = np.where(net < -1e-6 * size, sell, buy)
            buy, sell = np.where(turned, one_price, buy), np.where(turned, one_price, sell)
        # Limits far beyond what a home has drawn would only slow the solver down.
        near, most_in = 5 * size, self._supply.most_in[horizon.span]
        room = self._supply.most_out[horizon.span] + np.maximum(bought - np.maximum(net, 0), 0)
        out_binds = ((room <= near).any(axis=1) & sell.any(axis=1)).tolist()
        in_binds = (most_in.min() <= near[:, 0]).tolist()
        zeros, spread = read_only(horizon.zeros()), buy - sell
        for home, lowest in enumerate(sell):
            steps = [Surcharge(zeros, spread[home])]
            if out_binds[home]:
                lowest = np.minimum(sell[home], 0)
                floor = -np.minimum(room[home], 1e3 * near[home])
                steps.append(Surcharge(floor, sell[home] - lowest))
            if in_binds[home]:
                forbidding = horizon.full(_FORBIDDING * largest(buy[home]))
                steps.append(Surcharge(np.minimum(most_in, 1e3 * near[home]), forbidding))
            yield Levy(tuple(steps), shift=lowest)

    def _levies(self, meters: Meters, net: Array, price: Array) -> dict[int, Levy]:
        """The levies without the homes' own tariffs, which are already their prices here."""
        meters.power[: len(net)] = net
        joins = [
            changed(join, tariff=None) if row < len(net) and join.tariff else join
            for row, join in enumerate(meters.joins)
        ]
        return self._ledger.levies(replace(meters, joins=joins, market_price=price[None]))

    def _remember(self, meters: Meters) -> None:
        """Bill the day, for what the charges carry into the next."""
        if meters.horizon.ends_run or not self._scenario.setting.market.charges:
            return
        horizon = meters.horizon.without_lookahead()
        power, price = meters.power[:, : horizon.slots], meters.market_price[:, : horizon.slots]
        self._ledger.close(
            replace(meters, horizon=horizon, power=power, traded=power, market_price=price)
        )
