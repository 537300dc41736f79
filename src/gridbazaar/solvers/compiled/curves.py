"""Supply curves: broken lines along which neither the price nor the quantity falls.

Such a curve is the slope of a convex cost. Adding two at equal prices gives the curve of their
cheapest combination, and each point of the sum remembers the first one's SHARE, so a total can
later be split again. Beyond its ends a curve keeps its first or last quantity.

Curves are runs of rows in one table of `points`. A function that makes one writes it from row
`out`, and returns the row after its last.
"""

from typing import TypeAlias

import numpy as np

from gridbazaar.common.arrays import Array, Indices
from gridbazaar.solvers.compiled.jit import inlined
from gridbazaar.solvers.compiled.layout import (
    ANCHOR,
    LINEAR,
    LOWER,
    PRICE,
    RATE,
    SHAPE,
    STIFFNESS,
    SURCHARGES,
    THRESHOLD,
    UPPER,
)

Curve: TypeAlias = tuple[int, int]
"""Its first row, and the row after its last."""

AT, QUANTITY, SHARE = range(3)


@inlined
def put(points: Array, out: int, price: float, quantity: float, share: float) -> int:
    row = np.uintp(out)  # Unsigned, which spares a test for counting from the end.
    points[row, AT], points[row, QUANTITY], points[row, SHARE] = price, quantity, share
    return out + 1


@inlined
def add(points: Array, first: Curve, second: Curve, out: int) -> int:
    """It is quickest with the longer curve first."""
    i = first[0]
    for j in range(second[0], second[1] + 1):
        behind, ahead = np.uintp(max(j - 1, second[0])), np.uintp(min(j, second[1] - 1))
        start, low = points[behind, AT], points[behind, QUANTITY]
        end, high = points[ahead, AT], points[ahead, QUANTITY]
        slope = (high - low) / (end - start) if start < end else 0.0
        while i < first[1] and (j == second[1] or points[np.uintp(i), AT] < end):
            price, share = points[np.uintp(i), AT], points[np.uintp(i), QUANTITY]
            near_start = price - start <= end - price
            rest = low + slope * (price - start) if near_start else high - slope * (end - price)
            out = put(points, out, price, share + rest, share)
            i += 1
        if j == second[1]:
            break
        if i < first[1] and points[np.uintp(i), AT] == end:
            share = points[np.uintp(i), QUANTITY]
            i += 1
        else:
            share = _before(points, first, i, AT, end, QUANTITY)
        out = put(points, out, end, share + high, share)
    return out


@inlined
def section(points: Array, curve: Curve, least: float, most: float, out: int) -> int:
    """The part of a curve between two quantities that it reaches."""
    row = curve[0]
    while row < curve[1] and points[np.uintp(row), QUANTITY] <= least:
        row += 1
    out = put(points, out, _before(points, curve, row, QUANTITY, least, AT), least, 0.0)
    if most <= least:
        return out
    while row < curve[1] and points[np.uintp(row), QUANTITY] < most:
        out = put(points, out, points[np.uintp(row), AT], points[np.uintp(row), QUANTITY], 0.0)
        row += 1
    return put(points, out, _before(points, curve, row, QUANTITY, most, AT), most, 0.0)


@inlined
def trim(points: Array, curve: Curve, least: float, most: float) -> Curve:
    """The same part as a `section`, but in place, and with its shares."""
    low, high = curve
    while low < high and points[np.uintp(low), QUANTITY] <= least:
        low += 1
    while high > low and points[np.uintp(high - 1), QUANTITY] >= most:
        high -= 1
    first = max(low - 1, curve[0])
    price = _before(points, curve, low, QUANTITY, least, AT)
    share = _before(points, curve, low, QUANTITY, least, SHARE)
    end = first + 1
    if least < most:
        last_price = _before(points, curve, high, QUANTITY, most, AT)
        end = put(
            points, high, last_price, most, _before(points, curve, high, QUANTITY, most, SHARE)
        )
    put(points, first, price, least, share)
    return first, end


@inlined
def share_of(points: Array, curve: Curve, quantity: float) -> float:
    row = curve[0]
    while row < curve[1] and points[np.uintp(row), QUANTITY] < quantity:
        row += 1
    return _before(points, curve, row, QUANTITY, quantity, SHARE)


