"""Where the branch flow model is tightened, in the slots in which its cone was not exact."""

from dataclasses import dataclass

import numpy as np

from gridbazaar.arrays import Array, Mask
from gridbazaar.devices.network.power_flow import Phasors, PowerFlow

_MOST_DAMPING = 1e4


@dataclass(frozen=True)
class Tangent:
    """Arrays have a column per slot, and a row per line if they have rows."""

    slots: Mask
    power: Phasors
    sending: Array
    step: Phasors
    """How the power last moved."""
    damping: Array
    weight: Array
    """The price put on the losses of straying from here."""


def tightened(last: Tangent | None, flow: PowerFlow, failed: Mask, worth: Array) -> Tangent:
    """Move to the AC solution. A slot whose flows swing back and forth is held more firmly."""
    if last is None:
        still = np.zeros_like(flow.power)
        return Tangent(failed, flow.power, flow.sending, still, np.ones_like(worth), worth)
    step = (flow.power - last.power) * last.slots
    swings = (step * last.step.conj()).real.sum(axis=0) < 0
    damping = np.clip(last.damping * np.where(swings & failed, 4, 0.5), 1, _MOST_DAMPING)
    return Tangent(last.slots | failed, flow.power, flow.sending, step, damping, damping * worth)
