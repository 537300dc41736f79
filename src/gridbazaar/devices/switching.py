"""A unit's ramps and least times, as linear rules.

The generator's own formulation and the operator's search among offers both use these.
"""

from typing import Any, NamedTuple

import numpy as np

from gridbazaar.common.arrays import Array
from gridbazaar.devices.base import sparse
from gridbazaar.protocols.offers import Unit


class SwitchingRule(NamedTuple):
    """`of_on @ on + of_other @ other <= most`, where `other` is the output or the starts."""

    of_on: Any
    of_other: Any
    most: Array


def ramp_rules(unit: Unit) -> list[SwitchingRule]:
    """On the output. A unit can always start at its minimum, and stop from it."""
    slots = len(unit.available)
    steps = slice(int(unit.initial is None), slots + unit.ramp_to_zero)
    # A row for each step from one slot to the next, with the steps into and out of the horizon.
    after = sparse.eye_array(slots + 1, slots, format="csr")[steps]
    before = sparse.eye_array(slots + 1, slots, k=-1, format="csr")[steps]
    is_first = (np.arange(slots + 1) == 0)[steps]
    initial, rules = (unit.initial or 0.0) * is_first, []
    if unit.ramp_up is not None:
        jump = max(unit.min - unit.ramp_up, 0)
        most = unit.ramp_up + jump * (1 - unit.was_on * is_first) + initial
        rules.append(SwitchingRule(jump * before, after - before, most))
    if unit.ramp_down is not None:
        jump = max(unit.min - unit.ramp_down, 0)
        tripped = unit.max * (after @ (1 - unit.available))
        rules.append(
            SwitchingRule(jump * after, before - after, unit.ramp_down + jump + tripped - initial)
        )
    return [rule for rule in rules if len(rule.most)]


def has_start_rules(unit: Unit) -> bool:
    return bool(unit.start_cost or unit.min_up > 1 or unit.min_down > 1)


def start_rules(unit: Unit) -> list[SwitchingRule]:
    """On the starts, each of which lies between 0 and 1."""
    slots = len(unit.available)
    same = sparse.eye_array(slots, format="csr")
    change = same - sparse.eye_array(slots, k=-1, format="csr")
    was_on = float(unit.was_on) * (np.arange(slots) == 0)
    age = np.subtract.outer(np.arange(slots), np.arange(slots))
    outages = np.cumsum(1 - unit.available)
    unbroken = np.equal.outer(outages, outages)
    kept_on = sparse.csr_array(1.0 * ((age >= 0) & (age < max(unit.min_up, 1)) & unbroken))
    kept_off = sparse.csr_array(1.0 * ((age >= 0) & (age < max(unit.min_down, 1))))
    return [
        SwitchingRule(change, -same, was_on),
        SwitchingRule(-same, kept_on, np.zeros(slots)),
        # A stop is a start less the change of state.
        SwitchingRule(same - kept_off @ change, kept_off, 1 - kept_off @ was_on),
    ]


def starts_in(on: Array, was_on: bool) -> Array:
    return np.maximum(np.diff(on, prepend=float(was_on)), 0)


def covering(unit: Unit, needed: Array) -> Array:
    """On in the `needed` slots, and in as few more as its least times demand."""
    wanted = np.clip(needed, unit.must_run, unit.may_run) > 0
    on, running, owed, resting = np.zeros(len(wanted)), unit.was_on, 0, 0
    for slot in range(len(wanted)):
        needed_soon = running and wanted[slot : slot + unit.min_down].any()
        now = bool(
            unit.may_run[slot] and resting <= 0 and (wanted[slot] or owed > 0 or needed_soon)
        )
        if now != running:
            owed, resting = (unit.min_up, 0) if now else (0, unit.min_down)
        on[slot], running, owed, resting = now, now, owed - 1, resting - 1
    return on
