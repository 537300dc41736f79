"""The best response of any blocks: from the last answer if that is near, and otherwise afresh."""

import numpy as np

from gridbazaar.common.arrays import Array, Indices, Mask
from gridbazaar.solvers.compiled.active_set import solve_from
from gridbazaar.solvers.compiled.curves import is_convex
from gridbazaar.solvers.compiled.interior_point import solve_afresh
from gridbazaar.solvers.compiled.jit import entry_point
from gridbazaar.solvers.compiled.sparse_program import (
    assemble,
    read_answer,
    recall_answer,
    scales_of,
)


@entry_point
def solve_batch(
    series: Array,
    traits: Array,
    terms: Array,
    edges: Indices,
    values: Array,
    duals: Array,
    net: Array,
    solved: Mask,
) -> None:
    """Agent `i` has the blocks from `edges[i]` to `edges[i + 1]`.

    An agent starts from its `values` and `duals` of the last call, unless its duals are NaN.
    """
    for agent in range(len(terms)):
        own = slice(edges[agent], edges[agent + 1])
        solved[agent] = False
        if not is_convex(terms[agent]):
            continue
        program, size = assemble(series[own], traits[own], terms[agent])
        scales = scales_of(series[own], terms[agent], size)
        value, dual = np.zeros(program.sizes[0]), duals[own].reshape(-1)[: len(program.totals)]
        if not np.isnan(dual[0]):
            recall_answer(program, series[own], values[own], value)
            solved[agent] = solve_from(program, scales, value, dual)
        if not solved[agent]:
            solved[agent] = solve_afresh(program, scales, value, dual)
        if not solved[agent]:
            dual[0] = np.nan
        read_answer(series[own], traits[own], value, values[own], net[agent])
