"""How bids move the price: weighted exchange ADMM, written as a fixed-point iteration.

The state is `point = anchor + price/stiffness` for each row. The operator's own devices answer
last, to what the others' points add up to, and that answer sets the prices and the anchors.
The stiffness is ADMM's penalty `rho`; imbalance and movement are its primal and dual residuals.
"""

import math
from collections.abc import Callable, Sequence
from operator import mul
from typing import TypeAlias

import numpy as np
from msgspec.structs import replace

from gridbazaar.common.arrays import Array
from gridbazaar.market.bid_table import BidTable
from gridbazaar.market.rows import Measures, PriceRows, total_of
from gridbazaar.market.settlement import Trades
from gridbazaar.protocols.messages import ENERGY, PriceStep, Terms
from gridbazaar.solvers.compiled.layout import MEMORY, RELAXATION

OwnAnswer: TypeAlias = Callable[[Terms], None]
"""Has the operator's devices bid, given terms with a row per market."""

# With an imbalance below this share of the disagreement, the bids are being held back.
_DRAG = 0.03
# Past this multiple of the highest ask, no price will close the gap.
_PRICE_CEILING = 1e5
_ROUNDS_BETWEEN_CHANGES, _EARLY_CHANGES = 3, 30
_LEAST_WEIGHT = 1e-3


class Pricing:
    """The operator's part of the step. It needs only the rows' sums, and sends them its steps."""

    def __init__(self, book: BidTable, own: OwnAnswer, guess: Trades | None = None) -> None:
        self._book, self._own = book, own
        self._others = 1.0 * ~book.own[:, None]
        self.weight = weights(book)
        # At an empty bus that is cut off any price will do, and the solver's noise moves it.
        owned = book.owner >= 0
        self.sizes: Array = self.weight.mean(axis=1)[book.owner]
        """By row, the mean weight of its owner's energy."""
        self._market_weight = book.total(self.weight, ~book.own)
        self._counted = book.exactness**2 / self._market_weight
        self._owned_weight = book.total(self.weight, ~book.own & owned)
        self.rows = PriceRows(self.weight, book.market, ~book.own, owned)
        opening, self._dearest = _opening_price(book)
        self._opening_scale = float(np.abs(opening[0]).mean()) or self._dearest
        self.movement = np.inf
        if guess:
            self.open_at(guess.price, guess.amounts)
        else:
            self.resume(opening, np.clip(0, book.lower, book.upper))

    @property
    def terms(self) -> Terms:
        """A price per market, and an anchor and a stiffness per row."""
        return replace(self.rows.terms, price=self.price)

    @property
    def anchor(self) -> Array:
        return self.rows.terms.anchor

    @property
    def diverged(self) -> bool:
        return bool(np.abs(self.price).max() > _PRICE_CEILING * self._dearest)

    def resume(self, price: Array, anchor: Array) -> None:
        """Start afresh from these prices and anchors, with every row kept here."""
        book = self._book
        self._set(price)
        self.steps: list[PriceStep] = []
        """Those that the rows which are kept elsewhere have still to follow."""
        self.first_scale, self.is_fresh = self.scale, True
        point = self.weight * (price / self.scale)[book.market]
        point += anchor
        point[book.own] = 0.0
        self._wanted, self._give = book.total(point), self._market_weight / self.scale
        self._closing, self._rounds, self._changes = False, 0, 0
        self.rows.start(point, self.scale)
        self.forget()
        self.anchor[:] = anchor

    def open_at(self, price: Array, amounts: Array) -> None:
        """Start from a guess. Its anchors must balance, or the first post would move the price."""
        book = self._book
        anchor = np.clip(amounts, book.lower, book.upper)
        excess = (book.total(anchor) / self._market_weight)[book.market]
        self.resume(price, anchor - self.weight * self._others * excess)

    def forget(self) -> None:
        """The agents' problems have changed, so past steps no longer predict the next."""
        self._anderson = Anderson()
        self._take(PriceStep(self.price.ravel(), "forget"))

    def measure(self, elsewhere: Sequence[Array] = ()) -> None:
        """How far the bids are from the anchors, as a gap in price."""
        totals = total_of([*self.rows.measure(self._book.bids), *elsewhere])
        self._sums = sums = Measures.of(totals, self.price.shape[1])
        self._wanted, self._give, self.is_fresh = sums.point, sums.give, False
        self.movement = self._size_of(sums.square)
        self._rounds += 1

    def disagreement(self) -> float:
        """The movement, less the part that a change of price for everyone would explain."""
        sums = self._sums
        shift = sums.move / sums.give
        return self._size_of(sums.square + shift * (shift * self._owned_weight - 2 * sums.gap))

    def _size_of(self, squares: Array) -> float:
        return math.sqrt(max((squares * self._counted).max(), 0.0)) / self.scale

    def advance(self, tolerance: float, imbalance: float) -> None:
        """Move the prices and the anchors in answer to the measured bids."""
        # Once bids have settled, only the gap is left to close. Closing it stirs them a little.
        was_closing, balanced = self._closing, imbalance <= tolerance
        self._closing = not balanced and self.movement < tolerance * (10 if was_closing else 1)
        self._wanted = self._sums.point + RELAXATION * self._sums.move
        if not (self._is_refit_due() or (self._closing and not was_closing)):
            self._wanted, mix = self._anderson.next(self._wanted, self._sums.products)
            price = self._answered()
            self._take(PriceStep(price, "back") if mix is None else PriceStep(price, "mix", mix))
            return
        dragging = not self._closing and imbalance < _DRAG * self.disagreement()
        self._take(PriceStep(self._answered(), "refit", (), self.scale, self._closing, dragging))
        self._anderson, self._rounds, self._changes = Anderson(), 0, self._changes + 1

    def post(self) -> None:
        """Let the operator's devices answer, and set the prices and the anchors from the point."""
        self._take(PriceStep(self._answered()))

    def _is_refit_due(self) -> bool:
        """Refits grow rarer, because the iteration is only sure to converge without them."""
        late = max(self._changes - _EARLY_CHANGES, 0)
        return self._rounds >= _ROUNDS_BETWEEN_CHANGES * (1 + late) + self._changes // 10

    def _answered(self) -> Array:
        """Set the prices that follow from the answer of the operator's devices."""
        book, give, wanted = self._book, self._give, self._wanted.copy()
        self._own(Terms(self.price, give * self.price - wanted, 1 / give))
        wanted[book.market[book.own_rows]] += book.bids[book.own_rows]
        self._set(wanted / give)
        return self.price.ravel()

    def _set(self, price: Array) -> None:
        self.price = price
        self.scale = max(float(np.abs(price[0]).sum()) / price.shape[1], 0.01 * self._opening_scale)
        """A typical price."""

    def _take(self, step: PriceStep) -> None:
        self.rows.follow(step)
        self.steps.append(step)


