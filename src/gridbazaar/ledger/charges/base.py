"""What every charge is: one rule that serves the bid, the bill and the baseline."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any, ClassVar, TypeAlias

import numpy as np
from numpy.typing import NDArray

from gridbazaar.common.arrays import Array, Indices, Mask
from gridbazaar.common.errors import InputError
from gridbazaar.common.fields import Name
from gridbazaar.common.members import Member, Patterns, picked
from gridbazaar.ledger.charges.keys import Flows, covered, only_rows
from gridbazaar.ledger.charges.levy import BillLine, Levy
from gridbazaar.protocols.messages import Join, Surcharge
from gridbazaar.time.horizon import Horizon, Timed
from gridbazaar.time.timeline import UNDATED_START

MEMBER_KINDS = ("household", "storage", "generator")
"""The kinds of agent that make up a community."""
Posted: TypeAlias = dict[int, Levy]
"""What charges add to each agent's quote, by the agent's row."""


def dates_of(horizon: Horizon) -> NDArray[np.datetime64]:
    """The date of each slot. A scenario with no `start` has the dates that its results show."""
    if horizon.dates is not None:
        return horizon.dates
    elapsed = (horizon.first + np.arange(horizon.slots)) * round(horizon.hours * 3600)
    days = (elapsed // 86400).astype("timedelta64[D]")
    return np.asarray(np.datetime64(UNDATED_START, "D") + days)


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

    @cached_property
    def energy(self) -> tuple[Array, Array]:
        """What each meter imports and exports."""
        if self.registers:
            return self.registers
        net = self.power * self.horizon.hours
        return np.maximum(net, 0), np.maximum(-net, 0)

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

    @cached_property
    def names(self) -> list[str]:
        return [member.name for member in self.members]

    @cached_property
    def kinds(self) -> NDArray[Any]:
        return np.array([member.kind for member in self.members])

    def first(self, kind: str) -> int | None:
        """The row of the first agent of a kind."""
        return int(np.argmax(self.kinds == kind)) if kind in self.kinds else None

    def opening(self, key: str) -> Array:
        """Each agent's value of something that is carried from day to day; zero at first."""
        known = self.carried.get(key, {})
        return np.array([known.get(name, 0.0) for name in self.names])


@dataclass
class Accounts:
    """One day's money. Arrays have an entry per agent. Journals store it by its fields' names."""

    items: dict[str, Array] = field(default_factory=dict)
    ledger: dict[str, dict[str, Array]] = field(default_factory=dict)
    """By store: energy `contributed`, bought `within_share` and `beyond_share`, `closing_share`."""
    carried: dict[str, Array] = field(default_factory=dict)
    """What the next day finds in `Meters.opening`."""
    tariffs: dict[str, dict[str, Array]] = field(default_factory=dict)
    """By agent, the `buy` and `sell` in each slot that the bills rest on."""

    def add(self, item: str, amounts: Array, counterparty: int | None = None) -> None:
        entry = self.items.setdefault(item, np.zeros(len(amounts)))
        entry += amounts
        if counterparty is not None:
            entry[counterparty] -= amounts.sum()

    @property
    def paid(self) -> Array:
        return np.asarray(np.sum(list(self.items.values()), axis=0))

    def closing(self) -> dict[str, Array]:
        """All that the next day inherits, with each store's shares under `share_key`."""
        shares = {share_key(store): rows["closing_share"] for store, rows in self.ledger.items()}
        return shares | self.carried


def share_key(store: str) -> str:
    return f"share of {store}"


