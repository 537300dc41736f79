"""Every agent's devices in one cvxpy problem."""

import warnings
from collections import defaultdict
from collections.abc import Iterator, Sequence
from functools import partial
from types import SimpleNamespace
from typing import Any

import cvxpy as cp
import numpy as np

from gridbazaar.common.arrays import Array, Indices, largest
from gridbazaar.common.errors import InfeasibleError, SolveError
from gridbazaar.devices.base import Device, Expression, Plan
from gridbazaar.devices.portfolio import Portfolio
from gridbazaar.ledger.charges.base import Posted
from gridbazaar.market.bid_table import BidTable
from gridbazaar.market.network import informed, joint_supply
from gridbazaar.protocols.messages import ENERGY
from gridbazaar.solvers.mixed_integer import IntegerSolution, solve_mixed_integer
from gridbazaar.solvers.peaks import peak_cost
from gridbazaar.solvers.scaling import scaled
from gridbazaar.time.horizon import Horizon

_CLARABEL_ATTEMPTS: tuple[dict[str, float], ...] = (
    {"tol_gap_abs": 1e-10, "tol_gap_rel": 1e-10, "tol_feas": 1e-10},
    {},
    {"static_regularization_constant": 1e-11},
)
_NO_SHARES: Indices = np.empty(0, np.intp)


class JointProblem:
    """`devices` has an entry for each agent of the book. Solving fills the book's bids."""

    def __init__(
        self, book: BidTable, devices: Sequence[Sequence[Device]], horizon: Horizon
    ) -> None:
        self._book = book
        self.size, self.scale = _typical(book)
        """A typical power and a typical price, in which units the solvers are given the problem."""
        self.portfolios = [Portfolio(owned, horizon) for owned in devices]
        self._self_supply = joint_supply(book.members, devices, self.portfolios, horizon)
        if self._self_supply:
            own = informed(devices[book.operator], self._self_supply)
            self.portfolios[book.operator] = Portfolio(own, horizon)
        self._rows: dict[int, Expression] = {}
        for agent, portfolio in enumerate(self.portfolios):
            for product, row in {ENERGY: agent, **book.extra_rows.get(agent, {})}.items():
                self._rows[row] = portfolio.taken[product]
        by_market = defaultdict(list)
        for row, amount in self._rows.items():
            by_market[int(book.market[row])].append(amount)
        self.gap = cp.vstack([_sum(by_market[market]) for market in range(len(book.markets))])
        self.constraints = [c for portfolio in self.portfolios for c in portfolio.constraints]
        self.choices = [c for portfolio in self.portfolios for c in portfolio.choices]
        self.cost = _sum([portfolio.cost for portfolio in self.portfolios])

    def objective(self, levies: Posted) -> Expression:
        charged = [
            (self._rows[agent], surcharge)
            for agent, levy in levies.items()
            for surcharge in levy.surcharges
            if surcharge.rate.any()
        ]
        others = [peak_cost(v.peaks, self._rows[agent]) for agent, v in levies.items() if v.peaks]
        others += [
            v.shift @ self._rows[agent] for agent, v in levies.items() if v.shift is not None
        ]
        cost = _sum([self.cost, *others]) if others else self.cost
        if not charged:
            return cost
        excess = cp.hstack([power - surcharge.threshold for power, surcharge in charged])
        return cost + np.concatenate([s.rate for _, s in charged]) @ cp.pos(excess)

    def solve(self, levies: Posted) -> Array:
        """The price in each market."""
        balance = self.gap == 0
        # With hundreds of agents, cvxpy advises to vectorise, which is no use to our users.
        with warnings.catch_warnings(action="ignore", category=UserWarning):
            problem = cp.Problem(cp.Minimize(self.objective(levies)), [*self.constraints, balance])
        _solve(problem, self.size, self.scale)
        self._fill_book()
        return np.asarray(balance.dual_value).reshape(self.gap.shape)

    def choose(self, levies: Posted, gap: float, seconds: float) -> IntegerSolution:
        """Find the best whole choices, and leave them in their variables."""
        objective = cp.Minimize(self.objective(levies))
        problem = cp.Problem(objective, [*self.constraints, self.gap == 0])
        found = solve_mixed_integer(problem, self.choices, gap, seconds, self.size, self.scale)
        for choice, value in zip(self.choices, found.choices, strict=True):
            choice.value = value
        return found

    def least_gap(self) -> Array:
        """The demand less supply that remains in each market when it is made as small as it can."""
        problem = cp.Problem(cp.Minimize(cp.sum_squares(self.gap)), self.constraints)
        _solve(problem, self.size, self.size, roughly=True)
        self._fill_book()
        return np.asarray(self.gap.value)

    def plans(self) -> list[list[Plan]]:
        return [portfolio.plans() for portfolio in self.portfolios]

    def _fill_book(self) -> None:
        for row, amount in self._rows.items():
            self._book.bids[row] = amount.value
        self._book.self_supply = {name: own.value for name, own in self._self_supply.items()}
        self._book.assumed_supply = dict(self._book.self_supply)


