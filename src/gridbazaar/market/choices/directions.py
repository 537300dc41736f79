"""Which meters import and which export, where the rates on energy make that a choice.

Levies hold only near some flows, and from poor flows the rounds lead to a poor schedule. The offers
show where to begin.
"""

from collections.abc import Sequence

import numpy as np
from msgspec.structs import replace

from gridbazaar.common.arrays import Array
from gridbazaar.ledger.charges.base import Posted
from gridbazaar.ledger.ledger import Ledger
from gridbazaar.ledger.meters import Meters
from gridbazaar.ledger.rates import RateTable
from gridbazaar.market.bid_table import BidTable
from gridbazaar.market.choices.awards import bidders_in, put_levies
from gridbazaar.protocols.offers import AnyForm, Band, Tie
from gridbazaar.solvers.offer_search import Bidder, OfferSearch


def likely_flows(book: BidTable, ledger: Ledger, meters: Meters, scale: float) -> Array | None:
    """Each agent's power in a cheap schedule. The book holds the offers. None if none was found."""
    meters, price = ledger.prepared(meters), meters.market_price
    bidders = bidders_in(book, price)
    put_charges(bidders, meters, ledger.rates(meters), ledger.without_rates(meters))
    return OfferSearch(bidders, meters.horizon, price[0], book.peak(), scale).rounded_power()


def put_charges(
    bidders: Sequence[Bidder], meters: Meters, table: RateTable | None, levies: Posted
) -> None:
    """Put the rates of the `table` and the other `levies` on a bidder for each of the meters."""
    put_levies(bidders, levies)
    if not table:
        return
    for row, (bidder, place) in enumerate(zip(bidders, table.class_of, strict=True)):
        bidder.rates, bidder.is_pooled = table.rates[:, place], table.is_pooled[place]
        if table.weights is None:
            continue
        # The members pay the listed prices on all that is not shared, so the tie costs nothing.
        (buy, sell), bidder.weight = meters.grid_prices, table.weights[row]
        if row != meters.supplier:
            bidder.rates = bidder.rates + np.array([buy, 0 * buy, -sell, 0 * sell])
        else:
            bidder.entries = [e._replace(form=_less(e.form, buy, sell)) for e in bidder.entries]


def _less(form: AnyForm, buy: Array, sell: Array) -> AnyForm:
    """A utility's offer, with the listed prices taken off its tie."""

    def band(side: Band) -> Band:
        listed = buy if side.lower.any() else sell
        return replace(side, price=listed if side.price is None else side.price + listed)

    if isinstance(form, Tie):
        return replace(form, imports=band(form.imports), exports=band(form.exports))
    return band(form) if isinstance(form, Band) else form
