"""Devices gathered into the few groups that a chart can show."""

from collections.abc import Mapping
from itertools import cycle

import numpy as np
import pandas as pd

from gridbazaar.arrays import Array, Indices, largest
from gridbazaar.results import look
from gridbazaar.results.charts.drawing import Clock
from gridbazaar.results.result import HOME_TYPES, Result

_MOST_NAMED = 8
_SHARED_STORES = "Shared storage"
_LABELS = {
    "fixed_load": "Fixed load",
    "flexible_load": "Flexible load",
    "elastic_load": "Flexible load",
    "interruptible": "Appliances",
    "uninterruptible": "Appliances",
    "pv": "Solar",
    "wind": "Wind",
    "scheduled_wind": "Wind",
    "generator": "Generators",
    "battery": "Home batteries",
    "network": "Network losses",
    "household": "Households, net",
    "storage": _SHARED_STORES,
}
# In the order in which they are stacked, outwards from zero.
_COLOURS = {
    "Fixed load": "#6b7a90",
    "Households, net": "#6b7a90",
    "Flexible load": "#a3b0c2",
    "Appliances": look.PINK,
    "Solar": look.YELLOW,
    "Wind": look.SKY,
    "Generators": look.BROWN,
    "Home batteries": look.GREEN,
    _SHARED_STORES: look.PURPLE,
    "Grid": look.BLUE,
    "Utility": look.BLUE,
}
_SPARE_COLOURS = (look.ORANGE, look.BROWN, look.RED, "#c9a97a", "#4aa5ad", "#a8b545", "#7d3c5c")


def flows_by_group(result: Result) -> dict[str, tuple[Array, Array]]:
    """What each group of devices supplies, and what it uses as a negative, in each slot."""
    rows = result.schedules
    groups, names = device_groups(result, rows)
    uses = rows["power"].to_numpy() > 0
    sums = -Clock(result).by_group(rows, 2 * groups + uses, 2 * len(names), "power")
    sums[np.abs(sums) < 1e-5 * largest(sums)] = 0
    return {name: (sums[2 * place], sums[2 * place + 1]) for place, name in enumerate(names)}


def device_groups(result: Result, rows: pd.DataFrame) -> tuple[Indices, list[str]]:
    """The group of each row's device, and the groups' names."""
    agent_of_row, agents = rows["agent"].factorize()
    device_of_row, devices = rows["device"].factorize()
    pair_of_row, pairs = pd.factorize(agent_of_row * len(devices) + device_of_row)
    found = pd.DataFrame(
        {"agent": agents[pairs // len(devices)], "device": devices[pairs % len(devices)]}
    )
    group_of_pair, names = _labels(result, found).factorize()
    return group_of_pair[pair_of_row], list(names)


def _labels(result: Result, devices: pd.DataFrame) -> "pd.Series[str]":
    """By the device's kind, or its owner's where that is all we know. A few generators by name."""
    owner = devices["agent"].map(result.bills.set_index("agent")["type"])
    owner = owner.mask(owner.isin(HOME_TYPES), "household")
    kind = owner
    if "devices" in result.tables:
        kind = devices.merge(result.tables["devices"], "left", on=["agent", "device"])["kind"]
        kind = kind.mask(kind == "net", owner)
    kind = kind.mask((kind == "battery") & (owner != "household"), "storage")
    labels = kind.map({k: _LABELS.get(k, k.replace("_", " ").capitalize()) for k in kind.unique()})
    named = kind == "generator"
    if named.sum() > _MOST_NAMED:
        return labels
    alone = ~devices["agent"].where(named).duplicated(keep=False)
    return labels.mask(named, devices["agent"].where(alone, devices["device"]))


def coloured(groups: Mapping[str, object]) -> dict[str, str]:
    spare = cycle(_SPARE_COLOURS)
    known = {name: colour for name, colour in _COLOURS.items() if name in groups}
    return known | {name: next(spare) for name in groups if name not in known}


def totals_by_group(result: Result) -> pd.DataFrame:
    """The energy `supplied` and `used`, and the `cost` where it is known."""
    flows, hours = flows_by_group(result), result.summary["step_hours"]
    rows = {name: hours * np.abs(flows[name]).sum(axis=1) for name in coloured(flows)}
    totals = pd.DataFrame.from_dict(rows, orient="index", columns=["supplied", "used"])
    if (devices := result.tables.get("devices")) is not None:
        totals["cost"] = (
            devices["cost"].groupby(_labels(result, devices[["agent", "device"]])).sum()
        )
    return totals[(totals != 0).any(axis=1)]
