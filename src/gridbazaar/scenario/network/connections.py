"""Fitting a network to its agents: their connections at each bus, and a shape that is radial."""

import math
from collections import Counter, defaultdict
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import replace
from itertools import pairwise
from typing import Any, NamedTuple

import numpy as np

from gridbazaar.common.arrays import Array
from gridbazaar.common.errors import InputError, located, some_names, suggestion
from gridbazaar.devices.base import Device, LazyModule, Role
from gridbazaar.devices.loads import Curtailment
from gridbazaar.devices.network.device import Network, network_among
from gridbazaar.devices.network.feeder import BusConnection, Line
from gridbazaar.market.network import LOADS, must_report
from gridbazaar.market.setting import AgentSpec, devices_in
from gridbazaar.scenario.scenario import Scenario
from gridbazaar.time.horizon import Horizon

SHED = "shed"
WIDER_GRID = "wider grid to "
"""With a substation's bus after it, the name of the link from the slack to that bus."""
GENERATOR_POWER_FACTOR = 0.8
_IDLE_SIZE = {"kW": 100.0, "MW": 1.0}
_GENERATING: tuple[Role, ...] = ("dispatchable", "renewable")
_FORMING: tuple[Role, ...] = ("dispatchable", "storage", "tie")
"""The roles that can set an island's voltage."""
# networkx is slow to import, and most scenarios have no network.
nx: Any = LazyModule("networkx")


class ReactiveRule(NamedTuple):
    """How an agent's reactive power follows its active power. Plain loads sort first."""

    dispatched: bool = False
    ratio: float = 0.0


def reconnected(scenario: Scenario, outages: Mapping[str, Iterable[int]] | None = None) -> Scenario:
    """The scenario with its network fitted to the agents as they now are, and further outages."""
    if (before := network_among(scenario.operator.devices)) is None:
        return scenario
    horizon = scenario.setting.time.whole()
    network = with_outages(before, outages.items(), horizon.slots) if outages else before
    bus_of = {connection.name: connection.bus for connection in network.connections}
    groups: dict[str, dict[ReactiveRule, list[AgentSpec]]] = {
        name: defaultdict(list) for name in (network.slack, *(bus.name for bus in network.buses))
    }
    for agent in scenario.agents:
        with located(f"agent '{agent.name}'"):
            bus = bus_of.get(str(agent.bus), str(agent.bus))
            fitted = able_to_shed(agent, network.lost_load, horizon)
            groups[bus][rule_of(fitted, horizon)].append(fitted)
    sizes = sizes_of(scenario.agents, horizon)
    connections: list[BusConnection] = []
    agents: dict[str, AgentSpec] = {}
    for bus, by_rule in groups.items():
        # The operator's rule, which is the plain one, must lead at the slack.
        rules = sorted(by_rule, key=lambda rule: (rule.dispatched, abs(rule.ratio)))
        for place, rule in enumerate(rules or [ReactiveRule()], start=1):
            name = bus if place == 1 else f"{bus}/{place}"
            size = sum(sizes[agent.name] for agent in by_rule[rule])
            connections.append(_connection(name, bus, rule, size, by_rule[rule], horizon))
            agents |= {a.name: a.model_copy(update={"bus": name}) for a in by_rule[rule]}
    if not any(c.size for c in connections if c.bus != network.slack):
        # With nothing to scale the model by, its tolerances would be finer than a solver's.
        size = _IDLE_SIZE[network.unit]
        connections[-1] = connections[-1].model_copy(update={"size": size})
    tied = _tied(groups[network.slack][ReactiveRule()], horizon)
    with located("network"):
        require_unique("buses", (connection.name for connection in connections))
        if not tied.any() and all(connection.source is None for connection in connections):
            raise InputError("nothing sets the voltage: it needs a grid, a generator or a battery")
        if horizon.is_live and not tied.all():
            raise InputError("in a live market it needs a grid at its slack, which is never out")
        if links := [line.name for line in network.lines if line.name.startswith(WIDER_GRID)]:
            cuts = [(name, np.flatnonzero(tied == 0).tolist()) for name in links]
            network = with_outages(network, cuts, horizon.slots)
    price = _supply_price(scenario.agents, horizon)
    network = network.model_copy(
        update={"connections": tuple(connections), "tied": tied, "supply_price": price}
    )
    operator = agents[scenario.operator.name]
    devices = tuple(network if device is before else device for device in operator.devices)
    agents[operator.name] = operator.model_copy(update={"devices": devices})
    return replace(scenario, agents=tuple(agents[agent.name] for agent in scenario.agents))


