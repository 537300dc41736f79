"""What every charge is: one rule that serves the bid, the bill and the baseline."""

from collections.abc import Mapping, Sequence
from typing import ClassVar, NamedTuple, TypeAlias

import numpy as np

from gridbazaar.common.arrays import Array, Mask
from gridbazaar.common.errors import InputError
from gridbazaar.common.fields import Name
from gridbazaar.common.members import Patterns, picked
from gridbazaar.ledger.accounts import Accounts, BillLine, label_of
from gridbazaar.ledger.meters import Meters
from gridbazaar.protocols.messages import Peak, Surcharge
from gridbazaar.time.horizon import Timed


class Levy(NamedTuple):
    """What charges add to one agent's quote."""

    surcharges: tuple[Surcharge, ...] = ()
    peaks: tuple[Peak, ...] = ()
    shift: Array | None = None
    """An amount that is added to the price."""

    def plus(self, other: "Levy") -> "Levy":
        shifts = [levy.shift for levy in (self, other) if levy.shift is not None]
        shift = np.sum(shifts, axis=0) if shifts else None
        return Levy(self.surcharges + other.surcharges, self.peaks + other.peaks, shift)

    def times(self, factor: float) -> "Levy":
        return Levy(
            tuple(Surcharge(step.threshold, factor * step.rate) for step in self.surcharges),
            tuple(Peak(peak.counted, peak.threshold, factor * peak.rate) for peak in self.peaks),
            None if self.shift is None else factor * self.shift,
        )

    def mirrored(self) -> "Levy":
        """The same cost, as a function of the power of the agent that supplies the payer."""
        shift = -sum(
            (step.rate for step in self.surcharges), 0 if self.shift is None else self.shift
        )
        return Levy(
            tuple(Surcharge(-step.threshold, step.rate) for step in self.surcharges),
            tuple(Peak(-peak.counted, peak.threshold, peak.rate) for peak in self.peaks),
            shift if isinstance(shift, np.ndarray) else None,
        )

    def merged(self) -> "Levy":
        """With one surcharge for all imports and one peak for each period, which solves faster."""
        steps: dict[int, Surcharge] = {}
        for step in self.surcharges:
            # Other thresholds may meet by chance, and an agent's problem should keep its shape.
            key = len(steps) if step.threshold.any() else -1
            steps[key] = (
                Surcharge(step.threshold, step.rate + steps[key].rate) if key in steps else step
            )
        peaks: dict[tuple[bytes, float], Peak] = {}
        for peak in self.peaks:
            place = peak.counted.tobytes(), peak.threshold
            earlier = peaks[place].rate if place in peaks else 0.0
            peaks[place] = Peak(peak.counted, peak.threshold, peak.rate + earlier)
        return Levy(tuple(steps.values()), tuple(peaks.values()), self.shift)


BOUGHT, TAKEN, SOLD, GIVEN = range(4)
"""Imports from a supplier and from the community, and exports to each."""


class Rate(NamedTuple):
    """What an item of the bills charges on some of the energy through its payers' meters."""

    item: str
    flows: tuple[int, ...]
    price: Array
    """For each slot, or with a row for each agent."""
    payers: Mask
    follows_flows: bool = False


Posted: TypeAlias = dict[int, Levy]
"""What charges add to each agent's quote, by the agent's row."""


def combined(posted: Posted, further: Posted) -> Posted:
    """Agents that shared both of their levies share the sum, which keeps large rounds quick."""
    pairs = {row: (posted[row], levy) for row, levy in further.items() if row in posted}
    different = {(id(one), id(other)): (one, other) for one, other in pairs.values()}
    sums = {key: one.plus(other).merged() for key, (one, other) in different.items()}
    return posted | further | {row: sums[id(one), id(other)] for row, (one, other) in pairs.items()}


