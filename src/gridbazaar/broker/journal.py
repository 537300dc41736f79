"""The operator's journal: every settled day whole, and the answers of the day in progress.

A settled day is never computed again, so no later arithmetic can change it. Answers are dropped
once their day is settled, so the journal grows by about the size of the results.
"""

import secrets
from collections.abc import Generator, Iterable, Sequence
from pathlib import Path

from msgspec import msgpack

from gridbazaar.agents.operator import SettledDay
from gridbazaar.broker.database import Database, restored, stored
from gridbazaar.errors import InputError
from gridbazaar.market.outcome import Round
from gridbazaar.protocols import codec
from gridbazaar.protocols.frames import Batch
from gridbazaar.protocols.messages import Bill, FromAgent

_SCHEMA = """
CREATE TABLE IF NOT EXISTS run (id TEXT NOT NULL, market TEXT NOT NULL, edition TEXT);
CREATE TABLE IF NOT EXISTS days (day INTEGER PRIMARY KEY, settled BLOB NOT NULL);
CREATE TABLE IF NOT EXISTS bills (
    day INTEGER, agent TEXT, paid REAL NOT NULL, unreceipted BLOB, PRIMARY KEY (day, agent));
CREATE TABLE IF NOT EXISTS rounds (
    day INTEGER, round INTEGER PRIMARY KEY, phase TEXT, imbalance REAL, movement REAL);
CREATE TABLE IF NOT EXISTS exchanges (
    number INTEGER PRIMARY KEY, asked BLOB NOT NULL, answers BLOB NOT NULL)
"""


class Journal:
    def __init__(self, path: Path, market: str) -> None:
        """`market` is a fingerprint of what must not change during a run."""
        self._database = Database(path, _SCHEMA)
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
        """A run goes on after a new deploy, but a finished one must not pass for the new one's."""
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

    def exchanges(self) -> Generator[tuple[bytes, list[FromAgent]], None, None]:
        """Of the day in progress: a digest of what was asked, and the answers."""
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
