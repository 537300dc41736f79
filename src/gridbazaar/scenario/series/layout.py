"""Finding the table in a sheet: its header, its rows, and what each column holds."""

import re
from collections import Counter
from collections.abc import Iterable
from contextlib import suppress
from dataclasses import dataclass, replace
from itertools import accumulate, chain, islice, takewhile, zip_longest
from pathlib import Path

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from gridbazaar.common.arrays import Array, Indices, Mask
from gridbazaar.common.errors import InputError, listed
from gridbazaar.scenario.series.cells import Figure, Kind, figure, kind_of, moments
from gridbazaar.scenario.series.files import open_sheets
from gridbazaar.scenario.series.notes import Notes
from gridbazaar.scenario.series.schema import Source
from gridbazaar.scenario.series.sheet import Cells, Row, Spreadsheet, distinct
from gridbazaar.scenario.series.units import is_unit, unit_by_letter

_NO_NUMBER = Figure(np.nan, np.nan, "")
_ALL = slice(None)
_HEAD_ROWS, _HEAD_CELLS, _FOOT_ROWS = 300, 50_000, 50
TIME_NAME = re.compile("time|date|start|datum|zeit")
_DATA = (Kind.NUMBER, Kind.CLOCK, Kind.DATE)
# Hours, half-hours and quarter-hours, also on the days when the clocks change.
_PERIODS = {per_hour * hours for per_hour in (1, 2, 4) for hours in (23, 24, 25)}


@dataclass(frozen=True, eq=False)
class Layout:
    sheet: Spreadsheet
    names: list[str]
    units: list[str]
    """The row of units under the names; blank if there is none."""
    kinds: list[Kind]
    """What each column mostly holds."""
    rows: Indices
    decimal: str | None
    """The decimal mark, if the first rows show it."""
    notes: Notes

    def columns_of(self, kind: Kind) -> list[int]:
        return [column for column, held in enumerate(self.kinds) if held is kind]

    def cells(self, *columns: int, at: Indices | slice = _ALL) -> Cells:
        """Those of some columns, row after row. `at` picks places in `rows`."""
        return self.sheet.take(self.rows[at], *columns)

    def texts(self, column: int, at: Indices | slice = _ALL) -> list[str]:
        """The different texts in a column, in order of appearance."""
        return distinct(self.cells(column, at=at))[0]

    def lines(self, at: Indices | slice = _ALL) -> Indices:
        return self.sheet.lines[self.rows[at]]


def open_layout(path: Path, source: Source) -> Layout:
    """The table in a file: in a workbook, on the only sheet that has one."""
    layouts = {}
    sheets = open_sheets(path, source)
    for name, sheet in sheets.items():
        with suppress(*([InputError] if len(sheets) > 1 else [])):
            layouts[name] = _find_layout(sheet)
    # Sheets of notes hold no dates with numbers beside them, and few rows.
    tables = {n: t for n, t in layouts.items() if Kind.NUMBER in t.kinds} or layouts
    tables = {n: t for n, t in tables.items() if Kind.DATE in t.kinds and len(t.rows) > 1} or tables
    if len(tables) != 1:
        raise InputError(
            f"has several sheets, so `sheet` is needed; {listed(list(tables or sheets))}"
        )
    return tables.popitem()[1]


