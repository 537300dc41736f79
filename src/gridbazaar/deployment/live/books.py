"""What a live process keeps for a restart: its clock, and each day's inputs and plans."""

import sqlite3
from collections.abc import Collection, Iterable
from dataclasses import dataclass, field
from pathlib import Path
from threading import Lock
from typing import Any, TypeVar

from gridbazaar.common.errors import InputError
from gridbazaar.deployment.journals import Database, restored, stored
from gridbazaar.deployment.live.clock import MarketClock, Rehearsal
from gridbazaar.deployment.live.inputs import Inputs
from gridbazaar.deployment.live.measured import Measurement
from gridbazaar.devices.base import Plan
from gridbazaar.protocols.messages import Bill
from gridbazaar.time.timeline import Timeline

FILE = "live.sqlite"
KEPT_DAYS = 40
"""This is more than a month, which is the longest period that a charge depends on."""
Kept = TypeVar("Kept")

_SCHEMA = """
CREATE TABLE IF NOT EXISTS agents (agent TEXT PRIMARY KEY, market TEXT NOT NULL, clock BLOB);
CREATE TABLE IF NOT EXISTS inputs (
    agent TEXT, day INTEGER, run TEXT, inputs BLOB NOT NULL, PRIMARY KEY (agent, day));
CREATE TABLE IF NOT EXISTS days (
    agent TEXT, day INTEGER, run TEXT, paid REAL, written INTEGER, booked BLOB NOT NULL,
    PRIMARY KEY (agent, day));
CREATE TABLE IF NOT EXISTS measured (
    agent TEXT, device TEXT, measurement BLOB NOT NULL, PRIMARY KEY (agent, device))
"""


@dataclass(frozen=True)
class Booked:
    """An agent's day. It is stored, so a new field needs a default."""

    day: int
    inputs: Inputs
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