@inlined
def least_at(points: Array, curve: Curve, price: float) -> float:
    """The least quantity that is supplied at a price."""
    row = curve[0]
    while row < curve[1] and points[row, AT] < price:
        row += 1
    return _before(points, curve, row, AT, price, QUANTITY)


@inlined
def _before(points: Array, curve: Curve, row: int, known: int, value: float, wanted: int) -> float:
    """Read off the stretch that leads up to `row`, from its nearer end: the other may be vast."""
    start, end = np.uintp(row - 1), np.uintp(row)
    if row == curve[0]:
        return float(points[end, wanted])
    if row == curve[1]:
        return float(points[start, wanted])
    behind, ahead = value - points[start, known], points[end, known] - value
    slope = (points[end, wanted] - points[start, wanted]) / (behind + ahead)
    if behind <= ahead:
        return float(points[start, wanted] + slope * behind)
    return float(points[end, wanted] - slope * ahead)


@inlined
def step_from(terms: Array, slot: int, power: float, most: float) -> tuple[float, float]:
    """The price just above `power`, and how far towards `most` it holds."""
    price, end = terms[PRICE, slot], most
    for row in range(SURCHARGES, len(terms), 2):
        threshold, rate = terms[row, slot], terms[row + 1, slot]
        if threshold <= power:
            price += rate
        elif rate > 0 and threshold < end:
            end = threshold
    return price, end


@inlined
def is_convex(terms: Array, peaks: Array) -> bool:
    """Whether the terms are finite, with no stiffness or rate below zero."""
    sound = True
    for peak in peaks:
        sound &= peak[RATE] >= 0 and np.isfinite(peak[THRESHOLD])
    for row in range(len(terms)):
        signed = row < STIFFNESS or row % 2 == SURCHARGES % 2
        for slot in range(terms.shape[1]):
            sound &= np.isfinite(terms[row, slot]) & (signed | (terms[row, slot] >= 0))
    return sound


# A range this many times the anchor would cost digits, were there no point at the anchor.
_VAST = 1e4


@inlined
def spare_curve(
    points: Array,
    sums: Indices,
    series: Array,
    plain: int,
    terms: Array,
    slot: int,
    least: float,
    most: float,
    out: int,
) -> Curve:
    """The meter less the plain blocks, at least from `least` to `most`. Notes each sum made."""
    fixed = 0.0
    for block in range(plain):
        lower, upper = series[block, LOWER, slot], series[block, UPPER, slot]
        least, most = least + lower, most + upper
        fixed += lower if lower == upper else 0.0
    curve = out, _meter(points, terms, slot, least, most, fixed, out)
    for block in range(plain):
        lower, upper = series[block, LOWER, slot], series[block, UPPER, slot]
        if lower < upper:
            linear, bend = series[block, LINEAR, slot], 2 * series[block, SHAPE, slot]
            out = put(points, curve[1], -linear - bend * upper, -upper, 0.0)
            out = put(points, out, -linear - bend * lower, -lower, 0.0)
            curve = out, add(points, (out - 2, out), curve, out)
            sums[slot, block, 0], sums[slot, block, 1] = curve
    return curve


@inlined
def _meter(
    points: Array, terms: Array, slot: int, power: float, most: float, fixed: float, out: int
) -> int:
    """The quote's marginal price for net power from `power` to `most`, less what is `fixed`."""
    anchor, stiffness = terms[ANCHOR, slot], terms[STIFFNESS, slot]
    vast = most - power > _VAST * abs(anchor)
    while True:
        price, end = step_from(terms, slot, power, most)
        if vast and power < anchor < end:
            end = anchor
        out = put(points, out, price + stiffness * (power - anchor), power - fixed, 0.0)
        out = put(points, out, price + stiffness * (end - anchor), end - fixed, 0.0)
        if not end < most:
            return out
        power = end


@inlined
def split(
    points: Array, sums: Indices, series: Array, plain: int, slot: int, spared: float, values: Array
) -> float:
    """Give each plain block its part in sparing some power, and return the net power."""
    net = spared
    for block in range(plain - 1, -1, -1):
        power, upper = series[block, LOWER, slot], series[block, UPPER, slot]
        if power < upper:
            share = share_of(points, (sums[slot, block, 0], sums[slot, block, 1]), spared)
            power = min(max(-share, power), upper)
            spared += power
        values[block, slot] = power
        net += power
    return net
