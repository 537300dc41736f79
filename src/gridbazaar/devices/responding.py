"""What each device can still do in a slot, once its plan is made and the slot's truth is known.

A responder goes through the slots in turn, and never looks at a true value of a later one.
"""

import math
from collections.abc import Sequence
from dataclasses import replace
from itertools import pairwise
from typing import NamedTuple

import numpy as np

from gridbazaar.common.arrays import Array, largest
from gridbazaar.common.plugins import is_built_in
from gridbazaar.devices.base import SPILLED, UNMET, Device, Plan
from gridbazaar.devices.storage import Storage
from gridbazaar.protocols.offers import Band, Tie, Unit
from gridbazaar.time.horizon import Horizon

# A curved cost is cut into steps that grow away from the present power.
_STEPS = [0.0, *np.geomspace(1e-5, 1, 48).tolist()]
_ROUNDING = 1e-7
# The share of its capacity that a battery counts on charging in an hour, beyond its plan.
CATCHING_UP = 0.25


class Move(NamedTuple):
    """Some change of power. More consumption is worth the `price`, and less costs it."""

    size: float
    price: float


class Responder:
    """Keeps to its plan. In each slot: `begin`, then any change of `power`, then `end`."""

    def __init__(self, device: Device, plan: Plan, horizon: Horizon) -> None:
        self.device, self._plan, self._horizon = device, plan, horizon
        self._planned: list[float] = plan.power.tolist()
        self.planned = plan.power
        """Its part in its owner's position."""
        self.restart()

    def restart(self) -> None:
        self._done: list[float] = []

    def begin(self, slot: int) -> None:
        self.power = self.least = self.most = self._planned[slot]
        self.bare = self.least
        """The power that is left if it gives up its needs."""
        self.spilling = self.most
        """Its power if what it has to give is thrown away."""

    def stop(self) -> None:
        """Switch off for this slot, if it is a device that cannot slow down any further."""

    def moves(self, slot: int, up: bool) -> list[Move]:
        """From its present power, the best first. With no cost of its own, it is the last asked."""
        return [Move(self.most - self.power, math.inf) if up else Move(self.power - self.least, 0)]

    def end(self, slot: int) -> None:
        self._done.append(self.power)

    def plan(self) -> Plan:
        """What it has done in the slots so far, and its plan after them."""
        return self._plan

    def _power(self) -> Array:
        return np.array(self._done + self._planned[len(self._done) :])


class BandResponder(Responder):
    """A device whose slots are independent, with its cost as bands in their order of merit."""

    def __init__(self, device: Device, plan: Plan, horizon: Horizon, bands: Sequence[Band]) -> None:
        free = horizon.zeros()
        self._bands = [
            (b.lower.tolist(), b.upper.tolist(), (free if b.price is None else b.price).tolist())
            for b in bands
        ]
        self._bends = [2 * band.quadratic for band in bands]
        self._lower: list[float] = sum((band.lower for band in bands), free).tolist()
        self._upper: list[float] = sum((band.upper for band in bands), free).tolist()
        super().__init__(device, plan, horizon)

    def begin(self, slot: int) -> None:
        self.least, self.most = self._range(slot)
        self.power = min(max(self._planned[slot], self.least), self.most)
        self.bare = min(self.least, 0.0) if self.device.role == "load" else self.least
        self.spilling = max(self.most, 0.0)

    def restart(self) -> None:
        super().restart()
        self._spilled: list[float] = []

    def end(self, slot: int) -> None:
        super().end(slot)
        self._spilled.append(max(self.power - self.most, 0.0))

    def _range(self, slot: int) -> tuple[float, float]:
        return self._lower[slot], self._upper[slot]

    def moves(self, slot: int, up: bool) -> list[Move]:
        low, high = (self.power, self.most) if up else (self.least, self.power)
        found, edge = list[Move](), self._lower[slot]
        for (lower, upper, price), bend in zip(self._bands, self._bends, strict=True):
            start, end = max(edge, low), min(edge + upper[slot] - lower[slot], high)
            if start < end:
                near, reach = (start, end - start) if up else (end, start - end)
                near += lower[slot] - edge
                found += [
                    Move(abs(reach) * (b - a), -price[slot] - bend * (near + reach * (a + b) / 2))
                    for a, b in pairwise(_STEPS if bend else (0.0, 1.0))
                ]
            edge += upper[slot] - lower[slot]
        return sorted(found, key=lambda move: -move.price if up else move.price)

    def plan(self) -> Plan:
        power, states, hours = self._power(), dict(self._plan.states), self._horizon.hours
        lacking = [
            hours * (least - done) for least, done in zip(self._lower, self._done, strict=False)
        ]
        slack = _ROUNDING * max(map(abs, self._planned + self._done))
        for name, beyond in ((UNMET, lacking), (SPILLED, self._spilled)):
            if max(beyond) > slack:
                states[name] = values = self._horizon.zeros()
                values[: len(beyond)] = [amount * (amount > slack) for amount in beyond]
        return Plan(power, self._plan.cost, states, self._plan.extras)


