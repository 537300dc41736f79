"""Integer choices under an aggregator, whose parent sees no single appliance."""

from collections.abc import Sequence
from contextlib import suppress

import numpy as np
from msgspec.structs import replace

from gridbazaar.common.arrays import Array
from gridbazaar.common.errors import SolveError
from gridbazaar.market.choices import commitment
from gridbazaar.market.groups import Playing, Rounds
from gridbazaar.market.rounds import RoundRunner
from gridbazaar.protocols.messages import Phase, Quote, Range, Relay, Terms
from gridbazaar.protocols.offers import Award, Offer, Rest
from gridbazaar.time.horizon import Horizon

# Its own awards go out under numbers that no other commitment has.
_OWN_AWARD = 10_000


class AreaChoices:
    def __init__(self, rounds: RoundRunner, horizon: Horizon, limits: Range) -> None:
        self._rounds, self._book, self._horizon, self._limits = rounds, rounds.book, horizon, limits
        self._choosing = np.array([join.lumpy and not join.area for join in self._book.joins])
        self._repairs = np.zeros(self._book.agents, np.intp)
        self._owners: dict[str, Sequence[tuple[int, str]]] = {}
        self._own_awards: dict[int, Award] | None = None
        self._searches = 0

    def commit(self, quote: Quote, relay: Relay) -> Rounds:
        """A member keeps its part of an award, or else chooses when its turn has come."""
        book, quoter = self._book, self._rounds.quoter
        if not relay.number:
            # The aggregator's own draw keeps like areas from choosing alike.
            quoter.draws = (quoter.draws + quote.draw) % 1
            self._turns = commitment.turns(self._choosing, int(4 * quote.draw))
        if relay.turn < 0:
            self._own_awards = None
        elif self._own_awards is None:
            self._own_awards = yield from self._fitted()
        given: dict[int, Award] = {}
        for form, choices in (quote.award or {}).items():
            for agent, device in self._owners.get(form, ()):
                award = given.setdefault(agent, {})
                award[device] = award.get(device, 0) + choices
        own = self._own_awards or {}
        book.awards = {row: own.get(row, {}) | given.get(row, {}) for row in own | given}
        book.branches.turn = relay.turn
        quoter.commitment[:] = (self._turns <= relay.turn) * (1 + self._repairs)
        quoter.commitment[list(given)] = quote.commitment
        quoter.commitment[list(own)] = _OWN_AWARD + self._searches

    def offer(self, phase: Phase) -> Playing[Offer]:
        """Its members' units under numbers in place of their names, and all else pooled."""
        # HiGHS takes a moment to load, and most markets never need it.
        from gridbazaar.market.choices.awards import bidders_in, together

        yield from self._rounds.ask_for_offers(phase, "large")
        entries = together(bidders_in(self._book, self._rounds.pricing.price)).entries
        self._owners = {str(place): entry.owners for place, entry in enumerate(entries)}
        forms = (
            replace(form, device=str(place)) if hasattr(form, "device") else form
            for place, (form, _) in enumerate(entries)
        )
        # A rest says that the offer is not exact.
        nothing = self._horizon.zeros()
        return (*forms, Rest(planned=nothing, lower=nothing, upper=nothing))

    def steer(self, price: Array, share: float) -> Rounds:
        """This share of the members that run in the slots to be avoided choose again."""
        rounds, book = self._rounds, self._book
        push = np.sign(price[0] - rounds.pricing.price[0])
        excess = np.where(push > 0, book.bids - book.lower, book.upper - book.bids)
        involved = np.where(push != 0, excess, 0).max(axis=1) > 1e-3 * book.peak() / book.agents
        suspects = np.flatnonzero(involved & self._choosing)
        order = np.lexsort((rounds.quoter.draws[suspects], self._repairs[suspects]))
        chosen = suspects[order[: int(np.ceil(share * len(order)))]]
        for row in chosen.tolist():
            (self._own_awards or {}).pop(row, None)
            book.awards.pop(row, None)
        self._repairs[chosen] += 1
        rounds.quoter.commitment[chosen] = 1 + self._repairs[chosen]
        book.branches.steer(price, share)
        asked = np.isin(np.arange(book.agents), [*chosen, *book.branches.rows])
        yield from rounds.play(
            asked, "commit", Terms(price, book.bids, rounds.pricing.terms.stiffness)
        )

    def _fitted(self) -> Playing[dict[int, Award]]:
        """Awards that fit a few members' choices to its connection, which rounding may overload."""
        book, pricing, limits = self._book, self._rounds.pricing, self._limits
        least, most = book.lower.sum(axis=0), book.upper.sum(axis=0)
        may_bind = (most > limits.upper).any() or (least < limits.lower).any()
        scope = commitment.offers_wanted(book, pricing.price, pricing.scale)
        if not (may_bind and self._choosing.any() and scope == "all"):
            return {}
        from gridbazaar.market.choices.awards import EFFORT, AwardSearch

        yield from self._rounds.ask_for_offers("commit", scope)
        self._searches += 1
        # For the search, its own row stands for the market above.
        own = book.operator
        book.bids[own] = -book.bids.sum(axis=0)
        book.lower[own], book.upper[own] = (
            -np.minimum(limits.upper, most),
            -np.maximum(limits.lower, least),
        )
        book.offers[own] = (
            Rest(
                planned=book.bids[own].copy(),
                lower=book.lower[own].copy(),
                upper=book.upper[own].copy(),
            ),
        )
        try:
            levies = self._rounds.quoter.levies.by_row
            with suppress(SolveError):
                search = AwardSearch(book, self._horizon, pricing.price, pricing.scale, levies)
                return search.best(EFFORT).awards
            return {}
        finally:
            book.bids[own] = book.lower[own] = book.upper[own] = 0.0
            del book.offers[own]
