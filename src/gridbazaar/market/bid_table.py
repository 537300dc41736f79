"""Who trades what in one day's clearing: their latest bids, and the quotes that they are sent."""

from collections.abc import Mapping, Sequence
from functools import cached_property
from itertools import repeat
from typing import Any

import numpy as np
from msgspec.structs import astuple

from gridbazaar.common.arrays import Array, Indices, Mask, largest
from gridbazaar.common.members import Member, Members
from gridbazaar.devices.base import sparse
from gridbazaar.market.aggregation.branches import AREA, Branches
from gridbazaar.market.bundles import Bundle
from gridbazaar.market.rows import added, total_of
from gridbazaar.market.sheets import BidSheet, Levies, QuoteSheet
from gridbazaar.protocols.messages import (
    ENERGY,
    RESERVE,
    Bid,
    FromAgent,
    Join,
    Phase,
    Quote,
    Terms,
)
from gridbazaar.protocols.offers import Award, Offer
from gridbazaar.time.horizon import CatchingUp, Outlook

# An error in self-supply leaves no energy unbalanced. It only has to keep the reactive power
# within the tolerance of the AC check.
_SUPPLY_WEIGHT = 0.01
# The slots after the `exact` ones will be cleared again, and mainly guide those before them.
_AHEAD = 0.1


def market_of(product: str, member: Member) -> str:
    """Energy is priced at each bus, as `energy@bus`, and in each area. Reserve has one price."""
    if member.under and product == ENERGY:
        return AREA + member.under
    if member.bus is None or product == RESERVE or "@" in product:
        return product
    return f"{product}@{member.bus}"


def is_energy(market: str) -> bool:
    return market.partition("@")[0] == ENERGY or market.startswith(AREA)