class LiveBooks:
    """One file, which several processes may share. Each uses only its own agents' rows."""

    def __init__(self, out: Path, names: Collection[str], market: str) -> None:
        """`market` is a fingerprint of what must not change while the books are kept."""
        self._database, self._names, self._lock = Database(out / FILE, _SCHEMA), names, Lock()
        self._change(
            "INSERT OR IGNORE INTO agents VALUES (?, ?, NULL)", [(n, market) for n in names]
        )
        markets = dict(self._rows("SELECT agent, market FROM agents"))
        if any(markets[name] != market for name in names):
            self.close()
            raise InputError(
                f"{out / FILE} belongs to another site, start, step, unit or mechanism; "
                "choose another --out for this market"
            )

    def clock(self, rehearsal: Rehearsal | None, timeline: Timeline) -> MarketClock:
        """The market's clock. With the same options, a restart continues the earlier clock."""
        blobs = dict(self._rows("SELECT agent, clock FROM agents WHERE clock NOT NULL"))
        earlier = [restored(blobs[name], MarketClock) for name in self._names if name in blobs]
        if any((one.rehearsal is None) != (rehearsal is None) for one in earlier):
            was, now = ("the real market", "a rehearsal")[:: 1 if rehearsal else -1]
            raise InputError(f"{self._database.path} belongs to {was}; give {now} another --out")
        same = next((one for one in earlier if one.rehearsal == rehearsal), None)
        clock = same or MarketClock.starting(rehearsal, timeline)
        rows = [(stored(clock), name) for name in self._names]
        self._change("UPDATE agents SET clock = ? WHERE agent = ?", rows)
        return clock

    def inputs(self, name: str, day: int, run: str | None = None) -> Inputs | None:
        """What was read when the day opened, in the given run or else in any."""
        query = "SELECT inputs FROM inputs WHERE agent = ? AND day = ? AND run = coalesce(?, run)"
        return self._one(Inputs, query, name, day, run)

    def inputs_before(self, name: str, day: int) -> Inputs | None:
        query = "SELECT inputs FROM inputs WHERE agent = ? AND day < ? ORDER BY day DESC LIMIT 1"
        return self._one(Inputs, query, name, day)

    def keep_inputs(self, day: int, run: str, inputs: dict[str, Inputs]) -> None:
        with self._lock, self._database.transaction() as tables:
            for name, own in inputs.items():
                row = name, day, run, stored(own)
                tables.execute("INSERT OR REPLACE INTO inputs VALUES (?, ?, ?, ?)", row)
                _forget(tables, "inputs", name, day)

    def booked(self, name: str, day: int) -> Booked | None:
        return self._one(Booked, "SELECT booked FROM days WHERE agent = ? AND day = ?", name, day)

    def booked_before(self, name: str, day: int) -> Booked | None:
        query = "SELECT booked FROM days WHERE agent = ? AND day < ? ORDER BY day DESC LIMIT 1"
        return self._one(Booked, query, name, day)

    def has_bill(self, name: str, run: str, day: int) -> bool:
        query = "SELECT 1 FROM days WHERE agent = ? AND run = ? AND day = ?"
        return bool(self._rows(query, name, run, day))

    def reaches(self, name: str, day: int) -> bool:
        """Whether the books hold this day or a later one."""
        return bool(self._rows("SELECT 1 FROM days WHERE agent = ? AND day >= ?", name, day))

    def billed_since(self, name: str, day: int) -> bool:
        query = "SELECT 1 FROM days WHERE agent = ? AND day >= ? AND run NOT NULL"
        return bool(self._rows(query, name, day))

    def book(self, days: dict[str, Booked]) -> None:
        with self._lock, self._database.transaction() as tables:
            for name, one in days.items():
                run, paid = (one.bill.run, one.bill.paid) if one.bill else (None, None)
                row = name, one.day, run, paid, stored(one)
                tables.execute("INSERT OR REPLACE INTO days VALUES (?, ?, ?, ?, 0, ?)", row)
                if one.bill:
                    # Its own plans for later days began from a state that no longer holds.
                    outdated = "DELETE FROM days WHERE agent = ? AND day > ? AND run IS NULL"
                    tables.execute(outdated, (name, one.day))
                _forget(tables, "days", name, one.day)

    def unwritten(self) -> list[tuple[str, int]]:
        """The agents and days whose results are still to be written."""
        rows = self._rows("SELECT agent, day FROM days WHERE NOT written ORDER BY day")
        return [(name, day) for name, day in rows if name in self._names]

    def written(self, days: Iterable[tuple[str, int]]) -> None:
        self._change("UPDATE days SET written = 1 WHERE agent = ? AND day = ?", days)

    def measurements(self, name: str) -> dict[str, Measurement]:
        rows = self._rows("SELECT device, measurement FROM measured WHERE agent = ?", name)
        return {device: restored(blob, Measurement) for device, blob in rows}

    def keep_measurement(self, name: str, device: str, measurement: Measurement) -> None:
        row = name, device, stored(measurement)
        self._change("INSERT OR REPLACE INTO measured VALUES (?, ?, ?)", [row])

    def close(self) -> None:
        with self._lock:
            self._database.close()

    def _one(self, shape: type[Kept], query: str, *values: object) -> Kept | None:
        with self._lock, self._database.transaction() as tables:
            row = tables.execute(query, values).fetchone()
            return None if row is None else restored(row[0], shape)

    def _rows(self, query: str, *values: object) -> list[Any]:
        with self._lock, self._database.transaction() as tables:
            return tables.execute(query, values).fetchall()

    def _change(self, statement: str, rows: Iterable[tuple[object, ...]]) -> None:
        with self._lock, self._database.transaction() as tables:
            tables.executemany(statement, rows)


def _forget(tables: sqlite3.Connection, table: str, name: str, day: int) -> None:
    """Drop old days. They are counted rather than dated, in case the clock has jumped ahead."""
    earlier = f"SELECT day FROM {table} WHERE agent = :name AND day <= :day ORDER BY day DESC"
    tables.execute(
        f"DELETE FROM {table} WHERE agent = :name AND day IN ({earlier} LIMIT -1 OFFSET :kept)",
        {"name": name, "day": day, "kept": KEPT_DAYS},
    )
