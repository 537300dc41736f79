"""The operator: it opens each day, runs the rounds and sends the bills.

It has no sockets and no clock, and the same answers always lead to the same messages. Each mode
gives `exchanges` a function that delivers requests and returns the answers that came in time.
"""

from collections.abc import Callable, Generator, Iterable, Iterator, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any, TypeAlias, TypeVar, cast

import numpy as np

from gridbazaar.agents.own_bids import OwnBids
from gridbazaar.agents.participant import Participant
from gridbazaar.agents.validation import AnswerValidator
from gridbazaar.common.arrays import Array
from gridbazaar.common.errors import GridbazaarError, InputError
from gridbazaar.common.members import Member
from gridbazaar.common.plugins import defined_at, describe_failure, is_built_in
from gridbazaar.devices.base import Plan
from gridbazaar.market.bid_table import BidTable
from gridbazaar.market.clearing import Clearing
from gridbazaar.market.congestion import with_overload_named
from gridbazaar.market.mechanisms.base import Steps, settlement_for
from gridbazaar.market.outcome import DayOutcome, NotCleared, Round, settled_day
from gridbazaar.market.outlook import with_outlook
from gridbazaar.market.rounds import Day
from gridbazaar.market.setting import AgentSpec, Setting
from gridbazaar.market.settlement import Cleared, Trades, make_bills
from gridbazaar.market.sheets import BidSheet, QuoteSheet
from gridbazaar.protocols.messages import (
    Bid,
    Close,
    FromAgent,
    FromOperator,
    Join,
    Open,
    Quote,
)
from gridbazaar.scenario.market_reader import load_mechanism
from gridbazaar.time.horizon import Horizon

Ending = TypeVar("Ending")
Exchanges: TypeAlias = Generator[Sequence[FromOperator], Sequence[FromAgent], Ending]


@dataclass(frozen=True)
class SettledDay:
    """All that the operator keeps of a day. Journals store it, so a new field needs a default."""

    outcome: DayOutcome
    rounds: list[Round]
    price: dict[str, Array]
    """The price in each market, including the look-ahead."""
    plans: list[Plan]
    """The plans of the operator's own devices."""
    amounts: Array
    """What each row of the book traded, with the look-ahead."""


@dataclass(frozen=True)
class Exchange:
    """One set of requests and their answers, with what followed from them."""

    requests: Sequence[FromOperator]
    answers: Sequence[FromAgent]
    rounds: Sequence[Round]
    ended: DayOutcome | None


