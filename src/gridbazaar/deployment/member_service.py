"""The members' process. It answers the operator, books each bill, and writes the members' results.

In a live market each period gets workers of its own from its inputs, as after a restart. The
inputs of a replay never change, so its workers stay.
"""

import logging
import time
from collections.abc import Callable, Iterable, Mapping, Sequence
from concurrent.futures import Future
from contextlib import ExitStack, closing, suppress
from dataclasses import dataclass
from datetime import timedelta
from functools import partial
from itertools import groupby
from threading import Thread
from typing import TYPE_CHECKING

from msgspec import structs

from gridbazaar.agents.host import Host, fault_for
from gridbazaar.agents.participant import Participant
from gridbazaar.agents.strategies.runner import make_strategy
from gridbazaar.broker.agent_client import (
    AgentWorkers,
    Ending,
    Unfit,
    load_solvers,
    serve,
    while_connected,
)
from gridbazaar.broker.connection import Link
from gridbazaar.common.errors import GridbazaarError, InputError, UnreachableError, listing
from gridbazaar.deployment.agent_folders import AgentFolder
from gridbazaar.deployment.live.clock import MarketClock, period_at, period_name
from gridbazaar.deployment.live.inputs import day_of, read_inputs
from gridbazaar.deployment.member import DeployedMember, OwnPeriod
from gridbazaar.deployment.member_journal import BOOKS, MemberJournal, history_of
from gridbazaar.deployment.site import ServiceOptions
from gridbazaar.market.rows import load_kernels
from gridbazaar.market.sheets import BidSheet, QuoteSheet, addressees
from gridbazaar.protocols.codec import AnyFrame
from gridbazaar.protocols.messages import (
    Bill,
    Close,
    FromAgent,
    FromOperator,
    Join,
    Message,
    Receipt,
    addressed,
)

if TYPE_CHECKING:
    from gridbazaar.deployment.live.mqtt import HomeAssistant

log = logging.getLogger(__name__)

QUIET_SECONDS = 10
"""While requests come more often than this, the operator is still catching up on missed days."""
_LONGEST_CLEARING = timedelta(minutes=5)
# The cause may quote the agent's files, so the operator is not told it.
_NO_DATA = "it has no usable data for the day"


def take_part(agent_folders: Sequence[AgentFolder], options: ServiceOptions) -> Ending:
    """Trade until a replay ends. A live market goes on until the process is stopped."""
    first, home, clock = agent_folders[0], None, MarketClock()
    devices = {one.spec.name: [d.name for d in one.spec.devices] for one in agent_folders}
    with ExitStack() as stack:
        books = stack.enter_context(closing(MemberJournal(options.out / BOOKS, devices)))
        if first.setting.time.live:
            clock = books.go_live(first.market, options.rehearsal, first.setting.time)
        members = [DeployedMember(one, books, clock) for one in agent_folders]
        if options.mqtt:
            from gridbazaar.deployment.live.mqtt import HomeAssistant

            home = stack.enter_context(closing(HomeAssistant(options.mqtt, members, books, clock)))
        identities = [one.identity for one in agent_folders]
        with closing(Link(options.broker, identities, options.wait, sheets=True)) as link:
            early = while_connected(link, first.spec.name, partial(_load, agent_folders, clock))
            service = MemberService(members, books, clock, options, home)
            ending = service.serve(link, early)
        # Imported only now, so that pandas takes no memory while the market runs.
        from gridbazaar.deployment.results import write_replay_of

        for one in agent_folders if books.replay else ():
            folder, booked = options.own_folder(one.spec.name), books.all_booked(one.spec.name)
            write_replay_of(folder, one.spec, one.setting, ending, booked)
        books.finish()
    return ending


def _load(agent_folders: Sequence[AgentFolder], clock: MarketClock) -> None:
    """Load the readers and solvers before a deadline runs. Missing data is not yet an error."""
    if not (setting := agent_folders[0].setting).time.live:
        load_solvers([one.spec for one in agent_folders], setting)
        return
    load_kernels()
    number = max(period_at(clock.now(), setting.time), 0)
    for own in agent_folders[:16]:
        with suppress(InputError):
            setting, spec = day_of(read_inputs(own, number, None), own.folder, number)
            load_solvers([spec], setting)


