"""The best response of any blocks, by Mehrotra's predictor-corrector interior-point method."""

from typing import NamedTuple

import numpy as np

from gridbazaar.arrays import Array, Indices, Mask
from gridbazaar.solvers.fast.jit import allocating, entry_point, kernel
from gridbazaar.solvers.fast.layout import LINEAR, LOWER, PRICE, STIFFNESS, UPPER
from gridbazaar.solvers.fast.newton import (
    Newton,
    Point,
    advance,
    fill_normal,
    find_step,
    gap_after,
    linearise,
    longest,
    normal_shape,
    sizes_of,
    worst_error,
)
from gridbazaar.solvers.fast.program import (
    BEND,
    CURVATURE,
    LEAST,
    LEVEL,
    MOST,
    SLOPE,
    Program,
    assemble,
    read_answer,
)
from gridbazaar.solvers.fast.skyline import factorise
from gridbazaar.solvers.fast.tariff import is_convex

_ITERATIONS = 80
# Each as a share of the agent's own typical power, price, or both.
_FEASIBLE, _STATIONARY, _COMPLEMENTARY = 1e-11, 1e-8, 1e-12
# Curvature that every variable is lent, as a share of the stiffest. The first leaves the factors
# four digits; the second, for when that fails, is slower and safer.
_DAMPINGS = (1e-12, 1e-9)
# A grid limit may be vast, and must not loosen the tolerances for a small device beside it.
_SPREAD = 1e3


class Scales(NamedTuple):
    """What the tolerances are shares of."""

    power: float
    finest: float
    """The range of the smallest block."""
    price: float
    stiffness: float
    """The greatest."""


@entry_point
def solve_batch(
    series: Array,
    traits: Array,
    terms: Array,
    days: Indices,
    edges: Indices,
    values: Array,
    net: Array,
    solved: Mask,
) -> None:
    """Agent `i` has the blocks from `edges[i]` to `edges[i + 1]`."""
    for agent in range(len(terms)):
        own = slice(edges[agent], edges[agent + 1])
        solved[agent] = is_convex(terms[agent])
        if solved[agent]:
            program, size = assemble(series[own], traits[own], terms[agent], days)
            scales = _scales(series[own], terms[agent], size)
            for damping in _DAMPINGS:
                solved[agent], solution = _minimise(program, scales, damping)
                if solved[agent]:
                    break
            read_answer(series[own], traits[own], solution, values[own], net[agent])


@kernel
def _scales(series: Array, terms: Array, size: float) -> Scales:
    price = stiffness = dearest = 0.0
    for slot in range(terms.shape[1]):
        price += abs(terms[PRICE, slot]) / terms.shape[1]
        stiffness = max(stiffness, terms[STIFFNESS, slot])
        for block in range(len(series)):
            dearest = max(dearest, abs(series[block, LINEAR, slot]))
    price = max(price, 1e-3 * dearest)
    price = price if price > 0 else 1e-6 * stiffness * size
    finest = size
    for block in range(len(series)):
        widest = 0.0
        for slot in range(terms.shape[1]):
            widest = max(widest, series[block, UPPER, slot] - series[block, LOWER, slot])
        finest = min(finest, widest) if widest > 0 else finest
    power = min(size, _SPREAD * finest)
    return Scales(power, finest, price, max(stiffness, price / power))


@allocating
def _minimise(program: Program, scales: Scales, damping: float) -> tuple[bool, Array]:
    size, finest, price, stiffness = scales
    count, rows = program.sizes[0], len(program.totals)
    point, step = _new_point(count, rows), _new_point(count, rows)
    work = np.zeros((6, count))
    newton = Newton(work[0], work[1], work[2], work[3], work[4], np.zeros(rows), work[5])
    matrix = normal_shape(program)
    _start(program, point, newton, price * size)
    allowed = _STATIONARY * price + 1e-14 * stiffness * size
    for _ in range(_ITERATIONS):
        linearise(program, point, newton, damping * stiffness)
        flow, gap, infeasible = sizes_of(point, newton)
        flow = min(max(flow, 1e-6 * size), 100 * size)
        enough = _COMPLEMENTARY * price * min(flow, 10 * finest)
        if infeasible <= _FEASIBLE * flow:
            if gap <= enough and worst_error(point, newton) <= allowed:
                return True, point.value
            # Chasing the last digits would crush a problem whose limits leave no room at all.
            newton.shortfall[:] = 0.0
        fill_normal(program, newton.give, matrix)
        factorise(matrix)
        find_step(program, point, newton, matrix, step, 0.0, 0.0)
        reach = min(longest(point, newton, step), 1.0)
        progress = gap_after(point, newton, step, reach) / gap
        target = max(progress**3 * gap, 0.1 * enough)
        find_step(program, point, newton, matrix, step, target, reach)
        caution = min(max(progress, 1e-4), 0.02)
        advance(point, newton, step, min((1 - caution) * longest(point, newton, step), 1.0))
    return False, point.value


@allocating
def _new_point(count: int, rows: int) -> Point:
    work = np.zeros((4, count))
    return Point(work[0], work[1], work[2], work[3], np.zeros(rows))


@kernel
def _start(program: Program, point: Point, newton: Newton, gap: float) -> None:
    """The middle of every range, with multipliers that cancel each marginal cost."""
    variables, count = program.variables, len(point.value)
    for i in range(count):
        half = (variables[MOST, i] - variables[LEAST, i]) / 2
        newton.above[i] = newton.below[i] = half
        point.value[i] = variables[LEAST, i] + half
        if variables[BEND, i]:
            point.benefit[i] = np.exp(
                variables[LEVEL, i] - variables[BEND, i] * np.log(point.value[i])
            )
        slope = variables[SLOPE, i] + variables[CURVATURE, i] * point.value[i] - point.benefit[i]
        point.push_up[i], point.push_down[i] = max(slope, 0.0), max(-slope, 0.0)
        gap += abs(slope) * half / count
    for i in range(count):
        point.push_up[i] += 0.2 * gap / newton.above[i]
        point.push_down[i] += 0.2 * gap / newton.below[i]
