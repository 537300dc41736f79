"""Finding the table in a JSON document, however deep it lies."""

import json
import re
from collections.abc import Iterator
from dataclasses import replace
from typing import Any, TypeAlias

from gridbazaar.common.errors import InputError
from gridbazaar.scenario.series.cells import moments
from gridbazaar.scenario.series.encoding import check_size
from gridbazaar.scenario.series.sheet import Spreadsheet, check_cells

MAX_JSON_BYTES = 100_000_000
Keys: TypeAlias = tuple[str, ...]
Record: TypeAlias = dict[str, str]


def is_json(text: bytes) -> bool:
    """A header such as `[Date];[kW]` begins with a bracket too."""
    return bool(re.match(rb'\s*(\{|\[\s*[-\d"{\[\]])', text[:1000]))


def json_sheet(text: bytes) -> Spreadsheet:
    """The largest table. A row's number counts the records, and the other fields are notes."""
    check_size(len(text), MAX_JSON_BYTES)
    try:
        document = _parsed(text.decode())
        tables, fields = dict(_tables(document, ())), list(_fields(document, ()))
    except RecursionError:
        raise InputError("is JSON that is nested too deeply") from None
    if not tables:
        raise InputError("is JSON with no list of records or of numbers")
    largest = max(tables.values(), key=lambda records: len(records) * len(records[0]))
    # Lists of like records, such as today's and tomorrow's, are one table with a column more.
    alike = {keys: table for keys, table in tables.items() if table[0].keys() == largest[0].keys()}
    records = [
        record | ({"list": ".".join(keys)} if len(alike) > 1 else {})
        for keys, table in alike.items()
        for record in table
    ]
    names = list(dict.fromkeys(name for record in records for name in record))
    check_cells(len(names) * len(records))
    rows = [names, *([record.get(name, "") for name in names] for record in records)]
    notes = [[" ".join(keys[-2:]), value] for keys, value in fields[:1000]]
    return replace(Spreadsheet.of_rows(enumerate(rows), headed=True), notes=notes)


def _parsed(text: str) -> Any:
    """Numbers stay as they are written. Several documents in turn, one a line, are a list."""
    decoder, documents, text = json.JSONDecoder(parse_float=str, parse_int=str), [], text.rstrip()
    place, blanks = 0, re.compile(r"\s*")
    try:
        while place < len(text):
            gap = blanks.match(text, place)
            document, place = decoder.raw_decode(text, gap.end() if gap else place)
            documents.append(document)
    except json.JSONDecodeError as error:
        raise InputError(f"line {error.lineno} is not valid JSON: {error.msg}") from None
    return documents[0] if len(documents) == 1 else documents


def _tables(node: Any, keys: Keys) -> Iterator[tuple[Keys, list[Record]]]:
    if not node or not isinstance(node, dict | list):
        return
    if isinstance(node, dict) and moments(next(iter(node))):
        yield keys, [{"time": time} | _record(item, keys) for time, item in node.items()]
        return
    if isinstance(node, dict) and (columns := _columns(node)):
        rows = zip(*columns.values(), strict=True)
        yield keys, [dict(zip(columns, map(_text, row), strict=True)) for row in rows]
    if isinstance(node, list) and (not keys or not _is_column(node)):
        records = [_record(item, keys) for item in node]
        yield from [(keys, records)] if records[0] else []
    for key, item in node.items() if isinstance(node, dict) else enumerate(node):
        if isinstance(item, dict) or (isinstance(item, list) and not _is_column(item)):
            yield from _tables(item, (*keys, str(key)))


def _is_column(node: Any) -> bool:
    return isinstance(node, list) and not any(isinstance(item, dict | list) for item in node)


def _columns(node: dict[str, Any]) -> dict[str, list[Any]]:
    """The longest lists of plain values that lie side by side."""
    lists = {key: item for key, item in node.items() if item and _is_column(item)}
    longest = max(map(len, lists.values()), default=0)
    return {key: item for key, item in lists.items() if len(item) == longest}


def _record(item: Any, keys: Keys) -> Record:
    if isinstance(item, dict):
        return {".".join(path): text for path, text in _fields(item, ())}
    if not isinstance(item, list):
        return {keys[-1] if keys else "value": _text(item)}
    cells = item if _is_column(item) else []
    names = ["time", "value"] if len(cells) == 2 else [f"column {n + 1}" for n in range(len(cells))]
    return dict(zip(names, map(_text, cells), strict=True))


def _fields(node: Any, keys: Keys) -> Iterator[tuple[Keys, str]]:
    """The plain values that lie in no list, or in a list of one."""
    if isinstance(node, dict):
        for key, item in node.items():
            yield from _fields(item, (*keys, key))
    elif not isinstance(node, list):
        yield keys, _text(node)
    elif len(node) == 1:
        yield from _fields(node[0], keys)


def _text(value: object) -> str:
    return "" if value is None else str(value).encode(errors="replace").decode()