@dataclass(frozen=True)
class _WorkerBooks:
    """The books as some workers see them. A slow strategy may book after the next day began."""

    entered: Mapping[str, OwnPeriod]
    books: MemberJournal

    def recall(self, participant: Participant) -> None:
        entered = self.entered[participant.name]
        participant.given, saved = entered.devices, entered.strategy
        if self.books.replay and (booked := self.books.all_booked(participant.name)):
            participant.history.update(history_of(booked))
            saved = booked[-1].strategy
        if saved:
            participant.restore_state(saved)

    def record(self, bills: Sequence[Bill], host: Host) -> None:
        booked = {
            bill.agent: self.entered[bill.agent].booked(host.participants[bill.agent], bill)
            for bill in bills
        }
        for name, one in booked.items():
            for warning in one.warnings:
                log.warning("agent '%s': %s", name, warning)
        self.books.book(booked)
        if self.books.replay:
            number = self.entered[bills[0].agent].setting.time.period(bills[0].day).day
            facts = {"day": number}
            log.info("booked day %d for %s", number, listing(booked), extra={"facts": facts})


class MemberService:
    def __init__(
        self,
        members: Sequence[DeployedMember],
        books: MemberJournal,
        clock: MarketClock,
        options: ServiceOptions,
        home: "HomeAssistant | None",
    ) -> None:
        self._members = {member.name: member for member in members}
        self._books, self._clock, self._options, self._home = books, clock, options, home
        self._time = members[0].own.setting.time
        self.run: str | None = None
        self._day = -1
        self._backlog: list[Sequence[FromOperator]] = []
        self._workers: list[AgentWorkers] = []
        self._entered: dict[str, OwnPeriod] = {}
        self._failed: set[str] = set()
        self._asked_at, self._planned = time.monotonic(), -1
        self._may_have_booked = True
        if not self._time.live:
            self._start({member.name: member.frozen() for member in members})

    @property
    def busy(self) -> bool:
        return any(workers.busy for workers in self._workers)

    def serve(self, link: Link, early: Sequence[AnyFrame]) -> Ending:
        books, last = self._books, len(self._time.periods) - 1
        try:
            ending = serve(link, self, self._options.wait, books.interrupted(), early, self._check)
        except UnreachableError:
            if not (books.replay and all(books.reaches(name, last) for name in self._members)):
                raise
            ending = Ending(books.replay, "converged")
        self._take_up(ending.run)
        return ending

    def add(self, requests: Sequence[FromOperator]) -> None:
        if isinstance(requests, QuoteSheet):
            self._backlog.append(requests)
        else:
            own = (request for request in requests if request.agent in self._members)
            self._backlog += [list(some) for _, some in groupby(own, _period_of)]

    def work(self, post: Callable[[Sequence[FromAgent]], None]) -> None:
        def marking(answers: Sequence[FromAgent]) -> None:
            if not isinstance(answers, BidSheet):
                self._may_have_booked |= any(type(answer) is Receipt for answer in answers)
                answers = [self._marked(answer) for answer in answers]
            post(answers)

        backlog, self._backlog = self._backlog, []
        for (run, day), batches in groupby(backlog, _period_of):
            self._take_up(run)
            for requests in batches:
                marking(self._take(run, day, requests))
            for workers in self._workers:
                workers.work(marking)
            self._asked_at = time.monotonic()
        for workers in self._workers:
            workers.work(marking)
        if self._time.live:
            self._plan_present()
            self._write_days(self._time.live.keep)
        if self._home:
            self._home.exchange()

    def _take_up(self, run: str) -> None:
        if not self._time.live:
            self._books.begin_replay(run)

    def _check(self, request: FromOperator) -> None:
        assert not isinstance(request, Close) and request.recap
        self._take_up(request.run)
        try:
            self._members[request.agent].require_fit(request.day, request.recap)
        except InputError as error:
            raise Unfit(request, str(error)) from None

    def _take(self, run: str, day: int, requests: Sequence[FromOperator]) -> list[FromAgent]:
        """Hand the requests to the workers. Returns the answers that need none."""
        answers: list[FromAgent] = []
        if not isinstance(requests, QuoteSheet):
            given, requests = requests, []
            for one in given:
                if isinstance(one, Close):
                    reason = f"the market did not clear ({one.reason})"
                    self._members[one.agent].follow_own_plan(day, reason)
                    self._may_have_booked = True
                elif isinstance(one, Bill) and self._books.has_bill(one.agent, run, day):
                    answers.append(Receipt(**addressed(one)))
                else:
                    requests.append(one)
        names = addressees(requests)
        if requests:
            self._enter(run, day, names)
            for workers in self._workers:
                workers.add(requests)
        if self._failed:
            answers += [fault_for(one, _NO_DATA) for one in requests if one.agent in self._failed]
        return answers

    def _enter(self, run: str, day: int, names: Iterable[str]) -> None:
        is_new, self.run, self._day = (run, day) != (self.run, self._day), run, day
        if not self._time.live:
            return
        if is_new:
            self._workers, self._entered, self._failed = [], {}, set()
            self._clock.reach(self._time.gate_of(day))
        days = {}
        for name in sorted((self._members.keys() & names) - self._entered.keys() - self._failed):
            member = self._members[name]
            try:
                member.plan_missed(day)
                today = member.enter(day, run)
                _require_strategy(today, member)
                days[name] = today
            except InputError as error:
                log.error("agent '%s' sits out %s: %s", name, period_name(day, self._time), error)
                self._failed.add(name)
        if days:
            self._books.keep_inputs(
                day, run, {n: one.inputs for n, one in days.items() if one.inputs}
            )
            self._start(days)

    def _start(self, days: Mapping[str, OwnPeriod]) -> None:
        agents = [(one.spec, self._members[n].own.folder.resolve()) for n, one in days.items()]
        setting = next(iter(days.values())).setting
        self._workers.append(AgentWorkers(agents, setting, _WorkerBooks(days, self._books)))
        self._entered |= days

    def _marked(self, answer: FromAgent) -> FromAgent:
        today = self._entered.get(answer.agent) if type(answer) is Join else None
        is_estimated = today and today.inputs and today.inputs.estimated
        return structs.replace(answer, estimated=True) if is_estimated else answer

    def _plan_present(self) -> None:
        """A period that has begun needs a plan, even if the market cannot be reached."""
        # Within a day it is cleared only as it begins, and the last plan holds meanwhile.
        grace = min((self._time.intraday or timedelta()) / 3, _LONGEST_CLEARING)
        number = period_at(self._clock.now() - grace, self._time)
        if number == self._planned or time.monotonic() - self._asked_at < QUIET_SECONDS:
            return
        self._planned, self._may_have_booked = number, True
        for member in self._members.values():
            # An agent with no earlier period may have lost its books, so a plan would be a guess.
            latest = self._books.booked_before(member.name, number + 1)
            if latest and latest.day < number:
                member.plan_missed(number)
                member.follow_own_plan(number, "it has begun without a bill")

    def _write_days(self, keep: int) -> None:
        """Write each day whose last period is booked."""
        if not self._may_have_booked:
            return
        # Imported only now, so that pandas takes no memory while a replay runs.
        from gridbazaar.deployment.results import write_day, write_live_day

        self._may_have_booked, books, timeline = False, self._books, self._time
        if self._home:
            self._home.refresh()
        for name, periods in dict.fromkeys(
            (n, timeline.day_around(p)) for n, p in books.unwritten()
        ):
            if not books.reaches(name, periods[-1]):
                continue
            booked, day = books.booked_in(name, periods), timeline.period(periods.start).day
            date, own_folder = timeline.date_of(day), self._members[name].own.folder
            try:
                write = partial(write_live_day, own_folder=own_folder, booked=booked)
                write_day(self._options.own_folder(name), date, keep, write)
            except GridbazaarError as error:
                log.error("agent '%s': %s; it tries again with the next day", name, error)
                continue
            books.written((name, one.day) for one in booked)
            log.info("agent '%s' has booked %s", name, date, extra={"facts": {"day": day}})


def _period_of(sent: FromOperator | Sequence[FromOperator]) -> tuple[str, int]:
    first = sent if isinstance(sent, Message | QuoteSheet) else sent[0]
    return first.run, first.day


def _require_strategy(today: OwnPeriod, member: DeployedMember) -> None:
    """Build the strategy now, so that a failure does not affect the process's other agents."""
    if today.spec.strategy is not None:
        make_strategy(today.spec, today.setting, member.own.folder.resolve())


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
