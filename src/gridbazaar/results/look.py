"""The look that all charts share, and the escaping that keeps their text plain.

A figure here is plotly's JSON as a dict: importing plotly and validating through it would cost
more than all the rest of a report.
"""

import json
import re
from typing import Any, TypeAlias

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

# Plotly Express writes its default colours into each trace.
_EXPRESS = "#636efa #ef553b #00cc96 #ab63fa #ffa15a #19d3f3 #ff6692 #b6e880 #ff97ff #fecb52"
_RECOLOURED = dict(zip(_EXPRESS.split(), PALETTE, strict=True))
_MARKUP = re.compile(r"[&<>$]|%(?={)")
_TAG_IN_TEMPLATE = re.compile(r"<(?!br>|/?extra>)")


def as_text(figure: Any) -> Figure:
    """A dict or a plotly figure, with nothing in its labels that plotly would take for markup."""
    plain = figure if isinstance(figure, dict) else json.loads(figure.to_json())
    layout = {key: value for key, value in plain.get("layout", {}).items() if key != "template"}
    return {"data": _escaped(plain.get("data", []), ""), "layout": _escaped(layout, "")}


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
    if not isinstance(value, str) or key.endswith("format"):
        return value
    if key.endswith("color"):
        return _RECOLOURED.get(value.lower(), value)
    if key.endswith("template"):
        return _TAG_IN_TEMPLATE.sub("&#60;", value)
    return _MARKUP.sub(lambda mark: f"&#{ord(mark[0])};", value).replace("\n", "<br>")
