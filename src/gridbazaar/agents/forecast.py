"""What an agent believes of its load, sun and wind before the day comes."""

import numpy as np

from gridbazaar.arrays import read_only
from gridbazaar.devices.base import Device
from gridbazaar.devices.loads import FixedLoad
from gridbazaar.devices.renewables import Renewable
from gridbazaar.horizon import Horizon

_FORECAST = (FixedLoad, Renewable)


def foreseen(device: Device, error: float, rng: np.random.Generator) -> Device:
    """Its power in each slot is off by a normal share with the standard deviation `error`."""
    if not isinstance(device, _FORECAST):
        return device
    factor = np.maximum(1 + error * rng.standard_normal(len(device.power)), 0)
    return device.model_copy(update={"power": read_only(device.power * factor)})


def revealed(belief: Device, truth: Device, horizon: Horizon) -> Device:
    """The truth for the slots being settled. The look-ahead is still a forecast."""
    if belief is truth or not (isinstance(belief, _FORECAST) and isinstance(truth, _FORECAST)):
        return belief
    power = np.concatenate([truth.power[: horizon.settled], belief.power[horizon.settled :]])
    return belief.model_copy(update={"power": read_only(power)})
