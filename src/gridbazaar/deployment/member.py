"""One deployed member from period to period: its inputs, its state and its own plan."""

import logging
from dataclasses import dataclass, replace
from datetime import datetime, timedelta
from pathlib import Path

import numpy as np
from msgspec import structs

from gridbazaar.agents.participant import Participant
from gridbazaar.common.errors import InputError, SolveError
from gridbazaar.deployment.agent_folders import AgentFolder, require_same, terms_of
from gridbazaar.deployment.journal import oldest_kept
from gridbazaar.deployment.live.clock import MarketClock, period_at, period_name, slot_at, start_of
from gridbazaar.deployment.live.inputs import Inputs, day_of, read_inputs
from gridbazaar.deployment.live.measured import (
    MEASURED_FILE,
    Measurement,
    is_measurable,
    read_measured_file,
)
from gridbazaar.deployment.live.setpoints import holding_meter
from gridbazaar.deployment.live.states import States
from gridbazaar.deployment.member_journal import BOOKS, Booked, MemberJournal
from gridbazaar.devices.base import Device
from gridbazaar.market.mechanisms.base import Mechanism
from gridbazaar.market.setting import AgentSpec, Setting
from gridbazaar.protocols.messages import Bill, Recap, Surcharge, local_quote

log = logging.getLogger(__name__)

_LONGEST_GAP = 7
"""After an absence, an agent plans at most this many missed periods, or those of one day."""
FRESH = timedelta(minutes=5)
"""For so long, a reading of power counts as the present one."""


@dataclass(frozen=True)
class OwnPeriod:
    """An agent as it enters a period."""

    number: int
    inputs: Inputs | None
    setting: Setting
    spec: AgentSpec
    strategy: bytes | None = None
    """What its strategy has saved so far."""
    devices: tuple[Device, ...] | None = None
    """When live, with their states."""

    def booked(self, participant: Participant, bill: Bill | None = None) -> Booked:
        number, names = bill.day if bill else self.number, [d.name for d in self.spec.devices]
        states = {d.name: vars(d)["initial"] for d in self.devices or () if is_measurable(d)}
        return Booked(
            number,
            self.inputs,
            dict(zip(names, participant.history[number], strict=True)),
            {name: float(state) for name, state in states.items() if isinstance(state, float)},
            bill,
            strategy=participant.saved_state or self.strategy,
            planned=dict(zip(names, participant.planned, strict=False)),
            warnings=participant.warnings,
        )


