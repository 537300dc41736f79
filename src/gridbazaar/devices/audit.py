"""The audit of a final schedule against its device's own constraints.

It works from the power alone, and shares no step with the solver that found it. A device that can
make an offer is checked against that, without cvxpy. A plug-in is checked against its formulation.
"""

import warnings
from collections.abc import Iterator, Sequence
from contextlib import suppress
from dataclasses import replace
from functools import reduce
from typing import TypeAlias

import numpy as np

from gridbazaar.common.arrays import Array, largest
from gridbazaar.common.plugins import is_built_in
from gridbazaar.devices.base import SPILLED, UNMET, Device, Plan, SharedLimit, cp
from gridbazaar.devices.portfolio import own_offer
from gridbazaar.devices.shared_limits import limits_of
from gridbazaar.devices.switching import has_start_rules, ramp_rules, start_rules, starts_in
from gridbazaar.protocols.offers import AnyForm, Band, Offer, Run, Store, Task, Unit
from gridbazaar.time.horizon import Horizon

BREACH = "_breach of "
"""The prefix of a state that says, slot by slot, how far a rule was broken."""
# As a share of the device's own size. Solvers are a hundred times as exact, or more.
_TOLERANCE = 1e-4

Excesses: TypeAlias = Iterator[tuple[str, Array, float | Array]]
"""A rule, how far it is exceeded in each slot, and the size against which that counts."""


def audited(devices: Sequence[Device], plans: Sequence[Plan], horizon: Horizon) -> list[Plan]:
    """An agent's plans, with a further state for each rule that one breaks in a settled slot."""
    plans = list(plans)
    for place, rule, breach in breaches(devices, plans, horizon):
        plans[place] = replace(plans[place], states={**plans[place].states, BREACH + rule: breach})
    return plans


def breaches(
    devices: Sequence[Device], plans: Sequence[Plan], horizon: Horizon
) -> Iterator[tuple[int, str, Array]]:
    """A device's place, a rule that it breaks, and by how far. The devices may be stacked."""
    sizes = [np.abs(plan.power).max(axis=0) for plan in plans]
    # A device is solved together with its owner's others, and no more exactly than they are.
    noise = 1e-3 * reduce(np.fmax, sizes, 0.0) + 1e-5
    found = [
        (place, *breakable)
        for place, (device, plan) in enumerate(zip(devices, plans, strict=True))
        for breakable in _breakable(device, plan, sizes[place], horizon)
    ]
    for limit, places, net in () if _gives_way(horizon) else _behind_limits(devices, plans):
        excess = np.maximum(limit.lower - net, net - limit.upper)
        found.append((places[0], f"owner's {limit.name}", excess, 1e3 * noise))
    for place, rule, excess, size in found:
        if not (excess[: horizon.settled] <= _TOLERANCE * noise).all():
            kept = excess <= _TOLERANCE * np.maximum(size, noise)
            if not kept[: horizon.settled].all():
                yield place, rule, np.where(kept, 0.0, excess)


def _gives_way(horizon: Horizon) -> bool:
    """What was planned on a forecast may pass a shared limit. That is reported, and no failure."""
    return horizon.is_live or horizon.in_doubt


def _behind_limits(
    devices: Sequence[Device], plans: Sequence[Plan]
) -> Iterator[tuple[SharedLimit, list[int], Array]]:
    """Each shared limit, with the places of its devices and their net power."""
    for limit in limits_of(devices):
        places = [at for at, d in enumerate(devices) if limit.whole or d.name in limit.devices]
        if limit.whole or len(places) == len(limit.devices):
            yield limit, places, np.sum([plans[place].power for place in places], axis=0)


def _breakable(device: Device, plan: Plan, size: Array, horizon: Horizon) -> Excesses:
    yield from device._own_excesses(plan, horizon)
    # What these deliver is not what they schedule, and a network has its AC check.
    if device.may_deviate or device.role == "network":
        return
    if SPILLED in plan.states and is_built_in(type(device)):
        plan = replace(plan, power=plan.power - plan.states[SPILLED])
    is_cut = device.slot_by_slot and UNMET in plan.states
    if not is_cut and (limits := device.hard_limits(horizon)):
        lower, upper = limits.lower, limits.upper
        span = (upper - lower).max(axis=0, initial=0.0, where=upper - lower < np.inf)
        # An idle device is solved no more exactly than one that runs. A vast span means no limit.
        idle = np.minimum(1e-3 * span, 1 + 1e-6 * span)
        excess = np.maximum(lower - plan.power, plan.power - upper)
        yield "power limits", excess, np.maximum(size, idle)
    # A need that could not be met is reported as that.
    if UNMET in plan.states or (device.slot_by_slot and is_built_in(type(device))):
        return
    offer = own_offer(device, horizon) or ()
    yield from _excesses(device, offer, plan.power, horizon)
    # The power of a store that cools does not tell which way its energy goes.
    if len(offer) == 1 and isinstance(offer[0], Store) and not offer[0].cools:
        yield from _of_store(offer[0], plan.power, horizon.hours)


