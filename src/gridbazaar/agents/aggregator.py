"""An aggregator: the operator of the agents under it, and one agent to the market above.

Its script asks its members as any operator's does. Between their exchanges it yields a `Reply`, for
which the carrier hands it the parent's next request.
"""

import logging
from collections.abc import Callable, Iterable, Sequence
from pathlib import Path
from typing import Any, NamedTuple

from msgspec.structs import replace

from gridbazaar.agents.operator import Operator
from gridbazaar.common.arrays import Array
from gridbazaar.common.errors import GridbazaarError
from gridbazaar.common.members import Member
from gridbazaar.market.aggregation.dues import dues_of
from gridbazaar.market.aggregation.islanding import LastPosition
from gridbazaar.market.aggregation.relaying import Relaying
from gridbazaar.market.aggregation.tree import limits_of_area
from gridbazaar.market.bid_table import BidTable
from gridbazaar.market.groups import Playing
from gridbazaar.market.outcome import DayOutcome, NotCleared, SettledPeriod, add_period
from gridbazaar.market.setting import AgentSpec, Setting
from gridbazaar.protocols.messages import (
    ENERGY,
    Bid,
    Bill,
    Close,
    Dues,
    Fault,
    FromAgent,
    FromOperator,
    Join,
    Open,
    Quote,
    Receipt,
    addressed,
)

log = logging.getLogger(__name__)


class Reply(list[FromOperator]):
    """Asks the members nothing. It is answered with the parent's next request, or else none."""

    def __init__(self, answer: FromAgent | None) -> None:
        self.answer = answer


class Position(NamedTuple):
    """An aggregator's latest bid, and its members' price."""

    period: int
    power: Array
    price: Array


