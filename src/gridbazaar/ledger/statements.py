"""A statement for each member and month, whose lines add up to the cent.

An invoice is rounded step by step, so that its reader can check it: first the quantity, then the
line's amount, and then each tax, on the rounded amounts. Halves round away from zero.
"""

from collections import defaultdict
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import replace
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from gridbazaar.common.arrays import Array, Indices, Mask
from gridbazaar.common.fields import Units
from gridbazaar.ledger.accounts import TRADED_ITEMS, Accounts, BillLine, summed
from gridbazaar.ledger.charges.base import Charge
from gridbazaar.ledger.usage import AgentIndex

TOTAL = "total"
COLUMNS = ("agent", "month", "item", "text", "quantity", "unit", "rate", "amount")
_QUANTITY_PLACES = {"kW": 2, "MW": 5}


def half_up(values: Array | float, places: int = 2) -> Array:
    """2.675 becomes 2.68, although the nearest float lies just below it."""
    scaled = np.round(np.abs(values) * 10**places, 6)
    return np.asarray(np.sign(values) * np.floor(scaled + 0.5) / 10**places + 0.0)


def _at(places: Indices, values: Any) -> Any:
    """A text holds for every agent."""
    return np.full(len(places), values, object) if isinstance(values, str) else values[places]


class Statements:
    def __init__(self, index: AgentIndex, units: Units) -> None:
        self._index, self._units = index, units
        self._parts: list[tuple[Accounts, Indices]] = []
        self._present: dict[str, Mask] = defaultdict(lambda: np.zeros(len(index.names), np.bool_))
        self._taxes: dict[str, dict[str, Charge]] = defaultdict(dict)

    def add(self, agents: Sequence[str], accounts: Accounts, charges: Sequence[Charge]) -> None:
        rows = self._index.rows(agents)
        self._parts.append((replace(accounts, tariffs={}), rows))
        for month in accounts.months:
            self._present[month][rows[rows < len(self._index.members)]] = True
            self._taxes[month] |= {charge.name: charge for charge in charges if charge.is_tax}

    @cached_property
    def total(self) -> Accounts:
        return summed(self._parts, len(self._index.names))

    def table(self) -> pd.DataFrame:
        """Each statement's lines and then its total. Lines that come to nothing are left out."""
        names, parts = np.array(self._index.names, object), []
        for place, month in enumerate(self.total.months):
            lines = [line.in_month(place) for line in self.total.lines]
            for row, shown in self._rows(lines, self._taxes[month], len(names)):
                places = np.flatnonzero(self._present[month] & shown)
                cells = {"place": np.arange(len(names)), "agent": names, "month": month, **row}
                parts.append({name: _at(places, values) for name, values in cells.items()})
        table = pd.DataFrame({name: np.concatenate([p[name] for p in parts]) for name in parts[0]})
        table = table.infer_objects().sort_values(["place", "month"], kind="stable")
        return table[list(COLUMNS)].reset_index(drop=True)

    def _rows(
        self, lines: Sequence[BillLine], taxes: Mapping[str, Charge], count: int
    ) -> Iterator[tuple[dict[str, object], Mask]]:
        """Each line's cells, and the agents on whose statements it stands."""
        exact, shown = sorted(lines, key=lambda line: line.item in taxes), list[BillLine]()
        for place, line in enumerate(exact):
            if line.item in taxes and line.quantity is not None:
                line, rate = _tax_on(shown, exact[:place], line, taxes[line.item])
            else:
                line, rate = self._rounded(line)
            shown.append(line)
            is_metered = line.quantity is not None and line.quantity != 0
            yield self._cells(line, rate), (line.amount != 0) | is_metered
        total = BillLine(TOTAL, "Total", half_up(np.sum([line.amount for line in shown], axis=0)))
        yield self._cells(total, np.full(count, np.nan)), np.ones(count, np.bool_)

    def _cells(self, line: BillLine, rate: Array) -> dict[str, object]:
        quantity = line.amount * np.nan if line.quantity is None else line.quantity
        cells = {"quantity": quantity, "unit": self._unit(line.unit), "rate": rate + 0.0}
        return {"item": line.item, "text": line.text, **cells, "amount": line.amount}

    def _rounded(self, line: BillLine) -> tuple[BillLine, Array]:
        """The line, and its mean rate."""
        rate = np.full(len(line.amount), np.nan)
        if line.quantity is None:
            return replace(line, amount=half_up(line.amount)), rate
        quantity = half_up(line.quantity, _QUANTITY_PLACES[self._units.power])
        # Later trades go both ways, so their net energy has no rate.
        is_change = np.bool_(bool(line.taxed_as) and line.item in TRADED_ITEMS)
        np.divide(line.amount, line.quantity, out=rate, where=(quantity != 0) & ~is_change)
        # A fraction of a day would be distorted by rounding, so days are billed exactly.
        exact = np.isnan(rate) | (line.unit == "days")
        amount = half_up(np.where(exact, line.amount, quantity * rate))
        return replace(line, amount=amount, quantity=quantity), rate.round(10)

    def _unit(self, unit: str) -> str:
        units = self._units
        known = {"energy": units.energy, "power": units.power, "money": units.currency}
        return (known | {"power-days": f"{units.power}·days"}).get(unit, unit)


def _tax_on(
    rounded: Sequence[BillLine], exact: Sequence[BillLine], billed: BillLine, tax: Charge
) -> tuple[BillLine, Array]:
    """The tax as it was billed, with its base moved by what rounding did to the other lines."""
    assert billed.quantity is not None
    base, rate = tax.tax(rounded)
    base = half_up(np.where(billed.quantity != 0, base + billed.quantity - tax.tax(exact)[0], 0))
    return replace(billed, amount=half_up(base * rate), quantity=base), np.full(len(base), rate)
