"""Turning a series as a scenario writes it into a value per slot."""

from collections.abc import Mapping
from pathlib import Path

import numpy as np
import pandas as pd

from gridbazaar.arrays import Array
from gridbazaar.errors import InputError, suggestion
from gridbazaar.fields import Quantity, as_numbers
from gridbazaar.timeline import Timeline, Units


class SeriesReader:
    """Reads the series of one scenario. Each file is parsed once."""

    def __init__(self, timeline: Timeline, units: Units, folder: Path) -> None:
        self._timeline, self._units, self._folder = timeline, units, folder
        self.units = units
        self.readings: list[Mapping[str, object]] = []
        self._tables: dict[str, pd.DataFrame] = {}
        self.warnings: list[str] = []

    def resolve(self, written: object, quantity: Quantity) -> Array:
        slots = self._timeline.count
        if isinstance(written, Mapping):
            table = self._table(written["file"])
            if (column := written.get("column")) not in table:
                raise InputError(f"no column '{column}'; {suggestion(column, table.columns)}")
            return as_numbers(table[column].to_numpy() * written.get("scale", 1))
        values = as_numbers(written)
        if values.ndim and len(values) != slots:
            raise InputError(f"has {len(values)} values, but there are {slots} slots")
        return values if values.ndim else np.full(slots, values)

    def columns(self, file: str) -> list[str]:
        """The names of a file's columns of values."""
        return list(self._table(file).columns)

    def _table(self, file: str) -> pd.DataFrame:
        if file not in self._tables:
            table = pd.read_csv(self._folder / file, index_col=0, parse_dates=True)
            starts = map(self._timeline.start_of, range(self._timeline.count))
            self._tables[file] = table.loc[[start.replace(tzinfo=None) for start in starts]]
        return self._tables[file]
