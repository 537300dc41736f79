"""The report of a run. It is drawn from the result alone, so stored results can be redrawn."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import replace
from typing import Any

import pandas as pd

from gridbazaar.results.data import ResultData
from gridbazaar.results.faults import fault_notices, missing_agents
from gridbazaar.results.report import community
from gridbazaar.results.report.charts import chart
from gridbazaar.results.report.delivery import delivery_sections
from gridbazaar.results.report.energy import (
    daily_supply,
    flows_by_group,
    supplier,
    supply,
    totals_by_group,
)
from gridbazaar.results.report.figures import Figure, TimeAxis, units_of
from gridbazaar.results.report.limits import limits_section
from gridbazaar.results.report.money import (
    community_cost_apart,
    gain_in_words,
    gap_in_words,
    pricing_in_words,
    saved_by_home,
    total_saved,
    type_label,
)
from gridbazaar.results.report.network import energy_prices, live_buses
from gridbazaar.results.report.page import (
    Fact,
    Header,
    Section,
    column_texts,
    counted,
    figure,
    render_page,
)

_MOST_UNMET, _MOST_UNSORTED = 20, 8
_UNMET = (
    "These devices had the largest shortfalls, although they came as near to their needs as they "
    "could. The file unmet.csv lists every device and slot."
)
_ROUNDS = (
    "Imbalance is the worst mismatch of demand and supply, as a share of the peak. Movement is how "
    "far bids still shift. Both rise for a moment when agents commit to start times."
)


def render_report(result: ResultData) -> str:
    if "settlement" in result.summary:
        return community.render_settlement(result)
    sections = [s for s in _sections(result) if s.figures or s.table is not None or s.stands_alone]
    return render_page(result.summary["name"], lead(result), sections, header(result))


def _sections(result: ResultData) -> Iterator[Section]:
    rounds = Section("Convergence", _ROUNDS, None, _charts(result, "convergence", "daily_rounds"))
    if not result.converged:
        yield rounds
    if result.prices.empty:
        return
    if result.summary.get("savings"):
        yield _who_gained(result)
    yield from community.sections(result)
    yield Section("Prices", pricing_in_words(result), None, _charts(result, "prices", "price_map"))
    yield _supply(result)
    yield _load(result)
    yield limits_section(result)
    yield from delivery_sections(result)
    yield Section("Storage", figures=_charts(result, "storage"))
    yield Section(
        "Cars, heating and hot water",
        figures=_charts(result, "cars", "indoor_temperature", "hot_water"),
    )
    yield Section("Needs that were not met", _UNMET, _unmet(result), decimals=2)
    yield from _network(result)
    yield Section("Areas", figures=_charts(result, "area_prices"))
    if "contracts" in result.tables:
        yield _contracts(result)
    if result.converged:
        yield rounds
    yield _bills(result)


def _charts(result: ResultData, *names: str) -> list[Figure]:
    return [figure for name in names if (figure := chart(result, name))]


_TO_NO_MARKET = {
    "baseline_passive": "Bill with no market, PV or batteries",
    "saved_by_assets": "− Saved by PV and batteries",
    "baseline_alone": "= Bill with no market",
}
_TO_PAID = {
    "own_cost_alone": "+ Own costs with no market",
    "saved_by_scheduling": "− Saved by scheduling",
    "optimising": "= Cost of optimising alone",
    "saved_by_trading": "− Saved by trading",
    "trading": "= Cost with the market",
    "own_cost": "− Own costs with the market",
    "paid": "= Paid",
}


def _who_gained(result: ResultData) -> Section:
    """A running sum down each column, from the bill with nothing to what was paid."""
    by_type = pd.DataFrame(result.summary["savings"]).T.rename(index=type_label).astype(float)
    if len(by_type) > 1:
        by_type.loc["All"] = by_type.sum()
    steps = {"saved_by_market": "− Saved by the market", "paid": "= Paid"}
    meaning = "Savings are on the bill, before dissatisfaction and wear."
    if "saved_by_trading" in by_type:
        by_type["optimising"] = by_type["baseline_optimised"] + by_type["own_cost_optimised"]
        by_type["trading"], steps = by_type["paid"] + by_type["own_cost"], _TO_PAID
        meaning = (
            "Scheduling is what a home gains by optimising alone at its tariff, and trading is "
            "what the market adds to that. Own costs are dissatisfaction, wear and fuel, less "
            "any benefit from elastic loads."
        )
    steps = {key: title for key, title in (_TO_NO_MARKET | steps).items() if key in by_type}
    by_type.index = pd.Index(
        [f"{k}, {counted(int(n), 'home')}" for k, n in by_type["homes"].items()]
    )
    table = by_type[list(steps)].rename(columns=steps).T
    text = (
        "Each column adds up from the top, but for rounding. With no market, appliances run at "
        "their nominal times, a battery serves only its own home, and every home deals with the "
        f"utility alone. {meaning}"
    )
    table = table.rename_axis(f"Totals in {units_of(result).currency}").reset_index()
    return Section("Who gained", text, table, _charts(result, "savings", "gains"), decimals=2)


def _supply(result: ResultData) -> Section:
    units = units_of(result)
    names = {
        "supplied": f"Supplied ({units.energy})",
        "used": f"Used or exported ({units.energy})",
        "cost": f"Cost ({units.currency})",
    }
    flows = flows_by_group(result)
    totals = totals_by_group(result, flows)
    table = totals.rename(columns=names).rename_axis("Devices").reset_index()
    figures = [figure for draw in (supply, daily_supply) if (figure := draw(result, flows))]
    return Section("Supply and use", "", table if len(table) else None, figures, 2, table_last=True)


def _load(result: ResultData) -> Section:
    worlds = result.summary.get("baselines", {})
    text = ""
    if not all(world["within_limit"] for world in worlds.values()):
        text = "A curve with no market goes above the grid's import limit, which it ignores."
    title = "Load before and after" if worlds else "Load"
    return Section(title, text, None, _charts(result, "load", "load_duration"))


def _unmet(result: ResultData) -> pd.DataFrame | None:
    """The devices that lacked the most."""
    if (rows := result.tables.get("unmet")) is None:
        return None
    lacking = f"Energy lacking ({units_of(result).energy})"
    columns = {lacking: ("energy", "sum"), "Slots": ("slot", "size"), "From": ("slot", "min")}
    totals = rows.groupby(["agent", "device"]).agg(**columns).nlargest(_MOST_UNMET, lacking)
    totals["From"] = totals["From"].map(TimeAxis(result).in_words)
    return totals.rename_axis(["Agent", "Device"]).reset_index()


def _network(result: ResultData) -> Iterator[Section]:
    units, parts = units_of(result), []
    if (prices := energy_prices(result)) is not None:
        parts.append(_range(prices, "price", units.price))
    if (buses := live_buses(result)) is not None:
        parts.append(_range(buses, "voltage", "per unit"))
    if parts:
        table = pd.concat(parts, axis=1).rename_axis("Bus").reset_index()
        figures = _charts(result, "bus_prices", "voltages")
        yield Section("Buses", ac_check(result), table, figures, table_last=True)
    if (rows := result.tables.get("lines")) is not None:
        lines = rows.assign(power=rows["power"].abs()).groupby("line", sort=False)
        columns = {
            f"Highest flow ({units.power})": lines["power"].max(),
            "Highest loading (%)": 100 * lines["loading"].max(),
            f"Loss ({units.energy})": result.summary["step_hours"] * lines["loss"].sum(),
        }
        table = pd.DataFrame(columns).dropna(axis=1, how="all").rename_axis("Line").reset_index()
        if len(table) > _MOST_UNSORTED:
            table = table.sort_values([*table.columns[-2:0:-1]], ascending=False)
        yield Section("Lines", "", table, _charts(result, "lines"), table_last=True)


def _range(rows: pd.DataFrame, value: str, unit: str) -> pd.DataFrame:
    ends = rows.groupby("bus", sort=False)[value].agg(["min", "max"])
    return ends.set_axis([f"{end} {value} ({unit})" for end in ("Lowest", "Highest")], axis=1)


def _contracts(result: ResultData) -> Section:
    units, rows = units_of(result), result.tables["contracts"].drop(columns="day")
    totals = rows.groupby(["agent", "customer"], sort=False, as_index=False).sum()
    text = f"Contracted and delivered in {units.energy}, and the rest in {units.currency}."
    return Section("Contracts", text, _titled(totals), _charts(result, "contracts"), decimals=2)


def _bills(result: ResultData) -> Section:
    bills = result.bills.drop(columns="baseline_passive", errors="ignore")
    items = bills.drop(columns=["agent", "type", "paid"])
    used = items.loc[:, items.abs().max() >= 0.005]
    table = pd.concat([bills[["agent", "type", "paid"]], used], axis=1)
    table = table.rename(
        columns={"baseline_alone": "with no market", "baseline_optimised": "optimising alone"}
    )
    text = f"In {units_of(result).currency}. A negative amount is received. The bills sum to zero."
    figures = _charts(result, "bills")
    return Section("Bills", text, _titled(table), figures, decimals=2, searchable=True)


def _titled(table: pd.DataFrame) -> pd.DataFrame:
    return table.rename(columns=str.capitalize)


_MOST_NOTICES = 5
_VERDICTS = {"converged": "Cleared", "not_converged": "Not converged", "infeasible": "Infeasible"}


def header(result: ResultData) -> Header:
    summary = result.summary
    verdict = _VERDICTS.get(result.status, result.status)
    plain = Header(
        verdict, "bad", summary["description"], _about(summary), (), [*_notices(summary)]
    )
    plain = replace(plain, has_statements="community" in summary)
    if not result.converged:
        return plain
    cleared = replace(plain, tone="good", facts=[*_facts(result), *community.facts(result)])
    if faults := summary["faults"]:
        state = "missing" if len(missing_agents(summary)) == len(faults) else "failing"
        verdict += f", with {counted(len(faults), 'agent')} {state}"
        return replace(cleared, verdict=verdict, tone="doubtful")
    if _failed_slots(result):
        notices = [ac_check(result), *cleared.notices]
        verdict += ", but fails the AC check"
        return replace(cleared, verdict=verdict, tone="doubtful", notices=notices)
    return cleared


def lead(result: ResultData) -> str:
    summary = result.summary
    if not result.converged:
        days = summary["days_settled"]
        kept = (
            f"What follows covers only the {counted(days, 'day')} settled before that."
            if days
            else "There are no prices, schedules or bills."
        )
        reason = summary["reason"].rstrip(".")
        return f"This run did not clear. {reason[:1].upper()}{reason[1:]}. {kept}"
    how = (
        "was solved as one central problem"
        if summary["mode"] == "central"
        else f"cleared in {counted(summary['rounds'], 'round')}"
    )
    gap = f"The gap to the least possible cost is {gap_in_words(summary)}."
    if result.total_cost is None:
        return f"The market {how}. This is the operator's view: devices stay private. {gap}"
    cost = f"{figure(result.total_cost, 2)} {units_of(result).currency}"
    cleared = f"The market {how}, at a total cost of {cost}."
    if (own := community_cost_apart(summary)) is not None:
        cleared = (
            f"The market {how}. The community's cost is {figure(own, 2)} "
            f"{units_of(result).currency}, and the total cost of all devices is {cost}."
        )
    cleared += f" {gap}"
    if summary.get("savings") and "worse_off" in summary:
        return f"{gain_in_words(summary)} {cleared}"
    return f"{cleared} {_bills_in_words(result)}".strip()


def ac_check(result: ResultData) -> str:
    if "ac_check" not in result.tables:
        return ""
    if not (failed := _failed_slots(result)):
        return "An AC power flow confirms the schedules in every slot."
    return (
        f"An AC power flow does not confirm the schedules in {counted(len(failed), 'slot')}, "
        f"from slot {failed[0]} ({TimeAxis(result).in_words(failed[0])}). "
        "The figures are in ac_check.csv."
    )


def _failed_slots(result: ResultData) -> list[int]:
    check = result.tables.get("ac_check")
    return [] if check is None else check.loc[~check["passed"], "slot"].tolist()


def _bills_in_words(result: ResultData) -> str:
    """For older results, which cannot tell trading from scheduling."""
    if (homes := saved_by_home(result)).empty:
        return ""
    saved = homes["saved"].round(2)
    total, better, worse = homes["saved"].sum(), int((saved > 0).sum()), int((saved < 0).sum())
    if not better and not worse:
        return "Households paid the same as with no market."
    amount = f"{figure(abs(total), 2)} {units_of(result).currency}"
    sentence = f"Households paid {amount} {'less' if total > 0 else 'more'} than with no market"
    if len(homes) == 1:
        return f"{sentence}."
    if better == len(homes):
        return f"{sentence}, and all {better:,} of them gained."
    return f"{sentence}: {better:,} of {len(homes):,} gained, and {worse:,} lost."


def _about(summary: Mapping[str, Any]) -> str:
    minutes = summary["step_hours"] * 60
    step = f"{minutes:g} min" if minutes < 60 else f"{summary['step_hours']:g} h"
    period = f"{counted(summary['slots'], 'slot')} of {step}"
    if summary["start"]:
        start = pd.Timestamp(summary["start"])
        period += f" from {start.day} {start:%B %Y}"
    parts = [counted(summary["agents"], "agent"), period, f"{summary['mechanism']} mechanism"]
    return " · ".join([*parts, f"{summary['mode']} mode"])


def _facts(result: ResultData) -> Iterator[Fact]:
    summary, units = result.summary, units_of(result)
    if (own := community_cost_apart(summary)) is not None:
        yield Fact("Community cost", figure(own, 2), units.currency, "bills and own costs")
    if summary.get("savings") and "worse_off" in summary:
        notes = {"trading": "beyond optimising alone", "scheduling": "against having no plan"}
        for by, note in notes.items():
            yield Fact(f"Saved by {by}", figure(total_saved(summary, by), 2), units.currency, note)
    if result.total_cost is not None:
        note = _cost_note(result.total_cost, result.tables["devices"]["dissatisfaction"].sum())
        yield Fact("Total cost", figure(result.total_cost, 2), units.currency, note)
    if (cost := summary.get("community_forecast_cost", summary.get("forecast_cost"))) is not None:
        yield Fact("Cost of forecast error", figure(cost, 2), units.currency, "against foresight")
    if "worse_off" not in summary and not (homes := saved_by_home(result)).empty:
        saved, before = homes["saved"].sum(), homes["baseline_alone"].sum()
        note = f"of {figure(before, 2)} with no market" if before > 0 else "against no market"
        yield Fact("Households saved", figure(saved, 2), units.currency, note)
    mean, low, high = column_texts(result.prices["price"].agg(["mean", "min", "max"]).round(6))
    yield Fact("Average price", mean, units.price, f"from {low} to {high}")
    worlds = summary.get("baselines", {})
    world, name = (
        ("optimised", "optimising alone") if "optimised" in worlds else ("alone", "with no market")
    )
    alone = worlds.get(world, {})
    source = f"from {supplier(result)}"
    peaks = [("Peak supply", "peak", units.power), ("Peak to average", "peak_to_average", "")]
    if summary.get("imported") is not None:
        peaks.append(("Energy supplied", "imported", units.energy))
    for label, key, unit in peaks if summary["peak_to_average"] else ():
        note = f"{figure(alone[key], 2)} {name}" if alone.get(key) else source
        yield Fact(label, figure(summary[key], 2), unit, note)


def _cost_note(total: float, dissatisfaction: float) -> str:
    if total < 0:
        return "earnings and benefits outweigh costs"
    if dissatisfaction >= 0.005:
        return f"{figure(dissatisfaction, 2)} of it is dissatisfaction"
    return "of all devices"


def _notices(summary: Mapping[str, Any]) -> Iterator[str]:
    yield from _first_few([notice[0].upper() + notice[1:] for notice in fault_notices(summary)])
    if missing_agents(summary) and summary["total_cost"] is not None:
        yield "The total cost leaves out the devices of missing agents."
    yield from _first_few(summary["warnings"])


def _first_few(notices: Sequence[str]) -> Iterator[str]:
    yield from notices[:_MOST_NOTICES]
    if len(notices) > _MOST_NOTICES:
        yield f"{len(notices) - _MOST_NOTICES:,} more like these are in summary.json."
