"""The operator's end of the wire: who is there, whom to wait for, and for how long."""

import itertools
import logging
import time
from bisect import bisect_left
from collections import Counter, defaultdict
from collections.abc import Callable, Collection, Iterable, Mapping, Sequence
from typing import Any

import numpy as np
from msgspec.structs import replace

from gridbazaar.agents.validation import belongs_to
from gridbazaar.broker.connection import Link
from gridbazaar.broker.sheet_frames import alike_in, bids_in, fit_frames, packed_quotes
from gridbazaar.common.arrays import Array, Indices
from gridbazaar.common.errors import UnreachableError
from gridbazaar.market.bundles import Alike, Bundle
from gridbazaar.market.sheets import BidSheet, QuoteSheet, addressees
from gridbazaar.protocols import codec
from gridbazaar.protocols.codec import (
    Batch,
    Bids,
    Code,
    Error,
    Many,
    Ping,
    Presence,
    Progress,
    Refused,
    Welcome,
)
from gridbazaar.protocols.messages import (
    Bill,
    Close,
    Fault,
    FromAgent,
    FromOperator,
    Join,
    Recap,
    Receipt,
)

log = logging.getLogger(__name__)

LAPSES_PER_DAY = 3
"""An agent that has missed this many deadlines is not waited for until it is on time again."""
LONGEST_START = 600
"""Seconds for which an agent that is still compiling its solvers can hold up a deadline."""
_TICK, _LONG_TICK = 0.1, 0.5


class Awaited:
    def __init__(self, requests: Sequence[FromOperator] = (), silent: Collection[str] = ()) -> None:
        """The `silent` agents may answer, but are not waited for."""
        self.requests = requests
        self._sheet = requests if isinstance(requests, QuoteSheet) else None
        self.names = addressees(requests)
        self.pending = dict(zip(self.names, range(len(self.names)), strict=True))
        """By agent, the place of a request that is still open."""
        self.awaited = self.pending.keys() - silent
        self.started, self.last_answer = time.monotonic(), 0.0
        self._answered: dict[str, FromAgent | Bids] = {}
        self._alike: list[Alike[Any]] = []
        self._messages: list[FromAgent] = []
        self._places: list[int] = []
        self._rows: list[Array] = []

    def request_at(self, place: int) -> FromOperator:
        requests = self.requests
        return (
            requests.request(place)
            if isinstance(requests, QuoteSheet | Bundle)
            else requests[place]
        )

    def request_to(self, name: str) -> FromOperator | None:
        """None unless it is still open."""
        return self.request_at(self.pending[name]) if name in self.pending else None

    def take(self, answer: FromAgent) -> bool:
        """False if it answers no open request."""
        if not ((request := self.request_to(answer.agent)) and belongs_to(answer, request)):
            return False
        del self.pending[answer.agent]
        self.awaited.discard(answer.agent)
        self._messages.append(answer)
        self._answered[answer.agent], self.last_answer = answer, time.monotonic()
        return True

    def take_rows(self, bids: Bids) -> bool:
        """Take all of the rows, or none if any of them needs a closer look."""
        sheet, answered = self._sheet, dict.fromkeys(bids.agents, bids)
        if not (
            sheet
            and (bids.run, bids.day, bids.round) == (sheet.run, sheet.day, sheet.round)
            and len(answered) == len(bids.agents)
            and answered.keys() <= self.pending.keys()
            and max(map(self.pending.__getitem__, answered)) < len(sheet.agents)
            and codec.row_length(bids.power, len(answered)) == sheet.slots
        ):
            return False
        self._rows.append(codec.rows_in(bids.power, len(answered)))
        self._places += self._cross_off(answered)
        return True

    def take_alike(self, alike: Alike[Any]) -> bool:
        """The same for answers to the requests that were alike."""
        asked, answered = Bundle.of(self.requests).alike, dict.fromkeys(alike.agents, alike.model)
        if not (
            asked
            and belongs_to(alike.model, asked[0].model)
            and len(answered) == len(alike.agents)
            and answered.keys() <= self.pending.keys()
        ):
            return False
        self._alike.append(alike)
        self._cross_off(answered)
        return True

    def _cross_off(self, answered: Mapping[str, FromAgent | Bids]) -> list[int]:
        self.awaited.difference_update(answered)
        self._answered |= answered
        self.last_answer = time.monotonic()
        return [*map(self.pending.pop, answered)]

    def is_repeat(self, answer: FromAgent) -> bool:
        if (taken := self._answered.get(answer.agent)) is None:
            return False
        return (taken.run, taken.day, taken.round) == (answer.run, answer.day, answer.round)

    def close(self) -> Sequence[FromAgent]:
        """Take no more answers, and return those that came."""
        self.pending, self.awaited = {}, set()
        if self._alike:
            return Bundle(self._alike, self._messages)
        if not (self._sheet and self._places):
            return self._messages
        places, power = np.array(self._places), np.concatenate(self._rows)
        return BidSheet(self._sheet, places, power, self._messages)


