"""What one agent is to the network: its reactive power, its size and the load it can shed."""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from gridbazaar.arrays import Array
from gridbazaar.devices.base import Device
from gridbazaar.devices.battery import Battery
from gridbazaar.devices.curtailment import Curtailment
from gridbazaar.devices.generator import Generator
from gridbazaar.devices.grid import Grid
from gridbazaar.devices.network.device import Network
from gridbazaar.devices.renewables import Renewable
from gridbazaar.devices.scheduled_wind import ScheduledWind
from gridbazaar.errors import InputError
from gridbazaar.horizon import Horizon
from gridbazaar.scenario.schema import AgentSpec

SHED = "shed"
GENERATOR_POWER_FACTOR = 0.8
_GENERATING = (Generator, Renewable, ScheduledWind)
FORMING = (Generator, Battery, Grid)
_SUPPLYING = (*_GENERATING, *FORMING)


class Rule(NamedTuple):
    """How an agent's reactive power follows its active power. Plain loads sort first."""

    dispatched: bool = False
    ratio: float = 0.0


def rule_of(agent: AgentSpec) -> Rule:
    devices, factor = agent.devices, agent.power_factor
    if agent.kind == "operator":
        return Rule()
    if devices and agent.kind != "household" and all(isinstance(d, _GENERATING) for d in devices):
        if factor is None and any(isinstance(device, Generator) for device in devices):
            factor = GENERATOR_POWER_FACTOR
        ratio = abs(reactive_ratio(factor))
        return Rule(bool(ratio), ratio)
    return Rule() if supplies(agent) else Rule(False, reactive_ratio(factor))


def reactive_ratio(power_factor: float | None) -> float:
    """tan φ, rounded so that loads with one power factor share a connection."""
    return round(math.sqrt(1 - power_factor**2) / power_factor, 8) if power_factor else 0.0


def supplies(agent: AgentSpec) -> bool:
    return any(isinstance(device, _SUPPLYING) for device in agent.devices)


def loads(agent: AgentSpec) -> list[Device]:
    return [device for device in agent.devices if not isinstance(device, _SUPPLYING)]


def able_to_shed(agent: AgentSpec, lost_load: Array | None, horizon: Horizon) -> AgentSpec:
    """With a `shed` device for the load that it could not otherwise avoid."""
    if lost_load is None or agent.kind == "operator":
        return agent
    if any(device.name == SHED and not isinstance(device, Curtailment) for device in agent.devices):
        raise InputError(f"network.lost_load needs the device name '{SHED}'")
    known = [device.limits(horizon) for device in loads(agent) if device.name != SHED]
    least = np.maximum(sum((limits.lower for limits in known if limits), horizon.zeros()), 0)
    devices = [device for device in agent.devices if device.name != SHED]
    if least.any():
        devices.append(Curtailment(name=SHED, max=least, incentive=lost_load))
    return agent.model_copy(update={"devices": tuple(devices)})


def sizes_of(agents: Sequence[AgentSpec], horizon: Horizon) -> dict[str, float]:
    """Roughly each agent's most power. A limit may lie far above what the others can match."""
    ranges = [[r for d in agent.devices if (r := d.limits(horizon))] for agent in agents]
    taken = np.array([sum(max(r.upper.max(), 0) for r in known) for known in ranges])
    given = np.array([sum(max(-r.lower.min(), 0) for r in known) for known in ranges])
    sizes = np.minimum(np.maximum(taken, given), min(taken.sum(), given.sum()) or np.inf)
    typical = float(np.median(sizes[sizes > 0])) if sizes.any() else 1.0
    sizes[[not agent.devices for agent in agents]] = typical
    return {agent.name: float(size) for agent, size in zip(agents, sizes, strict=True)}


def is_bounded(agent: AgentSpec, horizon: Horizon) -> bool:
    """A strategy may bid anything."""
    devices = [device for device in agent.devices if not isinstance(device, Network)]
    return agent.strategy is None and all(device.limits(horizon) for device in devices)
