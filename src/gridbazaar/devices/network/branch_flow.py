"""The branch flow model of a radial network, for all lines and slots at once.

With v the squared voltage, l the squared current and P, Q the power that enters a line:

    v_end = v_start − 2(r·P + x·Q) + (r² + x²)·l        P − r·l and Q − x·l arrive
    l·v_start = P² + Q²

The last is relaxed to `≥`, a cone. It holds with equality wherever losses cost something and no
upper voltage limit binds. In other slots it is replaced by its tangent at the AC solution.
"""

from dataclasses import dataclass
from typing import Any

import numpy as np

from gridbazaar.common.arrays import Array, Indices, Mask
from gridbazaar.devices.base import Constraint, Expression, cp, sparse
from gridbazaar.devices.network.arrays import NetworkArrays
from gridbazaar.devices.network.power_flow import Phasors, PowerFlow

_MOST_DAMPING = 1e4


@dataclass(frozen=True)
class Tangent:
    """Arrays have a column per slot, and a row per line if they have rows."""

    slots: Mask
    power: Phasors
    sending: Array
    step: Phasors
    """How the power last moved."""
    damping: Array
    weight: Array
    """The price put on the losses of straying from here."""


def tightened(last: Tangent | None, flow: PowerFlow, failed: Mask, worth: Array) -> Tangent:
    """Move to the AC solution. A slot whose flows swing back and forth is held more firmly."""
    if last is None:
        still = np.zeros_like(flow.power)
        return Tangent(failed, flow.power, flow.sending, still, np.ones_like(worth), worth)
    step = (flow.power - last.power) * last.slots
    swings = (step * last.step.conj()).real.sum(axis=0) < 0
    damping = np.clip(last.damping * np.where(swings & failed, 4, 0.5), 1, _MOST_DAMPING)
    return Tangent(last.slots | failed, flow.power, flow.sending, step, damping, damping * worth)


# As multiples of all the power beyond a line. No real current comes near the first. One that the
# cone invents would pass it, and spoil the solver's accuracy, as would a limit past the second.
_OUT_OF_REACH, _NO_LIMIT = 5.0, 1e4
# A current to earth below this share of a line's limit is within the AC check's tolerance.
_SLIGHT = 1e-4


