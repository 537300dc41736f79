"""The SQLite files that outlive a process: the operator's journal, and the agents' books.

The operator keeps every settled day whole, and the answers of the day in progress. A settled day is
never computed again, so no later arithmetic can change it. Answers are dropped once their day is
settled, so the journal grows by about the size of the results.
"""

import logging
import secrets
import sqlite3
import time
from collections.abc import Collection, Generator, Iterable, Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path
from threading import Lock
from typing import Any, TypeVar

import numpy as np
from msgspec import DecodeError, msgpack

from gridbazaar.agents.host import Host
from gridbazaar.agents.operator import SettledDay
from gridbazaar.agents.participant import History
from gridbazaar.broker.logs import listing
from gridbazaar.common.errors import GridbazaarError, InputError, require_format
from gridbazaar.devices.base import Plan
from gridbazaar.market.outcome import Round
from gridbazaar.protocols import codec
from gridbazaar.protocols.codec import FLOAT64, Batch, Refused
from gridbazaar.protocols.messages import Bill, FromAgent

FORMAT = 1
Stored = TypeVar("Stored")
_LOCK_SECONDS = 60
_PASSING = (sqlite3.SQLITE_BUSY, sqlite3.SQLITE_LOCKED, sqlite3.SQLITE_FULL, sqlite3.SQLITE_IOERR)
"""Faults that are not bad input, so that a supervisor should start the process again."""


class Database:
    def __init__(self, path: Path, schema: str) -> None:
        self.path = path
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
                f"BEGIN IMMEDIATE; {schema}; PRAGMA user_version = {FORMAT}; COMMIT"
            )

    @contextmanager
    def transaction(self) -> Iterator[sqlite3.Connection]:
        """A transaction. When it ends, either all of its changes are on the disk or none is."""
        with self._explained(), self._connection:
            yield self._connection

    def close(self) -> None:
        self._connection.close()

    def _log_ahead(self) -> None:
        """Switch to a write-ahead log, so that no reader blocks a commit. Retry while it is
        busy.
        """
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


_OPERATOR_SCHEMA = """
CREATE TABLE IF NOT EXISTS run (id TEXT NOT NULL, market TEXT NOT NULL, edition TEXT);
CREATE TABLE IF NOT EXISTS days (day INTEGER PRIMARY KEY, settled BLOB NOT NULL);
CREATE TABLE IF NOT EXISTS bills (
    day INTEGER, agent TEXT, paid REAL NOT NULL, unreceipted BLOB, PRIMARY KEY (day, agent));
CREATE TABLE IF NOT EXISTS rounds (
    day INTEGER, round INTEGER PRIMARY KEY, phase TEXT, imbalance REAL, movement REAL);
CREATE TABLE IF NOT EXISTS exchanges (
    number INTEGER PRIMARY KEY, asked BLOB NOT NULL, answers BLOB NOT NULL)
"""


class OperatorJournal:
    def __init__(self, path: Path, market: str) -> None:
        """`market` is a fingerprint of what must not change during a run."""
        self._database = Database(path, _OPERATOR_SCHEMA)
        with self._database.transaction() as tables:
            tables.execute(
                "INSERT INTO run SELECT ?, ?, NULL WHERE NOT EXISTS (SELECT * FROM run)",
                (secrets.token_hex(6), market),
            )
            self.run, known = tables.execute("SELECT id, market FROM run").fetchone()
        if known != market:
            self.close()
            raise InputError(
                f"{path} is the journal of another site, time axis, unit or mechanism; "
                "choose another --out for this run"
            )

    def adopt(self, edition: str, days: int) -> None:
        """Record the deploy's edition. A finished run of an earlier edition is refused."""
        with self._database.transaction() as tables:
            query = "SELECT edition, (SELECT count(*) FROM days) FROM run"
            known, settled = tables.execute(query).fetchone()
            if settled == days and known != edition:
                raise InputError(
                    f"{self._database.path} holds a finished run of the scenario as it was before "
                    "the last deploy; choose another --out for a new run"
                )
            tables.execute("UPDATE run SET edition = ?", (edition,))

    def settled_days(self) -> list[SettledDay]:
        with self._database.transaction() as tables:
            rows = tables.execute("SELECT settled FROM days ORDER BY day")
            return [restored(blob, SettledDay) for (blob,) in rows]

    def unreceipted(self) -> list[Bill]:
        with self._database.transaction() as tables:
            rows = tables.execute("SELECT unreceipted FROM bills WHERE unreceipted NOT NULL")
            return [restored(blob, Bill) for (blob,) in rows]

    def booked(self) -> dict[str, int]:
        """By agent, the latest day for which it has given a receipt."""
        query = "SELECT agent, max(day) FROM bills WHERE unreceipted IS NULL GROUP BY agent"
        with self._database.transaction() as tables:
            return dict(tables.execute(query).fetchall())

    def exchanges(self) -> Generator[tuple[bytes, list[FromAgent]], None, None]:
        """The current day's exchanges, each as a digest of the requests and the answers."""
        with self._database.transaction() as tables:
            for asked, blob in tables.execute(
                "SELECT asked, answers FROM exchanges ORDER BY number"
            ):
                batches = [msgpack.decode(part, type=Batch) for part in restored(blob, list[bytes])]
                yield asked, [answer for batch in batches for answer in codec.answers_in(batch)]

    def record(self, asked: bytes, answers: Sequence[FromAgent], rounds: Iterable[Round]) -> None:
        with self._database.transaction() as tables:
            blob = stored(list(codec.pack(answers)))
            tables.execute("INSERT INTO exchanges (asked, answers) VALUES (?, ?)", (asked, blob))
            tables.executemany(_ADD_ROUND, map(_row, rounds))

    def settle(self, day: SettledDay, bills: Sequence[Bill]) -> None:
        """The one step that settles a day. No bill is sent before it returns."""
        outcome, unreceipted = day.outcome, {bill.agent: stored(bill) for bill in bills}
        paid = zip(outcome.agents, outcome.accounts.paid.tolist(), strict=True)
        with self._database.transaction() as tables:
            tables.execute("INSERT INTO days VALUES (?, ?)", (outcome.day, stored(day)))
            tables.executemany(
                "INSERT INTO bills VALUES (?, ?, ?, ?)",
                [(outcome.day, name, amount, unreceipted.get(name)) for name, amount in paid],
            )
            tables.executemany(_ADD_ROUND, map(_row, day.rounds))
            tables.execute("DELETE FROM exchanges")

    def receipted(self, bills: Iterable[Bill]) -> None:
        with self._database.transaction() as tables:
            tables.executemany(
                "UPDATE bills SET unreceipted = NULL WHERE day = ? AND agent = ?",
                [(bill.day, bill.agent) for bill in bills],
            )

    def abandon_day(self) -> None:
        """Forget the day in progress, so that it is cleared again from its opening."""
        with self._database.transaction() as tables:
            tables.execute("DELETE FROM exchanges")
            tables.execute("DELETE FROM rounds WHERE day NOT IN (SELECT day FROM days)")

    def close(self) -> None:
        self._database.close()


