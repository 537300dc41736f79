"""Resampling a column's values to the scenario's slots."""

from collections.abc import Callable

import numpy as np

from gridbazaar.common.arrays import Array, Mask
from gridbazaar.common.errors import InputError
from gridbazaar.common.fields import Quantity
from gridbazaar.scenario.series.placement import AT_NIGHT, Placement
from gridbazaar.scenario.series.registers import looks_like_register, rises
from gridbazaar.scenario.series.schema import TimedSeries
from gridbazaar.scenario.series.units import Conversion
from gridbazaar.time.fields import spoken

_FILL = "set `fill: linear`, `fill: previous` or `fill: zero`"
_PLACEHOLDERS = (99.9, 999, 999.9, 9999, 9999.9, 99_999, 999_999, 65_535, 2**31 - 1, 2**32 - 1)


class Resampler:
    """For one column. `cell` gives a row's text, for messages."""

    def __init__(self, placement: Placement, form: TimedSeries, cell: Callable[[int], str]) -> None:
        self._at, self._form, self._cell = placement, form, cell
        self.warnings: list[str] = []
        self.clock_warnings: list[str] = []
        """Those that hold for the whole file."""
        self.filled = 0.0
        """Seconds of the run that the file had no value for."""

    def per_slot(self, values: Array, conversion: Conversion, quantity: Quantity) -> Array:
        """Means over each slot, converted. An energy is first divided by its row's hours."""
        at, power = self._at, quantity == "power"
        energy, assumed = conversion.per_row, conversion.origin == "assumed"
        if self._form.missing is not None:
            values = np.where(values == self._form.missing, np.nan, values)
        rates = values[at.rows]
        if self._form.cumulative and not energy:
            raise InputError("a running total needs a unit of energy, such as `unit: kWh`")
        if self._form.cumulative:
            rates = rises(rates, at, self._form.falls, self.warnings)
        elif power and (energy or assumed) and looks_like_register(rates):
            options = "`cumulative: true`" + " and its `unit`, such as kWh" * assumed
            self.warnings.append(f"its values only rise; if it is a running total, set {options}")
        else:
            self._look_for_placeholder(rates)
        if energy:
            rates = rates / at.hours
        padded = self._check_skipped(values)
        if at.lone.any() and not self._form.cumulative:
            rates = self._over_repeated_hour(rates, padded, power)
        if at.is_slots and not np.isnan(rates).any():
            return conversion.converted(rates + 0.0)  # As in a sum, −0.0 becomes 0.0.
        pieces = np.where(at.piece_row < 0, np.nan, rates[at.piece_row])
        missing = np.isnan(pieces)
        if at.partly:
            inside = (at.piece_start >= at.start[0]) & (at.piece_start < at.end[-1])
            missing &= inside & bool(self._form.fill)
        if missing.any():
            pieces[missing] = self._fill(rates, missing)
        shares = pieces * (at.piece_length / at.slot_length)
        return conversion.converted(np.bincount(at.piece_slot, shares).astype(np.float64))

    def _look_for_placeholder(self, values: Array) -> None:
        if not (np.abs(values) >= min(_PLACEHOLDERS)).any():
            return
        if not (marked := np.isin(np.abs(values), _PLACEHOLDERS)).any():
            return
        at, others = self._at, np.abs(values[~marked & ~np.isnan(values)])
        odd = marked & (np.abs(values) > 5 * others.max(initial=0))
        for place in at.piece_row[(at.piece_row >= 0) & odd[at.piece_row]][:1]:
            self.warnings.append(
                f"row {at.line(place)} holds {values[place]:g}, far from every other value; "
                f"if that stands for no reading, set `missing: {values[place]:g}`"
            )

    def _check_skipped(self, values: Array) -> bool:
        """Whether the file keeps 24 hours on every day, with zeros in the hour that is skipped."""
        at = self._at
        held = {row: time for row, time in at.skipped.items() if not np.isnan(values[row])}
        for row, time in held.items():
            problem = f"row {at.stamps.row(row)} is at a time that the clocks of {at.clock} skip"
            advice = (
                f"if the file keeps standard time all year, set `zone: '{at.standard_time}'`, "
                "and if it is in UTC, `zone: UTC`"
            )
            if values[row] and at.edges[0] < time < at.edges[-1]:
                raise InputError(f"{problem}; {advice}")
            if not self._form.zone and not self.clock_warnings:
                self.clock_warnings.append(f"{problem}, and is left out; {advice}")
        return bool(held) and not values[list(held)].any()

    def _over_repeated_hour(self, rates: Array, padded: bool, power: bool) -> Array:
        at, meaning = self._at, self._form.repeated_hour
        used = at.piece_row[(at.piece_row >= 0) & at.lone[at.piece_row]]
        if meaning is None and len(used):
            problem = f"row {at.line(used[0])} is the only one for a time that the clocks repeat"
            if not (padded or at.stamps.full_days):
                raise InputError(
                    f"{problem}; set `repeated_hour: sum` if it adds up both passes, "
                    "or `repeated_hour: same` if it holds for each"
                )
            meaning = "sum" if power else "same"
            self.clock_warnings.append(f"{problem}; it is read as `repeated_hour: {meaning}`")
        return np.where(at.lone, rates / 2, rates) if meaning == "sum" else rates

    def _fill(self, rates: Array, missing: Mask) -> Array:
        at, method = self._at, self._form.fill
        known, gap = ~np.isnan(rates), self._gap(missing)
        if not known.any():
            raise InputError(f"has no numbers: {gap}")
        if method is None:
            advice = "the run has no value at all, so check time.start" if missing.all() else _FILL
            row = np.searchsorted(at.start, at.piece_start[missing][0], side="right") - 1
            apart = np.diff(at.start[row : row + 2]).sum() * (at.piece_row[missing][0] < 0)
            if at.by_day and 4 * 3600 < apart < 20 * 3600:
                advice = f"{AT_NIGHT}; if not, {advice}"
            elif apart == 3600 and not at.start[row] % 1800:
                advice = f"if that row is for the whole hour, set `step: varies`; if not, {advice}"
            raise InputError(f"{gap}; {at.turns() or advice}")
        self.filled = float(at.piece_length[missing].sum())
        self.warnings.append(
            f"filled {spoken(self.filled)} (`fill: {method}`); the first gap: {gap}"
        )
        middles = at.piece_start[missing] + at.piece_length[missing] / 2
        if method == "linear":
            return np.interp(middles, (at.start + at.end)[known] / 2, rates[known])
        if method == "previous":
            return rates[known][np.maximum(np.searchsorted(at.start[known], middles) - 1, 0)]
        return np.zeros(len(middles))

    def _gap(self, missing: Mask) -> str:
        at = self._at
        piece = int(missing.argmax())
        if (place := at.piece_row[piece]) >= 0:
            text = self._cell(int(at.rows[place]))
            held = f"holds '{text:.40}', which gives no value" if text else "is blank"
            return f"row {at.line(place)} ({at.when(at.start[place])}) {held}"
        after = np.searchsorted(at.start, at.piece_start[piece], side="right")
        if after == 0:
            return f"nothing before {at.when(at.start[0])}, in row {at.line(0)}"
        if after == len(at.start):
            return f"nothing after {at.when(at.end[-1])}, in row {at.line(-1)}"
        return (
            f"nothing from {at.when(at.end[after - 1])} to {at.when(at.start[after])}, "
            f"between rows {at.line(after - 1)} and {at.line(after)}"
        )
