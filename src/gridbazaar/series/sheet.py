"""A grid of text cells, which is what every kind of file is first turned into."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from itertools import islice
from typing import Any, Self, TypeAlias

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from gridbazaar.arrays import Indices
from gridbazaar.errors import InputError

MAX_CELLS = 200_000_000
Cells: TypeAlias = Any
"""An Arrow array of text. A Python string for each cell would take ten times the memory."""


@dataclass(frozen=True, eq=False)
class Sheet:
    """Rows may differ in length. Blank rows are left out."""

    cells: Cells
    """Row after row, and then one blank cell."""
    starts: Indices
    """Where each row starts in `cells`, and where the last one ends."""
    lines: Indices
    """The number by which the user's editor knows each row."""
    separator: str = ""
    headed: bool = False
    """The first row is known to be the header."""

    @classmethod
    def of_rows(
        cls, rows: Iterable[tuple[int, list[str]]], separator: str = "", *, headed: bool = False
    ) -> Self:
        filled = ((line, row) for line, row in rows if _trim(row))
        parts, widths, lines, count = [], [0], [], 0
        while batch := list(islice(filled, 256)):
            cells = [cell for _, row in batch for cell in row]
            check_cells(count := count + len(cells))
            parts.append(pa.array(cells, pa.large_string()))
            widths += [len(row) for _, row in batch]
            lines += [line for line, _ in batch]
        return cls(_joined(parts), np.cumsum(widths), np.array(lines, np.intp), separator, headed)

    @classmethod
    def of_columns(cls, names: Sequence[str], columns: Sequence[Cells]) -> Self:
        height, width = len(columns[0]), len(columns)
        by_row = np.arange(height * width).reshape(width, height).T.ravel()
        body = pa.concat_arrays(columns).take(by_row).fill_null("")
        cells = _joined([pa.array(names, pa.large_string()), body])
        return cls(cells, np.arange(height + 2) * width, np.arange(height + 1), headed=True)

    def __len__(self) -> int:
        return len(self.lines)

    def row(self, index: int) -> list[str]:
        return list(self.cells[self.starts[index] : self.starts[index + 1]].to_pylist())

    def take(self, rows: Indices, *columns: int) -> Cells:
        """The cells of some columns, row after row; blank where a row is too short."""
        places = self.starts[rows, None] + np.array(columns)
        places[places >= self.starts[rows + 1, None]] = len(self.cells) - 1
        return self.cells.take(places.ravel())


def distinct(cells: Cells) -> tuple[list[str], Indices]:
    """The different texts in order of appearance, and which of them each cell holds."""
    coded = cells.dictionary_encode()
    return coded.dictionary.to_pylist(), coded.indices.to_numpy().astype(np.intp)


def check_cells(count: int) -> None:
    if count > MAX_CELLS:
        raise InputError(f"has more than {MAX_CELLS:,} cells, the limit")


def _trim(row: list[str]) -> list[str]:
    while row and not row[-1].strip():
        row.pop()
    return row


def _joined(parts: list[Cells]) -> Cells:
    blank = pa.array([""], pa.large_string())
    return pa.concat_arrays([*map(pc.utf8_trim_whitespace, parts), blank])
