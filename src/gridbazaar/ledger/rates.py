"""From the rates that the bills put on energy to the levies with which members bid.

An import is bought from a supplier or taken from the community, and an export is sold or given.
Each member bids with its rates for shared energy. What unshared energy costs beyond them falls on
the community's net import. Where members' rates differ, that depends on who imports and exports,
so the levies hold only near some flows.
"""

from collections.abc import Sequence

import numpy as np

from gridbazaar.common.arrays import Array, largest
from gridbazaar.ledger.charges.base import Levy, Posted, Rate
from gridbazaar.ledger.keys import covered, ratio
from gridbazaar.ledger.meters import Meters
from gridbazaar.protocols.messages import Surcharge

_ROUNDING, _STEPS = 1e-12, 4


class RateTable:
    """The rates summed. Arrays have a row for each class of agents that pay alike."""

    def __init__(self, rates: Sequence[Rate], meters: Meters, weights: Array | None) -> None:
        """`weights` are those of a key that gives no member more than its share."""
        self._meters, agents = meters, np.arange(len(meters.members))
        pool = meters.in_community if meters.keyed is None else meters.keyed
        pool = pool & (not meters.alone)
        marks = [np.where(r.payers, agents * (r.price.ndim > 1), -1) for r in rates]
        _, first, inverse = np.unique(
            [*marks, pool, meters.kinds == "generator"], True, True, axis=1
        )
        self.class_of, self.is_pooled = inverse.ravel(), pool[first]
        self.rates = np.zeros((4, len(first), meters.horizon.slots))
        """On energy that is bought, taken, sold and given."""
        for rate in rates:
            price = rate.price[first] if rate.price.ndim > 1 else rate.price
            self.rates[list(rate.flows)] += rate.payers[first, None] * price
        self.rates[1::2, ~self.is_pooled] = self.rates[::2, ~self.is_pooled]
        if meters.supplier is None:
            self.rates[::2] = self.rates[1::2]
        bought, taken, sold, given = self.rates
        self._gains = np.array([bought - taken, given - sold])
        """What an import saves by being shared, and what an export loses."""
        importers = self.is_pooled & (meters.kinds[first] != "generator")
        self._sides = np.array([importers, self.is_pooled])
        is_uneven = any(
            np.ptp(gains[side], axis=0).max() > _ROUNDING
            for gains, side in zip(self._gains, self._sides, strict=True)
            if side.any()
        )
        self._flows = self._flows_near()
        self._is_short = np.greater_equal(*self._flows.sum(axis=1))
        self.mean_gains = ratio((self._flows * self._gains).sum(axis=1), self._flows.sum(axis=1))
        spread = self.mean_gains[0] - self.mean_gains[1]
        self._on_utility = np.maximum(spread, 0) * (not meters.is_posted)
        self._by_price = spread - self._on_utility
        self.weights = None if meters.supplier is None else weights
        self.follows_price = largest(self._by_price) > _ROUNDING or self.weights is not None
        self._shares = None
        if self.weights is not None and meters.near is not None:
            self._shares = _FixedShares(self, meters, self.weights, meters.near)
        self.is_concave = self.follows_price or bool((taken + given).min() < -_ROUNDING)
        self.follows_flows = is_uneven or self.is_concave or any(r.follows_flows for r in rates)

    def community_levy(self) -> Levy:
        above = self._on_utility * (not self._shares)
        return Levy((Surcharge(self._meters.horizon.zeros(), above),))

    def common_shift(self) -> Array:
        """What the community's levy leaves out, as it can only raise the price of a net import.

        The price says how short the community is, unless its cost is concave.
        """
        meters = self._meters
        if meters.supplier is None:
            return meters.horizon.zeros()
        (buy, sell), price = meters.grid_prices, meters.supplier_price
        by_price = np.clip(ratio(price - sell, buy - sell), 0, 1)
        short = np.where(buy - sell > np.maximum(-self._by_price, 0), by_price, self._is_short)
        return np.asarray(self.mean_gains[1] + self._by_price * short)

    def levies(self) -> Posted:
        meters, zeros = self._meters, self._meters.horizon.zeros()
        imports, exports = self._at_the_margin()
        shares, posted = self._shares, dict[int, Levy]()
        # At first a meter counts as exporting unless it imports, so that no sun is thrown away.
        near = meters.power - _ROUNDING if meters.near is None else meters.near
        for place, (above, below) in enumerate(zip(imports, exports, strict=True)):
            agents = np.flatnonzero(self.class_of == place).tolist()
            resale = self._resale(agents[0])
            levy = Levy((Surcharge(zeros, above - below),), shift=below).plus(resale)
            if shares and self.is_pooled[place]:
                posted |= {r: _convex(shares.levy(r).plus(resale), near[r]) for r in agents}
            elif (above < below).any():
                posted |= {row: _convex(levy, near[row]) for row in agents}
            elif above.any() or below.any() or resale.surcharges:
                posted |= dict.fromkeys(agents, levy)
        return posted

    def _resale(self, agent: int) -> Levy:
        """Exports beyond its own surplus lose the most that its supplier undercuts the utility."""
        meters = self._meters
        if not (self.is_pooled[self.class_of[agent]] and (own := meters.joins[agent].tariff)):
            return Levy()
        (buy, _), slots = meters.grid_prices, meters.horizon.slots
        undercut = np.clip(buy - own.sell[:slots], 0, max((buy - own.buy[:slots]).max(), 0))
        surplus = meters.horizon.zeros() if own.own_surplus is None else own.own_surplus[:slots]
        return Levy((Surcharge(-surplus, undercut),), shift=-undercut) if undercut.any() else Levy()

    def _at_the_margin(self) -> tuple[Array, Array]:
        """What the rates add to the price of an import, and to that of an export."""
        _, taken, _, given = self.rates
        demand, supply = self._flows.sum(axis=1)
        unshared = 1 - np.array([covered(supply, demand), covered(demand, supply)])
        if self._meters.near is None:
            unshared[:] = 1
        own = unshared[:, None] * (self._gains - self.mean_gains[:, None])
        own = own * self._sides[..., None] + self.common_shift()
        imports, exports = self.is_pooled[:, None] * own
        return taken + imports, exports - given

    def _flows_near(self) -> Array:
        """The imports and the exports of each class. With none, the classes count alike."""
        meters = self._meters
        flows = np.full(self._gains.shape, _ROUNDING)
        if meters.near is not None:
            for flow, sign in zip(flows, (1, -1), strict=True):
                np.add.at(flow, self.class_of, np.maximum(sign * meters.near, 0))
        return np.asarray(flows * self._sides[..., None])


