"""Why a network cannot carry the bids: the binding limit, and how much power must be given up."""

from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np

from gridbazaar.common.arrays import Array
from gridbazaar.common.errors import SolveError
from gridbazaar.devices.base import Plan, cp
from gridbazaar.devices.network.device import Network
from gridbazaar.devices.network.power_flow import PowerFlow
from gridbazaar.devices.portfolio import Portfolio
from gridbazaar.protocols.messages import Range
from gridbazaar.time.horizon import Horizon

_TIGHTENINGS = 8
# Enough to keep losses real where they are of no use, and too little to shed load for.
_COST_OF_LOSSES = 0.01
_NEAR = 1e-4
_MOST_NAMED = 3


@dataclass(frozen=True)
class Overload:
    network: Network
    relief: Array | None
    """By connection and slot, the least demand to shed, or if negative the supply to spill.

    It is None if the network breaks a limit even with none of either.
    """
    as_bid: PowerFlow | None
    """None if the voltage collapses."""
    relieved: PowerFlow | None

    def causes(self, slot: int) -> list[str]:
        """The limits that the bids break in a slot, with the worst first."""
        if self.as_bid:
            return _limits_reached(self.network, self.as_bid, slot, -_NEAR)
        return _limits_reached(self.network, self.relieved, slot, _NEAR) if self.relieved else []


def find_overload(
    network: Network, demand: Array, slack: Range, supply: Mapping[str, Array], horizon: Horizon
) -> Overload:
    """`demand` has a row per connection. At the first, anything within `slack` will do."""
    own = np.array(network.by_connection(supply, horizon))
    relief = plan = relieved = None
    try:
        for _ in range(_TIGHTENINGS):
            relief, plan = _least_relief(network, demand, slack, own, horizon)
            relieved, before = network.power_flow(plan, horizon), network
            if (network := network.commit(plan, horizon, horizon.full(1), 0.5)) is before:
                break
    except SolveError:
        pass
    states = dict(plan.states if plan else {}) | network.given_states(-demand[0], own)
    extras = dict(zip(network.products, -demand[1:], strict=True))
    try:
        as_bid = network.power_flow(Plan(-demand[0], horizon.zeros(), states, extras), horizon)
    except SolveError:
        as_bid = None
    return Overload(network, relief, as_bid, relieved)


def _least_relief(
    network: Network, demand: Array, slack: Range, own: Array, horizon: Horizon
) -> tuple[Array, Plan]:
    shed, spilled = (cp.Variable(demand.shape, nonneg=True) for _ in range(2))
    supply = {
        connection.self_supplying[0]: own[place] - spilled[place]
        for place, connection in enumerate(network.connections)
        if connection.self_supplying
    }
    portfolio = Portfolio([network.model_copy(update={"self_supply": supply})], horizon)
    taken = cp.vstack(list(portfolio.taken.values()))
    served = shed - spilled - taken
    lower, upper = demand.copy(), demand.copy()
    far = 1e3 * (np.abs(demand).sum(axis=0).max() or 1.0)
    lower[0], upper[0] = np.clip(slack.lower, -far, far), np.clip(slack.upper, -far, far)
    constraints = [
        *portfolio.constraints,
        served[1:] == demand[1:],
        served[0] >= lower[0],
        served[0] <= upper[0],
        shed <= np.maximum(np.maximum(lower + own, lower), 0),
        spilled <= np.maximum(np.maximum(-upper, own), 0),
    ]
    cost = cp.sum(shed + spilled) + _COST_OF_LOSSES * cp.sum(taken) + portfolio.cost
    problem = cp.Problem(cp.Minimize(cost), constraints)
    try:
        problem.solve(solver=cp.CLARABEL)
    except cp.SolverError as error:
        raise SolveError(str(error)) from None
    if shed.value is None:
        raise SolveError(problem.status)
    return shed.value - spilled.value, portfolio.plans()[0]


def _limits_reached(network: Network, flow: PowerFlow, slot: int, margin: float) -> list[str]:
    layout, loading = flow.layout, np.nan_to_num(flow.loading[:, slot])
    causes = [
        f"{network.lines[at].label} would carry {loading[at]:.1%} of its limit"
        for at in np.argsort(-loading, kind="stable")[:_MOST_NAMED]
        if loading[at] > 1 - margin
    ]
    voltage = flow.voltage[:, slot]
    free = layout.energised[:, slot] & ~layout.reference[:, slot]
    for sign, limit, word in ((-1, layout.min_voltage, "fall"), (1, layout.max_voltage, "rise")):
        beyond = np.where(free, sign * (voltage - limit), -np.inf)
        if beyond[bus := int(np.argmax(beyond))] > -margin:
            causes.append(
                f"the voltage at bus {network.buses[bus].name} would {word} to "
                f"{voltage[bus]:.3f} pu, against a limit of {limit[bus]:g}"
            )
    return causes
