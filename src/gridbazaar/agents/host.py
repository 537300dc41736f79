"""The participants of one process. Every mode delivers their messages through a host."""

from collections import defaultdict
from collections.abc import Iterable, Iterator, Sequence
from contextlib import suppress
from itertools import chain, groupby
from pathlib import Path
from typing import Any

import numpy as np

from gridbazaar.agents.aggregator import Aggregator
from gridbazaar.agents.group import HostedGroup
from gridbazaar.agents.history import History
from gridbazaar.agents.optimisers import Optimisers
from gridbazaar.agents.participant import Participant
from gridbazaar.common.arrays import Array, Indices, Mask
from gridbazaar.common.errors import GridbazaarError
from gridbazaar.common.plugins import describe_failure
from gridbazaar.market import groups
from gridbazaar.market.bundles import Alike, Bundle
from gridbazaar.market.setting import AgentSpec, Setting, Stack, stacks_among, with_members
from gridbazaar.market.sheets import BidSheet, Quoted, QuoteList, QuoteSheet
from gridbazaar.protocols.messages import (
    Bid,
    Bill,
    Close,
    Fault,
    FromAgent,
    FromOperator,
    Open,
    Quote,
    Receipt,
    Signal,
    Sums,
    addressed,
)
from gridbazaar.scenario.part_readers import load_mechanism
from gridbazaar.solvers.compiled.response import table_of, warm_up
from gridbazaar.time.horizon import Horizon

# A host has one group, and the operator tells hosts apart by their links.
_GROUP = "optimisers"


