"""One deployed member from day to day: its inputs, its state and its own plan."""

import logging
from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
from msgspec import structs

from gridbazaar.agents.history import entering
from gridbazaar.agents.participant import Participant
from gridbazaar.common.errors import InputError, SolveError
from gridbazaar.deployment.agent_folders import AgentFolder, require_same, terms_of
from gridbazaar.deployment.journal import KEPT_DAYS
from gridbazaar.deployment.live.clock import MarketClock
from gridbazaar.deployment.live.inputs import Inputs, day_of, read_inputs
from gridbazaar.deployment.live.measured import (
    MEASURED_FILE,
    Measurement,
    PlanSoFar,
    is_measurable,
    read_measured_file,
)
from gridbazaar.deployment.member_journal import BOOKS, Booked, MemberJournal
from gridbazaar.devices.base import Device, Plan
from gridbazaar.market.mechanisms.base import Mechanism
from gridbazaar.market.setting import AgentSpec, Setting
from gridbazaar.protocols.messages import Bill, Recap, Surcharge, local_quote

log = logging.getLogger(__name__)

_LONGEST_GAP = 7
"""After an absence, an agent plans at most this many missed days. Older ones hardly matter."""


@dataclass(frozen=True)
class OwnDay:
    """An agent as it enters a day."""

    day: int
    inputs: Inputs | None
    setting: Setting
    spec: AgentSpec
    strategy: bytes | None
    """What its strategy has saved so far."""

    def booked(self, plans: Sequence[Plan], bill: Bill | None = None) -> Booked:
        devices = self.spec.devices
        by_name = {device.name: plan for device, plan in zip(devices, plans, strict=True)}
        states = {d.name: d.__dict__["initial"] for d in devices if is_measurable(d)}
        opening = {name: state for name, state in states.items() if isinstance(state, float)}
        day = bill.day if bill else self.day
        return Booked(day, self.inputs, by_name, opening, bill, strategy=self.strategy)


