"""The result tables that need what each agent keeps to itself."""

from collections import defaultdict
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass

import numpy as np
import pandas as pd

from gridbazaar.agents.history import History
from gridbazaar.arrays import Array
from gridbazaar.devices.base import Device, Plan
from gridbazaar.market.outcome import DayOutcome
from gridbazaar.results.result import STANDARD_TABLES
from gridbazaar.results.tables import SlotTables
from gridbazaar.scenario.schema import AgentSpec, Setting


@dataclass(frozen=True, slots=True)
class Entry:
    """One device on one day. An agent whose devices are unknown is a single device, `net`."""

    day: DayOutcome
    agent: str
    device: Device | None
    plan: Plan

    @property
    def labels(self) -> tuple[str, str]:
        return self.agent, self.device.name if self.device else "net"


def entries(
    days: Sequence[DayOutcome],
    names: Sequence[str],
    specs: Mapping[str, AgentSpec],
    histories: Mapping[str, History],
) -> Iterator[Entry]:
    for day in days:
        power = dict(zip(day.agents, day.power, strict=True))
        for name in filter(power.__contains__, names):
            plans = None if name in day.missing else histories.get(name, {}).get(day.day)
            if plans:
                for device, plan in zip(specs[name].devices, plans, strict=True):
                    yield Entry(day, name, device, plan)
            elif plans is None or specs[name].kind != "operator":
                yield Entry(day, name, None, Plan(power[name], np.zeros_like(power[name])))


def schedules(tables: SlotTables, found: Sequence[Entry]) -> pd.DataFrame:
    runs = [(entry.day.first_slot, entry.labels, entry.plan.power) for entry in found]
    return tables.long(("agent", "device"), "power", runs)


def states(tables: SlotTables, found: Sequence[Entry]) -> pd.DataFrame:
    """Stored energy, reserve held and the like. States that start with _ are private."""
    runs = [
        (entry.day.first_slot, (*entry.labels, name), values)
        for entry in found
        for name, values in {**entry.plan.states, **entry.plan.extras}.items()
        if not name.startswith("_") and "@" not in name
    ]
    return tables.long(("agent", "device", "state"), "value", runs)


def devices(found: Sequence[Entry], hours: float) -> pd.DataFrame:
    """A row per device: its kind, net energy and cost, and the part that is dissatisfaction."""
    rows = [
        (
            *entry.labels,
            entry.device.kind if entry.device else "net",
            entry.plan.power.sum() * hours,
            cost := entry.plan.cost.sum() * hours,
            cost if entry.device and entry.device.comfort else 0.0,
        )
        for entry in found
    ]
    labels = ["agent", "device", "kind"]
    frame = pd.DataFrame(rows, columns=[*labels, "energy", "cost", "dissatisfaction"])
    return frame.groupby(labels, sort=False, as_index=False).sum()


def own_tables(
    tables: SlotTables, setting: Setting, found: Sequence[Entry]
) -> dict[str, pd.DataFrame]:
    """The tables that devices make for themselves. None can displace a standard one."""
    parts: dict[str, list[pd.DataFrame]] = defaultdict(list)
    for entry in found:
        if entry.device is None or type(entry.device).tables is Device.tables:
            continue
        horizon = setting.horizon(entry.day.day)
        for name, rows in entry.device.during(horizon).tables(entry.plan, horizon).items():
            name = f"device_{name}" if name in STANDARD_TABLES else name
            columns = {"agent": entry.agent, **rows}
            if "slot" in columns:
                slots = horizon.first + np.asarray(columns.pop("slot"))
                parts[name].append(tables.frame(slots, columns))
            else:
                parts[name].append(pd.DataFrame({"day": entry.day.day, **columns}))
    return {name: pd.concat(frames, ignore_index=True) for name, frames in parts.items()}


def net_power(days: Sequence[DayOutcome], names: set[str]) -> Array:
    """The total that the named agents took in each slot."""
    return np.concatenate(
        [day.power[[name in names for name in day.agents]].sum(axis=0) for day in days]
    )
