"""The physics that every store shares, as series."""

import math
from collections.abc import Callable, Iterable
from typing import Any, NamedTuple

import numpy as np

from gridbazaar.common.arrays import Array
from gridbazaar.protocols.offers import Step, rises
from gridbazaar.time.horizon import Horizon

# Stored energy is valued a little below what it may save, so that using it now beats hoarding it.
_DISCOUNT = 0.9
# Just too little for buying to pay, and too much for discharging to.
_NEARLY = 0.98
# The share of the price that stored energy is still worth when wear would cost more than it saves.
_LEAST_WORTH = 0.1
# An hour, as a share of the price. Any less would be lost in the tolerance of the rounds.
_IMPATIENCE = 1e-3
_DAYLIGHT = (7.0, 19.0)
# A step in the worth of stored energy is not worth solving for below this share of the capacity.
_TRIFLE = 1e-3
# A store gets ahead of its pace by this many hours' charging, where the cheap hours allow.
_LEAD_HOURS = 12.0
# The share of the charging that is put off which then misses the cheap hours.
_MISSED = 0.15
TOPS_UP = 2
"""The choice to end a slot full, for which a charger may stop within the slot."""
CHEAP_SHARE = 0.25
"""The share of the hours after a look-ahead in which a store counts on cheap energy."""
PACE_HOURS = 7 * 24.0
"""A long run's `final` is aimed for within this many hours, and so is that of a live market."""


def spare_share(room: Array, wanted: Array) -> float:
    """The share of their power that stores can count on, where a limit leaves them `room`."""
    total = float(wanted.sum())
    return CHEAP_SHARE * (float(np.clip(room, 0, wanted).sum()) / total if total > 0 else 1.0)