class DeployedMember:
    def __init__(self, own: AgentFolder, books: MemberJournal, clock: MarketClock) -> None:
        self.own, self.name, self._books, self._clock = own, own.spec.name, books, clock
        self._time = own.setting.time
        self.reported: dict[str, Measurement] = {}
        """By device, the latest reading of its power."""

    @property
    def present(self) -> dict[str, float]:
        """The power of those devices whose reading is still fresh."""
        now = self._clock.now()
        return {
            name: one.value for name, one in self.reported.items() if abs(now - one.time) < FRESH
        }

    def frozen(self) -> OwnPeriod:
        """What every period of a replay begins from."""
        return OwnPeriod(0, None, self.own.setting, self.own.spec)

    def require_fit(self, number: int, recap: Recap) -> None:
        """Refuse other terms than the operator's, and books that lack a period which was booked."""
        own, time = self.own, self._time
        require_same(terms_of(own.setting, "" if time.live else own.file.edition), recap.terms)
        forgotten = recap.booked < (oldest_kept(number, time) if time.live else 0)
        if forgotten or self._books.reaches(self.name, recap.booked, billed=True):
            return
        if unknown := self._of_unknown_state(number):
            booked = time.period(recap.booked).day
            when = time.date_of(booked) if time.live else f"day {booked}"
            remedy = f", or put the state in {MEASURED_FILE}" if time.live else ""
            raise InputError(
                f"it has booked {when}, but its {BOOKS} lacks that day, so the state of "
                f"'{unknown[0]}' is unknown; give it the --out that it had before{remedy}"
            )

    def enter(self, number: int, run: str | None = None) -> OwnPeriod:
        """Begin a period with the inputs that were kept for it in this run, or with new ones."""
        kept = self._books.inputs(self.name, number, run)
        inputs = kept or self._read(number)
        setting, spec = day_of(inputs, self.own.folder, number)
        states = States(self._books, spec, self._time, number, setting.horizon(number))
        if not kept:
            found, unread = self.measurements()
            initial, unused = states.projected(found)
            inputs = replace(inputs, warnings=[*inputs.warnings, *unread, *unused], initial=initial)
            for warning in inputs.warnings:
                log.warning("agent '%s': %s", self.name, warning)
        before = self._books.booked_before(self.name, number)
        saved = before.strategy if before else None
        return OwnPeriod(number, inputs, setting, spec, saved, states.devices(inputs.initial))

    def follow_own_plan(self, number: int, reason: str) -> None:
        """Book a period without the market, unless it has a bill."""
        if (booked := self._books.booked(self.name, number)) and booked.bill:
            return
        when = period_name(number, self._time)
        try:
            entered = self.enter(number)
            alone = _on_own_plan(entered, self._typical_price(number), self.own.folder.resolve())
        except (InputError, SolveError) as error:
            log.error("agent '%s' has no plan for %s: %s", self.name, when, error)
            return
        log.warning("agent '%s' follows its own plan for %s: %s", self.name, when, reason)
        self._books.book({self.name: replace(entered.booked(alone), reason=reason)})

    def setpoints(self, moment: datetime) -> dict[str, float]:
        """By its latest plans. Empty if nothing is known that they did not know."""
        time, number = self._time, period_at(moment, self._time)
        found, present = self.measurements()[0], self.present
        booked = self._books.booked_before(self.name, number + 1)
        if not (booked and booked.inputs and booked.planned and (found or present)):
            return {}
        since = (moment - start_of(booked.day, time)) // time.step
        if since >= len(next(iter(booked.planned.values())).power):
            return {}
        setting, spec = day_of(booked.inputs, self.own.folder, number)
        horizon = setting.time.horizon(number, at=slot_at(moment, time))
        states = States(self._books, spec, time, number, horizon)
        devices = states.devices(states.projected(found)[0])
        # Until a new day's first bill, yesterday's look-ahead is too short, and repeats.
        slots = np.resize(
            np.arange(since, len(booked.planned[devices[0].name].power)), horizon.slots
        )
        plans = [booked.planned[device.name].at(slots) for device in devices]
        price = booked.bill.price[slots] if booked.bill else horizon.full(1.0)
        holds = spec.delivery == "meter"
        return holding_meter(devices, plans, present, price, horizon, holds_meter=holds)

    def measurements(self) -> tuple[dict[str, Measurement], list[str]]:
        """Each device's latest measurement, from the file or from MQTT, with any warnings."""
        found, warnings = read_measured_file(self.own.folder, self._clock, self.own.setting.time)
        for name, sent in self._books.measurements(self.name).items():
            if name not in found or found[name].time < sent.time:
                found[name] = sent
        return found, warnings

    def plan_missed(self, number: int) -> None:
        """Book its own plans for the periods that it missed, which give its devices their state."""
        if before := self._books.booked_before(self.name, number):
            most = max(_LONGEST_GAP, len(self._time.periods))
            for missed in range(max(before.day + 1, number - most), number):
                self.follow_own_plan(missed, "it missed the clearing")

    def _of_unknown_state(self, number: int) -> list[str]:
        """The devices that need the books to go on. When live, a measurement will do."""
        if not (time := self._time).live:
            hooks = ("carried", "resumed") if time.intraday else ("carried",)
            devices = self.own.spec.devices
            return [
                d.name for d in devices for h in hooks if getattr(type(d), h) != getattr(Device, h)
            ]
        try:
            entered = self.enter(number)
        except InputError:
            return []
        known = entered.inputs.initial if entered.inputs else {}
        return [d.name for d in entered.spec.devices if is_measurable(d) and d.name not in known]

    def _read(self, number: int) -> Inputs:
        inputs = read_inputs(self.own, number, self._books.inputs_before(self.name, number))
        is_now = self._time.intraday and period_at(self._clock.now(), self._time) == number
        return replace(inputs, present=self.present) if is_now else inputs

    def _typical_price(self, number: int) -> float:
        booked = self._books.booked_before(self.name, number)
        while booked and not booked.bill:
            booked = self._books.booked_before(self.name, booked.day)
        price = float(np.abs(booked.bill.price).mean()) if booked and booked.bill else 0.0
        return price or _ANY_PRICE * (1e3 if self.own.setting.units.power == "MW" else 1)


_ANY_PRICE = 0.25
"""The price per kWh to plan with, for an agent that has never had a bill."""


def _on_own_plan(entered: OwnPeriod, price: float, folder: Path) -> Participant:
    """It has booked the best plan for paying one `price` for what it takes, with no sales."""
    spec = entered.spec.without_strategy().model_copy(update={"forecast_error": 0.0})
    alone = Participant(spec, entered.setting, Mechanism(), folder)
    alone.given, horizon = entered.devices, entered.setting.horizon(entered.number)
    alone.begin(entered.number, horizon)
    limits = filter(None, (device.limits(horizon) for device in alone.as_bid))
    size = max((float(np.abs([one.lower, one.upper]).max()) for one in limits), default=0.0)
    # Exports earn a little, so that a surplus is not curtailed. The stiffness only breaks ties.
    stiffness = horizon.full(1e-3 * price / (size or 1.0))
    on_imports = Surcharge(horizon.zeros(), horizon.full(0.99 * price))
    quote = local_quote(
        horizon.full(0.01 * price), horizon.zeros(), stiffness, surcharges=(on_imports,)
    )
    alone.bid(quote)
    alone.bid(structs.replace(quote, phase="commit", commitment=1))
    alone.book(alone.problem.plans())
    return alone
