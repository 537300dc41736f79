"""What stored energy is worth after a look-ahead, where supply may run short.

Past prices say nothing of a shortage that is still to come. So, like the planner of a hydro
reservoir, the operator finds the cheapest supply that would carry the stores through the next days.
"""

import math
from bisect import bisect_left
from collections.abc import Iterable

import numpy as np

from gridbazaar.common.arrays import Array, Mask
from gridbazaar.market.bid_table import BidTable
from gridbazaar.market.choices.awards import pooled
from gridbazaar.market.outlook import least_worth
from gridbazaar.protocols.offers import AnyForm, Band, Rest, Store, Tie, Unit
from gridbazaar.solvers.offer_forms import pieces_of
from gridbazaar.time.horizon import Horizon, Outlook

_DAYS_PROJECTED = 5
# The share of the sun and the wind that is left in a dull spell.
_DULL = 0.5
# A store pays a supplier's price only if what it keeps, after its losses, is worth more than that.
_ABOVE_ALL = 1.6


def outlook_from_offers(book: BidTable, horizon: Horizon) -> Outlook | None:
    """The horizon's own outlook stands if no store that gives energy back has made an offer."""
    forms = [
        form
        for agent, bid in enumerate(book.net(book.bids))
        for form in book.offers.get(agent, (Rest(planned=bid),))
    ]
    stores = [form for form in forms if isinstance(form, Store) and form.gives_back]
    if not stores or horizon.outlook is None:
        return horizon.outlook
    projection = _Projection(forms, pooled(stores), horizon)
    *cheaper, dearest = prices = projection.prices()
    value = prices[bisect_left(cheaper, True, key=projection.lasts)]
    # With no dearer supply to fall back on, a store that runs dry would end the run.
    if value == dearest and not projection.lasts(dearest, weather=_DULL):
        value *= _ABOVE_ALL
    # Energy that will be left over must be worth storing, but not worth wearing a store for.
    least = min(least_worth(book.joins), max(store.wear for store in stores) or math.inf)
    typical = max(value, least)
    return Outlook(min(horizon.outlook.cheap, typical), typical)


class _Projection:
    """One store for all, over the horizon and then some days that are like it."""

    def __init__(self, forms: Iterable[AnyForm], store: Store, horizon: Horizon) -> None:
        self._store, self._horizon = store, horizon
        bands = [band for form in forms for band in _as_bands(form, horizon.hours)]
        pieces = [pieces_of(band, (band.lower + band.upper) / 2) for band in bands]
        self._least = np.sum([band.lower for band in bands], axis=0)
        self._widths = np.vstack([widths for widths, _, _ in pieces])
        self._worths = -np.vstack([slopes for _, slopes, _ in pieces])
        self._free = np.sum([(b.upper - b.lower) * (b.price is None) for b in bands], axis=0)
        hours = min(horizon.hours_after, 24 * _DAYS_PROJECTED)
        self._later, self._ends_run = round(hours / horizon.hours), hours == horizon.hours_after

    def prices(self) -> list[float]:
        """In order, those at which some supply starts or some demand stops."""
        return [0.0, *np.unique(self._worths[(self._worths > 0) & (self._widths > 0)]).tolist()]

    def lasts(self, price: float, weather: float = 1.0) -> bool:
        """Whether the store gets through if the supply at `price` fills it only from tomorrow.

        After the horizon, the share `weather` of the free supply is left.
        """
        store, horizon, energy = self._store, self._horizon, self._store.initial
        floor, ceiling = store.floor.min(), store.ceiling.max()
        tomorrow = np.arange(horizon.slots) >= horizon.traded
        spare = self._spare(self._worths > price)
        today = self._spare(self._worths >= price) if price else spare
        gains = self._gains(np.where(tomorrow, spare, today)).tolist()
        gains += self._repeated(self._gains(spare - (1 - weather) * self._free)).tolist()
        for slot, gain in enumerate(gains):
            energy = store.retention * energy + gain
            # Once it is full, nothing that it does today can help it later.
            if energy >= ceiling and slot >= horizon.slots - 1:
                return True
            if energy < floor and slot >= horizon.slots:
                return False
            energy = min(max(energy, floor), ceiling)
        return not self._ends_run or energy >= store.final

    def _spare(self, taken: Mask) -> Array:
        return np.asarray(-self._least - (self._widths * taken).sum(axis=0))

    def _gains(self, spare: Array) -> Array:
        store = self._store
        power = np.clip(spare, -store.max_discharge, store.max_charge)
        inflow = np.where(power > 0, power * store.charge_gain, power / store.discharge_gain)
        return self._horizon.hours * (inflow - store.drain)

    def _repeated(self, series: Array) -> Array:
        """Its mean day, for each slot after the horizon."""
        slots = self._horizon.slots
        per_day = min(round(24 / self._horizon.hours), slots)
        of_day = np.arange(slots + self._later) % per_day
        mean = np.bincount(of_day[:slots], series) / np.bincount(of_day[:slots])
        return np.asarray(mean[of_day[slots:]])


def _as_bands(form: AnyForm, hours: float) -> list[Band]:
    """The form without its choices, its ramps and its means to shift energy."""
    match form:
        case Band():
            return [form]
        case Tie():
            return [form.imports, form.exports]
        case Unit() if form.max:
            most, least = form.max * form.may_run, form.min * form.must_run
            price = np.full_like(most, -form.linear - form.can_stop * form.no_load / form.max)
            return [Band(lower=-most, upper=-least, price=price, quadratic=form.quadratic)]
        case Store() if not form.gives_back:
            lost = form.drain + (1 - form.retention) * form.floor / hours
            gained = -form.drain - (1 - form.retention) * form.ceiling / hours
            charging = np.mean(lost / form.charge_gain)
            cooling = np.mean(gained * form.discharge_gain) * form.cools
            upkeep = np.full_like(lost, max(charging, cooling, 0))
            return [Band(lower=upkeep, upper=upkeep)]
        case Rest():
            return [Band(lower=form.planned, upper=form.planned)]
    return []
