"""The terms of a run's bills as its results keep them, so that it can be settled later.

They are the summary's `billing`. A series that varies is a column of `rates.csv`, and stands in
the summary as `{"rates": COLUMN}`.
"""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from pydantic import BaseModel
from pydantic_core import to_jsonable_python

from gridbazaar.common.arrays import Array
from gridbazaar.common.errors import InputError, require_format
from gridbazaar.common.fields import Quantity, Units
from gridbazaar.ledger.charges.base import Charge
from gridbazaar.ledger.charges.sharing import Sharing
from gridbazaar.ledger.usage import BillingTerms
from gridbazaar.protocols.messages import Tariff
from gridbazaar.scenario.catalogue import kind_of
from gridbazaar.scenario.part_readers import read_market

FORMAT = 1


@dataclass
class _Writer:
    slots: int
    columns: dict[str, Array] = field(default_factory=dict)
    _known: dict[bytes, str] = field(default_factory=dict)

    def plain(self, value: Any, path: str) -> Any:
        if isinstance(value, np.ndarray):
            values = value[: self.slots]
            if not np.ptp(values):
                return float(values[0])
            column = self._known.setdefault(values.tobytes(), path)
            self.columns[column] = values
            return {"rates": column}
        if isinstance(value, BaseModel):
            fields = type(value).model_fields.items()
            given = [(name, f) for name, f in fields if name in value.model_fields_set]
            value = {known.alias or name: getattr(value, name) for name, known in given}
        if isinstance(value, Mapping):
            return {key: self.plain(item, f"{path}.{key}") for key, item in value.items()}
        if isinstance(value, list | tuple):
            return [self.plain(item, f"{path}.{place}") for place, item in enumerate(value)]
        return to_jsonable_python(value, fallback=str)


def write_terms(terms: BillingTerms) -> tuple[dict[str, Any], dict[str, Array]]:
    """The summary's entry, and the columns of `rates.csv`."""
    writer = _Writer(terms.horizon.slots)
    tariffs = {name: {"buy": t.buy, "sell": t.sell} for name, t in terms.tariffs.items()}
    written = {
        "charges": [{"kind": kind_of(c), **writer.plain(c, c.name)} for c in terms.charges],
        "sharing": writer.plain(terms.sharing, "sharing"),
        "tariffs": writer.plain(tariffs, "tariff"),
    }
    return written, writer.columns


@dataclass(frozen=True)
class _Rates:
    """Reads a series as `write_terms` wrote it."""

    table: pd.DataFrame | None
    slots: int
    units: Units

    def resolve(self, written: Any, quantity: Quantity) -> Array:
        if not isinstance(written, Mapping):
            return np.full(self.slots, float(written))
        if self.table is None or written["rates"] not in self.table:
            raise InputError(f"rates.csv has no column '{written['rates']}'")
        return np.asarray(self.table[written["rates"]], np.float64)

    def before(self, days: int) -> None:
        return None

    def measured(self, written: object) -> None:
        return None


def read_terms(
    written: Mapping[str, Any], rates: pd.DataFrame | None, slots: int, units: Units, plug_ins: Path
) -> tuple[Sequence[Charge], Sharing | None, dict[str, Tariff]]:
    require_format(written.get("format", FORMAT), FORMAT, "its billing")
    series = _Rates(rates, slots, units)
    market = read_market(
        {part: written.get(part) for part in ("charges", "sharing")}, series, plug_ins
    )
    tariffs = {
        name: Tariff(
            series.resolve(prices["buy"], "price"), series.resolve(prices["sell"], "price")
        )
        for name, prices in written.get("tariffs", {}).items()
    }
    return market["charges"], market["sharing"], tariffs
