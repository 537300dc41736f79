"""One day's rounds: form prices, commit, balance, deliver.

The steps are generators. Each yields a round's quotes, and resumes once the book holds the bids.
"""

from collections.abc import Callable, Generator
from dataclasses import dataclass
from typing import TypeAlias

import numpy as np

from gridbazaar.arrays import Array, Mask
from gridbazaar.horizon import Horizon
from gridbazaar.market import commitment
from gridbazaar.market.balancing import BALANCED, Balancing, rigid
from gridbazaar.market.book import Book
from gridbazaar.market.outcome import NotCleared, Round, cannot_balance
from gridbazaar.market.pricing import Pricing
from gridbazaar.market.quoting import Quoter
from gridbazaar.market.settlement import Trades
from gridbazaar.market.tariffs import Tariffs
from gridbazaar.protocols.messages import Bid, Phase, Quote, Terms
from gridbazaar.scenario.schema import Setting

Rounds: TypeAlias = Generator[list[Quote], None, None]

_BALANCE_ROUNDS = 10
_ROUNDS_PER_BATCH = 12
_REPAIRS = 8
# Prices need only be rough while choices are still to be made.
_ROUGH = 10


@dataclass(frozen=True)
class Day:
    """Everything that a clearing starts from."""

    run: str
    number: int
    setting: Setting
    horizon: Horizon
    book: Book
    tariffs: Tariffs | None
    own_bid: Callable[[Quote], Bid]
    """Has the operator's own devices answer."""
    last_price: Array | None = None


