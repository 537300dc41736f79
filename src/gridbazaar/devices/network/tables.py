"""The result tables of an AC power flow."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from gridbazaar.devices.base import Rows
from gridbazaar.devices.network.parts import Bus, Line
from gridbazaar.devices.network.power_flow import PowerFlow


def flow_tables(flow: PowerFlow, buses: Sequence[Bus], lines: Sequence[Line]) -> dict[str, Rows]:
    return {"buses": _buses(flow, buses), "lines": _lines(flow, lines), "ac_check": _check(flow)}


def _buses(flow: PowerFlow, buses: Sequence[Bus]) -> Rows:
    layout = flow.layout
    demand = (flow.demand - flow.unscheduled) * layout.base
    return _long(
        bus=[[bus.name] for bus in buses],
        voltage=flow.voltage,
        power=demand.real,
        reactive=demand.imag,
        state=np.select([layout.on_grid, layout.energised], ["grid", "island"], "dead"),
    )


def _lines(flow: PowerFlow, lines: Sequence[Line]) -> Rows:
    layout = flow.layout
    return _long(
        line=[[line.name] for line in lines],
        from_bus=[[line.start] for line in lines],
        to_bus=[[line.end] for line in lines],
        power=flow.entering.real * layout.base,
        reactive=flow.entering.imag * layout.base,
        loading=np.where(np.isfinite(layout.limit)[:, None], flow.loading, np.nan),
        loss=flow.loss * layout.base,
        live=layout.live,
    )


def _check(flow: PowerFlow) -> Rows:
    layout = flow.layout
    voltage = np.where(layout.energised, flow.voltage, np.nan)
    loading = flow.loading[np.isfinite(layout.limit)]
    return {
        "slot": np.arange(layout.slots),
        "losses": flow.loss.sum(axis=0) * layout.base,
        "lowest_voltage": np.fmin.reduce(voltage),
        "highest_voltage": np.fmax.reduce(voltage),
        "highest_loading": np.fmax.reduce(loading, initial=np.nan),
        "mismatch": flow.mismatch * layout.base,
        "passed": flow.passed,
    }


def _long(**columns: Any) -> Rows:
    """From a row per part and a column per slot, to a row for each part in each slot."""
    grids = np.broadcast_arrays(*map(np.asarray, columns.values()))
    parts, slots = grids[0].shape
    flat = {name: grid.T.ravel() for name, grid in zip(columns, grids, strict=True)}
    return {"slot": np.repeat(np.arange(slots), parts), **flat}
