"""A broker on a thread, and peers that speak to it in plain msgpack, as the protocol page says."""

import hmac
import struct
from threading import Event, Thread

import msgpack
import zmq
from broker.harness import PATIENCE

from gridbazaar.broker.keys import BrokerAddress, Identity, Roster
from gridbazaar.broker.server import Broker


def frame(kind, **fields):
    return msgpack.packb({"v": 1, "type": kind, **fields})


def message(kind, agent, number=1, **fields):
    return {"type": kind, "run": "r", "day": 0, "round": number, "agent": agent, **fields}


def batch(*messages, values=(1.0, 2.0)):
    return frame("batch", arrays=[struct.pack(f"<{len(values)}d", *values)], messages=messages)


def bid(agent, number=1):
    return message("bid", agent, number, power=0)


def quote(agent, number=1):
    return message("quote", agent, number, price=0, anchor=0, stiffness=0)


class Peer:
    def __init__(self, context, address, identity):
        self.socket = context.socket(zmq.DEALER)
        self.socket.sndhwm = self.socket.rcvhwm = 0
        self.monitor = self.socket.get_monitor_socket(zmq.EVENT_HANDSHAKE_FAILED_AUTH)
        self.socket.curve_serverkey = address.public_key.encode()
        self.socket.curve_publickey = identity.public_key.encode()
        self.socket.curve_secretkey = identity.secret_key.encode()
        self.socket.connect(address.endpoint)
        self.send = self.socket.send

    def receive(self):
        assert self.socket.poll(PATIENCE * 1000)
        return msgpack.unpackb(self.socket.recv())

    def expect(self, kind):
        while (found := self.receive())["type"] != kind:
            assert found["type"] in ("beat", "presence"), found
        return found

    def all_so_far(self):
        """Every frame but beats and news of presence, up to the echo of a ping."""
        self.send(frame("ping"))
        frames = iter(self.receive, {"v": 1, "type": "ping", "number": 0})
        return [found for found in frames if found["type"] not in ("beat", "presence")]


class Exchange:
    def __init__(self, *names):
        self.identities = {name: Identity.generate(name) for name in ("operator", *names)}
        self._own, self._newer = Identity.generate("broker"), []
        broker = Broker(self._own, self._roster(), "tcp://127.0.0.1:0", self._take_roster)
        self.address = BrokerAddress(broker.endpoint, self._own.public_key)
        self.context, self._stop = zmq.Context(), Event()
        self.thread = Thread(target=broker.serve, args=(self._stop,), daemon=True)
        self.thread.start()
        self._peers = []

    def connect(self, identity):
        self._peers.append(Peer(self.context, self.address, identity))
        return self._peers[-1]

    def join(self, name, *guests, **hello):
        peer = self.connect(self.identities[name])
        peer.send(frame("hello", proofs={guest: self.proof(guest) for guest in guests}, **hello))
        assert peer.expect("welcome")["agents"] == sorted([name, *guests])
        return peer

    def proof(self, name):
        secret = self.identities[name].secret_key
        return hmac.digest(secret.encode(), self.address.public_key.encode(), "sha256")

    def revoke(self, name):
        del self.identities[name]
        self._newer.append(self._roster())

    def close(self):
        self._stop.set()
        self.thread.join()
        self.context.destroy(linger=0)

    def _roster(self):
        key = self._own.public_key
        return Roster("operator", [identity.pass_for(key) for identity in self.identities.values()])

    def _take_roster(self):
        return self._newer.pop() if self._newer else None
