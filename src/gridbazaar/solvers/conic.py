"""The best response of any convex devices: compiled once by cvxpy, and solved again and again."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from itertools import product
from typing import Any

import clarabel
import cvxpy as cp
import numpy as np
import osqp
import scs
from cvxpy.reductions.solution import Solution
from cvxpy.reductions.solvers.conic_solvers.clarabel_conif import dims_to_solver_cones
from cvxpy.reductions.solvers.conic_solvers.scs_conif import dims_to_solver_dict
from scipy import sparse

from gridbazaar.common.arrays import Array, Indices, largest
from gridbazaar.common.errors import InfeasibleError, SolveError
from gridbazaar.devices.base import Device, Expression, Plan
from gridbazaar.devices.portfolio import Portfolio, joint_ranges
from gridbazaar.protocols.messages import ENERGY, Quote, Terms
from gridbazaar.solvers.peaks import peak_cost, same_peaks
from gridbazaar.solvers.scaling import units_of
from gridbazaar.time.horizon import Horizon

ACCURACY = 1e-9
OSQP_ITERATIONS = 1500
CLARABEL_ITERATIONS = 200
_LIGHT_REGULARISATION = 1e-11
_OSQP_STRIKES = 3
# In the solver's units, the most power that a choice between 0 and 1 may switch.
_MOST_SWITCHED = 100.0
_OSQP_INTERRUPTED = 10


@dataclass
class Conic:
    """Minimise `x'Px/2 + q'x` with `b − Ax` in the cones. Only the numbers of P, q and b change."""

    P: Any
    """The upper triangle, in compressed columns."""
    q: Array
    A: Any
    b: Array
    cones: Any
    """cvxpy's `ConeDims`."""

    @property
    def is_quadratic(self) -> bool:
        return bool(self.cones.zero + self.cones.nonneg == len(self.b))


class ConicSolver:
    """OSQP on a kept workspace where it applies, then Clarabel, then SCS."""

    def __init__(self) -> None:
        self._workspace: Any = None
        self._curvature: Array = np.empty(0)
        self._strikes = 0

    def solve(self, program: Conic) -> Array:
        attempts: list[Callable[[Conic], Array | str]] = [_clarabel, _scs]
        if program.is_quadratic and self._strikes < _OSQP_STRIKES:
            attempts.insert(0, self._osqp)
        failures = []
        for attempt in attempts:
            answer = attempt(program)
            if not isinstance(answer, str):
                return answer
            failures.append(answer)
        if any("PrimalInfeasible" in failure for failure in failures):
            raise InfeasibleError("no schedule obeys all the constraints of its devices")
        raise SolveError(f"no solver found its best schedule ({'; '.join(failures)})")

    def _osqp(self, program: Conic) -> Array | str:
        lower = program.b.copy()
        lower[program.cones.zero :] = -np.inf
        if self._workspace is None:
            self._workspace = _osqp_workspace(program, lower)
        elif not np.array_equal(self._curvature, program.P.data):
            self._workspace.update(Px=program.P.data)
        self._curvature = program.P.data.copy()
        self._workspace.update(q=program.q, l=lower, u=program.b)
        answer = self._workspace.solve(raise_error=False)
        if answer.info.status_val == _OSQP_INTERRUPTED:
            raise KeyboardInterrupt
        if answer.info.status == "solved":
            self._strikes = 0
            return np.array(answer.x)
        # A failed solve spoils the warm start, and a problem that keeps failing wastes time.
        self._workspace = None
        self._strikes += 1
        return f"OSQP: {answer.info.status}"


def _osqp_workspace(program: Conic, lower: Array) -> Any:
    workspace = osqp.OSQP(algebra="builtin")
    workspace.setup(
        sparse.csc_matrix(program.P, copy=True),
        program.q,
        sparse.csc_matrix(program.A),
        lower,
        program.b,
        verbose=False,
        eps_abs=ACCURACY,
        eps_rel=ACCURACY,
        max_iter=OSQP_ITERATIONS,
        # By iteration and not by the clock, so that every run takes the same path.
        adaptive_rho_interval=25,
    )
    return workspace


