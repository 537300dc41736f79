"""Mehrotra's predictor-corrector interior-point method, which needs no earlier answer."""

from typing import NamedTuple

import numpy as np

from gridbazaar.common.arrays import Array
from gridbazaar.solvers.compiled.jit import allocating, kernel, reduction
from gridbazaar.solvers.compiled.skyline import Skyline, factorise, meet_rows, skyline_for
from gridbazaar.solvers.compiled.sparse_program import (
    BEND,
    CURVATURE,
    FEASIBLE,
    LEAST,
    LEVEL,
    MOST,
    SLOPE,
    Program,
    Scales,
    allowed_error,
    benefit_at,
    typical_flow,
)

_ITERATIONS = 80
# As a share of the agent's typical power times its typical price.
_COMPLEMENTARY = 1e-12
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
    scratch: Array


@kernel
def linearise(program: Program, point: Point, newton: Newton, damping: float) -> None:
    variables, columns, rows, entries, totals, sizes = program
    value, push_up, push_down, benefit, dual = point
    above, below, gradient, give, mismatch, shortfall, _ = newton
    for i in range(len(value)):
        gradient[i] = variables[SLOPE, i] + variables[CURVATURE, i] * value[i]
        give[i] = variables[CURVATURE, i] + damping
    for i in range(len(value)):
        if variables[BEND, i]:
            power = variables[LEAST, i] + above[i]
            true = variables[LEVEL, i] - variables[BEND, i] * np.log(power)
            mismatch[i] = true - np.log(benefit[i])
            gradient[i] -= benefit[i] * (1 + mismatch[i])
            give[i] += variables[BEND, i] * benefit[i] / power
    for row in range(len(totals)):
        shortfall[row] = totals[row]
    for k in range(sizes[1]):
        gradient[columns[k]] -= entries[k] * dual[rows[k]]
        shortfall[rows[k]] -= entries[k] * value[columns[k]]
    for i in range(len(value)):
        give[i] = 1 / (give[i] + push_up[i] / above[i] + push_down[i] / below[i])


@reduction
def sizes_of(point: Point, newton: Newton) -> tuple[float, float, float]:
    """The mean power, the mean gap, and the worst shortfall of a row."""
    flow = gap = infeasible = 0.0
    for i in range(len(point.value)):
        flow += abs(point.value[i])
        gap += point.push_up[i] * newton.above[i] + point.push_down[i] * newton.below[i]
    for shortfall in newton.shortfall:
        infeasible = max(infeasible, abs(shortfall))
    return flow / len(point.value), gap / (2 * len(point.value)), infeasible


@kernel
def worst_error(point: Point, newton: Newton) -> float:
    """How far any marginal cost is from what the multipliers say, beyond rounding."""
    _, push_up, push_down, benefit, _ = point
    worst = 0.0
    for i in range(len(benefit)):
        error = abs(newton.gradient[i] - push_up[i] + push_down[i])
        error += abs(benefit[i] * newton.mismatch[i])
        worst = max(worst, error - 1e-13 * (push_up[i] + push_down[i] + benefit[i]))
    return worst


