"""Splitting delimited text into cells."""

import csv
import io
import re
from collections.abc import Iterable, Iterator
from itertools import islice
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from gridbazaar.common.arrays import Indices
from gridbazaar.common.errors import InputError
from gridbazaar.scenario.series import epw, nem12
from gridbazaar.scenario.series.cells import Kind, kind_of
from gridbazaar.scenario.series.sheet import BLANKS, Cells, Row, Spreadsheet, check_cells

_SEPARATORS = "\t;|,"
_BLOCK = 1 << 22
_NEWLINE, _RETURN, _QUOTE = b'\n\r"'


def delimited_sheet(text: bytes, separator: str | None) -> Spreadsheet:
    """`text` is in UTF-8."""
    head = list(islice(_lines(text), 200))
    separator = separator or _separator(head)
    if nem12.begins("".join(head[:5])):
        return Spreadsheet.of_rows(nem12.long_rows(_rows(_lines(text), separator)), headed=True)
    if epw.begins(head):
        return epw.weather_sheet(_rows(_lines(text), ","))
    sheet = _in_place(text, separator)
    return (
        Spreadsheet.of_rows(_rows(_lines(text), separator), separator) if sheet is None else sheet
    )


def _lines(text: bytes) -> Iterator[str]:
    return io.TextIOWrapper(io.BytesIO(text), "utf-8")


def _in_place(text: bytes, separator: str) -> Spreadsheet | None:
    """The quick way, which copies nothing: each cell is a stretch of the text itself.

    None if the text needs a full parser, as it does when a cell holds a quote or a line break.
    """
    lone_return = b"\r" in text and re.search(rb"\r[^\n]", text)
    if not text or separator not in _SEPARATORS or lone_return:
        return None
    offsets, row_ends, begin, count = [np.zeros(1, np.int32)], [np.zeros(1, np.int32)], 0, 0
    while begin < len(text):
        end = text.find(b"\n", begin + _BLOCK) + 1 or len(text)
        block = np.frombuffer(text[begin:end].removesuffix(b"\n") + b"\n", np.uint8)
        if (ends := _cell_ends(block, ord(separator))) is None:
            return None
        offsets.append(np.minimum(ends.astype(np.int32) + (begin + 1), len(text)))
        row_ends.append((np.flatnonzero(block.take(ends) == _NEWLINE) + count + 1).astype(np.int32))
        check_cells(count := count + len(ends))
        begin = end
    edges, starts = np.concatenate([*offsets, offsets[-1][-1:]]), np.concatenate(row_ends)
    del offsets, row_ends
    padding = f'{BLANKS}"{separator}'
    rows = _filled_rows(text, edges[starts], padding)
    firsts, widths = starts[rows].astype(np.intp), np.diff(starts)[rows].astype(np.intp)
    return Spreadsheet(_stretches(text, edges), firsts, widths, rows + 1, separator, False, padding)


def _filled_rows(text: bytes, edges: Any, padding: str) -> Indices:
    """The rows that hold more than padding. Most show that by their first character."""
    telling = np.array([code < 128 and chr(code) not in padding for code in range(256)])
    filled = telling.take(np.frombuffer(text, np.uint8).take(edges[:-1]))
    if len(unsure := np.flatnonzero(~filled)):
        found = pc.match_substring_regex(_stretches(text, edges).take(unsure), f"[^{padding}]")
        filled[unsure] = found.to_numpy(zero_copy_only=False)
    return np.flatnonzero(filled)


def _cell_ends(block: Any, separator: int) -> Indices | None:
    """Where the cells of some whole lines end. None unless each quote begins or ends a cell."""
    ends = np.flatnonzero((block == separator) | (block == _NEWLINE))
    if not len(quotes := np.flatnonzero(block == _QUOTE)):
        return ends
    # A cell's end lies inside quotes if an odd number of them come before it. Often only the
    # header has any.
    reach = len(ends) if len(quotes) % 2 else np.searchsorted(ends, quotes[-1])
    quoted = np.zeros(len(ends), np.bool_)
    quoted[:reach] = np.searchsorted(quotes, ends[:reach]) & 1
    beside = np.concatenate([block[quotes[::2] - 1], block[quotes[1::2] + 1]])
    whole = np.isin(beside, (separator, _NEWLINE, _RETURN)).all()
    # The separator is stripped from a cell's ends, so it may not be the comma of ",5".
    whole &= separator not in np.concatenate([block[quotes[::2] + 1], block[quotes[1::2] - 1]])
    if not whole or _NEWLINE in block[ends[quoted]]:
        return None
    return ends[~quoted] if quoted.any() else ends


def _stretches(text: bytes, edges: Any) -> Cells:
    return pa.StringArray.from_buffers(len(edges) - 1, pa.py_buffer(edges), pa.py_buffer(text))


def _rows(stream: Iterable[str], separator: str) -> Iterator[Row]:
    reader, line = csv.reader(stream, delimiter=separator, skipinitialspace=True), 0
    try:
        for row in reader:
            if reader.line_num > line + 20:
                raise csv.Error
            yield line + 1, row
            line = reader.line_num
    except csv.Error:
        raise InputError(f"row {line + 1}: a quote is never closed, or this is no table") from None


def _separator(head: list[str]) -> str:
    """The separator that leaves the most text in numbers and dates."""
    lines = [line[:500] for line in head if line.strip()]
    # A name above numbers such as 1,5 is a single column with decimal commas.
    if lines and "," not in lines[0] and all(kind_of(line) is Kind.NUMBER for line in lines[1:]):
        return "\t"
    text = "".join(lines)
    if len(present := [separator for separator in _SEPARATORS if separator in text]) < 2:
        return "".join(present) or "\t"

    def score(separator: str) -> tuple[int, int]:
        rows = [next(csv.reader([ln], delimiter=separator, skipinitialspace=True)) for ln in lines]
        cells = [cell for row in rows if len(row) > 1 for cell in row]
        return sum(len(cell) for cell in cells if kind_of(cell) is not Kind.WORD), len(cells)

    return max(_SEPARATORS, key=score)
