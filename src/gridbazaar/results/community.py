"""A run's statements and shared energy, and the terms by which it can be settled again."""

from collections.abc import Sequence

import numpy as np
import pandas as pd

from gridbazaar.common.arrays import Array, Indices
from gridbazaar.common.members import Member
from gridbazaar.ledger.accounts import TRADED_ITEMS, Item, by_item
from gridbazaar.ledger.invoicing import invoice
from gridbazaar.ledger.meters import MEMBER_KINDS
from gridbazaar.ledger.usage import BillingTerms, FixedItems, Usage, beyond_price, cut
from gridbazaar.market.bid_table import market_of
from gridbazaar.market.outcome import DayOutcome
from gridbazaar.market.setting import Setting
from gridbazaar.protocols.messages import ENERGY, Tariff
from gridbazaar.results.data import ResultData
from gridbazaar.results.stored_terms import FORMAT, write_terms
from gridbazaar.results.tables import DeviceDay, power_by_agent

_METERED_ITEMS = (*TRADED_ITEMS, "shared_bought", "shared_sold", "tariff", "rent")


def add_community(
    result: ResultData,
    setting: Setting,
    members: Sequence[Member],
    days: Sequence[DayOutcome],
    devices: Sequence[DeviceDay] | None,
) -> None:
    """`devices` is None where only the operator's view is known."""
    if not days:
        return
    rules = setting.market
    metered = {*_METERED_ITEMS, *(charge.name for charge in rules.charges)}
    kept = [
        item for item in {i: 0 for day in days for i in day.accounts.items} if item not in metered
    ]
    places = {
        m.name: m.model_dump(include={"bus", "meter", "under"}, exclude_none=True)
        for m in members
        if m.bus or m.meter or m.under
    }
    result.summary["billing"] = {"format": FORMAT, "kept": kept, "members": places}
    if "intraday_price" in result.prices and not rules.sharing:
        paid = np.sum([_for_imports(day, members) for day in days], axis=0).tolist()
        names = [member.name for member in members]
        result.summary["billing"]["for_imports"] = dict(zip(names, paid, strict=True))
    has_tariffs = any(day.accounts.tariffs for day in days)
    has_members = any(member.kind in MEMBER_KINDS for member in members)
    if not (has_members and (rules.charges or rules.sharing or has_tariffs)):
        return
    usage = _usage(setting, members, days, kept)
    written, rates = write_terms(usage.terms)
    result.summary["billing"] |= written
    slots = result.prices[["slot", "time"]]
    if rates:
        result.tables["rates"] = slots.join(pd.DataFrame(rates))
    generated = None if devices is None else _generated(devices, members) * setting.time.hours
    # A day from a journal of format 1 has no lines, so then the ledger goes over the energy again.
    billed = [(d.agents, d.accounts) for d in days] if all(d.accounts.lines for d in days) else []
    invoiced = invoice([usage], slots, setting.units, generated, billed)
    result.tables.update(invoiced.tables)
    result.summary["community"] = invoiced.figures


def _generated(devices: Sequence[DeviceDay], members: Sequence[Member]) -> float:
    inside = {member.name for member in members if member.kind in MEMBER_KINDS}
    return -sum(
        float(entry.plan.power.sum())
        for entry in devices
        if entry.agents[0] in inside
        and entry.device
        and entry.device.role in ("renewable", "dispatchable")
    )


def _usage(
    setting: Setting, members: Sequence[Member], days: Sequence[DayOutcome], kept: Sequence[str]
) -> Usage:
    row_of, hours = {m.name: row for row, m in enumerate(members)}, setting.time.hours
    first, charged = days[0].first_slot, {charge.name for charge in setting.market.charges}
    energy_items = [item for item in TRADED_ITEMS if item not in charged]
    spans = [slice(d.first_slot - first, d.first_slot - first + d.power.shape[1]) for d in days]
    horizon = cut(setting.time.whole(), slice(first, first + spans[-1].stop))
    price, market = _prices(members, days)
    energy, by_day = hours * power_by_agent(days, list(row_of)), []
    for day, span in zip(days, spans, strict=True):
        rows = [row_of[name] for name in day.agents]
        items = {item: np.zeros(len(members)) for item in (*energy_items, *kept)}
        for item in items.keys() & day.accounts.items.keys():
            items[item][rows] = day.accounts.items[item]
        traded = sum(items.pop(item) for item in energy_items)
        fixed = {Item(item): amounts for item, amounts in items.items()}
        if day.price.keys() & {"intraday", "balancing"} and not setting.market.sharing:
            # Other rules price the energy as delivered. This is what later trades cost beyond it.
            paid = traded + np.zeros(len(members)), _for_imports(day, members)
            fixed |= beyond_price("imbalance", *paid, energy[:, span], price[market, span])
        by_day.append(FixedItems(span, fixed))
    sharing = setting.market.sharing
    terms = BillingTerms(
        cut(horizon, slice(0, horizon.slots)),
        members,
        [charge.during(horizon) for charge in setting.market.charges],
        sharing and sharing.during(horizon),
        _tariffs(days, spans, price[0]),
        price,
        market,
        by_day,
        [span.start for span in spans],
    )
    return Usage(terms, np.maximum(energy, 0), np.maximum(-energy, 0))


def _for_imports(day: DayOutcome, members: Sequence[Member]) -> Array:
    """What each member paid for its imports, in all the trades of a day."""
    bought = by_item(day.accounts.lines).get("bought", day.accounts.items.get("bought", 0.0))
    paid = np.atleast_2d(bought).sum(axis=0) + np.zeros(len(day.agents))
    own = dict(zip(day.agents, paid, strict=True))
    return np.array([own.get(member.name, 0.0) for member in members])


def _prices(members: Sequence[Member], days: Sequence[DayOutcome]) -> tuple[Array, Indices]:
    """A row per market, and each member's row. That of the operator's connection is the first."""
    own = [market_of(ENERGY, member) for member in members]
    markets = list(dict.fromkeys([main := next(iter(days[0].price)), *own]))
    price = [np.concatenate([day.price.get(m, day.price[main]) for day in days]) for m in markets]
    return np.array(price), np.array([markets.index(name) for name in own])


def _tariffs(days: Sequence[DayOutcome], spans: Sequence[slice], price: Array) -> dict[str, Tariff]:
    """While an agent was absent, the market's price stands in for its tariff."""
    tariffs: dict[str, Tariff] = {}
    for day, span in zip(days, spans, strict=True):
        for name, prices in day.accounts.tariffs.items():
            if name not in tariffs:
                tariffs[name] = Tariff(price.copy(), price.copy())
            for side, known in prices.items():
                np.copyto(getattr(tariffs[name], side)[span], known, where=~np.isnan(known))
    return tariffs
