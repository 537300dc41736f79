"""The result tables that the operator alone can fill, from bids and bills."""

from collections.abc import Mapping, Sequence
from dataclasses import astuple, fields
from typing import Any

import numpy as np
import pandas as pd

from gridbazaar.arrays import Array, Indices
from gridbazaar.market.outcome import DayOutcome, Round
from gridbazaar.timeline import Timeline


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
        lengths = np.array([len(values) for _, _, values in runs], dtype=np.intp)
        firsts = np.array([first for first, _, _ in runs], dtype=np.intp)
        slots = np.arange(lengths.sum()) + np.repeat(firsts - (lengths.cumsum() - lengths), lengths)
        run_of_row = np.repeat(np.arange(len(runs)), lengths)
        columns: dict[str, Any] = {
            label: pd.Series([names[place] for _, names, _ in runs], dtype=str).array.take(
                run_of_row
            )
            for place, label in enumerate(labels)
        }
        # Adding zero turns −0.0 into 0.0.
        columns[value] = np.concatenate([np.empty(0), *(values for _, _, values in runs)]) + 0.0
        return self.frame(slots, columns)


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
    frame = pd.DataFrame(map(astuple, log), columns=[field.name for field in fields(Round)])
    kinds = {"round": int, "imbalance": float, "movement": float, "phase": str, "day": int}
    return frame[list(kinds)].astype(kinds)
