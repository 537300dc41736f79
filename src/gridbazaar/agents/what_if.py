"""The optimiser as a strategy calls it: for the agent's devices, or for changed copies of them."""

import pickle
from collections.abc import Mapping, Sequence
from dataclasses import dataclass

import numpy as np

from gridbazaar.agents.strategy import Changes
from gridbazaar.arrays import Array
from gridbazaar.devices.base import Device
from gridbazaar.errors import InputError, located, suggestion
from gridbazaar.fields import Quantity, as_numbers
from gridbazaar.horizon import Horizon
from gridbazaar.protocols.messages import ENERGY, Quote
from gridbazaar.solvers.own_problem import OwnProblem
from gridbazaar.timeline import Units
from gridbazaar.validation import validated

_KEPT = 8


class WhatIf:
    def __init__(self, problem: OwnProblem, devices: Sequence[Device], units: Units) -> None:
        self._own, self._devices = problem, devices
        self._horizon, self._units = problem.horizon, units
        # Kept by value: a problem remembers its commitment, and is slow to build.
        self._changed: dict[bytes, OwnProblem] = {}
        self._last: tuple[OwnProblem, dict[str, Array]] | None = None

    def optimise(self, quote: Quote, changes: Changes) -> Array:
        problem = self._problem(changes) if changes else self._own
        amounts = problem.solve(quote)
        self._last = problem, amounts
        return amounts[ENERGY].copy()

    def answer_behind(self, power: Array) -> tuple[OwnProblem, dict[str, Array]] | None:
        """The last problem and its answer, if a bid of `power` is just that answer."""
        return self._last if self._last and np.array_equal(self._last[1][ENERGY], power) else None

    def _problem(self, changes: Changes) -> OwnProblem:
        key = pickle.dumps(changes)
        problem = self._changed.pop(key, None) or OwnProblem(self._apply(changes), self._horizon)
        self._changed[key] = problem
        if len(self._changed) > _KEPT:
            del self._changed[next(iter(self._changed))]
        return problem

    def _apply(self, changes: Changes) -> list[Device]:
        devices = {device.name: device for device in self._devices}
        for name, fields in changes.items():
            if name not in devices:
                raise InputError(f"changes: no device '{name}'; {suggestion(name, devices)}")
            with located(f"changes: device '{name}'"):
                devices[name] = _changed(devices[name], fields, self._horizon, self._units)
        return list(devices.values())


def _changed(
    device: Device, fields: Mapping[str, object], horizon: Horizon, units: Units
) -> Device:
    present = {name: getattr(device, name) for name in device.model_fields_set}
    changed = validated(type(device), {**present, **fields}, _Today(horizon.slots, units))
    changed.check(horizon)
    return changed


@dataclass(frozen=True)
class _Today:
    """Reads a series as one number, or as one for each slot of today's horizon."""

    slots: int
    units: Units

    def resolve(self, written: object, quantity: Quantity) -> Array:
        values = as_numbers(written)
        if values.ndim and len(values) != self.slots:
            raise InputError(f"has {len(values)} values, but there are {self.slots} slots")
        return np.full(self.slots, values)
