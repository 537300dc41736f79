"""The broker's rules: who may say what, and where it goes. It has no socket and no clock."""

import itertools
import logging
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass

from gridbazaar.broker.keys import Roster
from gridbazaar.common.errors import listing
from gridbazaar.protocols import codec
from gridbazaar.protocols.codec import (
    FRAME_BURST,
    FRAMES_PER_SECOND,
    Batch,
    Beat,
    Bids,
    Code,
    Error,
    Frame,
    Hello,
    Many,
    Payload,
    Ping,
    Presence,
    Progress,
    Query,
    Quotes,
    Refused,
    Report,
    Welcome,
)

log = logging.getLogger(__name__)

_REQUESTS = {"open", "quote", "signal", "bill", "close"}


@dataclass(eq=False)
class _Peer:
    peer: bytes
    key: str
    number: int
    agents: set[str]
    sheets: bool
    bundles: bool


class Router:
    def __init__(
        self, roster: Roster, own_key: str, deliver: Callable[[bytes, Payload], bool]
    ) -> None:
        """`deliver` sends to a peer, and says whether it is still there."""
        self._roster, self._own_key, self._deliver = roster, own_key, deliver
        self._links: dict[bytes, _Peer] = {}
        self._link_of: dict[str, _Peer] = {}
        self._numbers = itertools.count(1)
        self._credit: dict[str, int] = {}
        self._warned: set[tuple[str, str]] = set()
        self._progress: Progress | None = None

    def admits(self, key: str) -> bool:
        return key in self._roster.owners or key == self._own_key

    def receive(self, peer: bytes, key: str, parts: Sequence[Payload]) -> None:
        """Deal with one ZeroMQ message from a connection that was made with `key`."""
        try:
            self._charge(key)
            if not self.admits(key):
                raise Refused("unknown", "this key has been revoked")
            if len(parts) != 1:
                raise Refused("malformed", "a ZeroMQ message should have one part")
            self._act(peer, key, codec.decode(parts[0]), parts[0])
        except Refused as refusal:
            self._refuse(peer, key, refusal.error)

    def beat(self) -> None:
        """Call each second. It renews the rate limits, and finds the links that are gone."""
        self._credit = {
            key: credit + FRAMES_PER_SECOND if credit < FRAME_BURST else credit
            for key, credit in self._credit.items()
        }
        self._warned.clear()
        run, status = (self._progress.run, self._progress.status) if self._progress else ("", "")
        beat = codec.encode(Beat(operator=self._operator is not None, run=run, status=status))
        for link in list(self._links.values()):
            self._forward(link, beat)

    def enrol(self, roster: Roster) -> None:
        """Switch to a new roster. Whoever it drops or re-keys is cut off at once."""
        old, self._roster = self._roster, roster
        revoked = [name for name in self._link_of if roster.by_name.get(name) != old.by_name[name]]
        self._evict(revoked, "unknown", "its key has been revoked")
        for link in list(self._links.values()):
            if not self.admits(link.key):
                self._drop(link)

    @property
    def _operator(self) -> _Peer | None:
        return self._link_of.get(self._roster.operator)

    def _charge(self, key: str) -> None:
        if self._roster.owners.get(key) == self._roster.operator:
            return
        if (credit := self._credit.get(key, FRAME_BURST)) <= 0:
            raise Refused("rate", f"more than {FRAMES_PER_SECOND} unasked frames a second")
        self._credit[key] = credit - 1

    def _act(self, peer: bytes, key: str, frame: Frame, payload: Payload) -> None:
        link = self._links.get(peer)
        if isinstance(frame, Hello):
            self._welcome(peer, key, frame)
        elif isinstance(frame, Ping):
            self._send(peer, frame)
        elif isinstance(frame, Query):
            self._send(peer, self._report(key))
        elif link is None:
            raise Refused("forbidden", "say hello first")
        elif link is self._operator:
            self._from_operator(frame, payload)
        elif isinstance(frame, Batch | Bids):
            self._from_agents(link, frame, payload)
        else:
            raise Refused("forbidden", f"an agent cannot send '{type(frame).__name__.lower()}'")

    def _welcome(self, peer: bytes, key: str, hello: Hello) -> None:
        names = self._proven(peer, key, hello)
        if peer in self._links:
            self._drop(self._links[peer])
        self._evict(names & self._link_of.keys(), "replaced", "a newer process has taken its place")
        link = self._links[peer] = _Peer(
            peer, key, next(self._numbers), names, hello.sheets, hello.bundles
        )
        self._link_of |= dict.fromkeys(names, link)
        log.info("connected: %s", listing(names))
        self._send(peer, Welcome(agents=sorted(names), sums=True))
        for news in list(self._links.values()) if link is self._operator else [link]:
            self._announce(news)

    def _proven(self, peer: bytes, key: str, hello: Hello) -> set[str]:
        roster = self._roster
        if (owner := roster.owners.get(key)) is None:
            raise Refused("forbidden", "the broker's own key can only ask for a report")
        guests = hello.proofs.keys() - {owner}
        if guests and roster.operator in {owner, *guests}:
            raise Refused("forbidden", "the operator needs a connection of its own")
        proven = {
            name
            for name in guests & roster.by_name.keys()
            if roster.by_name[name].accepts(hello.proofs[name])
        }
        if unproven := guests - proven:
            refusal = Refused("unknown", f"no valid proof for {listing(unproven)}")
            self._refuse(peer, key, refusal.error)
        return {owner, *proven}

    def _from_operator(self, frame: Frame, payload: Payload) -> None:
        if isinstance(frame, Progress):
            self._progress = frame
        elif isinstance(frame, Error):
            if link := self._link_of.get(frame.agent or ""):
                self._forward(link, payload)
        elif isinstance(frame, Quotes | Many):
            link = self._link_of.get(frame.agents[0])
            if link and not (link.sheets if isinstance(frame, Quotes) else link.bundles):
                raise Refused("stale", "the link of these agents takes no sheets")
            self._to_agents(frame.agents, payload)
        elif isinstance(frame, Batch):
            self._to_agents([address.agent for address in codec.addresses_in(frame)], payload)
        else:
            raise Refused("forbidden", f"the operator cannot send '{type(frame).__name__.lower()}'")

    def _to_agents(self, names: Sequence[str], payload: Payload) -> None:
        links = set(map(self._link_of.get, names))
        if len(links) > 1:
            raise Refused("stale", "the agents of a batch are not all on one link")
        if links and (link := links.pop()):
            self._credit[link.key] = self._credit.get(link.key, FRAME_BURST) + len(names)
            self._forward(link, payload)

    def _from_agents(self, link: _Peer, frame: Batch | Bids, payload: Payload) -> None:
        if isinstance(frame, Bids):
            _require_own(link, frame.agents)
            codec.row_length(frame.power, len(frame.agents))
        else:
            codec.require_small_messages(frame)
            addresses = codec.addresses_in(frame)
            if not _REQUESTS.isdisjoint([address.type for address in addresses]):
                raise Refused("forbidden", "only the operator can post quotes and other requests")
            _require_own(
                link, frame.agents if isinstance(frame, Many) else (a.agent for a in addresses)
            )
            codec.answers_in(frame)
        if self._operator:
            self._forward(self._operator, payload)

    def _report(self, key: str) -> Report:
        if key != self._own_key and self._roster.owners[key] != self._roster.operator:
            raise Refused("forbidden", "a report needs the broker's key or the operator's")
        absent = self._roster.by_name.keys() - self._link_of.keys()
        return Report(
            connected=sorted(self._link_of), absent=sorted(absent), progress=self._progress
        )

    def _refuse(self, peer: bytes, key: str, error: Error) -> None:
        """Send a refusal. A flood of frames is logged and answered only once a second."""
        first = (key, error.code) not in self._warned
        self._warned.add((key, error.code))
        if first:
            sender = self._roster.owners.get(key, key)
            log.warning("refused a frame from '%s' (%s): %s", sender, error.code, error.reason)
        if first or error.code != "rate":
            self._send(peer, error)

    def _evict(self, names: Iterable[str], code: Code, reason: str) -> None:
        links = {name: self._link_of.pop(name) for name in sorted(names)}
        for name, link in links.items():
            link.agents.remove(name)
            self._send(link.peer, Error(code=code, reason=reason, agent=name))
        # Once for each link, since the operator answers the news by sending its requests again.
        for link in set(links.values()):
            if link.agents:
                self._announce(link)
            else:
                self._drop(link)

    def _drop(self, link: _Peer) -> None:
        if self._links.pop(link.peer, None) is None:
            return
        if link.agents:
            log.info("disconnected: %s", listing(link.agents))
        while link.agents:
            del self._link_of[link.agents.pop()]
        self._announce(link)

    def _announce(self, link: _Peer) -> None:
        if (operator := self._operator) and link is not operator:
            takes = {"sheets": link.sheets, "bundles": link.bundles}
            presence = Presence(link=link.number, agents=sorted(link.agents), **takes)
            self._forward(operator, codec.encode(presence))

    def _forward(self, link: _Peer, payload: Payload) -> None:
        if not self._deliver(link.peer, payload):
            self._drop(link)

    def _send(self, peer: bytes, frame: Frame) -> None:
        self._deliver(peer, codec.encode(frame))


def _require_own(link: _Peer, names: Iterable[str]) -> None:
    if others := set(names) - link.agents:
        raise Refused("forbidden", f"this key cannot speak for {listing(others)}")