class UnitResponder(BandResponder):
    """A generator stays on or off as planned, and within a ramp of its next planned output."""

    def __init__(self, device: Device, plan: Plan, horizon: Horizon, unit: Unit) -> None:
        self._unit, on = unit, np.round(plan.states.get("on", 1.0)) * unit.available
        price = horizon.full(-unit.linear)
        band = Band(
            lower=-unit.max * on, upper=-unit.min * on, price=price, quadratic=unit.quadratic
        )
        if "on" in plan.states:
            plan = replace(plan, states={**plan.states, "on": on})
        super().__init__(device, plan, horizon, [band])

    def _range(self, slot: int) -> tuple[float, float]:
        unit, (least, most) = self._unit, super()._range(slot)
        up, down = (math.inf if ramp is None else ramp for ramp in (unit.ramp_up, unit.ramp_down))
        before = None if unit.initial is None else -unit.initial
        if slot:
            before = self._done[-1] - self._spilled[-1]
        after = self._planned[slot + 1 : slot + 2] or [0.0] * unit.ramp_to_zero
        spans = [(power - down, power + up) for power in after]
        spans += [] if before is None else [(before - up, before + down)]
        planned = min(max(self._planned[slot], least), most)
        for low, high in spans:
            least, most = max(least, min(low, planned)), min(most, max(high, planned))
        return least, most


