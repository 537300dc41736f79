"""Particle swarm optimisation and the grey wolf optimiser, over the schedules of some devices.

A population is an array by device, slot and particle, so that every step works on long rows.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any, Literal, TypeAlias

import numpy as np

from gridbazaar.common.arrays import Array, Indices, largest
from gridbazaar.common.errors import InputError
from gridbazaar.devices.base import Device, Plan
from gridbazaar.devices.generator import Generator, ReserveRequirement
from gridbazaar.devices.grid import Grid
from gridbazaar.devices.loads import Curtailment, ElasticLoad, FixedLoad, FlexibleLoad
from gridbazaar.devices.renewables import PV, ScheduledWind, Wind
from gridbazaar.devices.storage import Battery
from gridbazaar.protocols.messages import RESERVE
from gridbazaar.time.horizon import Horizon

Window: TypeAlias = tuple[Array | float, Array | float]
Repair: TypeAlias = Literal["in_turn", "shared"]
"""Whether the devices close a gap in the balance one at a time, or all share it by their room."""

_ROUNDING = 1e-9


class _Axis:
    """A device whose slots do not depend on each other."""

    start: float | None = None
    """What it remembers from before the first slot."""

    def __init__(self, device: Any, horizon: Horizon) -> None:
        self.device, self._horizon = device, horizon
        limits = device.limits(horizon)
        self.lower, self.upper = limits.lower, limits.upper

    def window(self, slot: int, memory: Any) -> Window:
        """The power that each particle may take, given what it did before."""
        return self.lower[slot], self.upper[slot]

    def remember(self, memory: Any, power: Array) -> Array:
        return power


class _RampedAxis(_Axis):
    def __init__(self, device: Generator, horizon: Horizon) -> None:
        if device.can_stop:
            raise InputError("a swarm cannot search a generator with can_stop")
        super().__init__(device, horizon)
        self._rise, self._fall = (
            np.inf if ramp is None else ramp * horizon.hours
            for ramp in (device.ramp_up, device.ramp_down)
        )
        self.start = None if device.initial is None else -device.initial
        if device.ramp_to_zero:
            stoppable = -self._fall * np.arange(horizon.slots, 0, -1)
            self.lower = np.clip(stoppable, self.lower, self.upper)

    def window(self, slot: int, memory: Any) -> Window:
        box = super().window(slot, memory)
        if memory is None:
            return box
        return np.clip(memory - self._rise, *box), np.clip(memory + self._fall, *box)


class _StoredAxis(_Axis):
    def __init__(self, device: Battery, horizon: Horizon) -> None:
        super().__init__(device, horizon)
        store = device.dynamics(horizon)
        self.start, self._kept = store.initial, store.retention
        self._in = horizon.hours * device.charge_efficiency
        self._out = horizon.hours / device.discharge_efficiency
        self._floor = store.needed(horizon.hours)

    def window(self, slot: int, memory: Any) -> Window:
        box, idle = super().window(slot, memory), self._kept * memory
        lack = self._floor[slot] - idle
        least = lack / np.where(lack > 0, self._in, self._out)
        return np.clip(least, *box), np.clip((self.device.capacity - idle) / self._in, *box)

    def remember(self, memory: Any, power: Array) -> Array:
        return np.asarray(self._kept * memory + power * np.where(power > 0, self._in, self._out))


_PLAIN = (FixedLoad, FlexibleLoad, ElasticLoad, PV, Wind, Grid, Curtailment, ScheduledWind)
_AXES: dict[type[Device], type[_Axis]] = {
    **dict.fromkeys((*_PLAIN, ReserveRequirement), _Axis),
    Generator: _RampedAxis,
    Battery: _StoredAxis,
}


def require_searchable(device: Device, horizon: Horizon) -> None:
    if type(device) not in _AXES:
        kinds = ", ".join(model.kind for model in _AXES if model is not ReserveRequirement)
        raise InputError(f"a swarm cannot search this kind of device; it takes {kinds}")
    _AXES[type(device)](device, horizon)


class SearchSpace:
    """Limits, ramps, stored energy and the balance are repaired. What that leaves broken dies."""

    def __init__(self, devices: Sequence[Device], horizon: Horizon, repair: Repair) -> None:
        self._horizon, self._repair = horizon, repair
        self._all = [_AXES[type(device)](device, horizon) for device in devices]
        self._axes = [axis for axis in self._all if (axis.lower < axis.upper).any()]
        fixed = [axis for axis in self._all if axis not in self._axes]
        shape = (len(self._axes), horizon.slots, 1)
        self.lower = np.array([axis.lower for axis in self._axes]).reshape(shape)
        self.upper = np.array([axis.upper for axis in self._axes]).reshape(shape)
        self._demand = sum((axis.lower for axis in fixed), horizon.zeros())
        self._fixed_cost = float(sum(self._cost_of(axis, axis.lower) for axis in fixed))
        self._slack = _ROUNDING * max(map(largest, (self._demand, self.lower, self.upper)))
        self._sheds, self._spills, self._generates = (
            np.array([axis.device.role == role for axis in self._axes], dtype=bool)
            for role in ("relief", "renewable", "dispatchable")
        )
        # Scheduled wind has a cost of its own, so it is no free spill.
        self._spills &= np.array([a.device.ask(horizon) is None for a in self._axes], dtype=bool)
        self.origin = self.lower * self._spills[:, None, None]
        """Where each variable counts from: a renewable's is the power that it spills."""
        self._most_generated = _most_generated(self._all, fixed, horizon)

    def evaluate(self, population: Array, rng: np.random.Generator) -> Array:
        """Repair the population in place, and give each particle's cost: infinite if it died."""
        alive = np.ones(population.shape[2], dtype=bool)
        memories: list[Any] = [axis.start for axis in self._axes]
        lower, upper = np.empty_like(population[:, 0]), np.empty_like(population[:, 0])
        # Each particle draws its own order, which neither cost nor the scenario's order decides.
        order = rng.random(lower.shape).argsort(axis=0) if self._repair == "in_turn" else None
        for slot in range(self._horizon.slots):
            power = population[:, slot]
            for row, axis in enumerate(self._axes):
                lower[row], upper[row] = axis.window(slot, memories[row])
            np.clip(power, lower, upper, out=power)
            gap = self._demand[slot] + power.sum(axis=0)
            gap = self._balance(power, lower, upper, gap, order)
            alive &= np.abs(gap) <= self._slack
            if self._horizon.reserve:
                generated = -power[self._generates].sum(axis=0)
                alive &= generated <= self._most_generated[slot] + self._slack
            for row, axis in enumerate(self._axes):
                memories[row] = axis.remember(memories[row], power[row])
        costs = (self._cost_of(a, rows.T) for a, rows in zip(self._axes, population, strict=True))
        return np.where(alive, sum(costs, self._fixed_cost), np.inf)

    def schedules(self, particle: Array) -> Array:
        """A row of power for each of the devices, the fixed ones included."""
        searched = dict(zip(self._axes, particle, strict=True))
        return np.array([searched.get(axis, axis.lower) for axis in self._all])

    def _balance(
        self, power: Array, lower: Array, upper: Array, gap: Array, order: Indices | None
    ) -> Array:
        """Close the gap without regard to cost, and return what is left of it.

        Shedding load and spilling renewable power are the last resorts.
        """
        short = gap > 0
        room = np.where(short, lower, upper) - power
        last = np.where(short, self._sheds[:, None], self._spills[:, None])
        for offered in (room * ~last, room * last):
            moves = _shared(offered, gap) if order is None else _in_turn(offered, gap, order)
            power += moves
            gap = gap + moves.sum(axis=0)
        return gap

    def _cost_of(self, axis: _Axis, power: Array) -> Any:
        """The device's own cost, for any number of schedules at once."""
        hourly = axis.device.incurred(Plan(power, self._horizon.zeros()), self._horizon)
        return self._horizon.hours * hourly.sum(axis=-1)


