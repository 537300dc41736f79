"""How accurate an answer must be, as a share of the agent's own typical power or price."""

from typing import NamedTuple

from gridbazaar.common.arrays import Array
from gridbazaar.solvers.compiled.jit import kernel
from gridbazaar.solvers.compiled.layout import LINEAR, LOWER, PRICE, STIFFNESS, UPPER

FEASIBLE = 1e-11
"""How far a row may be from its total, as a share of the typical flow."""
_STATIONARY = 1e-8
# A grid limit may be vast, and must not loosen the tolerances for a small device beside it.
_SPREAD = 1e3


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
