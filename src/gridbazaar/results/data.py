"""A run's summary and tables, as the charts and the files read them."""

from collections.abc import Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any, Self

import pandas as pd

from gridbazaar.common.errors import SolveError

FORMAT = 1
"""The version of the result files."""
MAIN_TABLES = ("prices", "schedules", "bills", "rounds")
STANDARD_TABLES = (
    *MAIN_TABLES,
    "load",
    "savings",
    "devices",
    "states",
    "ledger",
    "bus_prices",
    "area_prices",
    "faults",
    "unmet",
    "positions",
)
HOME_TYPES = {"A": "no PV", "C": "PV", "D": "PV and battery", "battery-only": "no PV"}


@dataclass(frozen=True, eq=False, repr=False)
class ResultData:
    """A run's summary and tables. Only days that converged have prices, schedules and bills."""

    summary: dict[str, Any]
    prices: pd.DataFrame
    schedules: pd.DataFrame
    bills: pd.DataFrame
    rounds: pd.DataFrame
    tables: dict[str, pd.DataFrame] = field(default_factory=dict)
    """The further tables, by the name of their file."""
    inputs: Sequence[Path] = ()
    """The files that its scenario read, which saving it must leave alone."""

    @property
    def status(self) -> str:
        return str(self.summary["status"])

    @property
    def converged(self) -> bool:
        return self.status == "converged"

    @property
    def total_cost(self) -> float | None:
        """None unless the run converged and the devices' costs are known."""
        cost: float | None = self.summary.get("total_cost")
        return cost

    @property
    def community_cost(self) -> float | None:
        """What the members pay to anyone else, and their own costs. None with `total_cost`."""
        cost: float | None = self.summary.get("community_cost")
        return cost

    def require_converged(self) -> Self:
        """Itself, or else a SolveError that says why it did not converge."""
        if not self.converged:
            raise SolveError(f"{self.status.replace('_', ' ')}: {self.summary['reason']}")
        return self

    def __repr__(self) -> str:
        shown = {key: self.summary.get(key) for key in ("name", "status", "rounds", "total_cost")}
        if faults := self.summary.get("faults"):
            shown["agents_with_faults"] = len(faults)
        return f"Result({', '.join(f'{key}={value!r}' for key, value in shown.items())})"