def _excesses(device: Device, offer: Offer, power: Array, horizon: Horizon) -> Excesses:
    if not is_built_in(type(device)):
        yield "constraints", _distance(device, power, horizon), largest(power)
    if runs := [form for form in offer if isinstance(form, Run)]:
        yield "unbroken run", _off_the_runs(offer, runs, power), largest(power)
    for form in offer if len(offer) == 1 or _are_tasks(offer) else ():
        match form:
            case Task():
                yield from _of_task(form, power, horizon.hours)
            case Unit():
                yield from _of_unit(form, -power)


def _are_tasks(offer: Sequence[AnyForm]) -> bool:
    """Tasks lie in different slots. The power of other forms could not be told apart."""
    return all(isinstance(form, Task) for form in offer)


def _of_store(store: Store, power: Array, hours: float) -> Excesses:
    gained = np.where(power > 0, power * store.charge_gain, power / store.discharge_gain)
    energy = hours * (gained - store.drain)
    energy[0] += store.retention * store.initial
    # Each pass doubles the number of earlier slots whose changes a slot has taken in.
    for span in (2**doublings for doublings in range((len(power) - 1).bit_length())):
        energy[span:] += store.retention**span * energy[:-span]
    size = np.abs(store.ceiling).max(axis=0)
    yield "least stored energy", store.floor - energy, size
    yield "capacity", energy - store.ceiling, size
    if store.min_charge:
        excess = np.minimum(power, np.minimum(store.min_charge, store.max_charge) - power)
        excess = np.minimum(excess, (store.ceiling - energy) / hours)
        yield "least charging power", excess, store.min_charge


def _of_task(task: Task, power: Array, hours: float) -> Excesses:
    inside = task.upper > 0
    yield "energy", abs(hours * power[inside].sum() - task.energy) * inside, task.energy
    if task.min_power:
        yield "least power", np.minimum(power, task.min_power - power) * inside, task.min_power


def _off_the_runs(offer: Sequence[AnyForm], runs: Sequence[Run], power: Array) -> Array:
    """How far the power is from one whole run for each form, each from its first likely start."""
    rest = power - sum(form.lower for form in offer if isinstance(form, Band))
    for run in runs:
        start = int(np.argmax(run.starts * (1 + (rest > run.profile[0] / 2))))
        rest[start:] -= run.profile[: len(rest) - start]
    return np.asarray(np.abs(rest))


def _of_unit(unit: Unit, output: Array) -> Excesses:
    """With no minimum its output does not tell whether it is on, and only its ramps can be held."""
    on, size = (output > unit.min / 2).astype(np.float64), unit.max
    rules = [("ramp", rule, output, size) for rule in ramp_rules(unit)]
    if unit.min:
        running = np.maximum(on, unit.must_run) > 0
        yield "least output", np.where(running, unit.min - output, np.abs(output)), size
        yield "least time off", on - unit.may_run, 1.0
        if has_start_rules(unit):
            starts = starts_in(on, unit.was_on)
            rules += [("least time on or off", rule, starts, 1.0) for rule in start_rules(unit)]
    for name, rule, other, scale in rules:
        excess = rule.of_on @ on + rule.of_other @ other - rule.most
        # Rules on the steps between slots may lack the first, and have one beyond the last.
        first = int(name == "ramp" and unit.initial is None)
        by_slot = np.zeros(len(on))
        np.maximum.at(by_slot, np.minimum(first + np.arange(len(excess)), len(on) - 1), excess)
        yield name, by_slot, scale


def _distance(device: Device, power: Array, horizon: Horizon) -> Array:
    """How far the settled power lies from the nearest that the formulation allows."""
    model, settled = device.formulate(horizon), slice(horizon.settled)
    unit = largest(power) or 1.0
    miss = (cp.Expression.cast_to_const(model.power) - power)[settled] / unit
    problem = cp.Problem(cp.Minimize(cp.norm1(miss)), list(model.constraints))
    distance = horizon.zeros()
    for solver in (cp.CLARABEL, cp.SCS):
        with suppress(cp.SolverError), warnings.catch_warnings(action="ignore"):
            problem.solve(solver=solver)
            break
    distance[settled] = np.inf if miss.value is None else unit * np.abs(miss.value)
    return distance


def overruns(
    devices: Sequence[Device], plans: Sequence[Plan], horizon: Horizon
) -> Iterator[tuple[str, Array]]:
    """Each limit that gives way when it cannot be met, and by how much it has in settled slots."""
    soft = [
        (f"the limit of '{device.name}'", limits.lower, limits.upper, plan.power)
        for device, plan in zip(devices, plans, strict=True)
        if device.overrun_price(horizon) and (limits := device.limits(horizon))
    ]
    for limit, _, net in _behind_limits(devices, plans) if _gives_way(horizon) else ():
        soft.append((f"the limit of its {limit.name}", limit.lower, limit.upper, net))
    for name, lower, upper, power in soft:
        excess = np.maximum(lower - power, power - upper)[: horizon.settled]
        if (passed := excess > 10 * _TOLERANCE * largest(power) + 1e-6).any():
            yield name, excess * passed
