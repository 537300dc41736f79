"""Generated stand-ins for data. They are plausible shapes, and no measurement of anything."""

from dataclasses import dataclass
from functools import cached_property
from typing import Annotated, Any, Literal, Self

import numpy as np
from pydantic import Field, model_validator

from gridbazaar.common.arrays import Array
from gridbazaar.common.fields import Model, NonNegative, Number
from gridbazaar.common.seeding import stream
from gridbazaar.time.horizon import Horizon

_NORTH, _SOUTH, _TILT = 48.0, -34.0, 23.44
_SOUTHERN_ZONES = (
    *("Australia/", "Antarctica/", "America/Argentina/", "Pacific/Auckland", "Pacific/Chatham"),
    *("Africa/Johannesburg", "Africa/Windhoek", "Africa/Maputo", "Africa/Gaborone"),
    *("America/Sao_Paulo", "America/Santiago", "America/Montevideo", "America/Asuncion"),
)
_OPTIONS = {
    "household": {"scale"},
    "solar": {"scale", "latitude", "season"},
    "temperature": {"mean", "swing", "latitude", "season"},
    "hot_water": {"scale"},
    "commuting": {"scale"},
}
_SCALES = {"hot_water": 0.25, "commuting": 8.0}


@dataclass(frozen=True)
class Site:
    """What the profiles of one scenario have in common."""

    horizon: Horizon
    seed: int
    zone: str | None = None
    kilowatts: float = 1.0
    """The number of kilowatts in the scenario's unit of power."""

    @cached_property
    def clock(self) -> Array:
        """At the middle of each slot, as is `elapsed`."""
        return (self.horizon.clock + self.horizon.hours / 2) % 24

    @cached_property
    def elapsed(self) -> Array:
        return (np.arange(self.horizon.slots) + 0.5) * self.horizon.hours

    @cached_property
    def year(self) -> Array | None:
        """The share of the year that has passed, if the scenario has dates."""
        if (dates := self.horizon.dates) is None:
            return None
        return np.asarray((dates - dates.astype("datetime64[Y]")).astype(float) / 365.25)

    @cached_property
    def weather(self) -> Array:
        """Warm and cold spells of a few days, in kelvin. Every home has the same."""
        return 3 * _drift(self.elapsed / 72, stream(self.seed, "weather"))


class Profile(Model):
    """A series, or a car's trips, from a seeded generator."""

    generate: Literal["household", "solar", "temperature", "hot_water", "commuting"]
    """What it stands in for. `commuting` makes a car's trips, and the others make a series."""
    scale: NonNegative | None = None
    """The mean power of a household or of its hot water, the peak solar power, or the energy of a
    commute.
    """
    latitude: Annotated[Number, Field(ge=-90, le=90)] | None = None
    """Degrees north. By default 48, or −34 in a well-known southern time zone."""
    season: bool = True
    """Whether sun and temperature follow the date, where the scenario has a `start`."""
    mean: Number = 10.0
    """The year's mean temperature, in °C."""
    swing: NonNegative = 9.0
    """How far above the mean the warmest month is, and below it the coldest."""

    @model_validator(mode="after")
    def _only_its_own_options(self) -> Self:
        if strange := self.model_fields_set - _OPTIONS[self.generate] - {"generate"}:
            known = ", ".join(sorted(_OPTIONS[self.generate]))
            raise ValueError(
                f"{min(strange)}: does not apply to {self.generate}, which takes {known}"
            )
        return self

    def generated(self, site: Site, rng: np.random.Generator) -> Array | list[dict[str, Any]]:
        usual = _SCALES[self.generate] / site.kilowatts if self.generate in _SCALES else 1.0
        scale = usual if self.scale is None else self.scale
        year = site.year if self.season else None
        latitude = self.latitude
        if latitude is None:
            latitude = _SOUTH if (site.zone or "").startswith(_SOUTHERN_ZONES) else _NORTH
        match self.generate:
            case "household":
                return scale * _household(site.clock, site.elapsed, rng)
            case "solar":
                clouds = np.clip(0.8 + 0.12 * _drift(site.elapsed, rng), 0.1, 1)
                return scale * (_clear_sky(site.clock, year, latitude) * clouds)
            case "temperature":
                # The coldest days come in late January in the north, and the warmest hour at 15:00.
                summer = (
                    0 if year is None else -np.sign(latitude) * np.cos(2 * np.pi * (year - 0.06))
                )
                daily = 3.5 * np.cos(2 * np.pi * (site.clock - 15) / 24)
                return np.asarray(self.mean + self.swing * summer + daily + site.weather)
            case "hot_water":
                return scale * _hot_water(site, rng)
            case "commuting":
                return _commuting(scale, rng, weekly=site.year is not None)


