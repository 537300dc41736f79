"""The report's section on the limits that bind, and their marks in other charts."""

from collections.abc import Iterator

import numpy as np
import pandas as pd

from gridbazaar.results.binding import (
    BINDING,
    LOADING,
    VOLTAGES,
    binding_limits,
    labels,
    slot_counts,
)
from gridbazaar.results.data import ResultData
from gridbazaar.results.report import figures
from gridbazaar.results.report.figures import Figure, TimeAxis, Trace, units_of
from gridbazaar.results.report.page import NOTHING, Section, counted

_MOST_DRAWN, _MOST_LISTED, _MOST_SPANS = 15, 200, 3


def binding(result: ResultData, *only: str) -> pd.DataFrame:
    """Older results have no such table, but their lines and prices still tell of some limits."""
    if result.summary.get(BINDING):
        rows = result.tables[BINDING]
    else:
        rows = binding_limits(result.prices, {} if BINDING in result.summary else result.tables)
    return rows[rows["limit"].isin(only)] if only else rows


def limits(result: ResultData) -> Figure | None:
    if (rows := binding(result)).empty:
        return None
    clock, bars = TimeAxis(result), []
    for label, own in _longest(rows, _MOST_DRAWN):
        spans = _spans(own)
        # The outline keeps one slot of a long run visible.
        bars.append(
            {"type": "bar", "orientation": "h", "name": label, "width": 0.3}
            | {"y": [label] * len(spans), "base": [clock.start_of(first) for first, _ in spans]}
            | {"x": [(end - first) * clock.hours * 3_600_000 for first, end in spans]}
            | {"hovertext": [clock.in_words(*span) for span in spans], "hoverinfo": "text"}
            | {"marker": {"color": figures.RED, "line": {"color": figures.RED, "width": 1}}}
        )
    names = {"type": "category", "range": [len(bars) - 0.5, -0.8], "fixedrange": True}
    names |= {"showticklabels": False, "dtick": 1}
    # Labels stand above their bars, so that a phone has room for both.
    above = {"x": 0, "xref": "paper", "xanchor": "left", "yanchor": "bottom", "showarrow": False}
    texts = [{"text": bar["name"], "y": row - 0.12, **above} for row, bar in enumerate(bars)]
    title = "When each limit binds"
    if labels(rows).nunique() > len(bars):
        title += f", for the {len(bars)} that bind longest"
    figure = clock.figure(title, names, bars)
    figure["layout"] |= {"height": 120 + 42 * len(bars), "showlegend": False, "annotations": texts}
    figure["layout"] |= {"hovermode": "closest", "hoverdistance": 20, "barmode": "overlay"}
    return figure


def limits_section(result: ResultData) -> Section:
    rows, clock, table = binding(result), TimeAxis(result), []
    for label, own in _longest(rows, _MOST_LISTED):
        spans = _spans(own)
        when = "; ".join(clock.in_words(*span) for span in spans[:_MOST_SPANS])
        more = f"; and {len(spans) - _MOST_SPANS:,} more" * (len(spans) > _MOST_SPANS)
        table.append((label, when + more, len(own) * clock.hours, _bound(result, own)))
    kinds, unknown = "a tie, a line, a voltage, a generator or the reserve", ""
    if BINDING not in result.summary:
        kinds = "a line or the reserve"
        unknown = " These results do not record the limits of ties, voltages and generators."
    elif "devices" not in result.tables:
        unknown = " The limits of other agents' devices are private, and are left out."
    if not table:
        return Section(
            "Limits", f"No limit of {kinds} binds in any slot.{unknown}", stands_alone=True
        )
    count = counted(labels(rows).nunique(), "limit")
    text = (
        f"The run reaches {count}. A limit of {kinds} binds when the schedule stands at it. For "
        f"the reserve, that is when it has a price.{unknown}"
    )
    frame = pd.DataFrame(table, columns=["Limit", "When", "Hours", "Bound"])
    return Section("Limits", text, frame, [*filter(None, [limits(result)])], table_last=True)


def marks(clock: TimeAxis, rows: pd.DataFrame, scale: float = 1) -> list[Trace]:
    """A dashed line at the bounds of these rows, for as long as each binds."""
    x: list[str | None] = []
    y: list[float | None] = []
    for _, own in rows.groupby("bound"):
        for first, end in _spans(own):
            x += [clock.start_of(first), clock.start_of(end), None]
            y += [scale * float(own["bound"].iloc[0])] * 2 + [None]
    line = {"line": {"color": figures.INK, "dash": "dot", "width": 3}, "hoverinfo": "skip"}
    trace = {"type": "scatter", "mode": "lines", "name": "Limit that binds", "x": x, "y": y}
    return [trace | line] if x else []


def _longest(rows: pd.DataFrame, most: int) -> Iterator[tuple[str, pd.DataFrame]]:
    every = labels(rows).to_numpy()
    for label in slot_counts(rows).index[:most]:
        yield label, rows[every == label]


def _spans(rows: pd.DataFrame) -> list[tuple[int, int]]:
    """Each unbroken stretch, as its first slot and the slot after its last."""
    slots = np.unique(rows["slot"])
    stretches = np.split(slots, np.flatnonzero(np.diff(slots) > 1) + 1)
    return [(int(stretch[0]), int(stretch[-1]) + 1) for stretch in stretches]


def _bound(result: ResultData, rows: pd.DataFrame) -> str:
    if (bounds := rows["bound"].dropna()).empty:
        return NOTHING
    if (limit := rows["limit"].iloc[0]) == LOADING:
        return "100%"
    ends = dict.fromkeys(f"{end:,.6g}" for end in (bounds.min(), bounds.max()))
    return f"{' to '.join(ends)} {'per unit' if limit in VOLTAGES else units_of(result).power}"
