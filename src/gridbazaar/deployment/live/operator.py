"""A live market's operator: it waits for each gate, clears the day, and writes its results."""

import logging
from collections.abc import Sequence
from concurrent.futures import Future
from contextlib import ExitStack, closing
from dataclasses import replace
from datetime import timedelta
from typing import NoReturn

import numpy as np
from msgspec import structs

from gridbazaar.agents.operator import Operator, SettledDay
from gridbazaar.broker.agent_client import Ending
from gridbazaar.broker.connection import Link
from gridbazaar.broker.logs import listing
from gridbazaar.broker.operator_client import OperatorClient
from gridbazaar.common.errors import GridbazaarError
from gridbazaar.deployment.agent_folders import AgentFolder, read_members
from gridbazaar.deployment.agent_results import as_one_day
from gridbazaar.deployment.agent_service import JOURNAL, ServiceOptions, fingerprint
from gridbazaar.deployment.journals import OperatorJournal, restored, stored
from gridbazaar.deployment.live.books import KEPT_DAYS, LiveBooks
from gridbazaar.deployment.live.day_folders import day_folder, write_day
from gridbazaar.deployment.live.inputs import Inputs, day_of, read_inputs
from gridbazaar.deployment.live.status_page import DayStatus, MarketStatus, serving
from gridbazaar.deployment.operator_service import OperatorService
from gridbazaar.deployment.terms import terms_of
from gridbazaar.protocols.codec import Progress
from gridbazaar.protocols.messages import Close, FromAgent, Join
from gridbazaar.results.build import Record, operator_result
from gridbazaar.results.files import require_writable
from gridbazaar.results.result import Result

log = logging.getLogger(__name__)


class LiveJournal(OperatorJournal):
    """A journal that also keeps the days that did not clear, and drops old days."""

    def days(self) -> list[int]:
        with self._database.transaction() as tables:
            return [day for (day,) in tables.execute("SELECT day FROM days ORDER BY day")]

    def day(self, day: int) -> SettledDay:
        with self._database.transaction() as tables:
            [blob] = tables.execute("SELECT settled FROM days WHERE day = ?", (day,)).fetchone()
            return restored(blob, SettledDay)

    def settled_days(self) -> list[SettledDay]:
        """The settled days as the next clearing needs them: before its first slot, without
        rounds.
        """
        days: list[SettledDay] = []
        for day in map(self.day, self.days()):
            if (outcome := day.outcome).status != "converged":
                continue
            if days:  # Only the latest is the next one's starting point.
                days[-1] = replace(days[-1], amounts=np.empty((0, 0)))
            before = replace(outcome, first_slot=-outcome.power.shape[1], power=np.empty((0, 0)))
            days.append(replace(day, outcome=before, rounds=[]))
        return days

    def close_day(self, day: SettledDay) -> None:
        """Keep a day that did not clear, or the faults that came with a settled day's receipts."""
        number = day.outcome.day
        with self._database.transaction() as tables:
            tables.execute("INSERT OR REPLACE INTO days VALUES (?, ?)", (number, stored(day)))
            tables.execute("DELETE FROM exchanges")
            tables.execute("DELETE FROM rounds")
            for table in ("days", "bills"):
                tables.execute(f"DELETE FROM {table} WHERE day <= ?", (number - KEPT_DAYS,))


class DayOperator(Operator):
    """The operator of one day. The day's summary names those who bid on estimated data."""

    _estimated: frozenset[str] = frozenset()

    def advance(self, answers: Sequence[FromAgent]) -> None:
        self._estimated |= {one.agent for one in answers if type(one) is Join and one.estimated}
        ended = len(self.days)
        super().advance(answers)
        for outcome in self.days[ended:]:
            outcome.details["estimated"] = sorted(self._estimated)


def operate(own: AgentFolder, options: ServiceOptions, beside: "Future[Ending] | None") -> NoReturn:
    """Clear day after day, until the process is stopped or the members `beside` it have failed."""
    require_writable(options.out)
    market = fingerprint(own)
    with ExitStack() as stack:
        journal = stack.enter_context(closing(LiveJournal(options.out / JOURNAL, market)))
        books = stack.enter_context(closing(LiveBooks(options.out, {own.spec.name}, market)))
        link = stack.enter_context(closing(Link(options.broker, [own.identity], options.wait)))
        operator = LiveOperator(own, options, journal, books, link)
        if options.status:
            stack.enter_context(serving(options.status, operator.status))
        operator.run(beside)