def _household(clock: Array, elapsed: Array, rng: np.random.Generator) -> Array:
    floor = rng.uniform(0.35, 0.55)
    peaks = [
        (rng.normal(7.2, 0.6), 1.1, rng.uniform(0.7, 1.4)),
        (rng.normal(13.0, 1.0), 2.5, rng.uniform(0.1, 0.5)),
        (rng.normal(18.8, 0.7), 1.6, rng.uniform(1.5, 2.4)),
    ]
    shape = floor + sum(height * _bell(clock, centre, width) for centre, width, height in peaks)
    mean = floor + sum(height * width for _, width, height in peaks) * (2 * np.pi) ** 0.5 / 24
    return np.asarray(shape / mean * np.maximum(1 + 0.2 * _drift(elapsed, rng), 0.1))


def _clear_sky(clock: Array, year: Array | None, latitude: float) -> Array:
    """It is 1 at noon in midsummer. With no date, every day is a bell from 06:00 to 18:00."""
    if year is None:
        return np.maximum(np.sin((clock - 6) / 12 * np.pi), 0) ** 1.5
    north, sun = np.radians(latitude), np.radians(-_TILT) * np.cos(2 * np.pi * (year + 10 / 365))
    height = np.sin(north) * np.sin(sun) - np.cos(north) * np.cos(sun) * np.cos(clock / 12 * np.pi)
    noon = np.maximum(np.cos(north - sun), 1e-9)
    highest = np.cos(np.radians(max(abs(latitude) - _TILT, 0)))
    return np.asarray((np.maximum(height, 0) / noon) ** 1.5 * noon / highest)


def _hot_water(site: Site, rng: np.random.Generator) -> Array:
    """Showers in the morning and the evening, and a little by day. Its mean is about 1."""
    morning = rng.uniform(0.3, 0.55)
    uses = [
        (rng.normal(7, 0.6), 0.7, morning),
        (13, 3, 0.15),
        (rng.normal(20, 0.9), 1.1, 0.85 - morning),
    ]
    # A long slot would miss a short peak, so each slot is the mean of several moments.
    moments = site.clock + site.horizon.hours * (np.arange(12)[:, None] - 5.5) / 12
    shape = sum(share / width * _bell(moments, centre, width) for centre, width, share in uses)
    daily = np.maximum(1 + 0.2 * _drift(site.elapsed / 12, rng), 0.1)
    return np.asarray(np.mean(shape, axis=0) * 24 / (2 * np.pi) ** 0.5 * daily)


def _commuting(energy: float, rng: np.random.Generator, *, weekly: bool) -> list[dict[str, Any]]:
    """To work on weekdays, and an outing at the weekend. With no dates, every day is a weekday."""

    def trip(leaves: float, hours: float, share: float) -> dict[str, Any]:
        away = [round(4 * hour) / 4 for hour in (leaves, leaves + hours)]
        return {"away": away, "energy": share * energy}

    work = trip(rng.uniform(6.5, 8.75), rng.uniform(8.5, 10.5), rng.uniform(0.5, 1.5))
    outing = trip(rng.uniform(9, 13), rng.uniform(2, 6), rng.uniform(0.3, 1.3))
    day = ("sat", "sun")[rng.integers(2)]
    return [work | {"days": "mon-fri"}, outing | {"days": day}] if weekly else [work]


def _bell(clock: Array, centre: float, width: float) -> Array:
    distance = (clock - centre + 12) % 24 - 12
    return np.exp(-0.5 * (distance / width) ** 2)


def _drift(elapsed: Array, rng: np.random.Generator) -> Array:
    """Noise drawn for each whole unit of `elapsed`, the same at every step length."""
    knots = int(elapsed[-1]) + 2
    return np.interp(elapsed, np.arange(knots), rng.normal(size=knots))
