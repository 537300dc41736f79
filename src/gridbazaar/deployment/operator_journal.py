"""The operator's journal.

It keeps every settled period whole, and the answers of the one in progress. A settled period is
never computed again, so no later arithmetic can change it. Answers are dropped once their period is
settled, so the journal grows by about the size of the results. Its `day` is a period's number.
"""

import secrets
from collections.abc import Generator, Iterable, Iterator, Sequence
from pathlib import Path

from msgspec import msgpack

from gridbazaar.common.errors import InputError
from gridbazaar.deployment.journal import Journal, oldest_kept, restored, stored
from gridbazaar.deployment.live.periods import joined
from gridbazaar.market.outcome import Round, SettledPeriod
from gridbazaar.protocols import codec
from gridbazaar.protocols.codec import Batch
from gridbazaar.protocols.messages import Bill, FromAgent
from gridbazaar.time.timeline import Timeline

JOURNAL = "journal.sqlite"
_SCHEMA = """
CREATE TABLE IF NOT EXISTS run (id TEXT NOT NULL, market TEXT NOT NULL, edition TEXT);
CREATE TABLE IF NOT EXISTS days (day INTEGER PRIMARY KEY, settled BLOB NOT NULL);
CREATE TABLE IF NOT EXISTS bills (
    day INTEGER, agent TEXT, paid REAL NOT NULL, unreceipted BLOB, PRIMARY KEY (day, agent));
CREATE TABLE IF NOT EXISTS rounds (
    day INTEGER, round INTEGER PRIMARY KEY, phase TEXT, imbalance REAL, movement REAL);
CREATE TABLE IF NOT EXISTS exchanges (
    number INTEGER PRIMARY KEY, asked BLOB NOT NULL, answers BLOB NOT NULL);
CREATE TABLE IF NOT EXISTS parent_bills (day INTEGER PRIMARY KEY, paid REAL NOT NULL, bill BLOB)
"""