def _clarabel(program: Conic) -> Array | str:
    cones = dims_to_solver_cones(program.cones)
    # A rigid quote can stall it unless the objective is scaled down, which costs some accuracy.
    scales = dict.fromkeys((1.0, float(program.P.data.max(initial=1.0))))
    for accuracy, scale in product((ACCURACY / 10, ACCURACY * 10, ACCURACY * 100), scales):
        settings = clarabel.DefaultSettings()
        settings.verbose = False
        settings.max_threads = 1
        settings.max_iter = CLARABEL_ITERATIONS
        settings.tol_feas = settings.tol_gap_abs = settings.tol_gap_rel = accuracy
        if program.cones.soc and scale == 1 and accuracy < ACCURACY:
            # The default's error, times a stiff quote's duals, keeps a network from ever balancing.
            settings.static_regularization_constant = _LIGHT_REGULARISATION
        objective = program.P / scale, program.q / scale
        solver = clarabel.DefaultSolver(*objective, program.A, program.b, cones, settings)
        answer = solver.solve()
        close = max(answer.r_prim, answer.r_dual) < ACCURACY * 10
        if str(answer.status) == "Solved" or (str(answer.status) == "AlmostSolved" and close):
            return np.array(answer.x)
    return f"Clarabel: {answer.status}"


def _scs(program: Conic) -> Array | str:
    data = {"P": program.P, "A": program.A, "b": program.b, "c": program.q}
    tolerance = {"eps_abs": ACCURACY * 10, "eps_rel": ACCURACY * 10}
    cones = dims_to_solver_dict(program.cones)
    answer = scs.solve(data, cones, verbose=False, max_iters=50_000, **tolerance)
    if answer["info"]["status"] == "solved":
        return np.array(answer["x"])
    return f"SCS: {answer['info']['status']}"


