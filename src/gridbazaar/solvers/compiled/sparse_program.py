"""An agent's blocks and quote as one sparse program: bounded variables, and rows that must add up.

Each slot has a row that balances the meter against the devices, then one for each shared limit,
one for each store, and one for each peak that counts it. An appliance's total follows the last slot
that counts in it. Whatever cannot move is no variable, and goes to the right-hand side.

One variable for a peak's level would link all its slots. So each slot has its headroom below that
level instead, and its row says that power and headroom add up to the same as in the slot before.
"""

from typing import NamedTuple, TypeAlias

import numpy as np
from numpy.typing import NDArray

from gridbazaar.common.arrays import Array, Indices
from gridbazaar.solvers.compiled.curves import step_from
from gridbazaar.solvers.compiled.jit import allocating, inlined, kernel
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
    OWED,
    PLAIN,
    PRICE,
    RATE,
    RUN,
    SHAPE,
    STIFFNESS,
    STORED,
    SURCHARGES,
    TASK,
    THRESHOLD,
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
    """How many variables and entries there are so far, then where the peaks' and the meter's
    variables begin.
    """


@kernel
def benefit_at(variables: Array, column: int, value: float) -> float:
    bend = variables[BEND, column]
    return float(np.exp(variables[LEVEL, column] - bend * np.log(value))) if bend else 0.0


@allocating
def assemble(series: Array, traits: Array, terms: Array, peaks: Array) -> tuple[Program, float]:
    """The blocks' variables come first, in order. Also returns the devices' largest power."""
    blocks, _, slots = series.shape
    limits, batteries, most_entries = 0, 0, slots * (len(terms) + 2) * (1 + 2 * len(peaks))
    for block in range(blocks):
        limits += traits[block, KIND] == LIMIT
        batteries += traits[block, KIND] == CHARGE
        most_entries += slots * (2 + _run_length(series, traits, block))
    slot_row, total_row, peak_row, rows = _number_rows(
        series, traits, peaks, 1 + limits + batteries
    )
    program = Program(
        np.empty((6, slots * (blocks + len(terms) + 2 * len(peaks)))),
        np.empty(most_entries, np.uint32),
        np.empty(most_entries, np.uint32),
        np.empty(most_entries),
        np.zeros(rows),
        np.zeros(4, np.intp),
    )
    battery = limits
    for block in range(blocks):
        battery += traits[block, KIND] == CHARGE
        first = program.sizes[0]
        _add_block(program, series, traits, block, slot_row, total_row[block], battery)
        if traits[block, KIND] == COMFORT:
            _bend(program.variables, first, series[block], traits[block])
    least, most = _reach(program)
    size = 0.0
    for row in slot_row:
        size = max(size, -least[row], most[row])
    size = size if size > 0 else 1.0
    program.sizes[2] = program.sizes[0]
    for peak in range(len(peaks)):
        _add_peak(program, peaks[peak], peak_row[peak], size)
    program.sizes[3] = program.sizes[0]
    _add_meter(program, terms, peaks, slot_row, peak_row, (least, most, size))
    return program, size


@kernel
def read_answer(
    program: Program,
    series: Array,
    traits: Array,
    solution: Array,
    values: Array,
    of_peaks: Array,
    net: Array,
) -> None:
    for at in range(program.sizes[3] - program.sizes[2]):
        of_peaks[at] = solution[program.sizes[2] + at]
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
        if kind != RUN and kind != LIMIT and kind < STORED:
            sign = -1.0 if kind == DISCHARGE else 1.0
            for slot in range(len(net)):
                net[slot] += sign * values[block, slot]


@allocating
def recall_answer(
    program: Program, series: Array, values: Array, of_peaks: Array, solution: Array
) -> None:
    """Put the last values back into a `solution` of zeros, and let the meter balance them."""
    variables, columns, rows, entries, totals, sizes = program
    column = np.uintp(0)
    for block in range(len(series)):
        for slot in range(series.shape[2]):
            if series[block, LOWER, slot] < series[block, UPPER, slot]:
                solution[column] = values[block, slot]
                column += _ONE
    for at in range(sizes[2], sizes[3]):
        solution[at] = min(max(of_peaks[at - sizes[2]], 0.0), variables[MOST, at])
    meter, excess = sizes[1], np.empty(len(totals))
    while meter and columns[meter - 1] >= sizes[3]:
        meter -= 1
    for row in range(len(totals)):
        excess[row] = -totals[row]
    for k in range(meter):
        excess[rows[k]] += entries[k] * solution[columns[k]]
    # The tariff's steps fill outwards from the anchor: first upwards, and then downwards.
    # Of each step's entries, the first is in the slot's own row.
    steps = [k for k in range(meter, sizes[1]) if not k or columns[k] != columns[k - 1]]
    for k in steps:
        solution[columns[k]] = min(max(excess[rows[k]], 0.0), variables[MOST, columns[k]])
        excess[rows[k]] -= solution[columns[k]]
    for at in range(len(steps) - 1, -1, -1):
        k = steps[at]
        taken = max(min(excess[rows[k]], 0.0), variables[LEAST, columns[k]])
        solution[columns[k]] += taken
        excess[rows[k]] -= taken


