"""A contractor's demand-response contracts, and the customers who sign them."""

from collections import Counter
from collections.abc import Iterator
from typing import Annotated, Self

import numpy as np
from pydantic import ConfigDict, Field, InstanceOf, field_validator
from pydantic.json_schema import SkipJsonSchema

from gridbazaar.common.arrays import Array, largest
from gridbazaar.common.errors import InputError
from gridbazaar.common.fields import (
    Name,
    NonNegative,
    Number,
    PowerSeries,
    PriceSeries,
    QuadraticCost,
    SeriesOf,
    Share,
)
from gridbazaar.devices.base import Constraint, Device, Expression, Formulation, Plan, Rows, cp
from gridbazaar.protocols.messages import Range
from gridbazaar.time.horizon import Horizon, Timed

# A share of the budget below this is a solver's rounding.
_USED_UP = 1e-7


class Customer(Timed):
    """Curtailing `x` costs it `k1·x² + k2·(1 − theta)·x` per hour."""

    model_config = ConfigDict(revalidate_instances="always")

    name: Name
    """Its name, which must be unique within the contracts."""
    k1: QuadraticCost
    """The quadratic coefficient of its cost. It cannot be negative."""
    k2: NonNegative
    """The linear coefficient of its cost: what the first unit costs the least willing type."""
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


