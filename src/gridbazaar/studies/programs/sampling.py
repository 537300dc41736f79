"""Monte Carlo over forecast errors and outages, reduced to a few weighted scenarios."""

from collections import defaultdict
from collections.abc import Iterator, Mapping
from dataclasses import dataclass

import numpy as np

from gridbazaar.arrays import Array, Mask
from gridbazaar.devices.loads import FixedLoad
from gridbazaar.devices.renewables import PV, Wind
from gridbazaar.scenario.enrolment import hour_of
from gridbazaar.scenario.schema import Scenario
from gridbazaar.scenario.uncertainty import Outage, Uncertainty
from gridbazaar.seeding import stream
from gridbazaar.studies.programs.parts import Part, failing_parts
from gridbazaar.studies.programs.reduction import forward_selection, squared_distances

FORECASTS: dict[str, type[FixedLoad | Wind | PV]] = {"load": FixedLoad, "wind": Wind, "sun": PV}


@dataclass(frozen=True)
class Sample:
    """One way in which the run may turn out."""

    number: int
    """Its place among all the samples, which also seeds the customers' refusals."""
    probability: float
    factors: Mapping[str, Array]
    """What each forecast is multiplied by."""
    outages: Mapping[Part, Mask]
    """The parts that fail, with the slots in which they are out."""


@dataclass(frozen=True)
class Reduced:
    samples: list[Sample]
    """The likeliest first."""
    drawn: int
    outage_hours: float
    """The mean over all that were drawn, summed over the parts."""


class MonteCarlo:
    """Every source of chance has a random stream of its own, so adding one changes no other."""

    def __init__(self, scenario: Scenario, uncertainty: Uncertainty) -> None:
        self._scenario, self._uncertainty = scenario, uncertainty
        self._horizon, self._seed = scenario.setting.time.whole(), scenario.setting.seed
        self._parts = failing_parts(scenario, uncertainty.outages)

    def reduced(self) -> Reduced:
        count = self._uncertainty.samples
        even = np.full(count, 1 / count)
        kept, chances = forward_selection(self._distances(), even, self._uncertainty.keep)
        # Drawing again costs less than holding every sample of every part in memory.
        factors = {name: self.factors(name)[kept] for name in FORECASTS}
        outages = {part: self.outages(part)[kept] for part in self._parts}
        samples = [
            Sample(
                int(kept[row]),
                float(chances[row]),
                {name: values[row] for name, values in factors.items()},
                {part: out[row] for part, out in outages.items() if out[row].any()},
            )
            for row in np.argsort(-chances, kind="stable")
        ]
        slots_out = sum(int(self.outages(part).sum()) for part in self._parts)
        return Reduced(samples, count, slots_out * self._horizon.hours / count)

    def factors(self, name: str) -> Array:
        """A row per sample: one plus a normal error for each hour, and never below zero."""
        hour, deviation = hour_of(self._horizon), getattr(self._uncertainty, name)
        rng = stream(self._seed, "uncertainty", name)
        drawn = rng.normal(1, deviation, (self._uncertainty.samples, hour[-1] + 1))
        return np.maximum(drawn[:, hour], 0)

    def outages(self, part: Part) -> Mask:
        """A row per sample, true where the part is out."""
        rng = stream(self._seed, "outage", part.kind, part.name)
        luck = rng.random((self._uncertainty.samples, self._horizon.slots))
        return _two_states(self._parts[part], self._horizon.hours, luck)

    def _distances(self) -> Array:
        """Euclidean, over each source's power hour by hour and each kind's energy in all.

        By the hours alone, two outages at different times lie farther from each other than from
        no outage, and most would be merged into samples that have none.
        """
        count, hours = self._uncertainty.samples, self._horizon.hours
        squares = np.zeros((count, count))
        energy: dict[str, Array] = defaultdict(lambda: np.zeros((count, 1)))
        for kind, power in self._at_stake():
            squares += squared_distances(power) * hours
            energy[kind] += power.sum(axis=1, keepdims=True) * hours
        return np.sqrt(squares + squared_distances(np.hstack(list(energy.values()))))

    def _at_stake(self) -> Iterator[tuple[str, Array]]:
        for name in FORECASTS:
            yield name, np.multiply(self.factors(name), self._forecast(name))
        for part in self._parts:
            yield part.kind, np.where(self.outages(part), part.size, 0.0)

    def _forecast(self, name: str) -> Array:
        devices = (device for agent in self._scenario.agents for device in agent.devices)
        kind = FORECASTS[name]
        powers = (np.abs(device.power) for device in devices if isinstance(device, kind))
        return sum(powers, self._horizon.zeros())


def _two_states(rates: Outage, hours: float, luck: Array) -> Mask:
    """The exact chain of failures and repairs, seen once a slot, from its long-run state."""
    both = rates.failure_rate + rates.repair_rate
    down, memory = rates.failure_rate / both, np.exp(-both * hours)
    out = luck < down
    for slot in range(1, luck.shape[1]):
        out[:, slot] = luck[:, slot] < down + memory * (out[:, slot - 1] - down)
    return out
