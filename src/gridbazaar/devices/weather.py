"""From weather to power. Speeds are in m/s, irradiance in W/m², areas in m² and power in W."""

import numpy as np

from gridbazaar.arrays import Array

AIR_DENSITY = 1.225
"""At sea level and 15 °C, in kg/m³."""
BETZ_LIMIT = 16 / 27


def pv_power(irradiance: Array, area: float, efficiency: float) -> Array:
    return efficiency * area * irradiance


def hub_speed(speed: Array, height: float, hub_height: float, shear: float) -> Array:
    """The wind at the hub, by the power law, from a measurement at `height`."""
    return speed * float((hub_height / height) ** shear)


def rotor_power(
    speed: Array, area: float, coefficient: float, air_density: float = AIR_DENSITY
) -> Array:
    """The share `coefficient` of the power in the wind that crosses a swept area."""
    return 0.5 * air_density * coefficient * area * speed**3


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


def gusts(ceiling: Array, samples: int, sub_horizons: int, seed: int) -> Array:
    """Speeds drawn evenly below each slot's ceiling, by sample, sub-horizon and slot."""
    twister = np.random.Generator(np.random.MT19937(seed))
    return twister.random((samples, sub_horizons, ceiling.size)) * ceiling
