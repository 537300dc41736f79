"""What households would pay with no market, to measure savings against.

Every household deals with the utility alone, and the utility prices the resulting load by the
scenario's own mechanism and charges. There are three such worlds:

- `passive`: appliances run at their nominal times, and nobody has PV or a battery;
- `alone`: households have theirs, and a battery only serves its own home;
- `optimised`: each household schedules all its devices for the least cost at its tariff.
"""

from contextlib import suppress
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from gridbazaar.common.arrays import Array, largest
from gridbazaar.common.errors import some_names
from gridbazaar.common.plugins import is_built_in
from gridbazaar.devices.base import Device, Plan
from gridbazaar.devices.shared_limits import clipped, limits_of
from gridbazaar.market.mechanisms.base import Mechanism, ledger_for
from gridbazaar.market.setting import AgentSpec
from gridbazaar.results.analysis.alone import LoneHomes, LoneMeters, Schedules, Supply
from gridbazaar.results.areas import connections
from gridbazaar.results.data import ResultData
from gridbazaar.scenario.scenario import Scenario
from gridbazaar.time.horizon import FleetHorizon, Horizon

_ROUNDING = 1e-5


class MarketSchedules:
    """What each agent's devices did in the market."""

    def __init__(self, result: ResultData) -> None:
        self._schedules, devices = result.schedules, result.tables["devices"]
        labels = zip(devices["agent"], devices["device"], strict=True)
        self.cost: dict[tuple[str, str], float] = dict(zip(labels, devices["cost"], strict=True))

    def power(self, agent: str, device: str) -> Array:
        """Shorter than the run if the agent missed a day."""
        rows = self._rows.get((agent, device), [])
        return np.asarray(self._schedules["power"].to_numpy()[rows])

    @cached_property
    def _rows(self) -> dict[Any, Any]:
        return dict(self._schedules.groupby(["agent", "device"]).indices)


@dataclass(frozen=True)
class Baseline:
    imports: Array
    """The power that the utility supplies in each slot."""
    price: Array
    paid: Array
    own_cost: Array
    """Both by household, in the scenario's order."""
    margin: float
    """What the utility earns from its mark-up."""
    excess: Array
    """How far `imports` lie above what the tie can carry."""
    items: dict[str, Array]
    """What `paid` is made of."""

    @property
    def within_limit(self) -> bool:
        return not self.excess.any()


