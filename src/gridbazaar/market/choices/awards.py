"""Making the integer choices from the agents' offers, and learning from infeasible awards."""

from collections import defaultdict
from collections.abc import Mapping, Sequence
from itertools import compress

import numpy as np

from gridbazaar.common.arrays import Array, largest
from gridbazaar.ledger.charges.base import Levy
from gridbazaar.market.bid_table import BidTable
from gridbazaar.market.choices.areas import Area, areas_in
from gridbazaar.market.choices.commitment import NEGATIVE
from gridbazaar.protocols.messages import ENERGY, RESERVE
from gridbazaar.protocols.offers import Band, Limit, Rest, Store, Tie, Unit
from gridbazaar.solvers.linear import Effort
from gridbazaar.solvers.offer_forms import pieces_of
from gridbazaar.solvers.offer_search import AwardsFound, Bidder, OfferedForm, OfferSearch
from gridbazaar.time.horizon import Horizon

# Beyond these numbers the search would be slow, and one agent matters little to it.
_FEW_AGENTS, _FEW_STORES, _FEW_STORE_SLOTS = 100, 16, 600
_POOLS, _PRICE_STEPS = 6, 24
EFFORT = Effort(gap=2e-3, work=4e6)
"""That of a market's search."""


class AwardSearch:
    """Starts from a book that holds the offers, and bids that balance at `price`."""

    def __init__(
        self,
        book: BidTable,
        horizon: Horizon,
        price: Array,
        scale: float,
        levies: Mapping[int, Levy],
    ) -> None:
        self._book, self._price, self._bids = book, price, book.bids.copy()
        areas, plain = areas_in(book, price, scale)
        put_levies(bidders := bidders_in(book, plain), levies)
        self._bidders = bidders = _few_enough(book, bidders, areas)
        size = max(book.peak(), _largest_minimum(book))
        self._search = OfferSearch(bidders, horizon, price[0], size, scale, _reserve(book))
        firsts = [bidder.agents[0] for bidder in bidders]
        self._search.areas = [area._replace(agents=area.agents[firsts]) for area in areas]
        self.is_exact = all(bidder.is_exact for bidder in bidders) and not book.has_buses
        """Whether the offers describe the whole market, so that what is found holds for it."""
        self._is_charged = bool(levies)

    def best(self, effort: Effort) -> AwardsFound:
        """Raises InfeasibleError if no choices fit, and SolveError if none were found."""
        negative = self._price.min(axis=0) < -NEGATIVE * self._search.scale
        self._found = self._search.best(negative, effort)
        return self._found

    @property
    def bound(self) -> float | None:
        """A total cost that no schedule can beat, if the last search has proven one."""
        proven = self.is_exact and not self._is_charged
        return self._found.bound * self._search.horizon.hours if proven else None

    def opening(self) -> tuple[Array, Array]:
        """The prices and amounts from which the rounds should go on."""
        book, found = self._book, self._found
        price, amounts = self._price.copy(), self._bids.copy()
        if book.has_buses:
            return price, amounts
        price[book.markets.index(ENERGY)] = found.price
        for bidder, power in zip(self._bidders, found.power, strict=True):
            rows = bidder.agents
            room = np.minimum(book.upper[rows] - book.lower[rows], self._search.size) + 1e-300
            amounts[rows] += (power - bidder.bid) * room / room.sum(axis=0)
        return price, amounts

    def learn(self, price: Array) -> None:
        """Learn from an infeasible award. The book holds the bids at the diverged `price`.

        At such a price each agent goes as far as it can in one direction, which shows a limit that
        its offer did not state.
        """
        book, search = self._book, self._search
        by_market = price / largest(price)
        weights = np.array([by_market[book.market[b.agents]].mean(axis=0) for b in self._bidders])
        for bidder, weight, awarded in zip(
            self._bidders, weights, self._found.awarded_power, strict=True
        ):
            if bidder.agents == [book.operator] and book.has_buses:
                if all(isinstance(entry.form, Rest) for entry in bidder.entries):
                    lines = (by_market[book.market] * book.bids)[book.own].sum()
                    weight[:] = 0
                    search.limits.append((weights, -float(lines)))
            elif not bidder.is_exact:
                free = book.bids[bidder.agents].sum(axis=0) - awarded
                bidder.limits.append((weight, float(weight @ free)))
        search.spread *= 2


