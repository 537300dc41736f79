"""From the `network` section to the operator's device, and to an agent for each listed load."""

import math
from collections import Counter
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

from gridbazaar.common.arrays import Array
from gridbazaar.common.errors import InputError, located, suggestion
from gridbazaar.common.validation import validated
from gridbazaar.devices.loads import FixedLoad
from gridbazaar.devices.network.device import Network
from gridbazaar.devices.network.feeder import Bus, Line
from gridbazaar.devices.renewables import PV
from gridbazaar.market.setting import AgentSpec, Setting
from gridbazaar.scenario.network.connections import WIDER_GRID, require_unique, with_outages
from gridbazaar.scenario.network.schema import (
    Branch,
    BusRow,
    LineRow,
    LoadRow,
    NetworkSection,
    SwitchRow,
    TransformerRow,
)
from gridbazaar.scenario.network.tables import Tables
from gridbazaar.scenario.series.reader import SeriesReader
from gridbazaar.time.horizon import Horizon

_LEAST_POWER_FACTOR = 0.01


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
        section = validated(NetworkSection, source, series)
        mega = 1e3 if setting.units.power == "kW" else 1.0
        tables = Tables(section, series, folder, mega)
        section, agents = tables.section, [_renamed(agent, tables) for agent in agents]
        branches: list[Branch] = [
            *tables.rows("lines", LineRow),
            *tables.rows("transformers", TransformerRow),
            *tables.rows("switches", SwitchRow),
        ]
        buses = make_buses(section, tables.rows("buses", BusRow), branches)
        if not (lines := make_lines(branches, buses, mega)):
            raise InputError("has no line in service")
        listed = _listed_agents(tables, buses, series.warnings)
        given = {"outages": section.outages, "lost_load": section.lost_load is not None}
        for name, is_given in (given | {"loads or generation": listed}).items():
            if is_given and setting.time.live:
                raise InputError(f"in a live market it can have no {name}")
        slack = _slack(section, buses, agents, setting.time.whole())
        for bus, voltage in tables.substations.items():
            # An ideal transformer from the slack holds the bus at its own voltage, at no loss.
            _check_voltage(known_bus(bus, buses), voltage)
            ratio = section.slack_voltage / voltage
            lines.append(Line(name=WIDER_GRID + bus, start=slack, end=bus, r=0, x=0, ratio=ratio))
        network = Network(
            name=Network.kind,
            unit="kW" if setting.units.power == "kW" else "MW",
            buses=tuple(buses.values()),
            lines=tuple(lines),
            slack=slack,
            slack_voltage=section.slack_voltage,
            slack_limits=section.slack_limits,
            lost_load=section.lost_load,
        )
        outages = [(outage.line, outage.slots) for outage in section.outages]
        network = with_outages(network, outages, setting.time.count)
    return [_placed(agent, section, network, buses) for agent in (*agents, *listed)]


def _slack(
    section: NetworkSection, buses: Mapping[str, Bus], agents: Sequence[AgentSpec], horizon: Horizon
) -> str:
    ties = [
        agent.bus for agent in agents if agent.bus in buses and agent.devices_in(horizon, "tie")
    ]
    with located("slack"):
        bus = known_bus(section.slack or next(filter(None, [*ties, *buses])), buses)
    if section.file and ties and bus.name not in ties:
        raise InputError(
            f"the slack is bus '{bus.name}', but the grid device is at bus '{ties[0]}'; "
            "leave out that agent's bus, or set slack"
        )
    _check_voltage(bus, section.slack_voltage)
    return bus.name


def _check_voltage(bus: Bus, voltage: float) -> None:
    if not bus.min_voltage <= voltage <= bus.max_voltage:
        raise InputError(
            f"slack_voltage ({voltage:g}) is outside the limits of bus "
            f"'{bus.name}' ({bus.min_voltage:g} to {bus.max_voltage:g})"
        )


def _listed_agents(tables: Tables, buses: dict[str, Bus], warnings: list[str]) -> list[AgentSpec]:
    """A household for each load, and a generator for each row of `generation`."""
    section, agents = tables.section, []
    uses: Counter[str] = Counter()
    for table, word, make in (("loads", "load", _load), ("generation", "generation", _generation)):
        for row in filter(lambda row: row.in_service, tables.rows(table, LoadRow)):
            name = row.name or f"{word}-{row.bus}"
            uses[name] += 1
            with located(f"{word} '{name}'"):
                known_bus(row.bus, buses)
                unique = name if uses[name] == 1 else f"{name}-{uses[name]}"
                agents.append(make(unique, row, section, buses))
    generates = any(agent.kind == "generator" for agent in agents)
    is_constant = "generation_profile" not in section.model_fields_set
    if generates and is_constant and len(section.generation_profile) > 1:
        warnings.append(
            "network: its generators have their full power in every slot, by night too; give a "
            "generation_profile, or leave them out"
        )
    return agents


def _load(name: str, row: LoadRow, section: NetworkSection, buses: dict[str, Bus]) -> AgentSpec:
    """A household for a load. Reactive demand with almost no active demand goes to the bus."""
    factor = None if row.reactive is None else 1.0
    if row.reactive and row.power > _LEAST_POWER_FACTOR * abs(row.reactive):
        factor = math.copysign(row.power / math.hypot(row.power, row.reactive), row.reactive)
    elif row.reactive:
        _add_reactive(buses, row.bus, row.reactive * section.load_profile)
    device = FixedLoad(name=FixedLoad.kind, power=row.power * section.load_profile)
    return AgentSpec(
        name=name, kind="household", bus=row.bus, power_factor=factor, devices=(device,)
    )


