"""A site's files, apart from the devices inside them, and the options of a process that uses them.

broker/       broker.json, secret.key
agents/NAME/  agent.json, secret.key, and the agent's own plug-ins

A live site also has invitation.json, a request in admitted/ for each member that made its own
folder, and each agent's data files in its folder.

Each aggregator has a whole site of its own in areas/NAME, of which it is the operator.
"""

import hashlib
import json
import logging
import os
import re
import struct
import sys
import tempfile
from collections.abc import Mapping
from contextlib import closing
from dataclasses import dataclass
from pathlib import Path
from typing import Any, TypeVar

import msgspec
from msgspec import Struct
from zmq.utils import z85

from gridbazaar.broker.connection import Link, host_and_port
from gridbazaar.broker.keys import BrokerAddress, Credential, Identity, Key, Roster
from gridbazaar.common.errors import InputError, require_format
from gridbazaar.deployment.live.clock import Rehearsal
from gridbazaar.protocols.codec import MAX_AGENTS, Error, Query, Report

log = logging.getLogger(__name__)

FORMAT = 1
BROKER_FILE, AGENT_FILE, KEY_FILE = "broker.json", "agent.json", "secret.key"
INVITATION_FILE, REQUEST_FILE = "invitation.json", "request.json"
ADMITTED, AREAS = "admitted", "areas"
Content = TypeVar("Content")


class Contact(Struct, frozen=True):
    endpoint: str
    public_key: Key


class BrokerFile(Struct, frozen=True):
    format: int
    broker: Contact
    operator: str
    passes: list[Credential]

    @property
    def roster(self) -> Roster:
        return Roster(self.operator, self.passes)


class GroupColumn(Struct, frozen=True):
    """Where a member of a group finds its data in the group's file."""

    group: dict[str, Any]
    name: str


class AgentFile(Struct, frozen=True, omit_defaults=True):
    format: int
    name: str
    broker: Contact
    setting: dict[str, Any]
    agent: dict[str, Any]
    members: list[dict[str, Any]] | None = None
    """In the operator's folder alone."""
    edition: str = ""
    """Changes with this agent's devices, or for the operator with any part of the scenario."""
    editions: dict[str, str] = {}
    """In the operator's folder: each member's edition, which says nothing else about it."""
    column: GroupColumn | None = None
    market: dict[str, Any] | None = None
    """In a live operator's folder: the whole section as it was written, with its series."""
    parent: Contact | None = None
    """In an aggregator's folder: the broker of the market above."""


class Invitation(Struct, frozen=True):
    """All that a newcomer needs to make its own folder. Nothing in it is secret."""

    format: int
    broker: Contact
    setting: dict[str, Any]


class Request(Struct, frozen=True):
    """A newcomer's answer to an invitation. Nothing in it is secret."""

    format: int
    broker: Key
    member: dict[str, Any]
    credential: Credential


class _FileVersion(Struct):
    format: int


def read_broker_file(folder: Path) -> BrokerFile:
    found = _read(folder / BROKER_FILE, BrokerFile, "a site's broker folder, SITE/broker")
    if len(found.passes) > MAX_AGENTS:
        raise InputError(f"{folder / BROKER_FILE}: more than the limit of {MAX_AGENTS:,} agents")
    if found.operator not in found.roster.by_name:
        raise InputError(
            f"{folder / BROKER_FILE}: the operator '{found.operator}' has no pass (an entry under "
            "`passes`); deploy the site again"
        )
    return found


def read_agent_file(folder: Path) -> AgentFile:
    return _read(folder / AGENT_FILE, AgentFile, "an agent's folder, SITE/agents/NAME")


def read_invitation(path: Path) -> Invitation:
    return _read(path, Invitation, f"a live site's {INVITATION_FILE}")


def read_request(path: Path) -> Request:
    return _read(path, Request, f"the {REQUEST_FILE} that `gridbazaar join` wrote")


def admitted_file(site: Path, name: str) -> Path:
    return site / ADMITTED / f"{folder_name(name)}.json"


def read_identity(folder: Path, name: str) -> Identity:
    path = folder / KEY_FILE
    try:
        key = msgspec.convert(_text(path).strip(), Key)
        z85.decode(key)
        if sys.platform != "win32" and path.stat().st_mode & 0o004:
            log.warning("%s can be read by every user; chmod 600 it", path)
    except OSError as error:
        raise InputError(f"cannot read {path}: {error.strerror}") from None
    except (ValueError, msgspec.ValidationError, struct.error):
        raise InputError(f"{path} should hold a key of 40 characters") from None
    return Identity(name, key)


def address_of(contact: Contact, endpoint: str | None) -> BrokerAddress:
    """`endpoint` overrides the one that the site was deployed with."""
    host, port = host_and_port(endpoint := endpoint or contact.endpoint)
    if host == "*" or port == 0:
        raise InputError(f"nobody can connect to {endpoint}; give the broker's host and port")
    return BrokerAddress(endpoint, contact.public_key)


