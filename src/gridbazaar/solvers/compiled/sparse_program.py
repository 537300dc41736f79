"""An agent's blocks and quote as one sparse program: bounded variables, and rows that must add up.

Each slot has a row that balances the meter against the devices, then one for each shared limit,
and then one for each store. An appliance's total follows the last slot that counts in it. Whatever
cannot move is no variable, and goes to the right-hand side.
"""

from typing import NamedTuple, TypeAlias

import numpy as np
from numpy.typing import NDArray

from gridbazaar.common.arrays import Array, Indices
from gridbazaar.solvers.compiled.curves import step_from
from gridbazaar.solvers.compiled.jit import allocating, kernel
from gridbazaar.solvers.compiled.layout import (
    AMOUNT,
    ANCHOR,
    BEHIND,
    CHARGE,
    COMFORT,
    DISCHARGE,
    FACTOR,
    KIND,
    LIMIT,
    LINEAR,
    LOWER,
    PLAIN,
    PRICE,
    RUN,
    SHAPE,
    STIFFNESS,
    STORED,
    TASK,
    UPPER,
)

Place: TypeAlias = np.uintp
Places = NDArray[np.uint32]
"""Unsigned, which spares every look-up a test for counting from the end."""

_ONE = np.uintp(1)

LEAST, MOST, SLOPE, CURVATURE, LEVEL, BEND = range(6)
FEASIBLE = 1e-11
"""How far a row may be from its total, as a share of the typical flow."""
_STATIONARY = 1e-8
# A grid limit may be vast, and must not loosen the tolerances for a small device beside it.
_SPREAD = 1e3


class Program(NamedTuple):
    """Minimise the variables' costs, such that the entries times the variables give `totals`."""

    variables: Array
    """A column each: it lies between LEAST and MOST, and its marginal cost is
    SLOPE + CURVATURE·v, less exp(LEVEL)/v^BEND where BEND is not zero."""
    column: Places
    row: Places
    entry: Array
    """The matrix, by columns and then by rows."""
    totals: Array
    sizes: Indices
    """How many variables and entries there are so far."""


@kernel
def benefit_at(variables: Array, column: int, value: float) -> float:
    bend = variables[BEND, column]
    return float(np.exp(variables[LEVEL, column] - bend * np.log(value))) if bend else 0.0


@allocating
def assemble(series: Array, traits: Array, terms: Array) -> tuple[Program, float]:
    """The blocks' variables come first, in order. Also returns the devices' largest power."""
    blocks, _, slots = series.shape
    limits, batteries, most_entries = 0, 0, slots * len(terms)
    for block in range(blocks):
        limits += traits[block, KIND] == LIMIT
        batteries += traits[block, KIND] == CHARGE
        most_entries += slots * (2 + _run_length(series, traits, block))
    slot_row, total_row, rows = _number_rows(series, traits, 1 + limits + batteries)
    program = Program(
        np.empty((6, slots * (blocks + len(terms)))),
        np.empty(most_entries, np.uint32),
        np.empty(most_entries, np.uint32),
        np.empty(most_entries),
        np.zeros(rows),
        np.zeros(2, np.intp),
    )
    battery = limits
    for block in range(blocks):
        battery += traits[block, KIND] == CHARGE
        first = program.sizes[0]
        _add_block(program, series, traits, block, slot_row, total_row[block], battery)
        if traits[block, KIND] == COMFORT:
            _bend(program.variables, first, series[block], traits[block])
    return program, _add_meter(program, terms, slot_row)


@kernel
def read_answer(series: Array, traits: Array, solution: Array, values: Array, net: Array) -> None:
    column = np.uintp(0)
    net[:] = 0.0
    for block in range(len(series)):
        for slot in range(len(net)):
            value, upper = series[block, LOWER, slot], series[block, UPPER, slot]
            if value < upper:
                value = min(max(solution[column], value), upper)
                column += _ONE
            values[block, slot] = value
        for later in range(_run_length(series, traits, block)):
            share, ahead = series[block, SHAPE, later], net[later:]
            for slot in range(len(ahead)):
                ahead[slot] += values[block, slot] * share
        kind = traits[block, KIND]
        if kind != RUN and kind != LIMIT and kind != STORED:
            sign = -1.0 if kind == DISCHARGE else 1.0
            for slot in range(len(net)):
                net[slot] += sign * values[block, slot]