class DeployedMember:
    def __init__(self, own: AgentFolder, books: MemberJournal, clock: MarketClock) -> None:
        self.own, self.name, self._books, self._clock = own, own.spec.name, books, clock

    def frozen(self) -> OwnDay:
        """What every day of a replay begins from."""
        return OwnDay(0, None, self.own.setting, self.own.spec, None)

    def require_fit(self, day: int, recap: Recap) -> None:
        """Refuse other terms than the operator's, and books that lack a day which was booked."""
        own, time = self.own, self.own.setting.time
        require_same(terms_of(own.setting, "" if time.live else own.file.edition), recap.terms)
        forgotten = recap.booked < 0 or (time.live and recap.booked <= day - KEPT_DAYS)
        if forgotten or self._books.reaches(self.name, recap.booked, billed=True):
            return
        if unknown := self._of_unknown_state(day):
            booked = time.period(recap.booked).day
            when = time.date_of(booked) if time.live else f"day {booked}"
            remedy = f", or put the state in {MEASURED_FILE}" if time.live else ""
            raise InputError(
                f"it has booked {when}, but its {BOOKS} lacks that day, so the state of "
                f"'{unknown[0]}' is unknown; give it the --out that it had before{remedy}"
            )

    def enter(self, day: int, run: str | None = None) -> OwnDay:
        """Begin a day with the inputs that were kept for it in this run, or else with new ones."""
        before = self._books.booked_before(self.name, day)
        inputs = self._books.inputs(self.name, day, run) or self._read(day, before)
        setting, spec = day_of(inputs, self.own.folder, day)
        devices = tuple(_entering(device, before, inputs) for device in spec.devices)
        spec = spec.model_copy(update={"devices": devices})
        return OwnDay(day, inputs, setting, spec, before.strategy if before else None)

    def follow_own_plan(self, day: int, reason: str) -> None:
        """Book a day without the market, unless it has a bill."""
        if (booked := self._books.booked(self.name, day)) and booked.bill:
            return
        date = self.own.setting.time.date_of(day)
        try:
            today = self.enter(day)
            plans = own_plan(today, self._typical_price(day))
        except (InputError, SolveError) as error:
            log.error("agent '%s' has no plan for %s: %s", self.name, date, error)
            return
        log.warning("agent '%s' follows its own plan on %s: %s", self.name, date, reason)
        self._books.book({self.name: replace(today.booked(plans), reason=reason)})

    def measurements(self) -> tuple[dict[str, Measurement], list[str]]:
        """Each device's latest measurement, from the file or from MQTT, with any warnings."""
        found, warnings = read_measured_file(self.own.folder, self._clock, self.own.setting.time)
        for name, sent in self._books.measurements(self.name).items():
            if name not in found or found[name].time < sent.time:
                found[name] = sent
        return found, warnings

    def plan_missed_days(self, day: int) -> None:
        """Book its own plans for the days that it missed, which give its devices their state."""
        if before := self._books.booked_before(self.name, day):
            for missed in range(max(before.day + 1, day - _LONGEST_GAP), day):
                self.follow_own_plan(missed, "it missed the clearing")

    def _of_unknown_state(self, day: int) -> list[str]:
        """The devices that need the books to go on. When live, a measurement will do."""
        if not (time := self.own.setting.time).live:
            hooks = ("carried", "resumed") if time.intraday else ("carried",)
            devices = self.own.spec.devices
            return [
                d.name for d in devices for h in hooks if getattr(type(d), h) != getattr(Device, h)
            ]
        try:
            today = self.enter(day)
        except InputError:
            return []
        known = today.inputs.initial if today.inputs else {}
        return [d.name for d in today.spec.devices if is_measurable(d) and d.name not in known]

    def _read(self, day: int, before: Booked | None) -> Inputs:
        inputs = read_inputs(self.own, day, self._books.inputs_before(self.name, day))
        time, (found, warnings) = self.own.setting.time, self.measurements()
        initial = {}
        if found:
            devices = day_of(inputs, self.own.folder, day)[1].devices
            measurable = {device.name: device for device in devices if is_measurable(device)}
            planned = (
                (before.plans, before.opening) if before and before.day == day - 1 else ({}, {})
            )
            so_far = PlanSoFar(time.one_day(time.date_of(day - 1)), *planned)
            for name, measured in found.items():
                try:
                    initial[name] = so_far.initial(name, measurable, measured)
                except InputError as error:
                    warnings.append(f"{error}; the planned state is used")
        for warning in (warnings := [*inputs.warnings, *warnings]):
            log.warning("agent '%s': %s", self.name, warning)
        return replace(inputs, warnings=warnings, initial=initial)

    def _typical_price(self, day: int) -> float:
        booked = self._books.booked_before(self.name, day)
        while booked and not booked.bill:
            booked = self._books.booked_before(self.name, booked.day)
        price = float(np.abs(booked.bill.price).mean()) if booked and booked.bill else 0.0
        return price or _ANY_PRICE * (1e3 if self.own.setting.units.power == "MW" else 1)


_ANY_PRICE = 0.25
"""The price per kWh to plan with, for an agent that has never had a bill."""


def _entering(device: Device, before: Booked | None, inputs: Inputs) -> Device:
    measured = inputs.initial.get(device.name)
    try:
        return entering(device, before.plans.get(device.name) if before else None, None, measured)
    except KeyError:  # A device of another kind has taken the name, and has nothing to inherit.
        return entering(device, None, None, measured)


def own_plan(today: OwnDay, price: float) -> list[Plan]:
    """The best day for an agent that pays one `price` for what it takes, and cannot sell."""
    if not today.spec.devices:
        return []
    spec = today.spec.optimising()
    horizon, alone = today.setting.horizon(), Participant(spec, today.setting, Mechanism())
    alone.begin(today.day, horizon)
    limits = filter(None, (device.limits(horizon) for device in spec.devices))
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
    return list(alone.history[today.day])
