"""How an agent makes its own choices whole: by rounding, or by a search where that costs much.

A device rounds by itself, and so knows nothing of the peaks and charges on its owner's meter.
"""

from collections.abc import Sequence
from contextlib import suppress

import numpy as np

from gridbazaar.common.arrays import Array, largest
from gridbazaar.common.errors import SolveError
from gridbazaar.common.seeding import GOLDEN_RATIO
from gridbazaar.devices.base import Device, Plan
from gridbazaar.devices.portfolio import joint_offer, joint_ranges, with_award
from gridbazaar.protocols.messages import ENERGY, Quote
from gridbazaar.protocols.offers import Rest
from gridbazaar.solvers.compiled.response import CompiledResponse
from gridbazaar.solvers.peaks import levied, peak_prices
from gridbazaar.time.horizon import Horizon

# As shares of the value of the energy through the meter: the loss that is worth a search, and
# how near the search must come.
_LOSS, _GAP = 0.004, 0.002
# As a share of the price. It keeps alike agents apart, as their draws have rounded them.
_PULL = 0.01
_WORK = 1e5


def commit(
    devices: Sequence[Device], plans: Sequence[Plan], horizon: Horizon, price: Array, draw: float
) -> tuple[Device, ...]:
    """The devices with their choices rounded. Each gets a draw of its own."""
    return tuple(
        device.commit(plan, horizon, price, (draw + place * GOLDEN_RATIO) % 1)
        for place, (device, plan) in enumerate(zip(devices, plans, strict=True))
    )


def chosen(
    devices: Sequence[Device], plans: Sequence[Plan], horizon: Horizon, quote: Quote
) -> tuple[Device, ...]:
    """The devices with whole choices, given their `plans` with fractional ones."""
    power = sum((plan.power for plan in plans), horizon.zeros())
    rounded = commit(devices, plans, horizon, marginal_price(quote, power), quote.draw)
    if not _may_round_badly(devices, horizon, quote):
        return rounded
    value = float(np.abs(power) @ np.abs(marginal_price(quote, power)))
    cost, near = _tried(rounded, horizon, quote)
    if cost - _cost(devices, plans, horizon, quote) <= _LOSS * value or not value:
        return rounded
    with suppress(SolveError):
        found = _searched(devices, plans, horizon, quote, power if near is None else near)
        if _tried(found, horizon, quote)[0] < cost - _GAP * value:
            return found
    return rounded


def marginal_price(quote: Quote, power: Array) -> Array:
    """What one more unit would cost an agent that takes `power`."""
    price = quote.price + peak_prices(quote.peaks, power)
    # A best answer often lies on a threshold, and rounding must not decide on which side.
    more = power + 1e-6 * largest(power)
    for surcharge in quote.surcharges:
        price = price + np.where(more >= surcharge.threshold, surcharge.rate, 0)
    return price


def _may_round_badly(devices: Sequence[Device], horizon: Horizon, quote: Quote) -> bool:
    """At one price for each slot, an appliance rounds to its best time anyway."""
    choosing = [d for d in devices if d.has_integer_choices and d.decided is None]
    if not choosing or any(device.needs_award for device in choosing):
        return False
    is_coupled = quote.peaks or any(device.relaxable_store() for device in choosing)
    return bool(is_coupled) and CompiledResponse.covers(devices, horizon)


def _tried(devices: Sequence[Device], horizon: Horizon, quote: Quote) -> tuple[float, Array | None]:
    """The cost and the net power of the best answer with these choices."""
    response = CompiledResponse(devices, horizon)
    if (power := response.solve(quote)) is None:
        return np.inf, None
    return _cost(devices, response.plans(), horizon, quote), power


def _cost(
    devices: Sequence[Device], plans: Sequence[Plan], horizon: Horizon, quote: Quote
) -> float:
    """Per hour and summed over the slots, less the worth of what is left in store."""
    power = sum((plan.power for plan in plans), horizon.zeros())
    cost = quote.price @ power + levied(quote.surcharges, quote.peaks, power)
    for device, plan in zip(devices, plans, strict=True):
        cost += plan.cost.sum()
        if store := device.relaxable_store():
            cost -= store.dynamics(horizon).worth_of(store.stored(plan)[-1]) / horizon.hours
    return float(cost)


def _searched(
    devices: Sequence[Device], plans: Sequence[Plan], horizon: Horizon, quote: Quote, near: Array
) -> tuple[Device, ...]:
    """The operator's search, with the agent's own offer against a market at the quoted price."""
    # HiGHS takes a moment to load, and most agents never need it.
    from gridbazaar.solvers.linear import Effort
    from gridbazaar.solvers.offer_search import Bidder, OfferedForm, OfferSearch

    price, reach = quote.price, joint_ranges(devices, horizon)[ENERGY]
    assert reach
    entries = []
    for form in joint_offer(devices, plans, horizon, appliances=True):
        name = getattr(form, "device", None)
        entries.append(OfferedForm(form, [] if name is None else [(0, name)]))
    own = Bidder([], entries, near, price, reach.lower, reach.upper, quote.surcharges, quote.peaks)
    rest = Rest(planned=-near, lower=-reach.upper, upper=-reach.lower)
    market = Bidder([], [OfferedForm(rest)], -near, price, -reach.upper, -reach.lower, shifts=False)
    scale = float(np.abs(marginal_price(quote, near)).mean()) or 1.0
    search = OfferSearch([own, market], horizon, price, largest(near) or 1.0, scale, spread=_PULL)
    award = search.best(np.zeros(horizon.slots, np.bool_), Effort(_GAP, _WORK)).awards
    return with_award(devices, award.get(0, {}), horizon)
