"""A run's charges over all its slots at once, as they are to one who knows every day."""

from collections.abc import Sequence

import numpy as np

from gridbazaar.common.arrays import Array
from gridbazaar.common.plugins import is_built_in
from gridbazaar.ledger.charges.base import Charge, Levy, Posted, combined
from gridbazaar.ledger.charges.tariffs import OwnTariffs
from gridbazaar.ledger.ledger import Ledger
from gridbazaar.ledger.meters import Meters, declaration
from gridbazaar.market.bid_table import market_of
from gridbazaar.market.outcome import DayOutcome
from gridbazaar.protocols.messages import ENERGY, Surcharge
from gridbazaar.results.tables import power_by_agent
from gridbazaar.scenario.scenario import Scenario
from gridbazaar.solvers.peaks import levied
from gridbazaar.time.horizon import Horizon


class RunCharges:
    """Rows are the agents, sorted by name. Costs are per hour, summed over the slots."""

    def __init__(self, scenario: Scenario, days: Sequence[DayOutcome], horizon: Horizon) -> None:
        self._days, self._rules = days, scenario.setting.market
        agents = sorted(scenario.agents, key=lambda agent: agent.name)
        main, markets = next(iter(days[0].price)), [market_of(ENERGY, agent) for agent in agents]
        places = {market: place for place, market in enumerate(dict.fromkeys([main, *markets]))}
        joins = [declaration(a.name, tariff=a.declared_tariff(a.devices, horizon)) for a in agents]
        power = power_by_agent(days, [agent.name for agent in agents])
        price = np.array([np.concatenate([day.price[m] for day in days]) for m in places])
        of_agent = np.array([places[market] for market in markets])
        self._unknown = [c for c in self._rules.charges if not _is_known(c, len(days))]
        known = [c for c in self._rules.charges if _is_known(c, len(days))]
        ledger = Ledger(known, self._rules.sharing)
        meters = Meters(horizon, agents, joins, power, power, price, of_agent, near=power)
        self.meters = meters = ledger.prepared(meters)
        self.table, self.posted = ledger.rates(meters), ledger.without_rates(meters)
        self._utility_devices = sum(len(a.devices) for a in agents if a.kind == "utility")
        self.weights = self.table.weights if self.table else None
        """Those of a key that gives no member more than its share."""

    @property
    def paid(self) -> float:
        """In money: what the charges and the members' own tariffs add to the total cost."""
        meters, names = self.meters, {charge.name for charge in self._rules.charges}
        paid = sum(line.amount.sum() for line in OwnTariffs().lines(meters))
        for day in self._days:
            for line in (line for line in day.accounts.lines if line.item in names):
                paid += 0.0 if line.text.endswith(" collected") else line.amount.sum()
        return float(paid) + self._left_by_key() * meters.horizon.hours

    def _left_by_key(self) -> float:
        """Fixed shares leave energy to be bought and sold that the utility never supplies."""
        if self.weights is None:
            return 0.0
        meters, (buy, sell) = self.meters, self.meters.grid_prices
        bought, sold = (energy[meters.kinds != "utility"].sum(axis=0) for energy in meters.unshared)
        return float((buy - sell) @ np.minimum(bought, sold)) / meters.horizon.hours

    @property
    def unbounded(self) -> str:
        """Why the levies do not tell what another schedule would pay. It is empty if they do."""
        if self.weights is not None and self._utility_devices > 1:
            return "a static key meets more than one device of the utilities"
        key, step = self._rules.sharing, round(self.meters.horizon.hours * 3600)
        if key and key.interval and key.interval.total_seconds() > step and self.table:
            return "the key shares energy between the slots of its interval"
        if self._unknown:
            name = self._unknown[0].name
            return f"the charge '{name}' is not a fixed surcharge on a single clearing"
        return ""

    def as_levied(self) -> float:
        """What the run's own schedules cost under `posted` and `table`."""
        meters, cost = self.meters, self.cost_of(self.posted, self.meters.power)
        if table := self.table:
            shared = meters.flows.shared_in, meters.flows.shared_out
            flows = meters.unshared[0], shared[0], meters.unshared[1], shared[1]
            for rates, energy in zip(table.rates, flows, strict=True):
                cost += np.vdot(rates[table.class_of], energy) / meters.horizon.hours
        return float(cost) + self._left_by_key()

    @staticmethod
    def cost_of(posted: Posted, power: Array) -> float:
        return sum(
            levied(levy.surcharges, levy.peaks, power[row])
            + (0.0 if levy.shift is None else float(levy.shift @ power[row]))
            for row, levy in posted.items()
        )

    def at_prices(self, lower: Array, upper: Array) -> tuple[Array, Posted, float]:
        """Levies that no schedule within these ranges pays less than, if shared energy balances.

        Returns what they add to every price, the levies, and a constant. Shared energy gets the
        price that it had in the run, and each member shares as much as it likes.
        """
        zeros = self.meters.horizon.zeros()
        known = [day.levied for day in self._days if day.levied is not None]
        inside = np.concatenate(known) if sum(map(len, known)) == len(zeros) else zeros
        if not (table := self.table):
            return inside, self.posted, 0.0
        on_energy = np.minimum(inside, table.community_levy().surcharges[0].rate)
        worth = (on_energy + table.common_shift()) * table.is_pooled[:, None]
        bought, taken, sold, given = table.rates
        imports, exports = np.minimum(bought, taken + worth), np.maximum(-sold, worth - given)
        posted, constant = dict[int, Levy](), 0.0
        for place, (above, below) in enumerate(zip(imports, exports, strict=True)):
            rows, step = np.flatnonzero(table.class_of == place), above - below
            steps = (Surcharge(zeros, np.maximum(step, 0)),)
            if step.min() >= 0:
                posted |= dict.fromkeys(rows.tolist(), Levy(steps, shift=below))
                continue
            # Where the cost is concave, the chord between the ends of the range lies below it.
            least, most = lower[rows], upper[rows]
            first, last = (np.minimum(step, 0) * np.maximum(end, 0) for end in (least, most))
            slope = (last - first) / np.where(most > least, most - least, 1)
            constant += float((first - slope * least).sum())
            posted |= {
                r: Levy(steps, shift=below + s) for r, s in zip(rows.tolist(), slope, strict=True)
            }
        return inside - on_energy, combined(posted, self.posted), constant


def _is_known(charge: Charge, days: int) -> bool:
    """Whether its levies tell its bill. Those of a plug-in may rest on what earlier days left."""
    own = ("amounts", "lines", "bill", "tax")
    bills = any(getattr(type(charge), name) is not getattr(Charge, name) for name in own)
    return is_built_in(type(charge)) or not (bills or charge.depends_on_price or days > 1)
