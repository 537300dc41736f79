"""The result tables: those filled from bids and bills, and those from the agents' own plans."""

from collections import defaultdict
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from itertools import groupby
from operator import attrgetter, itemgetter
from typing import Any

import numpy as np
import pandas as pd
import pyarrow as pa

from gridbazaar.agents.history import History
from gridbazaar.common.arrays import Array, Indices
from gridbazaar.devices.base import Device, Plan
from gridbazaar.market.outcome import DayOutcome, Round
from gridbazaar.market.setting import AgentSpec, Setting
from gridbazaar.results.data import STANDARD_TABLES
from gridbazaar.time.timeline import Timeline


class SlotTables:
    """Builds tables that start with the columns `slot` and `time`."""

    def __init__(self, timeline: Timeline) -> None:
        # A fixed span: a step of one day would follow the wall clock across a clock change.
        step = pd.offsets.Milli(round(timeline.step.total_seconds() * 1000))
        self._times = pd.date_range(timeline.first, periods=timeline.count, freq=step).as_unit("us")

    def frame(self, slots: Indices, columns: Mapping[str, Any]) -> pd.DataFrame:
        return pd.DataFrame({"slot": slots, "time": self._times[slots], **columns}, copy=False)

    def long(
        self, labels: Sequence[str], value: str, runs: Sequence[tuple[int, Sequence[str], Array]]
    ) -> pd.DataFrame:
        """One row for each slot of each run: its first slot, its labels and its values."""
        days = [list(alike) for _, alike in groupby(runs, key=itemgetter(0))]
        count = sum(len(values) for _, _, values in runs)
        slots, numbers, done = np.empty(count, np.intp), np.empty(count), 0
        texts: list[list[Any]] = [[] for _ in labels]
        shape: object = None
        for day in days:
            names, lengths = [run[1] for run in day], [len(run[2]) for run in day]
            # Days that have the same rows share their labels, so a year's take no more memory.
            if shape != (shape := (names, lengths)):
                run_of_row = np.repeat(np.arange(len(day)), lengths)
                offsets = np.arange(len(run_of_row)) - np.cumsum([0, *lengths])[run_of_row]
                pieces = [
                    pa.array(c, pa.large_string()).take(run_of_row)
                    for c in zip(*names, strict=True)
                ]
            rows = slice(done, done := done + len(offsets))
            slots[rows] = day[0][0] + offsets
            # Adding zero turns −0.0 into 0.0.
            numbers[rows] = np.concatenate([run[2] for run in day]) + 0.0
            for column, piece in zip(texts, pieces, strict=True):
                column.append(piece)
        columns = {
            label: pa.chunked_array(column, pa.large_string()).to_pandas()
            for label, column in zip(labels, texts, strict=True)
        }
        return self.frame(slots, {**columns, value: numbers})


def prices(tables: SlotTables, days: Sequence[DayOutcome]) -> pd.DataFrame:
    """Energy at the operator's connection, then a column for each product with one price."""
    main = [(day.first_slot, (), next(iter(day.price.values()))) for day in days]
    frame = tables.long((), "price", main)
    others = [name for day in days for name in list(day.price)[1:] if "@" not in name]
    for name in dict.fromkeys(others):
        frame[f"{name}_price"] = np.concatenate(
            [day.price.get(name, run[2] * np.nan) for day, run in zip(days, main, strict=True)]
        )
    return frame


def bus_prices(tables: SlotTables, days: Sequence[DayOutcome]) -> pd.DataFrame:
    runs = [
        (day.first_slot, market.split("@", 1)[::-1], price)
        for day in days
        for market, price in day.price.items()
        if "@" in market
    ]
    return tables.long(("bus", "product"), "price", runs)


