"""A conic program that is solved again and again, by the first solver that succeeds."""

from collections.abc import Callable
from dataclasses import dataclass
from itertools import product
from typing import Any

import clarabel
import numpy as np
import osqp
import scs
from cvxpy.reductions.solvers.conic_solvers.clarabel_conif import dims_to_solver_cones
from cvxpy.reductions.solvers.conic_solvers.scs_conif import dims_to_solver_dict
from scipy import sparse

from gridbazaar.arrays import Array
from gridbazaar.errors import InfeasibleError, SolveError

ACCURACY = 1e-9
OSQP_ITERATIONS = 1500
CLARABEL_ITERATIONS = 200
_LIGHT_REGULARISATION = 1e-11
_OSQP_STRIKES = 3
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
