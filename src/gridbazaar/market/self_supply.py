"""What an agent's own PV and stores give to its loads, which its meter does not show.

A load draws reactive power wherever its energy comes from. So an agent whose loads can move
reports this supply with each bid, and the network takes its loads to be its net power plus that.
"""

from collections.abc import Iterable, Mapping, Sequence

from gridbazaar.common.members import Member
from gridbazaar.devices.base import Device, Expression, Role, cp
from gridbazaar.devices.network.device import network_among
from gridbazaar.devices.portfolio import Portfolio
from gridbazaar.market.setting import AgentSpec
from gridbazaar.time.horizon import Horizon

SUPPLYING: tuple[Role, ...] = ("dispatchable", "renewable", "storage")
LOADS: tuple[Role, ...] = ("load", "relief", "other")


def must_report(agent: AgentSpec, horizon: Horizon) -> bool:
    """Whether its loads draw reactive power that neither its meter nor its scenario shows."""
    if agent.kind in ("utility", "operator") or abs(agent.power_factor or 1) == 1:
        return False
    if agent.devices_in(horizon, "tie") or not agent.devices_in(horizon, *SUPPLYING):
        return False
    return not all(_is_known(agent, load, horizon) for load in agent.devices_in(horizon, *LOADS))


def _is_known(agent: AgentSpec, load: Device, horizon: Horizon) -> bool:
    limits = load.limits(horizon)
    is_fixed = limits is not None and bool((limits.lower == limits.upper).all())
    return is_fixed and not (agent.forecast_error or load.may_deviate)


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
