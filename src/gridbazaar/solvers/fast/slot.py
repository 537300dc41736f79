"""One slot's meter and plain blocks as a supply curve, and the way back from a point on it."""

from gridbazaar.arrays import Array, Indices
from gridbazaar.solvers.fast.curves import (
    Curve,
    add,
    put,
    share_of,
)
from gridbazaar.solvers.fast.jit import kernel
from gridbazaar.solvers.fast.layout import (
    ANCHOR,
    LINEAR,
    LOWER,
    SHAPE,
    STIFFNESS,
    UPPER,
)
from gridbazaar.solvers.fast.tariff import step_from

# A range this many times the anchor would cost digits, were there no point at the anchor.
_VAST = 1e4


@kernel
def spare_curve(
    points: Array,
    sums: Indices,
    series: Array,
    terms: Array,
    slot: int,
    least: float,
    most: float,
    out: int,
) -> Curve:
    """The meter less the plain blocks, at least from `least` to `most`. Notes each sum made."""
    plain, fixed = sums.shape[1] - 3, 0.0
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


@kernel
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


@kernel
def split(
    points: Array, sums: Indices, series: Array, slot: int, spared: float, values: Array
) -> float:
    """Give each plain block its part in sparing some power, and return the net power."""
    net = spared
    for block in range(sums.shape[1] - 4, -1, -1):
        power, upper = series[block, LOWER, slot], series[block, UPPER, slot]
        if power < upper:
            share = share_of(points, (sums[slot, block, 0], sums[slot, block, 1]), spared)
            power = min(max(-share, power), upper)
            spared += power
        values[block, slot] = power
        net += power
    return net
