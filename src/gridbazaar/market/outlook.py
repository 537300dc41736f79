"""What energy is likely to cost after a look-ahead, which gives stored energy its value."""

from collections import Counter
from collections.abc import Sequence

import numpy as np

from gridbazaar.common.arrays import Array, Indices, largest
from gridbazaar.devices.dynamics import spare_share
from gridbazaar.ledger.charges.base import Levy, Posted
from gridbazaar.market.bid_table import BidTable
from gridbazaar.market.outcome import DayOutcome
from gridbazaar.protocols.messages import Join, LaterSupply
from gridbazaar.time.horizon import CatchingUp, Horizon, Outlook

_DAYS_REMEMBERED = 3
_CHEAP, _TYPICAL = 0.1, 0.5
"""As quantiles, which a few hours of scarcity do not move."""
# A spell of free energy must still fill the stores, so the outlook never falls below this share
# of the lowest ask.
_LEAST = 0.1
# Catching up may cost this many times the highest price with its charges, and a peak that is
# spread over this many hours.
_DEAR, _PEAK_HOURS = 2.0, 6.0


def with_outlook(horizon: Horizon, joins: Sequence[Join], past: Sequence[DayOutcome]) -> Horizon:
    """It is judged once a day, from the latest days' prices or at first from the lowest asks."""
    if horizon.begun and past:
        return horizon.expecting(past[-1].outlook)
    if horizon.ends_run:
        return horizon
    asks, least = _asks(joins), least_worth(joins)
    settled = [next(iter(day.price.values())) for day in past[-_DAYS_REMEMBERED:]]
    prices = np.concatenate(settled) if settled else np.min(asks or [np.zeros(1)], axis=0)
    cheap, typical = np.quantile(prices, [_CHEAP, _TYPICAL], method="lower").tolist()
    return horizon.expecting(Outlook(max(cheap, least), max(typical, least)))


def later_supply(book: BidTable, horizon: Horizon, levies: Posted) -> LaterSupply | None:
    """With no utility, stored energy is valued by the offers alone."""
    if horizon.ends_run or not (asks := _asks([book.joins[row] for row in book.utilities])):
        return None
    firm, flexible = demands_in(book)
    # The ranges say nothing of a network's lines.
    room = horizon.zeros() if book.has_buses else -book.lower[book.utilities].sum(axis=0) - firm
    added = (_at_zero(levies[row], -1) for row in book.utilities.tolist() if row in levies)
    own = [join.tariff.buy[: horizon.slots] for join in book.joins if join.tariff]
    # Valued above a member's own tariff, a store would be filled with more than it needs.
    undercut = min(min(map(_cheap, own), default=np.inf) - _cheap(np.min(asks, axis=0)), 0.0)
    return LaterSupply(np.min(asks, axis=0) - sum(added), spare_share(room, flexible), undercut)


def catching_up_in(
    book: BidTable, horizon: Horizon, levies: Posted, supply: LaterSupply | None
) -> CatchingUp | None:
    if supply is None:
        return None
    homes = np.flatnonzero(book.kinds == "household")
    return catching_up_at(supply.price, supply.spare, horizon, levies, homes, supply.undercut)


def demands_in(book: BidTable) -> tuple[Array, Array]:
    """What all but the utilities must take, and what more they could."""
    lower, upper = book.lower[: book.agents], book.upper[: book.agents]
    others = ((book.kinds != "utility") & np.isfinite(upper).all(axis=1))[:, None]
    others[book.branches.rows] = False
    firm = np.maximum(lower, 0).sum(axis=0, where=others)
    flexible = np.maximum(upper, 0).sum(axis=0, where=others) - firm
    return firm + book.branches.declared("firm"), flexible + book.branches.declared("flexible")


def catching_up_at(
    price: Array,
    spare: float,
    horizon: Horizon,
    levies: Posted,
    homes: Indices,
    undercut: float = 0.0,
) -> CatchingUp:
    """The `homes` pay their levies on top of `price`. Under a peak charge, no power is spare."""
    distinct = {id(levy): levy for levy in levies.values()}
    counts = Counter(id(levies[row]) for row in homes.tolist() if row in levies) if levies else {}
    charged = price + sum(_at_zero(distinct[key], 1) * n / len(homes) for key, n in counts.items())
    peak = max((sum(one.rate for one in levy.peaks) for levy in distinct.values()), default=0.0)
    dear = _DEAR * largest(charged) + peak * horizon.hours / _PEAK_HOURS
    cheap = _cheap(charged)
    usual = max(cheap + undercut, _LEAST * float(np.abs(price).mean()))
    mean = usual + float(charged.mean()) - cheap
    return CatchingUp(float(dear), 0.0 if peak else spare, usual, mean)


def _cheap(price: Array) -> float:
    return float(np.quantile(price, _CHEAP, method="lower"))


def _at_zero(levy: Levy, side: int) -> Array | float:
    """What it adds to the price of the first unit that is imported, or for -1 exported."""
    is_past = np.less_equal if side > 0 else np.less
    rates = (step.rate * is_past(step.threshold, 0) for step in levy.surcharges)
    return sum(rates, 0.0 if levy.shift is None else levy.shift)


def least_worth(joins: Sequence[Join]) -> float:
    return _LEAST * min((float(np.abs(ask).mean()) for ask in _asks(joins)), default=1.0)


def may_run_short(book: BidTable, horizon: Horizon) -> bool:
    """Whether the run goes on after the horizon, and no utility can give all that is asked."""
    if horizon.ends_run:
        return False
    lower, upper = book.lower[: book.agents], book.upper[: book.agents]
    is_utility = book.kinds == "utility"
    others = ~is_utility & np.isfinite(upper).all(axis=1)
    return bool(upper[others].sum() > -lower[is_utility].sum())


def _asks(joins: Sequence[Join]) -> list[Array]:
    return [join.ask for join in joins if join.ask is not None and join.ask.any()]
