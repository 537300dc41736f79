"""The operator: it opens each period, runs the rounds and sends the bills.

It has no sockets and no clock, and the same answers always lead to the same messages. Each mode
gives `exchanges` a function that delivers requests and returns the answers that came in time.
"""

import logging
from collections import Counter
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any, TypeVar

import numpy as np

from gridbazaar.agents.own_bids import OwnBids
from gridbazaar.agents.participant import Participant
from gridbazaar.agents.validation import AnswerValidator
from gridbazaar.common.arrays import Array
from gridbazaar.common.errors import GridbazaarError, InputError
from gridbazaar.common.members import Member
from gridbazaar.common.plugins import defined_at, describe_failure, is_built_in
from gridbazaar.market.bid_table import BidTable
from gridbazaar.market.bundles import Alike, Bundle
from gridbazaar.market.clearing import Clearing, keep_positions
from gridbazaar.market.groups import Ending, Playing
from gridbazaar.market.mechanisms.base import Steps, ledger_for
from gridbazaar.market.network import with_overload_named
from gridbazaar.market.outcome import (
    DayOutcome,
    NotCleared,
    Round,
    SettledPeriod,
    add_period,
    settled_day,
)
from gridbazaar.market.outlook import with_outlook
from gridbazaar.market.rounds import ClearingInputs
from gridbazaar.market.setting import AgentSpec, Setting
from gridbazaar.market.settlement import (
    Cleared,
    Trades,
    area_bill,
    made_whole,
    make_bills,
    settle,
    uplift_rate,
)
from gridbazaar.market.sheets import BidSheet, QuoteSheet, besides_rows
from gridbazaar.protocols.messages import (
    ENERGY,
    Bid,
    Bill,
    Close,
    Dues,
    FromAgent,
    FromOperator,
    Join,
    Open,
    Quote,
    Range,
    Receipt,
    Status,
    addressed,
)
from gridbazaar.scenario.part_readers import load_mechanism

log = logging.getLogger(__name__)

_REJOINS = 5
"""How often in a period an aggregator may have the prices formed again."""


@dataclass(frozen=True)
class Exchange:
    """One set of requests and their answers, with what followed from them."""

    requests: Sequence[FromOperator]
    answers: Sequence[FromAgent]
    rounds: Sequence[Round]
    ended: bool
    """Whether it settled a period, or failed to."""


