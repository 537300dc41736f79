"""Limits that several devices of one agent share: its connection, and its inverter."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from pydantic import Field

from gridbazaar.common.arrays import Array
from gridbazaar.common.errors import InputError, suggestion
from gridbazaar.common.fields import Model, Name, NonNegative, PowerSeries
from gridbazaar.devices.base import Device, SharedLimit
from gridbazaar.protocols.messages import Range
from gridbazaar.time.horizon import Horizon

_ROUNDING = 1e-9


class Connection(Model):
    """The limits at an agent's meter, such as its main fuse."""

    max_import: PowerSeries | None = None
    """The most net power that the agent can import."""
    max_export: PowerSeries | None = None
    """The most net power that the agent can export."""


class Inverter(Model):
    """An inverter that several devices share."""

    max: NonNegative
    """The most that their net power can be, in either direction."""
    devices: tuple[Name, ...] = Field(min_length=1)
    """The names of the devices behind it."""


class LimitedDevices(NamedTuple):
    """A shared limit as it applies to some devices."""

    limit: SharedLimit
    members: frozenset[int]
    """Their places among the devices."""
    bounds: Range
    """On their net power. These are finite wherever the members' own limits are known."""


def sharing(
    devices: Sequence[Device], connection: Connection | None, inverter: Inverter | None
) -> tuple[Device, ...]:
    """An agent's devices, each of which knows the limits that they share."""
    if not (connection or inverter or any(d.needs_own_supply or d.shared_limits for d in devices)):
        return tuple(devices)
    names, limits = tuple(device.name for device in devices), []
    if connection:
        if not devices:
            raise InputError("connection: it limits the agent's devices, but there are none")
        lower = -np.inf if connection.max_export is None else -connection.max_export
        upper = np.inf if connection.max_import is None else connection.max_import
        limits.append(
            SharedLimit(name="connection", devices=names, whole=True, lower=lower, upper=upper)
        )
    if inverter:
        for name in inverter.devices:
            if name not in names:
                raise InputError(
                    f"inverter.devices: no device is called '{name}'; {suggestion(name, names)}"
                )
        limits.append(
            SharedLimit(
                name="inverter", devices=inverter.devices, lower=-inverter.max, upper=inverter.max
            )
        )
    if stores := [device.name for device in devices if device.needs_own_supply]:
        sources = [d.name for d in devices if type(d).role in ("renewable", "dispatchable")]
        if not sources:
            raise InputError(
                f"device '{stores[0]}': grid_charging is false, but its owner has no PV, wind or "
                "generator to charge it from"
            )
        limits.append(SharedLimit(name="grid_charging", devices=(*stores, *sources), upper=0.0))
    return with_limits(devices, tuple(limits))


def with_limits(devices: Sequence[Device], limits: tuple[SharedLimit, ...]) -> tuple[Device, ...]:
    return tuple(
        device.model_copy(update={"shared_limits": limits})
        if limits or device.shared_limits
        else device
        for device in devices
    )


def limits_of(devices: Sequence[Device]) -> tuple[SharedLimit, ...]:
    return next((device.shared_limits for device in devices if device.shared_limits), ())


def limits_among(devices: Sequence[Device], horizon: Horizon) -> list[LimitedDevices]:
    """The shared limits that could bind. One applies only where all its devices are present."""
    if not (limits := limits_of(devices)):
        return []
    places = {device.name: place for place, device in enumerate(devices)}
    own = [device.hard_limits(horizon) for device in devices]
    groups = []
    for limit in limits:
        if not places.keys() >= set(limit.devices):
            continue
        members = frozenset(
            range(len(devices)) if limit.whole else map(places.__getitem__, limit.devices)
        )
        least, most = summed([own[place] for place in sorted(members)], horizon)
        if (least < limit.lower).any() or (most > limit.upper).any():
            bounds = Range(np.maximum(least, limit.lower), np.minimum(most, limit.upper))
            groups.append(LimitedDevices(limit, members, bounds))
    return groups


def summed(ranges: Sequence[Range | None], horizon: Horizon) -> tuple[Array, Array]:
    """The least and the most total power, which is endless where a device's limits are unknown."""
    least, most = horizon.zeros(), horizon.zeros()
    for own in ranges:
        least += own.lower if own else -np.inf
        most += own.upper if own else np.inf
    return least, most


def clipped(devices: Sequence[Device], powers: Sequence[Array], horizon: Horizon) -> Array:
    """The output of renewables that an inverter or an export limit would cut from `powers`."""
    left = list(powers)
    for limit, members, _ in sorted(limits_among(devices, horizon), key=lambda g: len(g.members)):
        for place in sorted(members):
            if type(devices[place]).role == "renewable":
                excess = limit.lower - sum(left[member] for member in members)
                left[place] = left[place] + np.clip(excess, 0, -left[place])
    return np.asarray(np.sum(left, axis=0) - np.sum(powers, axis=0))


def check_shared_limits(devices: Sequence[Device], horizon: Horizon) -> None:
    """Refuse a limit that the devices break whatever they do."""
    for limit, _, bounds in limits_among(devices, horizon):
        broken = bounds.lower - bounds.upper > _ROUNDING * np.abs(bounds.upper)
        if broken.any():
            slot = int(np.argmax(broken))
            least, most = bounds.lower[slot], bounds.upper[slot]
            forced, allowed, verb = (least, most, "take") if least > 0 else (-most, -least, "give")
            raise InputError(
                f"{limit.name}: its devices {verb} at least {forced:g} in slot "
                f"{horizon.first + slot}, but the limit is {allowed + 0.0:g}"
            )
