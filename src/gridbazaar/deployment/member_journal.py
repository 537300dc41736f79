"""The members' journal, which is called their books. Its `day` is a period's number."""

import sqlite3
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, field
from itertools import chain, count
from pathlib import Path
from types import MappingProxyType

from gridbazaar.agents.history import History
from gridbazaar.deployment.journal import Journal, restored, stored
from gridbazaar.deployment.live.inputs import Inputs
from gridbazaar.deployment.live.measured import Measurement
from gridbazaar.devices.base import Plan
from gridbazaar.protocols.messages import Bill

BOOKS = "books.sqlite"
_SCHEMA = """
CREATE TABLE IF NOT EXISTS unfinished (agent TEXT PRIMARY KEY, run TEXT NOT NULL);
CREATE TABLE IF NOT EXISTS booked (
    replay TEXT, agent TEXT, day INTEGER, run TEXT, paid REAL, written INTEGER,
    booked BLOB NOT NULL, PRIMARY KEY (agent, replay, day));
CREATE TABLE IF NOT EXISTS measured (
    agent TEXT, device TEXT, measurement BLOB NOT NULL, PRIMARY KEY (agent, device))
"""
_OWN = "FROM booked WHERE replay = ? AND agent = ?"


@dataclass(frozen=True)
class Booked:
    """An agent's period. It is stored, so a new field needs a default."""

    day: int
    inputs: Inputs | None
    """None in a replay, whose series never change."""
    plans: dict[str, Plan]
    """By device."""
    opening: dict[str, float] = field(default_factory=dict)
    """The `initial` with which each device that has one began the day."""
    bill: Bill | None = None
    """None if the agent follows its own plan. A late bill may still replace that plan."""
    reason: str = ""
    """Why it follows its own plan."""
    strategy: bytes | None = None
    """What its strategy had saved by the end of the day."""
    planned: dict[str, Plan] = field(default_factory=dict)
    """When live, the `plans` with the slots that were still open, and the look-ahead."""
    warnings: list[str] = field(default_factory=list)


def history_of(booked: Iterable[Booked]) -> History:
    return {one.day: list(one.plans.values()) for one in booked}


class MemberJournal(Journal):
    _LIVE_ROWS = MappingProxyType(
        {**Journal._LIVE_ROWS, "booked": "'', * FROM days", "measured": "* FROM measured"}
    )

    def __init__(self, path: Path, devices: Mapping[str, Sequence[str]]) -> None:
        """`devices` are the names of each agent's devices."""
        super().__init__(path, _SCHEMA, devices.keys())
        self.replay = ""
        """The run in hand, as each replay starts afresh. A live market goes on across its runs."""
        self._upgrade(devices)

    def interrupted(self) -> str | None:
        """The replay that an earlier process of these agents left unfinished."""
        runs = dict(self._rows("SELECT agent, run FROM unfinished"))
        return next((runs[name] for name in self._names if name in runs), None)

    def begin_replay(self, run: str) -> None:
        if run != self.replay:
            self.replay = run
            self._change("REPLACE INTO unfinished VALUES (?, ?)", [(n, run) for n in self._names])

    def finish(self) -> None:
        self._change("DELETE FROM unfinished WHERE agent = ?", [(name,) for name in self._names])

    def booked(self, name: str, day: int) -> Booked | None:
        return self._one(Booked, f"SELECT booked {_OWN} AND day = ?", self.replay, name, day)

    def booked_before(self, name: str, day: int) -> Booked | None:
        query = f"SELECT booked {_OWN} AND day < ? ORDER BY day DESC LIMIT 1"
        return self._one(Booked, query, self.replay, name, day)

    def booked_in(self, name: str, periods: range) -> list[Booked]:
        query = f"SELECT booked {_OWN} AND day >= ? AND day < ? ORDER BY day"
        rows = self._rows(query, self.replay, name, periods.start, periods.stop)
        return [restored(blob, Booked) for (blob,) in rows]

    def all_booked(self, name: str) -> list[Booked]:
        rows = self._rows(f"SELECT booked {_OWN} ORDER BY day", self.replay, name)
        return [restored(blob, Booked) for (blob,) in rows]

    def has_bill(self, name: str, run: str, day: int) -> bool:
        return bool(
            self._rows(f"SELECT 1 {_OWN} AND day = ? AND run = ?", self.replay, name, day, run)
        )

    def reaches(self, name: str, day: int, *, billed: bool = False) -> bool:
        """Whether the books hold this day or a later one."""
        query = f"SELECT 1 {_OWN} AND day >= ? AND (run NOT NULL OR NOT ?)"
        return bool(self._rows(query, self.replay, name, day, billed))

    def book(self, days: Mapping[str, Booked]) -> None:
        with self.transaction() as tables:
            for name, one in days.items():
                _insert(tables, one.bill.run if one.bill and self.replay else "", name, one)
                if one.bill:
                    # Its own plans for later days began from a state that no longer holds.
                    outdated = f"DELETE {_OWN} AND day > ? AND run IS NULL"
                    tables.execute(outdated, (self.replay, name, one.day))
                if not self.replay:
                    self._forget(tables, "booked", name, one.day, "replay = ''")

    def unwritten(self) -> list[tuple[str, int]]:
        """The agents and live periods whose results are still to be written."""
        rows = self._rows("SELECT agent, day FROM booked WHERE NOT written ORDER BY day")
        return [(name, day) for name, day in rows if name in self._names]

    def written(self, days: Iterable[tuple[str, int]]) -> None:
        self._change("UPDATE booked SET written = 1 WHERE agent = ? AND day = ?", days)

    def measurements(self, name: str) -> dict[str, Measurement]:
        rows = self._rows("SELECT device, measurement FROM measured WHERE agent = ?", name)
        return {device: restored(blob, Measurement) for device, blob in rows}

    def keep_measurement(self, name: str, device: str, measurement: Measurement) -> None:
        row = name, device, stored(measurement)
        self._change("INSERT OR REPLACE INTO measured VALUES (?, ?, ?)", [row])

    def _upgrade(self, devices: Mapping[str, Sequence[str]]) -> None:
        """Move these agents' replays out of the tables of format 1, which listed plans in order."""
        query = "SELECT name FROM sqlite_master WHERE name IN ('days', 'strategies')"
        found = {name for (name,) in self._rows(query)}
        saved = self._rows("SELECT * FROM strategies") if "strategies" in found else []
        states = {(run, name): state for run, name, state in saved}
        with self.transaction() as tables:
            rows = (
                tables.execute("SELECT rowid, run, agent, bill, plans FROM days") if found else []
            )
            for row, run, name, blob, listed in [row for row in rows if row[2] in devices]:
                bill, plans = restored(blob, Bill), restored(listed, list[Plan])
                by_name = dict(zip(chain(devices[name], map(str, count())), plans, strict=False))
                state = states.get((run, name))
                _insert(tables, run, name, Booked(bill.day, None, by_name, {}, bill, "", state))
                tables.execute("DELETE FROM days WHERE rowid = ?", (row,))


def _insert(tables: sqlite3.Connection, replay: str, name: str, one: Booked) -> None:
    run, paid = (one.bill.run, one.bill.paid) if one.bill else (None, None)
    row = replay, name, one.day, run, paid, bool(replay), stored(one)
    tables.execute("REPLACE INTO booked VALUES (?, ?, ?, ?, ?, ?, ?)", row)