class BidTable:
    """A row for each product of each agent, and a column for each slot.

    Agents are sorted by name, so no result depends on the order in which they were listed. Row
    `i` is agent `i`'s energy, and the other products follow. A market in which only the operator
    trades gets one more row, which belongs to nobody and always bids zero.
    """

    def __init__(
        self,
        members: Mapping[str, Member],
        joins: Sequence[Join],
        slots: int,
        held: "BidTable | None" = None,
        exact: int | None = None,
    ) -> None:
        """`held` is the table of an earlier start, whose bids stand until there are new ones."""
        bundle = Bundle.of(joins)
        declared = {join.agent: join for join in bundle.others}
        for alike in bundle.alike:
            declared |= dict.fromkeys(alike.agents, alike.model)
        self.names = sorted(declared)
        self.joins = [*map(declared.__getitem__, self.names)]
        """Agents that joined alike share one, which has neither their names nor their ranges."""
        self.members = Members(map(members.__getitem__, self.names))
        self.index = dict(zip(self.names, range(len(declared)), strict=True))
        self.kinds = self.members.kinds
        self.may_deviate: Mask = np.array([join.may_deviate for join in self.joins])
        self.is_foreseen = not self.may_deviate.any()
        """Whether no agent has said that it may deviate, so that a shortage is no surprise."""
        self.operator = int(np.argmax(self.kinds == "operator"))
        self.utilities = np.flatnonzero(self.kinds == "utility")
        self.extra_rows: dict[int, dict[str, int]] = {}
        self.rows = [*zip(self.names, repeat(ENERGY))]
        for name in sorted({join.agent for join in bundle.others if len(join.ranges) > 1}):
            for product in sorted(declared[name].ranges.keys() - {ENERGY}):
                self.extra_rows.setdefault(self.index[name], {})[product] = len(self.rows)
                self.rows.append((name, product))
        self._slots = slots
        self.branch_out()
        self._lay_out()
        self.bids = np.zeros((len(self.owner), slots))
        self.need_exactly(exact or slots)
        if held:
            place = {name: row for row, name in enumerate(self.rows)}
            self.bids[[place[name] for name in held.rows]] = held.bids[: len(held.rows)]
        self.offers: dict[int, Offer] = {}
        self.awards: dict[int, Award] = {}
        self.outputs: dict[int, dict[str, Array]] = {}
        """By agent: what it offered, the choices made for it, and its units' latest output."""
        self.bound: float | None = None
        """A total cost that no schedule can beat, if the offers have proven one."""
        self.called: Array | None = None
        """The part of each agent's delivery that makes up for the others' deviations."""
        self.near: Array | None = None
        """The agents' net powers near which the levies hold."""
        self.is_posted = False
        """Whether a mechanism has set the price itself."""
        self.held_price: Array | None = None
        """The prices at which those levies have stopped following the market."""
        self.levied: Array | None = None
        """The part of the last price that charges on the community's net import made up."""
        self.notes: list[str] = []
        """Warnings about this clearing."""
        self.self_supply: dict[str, Array] = {}
        self.assumed_supply: dict[str, Array] = {}
        """For the agents that a network asks: what they report, and what its last bid assumed."""
        self.summed: tuple[Indices, list[Array]] | None = None
        """While hosts keep some rows: those whose bids are current here, and the hosts' sums."""
        self._every_row = np.arange(len(self.owner))
        self.lower, self.upper = self._ranges(bundle)

    def branch_out(self) -> None:
        """Start afresh with the aggregators."""
        rows = np.flatnonzero(self.kinds == "aggregator").tolist()
        self.branches = Branches(
            {r: self.joins[r] for r in rows if self.joins[r].area}, self._slots
        )
        self.cut_off = [row for row in rows if not self.joins[row].area]
        """The aggregators that are held to their last bid."""

    def _ranges(self, joins: Bundle[Join]) -> tuple[Array, Array]:
        lower, upper = np.zeros(self.bids.shape), np.zeros(self.bids.shape)
        for alike in joins.alike:
            rows = [*map(self.index.__getitem__, alike.agents)]
            lower[rows], upper[rows] = alike.matrices
        for agent in (self.index[join.agent] for join in joins.others):
            join = self.joins[agent]
            for product, row in {ENERGY: agent, **self.extra_rows.get(agent, {})}.items():
                known = join.ranges[product]
                lower[row], upper[row] = (known.lower, known.upper) if known else (-np.inf, np.inf)
        return lower, upper

    def need_exactly(self, slots: int) -> None:
        self.exactness = np.where(np.arange(self.bids.shape[1]) < slots, 1.0, _AHEAD)
        """By slot, how much a gap counts."""

    def _lay_out(self) -> None:
        extras = [(agent, product) for agent, own in self.extra_rows.items() for product in own]
        owners = [*range(self.agents), *(agent for agent, _ in extras)]
        # The members of one book share their area.
        names = [ENERGY if one.bus is None else market_of(ENERGY, one) for one in self.members]
        names += [market_of(product, self.members[agent]) for agent, product in extras]
        served = {name for name, agent in zip(names, owners, strict=True) if agent != self.operator}
        unserved = sorted(set(names) - served)
        # The operator's own connection comes first: its price is the one that results lead with.
        self.markets = [*dict.fromkeys([names[self.operator], *names]), *self.branches.markets]
        place = {name: market for market, name in enumerate(self.markets)}
        self.market: Indices = np.array([place[name] for name in names + unserved])
        self.owner: Indices = np.array(owners + [-1] * len(unserved))
        self.own: Mask = self.owner == self.operator
        self.own_rows = np.flatnonzero(self.own)

    @cached_property
    def _adder(self) -> Any:
        count = len(self.owner)
        entries = np.ones(count), (self.market, np.arange(count))
        return sparse.csr_array(entries, shape=(len(self.markets), count))

    @property
    def agents(self) -> int:
        return len(self.members)

    @cached_property
    def has_buses(self) -> bool:
        return any("@" in market and not market.startswith(AREA) for market in self.markets)

    @cached_property
    def operator_trades(self) -> bool:
        """Most operators own nothing, and need not be asked for their power."""
        return bool(self.sizes[self.own_rows].any())

    @cached_property
    def sizes(self) -> Array:
        """The most that each row can take or give."""
        return np.asarray(np.maximum(-self.lower.min(axis=1), self.upper.max(axis=1)))

    @cached_property
    def supplies(self) -> Mask:
        """By row."""
        return self.rows_of(np.isin(self.kinds, ("utility", "generator")))

    @cached_property
    def demand(self) -> float:
        """The summed sizes of all but the suppliers, also of those under aggregators."""
        counted = np.isfinite(self.sizes) & ~self.supplies
        counted[self.branches.rows] = False
        return float(self.sizes[counted].sum() + self.branches.declared("size"))

    def total(self, rows: Array, among: Mask | None = None) -> Array:
        """Sum the rows of each market."""
        if len(self.markets) > 1:
            return np.asarray(self._adder @ (rows if among is None else rows * among[:, None]))
        # Most runs then never import scipy.
        return np.asarray(
            np.add.reduce(rows, keepdims=True, where=True if among is None else among[:, None])
        )

    @property
    def current(self) -> Indices:
        """The rows whose latest bids are known."""
        return self.summed[0] if self.summed else self._every_row

    def excess(self, *, own: bool = True) -> Array:
        """Demand less supply in each market, with or without the operator's `own` devices.

        In an area's market it is what the connection cannot carry.
        """
        return self._bid_sums(self.current if own else self.current[~self.own[self.current]])[:-1]

    def _bid_sums(self, rows: Indices) -> Array:
        here = added(self.bids, rows, self.market, len(self.markets))
        sums = total_of([here, *(self.summed[1] if self.summed else ())]).reshape(-1, self._slots)
        if self.branches:
            sums[1:-1], sums[-1] = self.branches.overload, sums[-1] + self.branches.netted
        return sums

    def demand_by_market(self) -> Array:
        """With the members of each area in its own market, and not in their aggregator's."""
        demand = self.branches.bids.copy()
        demand[0] = self.excess()[0] - demand[1:].sum(axis=0)
        return demand

    def bought(self) -> Array:
        """All that is bought in each slot."""
        if self.has_buses:
            return np.asarray(np.maximum(self.net(self.bids), 0).sum(axis=0))
        return np.asarray(self._bid_sums(self.current[self.current < self.agents])[-1])

    def rows_of(self, agents: Mask) -> Mask:
        return np.append(agents, False)[self.owner]

    def net(self, rows: Array) -> Array:
        """Each agent's row of energy, with what it has at other buses added."""
        net = rows[: self.agents].copy()
        for agent, extras in self.extra_rows.items():
            elsewhere = [row for name, row in extras.items() if name.startswith(f"{ENERGY}@")]
            net[agent] += rows[elsewhere].sum(axis=0)
        return net

    def record_all(self, answers: Sequence[FromAgent]) -> None:
        if isinstance(answers, BidSheet):
            self.bids[answers.quotes.agents[answers.places]] = answers.power
            answers = answers.others
        for answer in answers:
            if isinstance(answer, Bid):
                self.record(answer)

    def record(self, bid: Bid) -> None:
        agent = self.index[bid.agent]
        self.bids[agent] = bid.power
        if bid.extras:
            for product, row in self.extra_rows.get(agent, {}).items():
                self.bids[row] = bid.extras[product]
        if bid.self_supply is not None and bid.agent in self.self_supply:
            self.self_supply[bid.agent] = bid.self_supply
        if bid.offer is not None:
            self.offers[agent] = bid.offer
        if bid.outputs:
            self.outputs[agent] = bid.outputs

    def peak(self) -> float:
        """The most that is bought in any slot. Imbalances are measured as a share of it."""
        return max(float(self.bought().max()), self._least_peak)

    @cached_property
    def _least_peak(self) -> float:
        """A floor for the peak when almost nothing is traded, from the smallest agent's size."""
        sizes = self.sizes[np.isfinite(self.sizes) & (self.sizes > 0)]
        return 0.005 * float(sizes.min()) if len(sizes) else 1.0

    def imbalance(self) -> float:
        """The worst gap between demand and supply, as a share of the peak."""
        sums = self._bid_sums(self.current)
        gap = float((np.abs(sums[:-1]) * self.exactness).max())
        if len(self.markets) == 1 and not self.has_buses:
            return gap / max(float(sums[-1].max()), self._least_peak)
        if self.has_buses:
            gap = max(gap, largest(self.net(self.bids).sum(axis=0) * self.exactness))
            gap = max(gap, _SUPPLY_WEIGHT * self.unheard_supply())
        return gap / self.peak()

    def unheard_supply(self) -> float:
        """The largest error, over the slots, in the self-supply that the network last assumed."""
        assumed = self.assumed_supply
        errors = [np.abs(now - assumed.get(name, 0)) for name, now in self.self_supply.items()]
        return float(np.sum(errors, axis=0).max())

    def immovable(self) -> Mask:
        """The agents that have bid the only schedule that they declared possible."""
        moves = ((self.lower != self.upper) | (self.bids != self.lower)).any(axis=1)
        fixed = np.array([not (j.may_deviate or j.may_overrun) for j in self.joins] + [False])
        fixed[self.owner[moves]] = False
        return fixed[:-1]

    def unavoidable_gap(self) -> Array:
        """The excess of demand, or if negative of supply, that the declared ranges force."""
        gap = np.maximum(self.total(self.lower), 0) + np.minimum(self.total(self.upper), 0)
        gap[[self.market[agent] for agent, join in enumerate(self.joins) if join.may_overrun]] = 0
        return gap


