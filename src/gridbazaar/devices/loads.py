"""Loads that stay in their slot, and the demand that is paid or asked to go away."""

from types import MappingProxyType
from typing import Annotated, ClassVar, Self

import numpy as np
from pydantic import Field, model_validator

from gridbazaar.common.arrays import Array
from gridbazaar.common.errors import InputError
from gridbazaar.common.fields import (
    NonNegative,
    Number,
    PowerSeries,
    PriceSeries,
    Series,
    Share,
    SignedPowerSeries,
)
from gridbazaar.devices.base import Device, Formulation, Plan, cp, require_ordered, within
from gridbazaar.protocols.messages import Range, Response
from gridbazaar.protocols.offers import Band, Offer
from gridbazaar.time.horizon import Horizon

_COMFORT_BANDS = 8


class FixedLoad(Device):
    """Demand that is met as it comes."""

    kind = "fixed_load"
    role = "load"
    slot_by_slot = True
    stacks = True
    forecast_fields = MappingProxyType({"power": "load"})

    power: SignedPowerSeries
    """The demand. A net meter's export is negative."""

    def formulate(self, horizon: Horizon) -> Formulation:
        return Formulation(power=self.power)

    def limits(self, horizon: Horizon) -> Range:
        return Range(self.power, self.power)

    def offer(self, horizon: Horizon) -> Offer:
        return (Band(lower=self.power, upper=self.power),)

    def baseline(self, horizon: Horizon) -> Array:
        return self.power


class BoundedLoad(Device):
    """A load that may take any power between two series, at a cost in comfort."""

    role = "load"
    chart_label = "Flexible load"
    slot_by_slot = True
    comfort: ClassVar[bool] = True

    min: PowerSeries
    """The least power."""
    max: PowerSeries
    """The most power."""

    def check(self, horizon: Horizon) -> None:
        require_ordered(horizon, min=self.min, max=self.max)

    def limits(self, horizon: Horizon) -> Range:
        return Range(self.min, self.max)


class FlexibleLoad(BoundedLoad):
    """A load that can be turned up or down, such as air conditioning.

    Dissatisfaction is `alpha·theta·nominal·((p/nominal)^gamma − 1)`. Where `nominal` is zero the
    appliance is not wanted: it draws `min`, and costs nothing.
    """

    kind = "flexible_load"

    nominal: PowerSeries
    """The power that the household would choose."""
    alpha: NonNegative
    """The weight of the household's dissatisfaction."""
    theta: Number
    """A price that scales the dissatisfaction. Its sign is opposite to gamma's."""
    gamma: Annotated[Number, Field(lt=1)]
    """The exponent of the dissatisfaction, which is below 1."""

    @model_validator(mode="after")
    def _convex(self) -> Self:
        if self.gamma * self.theta > 0:
            raise ValueError("gamma and theta need opposite signs, or the cost is not convex")
        return self

    def check(self, horizon: Horizon) -> None:
        super().check(horizon)
        starved = (self.nominal > 0) & (self.max == 0)
        if self.gamma < 0 and starved.any():
            slot = horizon.first + int(np.argmax(starved))
            raise InputError(f"max is 0 in slot {slot}, where dissatisfaction would be infinite")

    def formulate(self, horizon: Horizon) -> Formulation:
        power = cp.Variable(horizon.slots)
        constraints = within(power, self.limits(horizon))
        if self.alpha * self.theta * self.gamma == 0:
            return Formulation(power, constraints)
        wanted = self.nominal > 0
        ratio = cp.multiply(wanted / np.where(wanted, self.nominal, 1), power) + ~wanted * 1.0
        weight = self.alpha * self.theta * self.nominal
        return Formulation(power, constraints, cp.multiply(weight, ratio**self.gamma - 1))

    def limits(self, horizon: Horizon) -> Range:
        return Range(self.min, np.where(self.nominal > 0, self.max, self.min))

    def offer(self, horizon: Horizon) -> Offer:
        """Bands along tangents to its cost, which therefore never overstate it."""
        limits, zeros = self.limits(horizon), horizon.zeros()
        if self.alpha * self.theta * self.gamma == 0:
            return (Band(lower=limits.lower, upper=limits.upper),)
        nominal = np.where(self.nominal > 0, self.nominal, 1)
        least = np.maximum(limits.lower, np.maximum(0.05 * limits.upper, 1e-6 * nominal))
        points = np.geomspace(least, np.maximum(limits.upper, least), _COMFORT_BANDS)
        slopes = self.alpha * self.theta * self.gamma * (points / nominal) ** (self.gamma - 1)
        slopes *= self.nominal > 0
        heights = [self.incurred(Plan(point, zeros), horizon) for point in points] - slopes * points
        turns = np.diff(slopes, axis=0)
        meetings = np.divide(-np.diff(heights, axis=0), turns, points[1:].copy(), where=turns > 0)
        edges = np.clip([limits.lower, *meetings, limits.upper], limits.lower, limits.upper)
        widths = np.maximum(np.diff(edges, axis=0), 0)
        fixed = float((heights[0] + slopes[0] * limits.lower).sum())
        bands = (Band(lower=zeros, upper=w, price=p) for w, p in zip(widths, slopes, strict=True))
        return (Band(lower=limits.lower, upper=limits.lower, fixed=fixed), *bands)

    def baseline(self, horizon: Horizon) -> Array:
        return np.clip(self.nominal, self.min, self.max)

    def incurred(self, plan: Plan, horizon: Horizon) -> Array:
        wanted = self.nominal > 0
        ratio = np.where(wanted, plan.power / np.where(wanted, self.nominal, 1), 1)
        return self.alpha * self.theta * self.nominal * (np.maximum(ratio, 1e-12) ** self.gamma - 1)