def _supply_price(agents: Sequence[AgentSpec], horizon: Horizon) -> Array | None:
    suppliers = devices_in(agents, horizon, "tie", "dispatchable")
    asks = [ask for device in suppliers if (ask := device.ask(horizon)) is not None]
    return np.min(asks, axis=0) if asks else None


def _connection(
    name: str,
    bus: str,
    rule: ReactiveRule,
    size: float,
    agents: Sequence[AgentSpec],
    horizon: Horizon,
) -> BusConnection:
    source = _total(_most_output(d, size, horizon) for d in devices_in(agents, horizon, *_FORMING))
    reporting = [agent for agent in agents if must_report(agent, horizon)]
    names = tuple(agent.name for agent in reporting)
    # Any other agent that also supplies has loads that are known beforehand.
    reactive = _total(
        reactive_ratio(agent.power_factor) * nominal
        for agent in agents
        if supplies(agent, horizon) and agent.name not in names
        for device in agent.devices_in(horizon, *LOADS)
        if (nominal := device.baseline(horizon)) is not None
    )
    # In an island its own inverters can supply that, which shedding could not remove.
    spare = [] if reactive is None else [np.abs(reactive)]
    spare += [
        abs(rule.ratio) * np.maximum(limits.upper, 0)
        for device in devices_in(reporting, horizon, *LOADS)
        if (limits := device.limits(horizon))
    ]
    if source is not None and not rule.dispatched:
        spare.append(source * reactive_ratio(GENERATOR_POWER_FACTOR))
    return BusConnection(
        name=name,
        bus=bus,
        reactive_ratio=rule.ratio,
        dispatched=rule.dispatched,
        reactive=reactive,
        self_supplying=names,
        size=size,
        bounded=not horizon.is_live and all(is_bounded(agent, horizon) for agent in agents),
        source=source,
        island_reactive=_total(spare),
    )


def _tied(at_slack: Sequence[AgentSpec], horizon: Horizon) -> Array:
    """A tie is out while it can neither import nor export. One with no limits never is."""
    ties = [tie.limits(horizon) for tie in devices_in(at_slack, horizon, "tie")]
    if not all(ties) or any(a.kind == "utility" and not supplies(a, horizon) for a in at_slack):
        return horizon.full(1)
    return np.sign(sum((tie.upper - tie.lower for tie in ties if tie), horizon.zeros()))


def _most_output(device: Device, size: float, horizon: Horizon) -> Array:
    limits = device.limits(horizon)
    return -limits.lower if limits else horizon.full(size or 1.0)


def _total(series: Iterable[Array]) -> Array | None:
    total = np.sum(list(series), axis=0)
    return total if total.any() else None


def rule_of(agent: AgentSpec, horizon: Horizon) -> ReactiveRule:
    roles = {agent.role_of(device, horizon) for device in agent.devices}
    factor = agent.power_factor
    if agent.kind == "operator":
        return ReactiveRule()
    if roles and agent.kind != "household" and roles <= set(_GENERATING):
        if factor is None and "dispatchable" in roles:
            factor = GENERATOR_POWER_FACTOR
        ratio = abs(reactive_ratio(factor))
        return ReactiveRule(bool(ratio), ratio)
    if supplies(agent, horizon) and not must_report(agent, horizon):
        return ReactiveRule()
    return ReactiveRule(False, reactive_ratio(factor))


