"""Finding the table in a JSON document, however deep it lies."""

import json
import re
from collections.abc import Collection, Iterator
from dataclasses import replace
from itertools import pairwise
from typing import Any, TypeAlias

from gridbazaar.common.errors import InputError, suggestion
from gridbazaar.scenario.series.cells import clocks, moments, plain
from gridbazaar.scenario.series.encoding import check_size
from gridbazaar.scenario.series.sheet import Spreadsheet, check_cells

MAX_JSON_BYTES = 100_000_000
Keys: TypeAlias = tuple[str, ...]
Record: TypeAlias = dict[str, str]


class _Siblings(list[Record]):
    """The records of several series that are keyed by the same times."""


def is_json(text: bytes) -> bool:
    """A header such as `[Date];[kW]` begins with a bracket too."""
    if re.match(rb'\s*(```|//).*\n[\s\[]*\{\s*"', text[:1000]):
        raise InputError("is JSON under a comment or a code fence; delete the lines around it")
    return bool(re.match(rb'\s*(\{|\[\s*[-\d"{\[\]])', text[:1000]))


def json_sheet(text: bytes, wanted: str | None) -> Spreadsheet:
    """The largest table, or the largest under the key that is `wanted`.

    A row's number counts the records, and the other fields are notes.
    """
    check_size(len(text), MAX_JSON_BYTES)
    try:
        document = _parsed(text.decode())
        tables, fields = dict(_tables(document, ())), list(_fields(document, ()))
    except RecursionError:
        raise InputError("is JSON that is nested too deeply") from None
    if not tables:
        raise InputError("is JSON with no list of records or of numbers")
    titles = [keys[-1] for keys in tables if keys and not keys[-1].isdigit()]
    if wanted is not None and titles:
        tables = {keys: t for keys, t in tables.items() if plain(wanted) in map(plain, keys)}
        if not tables:
            raise InputError(f"sheet: no table '{wanted}'; {suggestion(wanted, titles)}")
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
    others = {keys[-1] for keys in tables.keys() - alike.keys() if keys} & set(titles)
    return replace(
        Spreadsheet.of_rows(enumerate(rows), headed=True),
        notes=notes,
        title=wanted if titles else None,
        others=sorted(others),
        has_default=isinstance(largest, _Siblings),
    )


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
    if isinstance(node, dict) and _is_keyed(node):
        yield keys, _keyed({key: _record(item, keys) for key, item in node.items()})
        return
    table, spent = _side_by_side(node) if isinstance(node, dict) else ([], ())
    if isinstance(node, list) and (not keys or not _is_column(node)):
        table = [_record(item, keys) for item in node]
    yield from [(keys, table)] if table and table[0] else []
    for key, item in node.items() if isinstance(node, dict) else enumerate(node):
        if key not in spent and isinstance(item, dict | list) and not _is_column(item):
            yield from _tables(item, (*keys, str(key)))


def _side_by_side(node: dict[str, Any]) -> tuple[list[Record], Collection[str]]:
    """The table that some of an object's fields make together, and those fields."""
    objects = {name: item for name, item in node.items() if item and isinstance(item, dict)}
    if len(objects) < 2 and list not in map(type, node.values()):  # As in most records.
        return [], ()
    series = {
        n: one for n, one in objects.items() if _is_keyed(one) and _is_column([*one.values()])
    }
    longest = max(series.values(), key=len, default={}).keys()
    alike = {n: one for n, one in series.items() if len(longest & one.keys()) > 0.6 * len(longest)}
    if len(alike) > 1:
        times = dict.fromkeys(time for one in alike.values() for time in one)
        table = _keyed({t: {name: _text(one.get(t)) for name, one in alike.items()} for t in times})
        return _Siblings(table) if moments(next(iter(times))) else table, alike
    # Tomorrow's series carries on from today's.
    seams = [(max(one), min(later)) for one, later in pairwise(series.values())]
    if seams and all(len(last) == len(first) and last < first for last, first in seams):
        name = next(iter(series))
        cells = (cell for one in series.values() for cell in one.items())
        return _keyed({time: {name: _text(value)} for time, value in cells}), series
    if table := _split(node):
        return table, node
    columns = _columns(node)
    rows = zip(*columns.values(), strict=True)
    return [dict(zip(columns, map(_text, row), strict=True)) for row in rows], ()


def _is_keyed(node: dict[str, Any]) -> bool:
    """Whether its keys are times or the numbers of rows. Those of meters lead to whole series."""
    key, item = next(iter(node.items()))
    if not key.isdecimal():
        return any(map(str.isdigit, key)) and bool(moments(key) or clocks(key))
    parts = list(item.values()) if isinstance(item, dict) else [item]
    is_series = isinstance(item, dict) and item and _is_keyed(item)
    return _is_column(parts) and not is_series and all(map(str.isdecimal, node))


def _keyed(records: dict[str, Record]) -> list[Record]:
    if not all(key.isdecimal() and len(key) < 20 for key in records):
        return [{"time": time} | record for time, record in records.items()]
    name = "time" if len(min(records, key=int)) >= len("20250131") else "index"
    keys = sorted(records, key=int)
    steps = [int(later) - int(key) for key, later in pairwise(keys)]
    table, usual = [{name: keys[0]} | records[keys[0]]], min(steps, default=0)
    for key, step in zip(keys[1:], steps, strict=True):
        # A blank row marks a number that is left out.
        table += [*[{}] * (name == "index" and step > usual), {name: key} | records[key]]
    return table


def _split(node: dict[str, Any]) -> list[Record]:
    """A table whose names stand apart from its rows, as `columns` and `data`."""
    names, rows, index = map(node.get, ("columns", "data", "index"))
    if not (isinstance(names, list) and _is_column(names) and isinstance(rows, list)):
        return []
    if not all(_is_column(row) and len(row) == len(names) > 0 for row in rows):
        return []
    records = [dict(zip(map(_text, names), map(_text, row), strict=True)) for row in rows]
    if rows and isinstance(index, list) and len(index) == len(rows):
        name = "index" if len(_text(index[0])) < len("20250131") else "time"
        return [{name: _text(key)} | one for key, one in zip(index, records, strict=True)]
    return records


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
