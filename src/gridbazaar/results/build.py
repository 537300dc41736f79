"""Putting a run's outcomes together as a Result, with its summary."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cache
from importlib.metadata import PackageNotFoundError, version
from typing import Any

import numpy as np
import pandas as pd

from gridbazaar.agents.history import History, by_day
from gridbazaar.common.arrays import Array
from gridbazaar.common.members import Member
from gridbazaar.common.memory import release_freed
from gridbazaar.ledger.meters import MEMBER_KINDS
from gridbazaar.market.outcome import DayOutcome, Round
from gridbazaar.market.setting import AgentSpec, Setting
from gridbazaar.results import tables
from gridbazaar.results.analysis.bound import lookahead_warnings, offer_warnings, quality_of
from gridbazaar.results.analysis.causes import explain_infeasibility
from gridbazaar.results.analysis.meanwhile import Meanwhile
from gridbazaar.results.analysis.savings import add_savings
from gridbazaar.results.binding import BINDING, binding_limits, of_areas, of_devices, slot_counts
from gridbazaar.results.community import add_community
from gridbazaar.results.data import FORMAT
from gridbazaar.results.faults import (
    fault_summary,
    fault_table,
    refill_warnings,
    spill_warnings,
    unmet_table,
    unmet_warnings,
    until_first_breach,
)
from gridbazaar.results.result import Result
from gridbazaar.scenario.part_readers import load_mechanism
from gridbazaar.scenario.scenario import Scenario
from gridbazaar.time.timeline import Timeline

_MOST_NOTES = 10


@dataclass(frozen=True)
class Record:
    """The raw outcome of a run, in any mode."""

    days: Sequence[DayOutcome]
    rounds: Sequence[Round]
    histories: Mapping[str, History] = field(default_factory=dict)
    former: Mapping[str, Mapping[int, AgentSpec]] = field(default_factory=dict)
    """For an agent that was changed on the way, what it was on each day before."""
    no_baselines: str = ""
    """Why the run cannot be compared with a baseline. It is empty if it can."""

    def by_day(self, time: Timeline) -> "Record":
        """Agents keep their plans by period, and results are laid out by day."""
        if not time.intraday:
            return self
        return replace(
            self,
            histories={name: by_day(history, time) for name, history in self.histories.items()},
            former={
                name: {time.period(period).day: spec for period, spec in specs.items()}
                for name, specs in self.former.items()
            },
        )


def operator_result(
    setting: Setting, members: Sequence[Member], record: Record, mode: str
) -> Result:
    """What the operator knows: net power and money, but no device and no cost but its own."""
    kinds = {member.name: member.kind for member in members}
    return _result(setting.daily(), members, kinds, record.by_day(setting.time), mode)


def full_result(
    scenario: Scenario, record: Record, mode: str, meanwhile: Meanwhile | None = None
) -> Result:
    release_freed()  # The agents are gone.
    record, as_cleared = record.by_day(scenario.setting.time), scenario
    if scenario.setting.time.intraday:
        scenario = replace(scenario, setting=scenario.setting.daily())
    days = until_first_breach(scenario, record.days, record.histories, record.former)
    at_prices = meanwhile.bounding(days) if meanwhile else None
    record, types = replace(record, days=days), {a.name: a.type for a in scenario.agents}
    result = _result(scenario.setting, scenario.agents, types, record, mode, scenario)
    mechanism = load_mechanism(scenario.setting, scenario.folder)
    result.summary["pricing"] = mechanism.description
    result.summary["warnings"] = [*scenario.warnings, *result.summary["warnings"]]
    result.summary["warnings"] += unmet_warnings(result.tables.get("unmet"), scenario.setting.units)
    if "positions" in result.tables:
        result.summary["warnings"] += spill_warnings(result.tables.get("states"), scenario)
    if mode == "central" and any(agent.is_unsure for agent in scenario.agents):
        result.summary["warnings"].append(
            "the mode 'central' knows the truth, and ignores forecasts"
        )
    if result.status == "infeasible" and not any(record.former.values()):
        day = record.days[-1].day
        result.summary["reason"] += explain_infeasibility(
            scenario, mechanism, day, record.histories
        )
    if result.converged:
        result.summary["total_cost"] = float(result.tables["devices"]["cost"].sum())
        result.summary["community_cost"] = _community_cost(result, scenario)
        result.summary["warnings"] += refill_warnings(result.tables, scenario)
        result.summary["warnings"] += lookahead_warnings(scenario, result.tables["devices"])
        if record.no_baselines:
            result.summary["warnings"].append(f"there are no savings, as {record.no_baselines}")
            result.summary["no_bound"] = record.no_baselines
            return result
        if mechanism.minimises_cost:
            _add_quality(result, scenario, record, at_prices)
            if mode != "central" and result.summary["gap"] is None:
                result.summary["warnings"] += offer_warnings(scenario)
        else:
            result.summary["no_bound"] = "this mechanism does not aim for the least cost"
        del record  # The agents' plans are in the tables now, and the baselines need the memory.
        release_freed()
        if mode == "central":
            as_cleared = scenario.with_foresight()
        add_savings(result, as_cleared, mechanism, days, meanwhile.planned if meanwhile else None)
        release_freed()
    return result


def _community_cost(result: Result, scenario: Scenario) -> float:
    """What the members pay to anyone else, and their devices' own costs."""
    others = [agent.name for agent in scenario.agents if agent.kind not in MEMBER_KINDS]
    parts = (result.bills, "paid"), (result.tables["devices"], "cost")
    return float(
        sum(table.loc[~table["agent"].isin(others), money].sum() for table, money in parts)
    )


