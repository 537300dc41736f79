"""From the `network` section to the operator's device, and to an agent for each listed load."""

import math
from collections import Counter
from collections.abc import Iterator, Mapping, Sequence
from pathlib import Path

from gridbazaar.devices.grid import Grid
from gridbazaar.devices.loads import FixedLoad
from gridbazaar.devices.network.device import Network
from gridbazaar.devices.network.parts import Bus
from gridbazaar.errors import InputError, located
from gridbazaar.scenario.network import section as written
from gridbazaar.scenario.network.branches import known_bus, make_buses, make_lines
from gridbazaar.scenario.network.outages import with_outages
from gridbazaar.scenario.network.rows import Tables
from gridbazaar.scenario.schema import AgentSpec, Setting
from gridbazaar.series.source import SeriesReader
from gridbazaar.validation import validated


def with_network(
    source: object,
    setting: Setting,
    agents: Sequence[AgentSpec],
    series: SeriesReader,
    folder: Path,
) -> list[AgentSpec]:
    """The agents, each at its bus. The operator's network still has to be `reconnected`."""
    if source is None:
        for agent in agents:
            if agent.power_factor is not None:
                raise InputError(f"agent '{agent.name}': power_factor: there is no network")
        return list(agents)
    with located("network"):
        section = validated(written.Section, source, series)
        mega = 1e3 if setting.units.power == "kW" else 1.0
        tables = Tables(section, series, folder, mega)
        branches: list[written.Branch] = [
            *tables.rows("lines", written.LineRow),
            *tables.rows("transformers", written.TransformerRow),
            *tables.rows("switches", written.SwitchRow),
        ]
        buses = make_buses(section, tables.rows("buses", written.BusRow), branches)
        if not (lines := make_lines(branches, buses, mega)):
            raise InputError("has no line in service")
        loads = list(_load_agents(section, tables.rows("loads", written.LoadRow), buses))
        network = Network(
            name=Network.kind,
            unit="kW" if setting.units.power == "kW" else "MW",
            buses=tuple(buses.values()),
            lines=tuple(lines),
            slack=_slack(section, buses, agents),
            slack_voltage=section.slack_voltage,
            lost_load=section.lost_load,
        )
        outages = [(outage.line, outage.slots) for outage in section.outages]
        network = with_outages(network, outages, setting.time.count)
    return [_placed(agent, section, network, buses) for agent in (*agents, *loads)]


def _slack(section: written.Section, buses: Mapping[str, Bus], agents: Sequence[AgentSpec]) -> str:
    ties = [
        agent.bus
        for agent in agents
        if agent.bus in buses and any(isinstance(device, Grid) for device in agent.devices)
    ]
    with located("slack"):
        bus = known_bus(section.slack or next(filter(None, [*ties, *buses])), buses)
    if not bus.min_voltage <= section.slack_voltage <= bus.max_voltage:
        raise InputError(
            f"slack_voltage ({section.slack_voltage:g}) is outside the limits of bus "
            f"'{bus.name}' ({bus.min_voltage:g} to {bus.max_voltage:g})"
        )
    return bus.name


def _load_agents(
    section: written.Section, rows: Sequence[written.LoadRow], buses: dict[str, Bus]
) -> Iterator[AgentSpec]:
    """A household for each load. Reactive power without active demand goes to the bus."""
    uses: Counter[str] = Counter()
    for row in filter(lambda row: row.in_service, rows):
        name = row.name or f"load-{row.bus}"
        uses[name] += 1
        with located(f"load '{name}'"):
            bus = known_bus(row.bus, buses)
        factor = None if row.reactive is None else 1.0
        if row.reactive and row.power > 0:
            factor = math.copysign(row.power / math.hypot(row.power, row.reactive), row.reactive)
        elif row.reactive:
            before = 0 if bus.reactive is None else bus.reactive
            reactive = before + row.reactive * section.load_profile
            buses[bus.name] = bus.model_copy(update={"reactive": reactive})
        yield AgentSpec(
            name=name if uses[name] == 1 else f"{name}-{uses[name]}",
            kind="household",
            bus=bus.name,
            power_factor=factor,
            devices=(FixedLoad(name=FixedLoad.kind, power=row.power * section.load_profile),),
        )


def _placed(
    agent: AgentSpec, section: written.Section, network: Network, buses: Mapping[str, Bus]
) -> AgentSpec:
    with located(f"agent '{agent.name}'"):
        if agent.bus is None and agent.kind not in ("utility", "operator"):
            raise InputError("needs a bus, as there is a network")
        bus = known_bus(agent.bus or network.slack, buses).name
        changes: dict[str, object] = {"bus": bus}
        if agent.kind == "household" and agent.power_factor is None:
            changes["power_factor"] = section.power_factor
        if agent.kind == "operator":
            if bus != network.slack or agent.power_factor is not None:
                raise InputError("the operator is at the slack bus, and has no power_factor")
            if any(device.name == network.name for device in agent.devices):
                raise InputError(f"the network needs the device name '{network.name}'")
            changes["devices"] = (*agent.devices, network)
    return agent.model_copy(update=changes)
