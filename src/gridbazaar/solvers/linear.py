"""Mixed-integer linear programmes, written a vector at a time and solved by HiGHS."""

from contextlib import suppress
from dataclasses import dataclass, replace
from typing import Any, TypeAlias

import highspy
import numpy as np
from numpy.typing import ArrayLike
from scipy import sparse

from gridbazaar.common.arrays import Array, Indices
from gridbazaar.common.errors import InfeasibleError, SolveError

Term: TypeAlias = tuple[Any, Indices]
"""A factor and some columns. The factor is a number, a value for each column, or a matrix."""

# With few choices among many other variables, restarts, searches of sub-problems and further
# threads take most of the time and find nothing that plain branching does not.
_OPTIONS: dict[str, Any] = {
    "output_flag": False,
    "threads": 1,
    "mip_allow_restart": False,
    "mip_heuristic_run_feasibility_jump": False,
    "mip_heuristic_run_rens": False,
    "mip_heuristic_run_rins": False,
    "mip_heuristic_run_root_reduced_cost": False,
}
# With more integer variables than this, a search adds little to the bound of the relaxation.
_MOST_WHOLE = 300
# Among no more than this, a search is as quick as a dive.
_FEW_WHOLE = 50
_FEWEST_NODES = 100
# How near to a whole number counts as one, and the share of the others that each step rounds.
_WHOLE, _ROUNDED = 1e-4, 1 / 8
# The most flips times the rows, and the most passes over the choices.
_FLIP_WORK, _PASSES = 3e6, 4


@dataclass(frozen=True)
class Effort:
    """A search ends when no solution could cost less by the share `gap`, or at either limit."""

    gap: float
    work: float
    """Its nodes times its rows. Unlike a limit on time, this ends every run at the same place."""
    seconds: float = 30.0
    """A last resort, since single nodes can be very slow."""


@dataclass(frozen=True)
class Solution:
    values: Array
    duals: Array
    """With the whole variables fixed: what raising each row's bounds would add to the cost."""
    cost: float
    bound: float
    """No solution costs less."""

    def of(self, terms: list[Term]) -> Array:
        parts = (
            factor @ self.values[at] if np.ndim(factor) == 2 else factor * self.values[at]
            for factor, at in terms
        )
        return np.asarray(sum(parts))


