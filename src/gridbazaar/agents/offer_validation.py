"""Checking an agent's offer, so that an unusable one cannot stop the market."""

import numpy as np
from msgspec.structs import astuple

from gridbazaar.protocols.offers import (
    AnyForm,
    Band,
    Limit,
    Offer,
    Rest,
    Run,
    Store,
    Task,
    Tie,
    Unit,
)

_LONGEST_DAY = 25 * 60
"""In slots of one minute."""


def flaw_in_offer(offer: Offer, slots: int, largest_number: float) -> str | None:
    for form in offer:
        kind = type(form).__name__.lower()
        if not _is_sound(form, slots, largest_number):
            return f"a {kind} in its offer needs finite numbers, and {slots} in each array"
        if not _is_consistent(form, slots):
            return f"the terms of a {kind} in its offer are out of range"
        if isinstance(form, Limit) and not all(0 <= at < len(offer) for at in form.forms):
            return "a limit in its offer names a form that is not there"
    return None


def _is_sound(value: object, slots: int, largest_number: float) -> bool:
    if isinstance(value, AnyForm):
        return all(_is_sound(field, slots, largest_number) for field in astuple(value))
    if isinstance(value, np.ndarray):
        return value.shape == (slots,) and bool(np.abs(value).max() < largest_number)
    return not isinstance(value, int | float) or abs(value) < largest_number


def _is_consistent(form: AnyForm, slots: int) -> bool:
    match form:
        case Band():
            return form.quadratic >= 0 and bool((form.lower <= form.upper).all())
        case Tie():
            return _is_consistent(form.imports, slots) and _is_consistent(form.exports, slots)
        case Unit():
            ramps = form.ramp_up or 0, form.ramp_down or 0
            least = min(form.quadratic, form.start_cost, form.min_up, form.min_down, *ramps)
            ordered = (form.must_run <= form.may_run).all()
            return least >= 0 and 0 <= form.min <= form.max and bool(ordered)
        case Store():
            gains = np.minimum(form.charge_gain, form.discharge_gain)
            powers = np.minimum(form.max_charge, form.max_discharge)
            return 0 <= form.retention <= 1 and bool(gains.min() > 0 and powers.min() >= 0)
        case Run():
            return bool(form.starts.any())
        case Task():
            least = min(form.energy, form.span, form.span_cost, form.min_power, form.upper.min())
            return (
                bool(least >= 0) and 0 <= form.first < slots and len(form.earlier) <= _LONGEST_DAY
            )
        case Limit():
            return bool((form.lower <= form.upper).all())
        case Rest():
            return (form.lower is None) == (form.upper is None)
