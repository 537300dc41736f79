"""Generated daily profiles. They are plausible shapes, and no measurement of anything."""

from typing import Literal

import numpy as np

from gridbazaar.arrays import Array
from gridbazaar.fields import Model, NonNegative
from gridbazaar.horizon import Horizon


class Profile(Model):
    """A series from a seeded generator."""

    generate: Literal["household", "solar"]
    """`household` has a morning and an evening peak; `solar` is a bell from 06:00 to 18:00."""
    scale: NonNegative = 1.0
    """A household's mean power, or the panels' power under a clear noon sky."""

    def values(self, horizon: Horizon, rng: np.random.Generator) -> Array:
        middle = (horizon.clock + horizon.hours / 2) % 24
        elapsed = (np.arange(horizon.slots) + 0.5) * horizon.hours
        shape = _household if self.generate == "household" else _solar
        return self.scale * shape(middle, elapsed, rng)


def _household(clock: Array, elapsed: Array, rng: np.random.Generator) -> Array:
    floor = rng.uniform(0.35, 0.55)
    peaks = [
        (rng.normal(7.2, 0.6), 1.1, rng.uniform(0.7, 1.4)),
        (rng.normal(13.0, 1.0), 2.5, rng.uniform(0.1, 0.5)),
        (rng.normal(18.8, 0.7), 1.6, rng.uniform(1.5, 2.4)),
    ]
    shape = floor + sum(height * _bell(clock, centre, width) for centre, width, height in peaks)
    mean = floor + sum(height * width for _, width, height in peaks) * (2 * np.pi) ** 0.5 / 24
    return np.asarray(shape / mean * np.maximum(1 + 0.2 * _drift(elapsed, rng), 0.1))


def _solar(clock: Array, elapsed: Array, rng: np.random.Generator) -> Array:
    clear_sky = np.maximum(np.sin((clock - 6) / 12 * np.pi), 0) ** 1.5
    return np.asarray(clear_sky * np.clip(0.8 + 0.12 * _drift(elapsed, rng), 0.1, 1))


def _bell(clock: Array, centre: float, width: float) -> Array:
    distance = (clock - centre + 12) % 24 - 12
    return np.exp(-0.5 * (distance / width) ** 2)


def _drift(elapsed: Array, rng: np.random.Generator) -> Array:
    """Noise drawn by the hour, so that every step length samples the same day."""
    knots = int(elapsed[-1]) + 2
    return np.interp(elapsed, np.arange(knots), rng.normal(size=knots))
