"""A peer's connection to the broker, which reconnects until its waiting time runs out."""

import logging
import re
import sys
import time
from collections.abc import Iterable, Iterator, Sequence
from pathlib import Path
from socket import AF_INET, SOCK_STREAM, getaddrinfo
from typing import TypeAlias

import zmq

from gridbazaar.broker.keys import BrokerAddress, Identity
from gridbazaar.broker.sheet_frames import packed_alike, packed_bids
from gridbazaar.common.errors import InputError, UnreachableError, listing
from gridbazaar.market.bundles import Bundle
from gridbazaar.market.sheets import BidSheet
from gridbazaar.protocols import codec
from gridbazaar.protocols.codec import (
    MAX_FRAME_BYTES,
    AnyFrame,
    Error,
    Frame,
    Hello,
    Refused,
    Welcome,
)
from gridbazaar.protocols.messages import Message

log = logging.getLogger(__name__)

_REDIAL_SECONDS, _LOOK_UP_SECONDS, _SILENT_SECONDS = 0.2, 5, 30


class Link:
    """Frames sent while it is down are lost. Each new connection begins with a Welcome."""

    def __init__(
        self,
        broker: BrokerAddress,
        identities: Sequence[Identity],
        wait: float,
        greeting: Frame | None = None,
        *,
        sheets: bool = False,
    ) -> None:
        """`wait` is how long the broker may be out of reach. `greeting` replaces the Hello.

        With `sheets`, a link for several agents asks to get their requests together.
        """
        self._sheets = sheets and len(identities) > 1
        self._broker, self.wait, self._greeting = broker, wait, greeting
        self._identities = {identity.name: identity for identity in identities}
        self._context = zmq.Context()
        self._down_since: float | None = time.monotonic()
        self._heard, self._was_hung_up_on = 0.0, False
        self._dial()

    @property
    def up(self) -> bool:
        return self._down_since is None

    def send(self, frame: Frame) -> None:
        self._send(codec.encode(frame))

    def post(self, messages: Sequence[Message]) -> None:
        if isinstance(messages, BidSheet):
            self.send_packed(packed_bids(messages))
            return
        bundle = Bundle.of(messages)
        for alike in bundle.alike:
            self.send_packed(packed_alike(alike))
        if bundle.others:
            self.send_packed(codec.pack(bundle.others))

    def send_packed(self, payloads: Iterable[bytes]) -> None:
        for payload in payloads:
            self._send(payload)

    def receive(self, timeout: float) -> list[AnyFrame]:
        """All the frames that are waiting, or else the first to come within `timeout`."""
        ready = dict(self._poller.poll(max(1, round(timeout * 1000))))
        frames, dialled = list(self._waiting()), self._caller
        for frame in frames:
            self._note(frame)
        if self._monitor in ready:
            # pyzmq's own reader of these events would have every process import asyncio.
            self._hung_up(int.from_bytes(self._monitor.recv_multipart()[0][:2], sys.byteorder))
        elif dialled not in self._identities or self._look_up_is_due():
            self._redial()
        if frames:
            self._heard = time.monotonic()
        elif self.up and time.monotonic() - self._heard > _SILENT_SECONDS:
            # ZeroMQ's threads still answer heartbeats, but the broker's own loop has stopped.
            self._hung_up(zmq.EVENT_DISCONNECTED)
        if self._down_since is not None and time.monotonic() - self._down_since > self.wait:
            hint = (
                (
                    "; it accepts the connection and then closes it, so it may be another site's "
                    "broker, with another key. Check the address, and that this folder belongs to "
                    "that site"
                )
                if self._was_hung_up_on
                else ""
            )
            raise UnreachableError(
                f"the broker at {self._broker.endpoint} was out of reach for {self.wait:g} s{hint}"
            )
        return frames

    def close(self) -> None:
        self._context.destroy(linger=0)

    def _dial(self) -> None:
        broker = self._broker
        self._caller, caller = next(iter(self._identities.items()))
        host, port = host_and_port(broker.endpoint)
        self._address = address = address_for(host)
        self._looked_up_at = time.monotonic()
        self._socket = socket = open_socket(self._context, zmq.DEALER, address or "")
        socket.curve_serverkey = broker.public_key.encode()
        socket.curve_publickey = caller.public_key.encode()
        socket.curve_secretkey = caller.secret_key.encode()
        socket.connect_timeout = 3_000
        events = zmq.EVENT_DISCONNECTED | zmq.EVENT_HANDSHAKE_FAILED_AUTH
        self._monitor = socket.get_monitor_socket(events, f"inproc://{time.monotonic_ns()}")
        self._poller = zmq.Poller()
        self._poller.register(socket, zmq.POLLIN)
        self._poller.register(self._monitor, zmq.POLLIN)
        socket.connect(f"tcp://{address}:{port}" if address else broker.endpoint)
        proofs = {
            name: guest.proof(broker.public_key)
            for name, guest in self._identities.items()
            if guest is not caller
        }
        hello = Hello(proofs=proofs, sheets=self._sheets, bundles=self._sheets)
        socket.send(codec.encode(self._greeting or hello))

    def _look_up_is_due(self) -> bool:
        """While the broker is out of reach, its name may have got another address."""
        if self.up or time.monotonic() - self._looked_up_at < _LOOK_UP_SECONDS:
            return False
        self._looked_up_at = time.monotonic()
        return address_for(host_and_port(self._broker.endpoint)[0]) != self._address

    def _redial(self) -> None:
        """Reconnect on a new socket, so that nothing stale is left in a queue."""
        self._socket.disable_monitor()
        self._monitor.close(linger=0)
        self._socket.close()
        if self.up:
            self._down_since = time.monotonic()
        self._dial()

    def _hung_up(self, event: int) -> None:
        if event == zmq.EVENT_HANDSHAKE_FAILED_AUTH:
            self._give_up({self._caller}, "the broker does not know its key")
        else:
            if self.up:
                log.warning("lost the broker; trying again for %g s", self.wait)
            self._was_hung_up_on = not self.up
            time.sleep(_REDIAL_SECONDS)
        self._redial()

    def _waiting(self) -> Iterator[AnyFrame]:
        # Bounded, so that a stream of frames cannot keep the caller from its deadlines.
        for _ in range(10_000):
            try:
                yield codec.decode(self._socket.recv(zmq.DONTWAIT, copy=False).buffer)
            except zmq.Again:
                return
            except Refused as refusal:
                log.warning("ignored a frame from the broker: %s", refusal.error.reason)

    def _note(self, frame: AnyFrame) -> None:
        if isinstance(frame, Welcome):
            self._down_since = None
            self._give_up(self._identities.keys() - frame.agents, "the broker refused its key")
            log.info("connected to %s as %s", self._broker.endpoint, listing(frame.agents))
        elif isinstance(frame, Error):
            if frame.code == "version":
                raise InputError(f"the broker speaks another protocol: {frame.reason}")
            if frame.code in ("unknown", "replaced") and frame.agent in self._identities:
                self._give_up({frame.agent}, frame.reason)
            else:
                # Late and repeated answers are the normal aftermath of a restart.
                expected = frame.code in ("stale", "duplicate")
                level = logging.DEBUG if expected else logging.WARNING
                log.log(level, "a frame was refused (%s): %s", frame.code, frame.reason)

    def _give_up(self, names: set[str], reason: str) -> None:
        """Drop these agents from the link. The others carry on, and if none is left it is an
        error.
        """
        if not names:
            return
        for name in names:
            del self._identities[name]
        if not self._identities:
            raise InputError(f"agent {listing(names)}: {reason}")
        log.warning("agent %s: %s", listing(names), reason)

    def _send(self, payload: bytes) -> None:
        if not self.up:
            return
        try:
            self._socket.send(payload, zmq.DONTWAIT, copy=False)
        except zmq.Again:
            self._redial()


