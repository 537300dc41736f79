"""The comparison's charts."""

from typing import Any

import pandas as pd
import plotly.graph_objects as go

from gridbazaar.results.look import GREY, PALETTE
from gridbazaar.studies.programs.comparison import CASES
from gridbazaar.studies.programs.indices import BASE, INDICES
from gridbazaar.timeline import Timeline, Units

LABELS = {case: case.upper() for case in CASES} | {BASE: "No program", "ic": "I/C"}
_COLOURS = dict(zip(CASES, [GREY, *PALETTE], strict=False))


def ranking(table: pd.DataFrame) -> go.Figure:
    names = table["program"].map(LABELS)
    bars = [
        go.Bar(x=table[f"{index}_points"], y=names, name=index.replace("_", " "), orientation="h")
        for index in INDICES
    ]
    return go.Figure(bars).update_layout(
        title="Score, by the index that earned it",
        barmode="stack",
        xaxis_title="Points of 100",
        yaxis_autorange="reversed",
        legend_traceorder="normal",
    )


def load_curves(curves: pd.DataFrame, time: Timeline, units: Units) -> list[go.Figure]:
    when = (
        curves["time"].rename("Time")
        if time.start
        else (curves["slot"] * time.hours).rename("Hour")
    )
    changes = curves[list(CASES[1:])].sub(curves[BASE], axis=0)
    return [
        _lines(when, curves[list(CASES)], "Expected load", units),
        _lines(when, changes, "Change from the load with no program", units),
    ]


def savings(runs: pd.DataFrame, units: Units) -> go.Figure:
    """A dot for each scenario, whose area is its probability."""
    dots = [
        go.Scatter(
            x=[LABELS[case]] * len(rows),
            y=rows["saving"],
            text=[f"scenario {number}" for number in rows["scenario"]],
            mode="markers",
            marker={"size": 4 + 30 * rows["probability"] ** 0.5, "color": _COLOURS[case]},
            showlegend=False,
        )
        for case in CASES[1:]
        for rows in [runs[runs["program"] == case]]
    ]
    return go.Figure(dots).update_layout(
        title="Cost saved in each scenario", yaxis_title=f"Saving ({units.currency})"
    )


def _lines(when: "pd.Series[Any]", table: pd.DataFrame, title: str, units: Units) -> go.Figure:
    lines = [
        go.Scatter(
            x=when,
            y=table[case],
            name=LABELS[case],
            mode="lines",
            line={"shape": "hv", "color": _COLOURS[case]},
        )
        for case in table.columns
    ]
    return go.Figure(lines).update_layout(
        title=title, xaxis_title=when.name, yaxis_title=f"Power ({units.power})"
    )
