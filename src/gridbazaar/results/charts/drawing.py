"""What the charts are made of: units, a time axis, and traces."""

from collections.abc import Iterable, Mapping, Sequence
from typing import Any, TypeAlias

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from gridbazaar.arrays import Array, Indices, largest
from gridbazaar.results.look import Figure
from gridbazaar.results.result import Result
from gridbazaar.timeline import Units

Trace: TypeAlias = dict[str, Any]

MANY_DAYS = 4
"""From here on a run also gets charts by the day."""


def units_of(result: Result) -> Units:
    return Units.model_construct(**result.summary["units"])


def points(values: ArrayLike) -> list[float]:
    """Rounded to about a millionth of the largest, which hides solver noise and halves the page."""
    array = np.asarray(values, dtype=float)
    digits = 6 - int(np.ceil(np.log10(largest(array[np.isfinite(array)]) or 1)))
    rounded: list[float] = (np.round(array, digits) + 0.0).tolist()
    return rounded


def axis(title: str, **options: Any) -> dict[str, Any]:
    return {"title": {"text": title}, "hoverformat": ",.5~r", **options}


def figure(title: str, data: Iterable[Trace], *, half: bool = False, **layout: Any) -> Figure:
    """A `half` figure shares a row of the page with another."""
    shared = {"meta": {"half": True}} if half else {}
    return {"data": list(data), "layout": {"title": {"text": title}, **shared, **layout}}


def bars(name: str, labels: Sequence[Any], values: ArrayLike, colour: str) -> Trace:
    where = {"x": list(labels), "y": points(values)}
    return {"type": "bar", "name": name, **where, "marker": {"color": colour}}


class Clock:
    """A result's settled slots on a time axis.

    Plotly knows no zones, so times keep the first slot's offset: local times would fold back on
    themselves at a clock change.
    """

    def __init__(self, result: Result) -> None:
        self._summary = result.summary
        self.times = pd.DatetimeIndex(result.prices["time"])
        self.hours: float = result.summary["step_hours"]
        self.slots = len(self.times)
        self.days = self.slots * self.hours / 24

    def steps(self, name: str, values: ArrayLike, colour: str, **line: Any) -> Trace:
        """A value that holds through each slot, the last one included."""
        held = points(values)
        trace = self._trace(name, 0, [*held, *held[-1:]])
        return trace | {"line": {"color": colour, "shape": "hv", "width": self._width, **line}}

    def levels(self, name: str, values: ArrayLike, colour: str) -> Trace:
        """A value at the end of each slot."""
        trace = self._trace(name, 1, points(values))
        return trace | {"line": {"color": colour, "width": self._width}}

    def figure(self, title: str, y_axis: Mapping[str, Any], data: Iterable[Trace]) -> Figure:
        x_axis = self._axis() | {"range": [self._start_of(0), self._start_of(self.slots)]}
        layout = {"xaxis": x_axis, "yaxis": y_axis, "meta": {"timed": True}}
        # Any distance, or the middle of a wide slot would show nothing.
        hover = {"hovermode": "x unified", "hoverdistance": -1}
        return figure(title, data, half=False, showlegend=True, **layout, **hover)

    def by_group(self, table: pd.DataFrame, groups: Indices, count: int, column: str) -> Array:
        """Sum a column into a row for each group and a column for each slot."""
        cells = groups * self.slots + table["slot"].to_numpy()
        sums = np.bincount(cells, table[column].to_numpy(), count * self.slots)
        return np.asarray(sums, dtype=float).reshape(count, self.slots)

    def dates(self) -> tuple[Indices, list[str]]:
        """The calendar day of each slot, and the days' labels."""
        days, dates = pd.factorize(self.times.tz_localize(None).normalize())
        if self._summary["start"]:
            return days, [f"{date:%Y-%m-%d}" for date in dates]
        return days, [f"Day {day + 1}" for day in range(len(dates))]

    @property
    def _width(self) -> float:
        return 2 if self.days < MANY_DAYS else 1.2

    def _start_of(self, slot: int) -> str:
        start = self.times[0].tz_localize(None) + pd.Timedelta(hours=slot * self.hours)
        return start.round("ms").isoformat()

    def _trace(self, name: str, first: int, values: list[float]) -> Trace:
        place = {"x0": self._start_of(first), "dx": self.hours * 3_600_000}
        mode = "lines" if len(values) > 1 else "markers"
        return {"type": "scatter", "mode": mode, "name": name, **place, "y": values}

    def _axis(self) -> dict[str, Any]:
        if not self._summary["start"]:
            clock = "%H:%M" if self.days <= 1 else "day %-j %H:%M"
            return axis("Time", type="date", tickformat=clock, hoverformat=clock)
        zone, wall = self._summary["zone"], self.times.tz_localize(None)
        if (wall - wall[0] != self.times - self.times[0]).any():
            zone = f"UTC{self.times[0].isoformat()[-6:]} throughout"
        title = f"Time ({zone})" if zone else "Time"
        return axis(title, type="date", hoverformat="%a %-d %b, %H:%M")
