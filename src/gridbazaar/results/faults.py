"""What went wrong in a run: agents' faults, breaches that the audit found, and unmet needs."""

import math
from collections.abc import Callable, Iterator, Mapping, Sequence
from datetime import date, timedelta
from functools import partial
from itertools import groupby
from typing import Any

import numpy as np
import pandas as pd

from gridbazaar.agents.history import History
from gridbazaar.common.errors import SolveError, some_names
from gridbazaar.common.fields import Units
from gridbazaar.common.plugins import is_built_in
from gridbazaar.devices.audit import BREACH
from gridbazaar.devices.base import SPILLED, UNMET, UNMET_DEGREES
from gridbazaar.devices.responding import CATCHING_UP
from gridbazaar.market.outcome import DayOutcome
from gridbazaar.market.setting import AgentSpec
from gridbazaar.results.tables import DeviceDay, SlotTables, entries
from gridbazaar.scenario.scenario import Scenario

_CLEARLY = 1.05


def fault_summary(days: Sequence[DayOutcome]) -> dict[str, Any]:
    causes: dict[str, str] = {}
    fault_days: dict[str, list[int]] = {}
    missing_days: dict[str, list[int]] = {}
    for day, name, outcome, cause in _faults(days):
        causes.setdefault(name, cause)
        fault_days.setdefault(name, []).append(day)
        if outcome == "missing":
            missing_days.setdefault(name, []).append(day)
    return {
        "missing": sorted({*days[-1].missing, *days[-1].fell_back}),
        "faults": causes,
        "fault_days": fault_days,
        "missing_days": missing_days,
    }


def fault_table(days: Sequence[DayOutcome]) -> pd.DataFrame:
    return pd.DataFrame(_faults(days), columns=["day", "agent", "outcome", "cause"])


def _faults(days: Sequence[DayOutcome]) -> Iterator[tuple[int, str, str, str]]:
    for day in days:
        # A day from an older journal knows only who was missing.
        for name, cause in sorted((day.missing | day.faults).items()):
            answered = "fell_back" if name in day.fell_back else "traded"
            yield day.day, name, "missing" if name in day.missing else answered, cause


def missing_agents(summary: Mapping[str, Any]) -> list[str]:
    """Those whose devices are unknown on some day. Older results list no other faults."""
    return list(summary.get("missing_days", summary["faults"]))


def fault_notices(summary: Mapping[str, Any]) -> list[str]:
    """A line for each agent, with its days and its first cause."""
    missing, notices = set(missing_agents(summary)), []
    for name, cause in summary["faults"].items():
        days = summary.get("fault_days", {}).get(name, [])
        absent = summary.get("missing_days", {}).get(name, [])
        what = f"had a fault{_on(summary, days)}"
        if name in missing:
            what = f"was missing{_on(summary, absent)}" + f", and {what}" * (days != absent)
        notices.append(f"agent '{name}' {what}: {cause}")
    return notices


def require_no_faults(summary: Mapping[str, Any]) -> None:
    if notices := fault_notices(summary):
        others = f" (and {len(notices) - 1:,} more agents)" if notices[1:] else ""
        raise SolveError(f"the run is strict, and {notices[0]}{others}")


def day_ranges(days: Sequence[int], name: Callable[[int], str] = str, to: str = "-") -> str:
    """Such as `0, 2-5`."""
    groups = groupby(enumerate(days), key=lambda pair: pair[1] - pair[0])
    runs = [[name(day) for _, day in group] for _, group in groups]
    return ", ".join(f"{run[0]}{to}{run[-1]}" if run[1:] else run[0] for run in runs)


def day_name(start: str | None, day: int) -> str:
    """For people: the date, or else the number from 1. Stored days count from 0."""
    if not start:
        return f"day {day + 1}"
    when = date.fromisoformat(start[:10]) + timedelta(day)
    return f"{when.day} {when:%b %Y}"


def _on(summary: Mapping[str, Any], days: Sequence[int]) -> str:
    """One clearing needs no day. It may span several, or be a live market's hundredth."""
    if not days or summary.get("days") == 1:
        return ""
    return f" on {day_ranges(days, partial(day_name, summary.get('start')), ' to ')}"


