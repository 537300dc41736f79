"""The price step, its acceleration and the balancing, on numbers that can be checked on paper."""

import math

import numpy as np
import pytest

from gridbazaar.common.members import Member
from gridbazaar.market.balancing import Balancing
from gridbazaar.market.bid_table import BidTable
from gridbazaar.market.prices import Pricing
from gridbazaar.market.rows import PriceRows, added, total_of
from gridbazaar.protocols.messages import ENERGY, Join, PriceStep, Range


@pytest.fixture
def book():
    """One slot. A buyer of up to 4, a seller of up to 2 that asks 0.2, and an idle operator."""
    ranges = {"buyer": (0, 4), "operator": (0, 0), "seller": (-2, 0)}
    kinds = {"buyer": "household", "operator": "operator", "seller": "generator"}
    joins = [
        Join(
            run="",
            day=0,
            round=0,
            agent=name,
            ranges={ENERGY: Range(np.array([low], float), np.array([high], float))},
            ask=np.array([0.2]) if name == "seller" else None,
        )
        for name, (low, high) in ranges.items()
    ]
    return BidTable({name: Member(name=name, kind=kind) for name, kind in kinds.items()}, joins, 1)


def no_devices(terms):
    pass


def test_an_excess_of_demand_raises_the_price_and_is_shared_by_softness(book):
    pricing = Pricing(book, no_devices)
    assert pricing.price.item() == 0.2
    assert pricing.terms.stiffness[[0, 2], 0] == pytest.approx([0.2 / 4, 0.2 / 2])
    book.bids[:, 0] = [3, 0, -1.5]
    pricing.measure()
    pricing.advance(1e-4, imbalance=0.5)
    # Over-relaxed by 1.6 the bids are 4.8 and −2.4. Their softness is 20 and 10.
    assert pricing.price.item() == pytest.approx(0.2 + 2.4 / 30)
    assert pricing.anchor[[0, 2], 0] == pytest.approx([4.8 - 1.6, -2.4 - 0.8])


def test_bids_that_equal_their_anchors_leave_the_price_alone(book):
    pricing = Pricing(book, no_devices)
    pricing.resume(np.array([[0.3]]), np.array([[1.0], [0.0], [-1.0]]))
    book.bids[:] = pricing.anchor
    pricing.measure()
    pricing.advance(1e-4, imbalance=0.0)
    assert (pricing.movement, pricing.price.item()) == pytest.approx((0, 0.3))


@pytest.mark.parametrize(("moves", "left"), [([0.4, 0.2], 0), ([0.2, -0.2], 0.5**0.5 / 10)])
def test_a_gap_in_price_that_everyone_shares_is_no_disagreement(book, moves, left):
    # At stiffnesses of 0.05 and 0.1 the gaps are 0.02 for both, or else 0.01 and −0.02.
    pricing = Pricing(book, no_devices)
    book.bids[[0, 2], 0] = moves
    pricing.measure()
    assert pricing.movement > 0.05 and pricing.disagreement() == pytest.approx(left, abs=1e-12)


def test_bids_that_drag_are_softened_down_to_their_natural_stiffness():
    every, ones = np.ones(3, bool), np.ones((3, 1))
    rows = PriceRows(ones, np.zeros(3, np.intp), every, every)
    rows.start(0 * ones, 1.0)
    rows.follow(PriceStep(np.ones(1)))
    rows.terms.stiffness[:, 0] = [100, 2, 0.5]
    rows.follow(PriceStep(np.ones(1), "refit", scale=1.0, dragging=True))
    assert rows.terms.stiffness[:, 0] == pytest.approx([20, 1, 0.5])


def test_anderson_finds_a_linear_maps_fixed_point_from_two_steps(book):
    """Each plain step goes 0.8 of the way from anchors of ±2 to the balance at ±1."""
    pricing = Pricing(book, no_devices)
    pricing.resume(np.array([[0.2]]), np.array([[2.0], [0.0], [-2.0]]))
    for _ in range(2):
        terms = pricing.terms
        anchor, stiffness = terms.anchor[[0, 2], 0], terms.stiffness[[0, 2], 0]
        # Each agent's own price is 0.2 at a power of ±1, and falls by its stiffness for each unit.
        book.bids[[0, 2], 0] = (0.2 - terms.price.item()) / (2 * stiffness) + (
            anchor + np.array([1, -1])
        ) / 2
        pricing.measure()
        pricing.advance(1e-9, imbalance=1.0)
    assert pricing.price.item() == pytest.approx(0.2, rel=1e-4)
    assert pricing.anchor[[0, 2], 0] == pytest.approx([1, -1], rel=1e-4)


def test_a_sum_is_the_same_however_its_rows_are_divided():
    rng = np.random.default_rng(0)
    values = rng.normal(size=(999, 5)) * 10.0 ** rng.integers(-8, 8, (999, 1))
    exact, market = [math.fsum(column) for column in values.T], np.zeros(999, np.intp)
    for count in (1, 2, 7):
        parts = np.array_split(rng.permutation(999), count)
        assert total_of([added(values, rows, market, 1) for rows in parts])[:5].tolist() == exact


def test_the_last_gap_is_shared_out_by_range(book):
    book.bids[:, 0] = [1.003, 0, -1]
    balancing = Balancing(book, Pricing(book, no_devices), no_devices, 3e-4, ~book.own)
    asked, terms = balancing.requests()
    assert asked.tolist() == [True, False, True]
    assert terms.anchor[:, 0] == pytest.approx([1.001, 0, -1.001])
