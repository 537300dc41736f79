"""What the `agent` command runs for the members of a live market."""

import logging
import time
from collections.abc import Callable, Mapping, Sequence
from contextlib import ExitStack, closing, suppress
from dataclasses import replace
from functools import partial
from itertools import groupby
from typing import TYPE_CHECKING

from msgspec import structs

from gridbazaar.agents.host import Host
from gridbazaar.agents.participant import History
from gridbazaar.agents.strategies.runner import make_strategy
from gridbazaar.broker.agent_client import (
    AgentWorkers,
    Ending,
    Unfit,
    fault_for,
    load_solvers,
    serve,
    while_connected,
)
from gridbazaar.broker.connection import Link
from gridbazaar.common.errors import GridbazaarError, InputError
from gridbazaar.deployment.agent_folders import AgentFolder
from gridbazaar.deployment.agent_results import write_live_day
from gridbazaar.deployment.agent_service import ServiceOptions, fingerprint
from gridbazaar.deployment.live import measured
from gridbazaar.deployment.live.books import FILE, KEPT_DAYS, LiveBooks
from gridbazaar.deployment.live.clock import MarketClock, day_at
from gridbazaar.deployment.live.day_folders import write_day
from gridbazaar.deployment.live.inputs import day_of, read_inputs
from gridbazaar.deployment.live.member import LiveMember, OwnDay
from gridbazaar.deployment.terms import require_same, terms_of
from gridbazaar.protocols.messages import Bill, Close, FromAgent, FromOperator, Join, Receipt
from gridbazaar.solvers.compiled.response import warm_up

if TYPE_CHECKING:
    from gridbazaar.deployment.live.mqtt import HomeAssistant

log = logging.getLogger(__name__)

QUIET_SECONDS = 10
"""While requests come more often than this, the operator is still catching up on missed days."""


def take_part(agent_folders: Sequence[AgentFolder], options: ServiceOptions) -> Ending:
    """Trade day after day, until the process is stopped."""
    first, names = agent_folders[0], {one.spec.name for one in agent_folders}
    with ExitStack() as stack:
        books = stack.enter_context(closing(LiveBooks(options.out, names, fingerprint(first))))
        clock = books.clock(options.rehearsal, first.setting.time)
        members = [LiveMember(one, books, clock) for one in agent_folders]
        home = None
        if options.mqtt:
            from gridbazaar.deployment.live.mqtt import HomeAssistant

            home = stack.enter_context(closing(HomeAssistant(options.mqtt, members, books, clock)))
        identities = [one.identity for one in agent_folders]
        link = stack.enter_context(closing(Link(options.broker, identities, options.wait)))
        early = while_connected(link, first.spec.name, partial(_rehearse, agent_folders, clock))
        workers = LiveWorkers(members, books, clock, options, home)
        return serve(link, workers, options.wait, early=early, check=workers.check)


def _rehearse(agent_folders: Sequence[AgentFolder], clock: MarketClock) -> None:
    """Load the readers and solvers before a deadline runs. Missing data is not yet an error."""
    warm_up()
    day = max(day_at(clock.now(), agent_folders[0].setting.time), 0)
    for own in agent_folders[:16]:
        with suppress(InputError):
            setting, spec = day_of(read_inputs(own, day, None), own.folder, day)
            load_solvers([spec], setting)


class _DayBooks:
    """The books as the workers of one day see them. The devices have their state already."""

    def __init__(self, days: Mapping[str, OwnDay], books: LiveBooks) -> None:
        self._days, self._books = days, books

    def recall(self, run: str, day: int) -> Mapping[str, History]:
        return {}

    def strategy_states(self, run: str) -> Mapping[str, bytes]:
        return {name: today.strategy for name, today in self._days.items() if today.strategy}

    def record(self, bills: Sequence[Bill], host: Host) -> None:
        booked = {}
        for bill in bills:
            participant = host.participants[bill.agent]
            day = self._days[bill.agent].booked(participant.history[bill.day], bill)
            booked[bill.agent] = replace(day, strategy=participant.saved_state or day.strategy)
        self._books.book(booked)


