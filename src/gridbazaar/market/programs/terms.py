"""What a program offers in each slot, how an elastic load answers it, and how it is billed."""

from dataclasses import dataclass

import numpy as np

from gridbazaar.common.arrays import Array, Indices, Mask
from gridbazaar.devices.loads import DemandResponse
from gridbazaar.ledger.accounts import Accounts
from gridbazaar.ledger.charges.base import Charge
from gridbazaar.ledger.meters import Meters
from gridbazaar.market.programs.schema import PERIODS, Called, Programs
from gridbazaar.time.horizon import Horizon
from gridbazaar.time.windows import inside

# Default terms as multiples of the base price: those of Imani and others, over a base of 15.
_INCENTIVE, _EMERGENCY, _CRITICAL = 20 / 15, 120 / 15, 200 / 15
_TIME_OF_USE = {"low": 5 / 15, "middle": 20 / 15, "peak": 40 / 15}
_PENALTY_PER_INCENTIVE = 2


@dataclass(frozen=True)
class ProgramOffer:
    """The active program's terms, with a value per slot."""

    incentive: Array
    penalty: Array
    price: Array | None = None
    """None under a program that leaves prices as they are."""


def offer(programs: Programs, horizon: Horizon) -> ProgramOffer:
    """`programs` has its base price, periods and real-time price filled in."""
    base, periods, nothing = programs.base_price, programs.periods, horizon.zeros()
    assert base is not None and periods is not None

    def given(series: Array | None, default: Array | float) -> Array:
        return nothing + (default if series is None else series[horizon.span])

    def called(terms: Called) -> Array:
        hours = periods.peak if terms.hours is None else terms.hours
        return inside(hours, horizon.clock) * given(terms.events, 1)

    dlc, ic, edrp, cpp = programs.dlc, programs.ic, programs.edrp, programs.cpp
    match programs.active:
        case "dlc":
            return ProgramOffer(given(dlc.incentive, _INCENTIVE * base) * called(dlc), nothing)
        case "ic":
            incentive = given(ic.incentive, _INCENTIVE * base)
            penalty = given(ic.penalty, _PENALTY_PER_INCENTIVE * incentive)
            return ProgramOffer(incentive * called(ic), penalty * called(ic))
        case "edrp":
            emergency = inside(edrp.hours, horizon.clock) * given(edrp.events, 0)
            return ProgramOffer(given(edrp.incentive, _EMERGENCY * base) * emergency, nothing)
        case "tou":
            written = programs.tou.model_dump(exclude_none=True)
            prices = np.array([written.get(name, _TIME_OF_USE[name] * base) for name in PERIODS])
            return ProgramOffer(nothing, nothing, prices[periods.of(horizon)])
        case "rtp":
            return ProgramOffer(nothing, nothing, given(programs.rtp.price, base))
        case "cpp":
            critical = given(cpp.price, _CRITICAL * base)
            return ProgramOffer(nothing, nothing, np.where(called(cpp), critical, base))
    return ProgramOffer(nothing, nothing)


class Elasticity:
    """The load in period z changes by the share `Σ E[z,z']·(A + r − r0)[z'] / r0`.

    A slot answers its own incentive A and price r, and the load-weighted means of those in the
    other periods of its day. No more than the whole load is given up, or shifted.
    """

    def __init__(self, programs: Programs, horizon: Horizon) -> None:
        assert programs.base_price is not None and programs.periods is not None
        self._base, self._offer = programs.base_price, offer(programs, horizon)
        self._period = programs.periods.of(horizon)
        matrix = np.array(programs.elasticity)
        self._self = -np.diag(matrix)[self._period]
        self._cross = matrix - np.diag(np.diag(matrix))
        ends = [day.stop for day in horizon.days]
        self._day: Indices = np.searchsorted(ends, np.arange(horizon.slots), side="right")

    def answer(self, enrolled: Array, refuses: Mask) -> DemandResponse:
        rise, contracted = self._rise(~refuses), self._rise(np.ones_like(refuses))
        given_up = enrolled * self._self * rise
        share = np.maximum(self._shift(enrolled, rise) - self._self * rise, -1)
        # The benefit of consuming is a parabola whose slope at the usual load is the base price.
        benefit = self._base * enrolled * share * (1 - share / (2 * self._self))
        return DemandResponse(
            name=DemandResponse.kind,
            enrolled=enrolled,
            change=enrolled * share,
            reduced=np.maximum(given_up, 0),
            refused=np.maximum(enrolled * self._self * contracted - given_up, 0),
            forgone=-benefit,
        )

    def _rise(self, accepts: Mask) -> Array:
        """The relative rise in the cost of consuming, capped where the load would reach zero."""
        price = self._base if self._offer.price is None else self._offer.price
        rise = (self._offer.incentive * accepts + price - self._base) / self._base
        return np.asarray(np.minimum(rise, 1 / self._self))

    def _shift(self, load: Array, rise: Array) -> Array:
        """The share by which each slot's load grows because other periods have become dearer."""
        cell, shape = self._day * len(PERIODS) + self._period, (self._day[-1] + 1, len(PERIODS))
        total, weighted = (
            np.bincount(cell, values, shape[0] * shape[1]).reshape(shape)
            for values in (load, load * rise)
        )
        mean_rise = np.divide(weighted, total, out=np.zeros(shape), where=total > 0)
        return np.asarray((mean_rise @ self._cross.T)[self._day, self._period])


class ProgramPayments(Charge):
    """The active program's items in the bills. The operator pays and collects them.

    Under a time-based program the enrolled load pays the program's price in place of the market's.
    """

    programs: Programs

    def bill(self, meters: Meters, accounts: Accounts) -> None:
        horizon, operator = meters.horizon, meters.first("operator")
        terms = offer(self.programs, horizon)
        load, reduced, refused = np.zeros((3, *meters.power.shape))
        for agent, join in enumerate(meters.joins):
            if declared := join.response:
                load[agent] = declared.load[: horizon.slots] * horizon.hours
                reduced[agent] = declared.reduced[: horizon.slots] * horizon.hours
                refused[agent] = declared.refused[: horizon.slots] * horizon.hours
        if terms.price is not None:
            difference = (load * (terms.price - meters.price)).sum(axis=1)
            accounts.add("program_tariff", difference, operator)
        else:
            accounts.add("program_incentive", -reduced @ terms.incentive, operator)
            accounts.add("program_penalty", refused @ terms.penalty, operator)
