"""Delivery, slot by slot: an agent's devices hold its meter to its position, and answer calls."""

import math
from collections.abc import Callable, Iterator, Sequence
from typing import NamedTuple, TypeAlias

import numpy as np

from gridbazaar.common.arrays import Array, largest
from gridbazaar.devices.base import Plan, SharedLimit
from gridbazaar.devices.responding import Responder
from gridbazaar.protocols.messages import LEAST_WORTH, Call, Orders, Quote
from gridbazaar.time.horizon import Horizon

_HOLDING = ("tie", "storage", "dispatchable", "load")
"""The roles that hold the meter, in the order in which they are used."""
_SUPPLY = ("tie", "dispatchable", "renewable", "relief")
"""These answer a call at their own costs. The others were planned for something, and come last."""
# As a share of the dearest price, an export that earns less is not worth making.
_WORTHLESS = 2e-3
# A store can catch up later, so it puts off a need before any load is cut, at this multiple.
_WAITING = 1.1
_ROUNDING = 1e-7


class Option(NamedTuple):
    """One way to change an agent's power. Cutting a load has an endless price."""

    price: float
    size: float
    device: Responder


class Bounds(NamedTuple):
    members: list[Responder]
    lower: list[float]
    upper: list[float]


Choice: TypeAlias = Callable[[int, float], float]
"""From a slot and the net power so far, by how much to change that."""


