"""Devices that store energy: what they all share, and the battery."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Annotated, Any, ClassVar, Self

import numpy as np
from pydantic import Field, InstanceOf, model_validator
from pydantic.json_schema import SkipJsonSchema

from gridbazaar.common.arrays import Array, Indices, constant
from gridbazaar.common.errors import InputError
from gridbazaar.common.fields import Efficiency, NonNegative
from gridbazaar.devices.base import (
    UNMET,
    Device,
    Expression,
    Formulation,
    Plan,
    Role,
    cp,
    remembered,
    within,
)
from gridbazaar.devices.dynamics import CHEAP_SHARE, TOPS_UP, Dynamics
from gridbazaar.devices.reach import charging_choices, shortfall, whole_charging, within_reach
from gridbazaar.protocols.messages import Range, StoreTerms
from gridbazaar.protocols.offers import Offer, Store, rises
from gridbazaar.time.horizon import Horizon

# As shares of the capacity.
_ROUNDING, _WASTE, _UNNOTICED = 1e-9, 2e-8, 1e-6
_OUTSIDE = "_outside"


class Storage(Device):
    """A subclass writes `wanted`, from which its formulation and its compiled form follow.

    While prices form it may charge and discharge at once. Where that would burn energy, `commit`
    decides on a direction: 1 to charge, −1 to discharge, 0 for either. With a least charging
    power, it decides every slot, and may choose `TOPS_UP`.
    """

    role: ClassVar[Role | None] = "storage"

    relaxed: SkipJsonSchema[InstanceOf[np.ndarray] | None] = Field(None, exclude=True, repr=False)
    """Its bounds as relaxed to fit a shared limit. `relaxed_to` sets them."""
    outside: SkipJsonSchema[float] = Field(0.0, exclude=True, repr=False)
    """How far below its floor the period before has left it, or if negative, above its ceiling."""
    spare: SkipJsonSchema[float | None] = Field(None, exclude=True, repr=False)
    """Behind a shared limit, the share of its power that it can count on after a look-ahead."""

    opened: SkipJsonSchema[float | None] = Field(None, exclude=True, repr=False)
    """In a day's later clearings, its `initial` at the start of that day."""

    def resumed(self, today: Plan) -> Mapping[str, Any]:
        return {**self.carried(today), "opened": getattr(self, "initial", None)}

    def _energy(self, level: Any) -> Any:
        """From the units of its `initial`."""
        return level

    def _paced(self, store: Dynamics, spare: float, horizon: Horizon) -> Dynamics:
        if horizon.ends_run:
            return store
        is_later = horizon.begun and self.opened is not None
        opened = self._energy(self.opened) if is_later else None
        return store.keeping_pace(
            spare, horizon, opened, self._more_drain(horizon.day_ahead or horizon)
        )

    def _more_drain(self, horizon: Horizon) -> float:
        """By how much its mean drain after the horizon is known to exceed that within it."""
        return 0.0

    def wanted(self, horizon: Horizon) -> Dynamics:
        """Its physics, with the bounds that its owner asks for."""
        raise NotImplementedError

    def dynamics(self, horizon: Horizon) -> Dynamics:
        """Its physics, with the bounds that it is held to."""
        return self._as_relaxed(horizon)

    def relaxable_store(self) -> Self:
        return self

    def relaxed_to(self, store: Dynamics) -> Self:
        """A copy that is held to the bounds and the drain of `store`."""
        rows = [store.floor, store.ceiling, store.drain, store.max_charge]
        return self.model_copy(update={"relaxed": np.array(rows)})

    def _as_relaxed(self, horizon: Horizon) -> Dynamics:
        if self.relaxed is None:
            return self.wanted(horizon)
        floor, ceiling, drain, most = self.relaxed
        return self.wanted(horizon)._replace(
            floor=floor, ceiling=ceiling, drain=drain, max_charge=most
        )

    def flows(self, store: Dynamics) -> tuple[Range, Array]:
        """The bounds on its charge, and its most discharge, with the choices that are decided."""
        if self.decided is None:
            return Range(
                constant(0.0, store.max_charge.shape), store.max_charge
            ), store.max_discharge
        least = np.where(self.decided == 1, store.least_charge, 0.0)
        most = np.where(self.decided < 0, 0.0, store.max_charge)
        return Range(least, most), np.where(self.decided > 0, 0.0, store.max_discharge)

    def topped_up(self) -> Indices:
        """The slots that it has decided to end full."""
        return np.flatnonzero(self.decided == TOPS_UP)

    def formulate(self, horizon: Horizon) -> Formulation:
        store = self.dynamics(horizon)
        model = self.formulation(store, horizon)
        others = dict(model.states)
        return replace(model, states=self.states(others.pop("energy"), store, horizon) | others)

    def formulation(self, store: Dynamics, horizon: Horizon) -> Formulation:
        """For any dynamics. Their bounds and drain may be expressions."""
        charge, discharge, energy = (cp.Variable(horizon.slots) for _ in range(3))
        charging, most_out = self.flows(store)
        before = np.eye(1, horizon.slots)[0] * store.initial + cp.hstack([[0.0], energy])[:-1]
        gained = cp.multiply(store.charge_gain, charge)
        inflow = gained - cp.multiply(1 / store.discharge_gain, discharge) - store.drain
        constraints = [
            energy == store.retention * before + horizon.hours * inflow,
            energy >= store.floor,
            energy <= store.ceiling,
            *within(charge, charging),
            discharge >= 0,
            discharge <= most_out,
        ]
        power, states = charge - discharge, {"energy": energy}
        choices: Sequence[Expression] = ()
        if store.cools:
            power = charge + discharge
            constraints.append(power <= store.max_charge)
        if len(filled := self.topped_up()):
            constraints.append(energy[filled] >= self.dynamics(horizon).ceiling[filled])
        if store.min_charge and self.decided is None:
            choices = on, full = cp.Variable(horizon.slots), cp.Variable(horizon.slots)
            states |= {"_on": on, "_full": full}
            least = cp.multiply(store.least_charge, on - full)
            constraints += [
                *within(charge, Range(least, cp.multiply(store.max_charge, on))),
                *within(full, Range(horizon.zeros(), on)),
                on <= (store.max_charge > 0),
                discharge <= cp.multiply(most_out, 1 - on),
                energy >= cp.multiply(self.dynamics(horizon).ceiling, full),
            ]
        left = store.end_value * energy[-1] if store.end_value else 0.0
        for level, rise in rises(store.end_steps, store.end_value):
            left -= rise * cp.pos(level - energy[-1])
        cost = cp.multiply(store.wear + store.haste, discharge)
        return Formulation(power, constraints, cost, states, choices=choices, end_value=left)

    def states(
        self, energy: Expression, store: Dynamics, horizon: Horizon
    ) -> dict[str, Expression]:
        """What it reports, given its `energy` under the dynamics `store`."""
        wanted = self.wanted(horizon)
        lacking = shortfall(wanted, store, self.outside) + self._unserved(wanted, store, horizon)
        lacking[lacking <= _UNNOTICED * np.abs(store.ceiling).max()] = 0.0
        below, above = wanted.floor - store.floor, store.ceiling - wanted.ceiling
        if not (lacking.any() or np.maximum(below, above).any()):
            return {"energy": energy}
        return {
            "energy": energy,
            UNMET: lacking,
            _OUTSIDE: np.maximum(below, 0) - np.maximum(above, 0),
        }

    def _left_outside(self, plan: Plan) -> dict[str, float]:
        if _OUTSIDE in plan.states:
            return {"outside": float(plan.states[_OUTSIDE][-1])}
        return {"outside": 0.0} if np.any(self.outside) else {}

    def _unserved(self, wanted: Dynamics, store: Dynamics, horizon: Horizon) -> Array:
        """The energy of the drain that was given up."""
        return horizon.hours * (wanted.drain - store.drain)

    def stored(self, plan: Plan) -> Array:
        return plan.states["energy"]

    def limits(self, horizon: Horizon) -> Range:
        store = self._as_relaxed(horizon)
        charging, most_out = self.flows(store)
        if store.cools:
            return Range(horizon.zeros(), store.max_charge.copy())
        return Range(charging.lower - most_out, np.copy(charging.upper))

    def offer(self, horizon: Horizon) -> Offer | None:
        terms = self.dynamics(horizon)._asdict()
        del terms["empty"], terms["haste"]
        return (Store(device=self.name, tops_up=bool(terms["min_charge"]), **terms),)

    def baseline_beside(self, net: Array, horizon: Horizon) -> Array:
        """It only soaks up the surplus in `net` and covers the deficit."""
        return self.dynamics(horizon).following(-net, horizon.hours)

    def commit(self, plan: Plan, horizon: Horizon, price: Array, draw: float) -> Self:
        store, energy = self.dynamics(horizon), self.stored(plan)
        # An award says nothing of the slots in which it cannot charge.
        is_open = self.decided is None or not self.decided[store.max_charge > 0].all()
        if store.min_charge and is_open:
            found = np.array([plan.states.get(name, 0.5) for name in ("_on", "_full")])
            if np.allclose(found, found.round(), rtol=0, atol=1e-7):
                return self.deciding(charging_choices(*found))
            return self.deciding(whole_charging(store, energy, horizon.hours, draw))
        kept = store.retention * np.concatenate([[store.initial], energy[:-1]])
        direction = plan.power
        if store.cools:
            direction = (energy - kept) / horizon.hours + store.drain
            burnt = horizon.hours * (plan.power - store.power_for(direction))
        else:
            burnt = kept + horizon.hours * (store.inflow(plan.power) - store.drain) - energy
        decided = horizon.zeros() if self.decided is None else self.decided
        burning = (burnt > _WASTE * store.ceiling.max()) & (decided == 0)
        if not burning.any():
            return self
        return self.deciding(np.where(burning, np.where(direction >= 0, 1.0, -1.0), decided))

    def incurred(self, plan: Plan, horizon: Horizon) -> Array:
        return horizon.zeros()


