"""The operator's process. At each gate it reads its inputs, clears, and writes the results.

A live market has a gate for each day. A replay has one open gate for all its days.
"""

import logging
from collections.abc import Sequence
from concurrent.futures import Future
from contextlib import ExitStack, closing
from dataclasses import replace
from datetime import timedelta
from pathlib import Path

import numpy as np
from msgspec import structs

from gridbazaar.agents.operator import Operator, SettledPeriod
from gridbazaar.broker.agent_client import Ending
from gridbazaar.broker.connection import Link
from gridbazaar.broker.operator_client import OperatorClient
from gridbazaar.common.errors import GridbazaarError, listing
from gridbazaar.common.members import Member
from gridbazaar.deployment.agent_folders import AgentFolder, read_members, terms_of
from gridbazaar.deployment.journal import KEPT_DAYS
from gridbazaar.deployment.live.inputs import Inputs, day_of, read_inputs
from gridbazaar.deployment.live.status_page import DayStatus, MarketStatus, serving
from gridbazaar.deployment.operator_journal import JOURNAL, OperatorJournal
from gridbazaar.deployment.results import day_folder, live_result, write_day, write_replay
from gridbazaar.deployment.site import ServiceOptions
from gridbazaar.deployment.wire_market import WireMarket
from gridbazaar.market.setting import AgentSpec, Setting
from gridbazaar.protocols.codec import Progress
from gridbazaar.protocols.messages import Close
from gridbazaar.results.files import require_writable
from gridbazaar.results.result import Result

log = logging.getLogger(__name__)


def operate(
    own: AgentFolder, options: ServiceOptions, beside: "Future[Ending] | None"
) -> tuple[Result, Path]:
    """Run or resume the market. Returns a replay's result, and the folder that it was saved in.

    A live market goes on until the process is stopped, or the members `beside` it have failed.
    """
    require_writable(options.out)
    with ExitStack() as stack:
        journal = OperatorJournal(options.out / JOURNAL, own.market, own.spec.name)
        stack.enter_context(closing(journal))
        link = stack.enter_context(closing(Link(options.broker, [own.identity], options.wait)))
        service = OperatorService(own, options, journal, link)
        if options.status:
            stack.enter_context(serving(options.status, service.status))
        return service.run(beside)