class Host:
    def __init__(
        self,
        specs: Iterable[AgentSpec],
        setting: Setting,
        folder: Path | None = None,
        stacks: Sequence[Stack] | None = None,
    ) -> None:
        """`stacks` are those among the agents, if they are known already.

        An aggregator among them brings the agents under it, which get a host of their own.
        """
        self.mechanism = load_mechanism(setting, folder)
        self._setting, self._folder = setting, folder
        self.participants: dict[str, Participant] = {}
        self.areas: dict[str, tuple[Aggregator, Host]] = {}
        for spec, below in with_members(list(specs)):
            if spec.kind == "aggregator":
                self._add_area(spec, below)
            else:
                self.participants[spec.name] = Participant(spec, setting, self.mechanism, folder)
        self._today: tuple[int, Horizon] | None = None
        self.regroup()
        self._stacks = None if self.areas else stacks
        if not all(participant.optimises for participant in self.participants.values()):
            warm_up()  # Now, and not while a strategy's deadline runs.

    @property
    def histories(self) -> dict[str, History]:
        return {name: one.history for name, one in self.everyone().items()}

    def hosts(self) -> Iterator["Host"]:
        """Itself, and that of each area at any depth."""
        yield self
        for _, host in self.areas.values():
            yield from host.hosts()

    def aggregators(self) -> dict[str, Aggregator]:
        return {name: one for host in self.hosts() for name, (one, _) in host.areas.items()}

    def everyone(self) -> dict[str, Participant]:
        """Also those under aggregators, and the aggregators' own."""
        found = {name: one.own for name, one in self.aggregators().items()}
        for host in self.hosts():
            found |= host.participants
        return found

    def _add_area(self, spec: AgentSpec, below: Sequence[AgentSpec]) -> None:
        members = [one.member for one in below if one.under == spec.name]
        aggregator = Aggregator(spec, self._setting, members, folder=self._folder)
        self.areas[spec.name] = aggregator, Host(below, self._setting, self._folder)

    def __getstate__(self) -> dict[str, Any]:
        """The copies of the participants have problems of their own."""
        return vars(self) | {"_optimisers": None, "_stacks": None, "_groups": {}, "_numbers": {}}

    def regroup(self) -> None:
        """Call after any change to the participants."""
        self._optimisers: Optimisers | None = None
        self._stacks = None
        self._groups: dict[str, HostedGroup] = {}
        self._numbers: dict[int, tuple[Sequence[str], Indices]] = {}

    def add(self, spec: AgentSpec) -> Participant:
        participant = Participant(spec, self._setting, self.mechanism, self._folder)
        if not participant.optimises:
            warm_up()
        self.participants[spec.name] = participant
        self.regroup()
        return participant

    def latest_bid(self, participant: Participant) -> Array | None:
        together = self._optimisers
        number = together.number.get(participant.name) if together else None
        if together and number is not None and together.untold[number]:
            return np.array(together.power[number])
        return participant.power

    def handle(self, messages: Sequence[FromOperator]) -> Sequence[FromAgent]:
        """Answer each message except Close. An agent that raises an error answers with a Fault."""
        if isinstance(messages, Bundle):
            alike = [answer for one in messages.alike for answer in self._answer_alike(one)]
            answered = set(chain.from_iterable(one.agents for one in alike))
            return Bundle(alike, self._answer_each(messages.without(answered)))
        if not isinstance(messages, QuoteSheet):
            return self._answer_each(messages)
        places, power, others = self._answer_sheet(messages)
        return BidSheet(messages, places, power, others + self._answer_each(messages.others))

    def _answer_alike(self, requests: Alike[Any]) -> list[Alike[Any]]:
        """The answers of the fleets' members that have nothing of their own to say."""
        model, names = requests.model, requests.agents
        if isinstance(model, Bill):
            booked = self._book_fleets(model.day, names, requests.matrices[0])
            return [Alike(Receipt(**addressed(model)), names).part(np.flatnonzero(booked))]
        # An error is met again, and reported, when each answers for itself.
        with suppress(Exception):
            together = self._together(model.day)
            asked = np.zeros(len(together.number) + 1, np.bool_)
            asked[together.numbers_of(names)] = True
            return together.join_fleets(model, asked[:-1], _group_of(together))
        return []

    def _answer_sheet(self, sheet: QuoteSheet) -> tuple[Indices, Array, list[FromAgent]]:
        """A row of power for some places, and a message for each of the others."""
        together = self._together(sheet.day)
        if id(sheet.everyone) not in self._numbers:
            if len(self._numbers) > len(self._groups):
                self._numbers.clear()
            self._numbers[id(sheet.everyone)] = sheet.everyone, together.numbers_of(sheet.everyone)
        numbers = self._numbers[id(sheet.everyone)][1][sheet.agents]
        if sheet.phase == "deliver" or any("auction" in f for f in sheet.further.values()):
            numbers = np.full_like(numbers, -1)
        places = (numbers >= 0).nonzero()[0]
        others = self._bids(sheet, places, solving := numbers[places])
        if len(places) < len(numbers):
            others += self._answer_each([*map(sheet.quote, (numbers < 0).nonzero()[0].tolist())])
        if others:
            places, solving = places[plain := together.untold[solving]], solving[plain]
        return places, together.power.take(solving, axis=0), others

    def _bids(self, quotes: Quoted, places: Indices, numbers: Indices) -> list[FromAgent]:
        """Solve for the optimisers, and return the answers of those that have more than power."""
        assert self._optimisers
        answers: list[FromAgent] = []
        for place, amounts in self._optimisers.respond(quotes, places, numbers).items():
            quote = quotes.quote(place)
            try:
                if isinstance(amounts, Exception):
                    raise amounts
                answers.append(self.participants[quote.agent].bid(quote, amounts))
            except Exception as error:
                answers.append(fault_for(quote, error))
        return answers

    def _answer_each(self, messages: Sequence[FromOperator]) -> list[FromAgent]:
        if not messages:
            return []
        answers: list[FromAgent] = []
        quotes: dict[object, list[Quote]] = defaultdict(list)
        bills = [message for message in messages if type(message) is Bill]
        for (day, _), alike in groupby(bills, lambda bill: (bill.day, len(bill.power))):
            names, powers = zip(*((bill.agent, bill.power) for bill in alike), strict=True)
            self._book_fleets(day, names, np.array(powers))
        for message in messages:
            if isinstance(message, Close):
                continue
            if area := self.areas.get(message.agent):
                answers.append(area[0].answer(message, area[1].handle))
                continue
            participant = self.participants[message.agent]
            try:
                if type(message) is Quote and participant.optimises and _asks_a_solver(message):
                    self.horizon(message.day)
                    quotes[message.day, message.outlook, message.catching_up].append(message)
                else:
                    answers.append(self._answer(participant, message))
            except Exception as error:
                answers.append(fault_for(message, error))
        for of_one_day in quotes.values():
            answers += self._answer_quotes(of_one_day)
        return answers

    def _answer_quotes(self, quotes: list[Quote]) -> list[FromAgent]:
        together = self._together(quotes[0].day)
        if not (table := table_of(quotes, self.horizon(quotes[0].day).slots)):
            if len(quotes) == 1:
                return [fault_for(quotes[0], "its quote has not a number for each slot")]
            return [answer for quote in quotes for answer in self._answer_quotes([quote])]
        numbers = np.array([together.number[quote.agent] for quote in quotes])
        answers = self._bids(QuoteList(quotes, table), np.arange(len(numbers)), numbers)
        rows = zip(quotes, together.power[numbers], together.untold[numbers].tolist(), strict=True)
        return [
            Bid(**addressed(quote), power=power) for quote, power, plain in rows if plain
        ] + answers

    def _answer(self, participant: Participant, message: Open | Quote | Signal | Bill) -> FromAgent:
        if isinstance(message, Signal):
            return self._sum_up(message)
        if isinstance(message, Open) and participant.optimises:
            together = self._together(message.day)
            return together.join(message, _group_of(together))
        if isinstance(message, Bill) and message.day in participant.history:
            return Receipt(**addressed(message))
        # A bill for an earlier period must not disturb the others, so only this agent turns back.
        if (
            participant.optimises
            and (optimisers := self._optimisers)
            and optimisers.period is not None
        ):
            optimisers.alone(optimisers.number[participant.name])
        participant.begin(message.day, self.horizon(message.day))
        match message:
            case Open():
                return participant.join(message)
            case Quote():
                return participant.bid(message)
            case Bill():
                return participant.settle(message)

    def _sum_up(self, signal: Signal) -> Sums:
        def bid(quotes: QuoteSheet) -> Array:
            places, power, others = self._answer_sheet(quotes)
            if not others:
                return power
            bids = np.empty((len(quotes), quotes.slots))
            bids[places], place_of = power, {name: at for at, name in enumerate(quotes.names)}
            for answer in others:
                if not isinstance(answer, Bid):
                    raise GridbazaarError(f"agent '{answer.agent}' of its group has failed")
                bids[place_of[answer.agent]] = answer.power
            return bids

        self._together(signal.day)
        if signal.handover:
            self._groups[signal.agent] = HostedGroup(signal.handover)
        if signal.agent not in self._groups:
            raise GridbazaarError("it does not have the rows of its group")
        return self._groups[signal.agent].answer(signal, bid)

    def _book_fleets(self, day: int, names: Sequence[str], powers: Array) -> Mask:
        """Book for the members that are billed as they solved. The others book as they settle."""
        together = self._optimisers
        if not (together and day == together.period and powers.shape[1] == together.power.shape[1]):
            return np.zeros(len(names), np.bool_)
        self._groups.clear()
        numbers, members = together.numbers_of(names), together.participants
        chosen = np.zeros(len(members) + 1, np.bool_)
        chosen[numbers] = (powers == together.power[numbers]).all(axis=1) if members else False
        chosen[:-1] &= np.array([day not in member.history for member in members], np.bool_)
        booked = np.append(together.book_fleets(chosen[:-1]), False)[numbers]
        for place in np.flatnonzero(booked).tolist():
            members[numbers[place]].power = powers[place]
        return booked

    def _together(self, period: int) -> Optimisers:
        """The optimisers, set up for a period."""
        horizon = self.horizon(period)
        if self._optimisers is None:
            members = [one for one in self.participants.values() if one.optimises]
            stacks = self._stacks or stacks_among(one.spec for one in members if not one.given)
            self._optimisers = Optimisers(members, stacks, self._setting.time)
        if period != self._optimisers.period:
            self._groups.clear()
            self._optimisers.begin(period, horizon)
        return self._optimisers

    def horizon(self, day: int) -> Horizon:
        if self._today is None or self._today[0] != day:
            self._today = day, self._setting.horizon(day)
        return self._today[1]


def _group_of(together: Optimisers) -> str:
    return _GROUP if len(together.number) >= groups.LEAST_GROUP else ""


def _asks_a_solver(quote: Quote) -> bool:
    """Whether an optimiser's bid is just the answer to its problem."""
    return not quote.auction and quote.phase != "deliver"


def fault_for(message: FromOperator, cause: Exception | str) -> Fault:
    reason = str(cause) if isinstance(cause, str | GridbazaarError) else describe_failure(cause)
    return Fault(**addressed(message), reason=reason)
