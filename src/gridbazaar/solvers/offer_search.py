"""Finding the integer choices with the least total cost, from the agents' offers."""

from collections.abc import Sequence
from dataclasses import dataclass, field
from itertools import compress
from typing import NamedTuple

import numpy as np

from gridbazaar.common.arrays import Array, Indices, Mask
from gridbazaar.protocols.messages import Peak, Surcharge
from gridbazaar.protocols.offers import AnyForm, Award, Limit, Store
from gridbazaar.solvers.linear import Effort, LinearProgramme, Solution, Term
from gridbazaar.solvers.offer_forms import Surroundings, Written, bounds_of, write
from gridbazaar.time.horizon import Horizon

# As a share of a typical power.
_BURNT = 1e-6
# Bidders times slots. With more, choosing each meter's direction takes far longer than a clearing.
_MOST_BRANCHED = 600


class OfferedForm(NamedTuple):
    form: AnyForm
    owners: Sequence[tuple[int, str]] = ()
    """The agents and devices that get its award."""


@dataclass
class Bidder:
    """One agent, or a crowd of them taken together."""

    agents: list[int]
    entries: list[OfferedForm]
    bid: Array
    price: Array
    lower: Array
    upper: Array
    surcharges: Sequence[Surcharge] = ()
    peaks: Sequence[Peak] = ()
    fee: Array | float = 0.0
    """What charges add to its price."""
    rates: Array | None = None
    """On the energy that it buys, takes from the pool, sells, and gives to the pool."""
    is_pooled: bool = False
    weight: Array | None = None
    """The share of the pool's exports beyond which it cannot take."""
    shifts: bool = True
    is_exact: bool = True
    """Whether its entries describe its costs and limits completely."""
    limits: list[tuple[Array, float]] = field(default_factory=list)
    """Learnt from its bids: weights, and the least weighted sum of the power that has no award."""


@dataclass(frozen=True)
class AwardsFound:
    awards: dict[int, Award]
    power: Array
    awarded_power: Array
    """With a row per bidder: all of its power, and the part whose choices have been made."""
    price: Array
    cost: float
    bound: float
    """Per hour and summed over the slots: the offered cost, and one that no choices can beat."""
    proven: bool
    """Whether those two are as near as was asked."""


