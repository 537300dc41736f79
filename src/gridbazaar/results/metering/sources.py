"""What there is to settle: a run, the days of a live market, or a scenario alone."""

import re
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from datetime import timedelta
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from gridbazaar.common.arrays import Array, Indices, largest
from gridbazaar.common.errors import InputError, located
from gridbazaar.common.fields import Units, folded
from gridbazaar.common.members import Member
from gridbazaar.common.validation import as_mapping
from gridbazaar.ledger.accounts import TRADED_ITEMS, Item
from gridbazaar.ledger.meters import MEMBER_KINDS
from gridbazaar.ledger.usage import BillingTerms, FixedItems, beyond_price
from gridbazaar.results.data import HOME_TYPES, ResultData
from gridbazaar.results.storage import read_result
from gridbazaar.results.stored_terms import read_terms
from gridbazaar.scenario.checks import idle_meters
from gridbazaar.scenario.loader import load_scenario
from gridbazaar.scenario.yaml_reader import read_yaml
from gridbazaar.time.timeline import Timeline

_DAY_FOLDER = re.compile(r"\d{4}-\d\d-\d\d")
_NOT_KEPT = ("agent", "paid", "type", "rent", *TRADED_ITEMS)
# The premium penalises deviations from the schedule, and is not charged on meter readings.
_PREMIUM = "imbalance_premium"


@dataclass(frozen=True, eq=False)
class ClearedTerms:
    """A stretch of time with one set of terms."""

    name: str
    timeline: Timeline
    units: Units
    terms: BillingTerms
    types: Sequence[str]
    scheduled: Array | None = None
    """Each member's net power in the market, which is billed if it has no meter."""
    warnings: Sequence[str] = ()


def day_folders(folder: Path) -> list[Path]:
    """The settled days of a live market, oldest first."""
    days = folder / "days" if (folder / "days").is_dir() else folder
    return sorted(day for day in days.iterdir() if _DAY_FOLDER.fullmatch(day.name) and day.is_dir())


def from_scenario(path: Path) -> ClearedTerms:
    with located(str(path)):
        written = {"name": path.stem, **as_mapping(read_yaml(path))}
        if isinstance(written.get("agents"), list):
            written["agents"] = [_without_devices(entry) for entry in written["agents"]]
        scenario = load_scenario(written, folder=path.parent)
    setting, agents = scenario.setting, scenario.agents
    if setting.time.live:
        raise InputError(f"{path} is a live market; settle its operator's --out folder")
    meters = idle_meters(agents, setting.time.whole())
    if setting.market.sharing is None or meters.supplier is None:
        raise InputError(
            f"{path} needs `market.sharing` and a utility with a grid, as there is no market price "
            "to bill at; or run it, and settle its results"
        )
    tariffs = {join.agent: join.tariff for join in meters.joins if join.tariff}
    rules, price = setting.market, meters.grid_prices[0][None]
    terms = BillingTerms(
        meters.horizon, agents, rules.charges, rules.sharing, tariffs, price, meters.market
    )
    terms = replace(terms, clearings=_clearings(meters.horizon.days, setting.time.day_count))
    types = [agent.kind for agent in agents]
    return ClearedTerms(
        setting.name, setting.time, setting.units, terms, types, None, scenario.warnings
    )


def _without_devices(entry: object) -> object:
    """A member's meter says all that a bill needs, so it may have no devices."""
    if not isinstance(entry, Mapping) or folded(str(entry.get("kind"))) not in MEMBER_KINDS:
        return entry
    needless = ("devices", "inverter", "connection", "options")
    fields = {name: value for name, value in as_mapping(entry).items() if name not in needless}
    return fields | {"strategy": "no_response"}


def from_result(folder: Path, plug_ins: Path) -> ClearedTerms | None:
    """None if no day of it cleared. A plug-in charge is looked for in `plug_ins`."""
    result = read_result(folder)
    if "settlement" in result.summary:
        raise InputError(f"{folder} holds a settlement; give the results of the run")
    if result.prices.empty:
        return None
    with located(str(folder)):
        try:
            return _cleared(result, plug_ins)
        except (LookupError, TypeError, AttributeError) as error:
            raise InputError(f"the results are not as a run wrote them ({error!r})") from error


