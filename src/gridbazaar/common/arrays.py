"""The array types that the whole package shares."""

from functools import lru_cache
from typing import TypeAlias

import numpy as np
from numpy.typing import ArrayLike, NDArray

Array: TypeAlias = NDArray[np.float64]
Indices: TypeAlias = NDArray[np.intp]
Mask: TypeAlias = NDArray[np.bool_]


def read_only(values: ArrayLike) -> Array:
    """A view that a plug-in cannot write through."""
    view = np.asarray(values, dtype=np.float64).view()
    view.flags.writeable = False
    return view


def constant(value: float | Array, shape: tuple[int, ...]) -> Array:
    """One value in every slot, or one for each agent. It is read-only, as it is shared."""
    return np.broadcast_to(value, shape) if shape[1:] else _filled(float(value), shape)


@lru_cache(maxsize=128)
def _filled(value: float, shape: tuple[int, ...]) -> Array:
    return read_only(np.full(shape, value))


def largest(values: ArrayLike) -> float:
    """The largest magnitude, or zero when there are no values."""
    return float(np.abs(values).max(initial=0.0))
