"""Converting weather to power, for panels and turbines that a scenario describes physically.

Speeds are in m/s, irradiance in W/m², areas in m² and power in W.
"""

import math
from collections.abc import Mapping
from typing import Annotated, Any, Self

import numpy as np
from pydantic import AfterValidator, Field, ValidationInfo, model_validator

from gridbazaar.common.arrays import Array
from gridbazaar.common.errors import InputError, suggestion
from gridbazaar.common.fields import (
    Count,
    Efficiency,
    Model,
    NonNegative,
    Number,
    Positive,
    SeriesOf,
)

AIR_DENSITY = 1.225
"""At sea level and 15 °C, in kg/m³."""
BETZ_LIMIT = 16 / 27


def power_coefficient(tip_speed_ratio: float, pitch: float = 0.0) -> float:
    """The usual fit for a three-bladed rotor, with the pitch in degrees. It peaks at 0.48."""
    inverse = 1 / (tip_speed_ratio + 0.08 * pitch) - 0.035 / (pitch**3 + 1)
    lift = 0.5176 * (116 * inverse - 0.4 * pitch - 5) * np.exp(-21 * inverse)
    return max(float(lift + 0.0068 * tip_speed_ratio), 0.0)


def power_curve(speed: Array, cut_in: float, rated_speed: float, cut_out: float) -> Array:
    """A turbine's output as a share of its rating.

    Below the rated speed it is the parabola that is 0 at cut-in, 1 at the rated speed, and on the
    cubic law midway. That parabola can dip below zero just after cut-in, where it is held at 0.
    """
    midway = ((cut_in + rated_speed) / (2 * rated_speed)) ** 3
    along = np.clip((speed - cut_in) / (rated_speed - cut_in), 0, 1)
    share = along * (4 * midway - 1 + (2 - 4 * midway) * along)
    return np.where(speed < cut_out, np.clip(share, 0, 1), 0.0)


_MOST_DRAWS = 20_000_000
_FASTEST_WIND = 120
_ROTOR_FIELDS = {"power_coefficient", "tip_speed_ratio", "pitch", "air_density", "efficiency"}


def _on_earth(speed: Array) -> Array:
    if speed.max() > _FASTEST_WIND:
        raise ValueError(f"{speed.max():g} is faster than any wind; speeds are in m/s")
    return speed


Speed = Annotated[Array, SeriesOf("other", signed=False), AfterValidator(_on_earth)]


class Plant(Model):
    def power(self, watts_per_unit: float) -> Array:
        """The power available, in the scenario's unit."""
        raise NotImplementedError


class Panels(Plant):
    irradiance: Annotated[Array, SeriesOf("other")]
    """The irradiance on the panels, in W/m². Negative readings count as zero."""
    area: Positive
    """The area of the panels, in m²."""
    efficiency: Efficiency
    """The share of the irradiance that becomes electric power."""
    rated: Positive | None = None
    """The most power that the inverter can deliver."""

    def power(self, watts_per_unit: float) -> Array:
        watts = self.efficiency * self.area * self.irradiance
        return np.clip(watts / watts_per_unit, 0, self.rated)