class StoreResponder(Responder):
    """It keeps what it needs to meet the expected floors with no more charging than it planned.

    More might not fit through a fuse. A battery may go further, as only its `final` is at stake.
    """

    def __init__(self, device: Storage, belief: Storage, plan: Plan, horizon: Horizon) -> None:
        believed, hours = belief.dynamics(horizon), horizon.hours
        self._store = store = believed if device is belief else device.wanted(horizon)
        self._storage, self._wishes = device, plan.power.tolist()
        if store.cools:
            energy = belief.stored(plan)
            gained = energy - store.retention * np.append(believed.initial, energy[:-1])
            self._wishes = np.copysign(plan.power, gained + hours * believed.drain).tolist()
        # A thermal store counts its energy from a temperature that depends on its series.
        offset = store.initial - believed.initial
        pace = CATCHING_UP * believed.ceiling * (device.role == "storage")
        planned = np.maximum(self._wishes, np.minimum(pace, believed.max_charge))
        needed = believed._replace(max_charge=planned).needed(hours)
        bounds = (
            np.maximum(needed + offset, store.floor),
            np.minimum(believed.allowed(hours) + offset, store.ceiling),
            np.full(len(needed), -np.inf) if store.empty is None else store.empty,
        )
        flows = store.max_charge, store.max_discharge, store.charge_gain, store.discharge_gain
        self._rows = np.array([*bounds, hours * store.drain, *flows]).T.tolist()
        super().__init__(device, plan, horizon)

    def restart(self) -> None:
        super().restart()
        self._energy, self._drained = [float(self._store.initial)], list[float]()

    def begin(self, slot: int) -> None:
        floor, ceiling, empty, drain, most_in, most_out, gain, yield_ = self._rows[slot]
        store, hours = self._store, self._horizon.hours
        kept = store.retention * self._energy[-1]
        self._drained.append(min(drain, max(kept - empty, 0.0)))
        self._idle = idle = kept - self._drained[-1]

        def reaching(energy: float) -> float:
            flow = (energy - idle) / hours
            return float(min(max(flow / gain if flow > 0 else flow * yield_, -most_out), most_in))

        self.most = reaching(ceiling)
        self.least = min(reaching(floor), self.most)
        self.power = min(max(self._wishes[slot], self.least), self.most)
        # Only what a battery keeps for the end of the run can be spent, and any store can wait.
        self.bare = min(self.least, 0.0, reaching(store.floor[0]) if store.empty is None else 0.0)
        self._sign = -1.0 if store.cools and self.power < 0 else 1.0
        if store.min_charge and 0 < self.power < (least := min(store.min_charge, self.most)):
            is_due = self.least > _ROUNDING * least or self._wishes[slot] > least / 2
            self.power = least if is_due else 0.0
        if store.cools or store.min_charge:
            self.power = self.least = self.most = self._sign * self.power
            self.bare = min(self.power, 0.0 if store.cools else store.min_charge)
        self.spilling = self.most

    def stop(self) -> None:
        if self._store.min_charge and self.power > 0:
            self.power = self.least = self.most = self.bare = self.spilling = 0.0

    def end(self, slot: int) -> None:
        super().end(slot)
        power, (*_, gain, yield_) = self._sign * self.power, self._rows[slot]
        flow = power * gain if power > 0 else power / yield_
        self._energy.append(self._idle + self._horizon.hours * flow)

    def plan(self) -> Plan:
        store, device, horizon, done = self._store, self._storage, self._horizon, len(self._done)
        energy, drain = np.append(self._energy[1:], store.floor[done:]), store.drain.copy()
        lost = drain[:done] - np.array(self._drained) / horizon.hours
        slack = _ROUNDING * largest(store.ceiling)
        below, above = energy < store.floor - slack, energy > store.ceiling + slack
        if (below | above).any() or lost.max() > slack:
            drain[:done] -= lost * (lost > slack)
            floor, ceiling = (
                np.where(below, energy, store.floor),
                np.where(above, energy, store.ceiling),
            )
            store = store._replace(floor=floor, ceiling=ceiling, drain=drain)
            device = device.relaxed_to(store)
        return Plan(self._power(), self._plan.cost, device.states(energy, store, horizon))


def can_respond(device: Device, horizon: Horizon) -> bool:
    """Whether its responder knows all that it could change. That of a plug-in keeps to its plan."""
    if is_built_in(type(device)):
        return True
    return (limits := device.limits(horizon)) is not None and (limits.lower == limits.upper).all()


def responder(device: Device, belief: Device, plan: Plan, horizon: Horizon) -> Responder:
    """`plan` was made for `belief`, which is the `device` itself if its owner knew the truth."""
    if not is_built_in(type(device)):
        return Responder(device, plan, horizon)
    if store := device.relaxable_store():
        return StoreResponder(store, belief.relaxable_store(), plan, horizon)
    is_free = device.slot_by_slot or device.role in ("tie", "dispatchable")
    match device.offer(horizon) if is_free else None:
        case [Unit() as unit]:
            return UnitResponder(device, plan, horizon, unit)
        case [*forms]:
            parts = ((f.imports, f.exports) if isinstance(f, Tie) else (f,) for f in forms)
            bands = [band for part in parts for band in part if isinstance(band, Band)]
            return BandResponder(device, plan, horizon, bands)
    return Responder(device, plan, horizon)