class GeneralResponse:
    """Answers quotes that carry the same number of surcharges as `first`, and the same peaks.

    The unknown is the move away from the anchor, so that a very stiff quote does not drown the
    devices' costs. Anchors and thresholds are compiled as variables, and their columns then go to
    the right-hand side.
    """

    def __init__(self, devices: Sequence[Device], horizon: Horizon, first: Quote) -> None:
        self._portfolio = Portfolio(devices, horizon)
        self._products = list(self._portfolio.taken)
        self._surcharges, self._peaks = len(first.surcharges), first.peaks
        self._compile(horizon.slots, self._surcharges)
        # Solvers have absolute tolerances, which must not depend on MW or cents.
        limits = joint_ranges(devices, horizon)[ENERGY]
        size = max(largest(limits.lower), largest(limits.upper)) if limits else 1.0
        switched = largest(self._program.A[:, self._choices].data) if size > 1 else 0.0
        self._power_unit = max(min(size, 1.0) or 1.0, switched / _MOST_SWITCHED)
        self._scale_program()
        asks = [largest(ask) for device in devices if (ask := device.ask(horizon)) is not None]
        self._price_unit = max(largest(first.price), 0.01 * max(asks, default=0.0)) or 1.0
        self._solver = ConicSolver()
        self._solution: Array = np.empty(0)

    def fits(self, quote: Quote) -> bool:
        return len(quote.surcharges) == self._surcharges and same_peaks(quote.peaks, self._peaks)

    def solve(self, quote: Quote) -> dict[str, Array]:
        """The best amount of each product."""
        quoted = {ENERGY: Terms(quote.price, quote.anchor, quote.stiffness), **(quote.extras or {})}
        terms = [quoted[product] for product in self._products]
        anchors = np.concatenate([term.anchor for term in terms])
        given = np.concatenate([anchors, *(extra.threshold for extra in quote.surcharges)])
        q = self._q.copy()
        q[self._priced] = np.concatenate(
            [*(term.price for term in terms), *(extra.rate for extra in quote.surcharges)]
        )
        curvature = self._curvature.copy()
        curvature[self._stiffened] = np.concatenate([term.stiffness for term in terms])
        program = self._program
        money = self._power_unit * self._price_unit
        program.P.data = curvature * self._curvature_units / money
        program.q = q * self._column_units / money
        program.b = (self._b - self._given_columns @ given) / self._row_units
        self._solution = np.zeros(self._width)
        self._solution[self._free] = self._solver.solve(program) * self._column_units
        amounts = anchors + self._solution[self._moves]
        return dict(zip(self._products, np.split(amounts, len(terms)), strict=True))

    def plans(self) -> list[Plan]:
        """What each device does in the last answer."""
        # cvxpy packs or splits a variable that has attributes, so it must undo its own steps.
        found = Solution(cp.OPTIMAL, 0.0, {0: self._solution}, {}, {})
        for step, record in self._steps_back:
            found = step.invert(found, record)
        for variable in self._variables:
            variable.save_value(found.primal_vars[variable.id])
        return self._portfolio.plans()

    def _scale_program(self) -> None:
        program = self._program
        columns, self._row_units = units_of(
            program.A, self._choices, self._power_unit, program.cones
        )
        self._column_units, entries = columns, program.P.tocoo()
        self._curvature_units = columns[entries.row] * columns[entries.col]
        in_units = sparse.diags_array(1 / self._row_units) @ program.A @ sparse.diags_array(columns)
        program.A = sparse.csc_matrix(in_units)

    def _compile(self, slots: int, surcharges: int) -> None:
        portfolio = self._portfolio
        moves, anchors = ([cp.Variable(slots) for _ in self._products] for _ in range(2))
        excesses, thresholds = ([cp.Variable(slots) for _ in range(surcharges)] for _ in range(2))
        constraints = list(portfolio.constraints)
        for taken, move, anchor in zip(portfolio.taken.values(), moves, anchors, strict=True):
            constraints.append(taken == anchor + move)
        for excess, threshold in zip(excesses, thresholds, strict=True):
            constraints += [excess >= 0, excess >= anchors[0] + moves[0] - threshold]
        cost = portfolio.cost + peak_cost(self._peaks, anchors[0] + moves[0])
        problem = cp.Problem(cp.Minimize(cost), constraints)
        data, chain, inverse = problem.get_problem_data(cp.CLARABEL)
        offsets = data[cp.settings.PARAM_PROB].var_id_to_col

        def columns(*variables: Expression) -> Indices:
            return np.concatenate([offsets[v.id] + np.arange(v.size) for v in variables])

        self._variables = problem.variables()
        # The last step only hands the problem to the solver.
        self._steps_back = list(zip(chain.reductions, inverse, strict=True))[-2::-1]
        self._width = len(data["c"])
        self._moves, given = columns(*moves), columns(*anchors, *thresholds)
        self._free = np.setdiff1d(np.arange(self._width), given)
        self._priced = np.searchsorted(self._free, columns(*moves, *excesses))
        chosen = columns(*portfolio.choices) if portfolio.choices else ()
        self._choices = np.isin(self._free, chosen)
        stiff = np.isin(np.arange(self._width), self._moves) * 1.0
        hessian = sparse.csc_array(sparse.diags_array(stiff) + data.get("P", 0))
        upper = sparse.csc_matrix(sparse.triu(hessian[self._free][:, self._free]))
        upper.eliminate_zeros()
        self._stiffened = upper.indptr[self._priced[: len(self._moves)]]
        self._curvature, self._q, self._b = upper.data.copy(), data["c"][self._free], data["b"]
        matrix = sparse.csc_matrix(data["A"])
        self._given_columns = matrix[:, given]
        self._program = Conic(upper, self._q, matrix[:, self._free], self._b, data["dims"])
