"""What the `agent` command runs: participants, the operator, or both."""

import hashlib
import json
import logging
from collections.abc import Callable, Sequence
from concurrent.futures import Future
from contextlib import closing
from dataclasses import dataclass
from pathlib import Path
from threading import Thread
from typing import TYPE_CHECKING

from gridbazaar.agents.operator import Operator, SettledDay
from gridbazaar.broker.agent_client import (
    AgentWorkers,
    Ending,
    Unfit,
    load_solvers,
    serve,
    while_connected,
)
from gridbazaar.broker.connection import Link
from gridbazaar.broker.keys import BrokerAddress
from gridbazaar.broker.operator_client import OperatorClient
from gridbazaar.common.errors import GridbazaarError, InputError, UnreachableError, some_names
from gridbazaar.common.members import Member
from gridbazaar.deployment.agent_folders import AgentFolder
from gridbazaar.deployment.journals import AgentJournal, OperatorJournal
from gridbazaar.deployment.live.clock import Rehearsal
from gridbazaar.deployment.operator_service import OperatorService
from gridbazaar.deployment.site import folder_name
from gridbazaar.deployment.terms import require_same, terms_of
from gridbazaar.devices.base import Device
from gridbazaar.devices.network.device import network_among
from gridbazaar.protocols.messages import Close, FromOperator

if TYPE_CHECKING:
    from gridbazaar.results.result import Result

log = logging.getLogger(__name__)

JOURNAL, BOOKS = "journal.sqlite", "books.sqlite"


@dataclass(frozen=True)
class ServiceOptions:
    """Where a process connects and writes, and how long it waits."""

    broker: BrokerAddress
    out: Path
    wait: float
    gather: float
    rehearsal: Rehearsal | None = None
    status: str | None = None
    mqtt: str | None = None

    def own_folder(self, name: str) -> Path:
        return self.out / "agents" / folder_name(name)


class Participants:
    """The agents of this process, other than the operator."""

    def __init__(self, agent_folders: Sequence[AgentFolder], options: ServiceOptions) -> None:
        self._agent_folders, self._options, self._setting = (
            agent_folders,
            options,
            agent_folders[0].setting,
        )
        self._books = AgentJournal(options.out / BOOKS, [one.spec.name for one in agent_folders])
        self._by_name = {one.spec.name: one for one in agent_folders}

    def take_part(self) -> Ending:
        """Trade until the run ends, and write each agent's own results."""
        options, identities = self._options, [one.identity for one in self._agent_folders]
        with closing(self._books) as books:
            with closing(Link(options.broker, identities, options.wait, sheets=True)) as link:
                ending = self._trade(link)
            self._write(ending)
            books.finish()
        return ending

    def _trade(self, link: Link) -> Ending:
        specs, books = [one.spec for one in self._agent_folders], self._books
        early = while_connected(link, specs[0].name, lambda: load_solvers(specs, self._setting))
        agents = [(one.spec, one.folder.resolve()) for one in self._agent_folders]
        workers = AgentWorkers(agents, self._setting, books)
        try:
            return serve(link, workers, self._options.wait, books.interrupted(), early, self._check)
        except UnreachableError:
            if not workers.run or not self._booked_last_day(workers.run):
                raise
            return Ending(workers.run, "converged")

    def _check(self, request: FromOperator) -> None:
        assert not isinstance(request, Close) and request.recap
        own, booked = self._by_name[request.agent], request.recap.booked
        try:
            require_same(terms_of(own.setting, own.file.edition), request.recap.terms)
        except InputError as error:
            raise Unfit(request, str(error)) from None
        carries = any(type(device).carried is not Device.carried for device in own.spec.devices)
        if carries and booked >= 0 and not self._books.has(request.run, request.agent, booked):
            raise Unfit(
                request,
                f"it has booked day {booked}, but its {BOOKS} lacks that day, so the state of its "
                "devices is unknown; give it the --out that it had before",
            )

    def _booked_last_day(self, run: str) -> bool:
        last = self._setting.time.clearings - 1
        booked = (self._books.days(run, one.spec.name) for one in self._agent_folders)
        return all(days and days[-1][0].day == last for days in booked)

    def _write(self, ending: Ending) -> None:
        # Imported only now, so that pandas takes no memory while the market runs.
        from gridbazaar.deployment.agent_results import as_day, write_statement

        for one in self._agent_folders:
            booked = self._books.days(ending.run, one.spec.name)
            days = [as_day(bill, self._setting) for bill, _ in booked]
            history = {bill.day: plans for bill, plans in booked}
            folder = self._options.own_folder(one.spec.name)
            settled = self._setting.time.clearings if ending.status == "converged" else ending.day
            if missed := [day for day in range(settled or 0) if day not in history]:
                shown = some_names([*map(str, missed)], quote="")
                log.warning("agent '%s' has no bill for day %s", one.spec.name, shown)
            write_statement(
                folder, one.spec, self._setting, ending, days, history, missing_days=missed
            )


