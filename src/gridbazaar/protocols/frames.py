"""What travels between the broker and its peers. docs/protocol.md is the specification."""

from typing import Annotated, Literal, TypeAlias

from msgspec import Meta, Raw, Struct

VERSION = 1

MAX_FRAME_BYTES = 64 * 2**20
MAX_MESSAGE_BYTES = 64 * 2**10
"""For one message from an agent, without its arrays."""
MAX_ARRAYS = 1_000_000
MAX_AGENTS = 100_000
"""On one broker, and so also the most messages in a batch."""
FRAMES_PER_SECOND, FRAME_BURST = 100, 1000
"""For one key, on top of a frame for each request that it is sent."""

Code: TypeAlias = Literal[
    "malformed",
    "oversized",
    "version",
    "rate",
    "forbidden",
    "unknown",
    "replaced",
    "stale",
    "duplicate",
    "unusable",
]


class Frame(Struct, frozen=True, kw_only=True, tag=str.lower):
    v: int = VERSION


class Hello(Frame, frozen=True, kw_only=True):
    """Opens a link for the owner of the connection's key, and for each agent with a proof."""

    proofs: Annotated[dict[str, bytes], Meta(max_length=MAX_AGENTS)] = {}


class Welcome(Frame, frozen=True, kw_only=True):
    agents: list[str]
    """Everyone that the link speaks for."""


class Batch(Frame, frozen=True, kw_only=True):
    """The market's messages for one link, or from it. They name arrays by their place."""

    arrays: Raw
    messages: Raw


class Presence(Frame, frozen=True, kw_only=True):
    """Tells the operator who is on a link now; nobody, once it is gone."""

    link: int
    agents: list[str]


class Progress(Frame, frozen=True, kw_only=True):
    """The operator's note of where the run stands."""

    run: str
    status: str
    """`running`, or how the run ended."""
    reason: str = ""
    day: int = 0
    round: int = 0
    imbalance: float | None = None
    missing: dict[str, str] = {}


class Beat(Frame, frozen=True, kw_only=True):
    """Sent to every link each second."""

    operator: bool
    """Whether the operator is connected."""
    run: str = ""
    status: str = ""
    """Of the last run that the broker has heard of."""


class Ping(Frame, frozen=True, kw_only=True):
    """The broker sends it back, once it has dealt with all that came before."""

    number: int = 0


class Query(Frame, frozen=True, kw_only=True):
    """Asks for a Report."""


class Report(Frame, frozen=True, kw_only=True):
    connected: list[str]
    absent: list[str]
    progress: Progress | None


class Error(Frame, frozen=True, kw_only=True):
    code: str
    reason: str
    agent: str | None = None
    """Whom it concerns, if that is one agent."""


AnyFrame: TypeAlias = (
    Hello | Welcome | Batch | Presence | Progress | Beat | Ping | Query | Report | Error
)


class Refused(Exception):
    """A peer's frame cannot be accepted."""

    def __init__(self, code: Code, reason: str, agent: str | None = None) -> None:
        super().__init__(reason)
        # A reason may quote the peer, and goes into logs.
        shown = "".join(char if char.isprintable() else "?" for char in reason[:300])
        self.error = Error(code=code, reason=shown, agent=agent)
