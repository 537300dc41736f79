"""The two auctions, against published values, paper and a linear programme."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.optimize import linprog
from support import agent, assert_balanced, home, paid_by, power_of, scenario

import gridbazaar
from gridbazaar import Order, Strategy
from gridbazaar.market.mechanisms.auctions import match

MECHANISMS = ["welfare", "double-auction", "pay-as-bid"]


class Limit(Strategy):
    def __init__(self, power, price):
        self.power, self.price = power, price

    def orders(self, quote):
        return [Order(slot, self.power, self.price) for slot in range(len(quote.price))]


def traders(*orders):
    return [
        (home if power > 0 else seller)(
            f"t{number}", strategy=Limit, options={"power": power, "price": price}
        )
        for number, (power, price) in enumerate(orders)
    ]


def seller(name, **fields):
    return agent(name, "generator", **fields)


def cleared(*orders, mechanism="double-auction"):
    result = gridbazaar.run(scenario(*traders(*orders), slots=1, mechanism=mechanism))
    assert_balanced(result)
    return result, [power_of(result, f"t{number}")[0] for number in range(len(orders))]


@pytest.mark.parametrize("mechanism", ["welfare", "double-auction"])
@pytest.mark.parametrize(
    ("orders", "powers", "price"),
    [
        ([(-300, 100), (-200, 50), (700, 3000)], [-300, -200, 500], 3000),
        ([(-300, 100), (-200, 50), (-230, 60), (400, 3000)], [0, -200, -200, 400], 60),
    ],
)
def test_the_values_in_the_tests_of_assume(orders, powers, price, mechanism):
    result, traded = cleared(*orders, mechanism=mechanism)
    assert traded == pytest.approx(powers, abs=0.2)
    assert result.prices["price"][0] == pytest.approx(price, rel=2e-3)


@pytest.mark.parametrize("mechanism", MECHANISMS)
def test_the_welfare_in_the_tests_of_pymarket(mechanism):
    orders = [(1, 3), (2, 4), (5, 1), (-4, 2), (-1, 1), (-5, 6)]
    _, traded = cleared(*orders, mechanism=mechanism)
    assert np.dot(traded, [price for _, price in orders]) == pytest.approx(6, rel=1e-3)


def test_paid_as_bid_each_seller_gets_its_price_and_buyers_pay_the_average():
    orders = (-200, 50), (-230, 60), (300, 3000), (100, 70)
    result, _ = cleared(*orders, mechanism="pay-as-bid")
    expected = {"t0": -10_000, "t1": -12_000, "t2": 16_500, "t3": 5_500, "operator": 0}
    assert paid_by(result) == pytest.approx(expected)
    assert (result.prices["price"][0], result.summary["rounds"]) == (55, 1)


@pytest.mark.parametrize(
    ("orders", "powers", "price"),
    [
        ([(-1, 2), (-3, 2), (2, 5)], [-0.5, -1.5, 2], 2),
        ([(-2, 2), (2, 5)], [-2, 2], 3.5),
        ([(-2, 2), (2, 5), (-1, 4)], [-2, 2, 0], 3),
        ([(-2, 2), (1, 2)], [-1, 1], 2),
        ([(-2, 4), (2, 1)], [0, 0], 2.5),
        ([(-2, -3), (1, None)], [-1, 1], -3),
        ([(-0.1, 1), (-0.2, 1), (0.3, 3)], [-0.1, -0.2, 0.3], 2),
    ],
)
def test_ties_are_shared_in_proportion_and_the_price_is_the_middle_one(orders, powers, price):
    result, traded = cleared(*orders)
    assert traded == pytest.approx(powers)
    assert result.prices["price"][0] == pytest.approx(price)


ORDERS = st.tuples(st.integers(-500, 500).map(lambda n: n / 70), st.integers(-4, 12))


@settings(max_examples=200, deadline=None)
@given(st.lists(ORDERS, min_size=1, max_size=25))
def test_the_uniform_auction_reaches_the_welfare_of_a_linear_programme(orders):
    power, limit = np.array(orders, dtype=float).T
    accepted, price = match(power, limit)
    bounds = [(min(amount, 0), max(amount, 0)) for amount in power]
    best = linprog(-limit, A_eq=[np.ones(len(power))], b_eq=[0], bounds=bounds)
    assert accepted @ limit == pytest.approx(-best.fun, abs=1e-8)
    assert accepted.sum() == pytest.approx(0, abs=1e-9)
    assert all(low <= part <= high for part, (low, high) in zip(accepted, bounds, strict=True))
    if power.any():
        # Nobody trades at a loss, and nobody is left with a gain that it could have had.
        assert (accepted * (limit - price) >= 0).all()
        assert ((power - accepted) * (limit - price) <= 1e-9).all()
    assert match(power[::-1], limit[::-1]).accepted[::-1] == pytest.approx(accepted)
