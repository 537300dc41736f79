"""The rows of a network's table as cells of text, from a CSV file, a workbook or Parquet."""

import math
import re
from collections import Counter
from collections.abc import Collection, Iterable, Mapping
from pathlib import Path
from typing import Literal
from unicodedata import normalize

from gridbazaar.common.errors import InputError, some_names
from gridbazaar.common.fields import Model, folded
from gridbazaar.scenario.series.encoding import read_bytes, unicode_encoding
from gridbazaar.scenario.series.schema import Source

INDEX = "index"
_UNNAMED = ("", "unnamed:_0")
_BLANKS = ("", "nan", "<na>")
_TRUE, _FALSE = ("true", "yes", "1", "1.0"), ("false", "no", "0", "0.0")
# Western languages have an accent here and there. Other scripts have whole words of such bytes,
# and a file that is partly UTF-8 has pairs of them.
_NOT_WESTERN = re.compile(rb"[\x80-\xff]{3}|[\xc2-\xdf][\x80-\xbf]|[\x81\x8d\x8f\x90\x9d]")
_LIMITS = ("max_", "min_", "limit", "in_ka")
_TITLE_ROWS = 50
_MOST_BYTES = 100_000_000


class TableFile(Model):
    file: str
    sheet: str | None = None
    """The worksheet, if the workbook has several such tables."""
    encoding: str | None = None
    """The text's encoding, such as cp1251, if it is not Unicode."""
    decimal: Literal["point", "comma"] | None = None
    """The decimal mark, where the numbers could be read either way."""


class TableRow:
    """One row of a table. Each cell is taken once, so whatever is left was not understood."""

    def __init__(self, place: str, cells: Mapping[str, str], decimal: str | None = "point") -> None:
        self.place, self._decimal = place, decimal
        self.columns = frozenset(cells)
        self.left = {name: cell for name, cell in cells.items() if cell.lower() not in _BLANKS}

    def text(self, *columns: str) -> str | None:
        """The first of these columns that has a value."""
        found = [self.left.pop(column) for column in columns if column in self.left]
        return found[0] if found else None

    def number(self, **scales: float) -> float | None:
        """The value of whichever of these columns has one, times its scale."""
        found = {
            column: value * scale
            for column, scale in scales.items()
            if (cell := self.text(column)) and (value := self._parsed(column, cell)) is not None
        }
        first = next(iter(found.values()), None)
        if first is not None and not all(math.isclose(first, other) for other in found.values()):
            raise InputError(f"{' and '.join(found)} disagree; keep one of them")
        return first

    def flag(self, *columns: str, default: bool = True) -> bool:
        """True only if each of these columns is."""
        cells = {column: cell.lower() for column in columns if (cell := self.text(column))}
        for column, cell in cells.items():
            if cell.replace(",", ".") not in _TRUE + _FALSE:
                raise InputError(f"{column}: should be true or false, not '{cell}'")
        return all(c.replace(",", ".") in _TRUE for c in cells.values()) if cells else default

    def _parsed(self, column: str, cell: str) -> float | None:
        """None for infinity, which is how a table says that there is no limit."""
        point, comma = _readings(cell)
        if math.isnan(point) and math.isnan(comma):
            raise InputError(f"{column}: should be a number, not '{cell}'")
        if abs(point - comma) > 0:
            if self._decimal is None:
                raise InputError(
                    f"{column}: '{cell}' could have a decimal mark or a thousands mark; "
                    "set `decimal: point` or `decimal: comma` beside `file`"
                )
            return point if self._decimal == "point" else comma
        value = comma if math.isnan(point) else point
        if math.isinf(value) and not column.startswith(_LIMITS):
            raise InputError(f"{column}: should be a finite number, not '{cell}'")
        return value if math.isfinite(value) else None


def _readings(cell: str) -> tuple[float, float]:
    """The number with a decimal point and with a decimal comma. NaN where it is none."""
    if "," not in cell and not re.search(r"\.\d{3}$", cell):
        try:
            return float(normalize("NFKC", cell)), math.nan
        except ValueError:
            pass
    # The readers of files are slow to import, and a network may be written inline.
    from gridbazaar.scenario.series.cells import figure

    number = figure(cell)
    return (number.point, number.comma) if number and not number.unit else (math.nan, math.nan)


