"""The members' process. It answers the operator, books each bill, and writes the members' results.

In a live market each day gets workers of its own from that day's inputs, as after a restart. The
inputs of a replay never change, so its workers stay.
"""

import logging
import time
from collections.abc import Callable, Iterable, Mapping, Sequence
from concurrent.futures import Future
from contextlib import ExitStack, closing, suppress
from dataclasses import dataclass, replace
from functools import partial
from itertools import groupby
from threading import Thread
from typing import TYPE_CHECKING

from msgspec import structs

from gridbazaar.agents.history import History
from gridbazaar.agents.host import Host, fault_for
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
from gridbazaar.deployment.live.clock import MarketClock, day_at
from gridbazaar.deployment.live.inputs import day_of, read_inputs
from gridbazaar.deployment.member import DeployedMember, OwnDay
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
    day = max(day_at(clock.now(), setting.time), 0)
    for own in agent_folders[:16]:
        with suppress(InputError):
            setting, spec = day_of(read_inputs(own, day, None), own.folder, day)
            load_solvers([spec], setting)


@dataclass(frozen=True)
class _WorkerBooks:
    """The books as some workers see them. A slow strategy may book after the next day began."""

    entered: Mapping[str, OwnDay]
    books: MemberJournal

    def recall(self, name: str) -> tuple[History, bytes | None]:
        """A live day's devices have their state already."""
        if not self.books.replay:
            return {}, self.entered[name].strategy
        booked = self.books.all_booked(name)
        return history_of(booked), booked[-1].strategy if booked else None

    def record(self, bills: Sequence[Bill], host: Host) -> None:
        booked = {}
        for bill in bills:
            participant = host.participants[bill.agent]
            day = self.entered[bill.agent].booked(participant.history[bill.day], bill)
            booked[bill.agent] = replace(day, strategy=participant.saved_state or day.strategy)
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
        self._entered: dict[str, OwnDay] = {}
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
            self._plan_today()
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
                    reason = f"the day did not clear ({one.reason})"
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
                member.plan_missed_days(day)
                today = member.enter(day, run)
                _require_strategy(today, member)
                days[name] = today
            except InputError as error:
                log.error("agent '%s' sits out %s: %s", name, self._time.date_of(day), error)
                self._failed.add(name)
        if days:
            self._books.keep_inputs(
                day, run, {n: one.inputs for n, one in days.items() if one.inputs}
            )
            self._start(days)

    def _start(self, days: Mapping[str, OwnDay]) -> None:
        agents = [(one.spec, self._members[n].own.folder.resolve()) for n, one in days.items()]
        setting = next(iter(days.values())).setting
        self._workers.append(AgentWorkers(agents, setting, _WorkerBooks(days, self._books)))
        self._entered |= days

    def _marked(self, answer: FromAgent) -> FromAgent:
        today = self._entered.get(answer.agent) if type(answer) is Join else None
        is_estimated = today and today.inputs and today.inputs.estimated
        return structs.replace(answer, estimated=True) if is_estimated else answer

    def _plan_today(self) -> None:
        """A day that has begun needs a plan, even if the market cannot be reached."""
        today = day_at(self._clock.now(), self._time)
        if today == self._planned or time.monotonic() - self._asked_at < QUIET_SECONDS:
            return
        self._planned, self._may_have_booked = today, True
        for member in self._members.values():
            # An agent with no earlier day may have lost its books, so a plan would be a guess.
            latest = self._books.booked_before(member.name, today + 1)
            if latest and latest.day < today:
                member.plan_missed_days(today)
                member.follow_own_plan(today, "the day has begun without a bill")

    def _write_days(self, keep: int) -> None:
        if not self._may_have_booked:
            return
        # Imported only now, so that pandas takes no memory while a replay runs.
        from gridbazaar.deployment.results import write_day, write_live_day

        self._may_have_booked, written = False, []
        for name, day in self._books.unwritten():
            if not (booked := self._books.booked(name, day)) or not booked.inputs:
                continue
            folder, date = self._options.own_folder(name), self._time.date_of(day)
            try:
                setting, spec = day_of(booked.inputs, self._members[name].own.folder, day)
                write = partial(write_live_day, spec=spec, setting=setting, booked=booked)
                write_day(folder, date, keep, write)
            except GridbazaarError as error:
                log.error("agent '%s': %s; it tries again with the next day", name, error)
                continue
            written.append((name, day))
            log.info("agent '%s' has booked %s", name, date, extra={"facts": {"day": day}})
            if self._home:
                self._home.publish_day(name, booked)
        self._books.written(written)


def _period_of(sent: FromOperator | Sequence[FromOperator]) -> tuple[str, int]:
    first = sent if isinstance(sent, Message | QuoteSheet) else sent[0]
    return first.run, first.day


def _require_strategy(today: OwnDay, member: DeployedMember) -> None:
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
