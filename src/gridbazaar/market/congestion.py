"""Finding the line, transformer or voltage limit that makes a market infeasible."""

from collections.abc import Sequence

import numpy as np

from gridbazaar.common.arrays import largest
from gridbazaar.devices.base import Device
from gridbazaar.devices.network.device import network_among
from gridbazaar.devices.network.overload import find_overload
from gridbazaar.market.bid_table import BidTable
from gridbazaar.market.outcome import NotCleared, cannot_balance
from gridbazaar.market.setting import Setting
from gridbazaar.protocols.messages import ENERGY, Range
from gridbazaar.time.horizon import Horizon

_NOISE = 1e-4


def with_overload_named(
    failure: NotCleared, book: BidTable, own: Sequence[Device], setting: Setting, horizon: Horizon
) -> NotCleared:
    """`book` holds the bids that came nearest to balance, and `own` the operator's devices.

    The gap that the rounds leave is spread over many buses, so the shortfall is worked out afresh.
    """
    network = network_among(own)
    if network is None or failure.status != "infeasible":
        return failure
    names = [f"{ENERGY}@{connection.name}" for connection in network.connections]
    markets, others = [book.markets.index(name) for name in names], ~book.own[:, None]
    demand, lower, upper = (
        book.total(np.where(others, rows, 0))[markets]
        for rows in (np.clip(book.bids, book.lower, book.upper), book.lower, book.upper)
    )
    slack = Range(lower[0], upper[0])
    if len(own) > 1:  # The operator's other devices are at the slack, with ranges of their own.
        slack = Range(horizon.full(-np.inf), horizon.full(np.inf))
    found = find_overload(network, demand, slack, book.self_supply, horizon)
    if found.relief is None:
        for slot in range(horizon.slots):
            if causes := found.causes(slot):
                when = setting.time.describe(horizon.first + slot)
                reason = f"in {when} {', and '.join(causes)}"
                return NotCleared("infeasible", reason, slot=horizon.first + slot)
        return failure
    total = found.relief.sum(axis=0)
    # Less than the gap that was seen means that something else is short, such as the reserve.
    if largest(total) < max(_NOISE * book.peak(), abs(_shortfall(failure)) / 2):
        return failure
    overall = cannot_balance(setting, horizon.first, [ENERGY], total[None])
    slot = int(np.argmax(np.abs(total) >= (1 - 1e-3) * largest(total)))
    if causes := found.causes(slot):
        return overall.explained(", and ".join(causes))
    worst = names[int(np.argmax(np.abs(found.relief[:, slot])))]
    return cannot_balance(setting, horizon.first, [worst], total[None])


def _shortfall(failure: NotCleared) -> float:
    amount = failure.details.get("shortfall")
    return amount if isinstance(amount, float) else 0.0