def folder_name(name: str) -> str:
    """An agent's name, unless that would not be one plain folder on every system."""
    plain = re.sub(r'[/\\:*?"<>|%]|^[.-]|[. ]$', lambda found: f"%{ord(found[0]):02X}", name)
    if len(plain.encode()) <= 200:
        return plain
    return f"{plain[:40]}%{hashlib.sha256(name.encode()).hexdigest()[:16]}"


def key_text(identity: Identity) -> bytes:
    return f"{identity.secret_key}\n".encode()


def as_json(content: object) -> bytes:
    return msgspec.json.format(msgspec.json.encode(content), indent=1) + b"\n"


def write_privately(root: Path, files: Mapping[Path, bytes]) -> None:
    """Write each file atomically, and readable only by its owner from the start."""
    try:
        for path, content in files.items():
            for folder in reversed([parent for parent in path.parents if not parent.exists()]):
                folder.mkdir(0o700)
            descriptor, partial = tempfile.mkstemp(dir=path.parent, prefix=".writing-")
            with os.fdopen(descriptor, "wb") as file:
                file.write(content)
            Path(partial).replace(path)
    except OSError as error:
        raise InputError(f"cannot write to {root}: {error.strerror}") from None


class RosterWatch:
    """Gives the broker's roster whenever its file has changed."""

    def __init__(self, folder: Path) -> None:
        self._folder, self._seen = folder, _stamp(folder / BROKER_FILE)

    def __call__(self) -> Roster | None:
        if (stamp := _stamp(self._folder / BROKER_FILE)) == self._seen:
            return None
        self._seen = stamp
        try:
            roster = read_broker_file(self._folder).roster
        except InputError as error:
            log.warning("keeping the old roster: %s", error)
            return None
        log.info("the roster has changed: it has %d agents", len(roster.by_name))
        return roster


def _stamp(path: Path) -> tuple[int, ...]:
    try:
        found = path.stat()
    except OSError:
        return ()
    return found.st_ino, found.st_mtime_ns, found.st_size


def _read(path: Path, shape: type[Content], expected: str) -> Content:
    try:
        written = json.loads(_text(path))
        require_format(msgspec.convert(written, _FileVersion).format, FORMAT, "it")
        return msgspec.convert(written, shape)
    except (FileNotFoundError, NotADirectoryError):
        raise InputError(f"{path.parent} has no {path.name}; give {expected}") from None
    except OSError as error:
        raise InputError(f"cannot read {path}: {error.strerror}") from None
    except UnicodeError:
        raise InputError(f"{path} is not Unicode text; save it as UTF-8") from None
    except (ValueError, RecursionError, msgspec.ValidationError) as error:
        raise InputError(f"{path}: {error}") from None


def _text(path: Path) -> str:
    """In whichever Unicode encoding an editor has saved it."""
    content = path.read_bytes()
    return content.decode(json.detect_encoding(content))


def fetch_report(folder: Path, endpoint: str | None, wait: float) -> Report:
    """Ask the broker for its status, with the broker's key or the operator's."""
    if (folder / "broker" / BROKER_FILE).exists():
        folder /= "broker"
    if (folder / AGENT_FILE).exists():
        file = read_agent_file(folder)
        name, contact = file.name, file.broker
    else:
        name, contact = "broker", read_broker_file(folder).broker
    address = address_of(contact, endpoint)
    with closing(Link(address, [read_identity(folder, name)], wait, Query())) as link:
        while True:
            for frame in link.receive(0.1):
                if isinstance(frame, Report):
                    return frame
                if isinstance(frame, Error):
                    raise InputError(frame.reason)


@dataclass(frozen=True)
class ServiceOptions:
    """Where a process connects and writes, and how long it waits."""

    broker: BrokerAddress
    out: Path
    wait: float
    gather: float
    rehearsal: Rehearsal | None = None
    status: str | None = None
    mqtt: str | None = None
    parent: BrokerAddress | None = None
    alone_after: float = 60.0
    """For an aggregator: the broker above it, and for how many seconds that may be silent."""

    def require_use(self, is_live: bool, has_operator: bool, has_members: bool) -> None:
        """Refuse an option that nothing in this process would use."""
        if not is_live and (self.rehearsal or self.status or self.mqtt):
            raise InputError("--now, --speed, --status and --mqtt need a scenario with time.live")
        if self.status and not has_operator:
            raise InputError("--status needs the operator's folder")
        if self.mqtt and not has_members:
            raise InputError("--mqtt needs a member's folder")

    def own_folder(self, name: str) -> Path:
        return self.out / "agents" / folder_name(name)
