"""Billing on meter readings."""

import zlib
from collections.abc import Iterator, Sequence
from datetime import date, datetime
from itertools import pairwise
from os import PathLike
from pathlib import Path
from typing import Any, TypeAlias

import numpy as np
import pandas as pd

from gridbazaar.common.errors import InputError, some_names
from gridbazaar.common.members import Member
from gridbazaar.ledger.invoicing import invoice
from gridbazaar.ledger.meters import MEMBER_KINDS
from gridbazaar.ledger.statements import TOTAL, half_up
from gridbazaar.ledger.usage import Usage
from gridbazaar.results import files, tables
from gridbazaar.results.data import FORMAT
from gridbazaar.results.metering.readings import MeterFiles, Readings
from gridbazaar.results.metering.sources import (
    ClearedTerms,
    day_folders,
    from_result,
    from_scenario,
)
from gridbazaar.results.result import Result
from gridbazaar.results.storage import read_summary
from gridbazaar.time.timeline import Timeline

PathName: TypeAlias = str | PathLike[str]
_READINGS = ("imported", "exported")
_SAME = 1e-9


def settle(
    source: PathName,
    meters: PathName | Sequence[PathName],
    out: PathName | None = None,
    **options: Any,
) -> Result:
    """Bill a run's results, a live market's days or a scenario file on metered energy.

    `meters` are files of readings, or folders of them. `options` are those of a series, such as
    `unit` and `fill`. With `out`, the result is saved in that folder. If the folder already holds a
    settlement, the new one is a revision of it.
    """
    paths = [meters] if isinstance(meters, str | PathLike) else meters
    meter_files = MeterFiles([Path(path) for path in paths], options)
    folder = None if out is None else Path(out).expanduser()
    if folder:
        files.require_writable(folder)
    stretches, warnings = _to_settle(Path(source).expanduser(), meter_files)
    last = stretches[-1]
    earlier = Earlier(folder, last.name)
    timeline, spans = _joint_timeline(stretches)
    members = list({m.name: m for cleared in stretches for m in cleared.terms.members}.values())
    readings = meter_files.read(members, timeline, last.units)
    usages = [
        _usage(cleared, span, members, readings)
        for cleared, span in zip(stretches, spans, strict=True)
    ]
    warnings += [*readings.warnings, *_unmetered(members, readings), *_gaps(timeline, spans)]
    del readings
    slots = tables.SlotTables(timeline).frame(np.r_[tuple(spans)], {})
    invoiced = invoice(usages, slots, last.units)
    entry, corrections = earlier.revise(invoiced.tables)
    types = {
        m.name: kind for c in stretches for m, kind in zip(c.terms.members, c.types, strict=True)
    }
    items = invoiced.items
    head = {
        "agent": items.index,
        "paid": items.sum(axis=1).to_numpy(),
        "type": items.index.map(types),
    }
    result = Result(
        _summary(last, timeline, len(members))
        | {"warnings": list(dict.fromkeys([*corrections, *warnings]))}
        | {"settlement": entry, "community": invoiced.figures},
        slots.assign(price=np.concatenate([c.terms.market_price[0] for c in stretches])),
        tables.schedules(tables.SlotTables(timeline), []),
        pd.concat([pd.DataFrame(head), items.reset_index(drop=True)], axis=1),
        tables.rounds([]),
        invoiced.tables,
    )
    if folder:
        result.save(folder)
    return result


def _to_settle(source: Path, meters: MeterFiles) -> tuple[list[ClearedTerms], list[str]]:
    if source.is_file():
        cleared = from_scenario(source)
        return [cleared], list(cleared.warnings)
    if not source.is_dir():
        raise InputError(f"{source} is neither a folder of results nor a scenario file")
    days, warnings = day_folders(source), []
    found = [from_result(folder, Path.cwd()) for folder in days or [source]]
    if not (stretches := [cleared for cleared in found if cleared]):
        raise InputError(f"{source} has no day that cleared, so there is nothing to settle")
    if days and (last := meters.last_time(stretches[0].timeline, stretches[0].units)) is not None:
        # A live market has cleared days that nobody has metered yet. Noon allows for a file in UTC.
        noon = np.timedelta64(12, "h")
        read = [c for c in stretches if np.datetime64(_day(c)) + noon <= last] or stretches
        if len(read) < len(stretches):
            warnings.append(f"the days from {_day(stretches[len(read)])} on have no readings yet")
        stretches = read
    return stretches, [
        *warnings,
        *(warning for cleared in stretches for warning in cleared.warnings),
    ]


