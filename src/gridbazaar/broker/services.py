"""What the `agent` command runs: participants, the operator, or both."""

import hashlib
import json
import logging
from collections.abc import Sequence
from concurrent.futures import Future
from contextlib import closing
from dataclasses import dataclass
from pathlib import Path
from threading import Thread
from typing import TYPE_CHECKING

from gridbazaar.agents.operator import Operator, SettledDay
from gridbazaar.broker.books import StoredBooks
from gridbazaar.broker.conductor import Conductor
from gridbazaar.broker.courier import Courier
from gridbazaar.broker.hosting import Ending, rehearse, serve
from gridbazaar.broker.journal import Journal
from gridbazaar.broker.keys import BrokerAddress
from gridbazaar.broker.lanes import Lanes
from gridbazaar.broker.link import Link
from gridbazaar.broker.site_agents import Resident
from gridbazaar.broker.site_files import folder_name
from gridbazaar.errors import GridbazaarError, UnreachableError
from gridbazaar.scenario.schema import Member

if TYPE_CHECKING:
    from gridbazaar.results.result import Result

log = logging.getLogger(__name__)

JOURNAL, BOOKS = "journal.sqlite", "books.sqlite"


@dataclass(frozen=True)
class Terms:
    """Where a process connects and writes, and how patient it is."""

    broker: BrokerAddress
    out: Path
    wait: float
    gather: float

    def own_folder(self, name: str) -> Path:
        return self.out / "agents" / folder_name(name)


class Participants:
    """The agents of this process, other than the operator."""

    def __init__(self, residents: Sequence[Resident], terms: Terms) -> None:
        self._residents, self._terms, self._setting = residents, terms, residents[0].setting
        self._books = StoredBooks(terms.out / BOOKS, [one.spec.name for one in residents])
        agents = [(one.spec, one.folder.resolve()) for one in residents]
        self._lanes = Lanes(agents, self._setting, self._books)
        rehearse([one.spec for one in residents], self._setting)

    def take_part(self) -> Ending:
        """Trade until the run ends, and write each agent's own results."""
        terms, identities = self._terms, [one.identity for one in self._residents]
        with closing(self._books) as books:
            with closing(Link(terms.broker, identities, terms.wait)) as link:
                try:
                    ending = serve(link, self._lanes, terms.wait, books.interrupted())
                except UnreachableError:
                    if not (run := self._lanes.run) or not self._booked_last_day(run):
                        raise
                    ending = Ending(run, "converged")
            self._write(ending)
            books.finish()
        return ending

    def in_background(self) -> "Future[Ending]":
        outcome: Future[Ending] = Future()

        def attend() -> None:
            try:
                outcome.set_result(self.take_part())
            except Exception as error:
                if isinstance(error, GridbazaarError):
                    log.error("%s", error)
                outcome.set_exception(error)

        Thread(target=attend, daemon=True).start()
        return outcome

    def _booked_last_day(self, run: str) -> bool:
        last = self._setting.time.clearings - 1
        booked = (self._books.days(run, one.spec.name) for one in self._residents)
        return all(days and days[-1][0].day == last for days in booked)

    def _write(self, ending: Ending) -> None:
        # Only now, so that pandas takes no memory while the market runs.
        from gridbazaar.broker.statement import as_day, write_statement

        for one in self._residents:
            booked = self._books.days(ending.run, one.spec.name)
            days = [as_day(bill, self._setting) for bill, _ in booked]
            history = {bill.day: plans for bill, plans in booked}
            folder = self._terms.own_folder(one.spec.name)
            write_statement(folder, one.spec, self._setting, ending, days, history)


def operate(resident: Resident, terms: Terms) -> tuple["Result", Path]:
    """Run or resume the market. Returns its result, and the folder that it was saved in."""
    from gridbazaar.results.files import require_writable

    def new_operator(settled: Sequence[SettledDay]) -> Operator:
        return Operator(spec, setting, resident.members, journal.run, resident.folder, settled)

    spec, setting = resident.spec, resident.setting
    require_writable(terms.out)
    with (
        closing(Journal(terms.out / JOURNAL, _fingerprint(resident))) as journal,
        closing(Link(terms.broker, [resident.identity], terms.wait)) as link,
    ):
        journal.adopt(resident.file.edition, setting.time.clearings)
        courier = Courier(link, setting.market.deadline)
        agents = {member.name for member in resident.members} - {spec.name}
        conductor = Conductor(new_operator, journal, courier, agents, terms.gather)
        operator = conductor.conduct()
        result = _result(resident, operator)
        folder = result.save(terms.out)
        _write_own_devices(operator, terms)
        conductor.dismiss()
    return result, folder


def _result(resident: Resident, operator: Operator) -> "Result":
    """With the bills of agents that were revoked on the way."""
    from gridbazaar.results.assembly import Record, operator_result

    members = {member.name: member for member in resident.members}
    for name in {name for day in operator.days for name in day.agents} - members.keys():
        members[name] = Member(name=name, kind="household")
    own, histories = operator.own, {}
    if any(device.kind == "network" for device in own.spec.devices):
        members[own.name], histories[own.name] = own.spec, own.history
    record = Record(operator.days, operator.rounds, histories)
    return operator_result(resident.setting, list(members.values()), record, "deployment")


def _write_own_devices(operator: Operator, terms: Terms) -> None:
    from gridbazaar.broker.statement import write_statement

    own, last = operator.own, operator.days[-1]
    if own.spec.devices:
        days = [day for day in operator.days if day.status == "converged"]
        ending, folder = Ending(operator.run, last.status, last.reason), terms.own_folder(own.name)
        write_statement(folder, own.spec, operator.setting, ending, days, own.history)


def _fingerprint(resident: Resident) -> str:
    """Members, tolerances and deadlines may change during a run. These may not."""
    setting, time = resident.setting, resident.setting.time
    fixed = [resident.file.broker.public_key, setting.market.mechanism, setting.units.price]
    fixed += [time.first.isoformat(), f"{time.hours} {time.slots} {time.days} {time.lookahead}"]
    return hashlib.sha256(json.dumps(fixed).encode()).hexdigest()
