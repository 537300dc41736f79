"""Sheets of quotes and of bids, and bundles, as frames, for a link that hosts many agents."""

from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np

from gridbazaar.common.arrays import Array, Indices, Mask
from gridbazaar.ledger.charges.base import Levy
from gridbazaar.market.bundles import Alike
from gridbazaar.market.sheets import BidSheet, Levies, QuoteSheet
from gridbazaar.protocols import codec
from gridbazaar.protocols.codec import FLOAT64, Bids, Many, Quotes, Refused
from gridbazaar.protocols.messages import Bid, Bill, Join, Message, Open, Receipt, Surcharge, Terms

_MATRICES: dict[type[Message], int] = {Open: 0, Join: 2, Bill: 2, Receipt: 0}


def fit_frames(sheet: QuoteSheet) -> Mask:
    """By place, whether a frame can carry the quote."""
    has_peaks = np.array([bool(levy.peaks) for levy in sheet.levies.different])
    fit = sheet.plain & ~has_peaks[sheet.levies.of_row[sheet.agents]]
    return np.append(fit, np.zeros(len(sheet.others), np.bool_))


def packed_quotes(sheet: QuoteSheet, places: Indices) -> Iterator[bytes]:
    """Some plain quotes as one frame, or as several if one would be too large."""
    part = sheet.part(places)
    prices, price_of = _prices(part)
    frame = Quotes(
        run=part.run,
        day=part.day,
        round=part.round,
        agents=part.names,
        phase=part.phase,
        outlook=part.outlook,
        catching_up=part.catching_up,
        commitments=part.commitments[part.agents].tolist(),
        prices=prices,
        price_of=price_of,
        draws=_bytes(part.draws[part.agents]),
        anchors=_bytes(part.rows.anchor[part.agents]),
        stiffnesses=_bytes(part.rows.stiffness[part.agents]),
    )
    if len(payload := codec.encode(frame)) <= codec.MAX_FRAME_BYTES or len(places) == 1:
        yield payload
    else:
        for half in np.array_split(places, 2):
            yield from packed_quotes(sheet, half)


def quotes_in(frame: Quotes) -> QuoteSheet:
    count = len(frame.agents)
    anchor, stiffness = codec.rows_in(frame.anchors, count), codec.rows_in(frame.stiffnesses, count)
    draws, size = codec.rows_in(frame.draws, count), anchor[0].nbytes
    fits = (
        anchor.shape == stiffness.shape
        and count == len(frame.commitments) == len(frame.price_of) == draws.size
        and max(frame.price_of) < len(frame.prices)
        and all(len(block) % (2 * size) == size for block in frame.prices)
    )
    if not fits:
        raise Refused("malformed", "the parts of a sheet of quotes differ in their sizes")
    blocks = [codec.rows_in(block, len(block) // size) for block in frame.prices]
    levies = [Levy(tuple(map(Surcharge, block[1::2], block[2::2]))) for block in blocks]
    return QuoteSheet(
        run=frame.run,
        day=frame.day,
        round=frame.round,
        phase=frame.phase,
        outlook=frame.outlook,
        catching_up=frame.catching_up,
        agents=np.arange(count),
        everyone=frame.agents,
        commitments=np.array(frame.commitments),
        levies=Levies(dict(enumerate(map(levies.__getitem__, frame.price_of))), *anchor.shape),
        rows=Terms(np.array([block[0] for block in blocks]), anchor, stiffness),
        markets=np.array(frame.price_of),
        draws=draws.ravel(),
    )


def packed_bids(sheet: BidSheet) -> Iterator[bytes]:
    """They take less room than the quotes that they answer, which came in one frame."""
    to = sheet.quotes
    if names := [to.names[place] for place in sheet.places.tolist()]:
        power = _bytes(sheet.power)
        yield codec.encode(Bids(run=to.run, day=to.day, round=to.round, agents=names, power=power))
    if sheet.others:
        yield from codec.pack(sheet.others)


def bids_in(frame: Bids) -> list[Bid]:
    rows = zip(frame.agents, codec.rows_in(frame.power, len(frame.agents)), strict=True)
    return [
        Bid(run=frame.run, day=frame.day, round=frame.round, agent=name, power=power)
        for name, power in rows
    ]


def packed_alike(alike: Alike[Any]) -> Iterator[bytes]:
    """As one frame, or as several if one would be too large."""
    if not (count := len(alike.agents)):
        return
    parts, matrices = codec.batched([alike.model])[0], [*map(_bytes, alike.matrices)]
    payload = codec.encode(Many(**parts, agents=alike.agents, matrices=matrices))
    if len(payload) <= codec.MAX_FRAME_BYTES or count == 1:
        yield payload
    else:
        for half in np.array_split(np.arange(count), 2):
            yield from packed_alike(alike.part(half))


def alike_in(frame: Many, messages: Sequence[Message]) -> Alike[Any]:
    """`messages` are those of the frame."""
    model = messages[0] if len(messages) == 1 else None
    if model is None or len(frame.matrices) != _MATRICES.get(type(model)):
        raise Refused("malformed", "'many' needs one opening, bill or answer, with its matrices")
    matrices = tuple(codec.rows_in(matrix, len(frame.agents)) for matrix in frame.matrices)
    if isinstance(model, Bill) and matrices[1].shape[1] != 1 + len(model.items):
        raise Refused("malformed", "many bills need a column for the total, and one for each item")
    return Alike(model, frame.agents, matrices)


def _prices(sheet: QuoteSheet) -> tuple[list[memoryview], list[int]]:
    """Each different price with its surcharges, and which of them each agent has."""
    rows, levies = sheet.agents, sheet.levies
    keys = list(zip(sheet.markets[rows].tolist(), levies.of_row[rows].tolist(), strict=True))
    blocks: dict[bytes, int] = {}
    found = {}
    for market, levy in dict.fromkeys(keys):
        block = levies.arrays.steps[levy, : 1 + 2 * len(levies.different[levy].surcharges)].copy()
        block[0] += sheet.rows.price[market]
        found[market, levy] = blocks.setdefault(_bytes(block).tobytes(), len(blocks))
    return [memoryview(block) for block in blocks], [found[key] for key in keys]


def _bytes(values: Array) -> memoryview:
    return np.ascontiguousarray(values, FLOAT64).data.cast("B")