def bills(days: Sequence[DayOutcome], types: Mapping[str, str]) -> pd.DataFrame:
    """A row per agent: what it paid, then the items that add up to that."""
    if not days:
        kinds = {"agent": str, "paid": float, "type": str}
        return pd.DataFrame({name: pd.Series(dtype=kind) for name, kind in kinds.items()})
    daily = pd.concat(pd.DataFrame(day.accounts.items, index=list(day.agents)) for day in days)
    items = daily.groupby(level=0).sum().reindex(list(types), fill_value=0.0) + 0.0
    head = {
        "agent": list(types),
        "paid": items.sum(axis=1).to_numpy(),
        "type": list(types.values()),
    }
    return pd.concat([pd.DataFrame(head), items.reset_index(drop=True)], axis=1)


def ledger(days: Sequence[DayOutcome]) -> pd.DataFrame:
    """A row for each day, store and agent that had dealings with it."""
    frames = [
        pd.DataFrame({"day": day.day, "store": store, "agent": day.agents, **columns})[
            np.any(list(columns.values()), axis=0)
        ]
        for day in days
        for store, columns in day.accounts.ledger.items()
    ]
    return pd.concat(frames, ignore_index=True) if frames else pd.DataFrame()


def rounds(log: Sequence[Round]) -> pd.DataFrame:
    kinds = {"round": int, "imbalance": float, "movement": float, "phase": str, "day": int}
    return pd.DataFrame(map(attrgetter(*kinds), log), columns=list(kinds)).astype(kinds)


@dataclass(frozen=True, slots=True)
class DeviceDay:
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
    former: Mapping[str, Mapping[int, AgentSpec]] | None = None,
) -> Iterator[DeviceDay]:
    for day in days:
        power = dict(zip(day.agents, day.power, strict=True))
        for name in filter(power.__contains__, names):
            plans = None if name in day.missing else histories.get(name, {}).get(day.day)
            if plans:
                spec = (former or {}).get(name, {}).get(day.day, specs[name])
                for device, plan in zip(spec.devices, plans, strict=True):
                    yield DeviceDay(day, name, device, plan)
            elif plans is None or specs[name].kind != "operator":
                yield DeviceDay(day, name, None, Plan(power[name], np.zeros_like(power[name])))


def schedules(tables: SlotTables, found: Sequence[DeviceDay]) -> pd.DataFrame:
    runs = [(entry.day.first_slot, entry.labels, entry.plan.power) for entry in found]
    return tables.long(("agent", "device"), "power", runs)


def states(tables: SlotTables, found: Sequence[DeviceDay]) -> pd.DataFrame:
    """Stored energy, reserve held and the like. States that start with _ are private."""
    runs = [
        (entry.day.first_slot, (*entry.labels, name), values)
        for entry in found
        for name, values in {**entry.plan.states, **entry.plan.extras}.items()
        if not name.startswith("_") and "@" not in name
    ]
    return tables.long(("agent", "device", "state"), "value", runs)


def devices(found: Sequence[DeviceDay], hours: float) -> pd.DataFrame:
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
    tables: SlotTables, setting: Setting, found: Sequence[DeviceDay]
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


def power_by_agent(days: Sequence[DayOutcome], names: Sequence[str]) -> Array:
    """A row for each name, which is zero on a day that the agent missed."""
    net, end = np.empty((len(names), sum(day.power.shape[1] for day in days))), 0
    for day in days:
        place = {name: row for row, name in enumerate(day.agents)}
        padded = np.vstack([day.power, np.zeros(day.power.shape[1])])
        start, end = end, end + day.power.shape[1]
        net[:, start:end] = padded[[place.get(name, -1) for name in names]]
    return net


def net_power(days: Sequence[DayOutcome], names: set[str]) -> Array:
    """The total that the named agents took in each slot."""
    return np.concatenate(
        [day.power[[name in names for name in day.agents]].sum(axis=0) for day in days]
    )


def supply_figures(supplied: Array, hours: float) -> dict[str, float | None]:
    """The peak, the peak-to-average ratio and the imported energy, on which the ratio depends."""
    drawn = np.maximum(supplied, 0)
    peak = float(drawn.max())
    is_real = peak > 1e-5 * np.abs(supplied).max()
    ratio = peak / float(drawn.mean()) if is_real else None
    return {"peak": peak, "peak_to_average": ratio, "imported": hours * float(drawn.sum())}
