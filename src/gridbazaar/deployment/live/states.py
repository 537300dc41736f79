"""The state of a live member's devices, from what it has booked and what was measured since."""

from collections.abc import Mapping
from datetime import UTC, datetime

from gridbazaar.agents.history import History, entering, plans_over
from gridbazaar.common.errors import InputError, located, suggestion
from gridbazaar.deployment.live.clock import start_of
from gridbazaar.deployment.live.measured import Measurement, is_measurable, value_of
from gridbazaar.deployment.member_journal import Booked, MemberJournal
from gridbazaar.devices.base import Device, Plan
from gridbazaar.market.setting import AgentSpec
from gridbazaar.time.horizon import Horizon
from gridbazaar.time.timeline import Timeline


class States:
    """At the start of `horizon`, which lies in the period `number`."""

    def __init__(
        self, books: MemberJournal, spec: AgentSpec, time: Timeline, number: int, horizon: Horizon
    ) -> None:
        self._time, self._period, self._first = time, time.period(number), horizon.first
        self._devices = {device.name: device.during(horizon) for device in spec.devices}
        first = time.day_around(number).start
        before = books.booked_before(spec.name, first)
        self._earlier = time.day_around(before.day) if before else range(0)
        self._today = range(first, number + (horizon.first > self._period.first))
        self._booked = books.booked_in(spec.name, self._earlier)
        self._booked += books.booked_in(spec.name, self._today)

    def devices(self, initial: Mapping[str, float]) -> tuple[Device, ...]:
        """`initial` has the states that follow from measurements."""
        return tuple(self._entering(one, initial.get(name)) for name, one in self._devices.items())

    def projected(self, found: Mapping[str, Measurement]) -> tuple[dict[str, float], list[str]]:
        """The states that follow from measurements, and a warning for each that is of no use."""
        initial, warnings = {}, []
        for name, measured in found.items():
            try:
                with located(f"the measured state of '{name}'"):
                    initial[name] = self._projected(name, measured)
            except InputError as error:
                warnings.append(f"{error}; the planned state is used")
        return initial, warnings

    def _entering(self, device: Device, measured: float | None) -> Device:
        earlier, today = (self._plan(device.name, days) for days in (self._earlier, self._today))
        today = today and today.until(self._first)
        try:
            return entering(device, earlier, today, measured)
        except KeyError:  # A device of another kind has taken the name, and has nothing to inherit.
            return entering(device, None, today, measured)

    def _plan(self, name: str, periods: range) -> Plan | None:
        history: History = {one.day: [one.plans[name]] for one in self._booked if name in one.plans}
        return next(iter(plans_over(history, self._time, periods)), None)

    def _projected(self, name: str, measured: Measurement) -> float:
        """The measurement, plus what the plans have changed since."""
        measurable = {name: one for name, one in self._devices.items() if is_measurable(one)}
        if name not in measurable:
            raise InputError(
                f"no device with a state has this name; {suggestion(name, measurable)}"
            )
        device, start = measurable[name], self._start_of(self._period.day, self._first)
        value = value_of(device, measured)
        self._require_recent(measured.time)
        for one in (one for one in self._booked if name in one.opening):
            begin = start_of(one.day, self._time)
            since, until = ((moment - begin) / self._time.step for moment in (measured.time, start))
            value += _planned(device, one, until) - _planned(device, one, min(since, until))
        capacity = getattr(device, "capacity", None)
        return value if capacity is None else min(max(value, 0.0), float(capacity))

    def _require_recent(self, moment: datetime) -> None:
        """A clearing that is catching up must not take a later measurement for its own."""
        day, has_begun = self._period.day, self._time.intraday or self._today
        earliest = self._start_of(day - 1, 0)
        latest = self._start_of(day, self._period.closed if has_begun else 0)
        if not earliest <= moment <= latest:
            times = (moment, earliest, latest)
            shown = [f"{one.astimezone(self._time.first.tzinfo):%Y-%m-%d %H:%M}" for one in times]
            raise InputError("it is from {}, and not from between {} and {}".format(*shown))

    def _start_of(self, day: int, slot: int) -> datetime:
        return self._time.on(day).start_of(slot).astimezone(UTC)


def _planned(device: Device, booked: Booked, slots: float) -> float:
    """The state after so many slots of a period. Before and after it, that at its nearer end."""
    plan, opening = booked.plans[device.name], booked.opening[device.name]
    whole, part = divmod(min(max(slots, 0), len(plan.power)), 1)
    before, after = (
        float(device.carried(plan.until(end)).get("initial", opening)) if end else opening
        for end in (int(whole), int(whole) + 1)
    )
    return before + part * (after - before)