class ElasticLoad(BoundedLoad):
    """A consumer with a quadratic benefit. Its cost is `−(k1·p² + k2·(1 − theta)·p)`."""

    kind = "elastic_load"

    k1: Annotated[Number, Field(lt=0)]
    """The quadratic coefficient of its benefit, which is negative."""
    k2: Number
    """The linear coefficient of its benefit: the value of the first unit."""
    theta: Share = 0.0
    """The consumer's type: a higher one values consumption less."""

    def formulate(self, horizon: Horizon) -> Formulation:
        power = cp.Variable(horizon.slots)
        benefit = self.k1 * cp.square(power) + self.k2 * (1 - self.theta) * power
        return Formulation(power, within(power, self.limits(horizon)), -benefit)

    def offer(self, horizon: Horizon) -> Offer:
        limits, price = self.limits(horizon), -self.ask(horizon)
        return (Band(lower=limits.lower, upper=limits.upper, price=price, quadratic=-self.k1),)

    def ask(self, horizon: Horizon) -> Array:
        return horizon.full(self.k2 * (1 - self.theta))

    def incurred(self, plan: Plan, horizon: Horizon) -> Array:
        return -(self.k1 * plan.power + self.k2 * (1 - self.theta)) * plan.power


class Curtailment(Device):
    """Costs `incentive·p`, and counts as supply. At the value of lost load it is shedding."""

    kind = "curtailment"
    role = "relief"
    supply_field = "max"

    max: PowerSeries
    """The most demand that can be dropped."""
    incentive: PriceSeries
    """The payment per unit of energy curtailed."""

    def formulate(self, horizon: Horizon) -> Formulation:
        power = cp.Variable(horizon.slots)
        cost = cp.multiply(self.incentive, -power)
        return Formulation(power, within(power, self.limits(horizon)), cost)

    def limits(self, horizon: Horizon) -> Range:
        return Range(-self.max, horizon.zeros())

    def offer(self, horizon: Horizon) -> Offer:
        limits = self.limits(horizon)
        return (Band(lower=limits.lower, upper=limits.upper, price=-self.incentive),)

    def ask(self, horizon: Horizon) -> Array:
        return self.incentive

    def baseline(self, horizon: Horizon) -> Array:
        return horizon.zeros()

    def incurred(self, plan: Plan, horizon: Horizon) -> Array:
        return -self.incentive * plan.power


class DemandResponse(Device):
    """The change that a program makes to a customer's fixed load. `programs.active` adds it."""

    kind = "demand_response"
    role = "relief"
    comfort: ClassVar[bool] = True

    enrolled: PowerSeries
    """The load that takes part, as it would be with no program."""
    change: SignedPowerSeries
    """What is shifted into each slot, less what is given up in it."""
    reduced: PowerSeries
    """What is given up, which earns the incentive."""
    refused: PowerSeries
    """The reduction that was contracted and not made, which is penalised."""
    forgone: Series
    """The benefit that the customer loses by the change, per hour."""

    def formulate(self, horizon: Horizon) -> Formulation:
        states = {"enrolled": self.enrolled, "reduced": self.reduced, "refused": self.refused}
        return Formulation(self.change, cost=self.forgone, states=states)

    def limits(self, horizon: Horizon) -> Range:
        return Range(self.change, self.change)

    def offer(self, horizon: Horizon) -> Offer:
        return (Band(lower=self.change, upper=self.change, fixed=float(self.forgone.sum())),)

    def baseline(self, horizon: Horizon) -> Array:
        return horizon.zeros()

    def program_response(self) -> Response:
        return Response(self.enrolled + self.change, self.reduced, self.refused)
