"""A paper's cases: a bundled scenario with some fields changed, cleared on the market."""

import copy
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from functools import cache
from typing import Any, TypeAlias

import pandas as pd

from gridbazaar.common.errors import SolveError
from gridbazaar.results.report.page import Section
from gridbazaar.results.result import Result
from gridbazaar.scenario.bundled import bundled
from gridbazaar.scenario.yaml_reader import read_yaml
from gridbazaar.simulation.runner import Mode, run
from gridbazaar.studies.study import Study

Source: TypeAlias = dict[str, Any]


@dataclass(frozen=True)
class Cases:
    name: str
    mode: Mode
    tolerance: float = 1e-6
    """Published tables have more digits than a market's usual tolerance gives."""

    def source(self, **changes: Mapping[str, Any]) -> Source:
        """The scenario as written, with new fields for every device of each kind that is named."""
        source = copy.deepcopy(_as_written(self.name))
        source["market"] |= {"tolerance": self.tolerance, **changes.pop("market", {})}
        for kind, fields in changes.items():
            for device in devices(source, kind):
                device.update(fields)
        return source

    def clear(self, source: Source) -> Result:
        result = run(source, self.mode).require_converged()
        for agent in result.summary["missing"]:
            raise SolveError(f"{self.name}: agent '{agent}': {result.summary['faults'][agent]}")
        return result

    def result(self, **changes: Mapping[str, Any]) -> Result:
        return self.clear(self.source(**changes))


@cache
def _as_written(name: str) -> Source:
    return dict(read_yaml(bundled()[name]))


def devices(source: Source, kind: str) -> Iterator[dict[str, Any]]:
    return (d for agent in source["agents"] for d in agent["devices"] if d["kind"] == kind)


def by_hour(table: pd.DataFrame, columns: str, values: str) -> pd.DataFrame:
    """A long table made wide, with the papers' hours, which count from 1."""
    wide = table.pivot(index="slot", columns=columns, values=values)
    return wide.set_axis(pd.Index(wide.index + 1, name="hour")).rename_axis(columns=None)


def supply(result: Result) -> pd.DataFrame:
    """What each device supplies by hour. The operator's go by their own names."""
    rows = result.schedules[result.schedules["device"] != "reserve"]
    label = rows["device"].where(rows["agent"] == "operator", rows["agent"])
    return by_hour(rows.assign(label=label, supply=0.0 - rows["power"]), "label", "supply")


def hourly_prices(result: Result) -> pd.DataFrame:
    prices = result.prices.drop(columns=["slot", "time"])
    return prices.set_axis(pd.Index(result.prices["slot"] + 1, name="hour"))


def cost_of(result: Result, kind: str) -> float:
    table = result.tables["devices"]
    return float(table.loc[table["kind"] == kind, "cost"].sum())


def paper_study(
    title: str, lead: str, sections: Mapping[str, Section], stand_ins: Sequence[str]
) -> Study:
    """Each section's table is saved under the section's key."""
    tables = {name: part.table for name, part in sections.items() if part.table is not None}
    return Study(title, lead, list(sections.values()), tables, stand_ins)