def reactive_ratio(power_factor: float | None) -> float:
    """tan φ, rounded so that loads with one power factor share a connection."""
    return round(math.sqrt(1 - power_factor**2) / power_factor, 8) if power_factor else 0.0


def supplies(agent: AgentSpec, horizon: Horizon) -> bool:
    return bool(agent.devices_in(horizon, *_GENERATING, *_FORMING))


def able_to_shed(agent: AgentSpec, lost_load: Array | None, horizon: Horizon) -> AgentSpec:
    """With a `shed` device for the load that it could not otherwise avoid."""
    if lost_load is None or agent.kind == "operator":
        return agent
    if any(device.name == SHED and device.role != "relief" for device in agent.devices):
        raise InputError(
            f"network.lost_load needs the device name '{SHED}'; give your device another name"
        )
    known = [
        load.limits(horizon) for load in agent.devices_in(horizon, *LOADS) if load.name != SHED
    ]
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
    devices = [device for device in agent.devices if device.role != "network"]
    return agent.strategy is None and all(device.limits(horizon) for device in devices)


def with_outages(
    network: Network, outages: Iterable[tuple[str, Iterable[int]]], slots: int
) -> Network:
    """The network with these further outages, checked to be whole and radial."""
    out = {line.name: set(line.out) for line in network.lines}
    for name, when in outages:
        if name not in out:
            raise InputError(f"outages: no line '{name}' is in service; {suggestion(name, out)}")
        out[name].update(map(int, when))
        if (last := max(out[name], default=0)) >= slots:
            raise InputError(f"outages: line '{name}': slot {last} is past the last, {slots - 1}")
    lines = [
        line.model_copy(update={"out": tuple(sorted(out[line.name]))}) for line in network.lines
    ]
    network = network.model_copy(update={"lines": tuple(lines)})
    check_topology(network, slots)
    return network


def check_topology(network: Network, slots: int) -> None:
    """Every bus can be reached from the slack, and no slot has a loop."""
    reached = reached_from(network.slack, ((line.start, line.end) for line in network.lines))
    if stranded := [bus.name for bus in network.buses if bus.name not in reached]:
        subject = "bus {} is" if len(stranded) == 1 else "buses {} are"
        raise InputError(
            f"{subject.format(some_names(stranded, 12))} disconnected: no line in service "
            f"leads there from the slack bus '{network.slack}'"
        )
    if len(network.lines) < len(network.buses):
        return
    outages = [set(line.out) for line in network.lines]
    first_slots: dict[tuple[bool, ...], int] = {}
    for slot in range(slots):
        first_slots.setdefault(tuple(slot in out for out in outages), slot)
    for out, slot in first_slots.items():
        live = [line for line, is_out in zip(network.lines, out, strict=True) if not is_out]
        if loop := _loop(live):
            when = f" in slot {slot}" if any(outages) else ""
            raise InputError(
                f"line '{loop[0]}' closes a loop with {some_names(loop[1:], 12)}{when}, but "
                "the model needs a radial network: give one of them in_service: false"
            )


def reached_from(bus: str, links: Iterable[Sequence[str]]) -> set[str]:
    graph = nx.Graph([tuple(link) for link in links])
    graph.add_node(bus)
    return set(nx.node_connected_component(graph, bus))


def _loop(lines: Sequence[Line]) -> list[str]:
    """The first line that closes a loop, followed by the rest of that loop."""
    parts = nx.utils.UnionFind()
    for count, line in enumerate(lines):
        if parts[line.start] == parts[line.end]:
            tree = nx.Graph([(old.start, old.end, {"name": old.name}) for old in lines[:count]])
            way = nx.shortest_path(tree, line.end, line.start)
            return [line.name, *(tree.edges[step]["name"] for step in pairwise(way))]
        parts.union(line.start, line.end)
    return []


def require_unique(plural: str, names: Iterable[str]) -> None:
    for name, uses in Counter(names).most_common(1):
        if uses > 1:
            raise InputError(f"{uses} {plural} are called '{name}'; names must differ")