def _in_turn(room: Array, gap: Array, order: Indices) -> Array:
    """Each device uses all its room before the next one moves.

    The others stay at their limits, where a linear cost puts all but one device.
    """
    moves, particles, left = np.zeros_like(room), np.arange(len(gap)), np.abs(gap)
    for rows in order:
        own = room[rows, particles]
        step = np.minimum(np.abs(own), left)
        moves[rows, particles] = np.copysign(step, own)
        left = left - step
    return moves


def _shared(room: Array, gap: Array) -> Array:
    """Every device uses the same share of its room."""
    total = room.sum(axis=0)
    share = np.divide(-gap, total, out=np.zeros_like(gap), where=total != 0)
    return np.asarray(np.minimum(share, 1) * room)


def _most_generated(axes: Sequence[_Axis], fixed: Sequence[_Axis], horizon: Horizon) -> Array:
    """What the searched generators may make together and still leave the reserve."""
    most = horizon.zeros()
    for axis in axes:
        if axis.device.role == "dispatchable":
            most += axis.lower * (axis in fixed) - axis.device.limits(horizon).lower
        elif required := axis.device.extra_limits(horizon).get(RESERVE):
            most -= required.lower
    return most


# The textbook settings.
_INERTIA = (0.9, 0.4)
_COGNITIVE = _SOCIAL = 2.0
_SPEED_LIMIT = 0.2
"""As a share of each variable's range."""
_LEADERS = 3