def _day(cleared: ClearedTerms) -> date:
    return cleared.timeline.first.date()


def _joint_timeline(stretches: Sequence[ClearedTerms]) -> tuple[Timeline, list[slice]]:
    """One timeline from the first slot to the last, and the slots of each stretch on it."""
    first = stretches[0]
    if len(stretches) == 1:
        return first.timeline, [slice(0, first.timeline.count)]
    step, spans = first.timeline.step, list[slice]()
    for cleared in stretches:
        time = cleared.timeline
        if (time.step, time.zone, cleared.units) != (step, first.timeline.zone, first.units):
            raise InputError(f"{_day(cleared)} has another step, zone or units than {_day(first)}")
        start = (pd.Timestamp(time.first) - pd.Timestamp(first.timeline.first)) // step
        if spans and start < spans[-1].stop:
            raise InputError(f"two of the days' folders cover {_day(cleared)}")
        spans.append(slice(start, start + time.count))
    start_time: datetime = first.timeline.first
    return Timeline(
        step=step, slots=spans[-1].stop, start=start_time, zone=first.timeline.zone
    ), spans


def _usage(
    cleared: ClearedTerms, span: slice, members: Sequence[Member], readings: Readings
) -> Usage:
    """Agents with no meter keep their schedules, and the utility makes up the balance."""
    terms, row_of = cleared.terms, {member.name: row for row, member in enumerate(members)}
    rows = [row_of[member.name] for member in terms.members]
    # A large community's year is slow to copy, so the readings are completed in place if they can.
    picked = slice(None) if rows == list(range(len(members))) else rows
    imported, exported = readings.imported[picked, span], readings.exported[picked, span]
    for row, member in enumerate(terms.members):
        if readings.metered[rows[row]]:
            continue
        if cleared.scheduled is not None:
            net = cleared.scheduled[row] * terms.horizon.hours
            imported[row], exported[row] = np.maximum(net, 0), np.maximum(-net, 0)
        elif member.kind in MEMBER_KINDS:
            raise InputError(f"there are no readings for '{member.name}'")
    for row in [row for row, member in enumerate(terms.members) if member.kind == "utility"][:1]:
        imported[row] = exported[row] = 0
        short = imported.sum(axis=0) - exported.sum(axis=0)
        imported[row], exported[row] = np.maximum(-short, 0), np.maximum(short, 0)
    return Usage(terms, imported, exported)


def _unmetered(members: Sequence[Member], readings: Readings) -> Iterator[str]:
    pairs = zip(members, readings.metered, strict=True)
    if names := [m.name for m, read in pairs if m.kind in MEMBER_KINDS and not read]:
        yield f"there are no readings for {some_names(names)}, so the schedules are billed"


def _gaps(timeline: Timeline, spans: Sequence[slice]) -> Iterator[str]:
    for before, after in pairwise(spans):
        if before.stop < after.start:
            ends = (
                f"{timeline.start_of(slot):%Y-%m-%d}" for slot in (before.stop, after.start - 1)
            )
            yield "the market did not clear from {} to {}, so that time is not billed".format(*ends)


def _summary(cleared: ClearedTerms, timeline: Timeline, agents: int) -> dict[str, Any]:
    return {
        "format": FORMAT,
        "name": cleared.name,
        "status": "converged",
        "mode": "settled",
        "rounds": 0,
        "total_cost": None,
        "missing": [],
        "agents": agents,
        "start": timeline.first.isoformat() if timeline.start else None,
        "slots": timeline.count,
        "step_hours": timeline.hours,
        "zone": timeline.zone,
        "units": cleared.units.model_dump(),
    }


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
