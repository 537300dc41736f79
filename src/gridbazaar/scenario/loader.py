"""From a file, a bundled name or a mapping to a checked scenario, and changes to its agents."""

from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import replace
from os import PathLike
from pathlib import Path
from typing import Any, TypeAlias

from gridbazaar.common.errors import InputError, located, suggestion
from gridbazaar.common.fields import Model
from gridbazaar.common.memory import without_collection
from gridbazaar.common.progress import tracked
from gridbazaar.common.validation import as_list, as_mapping, validated
from gridbazaar.devices.base import Device
from gridbazaar.devices.generator import ReserveRequirement
from gridbazaar.devices.network.device import Network, network_among
from gridbazaar.market.setting import AgentSpec, Setting
from gridbazaar.scenario.areas import check_areas
from gridbazaar.scenario.bundled import bundled
from gridbazaar.scenario.checks import check_agents, check_charges, check_intraday
from gridbazaar.scenario.enrolment import enrolled
from gridbazaar.scenario.forecast_reader import short_pasts
from gridbazaar.scenario.groups import GROUP_FIELDS, OwnColumn, check_size, members
from gridbazaar.scenario.network.building import with_network
from gridbazaar.scenario.network.connections import reconnected
from gridbazaar.scenario.network.schema import NetworkSection
from gridbazaar.scenario.part_readers import AgentReader, load_mechanism, read_market
from gridbazaar.scenario.scenario import Scenario
from gridbazaar.scenario.series.live import LiveSeries
from gridbazaar.scenario.series.reader import SeriesReader
from gridbazaar.scenario.yaml_reader import read_yaml

ScenarioLike: TypeAlias = Scenario | str | PathLike[str] | Mapping[str, Any]

SECTIONS: dict[str, type[Model] | None] = {"agents": None, "network": NetworkSection}
"""What a scenario holds beside its setting, with the model of each where one reads it whole."""


@without_collection()
def load_scenario(scenario: ScenarioLike, *, folder: str | PathLike[str] = ".") -> Scenario:
    """Read and check a scenario: a file, a bundled name, or a mapping shaped like the YAML.

    A mapping's files and plug-ins are looked for in `folder`.
    """
    if isinstance(scenario, Scenario):
        return scenario
    if isinstance(scenario, Mapping):
        return _build(as_mapping(scenario), Path(folder).resolve())
    path = find_scenario(scenario)
    with located(str(scenario)):
        return _build({"name": path.stem, **as_mapping(read_yaml(path))}, path.resolve().parent)


def find_scenario(name: str | PathLike[str]) -> Path:
    if Path(name).is_file():
        return Path(name)
    if str(name) in (examples := bundled()):
        return examples[str(name)]
    nearby = [str(path) for path in Path(name).parent.glob("*.y*ml")]
    raise InputError(
        f"'{name}' is neither a file nor a bundled scenario; "
        f"{suggestion(name, [*nearby, *examples])}"
    )


def _build(source: dict[str, Any], folder: Path) -> Scenario:
    if str(version := source.get("version", 1)) not in ("1", "1.0"):
        raise InputError(f"version: this release reads version 1, not {version!r:.40}")
    header = {key: value for key, value in source.items() if key not in SECTIONS} | {"version": 1}
    # Series can only be read once the time axis and the units are known.
    frame = validated(Setting, {**header, "market": {}, "programs": None}, also=tuple(SECTIONS))
    series = (LiveSeries if frame.time.live else SeriesReader)(frame.time, frame.units, folder)
    # They are fitted to every agent's devices, which no process of a live market knows.
    if frame.time.live and source.get("programs"):
        raise InputError("programs: a live market cannot have this section")
    market = read_market(header.get("market"), series, folder)
    setting = validated(Setting, {**header, "time": frame.time, "market": market}, series)
    mechanism = load_mechanism(setting, folder)
    agents = with_operator(setting, list(_agents(source, setting, series, folder)))
    agents = with_network(source.get("network"), setting, agents, series, folder)
    check_areas(setting, agents, mechanism)
    check_agents(agents)
    check_charges(setting, agents, mechanism)
    check_intraday(setting, agents)
    mechanism.check(agents)
    series.warnings += short_pasts(agents, setting.time)
    if isinstance(series, LiveSeries):
        series.warnings += series.fallbacks
    scenario = Scenario(
        setting, tuple(agents), source, folder, tuple(series.warnings), tuple(series.readings)
    )
    return reconnected(enrolled(scenario))


def _agents(
    source: dict[str, Any], setting: Setting, series: SeriesReader, folder: Path
) -> Iterator[AgentSpec]:
    reader = AgentReader(setting, series, folder)
    for place, written, column in written_agents(source, series, setting.time.count):
        with located(_label(written.get("name"), place)):
            first = len(series.readings)
            agent = reader.read(written, column)
        if agent.kind == "household":
            series.check_home(first)
        yield agent


def written_agents(
    source: Mapping[str, Any], series: SeriesReader, slots: int
) -> Iterator[tuple[int, dict[str, Any], OwnColumn | None]]:
    """Each agent as written, with its entry's place and, in a group, its own column."""
    if not source.get("agents"):
        raise InputError("the field 'agents' is missing or empty")
    with located("agents"):
        entries = as_list(source["agents"])
    declared, count = [], 0
    for place, entry in enumerate(entries, start=1):
        with located(_label(entry.get("name") if isinstance(entry, Mapping) else None, place)):
            written = as_mapping(entry)
            declared.append((written, members(written, series.columns)))
        count += len(declared[-1][1])
        check_size(count, slots)
    for place, (written, group) in enumerate(
        tracked("reading the agents", declared, len(declared)), start=1
    ):
        shared = {key: value for key, value in written.items() if key not in GROUP_FIELDS}
        for number, (name, column) in enumerate(group):
            own = {} if name is None else {"name": name}
            if isinstance(buses := shared.get("bus"), list) and written.keys() & GROUP_FIELDS:
                own["bus"] = buses[number % len(buses)] if buses else None
            yield place, shared | own, column


def _label(name: object, place: int) -> str:
    return f"agent {place}" if name is None else f"agent '{name}'"


def with_operator(setting: Setting, agents: list[AgentSpec]) -> list[AgentSpec]:
    """The agents with an operator among them, which buys the reserve if there is one."""
    if all(agent.kind != "operator" for agent in agents):
        agents = [*agents, AgentSpec(name="operator", kind="operator")]
    if setting.market.reserve is None:
        return agents
    reserve = ReserveRequirement(name="reserve", required=setting.market.reserve)
    return [
        agent.model_copy(update={"devices": (*agent.devices, reserve)})
        if agent.kind == "operator"
        else agent
        for agent in agents
    ]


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
    mechanism = load_mechanism(scenario.setting, scenario.folder)
    check_areas(scenario.setting, agents, mechanism)
    check_agents(agents)
    check_intraday(scenario.setting, agents)
    mechanism.check(agents)
    if network := network_among(scenario.operator.devices):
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
