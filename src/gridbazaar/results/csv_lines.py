"""A table's rows as lines of CSV that are safe in a spreadsheet.

pandas writes far more slowly than this, and Arrow's own writer quotes every text. Results repeat
themselves, so each different cell in a piece of the table is rendered once, and Arrow then copies
the cells into their order in one pass.
"""

import re
from collections.abc import Iterator
from concurrent.futures import ThreadPoolExecutor
from datetime import datetime
from itertools import pairwise, takewhile
from typing import Any, NamedTuple, TypeAlias

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc

from gridbazaar.common.progress import tracked

Column: TypeAlias = "pd.Series[Any]"

_ROWS_AT_ONCE, _SAMPLE = 50_000, 2000
_THREADS = 2
_END = 2**31 - 1
"""A place beyond the end of any text."""
# A spreadsheet that separates by semicolons or tabs starts a new cell after them, quoted or not.
_CELL_START = r"(^|[;\t\r\n])"
_FORMULA = r"(?=['\" ]*[=+\-@＝＋－＠])"
_UNGUARDED, _GUARDED = re.compile(_CELL_START + _FORMULA), re.compile(f"{_CELL_START}'{_FORMULA}")
_PLAIN_TEXT = r"\A[0-9A-Za-z][-0-9A-Za-z_. ]*\z"
"""For Arrow: a text that surely needs neither a guard nor quotes."""
_NEEDS_QUOTES = re.compile(r'^$|[",\r\n]')


class _CodedColumn(NamedTuple):
    """Some rows of a column: an Arrow array of texts, and which of them each row holds."""

    texts: Any
    codes: Any


def lines(table: pd.DataFrame, stage: str) -> Iterator[bytes | memoryview]:
    """The header, and then many rows at a time. `stage` names the work in reports of progress."""
    yield f"{','.join(_cell(str(name)) for name in table.columns)}\n".encode()
    if table.empty:
        return
    columns = [column.array for _, column in table.items()]
    size = _piece_size(table.iloc[:, 0])
    # The slots and times that begin each row are mostly the same in every piece.
    count = len(list(takewhile(lambda column: _comes_again(column, size), columns[:-1])))
    head = [_as_one([_cells(column[:size]) for column in columns[:count]])] if count else []
    starts = range(0, len(table), size)

    def piece(first: int) -> memoryview:
        rest = [_cells(column[first : first + size]) for column in columns[count:]]
        return _in_order([*head, *_punctuated(rest)])

    # Arrow works without the interpreter's lock. Only a few pieces are held at a time.
    with ThreadPoolExecutor(_THREADS) as pool:
        batches = (starts[at : at + 4 * _THREADS] for at in range(0, len(starts), 4 * _THREADS))
        pieces = (one for batch in batches for one in pool.map(piece, batch))
        yield from tracked(stage, pieces if len(starts) > 1 else map(piece, starts), len(starts))


def guarded(text: str) -> str:
    """Put an apostrophe wherever a spreadsheet would see the start of a formula."""
    return _UNGUARDED.sub(r"\1'", text)


def unguarded(text: str) -> str:
    return _GUARDED.sub(r"\1", text)


