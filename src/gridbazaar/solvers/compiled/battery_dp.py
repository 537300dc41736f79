"""The exact best response of plain blocks and at most one battery, by adding supply curves.

In each slot, the meter and the plain blocks add up to a curve of the power that they can spare.
Without a battery they spare nothing, and splitting that zero gives each its part. With one, the
curve becomes one of energy stored. A forward pass adds it to the curve of the energy held so far
and cuts the sum to the battery's limits; a backward pass splits the final energy among the slots.
"""

from typing import cast

import numpy as np

from gridbazaar.common.arrays import Array, Indices
from gridbazaar.solvers.compiled.curves import (
    AT,
    QUANTITY,
    Curve,
    add,
    least_at,
    put,
    section,
    share_of,
    spare_curve,
    split,
    trim,
)
from gridbazaar.solvers.compiled.jit import allocating, inlined, kernel
from gridbazaar.solvers.compiled.layout import (
    AMOUNT,
    CHARGE,
    FACTOR,
    KIND,
    LINEAR,
    LOWER,
    SHAPE,
    UPPER,
)

_ROUNDING = 1e-11
# The table's first row. A bare 0 would have numba compile its callees once more, for that value.
_TOP = cast(int, np.intp(0))
_MOST_POINTS = 4_000_000


@allocating
def room_for(blocks: int, terms: int, slots: int) -> tuple[Array, Indices]:
    """The `points` and the `sums` for any agent with at most this many blocks and rows of terms."""
    per_slot = _per_slot(blocks, terms)
    room = min(per_slot * slots * (slots + 1), _MOST_POINTS) if blocks else 0
    return np.empty((room + per_slot, 3)), np.empty((slots, blocks + 3, 2), np.intp)


@kernel
def _per_slot(plain: int, terms: int) -> int:
    return (plain + 4) * (2 * plain + terms + 12)


@kernel
def add_curves(
    points: Array,
    sums: Indices,
    series: Array,
    traits: Array,
    terms: Array,
    values: Array,
    net: Array,
) -> bool:
    """Any battery comes last among the blocks. False if no schedule obeys it."""
    if len(traits) < 3 or traits[-3, KIND] != CHARGE:
        for slot in range(len(net)):
            spare_curve(points, sums, series, len(series), terms, slot, 0.0, 0.0, _TOP)
            net[slot] = split(points, sums, series, len(series), slot, 0.0, values)
        return True
    battery = traits[-3:]
    if not _forward(points, sums, series, battery, terms, _per_slot(len(series) - 3, len(terms))):
        return False
    _backward(points, sums, series, battery, values, net)
    return True


@kernel
def _forward(
    points: Array, sums: Indices, series: Array, battery: Array, terms: Array, per_slot: int
) -> bool:
    """Leaves in `sums[slot, -2]` the curve of the inflow, and in `[-1]` that of the energy.

    Each energy but the last is what is left of it in the next slot, after leakage and drain.
    """
    kept = battery[2, FACTOR]
    out = put(points, _TOP, 0.0, battery[2, AMOUNT], 0.0)
    held = _TOP, out
    for slot in range(series.shape[2]):
        if out + held[1] - held[0] + 2 * per_slot > len(points):
            return False
        if kept != 1 or series[-1, SHAPE, slot]:
            growth, drain = 1 / kept, series[-1, SHAPE, slot]
            for row in range(np.uintp(held[0]), np.uintp(held[1])):
                points[row, AT] *= growth
                points[row, QUANTITY] = kept * points[row, QUANTITY] - drain
        most_in, most_out = series[-3, UPPER, slot], series[-2, UPPER, slot]
        spare = spare_curve(
            points, sums, series, len(series) - 3, terms, slot, -most_out, most_in, out
        )
        inflow = spare[1], inflow_curve(points, spare, series, slot)
        energy = inflow[1], add(points, held, inflow, inflow[1])
        sums[slot, -2, 0], sums[slot, -2, 1] = inflow
        floor, capacity = series[-1, LOWER, slot], series[-1, UPPER, slot]
        most = min(capacity, points[energy[1] - 1, QUANTITY])
        least = max(floor, points[energy[0], QUANTITY])
        if not least <= most + _ROUNDING * capacity:
            return False
        held = trim(points, energy, min(least, most), most)
        sums[slot, -1, 0], sums[slot, -1, 1] = held
        out = held[1]
    return True


