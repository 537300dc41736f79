"""The agents' end of the wire: take requests from the link, and post the answers."""

import logging
import time
from collections.abc import Callable, Iterable, Sequence
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass
from functools import partial
from itertools import groupby
from pathlib import Path
from queue import SimpleQueue
from threading import Thread
from typing import Protocol

import numpy as np

from gridbazaar.agents.host import Host, fault_for
from gridbazaar.agents.participant import Participant
from gridbazaar.broker.connection import Link
from gridbazaar.broker.sheet_frames import alike_in, quotes_in
from gridbazaar.common.errors import InputError, UnreachableError
from gridbazaar.market.bundles import Bundle, first_of
from gridbazaar.market.rows import load_kernels
from gridbazaar.market.setting import AgentSpec, MarketRules, Setting
from gridbazaar.market.sheets import Lazy, QuoteSheet, addressees
from gridbazaar.protocols import codec
from gridbazaar.protocols.codec import AnyFrame, Batch, Beat, Many, Quotes, Refused, Welcome
from gridbazaar.protocols.messages import (
    Bill,
    Close,
    Fault,
    FromAgent,
    FromOperator,
    Open,
    Receipt,
    local_quote,
)


class OwnBooks(Protocol):
    """Where agents keep their settled days."""

    def recall(self, participant: Participant) -> None:
        """Give an agent what it has booked in the run in hand, and what its strategy last saved."""

    def record(self, bills: Sequence[Bill], host: Host) -> None:
        """Keep the days that these bills settle. No receipt is sent before it returns."""


class _Worker:
    def __init__(self, host: Host) -> None:
        self.host = host
        self.backlog: list[Sequence[FromOperator]] = []
        self.thread: Thread | None = None

    @property
    def ready(self) -> bool:
        return bool(self.backlog) and not (self.thread and self.thread.is_alive())

    def take(self) -> list[Sequence[FromOperator]]:
        """Take the backlog, day by day: every bill, and each agent's latest other request."""
        parts, self.backlog = self.backlog, []
        names = [name for part in parts for name in addressees(part)] if parts[1:] else []
        if len(set(names)) == len(names) and len({first_of(part).day for part in parts}) == 1:
            sheets = [part for part in parts if isinstance(part, Lazy)]
            singles = [one for part in parts if not isinstance(part, Lazy) for one in part]
            return [*sheets, singles]
        backlog = [request for part in parts for request in part]
        latest = {request.agent: request for request in backlog}
        due = (one for one in backlog if isinstance(one, Bill) or latest[one.agent] is one)
        return [list(requests) for _, requests in groupby(due, lambda request: request.day)]