class Clearing:
    def __init__(self, day: Day, log: list[Round]) -> None:
        """Each round is appended to `log`."""
        self._day, self._book, self._log = day, day.book, log
        self._rules = day.setting.market
        self._rounds, self._delivering = 0, False
        book = day.book
        self._is_operator: Mask = np.arange(book.agents) == book.operator
        self._free = ~self._is_operator
        self._lumpy = np.array([join.lumpy for join in book.joins])
        draws = commitment.draws(book.agents, day.setting.seed, day.number)
        self._quoter = Quoter(book, day.run, day.number, draws)
        self.pricing = Pricing(book, self._own_answer, day.last_price)

    def rounds(self) -> Generator[list[Quote], None, tuple[Trades, Trades]]:
        """Ends with what was traded and what was delivered, or raises NotCleared."""
        book, tolerance = self._book, self._rules.tolerance
        gap = book.unavoidable_gap()
        if np.abs(gap).max() > BALANCED * np.abs(self.pricing.anchor).sum(axis=0).max():
            raise self._infeasible(gap)
        self.pricing.post()
        yield from self._converge("price", tolerance * (_ROUGH if self._lumpy.any() else 1))
        yield from self._commit()
        traded = Trades(book.bids.copy(), self.pricing.price)
        if not (yield from self._deliver()):
            return traded, traded
        return traded, Trades(book.bids, self.pricing.price)

    def _converge(self, phase: Phase, tolerance: float, patience: float = np.inf) -> Rounds:
        book, pricing, rounds = self._book, self.pricing, 0
        while True:
            if self._day.tariffs:
                self._quoter.surcharges = self._day.tariffs.surcharges(
                    pricing.price, pricing.anchor
                )
            terms = Terms(pricing.price, pricing.anchor, pricing.stiffness)
            yield self._quotes(self._free, phase, terms)
            pricing.measure()
            imbalance, rounds = self._record(phase), rounds + 1
            if pricing.diverged:
                raise self._infeasible(book.total(book.bids))
            if max(imbalance, pricing.movement) <= tolerance or rounds >= patience:
                return
            pricing.advance()

    def _commit(self) -> Rounds:
        """Batch by batch, with rounds between so that the others can make room."""
        pricing = self.pricing
        relaxed = pricing.price, pricing.anchor
        try:
            for batch in commitment.batches(self._lumpy)[:-1]:
                self._ask_to_choose(batch)
                yield from self._converge(
                    "commit", self._rules.tolerance * _ROUGH, _ROUNDS_PER_BATCH
                )
            self._ask_to_choose(self._quoter.commitment == 0)
            yield from self._finish("commit")
        except NotCleared as failure:
            if failure.status != "infeasible" or not (self._lumpy & self._free).any():
                raise
            yield from self._repair(relaxed)

    def _repair(self, relaxed: tuple[Array, Array]) -> Rounds:
        """Whole choices have overloaded some slots: steer agents out of them, a few at a time."""
        book, pricing = self._book, self.pricing
        self._ask_to_choose(self._quoter.commitment == 0)
        avoided = np.zeros_like(pricing.price)
        for _ in range(_REPAIRS):
            gap = book.total(book.bids)
            pressure = np.where(np.abs(gap) > 0.05 * np.abs(gap).max(), np.sign(gap), 0)
            chosen = self._most_to_blame(gap, pressure)
            self._ask_to_choose(chosen)
            pricing.resume(*relaxed)
            avoided = np.where(pressure != 0, pressure, avoided / 2)
            steering = pricing.price + 100 * pricing.scale * avoided
            yield self._quotes(chosen, "commit", Terms(steering, book.bids, pricing.stiffness))
            self._record("commit")
            pricing.post()
            try:
                return (yield from self._finish("commit"))
            except NotCleared as failure:
                if failure.status != "infeasible":
                    raise
                last = failure
        reason = f"no whole start times and on/off states were found that fit; {last.reason}"
        raise NotCleared("not_converged", reason, **last.details)

    def _most_to_blame(self, gap: Array, pressure: Array) -> Mask:
        """Enough agents to close the gap, taking first those that were asked least often."""
        book = self._book
        push = pressure[book.market]
        excess = np.where(push > 0, book.bids - book.lower, book.upper - book.bids)
        blame = np.where(push != 0, excess, 0)[: book.agents].max(axis=1)
        suspects = np.flatnonzero(self._lumpy & self._free)
        involved = blame[suspects] > 1e-3 * np.abs(gap).max()
        order = suspects[
            np.lexsort((-blame[suspects], self._quoter.commitment[suspects], ~involved))
        ]
        enough = np.searchsorted(np.cumsum(blame[order]), np.abs(gap).max()) + 1
        return np.isin(np.arange(book.agents), order[:enough])

    def _finish(self, phase: Phase) -> Rounds:
        """Converge and balance. A gap that nobody can take needs more exact prices."""
        tolerance = self._rules.tolerance
        while True:
            yield from self._converge(phase, tolerance)
            if (yield from self._balance()):
                return
            tolerance /= 10
            self.pricing.post()

    def _balance(self) -> Generator[list[Quote], None, bool]:
        book, pricing = self._book, self.pricing
        balancing = Balancing(book, pricing, self._own_answer)
        for attempt in range(_BALANCE_ROUNDS):
            if book.imbalance() <= BALANCED:
                return True
            asked = self._free if attempt else balancing.widest(self._free)
            terms = Terms(pricing.price, balancing.anchors(asked), rigid(pricing, book.peak()))
            yield self._quotes(asked, "balance", terms)
            self._record("balance")
            balancing.learn()
        return book.imbalance() <= BALANCED

    def _deliver(self) -> Generator[list[Quote], None, bool]:
        """Learn what unsure agents really do. If that differs, the others clear around them."""
        book, pricing = self._book, self.pricing
        unsure = np.array([join.may_deviate for join in book.joins])
        if not unsure.any():
            return False
        terms = Terms(pricing.price, book.bids.copy(), rigid(pricing, book.peak()))
        yield self._quotes(unsure, "deliver", terms)
        self._record("deliver")
        if np.abs(book.bids - terms.anchor).sum(axis=0).max() <= BALANCED * book.peak():
            return False
        try:
            yield from self._clear_around(unsure)
        except NotCleared as failure:
            reason = f"after deliveries that differed from the bids, {failure.reason}"
            raise NotCleared(failure.status, reason, **failure.details) from None
        return True

    def _clear_around(self, unsure: Mask) -> Rounds:
        """If the others cannot make up the difference, the unsure help with what they have."""
        pricing, everyone = self.pricing, self._free
        delivered = pricing.price, self._book.bids.copy()
        self._free = everyone & ~unsure
        pricing.resume(*delivered)
        pricing.post()
        try:
            return (yield from self._finish("price"))
        except NotCleared as failure:
            if failure.status != "infeasible":
                raise
        self._free, self._delivering = everyone, True
        pricing.resume(*delivered)
        pricing.post()
        yield from self._finish("deliver")

    def _ask_to_choose(self, agents: Mask) -> None:
        self._quoter.commitment[agents] += 1
        self.pricing.forget()
        if agents[self._book.operator]:
            self.pricing.post()

    def _quotes(self, asked: Mask, phase: Phase, terms: Terms) -> list[Quote]:
        if self._rounds >= self._rules.max_rounds:
            raise self._not_converged()
        self._rounds += 1
        self._quoter.round = len(self._log) + 1
        return self._quoter.quotes(asked, "deliver" if self._delivering else phase, terms)

    def _record(self, phase: Phase) -> float:
        imbalance = self._book.imbalance()
        self._log.append(
            Round(self._day.number, self._quoter.round, phase, imbalance, self.pricing.movement)
        )
        return imbalance

    def _own_answer(self, terms: Terms) -> None:
        rows = self._book.market
        by_row = Terms(terms.price, terms.anchor[rows], terms.stiffness[rows])
        [quote] = self._quoter.quotes(self._is_operator, "price", by_row)
        self._book.record(self._day.own_bid(quote))

    def _infeasible(self, gap: Array) -> NotCleared:
        day = self._day
        return cannot_balance(day.setting, day.horizon.first, self._book.markets, gap)

    def _not_converged(self) -> NotCleared:
        book, last = self._book, self._log[-1]
        moving = self.pricing.most_restless()
        names = [book.members[agent].name for agent in moving]
        reason = (
            f"no agreement after {self._rounds} rounds: the imbalance is {last.imbalance:.2g} of "
            f"the peak and the movement {last.movement:.2g}, for a tolerance of "
            f"{self._rules.tolerance:g}" + (f"; moving most: {', '.join(names)}" if names else "")
        )
        return NotCleared("not_converged", reason, moving=names)
