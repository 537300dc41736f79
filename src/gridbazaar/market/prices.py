"""How bids move the price: weighted exchange ADMM, written as a fixed-point iteration.

The state is `point = anchor + price/stiffness` for each row. The operator's own devices answer
last, to what the others' points add up to, and that answer sets the prices and the anchors.
The stiffness is ADMM's penalty `rho`; imbalance and movement are its primal and dual residuals.
"""

from collections.abc import Callable
from typing import TypeAlias

import numpy as np

from gridbazaar.common.arrays import Array
from gridbazaar.market.bid_table import BidTable
from gridbazaar.protocols.messages import ENERGY, Terms

OwnAnswer: TypeAlias = Callable[[Terms], None]
"""Has the operator's devices bid, given terms with a row per market."""

_RELAXATION = 1.6
# With an imbalance below this share of the disagreement, the bids are being held back.
_DRAG = 0.03
# Past this multiple of the highest ask, no price will close the gap.
_PRICE_CEILING = 1e5


class Pricing:
    _point: Array

    def __init__(self, book: BidTable, own: OwnAnswer) -> None:
        self._book, self._own = book, own
        self._others = 1.0 * ~book.own[:, None]
        self.weight = weights(book)
        self._market_weight = book.total(self.weight * self._others)
        # At an empty bus that is cut off any price will do, and the solver's noise moves it.
        self._owned = self.weight * (book.owner >= 0)[:, None]
        opening, self._dearest = _opening_price(book)
        self._opening_scale = float(np.abs(opening[0]).mean()) or self._dearest
        self.movement = np.inf
        self.resume(opening, np.clip(0, book.lower, book.upper))

    @property
    def scale(self) -> float:
        """A typical price."""
        return max(float(np.abs(self.price[0]).mean()), 0.01 * self._opening_scale)

    @property
    def terms(self) -> Terms:
        """A price per market, and an anchor and a stiffness per row."""
        return Terms(self.price, self.anchor, self._stiffness.values)

    @property
    def diverged(self) -> bool:
        return bool(np.abs(self.price).max() > _PRICE_CEILING * self._dearest)

    def resume(self, price: Array, anchor: Array) -> None:
        """Start afresh from these prices and anchors."""
        self.price, self.anchor = price, anchor
        self._stiffness, self._closing = Stiffness(self.scale / self.weight), False
        self._rebase()

    def open_at(self, price: Array, amounts: Array) -> None:
        """Start from a guess. Its anchors must balance, or the first post would move the price."""
        book = self._book
        anchor = np.clip(amounts, book.lower, book.upper)
        excess = (book.total(anchor) / self._market_weight)[book.market]
        self.resume(price, anchor - self.weight * self._others * excess)

    def forget(self) -> None:
        """The agents' problems have changed, so past steps no longer predict the next."""
        self._anderson = Anderson(np.sqrt(self._stiffness.values))

    def measure(self) -> None:
        """How far the bids in the book are from the anchors, as a gap in price."""
        book = self._book
        self._move = (book.bids - self.anchor) * self._others
        gap = self._stiffness.values * self._move
        self.movement = self._size_of(gap)
        self._stiffness.observe(book.bids, self.price[book.market] + gap)

    def disagreement(self) -> float:
        """The movement, less the part that a change of price for everyone would explain."""
        book = self._book
        shift = (book.total(self._move) / self._give)[book.market]
        return self._size_of(self._stiffness.values * self._move - shift * self._others)

    def _size_of(self, gap: Array) -> float:
        mean_square = self._book.total(self._owned * np.square(gap)) / self._market_weight
        return float(np.sqrt(mean_square.max())) / self.scale

    def advance(self, tolerance: float, imbalance: float) -> None:
        """Move the prices and the anchors in answer to the measured bids."""
        # Once bids have settled, only the gap is left to close. Closing it stirs them a little.
        was_closing, balanced = self._closing, imbalance <= tolerance
        self._closing = not balanced and self.movement < tolerance * (10 if was_closing else 1)
        step = _RELAXATION * self._move
        if not (self._stiffness.due or (self._closing and not was_closing)):
            self._point = self._anderson.next(self._point, step)
            self.post()
            return
        dragging = not self._closing and imbalance < _DRAG * self.disagreement()
        self._point = self._point + step
        self.post()
        typical = np.maximum(np.abs(self.price), self.scale)
        self._stiffness.adapt(typical[self._book.market] / self.weight, self._closing, dragging)
        self._rebase()

    def post(self) -> None:
        """Let the operator's devices answer, and set the prices and the anchors from the point."""
        book, give = self._book, self._give
        wanted = book.total(self._point)
        self._own(Terms(self.price, give * self.price - wanted, 1 / give))
        np.add.at(wanted, book.market[book.own], book.bids[book.own])
        self.price = wanted / give
        self.anchor = self._point - self.price[book.market] / self._stiffness.values

    def _rebase(self) -> None:
        """The same prices and anchors, as a point under the present stiffness."""
        book, softness = self._book, self._others / self._stiffness.values
        self._give = book.total(softness)
        self._point = self.anchor * self._others + self.price[book.market] * softness
        self.forget()


def _opening_price(book: BidTable) -> tuple[Array, float]:
    """The median ask in every energy market, and the highest ask of all."""
    asks = np.array([join.ask for join in book.joins if join.ask is not None])
    price = np.zeros((len(book.markets), book.bids.shape[1]))
    if not asks.any():
        return price, 1.0
    is_energy = [name.partition("@")[0] == ENERGY for name in book.markets]
    price[is_energy] = np.quantile(asks, 0.5, axis=0, method="lower")
    return price, float(np.abs(asks).max())


