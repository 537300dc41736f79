"""An agent's offer, put together from those of its devices, and the award that comes back."""

from collections.abc import Sequence
from functools import cache

import numpy as np

from gridbazaar.devices.base import Device, Plan
from gridbazaar.devices.portfolio import joint_ranges
from gridbazaar.devices.shared_limits import limits_among
from gridbazaar.protocols.messages import ENERGY
from gridbazaar.protocols.offers import AnyForm, Award, Band, Limit, Offer, Rest, Run, Task
from gridbazaar.time.horizon import Horizon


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
