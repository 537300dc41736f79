"""Settling which unit a series is in, from what the scenario and the file each say."""

import re
from dataclasses import dataclass
from math import isclose
from pathlib import PurePath

from gridbazaar.arrays import Array
from gridbazaar.errors import InputError
from gridbazaar.fields import Quantity
from gridbazaar.series.forms import Scaled
from gridbazaar.series.units import Unit, unit_in, unit_named
from gridbazaar.timeline import Units


@dataclass(frozen=True)
class Conversion:
    form: Scaled
    units: Units
    unit: Unit | None
    """None where the values are taken as they are."""
    label: str
    origin: str
    """Who says so: the `scenario` or the `file`; or it is `assumed`."""
    warnings: tuple[str, ...] = ()

    @property
    def per_row(self) -> bool:
        return self.unit is not None and self.unit.per_row

    def apply(self, values: Array) -> Array:
        if self.unit:
            values = self.unit.convert(values, self.units)
        return values * (1.0 if self.form.scale is None else self.form.scale) + self.form.add

    def check_scale(self, hours: float) -> None:
        """Refuse a `scale` that looks like the user's own conversion of the file's unit."""
        if self.origin != "file" or self.unit is None or self.form.scale in (None, 1):
            return
        factor = self.unit.factor_to(self.units)
        if isclose(self.form.scale or 0, factor / hours if self.per_row else factor):
            raise InputError(
                f"the file's {self.label} is converted, so `scale: {self.form.scale:g}` would "
                f"convert it twice; drop the scale, or confirm it with `unit: {self.label}`"
            )

    def doubts(self, file: str, hours: float) -> list[str]:
        """A warning if only the file's name gives a unit, and it would change the values."""
        stem = re.search(r"\D[_ -]([km]wh?)$", PurePath(file).stem, re.IGNORECASE)
        named = unit_in(stem[1]) if stem else None
        if (
            self.origin != "assumed"
            or self.label != self.units.power
            or self.form.scale
            or not named
        ):
            return []
        if isclose(named.factor_to(self.units), hours if named.per_row else 1):
            return []
        return [f"is read as {self.label}; if it is in {named.label}, set `unit: {named.label}`"]


def settle_unit(form: Scaled, found: Unit | None, quantity: Quantity, units: Units) -> Conversion:
    """`found` is the unit that the file gives."""
    stated = unit_named(form.unit) if form.unit else None
    if found and quantity == "price" and found.per_row and found.kind == "power":
        found = Unit(f"per {found.label}", "price", 1 / found.factor)  # As in "Price (MWh)".
    warnings = []
    if stated and found and not stated.agrees_with(found):
        warnings.append(
            f"the file says {found.label}, but `unit` says {stated.label}, which is used"
        )
    if (unit := stated or found) is None:
        label = {"power": units.power, "price": units.price}.get(quantity, "")
        return Conversion(form, units, None, label, "assumed")
    origin = "scenario" if stated else "file"
    if quantity == "other":
        return Conversion(form, units, stated, unit.label, origin, tuple(warnings))
    if unit.kind != quantity:
        problem = (
            f"{unit.label} is not a unit of {'power or energy' if quantity == 'power' else 'price'}"
        )
        if stated or form.scale is None:
            raise InputError(problem if stated else f"{problem}; check `column`, or set `scale`")
        return Conversion(
            form, units, None, unit.label, origin, (f"{problem}; only `scale` is applied",)
        )
    if not unit.is_in(units.currency) and form.scale is None:
        raise InputError(
            f"is in {unit.label}, but the scenario is in {units.currency}; "
            "change units.currency, or give the exchange rate as `scale`"
        )
    return Conversion(form, units, unit, unit.label, origin, tuple(warnings))
