"""One run of a sweep, from its changes to its row. This is all that a worker executes."""

import logging
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any, TypeAlias

import pandas as pd

from gridbazaar.errors import InputError
from gridbazaar.plugins import describe_failure
from gridbazaar.results.result import Result
from gridbazaar.runner import Mode, run
from gridbazaar.scenario.changes import changed, picks
from gridbazaar.scenario.loader import load_scenario
from gridbazaar.scenario.schema import Scenario
from gridbazaar.studies.sweep_journal import Row

Measure: TypeAlias = Callable[[Result], Mapping[str, object]]

ERROR = "error"
"""The status of a run that ended with no result."""


@dataclass(frozen=True)
class Experiment:
    """What the runs of a sweep have in common."""

    source: Mapping[str, Any]
    folder: Path
    mode: Mode
    track: Sequence[str]
    measure: Measure | None

    def load(self, changes: Mapping[str, object]) -> Scenario:
        return load_scenario(changed(self.source, changes), folder=self.folder)

    def row(self, changes: Mapping[str, object]) -> Row:
        # Faults go in the row; printed by a worker, they would not say which run had them.
        logging.getLogger("gridbazaar").addHandler(_SILENCE)
        try:
            return {name: _plain(value) for name, value in self._measured(changes).items()}
        except (Exception, SystemExit) as error:
            return failed(error)

    def _measured(self, changes: Mapping[str, object]) -> Row:
        result = run(self.load(changes), self.mode)
        row = _outcome(result)
        if result.converged:
            row |= _figures(result)
            for pattern in self.track:
                row |= _of_agents(result, pattern)
            row |= self.measure(result) if self.measure else {}
        return row


_SILENCE = logging.NullHandler()


def failed(error: BaseException) -> Row:
    return {"status": ERROR, "reason": describe_failure(error)}


def _outcome(result: Result) -> Row:
    summary = result.summary
    faults = [f"agent '{name}': {cause}" for name, cause in summary["faults"].items()]
    return {
        "status": result.status,
        "reason": "; ".join(filter(None, [summary["reason"], *faults[:1]])),
        "missing": len(faults),
        "rounds": summary["rounds"],
    }


def _figures(result: Result) -> Row:
    summary, bills = result.summary, result.bills
    row = {
        "total_cost": result.total_cost,
        "mean_price": result.prices["price"].mean(),
        "peak": summary["peak"],
        "peak_to_average": summary["peak_to_average"],
    }
    if savings := summary.get("savings"):
        row["saved_by_market"] = sum(homes["saved_by_market"] for homes in savings.values())
    paid = bills.groupby("type")["paid"].sum()
    return row | {f"paid_{kind}": amount for kind, amount in paid.items()}


def _of_agents(result: Result, pattern: str) -> Row:
    def total(table: pd.DataFrame, column: str) -> float:
        return float(table.loc[table["agent"].isin(names), column].sum())

    names = [name for name in result.bills["agent"] if picks(pattern, name)]
    if not result.summary["faults"].keys().isdisjoint(names):
        # A failed agent's bill is for a bid that was held, and says nothing of its strategy.
        return {}
    paid, cost = total(result.bills, "paid"), total(result.tables["devices"], "cost")
    return {f"paid:{pattern}": paid, f"net_cost:{pattern}": paid + cost}


def _plain(value: Any) -> object:
    """As it will read back from the journal."""
    value = value.item() if getattr(value, "shape", None) == () else value
    if not isinstance(value, int | float | str | None):
        raise InputError(f"a measure should be a number or a text, not a {type(value).__name__}")
    return value
