"""What a clearing asks of the ledger: the levies for its quotes, and its bills."""

from collections import defaultdict
from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np
from msgspec.structs import replace as changed

from gridbazaar.common.arrays import Array, largest, read_only
from gridbazaar.devices.switching import starts_in
from gridbazaar.ledger.accounts import Accounts, Item
from gridbazaar.ledger.charges.base import Posted
from gridbazaar.ledger.ledger import Ledger, charges_in
from gridbazaar.ledger.meters import Meters
from gridbazaar.market.bid_table import BidTable, is_energy
from gridbazaar.market.bundles import Alike, Bundle
from gridbazaar.protocols.messages import RESERVE, AreaBill, Bill, Dues
from gridbazaar.protocols.offers import Unit
from gridbazaar.time.horizon import Horizon

# A loss below this share of the cost is the rounds' tolerance.
_NOISE = 1e-6
# For each step, the share of the slots that count as the cheaper ones.
_CHEAPER, _STILL = (0.5, 0.25, 0.75, 0.5, 0.5), 2e-3
_NO_DUES: Mapping[int, Dues] = {}


@dataclass(frozen=True)
class Trades:
    """What was traded in a row of the book, and the price in a row per market."""

    amounts: Array
    price: Array


class Cleared(NamedTuple):
    traded: Trades
    delivered: Trades
    """The same object as `traded` when everyone delivered as they bid."""


def levies(ledger: Ledger, book: BidTable, horizon: Horizon, latest: Trades) -> Posted:
    return ledger.levies(_meters(book, horizon, Cleared(latest, latest)))


def flows_from_offers(
    ledger: Ledger, book: BidTable, horizon: Horizon, price: Array, scale: float
) -> Array | None:
    """Make the flows of a cheap schedule those near which the levies hold, and return them."""
    # HiGHS takes a moment to load, and most markets never need it.
    from gridbazaar.market.choices.directions import likely_flows

    trades = Trades(book.bids, price)
    book.near = likely_flows(book, ledger, _meters(book, horizon, Cleared(trades, trades)), scale)
    book.offers.clear()
    return book.near


def moving_nearer(ledger: Ledger, book: BidTable, price: Callable[[], Array]) -> Iterator[bool]:
    """For levies that hold only near some flows: before each step, those become the book's bids.

    Any flows from the offers come first. A meter that stands still is taken to import in the
    cheaper slots, and to export in the rest. It yields whether a step is the last.
    """
    if is_offered := book.near is not None:
        yield False
    for step, share in enumerate(_CHEAPER * ledger.depends_on_flows):
        bids = book.bids[: book.agents]
        members = bids[book.kinds != "utility"]
        demand = np.maximum(members, 0).sum(axis=0)
        dearness = price()[0] / (largest(price()) or 1) + 0.01 * demand / (largest(demand) or 1)
        side = np.where(dearness <= np.quantile(dearness, share), 1, -1)
        latest = bids + side * _STILL * largest(members)
        latest = np.clip(latest, book.lower[: book.agents], book.upper[: book.agents])
        # A mean keeps near the offers' flows, and damps a swing between two schedules.
        kept = 1 / 2 if is_offered else (step >= 3) / 3
        book.near = latest if book.near is None else kept * book.near + (1 - kept) * latest
        yield step == len(_CHEAPER) - 1


def settle(
    ledger: Ledger,
    book: BidTable,
    horizon: Horizon,
    cleared: Cleared,
    dues: Mapping[int, Dues] = _NO_DUES,
    rate: float | None = None,
) -> tuple[Cleared, Accounts]:
    """Book the trades and bill the slots that close. Returns the trades at the billed prices.

    `dues` are those of the aggregators. Under one, the `rate` of the uplift is its parent's.
    """
    cleared, slots = _at_energy_prices(ledger, book, horizon, cleared), slice(horizon.traded)
    power, price = cleared.traded.amounts, cleared.traded.price
    rows = slice(len(book.rows))
    ledger.trade(book.rows, power[rows, slots], price[book.market[rows], slots])
    fixed = None
    # A unit is made whole once, on its whole day.
    if (book.outputs or rate or any(one.losses for one in dues.values())) and not horizon.begun:
        fixed = {Item("uplift"): uplift(book, horizon, cleared.traded, dues, rate)}
    passed: dict[str, Array] = defaultdict(lambda: np.zeros(book.agents))
    for row, one in dues.items():
        for charge, amount in one.collected.items():
            passed[charge][row] = amount
    meters = _meters(book, horizon.without_lookahead(), cleared)
    return cleared, ledger.close(meters, fixed, passed=passed)


def _at_energy_prices(
    ledger: Ledger, book: BidTable, horizon: Horizon, cleared: Cleared
) -> Cleared:
    """The trades at prices that leave out the charges on the community's net import.

    Such a charge goes into the utility's quote, and so reaches the members as a higher price. They
    are billed for it by name, and must not pay it twice.
    """
    meters = ledger.prepared(_meters(book, horizon, cleared))
    if not (levy := ledger.community_levy(meters, ledger.rates(meters))):
        return cleared
    of_energy = np.array([*map(is_energy, book.markets)])

    def inside(trades: Trades) -> Array:
        return charges_in(replace(meters, power=trades.amounts), trades.price, levy)

    def plain(trades: Trades) -> Trades:
        return Trades(trades.amounts, trades.price - of_energy[:, None] * inside(trades))

    traded, book.levied = plain(cleared.traded), inside(cleared.traded)
    as_bid = cleared.delivered is cleared.traded
    return Cleared(traded, traded if as_bid else plain(cleared.delivered))


