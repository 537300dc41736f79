"""The audit of a final schedule against its device's own constraints.

It works from the power alone, and shares no step with the solver that found it. A device that can
make an offer is checked against that, without cvxpy. A plug-in is checked against its formulation.
"""

import warnings
from collections import defaultdict
from collections.abc import Collection, Iterator, Mapping, Sequence
from contextlib import suppress
from dataclasses import replace
from itertools import chain, islice
from typing import NamedTuple, TypeAlias

import numpy as np

from gridbazaar.common.arrays import Array, largest
from gridbazaar.common.plugins import is_built_in
from gridbazaar.devices.base import UNMET, Device, Plan, cp
from gridbazaar.devices.portfolio import own_offer
from gridbazaar.devices.switching import has_start_rules, ramp_rules, start_rules, starts_in
from gridbazaar.protocols.messages import Range
from gridbazaar.protocols.offers import AnyForm, Band, Offer, Run, Store, Task, Unit
from gridbazaar.time.horizon import Horizon

BREACH = "_breach of "
"""The prefix of a state that says, slot by slot, how far a rule was broken."""
# As a share of the device's own size. Solvers are a hundred times as exact, or more.
_TOLERANCE = 1e-4

Excesses: TypeAlias = Iterator[tuple[str, Array, float]]
"""A rule, how far it is exceeded in each slot, and the size against which that counts."""


class RuleExcesses(NamedTuple):
    """The excesses of all the devices that have one rule."""

    name: str
    rows: list[int]
    """Their places among the devices."""
    excess: Array
    size: Array


def audited(
    devices: Sequence[Sequence[Device]], plans: Sequence[Sequence[Plan]], horizon: Horizon
) -> list[list[Plan]]:
    """Each agent's plans, with a further state for each rule that one breaks in a settled slot."""
    owners = [owner for owner, own in enumerate(plans) for _ in own]
    every = [plan for own in plans for plan in own]
    power = np.array([plan.power for plan in every]).reshape(len(every), horizon.slots)
    # A device is solved together with its owner's others, and no more exactly than they are.
    scale = np.zeros(len(plans))
    np.fmax.at(scale, owners, np.abs(power).max(axis=1))
    noise = 1e-3 * scale[owners] + 1e-5
    for rule, rows, excess, size in _breakable([*chain(*devices)], every, power, horizon):
        allowed = _TOLERANCE * np.maximum(size, noise[rows])
        for at in np.flatnonzero(~(excess[:, : horizon.settled].max(axis=1) <= allowed)):
            plan, breach = every[rows[at]], np.where(excess[at] <= allowed[at], 0.0, excess[at])
            every[rows[at]] = replace(plan, states={**plan.states, BREACH + rule: breach})
    in_turn = iter(every)
    return [list(islice(in_turn, len(own))) for own in plans]


def _breakable(
    devices: Sequence[Device], plans: Sequence[Plan], power: Array, horizon: Horizon
) -> Iterator[RuleExcesses]:
    """The rules that most devices have are worked out for all of them at once."""
    limits: dict[int, Range] = {}
    stores: dict[int, Store] = {}
    others: dict[str, list[tuple[int, Array, float]]] = defaultdict(list)
    for row, (device, plan) in enumerate(zip(devices, plans, strict=True)):
        # What these deliver is not what they schedule, and a network has its AC check.
        if device.may_deviate or device.role == "network":
            continue
        if own := device.limits(horizon):
            limits[row] = own
        # A need that could not be met is reported as that.
        if UNMET in plan.states or (device.slot_by_slot and is_built_in(type(device))):
            continue
        offer = own_offer(device, horizon) or ()
        # The power of a store that cools does not tell which way its energy goes.
        if len(offer) == 1 and isinstance(offer[0], Store) and not offer[0].cools:
            stores[row] = offer[0]
        for rule, excess, size in _excesses(device, offer, plan.power, horizon):
            others[rule].append((row, excess, size))
    if rows := list(limits):
        (lower, upper), taken = _stacked(limits.values(), "lower", "upper"), power[rows]
        excess = np.maximum(lower - taken, taken - upper)
        # An idle device is solved no more exactly than one that runs.
        idle = 1e-6 * np.nan_to_num(upper - lower, posinf=0.0)
        yield RuleExcesses(
            "power limits", rows, excess, np.maximum(np.abs(taken), idle).max(axis=1)
        )
    for rule, found in others.items():
        places, excesses, sizes = zip(*found, strict=True)
        yield RuleExcesses(rule, list(places), np.array(excesses), np.array(sizes))
    if stores:
        yield from _of_stores(stores, power, horizon.hours)


def _stacked(parts: Collection[object], *fields: str) -> list[Array]:
    """For each field, a row for each part."""
    return [
        np.array([getattr(part, field) for part in parts], np.float64).reshape(len(parts), -1)
        for field in fields
    ]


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


def _of_stores(stores: Mapping[int, Store], powers: Array, hours: float) -> Iterator[RuleExcesses]:
    rows, forms = list(stores), stores.values()
    gain_in, gain_out, drain = _stacked(forms, "charge_gain", "discharge_gain", "drain")
    initial, kept, floor, ceiling = _stacked(forms, "initial", "retention", "floor", "ceiling")
    power = powers[rows]
    energy = hours * (np.where(power > 0, power * gain_in, power / gain_out) - drain)
    energy[:, :1] += kept * initial
    # Each pass doubles the number of earlier slots whose changes a slot has taken in.
    for span in (2**doublings for doublings in range((power.shape[1] - 1).bit_length())):
        energy[:, span:] += kept**span * energy[:, :-span]
    size = np.abs(ceiling).max(axis=1)
    yield RuleExcesses("least stored energy", rows, floor - energy, size)
    yield RuleExcesses("capacity", rows, energy - ceiling, size)
    if rows := [row for row, store in stores.items() if store.min_charge]:
        least, most = _stacked([stores[row] for row in rows], "min_charge", "max_charge")
        excess = np.minimum(powers[rows], np.minimum(least, most) - powers[rows])
        yield RuleExcesses("least charging power", rows, excess, least[:, 0])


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
