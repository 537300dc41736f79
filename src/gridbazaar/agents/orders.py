"""Orders in an auction: their sets and curves, and those that an agent's devices call for.

A device whose slots are independent bids its true costs. One that shifts energy in time cannot know
what a slot is worth to it, so it plans for a forecast of the price and bids for that plan.
"""

import math
from collections.abc import Iterable, Iterator, Sequence
from numbers import Integral, Real
from typing import NamedTuple

import numpy as np
from msgspec.structs import replace

from gridbazaar.agents.delivery import nominal
from gridbazaar.common.arrays import Array, Indices, largest
from gridbazaar.common.errors import InputError
from gridbazaar.devices.base import Device, Plan
from gridbazaar.devices.portfolio import joint_offer
from gridbazaar.devices.shared_limits import limits_among
from gridbazaar.protocols.messages import ENERGY, PAY_AS_BID, Orders, Quote, Range, Surcharge
from gridbazaar.protocols.offers import AnyForm, Band, Rest, Store, Tie, Unit
from gridbazaar.solvers.agent_problem import AgentProblem
from gridbazaar.time.horizon import Horizon

_EVEN_STEPS = np.linspace(0, 1, 33)
# A supplier's limit is often far beyond what it will sell, so its first steps are finer.
_SUPPLY_STEPS = np.union1d(_EVEN_STEPS, np.geomspace(1e-4, 1, 80))
# A store expects its full power to move the price by this share, so it spreads its power over slots
# with similar prices.
_CAUTION = 0.02
# Under pay-as-bid, a seller raises its ask by this share of the gap from its cost to the forecast.
_MARKUP = 0.9
_ROUNDING, _NEAR = 1e-9, 1e-4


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


class PlacedOrders(NamedTuple):
    orders: OrderSet
    provisional: bool = False
    """Whether a forecast of the price would change the orders."""
    firm: bool = False
    """Whether any subset of the orders can be delivered."""


class _Step(NamedTuple):
    """Up to `width` more consumption, or less supply, is worth `worth` for each unit."""

    width: Array
    worth: Array


class _Curve(NamedTuple):
    least: Array
    steps: Sequence[_Step] = ()


def make_orders(
    devices: Sequence[Device], problem: AgentProblem, quote: Quote, *, marks_up: bool
) -> PlacedOrders:
    """The orders of `devices`, whose problem is `problem`. Only `marks_up` allows a mark-up."""
    horizon = problem.horizon
    idle = [Plan(horizon.zeros(), horizon.zeros())]
    offers = [joint_offer([device], idle, horizon, appliances=False) for device in devices]
    shifting = [any(isinstance(form, Store | Rest) for form in offer) for offer in offers]
    groups = limits_among(devices, horizon)
    for place in {place for group in groups if not group.limit.whole for place in group.members}:
        # What it can give depends on the others behind the same limit, so it too needs a plan.
        shifting[place] = True
    informed = quote.forecast or not quote.auction
    planned, expected = None, quote.price
    if informed and any(shifting):
        planned, expected = _planned(devices, problem, quote)
    curves: list[_Curve] = []
    for place, (device, offer) in enumerate(zip(devices, offers, strict=True)):
        if not shifting[place]:
            curves += [curve for form in offer for curve in _true_curves(form)]
        elif planned is None:
            curves.append(_Curve(nominal(device, horizon, quote)))
        else:
            curves.append(_planned_curve(offer[0], planned[place].power, expected))
    orders = _netted(curves, horizon.zeros(), [g.bounds for g in groups if g.limit.whole])
    marks_up = marks_up and quote.auction == PAY_AS_BID and bool((orders.priced.power < 0).any())
    if marks_up and informed:
        orders = OrderSet(orders.unpriced, _marked_up(orders.priced, expected))
    firm = not any(shifting) and all(_is_firm(form) for offer in offers for form in offer)
    return PlacedOrders(orders, provisional=not informed and (any(shifting) or marks_up), firm=firm)


def storage_power(devices: Sequence[Device], horizon: Horizon) -> float:
    limits = (device.limits(horizon) for device in devices if device.role == "storage")
    return sum((max(largest(known.lower), largest(known.upper)) for known in limits if known), 0.0)


