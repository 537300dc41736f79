"""The best response of any blocks, by Mehrotra's predictor-corrector interior-point method.

Every variable has two bounds and a cost of its own, so a Newton step comes down to one symmetric
system with a row for each constraint, which is nearly banded. A flexible load's marginal benefit is
an unknown of its own, tied to the power in logarithms, where the relation is a straight line.
"""

from typing import NamedTuple

import numpy as np

from gridbazaar.arrays import Array, Indices, Mask
from gridbazaar.solvers.fast.jit import entry_point, kernel
from gridbazaar.solvers.fast.layout import LINEAR, PRICE, STIFFNESS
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
from gridbazaar.solvers.fast.skyline import Skyline, empty_skyline, factorise, substitute
from gridbazaar.solvers.fast.tariff import is_convex

_ITERATIONS = 80
# Each as a share of the agent's own typical power, price, or both.
_FEASIBLE, _STATIONARY, _COMPLEMENTARY = 1e-11, 1e-8, 1e-12
# Curvature that every variable is lent, as a share of the stiffest. The first leaves the factors
# four digits; the second, for when that fails, is slower and safer.
_DAMPINGS = (1e-12, 1e-9)


class Point(NamedTuple):
    """An iterate, or a step from one."""

    value: Array
    push_up: Array
    push_down: Array
    """The multipliers of the lower and the upper bounds."""
    benefit: Array
    """The marginal benefit of a flexible load."""
    dual: Array
    """The multipliers of the rows."""


class Newton(NamedTuple):
    """What both steps of an iteration share."""

    above: Array
    below: Array
    """The distance from each bound, kept apart from the value so that it can be tiny."""
    gradient: Array
    give: Array
    """The inverse of each variable's curvature, with its barriers."""
    mismatch: Array
    """The logarithm of the true marginal benefit over the iterate's."""
    shortfall: Array
    """Of each row."""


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
            price, stiffness = _typical(series[own], terms[agent], size)
            for damping in _DAMPINGS:
                solved[agent], solution = _minimise(program, size, price, stiffness, damping)
                if solved[agent]:
                    break
            read_answer(series[own], traits[own], solution, values[own], net[agent])


@kernel
def _typical(series: Array, terms: Array, size: float) -> tuple[float, float]:
    """A typical price, and the greatest stiffness."""
    price = stiffness = dearest = 0.0
    for slot in range(terms.shape[1]):
        price += abs(terms[PRICE, slot]) / terms.shape[1]
        stiffness = max(stiffness, terms[STIFFNESS, slot])
        for block in range(len(series)):
            dearest = max(dearest, abs(series[block, LINEAR, slot]))
    price = max(price, 1e-3 * dearest)
    price = price if price > 0 else 1e-6 * stiffness * size
    return price, max(stiffness, price / size)


@kernel
def _minimise(
    program: Program, size: float, price: float, stiffness: float, damping: float
) -> tuple[bool, Array]:
    count, rows = program.sizes[0], len(program.totals)
    point, step = _new_point(count, rows), _new_point(count, rows)
    work = np.zeros((5, count))
    newton = Newton(work[0], work[1], work[2], work[3], work[4], np.zeros(rows))
    matrix = _normal_shape(program)
    _start(program, point, newton, price * size)
    for _ in range(_ITERATIONS):
        flow, infeasible, unsettled, gap = _linearise(program, point, newton, damping * stiffness)
        flow = max(flow, 1e-6 * size)
        if infeasible <= _FEASIBLE * flow:
            settled = unsettled <= _STATIONARY * price + 1e-14 * stiffness * size
            if settled and gap <= _COMPLEMENTARY * price * flow:
                return True, point.value
            # Chasing the last digits would crush a problem whose limits leave no room at all.
            newton.shortfall[:] = 0.0
        _fill_normal(program, newton.give, matrix)
        factorise(matrix)
        _find_step(program, point, newton, matrix, step, 0.0, 0.0)
        reach = min(_longest(program, point, newton, step), 1.0)
        progress = _gap_after(point, newton, step, reach) / gap
        target = max(progress**3 * gap, 0.1 * _COMPLEMENTARY * price * flow)
        _find_step(program, point, newton, matrix, step, target, reach)
        caution = min(max(progress, 1e-4), 0.02)
        _move(point, newton, step, min((1 - caution) * _longest(program, point, newton, step), 1.0))
    return False, point.value


@kernel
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


