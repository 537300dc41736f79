"""What the price step does to each row, and the sums that it needs of them.

Every sum also keeps what rounding leaves out of it. Its total is then the same to the last bit,
however the rows are divided among threads and hosts.
"""

import numpy as np

from gridbazaar.common.arrays import Array, Indices
from gridbazaar.solvers.compiled.jit import entry_point, inlined, kernel, reduction
from gridbazaar.solvers.compiled.layout import (
    BACK,
    BID,
    LAST_STEP,
    LAST_TARGET,
    MEMORY,
    MIX,
    OWN_PRICE,
    POINT,
    POWER_CHANGES,
    PRICE_CHANGES,
    PRODUCTS,
    REFIT,
    RELAXATION,
    ROW_ANCHOR,
    ROW_STIFFNESS,
    SERIES_SUMMED,
    STEP_CHANGES,
    TARGET_CHANGES,
)

_MOST_CHANGE, _CLOSING_CHANGE = 5.0, 3.0
# 0.5 would go all the way to the observed slope.
_PACE = 0.4
_MOST_RATIO = _MOST_CHANGE ** (1 / _PACE)
# As multiples of a typical price over the row's weight.
_SOFTEST, _STIFFEST = 1 / 30, 1e4


@entry_point
def add_rows(values: Array, rows: Indices, market: Indices, sums: Array) -> None:
    """Add some rows to the sums of their markets, which lie one after the other.

    Their positive parts go into one more, at the end.
    """
    slots = values.shape[1]
    positive = np.empty(slots)
    for row in rows:
        _add(sums, market[row] * slots, values[row])
        for slot in range(slots):
            positive[slot] = max(values[row, slot], 0.0)
        _add(sums, sums.shape[1] - slots, positive)


@entry_point
def measure(
    state: Array,
    weight: Array,
    moves: Array,
    market: Indices,
    rows: Indices,
    bids: Array,
    price: Array,
    observed: bool,
    remembered: int,
    sums: Array,
) -> None:
    """Note the bids, and add up all that `rows.Measures` holds.

    `moves[row]` says whether a row is quoted, and whether it has an owner. `remembered` counts
    Anderson's changes, and is −1 where there is no last step either.
    """
    slots = state.shape[2]
    series, own, products = (
        np.empty((SERIES_SUMMED, slots)),
        np.empty((5, slots)),
        np.zeros(PRODUCTS),
    )
    points, moved, gives, gaps, squares = series[0], series[1], series[2], series[3], series[4]
    step, change, target, pulled, pulled_change = own[0], own[1], own[2], own[3], own[4]
    for row in rows:
        anchor, stiffness, bid, quoted = (
            state[ROW_ANCHOR, row],
            state[ROW_STIFFNESS, row],
            bids[row],
            moves[row, 0],
        )
        size, owned, point = weight[row], moves[row, 1], state[POINT, row]
        for slot in range(slots):
            points[slot], gives[slot] = point[slot], quoted / stiffness[slot]
            moved[slot] = (bid[slot] - anchor[slot]) * quoted
        for slot in range(slots):
            pulled[slot] = gap = stiffness[slot] * moved[slot]
            gaps[slot], squares[slot] = owned * size[slot] * gap, owned * size[slot] * gap * gap
        _add(sums, market[row] * series.size, series.reshape(-1))
        _observe(state, row, bid, price[market[row]], pulled, observed)
        for slot in range(slots):
            step[slot], pulled[slot] = RELAXATION * moved[slot], RELAXATION * pulled[slot]
        products[0] = _dot(step, pulled)
        if remembered >= 0:
            last_step, last_target = state[LAST_STEP, row], state[LAST_TARGET, row]
            for slot in range(slots):
                change[slot] = step[slot] - last_step[slot]
                target[slot] = point[slot] + step[slot] - last_target[slot]
            for slot in range(slots):
                pulled_change[slot], step[slot] = (
                    stiffness[slot] * change[slot],
                    stiffness[slot] * target[slot],
                )
            products[1], products[2], products[3] = (
                _dot(change, pulled_change),
                _dot(change, pulled),
                _dot(target, step),
            )
            for place in range(remembered):
                products[4 + place] = _dot(state[STEP_CHANGES + place, row], pulled_change)
                products[4 + MEMORY + place] = _dot(state[STEP_CHANGES + place, row], pulled)
                products[4 + 2 * MEMORY + place] = _dot(state[TARGET_CHANGES + place, row], step)
        _add(sums, sums.shape[1] - PRODUCTS, products)


