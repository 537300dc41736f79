"""The occurrences of clock windows in a horizon, across midnight and across clock changes."""

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from functools import cached_property, lru_cache
from typing import Any, NamedTuple

import numpy as np

from gridbazaar.common.arrays import Array, Indices, Mask
from gridbazaar.time.horizon import Horizon
from gridbazaar.time.windows import Window, window_length

_DIGITS = 9
_THURSDAY = 3
"""The weekday from which NumPy counts its dates."""


class Recurrence(NamedTuple):
    """When an appliance may run. Its windows do not overlap."""

    windows: tuple[Window, ...]
    days: tuple[int, ...] | None = None
    """The weekdays on which the windows open, or None for all."""
    joined: bool = False
    """Whether the windows that open on one day count as one occurrence."""


@dataclass(frozen=True)
class Occurrence:
    """The arrays have a value for each slot that it touches, from its opening on."""

    window: int
    """Which of the pattern's windows opens it."""
    length: float
    """The hours from its opening to its close, as the clock shows them."""
    slots: Indices
    """Counted from the horizon's first, and so negative for the day before."""
    share: Array
    """How much of the slot lies inside."""
    since: Array
    """The hours from the opening to the start of the slot, as the clock shows them."""
    left: Array
    """The real hours from the start of the slot until the window closes, or 0 if it is closed."""
    in_run: Mask
    now: Mask
    """Which slots belong to the run, and which to the horizon."""
    shortened: bool
    """Whether the clocks skip a part of it."""

    @cached_property
    def here(self) -> Indices:
        """Its slots in the horizon."""
        return self.slots[self.now]

    @cached_property
    def past(self) -> Mask:
        """The slots that an earlier clearing has settled."""
        return self.in_run & (self.slots < 0)

    @cached_property
    def later(self) -> Mask:
        """The slots that are left to a later clearing."""
        return self.in_run & ~self.now & (self.slots >= 0)

    @cached_property
    def is_cut(self) -> bool:
        """Whether the run begins or ends inside it."""
        return not self.in_run.all()

    @cached_property
    def is_within_horizon(self) -> bool:
        return bool(self.now.all())

    def only(self, kept: Mask | Indices) -> "Occurrence":
        return replace(self, **{name: getattr(self, name)[kept] for name in _BY_SLOT})


_BY_SLOT = ("slots", "share", "since", "left", "in_run", "now")


def is_typical_day(horizon: Horizon) -> bool:
    """A run of one day or less stands for a typical day, whose windows wrap around."""
    horizon = horizon.day_ahead or horizon
    return horizon.ends_run and not horizon.first and horizon.days[0].stop == horizon.slots


@lru_cache(maxsize=2048)
def occurrences(pattern: Recurrence, horizon: Horizon, continued: bool) -> tuple[Occurrence, ...]:
    """No two share a slot. `continued` says that the run began before the horizon."""
    if ahead := horizon.day_ahead:
        every = [
            replace(
                one, slots=one.slots - horizon.begun, now=one.now & (one.slots >= horizon.begun)
            )
            for one in occurrences(pattern, ahead, bool(ahead.elapsed))
        ]
    elif is_typical_day(horizon):
        return tuple(_apart(_wrapped(pattern, horizon)))
    else:
        every = _apart(found for _, found in _by_day(pattern, horizon, continued, pattern.days))
    return tuple(found for found in every if len(found.here))


def _by_day(
    pattern: Recurrence, horizon: Horizon, continued: bool, weekdays: Sequence[int] | None
) -> Iterator[tuple[int, Occurrence]]:
    """In the order in which they open, each with its day. The horizon starts on day 0."""
    order = sorted(range(len(pattern.windows)), key=lambda place: pattern.windows[place][0] % 24)
    days = math.ceil((horizon.clock[0] + horizon.slots * horizon.hours + 1) / 24)
    # One that is over may still hold the slot in which the next one opens.
    for day in range(-2, days):
        if _opens_on(day, weekdays, horizon):
            for group in [order] if pattern.joined else [[place] for place in order]:
                yield day, _occurrence(pattern, group, day, horizon, continued)


def _opens_on(day: int, weekdays: Sequence[int] | None, horizon: Horizon) -> bool:
    if weekdays is None or horizon.dates is None:
        return True
    return (int(horizon.dates[0].astype(int)) + day + _THURSDAY) % 7 in weekdays


