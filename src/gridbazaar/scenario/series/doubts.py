"""Warnings about values that could be read, but may not be what the user means."""

import re
from math import isclose
from pathlib import PurePath

import numpy as np

from gridbazaar.common.arrays import Array
from gridbazaar.common.fields import SMALL_NEGATIVE, Units
from gridbazaar.scenario.series.schema import UNTIL_NEXT, FileSeries, Scaled, TimedSeries
from gridbazaar.scenario.series.timestamps import Stamps
from gridbazaar.scenario.series.units import Conversion, currency_codes, unit_in
from gridbazaar.time.fields import spoken

RADIATION_TIMES = (
    "Open-Meteo's radiation of this name is the mean of the interval before each time; if it is "
    "from there, set `stamps: end`, or else `stamps: start` to confirm"
)
_OTHER_WEATHER = {"irradiance": "J/cm²", "speed": "km/h", "temperature": "°F"}
_HOME_PEAK, _HOME_MEAN = 100, 30
"""In kW."""
# Roughly how many of a currency make a euro or a dollar. Only the order of magnitude matters.
_CURRENCIES = dict.fromkeys(("eur", "usd", "gbp", "chf", "aud", "nzd", "cad", "sgd"), 1)
_CURRENCIES |= dict.fromkeys(("pln", "ron", "brl", "dkk", "cny"), 4)
_CURRENCIES |= {"nok": 8, "sek": 8, "czk": 20, "zar": 20, "mxn": 20, "inr": 80, "jpy": 150}
_CURRENCIES |= {"huf": 400, "krw": 1400}
_DEAREST_USUAL, _DEAREST_EVER, _CHEAPEST = 2, 25, 0.001
"""In such a currency per kWh."""


def assumed_power(conversion: Conversion, form: FileSeries, seconds: float) -> list[str]:
    """If nothing gives the unit, and the values would differ were they an energy in each row."""
    units, hours = conversion.units, seconds / 3600
    if conversion.origin != "assumed" or isclose(form.scale or 0, 1 / hours):
        return []
    stem = re.search(r"\D[_ -]([km]wh?)$", PurePath(form.file).stem, re.IGNORECASE)
    likely = unit_in(stem[1] if stem else units.energy)
    if not likely or isclose(likely.factor_to(units), hours if likely.per_row else 1):
        return []
    return [
        f"states no unit, and is read as {units.power}; if its rows of {spoken(seconds)} are in "
        f"{likely.label}, set `unit: {likely.label}`, or else `unit: {units.power}` to confirm"
    ]


def assumed_weather(conversion: Conversion, form: FileSeries) -> list[str]:
    """A `scale` is taken for the user's own conversion."""
    if not form.measures or conversion.origin != "assumed" or form.scale is not None:
        return []
    usual, other = conversion.label, _OTHER_WEATHER[form.measures]
    return [
        f"states no unit, and is read as {usual}; if it is in another, such as {other}, set "
        f"`unit`, or else `unit: {usual}` to confirm"
    ]


def unused_options(form: TimedSeries, stamps: Stamps) -> list[str]:
    """Those that can have no effect on these rows. A remedy that was not needed is not one."""
    unused = {"falls": "without `cumulative: true`"} if not form.cumulative else {}
    if form.cumulative:
        names = ["step", *["stamps"] * (form.stamps == "start")]
        unused = dict.fromkeys(names, "on a running total, whose readings have no length")
    elif form.stamps == "end" and stamps.has_intervals:
        unused["stamps"] = "as the file gives each row's whole interval"
    if form.unit == "%" and form.scale is None:
        unused["unit"] = "on per cent; to turn them into a share, set `scale: 0.01`"
    if not stamps.timed:
        unused.pop("step", None)
        names = ["zone", "stamps", "duplicates", "repeated_hour", "dates"]
        names += ["step"] * (form.step == UNTIL_NEXT)
        unused |= dict.fromkeys(names, "on rows without times, which begin with the run")
        unused["typical_year"] = (
            "on rows without times, unless they fill a year and time.start is set"
        )
    return [
        f"`{name}` has no effect {why}" for name, why in unused.items() if getattr(form, name, None)
    ]


def unlikely_price(values: Array, units: Units, unit: str) -> list[str]:
    """`unit` says what the file's values were taken to be."""
    size = _CURRENCIES.get(next(iter(currency_codes(units.currency)), ""))
    if size is None or not values.any():
        return []
    prices = np.abs(values) / size / (1000 if units.power == "MW" else 1)
    if np.median(prices) <= _DEAREST_USUAL and _CHEAPEST <= prices.max() <= _DEAREST_EVER:
        return []
    return [
        f"read as {unit}, it reaches {np.abs(values).max():,.4g} {units.price}, which is unlike "
        f"any market's price; if it is in {units.currency}/MWh, ct/kWh or the like, set `unit`"
    ]


def unlikely_home(least: float, mean: float, most: float, units: Units) -> list[str]:
    kilo, peak = 1000 if units.power == "MW" else 1, max(most, -least)
    if peak * kilo <= _HOME_PEAK and abs(mean) * kilo <= _HOME_MEAN:
        return []
    return [
        f"reaches {peak:,.4g} {units.power}, which is more than a home draws or makes; "
        "if it is in W or Wh set `unit`, and if it is a running total `cumulative: true` too"
    ]


def large_clip(values: Array, form: Scaled) -> list[str]:
    """`values` are those that `form` is about to adjust."""
    if not form.clip:
        return []
    values = values * (form.scale or 1)
    if values.min() >= -SMALL_NEGATIVE * values.max() or values.min() >= 0:
        return []
    return [f"`clip` turns values as low as {values.min():.4g} into zero; check their sign"]