@allocating
def _number_rows(
    series: Array, traits: Array, peaks: Array, per_slot: int
) -> tuple[Places, Places, Places, int]:
    """Each slot's first row; by block and slot, the row of the total that it counts in or 0; and
    by peak and slot, its own row and that of the next slot that counts, or 0.
    """
    blocks, _, slots = series.shape
    slot_row, total_row = np.empty(slots, np.uint32), np.zeros((blocks, slots), np.uint32)
    peak_row, rows = np.zeros((len(peaks), slots, 2), np.uint32), 0
    for slot in range(slots):
        slot_row[slot] = rows
        rows += per_slot
        for peak in range(len(peaks)):
            if peaks[peak, RATE] and peaks[peak, slot]:
                peak_row[peak, slot, 0], rows = rows, rows + 1
        for block in range(blocks):
            if TASK <= traits[block, KIND] <= RUN and series[block + 1, SHAPE, slot] > 0:
                within = slot
                while within >= 0 and not total_row[block, within]:
                    total_row[block, within], within = rows, within - 1
                rows += 1
    for own in peak_row:
        for slot in range(slots - 2, -1, -1):
            own[slot, 1] = own[slot + 1, 0] or own[slot + 1, 1]
    return slot_row, total_row, peak_row, rows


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
            used = _enter(program, own, used, here + (store if kind == OWED else behind), sign)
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


@kernel
def _add_peak(program: Program, peak: Array, peak_row: Places, size: float) -> None:
    """The level's excess over the threshold, which is what costs, and each slot's headroom."""
    variables, totals, sizes = program.variables, program.totals, program.sizes
    column, used, highest = np.uintp(sizes[0]), np.uintp(sizes[1]), 0.0
    for slot in range(len(peak_row)):
        highest = max(highest, abs(peak[slot]) * size)
    # A threshold that cannot be reached is brought near, so that it costs no digits.
    threshold = min(max(peak[THRESHOLD], -2 * highest), 2 * highest)
    for slot in range(len(peak_row)):
        row, following = peak_row[slot, 0], peak_row[slot, 1]
        if not row:
            continue
        if column == sizes[0]:
            totals[row] += threshold
            _describe(variables, column, 0.0, 4 * highest, peak[RATE], 0.0)
            used = _enter(program, (column, True, 0.0), used, row, -1.0)
            column += _ONE
        _describe(variables, column, 0.0, 8 * highest, 0.0, 0.0)
        used = _enter(program, (column, True, 0.0), used, row, 1.0)
        if following:
            used = _enter(program, (column, True, 0.0), used, following, -1.0)
        column += _ONE
    sizes[0], sizes[1] = column, used


@kernel
def _add_meter(
    program: Program,
    terms: Array,
    peaks: Array,
    slot_row: Places,
    peak_row: Places,
    reach: tuple[Array, Array, float],
) -> None:
    """A variable for each step of the tariff, measured from its point nearest to the anchor."""
    variables, columns, rows, entries, totals, sizes = program
    column, used, (least, most, size) = np.uintp(sizes[0]), np.uintp(sizes[1]), reach
    for slot in range(len(slot_row)):
        row = slot_row[slot]
        anchor, stiffness = terms[ANCHOR, slot], terms[STIFFNESS, slot]
        # The devices' own limits bound the meter. A second bound in the same place would stall.
        power, top = least[row] - size / 16, most[row] + size / 16
        origin = min(max(anchor, power), top)
        totals[row] += origin
        _enter_in_peaks(program, (column, False, origin), used, peaks, peak_row, slot)
        while power < top:
            price, end = step_from(terms, slot, power, top)
            if power < least[row] and end <= least[row]:
                price, end = step_from(terms, slot, least[row], top)
            end = top if end >= most[row] else end
            nearest = min(max(anchor, power), end)
            slope = price + stiffness * (nearest - anchor)
            _describe(variables, column, power - nearest, end - nearest, slope, stiffness)
            columns[used], rows[used], entries[used] = column, row, -1.0
            used = _enter_in_peaks(program, (column, True, 0.0), used + _ONE, peaks, peak_row, slot)
            column, power = column + _ONE, end
    sizes[0], sizes[1] = column, used


@inlined
def _enter_in_peaks(
    program: Program,
    variable: tuple[Place, bool, float],
    used: Place,
    peaks: Array,
    peak_row: Places,
    slot: int,
) -> Place:
    rows, entries, first = program.row, program.entry, np.intp(used)
    for side in range(2):
        for peak in range(len(peaks)):
            row = peak_row[peak, slot, side]
            if row > 0 and peak_row[peak, slot, 0] > 0:
                used = _enter(program, variable, used, row, (1 - 2 * side) * peaks[peak, slot])
                # Peaks that count different slots can bring their rows out of order.
                for k in range(np.intp(used) - 1, first, -1):
                    if rows[k - 1] < rows[k]:
                        break
                    rows[k - 1], rows[k] = rows[k], rows[k - 1]
                    entries[k - 1], entries[k] = entries[k], entries[k - 1]
    return used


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
        for rate in range(SURCHARGES + 1, len(terms), 2):
            dearest = max(dearest, terms[rate, slot])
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
