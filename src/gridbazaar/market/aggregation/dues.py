"""What an area owes beyond its energy: its members' charges, and their part of the uplift.

Only the aggregator can work these out. So before a period is settled it gets a draft of its bill,
and answers with their sums.
"""

from collections.abc import Mapping, Sequence
from copy import deepcopy

from gridbazaar.ledger.ledger import Ledger
from gridbazaar.market.bid_table import BidTable
from gridbazaar.market.settlement import Cleared, made_whole, settle
from gridbazaar.protocols.messages import Dues
from gridbazaar.time.horizon import Horizon


def dues_of(
    ledger: Ledger,
    book: BidTable,
    horizon: Horizon,
    cleared: Cleared,
    below: Mapping[int, Dues],
    uplift: float,
    charges: Sequence[str],
) -> Dues:
    """`below` has those of its own aggregators. Nothing is entered in the `ledger`."""
    losses, consumed = made_whole(book, horizon, cleared.traded, below)
    consumed[book.operator] = 0
    items = settle(deepcopy(ledger), book, horizon, cleared, below, uplift)[1].items
    collected = {name: -float(items[name][book.operator]) for name in charges if name in items}
    return Dues(float(losses.sum()), float(consumed.sum()), collected)