class OperatorClient:
    def __init__(
        self, link: Link, deadline: float, terms: Callable[[str], dict[str, str]] | None = None
    ) -> None:
        """`terms` gives what an agent must agree with. It is told at each new connection."""
        self._link, self.deadline, self._terms = link, deadline, terms
        self.booked: dict[str, int] = {}
        """By agent, the latest day for which it has given a receipt."""
        self._arrived: dict[str, float] = {}
        self._without_recap: set[str] = set()
        self.link_of: dict[str, int] = {}
        """The agents that are connected."""
        self.silent: set[str] = set()
        """The agents that missed a deadline, and are not waited for."""
        self.owed: dict[str, dict[int, Bill]] = {}
        """By agent and day, the bills with no receipt. They are sent at each new connection."""
        self._hosted: dict[int, Presence] = {}
        self._lapses: Counter[str] = Counter()
        self._exchange = Awaited()
        self._progress: Progress | None = None
        self._pings, self._echoed = itertools.count(1), 0
        self._connections, self._carries_sums = 0, False
        self._receipted: list[Bill] = []

    def await_anyone(self) -> None:
        """Wait for a first agent, so that an unreachable market does not appear to have cleared."""
        since = time.monotonic()
        while not self.link_of:
            self.listen()
            if not self._link.up:
                since = time.monotonic()
            elif time.monotonic() - since > self._link.wait:
                raise UnreachableError(f"no agent reached the broker in {self._link.wait:g} s")

    def gather(self, names: Collection[str], patience: float) -> set[str]:
        """Wait for the agents until none has arrived for `patience` seconds. Returns the absent."""
        absent, since = set(names), time.monotonic()
        while True:
            still = {name for name in absent if name not in self.link_of or name in self.silent}
            if len(still) < len(absent) or not self._link.up:
                absent, since = still, time.monotonic()
            if self._link.up and (not absent or time.monotonic() - since > patience):
                return absent
            self.listen()

    def ask(self, requests: Sequence[FromOperator]) -> Sequence[FromAgent]:
        """Send a request to each agent, and return the answers that came in time."""
        self._exchange = exchange = Awaited(requests, self.silent)
        self._post(exchange)
        if not exchange.awaited:
            self.listen(0)
        while exchange.awaited:
            # The deadline counts only while the broker is reachable, since otherwise the agents are
            # not at fault.
            if self._overdue() and self._confirm() and self._overdue():
                break
            if exchange.awaited:
                # Waking up in vain would cost more than the round's own work.
                self.listen(min(max(self.expires(exchange) - time.monotonic(), _TICK), _LONG_TICK))
        self.silent |= exchange.awaited
        self._lapses.update(exchange.awaited)
        return exchange.close()

    def expires(self, exchange: Awaited) -> float:
        return exchange.started + self.deadline

    def new_day(self) -> None:
        self._lapses.clear()

    def expect_everyone(self) -> None:
        """Wait again for the agents that are connected, whatever they have missed."""
        self.silent -= self.link_of.keys()

    def owe(self, bills: Iterable[Bill]) -> None:
        for bill in bills:
            self.owed.setdefault(bill.agent, {})[bill.day] = bill

    def forget_bills(self, before: int) -> None:
        """Drop old unreceipted bills, or those of a member that has left would be kept for ever."""
        kept = {
            n: {d: b for d, b in bills.items() if d >= before} for n, bills in self.owed.items()
        }
        self.owed = {name: bills for name, bills in kept.items() if bills}

    def take_receipted(self) -> list[Bill]:
        receipted, self._receipted = self._receipted, []
        return receipted

    def publish(self, progress: Progress) -> None:
        self._progress = progress
        self._link.send(progress)

    def dismiss(self, closes: Sequence[FromOperator]) -> None:
        """Send the last messages, and wait until they have reached the broker."""
        self._exchange = Awaited(closes)
        self._post(self._exchange)
        while not self._confirm():
            self.listen()
        # Once more, for the agents that the broker named while the first ping was under way.
        self._confirm()

    def refuse(self, agent: str, code: Code, reason: str) -> None:
        self._link.send(Error(code=code, reason=reason, agent=agent))

    def listen(self, timeout: float = _TICK) -> None:
        for frame in self._link.receive(timeout):
            if isinstance(frame, Batch | Bids):
                self._take(frame)
            elif isinstance(frame, Presence):
                self._place(frame)
            elif isinstance(frame, Welcome):
                self._carries_sums = frame.sums
                self._start_afresh()
            elif isinstance(frame, Ping):
                self._echoed = frame.number

    def _overdue(self) -> bool:
        return self._link.up and time.monotonic() > self.expires(self._exchange)

    def _confirm(self) -> bool:
        """Whether the broker echoes a ping before the connection is lost."""
        number, connection = next(self._pings), self._connections
        self._link.send(Ping(number=number))
        while self._link.up and self._connections == connection and self._echoed != number:
            self.listen()
        return self._echoed == number

    def _start_afresh(self) -> None:
        """After a new connection the broker names everyone again, and the deadline restarts."""
        self._connections += 1
        self.link_of.clear()
        self._hosted.clear()
        self._exchange.started = time.monotonic()
        if self._progress:
            self._link.send(self._progress)

    def _place(self, presence: Presence) -> None:
        """Record which agents a link hosts, and send again what they may have lost."""
        for name in self._hosted.pop(presence.link, presence).agents:
            if self.link_of.get(name) == presence.link:
                del self.link_of[name]
        if not (names := presence.agents):
            return
        self._hosted[presence.link] = presence
        self.link_of |= dict.fromkeys(names, presence.link)
        self._arrived |= dict.fromkeys(names, time.monotonic())
        self._without_recap.update(names if self._terms else ())
        for name in self.silent.intersection(names):
            self._forgive(name)
        again = [request for name in names if (request := self._exchange.request_to(name))]
        bills = [bill for name in names for bill in self.owed.get(name, {}).values()]
        overdue = [bill for bill in bills if bill is not self._exchange.request_to(bill.agent)]
        self._send(sorted(overdue, key=lambda bill: bill.day))
        self._send(again)

    def _forgive(self, name: str) -> None:
        """Wait again for a silent agent that has responded, or it might never catch up."""
        if name in self.silent and self._lapses[name] < LAPSES_PER_DAY:
            self.silent.remove(name)
            if name in self._exchange.pending:
                self._exchange.awaited.add(name)

    def _post(self, exchange: Awaited) -> None:
        by_link: dict[int | None, list[int]] = defaultdict(list)
        for place, link in enumerate(map(self.link_of.get, exchange.names)):
            by_link[link].append(place)
        requests = exchange.requests
        for link, places in by_link.items():
            if link is None:
                continue
            host = self._hosted[link]
            # A recap needs a message to go with.
            if not self._without_recap or self._without_recap.isdisjoint(host.agents):
                if isinstance(requests, QuoteSheet) and host.sheets:
                    places = self._post_plain(requests, np.array(places))
                elif isinstance(requests, Bundle) and host.bundles:
                    count = bisect_left(places, len(requests) - len(requests.others))
                    self._link.post(requests.part(np.array(places[:count], np.intp)))
                    places = places[count:]
            self._send([exchange.request_at(place) for place in places])

    def _post_plain(self, sheet: QuoteSheet, places: Indices) -> list[int]:
        """Send the quotes that a sheet can carry, and return the places of the others."""
        if (plain := fit_frames(sheet)[places]).any():
            self._link.send_packed(packed_quotes(sheet, places[plain]))
        others: list[int] = places[~plain].tolist()
        return others

    def _send(self, requests: Sequence[FromOperator]) -> None:
        self._link.post([*map(self._with_recap, requests)] if self._without_recap else requests)

    def _with_recap(self, request: FromOperator) -> FromOperator:
        name = request.agent
        if name not in self._without_recap or isinstance(request, Close) or not self._terms:
            return request
        self._without_recap.remove(name)
        return replace(request, recap=Recap(self._terms(name), self.booked.get(name, -1)))

    def _take(self, frame: Batch | Bids) -> None:
        exchange = self._exchange
        try:
            if isinstance(frame, Bids) and exchange.take_rows(frame):
                self.silent.difference_update(frame.agents)
                return
            answers: Sequence[FromAgent]
            answers = bids_in(frame) if isinstance(frame, Bids) else codec.answers_in(frame)
            if isinstance(frame, Many):
                alike = alike_in(frame, answers)
                placed = self._placed(replace(alike.model, agent=alike.agents[0]))
                # A receipt for a bill that is owed is crossed off by itself.
                if not self.owed and exchange.take_alike(
                    Alike(placed, alike.agents, alike.matrices)
                ):
                    self.silent.difference_update(frame.agents)
                    return
                answers = Bundle([alike])
        except Refused as refusal:
            log.warning("ignored a batch of answers: %s", refusal.error.reason)
            return
        for answer in map(self._placed, answers):
            name = answer.agent
            if type(answer) is Fault and not answer.run:
                self._allow_for_start(name)
                continue
            was_owed = type(answer) is Receipt and self._clear_debt(answer)
            if exchange.take(answer):
                self.silent.discard(name)
            else:
                self._forgive(name)
                if not was_owed:
                    self._turn_down(answer)

    def _placed(self, answer: FromAgent) -> FromAgent:
        """With its link in the name of its group, so that no agent can join another host's."""
        if type(answer) is not Join or not answer.group:
            return answer
        group = f"{self.link_of.get(answer.agent)} {answer.group}"
        return replace(answer, group=group if self._carries_sums else "")

    def _allow_for_start(self, name: str) -> None:
        """A fault that names no run says that the agent is there, but not yet ready."""
        if time.monotonic() - self._arrived.get(name, -LONGEST_START) < LONGEST_START:
            self._exchange.started = time.monotonic()

    def _clear_debt(self, receipt: Receipt) -> bool:
        bills = self.owed.get(receipt.agent, {})
        if receipt.day not in bills or not belongs_to(receipt, bills[receipt.day]):
            return False
        self._receipted.append(bills.pop(receipt.day))
        self.booked[receipt.agent] = max(receipt.day, self.booked.get(receipt.agent, -1))
        if not bills:
            del self.owed[receipt.agent]
        return True

    def _turn_down(self, answer: FromAgent) -> None:
        which = f"round {answer.round}"
        if self._exchange.is_repeat(answer):
            self.refuse(answer.agent, "duplicate", f"{which} has been answered already")
        else:
            self.refuse(answer.agent, "stale", f"no request of {which} is open for this answer")
