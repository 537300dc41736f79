"""A primal active-set method, which goes from the last answer to the next in a few Newton steps.

A new quote changes only the costs, so the last answer is still feasible, and most variables stay
at the bounds where they were. Those are *held*. A step moves the others until one meets a bound
and is held too. After a whole step, any held variable that would gain by moving is let go.
"""

from typing import NamedTuple

import numpy as np

from gridbazaar.common.arrays import Array, Mask
from gridbazaar.solvers.compiled.jit import allocating, kernel, reduction
from gridbazaar.solvers.compiled.skyline import factorise, meet_rows, outline, skyline_for
from gridbazaar.solvers.compiled.sparse_program import (
    BEND,
    CURVATURE,
    FEASIBLE,
    LEAST,
    MOST,
    SLOPE,
    Program,
    Scales,
    allowed_error,
    benefit_at,
    typical_flow,
)

# These cost about as much as starting afresh.
_STEPS = 40
# A first step that would cross more bounds than this is the first of too many.
_MOST_CROSSED = 15
# Curvature that every variable is lent, as a share of a typical price per power or of the stiffest.
_DAMPING, _LEAST_DAMPING = 1e-6, 1e-11
# An interior point stops short of its bounds, by up to this share of the smallest block's range.
_NEAR = 1e-6
# Rounding may take a variable past its bound by this share of the flow, without ending the step.
_SLACK = 1e-11


class State(NamedTuple):
    value: Array
    held: Mask
    gradient: Array
    """Each variable's marginal cost, less what the rows' multipliers pay for it."""
    give: Array
    move: Array
    dual: Array
    shortfall: Array
    """The multiplier of each row, and what the row lacks of its total."""


@allocating
def solve_from(program: Program, scales: Scales, value: Array, dual: Array) -> bool:
    """Improve `value` and `dual` in place, and say whether they now prove to be the best."""
    work, by_row = np.empty((3, len(value))), np.empty((2, len(dual)))
    state = State(value, np.zeros(len(value), np.bool_), work[0], work[1], work[2], dual, by_row[0])
    free, factors, change = _with_room_for(program), skyline_for(program), by_row[1]
    damping = max(_DAMPING * scales.price / scales.power, _LEAST_DAMPING * scales.stiffness)
    allowed = allowed_error(scales)
    _price(program, state, damping)
    _hold_at_bounds(program.variables, state, scales)
    flow = typical_flow(scales, _measure_rows(program, state))
    is_stale = True
    for step in range(_STEPS):
        if is_stale:
            _select_free(program, state.held, free)
            outline(free, factors.first, factors.origin)
        for i in range(len(value)):
            state.move[i] = 0.0 if state.held[i] else -state.give[i] * state.gradient[i]
        factorise(free, state.give, factors)
        meet_rows(free, state.give, factors, state.shortfall, state.move, change)
        for row in range(len(dual)):
            dual[row] += change[row]
        if step == 0 and _count_crossed(program.variables, state, _SLACK * flow) > _MOST_CROSSED:
            return False
        length, is_stale = _advance(program.variables, state, _SLACK * flow)
        _price(program, state, damping)
        flow = typical_flow(scales, _measure_rows(program, state))
        if length == 1:
            is_stale |= _let_go(program.variables, state, allowed)
            if _is_best(state, allowed, FEASIBLE * flow):
                return True
    return False


@allocating
def _with_room_for(program: Program) -> Program:
    """The same variables and totals, with a matrix that is yet to be written."""
    places, entries = np.empty((2, program.sizes[1]), np.uint32), np.empty(program.sizes[1])
    sizes = np.zeros(2, np.intp)
    return Program(program.variables, places[0], places[1], entries, program.totals, sizes)


@kernel
def _select_free(program: Program, held: Mask, free: Program) -> None:
    _, columns, rows, entries, _, sizes = program
    used = np.uintp(0)
    for k in range(sizes[1]):
        free.column[used], free.row[used], free.entry[used] = columns[k], rows[k], entries[k]
        used += np.uintp(not held[columns[k]])
    free.sizes[1] = used


