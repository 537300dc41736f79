"""Charts of power, stored energy and heat, with the devices gathered into a few groups."""

from collections.abc import Mapping
from itertools import cycle
from typing import TypeAlias

import numpy as np
import pandas as pd

from gridbazaar.common.arrays import Array, Indices, largest
from gridbazaar.devices.base import Device
from gridbazaar.devices.heating import HeatPump, WaterHeater
from gridbazaar.devices.vehicle import Vehicle
from gridbazaar.results.binding import IMPORT
from gridbazaar.results.data import HOME_TYPES, ResultData
from gridbazaar.results.report import figures
from gridbazaar.results.report.figures import MANY_DAYS, Figure, TimeAxis, axis, points, units_of
from gridbazaar.results.report.limits import binding, marks
from gridbazaar.scenario.catalogue import DEVICES

WORLDS = {
    "baseline_passive": ("No market, PV or batteries", figures.MIST),
    "baseline_alone": ("No market", figures.ORANGE),
    "baseline_optimised": ("No market, each home optimising", figures.GREEN),
}
"""The columns of the baselines, with their labels and colours."""
WITH_MARKET = ("With the market", figures.BLUE)
Flows: TypeAlias = dict[str, tuple[Array, Array]]
"""What each group of devices supplies, and what it uses as a negative, in each slot."""


def supply(result: ResultData, flows: Flows | None = None) -> Figure | None:
    clock, flows = TimeAxis(result), flows or flows_by_group(result)
    traces = []
    for name, colour in coloured(flows).items():
        sides = [(side, values) for side, values in enumerate(flows[name]) if values.any()]
        for place, (side, values) in enumerate(sides):
            stacking = {"stackgroup": str(side), "fillcolor": colour}
            legend = {"legendgroup": name, "showlegend": place == 0}
            label = f"{name}, taking" if place else name
            traces.append(clock.steps(label, values, colour, width=0) | stacking | legend)
    title = "Supply above zero, and use below"
    stack = clock.figure(title, axis(f"Power ({units_of(result).power})"), traces)
    stack["layout"] |= {"height": 420, "legend": {"traceorder": "normal"}}
    return stack if traces else None


def daily_supply(result: ResultData, flows: Flows | None = None) -> Figure | None:
    if (clock := TimeAxis(result)).days < MANY_DAYS:
        return None
    flows, (days, dates) = flows or flows_by_group(result), clock.dates()
    traces = [
        figures.bars(name, dates, clock.hours * np.bincount(days, flows[name][0]), colour)
        for name, colour in coloured(flows).items()
        if flows[name][0].any()
    ]
    return figures.figure(
        "Energy supplied each day",
        traces,
        barmode="relative",
        hovermode="x",
        xaxis={"title": {"text": "Day"}},
        yaxis=axis(f"Energy ({units_of(result).energy})"),
    )


def load(result: ResultData) -> Figure | None:
    if not (series := _imports(result)):
        return None
    clock = TimeAxis(result)
    traces = [clock.steps(name, values, colour) for name, colour, values in series]
    # The limit of one tie among several says nothing of their sum.
    rows = binding(result, IMPORT).merge(result.tables["load"], on="slot")
    traces += marks(clock, rows[(rows["value"] - rows["supplied"]).abs() <= 1e-3 * rows["bound"]])
    power = axis(f"Power ({units_of(result).power})", rangemode="tozero")
    return clock.figure(f"Power drawn from {supplier(result)}", power, traces)


def load_duration(result: ResultData) -> Figure | None:
    clock = TimeAxis(result)
    if clock.days < MANY_DAYS or not (series := _imports(result)):
        return None
    line = {"type": "scatter", "mode": "lines", "x0": 0, "dx": clock.hours}
    traces = [
        {**line, "name": name, "y": points(np.sort(values)[::-1]), "line": {"color": colour}}
        for name, colour, values in series
    ]
    return figures.figure(
        f"Power drawn from {supplier(result)}, from the highest slot to the lowest",
        traces,
        xaxis=axis("Time at or above that power (h)"),
        yaxis=axis(f"Power ({units_of(result).power})", rangemode="tozero"),
        hovermode="x unified",
    )


