"""An aggregator's connection to its parent's broker, on which it is one member."""

import logging
import time
from collections.abc import Callable, Mapping

from gridbazaar.agents.host import fault_for
from gridbazaar.broker.connection import Link
from gridbazaar.common.errors import InputError
from gridbazaar.deployment.agent_folders import require_same
from gridbazaar.protocols import codec
from gridbazaar.protocols.codec import Batch, Beat, Refused
from gridbazaar.protocols.messages import Bill, Close, FromAgent, FromOperator, addressed

log = logging.getLogger(__name__)
_TICK = 0.05


class Uplink:
    def __init__(
        self, link: Link, terms: Mapping[str, str], patience: float, keep: Callable[[Bill], None]
    ) -> None:
        """The parent is lost after `patience` seconds of silence. Each bill is given to `keep`."""
        self._link, self._terms, self._patience, self._keep = link, terms, patience, keep
        self._waiting: list[FromOperator] = []
        """The requests that are not answered yet: every bill, and the latest other one."""
        self._taken: FromOperator | None = None
        self._answered: tuple[FromOperator, FromAgent] | None = None
        self._heard, self._run, self._has_ended = time.monotonic(), "", False

    def exchange(self, answer: FromAgent | None, waits: Callable[[], bool]) -> list[FromOperator]:
        """Send the answer to the last request, and return the next.

        There is none if the parent is lost, or once `waits` is false.
        """
        if answer and self._taken:
            self._link.post([answer])
            self._answered = self._taken, answer
        elif self._taken and not isinstance(self._taken, Close):
            self._waiting.insert(0, self._taken)
        self._taken, self._heard = None, time.monotonic()
        while waits():
            self.listen(0 if self._waiting else _TICK)
            while self._waiting:
                if not self._is_repeat(request := self._waiting.pop(0)):
                    self._taken = request
                    return [request]
            if self._has_ended or time.monotonic() - self._heard > self._patience:
                log.warning("the parent is out of reach")
                break
        return []

    def listen(self, timeout: float = 0.0) -> None:
        for frame in self._link.receive(timeout):
            if isinstance(frame, Batch):
                self._heard, self._has_ended = time.monotonic(), False
                self._take(frame)
            elif isinstance(frame, Beat) and frame.operator:
                self._heard = time.monotonic()
            elif isinstance(frame, Beat):
                self._has_ended = frame.run == self._run and frame.status == "converged"

    def _take(self, batch: Batch) -> None:
        try:
            requests = codec.requests_in(batch)
        except Refused as refusal:
            log.warning("ignored a batch from the parent: %s", refusal.error.reason)
            return
        for request in requests:
            self._check(request)
            self._run = request.run
            if _is_bill(request):
                assert isinstance(request, Bill)
                self._keep(request)
            self._waiting = [*filter(_is_bill, self._waiting), request]

    def _check(self, request: FromOperator) -> None:
        try:
            if not isinstance(request, Close) and request.recap:
                require_same(self._terms, request.recap.terms)
        except InputError as error:
            self._link.post([fault_for(request, f"it cannot join: {error}")])
            time.sleep(0.5)  # Closing the link drops what has not left.
            raise InputError(f"aggregator '{request.agent}' cannot join: {error}") from None

    def _is_repeat(self, request: FromOperator) -> bool:
        """A parent asks again after a lost connection or a restart, and gets the same answer."""
        if not self._answered:
            return False
        before, answer = self._answered
        if is_same := type(request) is type(before) and addressed(request) == addressed(before):
            self._link.post([answer])
        return is_same


def _is_bill(request: FromOperator) -> bool:
    return isinstance(request, Bill) and not request.is_draft