class OperatorService:
    def __init__(
        self, own: AgentFolder, options: ServiceOptions, journal: OperatorJournal, link: Link
    ) -> None:
        self._own, self._options, self._journal, self._link = own, options, journal, link
        self._time, editions = own.setting.time, own.file.editions
        if self._time.live:
            self._clock, editions = journal.go_live(own.market, options.rehearsal, self._time), {}
            days = journal.numbers()
            self._day = days[-1] + 1 if days else 0
            self._recent = [_described(journal.period(day)) for day in days[-DayStatus.SHOWN :]]
        else:
            journal.adopt(own.file.edition, len(self._time.periods))
        self._client = OperatorClient(
            link,
            own.setting.market.deadline,
            lambda name: terms_of(own.setting, editions.get(name, "")),
        )
        self._client.owe(journal.unreceipted())
        self._client.booked |= journal.booked()
        self._members = {member.name for member in own.members} - {own.spec.name}

    def run(self, beside: "Future[Ending] | None") -> tuple[Result, Path]:
        own = self._own
        while live := self._time.live:
            self._write_days(live.keep)
            self._wait_for_gate(beside)
            members = read_members((inputs := self._inputs()).file)
            self._admit({member.name for member in members} - {own.spec.name})
            market = self._market(*day_of(inputs, own.folder, self._day), members, self._day)
            self._close_day(market.serve())
        operator = (market := self._market(own.setting, own.spec, own.members)).serve()
        written = write_replay(own, operator, self._options)
        market.publish(operator.days[-1].status)
        self._client.dismiss(operator.outgoing)
        return written

    def status(self) -> MarketStatus:
        """The market's status. The page's thread calls this, so it only copies."""
        connected = set(self._client.link_of.copy()) if self._link.up else set()
        return MarketStatus(
            setting=self._own.setting,
            now=self._clock.now(),
            rehearsal=self._clock.rehearsal is not None,
            broker_up=self._link.up,
            connected={name: name in connected for name in sorted(self._members)},
            next_day=self._day,
            days=self._recent,
        )

    def _market(
        self, setting: Setting, spec: AgentSpec, members: Sequence[Member], only: int | None = None
    ) -> WireMarket:
        def new_operator() -> Operator:
            settled = journal.settled() if only is None else map(_without_record, journal.settled())
            return Operator(spec, setting, members, journal.run, self._own.folder, settled, only)

        journal, client = self._journal, self._client
        client.deadline = setting.market.deadline
        client.expect_everyone()
        return WireMarket(new_operator, journal, client, self._members, self._options.gather)

    def _wait_for_gate(self, beside: "Future[Ending] | None") -> None:
        gate, date = self._time.gate_of(self._day), self._time.date_of(self._day)
        shown = f"{gate.astimezone(self._time.first.tzinfo):%Y-%m-%d %H:%M}"
        if self._clock.now() < gate:
            log.info("the gate for %s is at %s", date, shown)
        elif self._clock.now() - gate > timedelta(hours=1):
            log.warning("catching up on %s, whose gate was at %s", date, shown)
        self._client.publish(Progress(run=self._journal.run, status="running", day=self._day))
        while True:
            if receipted := self._client.take_receipted():
                self._journal.receipted(receipted)
            if beside and beside.done():
                beside.result()
            if self._clock.now() >= gate:
                return
            self._client.listen()

    def _close_day(self, operator: Operator) -> None:
        outcome, closed = operator.days[-1], operator.settled
        if outcome.status == "converged" and closed:
            self._journal.close_day(closed)
        else:
            closed = SettledPeriod(outcome, operator.rounds, {}, [], np.empty((0, 0)))
            self._journal.close_day(closed)
            date = self._time.date_of(self._day)
            log.warning(
                "%s did not clear, so members follow their own plans: %s", date, outcome.reason
            )
            closes = [one for one in operator.outgoing if isinstance(one, Close)]
            self._client.dismiss([structs.replace(close, final=False) for close in closes])
        self._client.forget_bills(before=self._day - KEPT_DAYS)
        self._recent = [*self._recent, _described(closed)][-DayStatus.SHOWN :]
        self._day += 1

    def _inputs(self) -> Inputs:
        """The day's inputs. They are read once, so a restart uses the same members and rules."""
        name, day, run = self._own.spec.name, self._day, self._journal.run
        if inputs := self._journal.inputs(name, day, run):
            return inputs
        inputs = read_inputs(self._own, day, self._journal.inputs_before(name, day))
        for warning in inputs.warnings:
            log.warning("%s", warning)
        if self._clock.now() > self._time.on(day).first:
            late = "the day was cleared after it had begun"
            inputs = replace(inputs, warnings=[*inputs.warnings, late])
        self._journal.keep_inputs(day, run, {name: inputs})
        return inputs

    def _admit(self, members: set[str]) -> None:
        date = self._time.date_of(self._day)
        if joined := members - self._members:
            log.info("members from %s: %s", date, listing(joined))
        if left := self._members - members:
            log.info("no longer members from %s: %s", date, listing(left))
        self._members = members

    def _write_days(self, keep: int) -> None:
        """Write each day that has no folder, including any that a crash or a full disk left out."""
        out = self._options.out
        for day in self._journal.numbers():
            date = self._time.date_of(day)
            if day_folder(out, date).exists():
                continue
            inputs = self._journal.inputs(self._own.spec.name, day)
            if inputs is None or day < self._day - keep:
                continue
            try:
                result = live_result(
                    self._own, self._journal.run, self._journal.period(day), inputs
                )
                write_day(out, date, keep, result.save)
            except GridbazaarError as error:
                log.error("%s; it tries again after the next gate", error)
                return
            log.info("the results of %s are in %s", date, day_folder(out, date))


def _without_record(day: SettledPeriod) -> SettledPeriod:
    """Each live day counts its own rounds, and has no use for the power of earlier ones."""
    return replace(day, outcome=replace(day.outcome, power=np.empty((0, 0))), rounds=[])


def _described(day: SettledPeriod) -> DayStatus:
    outcome = day.outcome
    estimated = outcome.details.get("estimated")
    return DayStatus(
        day=outcome.day,
        cleared=outcome.status == "converged",
        rounds=len(day.rounds),
        price=next(iter(outcome.price.values()), np.empty(0)),
        missing=sorted(outcome.missing),
        faulty=sorted(outcome.faults.keys() - outcome.missing.keys()),
        estimated=estimated if isinstance(estimated, list) else [],
    )
