"""A column's values on the slots, with its energy kept and every gap accounted for."""

from collections.abc import Callable

import numpy as np

from gridbazaar.arrays import Array, Mask
from gridbazaar.errors import InputError
from gridbazaar.series.forms import Timed
from gridbazaar.series.placement import Placement
from gridbazaar.timeline import spoken

_FILL = "set `fill: linear`, `fill: previous` or `fill: zero`"


class Resampler:
    """For one column. `cell` gives a row's text, for messages."""

    def __init__(self, placement: Placement, form: Timed, cell: Callable[[int], str]) -> None:
        self._at, self._form, self._cell = placement, form, cell
        self.warnings: list[str] = []
        self.clock_warnings: list[str] = []
        """Those that hold for the whole file."""
        self.filled = 0.0
        """Seconds of the run that the file had no value for."""

    def per_slot(self, values: Array, *, energy: bool, power: bool) -> Array:
        """Means over each slot. An `energy` in a row is first divided by the row's hours."""
        at = self._at
        rates = values[at.rows]
        if self._form.cumulative and not energy:
            raise InputError("a running total needs a unit of energy, such as `unit: kWh`")
        if self._form.cumulative:
            rates = self._increments(rates)
        elif energy and rates[0] > rates[-1] - rates[0] > 0 and _never_falls(rates):
            self.warnings.append(
                "its values only rise; if it is a running total, set `cumulative: true`"
            )
        if energy:
            rates = rates / (np.maximum(at.end - at.start, 1) / 3600)
        padded = self._check_skipped(values)
        if at.lone.any():
            rates = self._over_repeated_hour(rates, padded, power)
        pieces = np.where(at.piece_row < 0, np.nan, rates[at.piece_row])
        if (missing := np.isnan(pieces)).any():
            pieces[missing] = self._fill(rates, missing)
        shares = pieces * (at.piece_length / at.slot_length)
        return np.bincount(at.piece_slot, shares).astype(np.float64)

    def _increments(self, readings: Array) -> Array:
        at = self._at
        rises = np.diff(readings, prepend=np.nan)
        for place in at.piece_row[(at.piece_row >= 0) & (rises[at.piece_row] < 0)][:1]:
            raise InputError(f"the running total falls in row {at.line(place)}")
        return rises

    def _check_skipped(self, values: Array) -> bool:
        """Whether the file keeps 24 hours on every day, with zeros in the hour that is skipped."""
        at = self._at
        held = {row: time for row, time in at.skipped.items() if not np.isnan(values[row])}
        for row, time in held.items():
            problem = f"row {at.stamps.lines[row]} is at a time that the clocks of {at.clock} skip"
            advice = (
                "if the file ignores daylight saving, set `zone` to its offset, such as '+01:00'"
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
            raise InputError(f"{gap}; {_FILL}")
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
        return (
            f"nothing from {at.when(at.end[after - 1])} to {at.when(at.start[after])}, "
            f"between rows {at.line(after - 1)} and {at.line(after)}"
        )


def _never_falls(values: Array) -> bool:
    return len(values) > 20 and not (np.diff(values) < 0).any()
