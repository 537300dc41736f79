"""A host's side of a group: it keeps its agents' rows, and answers each signal with sums."""

from collections.abc import Callable

import numpy as np

from gridbazaar.common.arrays import Array
from gridbazaar.common.errors import GridbazaarError
from gridbazaar.ledger.charges.base import Levy
from gridbazaar.market.balancing import Shares
from gridbazaar.market.groups import BIDS
from gridbazaar.market.rows import PriceRows, added, joined
from gridbazaar.market.sheets import Levies, QuoteSheet
from gridbazaar.protocols.messages import Handover, Signal, Sums, Terms, addressed


class HostedGroup:
    def __init__(self, handover: Handover) -> None:
        self._names, count = handover.agents, len(handover.agents)
        self._draws, self._turns = handover.draws, np.array(handover.turns)
        weight, self._every = handover.weights.reshape(count, -1).copy(), np.ones(count, np.bool_)
        self._market = np.zeros(count, np.intp)
        self._rows = PriceRows(weight, self._market, self._every, self._every)
        self._rows.start(handover.points.reshape(weight.shape), handover.scale)
        levies = [Levy(*parts) for parts in handover.levies]
        self._levies = Levies(
            dict(enumerate(map(levies.__getitem__, handover.levy_of))), *weight.shape
        )
        self._bids = np.zeros_like(weight)
        self._last: Sums | None = None

    def answer(self, signal: Signal, bid: Callable[[QuoteSheet], Array]) -> Sums:
        """An operator that restarts repeats its last signal, and gets the same answer."""
        last, rows = self._last, self._rows
        if last and (signal.number, signal.round) == (last.number, last.round):
            return last
        if signal.number != (last.number + 1 if last else 0):
            raise GridbazaarError("it has missed a signal")
        for step in signal.steps:
            rows.follow(step)
        totals = self._play(signal, bid).ravel() if signal.phase else None
        wanted = None
        if signal.wants is not None:
            wanted = (self._bids if signal.wants == BIDS else rows.state[signal.wants]).flatten()
        self._last = Sums(**addressed(signal), number=signal.number, totals=totals, rows=wanted)
        return self._last

    def _play(self, signal: Signal, bid: Callable[[QuoteSheet], Array]) -> Array:
        assert signal.phase
        rows, share, terms, asked = self._rows, signal.share, self._rows.terms, self._rows.kept
        if share:
            if not share.earlier:
                self._shares = Shares(
                    rows.weight, self._market, self._every, rows.weight.mean(axis=1)
                )
            terms = Terms(terms.price, *self._shares.terms(self._bids.copy(), share))
            asked = np.flatnonzero(self._shares.asked)
        quotes = QuoteSheet(
            run=signal.run,
            day=signal.day,
            round=signal.round,
            phase=signal.phase,
            outlook=signal.outlook,
            catching_up=signal.catching_up,
            agents=asked,
            everyone=self._names,
            commitments=(self._turns <= signal.turn).astype(np.intp),
            levies=self._levies,
            rows=terms,
            markets=self._market,
            draws=self._draws,
        )
        if len(asked) == len(self._bids):
            self._bids = bid(quotes)
        elif len(asked):
            self._bids[asked] = bid(quotes)
        if share:
            self._shares.learn(self._bids, share.peak)
        further = self._shares.room(1) if share else joined(rows.measure(self._bids))
        return np.hstack([added(self._bids, rows.kept, self._market, 1), further])
