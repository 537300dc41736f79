"""What an agent keeps of the slots that are closed, and how its devices go on from there."""

from collections import defaultdict
from collections.abc import Iterator, Mapping, Sequence
from functools import partial
from itertools import zip_longest
from typing import Any, TypeAlias

import numpy as np

from gridbazaar.common.arrays import Array, constant
from gridbazaar.devices.base import Device, Plan
from gridbazaar.time.horizon import Horizon
from gridbazaar.time.timeline import Timeline

History: TypeAlias = dict[int, Sequence[Plan]]
"""By period, each device's plan with its true cost. It is all that an agent must keep."""
_NONE: Mapping[str, Array] = {}


class PlanColumn(Sequence[Plan]):
    """One agent's plans among the stacked plans of its fleet. They are cut out only if read."""

    __slots__ = ("column", "stack")

    def __init__(self, stack: Sequence[Plan], column: int) -> None:
        self.stack, self.column = stack, column

    def __len__(self) -> int:
        return len(self.stack)

    def __getitem__(self, place: Any) -> Any:
        return self.stack[place].at(np.s_[:, self.column])


def in_fleets(
    booked: Sequence[Sequence[Plan] | None],
) -> Iterator[tuple[list[int], Sequence[Plan] | None]]:
    """Each lone agent's place and plans, and then each fleet's places and stacked plans."""
    fleets: dict[int, tuple[Sequence[Plan], list[int], list[int]]] = {}
    for place, plans in enumerate(booked):
        if type(plans) is not PlanColumn:
            yield [place], plans
            continue
        if id(plans.stack) not in fleets:
            fleets[id(plans.stack)] = plans.stack, [], []
        _, places, columns = fleets[id(plans.stack)]
        places.append(place)
        columns.append(plans.column)
    for stack, places, columns in fleets.values():
        is_whole = columns == [*range(stack[0].power.shape[1])]
        yield places, stack if is_whole else [plan.at(np.s_[:, columns]) for plan in stack]


def entering(
    device: Device, yesterday: Plan | None, today: Plan | None = None, measured: float | None = None
) -> Device:
    """The device after the last day, after the closed slots of this one, and as `measured`."""
    if yesterday:
        device = _with(device, device.carried(yesterday))
    if today:
        device = _with(device, device.resumed(today))
    return device if measured is None else _with(device, {"initial": measured})


def _with(device: Device, state: Mapping[str, Any]) -> Device:
    return device.model_copy(update=state) if state else device


def closed_part(device: Device, plan: Plan, horizon: Horizon) -> Plan:
    """With its true cost, and small enough to keep: no look-ahead and no solver's workspace."""
    end = horizon.settled
    return Plan(
        _own(plan.net_power[:end]),
        _own(device.incurred(plan, horizon)[:end]),
        {name: _own(values[:end]) for name, values in plan.states.items()} or _NONE,
        {name: _own(values[:end]) for name, values in plan.extras.items()} or _NONE,
    )


def _own(values: Array) -> Array:
    return values.copy(order="F") if values.any() else constant(0.0, values.shape)


def by_day(history: History, time: Timeline) -> History:
    days = {time.period(period).day: time.day_around(period) for period in sorted(history)}
    return {day: plans_over(history, time, periods) for day, periods in days.items()}


def plans_over(
    history: History, time: Timeline, periods: range, devices: Sequence[Device] = ()
) -> Sequence[Plan]:
    """Each device's plans joined, or none if no period is booked. In a missed one, it idles.

    Of any `devices`, one that inherits nothing gets just its latest plan, which is quicker.
    """
    if len(periods) == 1:
        return history.get(periods[0], [])
    booked = [period for period in periods if period in history]
    if not booked:
        return []
    first, last = time.period(periods[0]).first, time.period(periods[-1]).closed
    starts = [time.period(period).first - first for period in booked]
    by_device = zip(*(history[period] for period in booked), strict=True)
    return [
        plans[-1]
        if device and not inherits(device)
        else _joined(dict(zip(starts, plans, strict=True)), last - first)
        for plans, device in zip_longest(by_device, devices)
    ]


def inherits(device: Device) -> bool:
    kind = type(device)
    return (kind.carried, kind.resumed) != (Device.carried, Device.resumed)


def _joined(parts: Mapping[int, Plan], slots: int) -> Plan:
    zeros = partial(np.zeros, (slots, *next(iter(parts.values())).power.shape[1:]), order="F")
    whole = Plan(zeros(), zeros())
    states, extras = (defaultdict[str, Array](zeros) for _ in range(2))
    for (start, plan), following in zip(parts.items(), [*parts, slots][1:], strict=True):
        span = slice(start, start + len(plan.power))
        whole.power[span], whole.cost[span] = plan.power, plan.cost
        for name, values in plan.extras.items():
            extras[name][span] = values
        for name, values in plan.states.items():
            states[name][span], states[name][span.stop : following] = values, values[-1]
    return Plan(whole.power, whole.cost, dict(states), dict(extras))
