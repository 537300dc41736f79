"""The result tables: those filled from bids and bills, and those from the agents' own plans."""

from collections import defaultdict
from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from itertools import chain, groupby
from operator import attrgetter
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import pyarrow as pa

from gridbazaar.agents.history import History, in_fleets
from gridbazaar.common.arrays import Array, Indices
from gridbazaar.devices.base import Device, Plan
from gridbazaar.market.aggregation.branches import AREA
from gridbazaar.market.outcome import DayOutcome, Round
from gridbazaar.market.setting import AgentSpec, Setting
from gridbazaar.results.data import STANDARD_TABLES
from gridbazaar.time.timeline import Timeline


class SlotRuns(NamedTuple):
    """The values of one series over a day, or of one for each member of a fleet."""

    first_slot: int
    labels: Sequence[Sequence[str]]
    """For each column of labels, one for each series."""
    values: Array
    order: Sequence[int] = (0,)
    """A day's series are sorted by this."""


class SlotTables:
    """Builds tables that start with the columns `slot` and `time`."""

    def __init__(self, timeline: Timeline) -> None:
        # A fixed span: a step of one day would follow the wall clock across a clock change.
        step = pd.offsets.Milli(round(timeline.step.total_seconds() * 1000))
        self._times = pd.date_range(timeline.first, periods=timeline.count, freq=step).as_unit("us")

    def frame(self, slots: Indices, columns: Mapping[str, Any]) -> pd.DataFrame:
        return pd.DataFrame({"slot": slots, "time": self._times[slots], **columns}, copy=False)

    def long(self, labels: Sequence[str], value: str, runs: Sequence[SlotRuns]) -> pd.DataFrame:
        """One row for each slot of each series."""
        count = sum(run.values.size for run in runs)
        slots, numbers, done = np.empty(count, np.intp), np.empty(count), 0
        texts: list[list[Any]] = [[] for _ in labels]
        shape: object = None
        for first, alike in groupby(runs, key=attrgetter("first_slot")):
            day = list(alike)
            length = len(day[0].values)
            # Days that have the same rows share their labels, so a year's take no more memory.
            if shape != (shape := (length, [(run.labels, run.order) for run in day])):
                order = np.argsort([*chain.from_iterable(run.order for run in day)], kind="stable")
                places = np.split(
                    np.argsort(order), np.cumsum([len(run.order) for run in day])[:-1]
                )
                pieces = [
                    pa.array([*chain.from_iterable(column)], pa.large_string()).take(
                        order.repeat(length)
                    )
                    for column in zip(*(run.labels for run in day), strict=True)
                ]
            rows = slice(done, done := done + len(order) * length)
            slots[rows].reshape(-1, length)[:] = first + np.arange(length)
            by_series = numbers[rows].reshape(-1, length)
            for run, own in zip(day, places, strict=True):
                by_series[own] = run.values.T
            for column, piece in zip(texts, pieces, strict=True):
                column.append(piece)
        numbers += 0.0  # This turns −0.0 into 0.0.
        columns = {
            label: pa.chunked_array(column, pa.large_string()).to_pandas()
            for label, column in zip(labels, texts, strict=True)
        }
        return self.frame(slots, {**columns, value: numbers})


def prices(tables: SlotTables, days: Sequence[DayOutcome]) -> pd.DataFrame:
    """Energy at the operator's connection, then a column for each product with one price."""
    main = [SlotRuns(day.first_slot, (), next(iter(day.price.values()))) for day in days]
    frame = tables.long((), "price", main)
    others = [name for day in days for name in list(day.price)[1:] if not _is_local(name)]
    for name in dict.fromkeys(others):
        frame[f"{name}_price"] = np.concatenate(
            [day.price.get(name, run.values * np.nan) for day, run in zip(days, main, strict=True)]
        )
    return frame


def bus_prices(tables: SlotTables, days: Sequence[DayOutcome]) -> pd.DataFrame:
    runs = [
        SlotRuns(day.first_slot, [[part] for part in market.split("@", 1)[::-1]], price)
        for day in days
        for market, price in day.price.items()
        if "@" in market and not market.startswith(AREA)
    ]
    return tables.long(("bus", "product"), "price", runs)