def _piece_size(first: Column) -> int:
    """Where the slots start again for each agent, every piece gets the same slots and times."""
    if not (isinstance(first.dtype, np.dtype) and first.dtype.kind == "i"):
        return _ROWS_AT_ONCE
    head = first.to_numpy()[: 4 * _ROWS_AT_ONCE]
    starts = np.flatnonzero(head == head[0])
    return _ROWS_AT_ONCE if len(starts) < 2 else int(max(_ROWS_AT_ONCE // starts[1], 1) * starts[1])


def _comes_again(column: Any, size: int) -> bool:
    """Whether there are several pieces, which all have the same whole numbers or times."""
    if len(column) == size or len(column) % size:
        return False
    keys = column.view("int64") if isinstance(column, pd.arrays.DatetimeArray) else column
    if keys.dtype.name != "int64":
        return False
    pieces = np.asarray(keys).reshape(-1, size)
    return all(np.array_equal(piece, pieces[0]) for piece in pieces)


def _as_one(columns: list[_CodedColumn]) -> _CodedColumn:
    texts = [cells.texts.take(cells.codes) for cells in columns]
    joined = pc.binary_join_element_wise(*texts, "", ",", null_handling="replace")
    return _CodedColumn(joined, np.arange(len(joined)))


def _punctuated(columns: list[_CodedColumn]) -> list[_CodedColumn]:
    """Add the commas and the line break. A column with one text is added to its neighbour's."""
    varying = [place for place, cells in enumerate(columns) if len(cells.texts) > 1] or [0]
    fixed = [cells.texts[0].as_py() or "" for cells in columns]
    found = list[_CodedColumn]()
    for place, following in pairwise([*varying, len(columns)]):
        texts = columns[place].texts.fill_null("")
        if place and not found:
            texts = pc.binary_replace_slice(texts, 0, 0, ",".join([*fixed[:place], ""]))
        after = ",".join(["", *fixed[place + 1 : following]])
        after += "," if following < len(columns) else "\n"
        found.append(
            _CodedColumn(pc.binary_replace_slice(texts, _END, _END, after), columns[place].codes)
        )
    return found


def _in_order(columns: list[_CodedColumn]) -> memoryview:
    order, start = np.empty((len(columns[0].codes), len(columns)), np.int32), 0
    for place, (texts, codes) in enumerate(columns):
        np.add(codes, start, out=order[:, place], casting="unsafe")
        start += len(texts)
    every = pa.concat_arrays([cells.texts for cells in columns])
    _, ends, data = pc.take(every, order.ravel(), boundscheck=False).buffers()
    return memoryview(data)[: np.frombuffer(ends, np.int32, order.size + 1)[-1]]


def _cells(column: Any) -> _CodedColumn:
    kind = column.dtype.kind
    return (_numbers if kind in "iufb" else _times if kind == "M" else _texts)(column)


def _numbers(column: Any) -> _CodedColumn:
    """Zeros and meter readings repeat, and finding a number is quicker than formatting it."""
    is_float = column.dtype.name == "float64"
    # Floats are compared by their bits, as −0.0 is written with its sign.
    values = pa.array(np.asarray(column).view(np.int64)) if is_float else _in_one_piece(column)
    codes = np.arange(len(values))
    if len(values[:_SAMPLE].unique()) <= 0.7 * min(len(values), _SAMPLE):
        values, codes = _coded(values)
    if is_float:
        values = pa.array(values.to_numpy().view(np.float64), from_pandas=True)
    return _CodedColumn(values.cast(pa.string()), codes)


def _coded(values: Any) -> tuple[Any, Any]:
    """The different values, and which of them each row holds."""
    if values[1:].equals(values[:-1]):
        return values[:1], np.zeros(len(values), np.int32)
    coded = values.dictionary_encode(null_encoding="encode")
    return coded.dictionary, coded.indices.to_numpy()


def _times(column: Any) -> _CodedColumn:
    codes, found = pd.factorize(column, use_na_sentinel=False)
    times = pd.DatetimeIndex(found)
    wall = times.tz_localize(None).to_numpy()
    if not ((seconds := wall.astype("datetime64[s]")) == wall).all():
        return _texts(column)  # Some are missing, or have a part of a second.
    texts = pa.array(seconds).cast(pa.string())
    if times.tz:
        offsets = wall - times.tz_convert(None).to_numpy()
        _, firsts, which = np.unique(offsets, return_index=True, return_inverse=True)
        endings = pa.array([_cell(time)[len("2000-01-01 00:00:00") :] for time in times[firsts]])
        texts = pc.binary_join_element_wise(texts, endings.take(which), "")
    return _CodedColumn(texts, codes)


def _texts(column: Any) -> _CodedColumn:
    if isinstance(column, pd.arrays.ArrowStringArray):
        distinct, codes = _coded(_in_one_piece(column))
        texts = distinct.cast(pa.string())
        odd = pc.invert(pc.match_substring_regex(texts, _PLAIN_TEXT)).fill_null(False)
        written = pa.array(map(_cell, texts.filter(odd).to_pylist()), pa.string())
        return _CodedColumn(pc.replace_with_mask(texts, odd, written), codes)
    try:
        codes, distinct = pd.Series(column).factorize()
    except TypeError:  # Cells that cannot be hashed, such as lists.
        codes, distinct = pd.Series(column).map(str, na_action="ignore").factorize()
    return _CodedColumn(pa.array([None, *map(_cell, distinct.tolist())], pa.string()), codes + 1)


def _in_one_piece(column: Any) -> Any:
    if not isinstance(values := pa.array(column, from_pandas=True), pa.ChunkedArray):
        return values
    return values.chunk(0) if values.num_chunks == 1 else values.combine_chunks()


def _cell(value: object) -> str:
    if isinstance(value, datetime):
        return value.isoformat(" ")
    if isinstance(value, int | float | np.number):
        return str(value)
    text = guarded(str(value))
    return '"' + text.replace('"', '""') + '"' if _NEEDS_QUOTES.search(text) else text
