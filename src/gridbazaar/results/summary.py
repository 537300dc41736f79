"""The entries of a run's summary."""

from collections.abc import Sequence
from functools import cache
from importlib.metadata import PackageNotFoundError, version
from typing import Any

import numpy as np
import pandas as pd

from gridbazaar.arrays import Array
from gridbazaar.market.outcome import DayOutcome
from gridbazaar.results.result import FORMAT
from gridbazaar.scenario.schema import Setting


def run_summary(
    setting: Setting, days: Sequence[DayOutcome], rounds: int, mode: str, agents: int
) -> dict[str, Any]:
    last, time = days[-1], setting.time
    causes = {name: cause for day in days for name, cause in day.missing.items()}
    return {
        "format": FORMAT,
        "gridbazaar": _release(),
        "name": setting.name,
        "description": setting.description,
        "status": last.status,
        "reason": last.reason,
        "rounds": rounds,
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
        "days_settled": sum(day.status == "converged" for day in days),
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


def peak_figures(supplied: Array) -> dict[str, float | None]:
    drawn = np.maximum(supplied, 0)
    peak = float(drawn.max())
    is_real = peak > 1e-5 * np.abs(supplied).max()
    return {"peak": peak, "peak_to_average": peak / float(drawn.mean()) if is_real else None}