class AgentWorkers:
    """Answers requests. The optimisers answer together, and each strategy on a thread of its own.

    Strategies run one at a time, unless one takes so long that its thread is left running.
    """

    def __init__(
        self, agents: Iterable[tuple[AgentSpec, Path]], setting: Setting, books: OwnBooks
    ) -> None:
        """Each agent comes with the folder of its plug-ins."""
        self._agents, self._setting, self._books = list(agents), setting, books
        self.run: str | None = None
        self._build()

    def _begin(self, run: str) -> None:
        """Take up a run where the books left it."""
        if self.run is not None:
            self._build()
        self.run = run
        for name, worker in self._worker_of.items():
            if name in worker.host.participants:
                self._books.recall(worker.host.participants[name])

    def add(self, requests: Sequence[FromOperator]) -> None:
        if isinstance(requests, Bundle) and first_of(requests).run != self.run:
            self._begin(first_of(requests).run)
        if isinstance(requests, Bundle) or (
            isinstance(requests, QuoteSheet) and self._fits(requests)
        ):
            own = np.array([*map(self._shared.host.participants.__contains__, requests.names)])
            if own.any():
                self._shared.backlog.append(
                    requests if own.all() else requests.part(np.flatnonzero(own))
                )
            requests = [*map(requests.request, np.flatnonzero(~own).tolist())]
        for request in requests:
            if request.run != self.run:
                self._begin(request.run)
            if worker := self._worker_of.get(request.agent):
                worker.backlog.append([request])

    def work(self, post: Callable[[Sequence[FromAgent]], None]) -> None:
        """Answer what can be answered now, and post it with any late answers."""
        for requests in self._shared.take() if self._shared.ready else ():
            post(self._answer(self._shared, requests))
        # The wait is halved after each strategy that hangs, so that together they cannot use up the
        # others' deadline.
        patience = self._setting.market.deadline / 4
        for worker in self._apart:
            if worker.ready:
                arguments = (worker, worker.take(), self._finished)
                worker.thread = Thread(target=self._answer_apart, args=arguments, daemon=True)
                worker.thread.start()
                worker.thread.join(patience)
                patience /= 2 if worker.thread.is_alive() else 1
        answers: list[FromAgent] = []
        while not self._finished.empty():
            if isinstance(outcome := self._finished.get(), Exception):
                raise outcome
            answers += outcome
        post(answers)

    @property
    def busy(self) -> bool:
        return any(worker.thread and worker.thread.is_alive() for worker in self._apart)

    def _fits(self, sheet: QuoteSheet) -> bool:
        """Whether it is for this run's days. If not, each agent deals with its own quote."""
        try:
            slots = self._shared.host.horizon(sheet.day).slots
        except Exception:  # It is met again, and reported, when the agents get their messages.
            return False
        return sheet.run == self.run and sheet.slots == slots

    def _build(self) -> None:
        plain = [spec for spec, _ in self._agents if spec.strategy is None or spec.under]
        self._shared = _Worker(Host(plain, self._setting, self._agents[0][1]))
        self._apart = [
            _Worker(Host([spec], self._setting, folder))
            for spec, folder in self._agents
            if spec.strategy is not None and not spec.under
        ]
        self._worker_of = {
            name: worker
            for worker in (self._shared, *self._apart)
            for name in (*worker.host.participants, *worker.host.areas)
        }
        self._finished: SimpleQueue[list[FromAgent] | Exception] = SimpleQueue()

    def _answer_apart(
        self,
        worker: _Worker,
        backlog: list[Sequence[FromOperator]],
        finished: "SimpleQueue[list[FromAgent] | Exception]",
    ) -> None:
        try:
            finished.put([answer for part in backlog for answer in self._answer(worker, part)])
        except Exception as error:
            finished.put(error)

    def _answer(self, worker: _Worker, requests: Sequence[FromOperator]) -> Sequence[FromAgent]:
        answers = worker.host.handle(requests)
        if bills := _receipted(requests, answers):
            self._books.record(bills, worker.host)
        return answers


def _receipted(requests: Sequence[FromOperator], answers: Sequence[FromAgent]) -> list[Bill]:
    if isinstance(requests, QuoteSheet):
        return []
    given = Bundle.of(answers)
    booked = {answer.agent for answer in given.others if type(answer) is Receipt}
    booked.update(*(one.agents for one in given.alike if type(one.model) is Receipt))
    bills = (one for one in requests if type(one) is Bill and one.agent in booked) if booked else ()
    return [bill for bill in bills if not bill.is_draft]


log = logging.getLogger(__name__)

_PRELOADED = 16
_MOMENT, _NOTICE_SECONDS = 3.0, 0.5


@dataclass(frozen=True)
class Ending:
    run: str
    status: str
    reason: str = ""
    day: int | None = None
    """The run's last day, if the operator has said."""


class Workers(Protocol):
    """Whatever answers for the agents of one process."""

    run: str | None

    @property
    def busy(self) -> bool: ...

    def add(self, requests: Sequence[FromOperator]) -> None: ...

    def work(self, post: Callable[[Sequence[FromAgent]], None]) -> None: ...


class Unfit(InputError):
    """An agent must not answer this request, nor any other."""

    def __init__(self, request: FromOperator, cause: str) -> None:
        super().__init__(f"agent '{request.agent}' cannot join: {cause}")
        self.fault = fault_for(request, f"it cannot join: {cause}")