class LinearProgramme:
    def __init__(self, size: float, price: float) -> None:
        """HiGHS has absolute tolerances, so it is given amounts and costs in these units."""
        self.offset = 0.0
        self._size = size or 1.0
        self._money = self._size * (price or 1.0)
        self._columns: list[Array] = []
        self._entries: list[tuple[Indices, Indices, Array]] = []
        self._limits: list[Array] = []
        self._width = self._height = 0

    def amounts(self, lower: ArrayLike, upper: ArrayLike, cost: ArrayLike = 0.0) -> Indices:
        """Variables in units of power, with a column for each value in the arguments."""
        return self._add(lower, upper, cost, False, self._size)

    def shares(
        self, lower: ArrayLike, upper: ArrayLike, cost: ArrayLike = 0.0, *, whole: ArrayLike = False
    ) -> Indices:
        """Variables that have no unit."""
        return self._add(lower, upper, cost, whole, 1.0)

    def require(
        self, terms: list[Term], lower: ArrayLike = -np.inf, upper: ArrayLike = np.inf
    ) -> Indices:
        """Keep the sum of the terms between two bounds, and return the rows that do so."""
        count = 0
        for factor, columns in terms:
            if np.ndim(factor) == 2:
                matrix = sparse.coo_array(factor)
                count, entries = matrix.shape[0], (matrix.row, columns[matrix.col], matrix.data)
            else:
                count = len(columns)
                entries = np.arange(count), columns, np.broadcast_to(factor, count)
            self._entries.append((self._height + entries[0], *entries[1:]))
        self._limits.append(np.array([np.broadcast_to(b, count) for b in (lower, upper)], float))
        first, self._height = self._height, self._height + count
        return np.arange(first, self._height)

    def solve(self, effort: Effort, slack: float, stake: float = np.inf) -> Solution:
        """The best solution that `effort` finds. A gap of the amount `slack` is small enough.

        The cost may hold a large constant, so the gap is at most a share of what is at `stake`.
        """
        *_, whole, column_units = np.hstack(self._columns)
        highs, row_units = self._scaled()
        bound = np.inf
        if len(choices := np.flatnonzero(whole)):
            highs.setOptionValue("mip_abs_gap", slack / self._money)
            if stake < np.inf and run_highs(highs, is_proof=False):
                relaxed = abs(highs.getObjectiveValue()) * self._money
                effort = replace(effort, gap=effort.gap * stake / (max(relaxed, stake) or 1.0))
                highs.clearSolver()
            bound = _choose(highs, choices, effort)
        if not run_highs(highs, is_proof=not len(choices)):
            raise SolveError("the choices that the search found could not be priced")
        found, cost = highs.getSolution(), float(highs.getInfo().objective_function_value)
        return Solution(
            np.array(found.col_value) * column_units,
            np.array(found.row_dual) * self._money / row_units,
            cost * self._money,
            min(bound, cost) * self._money,
        )

    def bound(self, effort: Effort) -> float:
        """A cost that no solution can beat."""
        *_, whole, _ = np.hstack(self._columns)
        highs, _ = self._scaled()
        choices = np.flatnonzero(whole)
        if not 0 < len(choices) <= _MOST_WHOLE:
            highs.setOptionValue("time_limit", effort.seconds)
            run_highs(highs, is_proof=True)
            solved = highs.getModelStatus() == highspy.HighsModelStatus.kOptimal
            return highs.getInfo().objective_function_value * self._money if solved else -np.inf
        return _choose(highs, choices, effort) * self._money

    def dive(self) -> Array | None:
        """Values from rounding the choices and then flipping single ones while that pays.

        It proves nothing, and is far quicker than a search. None if even fractions do not fit.
        """
        lower, upper, _, whole, units = np.hstack(self._columns)
        highs, _ = self._scaled()
        if not run_highs(highs, is_proof=False):
            return None
        if len(choices := np.flatnonzero(whole * (lower < upper))) > _FEW_WHOLE:
            _flip(highs, _round(highs, choices))
        elif len(choices):
            with suppress(SolveError):
                _choose(highs, choices, Effort(gap=1e-3, work=0))
        return np.asarray(_values(highs) * units) if run_highs(highs, is_proof=False) else None

    def _add(self, *traits: ArrayLike) -> Indices:
        block = np.array(np.broadcast_arrays(*traits), dtype=np.float64).reshape(len(traits), -1)
        self._columns.append(block)
        first, self._width = self._width, self._width + block.shape[1]
        return np.arange(first, self._width)

    def _scaled(self) -> tuple[Any, Array]:
        """The programme in HiGHS, and the unit of each row."""
        lower, upper, cost, _, units = np.hstack(self._columns)
        rows, columns, factors = map(np.concatenate, zip(*self._entries, strict=True))
        factors = factors * units[columns]
        row_units = np.zeros(self._height)
        np.maximum.at(row_units, rows, np.abs(factors))
        row_units[row_units == 0] = self._size
        shape = self._height, self._width
        matrix = sparse.csr_array((factors / row_units[rows], (rows, columns)), shape)
        matrix.eliminate_zeros()
        highs = new_highs(mip_feasibility_tolerance=1e-7)
        highs.addVars(self._width, lower / units, upper / units)
        highs.changeColsCost(self._width, np.arange(self._width), cost * units / self._money)
        highs.changeObjectiveOffset(self.offset / self._money)
        least, most = np.hstack(self._limits) / row_units
        highs.addRows(
            self._height, least, most, matrix.nnz, matrix.indptr, matrix.indices, matrix.data
        )
        return highs, row_units


