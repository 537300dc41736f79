"""What every chart is made of: the theme, plain-text labels, axes and traces.

A figure here is plotly's JSON as a dict: importing plotly and validating through it would cost
more than all the rest of a report.
"""

import re
from collections.abc import Iterable, Mapping, Sequence
from typing import Any, TypeAlias

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from gridbazaar.common.arrays import Array, Indices, largest
from gridbazaar.common.fields import Units
from gridbazaar.results.data import ResultData

Figure: TypeAlias = dict[str, Any]

BLUE, ORANGE, GREEN, RED, PURPLE = "#2563a8", "#e07b39", "#2f9e77", "#c8453c", "#8464b8"
YELLOW, SKY, PINK, BROWN, GREY = "#ecb72e", "#62b2dc", "#d47fab", "#94705a", "#8b95a3"
PALETTE = (BLUE, ORANGE, GREEN, PURPLE, RED, SKY, YELLOW, PINK, BROWN, GREY)
INK, SLATE, MIST = "#1c2633", "#566273", "#c3cad4"
HEAT = [[0, "#f3f7fb"], [0.35, "#9cc7e4"], [0.7, BLUE], [1, "#14284b"]]
CONFIG = {
    "responsive": True,
    "displaylogo": False,
    # Plotly's default toolbar offers to upload the data.
    "showSendToCloud": False,
    "modeBarButtonsToRemove": ["select2d", "lasso2d", "autoScale2d", "zoomIn2d", "zoomOut2d"],
    "toImageButtonOptions": {"format": "svg"},
}

_AXIS = {
    "automargin": True,
    "gridcolor": "#e9edf2",
    "linecolor": MIST,
    "zerolinecolor": MIST,
    "title": {"standoff": 10, "font": {"size": 12}},
    "separatethousands": True,
    "exponentformat": "none",
}
TEMPLATE = {
    "layout": {
        "font": {"family": "system-ui, 'Segoe UI', Helvetica, Arial, sans-serif", "color": SLATE},
        "colorway": PALETTE,
        "colorscale": {"sequential": HEAT},
        "paper_bgcolor": "white",
        "plot_bgcolor": "white",
        "margin": {"l": 60, "r": 12, "t": 28, "b": 44},
        "title": {"x": 0, "xref": "paper", "font": {"color": INK}},
        "legend": {"orientation": "h", "x": 0, "y": 1.02, "yanchor": "bottom"},
        "hoverlabel": {"namelength": -1},
        "modebar": {"orientation": "v"},
        # A name such as 007 is a category, not the number 7.
        "autotypenumbers": "strict",
        "xaxis": {**_AXIS, "showgrid": False, "showline": True, "ticks": "outside"}
        | {"tickcolor": MIST, "autotickangles": [0, -40, -90]},
        "yaxis": {**_AXIS, "ticklabelstandoff": 5},
    }
}

_ROWS_AT_ONCE = 500_000
_MARKUP = re.compile(r"[&<>$]|%(?={)")
_TAG_IN_TEMPLATE = re.compile(r"<(?!br>|/?extra>)")


def as_text(figure: Figure) -> Figure:
    """The figure with nothing in its labels that plotly would take for markup."""
    return {part: _escaped(figure[part], "") for part in ("data", "layout")}


def for_notebook(figure: Figure) -> Any:
    import plotly.graph_objects as go

    safe = as_text(figure)
    layout = {"template": TEMPLATE, "margin": {"t": 90}, **safe["layout"]}
    return go.Figure(safe["data"], layout)


def _escaped(value: Any, key: str) -> Any:
    if isinstance(value, dict):
        return {name: _escaped(item, name) for name, item in value.items()}
    if isinstance(value, list | tuple):
        return [item if type(item) is float else _escaped(item, key) for item in value]
    if not isinstance(value, str) or key.endswith(("format", "color")):
        return value
    if key.endswith("template"):
        return _TAG_IN_TEMPLATE.sub("&#60;", value)
    return _MARKUP.sub(lambda mark: f"&#{ord(mark[0])};", value).replace("\n", "<br>")


