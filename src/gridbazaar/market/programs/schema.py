"""The sections `programs` and `uncertainty`: demand-response programs, and what they face."""

from itertools import combinations
from typing import Annotated, Literal, Self, TypeAlias, get_args

import numpy as np
from pydantic import AfterValidator, Field, field_validator, model_validator

from gridbazaar.common.arrays import Array, Indices
from gridbazaar.common.fields import (
    Count,
    Model,
    NonNegative,
    Number,
    Positive,
    PriceSeries,
    Series,
    SeriesOf,
    Share,
)
from gridbazaar.common.members import Patterns
from gridbazaar.time.horizon import Horizon
from gridbazaar.time.windows import Windows, inside

Program: TypeAlias = Literal["dlc", "ic", "edrp", "tou", "rtp", "cpp"]
PROGRAMS: tuple[Program, ...] = get_args(Program)
PERIODS = ("low", "middle", "peak")


def _on_or_off(events: Array) -> Array:
    if (odd := ~np.isin(events, (0, 1))).any():
        slot = int(np.argmax(odd))
        raise ValueError(f"should be 0 or 1, but is {events.flat[slot]:g} in slot {slot}")
    return events


Events = Annotated[Series, AfterValidator(_on_or_off)]
Payment = Annotated[Array, SeriesOf("price", signed=False)]
Row: TypeAlias = tuple[Number, Number, Number]


class Periods(Model):
    """The hours of each period. A slot belongs to the period in which it starts."""

    low: Windows = ()
    """The hours of low demand, as pairs of clock times."""
    middle: Windows = ()
    """Every hour that is neither low nor peak is middle, whether or not it is listed."""
    peak: Windows = ()
    """The hours of peak demand, as pairs of clock times."""

    @model_validator(mode="after")
    def _apart(self) -> Self:
        clock = np.arange(24 * 60) / 60
        for one, other in combinations(PERIODS, 2):
            both = inside(getattr(self, one), clock) & inside(getattr(self, other), clock)
            if both.any():
                hour, minute = divmod(int(np.argmax(both)), 60)
                raise ValueError(f"{hour:02}:{minute:02} is in both '{one}' and '{other}'")
        return self

    def of(self, horizon: Horizon) -> Indices:
        """Each slot's place in PERIODS."""
        return (
            1 + inside(self.peak, horizon.clock).astype(np.intp) - inside(self.low, horizon.clock)
        )


class Called(Model):
    """A program that only runs when the operator calls it."""

    hours: Windows | None = None
    """The hours of the day in which it is called. By default the peak period."""
    events: Events | None = None
    """A series that is 1 where it may be called and 0 elsewhere. By default it is always 1."""


class DirectControl(Called):
    incentive: Payment | None = None
    """The payment per unit of energy given up. By default it is 4/3 of the base price."""


class Interruption(DirectControl):
    penalty: Payment | None = None
    """The charge per unit of contracted energy refused. By default it is twice the incentive."""
    refusal: Share = 0.1
    """The chance that a customer refuses, drawn for each hour."""


class Emergency(Model):
    incentive: Payment | None = None
    """The payment per unit of energy given up. By default it is 8 times the base price."""
    hours: Windows = ((0.0, 24.0),)
    """The hours of the day in which it may be called."""
    events: Events | None = None
    """A series that is 1 where it is called. Outages of generators, lines or the grid also call
    it.
    """


class TimeOfUse(Model):
    low: Number | None = None
    """The price in the low period. By default it is 1/3 of the base price."""
    middle: Number | None = None
    """The price in the middle period. By default it is 4/3 of the base price."""
    peak: Number | None = None
    """The price in the peak period. By default it is 8/3 of the base price."""


class RealTime(Model):
    price: PriceSeries | None = None
    """The price in each slot. By default it is the grid's, or else the marginal generator's."""


class CriticalPeak(Called):
    price: PriceSeries | None = None
    """The price while it is called. By default 40/3 of the base price."""


