"""An appliance that may pause."""

import math
from typing import NamedTuple, Self

import numpy as np
from pydantic import model_validator

from gridbazaar.common.arrays import Array, Indices, Mask
from gridbazaar.common.errors import InputError
from gridbazaar.common.fields import NonNegative, Positive
from gridbazaar.common.seeding import GOLDEN_RATIO
from gridbazaar.devices.appliances import Appliance
from gridbazaar.devices.base import Formulation, Plan, cp, remembered, within
from gridbazaar.protocols.messages import Range
from gridbazaar.protocols.offers import Offer, Task
from gridbazaar.time.horizon import Horizon
from gridbazaar.time.occurrences import Occurrence, is_typical_day

_ROUNDING = 1e-9
# What a solver may have left over on the day before, as a share of the whole need.
_NOISE = 1e-6
# Shares of full power: below the first an appliance counts as off, at the second as on.
_OFF, _TRICKLE = 1e-4, 1e-2


class Need(NamedTuple):
    """What one occurrence asks of a horizon."""

    occurrence: Occurrence
    most: Array
    """The most power in each of its slots in the horizon."""
    total: float
    """What the power in those slots must add up to."""


class Interruptible(Appliance):
    """A task that may pause, such as a pool pump.

    Dissatisfaction is `alpha·|hours − span|`, the span running from its first slot to its last.
    That is not convex, and nor is `min_power`. Both are ignored while prices form, and `commit`
    then picks the slots.
    """

    kind = "interruptible"

    energy: NonNegative
    """The energy that it needs in each occurrence of its window."""
    max_power: Positive
    """The most power that it can draw."""
    min_power: NonNegative = 0.0
    """The least power while it runs. In each slot it draws at least this, or nothing."""
    hours: Positive | None = None
    """The nominal duration, in hours. By default it is that of an unbroken run at full power."""

    @model_validator(mode="after")
    def _is_ordered(self) -> Self:
        if self.min_power > self.max_power:
            raise ValueError(
                f"min_power ({self.min_power:g}) is above max_power ({self.max_power:g})"
            )
        return self

    def check(self, horizon: Horizon) -> None:
        super().check(horizon)
        for occurrence in self.occurrences(horizon):
            most, whole = self._most(occurrence), self.energy / horizon.hours
            if occurrence.shortened or self._attainable(whole, most) >= whole * (1 - _NOISE):
                continue
            if most.sum() < whole:
                raise InputError(
                    f"energy: needs {self.energy:g}, but max_power {self.max_power:g} "
                    f"gives only {most.sum() * horizon.hours:g} inside the window"
                )
            raise InputError(
                f"min_power: no number of {horizon.hours:g} h slots at {self.min_power:g} to "
                f"{self.max_power:g} gives exactly the energy of {self.energy:g}"
            )

    @remembered
    def needs(self, horizon: Horizon) -> list[Need]:
        """An occurrence that the run or the horizon cuts needs its share of the energy."""
        needs = []
        for occurrence in self.occurrences(horizon):
            most = self._most(occurrence)
            total = whole = self._attainable(self.energy / horizon.hours, most)
            if not occurrence.is_within_horizon:
                ahead = occurrence.in_run & ~occurrence.past
                total = self._spread(whole, most)[occurrence.in_run].sum()
                total -= self._drawn_earlier(occurrence).sum()
                # A solver's noise on the day before must not call for one more slot.
                if abs(over := math.remainder(total, self.max_power)) < _NOISE * whole:
                    total -= over
                total = self._attainable(total, most[ahead]) if total > _NOISE * whole else 0.0
                total = self._spread(total, most[ahead])[occurrence.now[ahead]].sum()
            needs.append(Need(occurrence, most[occurrence.now], float(total)))
        return needs

    def formulate(self, horizon: Horizon) -> Formulation:
        power, limits = cp.Variable(horizon.slots), self.limits(horizon)
        constraints = within(power, limits)
        constraints += [
            cp.sum(power[need.occurrence.here]) == need.total
            for need in self.needs(horizon)
            if need.total
        ]
        if not self.min_power or self.decided is not None:
            return Formulation(power, constraints, states=self.states(horizon))
        on = cp.Variable(horizon.slots)
        constraints += [on >= 0, on <= 1, power >= self.min_power * on]
        constraints.append(power <= self.max_power * on)
        return Formulation(power, constraints, states=self.states(horizon), choices=[on])

    def limits(self, horizon: Horizon) -> Range:
        lower, upper = horizon.zeros(), horizon.zeros()
        for occurrence, most, total in self.needs(horizon):
            here = occurrence.here
            upper[here] = most * (total > 0) * (1 if self.decided is None else self.decided[here])
            if self.decided is None or not len(on := here[upper[here] > 0]):
                continue
            if self.min_power:
                lower[on] = min(self.min_power, total / len(on))
            elif self._minds_span(occurrence):
                # It must be seen to run at both ends, or the span would be shorter than chosen.
                every = self._places(occurrence, horizon)
                places = every[occurrence.now][upper[here] > 0]
                begun = every[self._running_earlier(occurrence, horizon)]
                extends = [(places.min() < begun).all(), (places.max() > begun).all()]
                ends = on[[np.argmin(places), np.argmax(places)]][extends]
                lower[ends] = _TRICKLE * np.minimum(upper[ends], total)
        return Range(lower, upper)

    def baseline(self, horizon: Horizon) -> Array:
        """From the opening of the window, at its nominal pace."""
        power = horizon.zeros()
        for occurrence, most, total in self.needs(horizon):
            pace = max(self.energy / horizon.hours / self.nominal_slots(horizon), self.min_power)
            paced = np.minimum(most, pace)
            slow = self.hours is not None and self._attainable(total, paced) >= total
            room = paced if slow else most
            if self.min_power:
                on = self._switched_on(np.arange(len(room)), room, total, 0)
                power[occurrence.here] = self.min_power * on
                room, total = (room - self.min_power) * on, total - self.min_power * on.sum()
            power[occurrence.here] += _fill(room, total)
        return power

    def offer(self, horizon: Horizon) -> Offer:
        tasks = []
        for occurrence, most, total in self.needs(horizon):
            upper, places = horizon.zeros(), self._places(occurrence, horizon)[occurrence.now]
            upper[occurrence.here] = most
            ran = self._running_earlier(occurrence, horizon)[occurrence.past]
            if total:
                task = Task(
                    device=self.name,
                    upper=upper,
                    energy=total * horizon.hours,
                    first=int(occurrence.here[np.argmin(places)]),
                    span=self.nominal_slots(horizon),
                    span_cost=self.alpha * self._minds_span(occurrence),
                    min_power=self.min_power,
                    earlier=tuple(ran.tolist()) if ran.any() else (),
                )
                tasks.append(task)
        return tuple(tasks)

    def awarded(self, choices: Array, horizon: Horizon) -> Self:
        """An occurrence that left the operator nothing to choose keeps all its slots."""
        choices = choices.copy()
        for need in self.needs(horizon):
            if not (self.min_power or self._minds_span(need.occurrence)):
                choices[need.occurrence.here] = 1
        return self.deciding(choices)

    def shortfall(self, horizon: Horizon) -> Array:
        short = horizon.zeros()
        for occurrence in self.occurrences(horizon):
            if occurrence.shortened and not (occurrence.is_cut or occurrence.later.any()):
                served = self._attainable(self.energy / horizon.hours, self._most(occurrence))
                short[occurrence.here.max()] = self.energy - served * horizon.hours
        return np.where(short > _NOISE * self.energy, short, 0.0)

    @property
    def has_integer_choices(self) -> bool:
        return (self.alpha > 0 or self.min_power > 0) and self.energy > 0

    def commit(self, plan: Plan, horizon: Horizon, price: Array, draw: float) -> Self:
        if not self.has_integer_choices or self.decided is not None:
            return self
        chosen = horizon.zeros()
        for need in self.needs(horizon):
            here = need.occurrence.here
            if need.total:
                chosen[here] = self._best_slots(need, horizon, price[here], plan.power[here], draw)
        return self.deciding(chosen)

    def incurred(self, plan: Plan, horizon: Horizon) -> Array:
        """An occurrence's dissatisfaction falls in its last slot, when its span is known."""
        cost = horizon.zeros()
        for occurrence in filter(self._minds_span, self.occurrences(horizon)):
            running = self._running_earlier(occurrence, horizon)
            running[occurrence.now] = plan.power[occurrence.here] > self._off(horizon)
            if len(places := self._places(occurrence, horizon)[running]):
                span = places.max() - places.min() + 1
                cost[occurrence.here.max()] = self.alpha * abs(span - self.nominal_slots(horizon))
        return cost

    def nominal_slots(self, horizon: Horizon) -> int:
        hours = self.hours or self.energy / self.max_power
        return max(1, math.ceil(hours / horizon.hours - _ROUNDING))

    def _most(self, occurrence: Occurrence) -> Array:
        most = self.max_power * occurrence.share
        return (
            np.where(most < self.min_power * (1 - _ROUNDING), 0.0, most) if self.min_power else most
        )

    def _attainable(self, total: float, most: Array) -> float:
        """The most, up to `total`, that the power in such slots can add up to."""
        total = min(total, float(most.sum()))
        if not self.min_power or total <= 0:
            return total
        room = np.concatenate([[0.0], np.cumsum(np.sort(most)[::-1])])
        count = int(np.searchsorted(room, total * (1 - _NOISE)))
        if count * self.min_power > total * (1 + _NOISE):
            return float(room[count - 1])
        return float(np.clip(total, count * self.min_power, room[count]))

    def _spread(self, total: float, most: Array) -> Array:
        """A schedule that adds up to `total` as evenly as it can."""
        if not total:
            return np.zeros_like(most)
        if not self.min_power:
            return total * most / float(most.sum())
        scattered = np.argsort((0.5 + GOLDEN_RATIO * np.arange(len(most))) % 1)
        on = self._switched_on(scattered, most, total, 0)
        spare = (most - self.min_power) * on
        rest = total - self.min_power * on.sum()
        return np.asarray(self.min_power * on + spare * rest / (spare.sum() or 1.0))

    def _switched_on(self, order: Indices, most: Array, total: float, wished: int) -> Mask:
        """The first slots in `order`: as near to `wished` of them as can add up to `total`."""
        usable = order[most[order] > 0]
        allowed = math.floor(total / self.min_power * (1 + _NOISE))
        for ranked in (usable, usable[np.argsort(-most[usable], kind="stable")]):
            needed = int(np.searchsorted(np.cumsum(most[ranked]), total * (1 - _ROUNDING))) + 1
            if needed <= allowed:
                break
        return np.isin(np.arange(len(most)), ranked[: min(max(wished, needed), allowed)])

    def _best_slots(
        self, need: Need, horizon: Horizon, price: Array, relaxed: Array, draw: float
    ) -> Mask:
        allowed = need.most > 0
        if minds_span := self._minds_span(need.occurrence):
            allowed = self._best_span(need, horizon, price, relaxed)
        if not self.min_power:
            return allowed
        # A slot that had a part of the least power is kept with that chance, so that a crowd
        # of such tasks keeps the load that the market was counting on.
        chance = np.minimum(relaxed / self.min_power * (1 + _OFF), 1) * allowed
        luck = (draw + GOLDEN_RATIO * np.arange(len(chance))) % 1
        rank = np.where(chance > _TRICKLE, luck * (1 - chance) / np.maximum(chance, _OFF), np.inf)
        if minds_span:
            places = self._places(need.occurrence, horizon)[need.occurrence.now]
            rank[np.isin(places, [places[allowed].min(), places[allowed].max()])] = -1
        order = np.lexsort((price, rank))
        return self._switched_on(order, need.most * allowed, need.total, round(chance.sum()))

    def _best_span(self, need: Need, horizon: Horizon, price: Array, relaxed: Array) -> Mask:
        """Of all spans, the one whose cheapest filling plus its dissatisfaction costs least."""
        occurrence, most, total = need
        every = self._places(occurrence, horizon)
        places, begun = every[occurrence.now], every[self._running_earlier(occurrence, horizon)]
        usable = np.sort(places[most > 0])
        first, last = (usable[index] for index in np.triu_indices(len(usable)))
        if len(begun):
            first, last = np.minimum(first, begun.min()), np.maximum(last, begun.max())
        inside = (places >= first[:, None]) & (places <= last[:, None]) & (most > 0)
        order = np.lexsort((-relaxed, price))
        filled = _fill((inside * most)[:, order], total)
        spans = last - first + 1
        cost = filled @ price[order] + self.alpha * abs(spans - self.nominal_slots(horizon))
        # Among spans that cost about the same, keep the one that the market was counting on.
        cost -= 1e-3 * np.abs(price).mean() * (inside @ relaxed)
        cost[filled.sum(axis=1) < total * (1 - _ROUNDING)] = np.inf
        if self.min_power:
            # The fewest slots that hold the energy must not be too many for the least power.
            fewest = (_fill(-np.sort(-most * inside), total) > _NOISE * total).sum(axis=1)
            cost[fewest * self.min_power > total * (1 + _NOISE)] = np.inf
        return np.asarray(inside[np.argmin(cost)])

    def _minds_span(self, occurrence: Occurrence) -> bool:
        """A part of a task has no nominal duration to keep to."""
        return self.alpha > 0 and not (occurrence.is_cut or occurrence.later.any())

    def _places(self, occurrence: Occurrence, horizon: Horizon) -> Array:
        """Each slot's place in the order in which the window passes through them."""
        slots = occurrence.slots.astype(np.float64)
        opens = self.windows[occurrence.window][0]
        if is_typical_day(horizon) and len(slots) and opens + occurrence.length > 24:
            return np.asarray((slots - slots[0]) % (horizon.begun + horizon.slots))
        return slots

    def _running_earlier(self, occurrence: Occurrence, horizon: Horizon) -> Mask:
        running = np.zeros(len(occurrence.slots), np.bool_)
        if not occurrence.is_within_horizon:
            running[occurrence.past] = self._drawn_earlier(occurrence) > self._off(horizon)
        return running

    def _off(self, horizon: Horizon) -> float:
        return _OFF * min(self.max_power, self.energy / horizon.hours)


def _fill(room: Array, amount: float) -> Array:
    """Pour `amount` into the slots along the last axis, in order."""
    return np.asarray(np.clip(amount - (np.cumsum(room, axis=-1) - room), 0, room))
