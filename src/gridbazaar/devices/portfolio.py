"""Several devices behind one meter: in cvxpy, as ranges, and as an offer with its award."""

from collections.abc import Sequence
from functools import cache

import numpy as np

from gridbazaar.common.arrays import Array
from gridbazaar.common.plugins import is_built_in
from gridbazaar.devices.base import Constraint, Device, Expression, Formulation, Plan, cp
from gridbazaar.devices.shared_limits import limits_among, summed
from gridbazaar.protocols.messages import ENERGY, Range
from gridbazaar.protocols.offers import AnyForm, Award, Band, Limit, Offer, Rest, Run, Task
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


def joint_offer(
    devices: Sequence[Device], plans: Sequence[Plan], horizon: Horizon, *, appliances: bool
) -> Offer:
    """Loads and free supply are summed, so that the operator cannot tell them apart."""
    forms: list[AnyForm] = []
    free: list[Band] = []
    undeclared: list[int] = []
    # A limit on all the devices is already in the range that the agent declares.
    groups = [g for g in limits_among(devices, horizon) if len(g.members) < len(devices)]
    limited = {place: range(0) for group in groups for place in group.members}
    for place, device in enumerate(devices):
        own = own_offer(device, horizon)
        if own is None or (not appliances and any(isinstance(f, Run | Task) for f in own)):
            undeclared.append(place)
        elif place in limited:
            limited[place] = range(len(forms), len(forms) + len(own))
            forms += own
        else:
            free += [form for form in own if _is_free(form) and isinstance(form, Band)]
            forms += [form for form in own if not _is_free(form)]
    for _, members, bounds in groups:
        if members.isdisjoint(undeclared):
            places = tuple(at for member in sorted(members) for at in limited[member])
            forms.append(Limit(forms=places, lower=bounds.lower, upper=bounds.upper))
    if free:
        lower, upper = np.sum([(band.lower, band.upper) for band in free], axis=0)
        forms.append(Band(lower=lower, upper=upper, fixed=sum(band.fixed for band in free)))
    if undeclared:
        planned = np.sum([plans[place].net_power for place in undeclared], axis=0)
        known = joint_ranges([devices[place] for place in undeclared], horizon)[ENERGY]
        limits = {"lower": known.lower, "upper": known.upper} if known else {}
        forms.append(Rest(planned=planned, **limits))
    return tuple(forms)


def own_offer(device: Device, horizon: Horizon) -> Offer | None:
    return device.offer(horizon) if _offer_holds(type(device)) else None


def with_award(devices: Sequence[Device], award: Award, horizon: Horizon) -> tuple[Device, ...]:
    return tuple(
        device.awarded(award[device.name], horizon) if device.name in award else device
        for device in devices
    )


def _is_free(form: AnyForm) -> bool:
    return isinstance(form, Band) and form.price is None and not form.quadratic


@cache
def _offer_holds(kind: type[Device]) -> bool:
    """An inherited offer says nothing of a subclass that has a formulation of its own."""
    nearest = next(base for base in kind.__mro__ if {"offer", "formulate"} & vars(base).keys())
    return "offer" in vars(nearest)