def _choose(highs: Any, choices: Indices, effort: Effort) -> float:
    """Search, fix the `choices` at what was found, and return the bound."""
    kinds = np.ones(len(choices), np.uint8)
    highs.changeColsIntegrality(len(choices), choices, kinds)
    highs.setOptionValue("mip_rel_gap", effort.gap)
    highs.setOptionValue("time_limit", effort.seconds)
    nodes = max(int(effort.work / highs.getNumRow()), _FEWEST_NODES)
    # Finding any solution at all is worth a much longer search.
    for limit in (nodes, 10 * nodes):
        highs.setOptionValue("mip_max_nodes", limit)
        if run_highs(highs, is_proof=True):
            break
    else:
        raise SolveError("the search ended before it found whole choices that fit")
    bound = float(highs.getInfo().mip_dual_bound)
    picked = np.round(np.array(highs.getSolution().col_value)[choices])
    highs.setOptionValue("time_limit", np.inf)
    # Choices that fitted only within the search's tolerance must still get a price.
    highs.setOptionValue("primal_feasibility_tolerance", 1e-6)
    highs.changeColsIntegrality(len(choices), choices, 0 * kinds)
    highs.changeColsBounds(len(choices), choices, picked, picked)
    return bound


def _round(highs: Any, choices: Indices) -> Indices:
    """Fix a few at a time, the nearest to whole first. Returns those that fit as 0 or 1."""
    left = choices
    while True:
        values = _values(highs)
        apart = np.abs(values[left] - values[left].round())
        if not len(order := left[np.argsort(apart, kind="stable")][(apart < _WHOLE).sum() :]):
            _cost_with(highs, choices, values[choices].round())
            return choices
        chosen = order[: max(int(_ROUNDED * len(order)), 1)]
        if _cost_with(highs, chosen, values[chosen].round()) == np.inf:
            highs.changeColsBounds(len(chosen), chosen, 0.0 * chosen, 0.0 * chosen + 1)
            side = values[chosen := chosen[:1]].round()
            if all(_cost_with(highs, chosen, each) == np.inf for each in (side, 1 - side)):
                highs.changeColsBounds(1, chosen, np.zeros(1), np.ones(1))
                highs.run()
                choices = np.setdiff1d(choices, chosen)
        left = np.setdiff1d(left, chosen)


def _flip(highs: Any, choices: Indices) -> None:
    """Try the other side of each fixed choice whose reduced cost promises a saving."""
    sides, tries = _values(highs)[choices].round(), int(_FLIP_WORK / highs.getNumRow())
    for _ in range(_PASSES):
        least = before = _cost_with(highs, choices, sides)
        promised = np.array(highs.getSolution().col_dual)[choices] * (1 - 2 * sides)
        for place in np.argsort(promised, kind="stable")[: min((promised < -1e-6).sum(), tries)]:
            one, tries = slice(place, place + 1), tries - 1
            # A flip that costs nothing may open the way for the next.
            if (cost := _cost_with(highs, choices[one], 1 - sides[one])) < least + 1e-9:
                least, sides[one] = cost, 1 - sides[one]
            else:
                highs.changeColsBounds(1, choices[one], sides[one], sides[one])
        if not least < before - 1e-6:
            return


def _cost_with(highs: Any, columns: Indices, values: Array) -> float:
    """Fix the columns, and solve. The cost is infinite if they do not fit."""
    highs.changeColsBounds(len(columns), columns, values, values)
    return float(highs.getObjectiveValue()) if run_highs(highs, is_proof=False) else np.inf


def _values(highs: Any) -> Array:
    return np.array(highs.getSolution().col_value)


def new_highs(**options: float) -> Any:
    """An empty model, with these options besides the usual ones."""
    highs = highspy.Highs()  # type: ignore[no-untyped-call, unused-ignore]
    for option, value in (_OPTIONS | options).items():
        highs.setOptionValue(option, value)
    return highs


def run_highs(highs: Any, *, is_proof: bool) -> bool:
    """Whether it found a solution. With `is_proof`, it is an error if there can be none."""
    if highs.run() == highspy.HighsStatus.kError:
        # HiGHS keeps the number of threads that its first caller asked for.
        highs.setOptionValue("threads", 0)
        highs.run()
    if is_proof and highs.getModelStatus() == highspy.HighsModelStatus.kInfeasible:
        raise InfeasibleError("no whole start times and on/off states fit")
    return bool(highs.getInfo().primal_solution_status == highspy.kSolutionStatusFeasible)