def in_background(take_part: Callable[[], Ending]) -> "Future[Ending]":
    outcome: Future[Ending] = Future()

    def attend() -> None:
        try:
            outcome.set_result(take_part())
        except Exception as error:
            if isinstance(error, GridbazaarError):
                log.error("%s", error)
            outcome.set_exception(error)

    Thread(target=attend, daemon=True).start()
    return outcome


def operate(agent_folder: AgentFolder, options: ServiceOptions) -> tuple["Result", Path]:
    """Run or resume the market. Returns its result, and the folder that it was saved in."""
    from gridbazaar.results.files import require_writable

    def new_operator(settled: Sequence[SettledDay]) -> Operator:
        return Operator(
            spec, setting, agent_folder.members, journal.run, agent_folder.folder, settled
        )

    spec, setting = agent_folder.spec, agent_folder.setting
    require_writable(options.out)
    with (
        closing(OperatorJournal(options.out / JOURNAL, fingerprint(agent_folder))) as journal,
        closing(Link(options.broker, [agent_folder.identity], options.wait)) as link,
    ):
        journal.adopt(agent_folder.file.edition, setting.time.clearings)
        editions = agent_folder.file.editions
        client = OperatorClient(
            link, setting.market.deadline, lambda name: terms_of(setting, editions.get(name, ""))
        )
        agents = {member.name for member in agent_folder.members} - {spec.name}
        service = OperatorService(new_operator, journal, client, agents, options.gather)
        operator = service.serve()
        result = _result(agent_folder, operator)
        folder = result.save(options.out)
        _write_own_devices(operator, options)
        service.dismiss()
    return result, folder


def _result(agent_folder: AgentFolder, operator: Operator) -> "Result":
    """The operator's result, which includes the bills of agents revoked during the run."""
    from gridbazaar.results.build import Record, operator_result

    members = {member.name: member for member in agent_folder.members}
    for name in {name for day in operator.days for name in day.agents} - members.keys():
        members[name] = Member(name=name, kind="household")
    own, histories = operator.own, {}
    if network_among(own.spec.devices):
        members[own.name], histories[own.name] = own.spec, own.history
    record = Record(operator.days, operator.rounds, histories)
    return operator_result(agent_folder.setting, list(members.values()), record, "deployment")


def _write_own_devices(operator: Operator, options: ServiceOptions) -> None:
    from gridbazaar.deployment.agent_results import write_statement

    own, last = operator.own, operator.days[-1]
    if own.spec.devices:
        days = [day for day in operator.days if day.status == "converged"]
        ending, folder = (
            Ending(operator.run, last.status, last.reason),
            options.own_folder(own.name),
        )
        write_statement(folder, own.spec, operator.setting, ending, days, own.history)


def fingerprint(agent_folder: AgentFolder) -> str:
    """A digest of what must not change during a run. Members, tolerances and deadlines may."""
    setting, time = agent_folder.setting, agent_folder.setting.time
    fixed = [agent_folder.file.broker.public_key, setting.market.mechanism, setting.units.price]
    fixed += [time.first.isoformat(), f"{time.hours} {time.slots} {time.days} {time.lookahead}"]
    if time.live:
        fixed.append(f"live in {time.zone}")
    return hashlib.sha256(json.dumps(fixed).encode()).hexdigest()
