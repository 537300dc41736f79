from concurrent.futures import ThreadPoolExecutor

import cvxpy as cp
import highspy
import numpy as np
import pytest

from gridbazaar.solvers.linear import Effort, LinearProgramme
from gridbazaar.solvers.mixed_integer import solve_mixed_integer


def test_the_search_runs_after_highs_was_given_more_threads():
    def search():
        earlier = highspy.Highs()
        earlier.setOptionValue("output_flag", False)
        earlier.setOptionValue("threads", 2)
        earlier.addVar(0, 1)
        earlier.run()
        on = cp.Variable(2)
        problem = cp.Problem(cp.Minimize(on @ [3, 2]), [on >= 0, on <= 1, on @ [2, 1] >= 1.5])
        return solve_mixed_integer(problem, [on], 1e-4, 60).choices[0].tolist()

    # HiGHS keeps its threads for each thread that calls it.
    with ThreadPoolExecutor(1) as apart:
        assert apart.submit(search).result() == [1, 0]


@pytest.mark.parametrize("seed", range(3))
def test_a_large_constant_in_the_cost_does_not_end_a_search_early(seed):
    weights = np.random.default_rng(seed).integers(50, 500, 25)
    worths, room = weights + 60, weights.sum() // 2
    best = np.zeros(room + 1)
    for weight, worth in zip(weights, worths, strict=True):
        best[weight:] = np.maximum(best[weight:], best[:-weight] + worth)
    model = LinearProgramme(1.0, 1.0)
    model.offset = 1e7
    taken = model.shares(0, np.ones(25), -worths, whole=True)
    model.require([(weights[None] * 1.0, taken)], upper=room)
    found = model.solve(Effort(gap=1e-3, work=1e6), slack=0.0, stake=best[-1])
    assert 1e7 - found.cost >= best[-1] * (1 - 1e-3)
