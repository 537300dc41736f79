"""Devices that keep something warm: a heat pump with its building, and a hot-water tank."""

import math
from types import MappingProxyType
from typing import Annotated, Any, Self

import numpy as np
from pydantic import AfterValidator, Field, PrivateAttr, model_validator

from gridbazaar.common.arrays import Array, read_only
from gridbazaar.common.fields import Efficiency, NonNegative, Number, Positive, PowerSeries, Series
from gridbazaar.devices.base import (
    UNMET,
    UNMET_DEGREES,
    Expression,
    Plan,
    remembered,
    require_ordered,
)
from gridbazaar.devices.dynamics import Dynamics
from gridbazaar.devices.storage import StorageLoad
from gridbazaar.time.horizon import Horizon

_KELVIN = 273.15
_COLDEST, _HOTTEST = -90.0, 150.0
_LEAST_COP, _MOST_COP = 1.0, 8.0
_CHILLED_WATER, _MAINS_WATER = 7.0, 10.0
_KWH_PER_LITRE_KELVIN = 1.163e-3


def _in_celsius(degrees: Any) -> Any:
    for extreme in (np.min(degrees), np.max(degrees)):
        if not _COLDEST <= extreme <= _HOTTEST:
            raise ValueError(f"{extreme:g} is not a plausible temperature in °C")
    return degrees


def _above_zero(values: Array) -> Array:
    if values.min() <= 0:
        raise ValueError(f"should be above 0, but is {values.min():g} in slot {values.argmin()}")
    return values


Celsius = Annotated[Number, AfterValidator(_in_celsius)]
CelsiusSeries = Annotated[Series, AfterValidator(_in_celsius)]
CopSeries = Annotated[Series, AfterValidator(_above_zero)]


class ThermalStore(StorageLoad):
    """`T' = a·T + (1 − a)·(ambient + heat/heat_loss)`, with `a = exp(−h·heat_loss/capacity)`.

    As a store, its energy is the heat above a temperature that it never falls to.
    """

    max_power: NonNegative
    """The most electric power that it draws."""
    initial: Celsius
    """The temperature at the start, in °C."""
    min: CelsiusSeries
    """The lowest temperature at the end of each slot."""
    max: CelsiusSeries
    """The highest temperature at the end of each slot."""
    final: Celsius | None = None
    """The lowest temperature at the end of the run. Defaults to `initial`."""

    @property
    def _capacity(self) -> float:
        """Energy per kelvin."""
        raise NotImplementedError

    @property
    def _ground(self) -> float:
        """The temperature at which its energy is zero."""
        raise NotImplementedError

    def check(self, horizon: Horizon) -> None:
        require_ordered(horizon, min=self.min, max=self.max)

    @model_validator(mode="after")
    def _final_fits(self) -> Self:
        if self.final is not None and self.final > (highest := self.max.max()):
            raise ValueError(f"final ({self.final:g}) is above max ({highest:g})")
        return self

    def _store(
        self, horizon: Horizon, loss: float, ambient: Array | float, gains: Array, cop: Array
    ) -> Dynamics:
        decay = horizon.hours * loss / self._capacity
        # Some of the heat that comes in during a slot has gone again by its end.
        left = -math.expm1(-decay) / decay if decay else 1.0
        return Dynamics(
            initial=self._energy(self.initial),
            retention=max(math.exp(-decay), 1e-12),
            floor=self._energy(self.min),
            ceiling=self._energy(self.max),
            max_charge=horizon.full(self.max_power),
            max_discharge=horizon.zeros(),
            charge_gain=left * cop,
            discharge_gain=1 / (left * cop),
            drain=-left * (loss * (ambient - self._ground) + gains),
        )

    def _energy(self, temperature: Any) -> Any:
        return self._capacity * (temperature - self._ground)

    @property
    def _target(self) -> float:
        return self.initial if self.final is None else self.final

    def _warm_at_the_end(self, store: Dynamics, horizon: Horizon) -> Dynamics:
        return self._ending(store, self._energy(min(self._target, float(self.max[-1]))), horizon)

    def states(
        self, energy: Expression, store: Dynamics, horizon: Horizon
    ) -> dict[str, Expression]:
        states = super().states(energy, store, horizon)
        states["_energy"] = states.pop("energy")
        if UNMET in states:
            wanted = self.wanted(horizon)
            outside = (store.ceiling - wanted.ceiling) - (wanted.floor - store.floor)
            states[UNMET_DEGREES] = outside / self._capacity
        return states | {"temperature": self._ground + energy / self._capacity}

    def loosened(self) -> dict[str, Self]:
        final = "final" if self.final is not None else "final (by default its initial)"
        free: dict[str, dict[str, Any]] = {
            final: {"final": _COLDEST},
            "min": {"min": self.min - 10},
        }
        owner = self.kind.replace("_", " ")
        return {f"{owner}'s {name}": self.model_copy(update=new) for name, new in free.items()}

    def stored(self, plan: Plan) -> Array:
        return plan.states["_energy"]

    def carried(self, plan: Plan) -> dict[str, float]:
        state = {"initial": float(plan.states["temperature"][-1]), "final": self._target}
        return state | self._left_outside(plan)