def while_connected(link: Link, name: str, job: Callable[[], None]) -> list[AnyFrame]:
    """Do a slow job, and tell the operator to wait for it. Returns the frames that came."""
    frames: list[AnyFrame] = []
    notice = Fault(run="", day=0, round=0, agent=name, reason="it is compiling its solvers")
    with ThreadPoolExecutor(1) as pool:
        outcome, told = pool.submit(job), time.monotonic()
        while not outcome.done():
            frames += link.receive(0.02)
            if time.monotonic() - told > _NOTICE_SECONDS:
                link.post([notice])
                told = time.monotonic()
    outcome.result()
    return frames


def serve(
    link: Link,
    workers: Workers,
    wait: float,
    interrupted: str | None = None,
    early: Sequence[AnyFrame] = (),
    check: Callable[[FromOperator], None] = lambda request: None,
) -> Ending:
    """Answer until the run ends. `interrupted` is a run that an earlier process left unfinished.

    `early` frames came before this call. `check` sees each request with a recap, and may raise
    Unfit.
    """
    operator_seen, ending = time.monotonic(), None
    while ending is None:
        frames, early = early or link.receive(0.02 if workers.busy else 0.5), ()
        for frame in frames:
            if isinstance(frame, Batch):
                ending = _take(frame, link, workers, check) or ending
            elif isinstance(frame, Quotes):
                _take_sheet(frame, workers)
            heard = isinstance(frame, Batch | Quotes | Welcome)
            if heard or (isinstance(frame, Beat) and frame.operator):
                operator_seen = time.monotonic()
            elif isinstance(frame, Beat):
                away = time.monotonic() - operator_seen
                # The operator may be starting too, with a bill that it still has to deliver.
                if away > min(wait, _MOMENT):
                    ending = ending or _ended_meanwhile(frame, workers.run, interrupted)
                if ending is None and away > wait:
                    last = f"; its last run is {frame.status}" if frame.status else ""
                    raise UnreachableError(f"the operator was out of reach for {wait:g} s{last}")
        workers.work(link.post)
    return ending


def load_solvers(specs: Iterable[AgentSpec], setting: Setting) -> None:
    """Load and compile the solvers that these agents need, before any deadline is running."""
    samples = {tuple(map(type, spec.devices)): spec for spec in specs if spec.devices}
    plain = [spec.optimising() for spec in samples.values()]
    load_kernels()
    # A plug-in mechanism is users' code, which must not be loaded before a fork.
    setting = setting.model_copy(update={"market": MarketRules(reserve=setting.market.reserve)})
    host, horizon = Host(plain[:_PRELOADED], setting), setting.horizon(0)
    ones = horizon.full(1.0)
    ones.flags.writeable = False
    host.handle([Open(run="", day=0, round=0, agent=name) for name in host.participants])
    for number in (0, 1):
        quote = partial(local_quote, ones, ones, ones, round=number + 1, commitment=number)
        host.handle([quote(agent=name) for name in host.participants])


def _take(
    batch: Batch, link: Link, workers: Workers, check: Callable[[FromOperator], None]
) -> Ending | None:
    try:
        requests = codec.requests_in(batch)
        alike = alike_in(batch, requests) if isinstance(batch, Many) else None
    except Refused as refusal:
        log.warning("ignored a batch from the operator: %s", refusal.error.reason)
        return None
    if requests and isinstance(last := requests[-1], Close) and last.final:
        return Ending(last.run, last.status, last.reason, last.day)
    try:
        for request in requests:
            if not isinstance(request, Close) and request.recap:
                check(request)
    except Unfit as refusal:
        link.post([refusal.fault])
        time.sleep(_NOTICE_SECONDS)  # Closing the link drops what has not left.
        raise
    workers.add(Bundle([alike]) if alike else requests)
    return None


def _take_sheet(frame: Quotes, workers: Workers) -> None:
    try:
        workers.add(quotes_in(frame))
    except Refused as refusal:
        log.warning("ignored a sheet from the operator: %s", refusal.error.reason)


def _ended_meanwhile(beat: Beat, current: str | None, interrupted: str | None) -> Ending | None:
    """The run's ending, if it ended while we were away. A failed run may be retried, so is not."""
    ours = beat.run == current or (beat.run == interrupted and beat.status == "converged")
    if ours and beat.status != "running":
        return Ending(beat.run, beat.status, "the run ended while this agent was cut off")
    return None
