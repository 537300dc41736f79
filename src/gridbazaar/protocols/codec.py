"""The frames that pass between a peer and the broker, and their encoding as msgpack."""

from collections.abc import Iterator, Sequence
from functools import cache
from typing import Annotated, Any, Literal, TypeAlias, TypeVar

import numpy as np
from msgspec import DecodeError, Meta, Raw, Struct, msgpack

from gridbazaar.common.arrays import Array
from gridbazaar.protocols.messages import FromAgent, FromOperator, Message, Phase
from gridbazaar.time.horizon import CatchingUp, Outlook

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

_FEW = Meta(max_length=MAX_AGENTS)


class Frame(Struct, frozen=True, kw_only=True, tag=str.lower):
    v: int = VERSION


class Hello(Frame, frozen=True, kw_only=True):
    """Opens a link for the owner of the connection's key, and for each agent with a proof."""

    proofs: Annotated[dict[str, bytes], _FEW] = {}
    sheets: bool = False
    """Whether the link takes Quotes."""
    bundles: bool = False
    """Whether it takes Many."""


class Welcome(Frame, frozen=True, kw_only=True):
    agents: list[str]
    """Everyone that the link speaks for."""
    sums: bool = False
    """Whether the broker knows the messages Signal and Sums, and the frame Many."""


class Batch(Frame, frozen=True, kw_only=True):
    """The market's messages for one link, or from it. They name arrays by their place."""

    arrays: Raw
    messages: Raw


class Many(Batch, frozen=True, kw_only=True):
    """Stands for an opening, a bill or an answer to one, for each of many agents of a link.

    Its one message is their model. They differ from it by a row of each of the `matrices`.
    """

    agents: Annotated[list[str], Meta(min_length=1, max_length=MAX_AGENTS)]
    matrices: Annotated[list[memoryview], Meta(max_length=2)]


class Sheet(Frame, frozen=True, kw_only=True):
    """One round's messages for many agents of a link, as matrices with a row for each agent."""

    run: Annotated[str, Meta(max_length=MAX_MESSAGE_BYTES)]
    day: int
    round: int
    agents: Annotated[list[str], Meta(min_length=1, max_length=MAX_AGENTS)]


class Quotes(Sheet, frozen=True, kw_only=True):
    """Stands for quotes that ask for nothing but power."""

    phase: Phase
    outlook: Outlook | None
    commitments: Annotated[list[int], _FEW]
    prices: Annotated[list[memoryview], _FEW]
    """Each has a row for the price, and then a threshold and a rate for each surcharge."""
    price_of: Annotated[list[Annotated[int, Meta(ge=0)]], _FEW]
    draws: memoryview
    anchors: memoryview
    stiffnesses: memoryview
    catching_up: CatchingUp | None = None


class Bids(Sheet, frozen=True, kw_only=True):
    """Stands for bids that have nothing but power."""

    power: memoryview


class Presence(Frame, frozen=True, kw_only=True):
    """Tells the operator who is on a link now; nobody, once it is gone."""

    link: int
    agents: list[str]
    sheets: bool = False
    bundles: bool = False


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
    Hello
    | Welcome
    | Batch
    | Many
    | Quotes
    | Bids
    | Presence
    | Progress
    | Beat
    | Ping
    | Query
    | Report
    | Error
)


class Refused(Exception):
    """A peer's frame cannot be accepted."""

    def __init__(self, code: Code, reason: str, agent: str | None = None) -> None:
        super().__init__(reason)
        # A reason may quote the peer, and goes into logs.
        shown = "".join(char if char.isprintable() else "?" for char in reason[:300])
        self.error = Error(code=code, reason=shown, agent=agent)


Payload: TypeAlias = bytes | memoryview
Decoded = TypeVar("Decoded")

FLOAT64 = np.dtype("<f8")


class Address(Struct, gc=False):
    """As much of a message as routing needs."""

    type: str
    agent: str


class _FrameVersion(Struct):
    v: int


_REQUESTS = Annotated[list[FromOperator], _FEW]
_ANSWERS = Annotated[list[FromAgent], _FEW]
_ADDRESSES = Annotated[list[Address], _FEW]
_UNREAD = Annotated[list[Raw], _FEW]
_ARRAYS = Annotated[list[memoryview], Meta(max_length=MAX_ARRAYS)]


def encode(frame: Frame) -> bytes:
    return msgpack.encode(frame)


