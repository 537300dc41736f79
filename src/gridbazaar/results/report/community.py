"""A community's part of a report, the report of a settlement, and the printable statements."""

from calendar import month_name
from collections.abc import Iterator
from functools import lru_cache
from itertools import pairwise

import pandas as pd

from gridbazaar.common.errors import some_names
from gridbazaar.results.data import ResultData
from gridbazaar.results.report import figures
from gridbazaar.results.report.figures import Figure, axis, bars, units_of
from gridbazaar.results.report.page import (
    Fact,
    Header,
    Section,
    counted,
    figure,
    render_page,
    template,
)

_MOST_BARS, _MOST_NOTICES = 40, 8
_KEYS = {
    "static": "Static",
    "pro_rata": "Pro rata",
    "multi_round": "Multi-round",
    "hybrid": "Hybrid",
}
_PRICES = {
    "mid_market": "the mid-market price",
    "supply_demand_ratio": "the supply and demand ratio",
    "bill_sharing": "bill sharing",
    "fixed": "the community's own price",
}
_SHORT_PRICES = {
    "mid_market": "mid",
    "supply_demand_ratio": "ratio",
    "bill_sharing": "free",
    "fixed": "own",
}


def facts(result: ResultData) -> Iterator[Fact]:
    if not (community := result.summary.get("community")):
        return
    at_meters = community["generated"] is None
    notes = (
        ("of imports came from members", "of exports went to members")
        if at_meters
        else ("of the energy used was local", "of the output was used here")
    )
    for label, note in zip(("Self-sufficiency", "Self-consumption"), notes, strict=True):
        if (share := community[label.lower().replace("-", "_")]) is not None:
            yield Fact(label, figure(100 * share, 1), "%", note)
    note = f"of {figure(community['imported'], 1)} that members imported"
    yield Fact("Shared energy", figure(community["shared"], 1), units_of(result).energy, note)


def sections(result: ResultData) -> Iterator[Section]:
    if "community" not in result.summary:
        return
    yield _members(result)
    if "sharing_rules" in result.tables:
        yield _rules(result)


def _members(result: ResultData) -> Section:
    units, members = units_of(result), result.tables["members"]
    names = {"agent": "Member", "imported": "Imported", "shared_in": "From members"}
    names |= {"exported": "Exported", "shared_out": "To members", "paid": "Paid"}
    table = members[list(names)].rename(columns=names)
    if "paid_alone" in members:
        table["Alone"] = members["paid_alone"]
        table["Gain from membership"] = members["paid_alone"] - members["paid"]
    text = (
        f"Energy in {units.energy} and money in {units.currency}. {_rule_in_words(result)} "
        f"{_leaving(result)}"
    )
    return Section("Community", text, table, _coverage(result), decimals=2, table_last=True)


def _rule_in_words(result: ResultData) -> str:
    community = result.summary["community"]
    if "key" not in community:
        return "Energy is billed at the market's price."
    key, price = _KEYS[community["key"]].lower(), _PRICES[community["price"]]
    return f"Energy is shared by the {key} key, and priced by {price}."


def _leaving(result: ResultData) -> str:
    if (leavers := result.summary["community"].get("gain_by_leaving")) is None:
        return ""
    if not leavers:
        return "With the same meter readings, no member would pay less alone."
    return f"With the same meter readings, {some_names(leavers)} would gain by leaving."


def _coverage(result: ResultData) -> list[Figure]:
    if len(members := result.tables["members"]) > _MOST_BARS:
        return []
    names, taken, given = members["agent"].tolist(), members["shared_in"], members["shared_out"]
    traces = [
        bars("From members", names, taken, figures.GREEN),
        bars("From the supplier", names, members["imported"] - taken, figures.GREY),
        bars("To members", names, -given, figures.YELLOW),
        bars("To the supplier", names, given - members["exported"], figures.MIST),
    ]
    chart = figures.figure(
        "Where each member's energy came from and went",
        traces,
        yaxis=axis(f"Energy ({units_of(result).energy})"),
        barmode="relative",
        xaxis={"type": "category"},
        legend={"traceorder": "normal"},
    )
    return [chart]


