"""Changing who is in a scenario and what they own, once it has been read."""

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import replace
from typing import Any

from gridbazaar.common.errors import InputError, located, suggestion
from gridbazaar.devices.base import Device
from gridbazaar.devices.network.device import Network
from gridbazaar.market.setting import AgentSpec
from gridbazaar.scenario.agent_reader import AgentReader
from gridbazaar.scenario.enrolment import enrolled
from gridbazaar.scenario.groups import GROUP_FIELDS
from gridbazaar.scenario.intraday_checks import check_intraday
from gridbazaar.scenario.loader import check_agents
from gridbazaar.scenario.market_reader import load_mechanism
from gridbazaar.scenario.network.connections import network_of, reconnected
from gridbazaar.scenario.scenario import Scenario
from gridbazaar.scenario.series.reader import SeriesReader


def read_agent(scenario: Scenario, written: Mapping[str, Any]) -> AgentSpec:
    """One agent as the scenario's file would give it, so its series cover the whole run."""
    setting = scenario.setting
    series = SeriesReader(setting.time, setting.units, scenario.folder)
    with located(f"agent '{written.get('name')}'"):
        for field in written.keys() & GROUP_FIELDS:
            raise InputError(f"{field}: agents are added one at a time")
        return AgentReader(setting, series, scenario.folder).read(dict(written))


def with_devices(scenario: Scenario, agent: AgentSpec, devices: Iterable[object]) -> AgentSpec:
    """Each device is an object or is as written. All are read anew, as they may share limits."""
    kept = {name: getattr(agent, name) for name in agent.model_fields_set}
    return read_agent(scenario, kept | {"devices": list(devices)})


def with_fields(device: Device, fields: Mapping[str, object]) -> Device:
    """Unchecked, for `with_devices` to read."""
    kept = {name: getattr(device, name) for name in device.model_fields_set}
    changed = type(device).model_construct(**kept)
    # A misspelt field has to reach the reader, which names it.
    vars(changed).update(fields)
    changed.model_fields_set.update(fields)
    return changed


def with_agents(scenario: Scenario, agents: Sequence[AgentSpec]) -> Scenario:
    """Checked as when it was read, with its program and its network fitted to these agents."""
    if len(agents) < 2:
        raise InputError("a market needs a member besides its operator")
    check_agents(agents)
    check_intraday(scenario.setting, agents)
    load_mechanism(scenario.setting, scenario.folder).check(agents)
    if network := network_of(scenario):
        agents = [_on_a_bus(agent, network) for agent in agents]
    fitted = reconnected(enrolled(replace(scenario, agents=tuple(agents))))
    return replace(scenario, agents=fitted.agents)


def _on_a_bus(agent: AgentSpec, network: Network) -> AgentSpec:
    if agent.bus is None:
        raise InputError(f"agent '{agent.name}' needs a bus, as the scenario has a network")
    buses = [network.slack, *(bus.name for bus in network.buses)]
    if agent.bus not in (*buses, *(connection.name for connection in network.connections)):
        raise InputError(
            f"agent '{agent.name}': there is no bus '{agent.bus}'; {suggestion(agent.bus, buses)}"
        )
    return agent