def _convex(levy: Levy, near: Array) -> Levy:
    """The same price at `near`, which from there on never falls as the power rises."""
    thresholds, rates = np.array([(s.threshold, s.rate) for s in levy.surcharges]).swapaxes(0, 1)
    if rates.min() >= 0:
        return levy
    order = thresholds.argsort(axis=0, kind="stable")
    thresholds, rates = (np.take_along_axis(rows, order, 0) for rows in (thresholds, rates))
    prices = np.vstack([np.asarray(levy.shift), rates]).cumsum(axis=0)
    prices[1:-1][thresholds[1:] == thresholds[:-1]] = np.nan
    is_above = np.arange(len(prices))[:, None] - (thresholds <= near).sum(axis=0)
    above = np.fmax.accumulate(np.where(is_above >= 0, prices, np.nan))
    below = np.fmin.accumulate(np.where(is_above <= 0, prices, np.nan)[::-1])[::-1]
    prices = np.where(is_above >= 0, above, below)
    return Levy(tuple(map(Surcharge, thresholds, np.diff(prices, axis=0))), shift=prices[0])


class _FixedShares:
    """Under a key that offers each member only its weight's share, and sells what that leaves.

    The community's balance then says nothing of a member's prices, so the levies undo its price.
    """

    def __init__(self, table: RateTable, meters: Meters, weights: Array, near: Array) -> None:
        (buy, sell), price = meters.grid_prices, meters.supplier_price
        bought, taken, sold, _ = table.rates[:, table.class_of]
        price, self._weights = np.clip(price, np.minimum(sell, buy), buy), weights
        self._bought, self._sold = buy + bought - price, sell - sold - price
        self._gains = np.maximum(buy + bought - taken - sell - table.mean_gains[1], 0)
        exports = np.maximum(-near, 0) * table.is_pooled[table.class_of, None]
        self._others = exports.sum(axis=0) - exports
        # An export is worth more for each member that could use a larger share.
        enough = ratio(np.maximum(near, 0), weights + 0 * near)
        order = enough.argsort(axis=0)
        worth = np.take_along_axis(weights * self._gains * (enough > 0), order, 0).cumsum(axis=0)
        middles = (np.arange(_STEPS) + 0.5)[:, None, None] / _STEPS * worth[-1]
        places = (worth < middles).sum(axis=1)
        self._enough = np.take_along_axis(np.take_along_axis(enough, order, 0), places, 0)
        self._step = worth[-1] / _STEPS

    def levy(self, agent: int) -> Levy:
        others, gain, sold = self._others[agent], self._gains[agent], self._sold[agent]
        steps = [Surcharge(np.minimum(others - enough, 0), self._step) for enough in self._enough]
        at_zero = self._bought[agent] - gain - sold - _STEPS * self._step
        share = Surcharge(self._weights[agent] * others, gain)
        return Levy((*steps, Surcharge(0 * others, at_zero), share), shift=sold)