class Quoter:
    """Holds what a quote says besides its terms: the round, and each agent's commitment."""

    def __init__(
        self, book: BidTable, run: str, day: int, draws: Array, outlook: Outlook | None
    ) -> None:
        self.book, self.run, self.day, self.outlook = book, run, day, outlook
        self.catching_up: CatchingUp | None = None
        self.round = 0
        self.commitment = np.zeros(book.agents, dtype=np.intp)
        self.draws = draws
        self.wants_offer = ""
        self.levies = Levies({}, *book.bids.shape)
        self.further: dict[int, dict[str, Any]] = {}

    def own_quote(self, by_market: Terms) -> Quote:
        """The operator's quote to its own devices, from terms with a row per market."""
        book = self.book
        own = {ENERGY: book.operator, **book.extra_rows.get(book.operator, {})}
        terms = {
            product: Terms(*(rows[book.market[row]] for rows in astuple(by_market)))
            for product, row in own.items()
        }
        energy = terms.pop(ENERGY)
        return Quote(
            run=self.run,
            day=self.day,
            round=self.round,
            agent=book.members[book.operator].name,
            price=energy.price,
            anchor=energy.anchor,
            stiffness=energy.stiffness,
            extras=terms or None,
            commitment=int(self.commitment[book.operator]),
            draw=float(self.draws[book.operator]),
            wants_offer=self.wants_offer,
            award=book.awards.get(book.operator),
            outlook=self.outlook,
            catching_up=self.catching_up,
        )

    def quotes(self, asked: Mask | Indices, phase: Phase, terms: Terms) -> QuoteSheet:
        """`terms` has a price per market, and an anchor and a stiffness per row."""
        book = self.book
        return QuoteSheet(
            run=self.run,
            day=self.day,
            round=self.round,
            phase=phase,
            outlook=self.outlook,
            catching_up=self.catching_up,
            agents=np.flatnonzero(asked) if asked.dtype == np.bool_ else asked.astype(np.intp),
            everyone=book.names,
            commitments=self.commitment,
            levies=self.levies,
            rows=terms,
            markets=book.market,
            draws=self.draws,
            wants_offer=self.wants_offer,
            extra_rows=book.extra_rows,
            awards=dict(book.awards),
            wants_supply={book.index[name] for name in book.self_supply},
            further=self.further,
        )
