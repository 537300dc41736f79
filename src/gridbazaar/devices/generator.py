"""Dispatchable generation, and the operator's demand for its spinning reserve."""

import math
from typing import Self

import numpy as np
from pydantic import Field, model_validator

from gridbazaar.common.arrays import Array, Mask
from gridbazaar.common.errors import InputError
from gridbazaar.common.fields import NonNegative, Number, PowerSeries, QuadraticCost, Series
from gridbazaar.devices.base import SPILLED, Constraint, Device, Expression, Formulation, Plan, cp
from gridbazaar.devices.switching import (
    SwitchingRule,
    covering,
    has_start_rules,
    ramp_rules,
    start_rules,
    starts_in,
)
from gridbazaar.protocols.messages import RESERVE, Range
from gridbazaar.protocols.offers import Offer, Unit
from gridbazaar.time.horizon import Horizon

# With no award, a unit that the relaxed market needs more than this is started: running short
# costs far more than running idle.
_NEEDED = 0.02
_ROUNDING = 1e-9


class Generator(Device):
    """Costs `quadratic·p² + linear·p + fixed` while it is on, and offers its headroom as reserve.

    With `can_stop`, it may be partly on while prices form, and an award then decides on 1 or 0.
    """

    kind = "generator"
    role = "dispatchable"
    chart_label = "Generators"
    supply_field = "max"

    max: NonNegative
    """The most output."""
    linear: Number
    """The linear coefficient of its cost, per unit of energy."""
    min: NonNegative = 0.0
    """The least output while it is on."""
    quadratic: QuadraticCost = 0.0
    """The quadratic coefficient of its cost. It cannot be negative."""
    fixed: Number = 0.0
    """The no-load cost, per hour that it is on."""
    ramp_up: NonNegative | None = None
    """The most that the output rises per hour. It can always start at `min`."""
    ramp_down: NonNegative | None = None
    """The most that the output falls per hour. With `can_stop` it can always stop from `min`."""
    ramp_to_zero: bool = False
    """Whether it must be able to stop in the step after the last."""
    initial: NonNegative | None = None
    """The output in the step before the first, from which the ramps start. A value above 0 means
    that it was on.
    """
    can_stop: bool = False
    """Whether it may be switched off."""
    start_cost: NonNegative = 0.0
    """The cost of each start."""
    min_up: NonNegative = 0.0
    """The minimum up time: the hours that it stays on after a start, unless an outage stops it."""
    min_down: NonNegative = 0.0
    """The minimum down time: the hours that it stays off after a stop."""
    initial_hours: NonNegative | None = None
    """The hours that it has been on, or off, before the first step. By default its minimum time has
    passed.
    """
    available: Series = Field(default=1, validate_default=True)
    """1 in the slots where it can run, and 0 in an outage."""
    fuel_multiplier: NonNegative = 1.0
    """A factor that multiplies `quadratic`, `linear` and `fixed`."""
    emissions: NonNegative = 0.0
    """The carbon that it emits per unit of energy."""
    carbon_price: NonNegative = 0.0
    """The cost of a unit of `emissions`."""

    @model_validator(mode="after")
    def _consistent(self) -> Self:
        for field in ("min", "initial"):
            if (output := getattr(self, field) or 0) > self.max:
                raise ValueError(f"{field} ({output:g}) is above max ({self.max:g})")
        for field in ("start_cost", "min_up", "min_down"):
            if getattr(self, field) and not self.can_stop:
                raise ValueError(f"{field} needs can_stop: true, or the unit is always on")
        if not np.isin(self.available, (0, 1)).all():
            raise ValueError("available should be 0 or 1 in every slot")
        return self

    def loosened(self) -> dict[str, Self]:
        free = {"max": 1e3 * self.max, "min": 0.0, "ramp_up": None, "ramp_down": None}
        return {
            f"generator's {field}": self.model_copy(update={field: value})
            for field, value in free.items()
            if getattr(self, field) != value
        }

    def check(self, horizon: Horizon) -> None:
        if not self.ramp_to_zero or self.ramp_down is None or self.can_stop:
            return
        if (step := self.ramp_down * horizon.hours) < self.min * self.available[-1]:
            raise InputError(
                f"ramp_to_zero: ramp_down allows {step:g} a step, so it cannot stop "
                f"from min {self.min:g}"
            )

    def formulate(self, horizon: Horizon) -> Formulation:
        unit, output = self._unit(horizon), cp.Variable(horizon.slots)
        choosing = self.can_stop and self.decided is None
        on = cp.Variable(horizon.slots) if choosing else cp.Constant(self._on())
        constraints = [on >= unit.must_run, on <= unit.may_run] if choosing else []
        constraints += [output >= self.min * on, *_obeying(ramp_rules(unit), on, output)]
        held = cp.Variable(horizon.slots, nonneg=True) if horizon.reserve else 0
        constraints.append(output + held <= self.max * on)
        cost = self._with_carbon(self._fuel(output, on), output)
        states = {"on": on} if self.can_stop else {}
        if has_start_rules(unit) and choosing:
            starts = cp.Variable(horizon.slots)
            constraints += [starts >= 0, *_obeying(start_rules(unit), on, starts)]
            cost += unit.start_cost * starts
        elif self.decided is not None:
            cost += unit.start_cost * starts_in(self.decided, unit.was_on)
            if self.min_up or self.min_down:
                states["_hours_in_state"] = self._hours_in_state(self.decided, horizon)
        return Formulation(
            power=-output,
            constraints=constraints,
            cost=cost,
            states=states,
            extras={RESERVE: -held} if horizon.reserve else {},
            choices=[on] if choosing else [],
        )

    def limits(self, horizon: Horizon) -> Range:
        must_run = 0 if self.can_stop and self.decided is None else self.min
        return Range(-self.max * self._on(), -must_run * self._on())

    def extra_limits(self, horizon: Horizon) -> dict[str, Range | None]:
        headroom = Range((self.min - self.max) * self._on(), horizon.zeros())
        return {RESERVE: headroom} if horizon.reserve else {}

    def ask(self, horizon: Horizon) -> Array:
        no_load = self.fixed / self.max if self.can_stop and self.max else 0.0
        fuel = self.linear + self.quadratic * (self.min + self.max) + no_load
        return horizon.full(self._with_carbon(fuel, 1.0))

    @property
    def has_integer_choices(self) -> bool:
        return self.can_stop

    @property
    def needs_award(self) -> bool:
        return self.can_stop

    def offer(self, horizon: Horizon) -> Offer:
        return (self._unit(horizon),)

    def commit(self, plan: Plan, horizon: Horizon, price: Array, draw: float) -> Self:
        if not self.can_stop or self.decided is not None:
            return self
        return self.deciding(
            covering(self._unit(horizon), np.where(plan.states["on"] > _NEEDED, 1.0, 0.0))
        )

    def incurred(self, plan: Plan, horizon: Horizon) -> Array:
        on = plan.states.get("on", self.available)
        output = plan.states.get(SPILLED, 0.0) - plan.power
        fuel = (self.quadratic * output + self.linear) * output + self.fixed * on
        starting = self.start_cost / horizon.hours * starts_in(on, bool(self.initial))
        return np.asarray(self._with_carbon(fuel, output) + starting)

    def out_of_service(self, out: Mask) -> Self:
        return self.model_copy(update={"available": self.available * ~out})

    def unavoidable_cost(self) -> float:
        if self.can_stop:
            return 0.0
        return self.fuel_multiplier * self.fixed * float(self.available.mean())

    def at_average_cost(self) -> Self:
        return self.model_copy(update={"quadratic": self.quadratic / 2})

    def carried(self, plan: Plan) -> dict[str, float]:
        """Its state for the next day. It uses only the plan, as its series are the next day's."""
        output = float((plan.states.get(SPILLED, 0.0) - plan.power)[-1])
        running = plan.states["on"][-1] > 0.5 if "on" in plan.states else output > self.min / 2
        # A unit that idles at no output is still on, which any `initial` above 0 says.
        least = max(self.min, _ROUNDING * self.max)
        carried = {"initial": float(np.clip(output, least, self.max)) if running else 0.0}
        if "_hours_in_state" in plan.states:
            carried["initial_hours"] = float(plan.states["_hours_in_state"][-1])
        return carried

    def _on(self) -> Array:
        return self.available if self.decided is None else self.decided

    def _with_carbon(self, fuel: Expression, output: Expression) -> Expression:
        return self.fuel_multiplier * fuel + self.carbon_price * self.emissions * output

    def _fuel(self, output: Expression, on: Expression) -> Expression:
        """Expanded around the cheapest output, so that being partly on is not priced too low."""
        cost = self.linear * output + self.fixed * on
        if not self.quadratic:
            return cost
        best = float(np.clip(np.sqrt(abs(self.fixed) / self.quadratic), self.min, self.max))
        beyond = output - best * on
        return cost + self.quadratic * (best**2 * on + 2 * best * beyond + cp.square(beyond))

    def _unit(self, horizon: Horizon) -> Unit:
        def in_slots(hours: float) -> int:
            return max(math.ceil(hours / horizon.hours - _ROUNDING), 0)

        def per_slot(ramp: float | None) -> float | None:
            return None if ramp is None else ramp * horizon.hours

        was_on, available = bool(self.initial), horizon.zeros() + self.available
        least = self.min_up if was_on else self.min_down
        owed = 0 if self.initial_hours is None else in_slots(least - self.initial_hours)
        bound = np.arange(horizon.slots) < owed
        must_run = np.cumprod(available) * (bound & was_on) if self.can_stop else available
        return Unit(
            device=self.name,
            min=self.min,
            max=self.max,
            linear=self._with_carbon(self.linear, 1.0),
            quadratic=self.fuel_multiplier * self.quadratic,
            no_load=self.fuel_multiplier * self.fixed,
            must_run=must_run,
            may_run=available * ~(bound & (not was_on)),
            available=available,
            can_stop=self.can_stop,
            start_cost=self.start_cost / horizon.hours,
            min_up=in_slots(self.min_up),
            min_down=in_slots(self.min_down),
            ramp_up=per_slot(self.ramp_up),
            ramp_down=per_slot(self.ramp_down),
            initial=self.initial,
            was_on=was_on,
            ramp_to_zero=self.ramp_to_zero,
        )

    def _hours_in_state(self, on: Array, horizon: Horizon) -> Array:
        """How long it has been on, or off, by the end of each slot."""
        changed = np.diff(on, prepend=float(bool(self.initial))) != 0
        slots = np.arange(horizon.slots)
        since = np.maximum.accumulate(np.where(changed, slots, 0))
        long_enough = max(self.min_up, self.min_down)
        earlier = long_enough if self.initial_hours is None else self.initial_hours
        return np.asarray((slots + 1 - since) * horizon.hours + earlier * (changed.cumsum() == 0))


def _obeying(rules: list[SwitchingRule], on: Expression, other: Expression) -> list[Constraint]:
    return [rule.of_on @ on + rule.of_other @ other <= rule.most for rule in rules]


class ReserveRequirement(Device):
    """Buys `market.reserve` from the generators. It draws no power."""

    kind = "reserve"
    role = "other"

    required: PowerSeries
    """The headroom that the generators must hold together."""

    def formulate(self, horizon: Horizon) -> Formulation:
        return Formulation(horizon.zeros(), extras={RESERVE: self.required})

    def limits(self, horizon: Horizon) -> Range:
        return Range(horizon.zeros(), horizon.zeros())

    def extra_limits(self, horizon: Horizon) -> dict[str, Range | None]:
        return {RESERVE: Range(self.required, self.required)}

    def offer(self, horizon: Horizon) -> Offer:
        return ()
