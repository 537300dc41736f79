"""Like devices of many agents as one device, on which every method does the work of all.

Each number of a stacked device has a value per agent, and each series a row per slot and a column
per agent. With a `FleetHorizon`, numpy's broadcasting then lets the one definition of a device
serve a lone agent and a fleet, to the same bits.
"""

from collections.abc import Hashable, Sequence
from functools import cache
from operator import itemgetter

import numpy as np

from gridbazaar.common.plugins import is_built_in
from gridbazaar.devices.base import Device
from gridbazaar.time.horizon import Horizon


def likeness(devices: Sequence[Device]) -> Hashable | None:
    """What agents have in common whose devices can be stacked. None if these cannot be."""
    found: list[object] = []
    for device in devices:
        if not _stacks(type(device)) or device.shared_limits:
            return None
        found += (
            type(device),
            device.name,
            tuple([value is None for value in vars(device).values()]),
        )
    return tuple(found) or None


@cache
def _stacks(kind: type[Device]) -> bool:
    return kind.stacks and is_built_in(kind)


def stacked(owned: Sequence[Sequence[Device]]) -> tuple[Device, ...]:
    """From the devices of agents that have one `likeness`."""
    return tuple(map(_stacked, zip(*owned, strict=True)))


def _stacked(devices: Sequence[Device]) -> Device:
    fields = [vars(device) for device in devices]
    columns = {
        name: np.array([*map(itemgetter(name), fields)], np.float64).T
        for name, value in fields[0].items()
        if isinstance(value, float | int | np.ndarray) and not isinstance(value, bool)
    }
    return devices[0].model_copy(update=columns)


def stacked_during(device: Device, horizon: Horizon) -> Device:
    """As `during`, for a stacked device whose series cover the whole run."""
    cut = {
        name: values[horizon.span]
        for name, values in vars(device).items()
        if isinstance(values, np.ndarray) and values.ndim > 1 and len(values) != horizon.slots
    }
    return device.model_copy(update=cut) if cut else device
