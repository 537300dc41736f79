"""Reading a text, JSON, Excel or Parquet file into a sheet of cells."""

import io
import re
import warnings
import zipfile
from collections.abc import Iterator
from dataclasses import replace
from datetime import datetime, time, timedelta
from pathlib import Path
from typing import Any

import pyarrow as pa

from gridbazaar.common.errors import InputError, suggestion
from gridbazaar.scenario.series.cells import plain
from gridbazaar.scenario.series.delimited import delimited_sheet
from gridbazaar.scenario.series.encoding import check_size, decoded, guessed_text, read_bytes
from gridbazaar.scenario.series.json_records import is_json, json_sheet
from gridbazaar.scenario.series.schema import Source
from gridbazaar.scenario.series.sheet import Spreadsheet, check_cells

MAX_BYTES = 1_000_000_000
_FOREIGN = {
    b"\xd0\xcf\x11\xe0": "an old or protected Excel workbook; save it as xlsx or CSV",
    b"\x1f\x8b": "compressed; unpack it first",
    b"%PDF": "a PDF document, not a table",
    b"<": "a web page or XML, not a table; download the data as CSV",
}


def open_sheets(path: Path, source: Source) -> dict[str, Spreadsheet]:
    """A file's sheets by name. Only those of a workbook have one."""
    data = read_bytes(path, MAX_BYTES)
    for start, what in _FOREIGN.items():
        if data.startswith(start):
            raise InputError(f"is {what}")
    is_text = not data.startswith((b"PK\x03\x04", b"PAR1"))
    if not is_text:
        sheets = _binary_sheets(data, source.sheet)
    elif is_json(data := _as_utf8(data, source.encoding)):
        sheets = {"": json_sheet(data, source.sheet)}
    else:
        sheets = {"": delimited_sheet(data, source.separator)}
    for name, sheet in sheets.items():
        used = {"sheet": name or sheet.title, "encoding": is_text, "separator": sheet.separator}
        unused = [option for option in used if getattr(source, option) and not used[option]]
        problems = [f"`{option}` has no effect on this kind of file" for option in unused]
        sheets[name] = replace(sheet, unused=problems)
    return sheets


def _binary_sheets(data: bytes, wanted: str | None) -> dict[str, Spreadsheet]:
    try:
        return {"": _parquet(data)} if data.startswith(b"PAR1") else _workbook(data, wanted)
    except InputError:
        raise
    except Exception as error:  # The libraries raise a dozen kinds on a damaged file.
        raise InputError(f"is damaged, or is no xlsx or Parquet file ({error})") from None


def _as_utf8(data: bytes, encoding: str | None) -> bytes:
    if encoding:
        data = decoded(data, encoding, "check `encoding`").encode(errors="replace")
    elif not data.isascii() or b"\0" in data[:200]:
        data = guessed_text(data).encode(errors="replace")
    return data.replace(b"\0", b"").rstrip(b"\x1a")


def _parquet(data: bytes) -> Spreadsheet:
    from pyarrow import parquet

    file = parquet.ParquetFile(pa.BufferReader(data))
    check_cells(file.metadata.num_rows * file.metadata.num_columns)
    table = file.read()
    flat = [place for place, field in enumerate(table.schema) if not pa.types.is_nested(field.type)]
    table = table.select(flat)
    columns = [column.cast(pa.large_string()).combine_chunks() for column in table.columns]
    return Spreadsheet.of_columns(table.column_names, columns)


def _workbook(data: bytes, wanted: str | None) -> dict[str, Spreadsheet]:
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
        return {page.title: Spreadsheet.of_rows(_page_rows(page)) for page in pages}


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
