"""What deployed agents keep of each settled day, so that they survive a restart."""

import logging
from collections.abc import Collection, Mapping, Sequence
from pathlib import Path
from threading import Lock

from gridbazaar.agents.history import History
from gridbazaar.broker.database import Database, restored, stored
from gridbazaar.broker.logs import listing
from gridbazaar.devices.base import Plan
from gridbazaar.protocols.messages import Bill

log = logging.getLogger(__name__)

_SCHEMA = """
CREATE TABLE IF NOT EXISTS unfinished (agent TEXT PRIMARY KEY, run TEXT NOT NULL);
CREATE TABLE IF NOT EXISTS days (
    run TEXT, agent TEXT, day INTEGER, paid REAL, bill BLOB NOT NULL, plans BLOB NOT NULL,
    PRIMARY KEY (run, agent, day))
"""


class StoredBooks:
    """One file, which several processes may share. Each reads only its own agents' rows."""

    def __init__(self, path: Path, names: Collection[str]) -> None:
        self._database, self._names = Database(path, _SCHEMA), names
        self._writing = Lock()

    def interrupted(self) -> str | None:
        """The run that an earlier process of these agents did not see to its end."""
        with self._database.transaction() as tables:
            runs = dict(tables.execute("SELECT agent, run FROM unfinished").fetchall())
        return next((runs[name] for name in self._names if name in runs), None)

    def recall(self, run: str, day: int) -> dict[str, History]:
        with self._writing, self._database.transaction() as tables:
            rows = [(name, run) for name in self._names]
            tables.executemany("INSERT OR REPLACE INTO unfinished VALUES (?, ?)", rows)
        histories = {
            name: {bill.day: plans for bill, plans in self.days(run, name)} for name in self._names
        }
        if day and (blank := [name for name, days in histories.items() if day - 1 not in days]):
            log.warning("%s has no day %d for %s", self._database.path, day - 1, listing(blank))
        return histories

    def record(self, bills: Sequence[Bill], histories: Mapping[str, History]) -> None:
        rows = [
            (b.run, b.agent, b.day, b.paid, stored(b), stored(histories[b.agent][b.day]))
            for b in bills
        ]
        with self._writing, self._database.transaction() as tables:
            tables.executemany("INSERT OR IGNORE INTO days VALUES (?, ?, ?, ?, ?, ?)", rows)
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