def decode(payload: Payload) -> AnyFrame:
    if len(payload) > MAX_FRAME_BYTES:
        raise Refused("oversized", f"a frame may have {MAX_FRAME_BYTES:,} bytes at most")
    # The version is read alone, since another version's frames may have any shape.
    if (version := _read(payload, _decoder(_FrameVersion)).v) != VERSION:
        raise Refused("version", f"this side speaks version {VERSION}, not {version}")
    frame: AnyFrame = _read(payload, _decoder(AnyFrame))
    return frame


def pack(messages: Sequence[Message]) -> Iterator[bytes]:
    """The messages as one batch, or as several if one would be too large."""
    parts, arrays = batched(messages)
    payload = encode(Batch(**parts))
    fits = len(payload) <= MAX_FRAME_BYTES and len(messages) <= MAX_AGENTS
    if (fits and arrays <= MAX_ARRAYS) or len(messages) == 1:
        yield payload
    else:
        yield from pack(messages[: len(messages) // 2])
        yield from pack(messages[len(messages) // 2 :])


def batched(messages: Sequence[Message]) -> tuple[dict[str, Any], int]:
    """The fields of a batch, and the number of its arrays."""
    places: dict[bytes, int] = {}
    # Many messages share one array, such as the price. The messages keep each of them alive.
    seen: dict[int, int] = {}

    def place(value: Any) -> Any:
        if (known := seen.get(id(value))) is None:
            if isinstance(value, np.generic):
                return value.item()
            content = value.astype(FLOAT64, copy=False).tobytes()
            known = seen[id(value)] = places.setdefault(content, len(places))
        return known

    listed = Raw(msgpack.encode(list(messages), enc_hook=place))
    return {"arrays": Raw(msgpack.encode(list(places))), "messages": listed}, len(places)


def requests_in(batch: Batch) -> list[FromOperator]:
    return _unpack(batch, _REQUESTS)


def answers_in(batch: Batch) -> list[FromAgent]:
    return _unpack(batch, _ANSWERS)


def row_length(matrix: memoryview, rows: int) -> int:
    length, rest = divmod(len(matrix), rows * FLOAT64.itemsize)
    if rest or not length:
        raise Refused("malformed", "a matrix should have equal rows, with 8 bytes for each number")
    return length


def rows_in(matrix: memoryview, rows: int) -> Array:
    """Read-only, and copied out of the frame, where they lie unaligned."""
    shape = rows, row_length(matrix, rows)
    return np.frombuffer(bytes(matrix), FLOAT64).reshape(shape)


def addresses_in(batch: Batch) -> list[Address]:
    addresses: list[Address] = _read(batch.messages, _decoder(_ADDRESSES))
    return addresses


def require_small_messages(batch: Batch) -> None:
    """Checked before anything is built from them, since small items swell when decoded."""
    if len(batch.messages) <= MAX_MESSAGE_BYTES:
        return
    if max(map(len, _read(batch.messages, _decoder(_UNREAD))), default=0) > MAX_MESSAGE_BYTES:
        raise Refused(
            "oversized", f"a message may have {MAX_MESSAGE_BYTES:,} bytes besides its arrays"
        )


def _unpack(batch: Batch, shape: Any) -> list[Any]:
    arrays = dict(enumerate(_arrays(batch)))
    decoder = msgpack.Decoder(shape, dec_hook=lambda _, place: arrays[place])
    try:
        messages: list[Any] = _read(batch.messages, decoder)
    except KeyError:
        raise Refused("malformed", "a message names an array that the batch lacks") from None
    return messages


def _arrays(batch: Batch) -> list[Array]:
    """Read-only, and copied out of the frame, where they lie unaligned."""
    parts = _read(batch.arrays, _decoder(_ARRAYS))
    sizes = set(map(len, parts))
    if any(size % FLOAT64.itemsize for size in sizes):
        raise Refused("malformed", "an array should have 8 bytes for each number")
    if len(sizes) == 1 and 0 not in sizes:
        return list(np.frombuffer(b"".join(parts), FLOAT64).reshape(len(parts), -1))
    return [np.frombuffer(bytes(part), FLOAT64) for part in parts]


@cache
def _decoder(shape: Any) -> "msgpack.Decoder[Any]":
    return msgpack.Decoder(shape)


def _read(payload: Payload | Raw, decoder: "msgpack.Decoder[Decoded]") -> Decoded:
    try:
        return decoder.decode(payload)
    except RecursionError:
        raise Refused("oversized", "the frame is nested too deeply") from None
    except (DecodeError, ValueError, TypeError, OverflowError) as error:
        raise Refused("malformed", str(error)) from None
