"""The part of the price step that each row does for itself, wherever the row is kept.

A row has an anchor, a stiffness and some history. It follows the operator's steps, and the operator
learns only sums. So the same class serves at the operator and beside a host's agents.
"""

from collections.abc import Sequence
from functools import partial
from typing import NamedTuple

import numpy as np

from gridbazaar.common.arrays import Array, Indices, Mask
from gridbazaar.protocols.messages import PriceStep, Terms
from gridbazaar.solvers.compiled.layout import (
    BACK,
    MATRICES,
    MEMORY,
    MIX,
    OWN_PRICE,
    POINT,
    PRODUCTS,
    REFIT,
    ROW_ANCHOR,
    ROW_STIFFNESS,
    SERIES_SUMMED,
    STAY,
    STEP_CHANGES,
    TARGET_CHANGES,
)
from gridbazaar.solvers.compiled.pack import kernels
from gridbazaar.solvers.compiled.response import warm_up
from gridbazaar.solvers.compiled.threads import parts_for, run_all

_RULES = {"stay": STAY, "mix": MIX, "back": BACK, "refit": REFIT}
# Microseconds for each row and slot.
_WORK = 0.008


class Measures(NamedTuple):
    """A round's sums over the rows. The first five have a row per market."""

    point: Array
    move: Array
    """From the anchors to the bids."""
    give: Array
    """The inverse of the stiffness."""
    gap: Array
    square: Array
    """The move as a gap in price, and its square, each times the row's weight."""
    products: Array
    """For Anderson's method: the step with itself; its change with itself and with the step; the
    target's change with itself; and those three with each remembered change.
    """

    @classmethod
    def of(cls, totals: Array, slots: int) -> "Measures":
        series = totals[:-PRODUCTS].reshape(-1, SERIES_SUMMED, slots)
        return cls(*series.swapaxes(0, 1), totals[-PRODUCTS:])  # type: ignore[call-arg]


def measures_length(markets: int, slots: int) -> int:
    return markets * SERIES_SUMMED * slots + PRODUCTS


class PriceRows:
    def __init__(self, weight: Array, market: Indices, quoted: Mask, owned: Mask) -> None:
        """The operator's own rows are not `quoted`. A market's filler is not `owned`."""
        self.weight, self._market = weight, market
        self._moves = np.stack([quoted, owned], axis=1).astype(np.float64)

    def start(self, point: Array, scale: float) -> None:
        self.state = state = np.zeros((MATRICES, *self.weight.shape))
        self.kept: Indices = np.arange(len(point))
        """The rows that are kept here. The others' pages stay untouched, and take no memory."""
        state[POINT] = point
        np.divide(scale, self.weight, out=state[ROW_STIFFNESS])
        self._observed, self._seen = False, -1

    def keep(self, rows: Indices) -> None:
        """Give up all other rows, before any round is measured."""
        old, self.kept = self.state, rows
        self.state = np.zeros(old.shape)
        self.state[:OWN_PRICE, rows] = old[:OWN_PRICE, rows]

    @property
    def terms(self) -> Terms:
        """They change in place with the next step."""
        return Terms(self._price, self.state[ROW_ANCHOR], self.state[ROW_STIFFNESS])

    @property
    def in_use(self) -> list[int]:
        """The matrices of its state that hold something."""
        changes = range(min(self._seen, MEMORY))
        return [
            *range(STEP_CHANGES),
            *(first + at for first in (STEP_CHANGES, TARGET_CHANGES) for at in changes),
        ]

    def follow(self, step: PriceStep) -> None:
        self._price = step.price.reshape(-1, self.weight.shape[1]).copy()
        place = self._seen % MEMORY if self._seen >= 0 else -1
        self._seen = {"stay": self._seen, "mix": self._seen + 1, "back": 0}.get(step.rule, -1)
        if step.rule != "forget":
            rule = (
                self._price,
                _RULES[step.rule],
                place,
                np.array(step.mix),
                (step.scale, step.closing, step.dragging),
            )
            call = partial(
                kernels("price_step").advance, self.state, self.weight, self._moves, self._market
            )
            run_all([partial(call, rows, *rule) for rows in self._parts()], self._work)

    def measure(self, bids: Array) -> list[Array]:
        """The parts of `Measures`, for `total_of`."""
        parts, known = self._parts(), (bids, self._price, self._observed, min(self._seen, MEMORY))
        sums = [np.zeros((2, measures_length(*self._price.shape))) for _ in parts]
        call = partial(
            kernels("price_step").measure, self.state, self.weight, self._moves, self._market
        )
        run_all(
            [partial(call, rows, *known, own) for rows, own in zip(parts, sums, strict=True)],
            self._work,
        )
        self._observed = True
        return sums

    @property
    def _work(self) -> float:
        return float(_WORK * len(self.kept) * self.weight.shape[1])

    def _parts(self) -> list[Indices]:
        count = parts_for(self._work)
        return np.array_split(self.kept, count) if count > 1 else [self.kept]


def added(values: Array, rows: Indices, market: Indices, markets: int) -> Array:
    """A part for `total_of`: the sum of some rows by market, then of their positive parts."""
    sums = np.zeros((2, (markets + 1) * values.shape[1]))
    kernels("price_step").add_rows(values, rows, market, sums)
    return sums


def joined(parts: Sequence[Array]) -> Array:
    """Each part has a row of rounded sums, and a row of what their rounding has left out."""
    if len(parts) == 1:
        return parts[0]
    rows = np.concatenate(parts)
    return added(rows, np.arange(len(rows)), np.zeros(len(rows), np.intp), 1)[:, : rows.shape[1]]


def total_of(parts: Sequence[Array]) -> Array:
    whole = joined(parts)
    return np.asarray(whole[0] + whole[1])


def load_kernels() -> None:
    """Load all compiled code, compiling it if this is the first run. It starts no thread."""
    warm_up()
    load_price_step()


def load_price_step() -> None:
    ones, first, every = np.ones((1, 1)), np.zeros(1, np.intp), np.ones(1, np.bool_)
    rows = PriceRows(ones, first, every, every)
    rows.start(ones, 1.0)
    rows.follow(PriceStep(ones[0]))
    total_of(2 * rows.measure(ones))
