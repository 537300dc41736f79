"""The report's section on plan against delivery."""

from collections.abc import Iterator

import numpy as np
import pandas as pd

from gridbazaar.results.data import HOME_TYPES, ResultData
from gridbazaar.results.report import figures
from gridbazaar.results.report.figures import Figure, TimeAxis, axis, units_of
from gridbazaar.results.report.money import forecast_cost_in_words
from gridbazaar.results.report.page import Section

_STAGES = {
    "day_ahead": ("Traded a day ahead", figures.GREY),
    "traded": ("Last position", figures.ORANGE),
    "delivered": ("Delivered", figures.BLUE),
}
_ITEMS = ("intraday", "imbalance", "imbalance_premium")
_MOST_AGENTS = 200


def delivery(result: ResultData) -> Figure | None:
    if "delivered" not in (rows := result.tables.get("positions", pd.DataFrame())):
        return None
    homes = result.bills.loc[result.bills["type"].isin(HOME_TYPES), "agent"]
    if (rows := rows[rows["agent"].isin(set(homes))]).empty:
        return None
    clock, one_group = TimeAxis(result), np.zeros(len(rows), np.intp)
    traces = [
        clock.steps(label, clock.by_group(rows, one_group, 1, column)[0], colour)
        for column, (label, colour) in _STAGES.items()
        if column != "traded" or "intraday_price" in result.prices
    ]
    power = axis(f"Power ({units_of(result).power})")
    return clock.figure("The households' net power, as traded and as delivered", power, traces)


def delivery_sections(result: ResultData) -> Iterator[Section]:
    if "delivered" not in (rows := result.tables.get("positions", pd.DataFrame())):
        return
    units, hours = units_of(result), result.summary["step_hours"]
    changes = {
        f"Traded again ({units.energy})": rows["traded"] - rows["day_ahead"],
        f"Delivered otherwise ({units.energy})": rows["delivered"] - rows["traded"],
    }
    table = hours * pd.DataFrame(changes).abs().groupby(rows["agent"]).sum()
    bills = result.bills.set_index("agent")
    for item in (item for item in _ITEMS if item in bills):
        table[f"{item.replace('_', ' ').capitalize()} ({units.currency})"] = bills[item]
    table = table.nlargest(_MOST_AGENTS, [*reversed(changes)]).rename_axis("Agent").reset_index()
    text = "Energy is counted in either direction, and a negative amount is received."
    text = f"{forecast_cost_in_words(result.summary)} {text}".lstrip()
    charts = [chart] if (chart := delivery(result)) else []
    yield Section("Plan and delivery", text, table, charts, 2, table_last=True)
