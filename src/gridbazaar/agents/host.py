"""The participants of one process. Every mode delivers their messages through a host."""

from collections.abc import Iterable, Sequence
from itertools import compress
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from gridbazaar.agents.history import History
from gridbazaar.agents.participant import Participant, book_together
from gridbazaar.common.arrays import Array, Indices, Mask
from gridbazaar.common.errors import GridbazaarError
from gridbazaar.common.plugins import describe_failure
from gridbazaar.market.setting import AgentSpec, Setting
from gridbazaar.market.sheets import BidSheet, QuoteSheet
from gridbazaar.protocols.messages import (
    Bill,
    Close,
    Fault,
    FromAgent,
    FromOperator,
    Open,
    Quote,
    addressed,
)
from gridbazaar.scenario.part_readers import load_mechanism
from gridbazaar.solvers.agent_problem import solve_together
from gridbazaar.solvers.compiled.response import ResponseBatch, warm_up
from gridbazaar.time.horizon import Horizon


class _SolvedTogether(NamedTuple):
    """The agents of a sheet that a row of power may do for. Most rounds ask the same ones again."""

    question: tuple[object, ...]
    """Everything in the sheet that decides who they are and what problems they have."""
    places: Indices
    participants: list[Participant]
    committed: Mask
    batch: ResponseBatch
    left: list[int]
    """The other places."""


class Host:
    def __init__(
        self, specs: Iterable[AgentSpec], setting: Setting, folder: Path | None = None
    ) -> None:
        self.mechanism = load_mechanism(setting, folder)
        self.participants = {
            spec.name: Participant(spec, setting, self.mechanism, folder) for spec in specs
        }
        self._setting, self._folder = setting, folder
        self._today: tuple[int, Horizon] | None = None
        self._roster: _SolvedTogether | None = None
        if not all(participant.optimises for participant in self.participants.values()):
            warm_up()  # Now, and not while a strategy's deadline runs.

    @property
    def histories(self) -> dict[str, History]:
        return {name: participant.history for name, participant in self.participants.items()}

    def __getstate__(self) -> dict[str, Any]:
        """The copies of the participants have problems of their own."""
        return vars(self) | {"_roster": None}

    def add(self, spec: AgentSpec) -> Participant:
        participant = Participant(spec, self._setting, self.mechanism, self._folder)
        if not participant.optimises:
            warm_up()
        self.participants[spec.name], self._roster = participant, None
        return participant

    def handle(self, messages: Sequence[FromOperator]) -> Sequence[FromAgent]:
        """Answer each message except Close. An agent that raises an error answers with a Fault."""
        if isinstance(messages, QuoteSheet):
            return self._answer_sheet(messages)
        if messages:
            self._roster = None
        if bills := [message for message in messages if isinstance(message, Bill)]:
            book_together([(self.participants[bill.agent], bill) for bill in bills])
        return self._answer_each(messages)

    def _answer_sheet(self, sheet: QuoteSheet) -> Sequence[FromAgent]:
        """The same answers, with no message made for an agent that compiled code alone solves."""
        roster = self._roster = self._roster_for(sheet)
        if roster is None:
            return self._answer_each(sheet)
        places, participants = roster.places, roster.participants
        net, solved = roster.batch.solve(lambda some: sheet.terms(places[some]))
        done = solved
        if roster.committed.any():
            done = solved & (roster.batch.are_whole() | ~roster.committed)
        others, again = [], []
        for row in np.flatnonzero(~done).tolist():
            self._roster, quote = None, sheet.quote(places.item(row))
            if answer := _concluded(participants[row], quote, net[row] if solved[row] else None):
                others.append(answer)
            else:
                again.append(quote)
        for participant, power in compress(zip(participants, net, strict=True), done.tolist()):
            participant.problem.accept_compiled()
            participant.has_bid(power)
        others += self._answer_each([*again, *map(sheet.quote, roster.left)])
        return BidSheet(sheet, places[done], net[done], others)

    def _roster_for(self, sheet: QuoteSheet) -> _SolvedTogether | None:
        steps = [len(levy.surcharges) for levy in sheet.levies] if sheet.has_levies else None
        who = sheet.names, sheet.plain.tobytes()
        question = sheet.run, sheet.day, sheet.outlook, who, sheet.commitments, steps
        if self._roster and self._roster.question == question:
            return self._roster
        ready, horizon = [], self.horizon(sheet.day)
        for place in sheet.plain_places():
            participant = self.participants[sheet.names[place]]
            if not participant.optimises:
                continue
            try:
                participant.begin(sheet.day, horizon)
                compiled = participant.problem.prepare(sheet.commitments[place], sheet.outlook)
            except Exception:  # It is met again, and reported, when the agent gets its message.
                continue
            if compiled:
                ready.append((place, participant, compiled))
        if not ready:
            return None
        places, participants, responses = map(list, zip(*ready, strict=True))
        batch = ResponseBatch(responses, [steps[place] if steps else 0 for place in places])
        committed = np.array(sheet.commitments)[places] != 0
        left = sorted(set(range(len(sheet))).difference(places))
        return _SolvedTogether(question, np.array(places), participants, committed, batch, left)

    def _answer_each(self, messages: Sequence[FromOperator]) -> list[FromAgent]:
        answers: list[FromAgent] = []
        plain: list[tuple[Participant, Quote]] = []
        for message in messages:
            if isinstance(message, Close):
                continue
            participant = self.participants[message.agent]
            try:
                participant.begin(message.day, self.horizon(message.day))
                if type(message) is Quote and participant.optimises and not message.auction:
                    plain.append((participant, message))
                else:
                    answers.append(_answer(participant, message))
            except Exception as error:
                answers.append(fault_for(message, error))
        solved = solve_together([p.problem for p, _ in plain], [quote for _, quote in plain])
        for (participant, quote), amounts in zip(plain, solved, strict=True):
            if isinstance(amounts, Exception):
                answers.append(fault_for(quote, amounts))
                continue
            try:
                answers.append(participant.bid(quote, amounts))
            except Exception as error:
                answers.append(fault_for(quote, error))
        return answers

    def horizon(self, day: int) -> Horizon:
        if self._today is None or self._today[0] != day:
            self._today = day, self._setting.horizon(day)
        return self._today[1]


def _answer(participant: Participant, message: Open | Quote | Bill) -> FromAgent:
    match message:
        case Open():
            return participant.join(message)
        case Quote():
            return participant.bid(message)
        case Bill():
            return participant.settle(message)


def _concluded(participant: Participant, quote: Quote, power: Array | None) -> FromAgent | None:
    """Go on from a compiled answer or its failure. None if new choices call for another solve."""
    try:
        amounts = participant.problem.conclude(quote, power)
        return None if amounts is None else participant.bid(quote, amounts)
    except Exception as error:
        return fault_for(quote, error)


def fault_for(message: FromOperator, cause: Exception | str) -> Fault:
    reason = str(cause) if isinstance(cause, str | GridbazaarError) else describe_failure(cause)
    return Fault(**addressed(message), reason=reason)
