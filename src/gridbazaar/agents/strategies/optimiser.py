"""The built-in optimiser as a strategy uses it: with its devices as they are, or changed."""

import pickle
from collections.abc import Mapping, Sequence

import numpy as np
from msgspec.structs import replace

from gridbazaar.agents.orders import Order, OrderSet, PlacedOrders, make_orders
from gridbazaar.agents.strategies.base import Changes
from gridbazaar.common.arrays import Array
from gridbazaar.common.errors import InputError, located, suggestion
from gridbazaar.common.fields import ListedSeries, Units
from gridbazaar.common.validation import validated
from gridbazaar.devices.base import Device
from gridbazaar.protocols.messages import ENERGY, Quote
from gridbazaar.solvers.agent_problem import AgentProblem
from gridbazaar.time.horizon import Horizon

_KEPT = 8


class StrategyOptimiser:
    def __init__(
        self, problem: AgentProblem, devices: Sequence[Device], units: Units, *, marks_up: bool
    ) -> None:
        self._marks_up = marks_up
        self._own, self._devices = problem, devices
        self._horizon, self._units = problem.horizon, units
        # Problems are cached by their changes, since each remembers its commitment and is slow to
        # build.
        self._changed: dict[bytes, AgentProblem] = {}
        self._last: tuple[AgentProblem, dict[str, Array]] | None = None

    def optimise(self, quote: Quote, changes: Changes) -> Array:
        problem = self._problem(changes) if changes else self._own
        amounts = problem.solve(quote)
        self._last, self._told = (problem, amounts), (quote, changes)
        return amounts[ENERGY].copy()

    def optimal_orders(self, quote: Quote, changes: Changes) -> list[Order]:
        return self._place(quote, changes).orders.listed()

    def orders_behind(self, power: Array, quote: Quote) -> PlacedOrders | None:
        """The optimiser's orders, if a bid of `power` is its answer to `quote` at some price."""
        if not self.answer_behind(power):
            return None
        told, changes = self._told
        if not np.array_equal(told.stiffness, quote.stiffness):
            return None
        placed = self._place(told, changes)
        priced = placed.orders.priced
        shift = (quote.price - told.price)[priced.slot.astype(int)]
        shifted = replace(priced, price=priced.price + shift)
        return placed._replace(orders=OrderSet(placed.orders.unpriced, shifted))

    def _place(self, quote: Quote, changes: Changes) -> PlacedOrders:
        problem, self._last = self._problem(changes) if changes else self._own, None
        return make_orders(self._apply(changes), problem, quote, marks_up=self._marks_up)

    def answer_behind(self, power: Array) -> tuple[AgentProblem, dict[str, Array]] | None:
        """The last problem and its answer, if a bid of `power` is just that answer."""
        return self._last if self._last and np.array_equal(self._last[1][ENERGY], power) else None

    def _problem(self, changes: Changes) -> AgentProblem:
        key = pickle.dumps(changes)
        problem = self._changed.pop(key, None) or AgentProblem(self._apply(changes), self._horizon)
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
    changed = validated(type(device), {**present, **fields}, ListedSeries(horizon.slots, units))
    changed.check(horizon)
    return changed