def _find_layout(sheet: Spreadsheet) -> Layout:
    if not len(sheet):
        raise InputError("is empty")
    enough = max(int(np.searchsorted(sheet.starts[:_HEAD_ROWS], _HEAD_CELLS)), 12)
    head = sheet.head(min(_HEAD_ROWS, enough))
    kinds = [list(map(kind_of, row)) for row in head]
    if not sheet.headed and (across := _intervals_header(sheet, head, kinds)) is not None:
        return _find_layout(_turned(sheet, head, across))
    first = 1 if sheet.headed else _first_data_row(kinds)
    if first >= len(sheet):
        raise InputError("has a header but no rows")
    while first > 1 and _is_stray(head[first - 1], kinds[first - 1], kinds[first - 2]):
        first -= 1
    held = [_usual(column) for column in zip_longest(*kinds[first:], fillvalue=Kind.BLANK)]
    header = _without_notes(head[:first], kinds, len(head[first]))
    names, units = _header(header)
    rows = np.arange(first, len(sheet))
    _refuse_split_numbers(sheet, rows, len(names))
    width = max(len(names), len(held))
    spent = header[-2:] if units else header[-1:]
    above = [row for row in head[:first] if all(row is not other for other in spent)]
    return Layout(
        sheet,
        [name or f"column {n}" for n, name in enumerate(_padded(names, width), start=1)],
        _padded(units, width),
        held + [Kind.BLANK] * (width - len(held)),
        rows,
        "point" if sheet.headed else _decimal(head[first:]),
        Notes([*sheet.notes, *above, *_below(sheet, first, held)], names),
    )


def _intervals_header(
    sheet: Spreadsheet, head: list[list[str]], kinds: list[list[Kind]]
) -> int | None:
    """In a table of one day with a row for each series, the row that names the intervals."""
    for index, row in enumerate(head[:-1]):
        labels, under = row[1:], kinds[index + 1 :]
        if len(labels) not in _PERIODS or kinds[index][0] not in (Kind.BLANK, Kind.WORD):
            continue
        counted = [[str(first + n) for n in range(len(labels))] for first in (0, 1)]
        if labels in counted or set(kinds[index][1:]) == {Kind.CLOCK}:
            named = all(held[0] is Kind.WORD and Kind.DATE not in held for held in under)
            timed = any(Kind.CLOCK in held for held in under)
            return index if named and not timed and len(head) == len(sheet) else None
    return None


