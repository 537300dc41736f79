"""Charts of what the homes' own stores are for: charged cars, warm rooms and hot water."""

import pandas as pd

from gridbazaar.devices.base import Device
from gridbazaar.devices.heating import HeatPump, WaterHeater
from gridbazaar.devices.vehicle import Vehicle
from gridbazaar.results.data import ResultData
from gridbazaar.results.report import figures
from gridbazaar.results.report.figures import Figure, TimeAxis, axis, units_of

_MOST_UNMET = 20


def cars(result: ResultData) -> Figure | None:
    label = f"Energy ({units_of(result).energy})"
    return _spread(result, Vehicle, "energy", "Energy in each car", label)


def indoor_temperature(result: ResultData) -> Figure | None:
    return _spread(result, HeatPump, "temperature", "Temperature indoors", "Temperature (°C)")


def hot_water(result: ResultData) -> Figure | None:
    return _spread(
        result, WaterHeater, "temperature", "Temperature in each tank", "Temperature (°C)"
    )


def unmet(result: ResultData) -> pd.DataFrame | None:
    """The devices that lacked the most."""
    if (rows := result.tables.get("unmet")) is None:
        return None
    lacking = f"Energy lacking ({units_of(result).energy})"
    columns = {lacking: ("energy", "sum"), "Slots": ("slot", "size"), "First slot": ("slot", "min")}
    totals = rows.groupby(["agent", "device"]).agg(**columns).nlargest(_MOST_UNMET, lacking)
    return totals.rename_axis(["Agent", "Device"]).reset_index()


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
