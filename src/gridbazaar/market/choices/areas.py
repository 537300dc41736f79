"""What a network's lines mean for a search of the offers: bounds on the agents beyond each."""

from typing import NamedTuple

import numpy as np

from gridbazaar.common.arrays import Array, Mask
from gridbazaar.devices.network.device import network_among
from gridbazaar.market.bid_table import BidTable

CONGESTED = 0.1
"""As a share of the typical price. Losses alone keep the prices at the buses closer than this."""
# As a share of a limit, for the losses, which an offer knows nothing of.
_MARGIN = 0.005


class Area(NamedTuple):
    """The agents beyond a line, and the bounds on their summed power."""

    agents: Mask
    lower: Array
    upper: Array


def areas_in(book: BidTable, price: Array, scale: float) -> tuple[list[Area], Array]:
    """The areas, and the prices without the congestion that their bounds stand for.

    The book holds bids that balance at `price`. Where they fill a line, they show how much of its
    limit reactive power leaves.
    """
    network = network_among(getattr(book.members[book.operator], "devices", ()))
    areas, plain = [], price.copy()
    for connections, limit in network.beyond_limited_lines() if network else ():
        agents = np.array([member.bus in connections for member in book.members])
        if not agents.any():
            continue
        markets = np.unique(book.market[: book.agents][agents])
        flow, ends = book.bids[: book.agents][agents].sum(axis=0), []
        for sign in (-1, 1):
            is_dear = (sign * (price[markets] - price[0])).min(axis=0) > CONGESTED * scale
            most = float((sign * flow).max())
            # A line that is far from full is not what has raised the price.
            is_full = is_dear & (sign * flow >= (1 - _MARGIN) * most) & (most > 0.7 * limit)
            plain[np.ix_(markets, is_full)] = price[0, is_full]
            room = most if is_full.any() else max((1 - _MARGIN) * limit, most)
            ends.append(np.full(len(flow), sign * room))
        areas.append(Area(agents, *ends))
    return areas, plain