@kernel
def _linearise(
    program: Program, point: Point, newton: Newton, damping: float
) -> tuple[float, float, float, float]:
    """Returns the mean power, the worst errors in the rows and the costs, and the mean gap."""
    variables, columns, rows, entries, totals, sizes = program
    value, push_up, push_down, benefit, dual = point
    above, below, gradient, give, mismatch, shortfall = newton
    for i in range(len(value)):
        gradient[i] = variables[SLOPE, i] + variables[CURVATURE, i] * value[i]
        give[i] = variables[CURVATURE, i] + damping
        if variables[BEND, i]:
            power = variables[LEAST, i] + above[i]
            mismatch[i] = (
                variables[LEVEL, i] - variables[BEND, i] * np.log(power) - np.log(benefit[i])
            )
            gradient[i] -= benefit[i] * (1 + mismatch[i])
            give[i] += variables[BEND, i] * benefit[i] / power
    for row in range(len(totals)):
        shortfall[row] = totals[row]
    for k in range(sizes[1]):
        gradient[columns[k]] -= entries[k] * dual[rows[k]]
        shortfall[rows[k]] -= entries[k] * value[columns[k]]
    flow = infeasible = unsettled = gap = 0.0
    for i in range(len(value)):
        give[i] = 1 / (give[i] + push_up[i] / above[i] + push_down[i] / below[i])
    for i in range(len(value)):
        flow += abs(value[i])
        gap += push_up[i] * above[i] + push_down[i] * below[i]
        error = abs(gradient[i] - push_up[i] + push_down[i]) + abs(benefit[i] * mismatch[i])
        unsettled = max(unsettled, error - 1e-13 * (push_up[i] + push_down[i] + benefit[i]))
    for row in range(len(totals)):
        infeasible = max(infeasible, abs(shortfall[row]))
    return flow / len(value), infeasible, unsettled, gap / (2 * len(value))


@kernel
def _normal_shape(program: Program) -> Skyline:
    first = np.empty(len(program.totals), np.uint32)
    for row in range(len(first)):
        first[row] = row
    top = program.row[0]
    for k in range(1, program.sizes[1]):
        if program.column[k] != program.column[k - 1]:
            top = program.row[k]
        first[program.row[k]] = min(first[program.row[k]], top)
    return empty_skyline(first)


@kernel
def _fill_normal(program: Program, give: Array, matrix: Skyline) -> None:
    """A·diag(give)·A'."""
    _, columns, rows, entries, _, sizes = program
    normal, top = matrix.entries, np.uint32(0)
    normal[:] = 0.0
    for k in range(sizes[1]):
        if columns[k] != columns[top]:
            top = np.uint32(k)
        origin, scaled = matrix.origin[rows[k]], entries[k] * give[columns[k]]
        for other in range(top, np.uint32(k + 1)):
            normal[origin + rows[other]] += scaled * entries[other]


@kernel
def _find_step(
    program: Program,
    point: Point,
    newton: Newton,
    factors: Skyline,
    step: Point,
    target: float,
    trust: float,
) -> None:
    """Towards a gap of `target`, allowing with some `trust` for the curve in the last `step`."""
    variables = program.variables
    above, below, gradient, give, mismatch, _ = newton
    move, push_up, push_down, benefit, dual = step
    for i in range(len(move)):
        push_up[i] = (target - trust * move[i] * push_up[i]) / above[i]
    for i in range(len(move)):
        push_down[i] = (target + trust * move[i] * push_down[i]) / below[i]
    for i in range(len(move)):
        move[i] = give[i] * (push_up[i] - push_down[i] - gradient[i])
    _meet_rows(program, newton, factors, move, dual)
    for i in range(len(move)):
        push_up[i] -= point.push_up[i] * (1 + move[i] / above[i])
    for i in range(len(move)):
        push_down[i] -= point.push_down[i] * (1 - move[i] / below[i])
    for i in range(len(move)):
        if variables[BEND, i]:
            change = move[i] / (variables[LEAST, i] + above[i])
            benefit[i] = point.benefit[i] * (mismatch[i] - variables[BEND, i] * change)


@kernel
def _meet_rows(
    program: Program, newton: Newton, factors: Skyline, move: Array, dual: Array
) -> None:
    """Find the change in the rows' multipliers that corrects `move` to make up their shortfall."""
    _, columns, rows, entries, _, sizes = program
    for row in range(len(dual)):
        dual[row] = newton.shortfall[row]
    for k in range(sizes[1]):
        dual[rows[k]] -= entries[k] * move[columns[k]]
    substitute(factors, dual)
    for k in range(sizes[1]):
        move[columns[k]] += newton.give[columns[k]] * entries[k] * dual[rows[k]]


@kernel
def _longest(program: Program, point: Point, newton: Newton, step: Point) -> float:
    """The multiple of a step at which something that must stay positive reaches zero."""
    longest = 2.0
    for i in range(len(step.value)):
        for now, change in (
            (newton.above[i], step.value[i]),
            (newton.below[i], -step.value[i]),
            (point.push_up[i], step.push_up[i]),
            (point.push_down[i], step.push_down[i]),
            (point.benefit[i], step.benefit[i]),
        ):
            if now + longest * change < 0:
                longest = -now / change
    return longest


@kernel
def _gap_after(point: Point, newton: Newton, step: Point, length: float) -> float:
    gap = 0.0
    for i in range(len(step.value)):
        move = length * step.value[i]
        lower = (newton.above[i] + move) * (point.push_up[i] + length * step.push_up[i])
        upper = (newton.below[i] - move) * (point.push_down[i] + length * step.push_down[i])
        gap += lower + upper
    return gap / (2 * len(step.value))


@kernel
def _move(point: Point, newton: Newton, step: Point, length: float) -> None:
    for part in range(len(point)):
        _add_to(point[part], length, step[part])
    _add_to(newton.above, length, step.value)
    _add_to(newton.below, -length, step.value)


@kernel
def _add_to(total: Array, multiple: float, change: Array) -> None:
    for i in range(len(total)):
        total[i] += multiple * change[i]
