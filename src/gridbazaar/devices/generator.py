"""Dispatchable generation."""

from typing import Self

import cvxpy as cp
from pydantic import field_validator, model_validator

from gridbazaar.arrays import Array
from gridbazaar.devices.base import Constraint, Device, Expression, Formulation, Plan, within
from gridbazaar.errors import InputError
from gridbazaar.fields import NonNegative, Number
from gridbazaar.horizon import Horizon
from gridbazaar.protocols.messages import RESERVE, Range


class Generator(Device):
    """Costs `quadratic·p² + linear·p + fixed`, and offers its headroom as reserve."""

    kind = "generator"

    max: NonNegative
    """The most output."""
    linear: Number
    """The cost per energy."""
    min: NonNegative = 0.0
    """The least output."""
    quadratic: Number = 0.0
    """How fast the cost steepens."""
    fixed: Number = 0.0
    """A cost per hour."""
    ramp_up: NonNegative | None = None
    """The most that the output rises per hour."""
    ramp_down: NonNegative | None = None
    """The most that the output falls per hour."""
    ramp_to_zero: bool = False
    """It must be able to stop in the step after the last."""
    initial: NonNegative | None = None
    """The output in the step before the first, which the ramps start from."""

    @field_validator("quadratic")
    @classmethod
    def _convex(cls, quadratic: float) -> float:
        if quadratic < 0:
            raise ValueError(f"{quadratic:g} is negative, so the cost is not convex")
        return quadratic

    @model_validator(mode="after")
    def _ordered(self) -> Self:
        if self.min > self.max:
            raise ValueError(f"min ({self.min:g}) is above max ({self.max:g})")
        return self

    def check(self, horizon: Horizon) -> None:
        step = None if self.ramp_down is None else self.ramp_down * horizon.hours
        if self.ramp_to_zero and step is not None and step < self.min:
            raise InputError(
                f"ramp_to_zero: ramp_down allows {step:g} a step, so it cannot stop "
                f"from min {self.min:g}"
            )

    def formulate(self, horizon: Horizon) -> Formulation:
        output = cp.Variable(horizon.slots)
        constraints = [*within(-output, self.limits(horizon)), *self._ramps(output, horizon)]
        cost = self.linear * output + self.fixed
        if self.quadratic:
            cost += self.quadratic * cp.square(output)
        if not horizon.reserve:
            return Formulation(-output, constraints, cost)
        held = cp.Variable(horizon.slots)
        constraints += [held >= 0, output + held <= self.max]
        return Formulation(-output, constraints, cost, extras={RESERVE: -held})

    def limits(self, horizon: Horizon) -> Range:
        return Range(horizon.full(-self.max), horizon.full(-self.min))

    def extra_limits(self, horizon: Horizon) -> dict[str, Range | None]:
        headroom = Range(horizon.full(self.min - self.max), horizon.zeros())
        return {RESERVE: headroom} if horizon.reserve else {}

    def ask(self, horizon: Horizon) -> Array:
        return horizon.full(self.linear + self.quadratic * (self.min + self.max))

    def incurred(self, plan: Plan, horizon: Horizon) -> Array:
        return (self.quadratic * plan.power - self.linear) * plan.power + self.fixed

    def at_average_cost(self) -> Self:
        return self.model_copy(update={"quadratic": self.quadratic / 2})

    def carried(self, plan: Plan) -> dict[str, float]:
        return {"initial": float(-plan.power[-1])}

    def _ramps(self, output: Expression, horizon: Horizon) -> list[Constraint]:
        before = [] if self.initial is None else [[self.initial]]
        after = [[0.0]] if self.ramp_to_zero else []
        path = cp.hstack([*before, output, *after])
        if path.size < 2:
            return []
        limits = [(self.ramp_up, cp.diff(path)), (self.ramp_down, -cp.diff(path))]
        return [change <= ramp * horizon.hours for ramp, change in limits if ramp is not None]
