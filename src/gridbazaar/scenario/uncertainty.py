"""The `uncertainty` section: what may turn out other than forecast, for the `programs` study."""

from typing import Annotated, Literal

from pydantic import Field

from gridbazaar.fields import Count, Model, NonNegative, Positive, Share

MAX_SAMPLES = 5000
"""Reduction holds the distance between every two samples in memory."""


class Outage(Model):
    """Each matching part fails and is repaired by itself, at these rates."""

    of: Literal["generator", "line", "grid"]
    """The kind of part."""
    name: str = "*"
    """A line, an agent or `agent/device`, as a name or as a pattern with * and ?."""
    failure_rate: NonNegative
    """Failures per hour in service."""
    repair_rate: Positive
    """Repairs per hour out of service."""


class Uncertainty(Model):
    """Errors are normal, drawn for each hour, and common to all devices of a kind."""

    samples: Annotated[Count, Field(le=MAX_SAMPLES)] = 1000
    """How many scenarios are drawn."""
    keep: Count = 8
    """How many of them are solved."""
    load: Share = 0.05
    """The relative standard deviation of fixed loads."""
    wind: Share = 0.1
    """The relative standard deviation of wind power."""
    sun: Share = 0.1
    """The relative standard deviation of solar power."""
    outages: tuple[Outage, ...] | None = None
    """A later entry overrides an earlier one. By default there are stand-in rates for all parts."""
    lost_load: Positive | None = None
    """The cost per energy of load that is shed. By default 80/3 of the base price."""
