"""One day's clearing: form prices, commit, balance, deliver."""

from collections.abc import Mapping

import numpy as np
from numpy.typing import ArrayLike

from gridbazaar.common.arrays import Array, largest, read_only
from gridbazaar.common.errors import GridbazaarError, InputError, suggestion
from gridbazaar.market.balancing import BALANCED
from gridbazaar.market.bid_table import is_energy
from gridbazaar.market.choices.rounds import settle_choices
from gridbazaar.market.deliveries import deliver
from gridbazaar.market.groups import Playing, Rounds
from gridbazaar.market.outcome import Round
from gridbazaar.market.rounds import ClearingInputs, RoundRunner
from gridbazaar.market.settlement import Cleared, Trades
from gridbazaar.protocols.messages import Orders, Terms

# A posted price still needs a little stiffness, so that every agent has one best answer.
_BARE = 1e-6


class Clearing:
    """One day's market, as a mechanism sees it. Its steps are generators: `yield from` each."""

    def __init__(self, inputs: ClearingInputs, log: list[Round]) -> None:
        """Raises NotCleared if the declared ranges cannot meet. Rounds are appended to `log`."""
        self.horizon, self.members = inputs.horizon, inputs.book.members
        self.asks = {j.agent: read_only(j.ask) for j in inputs.book.joins if j.ask is not None}
        """By agent, the price at which it said that it would start to trade."""
        self.rounds = rounds = RoundRunner(inputs, log)
        gap = inputs.book.unavoidable_gap()
        if largest(gap) > BALANCED * np.abs(rounds.pricing.anchor).sum(axis=0).max():
            raise rounds.infeasible(gap)
        rounds.pricing.post()
        rounds.post_charges(Trades(rounds.pricing.anchor, rounds.pricing.price))

    @property
    def price(self) -> Array:
        """The latest price of energy at the operator's connection."""
        return read_only(self.rounds.pricing.price[0])

    @property
    def bids(self) -> dict[str, Array]:
        """Each agent's latest net power."""
        return dict(zip(self.rounds.book.index, self.rounds.book.bids.copy(), strict=False))

    def find_equilibrium(self) -> Rounds:
        """Move the prices until the bids balance, with every integer choice made."""
        yield from settle_choices(self.rounds, self.horizon)

    def post(self, price: ArrayLike) -> Rounds:
        """One round in which each agent bids what it would really run at `price`."""
        rounds, pricing = self.rounds, self.rounds.pricing
        rounds.ask_to_choose(np.ones_like(rounds.quoted))
        prices, idle = self._prices(price), np.clip(0, rounds.book.lower, rounds.book.upper)
        rounds.resume(prices, idle)
        rounds.book.is_posted = True
        rounds.post_charges(Trades(rounds.book.bids, prices))
        terms = Terms(prices, idle, _BARE * pricing.terms.stiffness)
        yield from rounds.play(rounds.quoted, "price", terms)

    def balance_with(self, *names: str) -> Rounds:
        """These agents make up the difference. Everyone else keeps their latest bid."""
        rounds, index = self.rounds, self.rounds.book.index
        for name in names:
            if name not in index:
                raise InputError(f"no agent '{name}' has joined; {suggestion(name, index)}")
        everyone = rounds.quoted
        rounds.quoted = everyone & np.isin(list(index), names)
        rounds.ask_to_choose(rounds.quoter.commitment == 0)
        rounds.restart(rounds.pricing.price, rounds.book.bids.copy())
        yield from rounds.finish("price")
        rounds.quoted = everyone

    def deliver(
        self, price: ArrayLike | None = None, *, standing: Mapping[int, Orders] | None = None
    ) -> Playing[Cleared]:
        """Close the trade at `price`, by default the latest, and make up for any deviations."""
        rounds = self.rounds
        if rounds.book.imbalance() > BALANCED:
            raise InputError("the bids do not balance yet, so they cannot be delivered")
        prices = rounds.pricing.price if price is None else self._prices(price)
        return (yield from deliver(rounds, self.horizon, prices, standing or {}))

    def _prices(self, energy: ArrayLike) -> Array:
        """A row per market. Other products keep their latest prices."""
        given = np.asarray(energy, dtype=np.float64)
        if given.shape not in ((), (self.horizon.slots,)) or not np.isfinite(given).all():
            raise InputError(
                f"a price should be one finite number, or {self.horizon.slots} of them, one for "
                "each slot"
            )
        prices = self.rounds.pricing.price.copy()
        prices[[*map(is_energy, self.rounds.book.markets)]] = given
        return prices


def keep_positions(inputs: ClearingInputs, log: list[Round]) -> Playing[Cleared]:
    """After a clearing that has failed, every agent plans for what it had traded, and delivers."""
    rounds = RoundRunner(inputs, log)
    return (yield from deliver(rounds, inputs.horizon, back_to_positions(rounds, inputs), {}))


def back_to_positions(rounds: RoundRunner, inputs: ClearingInputs) -> Array:
    """Make the positions the bids, and return the last prices."""
    book, horizon, held, last = inputs.book, inputs.horizon, inputs.ledger.positions, inputs.opening
    if not (held and last):
        raise GridbazaarError("it has no positions to go back to")
    book.bids[:], book.may_deviate[:] = last.amounts, rounds.quoted
    book.bids[: len(book.rows), : horizon.traded] = held.of(book.rows, horizon.traded)
    if not book.operator_trades:
        book.bids[book.operator] = 0.0
    rounds.resume(last.price, book.bids.copy())
    rounds.quoter.commitment[:] = -1
    return last.price
