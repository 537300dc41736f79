"""A result's charts. The function of each returns None if the run has nothing to show in it."""

from collections.abc import Callable

from gridbazaar.common.errors import InputError, suggestion
from gridbazaar.results.data import ResultData
from gridbazaar.results.faults import day_name
from gridbazaar.results.report import delivery, energy, figures, limits, money, network
from gridbazaar.results.report.figures import Figure, axis, bars, figure

_FLOOR = 1e-9
"""A logarithmic axis has no zero."""


def convergence(result: ResultData) -> Figure | None:
    """Of one day: the last if the run failed, or else the slowest."""
    if (rounds := result.rounds).empty:
        return None
    counts = rounds.groupby("day").size()
    day = int(counts.index[int(counts.argmax()) if result.converged else -1])
    rounds = rounds[rounds["day"] == day]
    title = "How the rounds converged" if result.converged else "The imbalance in each round"
    if len(counts) > 1:
        name = day_name(result.summary["start"], day)
        title += f" on {name}, the {'slowest' if result.converged else 'last'}"
    mode = "lines" if len(rounds) > 20 else "lines+markers"
    line = {"type": "scatter", "mode": mode, "x": rounds["round"].tolist()}
    traces = [
        {**line, "name": name, "y": [float(f"{value:.3g}") for value in column.clip(_FLOOR)]}
        for name, column in (("Imbalance", rounds["imbalance"]), ("Movement", rounds["movement"]))
    ]
    tolerance = {
        "type": "scatter",
        "mode": "lines",
        "name": "Tolerance",
        "x": rounds["round"].iloc[[0, -1]].tolist(),
        "y": [result.summary["tolerance"]] * 2,
        "line": {"color": figures.GREY, "dash": "dash", "width": 1},
        "hoverinfo": "skip",
    }
    phases = [
        {"x": int(first), "y": 0, "yref": "paper", "text": str(phase), "showarrow": False}
        | {"textangle": -90, "xanchor": "left", "yanchor": "bottom"}
        for phase, first in rounds.groupby("phase", sort=False)["round"].min().iloc[1:].items()
    ]
    rule = {"type": "line", "y0": 0, "y1": 1, "yref": "paper", "layer": "below"}
    return figure(
        title,
        [*traces, tolerance],
        half=True,
        xaxis=axis("Round", **({"dtick": 1} if len(rounds) < 10 else {})),
        yaxis=axis("Share", type="log", exponentformat="power", hoverformat=".1e", dtick=1),
        hovermode="x unified",
        annotations=phases,
        shapes=[
            {**rule, "x0": mark["x"], "x1": mark["x"], "line": {"color": figures.MIST, "width": 1}}
            for mark in phases
        ],
    )


def daily_rounds(result: ResultData) -> Figure | None:
    counts = result.rounds.groupby("day").size()
    if len(counts) < 2:
        return None
    names = [day_name(result.summary["start"], day).title() for day in counts.index]
    trace, days = (
        bars("Rounds", names, counts, figures.BLUE),
        axis("Day", type="category", nticks=8),
    )
    return figure("Rounds on each day", [trace], half=True, xaxis=days, yaxis=axis("Rounds"))


_SETTLED: dict[str, Callable[[ResultData], Figure | None]] = {
    "savings": money.savings,
    "gains": money.gains,
    "bills": money.bills,
    "prices": money.prices,
    "price_map": money.price_map,
    "supply": energy.supply,
    "daily_supply": energy.daily_supply,
    "load": energy.load,
    "load_duration": energy.load_duration,
    "limits": limits.limits,
    "delivery": delivery.delivery,
    "storage": energy.storage,
    "cars": energy.cars,
    "indoor_temperature": energy.indoor_temperature,
    "hot_water": energy.hot_water,
    "contracts": money.contracts,
    "bus_prices": network.bus_prices,
    "area_prices": network.area_prices,
    "voltages": network.voltages,
    "lines": network.lines,
}
_ALWAYS: dict[str, Callable[[ResultData], Figure | None]] = {
    "convergence": convergence,
    "daily_rounds": daily_rounds,
}
CHARTS = (*_SETTLED, *_ALWAYS)


def chart(result: ResultData, name: str) -> Figure | None:
    if agent := result.summary.get("agent"):
        raise InputError(
            f"these are only the own tables of agent '{agent}', and charts need the results "
            "of a whole run"
        )
    if name in _ALWAYS:
        return _ALWAYS[name](result)
    return _SETTLED[name](result) if len(result.prices) else None


def required_chart(result: ResultData, name: str) -> Figure:
    if name not in CHARTS:
        raise InputError(f"unknown chart '{name}'; {suggestion(name, CHARTS)}")
    if (figure := chart(result, name)) is None:
        others = ", ".join(other for other in CHARTS if chart(result, other)) or "none"
        raise InputError(f"this result has no '{name}' chart; it has {others}")
    if not result.converged:
        figure["layout"]["title"]["text"] += " (the run did not clear)"
    return figure