def _opening_price(book: BidTable) -> tuple[Array, float]:
    """The median ask in every energy market, and the highest ask of all."""
    asks = np.array([join.ask for join in book.joins if join.ask is not None])
    price = np.zeros((len(book.markets), book.bids.shape[1]))
    if not asks.any():
        return price, 1.0
    is_energy = [name.partition("@")[0] == ENERGY for name in book.markets]
    price[is_energy] = np.quantile(asks, 0.5, axis=0, method="lower")
    return price, float(np.abs(asks).max())


def weights(book: BidTable) -> Array:
    """Each row's range of power, which is its share of a gap until its bids say otherwise."""
    width = book.upper - book.lower
    known = np.isfinite(width[:, 0])
    sizes = book.sizes
    suppliers = book.rows_of(np.isin(book.kinds, ("utility", "generator")))
    # A limit far beyond any demand says nothing of how the supplier will respond.
    demand = sizes[known & ~suppliers].sum() or np.inf
    present = sizes[known & (sizes > 0)]
    typical = min(float(np.median(present)), demand) if len(present) else 1.0
    np.minimum(width, demand, out=width)
    width[~known] = typical
    least = _LEAST_WEIGHT * np.where(sizes > 0, np.minimum(sizes, typical), typical)
    return np.asarray(np.maximum(width, least[:, None], out=width))


_REGULARISATION = 1e-8
_MOST_REACH = 20.0


class Anderson:
    """Extrapolates from the last few steps, and goes back when that makes things worse."""

    def __init__(self) -> None:
        self._changes: list[Array] = []
        """Of the sum of the plain iteration's targets."""
        self._of_steps, self._of_targets = np.zeros((2, MEMORY, MEMORY))
        """The remembered changes' products with each other."""
        self._seen = 0
        self._last: tuple[float, Array] | None = None
        self._extrapolated = False

    def next(self, target: Array, products: Array) -> tuple[Array, tuple[float, ...] | None]:
        """The sum of the next points, and the weights that lead the rows there. None to go back."""
        size, last = products.item(0), self._last
        if last and self._extrapolated and size > last[0]:
            self._seen, self._extrapolated, self._changes = 0, False, []
            return last[1], None
        self._last, self._extrapolated = (size, target), False
        if not last:
            return target, ()
        place, self._seen = self._seen % MEMORY, self._seen + 1
        self._changes[place : place + 1] = [target - last[1]]
        used = len(self._changes)
        with_each = products[4:].reshape(3, MEMORY)[:, :used].copy()
        with_each[:, place] = products[1:4]
        gram, reaches = self._of_steps[:used, :used], self._of_targets[:used, :used]
        gram[place] = gram[:, place] = with_each[0]
        reaches[place] = reaches[:, place] = with_each[2]
        if not (ridge := _REGULARISATION * (gram.trace() + size)):
            return target, ()
        mix = np.linalg.solve(gram + ridge * np.eye(used), with_each[1])
        if (reach := math.sqrt(max(float(mix @ reaches @ mix), 0.0) / (size or 1.0))) > _MOST_REACH:
            mix *= _MOST_REACH / reach
        self._extrapolated, weights = True, tuple(mix.tolist())
        return target - sum(map(mul, weights, self._changes)), weights
