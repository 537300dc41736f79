"""What one member publishes over MQTT, and what it makes of the messages that come for it."""

import json
import logging
from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from gridbazaar.common.arrays import Array, largest
from gridbazaar.common.errors import GridbazaarError, InputError, suggestion
from gridbazaar.deployment.live.clock import MarketClock, day_at, slot_at
from gridbazaar.deployment.live.discovery import announcements, topic_id
from gridbazaar.deployment.live.inputs import day_of
from gridbazaar.deployment.live.measured import (
    Measurement,
    has_present_power,
    reports_power,
    value_of,
)
from gridbazaar.deployment.live.setpoints import Schedule, schedule_of
from gridbazaar.deployment.member import DeployedMember
from gridbazaar.deployment.member_journal import MemberJournal
from gridbazaar.devices.base import Device

log = logging.getLogger(__name__)

_LONGEST_ATTRIBUTES = 15_000
"""In bytes. Home Assistant adds some of its own, and its recorder drops more than 16,384."""
# A power that is this many times all that was planned has been sent in another unit.
_IMPLAUSIBLE = 50
_LATEST = 2**62


class MemberTopics:
    def __init__(
        self, member: DeployedMember, books: MemberJournal, clock: MarketClock, available: str
    ) -> None:
        self._member, self._books, self._clock, self._available = member, books, clock, available
        self._time, self._base = member.own.setting.time, f"gridbazaar/{topic_id(member.name)}"
        self._devices: dict[str, Device] = {}
        """By their ids, as they were last announced."""
        self._today: Schedule | None = None
        self._setpoints: dict[str, float] = {}
        self._size = 0.0
        self._is_reported = False
        self._present: dict[str, float] = {}

    @property
    def has_news(self) -> bool:
        """Whether a reading has come since `now`, or has grown too old."""
        return self._is_reported or self._present != self._member.present

    def days(self) -> dict[str, object]:
        """By topic: its schedules, and its entities."""
        member, time, now = self._member, self._time, self._clock.now()
        self._today = self._schedule(today := day_at(now, time))
        topics: dict[str, object] = {f"{self._base}/today": _plain(self._today)}
        if not ((latest := self._books.booked_before(member.name, _LATEST)) and latest.inputs):
            return topics
        day = time.period(latest.day).day
        shows_tomorrow = time.intraday and day == today and now >= time.gate_before(day + 1)
        ahead = self._schedule(day + 1) if shows_tomorrow else None
        topics[f"{self._base}/schedule"] = _plain(ahead or self._schedule(day))
        devices = day_of(latest.inputs, member.own.folder, latest.day)[1].devices
        self._devices = {topic_id(device.name): device for device in devices}
        self._size = sum(largest(one.power) for one in (latest.planned or latest.plans).values())
        is_long = any(len(encoded(one)) > _LONGEST_ATTRIBUTES for one in topics.values())
        units = member.own.setting.units
        entities = announcements(member.name, devices, units, self._available, is_long=is_long)
        return {**entities, **topics}  # They must come first, as they say how to read the rest.

    def now(self) -> dict[str, object]:
        """The present slot, as planned and as its devices should run."""
        member, today, moment = self._member, self._today, self._clock.now()
        slot, self._is_reported, self._present = slot_at(moment, self._time), False, member.present
        planned = {name: power.item(slot) for name, power in today.devices.items()} if today else {}
        self._setpoints = dict(planned)
        try:
            self._setpoints |= member.setpoints(moment) if today else {}
        except GridbazaarError as error:
            log.error("agent '%s' gives its plan as its setpoints: %s", member.name, error)
        price, power = _listed([today.price[slot], today.power[slot]] if today else [np.nan] * 2)
        by_device = {
            key: dict(zip(map(topic_id, powers), _listed([*powers.values()]), strict=True))
            for key, powers in (("devices", planned), ("setpoints", self._setpoints))
        }
        return {f"{self._base}/now": {"price": price, "power": power, "target": power, **by_device}}

    def take(self, kind: str, device_id: str | None, reading: Measurement) -> None:
        """Raises an InputError if the reading is of no use."""
        device = self._devices.get(device_id or "")
        if kind == "measured":
            if device:
                value_of(device, reading)
            name = device.name if device else str(device_id)
            self._books.keep_measurement(self._member.name, name, reading)
        elif device_id and not device:
            raise InputError(f"no device has this name; {suggestion(device_id, self._devices)}")
        elif device and not reports_power(device):
            raise InputError("the power of a flexible load counts only through that of the meter")
        elif reading.percent or abs(reading.value) > _IMPLAUSIBLE * self._size > 0:
            unit = self._member.own.setting.units.power
            raise InputError(f"{reading.value:g} is no likely power in {unit} for this agent")
        elif device:
            self._member.reported[device.name] = reading
        else:
            self._take_meter(reading)
        self._is_reported = True

    def _take_meter(self, reading: Measurement) -> None:
        """What the other devices do not explain is put down to its first fixed load."""
        devices = self._devices.values()
        load = next((d.name for d in devices if has_present_power(d) and d.role == "load"), None)
        if load is None or not self._setpoints:
            raise InputError("a meter's power needs a fixed load, and a plan for the present slot")
        powers = self._setpoints | self._member.present
        others = (
            -abs(power) if device.role == "renewable" else power
            for device in devices
            if device.name != load and (power := powers.get(device.name))
        )
        self._member.reported[load] = replace(reading, value=reading.value - sum(others))

    def _schedule(self, day: int) -> Schedule | None:
        """Within a day, the look-ahead stands in until the day's first clearing."""
        periods, name = self._time.periods_of(day), self._member.name
        booked = self._books.booked_in(name, periods)
        if not booked and self._time.intraday and self._time.lookahead:
            booked = self._books.booked_in(name, range(periods.start - 1, periods.start))
            booked = booked or self._books.booked_in(name, self._time.periods_of(day - 1))[-1:]
        return schedule_of(day, booked, self._time) if booked else None


def _plain(schedule: Schedule | None) -> dict[str, object]:
    if schedule is None:
        return {"date": None}
    time = schedule.time
    return {
        "date": time.first.date().isoformat(),
        "source": schedule.source,
        "time": [time.start_of(slot).isoformat() for slot in range(time.count)],
        "price": None if np.isnan(schedule.price).all() else _listed(schedule.price),
        "power": _listed(schedule.power),
        "devices": {name: _listed(power) for name, power in schedule.devices.items()},
    }


def _listed(values: Array | Sequence[float]) -> list[float | None]:
    return [None if np.isnan(one) else one for one in (np.round(values, 6) + 0.0).tolist()]


def encoded(content: object) -> str:
    return json.dumps(content, separators=(",", ":"))
