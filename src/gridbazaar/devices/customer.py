"""One customer of a demand-response contractor."""

from typing import Annotated, Self

import numpy as np
from pydantic import ConfigDict, field_validator

from gridbazaar.arrays import Array
from gridbazaar.fields import (
    Model,
    Name,
    NonNegative,
    Number,
    PowerSeries,
    PriceSeries,
    SeriesOf,
    Share,
)
from gridbazaar.horizon import Horizon


class Customer(Model):
    """Curtailing `x` costs it `k1·x² + k2·(1 − theta)·x` per hour."""

    model_config = ConfigDict(revalidate_instances="always")

    name: Name
    k1: Number
    """How fast its cost steepens."""
    k2: NonNegative
    """What the first unit costs the least willing type."""
    theta: Share
    """Its type, from 0 for the least willing to 1 for the most."""
    max_energy: NonNegative
    """The most energy that it gives up in a day."""
    max_power: PowerSeries | None = None
    """The most that it curtails in a slot."""
    value: PriceSeries | None = None
    """What its curtailment is worth to the contractor, if not the contracts' own value."""
    min_surplus: NonNegative = 0.0
    """What it must gain in a day, beyond its cost, to take part."""
    reported_theta: Share | None = None
    """The type that it claims, and is paid as. Defaults to the truth."""
    compliance: Annotated[Array, SeriesOf("other", signed=False)] | None = None
    """The share of the contracted curtailment that it delivers. Defaults to all."""

    @field_validator("k1")
    @classmethod
    def _convex(cls, k1: float) -> float:
        if k1 < 0:
            raise ValueError(f"{k1:g} is negative, so the cost is not convex")
        return k1

    @field_validator("compliance")
    @classmethod
    def _a_share(cls, compliance: Array | None) -> Array | None:
        if compliance is not None and compliance.max() > 1:
            raise ValueError(f"is a share, so it cannot be {compliance.max():g}")
        return compliance

    @property
    def claimed(self) -> float:
        return self.theta if self.reported_theta is None else self.reported_theta

    @property
    def rate(self) -> float:
        """The payment for the first unit."""
        return self.k2 * (1 - self.claimed)

    def cost(self, curtailed: Array, theta: float) -> Array:
        """Per hour, if its type were `theta`."""
        return (self.k1 * curtailed + self.k2 * (1 - theta)) * curtailed

    def delivered(self, contracted: Array) -> Array:
        return contracted if self.compliance is None else contracted * self.compliance

    def most(self, budget: float, horizon: Horizon) -> Array:
        """The most that it could curtail in a slot, were the day's budget all spent there."""
        most, hourly = self.max_energy / horizon.hours, budget / horizon.hours
        if self.k1 and np.isfinite(hourly):
            most = min(
                most, (np.sqrt(self.rate**2 + 4 * self.k1 * hourly) - self.rate) / 2 / self.k1
            )
        elif self.rate:
            most = min(most, hourly / self.rate)
        return horizon.full(most) if self.max_power is None else np.minimum(most, self.max_power)

    def during(self, horizon: Horizon) -> Self:
        span = slice(horizon.first, horizon.first + horizon.slots)
        cut = {
            name: series[span]
            for name, series in self.__dict__.items()
            if isinstance(series, np.ndarray) and len(series) != horizon.slots
        }
        return self.model_copy(update=cut)
