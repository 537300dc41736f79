"""The array types that the whole package shares."""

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


def largest(values: ArrayLike) -> float:
    """The largest magnitude, or zero when there are no values."""
    return float(np.abs(values).max(initial=0.0))
