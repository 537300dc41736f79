"""Making the integer choices: by award where they are few or large, and otherwise by rounding."""

from contextlib import suppress

import numpy as np

from gridbazaar.common.arrays import Array, Mask, largest
from gridbazaar.common.errors import InfeasibleError, SolveError
from gridbazaar.market.choices import commitment
from gridbazaar.market.groups import Playing, Rounds
from gridbazaar.market.outcome import NotCleared
from gridbazaar.market.outlook import may_run_short
from gridbazaar.market.rounds import RoundRunner, Standing
from gridbazaar.protocols.messages import Terms
from gridbazaar.time.horizon import Horizon

_ROUNDS_PER_BATCH = 6
_AWARDS, _REPAIRS = 8, 8
# Prices need only be rough while choices are still to be made.
_ROUGH = 20
_MOST_SEARCHED = 200


def settle_choices(rounds: RoundRunner, horizon: Horizon) -> Rounds:
    """Form prices while choices may be fractional, make the choices whole, and balance."""
    book, pricing = rounds.book, rounds.pricing
    if may_run_short(book, horizon):
        yield from _value_stored_energy(rounds, horizon)
    choosing = np.array([join.lumpy for join in book.joins])
    yield from rounds.fit_levies(rounds.rules.tolerance * _ROUGH)
    yield from rounds.hand_over(commitment.turns(choosing))
    yield from rounds.converge("price", rounds.rules.tolerance * (_ROUGH if choosing.any() else 1))
    scope = commitment.offers_wanted(book, pricing.price, pricing.scale)
    relaxed = (yield from rounds.standing()) if choosing.any() else None
    if scope and (yield from _by_award(rounds, horizon, choosing, scope)):
        return
    try:
        yield from _round(rounds, choosing)
    except NotCleared as failure:
        if failure.status != "infeasible" or not (relaxed and (choosing & rounds.quoted).any()):
            raise
        yield from rounds.take_back()
        if scope != "all" and choosing.sum() <= _MOST_SEARCHED:
            yield from _relax(rounds, relaxed)
            if (yield from _by_award(rounds, horizon, choosing, "all")):
                return
            with suppress(NotCleared):
                return (yield from _round(rounds, choosing))
        yield from _repair(rounds, choosing & rounds.quoted, relaxed)


def _value_stored_energy(rounds: RoundRunner, horizon: Horizon) -> Rounds:
    from gridbazaar.market.water_value import outlook_from_offers

    yield from rounds.collect_offers("price", "large")
    rounds.quoter.outlook = outlook_from_offers(rounds.book, horizon)
    rounds.book.offers.clear()
    rounds.pricing.post()


def _by_award(rounds: RoundRunner, horizon: Horizon, choosing: Mask, scope: str) -> Playing[bool]:
    """Award choices from the agents' offers, and clear. False if the agents must round instead."""
    # HiGHS takes a moment to load, and most markets never need it.
    from gridbazaar.market.choices.awards import EFFORT, AwardSearch

    book, pricing, quoter = rounds.book, rounds.pricing, rounds.quoter
    relaxed = yield from rounds.standing()
    yield from rounds.collect_offers("commit", scope)
    if not commitment.has_choices(book):
        return False
    search = AwardSearch(book, horizon, pricing.price, pricing.scale, quoter.levies.by_row)
    for attempt in range(1, _AWARDS + 1):
        try:
            book.awards = search.best(EFFORT).awards
        except SolveError as error:
            if isinstance(error, InfeasibleError) and search.is_exact:
                raise NotCleared("infeasible", f"{error}, though fractional ones would") from None
            break
        book.bound = search.bound
        awarded = np.isin(np.arange(book.agents), list(book.awards))
        # Each award goes out under a number that no earlier commitment has had.
        quoter.commitment[:], book.branches.turn = awarded * attempt * _REPAIRS**2, -1
        pricing.open_at(*search.opening())
        pricing.post()
        try:
            yield from _round(rounds, choosing & ~awarded)
        except NotCleared as failure:
            if failure.status != "infeasible":
                raise
            if search.is_exact:
                break
            search.learn(pricing.price)
        else:
            return True
    if book.awards:
        yield from _relax(rounds, relaxed)
    return False


def _relax(rounds: RoundRunner, relaxed: Standing) -> Rounds:
    """Take back every choice, and return to the prices that had formed without them."""
    rounds.book.awards, rounds.quoter.commitment[:], rounds.book.branches.turn = {}, 0, -1
    rounds.restart(*relaxed)
    yield from rounds.converge("commit", rounds.rules.tolerance * _ROUGH)


def _round(rounds: RoundRunner, choosing: Mask) -> Rounds:
    """The agents choose batch by batch, with rounds between so that the others can make room."""
    book = rounds.book
    choosing = choosing & (book.kinds != "aggregator")
    batches = commitment.batches(choosing)
    if any(book.joins[row].lumpy for row in book.branches.by_row):
        batches = [commitment.turns(choosing) == turn for turn in range(commitment.BATCHES)]
    for turn, batch in enumerate(batches[:-1]):
        rounds.ask_to_choose(batch, turn)
        yield from rounds.converge("commit", rounds.rules.tolerance * _ROUGH, _ROUNDS_PER_BATCH)
    rounds.ask_to_choose(rounds.quoter.commitment == 0, commitment.BATCHES)
    yield from rounds.finish("commit")


def _repair(rounds: RoundRunner, suspects: Mask, relaxed: Standing) -> Rounds:
    """Rounding has overloaded some slots, so steer agents out of them, a few at a time."""
    book, pricing = rounds.book, rounds.pricing
    avoided = np.zeros_like(pricing.price)
    is_area = np.isin(np.arange(book.agents), book.branches.rows)
    for attempt in range(_REPAIRS):
        gap = book.excess()
        pressure = np.where(np.abs(gap) > 0.05 * largest(gap), np.sign(gap), 0)
        pressure = book.branches.tree.inherited(pressure) if book.branches else pressure
        chosen = _most_involved(rounds, suspects & ~is_area, largest(gap), pressure)
        rounds.resume(*relaxed)
        rounds.ask_to_choose(chosen | (rounds.quoter.commitment == 0))
        avoided = np.where(pressure != 0, pressure, avoided / 2)
        steering = pricing.price + 100 * pricing.scale * avoided
        book.branches.steer(steering, min(2**attempt / _REPAIRS, 0.5))
        yield from rounds.play(
            chosen | is_area, "commit", Terms(steering, book.bids, pricing.terms.stiffness)
        )
        pricing.post()
        try:
            return (yield from rounds.finish("commit"))
        except NotCleared as failure:
            if failure.status != "infeasible":
                raise
            last = failure
    # The search was not exhaustive, so this is no proof that none fit.
    raise last.explained("no whole start times and on/off states were found", "not_converged")


def _most_involved(rounds: RoundRunner, suspects: Mask, gap: float, pressure: Array) -> Mask:
    """Enough agents to close the gap, taking first those that were asked least often."""
    book, push = rounds.book, pressure[rounds.book.market]
    excess = np.where(push > 0, book.bids - book.lower, book.upper - book.bids)
    agents = np.flatnonzero(suspects)
    overload = np.where(push != 0, excess, 0)[agents].max(axis=1)
    order = np.lexsort((-overload, rounds.quoter.commitment[agents], overload <= 1e-3 * gap))
    enough = np.searchsorted(np.cumsum(overload[order]), gap) + 1
    return np.isin(np.arange(book.agents), agents[order[:enough]])