@allocating
def recall_answer(program: Program, series: Array, values: Array, solution: Array) -> None:
    """Put the blocks' values back into a `solution` of zeros, and let the meter balance them."""
    variables, columns, rows, entries, totals, sizes = program
    column = np.uintp(0)
    for block in range(len(series)):
        for slot in range(series.shape[2]):
            if series[block, LOWER, slot] < series[block, UPPER, slot]:
                solution[column] = values[block, slot]
                column += _ONE
    # Each of the meter's variables has one entry, and they are the last.
    meter, excess = sizes[1] - sizes[0] + np.intp(column), np.empty(len(totals))
    for row in range(len(totals)):
        excess[row] = -totals[row]
    for k in range(meter):
        excess[rows[k]] += entries[k] * solution[columns[k]]
    # The tariff's steps fill outwards from the anchor: first upwards, and then downwards.
    for k in range(meter, sizes[1]):
        solution[columns[k]] = min(max(excess[rows[k]], 0.0), variables[MOST, columns[k]])
        excess[rows[k]] -= solution[columns[k]]
    for k in range(sizes[1] - 1, meter - 1, -1):
        taken = max(min(excess[rows[k]], 0.0), variables[LEAST, columns[k]])
        solution[columns[k]] += taken
        excess[rows[k]] -= taken


@allocating
def _number_rows(series: Array, traits: Array, per_slot: int) -> tuple[Places, Places, int]:
    """Each slot's first row; by block and slot, the row of the total that it counts in or 0."""
    blocks, _, slots = series.shape
    slot_row, total_row = np.empty(slots, np.uint32), np.zeros((blocks, slots), np.uint32)
    rows = 0
    for slot in range(slots):
        slot_row[slot] = rows
        rows += per_slot
        for block in range(blocks):
            if TASK <= traits[block, KIND] <= RUN and series[block + 1, SHAPE, slot] > 0:
                within = slot
                while within >= 0 and not total_row[block, within]:
                    total_row[block, within], within = rows, within - 1
                rows += 1
    return slot_row, total_row, rows


@kernel
def _run_length(series: Array, traits: Array, block: int) -> int:
    length = 0
    if traits[block, KIND] == RUN:
        while length < series.shape[2] and series[block, SHAPE, length] > 0:
            length += 1
    return length


@kernel
def _add_block(
    program: Program,
    series: Array,
    traits: Array,
    block: int,
    slot_row: Places,
    total_row: Places,
    battery: int,
) -> None:
    variables, totals, sizes = program.variables, program.totals, program.sizes
    kind, factor, amount = traits[block, KIND], traits[block, FACTOR], traits[block, AMOUNT]
    slots, length = len(slot_row), _run_length(series, traits, block)
    behind, store = np.uint32(traits[block, BEHIND]), np.uint32(battery)
    sign = -1.0 if kind == DISCHARGE else 1.0
    column, used = np.uintp(sizes[0]), np.uintp(sizes[1])
    for slot in range(slots):
        lower, upper = series[block, LOWER, slot], series[block, UPPER, slot]
        shape, here = series[block, SHAPE, slot], slot_row[slot]
        own = column, lower < upper, lower
        for later in range(min(length, slots - slot)):
            row = slot_row[np.uintp(slot + later)] + behind
            used = _enter(program, own, used, row, series[block, SHAPE, later])
        if kind == STORED:
            totals[here + store] += shape - (factor * amount if slot == 0 else 0.0)
            used = _enter(program, own, used, here + store, -1.0)
            if slot + 1 < slots:
                used = _enter(program, own, used, slot_row[slot + 1] + store, factor)
        elif kind != RUN:
            used = _enter(program, own, used, here + behind, sign)
        if total_row[slot]:
            totals[total_row[slot]] += series[block + 1, SHAPE, slot]
            # A total counts only the values that are free to move.
            used = _enter(program, (column, own[1], 0.0), used, np.uintp(total_row[slot]), 1.0)
        elif kind == LIMIT:
            used = _enter(program, own, used, here + np.uint32(factor), -1.0)
        elif CHARGE <= kind <= DISCHARGE:
            used = _enter(program, own, used, here + store, sign * shape)
        if lower < upper:
            curvature = 2 * shape if kind == PLAIN else 0.0
            _describe(variables, column, lower, upper, series[block, LINEAR, slot], curvature)
            column += _ONE
    sizes[0], sizes[1] = column, used


