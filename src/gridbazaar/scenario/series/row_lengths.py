"""How long each row of a series lasts."""

import numpy as np

from gridbazaar.common.arrays import Array
from gridbazaar.common.errors import InputError
from gridbazaar.scenario.series.dates import DAY

# So many equal spacings in a row are a change of resolution, not a string of gaps.
_RUN = 20
_HOUR = 3600


def row_lengths(time: Array, stated: Array | None, step: float | None) -> Array:
    """Seconds from each of some rising times to the end of its row.

    `stated` are the lengths that the file gives, which may be wrong around a clock change, and
    `step` the one that the scenario gives: infinite for rows that last until the next.
    """
    spacing = np.diff(time)
    given = np.empty(0) if stated is None else stated[stated > 0]
    if not len(spacing):
        if step == np.inf or (step is None and not len(given)):
            raise InputError("has a single row, so its length is unknown; set `step`")
        return np.array([step or given[0]])
    if step == np.inf or (step is None and _is_monthly(spacing)):
        return np.append(spacing, 31 * DAY if step is None else spacing[-1])
    lengths = np.full(len(time), step) if step else _by_spacing(spacing)
    to_next = np.append(spacing, np.nan)
    if stated is not None and step is None and len(given):
        # Rows that cover 15 minutes of every hour leave gaps.
        shorter = (stated > 0) & (stated < lengths - 60) & (stated == _commonest(given))
        lengths = np.where(shorter | (stated == to_next), stated, lengths)
        lengths[-1] = stated[-1] if stated[-1] > lengths[-1] + _HOUR else lengths[-1]
    # A row for a whole day is an hour shorter or longer when the clocks change.
    return np.where((lengths % DAY == 0) & (np.abs(to_next - lengths) <= _HOUR), to_next, lengths)


def _by_spacing(spacing: Array) -> Array:
    starts = np.flatnonzero(np.diff(spacing, prepend=np.nan))
    counts = np.diff(starts, append=len(spacing))
    is_long = counts >= _RUN
    # A file may begin just before it changes from hours to parts of an hour, or end just after.
    for pair in ([0, 1], [-1, -2]) if len(starts) > 1 else ():
        (fine, _), (coarse, rows) = sorted(zip(spacing[starts[pair]], counts[pair], strict=True))
        is_change = (
            coarse in (_HOUR / 2, _HOUR) and not coarse % fine and coarse * rows >= 2 * _HOUR
        )
        if is_change and counts[pair].min() > 1 and (is_long[pair[1]] or len(starts) == 2):
            is_long[pair] = True
    if not len(long_runs := starts[is_long]):
        return np.full(len(spacing) + 1, _commonest(spacing))
    latest = np.searchsorted(long_runs, np.arange(len(spacing) + 1), side="right") - 1
    return spacing[long_runs[np.maximum(latest, 0)]]


def _commonest(lengths: Array) -> float:
    values, counts = np.unique(lengths, return_counts=True)
    return float(values[counts.argmax()])


def _is_monthly(spacing: Array) -> bool:
    return bool(np.all(np.abs(spacing / DAY - 29.5) < 1.6))
