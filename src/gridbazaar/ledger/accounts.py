"""The money of some slots, line by line. Bills add the lines up, and statements round them."""

from collections.abc import Collection, Iterable
from dataclasses import dataclass, field, replace
from typing import NamedTuple, TypeAlias

import numpy as np

from gridbazaar.common.arrays import Array, Indices, Mask

TRADED_ITEMS = ("bought", "sold", "intraday", "balancing", "imbalance")
"""The items for energy at the market's prices."""
StoreLedger: TypeAlias = dict[str, dict[str, Array]]
SIDES = {"bought": "imports", "sold": "exports"}
"""What a later trade is taxed as, and which side of the meter it changes."""


class Item(NamedTuple):
    """An item of the bills, or the part of it that changes one side of the meter."""

    name: str
    taxed_as: str = ""

    @property
    def text(self) -> str:
        side = f": change in {SIDES[self.taxed_as]}" if self.taxed_as else ""
        return label_of(self.name) + side


@dataclass(frozen=True)
class BillLine:
    """One line of every agent's bill. Arrays have a row per month and a column per agent."""

    item: str
    text: str
    amount: Array
    quantity: Array | None = None
    unit: str = ""
    """`energy` and `power` stand for the scenario's units."""
    taxed_as: str = ""
    """For a later trade: `bought` if it changes what is imported, and otherwise `sold`."""

    def only(self, agents: Mask) -> "BillLine":
        quantity = None if self.quantity is None else self.quantity * agents
        return replace(self, amount=self.amount * agents, quantity=quantity)

    def in_month(self, place: int) -> "BillLine":
        quantity = None if self.quantity is None else self.quantity[place]
        return replace(self, amount=self.amount[place], quantity=quantity)


@dataclass
class Accounts:
    """Arrays have an entry per agent. Journals store it, so a new field needs a default."""

    items: dict[str, Array] = field(default_factory=dict)
    """The sum of each item's lines."""
    ledger: StoreLedger = field(default_factory=dict)
    """By store: energy `contributed`, bought `within_share` and `beyond_share`, `closing_share`."""
    carried: dict[str, Array] = field(default_factory=dict)
    """What the next slots find in `Meters.opening`."""
    tariffs: dict[str, dict[str, Array]] = field(default_factory=dict)
    """By agent, the `buy` and `sell` in each slot that the bills rest on."""
    months: dict[str, int] = field(default_factory=dict)
    """The number of slots in each month."""
    lines: list[BillLine] = field(default_factory=list)

    def enter(self, line: BillLine, collector: int | None = None) -> None:
        self.lines.append(line)
        self.items[line.item] = self.items.get(line.item, 0.0) + line.amount.sum(axis=0)
        if collector is not None:
            collected = np.zeros_like(line.amount)
            collected[:, collector] = -line.amount.sum(axis=1)
            self.enter(BillLine(line.item, f"{label_of(line.item)} collected", collected))

    def add(self, item: str, amounts: Array, collector: int | None = None) -> None:
        """Enter amounts that no quantity explains. The months share them by their slots."""
        self.enter(self.spread(Item(item), amounts), collector)

    def spread(self, item: Item, amounts: Array) -> BillLine:
        slots = np.array([*self.months.values()])
        by_month = np.outer(slots / slots.sum(), amounts)
        return BillLine(item.name, item.text, by_month, taxed_as=item.taxed_as)

    def keep_only(self, agents: Mask, items: Collection[str]) -> None:
        """Take these items off every other agent's bill."""
        self.lines = [line.only(agents) if line.item in items else line for line in self.lines]
        self.items |= {item: self.items[item] * agents for item in items if item in self.items}

    @property
    def paid(self) -> Array:
        return np.asarray(np.sum(list(self.items.values()), axis=0))

    def closing(self) -> dict[str, Array]:
        """All that the next slots inherit, with each store's shares under `share_key`."""
        shares = {share_key(store): rows["closing_share"] for store, rows in self.ledger.items()}
        return shares | self.carried


def summed(parts: Iterable[tuple[Accounts, Indices]], agents: int) -> Accounts:
    """Accounts that follow each other, each with its agents' places among all."""
    parts, total, lines = list(parts), Accounts(), dict[tuple[str, str], BillLine]()
    for part, _ in parts:
        total.months |= {month: total.months.get(month, 0) + n for month, n in part.months.items()}
    span = slice(0, 0)
    for part, places in parts:
        cells = np.ix_(np.flatnonzero([month in part.months for month in total.months]), places)
        for item, amounts in part.items.items():
            total.items.setdefault(item, np.zeros(agents))[places] += amounts
        for line in part.lines:
            if (key := (line.item, line.text)) not in lines:
                amount, quantity = np.zeros((2, len(total.months), agents))
                is_metered = line.quantity is not None
                lines[key] = replace(line, amount=amount, quantity=quantity if is_metered else None)
            lines[key].amount[cells] += line.amount
            if (metered := lines[key].quantity) is not None and line.quantity is not None:
                metered[cells] += line.quantity
        for name, values in part.carried.items():
            total.carried.setdefault(name, np.zeros(agents))[places] = values
        _add_ledger(total.ledger, part.ledger, places, agents)
        span = slice(span.stop, span.stop + sum(part.months.values()))
        for name, prices in part.tariffs.items():
            for side, price in prices.items():
                unknown = np.full(sum(total.months.values()), np.nan)
                total.tariffs.setdefault(name, {}).setdefault(side, unknown)[span] = price
    return replace(total, lines=[*lines.values()])


def _add_ledger(total: StoreLedger, later: StoreLedger, places: Indices, agents: int) -> None:
    for store, columns in later.items():
        for name, values in columns.items():
            so_far = total.setdefault(store, {}).setdefault(name, np.zeros(agents))
            so_far[places] = values + (0 if name == "closing_share" else so_far[places])


def by_item(lines: Iterable[BillLine], apart: Collection[str] = ()) -> dict[str, Array]:
    """The amounts as a tax sees them. A later trade counts as `taxed_as`, unless it is `apart`."""
    items: dict[str, Array] = {}
    for line in lines:
        item = line.taxed_as if line.taxed_as and line.item not in apart else line.item
        items[item] = items.get(item, 0.0) + line.amount
    return items


def label_of(item: str) -> str:
    return "VAT" if item == "vat" else item[:1].upper() + item[1:].replace("_", " ")


def share_key(store: str) -> str:
    return f"share of {store}"