class Dynamics(NamedTuple):
    """`E' = retention·E + h·(charge_gain·charge − discharge/discharge_gain − drain)`.

    `h` is the length of a slot, and each array has a value per slot. For stacked devices, each
    number and each slot has a value per agent.
    """

    initial: float
    retention: float
    """The share of the stored energy that is left after one slot."""
    floor: Array
    ceiling: Array
    """The bounds on the energy at the end of each slot."""
    max_charge: Array
    max_discharge: Array
    charge_gain: Array
    discharge_gain: Array
    drain: Array
    """The power that leaves the store without passing the meter. An inflow is negative."""
    wear: float = 0.0
    end_value: float = 0.0
    """The worth of each unit of energy that is left after the last slot."""
    min_charge: float = 0.0
    """It charges at this power or more, or not at all, except in a slot that ends full."""
    cools: bool = False
    """Discharging draws power too, as when a heat pump takes heat out of a building."""
    empty: Array | None = None
    """If the drain can be given up: the energy, before charging, that it cannot go below."""
    final: float = 0.0
    """The energy that it must hold at the end of the run, if that comes after the last slot."""
    haste: Array | float = 0.0
    """A cost of discharging that is never paid, and only makes it discharge sooner."""
    end_steps: tuple[Step, ...] = ()
    """Rising levels, each with what a unit below it is worth in place of `end_value`."""

    @property
    def end_bands(self) -> list[tuple[float, float]]:
        """The energy under each of the steps that lies within its bounds, and its worth."""
        bands, below = [], self.floor[-1]
        for level, worth in self.end_steps:
            if (top := min(level, self.ceiling[-1])) > below:
                bands.append((top - below, worth))
                below = top
        return bands

    def worth_of(self, energy: float) -> float:
        """Of what is left after the last slot."""
        steps = rises(self.end_steps, self.end_value)
        return self.end_value * energy - sum(rise * max(top - energy, 0.0) for top, rise in steps)

    @property
    def least_charge(self) -> Array:
        """A slot that leaves less room than `min_charge` takes all of it or nothing."""
        return np.minimum(self.max_charge, self.min_charge)

    def ending(self, final: float, horizon: Horizon) -> "Dynamics":
        """The same store, if it must hold `final` at the end of the run.

        Where the run goes on after the horizon, what is left has a value, and it only has to
        keep as much as full power could still bring to `final` in time.
        """
        least = final if horizon.ends_run else self._still_reaching(final, horizon)
        floor = self.floor.copy(order="F")
        if (horizon.first or not horizon.ends_run) and np.count_nonzero(least > floor[-1]):
            # It is too late to change what the earlier days have left.
            least = np.minimum(least, self.fullest(horizon.hours)[-1])
        floor[-1] = np.maximum(floor[-1], least)
        later = 0.0 if horizon.ends_run else final
        return self._replace(floor=floor, end_value=self._worth(horizon), final=later)

    def breaking_ties(self, horizon: Horizon) -> "Dynamics":
        """Of equally cheap plans, the one that leaves least to a forecast that may be wrong.

        It discharges early, buys late, and stores sun early. The slots that close keep their true
        physics.
        """
        slots, shape = np.arange(horizon.slots), (-1, *[1] * (len(horizon.shape) - 1))
        waited, is_open = _IMPATIENCE * horizon.hours * slots, slots >= horizon.settled
        is_sunny = (horizon.clock >= _DAYLIGHT[0]) & (horizon.clock < _DAYLIGHT[1])
        later = (waited * is_open).reshape(shape)
        missed = (_IMPATIENCE * (_DAYLIGHT[1] - _DAYLIGHT[0]) * is_sunny * is_open).reshape(shape)
        price = horizon.outlook.typical if horizon.outlook else 0.0
        return self._replace(
            charge_gain=self.charge_gain * np.exp(later - missed),
            discharge_gain=self.discharge_gain * np.exp(-later),
            haste=price * np.minimum(waited, waited[horizon.settled - 1]).reshape(shape),
        )

    def replenished(self, horizon: Horizon) -> "Dynamics":
        """The same store, if it must be charged later anyway. What is left saves that charging.

        So it takes whatever is cheaper than the utility, and buys from that only as it needs to.
        """
        if not horizon.catching_up or self.cools:
            return self
        return self._replace(end_value=float(self._unspent(horizon.catching_up.usual)))

    def refilled(self, horizon: Horizon) -> "Dynamics":
        """The same battery, if what it gives now must be bought again before the run ends.

        Under a flat price it would otherwise empty itself, and pay for the losses and the wear.
        """
        if not (horizon.catching_up and horizon.outlook) or horizon.hours_after > PACE_HOURS:
            return self
        again = _NEARLY * horizon.outlook.cheap / self.charge_gain[-1]
        is_owed = self.initial <= self.final + _TRIFLE * self.ceiling[-1]
        return self._replace(end_value=np.maximum(self.end_value, is_owed * again)[()])

    def keeping_pace(
        self, spare: float, horizon: Horizon, opened: float | None, more: float = 0.0
    ) -> "Dynamics":
        """The same store, if only the share `spare` of its power is sure to be cheap later.

        It then puts off no more than that can make up for. At most, it has to do its even share
        of the charging until `final`, as the days in view show what the later ones can do under
        the same limits and charges. That starts at the energy with which the day `opened`.
        The later days are known to drain it by the power `more` than those in view.
        """
        if not (prices := horizon.catching_up) or not self.max_charge.any():
            return self
        start = self.initial if opened is None else opened
        seen = (horizon.begun + horizon.slots) * horizon.hours
        later = min(horizon.hours_after, max(PACE_HOURS - seen, 24.0))
        slots, gain = later / horizon.hours, self.charge_gain.max()
        tail = self._replace(drain=self.drain + max(more, -abs(self.drain.mean())))
        day = tail._with_closed_slots(horizon.begun)
        even = start + (self.final - start + more * later) * seen / (seen + later)
        pace = min(even, day._level_before(self.final, spare, slots, horizon))
        enough = float(tail._level_before(self.final, 0.0, slots, horizon))
        ahead = min(even + (enough - even) * _LEAD_HOURS / max(later, 24.0), enough)
        expected = _DISCOUNT * prices.usual + _MISSED * (prices.mean - prices.usual)
        steps = [(pace, prices.price / gain), (ahead, expected / gain * (not self.cools))]
        if self.max_discharge.any():
            return self._valuing(steps)
        return self._needing(enough if later >= horizon.hours_after else math.inf, steps, horizon)

    def _needing(self, enough: float, steps: list[Step], horizon: Horizon) -> "Dynamics":
        """For a store that cannot discharge, and has no use for more than `enough` in this run."""
        idle = self._replace(max_charge=horizon.zeros()).fullest(horizon.hours)
        store, (pace, dear) = self, steps[0]
        if least := self.min_charge * horizon.hours * self.charge_gain.max():
            # A rest below the least charge, even one from rounding, costs as much as a whole one.
            enough += 2 * _TRIFLE * self.ceiling[-1] * (enough > idle[-1])
            steps = [(min(level, enough - least), worth) for level, worth in steps]
            if (pace > idle[-1] or (idle < self.floor).any()) and idle[-1] + 2 * least > enough:
                steps = [(enough, dear)]
        if enough < self.ceiling[-1]:
            store, steps = self._replace(end_value=0.0), [*steps, (enough, self.end_value)]
        return store._valuing(step for step in steps if step[0] > idle[-1])

    def _valuing(self, steps: Iterable[Step]) -> "Dynamics":
        """With those of the steps that can make a difference."""
        below, ceiling, kept = float(self.floor[-1]), float(self.ceiling[-1]), []
        for level, worth in sorted(steps, key=lambda step: (-step[1], -step[0])):
            if worth > self.end_value and min(level, ceiling) - below > _TRIFLE * abs(ceiling):
                kept.append((below := float(min(level, ceiling)), float(worth)))
        return self._replace(end_steps=tuple(kept))

    def _with_closed_slots(self, count: int) -> "Dynamics":
        """They are taken to have been good for charging, so a later clearing asks for no more."""
        if not count:
            return self
        return self._replace(
            charge_gain=np.pad(self.charge_gain, (count, 0), "maximum"),
            max_charge=np.pad(self.max_charge, (count, 0), "maximum"),
            drain=np.pad(self.drain, (count, 0), "minimum"),
        )

    def _still_reaching(self, final: float, horizon: Horizon) -> float:
        """The energy after the horizon from which charging at full power ends at `final`."""
        if math.isinf(slots := horizon.hours_after / horizon.hours):
            return -math.inf
        least: float = np.minimum(self._level_before(final, 1.0, slots, horizon), final)
        return least

    def _level_before(self, final: float, share: float, slots: float, horizon: Horizon) -> float:
        """From this energy, a `share` of its mean power leads to `final` in so many slots."""
        # The mean of a column that lies in one piece has the same bits as that of a lone series.
        gains = np.asfortranarray(share * self.charge_gain * self.max_charge - self.drain)
        kept, lost = np.maximum(np.power(self.retention, slots), 1e-12), 1 - self.retention
        counted = np.where(lost, (1 - kept) / (lost + (lost == 0)), slots)
        level: float = (final - horizon.hours * gains.mean(axis=0) * counted) / kept
        return level

    def _worth(self, horizon: Horizon) -> float:
        """What it would save by discharging at a typical price, or by not charging at a low one."""
        if horizon.outlook is None:
            return 0.0
        cheap, typical = horizon.outlook
        margin = np.maximum(typical - self.wear, _LEAST_WORTH * typical)
        given_back = _DISCOUNT * margin * self.discharge_gain[-1]
        worth = np.where(self.max_discharge.any(axis=0), given_back, self._unspent(cheap))
        return worth[()]  # type: ignore[return-value]

    def _unspent(self, price: float) -> Array:
        gain = self.charge_gain.max(axis=0)
        return _DISCOUNT * price / np.where(gain > 0, gain, np.inf)

    def inflow(self, power: Array) -> Array:
        """What enters the store when it only charges or only discharges."""
        return np.where(power > 0, power * self.charge_gain, power / self.discharge_gain)

    def power_for(self, inflow: Array) -> Array:
        power = inflow * np.where(inflow > 0, 1 / self.charge_gain, self.discharge_gain)
        return np.abs(power) if self.cools else power

    def fullest(self, hours: float) -> Array:
        """The energy at the end of each slot if it always charges at full power."""
        gains = hours * (self.charge_gain * self.max_charge - self.drain)
        by_slot, lesser, _ = _stepwise(gains)
        energy, kept, path = by_slot(self.initial), by_slot(self.retention), []
        for gain, ceiling in zip(by_slot(gains), by_slot(self.ceiling), strict=True):
            energy = lesser(kept * energy + gain, ceiling)
            path.append(energy)
        return np.array(path)

    def needed(self, hours: float) -> Array:
        """The least energy at the end of each slot from which every later floor can be reached."""
        by_slot, _, greater = _stepwise(self.floor)
        gains = by_slot(hours * (self.charge_gain * self.max_charge - self.drain))
        floors, kept = [*by_slot(self.floor)], by_slot(self.retention)
        for slot in reversed(range(len(floors) - 1)):
            floors[slot] = greater(floors[slot], (floors[slot + 1] - gains[slot + 1]) / kept)
        return np.array(floors)

    def allowed(self, hours: float) -> Array:
        """The most energy at the end of each slot from which it can keep below every ceiling."""
        # With its signs turned, a ceiling is a floor.
        turned = self._replace(
            floor=-self.ceiling,
            max_charge=self.max_discharge,
            charge_gain=1 / self.discharge_gain,
            drain=-self.drain,
        )
        return -turned.needed(hours)

    def following(self, wished: Array, hours: float) -> Array:
        """The power that follows `wished` as far as the bounds on the energy allow."""
        wishes = hours * self.inflow(np.clip(wished, -self.max_discharge, self.max_charge))
        by_slot, lesser, greater = _stepwise(wishes)
        rows = map(by_slot, [wishes, self.needed(hours), self.ceiling, hours * self.drain])
        energy, kept, changes = by_slot(self.initial), by_slot(self.retention), []
        for wish, floor, ceiling, drained in zip(*rows, strict=True):
            idle = kept * energy - drained
            energy = lesser(greater(idle + wish, floor), ceiling)
            changes.append(energy - idle)
        return self.power_for(np.array(changes) / hours)

    def holding(self, level: Array, hours: float) -> Array:
        """The power that charges to `level` at once, and otherwise only keeps to the bounds."""
        gains = hours * (self.charge_gain * self.max_charge)
        losses = hours * (self.max_discharge / self.discharge_gain)
        allowed = self.allowed(hours)
        rows = np.array([level, self.needed(hours), allowed, gains, losses, hours * self.drain])
        energy, changes = self.initial, []
        for wish, floor, ceiling, gain, loss, drained in rows.T.tolist():
            idle = self.retention * energy - drained
            change = min(max(idle, wish, floor), ceiling) - idle
            changes.append(min(max(change, -loss), gain))
            energy = idle + changes[-1]
        return self.power_for(np.array(changes) / hours)


def _stepwise(series: Array) -> tuple[Callable[..., Any], Callable[..., Any], Callable[..., Any]]:
    """What to loop over, and the lesser and the greater of two. Python is quicker for one store."""
    if series.ndim > 1:
        return np.asarray, np.minimum, np.maximum
    return lambda values: np.asarray(values).tolist(), min, max
