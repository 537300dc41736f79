"""The needs that devices could not meet, as a table and as a warning."""

from collections.abc import Sequence

import numpy as np
import pandas as pd

from gridbazaar.common.errors import some_names
from gridbazaar.common.fields import Units
from gridbazaar.devices.base import UNMET, UNMET_DEGREES
from gridbazaar.results.tables import DeviceDay, SlotTables


def unmet_table(tables: SlotTables, found: Sequence[DeviceDay]) -> pd.DataFrame:
    """A row for each slot in which a device fell short. It is empty if none did."""
    frames = []
    for entry in found:
        if (energy := entry.plan.states.get(UNMET)) is None:
            continue
        degrees = entry.plan.states.get(UNMET_DEGREES, np.full(len(energy), np.nan))
        slots = np.flatnonzero((energy > 0) | (np.abs(degrees) > 1e-4))
        if len(slots):
            agent, device = entry.labels
            columns = {
                "agent": agent,
                "device": device,
                "energy": energy[slots],
                "degrees": degrees[slots],
            }
            frames.append(tables.frame(entry.day.first_slot + slots, columns))
    return pd.concat(frames, ignore_index=True) if frames else pd.DataFrame()


def unmet_warnings(table: pd.DataFrame | None, units: Units) -> list[str]:
    if table is None or table.empty:
        return []
    totals = table.groupby(["agent", "device"])["energy"].sum().sort_values(ascending=False)
    names = some_names([f"{agent}/{device}" for agent, device in totals.index])
    worst = table["degrees"].abs().max()
    degrees = f", and temperatures were up to {worst:.2g} K out of bounds" if worst > 0 else ""
    return [
        f"the needs of {names} could not be met in full: {totals.sum():.4g} {units.energy} "
        f"was lacking{degrees}; unmet.csv has the slots, from {table['time'].min():%Y-%m-%d %H:%M}"
    ]