@dataclass(frozen=True)
class SwarmResult:
    schedules: Array
    """A row of power per device. Meaningless if the cost is infinite."""
    progress: Array
    """The best cost at the start and after each iteration; infinite while nothing is feasible."""

    @property
    def cost(self) -> float:
        return float(self.progress[-1])


Swarm: TypeAlias = Callable[[SearchSpace, int, int, np.random.Generator], SwarmResult]


def particle_swarm(
    space: SearchSpace, particles: int, iterations: int, rng: np.random.Generator
) -> SwarmResult:
    position = _scattered(space, particles, rng)
    best_cost = space.evaluate(position, rng)
    best, velocity = position.copy(), np.zeros_like(position)
    limits = _SPEED_LIMIT * (space.upper - space.lower)
    progress = [best_cost.min()]
    for inertia in np.linspace(*_INERTIA, iterations):
        leader = best[:, :, [best_cost.argmin()]]
        # A slot at a time, so that the rows in use stay in the processor's cache.
        for slot in range(position.shape[1]):
            here, speed, limit = position[:, slot], velocity[:, slot], limits[:, slot]
            speed *= inertia
            speed += _COGNITIVE * rng.random(here.shape) * (best[:, slot] - here)
            speed += _SOCIAL * rng.random(here.shape) * (leader[:, slot] - here)
            here += np.clip(speed, -limit, limit, out=speed)
        cost = space.evaluate(position, rng)
        # A particle that has never been feasible has no place worth going back to.
        np.copyto(best, position, where=cost <= best_cost)
        best_cost = np.minimum(cost, best_cost)
        progress.append(best_cost.min())
    return SwarmResult(space.schedules(best[:, :, best_cost.argmin()]), np.array(progress))


def grey_wolves(
    space: SearchSpace, particles: int, iterations: int, rng: np.random.Generator
) -> SwarmResult:
    pack = _scattered(space, particles, rng)
    leaders, leader_cost = _fittest(pack, space.evaluate(pack, rng))
    progress = [leader_cost[0]]
    for reach in np.linspace(2, 0, iterations, endpoint=False).tolist():
        for slot in range(pack.shape[1]):
            origin = space.origin[:, slot]
            here = pack[:, slot] - origin
            pulls = np.zeros_like(here)
            for leader in (leaders[:, slot] - origin).T[:, :, None]:
                distance = np.abs(2 * rng.random(here.shape) * leader - here)
                pulls += leader - reach * (2 * rng.random(here.shape) - 1) * distance
            pack[:, slot] = origin + pulls / len(leader_cost)
        rivals, rival_cost = _fittest(pack, space.evaluate(pack, rng))
        leaders, leader_cost = _fittest(
            np.concatenate([leaders, rivals], axis=2), np.concatenate([leader_cost, rival_cost])
        )
        progress.append(leader_cost[0])
    return SwarmResult(space.schedules(leaders[:, :, 0]), np.array(progress))


SWARMS: dict[str, Swarm] = {"PSO": particle_swarm, "GWO": grey_wolves}


def _scattered(space: SearchSpace, particles: int, rng: np.random.Generator) -> Array:
    shares = rng.random((*space.lower.shape[:2], particles))
    return np.asarray(space.lower + shares * (space.upper - space.lower))


def _fittest(population: Array, cost: Array) -> tuple[Array, Array]:
    chosen = np.argsort(cost, kind="stable")[:_LEADERS]
    return population[:, :, chosen], cost[chosen]
