"""The operator's process. At each gate it reads its inputs, clears, and writes the results.

A live market has a gate for each period. A replay has one open gate for all its days.
"""

import logging
import time
from collections.abc import Sequence
from concurrent.futures import Future
from contextlib import ExitStack, closing
from dataclasses import replace
from datetime import timedelta
from pathlib import Path

import numpy as np
from msgspec import structs

from gridbazaar.agents.aggregator import Aggregator
from gridbazaar.agents.operator import Operator
from gridbazaar.broker.agent_client import Ending
from gridbazaar.broker.connection import Link
from gridbazaar.broker.operator_client import OperatorClient
from gridbazaar.common.errors import GridbazaarError, listing
from gridbazaar.common.members import Member
from gridbazaar.deployment.agent_folders import AgentFolder, read_members, terms_of
from gridbazaar.deployment.journal import oldest_kept
from gridbazaar.deployment.live.clock import period_at, period_name, start_of
from gridbazaar.deployment.live.inputs import Inputs, day_of, read_inputs
from gridbazaar.deployment.live.periods import lapsed
from gridbazaar.deployment.live.status_page import DayStatus, MarketStatus, serving
from gridbazaar.deployment.operator_journal import JOURNAL, OperatorJournal
from gridbazaar.deployment.results import (
    day_folder,
    live_result,
    with_parent_bills,
    write_day,
    write_replay,
)
from gridbazaar.deployment.site import ServiceOptions
from gridbazaar.deployment.uplink import Uplink
from gridbazaar.deployment.wire_market import WireMarket
from gridbazaar.market.outcome import SettledPeriod
from gridbazaar.market.setting import AgentSpec, Setting
from gridbazaar.protocols.codec import Progress
from gridbazaar.protocols.messages import Close, FromAgent, FromOperator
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
        uplink = None
        if options.parent:
            above = stack.enter_context(closing(Link(options.parent, [own.identity], np.inf)))
            terms = terms_of(own.setting)
            uplink = Uplink(above, terms, options.alone_after, journal.keep_parent_bill)
        service = OperatorService(own, options, journal, link, uplink)
        if options.status:
            stack.enter_context(serving(options.status, service.status))
        return service.run(beside)


