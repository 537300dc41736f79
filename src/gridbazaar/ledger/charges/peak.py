"""A charge on the highest import of each day or month."""

from collections.abc import Iterator
from typing import Annotated, Literal

import numpy as np
from pydantic import BeforeValidator, Field

from gridbazaar.common.arrays import Array
from gridbazaar.common.errors import InputError
from gridbazaar.common.fields import Count, Name, NonNegative
from gridbazaar.common.members import picked, picked_or_refused
from gridbazaar.ledger.accounts import Accounts, BillLine
from gridbazaar.ledger.charges.base import Charge, Levy, Posted
from gridbazaar.ledger.meters import Meters, dates_of, spans_by
from gridbazaar.protocols.messages import Peak

_Earlier = Annotated[
    dict[Name, tuple[NonNegative, ...]],
    BeforeValidator(lambda peaks: {"*": peaks} if isinstance(peaks, list | tuple) else peaks),
]


class PeakCharge(Charge):
    """A charge on the highest import of each day or month.

    Each day's bill holds only the rise of the period's peak, so a period is paid for once.
    """

    kind = "peak_charge"

    price: NonNegative
    """The price of each unit of peak power, in each period."""
    period: Literal["day", "month"] = "month"
    """The period over which each peak is taken."""
    minimum: NonNegative = 0.0
    """The least peak that is charged for."""
    at: Literal["meter", "community"] = "meter"
    """Whose peak is charged: that of each `meter`, or that of the `community`'s net import, which
    its payers share equally.
    """
    average: Annotated[Count, Field(le=366)] = 1
    """The number of periods whose peaks are averaged. Fewer are used until that many are known."""
    earlier: _Earlier = Field(default_factory=dict)
    """The peaks of the periods before the run, oldest first: one list, or lists by name."""

    @property
    def is_per_meter(self) -> bool:
        return self.at == "meter"

    def check(self, meters: Meters) -> None:
        if self.earlier and self.average == 1:
            raise InputError("earlier: these peaks only count with an `average` above 1")
        if self.at == "community" and self.earlier.keys() - {"*"}:
            raise InputError("earlier: the community has one list of peaks, with no names")
        for pattern in self.earlier:
            picked_or_refused(pattern, meters.names, "earlier: no agent is called")

    def post(self, meters: Meters) -> Posted:
        if self.at == "community" and not meters.alone:
            return {}
        periods, payers = list(self._open_peaks(meters)), np.flatnonzero(self.payers(meters))
        return {
            agent: Levy(
                peaks=tuple(Peak(at, float(paid[agent]), rate) for at, paid, rate in periods)
            )
            for agent in payers.tolist()
        }

    def community_levy(self, meters: Meters) -> Levy:
        periods = () if self.at == "meter" else self._open_peaks(meters)
        return Levy(peaks=tuple(Peak(at, float(paid.max()), rate) for at, paid, rate in periods))

    def bill(self, meters: Meters, accounts: Accounts) -> None:
        charged, peaks = self._charged(meters)
        unit = "power" if self.period == "month" else "power-days"
        line = BillLine(self.name, self.label, charged * self.price, charged, unit)
        accounts.enter(line.only(self.payers(meters)), self.collector(meters))
        last = float(max(self._periods(meters)).astype(int))
        accounts.carried[self._key("period")] = np.full(len(meters.members), last)
        # Stored with 1 added, since zero stands for a peak that is not known.
        for age, values in enumerate(np.nan_to_num(peaks[::-1] + 1)):
            accounts.carried[self._key(age)] = values

    def _charged(self, meters: Meters) -> tuple[Array, Array]:
        """The power that is newly paid for in each month, and the latest peaks by period."""
        imported, sharers = meters.energy[0], 1
        if self.at == "community" and not meters.alone:
            inside = ~np.isin(meters.kinds, ("utility", "operator"))
            imported = (inside @ imported - inside @ meters.energy[1])[None]
            sharers = max(int(self.payers(meters).sum()), 1)
        peaks, latest = self._remembered(meters)
        charged = {month: np.zeros(len(meters.members)) for month in meters.months}
        for period, slots in self._periods(meters).items():
            goes_on = latest == period.astype(int)
            paid = np.where(goes_on, _mean(peaks), 0)
            fresh = np.vstack([peaks[1:], np.full(len(latest), self.minimum)])
            peaks = np.where(goes_on, peaks, fresh)
            highest = imported[:, slots].max(axis=1) / meters.horizon.hours
            peaks[-1] = np.maximum(peaks[-1], highest)
            charged[period.astype("datetime64[M]")] += _mean(peaks) - paid
            latest = np.full(len(latest), period.astype(int))
        return np.array([*charged.values()]) / sharers, peaks

    def _open_peaks(self, meters: Meters) -> Iterator[tuple[Array, Array, float]]:
        """For each period: its slots, the power that each agent has paid for, and the rate.

        A higher peak also serves the period's later days, so the slots in view bear only their
        share of its price.
        """
        (peaks, latest), horizon = self._remembered(meters), meters.horizon
        for period, span in self._periods(meters).items():
            slots = horizon.zeros()
            slots[span] = 1
            seen, later = horizon.hours * slots.sum(), 0.0
            if span.stop == horizon.slots and not horizon.ends_run:
                days = ((period + 1).astype("datetime64[D]") - dates_of(horizon)[-1]).astype(int)
                later = min(24.0 * days - horizon.clock[-1] - horizon.hours, horizon.hours_after)
            rate = float(self.price / horizon.hours * seen / (seen + max(later, 0.0)))
            yield slots, np.where(latest == period.astype(int), peaks[-1], self.minimum), rate

    def _remembered(self, meters: Meters) -> tuple[Array, Array]:
        """The last periods' peaks, NaN where unknown, and the number of the latest period."""
        stored = np.array([meters.opening(self._key(age)) for age in range(self.average)])[::-1]
        peaks, is_new = np.where(stored > 0, stored - 1, np.nan), stored[-1] == 0
        for pattern, given in self.earlier.items():
            chosen = is_new & np.isin(meters.names, picked(pattern, meters.names))
            padded = np.append(np.full(self.average, np.nan), np.maximum(given, self.minimum))
            peaks[:, chosen] = padded[-self.average :, None]
        return peaks, np.where(is_new, np.nan, meters.opening(self._key("period")))

    def _periods(self, meters: Meters) -> dict[np.datetime64, slice]:
        return meters.months if self.period == "month" else spans_by(meters.horizon, "D")

    def _key(self, what: object) -> str:
        return f"peak {what} of {self.name}"


def _mean(peaks: Array) -> Array:
    return np.asarray(np.nansum(peaks, axis=0) / np.maximum((~np.isnan(peaks)).sum(axis=0), 1))
