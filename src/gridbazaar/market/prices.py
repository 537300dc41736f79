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

from gridbazaar.common.arrays import Array, Mask
from gridbazaar.ledger.keys import ratio
from gridbazaar.market.bid_table import BidTable, is_energy
from gridbazaar.market.rows import Measures, PriceRows, total_of
from gridbazaar.market.settlement import Trades
from gridbazaar.protocols.messages import Base, PriceStep, Restart, Terms
from gridbazaar.solvers.compiled.layout import MEMORY, RELAXATION

OwnAnswer: TypeAlias = Callable[[Terms], None]
"""Has the operator's devices bid, given terms with a row per market."""

# With an imbalance below this share of the disagreement, the bids are being held back.
_DRAG = 0.03
# Past this multiple of the highest ask, no price will close the gap.
_PRICE_CEILING = 1e5
_ROUNDS_BETWEEN_CHANGES, _EARLY_CHANGES = 3, 30
_LEAST_WEIGHT, _FILLER = 1e-3, 1e-6
_OWN_ANSWERS = 3


class Pricing:
    """The operator's part of the step. It needs only the rows' sums, and sends them its steps."""

    def __init__(
        self, book: BidTable, own: OwnAnswer, guess: Trades | None = None, *, is_area: bool = False
    ) -> None:
        self._book, self._own, self._guess = book, own, guess
        self.kept: Mask = ~book.own
        """The rows that take part in the step. An aggregator's members take part in its place."""
        self.kept[book.branches.rows] = False
        self.weight = weights(book, is_area=is_area)
        # At an empty bus that is cut off any price will do, and the solver's noise moves it.
        owned = book.owner >= 0
        owned[book.branches.rows] = False
        self.sizes: Array = self.weight.mean(axis=1)[book.owner]
        """By row, the mean weight of its owner's energy."""
        self.sizes[book.branches.rows] = 0.0
        self.market_weight = self.total(self.weight, "weight")
        self._counted = ratio(book.exactness**2, self.market_weight)
        self._owned_weight = self.total(self.weight, "weight", self.kept & owned)
        self.rows = PriceRows(self.weight, book.market, self.kept, owned)
        opening, self._dearest = _opening_price(book)
        self._opening_scale = float(np.abs(opening[0]).mean()) or self._dearest
        self.movement = np.inf
        if guess:
            self.open_at(guess.price, guess.amounts, "start")
        else:
            self.resume(opening, self.base("start"), "start")

    def total(self, rows: Array, below: str, among: Mask | None = None) -> Array:
        """By market, with what the aggregators have summed up under the name `below`."""
        book = self._book
        here = book.total(rows, self.kept if among is None else among)
        return here + book.branches.total(below) if book.branches else here

    def base(self, name: Base) -> Array:
        book = self._book
        if name == "start":
            return np.clip(self._guess.amounts if self._guess else 0, book.lower, book.upper)
        return book.bids if name == "bids" else self._standing

    def remember(self) -> Array:
        """The present anchors become the base `standing`."""
        self._standing = self.anchor.copy()
        self._book.branches.remember()
        return self._standing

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

    def resume(self, price: Array, anchor: Array, base: Base = "bids") -> None:
        """Start afresh from these prices and anchors. Aggregators take theirs from `base`."""
        self._set(price)
        self._start(anchor, base)

    def open_at(self, price: Array, amounts: Array, base: Base = "bids") -> None:
        """Start from a guess. Its anchors must balance, or the first post would move the price."""
        book, weight = self._book, self.market_weight
        anchor = np.clip(amounts, book.lower, book.upper)
        excess = self.total(anchor, base, self.kept | book.own)
        if book.branches:
            excess, weight = excess.sum(axis=0, keepdims=True), weight.sum(axis=0)
        self._set(price)
        self._start(anchor, base, ratio(excess, weight + 0 * excess))

    def restart_as(self, parent: Restart) -> None:
        self.price: Array = parent.price.reshape(self.market_weight.shape)
        self.scale = parent.scale
        spread = None if parent.spread is None else parent.spread[None]
        self._start(self.base(parent.base), parent.base, spread)

    def follow(self, step: PriceStep) -> None:
        """Take a step that a parent has decided on."""
        self.price = step.price.reshape(self.market_weight.shape)
        self._take(step)

    def _start(self, anchor: Array, base: Base, spread: Array | None = None) -> None:
        """Each row first gives up its weight times its market's `spread`."""
        book, price = self._book, self.price
        if spread is not None:
            anchor = anchor - self.weight * self.kept[:, None] * spread[book.market]
        self.steps: list[PriceStep] = []
        """Those that the rows which are kept by hosts have still to follow."""
        self.first_scale, self.is_fresh = self.scale, True
        point = self.weight * (price / self.scale)[book.market]
        point += anchor
        point[~self.kept] = 0.0
        self._wanted, self._give = book.total(point), self.market_weight / self.scale
        if below := book.branches:
            shift = price / self.scale - (0.0 if spread is None else spread)
            self._wanted += below.total(base) + below.total("weight") * shift
            below.restart(price, self.scale, base, None if spread is None else spread[0])
        self._closing, self._rounds, self._changes = False, 0, 0
        self.rows.start(point, self.scale)
        self.forget()
        self.anchor[:] = anchor

    def forget(self) -> None:
        """The agents' problems have changed, so past steps no longer predict the next."""
        self._anderson = Anderson()
        self._take(PriceStep(self.price.ravel(), "forget"))

    def measure(self, elsewhere: Sequence[Array] = ()) -> None:
        """How far the bids are from the anchors, as a gap in price."""
        below = [self._book.branches.measures()] if self._book.branches else []
        self.totals = total_of([*self.rows.measure(self._book.bids), *elsewhere, *below])
        self._sums = sums = Measures.of(self.totals, self.price.shape[1])
        self._wanted, self._give, self.is_fresh = sums.point, sums.give, False
        self.movement = self._size_of(sums.square)
        self._rounds += 1

    def disagreement(self) -> float:
        """The movement, less the part that a change of price for everyone would explain."""
        sums = self._sums
        shift = ratio(sums.move, sums.give)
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
        if book.branches.markets:
            return self._answered_in_areas()
        self._own(Terms(self.price, give * self.price - wanted, 1 / give))
        wanted[book.market[book.own_rows]] += book.bids[book.own_rows]
        self._set(wanted / give)
        return self.price.ravel()

    def _answered_in_areas(self) -> Array:
        """The demand bends where a connection fills, so the devices answer to its latest piece."""
        book = self._book
        # A market with no members of its own keeps its price wherever any would do.
        filler = _FILLER * self._give.sum(axis=0) * (self.market_weight == 0)
        for attempt in range(_OWN_ANSWERS + 1):
            wanted, own = self._wanted + filler * self.price, book.bids[book.own_rows]
            wanted[0] += own[0]
            price, give = book.branches.tree.prices(wanted, self._give + filler)
            if attempt < _OWN_ANSWERS:
                self._own(Terms(price, own, 1 / give[None]))
            if np.array_equal(own, book.bids[book.own_rows]):
                break
        self._set(price)
        return price.ravel()

    def _set(self, price: Array) -> None:
        self.price = price
        self.scale = max(float(np.abs(price[0]).sum()) / price.shape[1], 0.01 * self._opening_scale)
        """A typical price."""

    def _take(self, step: PriceStep) -> None:
        self.rows.follow(step)
        self.steps.append(step)
        self._book.branches.follow(step)


