"""The physics that every store shares, as series."""

import math
from typing import NamedTuple

import numpy as np

from gridbazaar.common.arrays import Array
from gridbazaar.time.horizon import Horizon

# Stored energy is valued a little below what it may save, so that using it now beats hoarding it.
_DISCOUNT = 0.9
# The share of the price that stored energy is still worth when wear would cost more than it saves.
_LEAST_WORTH = 0.1


class Dynamics(NamedTuple):
    """`E' = retention·E + h·(charge_gain·charge − discharge/discharge_gain − drain)`.

    `h` is the length of a slot, and each array has a value per slot.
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
    """It charges at this power or more, or not at all."""
    cools: bool = False
    """Discharging draws power too, as when a heat pump takes heat out of a building."""
    empty: Array | None = None
    """If the drain can be given up: the energy, before charging, that it cannot go below."""
    final: float = 0.0
    """The energy that it must hold at the end of the run, if that comes after the last slot."""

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
        floor = self.floor.copy()
        if least > floor[-1] and (horizon.first or not horizon.ends_run):
            # It is too late to change what the earlier days have left.
            least = min(least, self.fullest(horizon.hours)[-1])
        floor[-1] = max(floor[-1], least)
        later = 0.0 if horizon.ends_run else final
        return self._replace(floor=floor, end_value=self._worth(horizon), final=later)

    def _still_reaching(self, final: float, horizon: Horizon) -> float:
        """The energy after the horizon from which charging at its mean rate ends at `final`."""
        if math.isinf(slots := horizon.hours_after / horizon.hours):
            return -math.inf
        gain = horizon.hours * float(np.mean(self.charge_gain * self.max_charge - self.drain))
        kept = max(self.retention**slots, 1e-12)
        gained = gain * (slots if self.retention == 1 else (1 - kept) / (1 - self.retention))
        return float(min((final - gained) / kept, final))

    def _worth(self, horizon: Horizon) -> float:
        """What it would save by discharging at a typical price, or by not charging at a low one."""
        if horizon.outlook is None:
            return 0.0
        cheap, typical = horizon.outlook
        if not self.max_discharge.any():
            gain = float(self.charge_gain.max())
            return _DISCOUNT * cheap / gain if gain > 0 else 0.0
        margin = max(typical - self.wear, _LEAST_WORTH * typical)
        return _DISCOUNT * margin * float(self.discharge_gain[-1])

    def inflow(self, power: Array) -> Array:
        """What enters the store when it only charges or only discharges."""
        return np.where(power > 0, power * self.charge_gain, power / self.discharge_gain)

    def power_for(self, inflow: Array) -> Array:
        power = inflow * np.where(inflow > 0, 1 / self.charge_gain, self.discharge_gain)
        return np.abs(power) if self.cools else power

    def fullest(self, hours: float) -> Array:
        """The energy at the end of each slot if it always charges at full power."""
        gains = hours * (self.charge_gain * self.max_charge - self.drain)
        energy, path = self.initial, []
        for gain, ceiling in zip(gains.tolist(), self.ceiling.tolist(), strict=True):
            energy = min(self.retention * energy + gain, ceiling)
            path.append(energy)
        return np.array(path)

    def needed(self, hours: float) -> Array:
        """The least energy at the end of each slot from which every later floor can be reached."""
        gains = (hours * (self.charge_gain * self.max_charge - self.drain)).tolist()
        floors = self.floor.tolist()
        for slot in reversed(range(len(floors) - 1)):
            floors[slot] = max(floors[slot], (floors[slot + 1] - gains[slot + 1]) / self.retention)
        return np.array(floors)

    def following(self, wished: Array, hours: float) -> Array:
        """The power that follows `wished` as far as the bounds on the energy allow."""
        wishes = hours * self.inflow(np.clip(wished, -self.max_discharge, self.max_charge))
        rows = np.array([wishes, self.needed(hours), self.ceiling, hours * self.drain])
        energy, changes = self.initial, []
        for wish, floor, ceiling, drained in rows.T.tolist():
            idle = self.retention * energy - drained
            energy = min(max(idle + wish, floor), ceiling)
            changes.append(energy - idle)
        return self.power_for(np.array(changes) / hours)

    def holding(self, level: Array, hours: float) -> Array:
        """The power that charges to `level` at once, and otherwise only keeps to the bounds."""
        gains = hours * (self.charge_gain * self.max_charge)
        losses = hours * (self.max_discharge / self.discharge_gain)
        # Run backwards with its signs turned, a ceiling is a floor.
        turned = self._replace(
            floor=-self.ceiling,
            max_charge=self.max_discharge,
            charge_gain=1 / self.discharge_gain,
            drain=-self.drain,
        )
        allowed = -turned.needed(hours)
        rows = np.array([level, self.needed(hours), allowed, gains, losses, hours * self.drain])
        energy, changes = self.initial, []
        for wish, floor, ceiling, gain, loss, drained in rows.T.tolist():
            idle = self.retention * energy - drained
            change = min(max(idle, wish, floor), ceiling) - idle
            changes.append(min(max(change, -loss), gain))
            energy = idle + changes[-1]
        return self.power_for(np.array(changes) / hours)
