"""The problems of many agents in one set of arrays, and the terms that they are solved for."""

from collections.abc import Sequence
from functools import cache, partial
from importlib import import_module
from types import ModuleType
from typing import TypeAlias

import numpy as np

from gridbazaar.common.arrays import Array, Indices, read_only
from gridbazaar.protocols.messages import Peak, Surcharge
from gridbazaar.solvers.compiled.layout import (
    CHARGE,
    CURVES,
    KIND,
    LOWER,
    PLAIN,
    PROGRAM,
    RATE,
    RIGID,
    THRESHOLD,
    UNSOLVED,
    UPPER,
    Answers,
    LevyArrays,
    Problems,
    TermsTable,
)
from gridbazaar.solvers.compiled.threads import parts_for, run_all

Levied: TypeAlias = tuple[Sequence[Surcharge], Sequence[Peak], Array | None]
"""What charges add to a quote, with the shift of its price last."""
_WORK = np.array([0.0, 0.02, 0.25])
"""By method, the microseconds that a block takes for each slot."""


class Pack:
    """An answer does not depend on the pack's other agents, to the last bit."""

    def __init__(self, series: Array, traits: Array, edges: Indices) -> None:
        """Agent `i` has the blocks from `edges[i]` to `edges[i + 1]`, with its stores last."""
        firsts, lasts, count = edges[:-1], edges[1:], len(edges) - 1
        values = series[:, LOWER].copy()
        linked = np.add.reduceat(traits[:, KIND] != PLAIN, firsts, dtype=np.intp)
        moves = np.logical_or.reduceat((values != series[:, UPPER]).any(axis=1), firsts)
        # Adding curves takes one store at most, and it must be free not to charge.
        store = np.maximum(lasts - 3, 0)
        one_store = (
            (linked == 3)
            & (traits[store, KIND] == CHARGE)
            & ~np.logical_or.reduce(values, axis=1)[store]
        )
        method = np.where(
            linked, np.where(one_store, CURVES, PROGRAM), np.where(moves, CURVES, RIGID)
        )
        self._blocks = lasts - firsts
        self._work = _WORK[method] * self._blocks * series.shape[2]
        burns, warm = np.zeros((2, count), np.bool_)
        net = values[firsts]
        for place in range(1, int(self._blocks.max())):
            # Far quicker than `reduceat`. Any other agent's power is found when it is solved.
            if len(rigid := np.flatnonzero((method == RIGID) & (self._blocks > place))):
                net[rigid] += values[firsts[rigid] + place]
        self.problems = Problems(
            series, traits, values, edges, method, net, burns, warm, np.empty((count, 0))
        )
        self._peaks = -1

    def values(self, first: int, count: int) -> Array:
        """Of some agents with equally many blocks, by agent, block and slot."""
        edges, values = self.problems.edges, self.problems.values
        return values[edges[first] : edges[first + count]].reshape(count, -1, values.shape[1])

    def start_like(self, other: "Pack") -> None:
        """Stores are full and empty at much the same times each day, so this is a good start."""
        own, theirs = self.problems, other.problems
        if own.values.shape == theirs.values.shape:
            stores = np.flatnonzero(own.traits[:, KIND] >= CHARGE)
            own.values[stores] = theirs.values[stores]

    def take_over(self, place: int, other: "Pack", there: int) -> None:
        """Go on from the answer that an agent has found in another pack."""
        self._make_room(other._peaks)
        own, theirs = self.problems, other.problems
        self.values(place, 1)[:], own.net[place] = other.values(there, 1), theirs.net[there]
        own.burns[place], own.warm[place] = theirs.burns[there], theirs.warm[there]
        if theirs.warm[there]:
            width = min(own.kept.shape[1], theirs.kept.shape[1])
            own.kept[place, :width] = theirs.kept[there, :width]

    def _make_room(self, peaks: int) -> None:
        if peaks <= self._peaks:
            return
        old, self._peaks = self.problems, peaks
        # Pages of zeros take no memory until an agent needs its program.
        kept = np.zeros((len(old.net), (self._blocks.max() + 3 * peaks) * old.net.shape[1]))
        kept[old.warm, : old.kept.shape[1]] = old.kept[old.warm]
        self.problems = old._replace(kept=kept)


class Asked:
    """Some agents of a pack, each with the row of its terms and the row for its answer."""

    def __init__(self, pack: Pack, places: Indices, rows: Indices, numbers: Indices) -> None:
        work = pack._work[places].cumsum()
        self.pack, self.work, self.numbers = pack, work.item(-1), numbers
        seats, count = np.array([places, rows, numbers]).T.copy(), parts_for(self.work)
        shares = [self.work * part / count for part in range(1, count)]
        self.parts = np.split(seats, work.searchsorted(shares)) if shares else [seats]


def solve_packs(asked: Sequence[Asked], table: TermsTable, answers: Answers) -> None:
    """The values of each agent's blocks are left in its pack."""
    calls = []
    for one in asked:
        if table.anchor.shape[1] != one.pack.problems.net.shape[1]:
            answers.outcome[one.numbers] = UNSOLVED
            continue
        one.pack._make_room(table.levies.peaks.shape[1])
        solve = partial(kernels("batch").solve_batch, one.pack.problems, table)
        calls += [partial(solve, seats, answers) for seats in one.parts]
    run_all(calls, sum(one.work for one in asked))


def solve_one(pack: Pack, place: int, table: TermsTable) -> Array | None:
    """An agent's answer to the first row, or None if it was not found to full accuracy."""
    first = np.zeros(1, np.intp)
    answers = Answers(np.empty((1, pack.problems.net.shape[1])), first.copy())
    solve_packs([Asked(pack, first + place, first, first)], table, answers)
    return answers.power[0] if answers.outcome[0] else None


def terms_table(
    price: Array, market: Indices, anchor: Array, stiffness: Array, levies: LevyArrays
) -> TermsTable:
    """Each other layout or flag of an array would be compiled for anew."""
    price, anchor, stiffness = (
        read_only(np.ascontiguousarray(a)) for a in (price, anchor, stiffness)
    )
    return TermsTable(price, market, anchor, stiffness, levies)


def levy_arrays(levies: Sequence[Levied], of_row: Indices, slots: int) -> LevyArrays:
    steps = np.zeros((len(levies), 1 + 2 * max(len(levy[0]) for levy in levies), slots))
    peaks = np.zeros((len(levies), max(len(levy[1]) for levy in levies), slots + 2))
    for place, (surcharges, own_peaks, shift) in enumerate(levies):
        if shift is not None:
            steps[place, 0] = shift
        for at, step in enumerate(surcharges):
            steps[place, 1 + 2 * at], steps[place, 2 + 2 * at] = step.threshold, step.rate
        for row, peak in zip(peaks[place], own_peaks, strict=False):
            row[:slots], row[THRESHOLD], row[RATE] = peak.counted, peak.threshold, peak.rate
    return LevyArrays(of_row, steps, peaks)


@cache
def kernels(module: str) -> ModuleType:
    """numba takes a while to import, and `check` or `central` never need it."""
    return import_module(f"{__package__}.{module}")
