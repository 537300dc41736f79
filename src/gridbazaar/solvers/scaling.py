"""A conic problem in units of its own size, since solvers' tolerances are absolute."""

from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse

from gridbazaar.common.arrays import Array, Indices, Mask


class ScaledProblem(NamedTuple):
    """The true `x` is `columns·x`, a true dual is `money·z/rows`, and a true cost `money·cost`."""

    data: dict[str, Any]
    columns: Array
    rows: Array
    money: float


def scaled(data: Mapping[str, Any], size: float, price: float, shares: Indices) -> ScaledProblem:
    """`data` is cvxpy's for Clarabel. The columns `shares` lie in [0, 1], and stay as they are.

    Other variables are taken to be powers. One that enters with a large factor is smaller by that,
    and one that shares a cone with a constant is no larger than the constant.
    """
    matrix, group = sparse.csr_array(data["A"]), _groups(data["dims"], len(data["b"]))
    columns = size / np.maximum(_largest(matrix, axis=0), 1.0)
    constant = _alike(np.abs(data["b"]), group)
    in_cone = np.bincount(group)[group] > 1
    if (fixed := in_cone & (constant > 0)).any():
        relative = sparse.diags_array(1 / constant[fixed]) @ matrix[np.flatnonzero(fixed)]
        columns = 1 / np.maximum(1 / columns, _largest(relative, axis=0))
    columns[shares] = 1.0
    matrix = matrix @ sparse.diags_array(columns)
    rows = _alike(_largest(matrix, axis=1), group)
    rows[rows == 0] = size
    money, stretch = size * price, sparse.diags_array(columns)
    changed = {
        "A": sparse.csc_array(sparse.diags_array(1 / rows) @ matrix),
        "b": data["b"] / rows,
        "c": data["c"] * columns / money,
    }
    if data.get("P") is not None:
        changed["P"] = sparse.csc_array(stretch @ data["P"] @ stretch / money)
    return ScaledProblem({**data, **changed}, columns, rows, money)


def units_of(matrix: Any, choices: Mask, power: float, dims: Any) -> tuple[Array, Array]:
    """The unit of each column and each row: 1 for choices and their rules, and else `power`.

    A variable that a rule sets directly against a choice, such as a start, counts as a choice.
    """
    entries = sparse.coo_array(matrix)
    is_linear = entries.row < dims.zero + dims.nonneg
    direct = entries.row[is_linear & choices[entries.col] & (np.abs(entries.data) == 1)]
    shares = choices.copy()
    shares[entries.col[np.isin(entries.row, direct)]] = True
    rows = np.full(matrix.shape[0], power)
    rows[entries.row[is_linear]] = 1.0
    rows[entries.row[~shares[entries.col]]] = power
    return np.where(shares, 1.0, power), rows


def _largest(matrix: Any, axis: int) -> Array:
    return np.asarray(abs(matrix).max(axis=axis).toarray(), np.float64).ravel()


def _groups(dims: Any, count: int) -> Indices:
    """A number for each row. A cone keeps its shape only if all its rows are scaled alike."""
    triangles = [side * (side + 1) // 2 for side in dims.psd]
    sizes = [1] * (dims.zero + dims.nonneg) + [*dims.soc, *triangles]
    sizes += [3] * (dims.exp + len(dims.p3d))
    return np.repeat(np.arange(len(sizes) + 1), [*sizes, count - sum(sizes)])


def _alike(values: Array, group: Indices) -> Array:
    """The largest of the values in each one's group."""
    most = np.zeros(len(values) + 1)
    np.maximum.at(most, group, values)
    return most[group]