def _occurrence(
    pattern: Recurrence, group: Sequence[int], day: int, horizon: Horizon, continued: bool
) -> Occurrence:
    hours, opening = horizon.hours, 24 * day + pattern.windows[group[0]][0] % 24
    parts = []
    for place in group:
        window = pattern.windows[place]
        start = 24 * day + window[0] % 24
        end = start + window_length(window)
        opens, closes = (round(_elapsed(at, horizon) / hours, _DIGITS) for at in (start, end))
        slots = np.arange(math.floor(opens), max(math.ceil(closes), math.floor(opens) + 1))
        parts.append(
            Occurrence(
                window=group[0],
                length=end - opening,
                slots=slots,
                share=np.minimum(slots + 1, closes) - np.maximum(slots, opens),
                since=(_shown(np.asarray(slots * hours), horizon) - opening).round(_DIGITS),
                left=np.where(slots >= opens, hours * (closes - slots), 0.0),
                in_run=((slots >= 0) | continued) & (slots + 0.5 < horizon.hours_to_end / hours),
                now=(slots >= 0) & (slots < horizon.slots),
                shortened=hours * (closes - opens) < end - start - 1e-6,
            )
        )
    return _merged(parts)


def _wrapped(pattern: Recurrence, horizon: Horizon) -> Iterator[Occurrence]:
    """The part of a window at the start of the day follows the part at its end."""
    by_window: dict[int, list[tuple[int, Occurrence]]] = {}
    for day, found in _by_day(pattern, horizon, continued=False, weekdays=None):
        by_window.setdefault(found.window, []).insert(0, (day, found.only(found.now)))
    for parts in by_window.values():
        inside = [(day, part) for day, part in parts if len(part.slots)] or [(0, parts[0][1])]
        if _opens_on(inside[0][0], pattern.days, horizon):
            found = _merged([part for _, part in inside])
            if window_length(pattern.windows[found.window]) == 24:
                left = np.asarray(horizon.hours * (horizon.slots - found.slots))
                found = replace(found, left=left)
            yield found


def _merged(parts: Sequence[Occurrence]) -> Occurrence:
    """One after the other. A slot that two of them touch is listed once."""
    if len(parts) == 1:
        return parts[0]
    arrays: dict[str, Any] = {
        name: np.concatenate([getattr(part, name) for part in parts]) for name in _BY_SLOT
    }
    joined = replace(parts[-1], shortened=any(part.shortened for part in parts), **arrays)
    _, first, same = np.unique(joined.slots, return_index=True, return_inverse=True)
    left, since = np.zeros(len(first)), np.full(len(first), -np.inf)
    np.maximum.at(left, same, joined.left)
    np.maximum.at(since, same, joined.since)
    share = np.bincount(same, joined.share).astype(np.float64)
    return replace(joined, share=share[same], left=left[same], since=since[same]).only(
        np.sort(first)
    )


def _apart(found: Iterator[Occurrence]) -> list[Occurrence]:
    """A slot in which one closes and the next opens belongs to the first."""
    apart: list[Occurrence] = []
    owners: dict[int, int] = {}
    for one in found:
        taken = np.array([slot in owners for slot in one.slots.tolist()], np.bool_)
        for slot, share in zip(one.slots[taken].tolist(), one.share[taken], strict=True):
            if (owner := apart[owners[slot]]).window == one.window:
                owner.share[owner.slots == slot] += share
        apart.append(one.only(~taken))
        owners |= dict.fromkeys(apart[-1].slots.tolist(), len(apart) - 1)
    return apart


def _shown(elapsed: Array, horizon: Horizon) -> Array:
    """What the clock shows so long after the horizon's start, counted on past midnight."""
    shown: Array = horizon.clock[0] + elapsed
    for at, gained in horizon.clock_changes:
        shown = shown + gained * (1.0 * (elapsed + 1e-9 >= at) - (at <= 0))
    return shown


def _elapsed(shown: float, horizon: Horizon) -> float:
    """The hours after the horizon's start at which the clock first shows this time, or a later."""
    changes, since = horizon.clock_changes, -math.inf
    elapsed = shown - float(horizon.clock[0]) + sum(gained for at, gained in changes if at <= 0)
    for at, gained in changes:
        if elapsed < at - 1e-9:
            break
        elapsed, since = elapsed - gained, at
    return max(elapsed, since)