_LEAST_WEIGHT = 1e-3
_ROUNDS_BETWEEN_CHANGES = 3
_EARLY_CHANGES = 30
_MOST_CHANGE = 5.0
_CLOSING_CHANGE = 3.0
# 0.5 would go all the way to the observed slope.
_PACE = 0.4
# As multiples of a typical price over the row's weight.
_SOFTEST, _STIFFEST = 1 / 30, 1e4


class Stiffness:
    def __init__(self, values: Array) -> None:
        self.values = values
        self._last: tuple[Array, Array] | None = None
        self._price_changes, self._power_changes = np.zeros_like(values), np.zeros_like(values)
        self._rounds = self._changes = 0

    @property
    def due(self) -> bool:
        """Changes grow rarer, because the iteration is only sure to converge without them."""
        late = max(self._changes - _EARLY_CHANGES, 0)
        return self._rounds >= _ROUNDS_BETWEEN_CHANGES * (1 + late) + self._changes // 10

    def observe(self, bids: Array, own_price: Array) -> None:
        """`own_price` is the price at which each bid would be made with no pull to an anchor."""
        if self._last is not None:
            self._power_changes += np.square(bids - self._last[0])
            self._price_changes += np.square(own_price - self._last[1])
        self._last = bids.copy(), own_price
        self._rounds += 1

    def adapt(self, natural: Array, closing: bool, dragging: bool) -> None:
        """Move towards each row's observed slope, staying in reach of `natural`.

        While `closing`, every row stiffens, which stops bids from drifting and moves prices faster.
        While `dragging`, stiff rows soften: bids that are held back look as if they would not move.
        """
        firm, loose = self._price_changes / self.values, self._power_changes * self.values
        noise = 1e-9 * (firm + loose) + 1e-300
        change = ((firm + noise) / (loose + noise)) ** _PACE
        least = _CLOSING_CHANGE if closing else 1 / _MOST_CHANGE
        changed = self.values * np.clip(change, least, _MOST_CHANGE)
        if dragging:
            changed = np.minimum(changed, np.maximum(self.values / _MOST_CHANGE, natural))
        self.values = np.clip(changed, _SOFTEST * natural, _STIFFEST * natural)
        self._price_changes[:] = self._power_changes[:] = self._rounds = 0
        self._changes += 1


def weights(book: BidTable) -> Array:
    """Each row's range of power, which is its share of a gap until its bids say otherwise."""
    width = book.upper - book.lower
    known = np.isfinite(width[:, 0])
    sizes = np.maximum(-book.lower, book.upper).max(axis=1)
    suppliers = book.rows_of(np.isin(book.kinds, ("utility", "generator")))
    # A limit far beyond any demand says nothing of how the supplier will respond.
    demand = sizes[known & ~suppliers].sum() or np.inf
    present = sizes[known & (sizes > 0)]
    typical = min(float(np.median(present)), demand) if len(present) else 1.0
    width = np.where(known[:, None], np.minimum(width, demand), typical)
    least = _LEAST_WEIGHT * np.where(sizes > 0, np.minimum(sizes, typical), typical)
    return np.asarray(np.maximum(width, least[:, None]))


_MEMORY = 5
_REGULARISATION = 1e-8
_MOST_REACH = 20.0


class Anderson:
    """Extrapolates from the last few steps, and goes back when that makes things worse."""

    def __init__(self, metric: Array) -> None:
        self._metric = metric.ravel()
        self._step_changes = np.empty((_MEMORY, metric.size))
        self._target_changes = np.empty((_MEMORY, metric.size))
        self._gram = np.zeros((_MEMORY, _MEMORY))
        self._seen = 0
        self._last: tuple[Array, Array] | None = None
        self._extrapolated = False

    def next(self, point: Array, step: Array) -> Array:
        """The next point, given that the plain iteration would go to `point + step`."""
        scaled, target = step.ravel() * self._metric, (point + step).ravel()
        if self._last is not None:
            last_scaled, last_target = self._last
            if self._extrapolated and scaled @ scaled > last_scaled @ last_scaled:
                self._seen, self._extrapolated = 0, False
                return last_target.reshape(point.shape)
            self._remember(scaled - last_scaled, target - last_target)
        self._last = scaled, target
        correction = self._correction(scaled)
        self._extrapolated = correction is not None
        return (target if correction is None else target - correction).reshape(point.shape)

    def _remember(self, step_change: Array, target_change: Array) -> None:
        place = self._seen % _MEMORY
        self._step_changes[place], self._target_changes[place] = step_change, target_change
        self._seen += 1
        used = min(self._seen, _MEMORY)
        self._gram[place, :used] = self._gram[:used, place] = (
            self._step_changes[:used] @ step_change
        )

    def _correction(self, scaled: Array) -> Array | None:
        used = min(self._seen, _MEMORY)
        gram = self._gram[:used, :used]
        if not (ridge := _REGULARISATION * (np.trace(gram) + scaled @ scaled)) or not used:
            return None
        mix = np.linalg.solve(gram + ridge * np.eye(used), self._step_changes[:used] @ scaled)
        correction: Array = mix @ self._target_changes[:used]
        reach = np.linalg.norm(correction * self._metric) / (np.linalg.norm(scaled) or 1.0)
        return correction if reach <= _MOST_REACH else correction * (_MOST_REACH / reach)
