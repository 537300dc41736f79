"""What a quote charges for net power in one slot: a price that steps up at each threshold."""

import numpy as np

from gridbazaar.arrays import Array
from gridbazaar.solvers.fast.jit import kernel
from gridbazaar.solvers.fast.layout import PRICE, STIFFNESS, SURCHARGES


@kernel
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


@kernel
def is_convex(terms: Array) -> bool:
    """Whether the terms are finite, with no stiffness or surcharge below zero."""
    sound = True
    for row in range(len(terms)):
        signed = row < STIFFNESS or row % 2 == SURCHARGES % 2
        for slot in range(terms.shape[1]):
            sound &= np.isfinite(terms[row, slot]) & (signed | (terms[row, slot] >= 0))
    return sound
