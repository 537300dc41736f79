"""A meter's running total: recognising one, and the energy between its readings."""

from bisect import bisect_right

import numpy as np

from gridbazaar.common.arrays import Array, Indices
from gridbazaar.common.errors import InputError
from gridbazaar.scenario.series.placement import Placement

# A step back is small if the register makes it up in so many seconds at its mean rate.
_SMALL_STEP = 3 * 3600


def looks_like_register(values: Array) -> bool:
    """Whether values rise nearly all the way: from a high start, or for a long time."""
    if (blank := np.isnan(values)).any():
        values = values[~blank]
    if len(values) < 4 or (rise := values[-1] - values[0]) <= 0:
        return False
    steps = np.diff(values)
    if -np.minimum(steps, 0).sum() > rise / 4 or (ups := (steps > 0).sum()) < 3:
        return False
    high = values[0] > (1 if len(values) > 20 else 10) * rise
    return bool(high or ups > (20 if values[0] == 0 else 100))


def rises(readings: Array, at: Placement, falls: str | None, warnings: list[str]) -> Array:
    """The rise up to each reading from the one before. NaN where it is unknown or not needed.

    A rise across blank readings is spread evenly over them, so none of it is lost.
    """
    known = np.flatnonzero(~np.isnan(readings))
    if falls == "skip":
        known = known[_longest_rise(readings[known])]
    first = np.searchsorted(at.end[known], at.edges[0], side="right") - 1
    known = known[max(int(first), 0) : np.searchsorted(at.end[known], at.edges[-1]) + 1]
    if not len(known):
        return np.full(len(readings), np.nan)
    if len(absent := np.setdiff1d(np.arange(known[0], known[-1]), known)):
        warnings.append(
            f"the energy is spread evenly across {len(absent)} blank or faulty reading(s); "
            f"the first is in row {at.line(absent[0])}"
        )
    totals = readings[known]
    if falls == "reset":
        # A wobble of the last digit is no reset, and would count the whole total again.
        lost = np.where(totals[1:] < 0.9 * totals[:-1], totals[:-1], 0)
        totals = totals + np.append(0, np.cumsum(lost))
    if falls != "export":
        totals = _without_steps_back(totals, known, at, _mean_rate(readings, at.end), warnings)
    return np.diff(np.interp(at.end, at.end[known], totals, np.nan, np.nan), prepend=np.nan)


def _mean_rate(readings: Array, times: Array) -> float:
    """Per second, from the first reading to the last, without the leaps of resets and faults."""
    known = ~np.isnan(readings)
    steps, totals = np.diff(readings[known]), readings[known]
    calm = np.abs(steps) < np.maximum(totals[1:], totals[:-1]) / 2
    return float(steps[calm].sum() / max(np.ptp(times[known]), 1))


def _without_steps_back(
    totals: Array, places: Indices, at: Placement, rate: float, warnings: list[str]
) -> Array:
    highest = np.maximum.accumulate(totals)
    if not (behind := highest - totals).any():
        return totals
    falling = np.diff(totals, prepend=totals[0]) < 0
    # A register that falls three times running is measuring export.
    large = (behind > rate * _SMALL_STEP) | (falling & np.roll(falling, 1) & np.roll(falling, 2))
    if large.any():
        raise InputError(
            f"the running total falls in row {at.line(places[large.argmax()])}; set `falls: reset` "
            "if it starts again from zero, `falls: export` if it runs backwards on export, or "
            "`falls: skip` if a reading is faulty"
        )
    warnings.append(
        f"the running total steps back by up to {behind.max():.3g}, first in row "
        f"{at.line(places[falling.argmax()])}, and is held until it catches up; "
        "if it runs backwards on export, set `falls: export`"
    )
    return highest


def _longest_rise(values: Array) -> Indices:
    """The places of the longest subsequence that never falls, which leaves out dips and spikes."""
    lowest_ends: list[float] = []
    lengths = np.empty(len(values), np.intp)
    for place, value in enumerate(values.tolist()):
        lengths[place] = length = bisect_right(lowest_ends, value)
        lowest_ends[length : length + 1] = [value]
    kept: list[int] = []
    for place in reversed(range(len(values))):
        if lengths[place] == len(lowest_ends) - 1 - len(kept):
            kept.append(place)
    return np.array(kept[::-1], np.intp)