def _add_quality(
    result: Result, scenario: Scenario, record: Record, at_prices: Callable[[], float | None] | None
) -> None:
    summary = result.summary
    cost, bound, gap, warning = quality_of(
        scenario, record.days, record.histories, summary["total_cost"], at_prices
    )
    summary |= {"cost_with_charges": cost, "bound": bound, "gap": gap}
    if bound is None:
        summary["no_bound"] = warning
        warning = f"there is no bound on how much less the run could have cost, as {warning}"
    summary["warnings"] += [warning] * bool(warning)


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
    specs = {member.name: member for member in members if isinstance(member, AgentSpec)}
    histories = {name: record.histories[name] for name in specs.keys() & record.histories.keys()}
    found = list(tables.entries(days, list(types), specs, histories, record.former))
    further = {
        "load": _load(slots, days, members),
        "bus_prices": tables.bus_prices(slots, days),
        "area_prices": tables.area_prices(slots, days),
        "positions": tables.positions(slots, days),
        "ledger": tables.ledger(days),
        "faults": fault_table(record.days),
        "states": tables.states(slots, found),
        "unmet": unmet_table(slots, found),
        **tables.own_tables(slots, setting, found),
    }
    further = {name: table for name, table in further.items() if len(table)}
    if scenario and days:
        further["devices"] = tables.devices(found, setting.time.hours)
    summary = run_summary(setting, record.days, len(record.rounds), mode, len(members))
    if summary["status"] == "converged":
        summary |= tables.supply_figures(further["load"]["supplied"].to_numpy(), setting.time.hours)
        if "ac_check" in further:
            summary["network"] = network_figures(further["ac_check"], setting.time.hours)
    result = Result(
        summary,
        tables.prices(slots, days),
        tables.schedules(slots, found),
        tables.bills(days, types),
        tables.rounds(record.rounds),
        further,
    )
    add_community(result, setting, members, days, found if scenario else None)
    # A plug-in's table keeps its name.
    if days and BINDING not in further:
        areas = of_areas(setting, scenario.agents if scenario else (), days)
        rows = binding_limits(
            result.prices, further, [*of_devices(setting, found, further), *areas]
        )
        summary[BINDING] = slot_counts(rows).to_dict()
        further |= {BINDING: rows} if len(rows) else {}
    return result


def _load(
    slots: tables.SlotTables, days: Sequence[DayOutcome], members: Sequence[Member]
) -> pd.DataFrame:
    """Net household demand, and the supply from the utility, or with none from the generators."""
    if not days:
        return pd.DataFrame()

    def net(kind: str) -> Array:
        return tables.net_power(days, {m.name for m in members if m.kind == kind})

    supplier = "utility" if any(member.kind == "utility" for member in members) else "generator"
    supplied = 0.0 - net(supplier)
    return slots.frame(
        np.arange(len(supplied)), {"households": net("household"), "supplied": supplied}
    )


def run_summary(
    setting: Setting, days: Sequence[DayOutcome], rounds: int, mode: str, agents: int
) -> dict[str, Any]:
    last, time = days[-1], setting.time
    return {
        "format": FORMAT,
        "gridbazaar": _release(),
        "name": setting.name,
        "description": setting.description,
        "status": last.status,
        "reason": last.reason,
        "rounds": rounds,
        "total_cost": None,
        "community_cost": None,
        "cost_with_charges": None,
        "bound": None,
        "gap": None,
        "peak": None,
        "peak_to_average": None,
        "imported": None,
        **fault_summary(days),
        "warnings": _first_notes([note for day in days for note in day.notes]),
        "mode": mode,
        "mechanism": setting.market.mechanism_name,
        "tolerance": setting.market.tolerance,
        "seed": setting.seed,
        "agents": agents,
        "start": time.first.isoformat() if time.start else None,
        "slots": time.count,
        "days": time.day_count,
        "days_settled": sum(day.status == "converged" for day in days),
        "step_hours": time.hours,
        "zone": time.zone,
        "units": setting.units.model_dump(),
        **last.details,
    }


def _first_notes(notes: list[str]) -> list[str]:
    different = list(dict.fromkeys(notes))
    more = len(different) - _MOST_NOTES
    return different[:_MOST_NOTES] + [f"{more:,} more clearings had such warnings"] * (more > 0)


@cache
def _release() -> str | None:
    try:
        return version("gridbazaar")
    except PackageNotFoundError:
        return None


def network_figures(check: pd.DataFrame, hours: float) -> dict[str, Any]:
    extremes = {
        "lowest_voltage": check["lowest_voltage"].min(),
        "highest_voltage": check["highest_voltage"].max(),
        "highest_loading": check["highest_loading"].max(),
    }
    return {
        "ac_check": "passed" if check["passed"].all() else "failed",
        "losses": float(check["losses"].sum()) * hours,
        **{name: None if np.isnan(value) else float(value) for name, value in extremes.items()},
    }