class LiveOperator:
    def __init__(
        self,
        own: AgentFolder,
        options: ServiceOptions,
        journal: LiveJournal,
        books: LiveBooks,
        link: Link,
    ) -> None:
        self._own, self._options, self._journal, self._books = own, options, journal, books
        self._time, terms = own.setting.time, terms_of(own.setting)
        self._clock = books.clock(options.rehearsal, self._time)
        assert self._time.live
        self._link, self._keep = link, self._time.live.keep
        self._client = OperatorClient(link, own.setting.market.deadline, lambda name: terms)
        self._client.owe(journal.unreceipted())
        self._client.booked |= journal.booked()
        self._members = {member.name for member in own.members} - {own.spec.name}
        days = journal.days()
        self._day = days[-1] + 1 if days else 0
        self._recent = [self._described(journal.day(day)) for day in days[-DayStatus.SHOWN :]]

    def run(self, beside: "Future[Ending] | None") -> NoReturn:
        while True:
            self._write_days()
            self._wait_for_gate(beside)
            self._clear()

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

    def _clear(self) -> None:
        day, client, journal = self._day, self._client, self._journal
        inputs = self._inputs()
        setting, spec = day_of(inputs, self._own.folder, day)
        members = read_members(inputs.file)
        self._admit({member.name for member in members} - {spec.name})

        def new_operator(settled: Sequence[SettledDay]) -> Operator:
            folder, only = self._own.folder, range(day, day + 1)
            return DayOperator(spec, setting, members, journal.run, folder, settled, days=only)

        client.deadline = setting.market.deadline
        client.expect_everyone()
        service = OperatorService(
            new_operator, journal, client, self._members, self._options.gather
        )
        operator = service.serve()
        outcome, date = operator.days[-1], self._time.date_of(day)
        if outcome.status == "converged":
            journal.close_day(closed := operator.last_settled())
        else:
            closed = SettledDay(outcome, operator.rounds, {}, [], np.empty((0, 0)))
            journal.close_day(closed)
            log.warning(
                "%s did not clear, so members follow their own plans: %s", date, outcome.reason
            )
            closes = [one for one in operator.outgoing if isinstance(one, Close)]
            client.dismiss([structs.replace(close, final=False) for close in closes])
        client.forget_bills(before=day - KEPT_DAYS)
        self._recent = [*self._recent, self._described(closed)][-DayStatus.SHOWN :]
        self._day += 1

    def _inputs(self) -> Inputs:
        """The day's inputs. They are read once, so a restart uses the same members and rules."""
        name, day, run = self._own.spec.name, self._day, self._journal.run
        if inputs := self._books.inputs(name, day, run):
            return inputs
        inputs = read_inputs(self._own, day, self._books.inputs_before(name, day))
        for warning in inputs.warnings:
            log.warning("%s", warning)
        if self._clock.now() > self._time.on(day).first:
            late = "the day was cleared after it had begun"
            inputs = replace(inputs, warnings=[*inputs.warnings, late])
        self._books.keep_inputs(day, run, {name: inputs})
        return inputs

    def _admit(self, members: set[str]) -> None:
        date = self._time.date_of(self._day)
        if joined := members - self._members:
            log.info("members from %s: %s", date, listing(joined))
        if left := self._members - members:
            log.info("no longer members from %s: %s", date, listing(left))
        self._members = members

    def _write_days(self) -> None:
        """Write each day that has no folder, including any that a crash or a full disk left out."""
        out = self._options.out
        for day in self._journal.days():
            date = self._time.date_of(day)
            if day_folder(out, date).exists():
                continue
            inputs = self._books.inputs(self._own.spec.name, day)
            if inputs is None or day < self._day - self._keep:
                continue
            try:
                write_day(out, date, self._keep, self._result(self._journal.day(day), inputs).save)
            except GridbazaarError as error:
                log.error("%s; it tries again after the next gate", error)
                return
            log.info("the results of %s are in %s", date, day_folder(out, date))

    def _result(self, day: SettledDay, inputs: Inputs) -> Result:
        """The day's result, in the form of an ordinary run of that one day."""
        number = day.outcome.day
        setting, _ = day_of(inputs, self._own.folder, number)
        record = Record([replace(day.outcome, day=0)], [replace(r, day=0) for r in day.rounds])
        members = read_members(inputs.file)
        result = operator_result(as_one_day(setting), members, record, "deployment")
        estimated = result.summary.setdefault("estimated", [])
        result.summary["live"] = {"day": number, "run": self._journal.run}
        result.summary["fallback"] = None if result.converged else "own_plan"
        result.summary["warnings"] += inputs.warnings
        if estimated:
            result.summary["warnings"].append(
                f"the data of {listing(estimated)} did not cover the day, and was estimated"
            )
        return result

    def _described(self, day: SettledDay) -> DayStatus:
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
