"""Charts of power and stored energy."""

import numpy as np

from gridbazaar.arrays import Array
from gridbazaar.results import look
from gridbazaar.results.charts import drawing
from gridbazaar.results.charts.drawing import MANY_DAYS, Clock, axis, points, units_of
from gridbazaar.results.charts.groups import coloured, device_groups, flows_by_group
from gridbazaar.results.look import Figure
from gridbazaar.results.result import Result

WORLDS = {
    "baseline_passive": ("No market, PV or batteries", look.MIST),
    "baseline_alone": ("No market", look.ORANGE),
}
"""The columns of the baselines, with their labels and colours."""


def supply(result: Result) -> Figure | None:
    clock, flows = Clock(result), flows_by_group(result)
    traces = []
    for name, colour in coloured(flows).items():
        sides = [(side, values) for side, values in enumerate(flows[name]) if values.any()]
        for place, (side, values) in enumerate(sides):
            stacking = {"stackgroup": str(side), "fillcolor": colour}
            legend = {"legendgroup": name, "showlegend": place == 0}
            label = f"{name}, taking" if place else name
            traces.append(clock.steps(label, values, colour, width=0) | stacking | legend)
    title = "Supply above zero, and use below"
    stack = clock.figure(title, axis(f"Power ({units_of(result).power})"), traces)
    stack["layout"] |= {"height": 420, "legend": {"traceorder": "normal"}}
    return stack if traces else None


def daily_supply(result: Result) -> Figure | None:
    if (clock := Clock(result)).days < MANY_DAYS:
        return None
    flows, (days, dates) = flows_by_group(result), clock.dates()
    traces = [
        drawing.bars(name, dates, clock.hours * np.bincount(days, flows[name][0]), colour)
        for name, colour in coloured(flows).items()
        if flows[name][0].any()
    ]
    axes = {
        "xaxis": {"title": {"text": "Day"}},
        "yaxis": axis(f"Energy ({units_of(result).energy})"),
    }
    return drawing.figure(
        "Energy supplied each day", traces, half=False, barmode="relative", hovermode="x", **axes
    )


def load(result: Result) -> Figure | None:
    if not (series := _imports(result)):
        return None
    clock = Clock(result)
    traces = [clock.steps(name, values, colour) for name, colour, values in series]
    power = axis(f"Power ({units_of(result).power})", rangemode="tozero")
    return clock.figure(f"Power drawn from {supplier(result)}", power, traces)


def load_duration(result: Result) -> Figure | None:
    clock = Clock(result)
    if clock.days < MANY_DAYS or not (series := _imports(result)):
        return None
    line = {"type": "scatter", "mode": "lines", "x0": 0, "dx": clock.hours}
    traces = [
        {**line, "name": name, "y": points(np.sort(values)[::-1]), "line": {"color": colour}}
        for name, colour, values in series
    ]
    return drawing.figure(
        f"Power drawn from {supplier(result)}, from the highest slot to the lowest",
        traces,
        xaxis=axis("Time at or above that power (h)"),
        yaxis=axis(f"Power ({units_of(result).power})", rangemode="tozero"),
        hovermode="x unified",
    )


def storage(result: Result) -> Figure | None:
    if (states := result.tables.get("states")) is None:
        return None
    rows = states[states["state"] == "energy"]
    if rows.empty:
        return None
    clock = Clock(result)
    groups, names = device_groups(result, rows)
    stored = dict(zip(names, clock.by_group(rows, groups, len(names), "value"), strict=True))
    traces = [clock.levels(name, stored[name], colour) for name, colour in coloured(stored).items()]
    energy = axis(f"Energy ({units_of(result).energy})", rangemode="tozero")
    return clock.figure("Energy in store", energy, traces)


def supplier(result: Result) -> str:
    """Whose power the `supplied` column holds."""
    return "the utility" if (result.bills["type"] == "utility").any() else "the generators"


def _imports(result: Result) -> list[tuple[str, str, Array]]:
    """With no market, where that is known, and with it. Exports count as nothing drawn."""
    table = result.tables["load"]
    series = [
        (name, colour, np.maximum(table[column].to_numpy(), 0))
        for column, (name, colour) in {**WORLDS, "supplied": ("With the market", look.BLUE)}.items()
        if column in table
    ]
    return series if any(values.any() for _, _, values in series) else []
