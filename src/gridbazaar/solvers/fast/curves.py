"""Supply curves: broken lines along which neither the price nor the quantity falls.

Such a curve is the slope of a convex cost. Adding two at equal prices gives the curve of their
cheapest combination, and each point of the sum remembers the first one's SHARE, so a total can
later be split again. Beyond its ends a curve keeps its first or last quantity.

Curves are runs of rows in one table of `points`. A function that makes one writes it from row
`out`, and returns the row after its last.
"""

from typing import TypeAlias

import numpy as np

from gridbazaar.arrays import Array
from gridbazaar.solvers.fast.jit import kernel

Curve: TypeAlias = tuple[int, int]
"""Its first row, and the row after its last."""

AT, QUANTITY, SHARE = range(3)


@kernel
def put(points: Array, out: int, price: float, quantity: float, share: float) -> int:
    points[out, AT], points[out, QUANTITY], points[out, SHARE] = price, quantity, share
    return out + 1


@kernel
def add(points: Array, first: Curve, second: Curve, out: int) -> int:
    i, j = first[0], second[0]
    while i < first[1] or j < second[1]:
        mine = points[i, AT] if i < first[1] else np.inf
        theirs = points[j, AT] if j < second[1] else np.inf
        if j == second[1] or mine < theirs:
            price, share = mine, points[i, QUANTITY]
            rest = _before(points, second, j, AT, price, QUANTITY)
            i += 1
        elif i == first[1] or theirs < mine:
            price, rest = theirs, points[j, QUANTITY]
            share = _before(points, first, i, AT, price, QUANTITY)
            j += 1
        else:
            price, share, rest = mine, points[i, QUANTITY], points[j, QUANTITY]
            i, j = i + 1, j + 1
        out = put(points, out, price, share + rest, share)
    return out


@kernel
def section(points: Array, curve: Curve, least: float, most: float, out: int) -> int:
    """The part of a curve between two quantities that it reaches."""
    row = curve[0]
    while row < curve[1] and points[row, QUANTITY] <= least:
        row += 1
    out = put(points, out, _before(points, curve, row, QUANTITY, least, AT), least, 0.0)
    if most <= least:
        return out
    while row < curve[1] and points[row, QUANTITY] < most:
        out = put(points, out, points[row, AT], points[row, QUANTITY], 0.0)
        row += 1
    return put(points, out, _before(points, curve, row, QUANTITY, most, AT), most, 0.0)


@kernel
def share_of(points: Array, curve: Curve, quantity: float) -> float:
    row = curve[0]
    while row < curve[1] and points[row, QUANTITY] < quantity:
        row += 1
    return _before(points, curve, row, QUANTITY, quantity, SHARE)


@kernel
def least_at(points: Array, curve: Curve, price: float) -> float:
    """The least quantity that is supplied at a price."""
    row = curve[0]
    while row < curve[1] and points[row, AT] < price:
        row += 1
    return _before(points, curve, row, AT, price, QUANTITY)


@kernel
def _before(points: Array, curve: Curve, row: int, known: int, value: float, wanted: int) -> float:
    """Read off the stretch that leads up to `row`, from its nearer end: the other may be vast."""
    if row == curve[0]:
        return float(points[row, wanted])
    if row == curve[1]:
        return float(points[row - 1, wanted])
    behind, ahead = value - points[row - 1, known], points[row, known] - value
    slope = (points[row, wanted] - points[row - 1, wanted]) / (behind + ahead)
    if behind <= ahead:
        return float(points[row - 1, wanted] + slope * behind)
    return float(points[row, wanted] - slope * ahead)
