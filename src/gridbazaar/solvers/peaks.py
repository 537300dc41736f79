"""What peak charges cost an agent, as a number and in cvxpy."""

from collections.abc import Sequence

import numpy as np

from gridbazaar.common.arrays import Array
from gridbazaar.devices.base import Expression, cp
from gridbazaar.protocols.messages import Peak, Surcharge

_NEARLY = 1e-3


def peak_cost(peaks: Sequence[Peak], power: Expression) -> Expression:
    """In the units of a quote's objective."""
    return sum(
        peak.rate * cp.pos(cp.max(cp.multiply(peak.counted, power)) - peak.threshold)
        for peak in peaks
    )


def levied(surcharges: Sequence[Surcharge], peaks: Sequence[Peak], power: Array) -> float:
    """What the charges in a quote cost, per hour and summed over the slots."""
    steps = sum(step.rate @ np.maximum(power - step.threshold, 0) for step in surcharges)
    return float(
        steps + sum(p.rate * max((p.counted * power).max() - p.threshold, 0) for p in peaks)
    )


def peak_prices(peaks: Sequence[Peak], power: Array) -> Array:
    """What one more unit costs in each slot. The slots that stand at a peak share its rate."""
    prices = np.zeros(len(power))
    for peak in peaks:
        counted = peak.counted * power
        if (level := max(counted.max(), peak.threshold)) > 0:
            highest = counted >= (1 - _NEARLY) * level
            prices += peak.counted * highest * peak.rate / max(highest.sum(), 1)
    return prices


def same_peaks(these: Sequence[Peak], those: Sequence[Peak]) -> bool:
    return len(these) == len(those) and all(
        (one.threshold, one.rate) == (other.threshold, other.rate)
        and np.array_equal(one.counted, other.counted)
        for one, other in zip(these, those, strict=True)
    )
