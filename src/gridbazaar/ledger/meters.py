"""What flowed through each meter, and at which prices. Every charge is computed from this."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field
from functools import cached_property
from itertools import pairwise
from typing import Any

import numpy as np
from numpy.typing import NDArray

from gridbazaar.common.arrays import Array, Indices, Mask
from gridbazaar.common.members import Member, Members
from gridbazaar.ledger.accounts import BillLine
from gridbazaar.ledger.keys import Flows, covered, only_rows
from gridbazaar.protocols.messages import Join
from gridbazaar.time.horizon import Horizon
from gridbazaar.time.timeline import UNDATED_START

MEMBER_KINDS = ("household", "storage", "generator")
"""The kinds of agent that make up a community."""


def dates_of(horizon: Horizon) -> NDArray[np.datetime64]:
    """The date of each slot. A scenario with no `start` has the dates that its results show."""
    if horizon.dates is not None:
        return horizon.dates
    elapsed = (horizon.first + np.arange(horizon.slots)) * round(horizon.hours * 3600)
    days = (elapsed // 86400).astype("timedelta64[D]")
    return np.asarray(np.datetime64(UNDATED_START, "D") + days)


def spans_by(horizon: Horizon, unit: str) -> dict[np.datetime64, slice]:
    """The slots of each calendar day (`D`) or month (`M`)."""
    periods = dates_of(horizon).astype(f"datetime64[{unit}]")
    edges = [0, *(np.flatnonzero(periods[1:] != periods[:-1]) + 1).tolist(), horizon.slots]
    return {periods[start]: slice(start, end) for start, end in pairwise(edges)}


def declaration(agent: str, **fields: Any) -> Join:
    """What an agent declares where there is no market to join."""
    return Join(run="", day=0, round=0, agent=agent, ranges={}, **fields)


@dataclass(frozen=True, eq=False)
class Meters:
    """The data that a charge is computed from.

    Arrays have a row per agent and a column per slot.
    """

    horizon: Horizon
    members: Sequence[Member]
    joins: Sequence[Join]
    """What each agent declared."""
    power: Array
    """The net power at each meter: as bid so far while rounds run, and as delivered in a bill."""
    traded: Array
    market_price: Array
    """A row per market."""
    market: Indices
    """The market of each agent's energy."""
    balancing_price: Array | None = None
    """None unless deliveries differed from what was traded."""
    carried: Mapping[str, Mapping[str, float]] = field(default_factory=dict)
    """What earlier days' bills left for later ones, by a key and then by agent."""
    registers: tuple[Array, Array] | None = None
    """The energy in and out as it was read. A real meter can count both within one slot."""
    split: Callable[["Meters"], Flows] | None = None
    """The community's allocation key. With none, imports are covered pro rata."""
    alone: bool = False
    """Whether each agent deals only with its supplier, as in a baseline."""
    complete: bool = True
    """False in a market that some members may not have joined."""
    called: Array | None = None
    """The part of `power` that the operator called for, to make up for deviations."""
    passed_on: Array | None = None
    """On a network, the part of the operator's `power` that its lines bring to other buses."""
    keyed: Mask | None = None
    """The members that the key bills, if there is one."""
    is_posted: bool = False
    """Whether the price is set by a mechanism, so that no levy on the utility can move it."""
    held_price: Array | None = None
    """The prices that the rates on energy keep to, once following them has not settled."""
    near: Array | None = None
    """The net powers near which levies must hold, where they cannot hold everywhere."""

    @cached_property
    def uncalled(self) -> Array:
        """The power that each agent answers for: its position, unless it may deviate."""
        own = self.power if self.called is None else self.power - self.called
        return np.where([[join.may_deviate] for join in self.joins], own, self.traded)

    @cached_property
    def energy(self) -> tuple[Array, Array]:
        """What each meter imports and exports."""
        if self.registers:
            return self.registers
        net = self.power * self.horizon.hours
        imported = np.maximum(net, 0)
        return imported, np.subtract(imported, net, out=net)

    @cached_property
    def flows(self) -> Flows:
        if self.split:
            return self.split(self)
        if self.alone:
            return Flows(*self.energy, *np.zeros((2, *self.energy[0].shape)))
        imports, exports = (only_rows(energy, self.in_community) for energy in self.energy)
        demand, supply = imports.sum(axis=0), exports.sum(axis=0)
        shares = imports * covered(supply, demand), exports * covered(demand, supply)
        return Flows(*self.energy, *shares)

    @cached_property
    def unshared(self) -> tuple[Array, Array]:
        """What each meter imports from its supplier and exports to it."""
        if self.alone and not self.split:
            return self.energy
        flows = self.flows
        return flows.imported - flows.shared_in, flows.exported - flows.shared_out

    @cached_property
    def in_community(self) -> Mask:
        return np.isin(self.kinds, MEMBER_KINDS)

    @cached_property
    def supplier(self) -> int | None:
        """The row of the first utility that has declared its prices."""
        utilities = np.flatnonzero(self.kinds == "utility").tolist()
        return next((row for row in utilities if self.joins[row].tariff), None)

    @cached_property
    def grid_prices(self) -> tuple[Array, Array]:
        """The utility's `buy` and `sell`. With no utility, both are the market's price."""
        if self.supplier is None or (tariff := self.joins[self.supplier].tariff) is None:
            return self.market_price[0], self.market_price[0]
        return tariff.buy[: self.horizon.slots], tariff.sell[: self.horizon.slots]

    @cached_property
    def own_prices(self) -> tuple[Array, Array]:
        """What each agent buys and sells at outside the community: one row if all are alike."""
        own = [row for row in np.flatnonzero(self.in_community).tolist() if self.joins[row].tariff]
        if not own:
            return self.grid_prices
        buy, sell = (np.tile(prices, (len(self.members), 1)) for prices in self.grid_prices)
        for row in own:
            if tariff := self.joins[row].tariff:
                buy[row], sell[row] = tariff.buy[: buy.shape[1]], tariff.sell[: buy.shape[1]]
        return buy, sell

    @cached_property
    def price(self) -> Array:
        return self.market_price[self.market]

    @property
    def supplier_price(self) -> Array:
        """The market's price at the utility, as the rates on energy follow it."""
        price = self.market_price if self.held_price is None else self.held_price
        return np.asarray(price[self.market[self.supplier]])

    @cached_property
    def names(self) -> list[str]:
        return Members.of(self.members).names

    @cached_property
    def kinds(self) -> NDArray[Any]:
        return Members.of(self.members).kinds

    def first(self, kind: str) -> int | None:
        """The row of the first agent of a kind."""
        return int(np.argmax(self.kinds == kind)) if kind in self.kinds else None

    def opening(self, key: str) -> Array:
        """Each agent's value of something that is carried from day to day; zero at first."""
        known = self.carried.get(key, {})
        return np.array([known.get(name, 0.0) for name in self.names])

    @cached_property
    def months(self) -> dict[np.datetime64, slice]:
        return spans_by(self.horizon, "M")

    def line(self, item: str, text: str, energy: Array, rate: Array) -> BillLine:
        """From the energy of each agent in each slot, and a rate for everyone or for each."""
        spans, form = self.months.values(), "as,s->a" if rate.ndim == 1 else "as,as->a"
        amount = [np.einsum(form, energy[:, span], rate[..., span]) for span in spans]
        quantity = [energy[:, span].sum(axis=1) for span in spans]
        return BillLine(item, text, np.array(amount), np.array(quantity), "energy")
