"""A shortcut to the answer of `battery_dp`, from the slots in which the store was full or empty.

Between two such slots, stored energy has one value, which grows only by the leakage. Newton's
method finds the value at which the stretch ends on its bound. An answer stands only if it meets
every condition of optimality, with each plain block at its least power, as PV nearly always is.
"""

from typing import TypeAlias

import numpy as np

from gridbazaar.common.arrays import Array
from gridbazaar.solvers.compiled.jit import inlined, kernel
from gridbazaar.solvers.compiled.layout import (
    AMOUNT,
    ANCHOR,
    CHARGE,
    FACTOR,
    KIND,
    LINEAR,
    LOWER,
    PRICE,
    SHAPE,
    STIFFNESS,
    SURCHARGES,
    UPPER,
)

# The meter spares `SPARE + price·GIVE` for the store, less up to DROP above a surcharge's KINK.
# BOUND is −1 where the store is taken to be empty, and 1 where full. The value in the slot after
# is then at most, or at least, the LIMIT.
SPARE, GIVE, KINK, DROP, BOUND, LIMIT, WORK_ROWS = range(7)
_PASSES, _STEPS, _ROUNDING = 8, 16, 1e-12

Stretch: TypeAlias = tuple[int, int, float, float]
"""Its first slot, the slot after its last, the energy before it, and the share kept in a slot."""


@kernel
def solve_by_value(
    work: Array, series: Array, traits: Array, terms: Array, values: Array, net: Array
) -> bool:
    """`values` holds the last answer. False, with `values` spoilt, if the shortcut fails."""
    has_store = len(traits) >= 3 and traits[-3, KIND] == CHARGE
    plain, slots = len(series) - 3 * has_store, len(net)
    net[:] = 0.0
    for block in range(plain):
        for slot in range(slots):
            values[block, slot] = series[block, LOWER, slot]
            net[slot] += series[block, LOWER, slot]
    if has_store:
        if not (_read_meter(work, terms, net) and _settle(work, series, traits, values)):
            return False
        for slot in range(slots):
            net[slot] += values[plain, slot] - values[plain + 1, slot]
    rests = True
    for block in range(plain):
        for slot in range(slots):
            least = series[block, LOWER, slot]
            price = terms[PRICE, slot] + terms[STIFFNESS, slot] * (net[slot] - terms[ANCHOR, slot])
            if has_store and values[plain, slot] < series[plain, UPPER, slot]:
                price = max(price, 1e-300)  # The store would take more at any lower price.
            price += series[block, LINEAR, slot] + 2 * series[block, SHAPE, slot] * least
            rests &= (price > 0) | (least == series[block, UPPER, slot])
    return rests


@inlined
def _read_meter(work: Array, terms: Array, rest: Array) -> bool:
    """False if there is more than one surcharge, or no stiffness."""
    fits = True
    for row in range(SURCHARGES + 3, len(terms), 2):
        for slot in range(len(rest)):
            fits &= terms[row, slot] == 0
    for slot in range(len(rest)):
        fits &= terms[STIFFNESS, slot] > 0
        work[GIVE, slot] = give = 1 / terms[STIFFNESS, slot]
        work[SPARE, slot] = terms[ANCHOR, slot] - rest[slot] - terms[PRICE, slot] * give
        work[KINK, slot] = work[DROP, slot] = 0.0
    for slot in range(len(rest) if len(terms) > SURCHARGES else 0):
        work[KINK, slot] = terms[SURCHARGES, slot] - rest[slot]
        work[DROP, slot] = terms[SURCHARGES + 1, slot] * work[GIVE, slot]
    return fits


@kernel
def _settle(work: Array, series: Array, traits: Array, values: Array) -> bool:
    """Stretch by stretch, it adds the bound that is broken most, or drops one that holds back."""
    stored, slots, kept = len(series) - 1, series.shape[2], traits[-1, FACTOR]
    floor, ceiling, energy = series[stored, LOWER], series[stored, UPPER], values[stored]
    slack, worth = _ROUNDING * abs(ceiling[0]), -series[stored, LINEAR, -1]
    for slot in range(slots):
        work[BOUND, slot] = (energy[slot] >= ceiling[slot]) - 1.0 * (energy[slot] <= floor[slot])
    first, left = 0, _PASSES * slots
    while first < slots:
        last = first
        while last < slots - 1 and not work[BOUND, last]:
            last += 1
        left -= last + 1 - first
        held = energy[first - 1] if first else traits[-1, AMOUNT]
        bound, stretch = work[BOUND, last], (first, last + 1, held, kept)
        fading = 1.0 if kept == 1 else kept ** (last - first)
        low, high = _values_of(work, series, values, stretch, worth * fading, slack)
        if left < 0 or not (high > 0 and low <= high):
            return False
        if _add_broken_bound(work, floor, ceiling, energy, stretch, slack):
            continue
        # Energy is worth less after the store was empty, and more after it was full.
        before, limit = work[BOUND, first - 1] if first else 0.0, work[LIMIT, first - 1]
        low, high = max(low, limit) if before > 0 else low, min(high, limit) if before < 0 else high
        work[LIMIT, last] = (low if bound > 0 else high) / (fading * kept)
        if low > high:
            work[BOUND, first - 1] = 0.0
            while first and not work[BOUND, first - 1]:
                first -= 1
        elif last == slots - 1 and bound * (worth - kept * work[LIMIT, last]) < 0:
            work[BOUND, last] = 0.0
        else:
            first = last + 1
    return True


