"""From the rates that the bills put on energy to the levies with which members bid.

An import is bought from a supplier or taken from the community, and an export is sold or given.
Each member bids with its rates for shared energy. What unshared energy costs beyond them falls on
the community's net import. Where members' rates differ, that depends on who imports and exports,
so the levies hold only near some flows.
"""

from collections.abc import Sequence

import numpy as np

from gridbazaar.common.arrays import Array
from gridbazaar.ledger.charges.base import Levy, Posted, Rate
from gridbazaar.ledger.keys import covered, ratio
from gridbazaar.ledger.meters import Meters
from gridbazaar.protocols.messages import Surcharge

_ROUNDING = 1e-12


class RateTable:
    """The rates summed. Arrays have a row for each class of agents that pay alike."""

    def __init__(self, rates: Sequence[Rate], meters: Meters) -> None:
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
        self._is_uneven = any(
            np.ptp(gains[side], axis=0).max() > _ROUNDING
            for gains, side in zip(self._gains, self._sides, strict=True)
            if side.any()
        )
        self._flows = self._flows_near()
        self._is_short = np.greater_equal(*self._flows.sum(axis=1))
        self.mean_gains = ratio((self._flows * self._gains).sum(axis=1), self._flows.sum(axis=1))
        spread = self.mean_gains[0] - self.mean_gains[1]
        self.follows_price = bool(spread.min() < -_ROUNDING)
        self.follows_flows = (
            self._is_uneven
            or self.follows_price
            or bool((taken + given).min() < -_ROUNDING)
            or any(rate.follows_flows for rate in rates)
        )

    def community_levy(self) -> Levy:
        above = np.maximum(self.mean_gains[0] - self.mean_gains[1], 0)
        return Levy((Surcharge(self._meters.horizon.zeros(), above),))

    def common_shift(self) -> Array:
        """What the community's levy leaves out, as it can only raise the price of a net import.

        The price says how short the community is, unless its cost is concave.
        """
        meters = self._meters
        if meters.supplier is None:
            return meters.horizon.zeros()
        (buy, sell), price = meters.grid_prices, meters.market_price[meters.market[meters.supplier]]
        fall = np.minimum(self.mean_gains[0] - self.mean_gains[1], 0)
        by_price = np.clip(ratio(price - sell, buy - sell), 0, 1)
        short = np.where(buy - sell > -fall, by_price, self._is_short)
        return np.asarray(self.mean_gains[1] + fall * short)

    def levies(self) -> Posted:
        imports, exports = self._at_the_margin()
        meters, posted = self._meters, dict[int, Levy]()
        for place, (above, below) in enumerate(zip(imports, exports, strict=True)):
            agents = np.flatnonzero(self.class_of == place).tolist()
            resale = self._resale(agents[0])
            if meters.near is not None and (above < below).any():
                posted |= {row: _convex(above, below, meters.near[row], resale) for row in agents}
            elif above.any() or below.any() or resale:
                posted |= dict.fromkeys(agents, _convex(above, below, 0 * above, resale))
        return posted

    def _resale(self, agent: int) -> Surcharge | None:
        """Exports beyond its own surplus lose the most that its supplier undercuts the utility."""
        meters = self._meters
        if not (self.is_pooled[self.class_of[agent]] and (own := meters.joins[agent].tariff)):
            return None
        (buy, _), slots = meters.grid_prices, meters.horizon.slots
        undercut = np.clip(buy - own.sell[:slots], 0, max((buy - own.buy[:slots]).max(), 0))
        surplus = meters.horizon.zeros() if own.own_surplus is None else own.own_surplus[:slots]
        return Surcharge(-surplus, undercut) if undercut.any() else None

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


def _convex(above: Array, below: Array, near: Array, resale: Surcharge | None) -> Levy:
    """Where an export earns more than an import costs, the side of `near` sets both prices."""
    steps, lost = [], np.zeros_like(above)
    if resale:
        at_once = resale.rate * (resale.threshold == 0)
        below, lost = below - at_once, resale.rate - at_once
        steps.append(Surcharge(resale.threshold, lost))
    shift = np.where(near < 0, below, np.minimum(above, below))
    return Levy((Surcharge(0 * above, np.maximum(above - below, 0)), *steps), shift=shift - lost)
