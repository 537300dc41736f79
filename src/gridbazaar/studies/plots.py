"""Charts of a table, with a trace for each column against its index."""

from typing import Any

import pandas as pd
import plotly.graph_objects as go


def lines(table: pd.DataFrame, title: str, unit: str) -> Any:
    traces = [go.Scatter(x=table.index, y=table[name], name=str(name)) for name in table]
    return _labelled(go.Figure(traces), table, title, unit)


def stacked(table: pd.DataFrame, title: str, unit: str) -> Any:
    traces = [go.Bar(x=table.index, y=table[name], name=str(name)) for name in table]
    return _labelled(go.Figure(traces), table, title, unit).update_layout(barmode="relative")


def _labelled(figure: Any, table: pd.DataFrame, title: str, unit: str) -> Any:
    return figure.update_layout(title=title, xaxis_title=table.index.name, yaxis_title=unit)
