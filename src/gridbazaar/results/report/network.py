"""Charts of the buses, the lines and the areas."""

from collections.abc import Sequence
from typing import Any

import pandas as pd

from gridbazaar.results.binding import LOADING, VOLTAGES
from gridbazaar.results.data import ResultData
from gridbazaar.results.report import figures
from gridbazaar.results.report.figures import Figure, TimeAxis, axis, units_of
from gridbazaar.results.report.limits import binding, marks

_MOST_NAMED = 8


def bus_prices(result: ResultData) -> Figure | None:
    if (rows := energy_prices(result)) is None:
        return None
    price = axis(f"Price ({units_of(result).price})")
    return _spread(result, "The price at each bus", price, _wide(rows, "bus", "price"))


def area_prices(result: ResultData) -> Figure | None:
    if (rows := result.tables.get("area_prices")) is None:
        return None
    price = axis(f"Price ({units_of(result).price})")
    return _spread(result, "The price in each area", price, _wide(rows, "area", "price"))


def voltages(result: ResultData) -> Figure | None:
    if (rows := live_buses(result)) is None:
        return None
    voltage, wide = axis("Voltage (per unit)"), _wide(rows, "bus", "voltage")
    return _spread(result, "The voltage at each bus", voltage, wide, VOLTAGES)


def lines(result: ResultData) -> Figure | None:
    if (rows := result.tables.get("lines")) is None:
        return None
    if rows["loading"].notna().any():
        share = axis("Loading (% of the limit)", rangemode="tozero")
        wide = _wide(rows, "line", "loading")
        return _spread(result, "How full the lines are", share, wide, [LOADING], 100)
    power = axis(f"Power ({units_of(result).power})")
    return _spread(result, "The flow in each line", power, _wide(rows, "line", "power"))


def energy_prices(result: ResultData) -> pd.DataFrame | None:
    """In the order of the network's own table, so that a bus keeps its colour."""
    if (rows := result.tables.get("bus_prices")) is None:
        return None
    buses = result.tables.get("buses", rows)["bus"].unique()
    place = {bus: number for number, bus in enumerate(buses)}
    energy = rows[rows["product"] == "energy"]
    return energy.sort_values("bus", key=lambda names: names.map(place), kind="stable")


def live_buses(result: ResultData) -> pd.DataFrame | None:
    """A bus that is cut off has no voltage to show."""
    rows = result.tables.get("buses")
    return None if rows is None else rows[rows["state"] != "dead"]


def _wide(rows: pd.DataFrame, label: str, value: str) -> pd.DataFrame:
    return rows.pivot_table(value, "slot", label, sort=False).sort_index()


def _spread(
    result: ResultData,
    title: str,
    y_axis: dict[str, Any],
    wide: pd.DataFrame,
    limits: Sequence[str] = (),
    scale: float = 1,
) -> Figure:
    """Every series. For many, a band, and those at their `limits` or else the extremes."""
    clock, kind, rows = TimeAxis(result), wide.columns.name, binding(result)
    wide, rows = scale * wide.reindex(range(clock.slots)), rows[rows["limit"].isin(limits)]
    traces = []
    if wide.shape[1] > _MOST_NAMED:
        band = {"legendgroup": "band", "fillcolor": "rgba(98, 178, 220, 0.25)"}
        label = f"Up to the highest of {wide.shape[1]:,}"
        lowest = clock.steps("Lowest", wide.min(axis=1), figures.SKY, width=0)
        highest = clock.steps(label, wide.max(axis=1), figures.SKY, width=0)
        traces = [lowest | band | {"showlegend": False}, highest | band | {"fill": "tonexty"}]
        bound = [part.removeprefix(f"{kind} ") for part in rows["part"].value_counts().index]
        wide = wide[(bound or [*dict.fromkeys([wide.max().idxmax(), wide.min().idxmin()])])]
    wide = wide.rename(columns=lambda name: f"{kind} {name}" if name[0].isdigit() else name)
    named = zip(wide.items(), figures.PALETTE[:_MOST_NAMED], strict=False)
    traces += [clock.steps(str(name), values, colour) for (name, values), colour in named]
    return clock.figure(title, y_axis, [*traces, *marks(clock, rows, scale)])
