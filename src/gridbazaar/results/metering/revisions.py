"""Settling again: which readings have been corrected, and what is due beyond the earlier bills."""

import zlib
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from gridbazaar.common.errors import InputError, some_names
from gridbazaar.ledger.statements import TOTAL, half_up
from gridbazaar.results import files
from gridbazaar.results.storage import read_summary

_READINGS = ("imported", "exported")
_SAME = 1e-9


class Earlier:
    """The settlement that a folder holds already, if it holds one."""

    def __init__(self, folder: Path | None, name: str) -> None:
        self._folder, self._known = folder, dict[str, Any]()
        self._manifest = files.read_manifest(folder) if folder else None
        if not (folder and self._manifest):
            return
        summary = read_summary(folder) if files.SUMMARY in self._manifest.files else {}
        if "settlement" not in summary:
            raise InputError(
                f"{folder} holds other results, which would be lost; choose another folder"
            )
        if summary["name"] != name:
            raise InputError(
                f"{folder} holds the bills of '{summary['name']}'; choose another folder"
            )
        self._known = summary["settlement"]

    def revise(self, tables: dict[str, pd.DataFrame]) -> tuple[dict[str, Any], list[str]]:
        """Add `invoices` and `corrections`. Returns the summary's entry, and warnings."""
        revision, checksum = self._known.get("revision", 0) + 1, _checksum(tables["sharing"])
        invoices, corrections = self._table("invoices"), self._table("corrections")
        due = _due(tables["statements"], invoices)
        fixed = None
        if self._known and checksum != self._known.get("readings"):
            fixed = _corrected(self._table("sharing"), tables["sharing"])
        if self._known and due.empty and (fixed is None or fixed.empty):
            revision -= 1
        tables["invoices"] = _extended(invoices, due, revision)
        if len(found := _extended(corrections, fixed, revision)):
            tables["corrections"] = found
        entry = {"revision": revision, "readings": checksum}
        return entry, [] if fixed is None or fixed.empty else [_in_words(fixed)]

    def _table(self, name: str) -> pd.DataFrame | None:
        if not (self._folder and self._manifest and name in self._manifest.tables):
            return None
        return self._manifest.read_table(self._folder, name)


def _checksum(sharing: pd.DataFrame) -> int:
    checksum = 0
    for name in _READINGS:
        checksum = zlib.crc32(np.ascontiguousarray(sharing[name]).data, checksum)
    return checksum


def _due(statements: pd.DataFrame, invoices: pd.DataFrame | None) -> pd.DataFrame:
    """For each member and month whose total has changed: the total, and the change."""
    due = statements.loc[statements["item"] == TOTAL, ["agent", "month", "amount"]]
    due = due.rename(columns={"amount": "total"})
    if invoices is None:
        return due.assign(due=due["total"])
    before = invoices.groupby(["agent", "month"], as_index=False)["due"].sum()
    # A member who is no longer billed for a month is paid back. Other months stand.
    before = before[before["month"].isin(due["month"])]
    both = due.merge(before, how="outer", on=["agent", "month"]).fillna(0.0)
    both["due"] = half_up((both["total"] - both["due"]).to_numpy())
    return both[both["due"] != 0]


def _corrected(before: pd.DataFrame | None, now: pd.DataFrame) -> pd.DataFrame:
    """The changed readings. Members are compared one by one, to save memory on a long run."""
    found = []
    earlier = {} if before is None else before.groupby("agent").indices
    for agent, rows in now.groupby("agent", sort=False).indices.items():
        if before is None or agent not in earlier:
            continue
        both = now.iloc[rows].merge(before.iloc[earlier[agent]], on="time", suffixes=("", "_was"))
        for name in _READINGS:
            changed = both[(both[name] - both[f"{name}_was"]).abs() > _SAME]
            places, was = changed[["slot", "time", "agent"]], changed[f"{name}_was"]
            found.append(places.assign(reading=name, before=was, now=changed[name]))
    return pd.concat(found, ignore_index=True) if found else pd.DataFrame()


def _extended(known: pd.DataFrame | None, new: pd.DataFrame | None, revision: int) -> pd.DataFrame:
    parts: Sequence[pd.DataFrame] = [] if known is None else [known]
    if new is not None and len(new):
        parts = [*parts, new.assign(revision=revision)[["revision", *new.columns]]]
    return pd.concat(parts, ignore_index=True) if parts else pd.DataFrame()


def _in_words(fixed: pd.DataFrame) -> str:
    first = fixed.iloc[0]
    return (
        f"{len(fixed):,} reading(s) of {some_names([*fixed['agent'].unique()])} were corrected "
        f"since the last settlement; the first: '{first['agent']}' {first['reading']} "
        f"{first['now']:g} and not {first['before']:g} at {first['time']:%Y-%m-%d %H:%M}. They "
        "are all in corrections.csv"
    )
