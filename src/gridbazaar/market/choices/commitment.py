"""Which agents make their integer choices when. The market and `central` share these rules."""

import numpy as np

from gridbazaar.common.arrays import Array, Indices, Mask
from gridbazaar.common.seeding import GOLDEN_RATIO, stream
from gridbazaar.market.bid_table import BidTable
from gridbazaar.market.choices.areas import CONGESTED, areas_in
from gridbazaar.protocols.offers import Band, Limit, Rest

BATCHES = 3
# Among more agents with appliances than this, rounding loses almost nothing and a search is slow.
_FEW = 32
# Agents times slots. Choosing more meters' directions takes far longer than the rounds do, which
# pays only where the rates are concave.
_MOST_METERED, _MOST_IF_CONCAVE = 600, 3000
NEGATIVE = 0.02
"""At a price this share of the typical one below zero, a battery would gain by wasting energy."""


def offers_wanted(book: BidTable, price: Array, scale: float) -> str:
    """Which offers a search needs: `all`, the `large` ones, or none if rounding will do."""
    # Under an aggregator, appliances stay out of the offers.
    choosing = sum(join.lumpy and not join.area for join in book.joins)
    # An offer says nothing of voltages, so where they bind, rounding at the prices does better.
    at_buses = areas_in(book, price, scale)[1][np.unique(book.market[: book.agents])]
    few = choosing <= _FEW and np.ptp(at_buses, axis=0).max() <= CONGESTED * scale
    if any(join.needs_award for join in book.joins) or price.min() < -NEGATIVE * scale:
        return "all" if few else "large"
    return "all" if few and choosing else ""


def offers_show_flows(book: BidTable, is_concave: bool) -> bool:
    """Whether the market is small enough for the meters' directions to be found from offers."""
    return book.agents * book.bids.shape[1] <= (_MOST_IF_CONCAVE if is_concave else _MOST_METERED)


def has_choices(book: BidTable) -> bool:
    """Whether any offer might leave something to award."""
    return any(
        not isinstance(f, Band | Rest | Limit) for offer in book.offers.values() for f in offer
    )


def draws(count: int, seed: int, day: int) -> Array:
    """Evenly spread in [0, 1), so that identical agents round in the relaxed proportions."""
    return (stream(seed, "draws", day).random() + np.arange(count) * GOLDEN_RATIO) % 1


def turns(choosing: Mask, first: int = 0) -> Indices:
    """By agent, its batch. Each is half of those left, so later ones have less to make up for.

    Those that choose are counted from `first`.
    """
    count = first + choosing.cumsum() - 1
    return np.where(choosing, sum(count % 2**n == 2**n - 1 for n in range(1, BATCHES)), BATCHES)


def batches(choosing: Mask) -> list[Mask]:
    found = turns(choosing)
    return [found == batch for batch in range(BATCHES) if batch in found]