def _turned(sheet: Spreadsheet, head: list[list[str]], header: int) -> Spreadsheet:
    """The sheet as a long table. Its day is the date above the header, if there is one."""
    above, labels = head[:header], head[header][1:]
    dates = {cell: when[0] for row in above for cell in row if len(when := moments(cell)) == 1}
    days = [cell for cell, when in dates.items() if not when.seconds]
    if len(days) > 1:
        raise InputError(f"could be for {days[0]} or for {days[1]}; delete the other date")
    numbered = labels[0].isdigit()
    if numbered and not days:
        if len(labels) % 24:
            raise InputError(f"has {len(labels)} periods, but no date on which the clocks change")
        minutes = range(0, 1440, 1440 // len(labels))
        labels, numbered = [f"{minute // 60}:{minute % 60:02}" for minute in minutes], False
    names = [*["Date"] * len(days), "Period" if numbered else "Time", "Series", "Value"]
    rows: list[Row] = [(int(sheet.lines[header]), names)]
    for line, (name, *cells) in zip(sheet.lines[header + 1 :], head[header + 1 :], strict=True):
        pairs = zip(labels, [*cells, *[""] * len(labels)], strict=False) if cells else ()
        rows += [(int(line), [*days, label, name, cell]) for label, cell in pairs]
    below = [row for row in head[header + 1 :] if len(row) == 1]
    return replace(Spreadsheet.of_rows(rows, sheet.separator), notes=[*above, *below])


def _below(sheet: Spreadsheet, first: int, held: list[Kind]) -> list[list[str]]:
    """The rows of text under the table."""
    rows = (sheet.row(index) for index in range(len(sheet) - 1, first, -1)[:_FOOT_ROWS])
    marks = {Kind.DATE, Kind.CLOCK} & set(held) or {Kind.NUMBER}

    def is_note(row: list[str]) -> bool:
        pairs = zip(row, held, strict=False)
        return not any(kind in marks and kind_of(cell) is kind for cell, kind in pairs)

    return list(takewhile(is_note, rows))[::-1]


def _first_data_row(kinds: list[list[Kind]]) -> int:
    """Where rows of the commonest shape begin. Titles and export details have other shapes."""
    counts = Counter(map(tuple, reversed(kinds)))
    shape_of = {
        row: tuple((n, kind) for n, kind in enumerate(row) if kind in _DATA) for row in counts
    }
    weights: Counter[tuple[tuple[int, Kind], ...]] = Counter()
    for row, count in counts.items():
        weights[shape_of[row]] += count * len(shape_of[row]) ** 2
    usual = weights.most_common(1)[0][0]
    if not usual:
        return 1
    times = [cell for cell in usual if cell[1] is not Kind.NUMBER]
    first = next(at for at, row in enumerate(kinds) if shape_of[tuple(row)] == usual)
    # Rows above may be data too, with blanks or rubbish among their values.
    while first and _is_data(kinds[first - 1], times, [column for column, _ in usual]):
        first -= 1
    return first


def _is_data(row: list[Kind], times: list[tuple[int, Kind]], columns: list[int]) -> bool:
    held = dict(enumerate(row))
    if times:
        return any(held.get(column) is kind for column, kind in times)
    found = {held.get(column) for column in columns}
    return Kind.NUMBER in found and Kind.WORD not in found


def _is_stray(row: list[str], kinds: list[Kind], upper: list[Kind]) -> bool:
    """A total, or a row with a broken date or value, right under the header. It is no header."""
    if set(kinds) == {Kind.BLANK} and "-" not in row:  # Its values are NaN or the like.
        return True
    under_names = len(upper) >= len(kinds) > 1 and set(upper) == {Kind.WORD}
    return under_names and Kind.NUMBER in kinds and not TIME_NAME.search(" ".join(row).lower())


def _without_notes(above: list[list[str]], kinds: list[list[Kind]], width: int) -> list[list[str]]:
    """The rows above the data, less the short remarks that stand under a row of names."""
    kept, under_names, under_times = [], False, False
    for row, held in zip(above, kinds, strict=False):
        is_labelled = any(": " in cell for cell in row) and 2 * sum(map(bool, row)) <= width
        is_heading = any(_is_heading(cell) or is_unit(cell) for cell in row)
        is_short = under_times and not is_heading and (is_labelled or (row[0] and len(row) < width))
        if not (is_short or (under_names and len(row) == 1)):
            kept.append(row)
            under_names |= (is_names := len(row) >= width > 1 and max(held) is Kind.WORD)
            under_times |= is_names and any(map(_is_heading, row))
    return kept


def _is_heading(cell: str) -> bool:
    return bool(TIME_NAME.search(cell.lower())) and ": " not in f"{cell} "


def _header(above: list[list[str]]) -> tuple[list[str], list[str]]:
    """The names and the units in the rows above the data."""
    units: list[str] = []
    if len(above) > 1 and _is_units_row(above[-1], above[-2]):
        *above, units = above
    names = [" ".join(name.split()) for name in above[-1]] if above else []
    named = list(filter(None, names))
    if len(above) > 1 and len(set(named)) < len(named):
        groups: Iterable[str] = accumulate(_padded(above[-2], len(names)), lambda a, b: b or a)
        grouped = [f"{group} {name}".strip() for group, name in zip(groups, names, strict=False)]
        # A title tells no two columns apart, so it is no row of groups.
        if len({new for new, old in zip(grouped, names, strict=True) if old}) > len(set(named)):
            names = grouped
    return names, units


def _is_units_row(row: list[str], upper: list[str]) -> bool:
    marked = any(is_unit(cell) or cell == "-" or cell.startswith(("(", "[")) for cell in row)
    marked |= not row[0] and any(unit_by_letter(cell, "speed") for cell in row if cell.islower())
    if not marked or len(upper) < len(row) or not upper[len(row) - 1]:
        return False
    # "Date,kWh" under "Meter,1234" is a header under export details.
    under_names = all(kind_of(cell) not in (Kind.NUMBER, Kind.DATE) for cell in upper)
    return not row[0] or (under_names and not TIME_NAME.search(row[0].lower()))


def _refuse_split_numbers(sheet: Spreadsheet, rows: Indices, width: int) -> None:
    if sheet.separator != "," or not width:
        return
    for row in rows[sheet.widths[rows] > width][:100]:
        if len(cells := sheet.row(row)) > width and cells[width][:1].isdigit():
            raise InputError(
                f"row {sheet.lines[row]} has {len(cells)} cells under a header of {width}; "
                "if its numbers hold commas, save the file with semicolons between cells"
            )


def _usual(column: tuple[Kind, ...]) -> Kind:
    counts = Counter(column)
    del counts[Kind.BLANK]
    return max(counts, key=lambda kind: (counts[kind], kind), default=Kind.BLANK)


def _decimal(rows: list[list[str]]) -> str | None:
    cells = (cell for cell in dict.fromkeys(chain(*rows)) if "," in cell or "." in cell)
    figures = list(filter(None, map(figure, islice(cells, 1000))))
    points = sum(number.comma != number.comma for number in figures)
    commas = sum(number.point != number.point for number in figures)
    return "point" if points > commas else "comma" if commas > points else None


def _padded(cells: list[str], width: int) -> list[str]:
    return cells + [""] * (width - len(cells))


def read_numbers(
    cells: Cells, lines: Indices, layout: Layout, stated: str | None
) -> tuple[Array, str]:
    """The values, NaN where a cell holds none, and the unit typed beside them."""
    likely = stated or layout.decimal
    if (values := _plain_numbers(cells, likely, layout.sheet.separator)) is not None:
        return np.where(np.isfinite(values), values, np.nan), ""
    texts, codes = distinct(cells)
    figures = [figure(text) or _NO_NUMBER for text in texts]
    point, comma = np.array([number[:2] for number in figures]).reshape(-1, 2).T

    def cite(which: Mask) -> str:
        code = int(np.argmax(which))
        return f"'{texts[code]}' in row {lines[np.argmax(codes == code)]}"

    units = np.array([number.unit for number in figures])
    unit = next(filter(None, units.tolist()), "")
    if (other := (units != unit) & (units != "")).any():
        raise InputError(f"{cite(units == unit)} and {cite(other)} differ in their units")
    only_point, only_comma = np.isnan(comma) > np.isnan(point), np.isnan(point) > np.isnan(comma)
    if not stated and only_point.any() and only_comma.any():
        raise InputError(
            f"{cite(only_point)} has a decimal point, but {cite(only_comma)} a decimal comma"
        )
    mark = stated or ("point" if only_point.any() else "comma" if only_comma.any() else likely)
    unclear = np.abs(point - comma) > 0
    if not mark and unclear.any() and (layout.sheet.separator == ";" or "," in "".join(texts)):
        raise InputError(
            f"{cite(unclear)} could have a decimal mark or a thousands mark; "
            "set `decimal: point` or `decimal: comma`"
        )
    values = (comma if mark == "comma" else point)[codes]
    return np.where(np.isfinite(values), values, np.nan), unit


def _plain_numbers(cells: Cells, mark: str | None, separator: str) -> Array | None:
    """The quick way, for a column that holds nothing but digits, signs and its decimal mark."""
    if mark == "comma" and not pc.any(pc.match_substring(cells, ".")).as_py():
        cells = pc.replace_substring(cells, ",", ".")
    elif mark == "comma" or (mark is None and separator == ";"):
        return None
    with suppress(pa.ArrowInvalid):
        return np.asarray(cells.cast(pa.float64()))
    with suppress(pa.ArrowInvalid):
        return np.asarray(pc.if_else(pc.equal(cells, ""), "nan", cells).cast(pa.float64()))
    return None
