"""What energy is likely to cost after a look-ahead, which gives stored energy its value."""

from collections.abc import Sequence

import numpy as np

from gridbazaar.common.arrays import Array
from gridbazaar.market.bid_table import BidTable
from gridbazaar.market.outcome import DayOutcome
from gridbazaar.protocols.messages import Join
from gridbazaar.time.horizon import Horizon, Outlook

_DAYS_REMEMBERED = 3
_CHEAP, _TYPICAL = 0.1, 0.5
"""As quantiles, which a few hours of scarcity do not move."""
# A spell of free energy must still fill the stores, so the outlook never falls below this share
# of the lowest ask.
_LEAST = 0.1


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
