"""Orders as a strategy writes them, and how they answer a quote in the iterative market."""

import math
from collections.abc import Iterable
from numbers import Integral, Real
from typing import NamedTuple

import numpy as np

from gridbazaar.common.arrays import Array, Indices
from gridbazaar.common.errors import InputError
from gridbazaar.protocols.messages import Orders, Quote


class Order(NamedTuple):
    """An order for one slot. Positive `power` buys at up to `price`.

    Negative `power` sells at `price` or more. An order with no price trades at any price.
    """

    slot: int
    power: float
    price: float | None = None


class OrderSet(NamedTuple):
    """One agent's orders for one day."""

    unpriced: Array
    """The net power in each slot that it trades at any price."""
    priced: Orders

    def listed(self) -> list[Order]:
        unpriced = [
            Order(slot, power) for slot, power in enumerate(self.unpriced.tolist()) if power
        ]
        rows = self.priced.slot.astype(int), self.priced.power, self.priced.price
        return [*unpriced, *map(Order, *(row.tolist() for row in rows))]


def at_any_price(power: Array) -> OrderSet:
    return OrderSet(power, Orders(np.empty(0), np.empty(0), np.empty(0)))


def read_orders(given: object, slots: int) -> OrderSet:
    """Check the orders that a strategy returned. An InputError describes what is wrong."""
    if not isinstance(given, Iterable) or isinstance(given, Order | str):
        found = "nothing" if given is None else f"one {type(given).__name__}"
        raise InputError(f"{found}, and not a list of orders")
    unpriced, priced = np.zeros(slots), []
    for order in given:
        if flaw := _flaw(order, slots):
            raise InputError(f"{order!r:.80}: {flaw}")
        if order.price is None or order.price == math.copysign(math.inf, order.power):
            unpriced[order.slot] += order.power
        elif order.power and math.isfinite(order.price):
            priced.append(order)
    return OrderSet(unpriced, Orders(*np.array(priced, dtype=np.float64).reshape(-1, 3).T.copy()))


def _flaw(order: object, slots: int) -> str | None:
    if not isinstance(order, Order):
        return "that is not an Order"
    slot, power, price = tuple[object, ...](order)
    if not (isinstance(slot, Integral) and 0 <= int(slot) < slots):
        return f"its slot should be a whole number from 0 to {slots - 1}"
    if not (isinstance(power, Real) and math.isfinite(power)):
        return "its power should be a finite number"
    if price is not None and (not isinstance(price, Real) or math.isnan(price)):
        return "its price should be a number, or None for any price"
    return None


def best_answer(orders: OrderSet, quote: Quote) -> Array:
    """The net power that answers `quote` for an agent to whom energy is worth its orders' prices.

    Orders form a falling staircase of worth in each slot, and the quote a rising line of cost. The
    answer lies where they cross, so it can stop within an order and does not jump with the price.
    """
    least, slot, start, steps = _staircase(after_fees(orders, quote))
    reach = quote.anchor[slot] + (steps.price - quote.price[slot]) / quote.stiffness[slot]
    taken = np.clip(reach - start, 0, np.abs(steps.power))
    return np.asarray(least + np.bincount(slot, taken, len(least)))


def after_fees(orders: OrderSet, quote: Quote) -> OrderSet:
    """The orders with the quote's surcharges taken off their prices, split at each threshold."""
    for fee in quote.surcharges:
        _, slot, start, steps = _staircase(orders)
        width = np.abs(steps.power)
        free = np.clip(fee.threshold[slot] - start, 0, width)
        below = steps.slot, np.sign(steps.power) * free, steps.price
        above = steps.slot, np.sign(steps.power) * (width - free), steps.price - fee.rate[slot]
        table = np.hstack([below, above])
        orders = OrderSet(orders.unpriced, Orders(*table[:, table[1] != 0]))
    return orders


def _staircase(orders: OrderSet) -> tuple[Array, Indices, Array, Orders]:
    """The orders as a demand curve, which starts at the net power with every offer sold.

    Returns that power, followed by each order's slot, the net power at which it begins, and the
    orders themselves. They are sorted by slot and then by falling price.
    """
    priced = orders.priced
    rank = np.lexsort((-priced.price, priced.slot))
    steps = Orders(priced.slot[rank], priced.power[rank], priced.price[rank])
    slot, width = steps.slot.astype(np.intp), np.abs(steps.power)
    least = orders.unpriced + np.bincount(slot, np.minimum(steps.power, 0), len(orders.unpriced))
    before = np.cumsum(width) - width
    return least, slot, least[slot] + before - before[np.searchsorted(slot, slot)], steps
