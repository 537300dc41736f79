"""Finding the limits that bind. Each is a value and a bound in every slot, and one rule judges."""

from collections import defaultdict
from collections.abc import Iterable, Iterator, Mapping, Sequence
from typing import NamedTuple

import numpy as np
import pandas as pd

from gridbazaar.common.arrays import Array, Indices, largest
from gridbazaar.devices.base import Device
from gridbazaar.devices.portfolio import own_offer
from gridbazaar.market.outcome import DayOutcome
from gridbazaar.market.setting import AgentSpec, Setting
from gridbazaar.protocols.offers import Unit
from gridbazaar.results.areas import connections
from gridbazaar.results.tables import DeviceDay, power_by_agent
from gridbazaar.time.horizon import Horizon

BINDING = "binding_limits"
"""The name of the table, and of its key in the summary."""
IMPORT, LOADING, RESERVE = "most import", "most loading", "spinning reserve"
VOLTAGES = LOW, HIGH = "least voltage", "most voltage"
_COLUMNS = ["slot", "time", "part", "limit", "value", "bound"]
# As shares of the bound. A voltage has only a few per cent of room, so it must come nearer.
_NEAR, _NEAR_VOLTAGE = 1e-3, 1e-4


class Bounded(NamedTuple):
    part: str
    limit: str
    """A bound from below starts with `least`."""
    slots: Indices
    value: Array
    """It is NaN where the limit does not apply."""
    bound: Array


def binding_limits(
    prices: pd.DataFrame, tables: Mapping[str, pd.DataFrame], known: Iterable[Bounded] = ()
) -> pd.DataFrame:
    """A row for each limit and slot: of those `known`, and of those that the tables show alone."""
    frames = []
    for part, limit, slots, value, bound in (*known, *_of_lines(tables)):
        room = value - bound if limit.startswith("least") else bound - value
        near = (_NEAR_VOLTAGE if limit in VOLTAGES else _NEAR) * np.abs(bound)
        at = np.isfinite(room) & (room <= near + 1e-6 * largest(value[np.isfinite(value)]))
        # A bound that is always zero, such as that of a tie with no exports, is not news.
        if at.any() and (bound > 0).any():
            rows = {"slot": slots[at], "value": value[at] + 0.0, "bound": bound[at] + 0.0}
            frames.append(pd.DataFrame(rows).assign(part=part, limit=limit))
    if "reserve_price" in prices:
        # The units always hold just what is required, so only its price shows that it is scarce.
        scarce = prices["reserve_price"] > _NEAR * prices["price"].abs().mean() + 1e-6
        frames.append(prices.loc[scarce, ["slot"]].assign(part="market", limit=RESERVE))
    if not frames:
        return pd.DataFrame(columns=_COLUMNS)
    return pd.concat(frames).merge(prices[["slot", "time"]]).reindex(columns=_COLUMNS)


def of_devices(
    setting: Setting, found: Sequence[DeviceDay], tables: Mapping[str, pd.DataFrame]
) -> Iterator[Bounded]:
    """The limits of ties, units and buses, which no other table holds."""
    days: dict[tuple[str, str], list[tuple[Indices, Array, Array]]] = defaultdict(list)
    last: dict[str, float] = {}
    network = None
    for entry in found:
        if (device := entry.device) is None:
            continue
        network = network or device.operated_network()
        if device.role not in ("tie", "dispatchable"):
            continue
        horizon, part = setting.horizon(entry.day.day), f"{entry.agents[0]}/{entry.name}"
        output = -entry.plan.power
        slots = entry.day.first_slot + np.arange(len(output))
        bounds = _bounds(device.during(horizon), horizon, output, last.get(part))
        for limit, value, bound in bounds:
            days[part, limit].append((slots, value, (horizon.zeros() + bound)[: len(slots)]))
        last[part] = output[-1]
    for (part, limit), pieces in days.items():
        yield Bounded(part, limit, *map(np.concatenate, zip(*pieces, strict=True)))
    if network is None:
        return
    buses, rows = {bus.name: bus for bus in network.buses}, tables["buses"]
    # The wider grid sets the slack's voltage, whatever the market does.
    is_held = (rows["bus"] == network.slack) & (rows["state"] == "grid")
    for name, slots, voltage in _series(
        rows[~is_held & (rows["state"] != "dead")], "bus", "voltage"
    ):
        for limit, bound in ((LOW, buses[name].min_voltage), (HIGH, buses[name].max_voltage)):
            yield Bounded(f"bus {name}", limit, slots, voltage, np.full(len(slots), bound))


def of_areas(
    setting: Setting, agents: Sequence[AgentSpec], days: Sequence[DayOutcome]
) -> Iterator[Bounded]:
    if not (inside := [agent for agent in agents if agent.under]):
        return
    power = power_by_agent(days, [agent.name for agent in inside])
    slots = np.arange(power.shape[1])
    for name, imports, limits in connections(agents, inside, power, setting.time.whole()):
        yield Bounded(f"area {name}", IMPORT, slots, imports, limits.upper[slots])
        yield Bounded(f"area {name}", "most export", slots, -imports, -limits.lower[slots])


def _bounds(
    device: Device, horizon: Horizon, output: Array, before: float | None
) -> Iterator[tuple[str, Array, Array | float]]:
    if limits := device.limits(horizon):
        yield IMPORT if device.role == "tie" else "most output", output, -limits.lower
        yield "most export", -output, limits.upper
    offer = (own_offer(device, horizon) or ()) if device.role == "dispatchable" else ()
    if len(offer) == 1 and isinstance(unit := offer[0], Unit):
        yield "least output", np.where(output > unit.min / 2, output, np.nan), unit.min
        before = unit.initial if before is None else before
        rise = np.diff(output, prepend=np.nan if before is None else before)
        yield "most rise", rise, unit.ramp_up or 0.0
        yield "most fall", -rise, unit.ramp_down or 0.0


def _of_lines(tables: Mapping[str, pd.DataFrame]) -> Iterator[Bounded]:
    # A plug-in's table may have the same name.
    if {"slot", "line", "loading"} <= set(rows := tables.get("lines", pd.DataFrame())):
        for name, slots, loading in _series(rows, "line", "loading"):
            yield Bounded(f"line {name}", LOADING, slots, loading, np.ones(len(slots)))


def _series(rows: pd.DataFrame, label: str, column: str) -> Iterator[tuple[str, Indices, Array]]:
    slots, values = rows["slot"].to_numpy(), rows[column].to_numpy(float)
    for name, own in rows.groupby(label, sort=False).indices.items():
        yield str(name), slots[own], values[own]


def slot_counts(rows: pd.DataFrame) -> "pd.Series[int]":
    """By the label of each limit, with those that bind longest first."""
    return labels(rows).value_counts(sort=False).sort_values(ascending=False, kind="stable")


def labels(rows: pd.DataFrame) -> "pd.Series[str]":
    return rows["part"] + ": " + rows["limit"]