class Baselines:
    """`worlds` is empty unless there are households and one tie that can import."""

    def __init__(
        self, scenario: Scenario, mechanism: Mechanism, cleared: MarketSchedules | None = None
    ) -> None:
        self._scenario, self._mechanism, self._cleared = scenario, mechanism, cleared
        self._horizon = horizon = scenario.setting.time.whole()
        self._homes = [agent for agent in scenario.agents if agent.kind == "household"]
        self._assumed: dict[tuple[str, str], None] = {}
        self._overloaded: list[str] = []
        self._unplanned: list[str] = []
        self._overloaded_areas: list[str] = []
        self.worlds: dict[str, Baseline] = {}
        self._alone: tuple[Schedules, Supply] | None = None
        ties = [
            tie
            for agent in scenario.agents
            for tie in mechanism.as_bid(agent, agent.devices)
            if tie.tie_prices(horizon.zeros())
        ]
        if len(ties) != 1 or not self._homes:
            return
        if (limits := ties[0].limits(horizon)) and not limits.lower.any():
            return
        most = (-limits.lower, limits.upper) if limits else (horizon.full(np.inf),) * 2
        self._meters = LoneMeters(scenario, mechanism, horizon)
        passive, alone = self._nominal_schedules()
        self._overloaded = [
            home.name
            for home, net in zip(self._homes, alone.net, strict=True)
            if home.connection
            and (fuse := home.connection.max_import) is not None
            and (net > fuse * (1 + _ROUNDING)).any()
        ]
        self._overloaded_areas = [
            name
            for name, imports, limits in connections(
                scenario.agents, self._homes, alone.net, horizon
            )
            if not np.allclose(imports, np.clip(imports, limits.lower, limits.upper))
        ]
        bare, supply = (Supply(ties[0], others, *most) for others in self._others())
        self.worlds = {"passive": self._priced(passive, bare), "alone": self._priced(alone, supply)}
        self._alone = alone, supply

    def planned(self) -> Schedules | None:
        """What the homes find by optimising. None if that needs what the market has `cleared`."""
        if not self._alone or (self._assumed and not self._cleared):
            return None
        alone, supply = self._alone
        return LoneHomes(self._scenario, self._mechanism, self._homes, supply).optimised(alone.net)

    def add_optimised(self, found: Schedules) -> None:
        """From what they have `planned`."""
        assert self._alone
        (alone, supply), self._alone = self._alone, None
        self.worlds["optimised"] = self._priced(self._best(found, alone, supply), supply)

    @property
    def warnings(self) -> list[str]:
        setting, notes = self._scenario.setting, []
        if self._assumed:
            names = some_names(["/".join(pair) for pair in self._assumed])
            notes.append(
                f"the savings assume that {names} would run as in the "
                "market, for want of a baseline schedule"
            )
        if self._unplanned:
            notes.append(
                f"no plan was found for {some_names(self._unplanned)} alone, so the baseline "
                "'optimised' has the nominal schedule, and trading may seem to save too much"
            )
        if over := {
            name: world.excess for name, world in self.worlds.items() if world.excess.any()
        }:
            worst = np.max(list(over.values()), axis=0)
            notes.append(
                "with no market the homes would break the grid's max_import, by up to "
                f"{worst.max():.4g} {setting.units.power} in "
                f"{setting.time.describe(int(worst.argmax()))}; the savings against "
                f"{some_names(list(over))} rest on a load that cannot be supplied, and leave out "
                "the value of keeping to that limit"
            )
        if self._overloaded:
            notes.append(
                f"at their nominal times, the devices of {some_names(self._overloaded)} would "
                "break their connection's max_import; the baseline 'alone' ignores that limit"
            )
        if self._overloaded_areas:
            notes.append(
                "with no market the homes would break the connection of "
                f"{some_names(self._overloaded_areas)}; the baselines ignore that limit, so the "
                "savings leave out the cost of keeping to it"
            )
        return notes

    def _others(self) -> tuple[Array, Array]:
        """The loads and renewables of agents that are not households. Their other devices idle."""
        horizon = self._horizon
        passive, alone = horizon.zeros(), horizon.zeros()
        for agent in self._scenario.agents:
            for device in agent.devices if agent.kind != "household" else ():
                if (power := device.baseline(horizon)) is not None:
                    alone += power
                    passive += 0 if agent.role_of(device, horizon) == "renewable" else power
        return passive, alone

    def _nominal_schedules(self) -> tuple[Schedules, Schedules]:
        count, slots = len(self._homes), self._horizon.slots
        passive, alone = (Schedules(np.empty((count, slots)), np.empty(count)) for _ in range(2))
        left = {home.name: row for row, home in enumerate(self._homes)}
        # A fleet is worked out as its first member would be, with the devices of all.
        jobs = [
            ([left.pop(name) for name in names], devices)
            for names, devices in self._scenario._stacks
        ]
        for rows, devices in [*jobs, *(([row], ()) for row in left.values())]:
            home, horizon = self._homes[rows[0]], self._horizon
            if devices:
                home, horizon = (
                    home.model_copy(update={"devices": devices}),
                    FleetHorizon.of(horizon, len(rows)),
                )
            for world, (net, cost) in zip(
                (passive, alone), self._nominal(home, horizon), strict=True
            ):
                world.net[rows], world.own_cost[rows] = net.T, cost
        return passive, alone

    def _nominal(
        self, home: AgentSpec, horizon: Horizon
    ) -> tuple[tuple[Array, float], tuple[Array, float]]:
        """Its net load and its own cost, without PV and batteries and then with them."""
        if not home.devices:
            return (self._as_it_ran(home, "net"),) * 2
        passive, alone, passive_cost, cost = horizon.zeros(), horizon.zeros(), 0.0, 0.0
        roles = [(home.role_of(device, horizon), device) for device in home.devices]
        powers: dict[str, Array] = {}
        # Stores come last, since they answer to the rest.
        for role, device in sorted(roles, key=lambda pair: pair[0] == "storage"):
            if (power := device.baseline_beside(np.copy(alone), horizon)) is None:
                power, spent = self._as_it_ran(home, device.name)
            else:
                spent = self._cost_of(home, device, power, horizon)
            alone, cost, powers[device.name] = alone + power, cost + spent, power
            if role not in ("renewable", "storage"):
                passive, passive_cost = passive + power, passive_cost + spent
        if limits_of(home.devices):
            alone += clipped(home.devices, [powers[d.name] for d in home.devices], horizon)
        return (passive, passive_cost), (alone, cost)

    def _cost_of(self, home: AgentSpec, device: Device, power: Array, horizon: Horizon) -> float:
        """The cost of a schedule. If the device cannot compute it, its cost in the market."""
        if type(device).incurred is not Device.incurred:
            with suppress(*() if is_built_in(type(device)) else (Exception,)):
                plan = Plan(power, horizon.zeros())
                cost: float = horizon.hours * np.asfortranarray(device.incurred(plan, horizon)).sum(
                    axis=0
                )
                return cost
        return self._cleared.cost.get((home.name, device.name), 0.0) if self._cleared else 0.0

    def _as_it_ran(self, home: AgentSpec, device: str) -> tuple[Array, float]:
        self._assumed[home.name, device] = None
        if not self._cleared:
            return self._horizon.zeros(), 0.0
        power, cost = (
            self._cleared.power(home.name, device),
            self._cleared.cost.get((home.name, device), 0.0),
        )
        return (power, cost) if len(power) == self._horizon.slots else (self._horizon.zeros(), 0.0)

    def _best(self, found: Schedules, alone: Schedules, supply: Supply) -> Schedules:
        """A look-ahead is short, so a home keeps its nominal schedule if that costs less."""
        failed = np.isnan(found.own_cost)
        self._unplanned = [
            home.name for home, bad in zip(self._homes, failed, strict=True) if bad and home.devices
        ]
        found.net[failed], found.own_cost[failed] = alone.net[failed], alone.own_cost[failed]
        price = self._prices(found, supply)[1]
        planned, nominal = (
            self._billed(one, supply, price)[0] + one.own_cost for one in (found, alone)
        )
        is_better = nominal < planned - _ROUNDING * np.abs(planned)
        # Rule out a schedule with which one home would overload the grid tie by itself.
        limit = supply.most_in * (1 + _ROUNDING) + _ROUNDING * largest(found.net)
        is_better &= (alone.net <= limit).all(axis=1)
        # Nominal schedules ignore shared limits, and a home that forecasts has no hindsight.
        is_better &= [not (limits_of(home.devices) or home.is_unsure) for home in self._homes]
        if assumed := {owner for owner, _ in self._assumed}:
            is_better &= [home.name not in assumed for home in self._homes]
        found.net[is_better], found.own_cost[is_better] = (
            alone.net[is_better],
            alone.own_cost[is_better],
        )
        return found

    def _priced(self, homes: Schedules, supply: Supply) -> Baseline:
        imports, price, _ = self._prices(homes, supply)
        paid, items = self._billed(homes, supply, price)
        margin = float(np.sum(items.get("utility_markup", 0.0)))
        excess = imports - supply.most_in
        excess[excess <= _ROUNDING * largest(imports)] = 0.0
        return Baseline(imports, price, paid, homes.own_cost, margin, excess, items)

    def _prices(self, homes: Schedules, supply: Supply) -> tuple[Array, Array, Array]:
        """The utility's imports, and its prices for buying and selling at that load."""
        imports = np.maximum(homes.net.sum(axis=0) + supply.others, 0)
        # Under a key the members pay the utility's listed prices, however much it supplies.
        prices = supply.tie.tie_prices(imports * (self._scenario.setting.market.sharing is None))
        assert prices is not None
        return imports, *prices

    def _billed(
        self, homes: Schedules, supply: Supply, price: Array
    ) -> tuple[Array, dict[str, Array]]:
        """What each household pays, in all and by item."""
        count = len(self._homes)
        bought = np.maximum(homes.net, 0)
        exported = bought - homes.net
        # Exports beyond what the neighbours and the tie can take are curtailed, and unpaid ones
        # cost nothing.
        room = bought.sum(axis=0) + np.maximum(supply.others, 0) + supply.most_out
        surplus = exported.sum(axis=0)
        exported *= np.divide(room, surplus, out=np.ones_like(room), where=surplus > room)
        meters = self._meters.read(np.subtract(bought, exported, out=bought), price)
        del bought, exported
        prices = price, np.maximum(self._prices(homes, supply)[2], 0)
        accounts = ledger_for(self._scenario.setting, self._mechanism).close(meters, prices=prices)
        return accounts.paid[:count], {item: own[:count] for item, own in accounts.items.items()}