@dataclass
class OfferSearch:
    bidders: Sequence[Bidder]
    horizon: Horizon
    price: Array
    """The latest price of energy. A bidder's own price differs from it by losses and congestion."""
    size: float
    scale: float
    """A typical power and a typical price."""
    reserve: Array | None = None
    """The headroom that the units must hold together."""
    spread: float = 0.15
    """What moving undeclared devices is taken to cost, as a share of the typical price."""
    limits: list[tuple[Array, float]] = field(default_factory=list)
    """Learnt from a network: weights with a row per bidder, and the most weighted sum of power."""
    areas: Sequence[tuple[Mask, Array, Array]] = ()
    """The bidders beyond a line, and the least and the most of their summed power."""

    def best(self, one_way: Mask, effort: Effort) -> AwardsFound:
        """Stores get a direction in the slots of `one_way`, and in any where they would do both."""
        for attempt in range(3):
            found, burning = self._solve(one_way, effort)
            if not (burning & ~one_way).any():
                break
            one_way = one_way | burning if not attempt else np.ones_like(one_way)
        return found

    def bound(self, effort: Effort) -> float:
        """A cost that no choices can beat, with stores free to go both ways at once."""
        model, *_ = self._model(np.zeros(self.horizon.slots, bool))
        return model.bound(effort)

    def rounded_power(self) -> Array | None:
        """Each bidder's power, with choices that are good but not proven."""
        model, _, meters, _ = self._model(np.zeros(self.horizon.slots, bool), rounds=True)
        values = model.dive()
        return None if values is None else np.array([values[net] for _, net in meters])

    def _model(
        self, one_way: Mask, *, rounds: bool = False
    ) -> tuple[LinearProgramme, list[list[Written]], list[Term], Indices]:
        """The programme, each bidder's forms and net power in it, and the rows that balance."""
        model = LinearProgramme(self.size, self.scale)
        bounds = [bounds_of(e.form) for bidder in self.bidders for e in bidder.entries]
        least, most = np.sum(bounds, axis=0)
        written = [self._write(model, bidder, least, most, one_way) for bidder in self.bidders]
        meters = [self._meter(model, *pair) for pair in zip(self.bidders, written, strict=True)]
        balance = model.require(meters, 0, 0)
        self._share(model, meters, rounds or len(meters) * self.horizon.slots <= _MOST_BRANCHED)
        parts = [part for own in written for part in own]
        if self.reserve is not None and (held := [t for part in parts for t in part.headroom]):
            model.require(held, lower=self.reserve)
        for inside, lower, upper in self.areas:
            model.require([*compress(meters, inside)], lower, upper)
        for weights, limit in self.limits:
            rows = zip(weights, meters, strict=True)
            model.require([(weight[None], net) for weight, (_, net) in rows], upper=limit)
        return model, written, meters, balance

    def _solve(self, one_way: Mask, effort: Effort) -> tuple[AwardsFound, Mask]:
        model, written, meters, balance = self._model(one_way)
        # Costs may sum to nearly zero, where a relative gap could never be proven.
        slack = 0.05 * effort.gap * self.size * self.scale * self.horizon.slots
        bought = sum(np.maximum(bidder.bid, 0).sum() for bidder in self.bidders)
        solution = model.solve(effort, slack, self.scale * bought)
        awards, awarded = self._awards(written, solution)
        power = np.array([solution.values[net] for _, net in meters])
        price = -solution.duals[balance]
        burning = [part.burning for own in written for part in own if part.burning]
        burnt = sum((read(solution) for read in burning), 0 * price)
        cost, bound = solution.cost, solution.bound
        proven = cost - bound <= 1.01 * max(effort.gap * abs(cost), slack)
        found = AwardsFound(awards, power, awarded, price, cost, bound, proven)
        return found, burnt > _BURNT * self.size

    def _write(
        self, model: LinearProgramme, bidder: Bidder, least: Array, most: Array, one_way: Mask
    ) -> list[Written]:
        written = []
        for form, _ in bidder.entries:
            lower, upper = bounds_of(form)
            around = Surroundings(
                hours=self.horizon.hours,
                lower=upper - most,
                upper=lower - least,
                bid=bidder.bid,
                price=bidder.price + bidder.fee,
                spread=self.spread * self.scale,
                shifts=bidder.shifts,
                one_way=one_way,
            )
            written.append(write(model, form, around))
        return written

    def _meter(self, model: LinearProgramme, bidder: Bidder, written: list[Written]) -> Term:
        """The bidder's net power, with the limits and the charges that apply to it."""
        net = model.amounts(bidder.lower, bidder.upper, bidder.price - self.price + bidder.fee)
        model.require([(-1.0, net), *(term for part in written for term in part.power)], 0, 0)
        for form, _ in bidder.entries:
            if isinstance(form, Limit):
                shared = [term for place in form.forms for term in written[place].power]
                if shared:
                    model.require(shared, form.lower, form.upper)
        for surcharge in bidder.surcharges:
            excess = model.amounts(0, np.inf, surcharge.rate)
            model.require([(1.0, net), (-1.0, excess)], upper=surcharge.threshold)
        for peak in bidder.peaks:
            counted = np.flatnonzero(peak.counted)
            above = np.repeat(model.amounts(0, np.inf, peak.rate), len(counted))
            highest = [(peak.counted[counted], net[counted]), (-1.0, above)]
            model.require(highest, upper=peak.threshold)
        if bidder.limits:
            free = model.amounts(-np.inf, np.full(len(net), np.inf))
            parts = zip(bidder.entries, written, strict=True)
            fixed = [term for entry, part in parts if _is_fixed(entry, part) for term in part.power]
            model.require([(-1.0, net), (1.0, free), *fixed], 0, 0)
            for weights, limit in bidder.limits:
                model.require([(weights[None], free)], lower=limit)
        return 1.0, net

    def _share(self, model: LinearProgramme, meters: list[Term], is_whole: bool) -> None:
        """Charge the rates, with the shared energy divided as suits best. No key costs less."""
        if not (rates := [bidder.rates for bidder in self.bidders if bidder.rates is not None]):
            return
        most_saved = np.max([own[0] - own[1] for own in rates], axis=0)
        least_lost = np.min([own[3] - own[2] for own in rates], axis=0)
        shared = model.amounts(0, self.horizon.full(np.inf))
        pool = model.amounts(0, self.horizon.full(np.inf))
        takers, givers, exporters = [(-1.0, shared)], [(-1.0, shared)], [(-1.0, pool)]
        for bidder, (_, net) in zip(self.bidders, meters, strict=True):
            if bidder.rates is None or not (bidder.is_pooled or bidder.rates.any()):
                continue
            least, most = sum((bounds_of(e.form) for e in bidder.entries), np.zeros((2, len(net))))
            most_in = np.minimum(bidder.upper, most).clip(0)
            most_out = np.minimum(-bidder.lower, -least).clip(0)
            limits = most_in, most_in * bidder.is_pooled, most_out, most_out * bidder.is_pooled
            flows = [model.amounts(0, *pair) for pair in zip(limits, bidder.rates, strict=True)]
            model.require([(-1.0, net), *zip((1.0, 1.0, -1.0, -1.0), flows, strict=True)], 0, 0)
            # A meter runs one way at a time, which needs a choice only where both ways would pay.
            bought, taken, sold, given = bidder.rates
            both = np.minimum(bought + given - most_saved, taken + sold + least_lost)
            pays = ((np.minimum(both, bought + sold) < 0) | (bidder.weight is not None)) & (
                most_in * most_out > 0
            )
            importing = model.shares(0, np.ones_like(most_in), whole=pays & is_whole)
            model.require([(1.0, flows[0]), (1.0, flows[1]), (-most_in, importing)], upper=0)
            model.require([(1.0, flows[2]), (1.0, flows[3]), (most_out, importing)], upper=most_out)
            # Nobody shares with itself.
            model.require([(1.0, flows[1]), (1.0, flows[3]), (-1.0, shared)], upper=0)
            takers.append((1.0, flows[1]))
            givers.append((1.0, flows[3]))
            exporters += [(1.0, flow) for flow in flows[2:] if bidder.is_pooled]
            if bidder.weight is not None:
                model.require([(1.0, flows[1]), (-bidder.weight, pool)], upper=0)
        for terms in (takers, givers, exporters):
            model.require(terms, 0, 0)

    def _awards(
        self, written: list[list[Written]], solution: Solution
    ) -> tuple[dict[int, Award], Array]:
        awards: dict[int, Award] = {}
        awarded = np.zeros((len(self.bidders), self.horizon.slots))
        for row, bidder, own in zip(awarded, self.bidders, written, strict=True):
            for entry, part in zip(bidder.entries, own, strict=True):
                if part.choices is None:
                    continue
                choices = part.choices(solution)
                if _is_fixed(entry, part):
                    row += solution.of(part.power)
                # An appliance has a form for each time that it runs.
                for agent, device in entry.owners:
                    award = awards.setdefault(agent, {})
                    award[device] = award.get(device, 0) + choices
        return awards, awarded


def _is_fixed(entry: OfferedForm, part: Written) -> bool:
    """Whether its award decides what it can do. A store's directions decide very little."""
    return part.choices is not None and not isinstance(entry.form, Store)