class Follower:
    def __init__(
        self,
        devices: Sequence[Responder],
        limits: Sequence[SharedLimit],
        horizon: Horizon,
        *,
        holds_meter: bool,
        is_unsure: bool,
    ) -> None:
        self._devices, self._horizon, self._is_unsure = devices, horizon, is_unsure
        self._position = sum((one.planned for one in devices), horizon.zeros())
        self._slack = _ROUNDING * max((largest(one.planned) for one in devices), default=0.0)
        by_role = [[one for one in devices if one.device.role == role] for role in _HOLDING]
        self._holders = [one for alike in by_role for one in alike] if holds_meter else []
        self._renewables = [one for one in devices if one.device.role == "renewable"]
        self._holds_meter = holds_meter
        self._limits = [
            Bounds(
                [one for one in devices if limit.whole or one.device.name in limit.devices],
                *((horizon.zeros() + bound).tolist() for bound in (limit.lower, limit.upper)),
            )
            for limit in sorted(limits, key=lambda limit: (limit.whole, len(limit.devices)))
        ]

    def plans(self) -> list[Plan]:
        return [one.plan() for one in self._devices]

    def called(self, call: Call, price: Array) -> tuple[Array, Array, Orders, Array]:
        """Its power, the part of that which answers the call, its orders, and what it can shed.

        The orders of a slot start from its power there without the call.
        """
        assert call.change is not None
        changes, orders, sheddable = call.change.tolist(), [], self._horizon.zeros()

        def choose(slot: int, _: float) -> float:
            for sign in (1, -1):
                for option in self._options(slot, sign, self._devices):
                    if math.isinf(option.price):
                        sheddable[slot] += option.size
                    else:
                        orders.append((slot, sign * option.size, option.price))
            change: float = changes[slot]
            return change

        power, change = self._run(self._horizon.settled, call, price, choose)
        return power, change, Orders(*np.array(orders).reshape(-1, 3).T.copy()), sheddable

    def priced(self, quote: Quote, call: Call, traded_at: Array) -> Array:
        """Its power if in each slot it takes the options that pay at the quote's terms."""
        terms = np.array([quote.price, quote.anchor, quote.stiffness]).T.tolist()

        def choose(slot: int, net: float) -> float:
            (price, anchor, stiffness), change = terms[slot], 0.0
            for sign in (1, -1):
                for option in () if change else self._options(slot, sign, self._devices):
                    wanted = sign * (anchor + (option.price - price) / stiffness - net - change)
                    change += sign * min(max(wanted, 0.0), option.size)
            return change

        return self._run(self._horizon.slots, call, traded_at, choose)[0]

    def _run(self, slots: int, call: Call, price: Array, choose: Choice) -> tuple[Array, Array]:
        self._dearest, power, change = call.dearest, call.position.copy(), self._horizon.zeros()
        for one in self._devices:
            one.restart()
        for slot, earned in enumerate((price[:slots] / (_WORTHLESS * call.dearest)).tolist()):
            for one in self._devices:
                one.begin(slot)
            self._hold(slot, earned)
            for limit in self._limits:
                self._keep_within(slot, limit)
            net = sum(one.power for one in self._devices)
            change[slot] = self._change(slot, choose(slot, net), self._devices)
            power[slot] = net + change[slot]
            for one in self._devices:
                one.end(slot)
        return power, change

    def _keep_within(self, slot: int, limit: Bounds) -> None:
        """A charger that cannot slow down enough stops, before any load is cut."""
        for one in limit.members:
            if (excess := -self._free(slot, 1, limit)) <= self._slack:
                break
            options = self._options(slot, -1, limit.members)
            if excess > sum(o.size for o in options if math.isfinite(o.price)) + self._slack:
                one.stop()
        net = sum(one.power for one in limit.members)
        inside = min(max(net, limit.lower[slot]), limit.upper[slot])
        if abs(inside - net) > self._slack:
            self._change(slot, inside - net, limit.members)

    def _hold(self, slot: int, earned: float) -> None:
        """`earned` is above 1 where an export earns something, and below −1 where it costs."""
        if self._is_unsure and earned >= (-1 if self._holds_meter else 1):
            for one in self._renewables:
                one.power = one.least
        gap = self._position[slot] - sum(one.power for one in self._devices)
        if abs(gap) <= self._slack:
            return
        spare = self._renewables if self._holds_meter and earned <= 1 else []
        for one in [*self._holders, *spare] if gap > 0 else [*spare, *self._holders]:
            room = one.most - one.power if gap > 0 else one.power - one.least
            sign, limits = (1 if gap > 0 else -1), self._limits
            free = [self._free(slot, sign, limit) for limit in limits if one in limit.members]
            moved = sign * max(min(abs(gap), room, *free), 0.0)
            one.power += moved
            if not (gap := gap - moved):
                return

    def _change(self, slot: int, wanted: float, members: Sequence[Responder]) -> float:
        """Change the power of some devices in their order of merit, and say by how much."""
        sign, left = (1 if wanted > 0 else -1), abs(wanted)
        for option in [*self._options(slot, sign, members)] if wanted else ():
            taken = min(left, option.size)
            option.device.power += sign * taken
            left -= taken
        return wanted - sign * left

    def _options(self, slot: int, sign: int, members: Sequence[Responder]) -> Iterator[Option]:
        """For more power if `sign` is 1, or else for less. They keep within the shared limits."""
        options = []
        for one in members:
            for size, price in one.moves(slot, sign > 0) if one.least < one.most else ():
                if one.device.role in _SUPPLY:
                    options.append(Option(price, size, one))
                elif sign > 0:
                    options.append(Option(min(price, LEAST_WORTH * self._dearest), size, one))
                else:
                    options.append(Option(max(price, self._dearest), size, one))
            if sign > 0:
                options.append(Option(-self._dearest, one.spilling - max(one.most, one.power), one))
            else:
                price = math.inf if one.device.slot_by_slot else _WAITING * self._dearest
                options.append(Option(price, min(one.least, one.power) - one.bare, one))
        options.sort(key=lambda option: -sign * option.price)
        free = [self._free(slot, sign, limit) for limit in self._limits]
        for price, whole, one in options:
            behind = [at for at, limit in enumerate(self._limits) if one in limit.members]
            if (size := min([whole, *(free[at] for at in behind)])) > 0:
                for at in behind:
                    free[at] -= size
                yield Option(price, size, one)

    def _free(self, slot: int, sign: int, limit: Bounds) -> float:
        net = sum(one.power for one in limit.members)
        return limit.upper[slot] - net if sign > 0 else net - limit.lower[slot]