@kernel
def _backward(
    points: Array, sums: Indices, series: Array, battery: Array, values: Array, net: Array
) -> None:
    # Of equally cheap endings, the fullest wastes least.
    worth = 1e-300 - series[-1, LINEAR, -1]
    energy = left = least_at(points, (sums[-1, -1, 0], sums[-1, -1, 1]), worth)
    for slot in range(len(net) - 1, -1, -1):
        energy = min(max(energy, series[-1, LOWER, slot]), series[-1, UPPER, slot])
        before = share_of(points, (sums[slot, -1, 0], sums[slot, -1, 1]), left)
        discharge = share_of(points, (sums[slot, -2, 0], sums[slot, -2, 1]), energy - before)
        charge = (energy - before + series[-2, SHAPE, slot] * discharge) / series[-3, SHAPE, slot]
        charge = min(max(charge, 0.0), series[-3, UPPER, slot])
        values[-3, slot], values[-2, slot], values[-1, slot] = charge, discharge, energy
        net[slot] = split(points, sums, series, len(series) - 3, slot, charge - discharge, values)
        energy, left = (before + series[-1, SHAPE, slot]) / battery[2, FACTOR], before


@inlined
def inflow_curve(points: Array, spare: Curve, series: Array, slot: int) -> int:
    """The curve of what flows into the store, with the discharge as each point's share.

    Below some negative price it pays to burn energy, by charging and discharging at once.
    """
    gain, drain = series[-3, SHAPE, slot], series[-2, SHAPE, slot]
    most_in, most_out = series[-3, UPPER, slot], series[-2, UPPER, slot]
    wear = series[-2, LINEAR, slot]
    first = out = spare[1]
    turn = -most_out
    if drain > gain and most_in > 0 and most_out > 0:
        burning = -wear * gain / (drain - gain)
        if points[spare[0], AT] < burning:
            turn = min(max(least_at(points, spare, burning), turn), most_in)
            both = most_in - most_out
            out = _charging(points, spare, -most_out, min(turn, both), most_out, gain, drain, out)
            out = _discharging(points, spare, both, turn, most_in, gain, drain, wear, out)
            for spent in (min(most_out, most_in - turn), max(-turn, 0.0)):
                out = put(points, out, burning / gain, gain * (turn + spent) - drain * spent, spent)
    out = _discharging(points, spare, turn, 0.0, 0.0, gain, drain, wear, out)
    out = _charging(points, spare, max(turn, 0.0), most_in, 0.0, gain, drain, out)
    if out == first:
        return put(points, out, 0.0, 0.0, 0.0)
    price = quantity = -np.inf
    for row in range(np.uintp(first), np.uintp(out)):  # Rounding must not make the curve turn back.
        price = points[row, AT] = max(points[row, AT], price)
        quantity = points[row, QUANTITY] = max(points[row, QUANTITY], quantity)
    return out


@inlined
def _charging(
    points: Array,
    spare: Curve,
    least: float,
    most: float,
    discharge: float,
    gain: float,
    drain: float,
    out: int,
) -> int:
    """The stretch of battery power over which the charge rises, at a steady discharge."""
    end = section(points, spare, least, most, out) if least < most else out
    for row in range(out, end):
        inflow = gain * (points[row, QUANTITY] + discharge) - drain * discharge
        put(points, row, points[row, AT] / gain, inflow, discharge)
    return end


@inlined
def _discharging(
    points: Array,
    spare: Curve,
    least: float,
    most: float,
    charge: float,
    gain: float,
    drain: float,
    wear: float,
    out: int,
) -> int:
    """The stretch of battery power over which the discharge falls, at a steady charge."""
    end = section(points, spare, least, most, out) if least < most else out
    for row in range(out, end):
        discharge = charge - points[row, QUANTITY]
        price = (points[row, AT] - wear) / drain
        put(points, row, price, gain * charge - drain * discharge, discharge)
    return end