class OperatorJournal(Journal):
    def __init__(self, path: Path, market: str, name: str = "operator") -> None:
        """`market` is a fingerprint of what must not change during a run."""
        super().__init__(path, _SCHEMA, [name])
        with self.transaction() as tables:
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
        with self.transaction() as tables:
            query = "SELECT edition, (SELECT count(*) FROM days) FROM run"
            known, settled = tables.execute(query).fetchone()
            if settled == days and known != edition:
                raise InputError(
                    f"{self.path} holds a finished run of the scenario as it was before "
                    "the last deploy; choose another --out for a new run"
                )
            tables.execute("UPDATE run SET edition = ?", (edition,))

    def numbers(self) -> list[int]:
        return [day for (day,) in self._rows("SELECT day FROM days ORDER BY day")]

    def period(self, number: int) -> SettledPeriod:
        found = self._one(SettledPeriod, "SELECT settled FROM days WHERE day = ?", number)
        assert found
        return found

    def settled(self) -> Iterator[SettledPeriod]:
        periods = map(self.period, self.numbers())
        return (period for period in periods if period.outcome.status == "converged")

    def unreceipted(self) -> list[Bill]:
        rows = self._rows("SELECT unreceipted FROM bills WHERE unreceipted NOT NULL")
        return [restored(blob, Bill) for (blob,) in rows]

    def booked(self) -> dict[str, int]:
        """By agent, the latest day for which it has given a receipt."""
        query = "SELECT agent, max(day) FROM bills WHERE unreceipted IS NULL GROUP BY agent"
        return dict(self._rows(query))

    def exchanges(self) -> Generator[tuple[bytes, list[FromAgent]], None, None]:
        """The current day's exchanges, each as a digest of the requests and the answers."""
        with self.transaction() as tables:
            for asked, blob in tables.execute(
                "SELECT asked, answers FROM exchanges ORDER BY number"
            ):
                batches = [msgpack.decode(part, type=Batch) for part in restored(blob, list[bytes])]
                yield asked, [answer for batch in batches for answer in codec.answers_in(batch)]

    def record(
        self, asked: bytes, answers: Sequence[FromAgent], period: int, rounds: Iterable[Round]
    ) -> None:
        with self.transaction() as tables:
            blob = stored(list(codec.pack(answers)))
            tables.execute("INSERT INTO exchanges (asked, answers) VALUES (?, ?)", (asked, blob))
            tables.executemany(_ADD_ROUND, _rows_of(period, rounds))

    def settle(self, day: SettledPeriod, bills: Sequence[Bill]) -> None:
        """The one step that settles a period. No bill is sent before it returns."""
        outcome, unreceipted = day.outcome, {bill.agent: stored(bill) for bill in bills}
        paid = zip(outcome.agents, outcome.accounts.paid.tolist(), strict=True)
        with self.transaction() as tables:
            tables.execute("INSERT INTO days VALUES (?, ?)", (day.number, stored(day)))
            tables.executemany(
                "INSERT INTO bills VALUES (?, ?, ?, ?)",
                [(day.number, name, amount, unreceipted.get(name)) for name, amount in paid],
            )
            tables.executemany(_ADD_ROUND, _rows_of(day.number, day.rounds))
            tables.execute("DELETE FROM exchanges")

    def receipted(self, bills: Iterable[Bill]) -> None:
        rows = [(bill.day, bill.agent) for bill in bills]
        self._change("UPDATE bills SET unreceipted = NULL WHERE day = ? AND agent = ?", rows)

    def keep_parent_bill(self, bill: Bill) -> None:
        """For an aggregator. A bill that is sent again changes nothing."""
        row = bill.day, bill.paid, stored(bill)
        self._change("INSERT OR IGNORE INTO parent_bills VALUES (?, ?, ?)", [row])

    def parent_bills(self, periods: range) -> list[Bill]:
        query = "SELECT bill FROM parent_bills WHERE day >= ? AND day < ? ORDER BY day"
        return [restored(blob, Bill) for (blob,) in self._rows(query, periods.start, periods.stop)]

    def abandon(self) -> None:
        """Forget the period in progress, so that it is cleared again from its opening."""
        with self.transaction() as tables:
            tables.execute("DELETE FROM exchanges")
            tables.execute("DELETE FROM rounds WHERE day NOT IN (SELECT day FROM days)")

    def whole(self, periods: range, time: Timeline) -> SettledPeriod | None:
        """As much of some periods of one day as is closed, as one period."""
        parts = [self.period(number) for number in self.numbers() if number in periods]
        return joined(parts, time) if parts else None

    def close_period(self, closed: SettledPeriod, time: Timeline) -> None:
        """When live: keep a period that did not clear, or the faults that came with the receipts.

        Only the latest period is needed by itself, so the one before joins the rest of its day.
        """
        earlier = range(time.day_around(max(closed.number - 1, 0)).start, closed.number)
        so_far = self.whole(earlier, time) if len(earlier) > 1 else None
        with self.transaction() as tables:
            if so_far:
                span = earlier.start, earlier[-1]
                tables.execute("DELETE FROM days WHERE day BETWEEN ? AND ?", span)
            for one in filter(None, (so_far, closed)):
                tables.execute("REPLACE INTO days VALUES (?, ?)", (one.number, stored(one)))
            tables.execute("DELETE FROM exchanges")
            tables.execute("DELETE FROM rounds")
            oldest = oldest_kept(closed.number, time)
            for table in ("days", "bills", "parent_bills"):
                tables.execute(f"DELETE FROM {table} WHERE day < ?", (oldest,))


_ADD_ROUND = "INSERT OR REPLACE INTO rounds VALUES (?, ?, ?, ?, ?)"


def _rows_of(period: int, rounds: Iterable[Round]) -> list[tuple[object, ...]]:
    return [(period, one.round, one.phase, one.imbalance, one.movement) for one in rounds]