def _planned(
    devices: Sequence[Device], problem: AgentProblem, quote: Quote
) -> tuple[list[Plan], Array]:
    """The devices' plans, and the price to expect if all other stores behave in the same way."""
    horizon, told = problem.horizon, replace(quote, commitment=quote.commitment or -1)
    if not (quote.impact and (size := storage_power(devices, horizon))):
        problem.solve(told)
        return problem.plans(), quote.price
    usual = sum((nominal(device, horizon, quote) for device in devices), horizon.zeros())
    prices, edges = quote.price + np.array(quote.impact), np.linspace(-1, 1, len(quote.impact) + 1)
    thresholds = usual + size * edges[1:-1, None]
    rises = map(Surcharge, thresholds, np.maximum(np.diff(prices, axis=0), 0))
    stiffness = np.maximum(quote.stiffness, _CAUTION * np.abs(quote.price).mean() / size)
    told = replace(told, price=prices[0], anchor=usual, stiffness=stiffness)
    power = problem.solve(replace(told, surcharges=(*quote.surcharges, *rises)))[ENERGY]
    # On a threshold it expects the price on the side from which it came.
    level = (usual + (1 - _NEAR) * (power - usual) > thresholds).sum(axis=0)
    return problem.plans(), prices[level, np.arange(horizon.slots)]


def _planned_curve(form: AnyForm, power: Array, forecast: Array) -> _Curve:
    """A store bids the prices at which its plan breaks even. Other devices take any price."""
    if not isinstance(form, Store) or power.min() >= 0 or form.drain.any():
        return _Curve(power)
    discharge = np.maximum(-power, 0)
    profit = float(-forecast @ power - form.wear * discharge.sum())
    if profit <= 0:
        return _Curve(power)
    charged = float(np.maximum(power, 0).sum())
    margin = np.where(power > 0, profit / (charged or 1.0), -profit / discharge.sum())
    return _Curve(-discharge, [_Step(np.abs(power), forecast + margin)])


def _true_curves(form: AnyForm) -> Iterator[_Curve]:
    if isinstance(form, Band):
        yield _of_band(form)
    elif isinstance(form, Tie):
        # A grid tie bids no more to export than it asks to import, or it would trade with itself.
        paid = [band.price for band in (form.imports, form.exports) if band.price is not None]
        yield _of_band(form.imports)
        yield _of_band(replace(form.exports, price=np.max(paid, axis=0)))
    elif isinstance(form, Unit):
        # One that can stop must also earn its running cost, which it spreads over full output.
        running = form.no_load / form.max if form.can_stop and form.max else 0.0
        lower = -form.max * form.may_run * form.available
        upper = -form.min * form.must_run * form.available
        price = np.full(len(lower), -form.linear - running)
        yield _of_band(Band(lower=lower, upper=upper, price=price, quadratic=form.quadratic))


def _of_band(band: Band) -> _Curve:
    width = band.upper - band.lower
    worth = np.zeros_like(width) if band.price is None else -band.price
    if not band.quadratic:
        return _Curve(band.lower, [_Step(width, worth)])
    shares = 1 - _SUPPLY_STEPS[::-1] if band.upper.max() <= 0 else _EVEN_STEPS
    edges = band.lower + shares[:, None] * width
    worths = worth - band.quadratic * (edges[:-1] + edges[1:])
    return _Curve(band.lower, list(map(_Step, np.diff(edges, axis=0), worths)))


def _is_firm(form: AnyForm) -> bool:
    if isinstance(form, Unit):
        return not form.can_stop and form.ramp_up is None and form.ramp_down is None
    return isinstance(form, Band | Tie)


def _netted(curves: Sequence[_Curve], zeros: Array, limits: Sequence[Range]) -> OrderSet:
    """The orders at the meter: the devices serve each other before they buy or sell."""
    least = sum((curve.least for curve in curves), zeros)
    steps = [_Step(zeros, zeros), *(step for curve in curves for step in curve.steps)]
    width, worth = np.array([s.width for s in steps]), np.array([s.worth for s in steps])
    rank = np.argsort(-worth, axis=0, kind="stable")
    width, worth = np.take_along_axis(width, rank, 0), np.take_along_axis(worth, rank, 0)
    edges = least + np.vstack([zeros, np.cumsum(width, axis=0)])
    for limit in limits:
        edges = np.clip(edges, limit.lower, limit.upper)
    parts = []
    for sign, side in ((-1, np.minimum(edges, 0)), (1, np.maximum(edges, 0))):
        size = np.diff(side, axis=0)
        step, slot = np.nonzero(size > _ROUNDING * np.abs(edges).max())
        parts.append([slot, sign * size[step, slot], worth[step, slot]])
    return OrderSet(np.clip(0, edges[0], edges[-1]), Orders(*np.hstack(parts)))


def _marked_up(orders: Orders, forecast: Array) -> Orders:
    room = np.maximum(forecast[orders.slot.astype(int)] - orders.price, 0)
    return replace(orders, price=orders.price + _MARKUP * room * (orders.power < 0))
