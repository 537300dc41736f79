"""The bids of the operator's own devices, among which a network needs the others' reports."""

import numpy as np

from gridbazaar.agents.participant import Participant
from gridbazaar.common.errors import InfeasibleError, SolveError
from gridbazaar.market.bid_table import BidTable
from gridbazaar.market.network import informed, reporting
from gridbazaar.market.outcome import NotCleared
from gridbazaar.protocols.messages import (
    Bid,
    Quote,
    Status,
)

# Early bids can be so far beyond a line's limit that their reactive power alone would fill it.
# For a few rounds the network then assumes less of it, which lets prices push those bids back.
_SHARES, _MOST_ALLOWANCES = (0.5, 0.25, 0.0), 30
# A change below this share of the peak is not worth compiling the network again for.
_NOISE = 1e-6
_UNPRICED = (
    "the network cannot carry the reactive power of loads that run on their owners' own supply, "
    "and no price of energy moves them; the mode 'central' finds a schedule if there is one"
)


class OwnBids:
    def __init__(self, own: Participant, book: BidTable) -> None:
        self._own, self._book, self._allowances = own, book, 0
        nothing = np.zeros(book.bids.shape[1])
        book.self_supply = {name: nothing for name in reporting(own.as_bid) if name in book.index}
        if book.self_supply:
            self._assume(1.0)

    def __call__(self, quote: Quote) -> Bid:
        try:
            return self._bid(quote)
        except SolveError as error:
            status: Status = "infeasible" if isinstance(error, InfeasibleError) else "not_converged"
            raise NotCleared(status, f"agent '{self._own.name}': {error}") from None

    def _bid(self, quote: Quote) -> Bid:
        if self._book.self_supply and self._book.unheard_supply() > _NOISE * self._book.peak():
            self._assume(1.0)
        for share in _SHARES if self._book.self_supply else ():
            try:
                return self._own.bid(quote)
            except InfeasibleError:
                self._allowances += share == _SHARES[0]
                if self._allowances > _MOST_ALLOWANCES:
                    raise NotCleared("not_converged", _UNPRICED) from None
                self._assume(share)
        return self._own.bid(quote)

    def _assume(self, share: float) -> None:
        supply = {name: share * power for name, power in self._book.self_supply.items()}
        self._book.assumed_supply = supply
        self._own.problem.revise(lambda devices: informed(devices, supply))
