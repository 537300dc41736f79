"""Charts of prices, bills and savings."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from gridbazaar.common.errors import some_names
from gridbazaar.market.mechanisms.base import Mechanism
from gridbazaar.results.data import HOME_TYPES, ResultData
from gridbazaar.results.report import figures
from gridbazaar.results.report.energy import WITH_MARKET, WORLDS
from gridbazaar.results.report.figures import (
    MANY_DAYS,
    Figure,
    TimeAxis,
    axis,
    bars,
    points,
    units_of,
)
from gridbazaar.scenario.catalogue import MECHANISMS

_MOST_BARS, _BINS = 30, 30
_SAME = 1e-3
_CAUSES = {
    "energy": "energy costs more or earns less than at the supplier's prices",
    "own_cost": "the devices bear more wear or dissatisfaction",
}
# By the table, the community's rule or the bill's item that shows that they apply.
_OTHER_PRICES = {
    "bus_prices": "The chart shows it at the operator's connection, and each bus has its own.",
    "area_prices": "An area has a price of its own while its connection is full.",
    "key": "Members are billed by the sharing key: at the community's price for what they share, "
    "and at their supplier's for the rest.",
    "tariff": "A member with a tariff of its own pays its supplier by that.",
    "intraday": "Changes within the day are traded at the intraday price.",
    "imbalance": "Energy that is not delivered as traded is settled at the balancing price.",
}
_TYPE_COLOURS = dict(
    zip(HOME_TYPES, (figures.GREY, figures.YELLOW, figures.GREEN, figures.SKY), strict=True)
)


def prices(result: ResultData) -> Figure:
    clock = TimeAxis(result)
    columns = [name for name in result.prices if str(name).endswith("price")]
    traces = [
        clock.steps(
            "Energy" if name == "price" else str(name).removesuffix("_price").capitalize(),
            result.prices[name],
            figures.PALETTE[place % len(figures.PALETTE)],
        )
        for place, name in enumerate(columns)
    ]
    price = axis(f"Price ({units_of(result).price})", rangemode="tozero")
    return clock.figure("Clearing price", price, traces)


def pricing_in_words(result: ResultData) -> str:
    """A mechanism describes its price without knowing what else the run has."""
    summary = result.summary
    text = summary.get("pricing") or MECHANISMS.get(summary["mechanism"], Mechanism).description
    has = {*result.tables, *result.bills, *summary.get("community", ())}
    said = [words for sign, words in _OTHER_PRICES.items() if sign in has]
    return " ".join([text.removesuffix(" Every agent trades at it.") if said else text, *said])


def price_map(result: ResultData) -> Figure | None:
    if (clock := TimeAxis(result)).days < MANY_DAYS:
        return None
    (days, dates), times = clock.dates(), clock.times
    hours = (times.hour + times.minute / 60 + clock.hours / 2).to_numpy()
    grid = result.prices["price"].groupby([hours, days]).mean().unstack()
    trace = {
        "type": "heatmap",
        "x": dates,
        "y": points(grid.index),
        "z": [points(row) for row in grid.to_numpy()],
        "colorscale": figures.HEAT,
        "colorbar": {"title": {"text": units_of(result).price, "side": "right"}, "thickness": 12},
        "hovertemplate": "%{x}, around hour %{y}: %{z:,.4~r}<extra></extra>",
    }
    return figures.figure(
        "The price by day and time of day",
        [trace],
        xaxis=axis("Day", type="category", nticks=8),
        yaxis=axis("Local time of day (h)", dtick=6, range=[0, 24]),
    )


def savings(result: ResultData) -> Figure | None:
    if not (by_type := result.summary.get("savings")):
        return None
    labels = [type_label(kind, "\n") for kind in by_type]
    traces = [
        bars(name, labels, [row[column] / row["homes"] for row in by_type.values()], colour)
        for column, (name, colour) in {**WORLDS, "paid": WITH_MARKET}.items()
        if all(column in row for row in by_type.values())
    ]
    bill = axis(f"Bill per home ({units_of(result).currency})")
    return figures.figure("The average bill", traces, half=True, yaxis=bill, hovermode="x unified")


def gains(result: ResultData) -> Figure | None:
    if (saved := saved_by_home(result)).empty:
        return None
    source = "trading" if "savings" in result.tables else "the market"
    title = f"Saved by {source} ({units_of(result).currency})"
    types = [(kind, homes) for kind, homes in saved.groupby("type") if isinstance(kind, str)]
    if len(saved) <= _MOST_BARS:
        traces = [
            bars(type_label(kind), homes["agent"].tolist(), homes["saved"], _TYPE_COLOURS[kind])
            for kind, homes in types
        ]
        axes = {"xaxis": {"type": "category"}, "yaxis": axis(title)}
    else:
        edges = np.histogram_bin_edges(saved["saved"].round(9), _BINS)
        middles = points((edges[1:] + edges[:-1]) / 2)
        counts = {kind: np.histogram(homes["saved"].round(9), edges)[0] for kind, homes in types}
        traces = [bars(type_label(k), middles, n, _TYPE_COLOURS[k]) for k, n in counts.items()]
        axes = {"xaxis": axis(title), "yaxis": axis("Homes")}
    layout = {"barmode": "relative", "bargap": 0.1, "legend": {"traceorder": "normal"}, **axes}
    return figures.figure("What each home saved", traces, half=True, showlegend=True, **layout)


def bills(result: ResultData) -> Figure:
    """By agent, or by type if there are many."""
    by = "agent" if len(result.bills) <= _MOST_BARS else "type"
    paid = result.bills.groupby(by, sort=False)["paid"].sum()
    labels = [type_label(name, "\n") if by == "type" else name for name in paid.index]
    traces = [
        bars("Paid", labels, paid.where(paid > 0), figures.BLUE),
        bars("Received", labels, paid.where(paid < 0), figures.GREEN),
    ]
    return figures.figure(
        "Who paid, and who received",
        traces,
        barmode="relative",
        xaxis={"type": "category"},
        yaxis=axis(f"Paid ({units_of(result).currency})"),
    )


def contracts(result: ResultData) -> Figure | None:
    if (rows := result.tables.get("curtailments")) is None:
        return None
    clock = TimeAxis(result)
    groups, names = rows["customer"].factorize()
    if len(names) > len(figures.PALETTE):
        groups, names = np.zeros_like(groups), pd.Index(["All customers"])
    delivered = clock.by_group(rows, groups, len(names), "delivered")
    traces = [
        clock.steps(name, values, colour, width=0) | {"stackgroup": "0", "fillcolor": colour}
        for name, values, colour in zip(names, delivered, figures.PALETTE, strict=False)
    ]
    power = axis(f"Power ({units_of(result).power})")
    return clock.figure("Demand curtailed under contract", power, traces)


def saved_by_home(result: ResultData) -> pd.DataFrame:
    """The bills that have a baseline, with the column `saved`. Empty if none has."""
    if (homes := result.tables.get("savings")) is not None:
        return homes.assign(saved=homes["saved_by_trading"])
    # Older results cannot tell trading from scheduling.
    if "baseline_alone" not in result.bills:
        return pd.DataFrame()
    homes = result.bills.dropna(subset="baseline_alone")
    return homes.assign(saved=homes["baseline_alone"] - homes["paid"])


def total_saved(summary: Mapping[str, Any], by: str) -> float:
    # Adding zero turns −0.0 into 0.0.
    return float(round(sum(row[f"saved_by_{by}"] for row in summary["savings"].values()), 2) + 0.0)


def gain_in_words(summary: Mapping[str, Any]) -> str:
    """What the market did for the households. Each sentence has one baseline, and names it."""
    currency = summary["units"]["currency"]
    trading, scheduling = (total_saved(summary, by) for by in ("trading", "scheduling"))
    effect = (
        f"saved households {trading:,.2f}" if trading >= 0 else f"cost households {-trading:,.2f}"
    )
    words = [
        _against_passive(summary) if summary.get("first_baseline") == "passive" else "",
        f"Trading {effect} {currency}, against each home optimising alone.",
    ]
    if scheduling > 0:
        words.append(
            f"Scheduling, which needs no market, saved {scheduling:,.2f} {currency} against having "
            "no plan."
        )
    elif scheduling < 0 and "forecast_cost" in summary:
        words.append(
            f"Planning alone on forecasts costs {-scheduling:,.2f} {currency} more than having no"
            " plan."
        )
    return " ".join(filter(None, [*words, _losses_in_words(summary)]))


def _against_passive(summary: Mapping[str, Any]) -> str:
    rows, units = summary["savings"].values(), summary["units"]
    paid, before = (sum(row[key] for row in rows) for key in ("paid", "baseline_passive"))
    return (
        "Against homes with no PV, battery, plan or trade, which is how its paper compares this "
        f"mechanism, households paid {paid:,.2f} {units['currency']} in place of {before:,.2f}, "
        f"and the peak is {summary['peak']:,.2f} {units['power']} in place of "
        f"{summary['baselines']['passive']['peak']:,.2f}."
    )


def _losses_in_words(summary: Mapping[str, Any]) -> str:
    if not (losers := summary["worse_off"]):
        return "No home is worse off."
    homes = sum(row["homes"] for row in summary["savings"].values())
    names, currency = some_names(losers, quote=""), summary["units"]["currency"]
    words = f"Worse off than optimising alone: {len(losers):,} of {homes:,} ({names})."
    if not (losses := summary.get("losses")):
        return words
    cause = _CAUSES.get(losses["cause"], f"the bill's item '{losses['cause']}' is higher")
    most = f", and none more than {_amount(losses['largest'])}" * (len(losers) > 1)
    return (
        f"{words} The loss is {_amount(losses['total'])} {currency}{most}, mainly because {cause}."
    )


def _amount(money: float) -> str:
    return f"{money:,.2f}" if money >= 0.005 else "under 0.01"


def forecast_cost_in_words(summary: Mapping[str, Any]) -> str:
    """It is empty for a run with no forecasts."""
    if reason := summary.get("no_forecast_cost"):
        return f"The cost of forecast errors is unknown, as {reason}."
    if (total := summary.get("forecast_cost")) is None:
        return ""
    own, currency = summary.get("community_forecast_cost", total), summary["units"]["currency"]
    against = "against the same days known in advance"
    if abs(own - total) <= max(0.005, _SAME * abs(summary["total_cost"])):
        return f"Forecast errors cost {total:z,.2f} {currency}, {against}."
    return (
        f"Forecast errors cost the members {own:z,.2f} {currency}, {against}. They add "
        f"{total:z,.2f} to the total cost, which leaves out charges and what a supplier gains "
        "where the market's price differs from its own."
    )


def community_cost_apart(summary: Mapping[str, Any]) -> float | None:
    """The community's cost, if it shows as another figure than the total cost."""
    cost, total = summary.get("community_cost"), summary["total_cost"]
    if cost is None or abs(cost - total) <= max(0.005, _SAME * abs(total)):
        return None
    return float(cost)


def gap_in_words(summary: Mapping[str, Any]) -> str:
    """How good the answer is, or why that is unknown."""
    if summary.get("gap") is None:
        private = summary["total_cost"] is None
        why = "the operator does not know the devices' costs" if private else "none was recorded"
        return f"unknown, as {summary.get('no_bound', why)}"
    share = f"{summary['gap']:.2%} of the value of the energy consumed"
    least = f"{summary['bound']:z,.2f} {summary['units']['currency']}"
    if (cost := summary.get("cost_with_charges")) in (None, summary["total_cost"]):
        return f"{share}; no schedule has a cost below {least}"
    return f"{share}; the cost with charges is {cost:z,.2f}, and no schedule's is below {least}"


def type_label(kind: str, joint: str = " ") -> str:
    return f"{kind}{joint}({HOME_TYPES[kind]})" if kind in HOME_TYPES else kind