_ADD_ROUND = "INSERT OR REPLACE INTO rounds VALUES (?, ?, ?, ?, ?)"


def _row(played: Round) -> tuple[object, ...]:
    return played.day, played.round, played.phase, played.imbalance, played.movement


log = logging.getLogger(__name__)

_AGENT_SCHEMA = """
CREATE TABLE IF NOT EXISTS unfinished (agent TEXT PRIMARY KEY, run TEXT NOT NULL);
CREATE TABLE IF NOT EXISTS days (
    run TEXT, agent TEXT, day INTEGER, paid REAL, bill BLOB NOT NULL, plans BLOB NOT NULL,
    PRIMARY KEY (run, agent, day));
CREATE TABLE IF NOT EXISTS strategies (
    run TEXT, agent TEXT, state BLOB NOT NULL, PRIMARY KEY (run, agent))
"""


class AgentJournal:
    """One file, which several processes may share. Each reads only its own agents' rows."""

    def __init__(self, path: Path, names: Collection[str]) -> None:
        self._database, self._names = Database(path, _AGENT_SCHEMA), names
        self._writing = Lock()

    def interrupted(self) -> str | None:
        """The run that an earlier process of these agents left unfinished."""
        with self._database.transaction() as tables:
            runs = dict(tables.execute("SELECT agent, run FROM unfinished").fetchall())
        return next((runs[name] for name in self._names if name in runs), None)

    def recall(self, run: str, day: int) -> dict[str, History]:
        with self._writing, self._database.transaction() as tables:
            rows = [(name, run) for name in self._names]
            tables.executemany("INSERT OR REPLACE INTO unfinished VALUES (?, ?)", rows)
        return {
            name: {bill.day: plans for bill, plans in self.days(run, name)} for name in self._names
        }

    def has(self, run: str, name: str, day: int) -> bool:
        query = "SELECT 1 FROM days WHERE run = ? AND agent = ? AND day = ?"
        with self._writing, self._database.transaction() as tables:
            return tables.execute(query, (run, name, day)).fetchone() is not None

    def strategy_states(self, run: str) -> dict[str, bytes]:
        with self._writing, self._database.transaction() as tables:
            rows = tables.execute("SELECT agent, state FROM strategies WHERE run = ?", (run,))
            return {name: state for name, state in rows if name in self._names}

    def record(self, bills: Sequence[Bill], host: Host) -> None:
        histories, states = host.histories, host.saved_states
        saved = [(b.run, b.agent, states[b.agent]) for b in bills if b.agent in states]
        rows = [
            (b.run, b.agent, b.day, b.paid, stored(b), stored(histories[b.agent][b.day]))
            for b in bills
        ]
        with self._writing, self._database.transaction() as tables:
            tables.executemany("INSERT OR IGNORE INTO days VALUES (?, ?, ?, ?, ?, ?)", rows)
            tables.executemany("INSERT OR REPLACE INTO strategies VALUES (?, ?, ?)", saved)
        day, names = bills[0].day, listing([bill.agent for bill in bills])
        log.info("booked day %d for %s", day, names, extra={"facts": {"day": day}})

    def days(self, run: str, name: str) -> list[tuple[Bill, list[Plan]]]:
        query = "SELECT bill, plans FROM days WHERE run = ? AND agent = ? ORDER BY day"
        with self._writing, self._database.transaction() as tables:
            rows = tables.execute(query, (run, name))
            return [(restored(bill, Bill), restored(plans, list[Plan])) for bill, plans in rows]

    def finish(self) -> None:
        with self._writing, self._database.transaction() as tables:
            rows = [(name,) for name in self._names]
            tables.executemany("DELETE FROM unfinished WHERE agent = ?", rows)

    def close(self) -> None:
        with self._writing:
            self._database.close()
