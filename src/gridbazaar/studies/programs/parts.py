"""The parts of a microgrid that can fail, and how often they do."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass

import networkx as nx

from gridbazaar.arrays import largest
from gridbazaar.devices.generator import Generator
from gridbazaar.devices.grid import Grid
from gridbazaar.devices.renewables import Renewable
from gridbazaar.errors import InputError, suggestion
from gridbazaar.scenario.enrolment import fixed_demand, matches
from gridbazaar.scenario.network import network_of
from gridbazaar.scenario.schema import AgentSpec, Scenario
from gridbazaar.scenario.uncertainty import Outage

STAND_IN_OUTAGES = (
    Outage(of="generator", failure_rate=0.002, repair_rate=0.2),
    Outage(of="grid", failure_rate=0.002, repair_rate=0.5),
    Outage(of="line", failure_rate=0.0002, repair_rate=0.25),
)


@dataclass(frozen=True)
class Part:
    kind: str
    name: str
    """A line's own name, or a device's `agent/device`."""
    size: float
    """The power that its outage puts at stake."""

    @property
    def names(self) -> list[str]:
        """A device also answers to its agent's name."""
        return [self.name] if self.kind == "line" else [self.name, self.name.rpartition("/")[0]]

    def is_meant_by(self, rule: Outage) -> bool:
        return rule.of == self.kind and any(matches(name, rule.name) for name in self.names)


def failing_parts(scenario: Scenario, rules: Sequence[Outage] | None) -> dict[Part, Outage]:
    """Each part that can fail, with its rates."""
    parts = [*_supplies(scenario), *_lines(scenario)]
    for rule in rules or ():
        if not any(part.is_meant_by(rule) for part in parts):
            names = [name for part in parts if part.kind == rule.of for name in part.names]
            named = f" called '{rule.name}'; {suggestion(rule.name, names)}" if names else ""
            raise InputError(f"uncertainty.outages: there is no {rule.of}{named}")
    rules = STAND_IN_OUTAGES if rules is None else rules
    rates = {part: rule for part in parts for rule in rules if part.is_meant_by(rule)}
    return {part: rule for part, rule in rates.items() if rule.failure_rate}


def _supplies(scenario: Scenario) -> Iterator[Part]:
    # A limit far beyond the load says nothing of what an outage would cost.
    peak = largest(fixed_demand(scenario.agents, scenario.setting.time.whole()))
    for agent in scenario.agents:
        for device in agent.devices:
            if isinstance(device, Generator | Grid):
                size = device.max if isinstance(device, Generator) else largest(device.max_import)
                yield Part(device.kind, f"{agent.name}/{device.name}", min(size, peak))


def _lines(scenario: Scenario) -> Iterator[Part]:
    """A line puts at stake the larger of the load and the generation that it would cut off."""
    if (network := network_of(scenario)) is None:
        return
    horizon = scenario.setting.time.whole()
    graph = nx.Graph((line.start, line.end) for line in network.lines)
    bus_of = {connection.name: connection.bus for connection in network.connections}
    for line in network.lines:
        cut = nx.restricted_view(graph, (), [(line.start, line.end)])
        still_fed = nx.node_connected_component(cut, network.slack)
        beyond = [a for a in scenario.participants if bus_of[str(a.bus)] not in still_fed]
        size = max(largest(fixed_demand(beyond, horizon)), sum(map(_generation, beyond)))
        yield Part("line", line.name, size)


def _generation(agent: AgentSpec) -> float:
    firm = sum(device.max for device in agent.devices if isinstance(device, Generator))
    return firm + sum(largest(d.power) for d in agent.devices if isinstance(d, Renewable))
