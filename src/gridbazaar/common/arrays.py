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


@lru_cache(maxsize=128)
def constant(value: float, slots: int) -> Array:
    """One value in every slot. It is read-only, as all who ask for it share it."""
    return read_only(np.full(slots, value))


def largest(values: ArrayLike) -> float:
    """The largest magnitude, or zero when there are no values."""
    return float(np.abs(values).max(initial=0.0))