def area_prices(tables: SlotTables, days: Sequence[DayOutcome]) -> pd.DataFrame:
    runs = [
        SlotRuns(day.first_slot, [[market.removeprefix(AREA)]], price)
        for day in days
        for market, price in day.price.items()
        if market.startswith(AREA)
    ]
    return tables.long(("area",), "price", runs)


def _is_local(market: str) -> bool:
    return "@" in market or market.startswith(AREA)


def positions(tables: SlotTables, days: Sequence[DayOutcome]) -> pd.DataFrame:
    """It is empty if every day was cleared once, and everyone was sure to deliver."""
    if all(day.traded is day.day_ahead is None for day in days):
        return pd.DataFrame()

    def table(column: str, rows: Iterable[Array]) -> pd.DataFrame:
        runs = [
            SlotRuns(day.first_slot, [day.agents], own.T, range(len(own)))
            for day, own in zip(days, rows, strict=True)
        ]
        return tables.long(("agent",), column, runs)

    first, last = zip(*(day.positions for day in days), strict=True)
    later = {"traded": last, "delivered": [day.power for day in days]}
    columns = {name: table(name, rows)[name] for name, rows in later.items()}
    return table("day_ahead", first).assign(**columns)


def bills(days: Sequence[DayOutcome], types: Mapping[str, str]) -> pd.DataFrame:
    """A row per agent: what it paid, then the items that add up to that."""
    if not days:
        kinds = {"agent": str, "paid": float, "type": str}
        return pd.DataFrame({name: pd.Series(dtype=kind) for name, kind in kinds.items()})
    items = pd.DataFrame(summed_by_agent(days, list(types)), index=range(len(types)))
    head = {
        "agent": list(types),
        "paid": items.sum(axis=1).to_numpy(),
        "type": list(types.values()),
    }
    return pd.concat([pd.DataFrame(head), items], axis=1)


def summed_by_agent(days: Sequence[DayOutcome], names: Sequence[str]) -> dict[str, Array]:
    """Each item of the bills."""
    totals: dict[str, Array] = defaultdict(lambda: np.zeros(len(names)))
    for day, rows in zip(days, _rows_in(days, names), strict=True):
        for item, amounts in day.accounts.items.items():
            totals[item] += np.append(amounts, 0.0)[rows]
    return dict(totals)


def _rows_in(days: Sequence[DayOutcome], names: Sequence[str]) -> Iterator[Indices]:
    """For each day, the row of each name, or −1 if the agent missed the day."""
    for agents, alike in groupby(days, attrgetter("agents")):
        place = {name: row for row, name in enumerate(agents)}
        rows = np.array([place.get(name, -1) for name in names], np.intp)
        yield from (rows for _ in alike)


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
    """One device on one day, or the like devices of a fleet with their stacked plan.

    An agent whose devices are unknown is a single device, `net`.
    """

    day: DayOutcome
    agents: list[str]
    places: list[int]
    """Those of the agents among all."""
    device: Device | None
    plan: Plan

    @property
    def name(self) -> str:
        return self.device.name if self.device else "net"

    def runs(self, values: Array, *further: str) -> SlotRuns:
        labels = [self.agents, *([label] * len(self.agents) for label in (self.name, *further))]
        return SlotRuns(self.day.first_slot, labels, values, self.places)


def entries(
    days: Sequence[DayOutcome],
    names: Sequence[str],
    specs: Mapping[str, AgentSpec],
    histories: Mapping[str, History],
    former: Mapping[str, Mapping[int, AgentSpec]] | None = None,
) -> Iterator[DeviceDay]:
    """On each day, the agents that are in no fleet come first, in the order of `names`."""
    own, former = [histories.get(name, {}) for name in names], former or {}
    for day in days:
        rows = {name: row for row, name in enumerate(day.agents)}
        present = [at for at, name in enumerate(names) if name in rows]
        booked = [None if names[at] in day.missing else own[at].get(day.day) for at in present]
        for among, plans in in_fleets(booked):
            places = [present[at] for at in among]
            agents = [names[at] for at in places]
            if plans:
                spec = former.get(agents[0], {}).get(day.day, specs[agents[0]])
                for device, plan in zip(spec.devices, plans, strict=True):
                    yield DeviceDay(day, agents, places, device, plan)
            elif plans is None or specs[agents[0]].kind not in ("operator", "aggregator"):
                power = day.power[rows[agents[0]]]
                yield DeviceDay(day, agents, places, None, Plan(power, np.zeros_like(power)))