Socket: TypeAlias = "zmq.Socket[bytes]"
Context: TypeAlias = "zmq.Context[Socket]"

_ENDPOINT = re.compile(r"tcp://(\*|\[[0-9a-fA-F:.]+\]|[A-Za-z0-9][\w.-]*):(\d{1,5})", re.ASCII)
_SPARE_DESCRIPTORS = 64


def open_socket(context: Context, kind: int, address: str) -> Socket:
    socket = context.socket(kind)
    socket.linger = 0
    socket.ipv6 = "[" in address
    # ZeroMQ disconnects silently above this size, so it is set above our own limit, which gets an
    # error reply.
    socket.maxmsgsize = 2 * MAX_FRAME_BYTES
    socket.heartbeat_ivl, socket.heartbeat_timeout = 5_000, 15_000
    # A round's frames for every link may be queued at once.
    socket.sndhwm = socket.rcvhwm = 200_000
    return socket


def host_and_port(endpoint: str) -> tuple[str, int]:
    if not (match := _ENDPOINT.fullmatch(endpoint)) or int(match[2]) > 65535:
        raise InputError(f"'{endpoint}' is not an address such as tcp://192.0.2.10:5555")
    return match[1], int(match[2])


def address_for(host: str) -> str | None:
    """A host's IPv4 address, or else its IPv6 address in brackets. None if it has neither."""
    if host == "*" or host.startswith("["):
        return host
    try:
        found = getaddrinfo(host, None, type=SOCK_STREAM)
    except (OSError, UnicodeError):
        return None
    family, *_, (address, *_) = min(found, key=lambda entry: entry[0] != AF_INET)
    return str(address) if family == AF_INET else f"[{address}]"


def limit_memory(mebibytes: int) -> None:
    """Limit this process's memory, since ZeroMQ sets no limit on a message's number of parts."""
    if sys.platform != "linux" or not Path("/proc/self/statm").exists():
        return
    import resource

    pages = int(Path("/proc/self/statm").read_text().split()[0])
    limit = pages * resource.getpagesize() + mebibytes * 2**20
    soft, hard = resource.getrlimit(resource.RLIMIT_AS)
    if soft == resource.RLIM_INFINITY or soft > limit:
        resource.setrlimit(resource.RLIMIT_AS, (limit, hard))


def require_descriptors(connections: int, remedy: str) -> None:
    """Raise this process's limit on open files. A broker that runs out would hang silently."""
    if sys.platform == "win32":
        return
    import resource

    needed = connections + _SPARE_DESCRIPTORS
    soft, hard = resource.getrlimit(resource.RLIMIT_NOFILE)
    if hard != resource.RLIM_INFINITY and hard < needed:
        raise InputError(
            f"{connections:,} connections need {needed:,} file descriptors, but the limit is "
            f"{hard:,}; raise it (ulimit -n), or {remedy}"
        )
    # Room for those that reconnect before their old connection has timed out.
    wanted = 2 * needed if hard == resource.RLIM_INFINITY else min(2 * needed, hard)
    if soft != resource.RLIM_INFINITY and soft < wanted:
        resource.setrlimit(resource.RLIMIT_NOFILE, (wanted, hard))