def _generation(
    name: str, row: LoadRow, section: NetworkSection, buses: dict[str, Bus]
) -> AgentSpec:
    """Its output may be curtailed. Its reactive power stays as it is given."""
    output = row.power * section.generation_profile
    if (output < 0).any():
        raise InputError("its power is below 0; list what consumes among the loads")
    if row.reactive:
        _add_reactive(buses, row.bus, -row.reactive * section.generation_profile)
    device = PV(name=PV.kind, power=output)
    return AgentSpec(name=name, kind="generator", bus=row.bus, devices=(device,))


def _add_reactive(buses: dict[str, Bus], name: str, demand: Array) -> None:
    before = buses[name].reactive
    total = demand if before is None else before + demand
    buses[name] = buses[name].model_copy(update={"reactive": total})


def _renamed(agent: AgentSpec, tables: Tables) -> AgentSpec:
    if agent.bus is None:
        return agent
    with located(f"agent '{agent.name}'"):
        return agent.model_copy(update={"bus": tables.bus(agent.bus)})


def _placed(
    agent: AgentSpec, section: NetworkSection, network: Network, buses: Mapping[str, Bus]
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
                raise InputError(
                    f"the network needs the device name '{network.name}'; give your device "
                    "another name"
                )
            changes["devices"] = (*agent.devices, network)
    return agent.model_copy(update=changes)


def make_buses(
    section: NetworkSection, rows: list[BusRow], branches: Sequence[Branch]
) -> dict[str, Bus]:
    """With no table of buses, they are the ends of the lines."""
    ends = dict.fromkeys(bus for branch in branches for bus in (branch.start, branch.end))
    rows = rows or [BusRow(name=name) for name in ends]
    require_unique("buses", (row.name for row in rows))
    buses = {}
    for row in rows:
        with located(f"bus '{row.name}'"):
            buses[row.name] = _bus(section, row)
    return buses


def make_lines(branches: Sequence[Branch], buses: Mapping[str, Bus], mega: float) -> list[Line]:
    """Those in service. `mega` is the scenario's units of power in a megawatt."""
    lines = []
    for branch in filter(lambda branch: branch.in_service, branches):
        name = branch.name or f"{branch.start}-{branch.end}"
        with located(f"line '{name}'"):
            if branch.start == branch.end:
                raise InputError(f"starts and ends at bus '{branch.start}'")
            kv = [known_bus(bus, buses).kv for bus in (branch.start, branch.end)]
            fields = _electrical(branch, kv[0], kv[1], mega)
        lines.append(Line(name=name, start=branch.start, end=branch.end, **fields))
    require_unique("lines", (line.name for line in lines))
    return lines


def _electrical(branch: Branch, start_kv: float, end_kv: float, mega: float) -> dict[str, Any]:
    """The fields of a `Line`: any branch is one impedance between two shunts."""
    if isinstance(branch, TransformerRow):
        return _transformer(branch, start_kv, end_kv, mega)
    assert isinstance(branch, LineRow)
    if not math.isclose(start_kv, end_kv):
        raise InputError(f"joins {start_kv:g} kV to {end_kv:g} kV, which needs a transformer")
    by_current = math.sqrt(3) * end_kv * (branch.max_current or 0) / 1e3 * mega
    limit = min(filter(None, (branch.limit, by_current)), default=None)
    return {"r": branch.r, "x": branch.x, "b": branch.b, "g": branch.g, "limit": limit}


def _transformer(
    row: TransformerRow, start_kv: float, end_kv: float, mega: float
) -> dict[str, Any]:
    if row.resistance > row.impedance:
        raise InputError(f"resistance ({row.resistance:g}) is above impedance ({row.impedance:g})")
    if row.iron_loss > row.rating:
        raise InputError(f"iron_loss ({row.iron_loss:g}) is above rating ({row.rating:g})")
    from_kv, to_kv = row.from_kv or start_kv, row.to_kv or end_kv
    from_tap, to_tap = 1 + row.from_tap / 100, 1 + row.to_tap / 100
    ratio = (from_kv * from_tap) / (to_kv * to_tap) / (start_kv / end_kv)
    if not 0.5 < ratio < 2:
        raise InputError(
            f"is wound for {from_kv:g} to {to_kv:g} kV, but joins {start_kv:g} to {end_kv:g} kV"
        )
    ohms = (to_kv * to_tap) ** 2 / (row.rating / mega)
    leakage = complex(row.resistance, math.sqrt(row.impedance**2 - row.resistance**2)) / 100
    iron = row.iron_loss / row.rating
    core = complex(iron, -math.sqrt(max((row.no_load_current / 100) ** 2 - iron**2, 0)))
    # The core lies between the two halves of the leakage. This turns that T into an equal Π.
    spread = 1 + leakage * core / 4
    series, shunt = leakage * spread * ohms, core / spread / ohms * 1e6
    return {
        "r": max(series.real, 0),
        "x": series.imag,
        "g": shunt.real,
        "b": shunt.imag,
        "ratio": ratio,
        "limit": (row.limit or row.rating) * end_kv / to_kv,
        "start_share": from_tap / to_tap,
        "is_transformer": True,
    }


def known_bus(name: str, buses: Mapping[str, Bus]) -> Bus:
    if name not in buses:
        raise InputError(f"unknown bus '{name}'; {suggestion(name, buses)}")
    return buses[name]


def _bus(section: NetworkSection, row: BusRow) -> Bus:
    if (kv := row.kv or section.kv) is None:
        raise InputError("has no nominal voltage: give kv, here or for the whole network")
    low, high = row.min_voltage or section.min_voltage, row.max_voltage or section.max_voltage
    if low > high:
        raise InputError(f"min_voltage ({low:g}) is above max_voltage ({high:g})")
    return Bus(**dict(row) | {"kv": kv, "min_voltage": low, "max_voltage": high})
