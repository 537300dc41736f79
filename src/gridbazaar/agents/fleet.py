"""Like households as one participant, whose devices are stacked."""

from collections.abc import Sequence
from functools import cached_property
from itertools import starmap, zip_longest

import numpy as np

from gridbazaar.agents.history import History, PlanColumn, closed_part, entering, plans_over
from gridbazaar.agents.participant import Participant
from gridbazaar.common.arrays import Array, Mask
from gridbazaar.devices.audit import breaches
from gridbazaar.devices.base import Device
from gridbazaar.devices.portfolio import joint_ranges
from gridbazaar.devices.stacking import likeness, stacked, stacked_during
from gridbazaar.protocols.messages import ENERGY
from gridbazaar.solvers.compiled.response import CompiledResponse
from gridbazaar.time.horizon import CatchingUp, FleetHorizon, Horizon, Outlook
from gridbazaar.time.timeline import Timeline


class Fleet:
    def __init__(
        self, members: Sequence[Participant], devices: Sequence[Device], time: Timeline
    ) -> None:
        """`devices` are those of the members, stacked for the whole run."""
        self.members, self._whole, self._time = members, devices, time
        self.names = [member.name for member in members]
        self.has_tariff: Mask = np.array([member.spec.tariff is not None for member in members])
        self.history: History = {}
        """The stacked plans of the periods in which it booked for all its members."""

    def begin(self, period: int, horizon: Horizon) -> bool:
        """False if the members' states keep their devices from being stacked in this period."""
        self._period, self._horizon = period, FleetHorizon.of(horizon, len(self.members))
        vars(self).pop("ranges", None)
        first = self._time.day_around(period)[0]
        yesterday, today = (
            self._time.day_around(first - 1) if first else range(0),
            range(first, period),
        )
        is_booked = period and self.history.keys() >= {*yesterday, *today}
        if is_booked or not any(member.history for member in self.members):
            devices = (stacked_during(device, horizon) for device in self._whole)
            past = (plans_over(self.history, self._time, periods) for periods in (yesterday, today))
            self._devices = tuple(starmap(entering, zip_longest(devices, *past)))
            return True
        owned = [member.entering(period, horizon) for member in self.members]
        if are_alike := len(set(map(likeness, owned))) == 1:
            self._devices = stacked(owned)
        return are_alike

    @cached_property
    def ranges(self) -> tuple[Array, Array]:
        """The least and the most net power, with a row for each member."""
        known = joint_ranges(self._devices, self._horizon)[ENERGY]
        assert known
        return np.ascontiguousarray(known.lower.T), np.ascontiguousarray(known.upper.T)

    def expecting(
        self, outlook: Outlook | None, catching_up: CatchingUp | None
    ) -> CompiledResponse:
        horizon = self._horizon.expecting(outlook, catching_up)
        self.response = CompiledResponse(self._devices, horizon)
        return self.response

    def book(self, chosen: Mask, *, audit: bool) -> Mask:
        """Book the last answer for the `chosen` members, and say for which of them it has.

        A plan that fails its audit is left to its owner, who records what it breaks.
        """
        plans, horizon = self.response.plans(), self._horizon
        for _, _, breach in breaches(self._devices, plans, horizon) if audit else ():
            chosen = chosen & ~breach[: horizon.settled].any(axis=0)
        closed = [closed_part(*pair, horizon) for pair in zip(self._devices, plans, strict=True)]
        for column in np.flatnonzero(chosen).tolist():
            self.members[column].history[self._period] = PlanColumn(closed, column)
        if chosen.all():
            self.history[self._period] = closed
        return chosen