def read_records(
    path: Path, source: TableFile, known: Collection[str], warnings: list[str]
) -> list[TableRow]:
    """The rows under the header, which is the first row that names most of the `known` columns."""
    from gridbazaar.scenario.series.files import open_sheets

    encoding = source.encoding or _legacy_encoding(path, warnings)
    sheets = open_sheets(path, Source(file=source.file, sheet=source.sheet, encoding=encoding))
    headers = {
        name: header
        for name, sheet in sheets.items()
        if (header := _header(map(sheet.row, range(min(len(sheet), _TITLE_ROWS))), known))
        is not None
    }
    if not headers:
        raise InputError(f"has no header with columns such as {some_names(list(known), 6)}")
    if len(headers) > 1:
        raise InputError(f"`sheet` is needed to choose from {some_names(list(headers))}")
    [(name, header)] = headers.items()
    sheet = sheets[name]
    rows = {int(sheet.lines[at]): sheet.row(at) for at in range(header + 1, len(sheet))}
    columns = _columns(sheet.row(header), rows.values())
    decimal = source.decimal or _decimal(rows.values(), sheet.separator)
    records = []
    for line, row in rows.items():
        if len(row) > len(columns):
            raise InputError(
                f"line {line} has {len(row)} cells under a header of {len(columns)}; if its "
                "numbers hold commas, save the file with semicolons between cells"
            )
        cells = dict.fromkeys(columns, "") | dict(zip(columns, row, strict=False))
        records.append(TableRow(f"{path.name}, line {line}", cells, decimal))
    return records


def _legacy_encoding(path: Path, warnings: list[str]) -> str | None:
    """The encoding of a file that is not Unicode. A wrong guess would corrupt the names."""
    data = read_bytes(path, _MOST_BYTES)
    if data.startswith((b"PK\x03\x04", b"PAR1")) or b"\0" in data:
        return None
    try:
        data.decode(unicode_encoding(data))
    except UnicodeDecodeError:
        advice = "set `encoding` beside `file`, such as cp1250 or cp1251, or save it as UTF-8"
        if word := _NOT_WESTERN.search(data):
            line = data.count(b"\n", 0, word.start()) + 1
            raise InputError(f"line {line} is not UTF-8 text; {advice}") from None
        warnings.append(
            f"network: {path.name} is not UTF-8, and was read as Western European text; "
            f"if its names look wrong, {advice}"
        )
        return "cp1252"
    return None


def _header(rows: Iterable[list[str]], known: Collection[str]) -> int | None:
    counts = [len({folded(cell) for cell in row}.intersection(known)) for row in rows]
    return counts.index(max(counts)) if any(counts) else None


def _columns(header: list[str], rows: Collection[list[str]]) -> list[str]:
    """pandas writes a table's index under a blank name: first, unless someone has moved it."""
    names = [folded(cell) for cell in header]
    for place, name in enumerate(names):
        is_index = all(place < len(row) and row[place].isdecimal() for row in rows) or (
            place == 0 and any(row[0] for row in rows)
        )
        if name in _UNNAMED and is_index and INDEX not in names:
            names[place] = INDEX
    names = [name or f"column {place}" for place, name in enumerate(names, start=1)]
    name, uses = Counter(names).most_common(1)[0]
    if uses > 1:
        raise InputError(f"has {uses} columns called '{name}'")
    return names


def _decimal(rows: Iterable[list[str]], separator: str) -> str | None:
    """The mark that the file's own numbers show, or else the one that goes with its separator."""
    marked = {cell for row in rows for cell in row if "," in cell or "." in cell}
    numbers = {cell: pair for cell in marked if not all(map(math.isnan, pair := _readings(cell)))}
    shown = {
        "comma" if math.isnan(point) else "point"
        for point, comma in numbers.values()
        if math.isnan(point) or math.isnan(comma)
    }
    if shown:
        return shown.pop() if len(shown) == 1 else None
    has_commas, has_points = (any(mark in cell for cell in numbers) for mark in ",.")
    if separator == ";":
        return None if has_points else "comma"
    return None if has_commas else "point"
