"""Monte Carlo over forecast errors and outages, reduced to a few weighted scenarios."""

from collections import defaultdict
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass

import networkx as nx
import numpy as np

from gridbazaar.common.arrays import Array, Indices, Mask, largest
from gridbazaar.common.errors import InputError, suggestion
from gridbazaar.common.members import picked
from gridbazaar.common.seeding import stream
from gridbazaar.devices.base import Device, Role
from gridbazaar.devices.network.device import network_among
from gridbazaar.market.programs.schema import Outage, Uncertainty
from gridbazaar.market.setting import devices_in
from gridbazaar.scenario.enrolment import fixed_demand, hour_of
from gridbazaar.scenario.scenario import Scenario
from gridbazaar.time.horizon import Horizon

FORECASTS = ("load", "wind", "sun")
_FAILING: dict[Role, str] = {"dispatchable": "generator", "tie": "grid"}
STAND_IN_OUTAGES = (
    Outage(of="generator", failure_rate=0.002, repair_rate=0.2),
    Outage(of="grid", failure_rate=0.002, repair_rate=0.5),
    Outage(of="line", failure_rate=0.0002, repair_rate=0.25),
)


@dataclass(frozen=True)
class FailingPart:
    kind: str
    name: str
    """A line's own name, or a device's `agent/device`."""
    size: float
    """The power that its outage puts at stake."""

    @property
    def names(self) -> list[str]:
        """A device also answers to its agent's name."""
        return [self.name] if self.kind == "line" else [self.name, self.name.rpartition("/")[0]]

    def is_meant_by(self, rule: Outage) -> bool:
        return rule.of == self.kind and bool(picked(rule.name, self.names))


def failing_parts(scenario: Scenario, rules: Sequence[Outage] | None) -> dict[FailingPart, Outage]:
    """Each part that can fail, with its rates."""
    parts = [*_supplies(scenario), *_lines(scenario)]
    for rule in rules or ():
        if not any(part.is_meant_by(rule) for part in parts):
            names = [name for part in parts if part.kind == rule.of for name in part.names]
            named = f" called '{rule.name}'; {suggestion(rule.name, names)}" if names else ""
            raise InputError(f"uncertainty.outages: there is no {rule.of}{named}")
    rules = STAND_IN_OUTAGES if rules is None else rules
    rates = {part: rule for part in parts for rule in rules if part.is_meant_by(rule)}
    return {part: rule for part, rule in rates.items() if rule.failure_rate}


def _supplies(scenario: Scenario) -> Iterator[FailingPart]:
    horizon = scenario.setting.time.whole()
    # A limit far beyond the load says nothing of what an outage would cost.
    peak = largest(fixed_demand(scenario.agents, horizon))
    for agent in scenario.agents:
        for device in agent.devices_in(horizon, *_FAILING):
            if device.out_of_service(horizon.zeros() > 0):
                kind, size = _FAILING[agent.role_of(device, horizon)], _most_output(device, horizon)
                yield FailingPart(kind, f"{agent.name}/{device.name}", min(size, peak))


def _lines(scenario: Scenario) -> Iterator[FailingPart]:
    """A line puts at stake the larger of the load and the generation that it would cut off."""
    if (network := network_among(scenario.operator.devices)) is None:
        return
    horizon = scenario.setting.time.whole()
    graph = nx.Graph((line.start, line.end) for line in network.lines)
    bus_of = {connection.name: connection.bus for connection in network.connections}
    for line in network.lines:
        cut = nx.restricted_view(graph, (), [(line.start, line.end)])
        still_fed = nx.node_connected_component(cut, network.slack)
        beyond = [a for a in scenario.participants if bus_of[str(a.bus)] not in still_fed]
        units = devices_in(beyond, horizon, "dispatchable", "renewable")
        generation = sum(_most_output(unit, horizon) for unit in units)
        yield FailingPart(
            "line", line.name, max(largest(fixed_demand(beyond, horizon)), generation)
        )


def _most_output(device: Device, horizon: Horizon) -> float:
    return largest(limits.lower) if (limits := device.limits(horizon)) else 0.0


@dataclass(frozen=True)
class Sample:
    """One way in which the run may turn out."""

    number: int
    """Its place among all the samples, which also seeds the customers' refusals."""
    probability: float
    factors: Mapping[str, Array]
    """What each forecast is multiplied by."""
    outages: Mapping[FailingPart, Mask]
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

    def outages(self, part: FailingPart) -> Mask:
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
        powers = (
            np.abs(getattr(device, field))
            for device in devices
            for field, source in device.forecast_fields.items()
            if source == name
        )
        return sum(powers, self._horizon.zeros())


def _two_states(rates: Outage, hours: float, luck: Array) -> Mask:
    """The exact chain of failures and repairs, seen once a slot, from its long-run state."""
    both = rates.failure_rate + rates.repair_rate
    down, memory = rates.failure_rate / both, np.exp(-both * hours)
    out = luck < down
    for slot in range(1, luck.shape[1]):
        out[:, slot] = luck[:, slot] < down + memory * (out[:, slot - 1] - down)
    return out


def squared_distances(points: Array) -> Array:
    """Between every two rows."""
    centred = points - points.mean(axis=0)
    products = centred @ centred.T
    lengths = np.diag(products)
    return np.asarray(np.maximum(lengths[:, None] + lengths - 2 * products, 0))


def forward_selection(distance: Array, probability: Array, keep: int) -> tuple[Indices, Array]:
    """The samples kept, in the order chosen, and their probabilities.

    Each step keeps the sample that most shortens the expected distance from a sample to its
    nearest kept one. Every dropped sample then gives its probability to that nearest one. Fewer
    than `keep` come back when the rest are only copies.
    """
    kept: list[int] = []
    nearest = np.full(len(probability), np.inf)
    # Rounding leaves copies of a sample a hair apart.
    negligible = 1e-6 * distance.max()
    while len(kept) < keep and nearest.max() > negligible:
        kept.append(int(np.argmin(np.minimum(distance, nearest) @ probability)))
        nearest = np.minimum(nearest, distance[kept[-1]])
    merged = np.bincount(distance[kept].argmin(axis=0), probability, len(kept))
    return np.array(kept), merged.astype(np.float64)
