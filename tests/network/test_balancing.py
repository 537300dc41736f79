"""Closing a network's last gap, with a lossless network and a utility worked out by formula."""

import numpy as np
import pytest

from gridbazaar.common.members import Member
from gridbazaar.market.balancing import BALANCED, NetworkBalancing
from gridbazaar.market.bid_table import BidTable
from gridbazaar.market.prices import Pricing
from gridbazaar.protocols.messages import ENERGY, Join, Range

BUY, SELL, PRICE = 0.38, 0.07, np.array([0.1, 0.3])
HOMES = [f"home-{number}" for number in range(100)]


def self_sufficient_street():
    """Half of the homes supply the rest, so the utility trades nothing at the price."""
    members = {name: Member(name=name, kind="household", bus=name) for name in HOMES}
    members |= {kind: Member(name=kind, kind=kind, bus="slack") for kind in ("operator", "utility")}
    ranges = {name: {ENERGY: Range(np.full(2, -5.0), np.full(2, 5.0))} for name in HOMES}
    ranges["utility"] = {ENERGY: Range(np.full(2, -500.0), np.full(2, 500.0))}
    ranges["operator"] = dict.fromkeys([ENERGY, *(f"{ENERGY}@{name}" for name in HOMES)])
    joins = [
        Join(run="", day=0, round=0, agent=name, ranges=known) for name, known in ranges.items()
    ]
    book = BidTable(members, joins, 2)
    book.bids[:50], book.bids[50:100] = 2.0, -2.0

    def carry(terms):
        give = 1 / terms.stiffness
        taken = terms.anchor - give * terms.anchor.sum(axis=0) / give.sum(axis=0)
        book.bids[book.own] = taken[book.market[book.own]]

    pricing = Pricing(book, carry)
    pricing.resume(np.tile(PRICE, (len(book.markets), 1)), book.bids)
    return book, NetworkBalancing(
        book, pricing, carry, 3e-4, np.arange(book.agents) != book.operator
    )


@pytest.mark.parametrize(
    "gaps",
    [
        pytest.param([(1e-4, -2e-6), (0, -1e-5)], id="a small gap beside a large one"),
        pytest.param([(0, -1.1e-7), (0, -1e-5)], id="a gap within the give of a rigid quote"),
    ],
)
def test_a_utility_that_trades_nothing_still_takes_the_next_gap(gaps):
    book, balancing = self_sufficient_street()
    utility = book.index["utility"]
    for gap in gaps:
        book.bids[0] += np.array(gap) * book.peak()
        _, terms = balancing.requests()
        anchor, stiffness = terms.anchor[utility], terms.stiffness[utility]
        buying, selling = (anchor + (tariff - PRICE) / stiffness for tariff in (SELL, BUY))
        book.bids[utility] = np.maximum(buying, 0) + np.minimum(selling, 0)
        balancing.learn()
    # The homes never move. A twentieth is left for what the network itself gives way.
    assert book.imbalance() < BALANCED + 1e-5 / 20
