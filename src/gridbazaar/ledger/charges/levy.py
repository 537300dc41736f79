"""A charge as an agent meets it in its quote."""

from typing import NamedTuple, Self

import numpy as np

from gridbazaar.common.arrays import Array
from gridbazaar.protocols.messages import Peak, Surcharge
from gridbazaar.time.horizon import Horizon


class Levy(NamedTuple):
    """What charges add to one agent's quote."""

    surcharges: tuple[Surcharge, ...] = ()
    peaks: tuple[Peak, ...] = ()
    shift: Array | None = None
    """An amount that is added to the price."""

    @classmethod
    def of_rates(cls, horizon: Horizon, above: Array, below: Array | float) -> Self:
        """The price rises by `above` on imports and by `below`, which is no more, on exports."""
        zeros = horizon.zeros()
        return cls((Surcharge(zeros, np.maximum(above - below, 0)),), (), zeros + below)

    def plus(self, other: "Levy") -> "Levy":
        shifts = [levy.shift for levy in (self, other) if levy.shift is not None]
        shift = np.sum(shifts, axis=0) if shifts else None
        return Levy(self.surcharges + other.surcharges, self.peaks + other.peaks, shift)

    def times(self, factor: float) -> "Levy":
        return Levy(
            tuple(Surcharge(step.threshold, factor * step.rate) for step in self.surcharges),
            tuple(Peak(peak.counted, peak.threshold, factor * peak.rate) for peak in self.peaks),
            None if self.shift is None else factor * self.shift,
        )

    def mirrored(self) -> "Levy":
        """The same cost, as a function of the power of the agent that supplies the payer."""
        shift = -sum(
            (step.rate for step in self.surcharges), 0 if self.shift is None else self.shift
        )
        return Levy(
            tuple(Surcharge(-step.threshold, step.rate) for step in self.surcharges),
            tuple(Peak(-peak.counted, peak.threshold, peak.rate) for peak in self.peaks),
            shift if isinstance(shift, np.ndarray) else None,
        )

    def merged(self) -> "Levy":
        """With one surcharge for all imports and one peak for each period, which solves faster."""
        steps: dict[int, Surcharge] = {}
        for step in self.surcharges:
            # Other thresholds may meet by chance, and an agent's problem should keep its shape.
            key = len(steps) if step.threshold.any() else -1
            steps[key] = (
                Surcharge(step.threshold, step.rate + steps[key].rate) if key in steps else step
            )
        peaks: dict[tuple[bytes, float], Peak] = {}
        for peak in self.peaks:
            place = peak.counted.tobytes(), peak.threshold
            earlier = peaks[place].rate if place in peaks else 0.0
            peaks[place] = Peak(peak.counted, peak.threshold, peak.rate + earlier)
        return Levy(tuple(steps.values()), tuple(peaks.values()), self.shift)
