"""An electric car: a battery that goes away."""

from collections.abc import Mapping
from types import MappingProxyType
from typing import Annotated, Any, Self

import numpy as np
from pydantic import BeforeValidator, Field, ValidationInfo, model_validator
from pydantic.json_schema import SkipJsonSchema

from gridbazaar.common.arrays import Array
from gridbazaar.common.errors import InputError
from gridbazaar.common.fields import NonNegative, folded
from gridbazaar.devices.base import Plan, remembered
from gridbazaar.devices.dynamics import PACE_HOURS, Dynamics
from gridbazaar.devices.storage import ElectricStore, StorageLoad
from gridbazaar.devices.trips import Calendar, Session, Trip
from gridbazaar.time.horizon import Horizon


def _listed(written: Any) -> Any:
    return [written] if isinstance(written, Mapping) else written


def _logged(written: Any, info: ValidationInfo) -> Any:
    """A mapping that names a file stands for the sessions in that charger's log."""
    if not isinstance(written, Mapping) or "file" not in (folded(str(key)) for key in written):
        return _listed(written)
    if not hasattr(info.context, "sessions"):
        raise InputError(
            "here the sessions are a list; a charger's log can be named only in a scenario"
        )
    return getattr(info.context, "sessions")(written)  # noqa: B009


