"""The agents of one process, kept apart so that a strategy that hangs stops only itself."""

from collections.abc import Callable, Iterable, Mapping, Sequence
from itertools import groupby
from pathlib import Path
from queue import SimpleQueue
from threading import Thread
from typing import Protocol

from gridbazaar.agents.history import History
from gridbazaar.agents.host import Host
from gridbazaar.protocols.messages import Bill, FromAgent, FromOperator, Receipt
from gridbazaar.scenario.schema import AgentSpec, Setting


class Books(Protocol):
    """Where agents keep their settled days."""

    def recall(self, run: str, day: int) -> Mapping[str, History]:
        """Begin or resume a run, at the day of its first request to this process."""

    def record(self, bills: Sequence[Bill], histories: Mapping[str, History]) -> None:
        """Keep the days that these bills settle. No receipt is sent before it returns."""


class _Lane:
    def __init__(self, host: Host) -> None:
        self.host = host
        self.backlog: list[FromOperator] = []
        self.thread: Thread | None = None

    @property
    def ready(self) -> bool:
        return bool(self.backlog) and not (self.thread and self.thread.is_alive())

    def take(self) -> list[FromOperator]:
        """Every bill, but of the other requests only each agent's latest."""
        backlog, self.backlog = self.backlog, []
        latest = {request.agent: request for request in backlog}
        if len(latest) == len(backlog):
            return backlog
        return [one for one in backlog if isinstance(one, Bill) or latest[one.agent] is one]


class Lanes:
    """The optimisers answer together. Each strategy answers in turn, on a thread that can be left.

    Strategies therefore run one at a time, unless one has overstayed.
    """

    def __init__(
        self, agents: Iterable[tuple[AgentSpec, Path]], setting: Setting, books: Books
    ) -> None:
        """Each agent comes with the folder of its plug-ins."""
        self._agents, self._setting, self._books = list(agents), setting, books
        self.run: str | None = None
        self._build()

    def _begin(self, run: str, day: int) -> None:
        """Take up a run where the books left it."""
        if self.run is not None:
            self._build()
        self.run = run
        for name, history in self._books.recall(run, day).items():
            self._lane_of[name].host.participants[name].history.update(history)

    def add(self, requests: Sequence[FromOperator]) -> None:
        for request in requests:
            if request.run != self.run:
                self._begin(request.run, request.day)
            if lane := self._lane_of.get(request.agent):
                lane.backlog.append(request)

    def work(self, post: Callable[[Sequence[FromAgent]], None]) -> None:
        """Answer what can be answered now, and post it with any late answers."""
        if self._shared.ready:
            post(self._answer(self._shared, self._shared.take()))
        # Halved at each hang, so that together they cannot use up the others' deadline.
        patience = self._setting.market.deadline / 4
        for lane in self._apart:
            if lane.ready:
                arguments = (lane, lane.take(), self._finished)
                lane.thread = Thread(target=self._answer_apart, args=arguments, daemon=True)
                lane.thread.start()
                lane.thread.join(patience)
                patience /= 2 if lane.thread.is_alive() else 1
        answers: list[FromAgent] = []
        while not self._finished.empty():
            if isinstance(outcome := self._finished.get(), Exception):
                raise outcome
            answers += outcome
        post(answers)

    @property
    def busy(self) -> bool:
        return any(lane.thread and lane.thread.is_alive() for lane in self._apart)

    def _build(self) -> None:
        plain = [spec for spec, _ in self._agents if spec.strategy is None]
        self._shared = _Lane(Host(plain, self._setting))
        self._apart = [
            _Lane(Host([spec], self._setting, folder))
            for spec, folder in self._agents
            if spec.strategy is not None
        ]
        self._lane_of = {
            name: lane for lane in (self._shared, *self._apart) for name in lane.host.participants
        }
        self._finished: SimpleQueue[list[FromAgent] | Exception] = SimpleQueue()

    def _answer_apart(
        self,
        lane: _Lane,
        requests: list[FromOperator],
        finished: "SimpleQueue[list[FromAgent] | Exception]",
    ) -> None:
        try:
            finished.put(self._answer(lane, requests))
        except Exception as error:
            finished.put(error)

    def _answer(self, lane: _Lane, requests: list[FromOperator]) -> list[FromAgent]:
        answers: list[FromAgent] = []
        for _, group in groupby(requests, key=lambda request: request.day):
            of_one_day = list(group)
            answered = lane.host.handle(of_one_day)
            if booked := {answer.agent for answer in answered if type(answer) is Receipt}:
                bills = [one for one in of_one_day if type(one) is Bill and one.agent in booked]
                self._books.record(bills, lane.host.histories)
            answers += answered
        return answers