@inlined
def _values_of(
    work: Array, series: Array, values: Array, stretch: Stretch, worth: float, slack: float
) -> tuple[float, float]:
    """Run a stretch to its bound, or else at `worth`. Returns the range of values that do so."""
    first, end, held, kept = stretch
    stored, last = len(series) - 1, end - 1
    if not work[BOUND, last]:
        _follow(work, series, values, stretch, worth)
        return worth, worth
    target = series[stored, UPPER if work[BOUND, last] > 0 else LOWER, last]
    if first == last and kept * held - series[stored, SHAPE, last] == target:
        low, high = _idle(work, series, values, last)
    else:
        value = _likely(work, series, values, stretch) or _idle(work, series, values, last)[1]
        low = high = _reaching(work, series, values, stretch, value, target, slack)
    values[stored, last] = target
    return low, high


@inlined
def _idle(work: Array, series: Array, values: Array, slot: int) -> tuple[float, float]:
    """Let the store rest in a slot. Returns the least and the most value at which it would."""
    into, out, give = len(series) - 3, len(series) - 2, work[GIVE, slot]
    values[into, slot] = values[out, slot] = 0.0
    spare, kink, drop = work[SPARE, slot], work[KINK, slot], work[DROP, slot]
    selling = (drop * (kink < 0) - spare) / give - series[out, LINEAR, slot]
    buying = (drop * (kink <= 0) - spare) / give
    return (
        selling / series[out, SHAPE, slot] if series[out, UPPER, slot] else -np.inf,
        buying / series[into, SHAPE, slot] if series[into, UPPER, slot] else np.inf,
    )


@inlined
def _add_broken_bound(
    work: Array, floor: Array, ceiling: Array, energy: Array, stretch: Stretch, slack: float
) -> bool:
    worst, most = stretch[0], 0.0
    for slot in range(stretch[0], stretch[1]):
        excess = max(floor[slot] - energy[slot], energy[slot] - ceiling[slot])
        worst, most = (slot, excess) if excess > most else (worst, most)
    if most > slack:
        work[BOUND, worst] = 1.0 if energy[worst] > ceiling[worst] else -1.0
    return most > slack


@inlined
def _likely(work: Array, series: Array, values: Array, stretch: Stretch) -> float:
    """The value at which the flows that were off their limits add up as before. 0 if none was."""
    first, end, _, kept = stretch
    into, out, growth, total, weight = len(series) - 3, len(series) - 2, 1.0, 0.0, 0.0
    for slot in range(first, end):
        charge, discharge, give = values[into, slot], values[out, slot], work[GIVE, slot]
        flow = charge - discharge - work[SPARE, slot]
        flow += work[DROP, slot] if charge - discharge > work[KINK, slot] else 0.0
        if 0 < charge < series[into, UPPER, slot]:
            total, weight = total + flow, weight + give * growth * series[into, SHAPE, slot]
        elif 0 < discharge < series[out, UPPER, slot]:
            total += flow - give * series[out, LINEAR, slot]
            weight += give * growth * series[out, SHAPE, slot]
        growth /= kept
    return total / weight if weight else 0.0


@inlined
def _reaching(
    work: Array,
    series: Array,
    values: Array,
    stretch: Stretch,
    value: float,
    target: float,
    slack: float,
) -> float:
    """The value at which the stretch ends on `target`, or 0 if none above 0 was found.

    It is worked out from which flows are at a limit, so it has the same bits from any start.
    """
    low, high = 0.0, np.inf
    for _ in range(_STEPS if value > 0 else 0):
        energy, level, slope = _follow(work, series, values, stretch, value)
        better = (target - level) / slope if slope else 0.0
        if better == value or (not slope and abs(energy - target) <= slack):
            return value if abs(energy - target) <= slack else 0.0
        if abs(energy - target) > slack:
            low, high = (value, high) if energy < target else (low, value)
        halfway = min(2 * low, (low + high) / 2) if low else high / 2
        value = better if low < better < high else halfway
    return 0.0


@kernel
def _follow(
    work: Array, series: Array, values: Array, stretch: Stretch, value: float
) -> tuple[float, float, float]:
    """Run a stretch at a value. Returns its last energy, and that as a line in the value."""
    first, end, energy, kept = stretch
    stored = np.uintp(len(series) - 1)
    into, out = stored - np.uintp(2), stored - np.uintp(1)
    level, slope, growth, rate = energy, 0.0, 1.0, 1 / kept
    for slot in range(np.uintp(first), np.uintp(end)):
        gain, drain, give = series[into, SHAPE, slot], series[out, SHAPE, slot], work[GIVE, slot]
        spare, lost = work[SPARE, slot], series[stored, SHAPE, slot]
        charge, from_nothing, rise = _flow(
            work, slot, spare, give * growth * gain, value, 0.0, series[into, UPPER, slot]
        )
        spare += give * series[out, LINEAR, slot]
        given, given_at_nothing, fall = _flow(
            work, slot, spare, give * growth * drain, value, -series[out, UPPER, slot], 0.0
        )
        energy = kept * energy + (gain * charge + drain * given - lost)
        level = kept * level + (gain * from_nothing + drain * given_at_nothing - lost)
        slope = kept * slope + (gain * rise + drain * fall)
        values[into, slot], values[out, slot], values[stored, slot] = charge, 0.0 - given, energy
        growth *= rate
    return energy, level, slope


@inlined
def _flow(
    work: Array, slot: int, level: float, slope: float, value: float, least: float, most: float
) -> tuple[float, float, float]:
    """The power that the meter spares at a value, and the level and slope of the line it is on."""
    kink, free = work[KINK, slot], level + slope * value
    level -= work[DROP, slot] if free > kink else 0.0
    power = level + slope * value
    bounded = min(max(max(power, kink) if free > kink else power, least), most)
    return bounded, level if bounded == power else bounded, slope if bounded == power else 0.0
