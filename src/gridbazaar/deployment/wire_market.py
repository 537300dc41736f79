"""Playing the operator's rounds over the wire, with every step in the journal."""

import hashlib
import logging
from collections.abc import Callable, Sequence
from contextlib import closing
from typing import Any

from gridbazaar.agents.aggregator import Aggregator, Reply
from gridbazaar.agents.operator import Exchange, Operator
from gridbazaar.agents.validation import SILENCE
from gridbazaar.broker.operator_client import OperatorClient
from gridbazaar.common.errors import listing
from gridbazaar.deployment.operator_journal import OperatorJournal
from gridbazaar.market.outcome import Round
from gridbazaar.market.sheets import QuoteSheet, besides_rows
from gridbazaar.protocols.codec import Progress
from gridbazaar.protocols.messages import Bill, Fault, FromAgent, FromOperator, Open

log = logging.getLogger(__name__)

RETRIES = 3
"""How many times a day that failed for a missing agent is cleared again when it returns."""
_MOMENT = 3.0


class WireMarket:
    def __init__(
        self,
        new_operator: Callable[[], Operator],
        journal: OperatorJournal,
        client: OperatorClient,
        agents: set[str],
        gather: float,
        above: Callable[[Aggregator, FromAgent | None], Sequence[Any]] | None = None,
    ) -> None:
        """`gather` is how long to wait for absent `agents`, counted from the last arrival.

        For an aggregator, `above` takes its answer to the parent, and gives the next request.
        """
        self._above = above
        self._new_operator, self._journal, self._client = new_operator, journal, client
        self._agents, self._gather, self._retries = agents, gather, 0
        self._given_up: set[str] = set()
        """The agents that did not come in time, and have not answered an opening since."""
        self._operator = self._resume()

    def serve(self) -> Operator:
        """Play to the end of the run. Its `outgoing` then holds the Close messages."""
        client = self._client
        self.publish("running")
        if self._operator.done:
            log.info("this run is settled already; another --out starts a new one")
            self._deliver_last_bills()
        else:
            self._wait_for_agents()
        while not self._operator.done or self._try_again():
            for exchange in self._operator.exchanges(self._ask):
                self._record(exchange)
        self._journal.receipted(client.take_receipted())
        return self._operator

    def _resume(self) -> Operator:
        operator = self._new_operator()
        if not self._replays(operator):
            log.warning("the journal's last rounds do not replay; their day is cleared afresh")
            self._journal.abandon()
            operator = self._new_operator()
        if operator.rounds and not operator.done:
            day, played = operator.day, len(operator.rounds)
            log.info("resuming run %s on day %d, after round %d", operator.run, day, played)
        return operator

    def _replays(self, operator: Operator) -> bool:
        """Replay the journal's day. False if the members, rules or arithmetic have changed."""
        period = operator.period
        with closing(self._journal.exchanges()) as exchanges:
            for asked, answers in exchanges:
                if operator.done or asked != _digest(operator):
                    return False
                operator.advance(answers)
                if operator.period > period or operator.done:
                    return False
        return True

    def _wait_for_agents(self) -> None:
        client, expected = self._client, self._agents - self._operator.missing.keys()
        log.info("waiting for %d agents", len(expected))
        if expected:
            client.await_anyone()
        if absent := client.gather(expected, self._gather):
            log.warning("going on without %s", listing(absent))
        self._given_up = absent
        client.silent |= self._agents - client.link_of.keys()

    def _deliver_last_bills(self) -> None:
        client, owed = self._client, self._client.owed
        # Agents that were started together with it should hear that there is nothing to do.
        client.gather(self._agents, min(self._gather, _MOMENT))
        client.silent |= client.gather(self._agents & owed.keys(), self._gather)
        client.ask([owed[name][max(owed[name])] for name in self._agents & owed.keys()])

    def _ask(self, requests: Sequence[FromOperator]) -> Sequence[FromAgent]:
        if isinstance(requests, Reply):
            assert self._above and isinstance(self._operator, Aggregator)
            return self._above(self._operator, requests.answer)
        self._asked = _digest(self._operator)
        answers = self._client.ask(requests)
        if not self._operator.quoting and requests and isinstance(requests[0], Open):
            return [*answers, *self._wait_for_lost(requests, {one.agent for one in answers})]
        return answers

    def _wait_for_lost(
        self, openings: Sequence[FromOperator], joined: set[str]
    ) -> Sequence[FromAgent]:
        """Wait for absent agents. Days clear so fast that a brief outage would cost them many."""
        self._given_up -= joined
        if not (lost := self._agents - joined - self._given_up):
            return []
        log.warning("day %d waits %g s for %s", openings[0].day, self._gather, listing(lost))
        back = lost - self._client.gather(lost, self._gather)
        answers = self._client.ask([opening for opening in openings if opening.agent in back])
        if absent := lost - {answer.agent for answer in answers}:
            log.warning("going on without %s", listing(absent))
        self._given_up |= absent
        return answers

    def _record(self, exchange: Exchange) -> None:
        if receipted := self._client.take_receipted():
            self._journal.receipted(receipted)
        if not isinstance(exchange.requests, Reply):
            self._explain_rejections(exchange.answers)
        for latest in exchange.rounds:
            _log_round(latest, len(self._operator.missing))
        if exchange.ended:
            self._end_day()
        # An aggregator that restarts joins anew, so it replays nothing.
        elif not (self._above or any(type(r) is Bill for r in besides_rows(exchange.requests))):
            self._journal.record(
                self._asked, exchange.answers, self._operator.period, exchange.rounds
            )
        self.publish("running")

    def _end_day(self) -> None:
        operator, outcome = self._operator, self._operator.days[-1]
        self._client.new_day()
        if outcome.status != "converged":
            self._journal.abandon()
            return
        bills = [request for request in operator.outgoing if isinstance(request, Bill)]
        assert operator.settled
        self._journal.settle(operator.settled, bills)
        self._client.owe(bills)
        self._retries = 0
        if not operator.settled.positions:
            log.info("day %d is settled", outcome.day, extra={"facts": {"day": outcome.day}})

    def _try_again(self) -> bool:
        outcome, client = self._operator.days[-1], self._client
        if outcome.status == "converged" or self._retries == RETRIES:
            return False
        lost = {name for name, cause in outcome.missing.items() if cause == SILENCE}
        if not lost:
            return False
        log.warning("day %d failed; waiting %g s for %s", outcome.day, self._gather, listing(lost))
        if client.gather(lost, self._gather) == lost:
            return False
        self._retries += 1
        self._operator = self._resume()
        return True

    def _explain_rejections(self, answers: Sequence[FromAgent]) -> None:
        missing = self._operator.missing
        for answer in answers if missing else ():
            if answer.agent in missing and not isinstance(answer, Fault):
                self._client.refuse(answer.agent, "unusable", missing[answer.agent])

    def publish(self, status: str) -> None:
        operator = self._operator
        latest = operator.rounds[-1] if operator.rounds else None
        self._client.publish(
            Progress(
                run=operator.run,
                status=status,
                day=latest.day if latest else 0,
                round=len(operator.rounds),
                imbalance=float(latest.imbalance) if latest else None,
                missing=dict(operator.missing),
            )
        )


def _digest(operator: Operator) -> bytes:
    """A digest of the current requests. The price stands for every number in the quotes."""
    requests = operator.outgoing
    asked = [f"{type(one).__name__} {one.round} {one.agent}" for one in besides_rows(requests)]
    if isinstance(requests, QuoteSheet):
        asked[:0] = [
            f"Quote {requests.round} {name}" for name in requests.names[: len(requests.agents)]
        ]
    price = operator.price if operator.quoting else None
    numbers = b"" if price is None else price.tobytes()
    return hashlib.sha256("\n".join(asked).encode() + numbers).digest()


def _log_round(played: Round, missing: int) -> None:
    facts = {
        "day": played.day,
        "round": played.round,
        "phase": played.phase,
        "imbalance": played.imbalance,
        "missing": missing,
    }
    text = (
        "day %(day)d, round %(round)d (%(phase)s): imbalance %(imbalance).1e, %(missing)d missing"
    )
    log.info(text, facts, extra={"facts": facts})