def until_first_breach(
    scenario: Scenario,
    days: Sequence[DayOutcome],
    histories: Mapping[str, History],
    former: Mapping[str, Mapping[int, AgentSpec]],
) -> Sequence[DayOutcome]:
    """The run ends on such a day, so that no schedule is written that a device cannot follow."""
    specs = {agent.name: agent for agent in scenario.agents}
    cleared = [day for day in days if day.status == "converged"]
    for entry in entries(cleared, list(specs), specs, histories, former):
        for name, excess in entry.plan.states.items():
            if name.startswith(BREACH):
                day, slot = entry.day, int(np.argmax(excess != 0))
                reason = (
                    f"the audit found that device '{entry.name}' of agent '{entry.agents[0]}' "
                    f"breaks its {name.removeprefix(BREACH)} by {excess[slot]:.4g} in "
                    f"{scenario.setting.time.describe(day.first_slot + slot)}"
                )
                earlier = [other for other in days if other.day < day.day]
                return [*earlier, DayOutcome(day.day, day.first_slot, "not_converged", reason)]
    return days


def unmet_table(tables: SlotTables, found: Sequence[DeviceDay]) -> pd.DataFrame:
    """A row for each slot in which a device fell short. It is empty if none did."""
    frames = []
    for entry in found:
        if (energy := entry.plan.states.get(UNMET)) is None:
            continue
        degrees = entry.plan.states.get(UNMET_DEGREES, np.full(len(energy), np.nan))
        slots = np.flatnonzero((energy > 0) | (np.abs(degrees) > 1e-4))
        if len(slots):
            columns = {
                "agent": entry.agents[0],
                "device": entry.name,
                "energy": energy[slots],
                "degrees": degrees[slots],
            }
            frames.append(tables.frame(entry.day.first_slot + slots, columns))
    return pd.concat(frames, ignore_index=True) if frames else pd.DataFrame()


def unmet_warnings(table: pd.DataFrame | None, units: Units) -> list[str]:
    if table is None or table.empty:
        return []
    totals = table.groupby(["agent", "device"])["energy"].sum().sort_values(ascending=False)
    names = some_names([f"{agent}/{device}" for agent, device in totals.index])
    worst = table["degrees"].abs().max()
    degrees = f", and temperatures were up to {worst:.2g} K out of bounds" if worst > 0 else ""
    return [
        f"the needs of {names} could not be met in full: {totals.sum():.4g} {units.energy} "
        f"was lacking{degrees}; unmet.csv has the slots, from {table['time'].min():%Y-%m-%d %H:%M}"
    ]


def refill_warnings(tables: Mapping[str, pd.DataFrame], scenario: Scenario) -> list[str]:
    """Batteries that have held a meter refill as late as they can, and so all at once."""
    if "positions" not in tables:
        return []
    supplied, positions = tables["load"]["supplied"].to_numpy(), tables["positions"]
    refilling = math.ceil(1 / CATCHING_UP / scenario.setting.time.hours)
    before, at = supplied[:-refilling], supplied.argmax()
    if not len(before) or supplied[at] <= _CLEARLY * before.max():
        return []
    owners = [a.name for a in scenario.agents if any(d.role == "storage" for d in a.devices)]
    rows = positions[(positions["slot"] == at) & positions["agent"].isin(owners)]
    if (rows["delivered"] - rows["day_ahead"]).sum() < (supplied[at] - before.max()) / 2:
        return []
    return [
        "the peak supply falls in the run's last hours, when batteries that have made up for "
        f"forecast errors must refill to their `final`; until then it was {before.max():,.2f} "
        f"{scenario.setting.units.power}. With a lower `final`, they need not"
    ]


def spill_warnings(states: pd.DataFrame | None, scenario: Scenario) -> list[str]:
    """A plug-in's state of the same name means something else."""
    if states is None or (rows := states[states["state"] == SPILLED]).empty:
        return []
    owned = ((agent, device) for agent in scenario.agents for device in agent.devices)
    plug_ins = {f"{a.name}/{device.name}" for a, device in owned if not is_built_in(type(device))}
    labels = rows["agent"] + "/" + rows["device"]
    if (rows := rows[~labels.isin(plug_ins)]).empty:
        return []
    names = some_names(list(dict.fromkeys(labels[rows.index])))
    hours, units = scenario.setting.time.hours, scenario.setting.units
    return [
        f"nobody could take {hours * rows['value'].sum():.4g} {units.energy} that {names} had to "
        f"give, so it was thrown away; states.csv has the slots, as '{SPILLED}'"
    ]
