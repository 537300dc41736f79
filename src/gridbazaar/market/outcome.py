"""The outcome of a period and of a day, as far as the operator can know it."""

from dataclasses import dataclass, field, replace

import numpy as np

from gridbazaar.common.arrays import Array
from gridbazaar.common.errors import some_names
from gridbazaar.devices.base import Plan
from gridbazaar.ledger.accounts import Accounts, summed
from gridbazaar.ledger.ledger import Positions
from gridbazaar.market.aggregation.branches import AREA
from gridbazaar.market.bid_table import BidTable
from gridbazaar.market.setting import Setting
from gridbazaar.market.settlement import Cleared
from gridbazaar.protocols.messages import ENERGY, Status, Tariff
from gridbazaar.time.horizon import Horizon, Outlook


@dataclass(frozen=True, slots=True)
class Round:
    day: int
    round: int
    """Counts from 1 through the whole run."""
    phase: str
    imbalance: float
    """The worst gap between demand and supply, as a share of the peak."""
    movement: float
    """How far bids lie from their anchors, as a share of a typical price."""


@dataclass(frozen=True)
class DayOutcome:
    """Arrays cover the settled slots. A day that did not converge has no power and no accounts."""

    day: int
    first_slot: int
    status: Status
    reason: str = ""
    price: dict[str, Array] = field(default_factory=dict)
    """By market; the first is energy at the operator's connection."""
    agents: tuple[str, ...] = ()
    power: Array = field(default_factory=lambda: np.empty((0, 0)))
    """A row per agent."""
    accounts: Accounts = field(default_factory=Accounts)
    missing: dict[str, str] = field(default_factory=dict)
    """The agents that were silent at the end, each with the cause."""
    details: dict[str, object] = field(default_factory=dict)
    """Further entries for the summary."""
    faults: dict[str, str] = field(default_factory=dict)
    """The first thing that went wrong for each agent on this day, even if it recovered."""
    fell_back: list[str] = field(default_factory=list)
    """The agents whose last bid was their nominal schedule, because their strategy had failed."""
    bound: float | None = None
    """A cost of the whole horizon that no schedule can beat, if the clearing has proven one."""
    ahead: dict[str, Array] = field(default_factory=dict)
    """By market, the day-ahead prices of the day's slots that are still open."""
    outlook: Outlook | None = None
    traded: Array | None = None
    """Each agent's last position, unless all were sure to deliver theirs."""
    day_ahead: Array | None = None
    """The positions of the day's first clearing, also in open slots, if the day has several."""
    notes: list[str] = field(default_factory=list)
    """Warnings for the summary."""
    levied: Array | None = None
    """What charges on the community's net import added to the price that the agents were quoted."""

    @property
    def positions(self) -> tuple[Array, Array]:
        """The first and the last."""
        traded = self.power if self.traded is None else self.traded
        return traded if self.day_ahead is None else self.day_ahead, traded

    def followed_by(self, later: "DayOutcome") -> "DayOutcome":
        """With a later period of the same day. The prices stay those of the day-ahead trade."""
        slots, width = self.power.shape[1], later.power.shape[1]
        agents = tuple(sorted({*self.agents, *later.agents}))
        row = {name: place for place, name in enumerate(agents)}
        rows = [np.array([row[name] for name in part.agents]) for part in (self, later)]
        power, traded = np.zeros((2, len(agents), slots + width))
        power[rows[0], :slots], power[rows[1], slots:] = self.power, later.power
        traded[rows[0], :slots], traded[rows[1], slots:] = self.positions[1], later.positions[1]
        day_ahead = np.zeros((len(agents), self.positions[0].shape[1]))
        day_ahead[rows[0]] = self.positions[0]
        main, latest = next(iter(self.price.values())), next(iter(later.price.values()))
        added = {**later.price, "intraday": latest} | {m: p[:width] for m, p in self.ahead.items()}
        before = {"intraday": main, **self.price}
        as_traded = self.traded is None and later.traded is None and self.day_ahead is None
        return replace(
            self,
            price={
                name: np.append(before.get(name, main * np.nan), added.get(name, latest * np.nan))
                for name in self.price | added
            },
            agents=agents,
            power=power,
            traded=None if as_traded else traded,
            day_ahead=None if self.day_ahead is None else day_ahead,
            notes=self.notes + later.notes,
            details=self.details
            | {key: _both(self.details.get(key), one) for key, one in later.details.items()},
            accounts=summed(zip((self.accounts, later.accounts), rows, strict=True), len(agents)),
            missing=later.missing | self.missing,
            faults=later.faults | self.faults,
            fell_back=sorted({*self.fell_back, *later.fell_back}),
            ahead={market: price[width:] for market, price in self.ahead.items()},
        )


