"""Turning the energy at the meters into a community's bills, statements and tables."""

from collections import defaultdict
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cache
from typing import Any

import numpy as np
import pandas as pd
import pyarrow as pa

from gridbazaar.common.arrays import Array
from gridbazaar.common.fields import Units
from gridbazaar.ledger.accounts import Accounts
from gridbazaar.ledger.charges.base import Charge
from gridbazaar.ledger.charges.sharing import PRICE_RULES, Sharing
from gridbazaar.ledger.keys import KEYS, Flows
from gridbazaar.ledger.ledger import Carried, Ledger
from gridbazaar.ledger.meters import Meters
from gridbazaar.ledger.statements import Statements
from gridbazaar.ledger.usage import AgentIndex, BillingTerms, Usage, stretches

# A member that deals with its supplier alone has none of these.
_OF_A_MARKET = ("imbalance", "imbalance_premium", "uplift")
_HALF_CENT = 0.005
OWN_PRICE = "fixed"
"""What the tables call a price of shared energy that is a series."""


@dataclass(frozen=True, eq=False)
class Invoiced:
    items: pd.DataFrame
    """What each agent pays, unrounded, with its name as the index."""
    tables: dict[str, pd.DataFrame]
    figures: dict[str, Any]
    """For the summary."""


def invoice(
    usages: Sequence[Usage],
    slots: pd.DataFrame,
    units: Units,
    generated: float | None = None,
    billed: Sequence[tuple[Sequence[str], Accounts]] = (),
) -> Invoiced:
    """Bill usages one after another, unless a run has `billed` them, as agents and accounts.

    `slots` has their `slot` and `time`. `generated` is the members' output, where it is known.
    """
    index = AgentIndex([usage.terms for usage in usages])
    statements, comparison = Statements(index, units), SharingComparison(index)
    flows = {name: np.zeros((len(index.members), len(slots))) for name in Flows._fields}
    as_read, done, carried = _members_rows(usages, index), 0, Carried()
    flows |= as_read
    for usage in usages:
        terms = usage.terms
        ledger = Ledger(terms.charges, terms.sharing, carried)
        for meters in map(ledger.prepared, stretches(usage)):
            accounts = None
            if not billed:
                accounts = ledger.close(meters, terms.fixed_during(meters.horizon.span))
                statements.add(meters.names, accounts, terms.charges)
            comparison.add(terms, meters, accounts)
            inside = meters.in_community
            rows = index.rows(meters.names)[inside]
            for name, values in meters.flows._asdict().items():
                if name not in as_read:
                    flows[name][rows, done : done + meters.horizon.slots] = values[inside]
            done += meters.horizon.slots
    for agents, of_run in billed:
        statements.add(agents, of_run, usages[0].terms.charges)
    items = statements.total.items
    count = len(index.members)
    own = pd.DataFrame(
        {"agent": index.members}
        | {name: values.sum(axis=1) for name, values in flows.items()}
        | {"paid": np.sum(list(items.values()), axis=0)[:count]}
    )
    tables = {
        "sharing": _sharing_table(slots, index.members, flows),
        "statements": statements.table(),
        "members": own,
    }
    figures = _figures(own, generated)
    if sharing := usages[-1].terms.sharing:
        figures |= {"key": sharing.key, "price": price_name(sharing)}
    if comparison.possible:
        own["paid_alone"] = comparison.paid_alone[:count]
        leavers = own.loc[own["paid"] - own["paid_alone"] > _HALF_CENT, "agent"]
        figures["gain_by_leaving"] = leavers.tolist()
        tables["sharing_rules"] = comparison.table()
    bills = pd.DataFrame(items, index=index.names).loc[index.as_listed] + 0.0
    return Invoiced(bills, tables, figures)


def _members_rows(usages: Sequence[Usage], index: AgentIndex) -> dict[str, Array]:
    """The members' imports and exports, if one usage has them side by side and needs no copy."""
    if len(usages) > 1 or not index.members:
        return {}
    first = index.as_listed.index(index.members[0])
    if index.as_listed[(rows := slice(first, first + len(index.members)))] != index.members:
        return {}
    return {"imported": usages[0].imported[rows], "exported": usages[0].exported[rows]}


def _sharing_table(
    slots: pd.DataFrame, agents: Sequence[str], flows: Mapping[str, Array]
) -> pd.DataFrame:
    """The table `sharing`, ordered by member so that its energy columns are views of `flows`."""
    columns: dict[str, Any] = {
        "slot": np.tile(slots["slot"].to_numpy(), len(agents)),
        "time": pd.concat([slots["time"]] * len(agents), ignore_index=True),
        "agent": _each_repeated(agents, len(slots)),
    }
    columns |= {name: values.ravel() for name, values in flows.items()}
    return pd.DataFrame(columns, copy=False)


