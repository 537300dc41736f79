"""Opening delimited text, workbooks and Parquet files. The content tells which a file is."""

import csv
import io
import re
import warnings
import zipfile
from collections.abc import Iterator
from datetime import datetime, time, timedelta
from itertools import islice
from pathlib import Path
from typing import Any

import pyarrow as pa

from gridbazaar.errors import InputError, suggestion
from gridbazaar.series import nem12
from gridbazaar.series.cells import Kind, kind_of, plain
from gridbazaar.series.forms import Source
from gridbazaar.series.sheet import Sheet, check_cells
from gridbazaar.series.text import check_size, decoded, guessed_text, read_bytes

MAX_BYTES = 1_000_000_000
_SEPARATORS = "\t;|,"
_FOREIGN = {
    b"\xd0\xcf\x11\xe0": "an old or protected Excel workbook; save it as xlsx or CSV",
    b"\x1f\x8b": "compressed; unpack it first",
    b"%PDF": "a PDF document, not a table",
    b"<": "a web page or XML, not a table; download the data as CSV",
    b"{": "JSON, not a table; download the data as CSV",
}


def open_sheets(path: Path, source: Source) -> dict[str, Sheet]:
    """A file's sheets by name. Only those of a workbook have one."""
    data = read_bytes(path, MAX_BYTES)
    for start, what in _FOREIGN.items():
        if data.startswith(start):
            raise InputError(f"is {what}")
    if not data.startswith((b"PK\x03\x04", b"PAR1")):
        return {"": _delimited(data, source)}
    try:
        return {"": _parquet(data)} if data.startswith(b"PAR1") else _workbook(data, source.sheet)
    except InputError:
        raise
    except Exception as error:  # The libraries raise a dozen kinds on a damaged file.
        raise InputError(f"is damaged, or is no xlsx or Parquet file ({error})") from None


def _delimited(data: bytes, source: Source) -> Sheet:
    text = (
        decoded(data, source.encoding, "check `encoding`")
        if source.encoding
        else guessed_text(data)
    )
    stream = io.StringIO(text.replace("\0", "").rstrip("\x1a"), newline=None)
    separator = source.separator or _separator(list(islice(stream, 200)))
    stream.seek(0)
    rows = _rows(stream, separator)
    if nem12.begins(text):
        return Sheet.of_rows(nem12.long_rows(rows), headed=True)
    return Sheet.of_rows(rows, separator)


def _rows(stream: io.StringIO, separator: str) -> Iterator[tuple[int, list[str]]]:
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
    scores = {}
    for separator in _SEPARATORS:
        rows = [next(csv.reader([ln], delimiter=separator, skipinitialspace=True)) for ln in lines]
        cells = [cell for row in rows if len(row) > 1 for cell in row]
        scores[separator] = (sum(len(c) for c in cells if kind_of(c) is not Kind.WORD), len(cells))
    # A name above numbers such as 1,5 is a single column with decimal commas.
    if lines and "," not in lines[0] and all(kind_of(line) is Kind.NUMBER for line in lines[1:]):
        return "\t"
    return max(scores, key=scores.__getitem__)


def _parquet(data: bytes) -> Sheet:
    from pyarrow import parquet

    file = parquet.ParquetFile(pa.BufferReader(data))
    check_cells(file.metadata.num_rows * file.metadata.num_columns)
    table = file.read()
    flat = [place for place, field in enumerate(table.schema) if not pa.types.is_nested(field.type)]
    table = table.select(flat)
    columns = [column.cast(pa.large_string()).combine_chunks() for column in table.columns]
    return Sheet.of_columns(table.column_names, columns)


def _workbook(data: bytes, wanted: str | None) -> dict[str, Sheet]:
    from openpyxl import load_workbook

    with zipfile.ZipFile(io.BytesIO(data)) as archive:
        if "[Content_Types].xml" not in archive.namelist():
            raise InputError("is an archive, not an xlsx workbook; unpack it, or save it as xlsx")
        check_size(sum(member.file_size for member in archive.infolist()), MAX_BYTES)
    with warnings.catch_warnings(action="ignore"):
        book = load_workbook(io.BytesIO(data), read_only=True, data_only=True)
        pages = [p for p in book.worksheets if wanted is None or plain(p.title) == plain(wanted)]
        if not pages:
            raise InputError(f"no sheet '{wanted}'; {suggestion(wanted, book.sheetnames)}")
        return {page.title: Sheet.of_rows(_page_rows(page)) for page in pages}


def _page_rows(page: Any) -> Iterator[tuple[int, list[str]]]:
    page.reset_dimensions()  # Many writers state a wrong size.
    count = 0
    for line, row in enumerate(page.iter_rows(values_only=True), start=1):
        check_cells(count := count + len(row))
        yield line, [_cell_text(value) for value in row]


def _cell_text(value: object) -> str:
    if isinstance(value, float):
        # A further zero keeps 1.234 from being taken for thousands beside text such as 12,5.
        return re.sub(r"(\.\d{3})$", r"\g<1>0", repr(value))
    if isinstance(value, datetime) and value.year <= 1904:
        return "24:00" if value.time() == time() else str(value.time())
    if isinstance(value, timedelta):
        return "{}:{:02}".format(*divmod(round(value.total_seconds() / 60), 60))
    return "" if value is None else str(value)
