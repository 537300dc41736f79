"""What a market does for a network: it asks for self-supply, and names a limit that binds.

Self-supply is what an agent's PV and stores give to its loads, which its meter does not show.
A load draws reactive power wherever its energy comes from. So an agent whose loads can move
reports this supply with each bid, and the network takes its loads to be its net power plus that.
"""

from collections.abc import Iterable, Mapping, Sequence

import numpy as np

from gridbazaar.common.arrays import largest
from gridbazaar.common.members import Member
from gridbazaar.devices.base import Device, Expression, Role, cp
from gridbazaar.devices.network.device import network_among
from gridbazaar.devices.network.overload import find_overload
from gridbazaar.devices.portfolio import Portfolio
from gridbazaar.market.bid_table import BidTable
from gridbazaar.market.outcome import NotCleared, cannot_balance
from gridbazaar.market.setting import AgentSpec, Setting
from gridbazaar.protocols.messages import ENERGY, Range
from gridbazaar.time.horizon import Horizon

SUPPLYING: tuple[Role, ...] = ("dispatchable", "renewable", "storage")
LOADS: tuple[Role, ...] = ("load", "relief", "other")
_NOISE = 1e-4


def must_report(agent: AgentSpec, horizon: Horizon) -> bool:
    """Whether its loads draw reactive power that neither its meter nor its scenario shows."""
    if agent.kind in ("utility", "operator") or abs(agent.power_factor or 1) == 1:
        return False
    # When live, an agent's devices and series may change on any day.
    may_supply = horizon.is_live or agent.devices_in(horizon, *SUPPLYING)
    if agent.devices_in(horizon, "tie") or not may_supply:
        return False
    return not all(_is_known(agent, load, horizon) for load in agent.devices_in(horizon, *LOADS))


def _is_known(agent: AgentSpec, load: Device, horizon: Horizon) -> bool:
    limits = load.limits(horizon)
    is_fixed = limits is not None and bool((limits.lower == limits.upper).all())
    return is_fixed and not (agent.is_unsure or load.may_deviate or horizon.is_live)


def informed(devices: Sequence[Device], supply: Mapping[str, Expression]) -> tuple[Device, ...]:
    """The operator's devices, with its network told what each agent supplies itself."""
    return tuple(
        device.model_copy(update={"self_supply": supply}) if device.operated_network() else device
        for device in devices
    )


def reporting(devices: Sequence[Device]) -> list[str]:
    """The agents whose self-supply the network among these devices needs."""
    network = network_among(devices)
    return [name for c in network.connections for name in c.self_supplying] if network else []


def self_supply(
    agent: AgentSpec, devices: Sequence[Device], powers: Iterable[Expression], horizon: Horizon
) -> Expression:
    """From each device's power, as numbers or in cvxpy. A power of None counts as nothing."""
    given = (
        -power
        for device, power in zip(devices, powers, strict=True)
        if power is not None and agent.role_of(device, horizon) in SUPPLYING
    )
    return sum(given, horizon.zeros())


def joint_supply(
    members: Sequence[Member],
    devices: Sequence[Sequence[Device]],
    portfolios: Sequence[Portfolio],
    horizon: Horizon,
) -> dict[str, Expression]:
    """For one problem that holds every agent's devices, where no report is needed."""
    wanted = {name for owned in devices for name in reporting(owned)}
    return {
        agent.name: cp.Constant(0) + self_supply(agent, owned, portfolio.powers, horizon)
        for agent, owned, portfolio in zip(members, devices, portfolios, strict=True)
        if agent.name in wanted and isinstance(agent, AgentSpec)
    }


def with_overload_named(
    failure: NotCleared, book: BidTable, own: Sequence[Device], setting: Setting, horizon: Horizon
) -> NotCleared:
    """`book` holds the bids that came nearest to balance, and `own` the operator's devices.

    The gap that the rounds leave is spread over many buses, so the shortfall is worked out afresh.
    """
    network = network_among(own)
    if network is None or failure.status != "infeasible":
        return failure
    names = [f"{ENERGY}@{connection.name}" for connection in network.connections]
    markets, others = [book.markets.index(name) for name in names], ~book.own[:, None]
    demand, lower, upper = (
        book.total(np.where(others, rows, 0))[markets]
        for rows in (np.clip(book.bids, book.lower, book.upper), book.lower, book.upper)
    )
    slack = Range(lower[0], upper[0])
    if len(own) > 1:  # The operator's other devices are at the slack, with ranges of their own.
        slack = Range(horizon.full(-np.inf), horizon.full(np.inf))
    found = find_overload(network, demand, slack, book.self_supply, horizon)
    if found.relief is None:
        for slot in range(horizon.slots):
            if causes := found.causes(slot):
                when = setting.time.describe(horizon.first + slot)
                reason = f"in {when} {', and '.join(causes)}"
                return NotCleared("infeasible", reason, slot=horizon.first + slot)
        return failure
    total = found.relief.sum(axis=0)
    # Less than the gap that was seen means that something else is short, such as the reserve.
    if largest(total) < max(_NOISE * book.peak(), abs(_shortfall(failure)) / 2):
        return failure
    overall = cannot_balance(setting, horizon.first, [ENERGY], total[None])
    slot = int(np.argmax(np.abs(total) >= (1 - 1e-3) * largest(total)))
    if causes := found.causes(slot):
        return overall.explained(", and ".join(causes))
    worst = names[int(np.argmax(np.abs(found.relief[:, slot])))]
    return cannot_balance(setting, horizon.first, [worst], total[None])


def _shortfall(failure: NotCleared) -> float:
    amount = failure.details.get("shortfall")
    return amount if isinstance(amount, float) else 0.0