@entry_point
def advance(
    state: Array,
    weight: Array,
    moves: Array,
    market: Indices,
    rows: Indices,
    price: Array,
    rule: int,
    place: int,
    mix: Array,
    refit: tuple[float, bool, bool],
) -> None:
    """Move each point by the `rule`, and set its anchor. A change is remembered at `place`."""
    slots = state.shape[2]
    step = np.empty(slots)
    for row in rows:
        point, anchor, stiffness = (
            state[POINT, row],
            state[ROW_ANCHOR, row],
            state[ROW_STIFFNESS, row],
        )
        bid, own_price = state[BID, row], price[market[row]]
        for slot in range(slots if rule in (MIX, REFIT) else 0):
            step[slot] = RELAXATION * ((bid[slot] - anchor[slot]) * moves[row, 0])
            point[slot] += step[slot]
        if rule == MIX:
            _mix(state, row, step, place, mix)
        elif rule == BACK:
            for slot in range(slots):
                point[slot] = state[LAST_TARGET, row, slot]
        for slot in range(slots):
            anchor[slot] = point[slot] - own_price[slot] / stiffness[slot]
        if rule == REFIT:
            _refit(state, row, weight[row], own_price, refit, step)
            for slot in range(slots):
                point[slot] = moves[row, 0] * (anchor[slot] + own_price[slot] / stiffness[slot])


@inlined
def _observe(state: Array, row: int, bid: Array, price: Array, gap: Array, observed: bool) -> None:
    """A row's own price is that at which its bid would be made with no pull to an anchor."""
    last_bid, own_price = state[BID, row], state[OWN_PRICE, row]
    powers, prices = state[POWER_CHANGES, row], state[PRICE_CHANGES, row]
    for slot in range(len(bid)):
        powers[slot] = powers[slot] + (bid[slot] - last_bid[slot]) ** 2 if observed else 0.0
        last_bid[slot] = bid[slot]
    for slot in range(len(bid)):
        now = price[slot] + gap[slot]
        prices[slot] = prices[slot] + (now - own_price[slot]) ** 2 if observed else 0.0
        own_price[slot] = now


@inlined
def _mix(state: Array, row: int, step: Array, place: int, mix: Array) -> None:
    point, last_step, last_target = (
        state[POINT, row],
        state[LAST_STEP, row],
        state[LAST_TARGET, row],
    )
    if place >= 0:
        steps, targets = state[STEP_CHANGES + place, row], state[TARGET_CHANGES + place, row]
        for slot in range(len(step)):
            steps[slot] = step[slot] - last_step[slot]
        for slot in range(len(step)):
            targets[slot] = point[slot] - last_target[slot]
    for slot in range(len(step)):
        last_step[slot], last_target[slot] = step[slot], point[slot]
    for earlier in range(len(mix)):
        targets, share = state[TARGET_CHANGES + earlier, row], mix[earlier]
        for slot in range(len(step)):
            point[slot] -= share * targets[slot]


@kernel
def _refit(
    state: Array,
    row: int,
    weight: Array,
    price: Array,
    refit: tuple[float, bool, bool],
    change: Array,
) -> None:
    """Move the stiffness towards the observed slope, staying in reach of its natural value.

    While `closing`, every row stiffens, which stops bids from drifting and moves prices faster.
    While `dragging`, stiff rows soften: bids that are held back look as if they would not move.
    """
    scale, closing, dragging = refit
    stiffness, powers, prices = (
        state[ROW_STIFFNESS, row],
        state[POWER_CHANGES, row],
        state[PRICE_CHANGES, row],
    )
    least = _CLOSING_CHANGE if closing else 1 / _MOST_CHANGE
    for slot in range(len(price)):
        firm, loose = prices[slot] / stiffness[slot], powers[slot] * stiffness[slot]
        noise = 1e-9 * (firm + loose) + 1e-300
        change[slot] = (firm + noise) / (loose + noise)
    for slot in range(len(price)):
        ratio = change[slot]
        if ratio >= _MOST_RATIO:
            change[slot] = _MOST_CHANGE
        elif ratio > 1 / _MOST_RATIO and ratio != 1:
            change[slot] = np.exp(_PACE * np.log(ratio))
    for slot in range(len(price)):
        natural = max(abs(price[slot]), scale) / weight[slot]
        changed = stiffness[slot] * max(change[slot], least)
        if dragging:
            changed = min(changed, max(stiffness[slot] / _MOST_CHANGE, natural))
        stiffness[slot] = min(max(changed, _SOFTEST * natural), _STIFFEST * natural)
    powers[:] = prices[:] = 0.0


@inlined
def _add(sums: Array, first: int, values: Array) -> None:
    rounded, rest = sums[0, first:], sums[1, first:]
    for at in range(len(values)):
        before, value = rounded[at], values[at]
        rounded[at] = after = before + value
        taken = after - before
        rest[at] += (before - (after - taken)) + (value - taken)


@reduction
def _dot(one: Array, other: Array) -> float:
    total = 0.0
    for at in range(len(one)):
        total += one[at] * other[at]
    return total
