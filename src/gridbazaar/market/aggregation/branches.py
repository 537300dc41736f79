"""The aggregators directly below a market, as that market sees them: as sums.

Each has one row in the book, but keeps its members' anchors and stiffness itself. So its quotes
relay the price step, and its bids bring the sums that the next step needs. An area with a
connection is a market of its own, here and in every market above.
"""

from collections.abc import Mapping
from typing import Any

import numpy as np
from msgspec.structs import replace

from gridbazaar.common.arrays import Array, Indices, Mask
from gridbazaar.market.aggregation.tree import UNLIMITED, AreaTree
from gridbazaar.market.rows import Measures, measures_length
from gridbazaar.protocols.messages import (
    ENERGY,
    AreaTerms,
    Base,
    Bid,
    GapShare,
    Join,
    LaterSupply,
    PriceStep,
    Relay,
    Restart,
)
from gridbazaar.solvers.compiled.layout import PRODUCTS

AREA = f"{ENERGY}/"
"""The market of an area is called this, followed by its aggregator's name."""


def totals_length(relay: Relay, slots: int) -> int:
    """The bids by market and all that is bought, and then what a measured round or a share adds."""
    further = measures_length(relay.markets, slots) if relay.measured else 0
    return (relay.markets + 1 + relay.markets * bool(relay.share)) * slots + further


class AreaBelow:
    def __init__(self, terms: AreaTerms, places: Indices) -> None:
        """`places` has, for each of the aggregator's markets, its place among ours."""
        self.terms, self.places, self.number = terms, places, 0
        self.weight, self.start = (a.reshape(len(places), -1) for a in (terms.weight, terms.start))
        self.bids = self.anchors = self.standing = self.start
        self.room, self.bought = self.weight, np.maximum(self.start.sum(axis=0), 0)
        self.measures = np.zeros(0)
        self.news: dict[str, Any] = {}
        """The fields of its next relay that say what it has not heard yet."""


class Branches:
    """Matrices have a row for each market. It is false if there is no aggregator."""

    def __init__(self, joins: Mapping[int, Join], slots: int) -> None:
        """`joins` are those of the aggregators, by their rows."""
        self.markets: list[str] = []
        self.by_row: dict[int, AreaBelow] = {}
        parents, bounds = [-1], [np.outer([-UNLIMITED, UNLIMITED], np.ones(slots))]
        for row, join in joins.items():
            terms = join.area
            assert terms
            own = np.array([terms.lower, terms.upper]).reshape(2, -1, slots)
            is_limited = bool(np.abs(own[:, 0]).min() < UNLIMITED)
            places = np.arange(own.shape[1]) + len(parents) - (not is_limited)
            places[0] *= is_limited
            for area in range(not is_limited, len(places)):
                self.markets.append(AREA + join.agent + (f"/{area}" if area else ""))
                parents.append(int(places[terms.parents[area - 1]]) if area else 0)
                bounds.append(own[:, area])
            self.by_row[row] = AreaBelow(terms, places)
        self.tree = AreaTree(parents, *np.array(bounds).swapaxes(0, 1))
        self.rows: Indices = np.array(list(self.by_row), np.intp)
        self.turn = -1
        """The latest turn in which integer choices were asked for."""
        self.supply: LaterSupply | None = None
        self._note_bids()

    def __bool__(self) -> bool:
        return bool(self.by_row)

    def declared(self, field: str) -> Any:
        return sum(getattr(branch.terms, field) for branch in self.by_row.values())

    def total(self, field: str) -> Array:
        """One of the matrices of each `AreaBelow`, added up by market."""
        total = np.zeros(self.tree.lower.shape)
        for branch in self.by_row.values():
            total[branch.places] += getattr(branch, field)
        return total

    def measures(self) -> Array:
        """Theirs in the last measured round, as one part for `total_of`."""
        markets, slots = self.tree.lower.shape
        part = np.zeros((2, measures_length(markets, slots)))
        series = part[0, :-PRODUCTS].reshape(markets, -1)
        for branch in self.by_row.values():
            series[branch.places] += branch.measures[:-PRODUCTS].reshape(len(branch.places), -1)
            part[0, -PRODUCTS:] += branch.measures[-PRODUCTS:]
        return part

    def remember(self) -> None:
        """The present anchors become the base `standing`."""
        for branch in self.by_row.values():
            branch.standing, branch.news["remember"] = branch.anchors, True

    def restart(self, price: Array, scale: float, base: Base, spread: Array | None) -> None:
        for branch in self.by_row.values():
            restart = Restart(self._cut(price, branch), scale, base, spread)
            branch.news |= {"restart": restart, "steps": ()}

    def follow(self, step: PriceStep) -> None:
        for branch in self.by_row.values():
            own = replace(step, price=self._cut(step.price, branch))
            branch.news["steps"] = (*branch.news.get("steps", ()), own)

    def steer(self, price: Array, share: float) -> None:
        for branch in self.by_row.values():
            branch.news |= {"steering": self._cut(price, branch), "steered": share}

    def trust_all(self) -> None:
        for branch in self.by_row.values():
            branch.room = branch.weight

    def relays(self, asked: Mask, measured: bool, share: GapShare | None) -> dict[int, Relay]:
        """For those that are `asked`, by their rows."""
        relays = {}
        for row, branch in self.by_row.items():
            if not asked[row]:
                continue
            own = share and replace(share, factor=self._cut(share.factor, branch))
            relays[row] = Relay(
                number=branch.number,
                markets=len(branch.places),
                measured=measured,
                share=own,
                turn=self.turn,
                supply=None if branch.number else self.supply,
                **branch.news,
            )
            branch.number, branch.news = branch.number + 1, {}
        return relays

    def take(self, relays: Mapping[int, Relay], bids: Mapping[int, Bid]) -> None:
        slots = self.tree.lower.shape[1]
        for row, relay in relays.items():
            branch, bid = self.by_row[row], bids[row]
            assert bid.totals is not None
            sums, further = np.split(bid.totals, [(relay.markets + 1) * slots])
            branch.bids, branch.bought = sums[:-slots].reshape(-1, slots), sums[-slots:]
            if relay.measured:
                branch.measures = further
                branch.anchors = branch.bids - Measures.of(further, slots).move
            elif relay.share:
                branch.room = further.reshape(-1, slots)
        self._note_bids()

    def _cut(self, matrix: Array, branch: AreaBelow) -> Array:
        return matrix.reshape(self.tree.lower.shape)[branch.places].ravel()

    def _note_bids(self) -> None:
        self.bids = self.total("bids")
        self.overload = self.tree.overload(self.bids)
        """For each area with a connection."""
        self.netted: Array | float = sum(
            one.bought - np.maximum(one.bids.sum(axis=0), 0) for one in self.by_row.values()
        )
        """What their members buy from each other, which their own bids do not show."""
