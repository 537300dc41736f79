"""The broker's sockets: CURVE, the check of keys, and the loop that feeds the router."""

import logging
import time
from collections.abc import Callable
from contextlib import closing
from ipaddress import ip_address
from threading import Event

import zmq
from zmq.utils import z85

from gridbazaar.broker.connection import address_for, host_and_port, open_socket
from gridbazaar.broker.keys import Identity, Roster
from gridbazaar.broker.routing import Router
from gridbazaar.common.errors import InputError
from gridbazaar.protocols.codec import Payload

log = logging.getLogger(__name__)

_DOMAIN = b"gridbazaar"
_FRAMES_PER_TURN = 256


class Broker:
    def __init__(
        self,
        identity: Identity,
        roster: Roster,
        endpoint: str,
        newer_roster: Callable[[], Roster | None] = lambda: None,
    ) -> None:
        """Listen at `endpoint`; port 0 takes any that is free."""
        self._router = Router(roster, identity.public_key, self._deliver)
        self._newer_roster = newer_roster
        self._strangers, numeric = 0, _numeric(endpoint)
        self._context = zmq.Context()
        # Bound first: without an authentication handler at this address, ZeroMQ would admit any
        # key.
        self._gate = self._context.socket(zmq.REP)
        self._gate.bind("inproc://zeromq.zap.01")
        self._socket = router = open_socket(self._context, zmq.ROUTER, numeric)
        router.curve_server, router.curve_secretkey = True, identity.secret_key.encode()
        router.zap_domain, router.router_mandatory, router.backlog = _DOMAIN, True, 4096
        try:
            router.bind(numeric)
        except (zmq.ZMQError, OSError) as error:
            self.close()
            cause = str(error.strerror).partition(" (addr=")[0]
            raise InputError(
                f"cannot listen at {endpoint}: {cause}; --bind chooses another address"
            ) from None
        self.endpoint = router.getsockopt_string(zmq.LAST_ENDPOINT)

    def serve(self, stop: Event) -> None:
        poller = zmq.Poller()
        poller.register(self._gate, zmq.POLLIN)
        poller.register(self._socket, zmq.POLLIN)
        next_beat = 0.0
        with closing(self):
            while not stop.is_set():
                ready = dict(poller.poll(200))
                if self._gate in ready:
                    self._check_key()
                if self._socket in ready:
                    self._route()
                if time.monotonic() >= next_beat:
                    next_beat, self._strangers = time.monotonic() + 1, 0
                    self._refresh_roster()
                    self._router.beat()

    def close(self) -> None:
        self._context.destroy(linger=0)

    def _refresh_roster(self) -> None:
        if roster := self._newer_roster():
            self._router.enrol(roster)

    def _check_key(self) -> None:
        """Answer one request of the ZeroMQ authentication protocol (RFC 27)."""
        version, request, _, address, _, mechanism, *credentials = self._gate.recv_multipart()
        key = z85.encode(credentials[0]) if mechanism == b"CURVE" else b""
        self._refresh_roster()
        if self._router.admits(key.decode()):
            self._gate.send_multipart([version, request, b"200", b"OK", key, b""])
            return
        self._gate.send_multipart([version, request, b"400", b"unknown key", b"", b""])
        self._strangers += 1
        if self._strangers <= 3:
            log.warning("refused the unknown key %s from %s", key.decode(), address.decode())

    def _route(self) -> None:
        for _ in range(_FRAMES_PER_TURN):
            try:
                peer, *parts = self._socket.recv_multipart(zmq.DONTWAIT, copy=False)
            except zmq.Again:
                return
            key = str(parts[0].get("User-Id"))
            self._router.receive(peer.bytes, key, [part.buffer for part in parts])

    def _deliver(self, peer: bytes, payload: Payload) -> bool:
        try:
            self._socket.send_multipart([peer, payload], zmq.DONTWAIT, copy=False)
        except zmq.Again:
            # It is there but not reading; the operator's deadline deals with that.
            return True
        except zmq.ZMQError as error:
            if error.errno != zmq.EHOSTUNREACH:
                raise
            return False
        return True


def _numeric(endpoint: str) -> str:
    """ZeroMQ binds to addresses, not to host names."""
    host, port = host_and_port(endpoint)
    if (address := address_for(host)) is None:
        raise InputError(
            f"cannot listen at {endpoint}: '{host}' has no address; --bind chooses another"
        )
    if address != host and "localhost" not in host and ip_address(address.strip("[]")).is_loopback:
        log.warning(
            "on this machine '%s' stands for %s, which no other machine can reach; "
            "to listen on every interface, give --bind tcp://0.0.0.0:%d",
            *(host, address, port),
        )
    return f"tcp://{address}:{port or '*'}"
