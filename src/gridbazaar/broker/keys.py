"""Keys, and the broker's list of who holds which."""

import hashlib
import hmac
from collections.abc import Iterable
from dataclasses import dataclass, field
from functools import cached_property
from typing import Annotated

import zmq
from msgspec import Meta, Struct

Key = Annotated[str, Meta(pattern=r"^[-0-9a-zA-Z.:+=^!/*?&<>()\[\]{}@%$#]{40}\Z")]
"""A CURVE key in Z85."""


class Credential(Struct, frozen=True):
    """What the broker knows of a participant. Nothing in it is secret."""

    name: str
    public_key: Key
    verifier: str
    """The SHA-256 of its proof, in hexadecimal."""

    def accepts(self, proof: bytes) -> bool:
        return hmac.compare_digest(_digest(proof).encode(), self.verifier.encode())


@dataclass(frozen=True)
class Identity:
    name: str
    secret_key: str = field(repr=False)

    @classmethod
    def generate(cls, name: str) -> "Identity":
        return cls(name, zmq.curve_keypair()[1].decode())

    @cached_property
    def public_key(self) -> str:
        return zmq.curve_public(self.secret_key.encode()).decode()

    def proof(self, broker_key: str) -> bytes:
        """A proof to one broker of holding this key, for a connection made with another key."""
        return hmac.digest(self.secret_key.encode(), broker_key.encode(), "sha256")

    def pass_for(self, broker_key: str) -> Credential:
        return Credential(self.name, self.public_key, _digest(self.proof(broker_key)))


class Roster:
    """The participants that a broker admits."""

    def __init__(self, operator: str, passes: Iterable[Credential]) -> None:
        self.operator = operator
        self.by_name = {entry.name: entry for entry in passes}
        self.owners = {entry.public_key: name for name, entry in reversed(self.by_name.items())}
        """By key, the first that holds it."""


@dataclass(frozen=True)
class BrokerAddress:
    endpoint: str
    public_key: str


def _digest(proof: bytes) -> str:
    return hashlib.sha256(proof).hexdigest()
