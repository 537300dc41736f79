"""The allocation keys, which split a community's exports among its imports.

Arrays have a row per member and a column per metering interval, and hold energy.
"""

from collections.abc import Callable
from typing import Literal, NamedTuple, TypeAlias

import numpy as np

from gridbazaar.common.arrays import Array, Mask

KeyName: TypeAlias = Literal["static", "pro_rata", "multi_round", "hybrid"]
Key: TypeAlias = Callable[[Array, Array, Array], Array]
"""From the members' imports, the pooled export and the weights, to what each member gets."""


class Flows(NamedTuple):
    """The energy through each meter, and the part of it that stayed inside the community."""

    imported: Array
    exported: Array
    shared_in: Array
    shared_out: Array


def static(imports: Array, pool: Array, weights: Array) -> Array:
    """Each member gets its weight's share, as far as it can use it."""
    offered = weights * pool
    return np.minimum(imports, offered, out=offered)


def pro_rata(imports: Array, pool: Array, weights: Array) -> Array:
    """Every member has the same share of its import covered."""
    return imports * covered(pool, imports.sum(axis=0))


def multi_round(imports: Array, pool: Array, weights: Array) -> Array:
    """What a member cannot use is offered to the others by weight, until nothing can be placed."""
    weights = np.broadcast_to(weights, imports.shape)
    shares = imports * ((weights > 0) & (pool > 0))
    # Only an interval that is short of energy needs rounds, and each round fills a member.
    short = np.flatnonzero(pool < shares.sum(axis=0))
    wanted, weights, pool = shares[:, short], weights[:, short], pool[short]
    full = np.zeros(wanted.shape, np.bool_)
    while len(short):
        left = np.maximum(pool - (wanted * full).sum(axis=0), 0)
        offered = weights * ratio(left, (weights * ~full).sum(axis=0))
        filled = full | (wanted <= offered)
        done = (filled == full).all(axis=0)
        shares[:, short[done]] = np.where(full, wanted, offered)[:, done]
        short, pool = short[~done], pool[~done]
        wanted, weights, full = wanted[:, ~done], weights[:, ~done], filled[:, ~done]
    return shares


def hybrid(imports: Array, pool: Array, weights: Array) -> Array:
    """A static round, and then the remainder pro rata to the need that is left."""
    first = static(imports, pool, weights)
    # In place, since a month of a large community is megabytes.
    need = imports - first
    need *= covered(np.maximum(pool - first.sum(axis=0), 0), need.sum(axis=0))
    return np.add(first, need, out=first)


KEYS: dict[KeyName, Key] = {
    "static": static,
    "pro_rata": pro_rata,
    "multi_round": multi_round,
    "hybrid": hybrid,
}


def only_rows(values: Array, rows: Mask) -> Array:
    """A copy with zeros in the other rows."""
    kept = values.copy()
    kept[~rows] = 0
    return kept


def ratio(part: Array, whole: Array) -> Array:
    """`part / whole`, or zero where `whole` is not above zero."""
    return np.divide(part, whole, out=np.zeros(np.shape(whole)), where=whole > 0)


def covered(supply: Array, need: Array) -> Array:
    """The share of a need that a supply meets."""
    return ratio(np.minimum(supply, need), need)
