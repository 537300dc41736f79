"""What an agent keeps of the days that are settled."""

from functools import lru_cache
from typing import TypeAlias

import numpy as np

from gridbazaar.arrays import Array, read_only
from gridbazaar.devices.base import Plan

History: TypeAlias = dict[int, list[Plan]]
"""By settled day, each device's plan with its true cost. It is all that an agent must keep."""


def compacted(plan: Plan) -> Plan:
    """A copy that holds on to no look-ahead and no solver's workspace, to keep for a year."""
    return Plan(
        _own(plan.power),
        _own(plan.cost),
        {name: _own(values) for name, values in plan.states.items()},
        {name: _own(values) for name, values in plan.extras.items()},
    )


def _own(values: Array) -> Array:
    return values.copy() if values.any() else _zeros(len(values))


@lru_cache(maxsize=8)
def _zeros(slots: int) -> Array:
    return read_only(np.zeros(slots))