def _each_repeated(names: Sequence[str], times: int) -> "pd.Series[str]":
    """Names of one length share their offsets, which would take half of the column's memory."""
    offsets = cache(lambda length: pa.py_buffer(np.arange(times + 1, dtype=np.int64) * length))
    parts = [
        pa.LargeStringArray.from_buffers(times, offsets(len(text)), pa.py_buffer(text * times))
        for text in map(str.encode, names)
    ]
    column: pd.Series[str] = pa.chunked_array(parts, pa.large_string()).to_pandas()
    return column


def _figures(members: pd.DataFrame, generated: float | None) -> dict[str, Any]:
    """The community's totals. Without `generated`, use behind the meter is left out."""
    imported, exported, shared = map(float, members[["imported", "exported", "shared_in"]].sum())
    output = exported if generated is None else generated
    used = output + imported - exported

    def rest(outside: float, whole: float) -> float | None:
        return max(1 - outside / whole, 0.0) if whole > 1e-9 else None

    return {
        "imported": imported,
        "exported": exported,
        "shared": shared,
        "generated": generated,
        "self_sufficiency": rest(imported - shared, used),
        "self_consumption": rest(exported - shared, output),
    }


def price_name(sharing: Sharing) -> str:
    return sharing.price if isinstance(sharing.price, str) else OWN_PRICE


class SharingComparison:
    """Bills the same energy under each rule. It ignores how members would respond to a rule."""

    def __init__(self, index: AgentIndex) -> None:
        self._index = index
        self._carried: dict[str, Carried] = defaultdict(dict)
        self._paid: dict[tuple[str, str], Array] = defaultdict(lambda: np.zeros(len(index.names)))
        self.paid_alone: Array = np.zeros(len(index.names))
        self._impossible: set[str] = set()
        self.possible = True
        """False where there is no utility, whose prices every rule needs."""

    def add(self, terms: BillingTerms, meters: Meters, billed: Accounts | None) -> None:
        """`billed` are the accounts under the terms themselves, if they are at hand."""
        if meters.supplier is None:
            self.possible = False
            return
        if (meters.grid_prices[1] <= 0).any():
            self._impossible.add("supply_demand_ratio")
        given = (terms.sharing or Sharing()).during(meters.horizon)
        prices = dict(zip(PRICE_RULES, PRICE_RULES, strict=True)) | {price_name(given): given.price}
        rows, fixed = self._index.rows(meters.names), terms.fixed_during(meters.horizon.span)
        taxes = [charge.during(meters.horizon) for charge in terms.charges if charge.is_tax]
        for key in KEYS:
            sharing = given.model_copy(update={"key": key})
            split, accounts = meters, billed
            if not (accounts and terms.sharing and key == given.key):
                ledger = Ledger(terms.charges, sharing, self._carried[key])
                accounts = ledger.close(split := ledger.prepared(meters), fixed)
            for name, price in prices.items():
                rule = sharing.model_copy(update={"price": price})
                self._paid[key, name][rows] += _repriced(split, accounts, rule, taxes)
        ledger = Ledger(terms.charges, carried=self._carried["alone"])
        own = {item: amounts for item, amounts in fixed.items() if item.name not in _OF_A_MARKET}
        alone = ledger.close(replace(meters, alone=True), own, meters.grid_prices)
        self.paid_alone[rows] += alone.paid

    def table(self) -> pd.DataFrame:
        """A row for each member under each rule."""
        agents, rows = self._index.members, slice(len(self._index.members))
        frames = [
            pd.DataFrame({"agent": agents, "key": key, "price": price, "paid": paid[rows] + 0.0})
            for (key, price), paid in self._paid.items()
            if price not in self._impossible
        ]
        return pd.concat(frames, ignore_index=True)


def _repriced(meters: Meters, billed: Accounts, sharing: Sharing, taxes: Sequence[Charge]) -> Array:
    """The bills at another price of shared energy. Only that energy and the taxes change."""
    accounts, shared = Accounts(), sharing.shared_lines(meters)
    anew = {*(line.item for line in shared), *(tax.name for tax in taxes)}
    for line in [*(line for line in billed.lines if line.item not in anew), *shared]:
        accounts.enter(line)
    for tax in taxes:
        tax.bill(meters, accounts)
    return accounts.paid
