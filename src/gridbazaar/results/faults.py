"""Which agents had a fault on which days, for the summary and for messages."""

from collections.abc import Iterator, Mapping, Sequence
from itertools import groupby
from typing import Any

import pandas as pd

from gridbazaar.common.errors import SolveError
from gridbazaar.market.outcome import DayOutcome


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
        what = f"had a fault{_on(days)}"
        if name in missing:
            what = f"was missing{_on(absent)}" + (f", and {what}" if days != absent else "")
        notices.append(f"agent '{name}' {what}: {cause}")
    return notices


def require_no_faults(summary: Mapping[str, Any]) -> None:
    if notices := fault_notices(summary):
        others = f" (and {len(notices) - 1:,} more agents)" if notices[1:] else ""
        raise SolveError(f"the run is strict, and {notices[0]}{others}")


def day_ranges(days: Sequence[int]) -> str:
    """Such as `0, 2-5`."""
    groups = groupby(enumerate(days), key=lambda pair: pair[1] - pair[0])
    runs = [[day for _, day in group] for _, group in groups]
    return ", ".join(f"{run[0]}-{run[-1]}" if run[1:] else str(run[0]) for run in runs)


def _on(days: Sequence[int]) -> str:
    return f" on day{'s' * (len(days) > 1)} {day_ranges(days)}" if days else ""