def _largest_minimum(book: BidTable) -> float:
    units = (form for offer in book.offers.values() for form in offer if isinstance(form, Unit))
    return max((unit.min for unit in units), default=0.0)


def _reserve(book: BidTable) -> Array | None:
    """What is bought of reserve, less what agents that offer no unit have bid to hold."""
    if RESERVE not in book.markets:
        return None
    needed = np.zeros(book.bids.shape[1])
    for agent, rows in book.extra_rows.items():
        if (row := rows.get(RESERVE)) is not None:
            has_unit = any(isinstance(form, Unit) for form in book.offers.get(agent, ()))
            needed += book.upper[row] if has_unit else book.bids[row]
    return needed


def bidders_in(book: BidTable, price: Array) -> list[Bidder]:
    """One for each agent. `price` has a row per market."""
    bids, size = book.net(book.bids), book.peak()
    return [
        _bidder(book, agent, bids[agent], price[book.market[agent]], size)
        for agent in range(book.agents)
    ]


def put_levies(bidders: Sequence[Bidder], levies: Mapping[int, Levy]) -> None:
    for agent, levy in levies.items():
        bidder = bidders[agent]
        bidder.surcharges, bidder.peaks = levy.surcharges, levy.peaks
        bidder.fee = 0.0 if levy.shift is None else levy.shift