Trace: TypeAlias = dict[str, Any]

MANY_DAYS = 4
"""From here on a run also gets charts by the day."""


def units_of(result: ResultData) -> Units:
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


class TimeAxis:
    """A result's settled slots on a time axis.

    Plotly knows no zones, so times keep the first slot's offset: local times would fold back on
    themselves at a clock change.
    """

    def __init__(self, result: ResultData) -> None:
        self._summary = result.summary
        self.times = pd.DatetimeIndex(result.prices["time"])
        self.hours: float = result.summary["step_hours"]
        self.slots = len(self.times)
        self.days = self.slots * self.hours / 24

    def steps(self, name: str, values: ArrayLike, colour: str, **line: Any) -> Trace:
        """A value that holds through each slot, the last one included."""
        held = points(values)
        trace = self._trace(name, 0, [*held, *held[-1:]])
        # With a period, hovering finds the slot under the pointer and not the nearest start.
        trace |= {"xperiod": trace["dx"], "xperiod0": trace["x0"], "xperiodalignment": "start"}
        return trace | {"line": {"color": colour, "shape": "hv", "width": self._width, **line}}

    def levels(self, name: str, values: ArrayLike, colour: str) -> Trace:
        """A value at the end of each slot."""
        trace = self._trace(name, 1, points(values))
        return trace | {"line": {"color": colour, "width": self._width}}

    def figure(self, title: str, y_axis: Mapping[str, Any], data: Iterable[Trace]) -> Figure:
        x_axis = self._axis() | {"range": [self.start_of(0), self.start_of(self.slots)]}
        layout = {"xaxis": x_axis, "yaxis": y_axis, "meta": {"timed": True}}
        # Any distance, or the middle of a wide slot would show nothing.
        hover = {"hovermode": "x unified", "hoverdistance": -1}
        return figure(title, data, half=False, showlegend=True, **layout, **hover)

    def by_group(self, table: pd.DataFrame, groups: Indices, count: int, column: str) -> Array:
        """Sum a column into a row for each group and a column for each slot."""
        sums, slots = np.zeros(count * self.slots), table["slot"].to_numpy()
        for first in range(0, len(table), _ROWS_AT_ONCE):
            rows = slice(first, first + _ROWS_AT_ONCE)
            cells = groups[rows].astype(np.intp) * self.slots + slots[rows]
            sums += np.bincount(cells, table[column].to_numpy()[rows], len(sums))
        return sums.reshape(count, self.slots)

    def dates(self) -> tuple[Indices, list[str]]:
        """The calendar day of each slot, and the days' labels."""
        days, dates = pd.factorize(self.times.tz_localize(None).normalize())
        if self._summary["start"]:
            return days, [f"{date:%Y-%m-%d}" for date in dates]
        return days, [f"Day {day + 1}" for day in range(len(dates))]

    def start_of(self, slot: int) -> str:
        start = self.times[0].tz_localize(None) + pd.Timedelta(hours=slot * self.hours)
        return start.round("ms").isoformat()

    def in_words(self, first: int, end: int | None = None) -> str:
        """The local time at which a slot starts, or that from it to the start of `end`."""
        start, step = self.times[first], pd.Timedelta(hours=self.hours)
        words = f"{self._day_of(start)}{start:%H:%M}"
        if end is None:
            return words
        stop = self.times[end - 1] + step
        if (stop - pd.Timedelta(seconds=1)).date() == start.date():
            return f"{words} to {f'{stop:%H:%M}'.replace('00:00', '24:00')}"
        return f"{words} to {self._day_of(stop)}{stop:%H:%M}"

    def _day_of(self, time: pd.Timestamp) -> str:
        if self._summary["start"]:
            return f"{time.day} {time:%b} "
        return f"day {(time - self.times[0]).days + 1}, " if self.days > 1 else ""

    @property
    def _width(self) -> float:
        return 2 if self.days < MANY_DAYS else 1.2

    def _trace(self, name: str, first: int, values: list[float]) -> Trace:
        place = {"x0": self.start_of(first), "dx": self.hours * 3_600_000}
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