class LiveWorkers:
    """Each day gets workers of its own, as after a restart, so nothing piles up in memory."""

    def __init__(
        self,
        members: Sequence[LiveMember],
        books: LiveBooks,
        clock: MarketClock,
        options: ServiceOptions,
        home: "HomeAssistant | None",
    ) -> None:
        self._members = {member.name: member for member in members}
        self._books, self._clock, self._options, self._home = books, clock, options, home
        self._time = members[0].own.setting.time
        self.run: str | None = None
        self._day = -1
        self._backlog: list[FromOperator] = []
        self._workers: list[AgentWorkers] = []
        self._entered: dict[str, OwnDay] = {}
        self._failed: dict[str, str] = {}
        self._asked_at, self._planned = time.monotonic(), -1
        self._may_have_booked = True

    @property
    def busy(self) -> bool:
        return any(workers.busy for workers in self._workers)

    def check(self, request: FromOperator) -> None:
        assert not isinstance(request, Close) and request.recap
        member, booked = self._members[request.agent], request.recap.booked
        try:
            require_same(terms_of(member.own.setting), request.recap.terms)
        except InputError as error:
            raise Unfit(request, str(error)) from None
        forgotten = booked < 0 or booked <= request.day - KEPT_DAYS
        if forgotten or self._books.billed_since(member.name, booked):
            return
        if unknown := self._unmeasured(member, request.day):
            raise Unfit(
                request,
                f"it has booked {self._time.date_of(booked)}, but its {FILE} lacks that day, so "
                f"the state of '{unknown[0]}' is unknown; give it the --out that it had before, "
                f"or put the state in {measured.FILE}",
            )

    def add(self, requests: Sequence[FromOperator]) -> None:
        self._backlog += [request for request in requests if request.agent in self._members]

    def work(self, post: Callable[[Sequence[FromAgent]], None]) -> None:
        def marking(answers: Sequence[FromAgent]) -> None:
            self._may_have_booked |= any(type(answer) is Receipt for answer in answers)
            post([self._marked(answer) for answer in answers])

        backlog, self._backlog = self._backlog, []
        for (run, day), requests in groupby(backlog, key=lambda one: (one.run, one.day)):
            marking(self._take(run, day, list(requests)))
            for workers in self._workers:
                workers.work(marking)
            self._asked_at = time.monotonic()
        for workers in self._workers:
            workers.work(marking)
        self._plan_today()
        if self._may_have_booked:
            self._write()
        if self._home:
            self._home.exchange()

    def _take(self, run: str, day: int, requests: list[FromOperator]) -> list[FromAgent]:
        """Hand the requests to the day's workers. Returns the answers that need none."""
        answers: list[FromAgent] = []
        open_requests = []
        for request in requests:
            if isinstance(request, Close):
                reason = f"the day did not clear ({request.reason})"
                self._members[request.agent].follow_own_plan(day, reason)
                self._may_have_booked = True
            elif isinstance(request, Bill) and self._books.has_bill(request.agent, run, day):
                answers.append(Receipt(run=run, day=day, round=request.round, agent=request.agent))
            else:
                open_requests.append(request)
        if open_requests:
            self._enter(run, day, {request.agent for request in open_requests})
            for workers in self._workers:
                workers.add(open_requests)
        failed = self._failed
        return answers + [fault_for(r, failed[r.agent]) for r in open_requests if r.agent in failed]

    def _enter(self, run: str, day: int, names: set[str]) -> None:
        if (run, day) != (self.run, self._day):
            self.run, self._day, self._workers, self._entered, self._failed = run, day, [], {}, {}
            self._clock.reach(self._time.gate_of(day))
        days = {}
        for name in sorted(names - self._entered.keys() - self._failed.keys()):
            member = self._members[name]
            try:
                member.plan_missed_days(day)
                today = member.enter(day, run)
                _require_strategy(today, member)
                days[name] = today
            except InputError as error:
                log.error("agent '%s' sits out %s: %s", name, self._time.date_of(day), error)
                # The cause may quote the agent's files, so the operator is not told it.
                self._failed[name] = "it has no usable data for the day"
        if not days:
            return
        self._books.keep_inputs(day, run, {name: today.inputs for name, today in days.items()})
        agents = [(one.spec, self._members[n].own.folder.resolve()) for n, one in days.items()]
        setting = next(iter(days.values())).setting
        self._workers.append(AgentWorkers(agents, setting, _DayBooks(days, self._books)))
        self._entered |= days

    def _marked(self, answer: FromAgent) -> FromAgent:
        today = self._entered.get(answer.agent) if type(answer) is Join else None
        return (
            structs.replace(answer, estimated=True) if today and today.inputs.estimated else answer
        )

    def _plan_today(self) -> None:
        """A day that has begun needs a plan, even if the market cannot be reached."""
        today = day_at(self._clock.now(), self._time)
        if today == self._planned or time.monotonic() - self._asked_at < QUIET_SECONDS:
            return
        self._planned, self._may_have_booked = today, True
        for member in self._members.values():
            # An agent with no earlier day may have lost its books, and a plan would then be a
            # guess.
            latest = self._books.booked_before(member.name, today + 1)
            if latest and latest.day < today:
                member.plan_missed_days(today)
                member.follow_own_plan(today, "the day has begun without a bill")

    def _write(self) -> None:
        self._may_have_booked, written = False, []
        for name, day in self._books.unwritten():
            if (booked := self._books.booked(name, day)) is None:
                continue
            folder, date = self._options.own_folder(name), self._time.date_of(day)
            try:
                setting, spec = day_of(booked.inputs, self._members[name].own.folder, day)
                assert setting.time.live
                write = partial(write_live_day, spec=spec, setting=setting, booked=booked)
                write_day(folder, date, setting.time.live.keep, write)
            except GridbazaarError as error:
                log.error("agent '%s': %s; it tries again with the next day", name, error)
                continue
            written.append((name, day))
            log.info("agent '%s' has booked %s", name, date, extra={"facts": {"day": day}})
            if self._home:
                self._home.publish_day(name, booked)
        self._books.written(written)

    def _unmeasured(self, member: LiveMember, day: int) -> list[str]:
        try:
            today = member.enter(day)
        except InputError:
            return []
        stateful = [device.name for device in today.spec.devices if measured.is_measurable(device)]
        return [name for name in stateful if name not in today.inputs.initial]


def _require_strategy(today: OwnDay, member: LiveMember) -> None:
    """Build the strategy now, so that a failure does not affect the process's other agents."""
    if today.spec.strategy is not None:
        make_strategy(today.spec, today.setting, member.own.folder.resolve())