def _both(earlier: object, later: object) -> object:
    if isinstance(earlier, list) and isinstance(later, list):
        return list(dict.fromkeys(earlier + later))
    return later


@dataclass(frozen=True)
class SettledPeriod:
    """All that the operator keeps of a period. It is stored, so a new field needs a default."""

    outcome: DayOutcome
    rounds: list[Round]
    price: dict[str, Array]
    """The price in each market, including the look-ahead."""
    plans: list[Plan]
    """The plans of the operator's own devices."""
    amounts: Array
    """What each row of the book traded, with the look-ahead."""
    positions: Positions | None = None
    period: int | None = None
    """None in a journal of format 1, where every period was a day."""
    tariffs: dict[str, Tariff] = field(default_factory=dict)
    """While its day is open, those that its bills rested on, with the look-ahead."""

    @property
    def number(self) -> int:
        return self.outcome.day if self.period is None else self.period


def add_period(days: list[DayOutcome], period: DayOutcome) -> None:
    """A period that fails takes the place of its day."""
    so_far = days.pop() if days and days[-1].day == period.day else None
    days.append(so_far.followed_by(period) if so_far and period.status == "converged" else period)


class NotCleared(Exception):
    """Ends a day's clearing without schedules."""

    def __init__(self, status: Status, reason: str, **details: object) -> None:
        super().__init__(reason)
        self.status, self.reason, self.details = status, reason, details

    def explained(self, circumstance: str, status: Status | None = None) -> "NotCleared":
        return NotCleared(status or self.status, f"{circumstance}: {self.reason}", **self.details)

    def outcome(self, day: int, horizon: Horizon, missing: dict[str, str]) -> DayOutcome:
        reason = self.reason
        if missing:
            reason += f"; missing: {some_names(list(missing), quote='')}"
        return DayOutcome(
            day, horizon.first, self.status, reason, missing=missing, details=self.details
        )


def settled_day(
    day: int,
    horizon: Horizon,
    book: BidTable,
    cleared: Cleared,
    accounts: Accounts,
    missing: dict[str, str],
) -> DayOutcome:
    traded, delivered = cleared
    price = dict(zip(book.markets, traded.price[:, : horizon.settled].copy(), strict=True))
    if delivered is not traded:
        price["balancing"] = delivered.price[0, : horizon.settled].copy()
    power = book.net(delivered.amounts[:, : horizon.settled])
    settled = price, tuple(book.index), power, accounts, missing
    still_open = traded.price[:, horizon.settled : horizon.traded].copy()
    ahead = dict(zip(book.markets, still_open, strict=True)) if horizon.still_open else {}
    outcome = DayOutcome(day, horizon.first, "converged", "", *settled, bound=book.bound)
    if book.may_deviate.any():
        outcome = replace(outcome, traded=book.net(traded.amounts[:, : horizon.settled]))
    if horizon.still_open and not horizon.begun:
        outcome = replace(outcome, day_ahead=book.net(traded.amounts[:, : horizon.traded]))
    if book.levied is not None:
        outcome = replace(outcome, levied=book.levied[: horizon.settled].copy())
    return replace(outcome, ahead=ahead, outlook=horizon.outlook, notes=book.notes)


def cannot_balance(setting: Setting, first_slot: int, markets: list[str], gap: Array) -> NotCleared:
    """Name the worst slot of `gap`, which is demand less supply with a row per market."""
    # Of slots that are short by the same amount, name the first.
    worst = np.abs(gap) >= (1 - 1e-3) * np.abs(gap).max()
    market, slot = (int(index) for index in np.argwhere(worst)[0])
    amount, name = float(gap[market, slot]), markets[market]
    others = int((np.abs(gap).max(axis=0) > 0.01 * abs(amount)).sum()) - 1
    product = "" if name == ENERGY else f" for {name.replace('@', ' at bus ')}"
    if name.startswith(AREA):
        aggregator, _, inner = name.removeprefix(AREA).rpartition("/")
        is_inner = inner.isdigit() and aggregator
        product = (
            f" in an area under '{aggregator}'"
            if is_inner
            else f" under '{name.removeprefix(AREA)}'"
        )
    reason = (
        f"the market{product} cannot balance in {setting.time.describe(first_slot + slot)}: "
        f"{'a shortfall' if amount > 0 else 'a surplus'} of {abs(amount):.4g} {setting.units.power}"
        + (f", and {others} more slot{'s' * (others > 1)} cannot either" if others else "")
    )
    return NotCleared("infeasible", reason, slot=first_slot + slot, shortfall=amount)
