"""The cells of a file, as text, before anything is known about what they mean."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass, field
from itertools import islice
from typing import Any, Self, TypeAlias

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from gridbazaar.common.arrays import Indices
from gridbazaar.common.errors import InputError

MAX_CELLS = 200_000_000
BLANKS = " \t\r\n\v\f\u00a0\u2007\u2009\u202f\u3000"
Cells: TypeAlias = Any
"""An Arrow array of text. A Python string for each cell would take ten times the memory."""
Row: TypeAlias = tuple[int, list[str]]
"""A row's number in the file, and its cells."""


@dataclass(frozen=True, eq=False)
class Spreadsheet:
    """Rows may differ in length. Blank rows are left out."""

    cells: Cells
    """Row after row, and then one blank cell."""
    starts: Indices
    """Where each row starts in `cells`."""
    widths: Indices
    lines: Indices
    """The number by which the user's editor knows each row."""
    separator: str = ""
    headed: bool = False
    """The first row is known to be the header."""
    padding: str = BLANKS
    """The characters to strip from both ends of a cell."""
    notes: list[list[str]] = field(default_factory=list)
    """What the file says apart from these rows."""
    title: str | None = None
    """The name by which `sheet` picks it."""
    others: Sequence[str] = ()
    """The names of a JSON document's other tables."""
    has_default: bool = False
    """Its first series is read if none is named."""
    unused: Sequence[str] = ()
    """Warnings about options that mean nothing for this kind of file."""

    @classmethod
    def of_rows(cls, rows: Iterable[Row], separator: str = "", *, headed: bool = False) -> Self:
        filled = ((line, row) for line, row in rows if _trim(row))
        parts, shapes, count = [], [np.empty((0, 2), np.intp)], 0
        while batch := list(islice(filled, 256)):
            cells = [cell for _, row in batch for cell in row]
            check_cells(count := count + len(cells))
            parts.append(pa.array(cells, pa.string()))
            shapes.append(np.array([(line, len(row)) for line, row in batch]))
        lines, widths = np.concatenate(shapes).T
        return cls(_joined(parts), np.cumsum(widths) - widths, widths, lines, separator, headed)

    @classmethod
    def of_columns(cls, names: Sequence[str], columns: Sequence[Cells]) -> Self:
        height, width = len(columns[0]), len(columns)
        by_row = np.arange(height * width).reshape(width, height).T.ravel()
        body = pa.concat_arrays(columns).take(by_row).fill_null("")
        cells, rows = _joined([pa.array(names, body.type), body]), np.arange(height + 1)
        return cls(cells, rows * width, np.full(height + 1, width), rows, headed=True)

    def __len__(self) -> int:
        return len(self.lines)

    def row(self, index: int | np.intp) -> list[str]:
        cells = self.cells.slice(self.starts[index], self.widths[index]).to_pylist()
        return _trim([cell.strip(self.padding) for cell in cells])

    def head(self, count: int) -> list[list[str]]:
        """The first rows, in less time than one by one."""
        starts, widths = self.starts[:count].tolist(), self.widths[:count].tolist()
        stretch = self.cells.slice(0, starts[-1] + widths[-1])
        cells = pc.utf8_trim(stretch, self.padding).to_pylist()
        return [_trim(cells[at : at + width]) for at, width in zip(starts, widths, strict=True)]

    def take(self, rows: Indices, *columns: int) -> Cells:
        """The cells of some columns, row after row; blank where a row is too short."""
        cells = self.untrimmed(rows, *columns)
        if np.frombuffer(cells.buffers()[2] or b"", np.uint8).max(initial=0) < 128:
            return pc.ascii_trim(cells, self.padding.encode("ascii", "ignore"))
        return pc.utf8_trim(cells, self.padding)

    def untrimmed(self, rows: Indices, *columns: int) -> Cells:
        """The same cells, with their padding."""
        places = self.starts.take(rows)[:, None] + np.array(columns)
        places[self.widths.take(rows)[:, None] <= np.array(columns)] = len(self.cells) - 1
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
    return pa.concat_arrays([*parts, pa.array([""], parts[0].type if parts else pa.string())])