@kernel
def _bend(variables: Array, column: int, own: Array, traits: Array) -> None:
    """Give a COMFORT block's variables, from `column` on, their marginal benefit."""
    bend, nominal, level = 1 - traits[FACTOR], np.nan, 0.0
    for slot in range(own.shape[1]):
        if own[LOWER, slot] < own[UPPER, slot]:
            if own[SHAPE, slot] != nominal:
                nominal = own[SHAPE, slot]
                level = np.log(traits[AMOUNT]) + bend * np.log(nominal)
            variables[BEND, column], variables[LEVEL, column] = bend, level
            column += 1


@kernel
def _enter(
    program: Program, variable: tuple[Place, bool, float], used: Place, row: Place, entry: float
) -> Place:
    """`variable` is a column, whether it can move, and its value if not. Returns the next place."""
    column, moves, value = variable
    if not moves:
        program.totals[row] -= entry * value
        return used
    program.column[used], program.row[used], program.entry[used] = column, row, entry
    return used + _ONE


@allocating
def _add_meter(program: Program, terms: Array, slot_row: Places) -> float:
    """A variable for each step of the tariff, measured from its point nearest to the anchor."""
    variables, columns, rows, entries, totals, sizes = program
    column, used = np.uintp(sizes[0]), np.uintp(sizes[1])
    least, most = _reach(program)
    size = 0.0
    for row in slot_row:
        size = max(size, -least[row], most[row])
    size = size if size > 0 else 1.0
    for slot in range(len(slot_row)):
        row = slot_row[slot]
        anchor, stiffness = terms[ANCHOR, slot], terms[STIFFNESS, slot]
        # The devices' own limits bound the meter. A second bound in the same place would stall.
        power, top = least[row] - size / 16, most[row] + size / 16
        totals[row] += min(max(anchor, power), top)
        while power < top:
            price, end = step_from(terms, slot, power, top)
            if power < least[row] and end <= least[row]:
                price, end = step_from(terms, slot, least[row], top)
            end = top if end >= most[row] else end
            nearest = min(max(anchor, power), end)
            slope = price + stiffness * (nearest - anchor)
            _describe(variables, column, power - nearest, end - nearest, slope, stiffness)
            columns[used], rows[used], entries[used] = column, row, -1.0
            column, used, power = column + _ONE, used + _ONE, end
    sizes[0], sizes[1] = column, used
    return size


@allocating
def _reach(program: Program) -> tuple[Array, Array]:
    """Bounds on what the devices add up to in each row."""
    variables, columns, rows, entries, totals, sizes = program
    least, most = np.empty(len(totals)), np.empty(len(totals))
    for row in range(len(totals)):
        least[row] = most[row] = -totals[row]
    for place in range(sizes[1]):
        one = entries[place] * variables[LEAST, columns[place]]
        other = entries[place] * variables[MOST, columns[place]]
        least[rows[place]] += min(one, other)
        most[rows[place]] += max(one, other)
    return least, most


@kernel
def _describe(
    variables: Array, column: Place, least: float, most: float, slope: float, curvature: float
) -> None:
    variables[LEAST, column], variables[MOST, column] = least, most
    variables[SLOPE, column], variables[CURVATURE, column] = slope, curvature
    variables[BEND, column] = 0.0


class Scales(NamedTuple):
    """What the tolerances are shares of."""

    power: float
    finest: float
    """The range of the smallest block."""
    price: float
    stiffness: float
    """The greatest."""


@kernel
def scales_of(series: Array, terms: Array, size: float) -> Scales:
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


@kernel
def typical_flow(scales: Scales, mean_power: float) -> float:
    return min(max(mean_power, 1e-6 * scales.power), 100 * scales.power)


@kernel
def allowed_error(scales: Scales) -> float:
    """How far a marginal cost may be from what the multipliers say."""
    return _STATIONARY * scales.price + 1e-14 * scales.stiffness * scales.power
