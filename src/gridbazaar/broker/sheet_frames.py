"""Sheets of quotes and of bids as frames, for a link that hosts many agents."""

from collections.abc import Iterator

import numpy as np

from gridbazaar.common.arrays import Array, Indices
from gridbazaar.ledger.charges.base import Levy
from gridbazaar.market.sheets import BidSheet, QuoteSheet
from gridbazaar.protocols import codec
from gridbazaar.protocols.codec import FLOAT64, Bids, Quotes, Refused
from gridbazaar.protocols.messages import Bid, Surcharge, Terms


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
        commitments=part.commitments,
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
        agents=np.arange(count),
        names=frame.agents,
        commitments=frame.commitments,
        levies=[levies[place] for place in frame.price_of],
        has_levies=any(levy.surcharges for levy in levies),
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


def _prices(sheet: QuoteSheet) -> tuple[list[memoryview], list[int]]:
    """Each different price with its surcharges, and which of them each agent has."""
    keys = sheet.markets[sheet.agents].tolist()
    if sheet.has_levies:
        keys = list(zip(keys, map(id, sheet.levies), strict=True))
    samples = {key: place for place, key in enumerate(keys)}
    blocks: dict[bytes, int] = {}
    found = {
        key: blocks.setdefault(_bytes(sheet.prices_at(place)).tobytes(), len(blocks))
        for key, place in samples.items()
    }
    return [memoryview(block) for block in blocks], [found[key] for key in keys]


def _bytes(values: Array) -> memoryview:
    return np.ascontiguousarray(values, FLOAT64).data.cast("B")