def _few_enough(book: BidTable, bidders: list[Bidder], areas: Sequence[Area]) -> list[Bidder]:
    stores = sum(isinstance(e.form, Store) for bidder in bidders for e in bidder.entries)
    few = max(_FEW_STORES, _FEW_STORE_SLOTS // book.bids.shape[1])
    if book.agents <= _FEW_AGENTS and stores <= few:
        return bidders
    apart = np.isin(book.kinds, ("utility", "operator"))
    apart |= [any(isinstance(e.form, Unit | Tie) for e in bidder.entries) for bidder in bidders]
    crowds = defaultdict(list)
    for row in np.flatnonzero(~apart).tolist():
        crowds[tuple(area.agents[row] for area in areas)].append(bidders[row])
    return [*compress(bidders, apart), *map(together, crowds.values())]


def _bidder(book: BidTable, agent: int, bid: Array, price: Array, size: float) -> Bidder:
    """An agent that made no offer is known by its bid and its declared range alone."""
    lower, upper = np.minimum(book.lower[agent], bid), np.maximum(book.upper[agent], bid)
    is_network = agent == book.operator and book.has_buses
    offer = book.offers.get(agent, (Rest(planned=bid),))
    entries, is_exact = [], True
    for form in offer:
        if isinstance(form, Rest):
            if is_network:
                form = Rest(planned=form.planned, lower=form.planned, upper=form.planned)
            elif form.lower is None:
                room = np.minimum(bid - lower, size), np.minimum(upper - bid, size)
                least, most = form.planned - room[0], form.planned + room[1]
                form = Rest(planned=form.planned, lower=least, upper=most)
            is_exact = False
        device = getattr(form, "device", None)
        entries.append(OfferedForm(form, [] if device is None else [(agent, device)]))
    if is_network or book.joins[agent].may_overrun:
        lower, upper = np.full_like(bid, -np.inf), np.full_like(bid, np.inf)
    shifts = book.joins[agent].ask is None
    return Bidder([agent], entries, bid, price, lower, upper, shifts=shifts, is_exact=is_exact)


def together(crowd: Sequence[Bidder]) -> Bidder:
    """Aggregate many bidders. Their charges and limits are left to the rounds after the search."""
    # Only the agent itself can fit its choices under its peak.
    entries = [OfferedForm(e.form) if b.peaks else e for b in crowd for e in b.entries]
    merged = [entry for entry in entries if not isinstance(entry.form, Band | Store | Rest | Limit)]
    bands = [(e.form, b.bid) for b in crowd for e in b.entries if isinstance(e.form, Band)]
    merged += map(OfferedForm, _merged_bands(bands))
    merged += _pools([entry for entry in entries if isinstance(entry.form, Store)])
    if rests := [(f.planned, f.lower, f.upper) for f, _ in entries if isinstance(f, Rest)]:
        planned, least, most = np.sum(np.array(rests), axis=0)
        merged.append(OfferedForm(Rest(planned=planned, lower=least, upper=most)))
    bid, price, lower, upper = np.sum([(b.bid, b.price, b.lower, b.upper) for b in crowd], axis=0)
    agents = [agent for bidder in crowd for agent in bidder.agents]
    return Bidder(agents, merged, bid, price / len(crowd), lower, upper, is_exact=False)


def _merged_bands(bands: Sequence[tuple[Band, Array]]) -> list[Band]:
    """One band for all that is free, and a few steps of price for the rest."""
    if not bands:
        return []
    lower = np.sum([band.lower for band, _ in bands], axis=0)
    widths, slopes, costs = zip(*(pieces_of(*pair) for pair in bands), strict=True)
    width, slope = np.vstack(widths), np.vstack(slopes)
    merged = [Band(lower=lower, upper=lower + (width * (slope == 0)).sum(axis=0), fixed=sum(costs))]
    priced = slope.any(axis=1)
    width, slope = (width * (slope != 0))[priced], slope[priced]
    order = np.argsort(slope, axis=0, kind="stable")
    width, slope = np.take_along_axis(width, order, 0), np.take_along_axis(slope, order, 0)
    for rows in np.array_split(np.arange(len(width)), _PRICE_STEPS):
        if (total := width[rows].sum(axis=0)).any():
            price = (width[rows] * slope[rows]).sum(axis=0) / np.where(total > 0, total, 1)
            merged.append(Band(lower=0 * total, upper=total, price=price))
    return merged


def _pools(stores: Sequence[OfferedForm]) -> list[OfferedForm]:
    """Stores that take about as long to fill are summed, as they can then act as one."""
    pools = []
    for ways in ((True, False), (False, False), (False, True)):
        alike = [
            (entry.form, entry.owners)
            for entry in stores
            if isinstance(entry.form, Store) and (entry.form.gives_back, entry.form.cools) == ways
        ]
        alike.sort(key=lambda pair: _time_to_fill(pair[0]))
        for group in np.array_split(np.arange(len(alike)), _POOLS):
            if members := [alike[at] for at in group]:
                # A pool's direction would not give each member its least charging power.
                owners = [o for store, own in members if not store.min_charge for o in own]
                pools.append(OfferedForm(pooled([store for store, _ in members]), owners))
    return pools


def _time_to_fill(store: Store) -> float:
    rate = float((store.max_charge * store.charge_gain).max())
    return float((store.ceiling - store.floor).max()) / rate if rate else np.inf


def pooled(stores: Sequence[Store]) -> Store:
    """Each store's energy is counted as the electricity that it took, be it charge or heat."""
    gain = np.array([store.charge_gain.mean() for store in stores])
    weight = np.array([store.max_charge.max() + store.max_discharge.max() for store in stores])
    weight = weight / weight.sum() if weight.any() else np.full(len(stores), 1 / len(stores))

    def total(field: str, factors: Array) -> Array:
        return np.asarray(factors @ np.array([getattr(store, field) for store in stores]))

    return Store(
        device="",
        initial=float(total("initial", 1 / gain)),
        retention=min(float(total("retention", weight)), 1.0),  # Rounding can take it above.
        floor=total("floor", 1 / gain),
        ceiling=total("ceiling", 1 / gain),
        max_charge=total("max_charge", np.ones_like(gain)),
        max_discharge=total("max_discharge", np.ones_like(gain)),
        charge_gain=total("charge_gain", weight / gain),
        discharge_gain=total("discharge_gain", weight * gain),
        drain=total("drain", 1 / gain),
        wear=float(total("wear", weight)),
        end_value=float(total("end_value", weight * gain)),
        final=float(total("final", 1 / gain)),
        cools=stores[0].cools,
    )
