"""The plan by which an agent means to meet its position, and what its devices then really do."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from msgspec.structs import replace

from gridbazaar.agents.following import Follower
from gridbazaar.agents.forecasting import revealed
from gridbazaar.common.arrays import Array, largest
from gridbazaar.common.plugins import is_built_in
from gridbazaar.devices.base import Device, Plan, SharedLimit
from gridbazaar.devices.responding import responder
from gridbazaar.devices.shared_limits import limits_of, with_limits
from gridbazaar.protocols.messages import ENERGY, Bill, Quote, Terms, addressed
from gridbazaar.solvers.agent_problem import AgentProblem
from gridbazaar.solvers.relaxing_needs import forecast_within_limits
from gridbazaar.time.horizon import Horizon

# With this stiffness, a typical price moves the answer by only 1/_RIGID of its size.
_RIGID = 1e7
_HINT = 1e-4
# What was only traded for later slots must not pull on what was delivered.
_AHEAD = 1e-7
_ROUNDING = 1e-5


def follower(
    truth: Sequence[Device],
    beliefs: Sequence[Device],
    plans: Sequence[Plan],
    quote: Quote,
    horizon: Horizon,
    *,
    holds_meter: bool,
    is_unsure: bool,
) -> Follower:
    """The `plans` were made for the `beliefs`. An agent that is sure believes the truth."""
    responders = []
    for device, belief, planned in zip(truth, beliefs, plans, strict=True):
        real, plan = revealed(belief, device, horizon.settled) if is_unsure else belief, planned
        if device.may_deviate:
            plan = following(real.delivering(planned, horizon), planned.power, quote, horizon)
        elif real is not device and is_unsure and not is_built_in(type(device)):
            plan = _step_by_step(device, belief, planned, quote, horizon)
        responders.append(one := responder(real, belief, plan, horizon))
        one.planned = planned.power
    limits = limits_of(truth)
    return Follower(responders, limits, horizon, holds_meter=holds_meter, is_unsure=is_unsure)


def following(device: Device, wish: Array, quote: Quote, horizon: Horizon) -> Plan:
    """The plan of one device that comes nearest to a schedule."""
    # Devices make their integer choices by price, so the scheduled slots are made the cheap
    # ones. The anchor moves to match, which leaves the objective as it was.
    stiffness = _rigid(quote.price, wish)
    price, anchor = -_HINT * stiffness * wish, (1 - _HINT) * wish
    problem = AgentProblem([device], horizon)
    alone = {"surcharges": (), "peaks": (), "extras": None}
    problem.solve(replace(quote, price=price, anchor=anchor, stiffness=stiffness, **alone))
    return problem.plans()[0]


def _step_by_step(
    truth: Device, belief: Device, plan: Plan, quote: Quote, horizon: Horizon
) -> Plan:
    """A plug-in is planned again as each slot's truth comes out, with the earlier slots fixed."""
    wish, expected = plan.power, belief.baseline(horizon)
    slots = np.arange(horizon.slots)
    for slot in range(horizon.settled - 1 if truth.slot_by_slot else 0, horizon.settled):
        device = revealed(belief, truth, slot + 1)
        if expected is not None and (real := device.baseline(horizon)) is not None:
            # Where panels were scheduled to give all they could, they give their real output.
            wish, expected = np.where(np.isclose(wish, expected, atol=1e-5), real, wish), real
        room = np.where((slots < slot) & (not truth.slot_by_slot), 1e-7, 1e3)
        room *= largest(plan.power) or 1.0
        bounds = {"lower": plan.power - room, "upper": plan.power + room}
        past = SharedLimit(name="its past power", devices=(device.name,), **bounds)
        plan = following(with_limits([device], (past,))[0], wish, quote, horizon)
    return plan


def as_billed(
    beliefs: Sequence[Device], truth: Sequence[Device], bill: Bill, horizon: Horizon
) -> list[Plan]:
    """The plans for a billed power that is not the agent's last answer, as after a restart."""
    real = [revealed(*pair, horizon.settled) for pair in zip(beliefs, truth, strict=True)]
    problem = AgentProblem(forecast_within_limits(real, truth, horizon), horizon)
    stiffness = _rigid(bill.price, bill.power)
    stiffness[horizon.settled :] *= _AHEAD
    extras = {
        product: Terms(np.zeros_like(amount), amount, stiffness)
        for product, amount in (bill.extras or {}).items()
    }
    terms: dict[str, Any] = {"price": bill.price, "anchor": bill.power, "stiffness": stiffness}
    problem.solve(Quote(**addressed(bill), **terms, extras=extras, commitment=-1, award=bill.award))
    return problem.plans()


def amount_to(plans: Sequence[Plan], power: Array, slots: int) -> bool:
    """Whether the plans give `power` in the first slots, but for rounding."""
    powers = np.array([plan.power for plan in plans]).reshape(-1, len(power))
    return largest((powers.sum(axis=0) - power)[:slots]) <= _ROUNDING * largest(powers)


def pinned(quote: Quote, power: Array) -> Quote:
    """A quote whose answer is `power`, or else the nearest that is possible."""
    return replace(quote, anchor=power, stiffness=_rigid(quote.price, power))


def nominal(device: Device, horizon: Horizon, quote: Quote) -> Array:
    """The device's power if it ignores prices. With no nominal schedule, the least possible."""
    if (power := device.baseline_beside(horizon.zeros(), horizon)) is not None:
        return power
    idle = replace(
        pinned(quote, horizon.zeros()), surcharges=(), peaks=(), commitment=-1, award=None
    )
    return AgentProblem([device], horizon).solve(idle)[ENERGY]


def _rigid(price: Array, power: Array) -> Array:
    return np.full(len(power), _RIGID * (largest(price) or 1.0) / (largest(power) or 1.0))
