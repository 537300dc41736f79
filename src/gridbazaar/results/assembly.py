"""Putting a run's outcomes together as a Result."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from functools import cache
from importlib.metadata import PackageNotFoundError, version
from typing import Any

import numpy as np
import pandas as pd

from gridbazaar.agents.participant import History
from gridbazaar.arrays import Array
from gridbazaar.market.outcome import DayOutcome, Round
from gridbazaar.results import device_tables, tables
from gridbazaar.results.baseline import Baseline, baselines
from gridbazaar.results.result import FORMAT, Result
from gridbazaar.scenario.schema import Member, Scenario, Setting


@dataclass(frozen=True)
class Record:
    """What a carrier brings back from a run."""

    days: Sequence[DayOutcome]
    rounds: Sequence[Round]
    histories: Mapping[str, History] = field(default_factory=dict)


def operator_result(
    setting: Setting, members: Sequence[Member], record: Record, mode: str
) -> Result:
    """What the operator knows: net power and money, but no device and no cost."""
    return _result(setting, members, {member.name: member.kind for member in members}, record, mode)


def full_result(scenario: Scenario, record: Record, mode: str) -> Result:
    types = {agent.name: agent.type for agent in scenario.agents}
    result = _result(scenario.setting, scenario.agents, types, record, mode, scenario)
    result.summary["warnings"] = list(scenario.warnings)
    if result.converged:
        result.summary["total_cost"] = float(result.tables["devices"]["cost"].sum())
        _add_baselines(result, baselines(scenario))
    return result


def _result(
    setting: Setting,
    members: Sequence[Member],
    types: Mapping[str, str],
    record: Record,
    mode: str,
    scenario: Scenario | None = None,
) -> Result:
    days = [day for day in record.days if day.status == "converged"]
    slots = tables.SlotTables(setting.time)
    specs = {agent.name: agent for agent in scenario.agents} if scenario else {}
    histories = record.histories if scenario else {}
    found = list(device_tables.entries(days, list(types), specs, histories))
    further = {
        "load": _load(slots, days, members),
        "bus_prices": tables.bus_prices(slots, days),
        "ledger": tables.ledger(days),
        "states": device_tables.states(slots, found),
        **device_tables.own_tables(slots, setting, found),
    }
    further = {name: table for name, table in further.items() if len(table)}
    if scenario and days:
        further["devices"] = device_tables.devices(found, setting.time.hours)
    summary = _summary(setting, record, mode, len(members))
    if summary["status"] == "converged":
        summary |= _shape(further["load"]["supplied"].to_numpy())
    return Result(
        summary,
        tables.prices(slots, days),
        device_tables.schedules(slots, found),
        tables.bills(days, types),
        tables.rounds(record.rounds),
        further,
    )


def _summary(setting: Setting, record: Record, mode: str, agents: int) -> dict[str, Any]:
    last, time = record.days[-1], setting.time
    causes = {name: cause for day in record.days for name, cause in day.missing.items()}
    return {
        "format": FORMAT,
        "gridbazaar": _release(),
        "name": setting.name,
        "description": setting.description,
        "status": last.status,
        "reason": last.reason,
        "rounds": len(record.rounds),
        "total_cost": None,
        "peak": None,
        "peak_to_average": None,
        "missing": sorted(last.missing),
        "faults": causes,
        "warnings": [],
        "mode": mode,
        "mechanism": setting.market.mechanism,
        "tolerance": setting.market.tolerance,
        "seed": setting.seed,
        "agents": agents,
        "start": time.first.isoformat() if time.start else None,
        "slots": time.count,
        "days": time.clearings,
        "days_settled": sum(day.status == "converged" for day in record.days),
        "step_hours": time.hours,
        "zone": time.zone,
        "units": setting.units.model_dump(),
        **last.details,
    }


@cache
def _release() -> str | None:
    try:
        return version("gridbazaar")
    except PackageNotFoundError:
        return None


def _load(
    slots: tables.SlotTables, days: Sequence[DayOutcome], members: Sequence[Member]
) -> pd.DataFrame:
    """Net household demand, and the supply from the utility, or with none from the generators."""
    if not days:
        return pd.DataFrame()

    def net(kind: str) -> Array:
        return device_tables.net_power(days, {m.name for m in members if m.kind == kind})

    supplier = "utility" if any(member.kind == "utility" for member in members) else "generator"
    supplied = 0.0 - net(supplier)
    return slots.frame(
        np.arange(len(supplied)), {"households": net("household"), "supplied": supplied}
    )


def _shape(supplied: Array) -> dict[str, float | None]:
    drawn = np.maximum(supplied, 0)
    peak = float(drawn.max())
    is_real = peak > 1e-5 * np.abs(supplied).max()
    return {"peak": peak, "peak_to_average": peak / float(drawn.mean()) if is_real else None}


def _add_baselines(result: Result, worlds: Mapping[str, Baseline]) -> None:
    if not worlds:
        return
    bills = result.bills
    # A home that was missing has no bill to compare.
    present = bills["agent"].mask(bills["agent"].isin(result.summary["faults"]))
    for name, world in worlds.items():
        bills[f"baseline_{name}"] = present.map(world.paid).astype(float)
        result.tables["load"][f"baseline_{name}"] = world.imports
    result.summary["baselines"] = {
        name: _shape(world.imports)
        | {"utility_margin": world.margin, "within_limit": world.within_limit}
        for name, world in worlds.items()
    }
    costs = result.tables["devices"].groupby("agent", sort=False)["cost"].sum()
    bills = bills.assign(own_cost=bills["agent"].map(costs))
    homes = bills.dropna(subset="baseline_alone").groupby("type")
    totals = homes[["paid", "baseline_alone", "baseline_passive", "own_cost"]].sum()
    totals.insert(0, "homes", homes.size())
    totals["saved_by_market"] = totals["baseline_alone"] - totals["paid"]
    totals["saved_by_assets"] = totals["baseline_passive"] - totals["baseline_alone"]
    result.summary["savings"] = totals.to_dict(orient="index")