def _rules(result: ResultData) -> Section:
    rules, members = result.tables["sharing_rules"], result.tables["members"]
    table = pd.DataFrame({"Member": members["agent"], "Alone": members["paid_alone"]})
    for (key, price), rows in rules.groupby(["key", "price"], sort=False):
        table[f"{_KEYS[str(key)]}, {_SHORT_PRICES[str(price)]}"] = rows["paid"].to_numpy()
    prices = [f"{_SHORT_PRICES[price]} is {_PRICES[price]}" for price in rules["price"].unique()]
    text = (
        f"Each member's bill in {units_of(result).currency}, with charges, by key and by price "
        f"of shared energy: {', '.join(prices)}. The energy is the same in every column."
    )
    return Section("Other rules", text, table, decimals=2)


def render_settlement(result: ResultData) -> str:
    summary, currency = result.summary, units_of(result).currency
    times, members = result.prices["time"], result.tables["members"]
    period = " to ".join(f"{time.day} {time:%B %Y}" for time in times.iloc[[0, -1]])
    about = f"{counted(len(members), 'member')} · {period}"
    paid = figure(members["paid"].sum(), 2)
    notices = summary["warnings"][:_MOST_NOTICES]
    if more := len(summary["warnings"]) - len(notices):
        notices.append(f"{more:,} more are in summary.json.")
    verdict = f"Settled, revision {summary['settlement']['revision']}"
    shown = [Fact("Members pay", paid, currency, "with all charges"), *facts(result)]
    header = Header(
        verdict, "doubtful" if notices else "good", "", about, shown, notices, has_statements=True
    )
    invoices = result.tables["invoices"].rename(columns=str.capitalize)
    due = (
        f"In {currency}. A settlement adds a row where a month's total has changed. Only the "
        "change is due, so nothing is charged twice."
    )
    bills = result.bills.drop(columns="type")
    bills = bills.loc[:, (bills != 0).any()].rename(columns=str.capitalize)
    text = f"In {currency}, before rounding. A negative amount is received. The bills sum to zero."
    parts = [
        *sections(result),
        Section("Invoices", due, invoices, decimals=2),
        Section("Bills", text, bills, decimals=2, searchable=True),
    ]
    lead = f"These bills rest on the meter readings. {_leaving(result)}"
    return render_page(summary["name"], lead, parts, header)


def render_statements(result: ResultData) -> str:
    """A sheet for each member and month. Following a link shows one sheet, to print it alone."""
    table = result.tables["statements"]
    shown = (table[name].tolist() for name in ("text", "quantity", "unit", "rate", "amount"))
    rows = list(map(_cells, *shown))
    totals = table.reset_index(drop=True).drop_duplicates(["agent", "month"], keep="last")
    ends = totals.index.tolist()
    times = result.prices["time"]
    days = times.groupby((times.dt.year * 100 + times.dt.month).to_numpy()).agg(["min", "max"])
    periods = {
        f"{first:%Y-%m}": f"{first.day} to {last.day} " * (first.day != last.day) or f"{first.day} "
        for first, last in days.itertuples(index=False)
    }
    sheets = [
        {
            "member": member,
            "month": (named := f"{month_name[int(month[5:])]} {month[:4]}"),
            "period": periods[month] + named,
            "lines": rows[before + 1 : end],
            "total": total,
        }
        for (before, end), (member, month, total) in zip(
            pairwise([-1, *ends]), totals[["agent", "month", "amount"]].to_numpy(), strict=True
        )
    ]
    settlement = result.summary.get("settlement")
    basis = f"meter readings (revision {settlement['revision']})" if settlement else None
    return template("statements.html").render(
        name=result.summary["name"], sheets=sheets, basis=basis, currency=units_of(result).currency
    )


def _cells(text: str, quantity: float, unit: str, rate: float, amount: float) -> tuple[str, ...]:
    if quantity != quantity:
        return text, "", "", f"{amount:z,.2f}"
    shown = f"{quantity:z,.2f}" if round(quantity, 2) == quantity else f"{quantity:z,.5f}"
    return text, f"{shown} {unit}", _rate(rate, len(str(round(abs(quantity))))), f"{amount:z,.2f}"


@lru_cache(maxsize=256)
def _rate(rate: float, digits: int) -> str:
    """With enough places to get the amount to the cent, from a quantity of so many digits."""
    if rate != rate:
        return ""
    return f"{rate:z,.{max(4, digits + 3)}f}".rstrip("0").ljust(len(f"{rate:z,.2f}"), "0")
