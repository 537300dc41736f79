"""Several devices behind one meter, in cvxpy."""

from collections.abc import Sequence

import numpy as np

from gridbazaar.common.arrays import Array
from gridbazaar.common.plugins import is_built_in
from gridbazaar.devices.base import Constraint, Device, Expression, Formulation, Plan, cp
from gridbazaar.devices.shared_limits import limits_among, summed
from gridbazaar.protocols.messages import ENERGY, Range
from gridbazaar.time.horizon import Horizon


class Portfolio:
    """The sum of some devices' formulations."""

    def __init__(
        self, devices: Sequence[Device], horizon: Horizon, parts: Sequence[Formulation] = ()
    ) -> None:
        """`parts` stand in for the devices' own formulations."""
        self._slots = horizon.slots
        self._parts = parts or [device.formulate(horizon) for device in devices]
        self.constraints: list[Constraint] = [c for part in self._parts for c in part.constraints]
        for limit, members, _ in limits_among(devices, horizon):
            power = sum(
                (self._parts[place].power for place in sorted(members)),
                cp.Constant(horizon.zeros()),
            )
            for sign, bound in ((-1, limit.lower), (1, limit.upper)):
                if np.isfinite(bound).all():
                    self.constraints.append(sign * power <= sign * bound)
        self.cost: Expression = sum(
            self._total(part.cost) - part.end_value / horizon.hours for part in self._parts
        )
        """Summed over the slots, per hour, less the worth of what is left at the end."""
        self.choices: list[Expression] = [c for part in self._parts for c in part.choices]
        self.taken: dict[str, Expression] = {ENERGY: cp.Constant(horizon.zeros())}
        """The net amount of each product."""
        for part in self._parts:
            for product, amount in {ENERGY: part.power, **part.extras}.items():
                self.taken[product] = self.taken.get(product, cp.Constant(0)) + amount

    @property
    def powers(self) -> list[Expression]:
        """Each device's own."""
        return [part.power for part in self._parts]

    def plans(self) -> list[Plan]:
        """A plan for each device, from the values that the variables now hold."""
        return [self._plan(part) for part in self._parts]

    def _total(self, cost: Expression) -> Expression:
        """A cost without a slot applies to every slot."""
        return cost * self._slots if getattr(cost, "shape", ()) == () else cp.sum(cost)

    def _plan(self, part: Formulation) -> Plan:
        return Plan(
            self._value(part.power),
            self._value(part.cost),
            {name: self._value(state) for name, state in part.states.items()},
            {name: self._value(amount) for name, amount in part.extras.items()},
        )

    def _value(self, expression: Expression) -> Array:
        value = expression.value if isinstance(expression, cp.Expression) else expression
        return np.full(self._slots, value, dtype=np.float64)


def only_power(devices: Sequence[Device], horizon: Horizon) -> Array | None:
    """Their net power, if it is plain that none of them can move."""
    if not all(device.slot_by_slot and is_built_in(type(device)) for device in devices):
        return None
    least, most = summed([device.limits(horizon) for device in devices], horizon)
    return least if (least == most).all() else None


def joint_ranges(devices: Sequence[Device], horizon: Horizon) -> dict[str, Range | None]:
    """Bounds on each product that the devices trade, energy first."""
    ranges: dict[str, Range | None] = {ENERGY: Range(horizon.zeros(), horizon.zeros())}
    for device in devices:
        for product, own in {
            ENERGY: device.limits(horizon),
            **device.extra_limits(horizon),
        }.items():
            if product not in ranges:
                ranges[product] = own
            elif (so_far := ranges[product]) is None or own is None:
                ranges[product] = None
            else:
                ranges[product] = Range(so_far.lower + own.lower, so_far.upper + own.upper)
    if (own := ranges[ENERGY]) is not None:
        for _, members, bounds in limits_among(devices, horizon):
            rest = [
                device.limits(horizon) for at, device in enumerate(devices) if at not in members
            ]
            least, most = summed(rest, horizon)
            own = Range(
                np.maximum(own.lower, least + bounds.lower),
                np.minimum(own.upper, most + bounds.upper),
            )
        ranges[ENERGY] = own
    return ranges