class Vehicle(StorageLoad, ElectricStore):
    """An electric car, which is either away on `trips` or plugged in for `sessions`.

    A log of sessions says nothing of the battery. So its energy counts from the level at which
    the car was plugged in, and it takes no more in a session than it did in the log.
    """

    kind = "ev"
    chart_label = "Cars"
    forecast_fields = MappingProxyType({"usage": "driving"})
    forecast_parts = ("trips",)

    capacity: NonNegative = 0.0
    """The most energy that it holds. Needed with `trips`."""
    initial: NonNegative = 0.0
    """The energy at the start. Needed with `trips`."""
    max_discharge: NonNegative = 0.0
    """The most power that it feeds back (vehicle-to-grid). By default it feeds back nothing."""
    min_charge: NonNegative = 0.0
    """The least charging power. It charges at this power or more, or not at all, and stops within
    a slot only when it is full.
    """
    max_energy: NonNegative | None = None
    """The energy at which its charger stops, if that is below `capacity`. It may start above it."""
    trips: Annotated[tuple[Trip, ...], BeforeValidator(_listed)] = ()
    """The times for which it is away."""
    sessions: Annotated[tuple[Session, ...], BeforeValidator(_logged)] | None = None
    """The times for which it is plugged in, as a list or a charger's log. Give this or `trips`."""
    usage: SkipJsonSchema[Any] = Field(1.0, exclude=True, repr=False)
    """The forecast error of each trip or session, as a factor, by the slot in which it begins."""
    seen: SkipJsonSchema[Any] = Field(None, exclude=True, repr=False)
    """If `trips` are only expected: the true ones, and for how many slots they are known."""

    @model_validator(mode="before")
    @classmethod
    def _trips_or_sessions(cls, written: Any) -> Any:
        given = {folded(str(key)) for key, value in written.items() if value is not None}
        if "sessions" in given:
            for field in (
                "trips",
                "capacity",
                "initial",
                "final",
                "min_energy",
                "max_energy",
                "leakage",
            ):
                if field in given:
                    raise ValueError(
                        f"{field}: does not apply to a car with sessions; leave it out"
                    )
        elif given <= cls.model_fields.keys():
            for field in ("capacity", "initial", "trips"):
                if field not in given:
                    raise ValueError(f"the field '{field}' is missing")
        return written

    @model_validator(mode="after")
    def _trips_fit(self) -> Self:
        if self.min_charge > self.max_charge:
            raise ValueError(
                f"min_charge ({self.min_charge:g}) is above max_charge ({self.max_charge:g})"
            )
        name, most = "capacity", self.capacity
        if self.max_energy is not None and not most / 10 <= self.max_energy <= most:
            raise ValueError(
                f"max_energy ({self.max_energy:g}) is an energy, and should lie between a tenth of "
                f"capacity ({most:g}) and all of it"
            )
        if self.max_energy is not None and self.max_energy < most:
            name, most = "max_energy", self.max_energy
        levels = {f"trips.{place}.ready": trip.ready for place, trip in enumerate(self.trips)}
        for field, level in {**levels, "min_energy": self.min_energy, "final": self.final}.items():
            if (level or 0) > most:
                raise ValueError(f"{field} ({level:g}) is above {name} ({most:g})")
        for place, trip in enumerate(self.trips):
            if trip.energy > (usable := most - self.min_energy) * (1 + 1e-12):
                raise ValueError(
                    f"trips.{place}.energy ({trip.energy:g}) is above the {usable:g} between "
                    f"min_energy and {name}; leave out what it charges on the way"
                )
        return self

    @property
    def has_integer_choices(self) -> bool:
        return self.min_charge > 0

    @property
    def target(self) -> float:
        return super().target if self.max_energy is None else min(super().target, self.max_energy)

    def check(self, horizon: Horizon) -> None:
        Calendar(horizon).trips(self.trips)
        if self.sessions and horizon.dates is None:
            raise InputError("sessions: their dates need a time.start")
        if self.sessions is not None and not horizon.ends_run and np.isinf(horizon.hours_after):
            raise InputError("sessions: a live market has no log of the days to come; use trips")

    @remembered
    def wanted(self, horizon: Horizon) -> Dynamics:
        calendar, store = Calendar(horizon), self._physics(horizon)
        present, needs = (self._on_trips if self.sessions is None else self._in_sessions)(
            calendar, store, horizon
        )
        store = needs._replace(
            max_charge=present * self.max_charge,
            max_discharge=present * self.max_discharge,
            min_charge=self.min_charge,
            empty=store.floor,
        )
        if self.sessions is None or horizon.ends_run:
            return self._ending(store, self.target, horizon)
        return store.ending(self.target, horizon)

    def _on_trips(
        self, calendar: Calendar, store: Dynamics, horizon: Horizon
    ) -> tuple[Array, Dynamics]:
        """The share of each slot for which it is at home, and the store with the trips' needs."""
        away, drain, used, ready = np.zeros((4, horizon.slots))
        trips = calendar.trips(self.trips)
        for trip in calendar.as_seen(trips, *self.seen) if self.seen else trips:
            last = calendar.slot_until(trip.start)
            energy = trip.energy * self._usage(last)
            away += calendar.share(trip.start, trip.end)
            drain += energy / horizon.hours * calendar.spread(trip.start, trip.end)
            if 0 <= last < horizon.slots:
                ready[last] = max(ready[last], used[last] + trip.ready)
                used[last] += energy
        floor = np.maximum(store.floor + used, ready)
        if self.max_energy is not None:
            idle = store._replace(max_charge=horizon.zeros(), drain=drain).fullest(horizon.hours)
            store = store._replace(ceiling=np.clip(idle, self.max_energy, self.capacity))
        return np.clip(1 - away, 0, 1).round(9), store._replace(floor=floor, drain=drain)

    def _more_drain(self, horizon: Horizon) -> float:
        """A weekend says little of the week that follows it."""
        calendar, hours = Calendar(horizon), min(horizon.hours_after, PACE_HOURS)
        later = calendar.mean_drain(self.trips, calendar.end, calendar.end + hours)
        return later - calendar.mean_drain(self.trips, calendar.start, calendar.end)

    def _in_sessions(
        self, calendar: Calendar, store: Dynamics, horizon: Horizon
    ) -> tuple[Array, Dynamics]:
        plugged, drain, floor, ceiling = np.zeros((4, horizon.slots))
        for session in calendar.sessions(self.sessions or ()):
            first = calendar.slot_until(session.start + 1e-6)
            last = calendar.slot_until(session.end)
            energy = session.energy * self.charge_efficiency * self._usage(first)
            plugged += calendar.share(session.start, session.end)
            drain += energy / horizon.hours * calendar.spread(session.end, session.end)
            ceiling[max(first, 0) : last + 1] += energy
            if 0 <= last < horizon.slots:
                floor[last] += energy
        # With no car there it stays empty anyway, and the solvers do better with some room.
        ceiling[plugged == 0] += horizon.hours * self.max_charge
        return np.minimum(plugged, 1).round(9), store._replace(
            floor=floor, ceiling=ceiling, drain=drain
        )

    def having_seen(self, truth: Self, slots: int) -> Self:
        return self.model_copy(update={"seen": (truth.trips, slots)})

    def _usage(self, slot: int) -> float:
        known = np.ndim(self.usage) and 0 <= slot < len(self.usage)
        return float(self.usage[slot]) if known else 1.0

    def _unserved(self, wanted: Dynamics, store: Dynamics, horizon: Horizon) -> Array:
        """What a trip lacks counts when the car leaves, unless it left before the run began."""
        calendar, unserved = Calendar(horizon), super()._unserved(wanted, store, horizon)
        begun = (t for t in calendar.trips(self.trips) if t.start <= calendar.run_start)
        return unserved * (sum(calendar.spread(trip.start, trip.end) for trip in begun) > 0)

    def baseline(self, horizon: Horizon) -> Array:
        """It charges at full power whenever it can, until it holds all that the run will use."""
        store = self.dynamics(horizon)._replace(max_discharge=horizon.zeros())
        enough = store._replace(max_charge=horizon.zeros()).needed(horizon.hours)
        return store.holding(enough, horizon.hours)

    def carried(self, plan: Plan) -> dict[str, float]:
        if self.sessions is None:
            return super().carried(plan)
        state = {"initial": max(float(plan.states["energy"][-1]), 0.0), "final": 0.0}
        return state | self._left_outside(plan)