class Turbine(Plant):
    """Either a rotor of some `area`, or a power curve that reaches `rated` at `rated_speed`."""

    height: Positive = 10.0
    """The height at which the speed was measured, in m."""
    hub_height: Positive | None = None
    """The height of the hub, in m. By default it is `height`."""
    shear: Annotated[Number, Field(ge=0, le=1)] = 1 / 7
    """The exponent by which the speed grows with height."""
    area: Positive | None = None
    """The area swept by the rotor, in m²."""
    power_coefficient: Annotated[Number, Field(gt=0, le=BETZ_LIMIT)] | None = None
    """The share of the wind's power that the rotor captures. By default it follows from the tip
    speed ratio and the pitch.
    """
    tip_speed_ratio: Annotated[Number, Field(gt=0, le=25)] = 8.1
    """The speed of the blades' tips over that of the wind."""
    pitch: Annotated[Number, Field(ge=0, le=90)] = 0.0
    """The pitch of the blades, in degrees."""
    air_density: Positive = AIR_DENSITY
    """The density of the air, in kg/m³."""
    efficiency: Efficiency = 1.0
    """The efficiency from the shaft to the terminals."""
    rated: Positive | None = None
    """The rated power, which is the most that it generates."""
    cut_in: NonNegative = 0.0
    """The least speed at which it runs, in m/s."""
    rated_speed: Positive | None = None
    """The wind speed at which it reaches its rated power, in m/s."""
    cut_out: Positive | None = None
    """The speed at which it shuts down, in m/s."""

    @model_validator(mode="after")
    def _one_model(self) -> Self:
        if (self.area is None) == (self.rated_speed is None):
            raise ValueError("give either area, for a rotor, or rated_speed, for a power curve")
        if self.rated_speed and self.rated is None:
            raise ValueError("a power curve needs rated, the power at rated_speed")
        if self.rated_speed and (unused := _ROTOR_FIELDS & self.model_fields_set):
            raise ValueError(f"{min(unused)} describes a rotor, and a power curve does not use it")
        speeds = [s for s in (self.cut_in, self.rated_speed, self.cut_out) if s is not None]
        if (np.diff(speeds) <= 0).any():
            raise ValueError("cut_in, rated_speed and cut_out should rise in that order")
        return self

    def _output(self, measured: Array, watts_per_unit: float) -> Array:
        # The wind at the hub, by the power law.
        speed = measured * ((self.hub_height or self.height) / self.height) ** self.shear
        cut_out = self.cut_out or np.inf
        if self.rated and self.rated_speed:
            return self.rated * power_curve(speed, self.cut_in, self.rated_speed, cut_out)
        share = self.power_coefficient or power_coefficient(self.tip_speed_ratio, self.pitch)
        # The rotor takes its share of the power in the wind that crosses the swept area.
        shaft = 0.5 * self.air_density * share * (self.area or 0.0) * speed**3
        power = np.clip(self.efficiency * shaft / watts_per_unit, 0, self.rated)
        return np.where((speed >= self.cut_in) & (speed < cut_out), power, 0.0)


class SteadyWind(Turbine):
    speed: Speed
    """The wind speed, in m/s."""

    def power(self, watts_per_unit: float) -> Array:
        return self._output(self.speed, watts_per_unit)


class GustyWind(Turbine):
    """Its power has a row for each sample: the mean over each slot's sub-horizons."""

    max_speed: Speed
    """Speeds are drawn evenly between zero and this, in m/s."""
    count: Count = 50
    """The number of samples."""
    sub_horizons: Count = 8
    """How many speeds are drawn in a slot."""
    seed: Annotated[int, Field(ge=0)] = 0
    """The seed from which the speeds are drawn."""

    def power(self, watts_per_unit: float) -> Array:
        shape = self.count, self.sub_horizons, self.max_speed.size
        if math.prod(shape) > _MOST_DRAWS:
            raise InputError(f"count × sub_horizons × slots is above the limit of {_MOST_DRAWS:,}")
        twister = np.random.Generator(np.random.MT19937(self.seed))
        speeds = twister.random(shape) * self.max_speed
        return np.asarray(self._output(speeds, watts_per_unit).mean(axis=1))


def power_of(plant: type[Plant], written: Any, info: ValidationInfo) -> Any:
    """The power of `plant` if `written` describes one, and otherwise `written` itself."""
    known = plant.model_fields
    if not isinstance(written, Mapping) or "file" in written or known.keys().isdisjoint(written):
        return written
    for name in written.keys() - known.keys():
        raise InputError(f"unknown field '{name}'; {suggestion(name, known)}")
    in_megawatts = info.context is not None and info.context.units.power == "MW"
    return plant.model_validate(written, context=info.context).power(1e6 if in_megawatts else 1e3)