class StorageLoad(Storage):
    """A store that serves a need. Where the need is beyond it, it comes as near as it can."""

    role = "load"

    @remembered
    def dynamics(self, horizon: Horizon) -> Dynamics:
        return within_reach(self._as_relaxed(horizon), horizon.hours)

    def _ending(self, store: Dynamics, final: float, horizon: Horizon) -> Dynamics:
        """A `final` that is out of reach stays wanted, so that what it lacks is reported."""
        if not horizon.ends_run:
            shares = (self.spare, horizon.catching_up and horizon.catching_up.spare, CHEAP_SHARE)
            spare = min(share for share in shares if isinstance(share, float))
            return self._paced(store.ending(final, horizon).replenished(horizon), spare, horizon)
        floor = store.floor.copy()
        floor[-1] = max(floor[-1], final)
        return store._replace(floor=floor)

    def baseline_beside(self, net: Array, horizon: Horizon) -> Array:
        power = self.baseline(horizon)
        assert power is not None
        return power


class ElectricStore(Storage):
    """`E' = (1 − leakage)^h·E + h·(ηc·charge − discharge/ηd)` over a step of h hours."""

    capacity: NonNegative
    """The most energy that it holds."""
    max_charge: NonNegative
    """The most power that it draws."""
    max_discharge: NonNegative
    """The most power that it delivers."""
    initial: NonNegative
    """The energy at the start."""
    final: NonNegative | None = None
    """The least energy at the end of the run. Defaults to `initial`."""
    min_energy: NonNegative = 0.0
    """The least energy at the end of every slot. If it starts lower, it charges at full power."""
    charge_efficiency: Efficiency = 1.0
    """The share of the power drawn that is stored."""
    discharge_efficiency: Efficiency = 1.0
    """The share of the energy taken out that is delivered."""
    leakage: Annotated[NonNegative, Field(lt=1)] = 0.0
    """The share of the stored energy lost per hour."""
    wear: NonNegative = 0.0
    """The cost of wear, per unit of energy discharged."""

    @model_validator(mode="after")
    def _fits(self) -> Self:
        for field in ("initial", "final", "min_energy"):
            if (energy := getattr(self, field) or 0) > self.capacity:
                raise ValueError(f"{field} ({energy:g}) is above capacity ({self.capacity:g})")
        return self

    @property
    def target(self) -> float:
        """The least energy that it may end with."""
        least: float = np.maximum(
            self.initial if self.final is None else self.final, self.min_energy
        )
        return least

    def _physics(self, horizon: Horizon) -> Dynamics:
        shape = horizon.shape
        return Dynamics(
            initial=self.initial,
            retention=np.power(1 - self.leakage, horizon.hours),
            floor=constant(self.min_energy, shape),
            ceiling=constant(self.capacity, shape),
            max_charge=constant(self.max_charge, shape),
            max_discharge=constant(self.max_discharge, shape),
            charge_gain=constant(self.charge_efficiency, shape),
            discharge_gain=constant(self.discharge_efficiency, shape),
            drain=constant(0.0, shape),
            wear=self.wear,
        )

    def incurred(self, plan: Plan, horizon: Horizon) -> Array:
        return self.wear * np.maximum(-plan.power, 0)

    def carried(self, plan: Plan) -> dict[str, float]:
        energy = np.minimum(np.maximum(plan.states["energy"][-1], 0.0), self.capacity)
        return {"initial": energy, "final": self.target} | self._left_outside(plan)