class Contracts(Device):
    """Curtailment `x` bought from customers, which counts as supply. Costs payments less `value·x`.

    A customer is paid its cost and a daily surplus. The surplus is at least its `min_surplus`
    (individual rationality) and at least that of each less willing customer (compatibility). No
    curtailment enters these rules, so the cheapest surpluses are known before anything is solved.
    """

    kind = "contracts"
    role = "relief"

    value: PriceSeries
    """What curtailed energy is worth to the contractor, beyond the market's price."""
    budget: NonNegative
    """The most that it pays its customers in a day."""
    customers: Annotated[tuple[Customer, ...], Field(min_length=1)]
    """The customers who have signed a contract."""
    weight: Annotated[Number, Field(gt=0, le=1)] = 0.5
    """The weight of all other costs in the objective. This device's cost gets `1 − weight`."""
    penalty: PriceSeries = Field(default=0, validate_default=True)
    """What a customer pays for contracted energy that it does not deliver."""
    earlier: SkipJsonSchema[InstanceOf[np.ndarray] | None] = Field(None, exclude=True, repr=False)
    """What each customer was contracted for in the day's closed slots. Never set by a scenario."""

    @field_validator("customers")
    @classmethod
    def _named_apart(cls, customers: tuple[Customer, ...]) -> tuple[Customer, ...]:
        name, uses = Counter(customer.name for customer in customers).most_common(1)[0]
        if uses > 1:
            raise ValueError(f"{uses} are called '{name}'; names must differ")
        return customers

    def check(self, horizon: Horizon) -> None:
        if self._spendable < 0:
            raise InputError(
                f"budget: {self.budget:g} cannot pay the surpluses of {self._surpluses.sum():g} "
                "that min_surplus asks for, since each customer must gain at least as much as "
                "every less willing one; raise budget or lower min_surplus"
            )

    def formulate(self, horizon: Horizon) -> Formulation:
        if self.decided is not None:
            return self._as_delivered(self.decided)
        curtailed, most = cp.Variable((len(self.customers), horizon.slots)), self._most(horizon)
        k1 = np.array([customer.k1 for customer in self.customers])
        rate = np.array([customer.rate for customer in self.customers])
        cost = k1 @ cp.square(curtailed) + cp.sum(
            cp.multiply(rate[:, None] - self._values(), curtailed), axis=0
        )
        cost += self._hourly_surpluses(horizon).sum(axis=0)
        constraints = [curtailed >= 0, curtailed[np.isfinite(most)] <= most[np.isfinite(most)]]
        for day in contract_days(horizon):
            used = np.zeros((len(k1), 0)) if day.start or self.earlier is None else self.earlier
            constraints += self._daily_rules(curtailed[:, day], used, k1, rate, horizon.hours)
        states = {f"_contracted_{row}": curtailed[row] for row in range(len(self.customers))}
        return Formulation(-cp.sum(curtailed, axis=0), constraints, self._emphasis * cost, states)

    def limits(self, horizon: Horizon) -> Range | None:
        most = self._most(horizon).sum(axis=0)
        return Range(-most, horizon.zeros()) if np.isfinite(most).all() else None

    def baseline(self, horizon: Horizon) -> Array:
        return horizon.zeros()

    @property
    def may_deviate(self) -> bool:
        return any(c.compliance is not None and c.compliance.min() < 1 for c in self.customers)

    def delivering(self, plan: Plan, horizon: Horizon) -> Self:
        return self.deciding(self._rows(plan, "contracted")) if self.may_deviate else self

    def incurred(self, plan: Plan, horizon: Horizon) -> Array:
        delivered = self._rows(plan, "delivered")
        net = self._payments(delivered, horizon) - self._values() * delivered
        return np.asarray(net.sum(axis=0))

    def resumed(self, today: Plan) -> dict[str, Array]:
        return {"earlier": self._rows(today, "contracted")}

    def loosened(self) -> dict[str, Self]:
        boundless = tuple(c.model_copy(update={"max_energy": np.inf}) for c in self.customers)
        budget, limits = f"budget ({self.budget:g})", "customers' max_energy"
        return {
            budget: self.model_copy(update={"budget": np.inf}),
            limits: self.model_copy(update={"customers": boundless}),
            f"{budget} and the {limits}": self.model_copy(
                update={"budget": np.inf, "customers": boundless}
            ),
        }

    def tables(self, plan: Plan, horizon: Horizon) -> dict[str, Rows]:
        """`contracts` has a row per customer, and `curtailments` one per customer and slot."""
        names, settled = [customer.name for customer in self.customers], horizon.settled
        contracted, delivered = (
            np.pad(self._rows(plan, state), ((0, 0), (0, horizon.slots - settled)))
            for state in ("contracted", "delivered")
        )
        payment = self._payments(delivered, horizon)
        penalty = self.penalty * (contracted - delivered)
        pairs = list(zip(self.customers, delivered, strict=True))
        cost = np.array([customer.cost(x, customer.theta) for customer, x in pairs])
        per_hour = {
            "contracted": contracted,
            "delivered": delivered,
            "payment": payment,
            "penalty": penalty,
            "cost": cost,
            "surplus": payment - penalty - cost,
            "value": self._values() * delivered,
            "misreport_gain": np.array([customer.k2 * customer.theta * x for customer, x in pairs]),
        }
        totals = {name: horizon.hours * x[:, :settled].sum(axis=1) for name, x in per_hour.items()}
        by_slot = {
            "slot": np.tile(np.arange(settled), len(names)),
            "customer": np.repeat(names, settled),
            "contracted": contracted[:, :settled].ravel(),
            "delivered": delivered[:, :settled].ravel(),
            "payment": horizon.hours * payment[:, :settled].ravel(),
        }
        return {"contracts": {"customer": names, **totals}, "curtailments": by_slot}

    def _own_excesses(self, plan: Plan, horizon: Horizon) -> Iterator[tuple[str, Array, float]]:
        contracted = self._rows(plan, "contracted")
        over, overspent = np.zeros((2, horizon.slots))
        allowed = np.array([customer.max_energy for customer in self.customers])
        for day in contract_days(horizon):
            used = contracted[:, day]
            if not day.start and self.earlier is not None:
                used = np.hstack([self.earlier, used])
            spent = sum(
                c.cost(x, c.claimed).sum() for c, x in zip(self.customers, used, strict=True)
            )
            over[day.start] = (horizon.hours * used.sum(axis=1) - allowed).max()
            overspent[day.start] = horizon.hours * spent - self._spendable
        yield (
            "customers' max_power",
            (contracted - self._most(horizon)).max(axis=0),
            largest(contracted),
        )
        yield "customers' max_energy", over, horizon.hours * float(contracted.sum())
        yield "budget", overspent, self.budget

    @property
    def _emphasis(self) -> float:
        """Dividing by `weight` leaves the other agents' costs, and so the prices, in money."""
        return (1 - self.weight) / self.weight

    @property
    def _surpluses(self) -> Array:
        """Each customer's, per day."""
        order = np.argsort([customer.claimed for customer in self.customers], kind="stable")
        asked = np.array([customer.min_surplus for customer in self.customers])
        return np.asarray(np.maximum.accumulate(asked[order])[np.argsort(order)])

    @property
    def _spendable(self) -> float:
        return self.budget - float(self._surpluses.sum())

    def _daily_rules(
        self, curtailed: Expression, used: Array, k1: Array, rate: Array, hours: float
    ) -> list[Constraint]:
        """`used` is what the day's closed slots have taken."""
        energy = hours * cp.sum(curtailed, axis=1)
        allowed = np.array([customer.max_energy for customer in self.customers])
        allowed = np.maximum(allowed - hours * used.sum(axis=1), 0)
        rules = [energy <= allowed] if np.isfinite(allowed).all() else []
        # With nothing to spend, the bounds on each slot already keep the payments at zero.
        if 0 < (budget := self._spendable) < np.inf:
            left = 1 - hours * (k1 @ used**2 + rate @ used).sum() / budget
            spent = rate @ energy / budget
            if k1.any():
                spent += cp.sum_squares(np.diag(np.sqrt(hours * k1 / budget)) @ curtailed)
            rules.append(spent <= left if left > _USED_UP else energy[(k1 > 0) | (rate > 0)] <= 0)
        return rules

    def _as_delivered(self, contracted: Array) -> Formulation:
        states = {}
        for row, (customer, amount) in enumerate(zip(self.customers, contracted, strict=True)):
            states[f"_contracted_{row}"] = amount
            states[f"_delivered_{row}"] = customer.delivered(amount)
        power = -sum(states[f"_delivered_{row}"] for row in range(len(contracted)))
        return Formulation(power, states=states)

    def _rows(self, plan: Plan, state: str) -> Array:
        """A row per customer. Until there is a delivery, it is taken to be as contracted."""
        state = state if f"_{state}_0" in plan.states else "contracted"
        rows = [plan.states[f"_{state}_{row}"] for row in range(len(self.customers))]
        return np.maximum(rows, 0.0)

    def _most(self, horizon: Horizon) -> Array:
        return np.array([customer.most(self._spendable, horizon) for customer in self.customers])

    def _values(self) -> Array:
        return np.array([self.value if c.value is None else c.value for c in self.customers])

    def _hourly_surpluses(self, horizon: Horizon) -> Array:
        lengths = [day.stop - day.start for day in contract_days(horizon.day_ahead or horizon)]
        by_slot = np.repeat(lengths, lengths)[horizon.begun :]
        return np.outer(self._surpluses, 1 / (horizon.hours * by_slot))

    def _payments(self, curtailed: Array, horizon: Horizon) -> Array:
        """Per hour, with a row per customer."""
        costs = [c.cost(x, c.claimed) for c, x in zip(self.customers, curtailed, strict=True)]
        return np.array(costs) + self._hourly_surpluses(horizon)


def contract_days(horizon: Horizon) -> list[slice]:
    """A last, partial day has its own budget and limits too."""
    end = horizon.days[-1].stop
    return [*horizon.days, *([slice(end, horizon.slots)] if end < horizon.slots else [])]
