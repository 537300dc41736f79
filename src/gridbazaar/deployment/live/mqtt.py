"""MQTT for Home Assistant: publishing an agent's schedule and prices, and taking measurements."""

import hashlib
import json
import logging
import os
import re
import ssl
import sys
from collections.abc import Iterator, Sequence
from contextlib import suppress
from datetime import UTC
from queue import Empty, Full, Queue
from threading import Event
from typing import Any
from urllib.parse import unquote, urlsplit

import numpy as np

from gridbazaar.common.errors import InputError
from gridbazaar.deployment.live.clock import MarketClock, day_at
from gridbazaar.deployment.live.measured import read_measurement
from gridbazaar.deployment.member import DeployedMember
from gridbazaar.deployment.member_journal import Booked, MemberJournal

try:
    from paho.mqtt.client import Client, MQTTMessage
    from paho.mqtt.enums import CallbackAPIVersion
except ImportError:
    raise InputError("--mqtt needs an extra: pip install 'gridbazaar[mqtt]'") from None

log = logging.getLogger(__name__)

PASSWORD = "GRIDBAZAAR_MQTT_PASSWORD"
_PORTS = {"mqtt": 1883, "mqtts": 8883}
_LONGEST_MEASUREMENT = 1000


def topic_id(name: str) -> str:
    """A name as an MQTT id. A digest keeps names apart if other characters had to be replaced."""
    plain = re.sub(r"[^A-Za-z0-9_-]", "_", name)
    return (
        name if plain == name else f"{plain[:40]}_{hashlib.sha256(name.encode()).hexdigest()[:8]}"
    )