class Battery(ElectricStore):
    """A stationary battery."""

    kind = "battery"
    chart_label = "Home batteries"
    supply_field = "max_discharge"
    stacks = True

    grid_charging: bool = True
    """Whether it may charge from the grid. If false, it charges with no more power than its owner
    generates.
    """

    @property
    def needs_own_supply(self) -> bool:
        return not self.grid_charging

    @remembered
    def wanted(self, horizon: Horizon) -> Dynamics:
        store = self._physics(horizon)
        if horizon.in_doubt:
            store = store.breaking_ties(horizon)
        if np.count_nonzero(is_low := self.initial < self.min_energy):
            reached = np.minimum(store.floor, store.fullest(horizon.hours))
            store = store._replace(floor=np.where(is_low, reached, store.floor))
        store = store.ending(self.target, horizon).refilled(horizon)
        # Where the market's supply is short, the operator values its energy from the offers.
        return store if self.spare is None else self._paced(store, self.spare, horizon)

    def states(
        self, energy: Expression, store: Dynamics, horizon: Horizon
    ) -> dict[str, Expression]:
        return (
            {"energy": energy} if self.relaxed is None else super().states(energy, store, horizon)
        )

    def check(self, horizon: Horizon) -> None:
        gain, slack = self.charge_efficiency * self.max_charge, _ROUNDING * self.capacity
        retention = (1 - self.leakage) ** horizon.hours
        if (1 - retention) * self.min_energy > horizon.hours * gain + slack:
            self._check_leakage(horizon)
        hours = horizon.hours_to_end
        if horizon.first or math.isinf(hours):
            return
        kept = (1 - self.leakage) ** hours
        gained = gain * (horizon.hours * (1 - kept) / (1 - retention) if retention < 1 else hours)
        if (fullest := kept * self.initial + gained) < self.target - slack:
            raise InputError(
                f"{'final' if self.target > self.min_energy else 'min_energy'}: at max_charge "
                f"{self.max_charge:g} it gets from {self.initial:g} to only "
                f"{fullest:g} of {self.target:g} in {hours:g} h"
            )

    def _check_leakage(self, horizon: Horizon) -> None:
        """It leaks faster than it can charge, so it may sink below its minimum."""
        fullest = self._physics(horizon).fullest(horizon.hours)
        if (short := fullest < self.min_energy - _ROUNDING * self.capacity).any():
            slot = int(np.argmax(short))
            raise InputError(
                f"min_energy: at max_charge {self.max_charge:g} it holds only {fullest[slot]:g} "
                f"of {self.min_energy:g} after slot {horizon.first + slot}"
            )

    def loosened(self) -> dict[str, Self]:
        if not self.capacity:
            return {}
        final = "final" if self.final is not None else "final (by default its initial)"
        free = {f"battery's {final}": {"final": 0.0}}
        if self.min_energy:
            free["battery's min_energy"] = {"min_energy": 0.0}
        return {name: self.model_copy(update=change) for name, change in free.items()}

    def store_terms(self, horizon: Horizon) -> StoreTerms:
        kept = self.dynamics(horizon).retention
        return StoreTerms(self.initial, kept, self.charge_efficiency, self.discharge_efficiency)