@kernel
def _price(program: Program, state: State, damping: float) -> None:
    variables, columns, rows, entries, _, sizes = program
    value, _, gradient, give, _, dual, _ = state
    for i in range(len(value)):
        gradient[i] = variables[SLOPE, i] + variables[CURVATURE, i] * value[i]
        give[i] = 1 / (variables[CURVATURE, i] + damping)
    for i in range(len(value)):
        if variables[BEND, i]:
            benefit = benefit_at(variables, i, value[i])
            gradient[i] -= benefit
            give[i] = 1 / (variables[BEND, i] * benefit / value[i] + damping)
    for k in range(sizes[1]):
        gradient[columns[k]] -= entries[k] * dual[rows[k]]


@kernel
def _hold_at_bounds(variables: Array, state: State, scales: Scales) -> None:
    """A variable that is indifferent stays free, because it pins down a multiplier."""
    allowed = allowed_error(scales)
    for i in range(len(state.value)):
        push = abs(state.gradient[i])
        bound = variables[LEAST, i] if state.gradient[i] > 0 else variables[MOST, i]
        near = min(_NEAR, push * (1 / scales.price)) * scales.finest
        state.held[i] = (push > allowed) & (abs(state.value[i] - bound) <= near)
        state.value[i] = bound if state.held[i] else state.value[i]


@reduction
def _measure_rows(program: Program, state: State) -> float:
    """Update the shortfalls, and return the mean power."""
    _, columns, rows, entries, totals, sizes = program
    value, shortfall = state.value, state.shortfall
    for row in range(len(totals)):
        shortfall[row] = totals[row]
    for k in range(sizes[1]):
        shortfall[rows[k]] -= entries[k] * value[columns[k]]
    flow = 0.0
    for i in range(len(value)):
        flow += abs(value[i])
    return flow / len(value)


@kernel
def _count_crossed(variables: Array, state: State, slack: float) -> int:
    crossed = 0
    for i in range(len(state.value)):
        end = state.value[i] + state.move[i]
        crossed += max(variables[LEAST, i] - end, end - variables[MOST, i]) > slack
    return crossed


@kernel
def _advance(variables: Array, state: State, slack: float) -> tuple[float, bool]:
    """Go as far as the bounds allow. Returns that share of the step, and whether it held any."""
    value, held, move = state.value, state.held, state.move
    length, blocked = 1.0, False
    for i in range(len(value)):
        end = value[i] + length * move[i]
        if max(variables[LEAST, i] - end, end - variables[MOST, i]) > slack:
            bound = variables[LEAST, i] if move[i] < 0 else variables[MOST, i]
            length = (abs(bound - value[i]) + slack) / abs(move[i])
    for i in range(len(value)):
        end = value[i] + length * move[i]
        value[i] = min(max(end, variables[LEAST, i]), variables[MOST, i])
        at_bound = value[i] == (variables[LEAST, i] if move[i] < 0 else variables[MOST, i])
        stops = at_bound & (abs(move[i]) > slack)
        held[i] |= stops
        blocked |= stops
    return length, blocked


@kernel
def _let_go(variables: Array, state: State, allowed: float) -> bool:
    """Free the held variables that are drawn away from their bounds, and say if there were any."""
    any_freed = False
    for i in range(len(state.value)):
        pull = -state.gradient[i] if state.value[i] == variables[LEAST, i] else state.gradient[i]
        freed = state.held[i] & (not pull <= allowed)
        state.held[i] ^= freed
        any_freed |= freed
    return any_freed


@kernel
def _is_best(state: State, allowed: float, feasible: float) -> bool:
    """Whether the rows add up, and no free variable gains by moving."""
    best = True
    for i in range(len(state.value)):
        best &= state.held[i] | (abs(state.gradient[i]) <= allowed)
    for row in range(len(state.dual)):
        best &= abs(state.shortfall[row]) <= feasible
        # A vast multiplier would round the costs away.
        best &= 1e-15 * abs(state.dual[row]) <= allowed
    return best
