"""LDL' factors of a symmetric matrix that is stored from each row's first entry to its diagonal.

Rows are in order of time, so most are a few entries long, and only a daily total spans its day.
"""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from gridbazaar.arrays import Array
from gridbazaar.solvers.fast.jit import allocating, kernel

Places = NDArray[np.uint32]
"""Unsigned, which spares every look-up a test for counting from the end."""

_LOST = 1e-15


class Skyline(NamedTuple):
    first: Places
    """Each row's first column."""
    origin: Places
    """The entry in row `i` and column `j` is `entries[origin[i] + j]`."""
    entries: Array


@allocating
def empty_skyline(first: Places) -> Skyline:
    origin, used = np.empty(len(first), np.uint32), 0
    for row in range(len(first)):
        origin[row] = used - first[row]
        used += row - first[row] + 1
    return Skyline(first, origin, np.empty(used))


@kernel
def factorise(matrix: Skyline) -> None:
    """In place, with the inverse of D on the diagonal. A row that depends on others is dropped."""
    first, origin, entries = matrix
    for row in range(len(first)):
        here = origin[row]
        for column in range(first[row] + 1, row):
            total, there = 0.0, origin[column]
            for k in range(max(first[row], first[column]), np.uint32(column)):
                total += entries[here + k] * entries[there + k]
            entries[here + column] -= total
        pivot = whole = entries[here + row]
        for k in range(first[row], np.uint32(row)):
            scaled = entries[here + k] * entries[origin[k] + k]
            pivot -= scaled * entries[here + k]
            entries[here + k] = scaled
        entries[here + row] = 1 / pivot if pivot > _LOST * whole else 0.0


@kernel
def substitute(factors: Skyline, vector: Array) -> None:
    """Replace a right-hand side by the solution."""
    first, origin, entries = factors
    for row in range(len(first)):
        total, here = vector[row], origin[row]
        for k in range(first[row], np.uint32(row)):
            total -= entries[here + k] * vector[k]
        vector[row] = total
    for row in range(len(first)):
        vector[row] *= entries[origin[row] + row]
    for row in range(len(first) - 1, 0, -1):
        known, here = vector[row], origin[row]
        for k in range(first[row], np.uint32(row)):
            vector[k] -= entries[here + k] * known