class BranchFlow:
    """Variables are flat: an entry for each slot of each connection, bus or live line."""

    def __init__(
        self, layout: NetworkArrays, tangent: Tangent | None, self_supplied: Expression = None
    ) -> None:
        """`self_supplied` is flat, for the layout's `self_supplying` connections."""
        self._layout, self._tangent = layout, tangent
        self._line, self._slot = np.nonzero(layout.live)
        self._nodes = layout.buses * layout.slots
        self.taken = cp.Variable(len(layout.bus_of) * layout.slots)
        """The power that the network takes in at each connection."""
        self.constraints: list[Constraint] = []
        self.cost: Expression = 0.0
        self._voltage = cp.Variable(self._nodes)
        self._limit_voltage()
        self.supporting: Indices = np.flatnonzero(
            layout.by_bus(layout.generator_ratio) + layout.reactive_range.max(axis=1)
        )
        """The buses at which the operator dispatches reactive power."""
        self.support: Expression = None
        active = self._to_buses(np.ones(len(layout.bus_of))) @ self.taken
        reactive = self._to_buses(layout.load_ratio) @ self.taken - layout.fixed_reactive.ravel()
        if self_supplied is not None:
            theirs = np.repeat(
                np.isin(range(len(layout.bus_of)), layout.self_supplying), layout.slots
            )
            reactive -= (self._to_buses(layout.load_ratio) @ _rows(theirs).T) @ self_supplied
        if len(self.supporting):
            reactive += self._dispatch_reactive()
        if len(self._line):
            sent, reactive_sent = self._carry()
            self._limit_slack(sent, reactive_sent)
            active, reactive = active - sent, reactive - reactive_sent
        self.constraints.append(active == 0)
        if (balanced := ~layout.reactive_is_free.ravel()).any():
            self.constraints.append(_rows(balanced) @ reactive == 0)

    def _limit_voltage(self) -> None:
        layout = self._layout
        held = (layout.reference | ~layout.energised).ravel()
        setpoint = layout.setpoint[np.flatnonzero(held) // layout.slots]
        self.constraints.append(_rows(held) @ self._voltage == setpoint**2)
        if not held.all():
            bus, free = np.flatnonzero(~held) // layout.slots, _rows(~held) @ self._voltage
            self.constraints += [
                free >= layout.min_voltage[bus] ** 2,
                free <= layout.max_voltage[bus] ** 2,
            ]

    def _limit_slack(self, sent: Expression, reactive_sent: Expression) -> None:
        layout, limits = self._layout, self._layout.slack_limits
        at_slack = slice(layout.slack * layout.slots, (layout.slack + 1) * layout.slots)
        for flow, sign, limit in (
            (sent, -1, limits.min_power),
            (sent, 1, limits.max_power),
            (reactive_sent, -1, limits.min_reactive),
            (reactive_sent, 1, limits.max_reactive),
        ):
            if limit is not None and sign * limit / layout.base < _NO_LIMIT:
                self.constraints.append(sign * flow[at_slack] <= sign * limit / layout.base)

    def _dispatch_reactive(self) -> Expression:
        layout = self._layout
        chosen = _rows(np.repeat(np.isin(range(layout.buses), self.supporting), layout.slots))
        self.support = cp.Variable(chosen.shape[0])
        room = (chosen @ self._to_buses(layout.generator_ratio)) @ self.taken
        room += chosen @ layout.reactive_range.ravel()
        self.constraints += [self.support <= room, self.support >= -room]
        return chosen.T @ self.support

    def _carry(self) -> tuple[Expression, Expression]:
        """The active and reactive power that each bus sends into its lines."""
        layout, line = self._layout, self._line
        # Each line's variables count in its own typical flow, which keeps its cone well shaped.
        unit = np.minimum(layout.most_flows(), layout.limit)[line]
        r, x = layout.r[line] * unit, layout.x[line] * unit
        start, end = (
            _picker(buses[line] * layout.slots + self._slot, self._nodes)
            for buses in (layout.start, layout.end)
        )
        p, q = cp.Variable(len(line)), cp.Variable(len(line))
        sending = (_diagonal(layout.ratio[line] ** -2) @ start) @ self._voltage
        current = self._squared_current(p, q, sending, end @ self._voltage, unit)
        drop = cp.multiply(2 * r, p) + cp.multiply(2 * x, q) - cp.multiply(r**2 + x**2, current)
        self.constraints.append(end @ self._voltage == sending - drop)
        through = (start - end).T @ _diagonal(unit)
        halves = (start.T @ _diagonal(layout.ratio[line] ** -2) + end.T) / 2
        leaking, charging = (
            _diagonal(halves @ shunt[line]) @ self._voltage for shunt in (layout.g, layout.b)
        )
        return (
            through @ p + (end.T @ _diagonal(r * unit)) @ current + leaking,
            through @ q + (end.T @ _diagonal(x * unit)) @ current - charging,
        )

    def _squared_current(
        self, p: Expression, q: Expression, sending: Expression, receiving: Expression, unit: Array
    ) -> Expression:
        layout, line = self._layout, self._line
        lossy = np.hypot(layout.r, layout.x)[line] > 0
        reach = _OUT_OF_REACH if layout.is_bounded else _NO_LIMIT
        limit = np.minimum(layout.limit, layout.start_limit)[line] / unit
        limited = limit < _NO_LIMIT
        # With a path to earth that matters, the currents at the two ends are limited instead.
        shunted = limited & (np.hypot(layout.g, layout.b)[line] / unit > _SLIGHT * limit)
        most = np.minimum(np.where(shunted, np.inf, limit), reach)
        linear = lossy & (self._tangent.slots[self._slot] if self._tangent else False)
        current: Expression = np.zeros(len(line))
        if (coned := limited | (lossy & ~linear)).any():
            pick = _rows(coned)
            bound, v = cp.Variable(pick.shape[0]), pick @ sending
            sides = cp.vstack([2 * pick @ p, 2 * pick @ q, bound - v])
            self.constraints.append(cp.SOC(bound + v, sides, axis=0))
            current = (_diagonal(~linear * 1.0) @ pick.T) @ bound
        if (capped := coned & (most < _NO_LIMIT)).any():
            shares = _diagonal(most[capped] ** -2) @ _rows(capped[coned])
            self.constraints.append(shares @ bound <= 1)
        if shunted.any():
            self._limit_ends(p, q, (sending, receiving), pick.T @ bound, unit, shunted)
        if linear.any():
            current = current + self._follow_tangent(p, q, sending, unit, linear)
        return current

    def _limit_ends(
        self,
        p: Expression,
        q: Expression,
        voltages: tuple[Expression, Expression],
        current: Expression,
        unit: Array,
        which: Mask,
    ) -> None:
        """With y = g + jb, an end's squared current is l ± (g·P − b·Q) + |y|²·v/4."""
        layout, line = self._layout, self._line
        g, b = layout.g[line] / unit, layout.b[line] / unit
        sent = cp.multiply(g, p) - cp.multiply(b, q)
        lost = cp.multiply((g * layout.r[line] - b * layout.x[line]) * unit, current)
        limits = layout.start_limit[line] / unit, layout.limit[line] / unit
        for cross, voltage, limit in zip((sent, lost - sent), voltages, limits, strict=True):
            squared = current + cross + cp.multiply((g**2 + b**2) / 4, voltage)
            self.constraints.append((_diagonal(limit[which] ** -2) @ _rows(which)) @ squared <= 1)

    def _follow_tangent(
        self, p: Expression, q: Expression, sending: Expression, unit: Array, linear: Mask
    ) -> Expression:
        """The tangent's squared current. The curvature that it lacks goes into the cost."""
        layout, tangent, at = self._layout, self._tangent, (self._line, self._slot)
        assert tangent is not None
        point = tangent.power[at] / unit * linear
        slope = point / np.where(linear, tangent.sending[at], 1) ** 2
        weight = tangent.weight[self._slot] * np.hypot(layout.r, layout.x)[self._line] * unit**2
        pick = _rows(linear)
        by_slot = _picker(self._slot, layout.slots).T @ _diagonal(weight * layout.base) @ pick.T
        self.cost = by_slot @ cp.square(pick @ (p - point.real))
        self.cost += by_slot @ cp.square(pick @ (q - point.imag))
        rise = cp.multiply(2 * slope.real, p) + cp.multiply(2 * slope.imag, q)
        return rise - cp.multiply(np.abs(slope) ** 2, sending)

    def _to_buses(self, factors: Array) -> Any:
        """Adds up the connections of each bus, in per unit."""
        layout = self._layout
        adder = _picker(layout.bus_of, layout.buses).T @ _diagonal(factors / layout.base)
        return sparse.kron(adder, sparse.eye_array(layout.slots), format="csr")


def _picker(columns: Indices, width: int) -> Any:
    entries = np.ones(len(columns)), (np.arange(len(columns)), columns)
    return sparse.csr_array(entries, shape=(len(columns), width))


def _rows(kept: Mask) -> Any:
    return _picker(np.flatnonzero(kept), len(kept))


def _diagonal(values: Array) -> Any:
    return sparse.diags_array(values, format="csr")
