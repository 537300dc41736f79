"""A convex problem with some variables held to 0 or 1, solved by outer approximation.

HiGHS picks the choices on a linear model of the cones; Clarabel prices them exactly, and its duals
sharpen the model. The first gives a lower bound, the second an upper one, and the two meet.
"""

import time
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import clarabel
import cvxpy as cp
import numpy as np
from cvxpy.reductions.solvers.conic_solvers.clarabel_conif import dims_to_solver_cones
from scipy import sparse

from gridbazaar.common.arrays import Array, Indices
from gridbazaar.common.errors import SolveError
from gridbazaar.solvers.linear import new_highs, run_highs
from gridbazaar.solvers.scaling import scaled

_ITERATIONS = 40
# On the cuts' tiny coefficients, presolve's free-column substitution (8) and probing (15) give
# wrong optima and false infeasibility.
_UNSAFE_RULES = 1 << 8 | 1 << 15


@dataclass(frozen=True)
class IntegerSolution:
    choices: list[Array]
    bound: float
    """No whole solution has a lower objective."""
    proven: bool
    """Whether the solution is within the wanted gap of the bound."""


def solve_mixed_integer(
    problem: cp.Problem,
    choices: Sequence[cp.Variable],
    gap: float,
    seconds: float,
    size: float = 1.0,
    price: float = 1.0,
) -> IntegerSolution:
    """The best choices to within the relative `gap`, or else the best found in `seconds`.

    `size` and `price` are a typical power and a typical price.
    """
    model = _OuterModel(problem, choices, size, price)
    deadline = time.monotonic() + seconds
    best, cheapest, bound, tried = None, np.inf, model.relax(), set()
    for _ in range(_ITERATIONS):
        picked, lowest = model.pick(gap / 2, max(deadline - time.monotonic(), 1.0))
        if picked is None:
            break
        bound = max(bound, lowest)
        is_repeat = picked.tobytes() in tried
        tried.add(picked.tobytes())
        if not is_repeat and (cost := model.price(picked)) < cheapest:
            best, cheapest = picked, cost
        closed = best is not None and cheapest - bound <= gap * abs(cheapest)
        if closed or is_repeat or (best is not None and time.monotonic() > deadline):
            break
    if best is None:
        raise SolveError(f"no whole start times and on/off states were found in {seconds:g} s")
    parts = np.split(best, np.cumsum([choice.size for choice in choices])[:-1])
    return IntegerSolution(
        parts, min(bound, cheapest) * size * price, cheapest - bound <= gap * abs(cheapest) + 1e-9
    )


class _OuterModel:
    """Minimise `c·x` with `b − Ax` in the cones."""

    def __init__(
        self, problem: cp.Problem, choices: Sequence[cp.Variable], size: float, price: float
    ) -> None:
        # A copy of the choices and of the objective gives each a plain column to look up.
        copy, cost = cp.Variable(sum(choice.size for choice in choices)), cp.Variable()
        ties = [copy == cp.hstack(list(choices)), problem.objective.expr / price <= cost]
        linear = cp.Problem(cp.Minimize(price * cost), [*problem.constraints, *ties])
        data, _, _ = linear.get_problem_data(cp.CLARABEL)
        first = data[cp.settings.PARAM_PROB].var_id_to_col[copy.id]
        self._whole: Indices = first + np.arange(copy.size)
        data = scaled(data, size, price, self._whole).data
        self._c, self._b, self._dims = data["c"], data["b"], data["dims"]
        self._matrix = sparse.csr_array(data["A"])
        self._linear = self._dims.zero + self._dims.nonneg
        sizes = [*self._dims.soc, *[3] * (self._dims.exp + len(self._dims.p3d))]
        if sum(sizes) != len(self._b) - self._linear:
            raise SolveError("whole choices cannot be solved exactly with a semidefinite device")
        self._cone = np.repeat(np.arange(len(sizes)), sizes)
        self._cuts = [sparse.eye_array(self._linear, len(self._b), format="csr")]

    def relax(self) -> float:
        return self._solve_conic(np.empty(0, dtype=np.intp), np.empty(0))

    def price(self, picked: Array) -> float:
        """The exact objective with these choices, or infinity if they do not fit."""
        return self._solve_conic(self._whole, picked)

    def pick(self, gap: float, seconds: float) -> tuple[Array | None, float]:
        """The choices that look best on the linear model, and a bound."""
        cuts = sparse.vstack(self._cuts, format="csr")
        upper = cuts @ self._b
        lower = np.where(np.arange(len(upper)) < self._dims.zero, upper, -np.inf)
        whole = np.isin(np.arange(len(self._c)), self._whole)
        rows = sparse.csr_array(cuts @ self._matrix)
        highs = new_highs(presolve_rule_off=_UNSAFE_RULES, mip_rel_gap=gap, time_limit=seconds)
        highs.addVars(len(whole), np.where(whole, 0, -np.inf), np.where(whole, 1, np.inf))
        highs.changeColsCost(len(whole), np.arange(len(whole)), self._c)
        highs.changeColsIntegrality(len(whole), np.arange(len(whole)), whole.astype(np.uint8))
        highs.addRows(len(upper), lower, upper, rows.nnz, rows.indptr, rows.indices, rows.data)
        run_highs(highs, is_proof=True)
        if not (found := highs.getSolution()).value_valid:
            return None, -np.inf
        picked = np.round(np.array(found.col_value)[self._whole]) + 0.0
        return picked, float(highs.getInfo().mip_dual_bound)

    def _solve_conic(self, fixed: Indices, values: Array) -> float:
        free = np.setdiff1d(np.arange(len(self._c)), fixed)
        settings = clarabel.DefaultSettings()
        settings.verbose = False
        answer: Any = clarabel.DefaultSolver(
            sparse.csc_matrix((len(free), len(free))),
            self._c[free],
            sparse.csc_matrix(self._matrix[:, free]),
            self._b - self._matrix[:, fixed] @ values,
            dims_to_solver_cones(self._dims),
            settings,
        ).solve()
        self._cut(np.array(answer.z)[self._linear :])
        if "Solved" in str(answer.status):
            return float(answer.obj_val)
        return np.inf if len(fixed) else -np.inf

    def _cut(self, duals: Array) -> None:
        """Any point `z` of a dual cone gives `z·(b − Ax) ≥ 0`, also from an infeasible solve."""
        if len(duals) and np.isfinite(duals).all():
            norms = np.sqrt(np.bincount(self._cone, duals**2))
            scaled = duals / np.maximum(norms, 1e-300)[self._cone]
            places = (self._cone, self._linear + np.arange(len(duals)))
            self._cuts.append(sparse.csr_array((scaled, places), shape=(len(norms), len(self._b))))