def _sum(terms: Sequence[Expression]) -> Expression:
    """Adding one by one takes quadratic time in cvxpy."""
    terms = [term if isinstance(term, cp.Expression) else cp.Constant(term) for term in terms]
    return cp.sum(cp.vstack(terms), axis=0) if terms[0].shape else cp.sum(cp.hstack(terms))


def _typical(book: BidTable) -> tuple[float, float]:
    """An agent's power and a price, going by the declared ranges and asks."""
    sizes = np.maximum(-book.lower, book.upper)[: book.agents].max(axis=1)
    known = np.isfinite(sizes) & (sizes > 0)
    # A utility's limit may be far beyond anything that it supplies.
    members = known & (book.kinds != "utility")
    size = float(np.median(sizes[members if members.any() else known])) if known.any() else 1.0
    asks = [ask for join in book.joins if join.ask is not None and (ask := largest(join.ask))]
    return size, float(np.quantile(asks, 0.5, method="lower")) if asks else 1.0


def _solve(problem: cp.Problem, size: float, price: float, *, roughly: bool = False) -> None:
    status = "no solver ran"
    for status in _attempts(problem, size, price):
        if status == cp.OPTIMAL or (roughly and status == cp.OPTIMAL_INACCURATE):
            return
        if status == cp.INFEASIBLE:
            raise InfeasibleError("no schedule obeys all the constraints")
    raise SolveError(f"no solver solved the central problem: {status}")


def _attempts(problem: cp.Problem, size: float, price: float) -> Iterator[str]:
    """The status after each try: Clarabel with several settings, and then SCS."""
    tries = [partial(problem.solve, solver=cp.SCS, eps=1e-8, max_iters=100_000, warm_start=False)]
    if problem.variables():
        compiled = problem.get_problem_data(cp.CLARABEL, solver_opts={})
        tries[:0] = [
            partial(_solve_scaled, problem, compiled, size, price, options)
            for options in _CLARABEL_ATTEMPTS
        ]
    for attempt in tries:
        try:
            with warnings.catch_warnings():
                warnings.simplefilter("ignore", UserWarning)
                attempt()
        except cp.SolverError as error:
            yield str(error)
        else:
            yield problem.status


def _solve_scaled(
    problem: cp.Problem, compiled: Any, size: float, price: float, options: dict[str, float]
) -> None:
    data, chain, inverse = compiled
    units = scaled(data, size, price, _NO_SHARES)
    found = chain.solver.solve_via_data(units.data, False, False, dict(options))
    in_true_units = SimpleNamespace(
        status=found.status,
        x=np.array(found.x) * units.columns,
        z=np.array(found.z) * units.money / units.rows,
        obj_val=found.obj_val * units.money,
        solve_time=found.solve_time,
        iterations=found.iterations,
    )
    problem.unpack_results(in_true_units, chain, inverse)
