"""MQTT for Home Assistant: publishing schedules and setpoints, and taking measurements."""

import json
import logging
import os
import ssl
import sys
from collections.abc import Sequence
from contextlib import suppress
from queue import Empty, Full, Queue
from threading import Event
from typing import Any
from urllib.parse import unquote, urlsplit

from gridbazaar.common.errors import InputError
from gridbazaar.deployment.live.clock import MarketClock, day_at, slot_at
from gridbazaar.deployment.live.discovery import digest, topic_id
from gridbazaar.deployment.live.measured import (
    read_measurement,
)
from gridbazaar.deployment.live.topics import MemberTopics, encoded
from gridbazaar.deployment.member import DeployedMember
from gridbazaar.deployment.member_journal import MemberJournal

try:
    from paho.mqtt.client import Client, MQTTMessage
    from paho.mqtt.enums import CallbackAPIVersion
except ImportError:
    raise InputError("--mqtt needs an extra: pip install 'gridbazaar[mqtt]'") from None

log = logging.getLogger(__name__)

PASSWORD = "GRIDBAZAAR_MQTT_PASSWORD"
_PORTS = {"mqtt": 1883, "mqtts": 8883}
_LONGEST_MEASUREMENT = 1000


class HomeAssistant:
    """The client reconnects on a thread of its own, so a dead server never holds up the market."""

    def __init__(
        self, url: str, members: Sequence[DeployedMember], books: MemberJournal, clock: MarketClock
    ) -> None:
        self._clock, self._time = clock, members[0].own.setting.time
        self._available = f"gridbazaar/{min(topic_id(one.name) for one in members)}/available"
        self._members = {
            topic_id(one.name): MemberTopics(one, books, clock, self._available) for one in members
        }
        self._inbox: Queue[MQTTMessage] = Queue(10_000)
        self._connected, self._warned = Event(), False
        self._published: dict[str, str] = {}
        self._shown: object = None
        self._client = self._connect(url)

    def refresh(self) -> None:
        """A member may have booked a period."""
        self._shown = None

    def exchange(self) -> None:
        """Publish what has changed, and take in the measurements that have come."""
        if self._connected.is_set():
            # Everything goes out again, since the server may have lost its retained messages.
            self._connected.clear()
            self._client.publish(self._available, "online", retain=True)
            self._published, self._shown = dict.fromkeys(self._published, ""), None
        now = self._clock.now()
        day = day_at(now, self._time)
        moment = day, slot_at(now, self._time), now >= self._time.gate_before(day + 1)
        if moment != self._shown:
            self._shown, topics = moment, dict[str, object]()
            for member in self._members.values():
                topics |= member.days() | member.now()
            for gone in self._published.keys() - topics.keys():
                self._client.publish(gone, retain=True)
                del self._published[gone]
            self._publish(topics)
        with suppress(Empty):
            for _ in range(self._inbox.qsize()):
                self._take(self._inbox.get_nowait())
        for member in self._members.values():
            if member.has_news:
                self._publish(member.now())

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
        client = Client(CallbackAPIVersion.VERSION2, f"gridbazaar{digest(self._available, 13)}")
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
        topics = ("measured/+", "power", "power/+")
        client.subscribe(
            [(f"gridbazaar/{n}/{topic}", 1) for n in self._members for topic in topics]
        )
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

    def _take(self, message: MQTTMessage) -> None:
        _, agent, kind, *device = message.topic.split("/")
        text = message.payload.decode(errors="replace")
        try:
            written = json.loads(text) if text.lstrip().startswith("{") else text
            # A retained message may have lain on the server for any length of time.
            taken = None if message.retain else self._clock.now()
            reading = read_measurement(written, taken, self._time)
            self._members[agent].take(kind, device[0] if device else None, reading)
        except (ValueError, RecursionError) as error:
            log.warning("MQTT: ignored the message on %r: %s", message.topic, error)

    def _publish(self, topics: dict[str, object]) -> None:
        for topic, content in topics.items():
            if (text := encoded(content)) != self._published.get(topic):
                # At QoS 0 nothing queues up while the server is away.
                self._client.publish(topic, text, retain=True)
                self._published[topic] = text


def _why_unreachable(address: str) -> str:
    """The client calls this while it handles the error."""
    if isinstance(error := sys.exception(), ssl.SSLCertVerificationError):
        return (
            f"the certificate of {address} is not trusted ({error.verify_message}); set "
            "SSL_CERT_FILE to the certificate of its authority"
        )
    return f"{address} is out of reach"