def _opening_price(book: BidTable) -> tuple[Array, float]:
    """The median ask in every energy market, and the highest ask of all."""
    asks = np.array([join.ask for join in book.joins if join.ask is not None])
    price = np.zeros((len(book.markets), book.bids.shape[1]))
    if not asks.any():
        return price, 1.0
    price[[*map(is_energy, book.markets)]] = np.quantile(asks, 0.5, axis=0, method="lower")
    return price, float(np.abs(asks).max())


def weights(book: BidTable, *, is_area: bool) -> Array:
    """Each row's range of power, which is its share of a gap until its bids say otherwise."""
    width, sizes = book.upper - book.lower, book.sizes
    known, demand = np.isfinite(width[:, 0]), book.demand or np.inf
    present = sizes[known & (sizes > 0)]
    typical = min(float(np.median(present)), demand) if len(present) else 1.0
    # A limit far beyond any demand says nothing of how an agent will respond. An area knows only
    # its own demand, which is no measure for its consumers.
    capped = book.supplies | book.own | (not is_area)
    width[capped] = np.minimum(width[capped], demand)
    width[~known] = typical
    sizes = np.where(capped, np.minimum(sizes, typical), sizes)
    least = _LEAST_WEIGHT * np.where(known & (sizes > 0), sizes, typical)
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