class Aggregator(Operator):
    def __init__(
        self,
        spec: AgentSpec,
        setting: Setting,
        members: Iterable[Member],
        run: str = "local",
        folder: Path | None = None,
        settled: Iterable[SettledPeriod] = (),
        only: int | None = None,
    ) -> None:
        self.spec, self.area = spec, spec.name
        self.latest: Position | None = None
        self._is_alone = False
        own = AgentSpec(name=spec.name, kind="operator")
        super().__init__(own, setting, members, run, folder, settled, only)

    @property
    def has_periods_left(self) -> bool:
        return self.period < self._end and not (self.days and self.days[-1].status != "converged")

    @property
    def outcomes(self) -> list[DayOutcome]:
        """Its days. One that the parent has failed to clear has only its members' faults."""
        day, faults = self._day_of(self.period), self.missing | self._validator.faults
        if not (faults and self.has_periods_left) or (self.days and self.days[-1].day == day):
            return self.days
        return [*self.days, DayOutcome(day, 0, "not_converged", "", faults=faults)]

    def answer(
        self, request: FromOperator, ask: Callable[[Sequence[FromOperator]], Sequence[FromAgent]]
    ) -> FromAgent:
        """For a carrier that has the members at hand."""
        self.run = request.run
        self.advance([request])
        while not isinstance(self.outgoing, Reply):
            self.advance(ask(self.outgoing))
        assert self.outgoing.answer
        return self.outgoing.answer

    def _run(self) -> Playing[None]:
        request = yield from self._reply(None)
        while True:
            if request and request.day < self.period and not _is_last(request):
                request = yield from self._reply(_too_late(request))
            elif not self.has_periods_left:
                break
            elif isinstance(request, Close) and request.final and request.status != "converged":
                first = self.setting.horizon(self.period).first
                failed = DayOutcome(
                    self._day_of(self.period), first, request.status, request.reason
                )
                add_period(self.days, failed)
            elif request and request.day == self.period and not isinstance(request, Close):
                request = yield from self._relay(request)
            else:
                yield from self._clear_alone()
                request = request or (yield from self._reply(None))
        yield from self._dismiss(self.days[-1].status, self.days[-1].reason)

    def _reply(self, answer: FromAgent | None) -> Playing[FromOperator | None]:
        requests: Sequence[Any] = yield Reply(answer)
        return requests[0] if requests else None

    def _relay(self, request: FromOperator) -> Playing[FromOperator | None]:
        """Take part in the parent's clearing. Returns the first request that is no part of it."""
        self._is_alone, self._dues = False, dict[int, Dues]()
        yield from self._open()
        relaying, is_first = self._relaying(None), True
        while True:
            answer: FromAgent | None = None
            if isinstance(request, Bill) and not request.is_draft:
                yield from self._book(request, relaying)
                del relaying  # Its members' rows are large, and the next request may never come.
                return (yield from self._reply(Receipt(**addressed(request))))
            if isinstance(request, Bill):
                answer = Receipt(
                    **addressed(request), dues=(yield from self._draft(request, relaying))
                )
            elif isinstance(request, Quote) and not is_first:
                try:
                    answer = yield from self._played(relaying.bid(request), relaying.book)
                    relaying = relaying if answer else self._relaying(relaying.book)
                except (GridbazaarError, NotCleared) as error:
                    answer = Fault(**addressed(request), reason=str(error))
            if isinstance(answer, Bid):
                self.latest = Position(self.period, answer.power, relaying.price)
            # If its members or its own state have changed, a new Join has the prices formed again.
            following = yield from self._reply(answer or relaying.join(request))
            # The bids of a clearing that has failed are no position.
            self.latest = None if isinstance(following, Close) else self.latest
            if not following or following.day != self.period or isinstance(following, Open | Close):
                return following
            request, is_first = following, False

    def _relaying(self, held: BidTable | None) -> Relaying:
        return Relaying(
            self._inputs(self._new_book(held)),
            self.rounds,
            limits_of_area(self.spec, self._horizon),
        )

    def _draft(self, bill: Bill, relaying: Relaying) -> Playing[Dues | None]:
        assert bill.area
        if not (cleared := relaying.cleared(bill)):
            return None
        book, uplift = relaying.book, bill.area.uplift
        self._dues = yield from self._ask_dues(book, cleared, uplift)
        charges = [charge.name for charge in self.setting.market.charges]
        return dues_of(self._ledger, book, self._horizon, cleared, self._dues, uplift, charges)

    def _book(self, bill: Bill, relaying: Relaying) -> Playing[None]:
        if cleared := relaying.cleared(bill):
            uplift = bill.area.uplift if bill.area else 0.0
            yield from self._settle(relaying.book, cleared, self._dues, uplift)
        else:
            self.latest = Position(self.period, bill.power, bill.price)
            yield from self._clear_alone()

    def _clear_alone(self) -> Playing[None]:
        self._is_alone = True
        yield from self._trade()

    def _own_join(self) -> Join:
        """Alone, its own row stands in for the parent, and makes up for deliveries by rounds."""
        join = super()._own_join()
        return replace(join, ranges={ENERGY: None}, responds=False) if self._is_alone else join

    def _own_bids(self, book: BidTable) -> Callable[[Quote], Bid]:
        if not self._is_alone:
            return super()._own_bids(book)
        position = self._horizon.zeros(), self._horizon.zeros()
        if self.latest and self.latest.period == self.period:
            position = self.latest[1:]
        elif last := self._opening(book):
            position = -last.amounts[book.operator], last.price[0]
        when = self.setting.time.describe(self._horizon.first)
        note = f"aggregator '{self.area}' cleared by itself from {when}, against its last position"
        log.warning("%s", note)
        book.notes.append(note)
        return LastPosition(*position, limits_of_area(self.spec, self._horizon), book.demand or 1.0)


def _is_last(request: FromOperator) -> bool:
    return isinstance(request, Close) and request.final


def _too_late(request: FromOperator) -> FromAgent | None:
    """A bill is owed whatever the area did. It has billed its own members already."""
    if isinstance(request, Close):
        return None
    if isinstance(request, Bill):
        return Receipt(**addressed(request))
    return Fault(**addressed(request), reason="it has cleared that period by itself")
