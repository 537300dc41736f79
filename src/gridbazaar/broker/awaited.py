"""One set of the operator's requests, and the answers that have come so far."""

import time
from collections.abc import Collection, Sequence

import numpy as np

from gridbazaar.agents.validation import belongs_to
from gridbazaar.common.arrays import Array
from gridbazaar.market.sheets import BidSheet, QuoteSheet
from gridbazaar.protocols import codec
from gridbazaar.protocols.codec import Bids
from gridbazaar.protocols.messages import FromAgent, FromOperator


class Awaited:
    def __init__(self, requests: Sequence[FromOperator] = (), silent: Collection[str] = ()) -> None:
        """The `silent` agents may answer, but are not waited for."""
        self.requests = requests
        self._sheet = requests if isinstance(requests, QuoteSheet) else None
        self.names = self._sheet.names if self._sheet else [one.agent for one in requests]
        self.pending = {name: place for place, name in enumerate(self.names)}
        """By agent, the place of a request that is still open."""
        self.awaited = self.pending.keys() - silent
        self.started, self.last_answer = time.monotonic(), 0.0
        self._answered: dict[str, FromAgent | Bids] = {}
        self._messages: list[FromAgent] = []
        self._places: list[int] = []
        self._rows: list[Array] = []

    def request_at(self, place: int) -> FromOperator:
        return self._sheet.quote(place) if self._sheet else self.requests[place]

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
            and codec.row_length(bids.power, len(answered)) == sheet.slots
        ):
            return False
        self._rows.append(codec.rows_in(bids.power, len(answered)))
        self._places += map(self.pending.pop, answered)
        self.awaited.difference_update(answered)
        self._answered |= answered
        self.last_answer = time.monotonic()
        return True

    def is_repeat(self, answer: FromAgent) -> bool:
        if (taken := self._answered.get(answer.agent)) is None:
            return False
        return (taken.run, taken.day, taken.round) == (answer.run, answer.day, answer.round)

    def close(self) -> Sequence[FromAgent]:
        """Take no more answers, and return those that came."""
        self.pending, self.awaited = {}, set()
        if not (self._sheet and self._places):
            return self._messages
        places, power = np.array(self._places), np.concatenate(self._rows)
        return BidSheet(self._sheet, places, power, self._messages)
