"""The SQLite file that outlives a process, with what the operator and the members both keep."""

import sqlite3
import time
from collections.abc import Collection, Iterable, Iterator, Mapping
from contextlib import closing, contextmanager
from itertools import product
from pathlib import Path
from threading import RLock
from typing import Any, ClassVar, TypeVar

import numpy as np
from msgspec import DecodeError, msgpack

from gridbazaar.common.errors import GridbazaarError, InputError, require_format
from gridbazaar.deployment.live.clock import MarketClock, Rehearsal
from gridbazaar.deployment.live.inputs import Inputs
from gridbazaar.protocols.codec import FLOAT64, Refused
from gridbazaar.time.timeline import Timeline

FORMAT = 2
KEPT_DAYS = 40
"""A live market keeps more than a month, which is the longest time that a charge depends on."""
_FORMER_LIVE_FILE = "live.sqlite"
_SCHEMA = """
CREATE TABLE IF NOT EXISTS agents (agent TEXT PRIMARY KEY, market TEXT NOT NULL, clock BLOB);
CREATE TABLE IF NOT EXISTS inputs (
    agent TEXT, day INTEGER, run TEXT, inputs BLOB NOT NULL, PRIMARY KEY (agent, day));
"""
Stored = TypeVar("Stored")
_LOCK_SECONDS = 60
_PASSING = (sqlite3.SQLITE_BUSY, sqlite3.SQLITE_LOCKED, sqlite3.SQLITE_FULL, sqlite3.SQLITE_IOERR)
"""Faults that are not bad input, so that a supervisor should start the process again."""


