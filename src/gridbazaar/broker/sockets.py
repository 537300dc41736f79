"""What the broker's socket and its peers' sockets have in common."""

import re
import sys
from typing import TypeAlias

import zmq

from gridbazaar.errors import InputError
from gridbazaar.protocols.frames import MAX_FRAME_BYTES

Socket: TypeAlias = "zmq.Socket[bytes]"
Context: TypeAlias = "zmq.Context[Socket]"

_ENDPOINT = re.compile(r"tcp://(\*|\[[0-9a-fA-F:.]+\]|[A-Za-z0-9][\w.-]*):(\d{1,5})", re.ASCII)
_SPARE_DESCRIPTORS = 64


def open_socket(context: Context, kind: int, endpoint: str) -> Socket:
    socket = context.socket(kind)
    socket.linger = 0
    socket.ipv6 = "[" in endpoint
    # ZeroMQ hangs up without a word above this, so it lies above the limit that gets an error.
    socket.maxmsgsize = 2 * MAX_FRAME_BYTES
    socket.heartbeat_ivl, socket.heartbeat_timeout = 5_000, 15_000
    # A round's frames for every link may be queued at once.
    socket.sndhwm = socket.rcvhwm = 200_000
    return socket


def host_and_port(endpoint: str) -> tuple[str, int]:
    if not (match := _ENDPOINT.fullmatch(endpoint)) or int(match[2]) > 65535:
        raise InputError(f"'{endpoint}' is not an address such as tcp://192.0.2.10:5555")
    return match[1], int(match[2])


def require_descriptors(connections: int, remedy: str) -> None:
    """Raise this process's limit on open files. A broker that runs out spins and says nothing."""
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