class HeatPump(ThermalStore):
    """`T' = a·T + (1 − a)·(outdoor + (cop·p + gains)/heat_loss)`. Cooling takes heat out."""

    kind = "heat_pump"
    chart_label = "Heat pumps"
    forecast_fields = MappingProxyType({"outdoor": "temperature"})

    outdoor: CelsiusSeries
    """The temperature outdoors, in °C."""
    heat_loss: Positive
    """The heat that the building loses, as power per kelvin above the temperature outdoors."""
    heat_capacity: Positive
    """The heat that the building holds, as energy per kelvin."""
    cop: CopSeries | None = None
    """The coefficient of performance: the heat given per unit of electricity. By default it follows
    the temperature outdoors.
    """
    supply: Annotated[Celsius, Field(gt=0)] = 35.0
    """The temperature of the water that it heats, in °C. It is used only without `cop`."""
    efficiency: Efficiency = 0.4
    """The share of the ideal (Carnot) COP that it reaches. It is used only without `cop`."""
    gains: PowerSeries = Field(default=0, validate_default=True)
    """The heat from the sun, people and appliances, as power."""
    cooling: bool = False
    """Whether it can also cool."""
    cooling_cop: CopSeries | None = None
    """The heat removed per unit of electricity. Defaults to `cop`, or else follows the weather."""

    @model_validator(mode="after")
    def _one_rule_for_the_cop(self) -> Self:
        for field in ("supply", "efficiency"):
            if self.cop is not None and field in self.model_fields_set:
                raise ValueError(
                    f"{field}: has no effect where cop is given; leave one of them out"
                )
        if self.cooling_cop is not None and not self.cooling:
            raise ValueError("cooling_cop: has no effect unless cooling is true")
        return self

    @property
    def _capacity(self) -> float:
        return self.heat_capacity

    @property
    def _ground(self) -> float:
        return min(self.initial, float(self.min.min()), float(self.outdoor.min())) - 1

    @remembered
    def wanted(self, horizon: Horizon) -> Dynamics:
        cop = self._cop(self.cop, self.supply, self.supply - self.outdoor)
        store = self._store(horizon, self.heat_loss, self.outdoor, self.gains, cop)
        if self.cooling:
            given = self.cop if self.cooling_cop is None else self.cooling_cop
            cooling_cop = self._cop(given, _CHILLED_WATER, self.outdoor - _CHILLED_WATER)
            gain = store.discharge_gain * cop / cooling_cop
            store = store._replace(max_discharge=store.max_charge, discharge_gain=gain, cools=True)
        store = self._warm_at_the_end(store, horizon)
        # Heat that is left over saves nothing in weather that needs no heating.
        if self.cooling or (self.outdoor + self.gains / self.heat_loss - self.min).mean() >= 0:
            return store._replace(end_value=0.0)
        return store

    def _cop(self, given: Array | None, water: float, lift: Array) -> Array:
        """The one that is given, or else a share of the ideal one."""
        if given is not None:
            return given
        ideal = (water + _KELVIN) / np.maximum(lift, 1e-3)
        return np.clip(self.efficiency * ideal, _LEAST_COP, _MOST_COP)

    def baseline(self, horizon: Horizon) -> Array:
        """A thermostat that heats to `min`, and cools to `max`, starting as late as it can."""
        store = self.dynamics(horizon)
        return store.holding(store.floor, horizon.hours)

    def with_forecast_error(self, factor: Array) -> Self:
        """The error is in the difference between indoors and outdoors, which drives the demand."""
        indoors = (self.min + self.max) / 2
        outdoor = read_only(indoors + factor * (self.outdoor - indoors))
        return self.model_copy(update={"outdoor": outdoor})


class WaterHeater(ThermalStore):
    """A well-mixed tank, which gains `cop·p − draw` and loses `heat_loss·(T − room)`."""

    kind = "water_heater"
    chart_label = "Hot water"
    forecast_fields = MappingProxyType({"draw": "load"})

    litres: Positive
    """The size of the tank, in litres."""
    draw: PowerSeries
    """The heat in the water that is used, as power."""
    cop: CopSeries = Field(default=1, validate_default=True)
    """The heat given per unit of electricity."""
    heat_loss: NonNegative = 0.0
    """The heat that the tank loses, as power per kelvin above the room's temperature."""
    room: Celsius = 20.0
    """The temperature around the tank."""
    _kilowatts: float = PrivateAttr(1.0)
    """The number of kilowatts in the scenario's unit of power."""

    def model_post_init(self, context: Any) -> None:
        if context is not None and context.units.power == "MW":
            self._kilowatts = 1000.0

    @property
    def _capacity(self) -> float:
        return self.litres * _KWH_PER_LITRE_KELVIN / self._kilowatts

    @property
    def _ground(self) -> float:
        return min(self.initial, float(self.min.min()), self.room, _MAINS_WATER) - 1

    @remembered
    def wanted(self, horizon: Horizon) -> Dynamics:
        store = self._store(horizon, self.heat_loss, self.room, -self.draw, self.cop)
        # No draw takes it below the temperature of the water that refills it.
        coldest = np.minimum(store.floor, self._energy(_MAINS_WATER))
        empty = coldest - horizon.hours * store.charge_gain * store.max_charge
        return self._warm_at_the_end(store._replace(empty=empty), horizon)

    def baseline(self, horizon: Horizon) -> Array:
        """A thermostat that reheats at once to the temperature at which it must end."""
        return self.dynamics(horizon).holding(
            horizon.full(self._energy(self._target)), horizon.hours
        )
