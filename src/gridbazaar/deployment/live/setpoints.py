"""What a live member's devices should do: over a day as planned, and now to hold its meter."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from datetime import UTC

import numpy as np

from gridbazaar.agents.delivery import follower
from gridbazaar.common.arrays import Array, largest
from gridbazaar.deployment.live.clock import start_of
from gridbazaar.deployment.live.measured import has_present_power, with_present_power
from gridbazaar.deployment.member_journal import Booked
from gridbazaar.devices.base import Device, Plan
from gridbazaar.protocols.messages import Call, local_quote
from gridbazaar.time.horizon import Horizon
from gridbazaar.time.timeline import Timeline


@dataclass(frozen=True)
class Schedule:
    """One day. A slot that nothing is known of holds NaN."""

    time: Timeline
    source: str
    price: Array
    power: Array
    devices: dict[str, Array]


def schedule_of(day: int, booked: Sequence[Booked], time: Timeline) -> Schedule:
    """Each slot as the latest of the `booked` periods has closed it, or plans it."""
    own, latest = time.one_day(time.date_of(day)), booked[-1]
    price, power, *rows = np.full((2 + len(latest.plans), own.count), np.nan)
    devices = dict(zip(latest.plans, rows, strict=True))
    for one in booked:
        plans = one.planned or one.plans
        first = (start_of(one.day, time) - own.first.astimezone(UTC)) // time.step
        net = one.bill.power if one.bill else sum((plan.power for plan in plans.values()), 0.0)
        net = np.atleast_1d(net)
        series = [(power, net), (price, one.bill.price if one.bill else net * np.nan)]
        series += [(devices[name], plans[name].power) for name in devices.keys() & plans.keys()]
        for row, values in series:
            part = values[max(-first, 0) : own.count - first]
            row[max(first, 0) :][: len(part)] = part
    source = "market" if latest.bill else "own_plan"
    is_traded = time.period(latest.day).day == day
    return Schedule(own, source if is_traded else "lookahead", price, power, devices)


def holding_meter(
    devices: Sequence[Device],
    plans: Sequence[Plan],
    present: Mapping[str, float],
    price: Array,
    horizon: Horizon,
    *,
    holds_meter: bool,
) -> dict[str, float]:
    """Each device's power in the horizon's first slot, by the rules of a simulated delivery.

    A load or a source whose `present` power is unknown is taken to run as planned.
    """
    real = [
        with_present_power(device, present.get(device.name, plan.power.item(0)), 0)
        if has_present_power(device)
        else device
        for device, plan in zip(devices, plans, strict=True)
    ]
    position = sum((plan.power for plan in plans), horizon.zeros())
    quote = local_quote(price, position, horizon.full(1.0))
    following = follower(real, real, plans, quote, horizon, holds_meter=holds_meter, is_unsure=True)
    following.called(Call(position, largest(price) or 1.0, horizon.zeros()), price)
    return {d.name: plan.power.item(0) for d, plan in zip(real, following.plans(), strict=True)}
