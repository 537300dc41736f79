"""A household that joins a market with nothing but pyzmq and msgpack. See docs/protocol.md.

    python plain_client.py SITE/agents/NAME

It stands in for an agent whose only device is a fixed load, so it bids that load at any price.
"""

import json
import struct
import sys
from pathlib import Path

import msgpack
import zmq

SILENT_SECONDS, HELLOS = 3, 20


def connect(folder, broker):
    secret = (folder / "secret.key").read_bytes().strip()
    socket = zmq.Context.instance().socket(zmq.DEALER)
    socket.linger = 0
    socket.curve_secretkey, socket.curve_publickey = secret, zmq.curve_public(secret)
    socket.curve_serverkey = broker["public_key"].encode()
    socket.connect(broker["endpoint"])
    return socket


def send(socket, kind, **fields):
    socket.send(msgpack.packb({"v": 1, "type": kind, **fields}))


def frames(socket):
    """The broker beats each second, so silence means that it needs a new hello."""
    for _ in range(HELLOS):
        send(socket, "hello")
        while socket.poll(SILENT_SECONDS * 1000):
            yield msgpack.unpackb(socket.recv())
    sys.exit("the broker is out of reach")


def answer(socket, request, kind, arrays=(), **fields):
    """In `fields`, an array is given by its place in `arrays`."""
    address = {key: request[key] for key in ("run", "day", "round", "agent")}
    packed = [struct.pack(f"<{len(values)}d", *values) for values in arrays]
    send(socket, "batch", arrays=packed, messages=[{"type": kind, **address, **fields}])


def main(folder):
    own = json.loads((folder / "agent.json").read_text(encoding="utf-8"))
    load = own["agent"]["devices"][0]["power"]
    socket, today = connect(folder, own["broker"]), None
    for frame in frames(socket):
        if frame["type"] == "error":
            print(f"{frame['code']}: {frame['reason']}", file=sys.stderr)
        for request in frame.get("messages", ()):
            if request["type"] == "open":
                today = load[request.get("first_slot", 0) :][: request["slots"]]
                answer(
                    socket, request, "join", [today], ranges={"energy": {"lower": 0, "upper": 0}}
                )
            elif request["type"] == "quote" and today:
                answer(socket, request, "bid", [today], power=0)
            elif request["type"] == "bill":
                print(f"day {request['day']}: paid {request['paid']:.6f}")
                answer(socket, request, "receipt")
            elif request["type"] == "close":
                return 0 if request["status"] == "converged" else 3
    return 4


if __name__ == "__main__":
    sys.exit(main(Path(sys.argv[1])))