def _meters(book: BidTable, horizon: Horizon, cleared: Cleared) -> Meters:
    (traded, delivered), count, slots = cleared, book.agents, slice(horizon.slots)
    market = book.market[:count]
    return Meters(
        horizon,
        book.members,
        book.joins,
        power=read_only(delivered.amounts[:count, slots]),
        traded=read_only(traded.amounts[:count, slots]),
        market_price=read_only(traded.price[:, slots]),
        market=market,
        balancing_price=None if delivered is traded else delivered.price[market, slots],
        called=None if book.called is None else book.called[:, slots],
        complete=False,
        held_price=None if book.held_price is None else book.held_price[:, slots],
        is_posted=book.is_posted,
        passed_on=_passed_on(book, delivered.amounts[:, slots]) if book.has_buses else None,
        near=None if book.near is None else book.near[:, slots],
    )


def _passed_on(book: BidTable, amounts: Array) -> Array:
    return np.asarray(amounts[book.operator] - book.net(amounts)[book.operator])


def make_bills(
    run: str,
    day: int,
    last_round: int,
    book: BidTable,
    cleared: Cleared,
    money: Accounts,
    rate: float = 0.0,
) -> tuple[Bill, Bundle[Bill]]:
    """The operator's own bill, and those of the other agents."""
    price, amounts = cleared.traded.price, cleared.delivered.amounts
    model = Bill(
        run=run,
        day=day,
        round=last_round,
        agent="",
        power=np.empty(0),
        price=price[0],
        paid=0.0,
        items=dict.fromkeys(money.items, 0.0),
    )
    due = np.column_stack([money.paid, *money.items.values()])
    everyone = Alike(model, book.names, (amounts[: book.agents], due))

    def own_bill(agent: int) -> Bill:
        extras = {product: amounts[row] for product, row in book.extra_rows.get(agent, {}).items()}
        own: dict[str, Any] = {"extras": extras or None, "award": book.awards.get(agent)}
        own["area"] = area_bill(cleared, rate) if book.kinds[agent] == "aggregator" else None
        return changed(everyone.message(agent), price=price[book.market[agent]], **own)

    plain = (book.market[: book.agents] == 0) & (book.kinds != "aggregator")
    plain[[book.operator, *book.extra_rows, *book.awards]] = False
    others = {agent: own_bill(agent) for agent in np.flatnonzero(~plain).tolist()}
    own = others.pop(book.operator)
    return own, Bundle([everyone.part(np.flatnonzero(plain))], [*others.values()])


def area_bill(cleared: Cleared, rate: float, *, draft: bool = False) -> AreaBill:
    traded, delivered = cleared
    return AreaBill(None if delivered is traded else delivered.price[0], rate, draft)


def uplift(
    book: BidTable, horizon: Horizon, traded: Trades, dues: Mapping[int, Dues], rate: float | None
) -> Array:
    """What each agent pays to cover the losses of the units that the operator switched on.

    With the units' states fixed, the price does not pay for starting and idling, so without this
    no owner would follow an award. Consumers share it by their net energy.
    """
    losses, consumed = made_whole(book, horizon, traded, dues)
    owed = consumed * (uplift_rate(losses, consumed) if rate is None else rate) - losses
    if rate is not None or not consumed.any():
        owed[book.operator] -= owed.sum()
    return np.asarray(owed * horizon.hours)


def uplift_rate(losses: Array, consumed: Array) -> float:
    return float(losses.sum() / consumed.sum()) if consumed.any() else 0.0


def made_whole(
    book: BidTable, horizon: Horizon, traded: Trades, dues: Mapping[int, Dues]
) -> tuple[Array, Array]:
    """By agent and per hour: the losses of its units, and the energy by which it shares in all."""
    amounts, price = traded.amounts, traded.price
    losses, settled = np.zeros(book.agents), slice(horizon.traded)
    for agent, outputs in book.outputs.items():
        award = book.awards.get(agent, {})
        for unit in book.offers.get(agent, ()):
            if isinstance(unit, Unit) and unit.device in award.keys() & outputs.keys():
                on = award[unit.device]
                output = np.clip(outputs[unit.device], unit.min * on, unit.max * on)
                cost = _cost(unit, on, output)[settled].sum()
                loss = cost - (price[book.market[agent]] * output)[settled].sum()
                losses[agent] += loss * (loss > _NOISE * abs(cost))
        if (row := book.extra_rows.get(agent, {}).get(RESERVE)) is not None:
            earned = -(price[book.market[row]] * amounts[row])[settled].sum()
            losses[agent] = max(losses[agent] - max(earned, 0), 0)
    consumed = np.maximum(book.net(amounts)[:, settled].sum(axis=1), 0)
    consumed *= ~np.isin(book.kinds, ("utility", "storage", "generator"))
    for row, one in dues.items():
        losses[row], consumed[row] = one.losses, one.consumed
    return losses, consumed


def _cost(unit: Unit, on: Array, output: Array) -> Array:
    running = (unit.quadratic * output + unit.linear) * output + unit.no_load * on
    return running + unit.start_cost * starts_in(on, unit.was_on)
