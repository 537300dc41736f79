"""The levels of energy that a store can reach, and what it does about needs beyond them."""

from typing import TypeAlias

import numpy as np

from gridbazaar.common.arrays import Array
from gridbazaar.devices.dynamics import TOPS_UP, Dynamics

Span: TypeAlias = tuple[float, float]
"""Every level from the first to the second."""

# A charger with a single power reaches ever more separate levels. Some are enough to choose from.
_MOST_SPANS = 48
_ROUNDING = 1e-9


def within_reach(wanted: Dynamics, hours: float) -> Dynamics:
    """Dynamics that some schedule obeys, and that depart from `wanted` no more than they must.

    Earlier needs come first. A bound that is out of reach moves to the nearest level in reach.
    """
    if not wanted.min_charge and _is_within_reach(wanted, hours):
        return wanted
    return _reachable(wanted, hours)[0]


def shortfall(wanted: Dynamics, store: Dynamics, reported: float) -> Array:
    """The energy that would have had to come or go in each slot to keep the wanted bounds.

    An earlier period has `reported` how far below its floor it starts, or if negative, above.
    """
    outside = np.array([wanted.floor - store.floor, store.ceiling - wanted.ceiling])
    before = np.column_stack([np.maximum([reported, -reported], 0), outside[:, :-1]])
    return np.asarray(np.maximum(outside - wanted.retention * before, 0).sum(axis=0))


def charging_choices(on: Array, full: Array) -> Array:
    """From two whole shares for each slot: whether it charges, and whether it must end full."""
    return np.asarray(2 * on.round() - 1 + full.round())


def whole_charging(store: Dynamics, planned: Array, hours: float, draw: float) -> Array:
    """The choices, 1 to charge, −1 not to or `TOPS_UP`, of a schedule near the `planned` energy.

    It is traced back through the levels that can be reached, so it obeys every bound. `draw` keeps
    alike stores from rounding alike.
    """
    store, reach = _reachable(store, hours)
    reach.insert(0, [(store.initial, store.initial)])
    wishes, kept = [store.initial, *planned.tolist()], store.retention
    slack = _ROUNDING * float(np.abs(store.ceiling).max())
    energy = min(
        (min(max(wishes[-1], low), high) for low, high in reach[-1]),
        key=lambda level: abs(level - wishes[-1]),
    )
    choices = np.empty(len(planned))
    for slot, (out, least, most, drained) in reversed(list(enumerate(_steps(store, hours)))):
        options, ways = [], [(-1, (-out, 0.0)), *[(1, (least, most))] * (most > 0)]
        if most > 0 and energy >= store.ceiling[slot] - slack:
            ways.append((TOPS_UP, (0.0, least)))
        for choice, gains in ways:
            lowest, highest = ((energy + drained - gain) / kept for gain in reversed(gains))
            for low, high in reach[slot]:
                level = min(max(min(max(wishes[slot], lowest), highest), low), high)
                missed = max(lowest - level, level - highest, slack)
                distance = abs(level - wishes[slot]) + 0.8 * (draw - 0.5) * least * (choice == 1)
                options.append((missed, distance, choice, level))
        _, _, choices[slot], energy = min(options)
    return choices


def _steps(store: Dynamics, hours: float) -> list[list[float]]:
    """For each slot, as energy: the most discharged, the least and most charged, and the drain."""
    gain, out = store.charge_gain, store.max_discharge / store.discharge_gain
    rows = [out, gain * store.least_charge, gain * store.max_charge, store.drain]
    return list((hours * np.array(rows)).T.tolist())


def _is_within_reach(store: Dynamics, hours: float) -> bool:
    low = high = store.initial
    empties = np.full(len(store.floor), -np.inf) if store.empty is None else store.empty
    bounds = store.floor.tolist(), store.ceiling.tolist(), empties.tolist()
    for (out, _, most, drained), floor, ceiling, empty in zip(
        _steps(store, hours), *bounds, strict=True
    ):
        idle = store.retention * high - drained
        low, high = store.retention * low - out - drained, idle + most
        if low > ceiling or high < floor or floor > ceiling or (drained > 0 and idle < empty):
            return False
        low, high = (low if low > floor else floor), (high if high < ceiling else ceiling)
    return True


def _reachable(wanted: Dynamics, hours: float) -> tuple[Dynamics, list[list[Span]]]:
    """The relaxed dynamics, and the levels that they allow at the end of each slot."""
    floors, ceilings, drain = wanted.floor.tolist(), wanted.ceiling.tolist(), wanted.drain.copy()
    spans, reach, kept = [(wanted.initial, wanted.initial)], [], wanted.retention
    for slot, (out, least, most, drained) in enumerate(_steps(wanted, hours)):
        if wanted.empty is not None and drained > 0:
            left = max(kept * spans[-1][1] - float(wanted.empty[slot]), 0.0)
            if left < drained:
                drained, drain[slot] = left, left / hours
        gains = ((-out, 0.0), (least, most)) if least > 0 else ((-out, most),)
        idle = [(kept * low - drained, kept * high - drained) for low, high in spans]
        fills = any(low <= ceilings[slot] <= high + least for low, high in idle)
        spans = _merged(
            [(low + down, high + up) for low, high in idle for down, up in gains]
            + [(ceilings[slot], ceilings[slot])] * fills
        )
        ceiling = ceilings[slot] = max(ceilings[slot], spans[0][0])
        spans = [(low, min(high, ceiling)) for low, high in spans if low <= ceiling]
        floor = floors[slot] = min(floors[slot], spans[-1][1])
        spans = [(max(low, floor), high) for low, high in spans if high >= floor]
        if len(spans) > _MOST_SPANS:
            places = np.linspace(0, len(spans) - 1, _MOST_SPANS).round().astype(int)
            spans = [spans[place] for place in places]
        reach.append(spans)
    return wanted._replace(floor=np.array(floors), ceiling=np.array(ceilings), drain=drain), reach


def _merged(spans: list[Span]) -> list[Span]:
    """In order, and with none that touch."""
    spans.sort()
    merged = spans[:1]
    for low, high in spans[1:]:
        if low > merged[-1][1] + 1e-13 * abs(low):
            merged.append((low, high))
        elif high > merged[-1][1]:
            merged[-1] = merged[-1][0], high
    return merged