class HomeAssistant:
    """The client reconnects on a thread of its own, so a dead server never holds up the market."""

    def __init__(
        self, url: str, members: Sequence[DeployedMember], books: MemberJournal, clock: MarketClock
    ) -> None:
        self._books, self._clock, self._setting = books, clock, members[0].own.setting
        self._names = {topic_id(member.name): member.name for member in members}
        self._available = f"gridbazaar/{min(self._names)}/available"
        self._inbox: Queue[MQTTMessage] = Queue(10_000)
        self._connected, self._warned = Event(), False
        self._devices: dict[str, dict[str, str]] = {}
        """By agent, the names of its devices by their ids, as they were last announced."""
        self._shown: tuple[int, int] | None = None
        self._client = self._connect(url)

    def exchange(self) -> None:
        """Take in the measurements that have come, and publish what has changed."""
        if self._connected.is_set():
            self._connected.clear()
            self._announce()
        with suppress(Empty):
            for _ in range(self._inbox.qsize()):
                self._take(self._inbox.get_nowait())
        time, now = self._setting.time, self._clock.now()
        day = day_at(now, time)
        slot = (now - time.on(day).first.astimezone(UTC)) // time.step
        if (day, slot) != self._shown:
            is_new, self._shown = not self._shown or self._shown[0] != day, (day, slot)
            for name in self._names.values():
                self._publish_slot(name, today := self._books.booked(name, day), slot)
                if is_new:
                    schedule = self._schedule(today) if today else {"date": None}
                    self._publish(f"gridbazaar/{topic_id(name)}/today", schedule)

    def publish_day(self, name: str, booked: Booked) -> None:
        """Publish a day's schedule, unless a later day has already been booked."""
        self._shown = None
        if self._books.reaches(name, booked.day + 1):
            return
        self._discover(name, booked)
        self._publish(f"gridbazaar/{topic_id(name)}/schedule", self._schedule(booked))

    def _schedule(self, booked: Booked) -> dict[str, object]:
        time = self._setting.time.one_day(self._setting.time.date_of(booked.day))
        slots = range(time.count)
        return {
            "date": time.first.date().isoformat(),
            "source": "market" if booked.bill else "own_plan",
            "time": [time.start_of(slot).isoformat() for slot in slots],
            "price": _rounded(booked.bill.price[: time.count]) if booked.bill else None,
            "power": _rounded(_net_power(booked, time.count)),
            "devices": {device: _rounded(plan.power) for device, plan in booked.plans.items()},
        }

    def close(self) -> None:
        self._client.publish(self._available, "offline", retain=True)
        self._client.disconnect()
        self._client.loop_stop()

    def _connect(self, url: str) -> Client:
        try:
            parts = urlsplit(url)
            host, port = parts.hostname, parts.port or _PORTS[parts.scheme]
        except (ValueError, KeyError):
            host = None
        if not host or parts.scheme not in _PORTS:
            raise InputError("--mqtt should be mqtt://[USER@]HOST[:PORT], or mqtts:// for TLS")
        if parts.password:
            raise InputError(f"--mqtt: every user can see a command line; set {PASSWORD} instead")
        # With a fixed id, a reconnect replaces a dead link, whose will would else say `offline`.
        client = Client(CallbackAPIVersion.VERSION2, f"gridbazaar{_digest(self._available, 13)}")
        if parts.username:
            client.username_pw_set(unquote(parts.username), os.environ.get(PASSWORD))
        if parts.scheme == "mqtts":
            client.tls_set()
        client.will_set(self._available, "offline", retain=True)
        client.reconnect_delay_set(1, 30)
        client.on_connect, client.on_message = self._on_connect, self._on_message
        client.on_connect_fail = lambda *_: self._complain(_why_unreachable(f"{host}:{port}"))
        client.connect_async(host, port)
        client.loop_start()
        return client

    def _on_connect(
        self, client: Client, _: Any, flags: Any, outcome: Any, properties: Any
    ) -> None:
        if outcome.is_failure:
            self._complain(f"the server refuses the connection ({outcome})")
            return
        self._warned = False
        client.subscribe([(f"gridbazaar/{one}/measured/+", 1) for one in self._names])
        self._connected.set()
        log.info("connected to MQTT")

    def _on_message(self, client: Client, _: Any, message: MQTTMessage) -> None:
        if 0 < len(message.payload) <= _LONGEST_MEASUREMENT:
            with suppress(Full):
                self._inbox.put_nowait(message)

    def _complain(self, problem: str) -> None:
        if not self._warned:
            self._warned = True
            log.warning("MQTT: %s; the market goes on, and it keeps trying", problem)

    def _announce(self) -> None:
        """Publish everything again, since the server may have lost its retained messages."""
        self._client.publish(self._available, "online", retain=True)
        self._shown = None
        for name in self._names.values():
            if latest := self._books.booked_before(name, 10**9):
                self.publish_day(name, latest)

    def _take(self, message: MQTTMessage) -> None:
        _, agent, _, device = message.topic.split("/")
        name, text = self._names[agent], message.payload.decode(errors="replace")
        try:
            written = json.loads(text) if text.lstrip().startswith("{") else text
            # A retained message may have lain on the server for any length of time.
            taken = None if message.retain else self._clock.now()
            measurement = read_measurement(written, taken, self._setting.time)
        except (ValueError, RecursionError) as error:
            log.warning("MQTT: ignored the message on %r: %s", message.topic, error)
            return
        device = self._devices.get(name, {}).get(device, device)
        self._books.keep_measurement(name, device, measurement)

    def _publish_slot(self, name: str, today: Booked | None, slot: int) -> None:
        now: dict[str, object] = {"price": None, "power": None, "devices": {}}
        if today:
            plans = today.plans.items()
            now = {
                "price": _rounded(today.bill.price)[slot] if today.bill else None,
                "power": _rounded(_net_power(today, slot + 1))[slot],
                "devices": {topic_id(device): _rounded(plan.power)[slot] for device, plan in plans},
            }
        self._publish(f"gridbazaar/{topic_id(name)}/now", now)

    def _discover(self, name: str, booked: Booked) -> None:
        own = topic_id(name)
        self._devices[name] = {topic_id(device): device for device in booked.plans}
        device = {"identifiers": [f"gridbazaar_{own}"], "name": name, "manufacturer": "gridbazaar"}
        for component, entity, config in self._entities(f"gridbazaar/{own}", booked):
            # Neither id alone can hold a slash, so no two agents share a digest.
            unique = f"gridbazaar_{own}_{entity}_{_digest(f'{own}/{entity}')}"
            config |= {"unique_id": unique, "device": device, "availability_topic": self._available}
            self._publish(f"homeassistant/{component}/{unique}/config", config)

    def _entities(self, base: str, booked: Booked) -> Iterator[tuple[str, str, dict[str, Any]]]:
        units = self._setting.units

        def sensor(title: str, value: str, unit: str) -> dict[str, Any]:
            config = {"name": title, "state_topic": f"{base}/now", "unit_of_measurement": unit}
            config |= {"value_template": f"{{{{ value_json.{value} }}}}"}
            config |= {"state_class": "measurement"}
            return config | ({"device_class": "power"} if unit == units.power else {})

        yield "sensor", "price", sensor("Price", "price", units.price)
        yield "sensor", "power", sensor("Planned power", "power", units.power)
        for topic, title in (("schedule", "Schedule"), ("today", "Today's schedule")):
            schedule = {"name": title, "value_template": "{{ value_json.date }}"}
            topics = dict.fromkeys(("state_topic", "json_attributes_topic"), f"{base}/{topic}")
            yield "sensor", topic, schedule | topics
        for name in booked.plans:
            device = topic_id(name)
            value = f"devices.get('{device}')"
            yield (
                "sensor",
                f"power_{device}",
                sensor(f"Planned power of {name}", value, units.power),
            )
            if name in booked.opening:
                number = {"name": f"Measured state of {name}", "mode": "box", "step": 0.001}
                number |= {"command_topic": f"{base}/measured/{device}", "min": -100, "max": 10**6}
                yield "number", f"measured_{device}", number

    def _publish(self, topic: str, content: object) -> None:
        # At QoS 0 nothing queues up while the server is away. Everything is sent again on
        # reconnecting.
        self._client.publish(topic, json.dumps(content), retain=True)


def _net_power(booked: Booked, slots: int) -> Any:
    if booked.bill:
        return booked.bill.power[:slots]
    return sum((plan.power[:slots] for plan in booked.plans.values()), np.zeros(slots))


def _rounded(values: Any) -> list[float]:
    return list((np.round(values, 6) + 0.0).tolist())


def _digest(text: str, length: int = 6) -> str:
    return hashlib.sha256(text.encode()).hexdigest()[:length]


def _why_unreachable(address: str) -> str:
    """The client calls this while it handles the error."""
    if isinstance(error := sys.exception(), ssl.SSLCertVerificationError):
        return (
            f"the certificate of {address} is not trusted ({error.verify_message}); set "
            "SSL_CERT_FILE to the certificate of its authority"
        )
    return f"{address} is out of reach"