def storage(result: ResultData) -> Figure | None:
    if (states := result.tables.get("states")) is None:
        return None
    rows = states[states["state"] == "energy"]
    if (devices := result.tables.get("devices")) is not None:
        # A car's energy is there for driving, and has a chart of its own.
        stores = devices.loc[~devices["kind"].isin(_kinds_of("load")), ["agent", "device"]]
        rows = rows.merge(stores) if len(stores) < len(devices) else rows
    if rows.empty:
        return None
    clock = TimeAxis(result)
    groups, names = device_groups(result, rows)
    stored = dict(zip(names, clock.by_group(rows, groups, len(names), "value"), strict=True))
    traces = [clock.levels(name, stored[name], colour) for name, colour in coloured(stored).items()]
    energy = axis(f"Energy ({units_of(result).energy})", rangemode="tozero")
    return clock.figure("Energy in store", energy, traces)


def cars(result: ResultData) -> Figure | None:
    label = f"Energy ({units_of(result).energy})"
    return _spread(result, Vehicle, "energy", "Energy in each car", label)


def indoor_temperature(result: ResultData) -> Figure | None:
    return _spread(result, HeatPump, "temperature", "Temperature indoors", "Temperature (°C)")


def hot_water(result: ResultData) -> Figure | None:
    return _spread(
        result, WaterHeater, "temperature", "Temperature in each tank", "Temperature (°C)"
    )


def _spread(
    result: ResultData, device: type[Device], state: str, title: str, label: str
) -> Figure | None:
    """The mean over all such devices, between the lowest and the highest."""
    states, devices = result.tables.get("states"), result.tables.get("devices")
    if states is None or devices is None:
        return None
    owned = devices.loc[devices["kind"] == device.kind, ["agent", "device"]]
    if owned.empty or (rows := states[states["state"] == state].merge(owned)).empty:
        return None
    clock = TimeAxis(result)
    by_slot = rows.groupby("slot")["value"].agg(["min", "mean", "max"]).reindex(range(clock.slots))
    if len(owned) == 1:
        traces = [clock.levels(device.chart_label, by_slot["mean"], figures.BLUE)]
    else:
        traces = [
            clock.levels("Highest", by_slot["max"], figures.MIST),
            clock.levels("Lowest", by_slot["min"], figures.MIST) | {"fill": "tonexty"},
            clock.levels(f"Mean of {len(owned):,}", by_slot["mean"], figures.BLUE),
        ]
    return clock.figure(title, axis(label), traces)


def supplier(result: ResultData) -> str:
    """Whose power the `supplied` column holds."""
    return "the utility" if (result.bills["type"] == "utility").any() else "the generators"


def _imports(result: ResultData) -> list[tuple[str, str, Array]]:
    """With no market, where that is known, and with it. Exports count as nothing drawn."""
    table = result.tables["load"]
    series = [
        (name, colour, np.maximum(table[column].to_numpy(), 0))
        for column, (name, colour) in {**WORLDS, "supplied": WITH_MARKET}.items()
        if column in table
    ]
    return series if any(values.any() for _, _, values in series) else []


_MOST_NAMED = 8
_SHARED_STORES = "Shared storage"
_LABELS = {kind: device.chart_label for kind, device in DEVICES.items() if device.chart_label}
_LABELS |= {"household": "Households, net", "storage": _SHARED_STORES}
# In the order in which they are stacked, outwards from zero.
_COLOURS = {
    "Fixed load": "#6b7a90",
    "Households, net": "#6b7a90",
    "Flexible load": "#a3b0c2",
    "Appliances": figures.PINK,
    "Cars": "#4aa5ad",
    "Heat pumps": figures.RED,
    "Hot water": figures.ORANGE,
    "Solar": figures.YELLOW,
    "Wind": figures.SKY,
    "Generators": figures.BROWN,
    "Home batteries": figures.GREEN,
    _SHARED_STORES: figures.PURPLE,
    "Grid": figures.BLUE,
    "Utility": figures.BLUE,
}
_SPARE_COLOURS = (
    figures.ORANGE,
    figures.BROWN,
    figures.RED,
    "#c9a97a",
    "#4aa5ad",
    "#a8b545",
    "#7d3c5c",
)