class Operator:
    def __init__(
        self,
        spec: AgentSpec,
        setting: Setting,
        members: Iterable[Member],
        run: str = "local",
        folder: Path | None = None,
        settled: Iterable[SettledDay] = (),
        days: range | None = None,
    ) -> None:
        """It begins with the day after those that are `settled`. A live market names its `days`."""
        if days is None:
            setting.time.require_last_day()
        self._only = days
        self.setting, self.run = setting, run
        self._mechanism = load_mechanism(setting, folder)
        self.own = Participant(spec, setting, self._mechanism, folder)
        self.set_members(members)
        self._others = self._members
        self._validator = AnswerValidator()
        self._settlement = settlement_for(setting, self._mechanism)
        self._last_price: dict[str, Array] = {}
        self._last_amounts: Array = np.empty((0, 0))
        self.rounds: list[Round] = []
        self.days: list[DayOutcome] = []
        self.price: Array | None = None
        """The latest price of energy at the operator's connection."""
        self.done = False
        """Once true, `outgoing` holds the Close messages, and there is nothing to advance."""
        for day in settled:
            self._restore(day)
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
        return any(isinstance(message, Quote) for message in self.outgoing)

    @property
    def between_days(self) -> bool:
        """Whether every round so far belongs to a day that is settled."""
        settled = sum(day.status == "converged" for day in self.days)
        return not self.rounds or self.rounds[-1].day < settled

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
            requests, played, ended = self.outgoing, len(self.rounds), len(self.days)
            self.advance(answers := ask(requests))
            outcome = self.days[-1] if len(self.days) > ended else None
            yield Exchange(requests, answers, self.rounds[played:], outcome)

    def advance(self, answers: Sequence[FromAgent]) -> None:
        """Close the current exchange with the answers that came, in any order."""
        self.outgoing: Sequence[FromOperator] = self._script.send(answers)

    def last_settled(self) -> SettledDay:
        """The day whose bills are in `outgoing`."""
        outcome = self.days[-1]
        rounds = [played for played in self.rounds if played.day == outcome.day]
        plans = self.own.history[outcome.day]
        return SettledDay(outcome, rounds, self._last_price, plans, self._last_amounts)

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

    def _restore(self, day: SettledDay) -> None:
        self.days.append(day.outcome)
        self.rounds += day.rounds
        self._last_price, self.own.history[day.outcome.day] = day.price, day.plans
        self._last_amounts = day.amounts
        self._settlement.restore(day.outcome.agents, day.outcome.accounts)

    def _run(self) -> Exchanges[None]:
        for day in self._only or range(len(self.days), self.setting.time.clearings):
            yield from self._trade(day, self.setting.horizon(day))
            if self.days[-1].status != "converged":
                break
        last, self.done = self.days[-1], True
        yield [
            Close(
                run=self.run,
                day=last.day,
                round=len(self.rounds),
                agent=name,
                status=last.status,
                reason=last.reason,
            )
            for name in self._others
        ]

    def _trade(self, day: int, horizon: Horizon) -> Exchanges[None]:
        self._horizon, self._others = horizon, self._members
        for name in self.missing.keys() - self._others.keys():
            del self.missing[name]
        self._validator.new_day()
        self.own.begin(day, horizon)
        joins = [self.own.join(self._invitation(day, self.own.name))]
        invitations = [self._invitation(day, name) for name in self._others]
        joins += _only(Join, (yield from self._exchange(invitations, horizon)))
        try:
            cleared = None
            while cleared is None:
                book = BidTable(
                    {self.own.name: self.own.spec, **self._others}, joins, horizon.slots
                )
                cleared = yield from self._clear(day, horizon, book, joins)
        except NotCleared as failure:
            named = with_overload_named(failure, book, self.own.as_bid, self.setting, horizon)
            self._end_day(named.outcome(day, horizon, dict(self.missing)))
            return
        cleared = self._settlement.at_energy_prices(book, horizon, cleared)
        accounts = self._settlement.settle(book, horizon, cleared)
        self._end_day(settled_day(day, horizon, book, cleared, accounts, dict(self.missing)))
        self._last_price = dict(zip(book.markets, cleared.traded.price, strict=True))
        self._last_amounts = cleared.traded.amounts
        bills = make_bills(self.run, day, len(self.rounds), book, cleared, accounts)
        self.own.settle(bills.pop(book.operator))
        yield from self._exchange(bills, horizon)
        self.days[-1].faults.update(self._validator.faults)

    def _end_day(self, outcome: DayOutcome) -> None:
        outcome.faults.update(outcome.missing | self._validator.faults)
        outcome.fell_back.extend(sorted(self._validator.fell_back))
        self.days.append(outcome)

    def _clear(
        self, day: int, horizon: Horizon, book: BidTable, joins: list[Join]
    ) -> Exchanges[Cleared | None]:
        """Run the rounds. If an agent joins late, add it to `joins` and return None to restart."""
        opening, settlement = self._opening(book, horizon), self._settlement
        absent = [name for name in self._others if name not in book.index]
        ahead = with_outlook(horizon, book.joins, self.days)
        own_bid = OwnBids(self.own, book)
        facts = Day(self.run, day, self.setting, ahead, book, settlement, own_bid, opening)
        clearing = Clearing(facts, self.rounds)
        steps = self._steps(clearing)
        try:
            quotes = next(steps)
            while True:
                self.price = clearing.price
                invitations = [self._invitation(day, name) for name in absent]
                requests: Sequence[FromOperator] = [*quotes, *invitations] if absent else quotes
                answers = yield from self._exchange(requests, horizon)
                if absent and (latecomers := _only(Join, answers)):
                    joins += latecomers
                    self.rounds.append(Round(day, len(self.rounds) + 1, "restart", 1.0, 1.0))
                    return None
                quotes = steps.send(_bids_in(answers))
        except StopIteration as end:
            cleared: Cleared = end.value
            return cleared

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

    def _exchange(
        self, requests: Sequence[FromOperator], horizon: Horizon
    ) -> Exchanges[Sequence[FromAgent]]:
        answers = yield requests
        if isinstance(answers, BidSheet) and answers.quotes is requests:
            return self._validator.take_sheet(answers, horizon.slots)
        return self._validator.take(requests, answers, horizon.slots)

    def _invitation(self, day: int, name: str) -> Open:
        first, slots = self._horizon.first, self._horizon.slots
        return Open(run=self.run, day=day, round=0, agent=name, first_slot=first, slots=slots)

    def _opening(self, book: BidTable, horizon: Horizon) -> Trades | None:
        """The opening guess: yesterday's look-ahead, with its last day repeated to fill the end."""
        if not self._last_price.keys() >= set(book.markets):
            return None
        yesterday, amounts = self.days[-1], self._last_amounts
        spent = horizon.first - yesterday.first_slot

        def moved_on(rows: Array) -> Array:
            known = np.hstack([rows[:, spent:], rows[:, -spent:]])
            return known[:, np.minimum(np.arange(horizon.slots), known.shape[1] - 1)]

        price = moved_on(np.array([self._last_price[market] for market in book.markets]))
        if yesterday.agents != tuple(book.index) or len(amounts) != len(book.bids):
            return Trades(np.zeros_like(book.bids), price)
        return Trades(moved_on(amounts), price)


def _bids_in(usable: Sequence[FromAgent]) -> Sequence[Bid]:
    """A sheet stays whole: it answers only quotes, so whatever is usable in it is a bid."""
    return cast(Sequence[Bid], usable) if isinstance(usable, BidSheet) else _only(Bid, usable)


Kind = TypeVar("Kind")


def _only(kind: type[Kind], messages: Iterable[object]) -> list[Kind]:
    return [message for message in messages if isinstance(message, kind)]
