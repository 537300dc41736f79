"""From a file, a bundled name or a mapping to a checked scenario."""

from collections import Counter
from collections.abc import Iterator, Mapping, Sequence
from os import PathLike
from pathlib import Path
from typing import Any, TypeAlias

from gridbazaar.common.errors import InputError, located, suggestion
from gridbazaar.common.fields import Model
from gridbazaar.common.memory import without_collection
from gridbazaar.common.progress import tracked
from gridbazaar.common.validation import as_list, as_mapping, validated
from gridbazaar.devices.generator import ReserveRequirement
from gridbazaar.market.setting import AgentSpec, Setting
from gridbazaar.scenario.agent_reader import AgentReader
from gridbazaar.scenario.bundled import bundled
from gridbazaar.scenario.charge_checks import check_charges
from gridbazaar.scenario.enrolment import enrolled
from gridbazaar.scenario.groups import GROUP_FIELDS, OwnColumn, check_size, members
from gridbazaar.scenario.intraday_checks import check_intraday
from gridbazaar.scenario.market_reader import load_mechanism, read_market
from gridbazaar.scenario.network.building import with_network
from gridbazaar.scenario.network.connections import reconnected
from gridbazaar.scenario.network.schema import NetworkSection
from gridbazaar.scenario.scenario import Scenario
from gridbazaar.scenario.series.live import LiveSeries
from gridbazaar.scenario.series.reader import SeriesReader
from gridbazaar.scenario.yaml_reader import read_yaml

ScenarioLike: TypeAlias = Scenario | str | PathLike[str] | Mapping[str, Any]

SECTIONS: dict[str, type[Model] | None] = {"agents": None, "network": NetworkSection}
"""What a scenario holds beside its setting, with the model of each where one reads it whole."""
_NOT_LIVE = ("network", "programs")
"""These are fitted to every agent's devices, which no process of a live market knows."""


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
    if frame.time.live and (section := next(filter(source.get, _NOT_LIVE), None)):
        raise InputError(f"{section}: a live market cannot have this section")
    market = read_market(header.get("market"), series, folder)
    setting = validated(Setting, {**header, "time": frame.time, "market": market}, series)
    mechanism = load_mechanism(setting, folder)
    agents = with_operator(setting, list(_agents(source, setting, series, folder)))
    agents = with_network(source.get("network"), setting, agents, series, folder)
    check_agents(agents)
    check_charges(setting, agents, mechanism)
    check_intraday(setting, agents)
    mechanism.check(agents)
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


def check_agents(agents: Sequence[AgentSpec]) -> None:
    name, uses = Counter(agent.name for agent in agents).most_common(1)[0]
    if uses > 1:
        raise InputError(f"{uses} agents are called '{name}'; names must differ")
    kinds = Counter(agent.kind for agent in agents)
    if kinds["operator"] > 1:
        raise InputError(f"a market has one operator, not {kinds['operator']}")
    has_network = any(device.role == "network" for agent in agents for device in agent.devices)
    for agent in agents:
        with located(f"agent '{agent.name}'"):
            if agent.bus is not None and not has_network:
                raise InputError(f"bus: '{agent.bus}' is unknown, as the scenario has no network")
            check_agent(agent)


def check_agent(agent: AgentSpec) -> None:
    if agent.kind == "operator" and (agent.strategy or agent.forecast_error):
        raise InputError("the operator takes no strategy and no forecast_error")
    if agent.kind == "operator" and any(device.may_deviate for device in agent.devices):
        raise InputError("compliance: the operator delivers as it trades; use a contractor")
    if agent.kind != "operator" and not agent.devices and agent.strategy is None:
        raise InputError("has neither devices nor a strategy")
    if agent.options and agent.strategy is None:
        raise InputError("options: there is no strategy to pass them to")
    if agent.markup != 1 and agent.kind not in ("utility", "storage"):
        raise InputError("markup: only a utility or a storage agent has one")
    if agent.penalty is not None and agent.kind != "storage":
        raise InputError("penalty: only a storage agent has one")
