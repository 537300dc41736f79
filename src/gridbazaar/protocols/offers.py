"""Offers: what an agent declares so that the operator can make integer choices and value stores.

Prices alone cannot coordinate a few large choices, such as which unit runs in which hour. So, as
in a wholesale market, agents state their costs and limits in a few standard forms, and the operator
answers with an award. Arrays hold a value per slot, consumption is positive, and costs are per
hour. A form that names a `device` gets its award under that name.
"""

from collections.abc import Sequence
from typing import TypeAlias

from msgspec import Struct

from gridbazaar.common.arrays import Array


class Form(Struct, frozen=True, kw_only=True, gc=False, tag=str.lower, omit_defaults=True):
    """One part of an offer. The agent's power is the sum of its forms' powers."""


class Band(Form, frozen=True, kw_only=True):
    """Any power `x` between two bounds, at a cost of `price·x + quadratic·x²`."""

    lower: Array
    upper: Array
    price: Array | None = None
    quadratic: float = 0.0
    fixed: float = 0.0
    """A further cost that does not depend on the power, summed over the slots."""


class Tie(Form, frozen=True, kw_only=True):
    """Imports or exports, but never both in a slot. The award is 1 to export and −1 to import."""

    device: str
    imports: Band
    exports: Band


class Unit(Form, frozen=True, kw_only=True):
    """A generator, which costs `quadratic·p² + linear·p + no_load` while it is on.

    The award is 1 where it is on, and 0 where it is off.
    """

    device: str
    min: float
    max: float
    linear: float
    quadratic: float
    no_load: float
    must_run: Array
    may_run: Array
    available: Array
    """An outage, marked by 0, stops the unit whatever its ramp and its least time on."""
    can_stop: bool = True
    start_cost: float = 0.0
    """As a cost per hour in the slot of the start."""
    min_up: int = 0
    min_down: int = 0
    """The least numbers of slots for which it stays on, and off."""
    ramp_up: float | None = None
    ramp_down: float | None = None
    """The most that the output changes from one slot to the next."""
    initial: float | None = None
    was_on: bool = False
    """Its output and its state in the slot before the first."""
    ramp_to_zero: bool = False


Step: TypeAlias = tuple[float, float]
"""A level of stored energy, and the worth of a unit below it."""


def rises(steps: Sequence[Step], beyond: float) -> list[Step]:
    """Each level of a store's `end_steps`, and by how much the worth rises below it."""
    worths = [*(worth for _, worth in steps), beyond]
    return [(level, worth - above) for (level, worth), above in zip(steps, worths[1:], strict=True)]


class Store(Form, frozen=True, kw_only=True):
    """Energy that can be shifted: `E' = retention·E + h·(gain·charge − discharge/gain − drain)`.

    The award is 1 where it may only charge, −1 where it may only discharge, and otherwise 0.
    """

    device: str
    initial: float
    retention: float
    floor: Array
    ceiling: Array
    max_charge: Array
    max_discharge: Array
    charge_gain: Array
    discharge_gain: Array
    drain: Array
    wear: float = 0.0
    min_charge: float = 0.0
    """It charges at this power or more, or not at all."""
    tops_up: bool = False
    """Whether it may charge with less in a slot that ends full. That slot's award is then 2."""
    end_value: float = 0.0
    """The worth of each unit of energy that is left after the last slot."""
    final: float = 0.0
    """The energy that it must hold at the end of the run, if that comes after the last slot."""
    end_steps: tuple[Step, ...] = ()
    """Rising levels, each with what a unit below it is worth in place of `end_value`."""
    cools: bool = False
    """Discharging draws power too, and the two together keep within `max_charge`."""

    @property
    def gives_back(self) -> bool:
        return bool(self.max_discharge.any()) and not self.cools


class Run(Form, frozen=True, kw_only=True):
    """One unbroken run of an appliance. The award is 1 in the slot of the start."""

    device: str
    profile: Array
    """The power in each slot from the start on, filled up with zeros."""
    starts: Array
    """1 in the slots in which it may start."""
    cost: Array
    """The cost of each start."""


class Task(Form, frozen=True, kw_only=True):
    """An amount of energy to be taken at any time. The award is 1 where it may run."""

    device: str
    upper: Array
    energy: float
    first: int = 0
    """The slot from which its span is counted. The slots before it come last."""
    span: int = 0
    span_cost: float = 0.0
    """The cost of each slot by which the time from its first slot to its last is not `span`."""
    min_power: float = 0.0
    """It draws this power or more, or nothing."""
    earlier: tuple[bool, ...] = ()
    """If it has begun: whether it ran in each closed slot. These come just before slot 0."""


class Rest(Form, frozen=True, kw_only=True):
    """The devices of which nothing more is declared than their limits and their latest plan."""

    planned: Array
    lower: Array | None = None
    upper: Array | None = None


class Limit(Form, frozen=True, kw_only=True):
    """Bounds on the summed power of some other forms, such as those behind one inverter."""

    forms: tuple[int, ...]
    """Their places in the offer."""
    lower: Array
    upper: Array


AnyForm: TypeAlias = Band | Tie | Unit | Store | Run | Task | Rest | Limit
Offer: TypeAlias = tuple[AnyForm, ...]
Award: TypeAlias = dict[str, Array]
"""The integer choices of each device, by its name."""
