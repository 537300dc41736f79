"""Particle swarm optimisation and the grey wolf optimiser, each over a whole population at once."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import TypeAlias

import numpy as np

from gridbazaar.arrays import Array
from gridbazaar.solvers.search_space import SearchSpace

# The textbook settings.
_INERTIA = (0.9, 0.4)
_COGNITIVE = _SOCIAL = 2.0
_SPEED_LIMIT = 0.2
"""As a share of each variable's range."""
_LEADERS = 3


@dataclass(frozen=True)
class Found:
    schedules: Array
    """A row of power per device. Meaningless if the cost is infinite."""
    progress: Array
    """The best cost at the start and after each iteration; infinite while nothing is feasible."""

    @property
    def cost(self) -> float:
        return float(self.progress[-1])


Swarm: TypeAlias = Callable[[SearchSpace, int, int, np.random.Generator], Found]


def particle_swarm(
    space: SearchSpace, particles: int, iterations: int, rng: np.random.Generator
) -> Found:
    position = _scattered(space, particles, rng)
    best_cost = space.evaluate(position)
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
        cost = space.evaluate(position)
        # A particle that has never been feasible has no place worth going back to.
        np.copyto(best, position, where=cost <= best_cost)
        best_cost = np.minimum(cost, best_cost)
        progress.append(best_cost.min())
    return Found(space.schedules(best[:, :, best_cost.argmin()]), np.array(progress))


def grey_wolves(
    space: SearchSpace, particles: int, iterations: int, rng: np.random.Generator
) -> Found:
    pack = _scattered(space, particles, rng)
    leaders, leader_cost = _fittest(pack, space.evaluate(pack))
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
        rivals, rival_cost = _fittest(pack, space.evaluate(pack))
        leaders, leader_cost = _fittest(
            np.concatenate([leaders, rivals], axis=2), np.concatenate([leader_cost, rival_cost])
        )
        progress.append(leader_cost[0])
    return Found(space.schedules(leaders[:, :, 0]), np.array(progress))


SWARMS: dict[str, Swarm] = {"PSO": particle_swarm, "GWO": grey_wolves}


def _scattered(space: SearchSpace, particles: int, rng: np.random.Generator) -> Array:
    shares = rng.random((*space.lower.shape[:2], particles))
    return np.asarray(space.lower + shares * (space.upper - space.lower))


def _fittest(population: Array, cost: Array) -> tuple[Array, Array]:
    chosen = np.argsort(cost, kind="stable")[:_LEADERS]
    return population[:, :, chosen], cost[chosen]