@kernel
def find_step(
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
    above, below, gradient, give, mismatch, shortfall, _ = newton
    move, push_up, push_down, benefit, dual = step
    for i in range(len(move)):
        push_up[i] = (target - trust * move[i] * push_up[i]) / above[i]
    for i in range(len(move)):
        push_down[i] = (target + trust * move[i] * push_down[i]) / below[i]
    for i in range(len(move)):
        move[i] = give[i] * (push_up[i] - push_down[i] - gradient[i])
    meet_rows(program, give, factors, shortfall, move, dual)
    for i in range(len(move)):
        push_up[i] -= point.push_up[i] * (1 + move[i] / above[i])
    for i in range(len(move)):
        push_down[i] -= point.push_down[i] * (1 - move[i] / below[i])
    for i in range(len(move)):
        if variables[BEND, i]:
            change = move[i] / (variables[LEAST, i] + above[i])
            benefit[i] = point.benefit[i] * (mismatch[i] - variables[BEND, i] * change)


@kernel
def longest(point: Point, newton: Newton, step: Point) -> float:
    """The multiple of a step at which something that must stay positive reaches zero."""
    rate = newton.scratch
    for i in range(len(rate)):
        rate[i] = max(-step.value[i] / newton.above[i], step.value[i] / newton.below[i], 0.5)
    for part in range(1, 4):
        now, change = point[part], step[part]
        for i in range(len(rate)):
            rate[i] = max(rate[i], -change[i] / max(now[i], 1e-300))
    # Positive numbers are ordered as their bits are, and only whole numbers' maxima vectorise.
    bits, most = rate.view(np.int64), 0
    for i in range(len(bits)):
        most = max(most, bits[i])
    bits[0] = most
    return float(1 / rate[0])


@reduction
def gap_after(point: Point, newton: Newton, step: Point, length: float) -> float:
    gap = 0.0
    for i in range(len(step.value)):
        move = length * step.value[i]
        lower = (newton.above[i] + move) * (point.push_up[i] + length * step.push_up[i])
        upper = (newton.below[i] - move) * (point.push_down[i] + length * step.push_down[i])
        gap += lower + upper
    return gap / (2 * len(step.value))


@kernel
def advance(point: Point, newton: Newton, step: Point, length: float) -> None:
    for part in range(len(point)):
        _add_to(point[part], length, step[part])
    _add_to(newton.above, length, step.value)
    _add_to(newton.below, -length, step.value)


@kernel
def _add_to(total: Array, multiple: float, change: Array) -> None:
    for i in range(len(total)):
        total[i] += multiple * change[i]


@allocating
def solve_afresh(program: Program, scales: Scales, value: Array, dual: Array) -> bool:
    """Write the best values and the rows' multipliers, and say whether they are accurate."""
    for damping in _DAMPINGS:
        work = np.zeros((3, len(value)))
        point, newton = Point(value, work[0], work[1], work[2], dual), _new_newton(value, dual)
        _start(program, point, newton, scales.price * scales.power)
        if _minimise(program, point, newton, scales, damping):
            return True
    return False


@allocating
def _minimise(
    program: Program, point: Point, newton: Newton, scales: Scales, damping: float
) -> bool:
    _, finest, price, stiffness = scales
    work, matrix = np.zeros((4, len(point.value))), skyline_for(program)
    step = Point(work[0], work[1], work[2], work[3], np.zeros(len(point.dual)))
    for _ in range(_ITERATIONS):
        linearise(program, point, newton, damping * stiffness)
        flow, gap, infeasible = sizes_of(point, newton)
        flow = typical_flow(scales, flow)
        enough = _COMPLEMENTARY * price * min(flow, 10 * finest)
        if infeasible <= FEASIBLE * flow:
            if gap <= enough and worst_error(point, newton) <= allowed_error(scales):
                return True
            # Chasing the last digits would crush a problem whose limits leave no room at all.
            newton.shortfall[:] = 0.0
        factorise(program, newton.give, matrix)
        find_step(program, point, newton, matrix, step, 0.0, 0.0)
        reach = min(longest(point, newton, step), 1.0)
        progress = gap_after(point, newton, step, reach) / gap
        target = max(progress**3 * gap, 0.1 * enough)
        find_step(program, point, newton, matrix, step, target, reach)
        caution = min(max(progress, 1e-4), 0.02)
        advance(point, newton, step, min((1 - caution) * longest(point, newton, step), 1.0))
    return False


@allocating
def _new_newton(value: Array, dual: Array) -> Newton:
    work = np.zeros((6, len(value)))
    return Newton(work[0], work[1], work[2], work[3], work[4], np.zeros(len(dual)), work[5])


@kernel
def _start(program: Program, point: Point, newton: Newton, gap: float) -> None:
    """The middle of every range, with multipliers that cancel each marginal cost."""
    variables, count = program.variables, len(point.value)
    point.dual[:] = 0.0
    for i in range(count):
        half = (variables[MOST, i] - variables[LEAST, i]) / 2
        newton.above[i] = newton.below[i] = half
        point.value[i] = variables[LEAST, i] + half
        point.benefit[i] = benefit_at(variables, i, point.value[i])
        slope = variables[SLOPE, i] + variables[CURVATURE, i] * point.value[i] - point.benefit[i]
        point.push_up[i], point.push_down[i] = max(slope, 0.0), max(-slope, 0.0)
        gap += abs(slope) * half / count
    for i in range(count):
        point.push_up[i] += 0.2 * gap / newton.above[i]
        point.push_down[i] += 0.2 * gap / newton.below[i]