def _cleared(result: ResultData, plug_ins: Path) -> ClearedTerms:
    summary, bills, slots = result.summary, result.bills, len(result.prices)
    if "operator" not in set(bills["type"]):
        raise InputError("these are one agent's results; give those of the operator")
    written, units = summary.get("billing", {}), Units(**summary["units"])
    start = result.prices["time"].iloc[0].to_pydatetime() if summary["start"] else None
    step = timedelta(seconds=round(summary["step_hours"] * 3600))
    timeline = Timeline(step=step, slots=slots, start=start, zone=summary["zone"])
    members = [
        Member(name=name, kind="household" if kind in HOME_TYPES else kind, **place)
        for name, kind in zip(bills["agent"], bills["type"], strict=True)
        for place in [written.get("members", {}).get(name, {})]
    ]
    charges, sharing, tariffs = read_terms(
        written, result.tables.get("rates"), slots, units, plug_ins
    )
    others = [c for c in bills if c not in _NOT_KEPT and not str(c).startswith("baseline")]
    kept = {i: bills[i].to_numpy(float) for i in written.get("kept", others) if i != _PREMIUM}
    fixed = {Item(item): amounts for item, amounts in kept.items() if amounts.any()}
    horizon, scheduled = timeline.whole(), _net_power(result, members)
    price, market = _prices(result, members)
    if "intraday_price" in result.prices and not sharing:
        # The trades stand, and only what the meters show beyond the schedules is billed afresh.
        traded = bills[bills.columns.intersection([*TRADED_ITEMS])].sum(axis=1).to_numpy(float)
        paid = traded, np.array([written["for_imports"][m.name] for m in members], np.float64)
        fixed |= beyond_price("intraday", *paid, timeline.hours * scheduled, price[market])
    in_areas = _of_aggregators(bills, [charge.name for charge in charges])
    terms = BillingTerms(
        horizon,
        members,
        charges,
        sharing,
        tariffs,
        price,
        market,
        [FixedItems(slice(0, slots), fixed | in_areas)],
        _clearings(horizon.days, summary["days"]),
    )
    names = dict.fromkeys(item.name for item in fixed)
    warnings = [
        f"the item '{name}' stays as it was cleared, whatever was metered" for name in names
    ]
    warnings += [
        f"the aggregators' '{item.name}' stays as it was cleared, whatever was metered"
        for item in in_areas
    ]
    if not result.converged:
        warnings.append(f"only the first {summary['days_settled']} day(s) of the run cleared")
    return ClearedTerms(
        summary["name"], timeline, units, terms, [*bills["type"]], scheduled, warnings
    )


def _of_aggregators(bills: pd.DataFrame, charges: Sequence[str]) -> dict[Item, Array]:
    """Their rent, and the charges that they have passed on for members who are not known here."""
    found = {}
    for name in bills.columns.intersection(["rent", *charges]):
        amounts = np.where(bills["type"] == "aggregator", bills[name], 0.0)
        if largest(amounts) > 1e-9:
            if name != "rent":  # The operator gets whatever is left.
                amounts[bills[name].argmin()] -= amounts.sum()
            found[Item(name)] = amounts
    return found


def _clearings(days: Sequence[slice], count: int) -> list[int]:
    return [day.start for day in days] if count > 1 else [0]


def _prices(result: ResultData, members: Sequence[Member]) -> tuple[Array, Indices]:
    latest = result.prices.get("intraday_price", result.prices["price"])
    rows, row_of = [latest.to_numpy(float)], dict[Any, int]()
    if (table := result.tables.get("bus_prices")) is not None:
        if not any(member.bus for member in members):
            raise InputError("these results do not say which agent is at which bus; run it again")
        for bus, prices in table[table["product"] == "energy"].groupby("bus")["price"]:
            row_of[bus] = len(rows)
            rows.append(prices.to_numpy(float))
    if (table := result.tables.get("area_prices")) is not None:
        for area, prices in table.groupby("area")["price"]:
            # Where it differs from the operator's day-ahead price, its connection was full.
            own = prices.to_numpy(float)
            row_of[area] = len(rows)
            rows.append(np.where(own == result.prices["price"].to_numpy(float), rows[0], own))
    return np.array(rows), np.array([row_of.get(one.bus or one.under, 0) for one in members])


def _net_power(result: ResultData, members: Sequence[Member]) -> Array:
    table, slots = result.schedules, len(result.prices)
    rows = pd.Index([member.name for member in members]).get_indexer(pd.Index(table["agent"]))
    cells = rows * slots + table["slot"].to_numpy() - result.prices["slot"].iloc[0]
    total = np.bincount(cells, table["power"], len(members) * slots)
    return total.reshape(len(members), slots).astype(np.float64)
