"""A statement for each member and month, whose lines add up to the cent.

An invoice is rounded step by step, so that its reader can check it: first the quantity, then the
line's amount, and then each tax, on the rounded amounts. Halves round away from zero.
"""

from collections import defaultdict
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from gridbazaar.common.arrays import Array, Indices, Mask
from gridbazaar.common.fields import Units
from gridbazaar.ledger.books import AgentIndex, Part
from gridbazaar.ledger.charges.base import Charge
from gridbazaar.ledger.charges.levy import BillLine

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
        self._present: dict[str, Mask] = defaultdict(lambda: np.zeros(len(index.names), np.bool_))
        self._lines: dict[str, dict[tuple[str, str], BillLine]] = defaultdict(dict)
        self._taxes: dict[str, dict[str, tuple[Charge, Mask]]] = defaultdict(dict)

    def add(self, part: Part) -> None:
        known, meters = self._lines[part.month], part.meters
        spread = partial(self._index.spread, meters=meters)
        self._present[part.month] |= spread(meters.in_community.astype(np.float64)) > 0
        for line in part.lines():
            amount, quantity = (
                spread(line.amount),
                None if line.quantity is None else spread(line.quantity),
            )
            if earlier := known.get((line.item, line.text)):
                amount += earlier.amount
                if quantity is not None and earlier.quantity is not None:
                    quantity += earlier.quantity
            known[line.item, line.text] = line._replace(amount=amount, quantity=quantity)
        for tax in (charge for charge in part.charges if charge.is_tax):
            _, before = self._taxes[part.month].get(tax.name, (tax, False))
            self._taxes[part.month][tax.name] = (
                tax,
                (spread(tax.payers(meters).astype(np.float64)) > 0) | before,
            )

    def table(self) -> pd.DataFrame:
        """Each statement's lines and then its total. Lines that come to nothing are left out."""
        names, parts = np.array(self._index.names, object), []
        for month in self._lines:
            for row, shown in self._rows(month, len(names)):
                places = np.flatnonzero(self._present[month] & shown)
                cells = {"place": np.arange(len(names)), "agent": names, "month": month, **row}
                parts.append({name: _at(places, values) for name, values in cells.items()})
        table = pd.DataFrame({name: np.concatenate([p[name] for p in parts]) for name in parts[0]})
        table = table.infer_objects().sort_values(["place", "month"], kind="stable")
        return table[list(COLUMNS)].reset_index(drop=True)

    def _rows(self, month: str, count: int) -> list[tuple[dict[str, object], Mask]]:
        rows: list[tuple[dict[str, object], Mask]] = []
        taxes, blank = self._taxes[month], np.full(count, np.nan)
        items: dict[str, Array] = defaultdict(lambda: np.zeros(count))

        def add(line: BillLine, rate: Array) -> None:
            quantity = blank if line.quantity is None else line.quantity
            shown = (line.amount != 0) | (np.nan_to_num(quantity) != 0) | (line.item == TOTAL)
            cells = {"quantity": quantity, "unit": self._unit(line.unit), "rate": rate + 0.0}
            rows.append(
                ({"item": line.item, "text": line.text, **cells, "amount": line.amount}, shown)
            )
            items[line.item] = half_up(items[line.item] + line.amount)

        for line in self._lines[month].values():
            if line.item not in taxes:
                add(*self._rounded(line))
        for name, (tax, payers) in taxes.items():
            base, rate = tax.tax(items)
            net = half_up(np.where(payers, base, 0.0))
            add(BillLine(name, tax.label, half_up(net * rate), net, "money"), np.full(count, rate))
            # A member may be the one who collects it.
            collected = np.where(payers, 0, half_up(self._amount_of(month, name)))
            add(BillLine(name, f"{tax.label} collected", collected), blank)
        add(BillLine(TOTAL, "Total", half_up(sum(items.values(), np.zeros(count)))), blank)
        return rows

    def _amount_of(self, month: str, item: str) -> Array:
        amounts = [line.amount for line in self._lines[month].values() if line.item == item]
        return np.asarray(np.sum(amounts, axis=0))

    def _rounded(self, line: BillLine) -> tuple[BillLine, Array]:
        """The line, and its mean rate."""
        rate = np.full(len(line.amount), np.nan)
        if line.quantity is None:
            return line._replace(amount=half_up(line.amount)), rate
        quantity = half_up(line.quantity, _QUANTITY_PLACES[self._units.power])
        np.divide(line.amount, line.quantity, out=rate, where=quantity != 0)
        # A fraction of a day would be distorted by rounding, so days are billed exactly.
        exact = (quantity == 0) | (line.unit == "days")
        amount = half_up(np.where(exact, line.amount, quantity * rate))
        return line._replace(amount=amount, quantity=quantity), rate.round(10)

    def _unit(self, unit: str) -> str:
        units = self._units
        known = {"energy": units.energy, "power": units.power, "money": units.currency}
        return (known | {"power-days": f"{units.power}·days"}).get(unit, unit)