class Journal:
    """Several processes may share the file. Each uses only its own agents' rows."""

    _LIVE_ROWS: ClassVar[Mapping[str, str]] = {"agents": "* FROM agents", "inputs": "* FROM inputs"}
    """By table, what to select from the file in which format 1 kept a live market."""

    def __init__(self, path: Path, schema: str, names: Collection[str]) -> None:
        self.path, self._names, self._lock = path, names, RLock()
        self._kept = KEPT_DAYS
        """How many of an agent's latest periods are kept."""
        with self._explained():
            path.parent.mkdir(parents=True, exist_ok=True)
            # Never opened if it exists: closing any descriptor would drop SQLite's locks on it.
            if not path.exists():
                path.touch(0o600)
            self._connection = sqlite3.connect(path, _LOCK_SECONDS, check_same_thread=False)
            [version] = self._connection.execute("PRAGMA user_version").fetchone()
            require_format(version, FORMAT, path)
            self._connection.execute("PRAGMA synchronous = EXTRA")
            self._connection.execute("PRAGMA fullfsync = ON")
            self._connection.execute(f"PRAGMA journal_size_limit = {2**22}")
            if version == 0:
                self._connection.execute("PRAGMA auto_vacuum = FULL")
            self._log_ahead()
            # Also for an older file, which may lack a table that was added since.
            self._connection.executescript(
                f"BEGIN IMMEDIATE; {_SCHEMA} {schema}; PRAGMA user_version = {FORMAT}; COMMIT"
            )

    @contextmanager
    def transaction(self) -> Iterator[sqlite3.Connection]:
        """A transaction. When it ends, either all of its changes are on the disk or none is."""
        with self._lock, self._explained(), self._connection:
            yield self._connection

    def close(self) -> None:
        with self._lock:
            self._connection.close()

    def go_live(self, market: str, rehearsal: Rehearsal | None, time: Timeline) -> MarketClock:
        """The market's clock, which goes on across a restart with the same options.

        `market` is a fingerprint of what must not change while the journal is kept.
        """
        # Within a day, an agent goes on from yesterday's periods and today's.
        self._kept = KEPT_DAYS + (3 * len(time.periods) if time.intraday else 0)
        self._import_live_file(
            set(self._names) - {n for (n,) in self._rows("SELECT agent FROM agents")}
        )
        self._change(
            "INSERT OR IGNORE INTO agents VALUES (?, ?, NULL)", [(n, market) for n in self._names]
        )
        markets = dict(self._rows("SELECT agent, market FROM agents"))
        if any(markets[name] != market for name in self._names):
            raise InputError(
                f"{self.path} belongs to another site, start, step, unit or mechanism; "
                "choose another --out for this market"
            )
        blobs = dict(self._rows("SELECT agent, clock FROM agents WHERE clock NOT NULL"))
        earlier = [restored(blobs[name], MarketClock) for name in self._names if name in blobs]
        if any((one.rehearsal is None) != (rehearsal is None) for one in earlier):
            was, now = ("the real market", "a rehearsal")[:: 1 if rehearsal else -1]
            raise InputError(f"{self.path} belongs to {was}; give {now} another --out")
        same = next((one for one in earlier if one.rehearsal == rehearsal), None)
        clock = same or MarketClock.starting(rehearsal, time)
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

    def inputs_in(self, name: str, periods: range) -> list[Inputs]:
        query = "SELECT inputs FROM inputs WHERE agent = ? AND day >= ? AND day < ? ORDER BY day"
        rows = self._rows(query, name, periods.start, periods.stop)
        return [restored(blob, Inputs) for (blob,) in rows]

    def keep_inputs(self, day: int, run: str, inputs: dict[str, Inputs]) -> None:
        with self.transaction() as tables:
            for name, own in inputs.items():
                row = name, day, run, stored(own)
                tables.execute("INSERT OR REPLACE INTO inputs VALUES (?, ?, ?, ?)", row)
                self._forget(tables, "inputs", name, day)

    def _forget(
        self, tables: sqlite3.Connection, table: str, name: str, day: int, among: str = "1"
    ) -> None:
        """Drop old periods. They are counted rather than dated, in case the clock has jumped."""
        earlier = (
            f"SELECT rowid FROM {table} WHERE {among} AND agent = ? AND day <= ? ORDER BY day DESC"
        )
        dropped = f"DELETE FROM {table} WHERE rowid IN ({earlier} LIMIT -1 OFFSET ?)"
        tables.execute(dropped, (name, day, self._kept))

    def _one(self, shape: type[Stored], query: str, *values: object) -> Stored | None:
        with self.transaction() as tables:
            row = tables.execute(query, values).fetchone()
            return None if row is None else restored(row[0], shape)

    def _rows(self, query: str, *values: object) -> list[Any]:
        with self.transaction() as tables:
            return tables.execute(query, values).fetchall()

    def _change(self, statement: str, rows: Iterable[tuple[object, ...]]) -> None:
        with self.transaction() as tables:
            tables.executemany(statement, rows)

    def _import_live_file(self, names: Collection[str]) -> None:
        """Copy these agents' rows in one step, and leave that file as it is."""
        if not names or not (path := self.path.with_name(_FORMER_LIVE_FILE)).exists():
            return
        with self.transaction() as tables, closing(sqlite3.connect(path, _LOCK_SECONDS)) as former:
            require_format(former.execute("PRAGMA user_version").fetchone()[0], 1, path)
            for (table, selected), name in product(self._LIVE_ROWS.items(), names):
                for row in former.execute(f"SELECT {selected} WHERE agent = ?", (name,)):
                    tables.execute(f"REPLACE INTO {table} VALUES ({','.join('?' * len(row))})", row)

    def _log_ahead(self) -> None:
        """Switch to a write-ahead log, so that no reader blocks a commit."""
        end = time.monotonic() + _LOCK_SECONDS
        while True:
            try:
                self._connection.execute("PRAGMA journal_mode = WAL")
                return
            except sqlite3.OperationalError as error:
                if error.sqlite_errorcode != sqlite3.SQLITE_BUSY or time.monotonic() > end:
                    raise
                time.sleep(0.05)

    @contextmanager
    def _explained(self) -> Iterator[None]:
        try:
            yield
        except OSError as error:
            raise InputError(f"cannot use {self.path}: {error.strerror}") from None
        except (sqlite3.Error, DecodeError, Refused) as error:
            passing = getattr(error, "sqlite_errorcode", 0) & 0xFF in _PASSING
            kind = GridbazaarError if passing else InputError
            raise kind(f"cannot use {self.path}: {error}") from None


def oldest_kept(number: int, time: Timeline) -> int:
    """The first period that a live operator still keeps once it has closed this one."""
    return time.periods_of(max(time.period(number).day - KEPT_DAYS + 1, 0)).start


def stored(value: object) -> bytes:
    """As msgpack, by field name. An array is its shape and its bytes."""
    return msgpack.encode(value, enc_hook=_plain)


def restored(blob: bytes, shape: type[Stored]) -> Stored:
    return msgpack.decode(blob, type=shape, dec_hook=_array)


def _plain(value: Any) -> Any:
    if isinstance(value, np.generic):
        return value.item()
    return value.shape, value.astype(FLOAT64, copy=False).tobytes()


def _array(kind: Any, value: Any) -> Any:
    if kind is object:
        return value
    shape, content = value
    return np.frombuffer(content, FLOAT64).reshape(shape).copy()
