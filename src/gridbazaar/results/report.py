"""The report of a run. It is drawn from the result alone, so stored results can be redrawn."""

from collections.abc import Iterator

import pandas as pd

from gridbazaar.results import headline
from gridbazaar.results.charts import chart
from gridbazaar.results.charts.drawing import units_of
from gridbazaar.results.charts.groups import totals_by_group
from gridbazaar.results.charts.money import type_label
from gridbazaar.results.charts.network import energy_prices, live_buses
from gridbazaar.results.look import Figure
from gridbazaar.results.page import Section, render_page
from gridbazaar.results.result import Result

_PRICING = {
    "welfare": "The marginal cost of energy in each slot. Every agent trades at it.",
    "mem-doa": "The price in each slot, before the mark-ups of the utility and the store.",
}
_ROUNDS = (
    "Imbalance is the worst gap between demand and supply, as a share of the peak. Movement is how "
    "far bids still shift. Both rise for a moment when agents commit to start times."
)


def render_report(result: Result) -> str:
    sections = [s for s in _sections(result) if s.figures or s.table is not None]
    title, lead = result.summary["name"], headline.lead(result)
    return render_page(title, lead, sections, headline.header(result))


def _sections(result: Result) -> Iterator[Section]:
    rounds = Section("Convergence", _ROUNDS, None, _charts(result, "convergence", "daily_rounds"))
    if not result.converged:
        yield rounds
    if result.prices.empty:
        return
    if result.summary.get("savings"):
        yield _who_gained(result)
    pricing = _PRICING.get(result.summary["mechanism"], "")
    yield Section("Prices", pricing, None, _charts(result, "prices", "price_map"))
    yield _supply(result)
    yield _load(result)
    yield Section("Storage", figures=_charts(result, "storage"))
    yield from _network(result)
    if "contracts" in result.tables:
        yield _contracts(result)
    if result.converged:
        yield rounds
    yield _bills(result)


def _charts(result: Result, *names: str) -> list[Figure]:
    return [figure for name in names if (figure := chart(result, name))]


def _who_gained(result: Result) -> Section:
    by_type = pd.DataFrame(result.summary["savings"]).T
    names = {
        "paid": "Paid",
        "baseline_alone": "With no market",
        "saved_by_market": "Saved by the market",
        "saved_by_assets": "Saved by PV and batteries",
        "own_cost": "Dissatisfaction and wear",
    }
    table = by_type[list(names)].rename(columns=names).astype(float)
    table.insert(0, "Homes", by_type["homes"].astype(int))
    table.insert(0, "Type", [type_label(kind) for kind in by_type.index])
    text = (
        f"Totals in {units_of(result).currency}. With no market, appliances run at their nominal "
        "times, a battery serves only its own home, and every home deals with the utility alone. "
        "Savings are on the bill, before dissatisfaction and wear."
    )
    return Section("Who gained", text, table, _charts(result, "savings", "gains"), decimals=2)


def _supply(result: Result) -> Section:
    units = units_of(result)
    names = {
        "supplied": f"Supplied ({units.energy})",
        "used": f"Used or exported ({units.energy})",
        "cost": f"Cost ({units.currency})",
    }
    table = totals_by_group(result).rename(columns=names).rename_axis("Devices").reset_index()
    figures = _charts(result, "supply", "daily_supply")
    return Section("Supply and use", "", table if len(table) else None, figures, 2, table_last=True)


def _load(result: Result) -> Section:
    worlds = result.summary.get("baselines", {})
    text = ""
    if not all(world["within_limit"] for world in worlds.values()):
        text = "A curve with no market goes above the grid's import limit, which it ignores."
    title = "Load before and after" if worlds else "Load"
    return Section(title, text, None, _charts(result, "load", "load_duration"))


def _network(result: Result) -> Iterator[Section]:
    units, parts = units_of(result), []
    if (prices := energy_prices(result)) is not None:
        parts.append(_range(prices, "bus", "price", units.price))
    if (buses := live_buses(result)) is not None:
        parts.append(_range(buses, "bus", "voltage", "per unit"))
    if parts:
        table = pd.concat(parts, axis=1).rename_axis("Bus").reset_index()
        figures = _charts(result, "bus_prices", "voltages")
        yield Section("Buses", headline.ac_check(result), table, figures, table_last=True)
    if (rows := result.tables.get("lines")) is not None:
        lines = rows.assign(power=rows["power"].abs()).groupby("line", sort=False)
        columns = {
            f"Highest flow ({units.power})": lines["power"].max(),
            "Highest loading (%)": 100 * lines["loading"].max(),
            f"Loss ({units.energy})": result.summary["step_hours"] * lines["loss"].sum(),
        }
        table = pd.DataFrame(columns).dropna(axis=1, how="all").rename_axis("Line").reset_index()
        yield Section("Lines", "", table, _charts(result, "lines"), table_last=True)


def _range(rows: pd.DataFrame, label: str, value: str, unit: str) -> pd.DataFrame:
    ends = rows.groupby(label, sort=False)[value].agg(["min", "max"])
    return ends.set_axis([f"{end} {value} ({unit})" for end in ("Lowest", "Highest")], axis=1)


def _contracts(result: Result) -> Section:
    units, rows = units_of(result), result.tables["contracts"].drop(columns="day")
    totals = rows.groupby(["agent", "customer"], sort=False, as_index=False).sum()
    text = f"Contracted and delivered in {units.energy}, and the rest in {units.currency}."
    return Section("Contracts", text, _titled(totals), _charts(result, "contracts"), decimals=2)


def _bills(result: Result) -> Section:
    bills = result.bills.drop(columns="baseline_passive", errors="ignore")
    items = bills.drop(columns=["agent", "type", "paid"])
    used = items.loc[:, items.abs().max() >= 0.005]
    table = pd.concat([bills[["agent", "type", "paid"]], used], axis=1)
    table = table.rename(columns={"baseline_alone": "with no market"})
    text = f"In {units_of(result).currency}. A negative amount is received. The bills sum to zero."
    figures = _charts(result, "bills")
    return Section("Bills", text, _titled(table), figures, decimals=2, searchable=True)


def _titled(table: pd.DataFrame) -> pd.DataFrame:
    return table.rename(columns=str.capitalize)