class OperatorService:
    def __init__(
        self,
        own: AgentFolder,
        options: ServiceOptions,
        journal: OperatorJournal,
        link: Link,
        uplink: Uplink | None = None,
    ) -> None:
        """With an `uplink` it is an aggregator, whose gates and prices are those of its parent."""
        self._uplink = uplink
        self._own, self._options, self._journal, self._link = own, options, journal, link
        self._time, editions = own.setting.time, own.file.editions
        if self._time.live:
            self._clock, editions = journal.go_live(own.market, options.rehearsal, self._time), {}
            self._period, self._recent = 0, list[DayStatus]()
            for number in journal.numbers()[-DayStatus.SHOWN - 1 :]:
                self._go_on_after(journal.period(number))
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
            market = self._market(*day_of(inputs, own.folder, self._period), members, self._period)
            self._close(market.serve())
        operator = (market := self._market(own.setting, own.spec, own.members)).serve()
        above = self._journal.parent_bills(range(operator.period + 1))
        written = write_replay(own, operator, self._options, above)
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
            next_period=self._period,
            days=self._recent,
        )

    def _market(
        self, setting: Setting, spec: AgentSpec, members: Sequence[Member], only: int | None = None
    ) -> WireMarket:
        def new_operator() -> Operator:
            settled = journal.settled() if only is None else map(_without_rounds, journal.settled())
            kind = Aggregator if self._uplink else Operator
            return kind(spec, setting, members, journal.run, self._own.folder, settled, only)

        journal, client = self._journal, self._client
        client.deadline = setting.market.deadline
        client.expect_everyone()
        above = self._ask_parent if self._uplink else None
        return WireMarket(new_operator, journal, client, self._members, self._options.gather, above)

    def _ask_parent(self, aggregator: Aggregator, answer: FromAgent | None) -> list[FromOperator]:
        def waits() -> bool:
            self._client.listen(0)
            if not self._time.live:
                return True
            # A period that is well under way needs its plans, even if the parent is only slow.
            late = start_of(aggregator.period, self._time) + self._time.step
            is_slow = self._clock.now() > late and time.monotonic() - since > patience
            return aggregator.has_periods_left and not is_slow

        assert self._uplink
        since, patience = time.monotonic(), self._options.alone_after
        return self._uplink.exchange(answer, waits)

    def _wait_for_gate(self, beside: "Future[Ending] | None") -> None:
        gate, when = self._time.gate_of(self._period), period_name(self._period, self._time)
        shown = f"{gate.astimezone(self._time.first.tzinfo):%Y-%m-%d %H:%M}"
        if self._clock.now() < gate:
            log.info("the gate for %s is at %s", when, shown)
        elif self._clock.now() - gate > timedelta(hours=1):
            log.warning("catching up on %s, whose gate was at %s", when, shown)
        day = self._time.period(self._period).day
        self._client.publish(Progress(run=self._journal.run, status="running", day=day))
        while True:
            if receipted := self._client.take_receipted():
                self._journal.receipted(receipted)
            if beside and beside.done():
                beside.result()
            if self._clock.now() >= gate:
                return
            self._client.listen()
            if self._uplink:
                self._uplink.listen()

    def _close(self, operator: Operator) -> None:
        outcome, closed, number = operator.days[-1], operator.settled, self._period
        has_cleared = outcome.status == "converged" and closed
        if not (has_cleared and closed):
            when = period_name(number, self._time)
            log.warning(
                "%s did not clear, so members follow their own plans: %s", when, outcome.reason
            )
            failed = SettledPeriod(outcome, operator.rounds, {}, [], np.empty((0, 0)), None, number)
            is_later = closed and self._time.period(number).first
            closed = lapsed(failed, closed, self._time) if closed and is_later else failed
        self._journal.close_period(closed, self._time)
        if not has_cleared:
            closes = [one for one in operator.outgoing if isinstance(one, Close)]
            self._client.dismiss([structs.replace(close, final=False) for close in closes])
        self._client.forget_bills(before=oldest_kept(number, self._time))
        self._go_on_after(closed)

    def _go_on_after(self, closed: SettledPeriod) -> None:
        """A day whose first clearing has failed has no positions, and no further clearings."""
        periods = self._time.day_around(closed.number)
        self._period = closed.number + 1 if closed.outcome.status == "converged" else periods.stop
        day = _described(self._journal.whole(periods, self._time) or closed)
        earlier = [one for one in self._recent if one.day != day.day]
        self._recent = [*earlier, day][-DayStatus.SHOWN :]

    def _inputs(self) -> Inputs:
        """They are read once for a period, so a restart uses the same members and rules."""
        name, number, run = self._own.spec.name, self._period, self._journal.run
        if inputs := self._journal.inputs(name, number, run):
            return inputs
        inputs = read_inputs(self._own, number, self._journal.inputs_before(name, number))
        for warning in inputs.warnings:
            log.warning("%s", warning)
        if period_at(self._clock.now(), self._time) >= number + bool(self._time.intraday):
            late = "the day was cleared after it had begun"
            late = "an interval was cleared after it had ended" if self._time.intraday else late
            inputs = replace(inputs, warnings=[*inputs.warnings, late])
        self._journal.keep_inputs(number, run, {name: inputs})
        return inputs

    def _admit(self, members: set[str]) -> None:
        when = period_name(self._period, self._time)
        if joined := members - self._members:
            log.info("members from %s: %s", when, listing(joined))
        if left := self._members - members:
            log.info("no longer members from %s: %s", when, listing(left))
        self._members = members

    def _write_days(self, keep: int) -> None:
        """Write each day that has no folder, including any that a crash or a full disk left out."""
        out, journal, line = self._options.out, self._journal, self._time
        today = line.period(self._period).day
        for day in dict.fromkeys(line.period(number).day for number in journal.numbers()):
            date, periods = line.date_of(day), line.periods_of(day)
            if not today - keep <= day < today or day_folder(out, date).exists():
                continue
            read = journal.inputs_in(self._own.spec.name, periods)
            if not (read and (whole := journal.whole(periods, line))):
                continue
            try:
                result = live_result(self._own, journal.run, whole, read)
                write_day(
                    out, date, keep, with_parent_bills(result, journal.parent_bills(periods)).save
                )
            except GridbazaarError as error:
                log.error("%s; it tries again after the next gate", error)
                return
            log.info("the results of %s are in %s", date, day_folder(out, date))


def _without_rounds(period: SettledPeriod) -> SettledPeriod:
    """Each live period counts its own."""
    return replace(period, rounds=[])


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
