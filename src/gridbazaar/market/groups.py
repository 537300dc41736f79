"""Groups of agents whose rows their host keeps, as the operator sees them.

Such a group gets one signal in a round, and answers with one set of sums. Whatever needs single
rows, such as an offer or a bill, first asks for them.
"""

from collections import defaultdict
from collections.abc import Generator, Iterator, Sequence
from typing import Any, TypeAlias, TypeVar

import numpy as np

from gridbazaar.common.arrays import Array, Indices, Mask
from gridbazaar.market.bid_table import BidTable, Quoter
from gridbazaar.market.prices import Pricing
from gridbazaar.market.rows import measures_length
from gridbazaar.market.sheets import besides_rows
from gridbazaar.protocols.messages import (
    FromAgent,
    FromOperator,
    GapShare,
    Handover,
    Phase,
    Signal,
    Sums,
)
from gridbazaar.solvers.compiled.layout import POINT, ROW_ANCHOR

Ending = TypeVar("Ending")
Playing: TypeAlias = Generator[Sequence[FromOperator], Sequence[FromAgent], Ending]
"""Yields requests, is sent their answers, and returns its ending."""
Rounds: TypeAlias = Playing[None]
BIDS = -1
"""A signal that wants this matrix asks for the latest bids."""
LEAST_GROUP = 256
"""For fewer agents, their quotes cost less than handing their rows over and asking for them."""
# So that a handover fits into one frame.
_MOST_NUMBERS = 7_500_000


class Groups:
    def __init__(self, book: BidTable, pricing: Pricing, quoter: Quoter, turns: Indices) -> None:
        """Hand over every row that can be. No round may have been measured since they started."""
        self._book, self._pricing, self._quoter = book, pricing, quoter
        self.members = {book.names[rows[0]]: rows for rows in _groups_in(book, quoter)}
        """The rows of each group, by the agent that is sent its signals."""
        self._handovers = {name: self._handover(rows, turns) for name, rows in self.members.items()}
        self._number = 0
        self.turn = -1
        """The latest turn in which integer choices were asked for."""
        apart = np.ones(len(book.bids), np.bool_)
        for rows in self.members.values():
            apart[rows] = False
        pricing.rows.keep(np.flatnonzero(apart))
        self._kept = np.flatnonzero(apart[: book.agents])

    def kept_among(self, asked: Mask) -> Indices:
        """Those of the agents that are in no group."""
        return self._kept[asked[self._kept]]

    def signals(self, phase: Phase, share: GapShare | None = None) -> list[Signal]:
        """With their first sums come their bids, which are held if their host is lost."""
        wants = BIDS if self._handovers else None
        return self._signals(
            phase=phase,
            share=share,
            turn=self.turn,
            outlook=self._quoter.outlook,
            catching_up=self._quoter.catching_up,
            wants=wants,
        )

    def take(self, answers: Sequence[FromAgent]) -> list[Array]:
        """Put the sums of their bids into the book, and return their other sums."""
        totals, width = [], 2 * self._book.bids.shape[1]
        for sums in _sums_in(answers):
            assert sums.totals is not None
            totals.append(sums.totals.reshape(2, -1))
        self._put(answers, self._book.bids)
        self._book.summed = self._pricing.rows.kept, [part[:, :width] for part in totals]
        return [part[:, width:] for part in totals]

    def ask_for_bids(self) -> Rounds:
        if self._book.summed:
            self._put((yield self._signals(wants=BIDS)), self._book.bids)
            self._book.summed = None

    def ask_for_anchors(self) -> Rounds:
        self._put((yield self._signals(wants=ROW_ANCHOR)), self._pricing.anchor)

    def take_back(self) -> Rounds:
        """The operator keeps every row again, just as it would have had them."""
        rows = self._pricing.rows
        yield from self.ask_for_bids()
        for matrix in rows.in_use:
            self._put((yield self._signals(wants=matrix)), rows.state[matrix])
        rows.kept = np.arange(len(self._book.bids))

    def _signals(self, **question: Any) -> list[Signal]:
        quoter, steps = self._quoter, tuple(self._pricing.steps)
        address: dict[str, Any] = {
            "run": quoter.run,
            "day": quoter.day,
            "round": quoter.round,
            "number": self._number,
        }
        self._pricing.steps.clear()
        self._number += 1
        return [
            Signal(
                **address,
                agent=name,
                rows=len(rows),
                handover=self._handovers.pop(name, None),
                steps=steps,
                **question,
            )
            for name, rows in self.members.items()
        ]

    def _put(self, answers: Sequence[FromAgent], matrix: Array) -> None:
        for sums in _sums_in(answers):
            if sums.rows is not None:
                matrix[self.members[sums.agent]] = sums.rows.reshape(-1, matrix.shape[1])

    def _handover(self, rows: Indices, turns: Indices) -> Handover:
        pricing, levies = self._pricing, self._quoter.levies
        used, levy_of = np.unique(levies.of_row[rows], return_inverse=True)
        return Handover(
            agents=[*map(self._book.names.__getitem__, rows.tolist())],
            points=pricing.rows.state[POINT, rows].ravel(),
            weights=pricing.weight[rows].ravel(),
            scale=pricing.first_scale,
            draws=self._quoter.draws[rows],
            turns=turns[rows].tolist(),
            levies=[levies.different[place] for place in used.tolist()],
            levy_of=levy_of.tolist(),
        )


def has_groups(book: BidTable) -> bool:
    """A network needs single bids in every round, for their reactive power and for balancing."""
    return not book.has_buses and any(join.group for join in book.joins)


def has_lengths(sums: Sums, signal: Signal, slots: int) -> bool:
    """Whether it has just the arrays that were asked for, each with its right length."""
    further = slots if signal.share else measures_length(1, slots)
    lengths = (
        2 * (2 * slots + further) if signal.phase else None,
        None if signal.wants is None else signal.rows * slots,
    )
    return lengths == tuple(
        None if part is None else len(part) for part in (sums.totals, sums.rows)
    )


def _sums_in(answers: Sequence[FromAgent]) -> list[Sums]:
    return [answer for answer in besides_rows(answers) if isinstance(answer, Sums)]


def _groups_in(book: BidTable, quoter: Quoter) -> Iterator[Indices]:
    """Whoever is asked by name in some round stays with the operator."""
    by_name: dict[str, list[int]] = defaultdict(list)
    apart = {book.operator, *book.utilities.tolist(), *book.extra_rows}
    for agent, join in enumerate(book.joins):
        if join.group and not join.may_deviate and agent not in apart:
            by_name[join.group].append(agent)
    _, steps, peaks = quoter.levies.arrays
    for rows in by_name.values():
        numbers = len(rows) * (2 * book.bids.shape[1] + 16) + steps.size + peaks.size
        if len(rows) >= LEAST_GROUP:
            yield from np.array_split(rows, min(numbers // _MOST_NUMBERS + 1, len(rows)))