class Operator:
    area: str | None = None
    """For an aggregator, its name."""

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
        """It begins after the periods that are `settled`. A live market plays `only` one."""
        if only is None:
            setting.time.require_last_day()
        self.setting, self.run = setting, run
        self._mechanism = load_mechanism(setting, folder)
        self.own = Participant(spec, setting, self._mechanism, folder)
        self.set_members(members)
        self._others = self._members
        self._validator = AnswerValidator()
        self._ledger = ledger_for(setting, self._mechanism)
        self.settled: SettledPeriod | None = None
        """The latest period that has cleared."""
        self.period = 0
        """The number of the period that is being cleared, or that comes next."""
        self.rounds: list[Round] = []
        self.days: list[DayOutcome] = []
        """The last may hold only the periods of its day that are closed so far."""
        self.price: Array | None = None
        """The latest price of energy at the operator's connection."""
        self.done = False
        """Once true, `outgoing` holds the Close messages, and there is nothing to advance."""
        for period in settled:
            self.rounds += period.rounds
            if len(period.plans) == len(spec.devices):
                self.own.history[period.number] = period.plans
            self._ledger.restore(period.outcome.agents, period.outcome.accounts)
            self._ledger.positions = period.positions
            self._close(period)
        self.period = self.period if only is None else only
        self._end = len(setting.time.periods) if only is None else only + 1
        self._start()

    @property
    def missing(self) -> dict[str, str]:
        """The agents that the caller need not wait for, each with the cause."""
        return self._validator.missing

    @property
    def quoting(self) -> bool:
        """Whether the current exchange is a round, and not an opening or a settlement."""
        if isinstance(self.outgoing, QuoteSheet):
            return bool(self.outgoing)
        return any(isinstance(message, Quote) for message in Bundle.of(self.outgoing).others)

    @property
    def day(self) -> int:
        """How many days have ended."""
        return len(self.days) if self.done else self._day_of(self.period)

    @property
    def between_days(self) -> bool:
        """Whether every round so far belongs to a day that is settled."""
        return not self.rounds or self.rounds[-1].day < self._day_of(self.period)

    def set_members(self, members: Iterable[Member]) -> None:
        """Set the members from the next day that opens. Call `reopen` to apply them today."""
        self._members = {member.name: member for member in members if member.name != self.own.name}

    def reopen(self) -> None:
        """Open the day again, after a change. `outgoing` then holds new invitations.

        The last day's bills must have been handed over, and no round of this day played.
        """
        if not self.between_days:
            raise GridbazaarError("a day cannot be opened again once its rounds have begun")
        if self.days and self.days[-1].status != "converged":
            self.days.pop()
        self._start()

    def exchanges(
        self, ask: Callable[[Sequence[FromOperator]], Sequence[FromAgent]]
    ) -> Iterator[Exchange]:
        """Run the market, pausing after each exchange. Every mode drives the operator this way."""
        while not self.done:
            requests, played, period = self.outgoing, len(self.rounds), self.period
            self.advance(answers := ask(requests))
            ended = self.period > period or (self.done and self.days[-1].status != "converged")
            yield Exchange(requests, answers, self.rounds[played:], ended)

    def advance(self, answers: Sequence[Any]) -> None:
        """Close the current exchange with the answers that came, in any order."""
        self.outgoing: Sequence[FromOperator] = self._script.send(answers)

    def __getstate__(self) -> dict[str, Any]:
        """A generator cannot be copied, so a copy opens the day again."""
        if not (self.between_days or self.done):
            raise GridbazaarError("a market can be copied or pickled only between days")
        return {name: value for name, value in vars(self).items() if name != "_script"}

    def __setstate__(self, state: dict[str, Any]) -> None:
        vars(self).update(state)
        if not self.done:
            self._start()

    def _start(self) -> None:
        self.done = False
        self._script = self._run()
        self.outgoing = next(self._script)

    def _day_of(self, period: int) -> int:
        time = self.setting.time
        return time.period(period).day if time.live or period < self._end else time.day_count

    def _run(self) -> Playing[None]:
        while self.period < self._end:
            yield from self._trade()
            if self.days[-1].status != "converged":
                break
        yield from self._dismiss(self.days[-1].status, self.days[-1].reason)

    def _dismiss(self, status: Status, reason: str) -> Playing[None]:
        self.done, day, last = True, min(self.period, self._end - 1), len(self.rounds)
        yield [
            Close(run=self.run, day=day, round=last, agent=name, status=status, reason=reason)
            for name in self._others
        ]

    def _open(self) -> Playing[None]:
        self._horizon, self._others = self.setting.horizon(self.period), self._members
        for name in self.missing.keys() - self._others.keys():
            del self.missing[name]
        self._validator.new_day()
        self._validator.with_tariffs = self._may_have_tariffs()
        self.own.begin(self.period, self._horizon)
        self._first_round, self._drafts, self._keeps_rows = len(self.rounds), 0, False
        self._losses: Counter[str] = Counter()
        own = self._own_join()
        invitations = Bundle[Open]([Alike(self._invitation(""), list(self._others))])
        answers = Bundle.of((yield from self._exchange(invitations)))
        self._joins = Bundle(answers.alike, [own, *_only(Join, answers.others)])

    def _may_have_tariffs(self) -> set[str] | None:
        """A member's own tariff depends on all other meters, which aggregators do not show."""
        members = self._others.values()
        if self.area is None and all(member.kind != "aggregator" for member in members):
            return None
        return {member.name for member in members if member.kind == "utility"}

    def _own_join(self) -> Join:
        return self.own.join(self._invitation(self.own.name))

    def _own_bids(self, book: BidTable) -> Callable[[Quote], Bid]:
        return OwnBids(self.own, book)

    def _new_book(self, held: BidTable | None) -> BidTable:
        horizon, members = self._horizon, {self.own.name: self.own.spec, **self._others}
        exact = horizon.settled if horizon.begun else horizon.traded
        return BidTable(members, self._joins, horizon.slots, held=held, exact=exact)

    def _trade(self) -> Playing[None]:
        yield from self._open()
        cleared, book, failure, horizon = None, None, None, self._horizon
        while cleared is None:
            book = self._new_book(book)
            try:
                cleared = yield from self._clear(book, failure)
            except NotCleared as cause:
                named = with_overload_named(cause, book, self.own.as_bid, self.setting, horizon)
                if failure or not self._can_keep_positions(book):
                    day = self._day_of(self.period)
                    outcome = (failure or named).outcome(day, horizon, dict(self.missing))
                    add_period(self.days, self._noted(outcome, book))
                    return
                failure = named
        assert book
        if failure:
            when = self.setting.time.describe(horizon.first)
            note = f"the clearing for {when} failed, so the positions stood: {failure.reason}"
            book.notes.append(note)
            log.log(logging.WARNING if self.setting.time.live else logging.INFO, "%s", note)
        dues = (yield from self._ask_dues(book, cleared, 0.0)) if book.awards else {}
        rate = uplift_rate(*made_whole(book, horizon, cleared.traded, dues)) if book.awards else 0.0
        if self.setting.market.charges:
            dues = yield from self._ask_dues(book, cleared, rate)
        yield from self._settle(book, cleared, dues, rate)

    def _ask_dues(self, book: BidTable, cleared: Cleared, rate: float) -> Playing[dict[int, Dues]]:
        """Send each aggregator a draft of its bill. `rate` is that of the uplift."""
        if not book.branches:
            return {}
        self._drafts += 1
        drafts = [
            Bill(
                run=self.run,
                day=self.period,
                round=-self._drafts,
                agent=book.names[row],
                power=cleared.delivered.amounts[row],
                price=cleared.traded.price[0],
                paid=0.0,
                items={},
                area=area_bill(cleared, rate, draft=True),
            )
            for row in book.branches.by_row
        ]
        receipts = _only(Receipt, (yield from self._exchange(drafts)))
        return {book.index[one.agent]: one.dues for one in receipts if one.dues}

    def _settle(
        self, book: BidTable, cleared: Cleared, dues: Mapping[int, Dues], rate: float
    ) -> Playing[None]:
        period, horizon = self.period, self.setting.horizon(self.period)
        given = rate if self.area else None
        cleared, accounts = settle(self._ledger, book, horizon, cleared, dues, given)
        day, last = self._day_of(period), len(self.rounds)
        outcome = settled_day(day, self._horizon, book, cleared, accounts, dict(self.missing))
        own_bill, bills = make_bills(self.run, period, last, book, cleared, accounts, rate)
        self.own.settle(own_bill)
        open_tariffs = accounts.tariffs if horizon.still_open else {}
        self._close(
            SettledPeriod(
                self._noted(outcome, book),
                self.rounds[self._first_round :],
                dict(zip(book.markets, cleared.traded.price, strict=True)),
                list(self.own.history[period]),
                cleared.traded.amounts,
                self._ledger.positions,
                period,
                {j.agent: j.tariff for j in book.joins if j.tariff and j.agent in open_tariffs},
            )
        )
        yield from self._exchange(bills)
        assert self.settled
        for kept in {id(one): one for one in (self.days[-1], self.settled.outcome)}.values():
            kept.faults.update(self._validator.faults)
            kept.notes.extend(self._validator.warnings)

    def _can_keep_positions(self, book: BidTable) -> bool:
        """When live, an agent that is cut off goes on running, so nobody must make up for it."""
        if not (self._horizon.begun and (held := self._ledger.positions) and self._opening(book)):
            return False
        absent = {name for name, _ in held.rows} - (book.index.keys() - self.missing.keys())
        return not (self.setting.time.live and absent)

    def _noted(self, outcome: DayOutcome, book: BidTable) -> DayOutcome:
        """With what went wrong for the agents."""
        outcome.faults.update(outcome.missing | self._validator.faults)
        outcome.fell_back.extend(sorted(self._validator.fell_back))
        if self.setting.time.live:
            outcome.details["estimated"] = [join.agent for join in book.joins if join.estimated]
        return outcome

    def _close(self, period: SettledPeriod) -> None:
        self.settled, self.period = period, period.number + 1
        add_period(self.days, period.outcome)

    def _inputs(self, book: BidTable) -> ClearingInputs:
        return ClearingInputs(
            self.run,
            self.period,
            self.setting,
            self._horizon,
            book,
            self._ledger,
            self._own_bids(book),
            self._opening(book),
            self._keeps_rows,
            self.area is not None,
        )

    def _clear(self, book: BidTable, failure: NotCleared | None) -> Playing[Cleared | None]:
        """Run the rounds. After a `failure`, nothing more is traded."""
        self._horizon = with_outlook(self._horizon, book.joins, self.days)
        if failure:
            return (yield from self._played(keep_positions(self._inputs(book), self.rounds), book))
        clearing = Clearing(self._inputs(book), self.rounds)
        return (yield from self._played(self._steps(clearing), book, clearing))

    def _played(
        self, steps: Playing[Ending], book: BidTable, clearing: Clearing | None = None
    ) -> Playing[Ending | None]:
        """None if the rounds must start again with a new book, as the members have changed."""
        absent = [name for name in self._others if name not in book.index]
        absent += [
            name for row in book.cut_off if self._losses[name := book.names[row]] <= _REJOINS
        ]
        try:
            quotes = next(steps)
            while True:
                self.price = clearing.price if clearing else self.price
                answers = yield from self._exchange(
                    _together(quotes, [*map(self._invitation, absent)])
                )
                changes = self._changes(book, _only(Join, answers))
                if lost := self._validator.lost_groups:
                    log.warning(
                        "the host of agent '%s' gave no sums; prices are formed again", lost[0]
                    )
                if changes or lost:
                    self._joins = Bundle(self._joins.alike, [*self._joins.others, *changes])
                    self._keeps_rows |= bool(lost)
                    day = self._day_of(self.period)
                    self.rounds.append(Round(day, len(self.rounds) + 1, "restart", 1.0, 1.0))
                    return None
                quotes = steps.send(answers)
        except StopIteration as end:
            ending: Ending = end.value
            return ending

    def _changes(self, book: BidTable, joins: list[Join]) -> list[Join]:
        """The latecomers, and each aggregator that has joined anew or is held to its last bid."""
        changes = {join.agent: join for join in joins}
        for row in book.branches.by_row if joins or self.missing else ():
            if (name := book.names[row]) in changes or name in self.missing:
                self._losses[name] += 1
                if name in self.missing or self._losses[name] > _REJOINS:
                    held = Range(book.bids[row].copy(), book.bids[row].copy())
                    address = addressed(self._invitation(name))
                    changes[name] = Join(**address, ranges={ENERGY: held}, responds=True)
                    self.missing.setdefault(name, "it kept joining anew")
        return list(changes.values())

    def _steps(self, clearing: Clearing) -> Steps:
        """The mechanism's steps. A failure in a plug-in is reported with its file and line."""
        mechanism = self._mechanism
        try:
            cleared = yield from mechanism.clear(clearing)
        except Exception as error:
            if isinstance(error, NotCleared) or is_built_in(type(mechanism)):
                raise
            raise InputError(f"market.mechanism: {describe_failure(error)}") from error
        if not isinstance(cleared, Cleared):
            raise InputError(f"{defined_at(mechanism.clear)} should return what deliver() gives")
        return cleared

    def _exchange(self, requests: Sequence[FromOperator]) -> Playing[Sequence[FromAgent]]:
        answers = yield requests
        if isinstance(answers, BidSheet) and answers.quotes is requests:
            return self._validator.take_sheet(answers, self._horizon.slots)
        if isinstance(answers, Bundle) and isinstance(requests, Bundle):
            return self._validator.take_bundle(requests, answers, self._horizon.slots)
        return self._validator.take(requests, answers, self._horizon.slots)

    def _invitation(self, name: str) -> Open:
        first, slots = self._horizon.first, self._horizon.slots
        return Open(
            run=self.run, day=self.period, round=0, agent=name, first_slot=first, slots=slots
        )

    def _opening(self, book: BidTable) -> Trades | None:
        """The opening guess: the last period's trades, with their last day repeated to the end."""
        if not (last := self.settled) or not last.price.keys() >= set(book.markets):
            return None
        horizon, spent = self._horizon, len(next(iter(last.outcome.price.values())))
        a_day = round(24 / horizon.hours) if self.setting.time.intraday else spent

        def moved_on(rows: Array) -> Array:
            known = np.hstack([rows[:, spent:], rows[:, -a_day:]])
            return known[:, np.minimum(np.arange(horizon.slots), known.shape[1] - 1)]

        price = moved_on(np.array([last.price[market] for market in book.markets]))
        if last.outcome.agents != tuple(book.index) or len(last.amounts) != len(book.bids):
            return Trades(np.zeros_like(book.bids), price)
        return Trades(moved_on(last.amounts), price)


def _together(requests: Sequence[FromOperator], further: list[Open]) -> Sequence[FromOperator]:
    if further and isinstance(requests, QuoteSheet):
        return replace(requests, others=[*requests.others, *further])
    return [*requests, *further] if further else requests


Kind = TypeVar("Kind")


def _only(kind: type[Kind], messages: Sequence[object]) -> list[Kind]:
    return [message for message in besides_rows(messages) if isinstance(message, kind)]