def flows_by_group(result: ResultData) -> Flows:
    rows = result.schedules
    groups, names = device_groups(result, rows)
    groups *= 2
    groups += rows["power"].to_numpy() > 0
    sums = -TimeAxis(result).by_group(rows, groups, 2 * len(names), "power")
    sums[np.abs(sums) < 1e-5 * largest(sums)] = 0
    return {name: (sums[2 * place], sums[2 * place + 1]) for place, name in enumerate(names)}


def device_groups(result: ResultData, rows: pd.DataFrame) -> tuple[Indices, list[str]]:
    """The group of each row's device, and the groups' names."""
    # A device's rows follow each other, so only the first of each stretch is looked up.
    agent, device = rows["agent"].array, rows["device"].array
    starts = np.ones(len(rows), np.bool_)
    starts[1:] = (agent[1:] != agent[:-1]) | (device[1:] != device[:-1])
    firsts = np.flatnonzero(starts)
    agent_of, agents = rows["agent"][starts].factorize()
    device_of, devices = rows["device"][starts].factorize()
    pair_of, pairs = pd.factorize(agent_of * len(devices) + device_of)
    found = pd.DataFrame(
        {"agent": agents[pairs // len(devices)], "device": devices[pairs % len(devices)]}
    )
    group_of_pair, names = _labels(result, found).factorize()
    groups = group_of_pair[pair_of].astype(np.int32)
    return np.repeat(groups, np.diff(firsts, append=len(rows))), list(names)


def _labels(result: ResultData, devices: pd.DataFrame) -> "pd.Series[str]":
    """By the device's kind, or its owner's where that is all we know. A few generators by name."""
    types = result.bills["type"]
    owners = types.mask(types.isin(HOME_TYPES), "household").array
    places = pd.Index(result.bills["agent"]).get_indexer(pd.Index(devices["agent"]))
    kind = owner = pd.Series(owners.take(places, allow_fill=True), devices.index)
    if "devices" in result.tables:
        if "kind" not in devices:
            known = result.tables["devices"][["agent", "device", "kind"]]
            devices = devices.merge(known, "left", on=["agent", "device"])
        kind = devices["kind"].mask(devices["kind"] == "net", owner)
    kind = kind.mask(kind.isin(_kinds_of("storage")) & (owner != "household"), "storage")
    labels = kind.map({k: _LABELS.get(k, k.replace("_", " ").capitalize()) for k in kind.unique()})
    named = kind.isin(_kinds_of("dispatchable"))
    if not 0 < named.sum() <= _MOST_NAMED:
        return labels
    alone = ~devices["agent"].where(named).duplicated(keep=False)
    return labels.mask(named, devices["agent"].where(alone, devices["device"]))


def _kinds_of(role: str) -> list[str]:
    return [kind for kind, device in DEVICES.items() if device.role == role]


def coloured(groups: Mapping[str, object]) -> dict[str, str]:
    spare = cycle(_SPARE_COLOURS)
    known = {name: colour for name, colour in _COLOURS.items() if name in groups}
    return known | {name: next(spare) for name in groups if name not in known}


def totals_by_group(result: ResultData, flows: Flows) -> pd.DataFrame:
    """The energy `supplied` and `used`, and the `cost` where it is known."""
    hours = result.summary["step_hours"]
    rows = {name: hours * np.abs(flows[name]).sum(axis=1) for name in coloured(flows)}
    totals = pd.DataFrame.from_dict(rows, orient="index", columns=["supplied", "used"])
    if (devices := result.tables.get("devices")) is not None:
        totals["cost"] = devices["cost"].groupby(_labels(result, devices)).sum()
    return totals[(totals != 0).any(axis=1)]
