"""The linear system of a Newton step, A·diag(give)·A', which is nearly banded.

A variable's *give* is the inverse of its curvature: how far it moves for a change in its price.
"""

from typing import NamedTuple

import numpy as np

from gridbazaar.common.arrays import Array
from gridbazaar.solvers.compiled.jit import allocating, kernel
from gridbazaar.solvers.compiled.sparse_program import Places, Program

_LOST = 1e-15


class Skyline(NamedTuple):
    first: Places
    """Each row's first column."""
    origin: Places
    """The entry in row `i` and column `j` is `entries[origin[i] + j]`."""
    entries: Array


@allocating
def skyline_for(program: Program) -> Skyline:
    """It also has room for any selection of the program's columns."""
    places = np.empty((2, len(program.totals)), np.uint32)
    return Skyline(places[0], places[1], np.empty(outline(program, places[0], places[1])))


@kernel
def outline(program: Program, first: Places, origin: Places) -> int:
    """Find where each row begins, and say how many entries the rows have in all."""
    _, columns, rows, _, _, sizes = program
    for row in range(len(first)):
        first[row] = row
    top = rows[0]
    for k in range(1, sizes[1]):
        top = top if columns[k] == columns[k - 1] else rows[k]
        first[rows[k]] = min(first[rows[k]], top)
    used = 0
    for row in range(len(first)):
        origin[row] = used - first[row]
        used += row - first[row] + 1
    return used


@kernel
def factorise(program: Program, give: Array, matrix: Skyline) -> None:
    """As L·D·L', with the inverse of D on the diagonal. A row that depends on others is dropped."""
    _fill(program, give, matrix)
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
def _fill(program: Program, give: Array, matrix: Skyline) -> None:
    _, columns, rows, entries, _, sizes = program
    normal, top = matrix.entries, np.uint32(0)
    normal[: matrix.origin[-1] + len(matrix.origin)] = 0.0
    for k in range(sizes[1]):
        if columns[k] != columns[top]:
            top = np.uint32(k)
        origin, scaled = matrix.origin[rows[k]], entries[k] * give[columns[k]]
        for other in range(top, np.uint32(k + 1)):
            normal[origin + rows[other]] += scaled * entries[other]


@kernel
def meet_rows(
    program: Program, give: Array, factors: Skyline, shortfall: Array, move: Array, dual: Array
) -> None:
    """Find the change in the rows' multipliers that corrects `move` to make up their shortfall."""
    _, columns, rows, entries, _, sizes = program
    for row in range(len(dual)):
        dual[row] = shortfall[row]
    for k in range(sizes[1]):
        dual[rows[k]] -= entries[k] * move[columns[k]]
    _substitute(factors, dual)
    for k in range(sizes[1]):
        move[columns[k]] += give[columns[k]] * entries[k] * dual[rows[k]]


@kernel
def _substitute(factors: Skyline, vector: Array) -> None:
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