class Weights(Model):
    """How much each index counts in the ranking. Only their proportions matter."""

    total_cost: NonNegative = 0.0
    """The weight of the total cost."""
    customer_profit: NonNegative = 0.0
    """The weight of the customers' profit."""
    peak_reduction: NonNegative = 0.0
    """The weight of the reduction in peak load."""
    load_factor: NonNegative = 0.0
    """The weight of the load factor, which is the mean load over the peak."""
    peak_to_valley: NonNegative = 0.0
    """The weight of the difference between the highest and the lowest load."""
    energy_reduction: NonNegative = 0.0
    """The weight of the reduction in energy."""
    energy_consumption: NonNegative = 0.0
    """The weight of the energy consumed."""

    @model_validator(mode="after")
    def _some(self) -> Self:
        if not any(self.model_dump().values()):
            raise ValueError("at least one weight must be above zero")
        return self


class Programs(Model):
    """The terms of all six programs. Only the active one runs; the `programs` command tries all."""

    active: Program | None = None
    """The program that is switched on."""
    participation: Share = 0.2
    """The share of each customer's fixed load that takes part."""
    customers: Patterns = ("*",)
    """The agents that take part, as names or as patterns with * and ?."""
    base_price: Annotated[Number, Field(gt=0)] | None = None
    """The flat price that customers pay with no program. By default it is the mean real-time
    price.
    """
    periods: Periods | None = None
    """The hours of each period. By default the third of the hours with the least load are low, and
    the quarter with the most are peak.
    """
    elasticity: tuple[Row, Row, Row] = (
        (-0.1, 0.032, 0.024),
        (0.032, -0.1, 0.02),
        (0.024, 0.02, -0.1),
    )
    """The price elasticities, with a row for each period's load and a column for each period's
    price. The order is low, middle, peak.
    """
    dlc: DirectControl = DirectControl()
    """Direct load control."""
    ic: Interruption = Interruption()
    """Interruptible/curtailable service."""
    edrp: Emergency = Emergency()
    """Emergency demand response."""
    tou: TimeOfUse = TimeOfUse()
    """Time-of-use prices."""
    rtp: RealTime = RealTime()
    """Real-time prices."""
    cpp: CriticalPeak = CriticalPeak()
    """Critical peak prices."""
    weights: Weights | None = None
    """The weights of the indices in the ranking. By default they are those of Imani et al."""

    @field_validator("active", mode="before")
    @classmethod
    def _any_case(cls, name: object) -> object:
        plain = name.lower().replace("/", "") if isinstance(name, str) else name
        return None if plain == "none" else plain

    @field_validator("elasticity")
    @classmethod
    def _signs(cls, rows: tuple[Row, Row, Row]) -> tuple[Row, Row, Row]:
        for (load, price), value in np.ndenumerate(np.array(rows)):
            if load == price and value >= 0:
                raise ValueError(
                    f"the self elasticity of the {PERIODS[load]} period is {value:g}; "
                    "it must be negative"
                )
            if load != price and value < 0:
                raise ValueError(
                    f"the cross elasticity of the {PERIODS[load]} load to the {PERIODS[price]} "
                    f"price is {value:g}; it cannot be negative"
                )
        return rows


MAX_SAMPLES = 5000
"""The limit exists because scenario reduction holds all pairwise distances in memory."""


class Outage(Model):
    """Each matching part fails and is repaired independently, at these rates."""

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
    """How many of the scenarios are kept by scenario reduction, and solved."""
    load: Share = 0.05
    """The relative standard deviation of fixed loads."""
    wind: Share = 0.1
    """The relative standard deviation of wind power."""
    sun: Share = 0.1
    """The relative standard deviation of solar power."""
    outages: tuple[Outage, ...] | None = None
    """The rates of failure and repair. A later entry overrides an earlier one. By default there are
    stand-in rates for all parts.
    """
    lost_load: Positive | None = None
    """The value of lost load, per unit of energy shed. By default it is 80/3 of the base price."""