class Charge(Timed):
    """The base class of charges.

    A subclass declares its fields, and writes `surcharges`, `amounts` or both.
    """

    kind: ClassVar[str] = "charge"
    depends_on_price: ClassVar[bool] = False
    """Whether its surcharges follow the prices or the bids, and so change from round to round."""
    is_tax: ClassVar[bool] = False
    """Whether it falls on other items, and so is worked out after them."""

    name: Name = ""
    """The name of its item in the bills. By default it is the kind."""
    agents: Patterns | None = None
    """The agents that pay it, as names or patterns. By default they are the households."""
    to: Name | None = None
    """The agent that collects it. By default it is the utility, or else the operator."""

    @property
    def label(self) -> str:
        """Its name as a statement shows it."""
        return label_of(self.name)

    @property
    def taxed_items(self) -> Sequence[str] | None:
        """For a tax: the items that the scenario says it falls on."""
        return None

    @property
    def is_per_meter(self) -> bool:
        """Whether an agent's bids and bills for it need nothing but its own meter and price."""
        return True

    def check(self, meters: Meters) -> None:
        """Raise an InputError if it does not fit these members or this horizon."""

    def follows_price(self, meters: Meters) -> bool:
        return self.depends_on_price

    def surcharges(self, meters: Meters) -> Sequence[Surcharge]:
        """Rates on the net power above some thresholds. Agents bid with these in mind."""
        return ()

    def amounts(self, meters: Meters) -> Array:
        """What each agent would pay beyond its lines. By default, its surcharges."""
        owed = np.zeros(len(meters.members))
        for step in self._steps(meters):
            owed += (step.rate * np.maximum(meters.power - step.threshold, 0)).sum(axis=1)
        return owed * meters.horizon.hours

    def lines(self, meters: Meters) -> Sequence[BillLine]:
        """What each agent would pay, with the quantities that its statement shows."""
        return ()

    def tax(self, lines: Sequence[BillLine]) -> tuple[Array | float, float]:
        """For a tax: the part of these lines that it falls on, and its rate."""
        return 0.0, 0.0

    def rates_on_top(self, meters: Meters, earlier: Sequence[Rate]) -> Sequence[Rate]:
        """Its rates on energy, given those of the earlier charges. They reach the bids together."""
        return ()

    def levy(self, meters: Meters) -> Levy:
        """What it adds to the quote of each payer."""
        return Levy(self._steps(meters))

    def community_levy(self, meters: Meters) -> Levy:
        """What it adds to the cost of the community's net import."""
        return Levy()

    def post(self, meters: Meters) -> Posted:
        levy = self.levy(meters)
        if not (levy.surcharges or levy.peaks):
            return {}
        return dict.fromkeys(np.flatnonzero(self.payers(meters)).tolist(), levy)

    def post_on_top(self, meters: Meters, posted: Mapping[str, Posted]) -> Posted:
        """As `post`, given what the earlier charges have posted, by their names."""
        return self.post(meters)

    def bill(self, meters: Meters, accounts: Accounts) -> None:
        owed = np.asarray(self.amounts(meters), dtype=np.float64)
        if owed.shape not in ((), (len(meters.members),)) or not np.isfinite(owed).all():
            raise InputError("amounts should be a finite number for each agent")
        payers, collector, lines = self.payers(meters), self.collector(meters), self.lines(meters)
        for line in lines:
            accounts.enter(line.only(payers), collector)
        if owed.any() or not lines:
            accounts.add(self.name or type(self).__name__, owed * payers, collector)

    def payers(self, meters: Meters) -> Mask:
        if self.agents is None:
            return np.asarray(meters.kinds == "household")
        chosen = {name for pattern in self.agents for name in picked(pattern, meters.names)}
        return np.where(meters.kinds == "aggregator", False, [n in chosen for n in meters.names])

    def collector(self, meters: Meters) -> int | None:
        """The operator stands in for a collector that is absent."""
        if self.to is None and "utility" in meters.kinds:
            return meters.first("utility")
        return meters.names.index(self.to) if self.to in meters.names else meters.first("operator")

    def _steps(self, meters: Meters) -> tuple[Surcharge, ...]:
        zeros = meters.horizon.zeros()
        steps = [Surcharge(zeros + s.threshold, zeros + s.rate) for s in self.surcharges(meters)]
        for step in steps:
            rows = step.threshold, step.rate
            if not all(row.shape == zeros.shape and np.isfinite(row).all() for row in rows):
                raise InputError("a surcharge needs one finite threshold and rate for each slot")
            if step.rate.min() < 0:
                raise InputError("a surcharge's rate cannot be negative, as bids must stay convex")
        return tuple(steps)


class ImbalancePremium(Charge):
    """A share of the balancing price, on energy that was delivered other than as it was bid."""

    share: float

    def bill(self, meters: Meters, accounts: Accounts) -> None:
        if meters.balancing_price is not None:
            change = (meters.uncalled - meters.traded) * meters.horizon.hours
            premium = self.share * np.abs(change * meters.balancing_price).sum(axis=1)
            accounts.add("imbalance_premium", premium, meters.first("operator"))
