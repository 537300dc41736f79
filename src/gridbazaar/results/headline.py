"""The top of a report: did it clear, what did it cost, and who gained."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import replace
from typing import Any

import pandas as pd

from gridbazaar.results.charts.drawing import units_of
from gridbazaar.results.charts.energy import supplier
from gridbazaar.results.charts.money import saved_by_home
from gridbazaar.results.numbers import column_texts, counted, figure
from gridbazaar.results.page import Fact, Header
from gridbazaar.results.result import Result

_MOST_NOTICES = 5
_VERDICTS = {"converged": "Cleared", "not_converged": "Not converged", "infeasible": "Infeasible"}


def header(result: Result) -> Header:
    summary = result.summary
    verdict = _VERDICTS.get(result.status, result.status)
    plain = Header(
        verdict, "bad", summary["description"], _about(summary), (), [*_notices(summary)]
    )
    if not result.converged:
        return plain
    cleared = replace(plain, tone="good", facts=[*_facts(result)])
    if faults := summary["faults"]:
        verdict += f", with {counted(len(faults), 'agent')} missing"
        return replace(cleared, verdict=verdict, tone="doubtful")
    if _failed_slots(result):
        notices = [ac_check(result), *cleared.notices]
        verdict += ", but fails the AC check"
        return replace(cleared, verdict=verdict, tone="doubtful", notices=notices)
    return cleared


def lead(result: Result) -> str:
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
    if result.total_cost is None:
        return f"The market {how}. This is the operator's view: devices and costs stay private."
    cost = f"{figure(result.total_cost, 2)} {units_of(result).currency}"
    return f"The market {how}, at a total cost of {cost}. {_who_gained(result)}".strip()


def ac_check(result: Result) -> str:
    if "ac_check" not in result.tables:
        return ""
    if not (failed := _failed_slots(result)):
        return "An AC power flow confirms the schedules in every slot."
    return (
        f"An AC power flow does not confirm the schedules in {counted(len(failed), 'slot')}, "
        f"from slot {failed[0]}. The figures are in ac_check.csv."
    )


def _failed_slots(result: Result) -> list[int]:
    check = result.tables.get("ac_check")
    return [] if check is None else check.loc[~check["passed"], "slot"].tolist()


def _who_gained(result: Result) -> str:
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


def _facts(result: Result) -> Iterator[Fact]:
    summary, units = result.summary, units_of(result)
    if result.total_cost is not None:
        note = _cost_note(result.total_cost, result.tables["devices"]["dissatisfaction"].sum())
        yield Fact("Total cost", figure(result.total_cost, 2), units.currency, note)
    if not (homes := saved_by_home(result)).empty:
        saved, before = homes["saved"].sum(), homes["baseline_alone"].sum()
        note = f"of {figure(before, 2)} with no market" if before > 0 else "against no market"
        yield Fact("Households saved", figure(saved, 2), units.currency, note)
    mean, low, high = column_texts(result.prices["price"].agg(["mean", "min", "max"]).round(6))
    yield Fact("Average price", mean, units.price, f"from {low} to {high}")
    alone = summary.get("baselines", {}).get("alone", {})
    source = f"from {supplier(result)}"
    peaks = (("Peak supply", "peak", units.power), ("Peak to average", "peak_to_average", ""))
    for label, key, unit in peaks if summary["peak_to_average"] else ():
        note = f"{figure(alone[key], 2)} with no market" if alone.get(key) else source
        yield Fact(label, figure(summary[key], 2), unit, note)


def _cost_note(total: float, dissatisfaction: float) -> str:
    if total < 0:
        return "earnings and benefits outweigh costs"
    if dissatisfaction >= 0.005:
        return f"{figure(dissatisfaction, 2)} of it is dissatisfaction"
    return "of all devices"


def _notices(summary: Mapping[str, Any]) -> Iterator[str]:
    faults = [f"Agent '{name}' was missing: {why}" for name, why in summary["faults"].items()]
    yield from _first_few(faults)
    if faults and summary["total_cost"] is not None:
        yield "The total cost leaves out the devices of missing agents."
    yield from _first_few(summary["warnings"])


def _first_few(notices: Sequence[str]) -> Iterator[str]:
    yield from notices[:_MOST_NOTICES]
    if len(notices) > _MOST_NOTICES:
        yield f"{len(notices) - _MOST_NOTICES:,} more like these are in summary.json."
