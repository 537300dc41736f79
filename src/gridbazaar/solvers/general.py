"""The best response of any convex devices: compiled once by cvxpy, then solved on bare numbers."""

from collections.abc import Sequence

import cvxpy as cp
import numpy as np
from scipy import sparse

from gridbazaar.arrays import Array, Indices, largest
from gridbazaar.devices.base import Device, Expression, Plan
from gridbazaar.horizon import Horizon
from gridbazaar.protocols.messages import ENERGY, Quote, Terms
from gridbazaar.solvers.conic import Conic, ConicSolver
from gridbazaar.solvers.portfolio import Portfolio, joint_ranges


class GeneralResponse:
    """Answers quotes that carry the same number of surcharges as `first`.

    The unknown is the move away from the anchor, so that a very stiff quote does not drown the
    devices' costs. Anchors and thresholds are compiled as variables, and their columns then go to
    the right-hand side.
    """

    def __init__(self, devices: Sequence[Device], horizon: Horizon, first: Quote) -> None:
        self._portfolio = Portfolio(devices, horizon)
        self._products = list(self._portfolio.taken)
        self.surcharges = len(first.surcharges)
        self._compile(horizon.slots, self.surcharges)
        # Solvers have absolute tolerances, which must not depend on MW or cents.
        limits = joint_ranges(devices, horizon)[ENERGY]
        size = max(largest(limits.lower), largest(limits.upper)) if limits else 1.0
        self._power_unit = min(size, 1.0) or 1.0
        asks = [largest(ask) for device in devices if (ask := device.ask(horizon)) is not None]
        self._price_unit = max(largest(first.price), 0.01 * max(asks, default=0.0)) or 1.0
        self._solver = ConicSolver()
        self._solution: Array = np.empty(0)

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
        program.P.data = curvature * self._power_unit / self._price_unit
        program.q = q / self._price_unit
        program.b = (self._b - self._given_columns @ given) / self._power_unit
        self._solution = np.zeros(self._width)
        self._solution[self._free] = self._solver.solve(program) * self._power_unit
        amounts = anchors + self._solution[self._moves]
        return dict(zip(self._products, np.split(amounts, len(terms)), strict=True))

    def plans(self) -> list[Plan]:
        """What each device does in the last answer."""
        for variable, columns in self._variables:
            variable.save_value(self._solution[columns].reshape(variable.shape, order="F"))
        return self._portfolio.plans()

    def _compile(self, slots: int, surcharges: int) -> None:
        portfolio = self._portfolio
        moves, anchors = ([cp.Variable(slots) for _ in self._products] for _ in range(2))
        excesses, thresholds = ([cp.Variable(slots) for _ in range(surcharges)] for _ in range(2))
        constraints = list(portfolio.constraints)
        for taken, move, anchor in zip(portfolio.taken.values(), moves, anchors, strict=True):
            constraints.append(taken == anchor + move)
        for excess, threshold in zip(excesses, thresholds, strict=True):
            constraints += [excess >= 0, excess >= anchors[0] + moves[0] - threshold]
        problem = cp.Problem(cp.Minimize(portfolio.cost), constraints)
        data, chain, inverse = problem.get_problem_data(cp.CLARABEL)
        offsets = data[cp.settings.PARAM_PROB].var_id_to_col
        # cvxpy swaps a variable that has attributes, such as nonneg, for a plain one.
        swapped = {
            old: new.id
            for step, undo in zip(chain.reductions, inverse, strict=True)
            if type(step).__name__ == "CvxAttr2Constr" and undo
            for old, new in undo[0].items()
        }

        def columns(*variables: Expression) -> Indices:
            return np.concatenate(
                [offsets[swapped.get(v.id, v.id)] + np.arange(v.size) for v in variables]
            )

        self._variables = [(variable, columns(variable)) for variable in problem.variables()]
        self._width = len(data["c"])
        self._moves, given = columns(*moves), columns(*anchors, *thresholds)
        self._free = np.setdiff1d(np.arange(self._width), given)
        self._priced = np.searchsorted(self._free, columns(*moves, *excesses))
        stiff = np.isin(np.arange(self._width), self._moves) * 1.0
        hessian = sparse.csc_array(sparse.diags_array(stiff) + data.get("P", 0))
        upper = sparse.csc_matrix(sparse.triu(hessian[self._free][:, self._free]))
        upper.eliminate_zeros()
        self._stiffened = upper.indptr[self._priced[: len(self._moves)]]
        self._curvature, self._q, self._b = upper.data.copy(), data["c"][self._free], data["b"]
        matrix = sparse.csc_matrix(data["A"])
        self._given_columns = matrix[:, given]
        self._program = Conic(upper, self._q, matrix[:, self._free], self._b, data["dims"])
