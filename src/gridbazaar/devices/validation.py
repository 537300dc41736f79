"""Refusing a custom device that no market could use, before the first round."""

from typing import Any, get_args

import numpy as np

from gridbazaar.common.errors import InputError, located, suggestion
from gridbazaar.common.plugins import as_input_error, defined_at, is_built_in
from gridbazaar.devices.base import Device, Expression, Formulation, Role, cp
from gridbazaar.devices.portfolio import Portfolio
from gridbazaar.protocols.messages import Range
from gridbazaar.time.horizon import Horizon

# How far a schedule may lie outside the declared limits, as a share of their size.
_SLACK = 1e-5


def validate_device(device: Device, horizon: Horizon) -> None:
    """Run the device's own check. For a plug-in, also check its formulation and its methods."""
    if is_built_in(type(device)):
        return device.check(horizon)
    if type(device).formulate is Device.formulate:
        raise InputError(f"{defined_at(type(device))} has no method formulate(self, horizon)")
    if type(device).role not in (None, *get_args(Role)):
        advice = suggestion(type(device).role, get_args(Role))
        raise InputError(f"{defined_at(type(device))} has an unknown role; {advice}")
    with as_input_error():
        device.check(horizon)
        formulation = device.formulate(horizon)
    with located(defined_at(device.formulate)):
        _check_shapes(formulation, horizon.slots)
        _check_convex(formulation)
        portfolio = _solved(device, horizon)
    _check_hooks(device, horizon, portfolio)
    return None


def _check_shapes(formulation: object, slots: int) -> None:
    if not isinstance(formulation, Formulation):
        raise InputError(f"should return a Formulation, not {type(formulation).__name__}")
    _require_series("power", formulation.power, slots)
    # A fixed cost may be one number. A sum would be counted again in every slot.
    if isinstance(formulation.cost, cp.Expression) or np.ndim(formulation.cost):
        _require_series("cost", formulation.cost, slots)
    for name, state in {**formulation.states, **formulation.extras}.items():
        _require_series(f"'{name}'", state, slots)
    if not isinstance(formulation.constraints, list | tuple):
        raise InputError("constraints should be a list")
    for place, constraint in enumerate(formulation.constraints, start=1):
        if not isinstance(constraint, cp.Constraint):
            kind = type(constraint).__name__
            raise InputError(f"constraint {place} is a {kind}, not a cvxpy constraint")


def _require_series(name: str, value: Expression, slots: int) -> None:
    is_model = isinstance(value, cp.Expression)
    if not is_model and not isinstance(value, np.ndarray):
        raise InputError(f"{name} should be a cvxpy expression or an array, not {value!r:.40}")
    if value.shape != (slots,):
        raise InputError(f"{name} needs a value for each of {slots} slots, not shape {value.shape}")
    if not is_model and not np.isfinite(value).all():
        raise InputError(f"{name} is not finite")


def _check_convex(formulation: Formulation) -> None:
    power, cost = (cp.Expression.cast_to_const(x) for x in (formulation.power, formulation.cost))
    if not power.is_affine():
        raise InputError("power should be linear in the variables")
    if not cost.is_convex():
        raise InputError("the cost is not convex by cvxpy's rules (DCP)")
    for place, constraint in enumerate(formulation.constraints, start=1):
        if not constraint.is_dcp():
            raise InputError(f"constraint {place} is not convex by cvxpy's rules (DCP)")
    problem = cp.Problem(cp.Minimize(cp.sum(cost + power)), list(formulation.constraints))
    if problem.is_mixed_integer():
        raise InputError("integer and boolean variables are not convex; relax them")
    used = {variable.id for variable in problem.variables()}
    for name, state in formulation.states.items():
        if isinstance(state, cp.Expression) and {v.id for v in state.variables()} - used:
            raise InputError(f"the state '{name}' has a variable that nothing constrains")


def _solved(device: Device, horizon: Horizon) -> Portfolio:
    """Its formulation, holding one schedule that obeys it."""
    with as_input_error():
        portfolio = Portfolio([device], horizon)
        [power, *_] = portfolio.taken.values()
        problem = cp.Problem(
            cp.Minimize(portfolio.cost + cp.sum_squares(power)), portfolio.constraints
        )
        problem.solve(solver=cp.CLARABEL)
    day = f" from slot {horizon.first}" if horizon.first else ""
    if problem.status.startswith(cp.INFEASIBLE):
        raise InputError(f"no schedule obeys all its constraints{day}")
    if problem.status.startswith(cp.UNBOUNDED):
        raise InputError(f"its cost can fall without end{day}; a variable lacks a bound")
    return portfolio


def _check_hooks(device: Device, horizon: Horizon, portfolio: Portfolio) -> None:
    with as_input_error():
        [plan] = portfolio.plans()
        limits, carried = device.limits(horizon), device.carried(plan.until(horizon.settled))
        series: dict[Any, Any] = {
            device.ask: device.ask(horizon),
            device.baseline: device.baseline(horizon),
            device.incurred: device.incurred(plan, horizon),
        }
    for hook, values in series.items():
        if values is not None:
            _require_series(f"what {defined_at(hook)} returns", values, horizon.slots)
    if not isinstance(carried, dict) or carried.keys() - type(device).model_fields.keys():
        raise InputError(
            f"{defined_at(device.carried)} should return a dict of the device's fields"
        )
    if limits is None:
        return
    with located(defined_at(device.limits)):
        if not isinstance(limits, Range):
            raise InputError(f"should return a Range, not {type(limits).__name__}")
        _require_series("lower", limits.lower, horizon.slots)
        _require_series("upper", limits.upper, horizon.slots)
        outside = np.maximum(limits.lower - plan.power, plan.power - limits.upper)
        if outside.max() > _SLACK * max(np.abs([limits.lower, limits.upper]).max(), 1):
            slot = horizon.first + int(np.argmax(outside))
            raise InputError(f"its formulation allows a power outside these limits in slot {slot}")