class Charge(Timed):
    """The base class of charges.

    A subclass declares its fields, and writes `surcharges`, `amounts` or both.
    """

    kind: ClassVar[str] = "charge"
    depends_on_price: ClassVar[bool] = False
    """Whether its surcharges follow the prices or the bids, and so change from round to round."""
    is_tax: ClassVar[bool] = False
    """Whether it falls on other items, and so is worked out after them."""

    name: Name = ""
    """The name of its item in the bills. By default it is the kind."""
    agents: Patterns | None = None
    """The agents that pay it, as names or patterns. By default they are the households."""
    to: Name | None = None
    """The agent that collects it. By default it is the utility, or else the operator."""

    @property
    def label(self) -> str:
        """Its name as a statement shows it."""
        return self.name[:1].upper() + self.name[1:].replace("_", " ")

    @property
    def taxed_items(self) -> Sequence[str] | None:
        """For a tax: the items that the scenario says it falls on."""
        return None

    def check(self, meters: Meters) -> None:
        """Raise an InputError if it does not fit these members or this horizon."""

    def follows_price(self, meters: Meters) -> bool:
        return self.depends_on_price

    def surcharges(self, meters: Meters) -> Sequence[Surcharge]:
        """Rates on the net power above some thresholds. Agents bid with these in mind."""
        return ()

    def amounts(self, meters: Meters) -> Array:
        """What each agent would pay. By default, what its surcharges and its lines come to."""
        owed = np.zeros(len(meters.members))
        for step in self._steps(meters):
            owed += (step.rate * np.maximum(meters.power - step.threshold, 0)).sum(axis=1)
        return sum((line.amount for line in self.lines(meters)), owed * meters.horizon.hours)

    def lines(self, meters: Meters) -> Sequence[BillLine]:
        """What each agent would pay, with the quantities that its statement shows."""
        return ()

    def tax(self, items: Mapping[str, Array]) -> tuple[Array | float, float]:
        """For a tax: the part of these items that it falls on, and its rate."""
        return 0.0, 0.0

    def levy(self, meters: Meters) -> Levy:
        """What it adds to the quote of each payer."""
        return Levy(self._steps(meters))

    def community_levy(self, meters: Meters) -> Levy:
        """What it adds to the cost of the community's net import."""
        return Levy()

    def post(self, meters: Meters) -> Posted:
        levy = self.levy(meters)
        if not (levy.surcharges or levy.peaks):
            return {}
        return dict.fromkeys(np.flatnonzero(self.payers(meters)).tolist(), levy)

    def post_on_top(self, meters: Meters, posted: Mapping[str, Posted]) -> Posted:
        """As `post`, given what the earlier charges have posted, by their names."""
        return self.post(meters)

    def bill(self, meters: Meters, accounts: Accounts) -> None:
        owed = np.asarray(self.amounts(meters), dtype=np.float64)
        if owed.shape not in ((), (len(meters.members),)) or not np.isfinite(owed).all():
            raise InputError("amounts should be a finite number for each agent")
        accounts.add(self.name, owed * self.payers(meters), self.collector(meters))

    def payers(self, meters: Meters) -> Mask:
        if self.agents is None:
            return np.asarray(meters.kinds == "household")
        chosen = {name for pattern in self.agents for name in picked(pattern, meters.names)}
        return np.array([name in chosen for name in meters.names])

    def collector(self, meters: Meters) -> int | None:
        """The operator stands in for a collector that is absent."""
        if self.to is None and "utility" in meters.kinds:
            return meters.first("utility")
        return meters.names.index(self.to) if self.to in meters.names else meters.first("operator")

    def _steps(self, meters: Meters) -> tuple[Surcharge, ...]:
        zeros = meters.horizon.zeros()
        steps = [Surcharge(zeros + s.threshold, zeros + s.rate) for s in self.surcharges(meters)]
        for step in steps:
            rows = step.threshold, step.rate
            if not all(row.shape == zeros.shape and np.isfinite(row).all() for row in rows):
                raise InputError("a surcharge needs one finite threshold and rate for each slot")
            if step.rate.min() < 0:
                raise InputError("a surcharge's rate cannot be negative, as bids must stay convex")
        return tuple(steps)


class ImbalancePremium(Charge):
    """A share of the balancing price, on energy that was delivered other than as it was bid."""

    share: float

    def bill(self, meters: Meters, accounts: Accounts) -> None:
        if meters.balancing_price is not None:
            change = (meters.power - meters.traded) * meters.horizon.hours
            premium = self.share * np.abs(change * meters.balancing_price).sum(axis=1)
            deviated = np.array([join.may_deviate for join in meters.joins])
            accounts.add("imbalance_premium", premium * deviated, meters.first("operator"))