def schedules(tables: SlotTables, found: Sequence[DeviceDay]) -> pd.DataFrame:
    return tables.long(("agent", "device"), "power", [one.runs(one.plan.power) for one in found])


def states(tables: SlotTables, found: Sequence[DeviceDay]) -> pd.DataFrame:
    """Stored energy, reserve held and the like. States that start with _ are private."""
    runs = [
        entry.runs(values, name)
        for entry in found
        for name, values in {**entry.plan.states, **entry.plan.extras}.items()
        if not name.startswith("_") and "@" not in name
    ]
    return tables.long(("agent", "device", "state"), "value", runs)


def devices(found: Sequence[DeviceDay], hours: float) -> pd.DataFrame:
    """A row per device: its kind, net energy and cost, and the part that is dissatisfaction."""
    counts = [len(entry.agents) for entry in found]
    shared = [
        (
            one.day.day,
            one.name,
            *((one.device.kind, one.device.comfort) if one.device else ("net", False)),
        )
        for one in found
    ]
    frame = pd.DataFrame(shared, columns=["day", "device", "kind", "comfort"])
    frame = frame.take(np.repeat(np.arange(len(found)), counts)).assign(
        agent=[name for entry in found for name in entry.agents],
        place=[place for entry in found for place in entry.places],
        energy=np.hstack([[], *(entry.plan.power.sum(axis=0) for entry in found)]) * hours,
        cost=(cost := np.hstack([[], *(entry.plan.cost.sum(axis=0) for entry in found)]) * hours),
    )
    frame = frame.assign(dissatisfaction=np.where(frame["comfort"], cost, 0.0))
    by_device = frame.sort_values(["day", "place"], kind="stable").groupby(
        ["agent", "device", "kind"], sort=False, as_index=False
    )
    return by_device[["energy", "cost", "dissatisfaction"]].sum()


def own_tables(
    tables: SlotTables, setting: Setting, found: Sequence[DeviceDay]
) -> dict[str, pd.DataFrame]:
    """The tables that devices make for themselves. None can displace a standard one."""
    parts: dict[str, list[pd.DataFrame]] = defaultdict(list)
    # A plug-in's table may be called `positions` in a run that has no such table.
    is_free = all(entry.day.traded is None and entry.day.day_ahead is None for entry in found)
    taken = set(STANDARD_TABLES) - ({"positions"} if is_free else set())
    for entry in found:
        if entry.device is None or type(entry.device).tables is Device.tables:
            continue
        horizon = setting.horizon(entry.day.day)
        for name, rows in entry.device.during(horizon).tables(entry.plan, horizon).items():
            name = f"device_{name}" if name in taken else name
            columns = {"agent": entry.agents[0], **rows}
            if "slot" in columns:
                slots = horizon.first + np.asarray(columns.pop("slot"))
                parts[name].append(tables.frame(slots, columns))
            else:
                parts[name].append(pd.DataFrame({"day": entry.day.day, **columns}))
    return {name: pd.concat(frames, ignore_index=True) for name, frames in parts.items()}


def power_by_agent(days: Sequence[DayOutcome], names: Sequence[str]) -> Array:
    """A row for each name, which is zero on a day that the agent missed."""
    net, end = np.empty((len(names), sum(day.power.shape[1] for day in days))), 0
    for day, rows in zip(days, _rows_in(days, names), strict=True):
        start, end = end, end + day.power.shape[1]
        net[:, start:end] = day.power[rows]
        net[rows < 0, start:end] = 0.0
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
