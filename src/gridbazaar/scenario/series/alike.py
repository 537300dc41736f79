"""Reading a file that differs from an earlier one in its numbers alone.

A community's meter files mostly come from one portal, with the same heading and the same times.
What was found out about the first then holds for the rest, and Arrow can read their numbers
straight away. Any file that differs in another way is read in full.
"""

from collections import deque
from functools import cached_property
from pathlib import Path
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.csv

from gridbazaar.common.arrays import Array
from gridbazaar.scenario.series.encoding import read_bytes
from gridbazaar.scenario.series.files import MAX_BYTES
from gridbazaar.scenario.series.table import PlainForm, Table

# A column of such numbers might be a meter's name.
_TOO_LARGE = 1e9


class Patterns:
    """The latest files that were read in full: enough for one of each month."""

    def __init__(self) -> None:
        self._known = deque[_FilePattern](maxlen=16)

    def add(self, path: Path, table: Table) -> None:
        if form := table.plain_form():
            self._known.appendleft(_FilePattern(path, table, form))

    def table_of(self, path: Path) -> Table | None:
        data = read_bytes(path, MAX_BYTES) if self._known else b""
        return next(filter(None, (pattern.table_of(data) for pattern in self._known)), None)


class _FilePattern:
    def __init__(self, path: Path, table: Table, form: PlainForm) -> None:
        self._table, self._form = table, form
        data = read_bytes(path, MAX_BYTES)
        *above, self._body = data.split(b"\n", form.first_line - 1)
        self._heading = b"".join(line + b"\n" for line in above)
        first_cell = self._body[:100].partition(form.separator.encode())[0]
        self._opening = self._heading + first_cell * (0 not in form.values)

    def table_of(self, data: bytes) -> Table | None:
        """None unless the file has this heading and these times, and plain numbers beside them."""
        if not data.startswith(self._opening) or self._times is None:
            return None
        found = self._parsed(memoryview(data)[len(self._heading) :])
        return self._table.with_values(found[1]) if found and found[0] == self._times else None

    @cached_property
    def _times(self) -> list[Any] | None:
        """Its own, provided that the quick way finds the very numbers that the full one did."""
        if (found := self._parsed(memoryview(self._body))) is None:
            return None
        times, values = found
        same = all(np.array_equal(own, self._table.values_in(at)) for at, own in values.items())
        return times if same else None

    def _parsed(self, body: memoryview) -> tuple[list[Any], dict[int, Array]] | None:
        form = self._form
        kinds = {
            str(n): pa.float64() if n in form.values else pa.binary() for n in range(form.width)
        }
        try:
            columns = pyarrow.csv.read_csv(
                pa.BufferReader(pa.py_buffer(body)),
                pyarrow.csv.ReadOptions(
                    column_names=[*kinds], use_threads=False, block_size=1 << 24
                ),
                pyarrow.csv.ParseOptions(
                    delimiter=form.separator, quote_char=False, ignore_empty_lines=False
                ),
                pyarrow.csv.ConvertOptions(column_types=kinds, null_values=[]),
            ).columns
        except pa.ArrowException:
            return None
        values = {place: columns[place].to_numpy() for place in form.values}
        if not all(np.abs(own).max(initial=0) < _TOO_LARGE for own in values.values()):
            return None
        return [column for place, column in enumerate(columns) if place not in values], values
